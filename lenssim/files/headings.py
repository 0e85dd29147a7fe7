"""What the names of columns mean."""

import re
from collections.abc import Iterable

BRACKETS = re.compile(r"\s*(\[[^\]]{0,40}\]|\([^)]{0,40}\))")

_SYNONYMS = {
    **dict.fromkeys(["ls", "el", "multipole", "multipoles", "multipolel", "multipolemoment"], "l"),
    **dict.fromkeys(["leff", "lcenter", "lcentre", "lcen", "lmid", "lmean", "lbin", "lb"], "l"),
    **dict.fromkeys(["bincenter", "bincentre"], "l"),
    **dict.fromkeys(["llo", "llow", "lleft", "lstart"], "lmin"),
    **dict.fromkeys(["lhi", "lhigh", "lright", "lend"], "lmax"),
    **dict.fromkeys(["phiphi", "φφ", "pxp"], "pp"),
    **dict.fromkeys(["kappakappa", "κκ"], "kk"),
    **dict.fromkeys(["temperature", "txt"], "tt"),
    **dict.fromkeys(["gradient", "exe"], "ee"),
    **dict.fromkeys(["curl", "bxb"], "bb"),
    **dict.fromkeys(["et", "gt", "txe"], "te"),
}

# A word of a curve's heading, after any N_l, C_l or D_l. The first meaning that any word has is the heading's.
_CURVE_WORDS = {
    "lensing": r"kk|(kappa|κ|phi|φ)+|dd|g?mv|convergence|deflection|lensing",
    "error": r"err(or)?s?|sig(ma)?|std(dev)?|unc(ertainty)?|delta|db|dn",
    "cross": r"te|et|tb|bt|eb|be|tp",
    "tt": r"tt?|ii?|temp(erature)?|intensity",
    "ee": r"ee?",
    "bb": r"bb?",
    "polarization": r"p|pol(ar|ari[sz]ation|ari[sz]ed)?|qq?|uu|qu",
    "pp": r"pp",
}

# A word of the name of a map's column, by its meaning.
_MAP_WORDS = {
    "auxiliary": (
        r".*(hit|mask|weight|cov|noise|err|flag|depth).*|n?obs|i?var(iance)?|invvar|sig(ma)?|rms|std|counts?|conf|wgt"
        r"|ii|iq|iu|qq|qu|uu|tt|tq|tu"
    ),
    "Q": "q",
    "U": "u",
    "other": r"[ebvp]|kappa|phi|convergence",
    "T": r"[it]|temp(erature)?|intensity",
}


# In a `formula`: a number or a function of l by which the values were multiplied, or a function of them.
FACTOR = re.compile(
    r"(?<![a-wyz\d])[\d.]+e[-+]?\d|10[\^⁰¹²³⁴-⁹⁻]"  # 1e6, 10^6
    r"|(?<![\w^.])(?!1/)[\d.]+[*/]|[*/][\d(]|(?<![\w])x10|lx10|^10+x?[cdn]"  # 100*C, C/100, C (x100), 100C
    r"|(?<![a-z_])l(?=[\^*²³⁴(]|\d?[_x]?[cdn]_?l|\+\d)|[*/]l(?![a-z])"  # l^2 C, l C_l, (2l+1) C, C/l
    r"|(?<![a-z])(pi(?![a-z]{3})|π|(log|ln|sqrt)(?![a-z]{3})|√)"  # 4πC, log C
)


def formula(text: str) -> str:
    """A heading or a comment as compact arithmetic: '$10^{6} \\times C_\\ell$' is '10^6*c_l'."""
    text = re.sub(r"\\times|\\cdot|[×·]", "*", text.lower().replace("**", "^"))
    return re.sub(r"ell|ℓ", "l", re.sub(r"^\d+:|[\s\\${}]", "", text))


def plain_name(heading: str) -> str:
    """A heading without its decoration: '2:TT' and 'Dl_TT [uK^2]' are 'tt', and each name for the multipole is 'l'."""
    name = re.sub(r"^\d+:", "", heading.strip().lower())
    name = re.sub(r"[^a-z0-9φκ]", "", (BRACKETS.sub("", name) or name).replace("ℓ", "l").replace("ell", "l"))
    name = re.sub(r"^[cdn]l?(?=(tt|ee|bb|te|et|pp|dd|kk|phiphi|φφ|kappakappa)$)|(?<=^..)[cdn]l$", "", name)
    return _SYNONYMS.get(name, name)


def plain_names(headings: Iterable[str]) -> list[str]:
    """Plain names, with HEALPix's G and C for E and B. Beside a column TE, a column TG is another spectrum."""
    names = [plain_name(heading) for heading in headings]
    meant = {old: new for old, new in (("tg", "te"), ("gg", "ee"), ("cc", "bb")) if new not in names}
    return [meant.get(name, name) for name in names]


def curve_meaning(heading: str) -> str | None:
    """The CMB field or other meaning that a heading names, if any: 'N_T', 'noise (TT)' and 'NlTT_143' are 'tt'."""
    if (name := plain_name(heading)) in ("tt", "ee", "bb"):
        return name
    text = re.sub(r"ell|ℓ", "l", heading.lower())
    words = re.findall("[a-zφκ]+", re.sub(r"^b[_\\{(]*l|noise|beam|\de[-+]?\d", " ", text))
    return _meaning(_CURVE_WORDS, words, prefix="([cdn]l?)?", suffix="([cdn]l)?")


def map_meaning(name: str) -> str | None:
    """The meaning of a map's name, if it has one: "T", "Q", "U", "other" field, or "auxiliary", as hits are."""
    text = re.sub(r"stokes|polari[sz]ation|pol|map|cmb|signal|mode", " ", name.lower())
    return _meaning(_MAP_WORDS, re.findall("[a-z]+", text))


def _meaning(vocabulary: dict[str, str], words: list[str], prefix: str = "", suffix: str = "") -> str | None:
    for meaning, pattern in vocabulary.items():
        if any(re.fullmatch(f"{prefix}({pattern}){suffix}", word) for word in words):
            return meaning
    return None

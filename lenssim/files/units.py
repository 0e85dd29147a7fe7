"""Units as headers spell them."""

import re
import warnings
from typing import Any

from lenssim.errors import InputError

_NO_UNIT = re.compile(r"(unknown|none|n/?a|-+|arb(itrary)?\.?( units)?|unitless|dimensionless|1)?")
NOT_THERMODYNAMIC = re.compile(r"(?<![a-jl-z])rj|rayleigh.jeans|antenna temp|k[_, {(]*ant|(?<![a-jl-z])jy\b", re.I)

# In lower case, and applied in this order.
_SPELLINGS = (
    (r"\\(mathrm|rm|text)|[$\\{}]", ""),
    (r"[_,\s]*(\(cmb\)|cmb|\(?thermo(dynamic)?( temperature)?\)?)", ""),
    (r"(µ|μ|mu|micro)[\s_-]*(?=k)", "u"),
    (r"milli[\s_-]*", "m"),
    (r"nano[\s_-]*", "n"),
    (r"kelvins?", "k"),
    (r"²", "^2"),
    (r"⁻\^", "^-"),
    (r"(?<![a-z])([num]?)k(?=arc|amin|rad|deg|sr|[^a-z]|$)", r"\1K"),
    (r"arc[\s_-]?min(ute)?s?|amin|['′]", " arcmin"),
    (r"(/|per)\s*pix(el)?s?\b", "/pix"),
    (r"\b(hits?|counts?|obs(ervations)?|samples?)\b", "count"),
    (r"\b(sec(ond)?s?)\b", "s"),
    (r"[·×_]|(?<!\*)\*(?!\*)|[-.](?=\s*[a-z])", " "),
    (r"(?<=[K\d)])(?=[a-z])", " "),
)


def parse_unit(text: str, where: str, remedy: str) -> Any:
    """An astropy unit, or None if the text states none. Kelvins are thermodynamic."""
    from astropy import units

    spelled = text.strip().lower()
    if _NO_UNIT.fullmatch(spelled):
        return None
    if NOT_THERMODYNAMIC.search(text):
        raise InputError(
            f"{where} has the unit {text!r}, which is no thermodynamic temperature: the factor between them depends "
            f"on the frequency. {remedy}"
        )
    for pattern, replacement in _SPELLINGS:
        spelled = re.sub(pattern, replacement, spelled[:100])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # astropy knows no powers of brackets.
            if power := re.fullmatch(r"\s*(1\s*/)?\s*[(\[](.*)[)\]]\s*(?:\^|\*\*)?\(?(-?\d)\)?", spelled):
                return units.Unit(power[2].strip()) ** (int(power[3]) * (-1 if power[1] else 1))
            return units.Unit(" ".join(spelled.split()))
    except (ValueError, TypeError, ArithmeticError):
        raise InputError(f"{where} has the unit {text!r}, which is not understood. {remedy}") from None


def factor_to(unit: Any, target: str) -> float | None:
    """The factor that turns values in `unit` into `target`, if the two measure the same thing."""
    return float(f"{unit.to(target):.15g}") if unit.is_equivalent(target) else None

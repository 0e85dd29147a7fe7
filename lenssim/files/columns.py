"""Columns of a table as functions of l: which one is meant, and what the header says about its units."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.errors import InputError
from lenssim.files.headings import BRACKETS, FACTOR, curve_meaning, formula, plain_name
from lenssim.files.table import MAX_ELL, Table
from lenssim.files.units import NOT_THERMODYNAMIC, factor_to, parse_unit
from lenssim.theory.spectra import T_CMB

# What a spectrum in each unit is multiplied by to give µK².
TO_MICROKELVIN = {"uK": 1.0, "mK": 1e6, "K": 1e12, "dimensionless": T_CMB**2}
UNIT_LABELS = {"uK": "µK²", "mK": "mK²", "K": "K²", "dimensionless": "dimensionless"}

# A depth outside this range, in µK·arcmin, means that the units are not what they seem.
PLAUSIBLE_DEPTH = (0.02, 5000.0)


@dataclass(frozen=True)
class Wanted:
    """What a setting expects of a table.

    Among several columns, one is taken if its heading names the first of the CMB `fields` that any heading does, or
    else if its plain name matches the pattern `symbols`.
    """

    setting: str
    quantity: str
    symbols: str = ""
    fields: tuple[str, ...] = ()

    @property
    def advice(self) -> str:
        """The remedy for a file that holds something else."""
        return f"{self.setting} takes a table of {self.quantity}, with a row for each multipole."


@dataclass(frozen=True)
class Rows:
    """The rows of a table whose multipoles run in steps of 1, from l >= 2 up to the last one needed."""

    table: Table
    rows: IntArray
    ell: IntArray

    @property
    def last(self) -> int:
        return int(self.ell[-1])

    def column(self, index: int) -> FloatArray:
        return np.asarray(self.table.values[self.rows, index])

    def require(self, good: np.ndarray, values: FloatArray, name: str, remedy: str) -> None:
        """Refuse the first row that is not `good`, by its line."""
        if not good.all():
            at = int(good.argmin())
            value = "missing or NaN" if np.isnan(values[at]) else f"{values[at]:g}"
            raise self.table.error(int(self.rows[at]), f"{name} is {value} at l = {self.ell[at]}. {remedy}")

    def finite(self, index: int, name: str) -> FloatArray:
        """A column's values. The first that is missing or infinite is refused, by its line."""
        self.require(np.isfinite(values := self.column(index)), values, name, "Mend the line, or give a whole table.")
        return values

    def from_zero(self, values: FloatArray, lmax: int, fill: float = 0.0) -> FloatArray:
        result = np.full(max(lmax, self.last) + 1, fill)
        result[self.ell] = values
        return result[: lmax + 1]


def consecutive_rows(table: Table, ell: FloatArray, needed: int | None) -> Rows:
    """The rows from l = 2 to `needed`, which must run in steps of 1. Faults beyond them do not matter.

    With None, all rows are needed but a sparse tail, as CAMB writes at high l.
    """
    whole = (ell == np.round(ell)) & (ell >= 0) & (ell <= MAX_ELL)
    broken = np.flatnonzero(~whole | np.append(False, ell[1:] != ell[:-1] + 1))
    end = int(broken[0]) if len(broken) else len(ell)
    if end < len(ell):
        steps = np.diff(ell[max(end - 1, 0) :])
        sparse_tail = end > 1000 and len(steps) > 2 and (steps > 1).all()
        enough = end > 0 and (sparse_tail if needed is None else ell[end - 1] >= needed)
        if not enough:
            reach = f", up to l = {needed}" if needed else ""
            raise table.multipole_error(ell, end, f"Give every multipole once, in rising order{reach}.")
    rows = np.flatnonzero((ell[:end] >= 2) & (ell[:end] <= (MAX_ELL if needed is None else needed)))
    if not len(rows):
        raise InputError(
            f"{table.name} covers l = {ell[0]:g} to {ell[end - 1]:g}, with none of the multipoles needed, "
            f"2 to {needed or 'any'}. Give a table that has them."
        )
    return Rows(table, rows, ell[rows].astype(int))


def multipole_index(table: Table) -> int:
    return table.names.index("l") if "l" in table.names else 0


def curve_column(table: Table, choice: int | str | None, wanted: Wanted) -> int:
    """The index of the column chosen by number or name; or else of the only values, or those headed as wanted."""
    columns = [i for i, name in enumerate(table.names) if name not in ("l", "lmin", "lmax")]
    columns = columns if table.headings else list(range(1, table.values.shape[1]))
    if choice is None:
        filled = [i for i in columns if not np.isnan(table.values[:, i]).all() or curve_meaning(table.heading(i))]
        found = _headed_as(table, filled, wanted) if len(filled) > 1 else filled or columns
    elif isinstance(choice, int):
        found = [i for i in columns if i == choice - 1]
    else:
        found = _named(table, columns if table.headings else [], choice)
    if len(found) != 1:
        listed = ", ".join(table.headings[i] if table.headings else str(i + 1) for i in columns) or "none"
        cause = "nothing says which is meant" if choice is None else f"{choice!r} is not one of them"
        raise InputError(
            f"{table.name} has these columns of values: {listed}; and {cause}. Choose one with "
            f"{wanted.setting}.column: the heading of {wanted.quantity}, or a number from 2 to {table.values.shape[1]}."
        )
    return found[0]


def _named(table: Table, columns: Sequence[int], name: str) -> list[int]:
    """The columns with exactly this heading; or else with it in another spelling, or with its `plain_name`."""
    spellings: list[Callable[[str], str]] = [str, formula] if BRACKETS.search(name) else [str, formula, plain_name]
    matches = ([i for i in columns if spelled(table.headings[i]) == spelled(name)] for spelled in spellings)
    return next(filter(None, matches), [])


def _headed_as(table: Table, columns: Sequence[int], wanted: Wanted) -> list[int]:
    """The columns whose headings mean what is wanted. Copies of one column count once."""
    tests: list[tuple[Callable[[str], str | None], str]] = [
        (meaning, field) for field in wanted.fields for meaning in (plain_name, curve_meaning)
    ]
    # A symbol may have a unit, but C(err) is not C.
    tests.append((lambda heading: plain_name(re.sub(r"[][()]", "", heading)), f"({wanted.symbols})([um]?k(cmb)?2?)?"))
    matches = (
        [i for i in columns if table.headings and re.fullmatch(pattern, meaning(table.headings[i]) or "?")]
        for meaning, pattern in tests
    )
    found = next(filter(None, matches), list(columns))
    return found[:1] if (table.values[:, found[0]] == table.values[:, found].T).all() else found


def curve_scaling(table: Table, column: int, stated: str | None, setting: str) -> str | None:
    """The `stated` scaling, or else the header's "Cl" or "Dl". A heading that holds any other factor is refused."""
    power = r"([\])]\^\(?(1\.5|3/2)\)?)?" if stated == "planck" else r"(?![\])]?[\^²])"
    rest, of_l = re.subn(rf"l\*?\(l\+1\){power}", "", formula(table.heading(column)), count=1)
    rest, of_pi = re.subn(r"/\(?2\*?(pi|π)\)?", "", rest, count=1)
    if FACTOR.search(rest) or (of_l != of_pi and not stated):
        raise InputError(
            f"The heading {table.heading(column)!r} in {table.name} holds a factor. Take it out of the values and the "
            f'heading: {setting} takes a raw C_l or, with {setting}.scaling = "Dl", l(l+1) C_l / 2π.'
        )
    return stated or declared_scaling(table, table.heading(column))


def declared_units(table: Table, columns: Iterable[int], setting: str) -> str | None:
    """The units that these columns' headings state, or else the rest of the header."""
    remedy = f'Convert it to thermodynamic µK², and set {setting}units = "uK".'
    own = {_heading_units(table, table.headings[column], remedy) for column in columns if table.headings} - {None}
    if len(own) > 1:
        raise InputError(f"{table.name} has columns in different units: {', '.join(table.headings)}. {remedy}")
    if own:
        return own.pop()
    # CLASS mentions other units below its first line.
    text = " ".join([*table.headings, *(line for line in table.comments.split("\n") if "->" not in line)])
    other = NOT_THERMODYNAMIC.search(text) or re.search(r"\bnK(?![a-z])|units?\s*[:=]\W*\S*K.arcmin\S*", text)
    if other and not re.search("thermodynamic|k_?cmb", text, re.IGNORECASE):
        raise InputError(f"The header of {table.name} speaks of {other[0]!r}, which is not µK², mK² or K². {remedy}")
    for units, pattern in (
        ("uK", r"(\bu|_u|µ|μ|mu|micro) ?_?k"),
        ("mK", r"(\b|_)mk"),
        ("K", r"(?<![a-z0-9^])k(elvin)?(_?cmb)?\W{0,3}[2²]"),
        ("dimensionless", "dimensionless"),
    ):
        if re.search(pattern, text, re.IGNORECASE):
            return units
    return None


def _heading_units(table: Table, heading: str, remedy: str) -> str | None:
    brackets = "".join(BRACKETS.findall(heading))
    if not re.search(r"(?<![a-z])([numµμ]|mu|micro|milli)?k(elvin|cmb|rj|arcmin)?(?![a-z])|jy", brackets.lower()):
        return None
    text = heading.rpartition("[")[2].partition("]")[0] if "[" in heading else brackets.rpartition("(")[2][:-1]
    unit = parse_unit(text, f"The column {heading} of {table.name}", remedy)
    for name in ("uK", "mK", "K"):
        if any(factor_to(unit, target) == 1 for target in (f"{name}2", f"{name}2 sr", name)):
            return name
    raise InputError(f"The column {heading} of {table.name} has the unit {text!r}, not µK², mK² or K². {remedy}")


def declared_scaling(table: Table, heading: str = "") -> str | None:
    """The scaling, "Dl" or "Cl", that a column's heading or a formula in the header states, if any."""
    heading, comments = (formula(text).replace("*", "") for text in (heading, table.comments))
    if "l(l+1)" in heading or re.search(r"(?<![a-z])d_?l(?![a-z])|^dl?[_^]?(kg|gk|gg|kappa|κ)", heading):
        return "Dl"
    name = re.sub(r"[^a-z]", "", re.sub(r"[\[(].*", "", heading))
    if match := re.fullmatch(r"([cdn])l?(tt?|ee?|bb?|te|p)?|(?:tt|ee|bb|te)([cdn])l", name):
        return "Dl" if "d" in (match[1], match[3]) else "Cl"
    return "Dl" if re.search(r"l\(l\+1\)([cn]_?l)?/\(?2(pi|π)", comments) else None


def to_raw(ell: IntArray, scaling: str) -> FloatArray:
    """The factor that makes C_l of a column in this scaling."""
    return 2 * np.pi / (ell * (ell + 1.0)) if scaling == "Dl" else np.ones(len(ell))

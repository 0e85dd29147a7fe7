"""Columns of a table as functions of l, and what its header says about their units."""

import re
from dataclasses import dataclass

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.errors import InputError
from lenssim.files.table import MAX_ELL, Table, plain_name
from lenssim.theory.spectra import T_CMB

# What a spectrum in each unit is multiplied by to give µK².
TO_MICROKELVIN = {"uK": 1.0, "mK": 1e6, "K": 1e12, "dimensionless": T_CMB**2}
UNIT_LABELS = {"uK": "µK²", "mK": "mK²", "K": "K²", "dimensionless": "dimensionless"}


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
        values: FloatArray = self.table.values[self.rows, index]
        return values

    def require(self, good: np.ndarray, values: FloatArray, name: str, remedy: str) -> None:
        """Refuse the first row that is not `good`, by its line."""
        if not good.all():
            at = int(good.argmin())
            value = "missing or NaN" if np.isnan(values[at]) else f"{values[at]:g}"
            raise self.table.error(int(self.rows[at]), f"{name} is {value} at l = {self.ell[at]}. {remedy}")

    def from_zero(self, values: FloatArray, lmax: int, fill: float = 0.0) -> FloatArray:
        result = np.full(max(lmax, self.last) + 1, fill)
        result[self.ell] = values
        return result[: lmax + 1]


def consecutive_rows(table: Table, ell: FloatArray, needed: int | None) -> Rows:
    """Faults beyond `needed` do not matter. With None, only a sparse tail, as CAMB writes at high l, is passed over."""
    whole = (ell == np.round(ell)) & (ell >= 0) & (ell <= MAX_ELL)
    broken = np.flatnonzero(~whole | (np.diff(ell, prepend=ell[0] - 1) != 1))
    end = int(broken[0]) if len(broken) else len(ell)
    if end < len(ell):
        steps = np.diff(ell[max(end - 1, 0) :])
        sparse_tail = end > 1000 and len(steps) > 2 and (steps > 1).all()
        enough = end > 0 and (sparse_tail if needed is None else ell[end - 1] >= needed)
        if not whole[end] and not enough:
            raise table.error(end, f"{ell[end]:g} is not a multipole. Give whole numbers from 0 to {MAX_ELL} for l.")
        if not enough:
            cause = "has a gap" if ell[end] > ell[end - 1] else "repeats or runs backward"
            raise table.error(
                end,
                f"l {cause}: {ell[end]:g} follows {ell[end - 1]:g}. Give every multipole once, in rising order"
                + (f", up to l = {needed}." if needed else "."),
            )
    rows = np.flatnonzero((ell[:end] >= 2) & (ell[:end] <= (MAX_ELL if needed is None else needed)))
    if not len(rows):
        raise InputError(
            f"{table.name} covers l = {ell[0]:g} to {ell[end - 1]:g}, with none of the multipoles needed, "
            f"2 to {needed or 'any'}. Give a table that has them."
        )
    return Rows(table, rows, ell[rows].astype(int))


def multipole_column(table: Table) -> FloatArray:
    names = [plain_name(heading) for heading in table.headings]
    return table.values[:, names.index("l") if "l" in names else 0]


def declared_units(table: Table) -> str | None:
    # CLASS mentions other units below its first line.
    text = " ".join([*table.headings, *(line for line in table.comments.split("\n") if "->" not in line)])
    for units, pattern in (
        ("uK", r"(\bu|µ|μ|mu|micro) ?_?k"),
        ("mK", r"\bmk"),
        ("K", r"(?<![\w^])k(elvin)?(_?cmb)?\W{0,3}[2²]"),
        ("dimensionless", "dimensionless"),
    ):
        if re.search(pattern, text, re.IGNORECASE):
            return units
    return None


def declared_scaling(table: Table, heading: str = "") -> str | None:
    """ "Dl" or "Cl", where a column's heading or CLASS's first line says so."""
    name = re.sub(r"[^a-z]", "", re.sub(r"[\[(].*", "", heading.lower()).replace("ℓ", "l").replace("ell", "l"))
    if match := re.fullmatch(r"([cdn])l?(tt|ee|bb|te)?|(?:tt|ee|bb|te)([cdn])l", name):
        return "Dl" if "d" in (match[1], match[3]) else "Cl"
    return "Dl" if "l(l+1)/2pi" in table.comments.replace(" ", "").lower() else None


def to_raw(ell: IntArray, scaling: str) -> FloatArray:
    """The factor that makes C_l of a column in this scaling."""
    return 2 * np.pi / (ell * (ell + 1.0)) if scaling == "Dl" else np.ones(len(ell))

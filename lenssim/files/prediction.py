"""Tables of A_L and N_L: what `lenssim noise` writes, and `lenssim validate --prediction` reads."""

import re
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.columns import Rows, multipole_index
from lenssim.files.headings import BRACKETS
from lenssim.files.table import Table, read_table
from lenssim.theory.quantities import LABELS, SIGNAL_COLUMNS, Quantity, power_factor
from lenssim.theory.weights import choices

# The estimators by the letters of their names, with the longest first, since TT_CLEANED begins as TT does.
_NAMES = {name.replace("_", ""): name for name in sorted([*choices(), "BB"], key=len, reverse=True)}
_ESTIMATOR = "|".join(_NAMES)
_QUANTITY_WORDS: dict[Quantity, str] = {
    "phi": "(phi|φ)+|pp|potential",
    "deflection": "defl(ection)?|dd",
    "convergence": "(kappa|κ)+|kk|conv(ergence)?",
}
# The curl's noise, an error bar, or an order of the bias other than N0: (1), (3/2), [N1].
_OTHER_CURVE = r"curl|omega|ω|err|sigma|\(n?[1-9][\d/]*\)|\[n[1-9]"
# Among a heading's letters and digits: a symbol, any subscript L or 0, and one or two estimators. NLEB, N0TTTE.
_KNOWN_CURVE = f"([ANR])[L0]?[L0]?({_ESTIMATOR})({_ESTIMATOR})?"
# A symbol and any two letters, which were meant for an estimator. NXY.
_MISSPELLED_CURVE = "[ANR][A-Z]{2}"


@dataclass(frozen=True)
class Prediction:
    """Curves of the potential from L = 0, with NaN where the table has no row."""

    name: str
    normalization: dict[str, FloatArray] = field(default_factory=dict)
    noise: dict[frozenset[str], FloatArray] = field(default_factory=dict)
    response: dict[str, FloatArray] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)


def noise_columns(theory: xr.Dataset, quantity: Quantity) -> dict[str, FloatArray]:
    """A_TT …, N_TT … N_MV, the cross terms, and the signal, whose name says which quantity they all are."""
    names = [str(name) for name in theory["estimator"].values]
    single = [name for name in names if name != "MV"]
    noise = theory["noise"]
    columns = {f"A_{name}": theory["normalization"].sel(estimator=name) for name in single}
    columns |= {f"N_{name}": noise.sel(estimator=name, other=name) for name in names}
    columns |= {f"N_{a}_{b}": noise.sel(estimator=a, other=b) for a, b in combinations(single, 2)}
    columns[SIGNAL_COLUMNS[quantity]] = theory["cl_potential"]
    factor = power_factor(theory["L"].values, quantity)
    return {"L": theory["L"].values[2:], **{name: (values.values * factor)[2:] for name, values in columns.items()}}


def read_prediction(path: Path, lmax: int) -> Prediction:
    """Any of the columns A_TT, N_TT, N_TT_TE and R_TT against L, which may have gaps."""
    table = read_table(path)
    columns = _curve_columns(table)
    rows, prediction = _rows(table, lmax), Prediction(Path(path).name)
    for index, label in columns.items():
        symbol, *estimators = _parts(label)
        values, remark = _values(rows, index, is_cross_term=len(set(estimators)) > 1), ""
        if symbol != "R":
            quantity = _quantity_of(table, table.headings[index])
            values = values / power_factor(rows.ell, quantity)
            remark = "" if quantity == "phi" else f" (read as that of {LABELS[quantity]})"
        prediction.columns.append(label + remark)
        curve = rows.from_zero(values, lmax, np.nan)
        if symbol == "N":
            prediction.noise[frozenset(estimators)] = curve
        else:
            (prediction.normalization if symbol == "A" else prediction.response)[estimators[0]] = curve
    return prediction


def _curve_columns(table: Table) -> dict[int, str]:
    """Our name for each curve, by the index of their column. No two may be the same."""
    curves = {i: curve for i, heading in enumerate(table.headings) if (curve := _curve_named(table, heading))}
    if not curves or "l" not in table.names:
        raise InputError(
            f"{table.name} needs a header row with L and any of A_TT … A_EB, N_TT … N_EB, N_MV, N_TT_TE … and R_TT …, "
            f"as `lenssim noise` writes it. It has {', '.join(table.headings) or 'no header'}."
        )
    for (i, one), (j, other) in combinations(curves.items(), 2):
        if set(_parts(one)) == set(_parts(other)):
            both = " and ".join(f"{table.headings[index]} (column {index + 1})" for index in (i, j))
            raise InputError(f"{table.name} has {both} for one curve. Keep one.")
    return curves


def _parts(label: str) -> list[str]:
    """The symbol and the estimators in our name for a curve."""
    return [label[0], *re.findall("|".join(_NAMES.values()), label[1:])]


def _curve_named(table: Table, heading: str) -> str | None:
    """N_EB for `N_EB`, `N_L^{EB}`, `N0_EB_kappa` or `3:N_EB[new]`. None for another curve: `N1_EB`, `N_EB(curl)`."""
    if re.search(_OTHER_CURVE, heading, re.IGNORECASE):
        return None
    bare = re.sub(r"^\d+:", "", BRACKETS.sub("", heading))
    bare = re.sub("|".join(_QUANTITY_WORDS.values()), "", bare, flags=re.IGNORECASE)
    letters = re.sub("[^A-Z0-9]", "", bare.upper().replace("ELL", "L"))
    if match := re.fullmatch(_KNOWN_CURVE, letters):
        return "_".join(_NAMES.get(part, part) for part in match.groups() if part)
    if re.fullmatch(_MISSPELLED_CURVE, letters) and "_" in heading:
        raise InputError(f"{table.name} has {heading}, but the estimators are {', '.join(choices())}, BB.")
    return None


def _quantity_of(table: Table, heading: str) -> Quantity:
    """The one that this heading states, or else the other headings, or else the comments alone; by default φ."""
    stated = quantities_in(heading) or quantities_in(" ".join(table.headings))
    if len(stated) > 1:
        raise InputError(
            f"The headings of {table.name} speak of {' and '.join(LABELS[name] for name in stated)}. "
            f"Say which {heading} is, as in N_EB[phi] or N_EB[kappa]."
        )
    stated = stated or quantities_in(table.comments)
    return stated[0] if len(stated) == 1 else "phi"


def quantities_in(text: str) -> list[Quantity]:
    """The lensing quantities that a heading or a comment names."""
    whole_word = "(?<![a-z])([acn]l?)?({})(?![a-z])"
    return [name for name, words in _QUANTITY_WORDS.items() if re.search(whole_word.format(words), text, re.IGNORECASE)]


def _rows(table: Table, lmax: int) -> Rows:
    """The table's rows from L = 2 to `lmax`."""
    ell = table.values[:, multipole_index(table)]
    sound = np.isfinite(ell) & (ell == np.round(ell)) & (np.diff(ell, prepend=-1) > 0)
    if not sound.all():
        row = int(sound.argmin())
        raise table.error(row, f"L = {ell[row]:g} is not a whole number above the last. Give each L once, rising.")
    used = np.flatnonzero((ell >= 2) & (ell <= lmax))
    if not len(used):
        raise InputError(f"{table.name} has no row for the campaign's L = 2 to {lmax}. Give a table that has.")
    return Rows(table, used, ell[used].astype(int))


def _values(rows: Rows, index: int, *, is_cross_term: bool) -> FloatArray:
    """A column, with NaN for the zeros before and after its curve: they stand for L that it does not cover."""
    values, heading = rows.column(index), rows.table.headings[index]
    given = rows.ell[values != 0] if values.any() else rows.ell
    padding = (rows.ell < given[0]) | (rows.ell > given[-1])
    good = np.isfinite(values) if is_cross_term else (values > 0) | padding
    rows.require(good, values, heading, "Give a positive number, or inf for no response.")
    return np.where(padding, np.nan, values)

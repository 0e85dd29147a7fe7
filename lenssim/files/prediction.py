"""Tables of A_L and N_L: what `lenssim noise` writes, and `lenssim validate --prediction` reads."""

import re
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.columns import Rows
from lenssim.files.headings import plain_name
from lenssim.files.table import read_table
from lenssim.theory.quantities import SIGNAL_COLUMNS, Quantity, power_factor
from lenssim.theory.weights import choices

_ESTIMATOR = "|".join([*choices(), "BB"])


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
    headings = [re.sub(r"[^A-Z1]", "", re.sub(r"[\[(].*", "", heading.upper())) for heading in table.headings]
    matches = {i: re.fullmatch(f"([ANR])L?({_ESTIMATOR})({_ESTIMATOR})?", name) for i, name in enumerate(headings)}
    names = [plain_name(heading) for heading in table.headings]
    if "l" not in names or not any(matches.values()):
        raise InputError(
            f"{path} needs a header row with L and any of A_TT … A_EB, N_TT … N_EB, N_MV, N_TT_TE … and R_TT …, as "
            f"`lenssim noise` writes it. It has {', '.join(table.headings) or 'no header'}."
        )
    for heading, name, match in zip(table.headings, headings, matches.values(), strict=True):
        if not match and re.fullmatch("[ANR][A-Z]{2}", name) and "_" in heading:
            raise InputError(f"{path} has a column {heading}, but the estimators are {_ESTIMATOR.replace('|', ', ')}.")
    ell = table.values[:, names.index("l")]
    sound = np.isfinite(ell) & (ell == np.round(ell)) & (np.diff(ell, prepend=-1) > 0)
    if not sound.all():
        row = int(sound.argmin())
        raise table.error(
            row, f"L = {ell[row]:g} is not a whole number above the one before. Give each L once, rising."
        )
    used = np.flatnonzero((ell >= 2) & (ell <= lmax))
    if not len(used):
        raise InputError(f"{path} has no row for the campaign's L = 2 to {lmax}. Give a table that has.")
    rows = Rows(table, used, ell[used].astype(int))

    quantity: Quantity = "deflection" if "dd" in names else "convergence" if "kk" in names else "phi"
    prediction = Prediction(str(path))
    for index, match in matches.items():
        if match:
            values, pair = rows.column(index), frozenset({match[2], match[3] or match[2]})
            good = values > 0 if len(pair) == 1 else np.isfinite(values)
            rows.require(good, values, table.headings[index], "Give a positive number, or inf for no response.")
            factor = 1 if match[1] == "R" else power_factor(rows.ell, quantity)
            curve = rows.from_zero(values / factor, lmax, np.nan)
            prediction.columns.append("_".join(part for part in match.groups() if part))
            if match[1] == "N":
                prediction.noise[pair] = curve
            else:
                (prediction.normalization if match[1] == "A" else prediction.response)[match[2]] = curve
    return prediction

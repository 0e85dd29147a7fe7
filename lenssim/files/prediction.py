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
    # Of the words in brackets, those that name another field are kept, so that such a column is not taken for φ's.
    bare = (re.sub(r"[\[(](?![^\])]*(CURL|OMEGA)).*", "", heading.upper()) for heading in table.headings)
    headings = [re.sub(r"^(\d+:|N\W*_?0)|[^A-Z0-9]", lambda found: "N" if found[0][0] == "N" else "", x) for x in bare]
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
    prediction, taken = Prediction(str(path)), dict[tuple[str, frozenset[str]], str]()
    for index, match in matches.items():
        if match:
            values, pair = rows.column(index), frozenset({match[2], match[3] or match[2]})
            heading = table.headings[index]
            if (match[1], pair) in taken:
                raise InputError(f"{path} has both {taken[match[1], pair]} and {heading}, for one curve. Keep one.")
            taken[match[1], pair] = heading
            # Zeros before and after a curve stand for multipoles that it does not cover.
            covered = np.logical_or.accumulate(values != 0) & np.logical_or.accumulate(values[::-1] != 0)[::-1]
            outside = ~covered if len(pair) == 1 and covered.any() else np.zeros(len(values), bool)
            good = (values > 0) | outside if len(pair) == 1 else np.isfinite(values)
            rows.require(good, values, table.headings[index], "Give a positive number, or inf for no response.")
            factor = 1 if match[1] == "R" else power_factor(rows.ell, _quantity_in(heading) or quantity)
            curve = rows.from_zero(np.where(outside, np.nan, values / factor), lmax, np.nan)
            prediction.columns.append("_".join(part for part in match.groups() if part))
            if match[1] == "N":
                prediction.noise[pair] = curve
            else:
                (prediction.normalization if match[1] == "A" else prediction.response)[match[2]] = curve
    return prediction


def _quantity_in(heading: str) -> Quantity | None:
    """The one that a heading such as N_EB[kappa] states."""
    words: dict[Quantity, str] = {
        "convergence": "kappa|κ|kk|conv",
        "deflection": "defl|dd",
        "phi": "phi|φ|pp|potential",
    }
    stated = (name for name, word in words.items() if re.search(rf"[\[(]\W*({word})", heading, re.IGNORECASE))
    return next(stated, None)

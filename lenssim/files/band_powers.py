"""Another pipeline's lensing spectrum, for each L or in bands."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.columns import Wanted, curve_column, multipole_index
from lenssim.files.table import Table, read_table


class BandedSpectrum(NamedTuple):
    """Both run over L from 0. `band` is the first L of the band that holds each L, or 0 where none does."""

    values: FloatArray
    band: FloatArray
    heading: str = ""  # of the values


def read_band_powers(path: Path, column: int | str | None, setting: str, lmax: int) -> BandedSpectrum:
    """The bands that lie within 2 ≤ L ≤ `lmax`, from the columns L, or L_min and L_max, and one of values."""
    wanted = Wanted(setting, "the debiased lensing spectrum")
    table = read_table(path, wanted.advice)
    edges = _edge_columns(table, setting)
    low, high, power = table.values[:, [edges[0], edges[-1], index := curve_column(table, column, wanted)]].T
    if np.isnan(low + high).any():
        raise table.error(int(np.isnan(low + high).argmax()), "a multipole is missing or NaN. Mend the line.")
    high = np.where(high == np.append(low[1:], np.nan), high - 1, high)  # a band may end where the next one starts
    sound = (low % 1 == 0) & (high % 1 == 0) & (low <= high) & (low > np.append(-1, high[:-1]))
    if len(edges) == 1:
        sound &= np.diff(low, prepend=low[0] - 1) == 1
    if not sound.all():
        remedy = "Give a row for each L, or rising bands as L_min and L_max: a band's centre does not tell its width."
        raise table.error(int(sound.argmin()), f"its multipoles do not follow those above. {remedy}")
    result = BandedSpectrum(*np.zeros((2, lmax + 1)))._replace(heading=table.heading(index))
    for row in np.flatnonzero((low >= 2) & (high <= lmax)).tolist():
        if not np.isfinite(power[row]):
            raise table.error(row, "the power is missing or NaN. Give a number, or leave the band out.")
        inside = slice(int(low[row]), int(high[row]) + 1)
        result.values[inside], result.band[inside] = power[row], low[row]
    if not result.band.any():
        raise InputError(f"{path} has no band within L = 2 to {lmax}. Give some, or raise reconstruction.lmax_phi.")
    return result


def _edge_columns(table: Table, setting: str) -> list[int]:
    if {"lmin", "lmax"} <= set(table.names):
        return [table.names.index("lmin"), table.names.index("lmax")]
    if "l" in table.names or table.values.shape[1] == 2:
        return [multipole_index(table)]
    raise InputError(
        f"{setting}: nothing says which columns of {table.name} are multipoles. Head them L, or L_min and L_max."
    )

"""Smooth curves that are given in bins or steps of l."""

import logging
from dataclasses import replace

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.files.table import MAX_ELL, Table

log = logging.getLogger(__name__)


def by_centres(table: Table) -> Table:
    """The table with a column l of its bands' centres, if it gives them only as L_min and L_max."""
    if "l" in table.names or not {"lmin", "lmax"} <= set(table.names):
        return table
    low, high = (table.values[:, table.names.index(name)] for name in ("lmin", "lmax"))
    last = high - 1 if (high[:-1] == low[1:]).all() else high  # a band may end where the next one starts
    return replace(table, values=np.column_stack([table.values, (low + last) / 2]), headings=(*table.headings, "l"))


def unbinned(table: Table, multipoles: int, lmax: int) -> Table:
    """The table at every l, if it is binned within the range needed. Rows lost from a full table stay a fault."""
    ell = table.values[:, multipoles]
    steps = np.diff(ell)
    rising = np.isfinite(ell) & np.r_[True, steps > 0]
    if 2 * (steps > 1).sum() > len(steps) and not rising.all():
        raise table.multipole_error(ell, int(rising.argmin()), "Give each band once, in rising order.")
    if len(ell) < 4 or not ((steps > 0).all() and ell[0] >= 0 and ell[-1] <= MAX_ELL):
        return table
    needed, wide = ell[:-1] < lmax, steps > 1
    lost = wide & np.r_[True, ~wide[:-1]] & np.r_[~wide[1:], True]
    if not (needed & wide).any() or ((needed & lost).any() and (steps == 1).mean() > 0.5):
        return table
    if (coarse := needed & (steps > np.maximum(100, ell[:-1] / 2))).any():
        row = int(coarse.argmax()) + 1
        raise table.error(row, f"l has a gap too wide to interpolate: {ell[row]:g} follows {ell[row - 1]:g}. Add rows.")
    # Centres between whole numbers belong to bins, which reach half a step further.
    reach = 0.5 * (ell % 1 == 0.5).all()
    every = np.arange(max(0, np.ceil(ell[0] - reach * steps[0])), np.floor(ell[-1] + reach * steps[-1]) + 1)
    values = np.column_stack([_interpolated(ell, column, every) for column in table.values.T])
    values[:, multipoles] = every
    # A fault is reported on the line where it stands.
    below, above = _neighbours(ell, every)
    rows = np.where((table.values[below] > 0).sum(axis=1) <= (table.values[above] > 0).sum(axis=1), below, above)
    faults = {new: table.faults[old] for new, old in enumerate(rows.tolist()) if old in table.faults}
    log.info("%s is interpolated between its rows, which are up to %g apart in l", table.name, steps[needed].max())
    return replace(table, values=values, lines=table.lines[rows], faults=faults)


def _neighbours(ell: FloatArray, every: FloatArray) -> tuple[np.ndarray, np.ndarray]:
    """The rows on either side of each multipole, which are the same where it has its own."""
    return (np.searchsorted(ell, every, "right") - 1).clip(0), np.searchsorted(ell, every).clip(max=len(ell) - 1)


def _interpolated(ell: FloatArray, values: FloatArray, every: FloatArray) -> FloatArray:
    """A curve at `every` l, from monotone cubics: in logarithms, unless its sign changes.

    Zeros, NaN and infinities fill the steps beside them.
    """
    from scipy.interpolate import PchipInterpolator

    signed = (values < 0).any()
    smooth = np.isfinite(values) & (signed | (values > 0))
    below, above = _neighbours(ell, every)
    result: FloatArray = np.where(smooth[below], values[above], values[below])
    if smooth.sum() > 1:
        between = smooth[below] & smooth[above]
        curve = PchipInterpolator(np.log1p(ell[smooth]), values[smooth] if signed else np.log(values[smooth]))
        result[between] = curve(np.log1p(every[between])) if signed else np.exp(curve(np.log1p(every[between])))
    return result

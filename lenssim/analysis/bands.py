"""Bands of multipoles, and weighted means over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.errors import InputError

_EDGES = (2, 20, 40, 80, 150, 250, 400, 600, 850, 1200, 1600, 2000, 2500, 3000, 4000, 5000, 7000, 10000, 14000)

Band = tuple[int, int]
Edges = Sequence[int] | IntArray | None


def band_limits(lmax: int, edges: Edges = None) -> list[Band]:
    """The first and last L of each band.

    A band runs from one edge to just below the next, and the last includes its upper edge. The default ones run from 2
    to `lmax`, and a short last band joins the one before.
    """
    if edges is None:
        edges = [*(edge for edge in _EDGES if edge == 2 or 1.2 * edge < lmax), lmax]
    else:
        given = np.asarray(edges)
        whole = given.ndim == 1 and given.dtype.kind in "iuf" and len(given) > 1 and (given % 1 == 0).all()
        if not (whole and given[0] >= 2 and given[-1] <= lmax and (given[1:] > given[:-1]).all()):
            raise InputError(
                f"The band edges {edges!r:.200} cannot be used. Give two or more rising whole numbers from 2 to "
                f"{lmax}, the highest L of the campaign."
            )
    return [(int(low), int(high) - 1) for low, high in pairwise([*edges[:-1], edges[-1] + 1])]


@dataclass(frozen=True)
class Bands:
    """Row b of `matrix` (band, L) averages a deviation over `limits[b]`. The last row covers all the bands."""

    limits: list[Band]
    matrix: FloatArray

    @classmethod
    def of(cls, weight: FloatArray, unit: FloatArray, edges: Edges = None) -> "Bands":
        """Σ (2L+1) weight · x / Σ (2L+1) weight · unit, where both are finite and positive. Empty bands are dropped."""
        ell, usable = np.arange(len(weight)), np.isfinite(weight) & np.isfinite(unit) & (weight > 0) & (unit > 0)
        rows = [usable & (ell >= low) & (ell <= high) for low, high in band_limits(len(weight) - 1, edges)]
        rows = [row for row in rows if row.any()]
        if not rows:
            return cls([], np.zeros((0, len(weight))))
        if len(rows) > 1:
            rows.append(np.any(rows, axis=0))
        limits = [(int(ell[row][0]), int(ell[row][-1])) for row in rows]
        matrix = np.array(rows) * np.where(usable, (2.0 * ell + 1) * weight, 0)
        return cls(limits, matrix / (matrix @ np.where(usable, unit, 0))[:, None])

    @property
    def modes(self) -> FloatArray:
        """How many modes of the whole sphere each band has."""
        return np.asarray((self.matrix != 0) @ (2.0 * np.arange(self.matrix.shape[1]) + 1))

    def __call__(self, values: FloatArray) -> FloatArray:
        """The band means, (..., band), of values (..., L). Multipoles without weight may hold anything."""
        return np.where(self.matrix.any(axis=0), values, 0) @ self.matrix.T


def band_means(lmax: int, limits: Sequence[Band]) -> FloatArray:
    """The matrix (band, L) that takes a spectrum to its mean over each band's modes."""
    ell = np.arange(lmax + 1)
    modes = np.array([(2 * ell + 1) * (low <= ell) * (ell <= high) for low, high in limits])
    return np.asarray(modes / modes.sum(axis=1, keepdims=True))

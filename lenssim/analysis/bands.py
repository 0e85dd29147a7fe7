"""Bands of multipoles, and weighted means over them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lenssim.arrays import FloatArray

_EDGES = (2, 20, 40, 80, 150, 250, 400, 600, 850, 1200, 1600, 2000, 2500, 3000, 4000, 5000, 7000, 10000, 14000)

# With fewer modes a band's power is too skewed for Student's t.
MIN_MODES = 200

Band = tuple[int, int]


def band_limits(lmax: int) -> list[Band]:
    """Inclusive limits from 2 to `lmax`. A short last band joins the one before."""
    edges = [edge for edge in _EDGES if edge == 2 or 1.2 * edge < lmax]
    return [(low, high - 1) for low, high in pairwise([*edges, lmax + 1])]


@dataclass(frozen=True)
class Bands:
    """Row b of `matrix` (band, L) averages a deviation over `limits[b]`. The last row covers all the bands."""

    limits: list[Band]
    matrix: FloatArray

    @classmethod
    def of(cls, weight: FloatArray, unit: FloatArray) -> "Bands":
        """Σ (2L+1) weight · x / Σ (2L+1) weight · unit, where both are finite and positive. Empty bands are dropped."""
        modes = 2.0 * np.arange(len(weight)) + 1
        usable = np.isfinite(weight) & np.isfinite(unit) & (weight > 0) & (unit > 0) & (modes >= 5)
        rows = []
        for low, high in band_limits(len(weight) - 1):
            inside = usable & (modes >= 2 * low + 1) & (modes <= 2 * high + 1)
            if modes[inside].sum() >= MIN_MODES:
                rows.append(inside)
        if len(rows) != 1 and usable.any():
            rows.append(usable)
        if not rows:
            return cls([], np.zeros((0, len(weight))))
        limits = [(int(np.flatnonzero(row)[0]), int(np.flatnonzero(row)[-1])) for row in rows]
        matrix = np.array(rows) * np.where(usable, modes * weight, 0)
        return cls(limits, matrix / (matrix @ np.where(usable, unit, 0))[:, None])

    def __call__(self, values: FloatArray) -> FloatArray:
        """(..., L) to (..., band). Multipoles without weight may hold anything."""
        result: FloatArray = np.where(self.matrix.any(axis=0), values, 0) @ self.matrix.T
        return result

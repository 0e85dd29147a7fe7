"""Poisson point sources whose density follows the lenses: n = n̄ (1 + bias κ)."""

from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, resized
from lenssim.sky.gaussian import Stream, generator
from lenssim.sphere.alm import alm_lmax, per_mode
from lenssim.sphere.ducc import analysis, synthesis
from lenssim.sphere.grid import thinned_grid
from lenssim.sphere.products import raising

# A density cannot be negative. Up to this rms contrast, it would be on under 0.3% of the sky.
MAX_CONTRAST = 0.35


class PointSources(NamedTuple):
    """`power` is their shot noise in µK² sr, and `density` their mean number to a steradian."""

    power: float
    density: float
    bias: float

    def contrast(self, lmax: int) -> FloatArray:
        """δn/n̄ for a unit φ_LM."""
        return self.bias * raising(0, lmax) ** 2 / 2

    def rms_contrast(self, pp: FloatArray) -> float:
        return float(np.sqrt((2 * np.arange(len(pp)) + 1) @ (self.contrast(len(pp) - 1) ** 2 * pp) / (4 * np.pi)))

    def spectrum(self, pp: FloatArray, lmax: int) -> FloatArray:
        """Shot noise and clustering."""
        clustering = self.density * self.contrast(lmax) ** 2 * resized(pp, lmax)
        return np.where(np.arange(lmax + 1) > 1, self.power * (1 + clustering), 0.0)

    def draw(self, stream: Stream, phi: ComplexArray, lmax: int) -> ComplexArray:
        """T_lm. The sources stand on the points of a grid that is exact for their products with κ."""
        grid = thinned_grid(2 * lmax + alm_lmax(phi))
        contrast = synthesis((phi * per_mode(self.contrast(alm_lmax(phi)), phi))[None], 0, grid).real
        mean = self.density * np.repeat(grid.weight / grid.nphi, grid.nphi)
        excess = generator(stream, 0).poisson(mean * (1 + contrast).clip(0)) / mean - 1
        alm: ComplexArray = analysis(excess.astype(contrast.dtype), 0, grid, lmax)[0]
        alm *= per_mode((self.power * self.density) ** 0.5 * (np.arange(lmax + 1) > 1), alm)
        return alm

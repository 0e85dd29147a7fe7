"""The footprints of κ̂ and of a campaign's tracers, and the spectra that theory expects through them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.variables import Fixed, TracerInputs
from lenssim.errors import InputError
from lenssim.files.maps import LEAST_SKY
from lenssim.sky.survey import survey_grid, weight_spectra
from lenssim.sphere.healpix import on_grid
from lenssim.theory.correlations import masked


class Weights:
    """The weights on the points of one grid, each None where it is 1 everywhere.

    An estimate has two legs, so it follows the convergence times the square of the mask: that is `of_estimates`.
    """

    def __init__(self, fixed: Fixed) -> None:
        self._fixed, self.grid = fixed, survey_grid(fixed.plan.lmax_tracers, fixed.plan.multipoles.lmax_phi)

    @cached_property
    def of_estimates(self) -> FloatArray | None:
        """The square of the survey's mask; with one each for T and P, the mean of their squares."""
        if not self._fixed.footprint.is_masked:
            return None
        squares = [1.0 if mask is None else mask**2 for mask in map(self.of_mask, self._fixed.footprint.masks)]
        return np.asarray((squares[0] + squares[1]) / 2)

    @cached_property
    def of_tracers(self) -> dict[str, FloatArray | None]:
        return {name: self.of_mask(x.mask) for name, x in self._fixed.tracers.items()}

    def of_mask(self, mask: FloatArray | None) -> FloatArray | None:
        return None if mask is None else on_grid(mask, self.grid)

    def mean(self, *weights: FloatArray | None) -> float:
        """The mean of the weights' product over the sphere."""
        values = np.repeat(self.grid.weight / self.grid.nphi, self.grid.nphi)
        area = values.sum()
        for weight in (weight for weight in weights if weight is not None):
            values *= weight
        return float(values.sum() / area)


def with_tracers(fixed: Fixed, tracers: Mapping[str, TracerInputs]) -> Fixed:
    """The fixed part, with each tracer and the spectra of its footprint. One that misses the survey's is refused."""
    (mask_t, mask_p), band, lmax = fixed.footprint.masks, fixed.plan.lmax_tracers, fixed.plan.multipoles.lmax_phi
    for name, tracer in tracers.items():
        with_t, with_p, own = weight_spectra([[mask_t, mask_t], [mask_p, mask_p], [tracer.mask]], band, lmax)[:, -1]
        spectra = resized(np.array([(with_t + with_p) / 2, own]), band + lmax)
        if mean_product(spectra[0]) < LEAST_SKY:
            raise InputError(f"tracers.{name}.mask and experiment.mask share next to no sky. Check their coordinates.")
        fixed = fixed.with_tracer(name, tracer._replace(footprints=spectra))
    return fixed


def mean_product(spectrum: FloatArray) -> float:
    """The mean over the sphere of the product of two weights, from their cross-spectrum."""
    return float((2 * np.arange(len(spectrum)) + 1) @ spectrum / (4 * np.pi))


def coupled(spectrum: FloatArray, of_weights: FloatArray, lmax: int) -> FloatArray:
    """The mean cross-spectrum of two scalar fields, after each is multiplied by a weight with that cross-spectrum."""
    return masked({(0, 0): spectrum}, of_weights, lmax)[0, 0]


def coupled_bands(matrix: FloatArray, of_weights: FloatArray, lmax: int) -> FloatArray:
    """The rows, (band, L up to `lmax`), that give `matrix` @ coupled(spectrum) from the spectrum.

    The coupling of L to L′ is 2L′ + 1 times a symmetric matrix, so one transform gives a whole row.
    """
    modes = 2 * np.arange(lmax + 1.0) + 1
    return np.array([modes * coupled(resized(row, lmax) * inverse(modes), of_weights, lmax) for row in matrix])

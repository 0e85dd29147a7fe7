"""The footprints of κ̂ and of a campaign's tracers, and the spectra that theory expects through them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from lenssim.add_ons.tracers.inputs import read_tracers
from lenssim.add_ons.tracers.plan import lmax_tracers
from lenssim.add_ons.tracers.variables import TracerInputs, stored_tracers, with_tracer
from lenssim.arrays import FloatArray, resized
from lenssim.campaign.fixed import FixedHooks
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.files.maps import LEAST_SKY
from lenssim.sky.survey import survey_grid, weight_spectra
from lenssim.sphere.healpix import on_grid


class FootprintWeights:
    """The weights on the points of one grid, each None where it is 1 everywhere.

    An estimate has two legs, so it follows the convergence times the square of the mask: that is `of_estimates`.
    """

    def __init__(self, fixed: Fixed) -> None:
        self._fixed, self.grid = fixed, survey_grid(lmax_tracers(fixed.plan), fixed.plan.multipoles.lmax_phi)

    @cached_property
    def of_estimates(self) -> FloatArray | None:
        """The square of the survey's mask; with one each for T and P, the mean of their squares."""
        if not self._fixed.footprint.is_masked:
            return None
        squares = [1.0 if mask is None else mask**2 for mask in map(self.of_mask, self._fixed.footprint.masks)]
        return np.asarray((squares[0] + squares[1]) / 2)

    @cached_property
    def of_tracers(self) -> dict[str, FloatArray | None]:
        return {name: self.of_mask(x.mask) for name, x in stored_tracers(self._fixed).items()}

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
    (mask_t, mask_p), band, lmax = fixed.footprint.masks, lmax_tracers(fixed.plan), fixed.plan.multipoles.lmax_phi
    for name, tracer in tracers.items():
        with_t, with_p, own = weight_spectra([[mask_t, mask_t], [mask_p, mask_p], [tracer.mask]], band, lmax)[:, -1]
        spectra = resized(np.array([(with_t + with_p) / 2, own]), band + lmax)
        if mean_product(spectra[0]) < LEAST_SKY:
            raise InputError(f"tracers.{name}.mask and experiment.mask share next to no sky. Check their coordinates.")
        fixed = with_tracer(fixed, name, tracer._replace(footprints=spectra))
    return fixed


def mean_product(spectrum: FloatArray) -> float:
    """The mean over the sphere of the product of two weights, from their cross-spectrum."""
    return float((2 * np.arange(len(spectrum)) + 1) @ spectrum / (4 * np.pi))


class TracerFixedPart(FixedHooks):
    def with_theory(self, fixed: Fixed, inputs: Inputs) -> Fixed:
        return with_tracers(fixed, read_tracers(inputs))


HOOKS = TracerFixedPart()

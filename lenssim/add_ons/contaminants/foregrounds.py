"""The biases of a foreground Z that follows the lenses, in their three parts."""

from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.sections import Sources
from lenssim.sky.gaussian import Stream, unit_alm
from lenssim.sky.sources import PointSources
from lenssim.sphere.alm import alm_lmax, pair_spectra, per_mode
from lenssim.theory.instrument import ARCMIN

_MULTIPOLES_IN_BAND = 16


def point_sources(given: Sources) -> PointSources:
    return PointSources((given.depth * ARCMIN) ** 2, given.density / (60 * ARCMIN) ** 2, given.bias)


def excess_power(power: FloatArray, held: FloatArray, *, is_measured: bool) -> FloatArray:
    """The part of a foreground's `power` beyond that `held` by the campaign's skies.

    A spectrum that `is_measured` on one map is compared in bands, and an excess under three times their cosmic variance
    counts as none.
    """
    if not is_measured:
        return np.asarray((power - held).clip(0))
    modes, band = 2 * np.arange(len(power)) + 1.0, np.arange(len(power)) // _MULTIPOLES_IN_BAND
    total = np.bincount(band, modes * power).astype(float)
    excess = total - np.bincount(band, modes * held)
    scatter = np.sqrt(np.bincount(band, 2 * modes * held**2))
    return np.asarray(power * np.where(excess > 3 * scatter, excess * inverse(total), 0)[band])


def with_random_phases(alm: ComplexArray, stream: Stream, field: int) -> ComplexArray:
    """A field that has exactly the power of `alm` at each l, and is otherwise Gaussian."""
    drawn = unit_alm(stream, field, alm_lmax(alm), "double").astype(alm.dtype)
    return np.asarray(drawn * per_mode(np.sqrt(pair_spectra(alm, alm) / pair_spectra(drawn, drawn)), drawn))


class ForegroundEstimates(NamedTuple):
    """Estimates, each (estimator, nalm), on maps without noise.

    T₊ and T₋ are one CMB lensed by +φ and by −φ, where Z follows +φ. The first two have a leg on one of those and a leg
    on Z. G is Z with random phases, and so is a second such map, which gives the `mean_field` that Z has under a mask.
    """

    mixed_plus: ComplexArray
    mixed_minus: ComplexArray
    plus: ComplexArray
    minus: ComplexArray
    foreground: ComplexArray
    gaussian: ComplexArray
    mean_field: ComplexArray | float = 0.0


def connected_parts(estimates: ForegroundEstimates) -> FloatArray:
    """The primary, secondary and trispectrum biases of the estimates' power, (part, estimator, L).

    They are 2 Q(T) × Q(Z), 4 q(T, Z)² and Q(Z)². Half the difference for ±φ frees the first two of their Gaussian
    parts, and Q(G)² the third.
    """
    mixed_plus, mixed_minus = estimates.mixed_plus, estimates.mixed_minus
    foreground, gaussian = estimates.foreground - estimates.mean_field, estimates.gaussian - estimates.mean_field
    primary = pair_spectra(estimates.plus - estimates.minus, foreground)
    secondary = 2 * pair_spectra(mixed_plus - mixed_minus, mixed_plus + mixed_minus)
    trispectrum = pair_spectra(foreground - gaussian, foreground + gaussian)
    return np.array([primary, secondary, trispectrum])

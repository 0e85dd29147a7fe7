"""Whether two sets of observed skies were processed alike: in their power, and in how it is spread over m."""

from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.expected import assumed_cmb
from lenssim.campaign.variables import Fixed
from lenssim.sphere.alm import alm_ell, alm_m, pair_spectra
from lenssim.theory.spectra import REIONIZATION, B, from_rows
from lenssim.theory.weights import inverse_variance

# A difference counts if it exceeds this share of the power by so many standard errors.
_FLOOR, _SIGMAS = 0.02, 5.5
_LEAST_MODES = 200  # fewer are too far from Gaussian
# Bands of l, and of m, start at these multipoles.
_EDGES = np.array([0, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384])


class _Cells(NamedTuple):
    """Each is (sky, T E B, band of l, band of m). The last band of m holds every m."""

    power: FloatArray
    modes: FloatArray


def skies_to_compare(fixed: Fixed) -> range:
    """The first realizations: more of them where each has few modes."""
    return fixed.plan.numbers[: int(np.clip(4e6 / fixed.plan.multipoles.lmax**2, 2, 8))]


def difference(skies: ComplexArray, others: ComplexArray, fixed: Fixed) -> str:
    """The clearest difference between two sets of skies (n, 3, nalm), in words; or "" if they are alike."""
    used = inverse_variance(from_rows(fixed.cl_total), fixed.plan.multipoles) > 0
    used[1:, :REIONIZATION] = False
    weight = used * inverse((pair_spectra(skies, skies).mean(axis=0) + pair_spectra(others, others).mean(axis=0)) / 2)
    fraction = _effective_fraction(fixed)
    one, two = (_in_cells(x, weight, fraction) for x in (skies, others))
    first, second = one.power.mean(axis=0), two.power.mean(axis=0)
    # A single band of m is compared as a share of its band of l, so that a gain is named as one.
    second[..., :-1] *= first[..., -1:] * inverse(second[..., -1:])
    level = np.maximum(np.maximum(first, second), first[..., -1:])
    modes = one.modes.sum(axis=0)
    scatter = (one.power.var(axis=0) + two.power.var(axis=0)) / max(1, len(skies) - 1)
    error = np.sqrt(np.maximum(4 * level**2 * inverse(modes), scatter))
    allowed = _FLOOR * level
    if not fixed.plan.source.knows_band_limits:  # then the files may have any share of the lensing B modes
        allowed[B, :, -1] += _band_means(
            assumed_cmb(fixed)[B] * weight[B] * fixed.mask_moment(2, polarized=True), used[B]
        )
    sigmas = (abs(first - second) - allowed) * inverse(error) * (modes >= _LEAST_MODES)
    if sigmas.max() < _SIGMAS:
        return ""
    field, band, orders = cell = np.unravel_index(sigmas.argmax(), sigmas.shape)
    ell = np.flatnonzero(used[field] & (_band(np.arange(used.shape[1])) == band))
    where = f"l = {ell[0]}–{ell[-1]}"
    if orders < len(_EDGES):
        where += f" and m = {_EDGES[orders]}–{min(ell[-1], _EDGES[orders + 1] - 1)}"
    ratio = round(first[cell] / max(second[cell], 1e-3), 3)
    return f"{ratio:.3g} times the power in {'TEB'[field]} at {where} ({sigmas[cell]:.0f}σ)"


def _in_cells(skies: ComplexArray, weight: FloatArray, sky_fraction: float) -> _Cells:
    lmax, size = weight.shape[1] - 1, len(_EDGES)
    ell, m = alm_ell(lmax), alm_m(lmax)
    cell, counts = _band(ell) * size + _band(m), np.where(m > 0, 2.0, 1.0) * (weight[:, ell] > 0)

    def summed(values: FloatArray) -> FloatArray:
        sums = np.array([np.bincount(cell, row, size**2) for row in values]).reshape(-1, size, size)
        return np.concatenate([sums, sums.sum(axis=-1, keepdims=True)], axis=-1)

    modes = summed(counts)
    power = np.array([summed(counts * weight[:, ell] * abs(sky) ** 2) for sky in skies]) * inverse(modes)
    return _Cells(power, np.broadcast_to(modes * sky_fraction, power.shape))


def _band(multipoles: np.ndarray) -> np.ndarray:
    return np.searchsorted(_EDGES, multipoles, "right") - 1


def _band_means(spectrum: FloatArray, used: np.ndarray) -> FloatArray:
    ell = np.arange(len(spectrum))
    sums, modes = (np.bincount(_band(ell), (2 * ell + 1) * used * x, len(_EDGES)) for x in (spectrum, 1))
    return np.asarray(sums * inverse(modes.astype(float)))


def _effective_fraction(fixed: Fixed) -> float:
    """The share of the modes that count. Uneven noise lowers it further, since its noisiest parts dominate."""
    if fixed.noise_pattern is None:
        return fixed.sky_fraction
    variance = fixed.noise_pattern[fixed.noise_pattern > 0].astype(float) ** 2
    return fixed.sky_fraction * float(variance.mean() ** 2 / np.mean(variance**2))

"""The exact distributions of χ² and of a fitted amplitude, when the covariance comes from few skies."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, fdtrc

from lenssim.arrays import FloatArray, IntArray


class Amplitude(NamedTuple):
    """`pte` is that of the band powers about the best fit."""

    value: float
    error: float
    pte: float


def skies_needed(bands: int) -> int:
    """With fewer, the inverse of their covariance is more than twice too large."""
    return 2 * (bands + 2)


def ptes_among(rows: FloatArray) -> FloatArray:
    """The PTE of each of these n + 1 rows of p bands, by the mean m and the covariance C of the n others.

    T² = n / (n + 1) · (d − m)ᵀ C⁻¹ (d − m), and T² (n − p) / (p (n − 1)) follows F(p, n − p). That equals a beta
    distribution for the row's leverage among all the rows, which gives every PTE from one decomposition.
    """
    others, bands = len(rows) - 1, rows.shape[1]
    basis, _ = np.linalg.qr(rows - rows.mean(axis=0))
    leverage = (basis**2).sum(axis=1) * (others + 1) / others
    return np.asarray(betainc((others - bands) / 2, bands / 2, (1 - leverage).clip(0, 1)))


def searched_ptes(ptes: FloatArray) -> FloatArray:
    """Each test's PTE once the search among the tests is counted, from (test, 1 + sky) with the data first.

    It is the share of the skies, and the data, whose least PTE is as low. The least of them is the suite's PTE. A rank
    assumes no distribution, so it holds also where band powers are not Gaussian.
    """
    least = ptes[:, 1:].min(axis=0)
    return np.asarray((1 + (least <= ptes[:, :1]).sum(axis=1)) / ptes.shape[1])


def bands_with_response(covariance: FloatArray) -> IntArray:
    """The numbers of the bands whose power varies from sky to sky. In the others there is no response."""
    return np.flatnonzero(covariance.diagonal() > 0)


def amplitude_in_usable_bands(
    excess: FloatArray, slope: FloatArray, covariance: FloatArray, skies: int, systematic: FloatArray | float = 0.0
) -> Amplitude:
    """The amplitude that best fits the bands with a response. NaN if they have no signal, or with too few skies.

    A `systematic` covariance does not come from the skies, so the allowance for their number is not made on it.
    """
    usable = bands_with_response(covariance)
    if not slope[usable].any() or skies < skies_needed(len(usable)):
        return Amplitude(np.nan, np.nan, np.nan)
    covariance = covariance + systematic / _variance_factor(skies, len(usable))
    return fit_amplitude(excess[usable], slope[usable], covariance[np.ix_(usable, usable)], skies)


def fit_amplitude(excess: FloatArray, slope: FloatArray, covariance: FloatArray, skies: int) -> Amplitude:
    """The A for which (A − 1) `slope` best fits the band powers' `excess` over the fiducial ones.

    `covariance` is the plain one of so many `skies`. Its noise adds scatter to the fit, and hides some.
    """
    bands, errors = len(excess), np.sqrt(covariance.diagonal())
    correlation, excess, slope = covariance / np.outer(errors, errors), excess / errors, slope / errors
    weights = np.linalg.solve(correlation, slope)
    change = weights @ excess / (weights @ slope)
    variance = _variance_factor(skies, bands) / (weights @ slope)
    residual, free = excess - change * slope, bands - 1
    t_squared = residual @ np.linalg.solve(correlation, residual)
    pte = fdtrc(free, skies - free, t_squared * (skies - free) / (free * (skies - 1))) if free else np.nan
    return Amplitude(float(1 + change), float(np.sqrt(variance)), float(pte))


def _variance_factor(skies: int, bands: int) -> float:
    """The true variance of a fit to so many bands, over the one that a covariance from so many skies gives."""
    return (skies - 1) * (skies - 2) / ((skies - bands) * (skies - bands - 1))

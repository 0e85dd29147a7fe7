"""From maps on HEALPix or CAR pixels to coefficients: holes, the monopole and dipole, the mask and the window."""

from collections.abc import Sequence

import healpy as hp
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.sky.holes import Filling
from lenssim.sphere.alm import per_mode
from lenssim.sphere.car import CarPixels
from lenssim.sphere.healpix import HealpixPixels, pieces, pixel_window
from lenssim.sphere.wigner import wigner_sum
from lenssim.theory.spectra import built_in

Pixels = HealpixPixels | CarPixels

# A dipole is removed if its rms is this share of the rest's, and its χ² one that the CMB reaches once in 10,000 skies.
_LEAST_DIPOLE, _CHANCE_SLOPE = 0.3, 21.1
_CMB_RMS = 100.0  # µK
_POINTS_CORRELATED = 1000


def masked_alm(
    maps: FloatArray, pixels: Pixels, weights: Sequence[FloatArray], lmax: int, *, window: bool, threads: int = 1
) -> ComplexArray:
    """The coefficients, (1 or 3, nalm), of the maps times any `weights`, which go with them in order.

    `window` undoes the pixel window too: that of CAR on the maps, and that of HEALPix on the coefficients.
    `maps` is overwritten.
    """
    if window and not isinstance(pixels, HealpixPixels):
        maps[:] = pixels.without_window(maps)
    for values, weight in zip(maps, weights, strict=False):
        values *= weight
    alm = pixels.to_alm(maps, lmax, threads)
    if window and isinstance(pixels, HealpixPixels):
        alm /= per_mode(pixel_window(pixels.nside, lmax), alm)
    return alm


def hole_numbers(pixels: Pixels, holes: IntArray) -> IntArray:
    """The HEALPix map of numbered holes, under the centres of these pixels."""
    nside = hp.npix2nside(len(holes))
    return np.concatenate([holes[hp.ang2pix(nside, *pixels.angles(some))] for some in pieces(pixels.count)])


def fill_holes(maps: FloatArray, pixels: Pixels, numbers: IntArray, mask: FloatArray) -> None:
    """Fill the maps' holes, in place. `numbers` and `mask` are on the maps' pixels."""
    points = np.flatnonzero(numbers)
    directions = hp.ang2vec(*pixels.angles(points))
    Filling(points, numbers[points], directions, pixels.areas()[points] * mask[points])(maps)


def remove_offsets(values: FloatArray, pixels: Pixels, weight: FloatArray, unit: float | None) -> float:
    """Subtract the monopole under the mask, which would leak through it, and a dipole that is too large for the CMB's.

    Returns the amplitude of the dipole removed. A small one is the sky's own, and simulated skies keep theirs too.
    `unit` turns the values into µK, if it is known.
    """
    weight = weight * pixels.areas()
    sample = np.flatnonzero(weight)
    sample = sample[:: 1 + len(sample) // 500_000]
    root, directions = np.sqrt(weight[sample]), hp.ang2vec(*pixels.angles(sample))
    directions -= np.average(directions, axis=0, weights=weight[sample])
    centred = root * (values[sample] - np.average(values[sample], weights=weight[sample]))
    dipole = np.linalg.lstsq(root[:, None] * directions, centred)[0]
    fitted = root * (directions @ dipole)
    large = np.linalg.norm(fitted) > _LEAST_DIPOLE * np.linalg.norm(centred - fitted)
    if large and (rest := np.linalg.norm(centred - fitted) / np.linalg.norm(root)):
        unit = unit or 1000.0 ** round(np.log10(_CMB_RMS / rest) / 3)
        large = _slope_chi_squared(unit * dipole, pixels, sample, weight[sample]) > _CHANCE_SLOPE
    for piece in pieces(pixels.count if large else 0):
        values[piece] -= hp.ang2vec(*pixels.angles(piece)) @ dipole
    values -= np.average(values, weights=weight)
    return float(np.linalg.norm(dipole)) if large else 0.0


def _slope_chi_squared(dipole: FloatArray, pixels: Pixels, sample: IntArray, weight: FloatArray) -> float:
    """χ² of a dipole in µK, fitted to these pixels, among those that the CMB's own slope across them would give."""
    drawn = np.random.default_rng(0).choice(sample, _POINTS_CORRELATED, p=weight / weight.sum())
    points = hp.ang2vec(*pixels.angles(drawn))
    theta = np.pi * np.linspace(0, 1, 400) ** 2  # crowded at small angles, where the correlation falls steeply
    correlation = wigner_sum(built_in("planck-2018", "lensed").tt[:1500], 0, 0, theta)
    covariance = np.interp(np.arccos((points @ points.T).clip(-1, 1)), theta, correlation)
    fit = np.linalg.pinv(points - points.mean(axis=0))
    return float(dipole @ np.linalg.pinv(fit @ covariance @ fit.T) @ dipole)

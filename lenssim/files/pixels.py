"""From a user's maps to masked coefficients."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import healpy as hp
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.maps import AnyLayer, Pixels, names_of, require_room
from lenssim.sky.holes import Filling
from lenssim.sphere.alm import per_mode
from lenssim.sphere.healpix import HealpixPixels, nside_of, pieces, pixel_window
from lenssim.sphere.wigner import wigner_sum
from lenssim.theory.spectra import built_in

# No sky has exactly one of these as its extreme.
_UNDECLARED_SENTINELS = np.array([999, 9999, 99999, 999999, 9999999, 32767, 32768, 999.9, 9999.9, 1e10], np.float32)
# A dipole is removed if its rms is this share of the rest's, and its χ² one that the CMB reaches once in 10,000 skies.
_LEAST_DIPOLE, _CHANCE_SLOPE = 0.3, 21.1
_CMB_RMS = 100.0  # µK
_POINTS_CORRELATED = 1000


def read_maps(path: Path, layers: Sequence[AnyLayer], pixels: Pixels, lmax: int) -> FloatArray:
    """The maps as (layer, pixel), once it is known that they support `lmax`."""
    if any(layer.pixels != pixels for layer in layers):
        raise InputError(f"{names_of(layers)} in {path} have different pixels. Give them all at one resolution.")
    if lmax > pixels.highest_lmax:
        raise InputError(
            f"{path} has {pixels}, which supports l up to {pixels.highest_lmax} at most, but lmax is {lmax}. "
            f"Use an lmax of {pixels.accurate_lmax} or less, or a finer map."
        )
    if lmax > pixels.accurate_lmax:
        message = (
            f"lmax {lmax} is above {pixels.accurate_lmax}, where the analysis of a map with {pixels} loses accuracy."
        )
        warnings.warn(message, LenssimWarning, stacklevel=2)
    require_room(path, pixels, 2 * len(layers))
    maps = np.empty((len(layers), pixels.count))
    for row, layer in zip(maps, layers, strict=True):
        row[:] = layer.read()
        for extreme in (np.fmin.reduce(row), np.fmax.reduce(row)):
            if np.float32(abs(extreme)) in _UNDECLARED_SENTINELS:
                row[row == extreme] = np.nan
    return maps


def mask_weights(path: Path, maps: FloatArray, pixels: Pixels, mask: FloatArray | None, remedy: str = "") -> FloatArray:
    """The mask on the maps' pixels. It must cover whatever they have not seen, which is set to 0."""
    where = "" if mask is None else " outside the mask"
    remedy = remedy or "Run a campaign whose experiment.mask covers them and give it with --store, or fill them in."
    kept = np.ones(12 * 64**2, bool) if mask is None else mask > 0.01
    if (beyond := np.mean(kept & ~pixels.covers(nside_of(kept * 1.0)))) > 1e-3 * kept.mean():
        raise InputError(f"{path} has no pixels on {beyond:.1%} of the sky{where}. {remedy}")
    weight = np.ones(pixels.count) if mask is None else pixels.sampled(mask).clip(0)  # rounding may dip below
    unseen = np.isnan(maps).any(axis=0)
    # Interpolation lets an apodized mask reach slightly past its zeros.
    if count := np.count_nonzero(unseen & (weight > 0.01)):
        raise InputError(f"{path} has {count} UNSEEN or NaN pixels{where}, BAD_DATA and the like included. {remedy}")
    maps[:, unseen] = 0
    if not weight.any():
        raise InputError(f"The mask keeps none of {path}. Give a map of the same part of the sky.")
    return weight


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


def warn_if_masked(path: Path, values: FloatArray, weight: FloatArray, option: str) -> None:
    """Warn of a map that seems masked already.

    Such a map has zeros where the sky is kept, or fades with the mask: from pixel to pixel, so at small scales.
    """
    step = 1 + len(values) // 4_000_000
    power, values, weight = (values[1::step] - values[:-1:step]) ** 2, values[:-1:step], weight[:-1:step]
    edge, inside = (weight > 0.02) & (weight < 0.5 * weight.max()), weight > 0.9 * weight.max()
    if np.mean((values[inside] == 0) & (power[inside] == 0)) > 1e-3:
        evidence = "it is 0 in places that no mask here covers"
    elif edge.sum() > 100 and np.median(power[edge]) < np.median(weight[edge]) * np.median(power[inside]):
        evidence = "it fades where the mask does"
    else:
        return
    message = (
        f"{path} seems to be masked already: {evidence}. If it has had the campaign's mask, say so with {option} or "
        "with MASKED = T in its header, or it is masked twice. Else give it unmasked, and its mask as experiment.mask."
    )
    warnings.warn(message, LenssimWarning, stacklevel=2)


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
    for piece in pieces(pixels.count * int(large)):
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

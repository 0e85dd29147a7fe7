"""A user's maps, checked against lmax and the mask."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.maps import AnyLayer, names_of, require_room
from lenssim.sky.pixel_maps import Pixels
from lenssim.sphere.healpix import nside_of

# No sky has exactly one of these as its extreme.
_UNDECLARED_SENTINELS = np.array([999, 9999, 99999, 999999, 9999999, 32767, 32768, 999.9, 9999.9, 1e10], np.float32)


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

"""Masks and maps of depth."""

import logging
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np

from lenssim.arrays import BoolArray, FloatArray
from lenssim.errors import InputError
from lenssim.files.depth import read_depth
from lenssim.files.fits import common_frame
from lenssim.files.maps import LEAST_SKY, chosen_layer, open_maps
from lenssim.files.sources import DepthSource, HolesSource, MaskSource
from lenssim.sky.holes import connected_patches
from lenssim.sky.pixel_maps import Pixels
from lenssim.sphere import healpix
from lenssim.sphere.car import CarPixels
from lenssim.theory.instrument import Footprint

log = logging.getLogger(__name__)

_LATITUDE_NSIDE = 256
# How far beyond 0 and 1 a mask may ring, once it has been smoothed harmonically.
_RINGING = 0.05
_HOLES_ADVICE = (
    "experiment.holes takes a HEALPix or CAR map that is 0 in the holes and 1 elsewhere. Threshold one that was "
    "degraded or smoothed, as map > 0.5; from a list of sources, draw one with healpy.query_disc."
)


def read_footprint(
    mask_source: MaskSource | None,
    depth_source: DepthSource | None,
    mask_p_source: MaskSource | None = None,
    holes_source: HolesSource | None = None,
) -> Footprint:
    """The survey's masks, holes and pattern of noise, from their files.

    Pixels that the depth map has not observed are masked too. The mean noise is weighted by the mask squared.
    """
    originals, frames, pixels, rms, absolute = dict[str, FloatArray](), {}, {}, None, False
    sources = {"experiment.mask": mask_source, "experiment.mask_p": mask_p_source}
    for setting, source in sources.items():
        if source and source.file:
            originals[setting], frames[setting], pixels[setting] = _read_mask(Path(source.file), source.column, setting)
    if depth_source:
        rms, absolute, frames["experiment.depth"] = read_depth(depth_source)
        originals["experiment.depth"] = rms
    if holes_source:
        originals["experiment.holes"], frames["experiment.holes"] = _read_holes(holes_source)
    mask = _finished("experiment.mask", mask_source, originals.get("experiment.mask"), rms)
    mask_p = (
        _finished("experiment.mask_p", mask_p_source, originals.get("experiment.mask_p"), rms)
        if mask_p_source
        else None
    )
    car = next((x for x in pixels.values() if isinstance(x, CarPixels)), None)
    footprint = Footprint(
        mask,
        originals=originals,
        frame=common_frame(frames),
        mask_p=mask_p,
        holes=originals["experiment.holes"].astype(np.int32) if holes_source else None,
        mean_cosine=car.mean_cosine if car else None,
        latitudes=car.edges if car else None,
    )
    if rms is None:
        return footprint
    weight = np.ones(len(rms)) if mask is None else mask.astype(float) ** 2
    level = float(np.sqrt(healpix.multiplied(weight, rms**2).mean() / weight.mean()))
    return replace(footprint, pattern=(rms / level).astype(np.float32), level=level if absolute else None)


def read_mask(source: MaskSource, setting: str) -> Footprint:
    """A footprint that is a mask alone, with no depth map or holes."""
    given, frame = _read_mask(Path(source.file), source.column, setting)[:2] if source.file else (None, None)
    originals = {} if given is None else {setting: given}
    return Footprint(_finished(setting, source, given, None), originals=originals, frame=frame)


def _finished(
    setting: str, source: MaskSource | None, given: FloatArray | None, rms: FloatArray | None
) -> FloatArray | None:
    """The mask from a file's map, the pixels that have a depth, the taper and the cut in latitude."""
    mask = None if given is None else given.clip(0, 1)
    if rms is not None and not rms.all():
        mask = (rms > 0) * 1.0 if mask is None else healpix.multiplied(mask, (rms > 0) * 1.0)
    if source:
        if mask is not None:
            mask = healpix.apodized(mask, source.apodization)
        if source.latitude is not None:
            cut = healpix.latitude_cut(_LATITUDE_NSIDE, source.latitude, source.apodization)
            mask = cut if mask is None else healpix.multiplied(mask, cut)
    if mask is None:
        return None
    if np.mean(mask**2) < LEAST_SKY:
        raise InputError(f"{setting} leaves next to no sky. Give 1 where the sky is kept, or apodize less.")
    name = {"experiment.mask": "The mask", "experiment.mask_p": "The mask of Q and U"}.get(setting, setting)
    log.info("%s keeps %.1f%% of the sky (the mean of its square)", name, 100 * np.mean(mask**2))
    return mask.astype(np.float32)


def _read_holes(source: HolesSource) -> tuple[FloatArray, str | None]:
    """A HEALPix map that is 1 in the holes, where the file has 0; and its frame."""
    path = Path(source.file)
    with open_maps(path, _HOLES_ADVICE) as layers:
        layer = chosen_layer(path, layers, source.column, "experiment.holes.column")
        values, pixels, frame = layer.read(), layer.pixels, layer.frame
    in_hole, share = values == 0, np.average(values == 0, weights=pixels.areas())
    if not 0 < share < 0.5 or np.nanmax(abs(values - 0.5)) > 0.5 + _RINGING:
        raise InputError(
            f"{path} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, and is 0 on {share:.1%} of its area. "
            f"{_HOLES_ADVICE} The survey's outline belongs in experiment.mask."
        )
    holes, dips = _covering(pixels, in_hole), _covering(pixels, values < 1 - _RINGING)
    patches = connected_patches(np.flatnonzero(dips), hp.npix2nside(len(dips)))
    if lost := len(np.setdiff1d(patches, patches[holes[dips]])):
        raise InputError(
            f"{path} is not 0 and 1: {lost} of its {patches.max() + 1} holes are nowhere 0, and would not be filled. "
            f"{_HOLES_ADVICE}"
        )
    log.info("Read %s: %s, with holes on %.2g%% of its area", path, pixels, 100 * share)
    return holes * 1.0, frame


def _covering(pixels: Pixels, chosen: BoolArray) -> BoolArray:
    """A HEALPix map that is true on the `chosen` pixels, so that not even the smallest patch of them is lost."""
    covered = pixels.to_healpix(chosen * 1.0) > 0
    covered[hp.ang2pix(hp.npix2nside(len(covered)), *pixels.angles(np.flatnonzero(chosen)))] = True
    return covered


def _read_mask(path: Path, column: int | str | None, setting: str) -> tuple[FloatArray, str | None, Pixels]:
    """A mask on HEALPix pixels, its frame, and the file's pixels. It is the column named, or the only mask."""
    found, kinds, different = None, [], False
    with open_maps(path, f"{setting} takes a HEALPix or CAR map that is 1 where the sky is kept.") as layers:
        for layer in layers if column is None else [chosen_layer(path, layers, column, f"{setting}.column")]:
            values = np.nan_to_num(layer.read())
            low, high = values.min(), values.max()
            if low < -_RINGING or high > 1 + _RINGING or high <= 0.5:
                kinds.append(f"{layer.name} runs from {low:g} to {high:g}")
                # A faint mask is one still, where the file offers nothing else.
                if not (len(layers) == 1 or column is not None) or high > 0.5 or low < -_RINGING * high or not high:
                    continue
            else:
                kinds.append(f"{layer.name} keeps {np.average(values**2, weights=layer.pixels.areas()):.1%}")
            different |= found is not None and not np.array_equal(found[1], values)
            found = found or (layer, values)
        if found is None:
            raise InputError(
                f"{path} holds no mask, or leaves next to no sky: {', '.join(kinds)}, but a mask lies between 0 and "
                "1, with 1 where the sky is kept. Scale it; a map of hits or noise belongs in experiment.depth."
            )
        if different:
            raise InputError(
                f"{path} holds several masks: {', '.join(kinds)}. Name one in {setting}.column. "
                "Polarization may have its own, as experiment.mask_p."
            )
        layer, values = found
        frame = layer.frame
    if values.min() < -1e-3 or values.max() > 1 + 1e-3:
        log.info("%s rings from %.3g to %.4g, and is clipped to 0 and 1", path, values.min(), values.max())
    log.info("Read %s: %s, column %s as the mask", path, layer.pixels, layer.name)
    return layer.pixels.to_healpix(values), frame, layer.pixels

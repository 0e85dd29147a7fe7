"""Masks and maps of depth."""

import logging
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.depth import read_depth
from lenssim.files.maps import LEAST_SKY, chosen_layer, open_maps
from lenssim.files.sources import DepthSource, MaskSource
from lenssim.sphere import healpix
from lenssim.theory.instrument import Footprint

log = logging.getLogger(__name__)

_LATITUDE_NSIDE = 256
# How far beyond 0 and 1 a mask may ring, once it has been smoothed harmonically.
_RINGING = 0.05


def read_footprint(mask_source: MaskSource | None, depth_source: DepthSource | None) -> Footprint:
    """Pixels that the depth map has not observed are masked too. The mean noise is weighted by the mask squared."""
    originals, frames, mask, rms, absolute = {}, set(), None, None, False
    if mask_source and mask_source.file:
        originals["experiment.mask"], frame = _read_mask(Path(mask_source.file), mask_source.column)
        mask = originals["experiment.mask"].clip(0, 1)
        frames.add(frame)
    if depth_source:
        rms, absolute, frame = read_depth(depth_source)
        originals["experiment.depth"] = rms
        frames.add(frame)
        if not rms.all():
            mask = (rms > 0) * 1.0 if mask is None else healpix.multiplied(mask, (rms > 0) * 1.0)
    if len(frames - {None}) > 1:
        raise InputError(
            "experiment.mask and experiment.depth are in different coordinate systems, "
            f"{' and '.join(sorted(map(str, frames)))}. Rotate one."
        )
    if mask_source:
        if mask is not None:
            mask = healpix.apodized(mask, mask_source.apodization)
        if mask_source.latitude is not None:
            cut = healpix.latitude_cut(_LATITUDE_NSIDE, mask_source.latitude, mask_source.apodization)
            mask = cut if mask is None else healpix.multiplied(mask, cut)
    if mask is not None:
        if np.mean(mask**2) < LEAST_SKY:
            raise InputError("experiment.mask leaves next to no sky. Give 1 where the sky is kept, or apodize less.")
        log.info("The mask keeps %.1f%% of the sky (the mean of its square)", 100 * np.mean(mask**2))
        mask = mask.astype(np.float32)
    frame = next(iter(frames - {None}), None)
    if rms is None:
        return Footprint(mask, None, None, originals, frame)
    weight = np.ones(len(rms)) if mask is None else mask.astype(float) ** 2
    level = float(np.sqrt(healpix.multiplied(weight, rms**2).mean() / weight.mean()))
    return Footprint(mask, (rms / level).astype(np.float32), level if absolute else None, originals, frame)


def _read_mask(path: Path, column: int | str | None) -> tuple[FloatArray, str | None]:
    """The column named, or else the only one that could be a mask; and its frame."""
    found, kinds, different = None, [], False
    with open_maps(path) as layers:
        for layer in layers if column is None else [chosen_layer(path, layers, column, "experiment.mask.column")]:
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
                f"{path} holds several masks: {', '.join(kinds)}. One mask serves T and polarization alike; "
                "name it in experiment.mask.column."
            )
        layer, values = found
        frame = layer.frame
    if values.min() < -1e-3 or values.max() > 1 + 1e-3:
        log.info("%s rings from %.3g to %.4g, and is clipped to 0 and 1", path, values.min(), values.max())
    log.info("Read %s: %s, column %s as the mask", path, layer.pixels, layer.name)
    return layer.pixels.to_healpix(values), frame

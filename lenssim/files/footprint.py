"""Masks and maps of depth."""

import logging
import re
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.maps import read_map
from lenssim.files.sources import DepthSource, MaskSource
from lenssim.sphere import healpix
from lenssim.theory.instrument import Footprint

log = logging.getLogger(__name__)

_LATITUDE_NSIDE = 256


def read_footprint(mask_source: MaskSource | None, depth_source: DepthSource | None) -> Footprint:
    """Pixels that the depth map has not observed are masked too. The mean noise is weighted by the mask squared."""
    originals, frames, mask, rms, absolute = {}, set(), None, None, False
    if mask_source and mask_source.file:
        file = read_map(Path(mask_source.file))
        mask = originals["experiment.mask"] = np.nan_to_num(file.values[0])
        frames.add(frame_of(file.header))
        if mask.min() < -1e-3 or mask.max() > 1 + 1e-3:
            raise InputError(
                f"{file.path} runs from {mask.min():g} to {mask.max():g}, but a mask lies between 0 and 1. "
                "Scale it; a map of hits or noise belongs in experiment.depth."
            )
        mask = mask.clip(0, 1)
    if depth_source:
        rms, absolute, frame = _read_depth(depth_source)
        originals["experiment.depth"] = rms
        frames.add(frame)
        if not rms.all():
            mask = (rms > 0) * 1.0 if mask is None else healpix.multiplied(mask, (rms > 0) * 1.0)
    if len(frames - {None}) > 1:
        raise InputError("experiment.mask and experiment.depth are in different coordinate systems. Rotate one.")
    if mask_source:
        if mask is not None:
            mask = healpix.apodized(mask, mask_source.apodization)
        if mask_source.latitude is not None:
            cut = healpix.latitude_cut(_LATITUDE_NSIDE, mask_source.latitude, mask_source.apodization)
            mask = cut if mask is None else healpix.multiplied(mask, cut)
    if mask is not None:
        if np.mean(mask**2) < 1e-4:
            raise InputError("experiment.mask leaves next to no sky. Give 1 where the sky is kept, or apodize less.")
        log.info("The mask keeps %.1f%% of the sky (the mean of its square)", 100 * np.mean(mask**2))
        mask = mask.astype(np.float32)
    frame = next(iter(frames - {None}), None)
    if rms is None:
        return Footprint(mask, None, None, originals, frame)
    weight = np.ones(len(rms)) if mask is None else mask.astype(float) ** 2
    level = float(np.sqrt(healpix.multiplied(weight, rms**2).mean() / weight.mean()))
    return Footprint(mask, (rms / level).astype(np.float32), level if absolute else None, originals, frame)


def frame_of(header: dict[str, object]) -> str | None:
    """G, E or C, for galactic, ecliptic or celestial coordinates."""
    name = str(header.get("COORDSYS", "")).strip().upper()
    return "C" if name.startswith(("EQ", "Q")) else name[0] if name.startswith(("G", "E", "C")) else None


def _read_depth(source: DepthSource) -> tuple[FloatArray, bool, str | None]:
    """The rms noise of each pixel, 0 where unobserved; whether it is in µK·arcmin or relative; and its frame."""
    file = read_map(Path(source.file))
    values = np.nan_to_num(file.values[0])
    if values.min() < 0 or not values.any():
        raise InputError(f"{file.path} runs from {values.min():g} to {values.max():g}. Give positive noise or hits.")
    words = f"{file.names[0]} {file.units[0]} {file.path.name}".lower()
    hits, noise = re.search("hit|n_?obs|count|ivar|weight", words), re.search("arcmin|noise|depth|rms", words)
    kind = source.kind or ("hits" if hits and not noise else "noise" if noise and not hits else None)
    if kind is None and np.ptp(values[values > 0]) == 0:
        kind = "hits"  # an even map has no pattern, whichever it is
    if kind is None:
        raise InputError(
            f"Nothing in {file.path} says whether it holds noise levels in µK·arcmin or hits. "
            'Set experiment.depth.kind = "noise" or "hits".'
        )
    if kind == "noise" and not source.kind and not 0.02 < np.median(values[values > 0]) < 5000:
        raise InputError(
            f"{file.path} has a median of {np.median(values[values > 0]):.2g}, which is no noise level in µK·arcmin. "
            'Convert it, or set experiment.depth.kind = "noise" if it is one.'
        )
    what = "hits, scaled to the experiment's noise" if kind == "hits" else "temperature noise in µK·arcmin"
    log.info("Read %s: nside %d, %s", file.path, file.nside, what)
    rms = values if kind == "noise" else np.divide(1, np.sqrt(values), out=np.zeros(len(values)), where=values > 0)
    return rms, kind == "noise", frame_of(file.header)

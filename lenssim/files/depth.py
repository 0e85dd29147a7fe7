"""Maps of noise levels, variances, inverse variances or hits."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.errors import InputError
from lenssim.files.columns import PLAUSIBLE_DEPTH
from lenssim.files.headings import curve_meaning
from lenssim.files.maps import Map, chosen_layer, names_of, open_maps
from lenssim.files.sources import DepthSource
from lenssim.files.units import factor_to, parse_unit
from lenssim.sky.pixel_maps import Pixels
from lenssim.theory.instrument import ARCMIN

log = logging.getLogger(__name__)


class Meaning(NamedTuple):
    """The values, times `factor`, are the rms noise to this `power`: that of a pixel, or of a square arcminute."""

    text: str
    power: int
    per_pixel: bool
    factor: float = 1.0


_LEVEL = Meaning("temperature noise in µK·arcmin", 1, False)
_HITS = Meaning("hits, scaled to the experiment's noise", -2, True)
_BY_UNIT = {
    "uK arcmin": _LEVEL,
    "uK2 arcmin2": Meaning("the squared noise level", 2, False),
    "uK-2 arcmin-2": Meaning("inverse variance per unit area", -2, False),
    "uK / pix": Meaning("the rms noise of each pixel", 1, True),
    **dict.fromkeys(["uK2", "uK2 / pix"], Meaning("the variance of each pixel", 2, True)),
    **dict.fromkeys(["uK-2", "uK-2 / pix"], Meaning("the inverse variance of each pixel", -2, True)),
    **dict.fromkeys(["count", "count / pix", "s", "s / pix"], _HITS),
}
_NOT_TEMPERATURE = "MASK|(^|[_:])(IQ|IU|QQ|QU|UU|(U|I_Q|Q_I)(_|$))|^V$"
_REMEDY = (
    'Set experiment.depth.units to what it holds: a level such as "uK arcmin"; for each pixel its rms, "uK/pixel", '
    'its variance, "uK^2", or the inverse, "uK^-2"; or "hits".'
)


def read_depth(source: DepthSource) -> tuple[FloatArray, bool, str | None]:
    """The noise level on HEALPix pixels, 0 where unobserved; whether it is in µK·arcmin or relative; and its frame."""
    path = Path(source.file)
    with open_maps(path, "experiment.depth takes a HEALPix or CAR map of noise levels, variances or hits.") as layers:
        layer, values = _chosen(path, layers, source)
        meaning, frame = _meaning(path, layer, values, source), layer.frame
    rms = _level(values, layer.pixels, meaning)
    median = np.median(rms[rms > 0])
    stated = source.units or (source.kind and meaning == _LEVEL)
    if meaning != _HITS and not stated and not PLAUSIBLE_DEPTH[0] < median < PLAUSIBLE_DEPTH[1]:
        raise InputError(
            f"Read as {meaning.text}, {path} has a median of {median:.2g} µK·arcmin, which is no noise level. {_REMEDY}"
        )
    log.info("Read %s: %s, column %s as %s", path, layer.pixels, layer.name, meaning.text)
    return layer.pixels.to_healpix(rms), meaning != _HITS, frame


def _level(values: FloatArray, pixels: Pixels, meaning: Meaning) -> FloatArray:
    values = values * meaning.factor
    rms = values if meaning.power == 1 else np.sqrt(values) if meaning.power == 2 else inverse(np.sqrt(values))
    if not meaning.per_pixel:
        return rms
    areas = pixels.areas()
    return rms * np.sqrt(areas / (areas.max() if meaning == _HITS else ARCMIN**2))


def _chosen(path: Path, layers: list[Map], source: DepthSource) -> tuple[Map, FloatArray]:
    """The layer of depth and its values: the one named, or else the only one of its kind for temperature."""
    setting = "experiment.depth.column"
    if source.column is not None:
        candidates = [chosen_layer(path, layers, source.column, setting)]
    else:
        candidates = [x for x in layers if curve_meaning(x.name) not in ("polarization", "cross", "ee", "bb")]
        candidates = [x for x in candidates if not re.search(_NOT_TEMPERATURE, x.name.upper())]
        candidates = layers[:1] if _are_unnamed_stokes(layers) else candidates
        candidates = [x for x in candidates if source.kind and _kind(x.name) == source.kind] or candidates or layers
    found, ranges = None, []
    for layer in candidates:
        if found and _kind(layer.name) != _kind(found[0].name) and _kind(found[0].name):
            continue
        values = np.nan_to_num(layer.read())
        if values.min() < 0 or not values.any():
            ranges.append(f"{layer.name} runs from {values.min():g} to {values.max():g}")
        elif found and not np.array_equal(found[1], values):
            raise InputError(f"{path} has the columns {names_of(layers)}. Name temperature's depth in {setting}.")
        else:
            found = found or (layer, values)
    if found is None:
        raise InputError(f"In {path}, {', '.join(ranges)}. Give positive noise or hits.")
    return found


def _are_unnamed_stokes(layers: list[Map]) -> bool:
    """Whether these are I, Q and U as pixell keeps them: three planes, or a symmetric matrix of three by three."""
    names = [layer.name for layer in layers]
    if names == [f"{row}_{column}" for row in "123" for column in "123"]:
        return np.array_equal(layers[names.index("1_2")].read(), layers[names.index("2_1")].read(), equal_nan=True)
    return names == ["1", "2", "3"]


def _kind(words: str) -> str | None:
    """The kind of map, "hits", "noise" or "variance", where the words say one of them."""
    words = words.lower()
    if re.search(r"(?<![a-z])((co)?var(iance)?|cov|ii)(?![a-z])", words) and not re.search("inv", words):
        return "variance"
    hits = re.search(r"hit|n_?obs|count|ivar|inv\w*var|weight", words)
    noise = re.search("arcmin|noise|depth|rms", words)
    return "hits" if hits and not noise else "noise" if noise and not hits else None


def _meaning(path: Path, layer: Map, values: FloatArray, source: DepthSource) -> Meaning:
    """The meaning of a depth map's values: by its unit, or else by `kind`, or the names of its column and file."""
    kind = source.kind or _kind(layer.name) or _kind(path.name)
    text = source.units or layer.unit
    if source.kind == "hits" and not source.units and not re.search("arcmin|\\^2", text):
        return _HITS
    unit = parse_unit(text, "experiment.depth.units" if source.units else str(path), _REMEDY)
    if unit is not None:
        for target, meaning in _BY_UNIT.items():
            if factor := factor_to(unit, target):
                if source.kind and (source.kind == "hits") != (meaning.power < 0) and "count" in target:
                    break
                return _HITS if meaning == _HITS else meaning._replace(factor=factor)
        # Hits often bear the unit of the map beside them.
        if not (_kind(layer.name) == "hits" and factor_to(unit, "K") and not source.units):
            raise InputError(f"{path} has the unit {text!r}, which does not settle its noise level. {_REMEDY}")
    if kind is None and np.ptp(values[values > 0]) == 0:
        return _HITS  # an even map has no pattern, whichever it is
    if kind == "variance":
        raise InputError(f"{path} seems to hold a variance, in {layer.name}, and gives no unit. {_REMEDY}")
    if kind is None:
        raise InputError(
            f"Nothing in {path} says whether it holds noise levels in µK·arcmin or hits. "
            'Set experiment.depth.kind = "noise" or "hits", or experiment.depth.units.'
        )
    return _HITS if kind == "hits" else _LEVEL

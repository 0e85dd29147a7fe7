"""Maps of a tracer, such as the overdensity of galaxies."""

from pathlib import Path
from typing import NamedTuple

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.errors import InputError
from lenssim.files.fields import open_layers
from lenssim.files.maps import chosen_layer
from lenssim.files.pixels import mask_weights, read_maps
from lenssim.sky.pixel_maps import masked_alm


class TracerFile(NamedTuple):
    """A tracer's coefficients. Those of a map are `masked`; others only if their header says so."""

    alm: ComplexArray
    masked: bool
    frame: str | None


def read_tracer(
    path: Path, setting: str, column: int | str | None, mask: FloatArray | None, lmax: int, band: int, *, window: bool
) -> TracerFile:
    """A map up to `lmax`, or coefficients up to `band`. `window` says that the map holds a pixel window to undo."""
    with open_layers(path, band, lmax, None, f"{setting} takes a map or coefficients of the overdensity.") as layers:
        layer = chosen_layer(path, layers, column, f"{setting}.column")
        frame, came_masked = layer.frame, layer.stated("MASKED") == "TRUE"
        if came_masked and mask is None:
            raise InputError(f"{path} is marked MASKED. Give it unmasked, or its mask as {setting}.mask.")
        if (pixels := layer.pixels) is None:
            if window:
                raise InputError(f"{path} holds coefficients, with no pixel window. Leave out {setting}.pixel_window.")
            return TracerFile(layer.read(), came_masked, frame)
        values = read_maps(path, [layer], pixels, lmax)
    weight = mask_weights(path, values, pixels, mask, remedy=f"Give a {setting}.mask that covers them.")
    if values[0, weight > 0.01].min() >= 0:
        raise InputError(f"{path} is nowhere negative, so it seems to hold counts. Give n / mean(n) − 1.")
    alm = masked_alm(values, pixels, [] if came_masked else [weight], lmax, window=window)[0]
    return TracerFile(alm, masked=True, frame=frame)

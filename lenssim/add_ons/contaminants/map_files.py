"""Maps of an instrument's errors, and of a foreground."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lenssim.add_ons.contaminants.settings import MOST_DEGREES, MOST_FRACTION, FieldSource, PointingSource
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.errors import InputError
from lenssim.files.maps import Map, chosen_layer, names_of, open_maps
from lenssim.files.pixels import mask_weights, read_maps
from lenssim.files.units import factor_to, parse_unit
from lenssim.sky.pixel_maps import Pixels
from lenssim.sphere.ducc import analysis, synthesis
from lenssim.sphere.grid import thinned_grid
from lenssim.theory.instrument import ARCMIN

log = logging.getLogger("lenssim.files.contaminants")


class MapKind(NamedTuple):
    """What a map must hold: its `unit` as astropy spells it, the same in `words`, and the range of a sane rms."""

    unit: str
    words: str
    most: float
    least: float = 0.0


GAIN = MapKind("", "the gain less 1, as a fraction", MOST_FRACTION)
ANGLE = MapKind("deg", "the angle in degrees", MOST_DEGREES)
POINTING = MapKind("arcmin", "the offsets in arcmin", 120.0)
# In K, or as Compton y, a foreground has an rms of about 1e-6.
FOREGROUND = MapKind("uK", "T in thermodynamic µK", 1e4, 1e-3)


class MapsOfFile(NamedTuple):
    """Maps as (map, pixel), with 0 where they are unseen."""

    values: FloatArray
    pixels: Pixels
    frame: str | None


def read_scalar_map(
    source: FieldSource, setting: str, kind: MapKind, mask: FloatArray | None, least_lmax: int = 0
) -> MapsOfFile:
    """One map, which must support `least_lmax`. It must cover the `mask`, or else the whole sphere."""
    path = Path(source.file)
    with open_maps(path, f"{setting} takes a map of {kind.words}.") as layers:
        layer = chosen_layer(path, layers, source.column, f"{setting}.column")
        return _checked(path, [layer], setting, kind, mask, least_lmax)


def read_pointing(source: PointingSource, setting: str, mask: FloatArray | None) -> MapsOfFile:
    """The maps of the offset along θ and along φ, which must cover the `mask`."""
    path, advice = Path(source.file), f"{setting} takes two maps: the offset along θ, and then that along φ."
    with open_maps(path, advice) as layers:
        if len(layers) != 2:
            raise InputError(f"{path} holds {names_of(layers)}. {advice}")
        return _checked(path, layers, setting, POINTING, mask, 0)


def _checked(
    path: Path, layers: list[Map], setting: str, kind: MapKind, mask: FloatArray | None, least_lmax: int
) -> MapsOfFile:
    remedy = f"{setting} takes {kind.words}. Convert the map, and mend any unit in its header."
    for layer in layers:
        unit = parse_unit(layer.unit, str(path), remedy)
        if unit is not None and factor_to(unit, kind.unit) != 1:
            raise InputError(f"{path} has the unit {layer.unit!r}. {remedy}")
    pixels = layers[0].pixels
    values = read_maps(path, layers, pixels, least_lmax)
    where = "the whole sphere" if mask is None else "all that the mask keeps"
    weight = pixels.areas() * mask_weights(path, values, pixels, mask, f"Give {setting} on {where}.")
    rms = float(np.sqrt((values**2).sum(axis=0) @ weight / weight.sum()))
    if rms > kind.most or 0 < rms < kind.least:
        raise InputError(f"{path} has an rms of {rms:.3g}, which is absurd or in other units. {remedy}")
    log.info("Read %s as %s: %s, with an rms of %.3g", path, kind.words, pixels, rms)
    return MapsOfFile(values, pixels, layers[0].frame)


def pattern_alm(pattern: MapsOfFile, lmax: int) -> ComplexArray:
    """The coefficients of a scalar map, up to `lmax` or as far as its pixels resolve them."""
    return np.asarray(pattern.pixels.to_alm(pattern.values, min(lmax, pattern.pixels.accurate_lmax))[0])


def pointing_alm(offsets: MapsOfFile, lmax: int) -> ComplexArray:
    """The gradient and curl coefficients, (2, nalm), of the field d_θ + i d_φ of spin 1, in radians.

    d_θ and d_φ turn about the poles. So the vector's three Cartesian parts are transformed, which are smooth there.
    """
    pixels, lmax = offsets.pixels, min(lmax + 1, offsets.pixels.accurate_lmax)
    grid = thinned_grid(2 * lmax + 2)
    x, y, z = grid.directions(np.arange(grid.npix)).T
    on_pixels, on_grid = pixels.angles(np.arange(pixels.count)), (np.arccos(z), np.arctan2(y, x))
    field = np.zeros(grid.npix, complex)
    for axis in range(3):
        part = (_basis(axis, *on_pixels) * offsets.values).sum(axis=0, keepdims=True)
        along_theta, along_phi = _basis(axis, *on_grid)
        field += synthesis(pixels.to_alm(part, lmax), 0, grid) * (along_theta + 1j * along_phi)
    return np.asarray(ARCMIN * analysis(field, 1, grid, max(1, lmax - 1)))


def _basis(axis: int, theta: FloatArray, phi: FloatArray) -> FloatArray:
    """One Cartesian part of the unit vectors along θ and along φ, (2, point)."""
    if axis == 2:
        return np.array([-np.sin(theta), np.zeros_like(theta)])
    turned = phi - axis * np.pi / 2
    return np.array([np.cos(theta) * np.cos(turned), -np.sin(turned)])

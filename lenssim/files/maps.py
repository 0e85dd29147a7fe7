"""The maps in a file: columns of HEALPix tables, planes of CAR images, or rows of a NumPy array."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import isqrt, prod
from pathlib import Path
from typing import Any, Generic, TypeVar

import healpy as hp
import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.fits import Extension, open_fits
from lenssim.files.npy import is_numpy, named_rows, read_arrays
from lenssim.machine import require_free_memory
from lenssim.sky.pixel_maps import Pixels
from lenssim.sphere.car import CarPixels
from lenssim.sphere.healpix import HealpixPixels, smoother_reordered

MAX_NSIDE = 8192
MAX_BYTES = 3 * 8 * 12 * MAX_NSIDE**2
LEAST_SKY = 1e-4

_MAX_PLANES = 64
_WORKING_COPIES = 4

OnPixels = TypeVar("OnPixels", bound=Pixels | None, covariant=True)


@dataclass(frozen=True, eq=False)
class Layer(Generic[OnPixels]):
    """One map or, without `pixels`, one set of coefficients. `extension` holds its header.

    `read` gives a map flat, HEALPix in RING order, with NaN where unseen.
    """

    name: str
    unit: str
    pixels: OnPixels
    read: Callable[[], Any]
    extension: Extension | None = None

    @property
    def frame(self) -> str | None:
        return self.extension.frame if self.extension else None

    def stated(self, keyword: str) -> str:
        return self.extension.first(keyword) if self.extension else ""


Map = Layer[Pixels]
AnyLayer = Layer[Pixels | None]


@contextmanager
def open_maps(path: Path, advice: str) -> Iterator[list[Map]]:
    """A file's maps. `advice` ends the refusal of a file that holds none."""
    if is_numpy(path):
        yield array_layers(path, read_arrays(path, MAX_BYTES), advice)
    else:
        with open_fits(path, advice) as extensions:
            yield fits_layers(path, extensions, advice)


def names_of(layers: Sequence[AnyLayer]) -> str:
    return ", ".join(layer.name for layer in layers)


def chosen_layer(
    path: Path, layers: Sequence[Layer[OnPixels]], choice: int | str | None, setting: str
) -> Layer[OnPixels]:
    """The layer with this name, or this number from 1; without a choice, the only one."""
    exact = [layer for layer in layers if choice in (layer.name, None)]
    named = exact or [x for x in layers if str(choice).upper() in (x.name.upper(), *x.name.upper().split(":"))]
    if len(named) == 1 and not isinstance(choice, int):
        return named[0]
    if re.fullmatch("[0-9]{1,4}", str(choice)) and 1 <= int(str(choice)) <= len(layers):
        return layers[int(str(choice)) - 1]
    cause = f"{path} holds several fields" if choice is None else f"{choice!r} is not one map of {path}"
    raise InputError(f"{cause}. Give one of {names_of(layers)}, or its number from 1, as {setting}.")


def fits_layers(path: Path, extensions: Sequence[Extension], advice: str) -> list[Map]:
    """The maps in these extensions. Where several hold some, a layer is named EXTENSION:COLUMN."""
    maps = [x for x in extensions if x.holds_healpix or (not x.is_table and x.stated("CTYPE1"))]
    if not maps:
        raise InputError(f"{path} is not a HEALPix map, nor a CAR map: {_why_no_map(extensions[0])}. {advice}")
    layers: list[Map] = []
    for extension in maps:
        prefix = f"{extension.name or extension.number}:" if len(maps) > 1 else ""
        layers += (_healpix_layers if extension.is_table else _car_layers)(path, extension, prefix)
    return layers


def array_layers(path: Path, arrays: dict[str, Any], advice: str) -> list[Map]:
    """The maps in arrays. With no header, they are taken as healpy takes them: whole, and in RING order."""
    layers: list[Map] = []
    for name, array in zip(arrays, map(np.squeeze, arrays.values()), strict=True):
        nside = isqrt(array.shape[-1] // 12) if array.ndim in (1, 2) and array.dtype.kind in "fiub" else 0
        if not nside or array.shape[-1] != 12 * nside**2 or not 0 < array.size <= _MAX_PLANES * array.shape[-1]:
            raise InputError(
                f"{path} holds {name or 'an array'} of {array.dtype} with the shape {array.shape}, which is no HEALPix "
                f"map: that is (12·nside²) or (3, 12·nside²). {advice}"
            )
        pixels = _healpix_pixels(path, nside)
        layers += (Layer(label, "", pixels, partial(_array_map, path, row)) for label, row in named_rows({name: array}))
    return layers


def _array_map(path: Path, row: Any) -> FloatArray:
    return _in_ring_order(path, _seen(row, []), nested=False)


def _healpix_pixels(path: Path, nside: int) -> HealpixPixels:
    if not 1 <= nside <= MAX_NSIDE:
        raise InputError(f"{path} has nside {nside}; the limit is {MAX_NSIDE}. Degrade it with healpy.ud_grade.")
    return HealpixPixels(nside)


def require_room(path: Path, pixels: Pixels, maps: int = 1) -> None:
    size = 8 * (maps + _WORKING_COPIES) * pixels.count
    require_free_memory(size, f"{path}, with {pixels},", "Give a coarser map, or use a larger machine.")


def _why_no_map(extension: Extension) -> str:
    if not extension.is_table:
        return "its image has no CTYPE1"
    if extension.holds_coefficients:
        return "it holds harmonic coefficients"
    if not extension.nside:
        return f"it is a table of {', '.join(extension.names[:8])}, with no NSIDE"
    return f"it claims NSIDE = {extension.nside}, but has {extension.length} values, not 12·nside², and no column PIXEL"


def _healpix_layers(path: Path, table: Extension, prefix: str) -> list[Map]:
    index, stated = table.pixel_column, table.nside
    if not stated and table.length != 12 * isqrt(table.length // 12) ** 2:
        raise InputError(f"{path} holds part of the sky, and does not say of which nside. Set NSIDE in its header.")
    pixels = _healpix_pixels(path, int(float(stated)) if stated else isqrt(table.length // 12))
    if index is None and table.length != pixels.count:
        raise InputError(f"{path} is not a HEALPix map: {_why_no_map(table)}. Correct its header.")
    if table.length < LEAST_SKY * pixels.count:
        raise InputError(
            f"{path} claims NSIDE = {stated}, but has only {table.length} of its {pixels.count} pixels, which is next "
            "to no sky. Correct its header, or give a larger map."
        )
    if (ordering := table.ordering) not in ("RING", "NESTED"):
        says = f"has ORDERING = {ordering}, not" if ordering else "does not say whether it is"
        raise InputError(f"{path} {says} RING or NESTED. Set ORDERING in its header.")
    if ordering != "RING" and not hp.isnsideok(pixels.nside, nest=True):
        raise InputError(f"{path} is marked NESTED, but its nside {pixels.nside} is no power of 2. Correct its header.")

    def read(column: int) -> FloatArray:
        require_room(path, pixels)
        values = _seen(table.hdu.data.field(column), table.stated(f"BAD_?(DATA|VAL|VALUE)|TNULL{column + 1}"))
        if index is not None:
            values = _scattered(path, table.hdu.data.field(index).ravel(), values, pixels)
        return _in_ring_order(path, values, nested=ordering != "RING")

    return [
        Layer(prefix + name, table.unit(column), pixels, partial(read, column), table)
        for column, name in enumerate(table.names)
        if column != index and table.hdu.columns.dtype[column].base.kind in "fiub"
    ]


def _seen(stored: Any, sentinels: Sequence[str]) -> FloatArray:
    """A map, flat, with NaN for infinities, for HEALPix's UNSEEN and its like, and for the `sentinels`."""
    with np.errstate(invalid="ignore"):
        values = np.array(stored, float).ravel()
    values[abs(values) > 1e20] = np.nan
    for text in sentinels:
        bad = float(text.upper().replace("D", "E"))
        values[abs(values - bad) <= 1e-6 * abs(bad)] = np.nan
    return values


def _scattered(path: Path, numbers: Any, values: FloatArray, pixels: HealpixPixels) -> FloatArray:
    valid = (numbers >= 0) & (numbers < pixels.count) & (numbers % 1 == 0)
    if not valid.all():
        raise InputError(
            f"{path} lists the pixel {numbers[valid.argmin()]}, but {pixels} has 0 to {pixels.count - 1}. "
            "Correct NSIDE, or number the pixels from 0."
        )
    whole, listed = np.full(pixels.count, np.nan), np.zeros(pixels.count, bool)
    whole[numbers.astype(int)], listed[numbers.astype(int)] = values, True
    if listed.sum() < len(numbers):
        raise InputError(f"{path} lists some pixels more than once. Give each once.")
    return whole


def _in_ring_order(path: Path, values: FloatArray, *, nested: bool) -> FloatArray:
    if smoother_reordered(values, nested=nested):
        claimed, other = ("NESTED", "RING") if nested else ("RING", "NESTED")
        warnings.warn(
            f"{path} is read as {claimed}, but its pixels seem to have the ordering {other}: they are much smoother "
            f"so. If they do, give it as a FITS file with ORDERING = {other}.",
            LenssimWarning,
            stacklevel=2,
        )
    return hp.reorder(values, n2r=True) if nested else values


def _car_layers(path: Path, image: Extension, prefix: str) -> list[Map]:
    header, pixels = image.hdu.header, _car_pixels(path, image)
    leading = image.hdu.shape[:-2]
    if prod(leading) > _MAX_PLANES:
        raise InputError(f"{path} has {prod(leading)} planes; the limit is {_MAX_PLANES}. Save those that you need.")

    def read(plane: tuple[int, ...]) -> FloatArray:
        require_room(path, pixels)
        return _seen(image.hdu.data[plane][:, : pixels.shape[1]], image.stated("BAD_?(DATA|VAL|VALUE)"))

    def label(axis: int, index: int) -> str:
        """The name of a plane along FITS axis `axis`. pixell leaves its three Stokes parameters unmarked."""
        kind, size = image.first(f"CTYPE{axis}"), header[f"NAXIS{axis}"]
        if kind == "STOKES":
            start, step, pixel = (header.get(f"{key}{axis}", 1) for key in ("CRVAL", "CDELT", "CRPIX"))
            return {1: "I", 2: "Q", 3: "U", 4: "V"}.get(round(start + (index + 1 - pixel) * step), str(index + 1))
        return f"{kind}{index + 1}" if size > 1 else ""

    names = {
        plane: "_".join(filter(None, (label(len(leading) + 2 - n, i) for n, i in enumerate(plane)))) or "1"
        for plane in np.ndindex(leading)
    }
    return [Layer(prefix + name, image.unit(), pixels, partial(read, plane), image) for plane, name in names.items()]


def _car_pixels(path: Path, image: Extension) -> CarPixels:
    from astropy.wcs import WCS

    kinds = [image.first(f"CTYPE{axis}") for axis in (1, 2)]
    if not re.fullmatch(r"(RA--|.LON)-CAR (DEC-|.LAT)-CAR", " ".join(kinds)):
        raise InputError(
            f"{path} has the axes {' and '.join(kinds)}. Reproject it to CAR, longitude first, or HEALPix."
        )
    header = image.hdu.header.copy()
    latitude, header["CRVAL2"] = header.get("CRVAL2", 0.0), 0.0
    stated = WCS(header, naxis=2)
    matrix, (rows, columns) = stated.pixel_scale_matrix, image.hdu.shape[-2:]
    steps = matrix.diagonal()
    ends = (np.array([1, rows]) - stated.wcs.crpix[1]) * steps[1]
    if abs(latitude) > 1e-9 or matrix[0, 1] or matrix[1, 0] or not (steps.all() and (abs(ends) < 90.001).all()):
        raise InputError(
            f"{path} is a tilted CAR map, or passes a pole: it has CRVAL2 = {latitude:g}, and the pixel matrix "
            f"{matrix.tolist()}. Reproject it to rows of constant latitude, with CRVAL2 = 0."
        )
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], steps
    wcs.wcs.crval, wcs.wcs.crpix = stated.wcs.crval, stated.wcs.crpix
    # Some maps repeat their first column at the end.
    pixels = CarPixels((rows, min(columns, int(np.ceil(360 / abs(steps[0]) - 1e-6)))), wcs)
    if pixels.count * abs(np.radians(steps).prod()) < LEAST_SKY * 4 * np.pi:
        raise InputError(f"{path} has {rows} × {columns} {pixels}, which is next to no sky. Give a larger map.")
    return pixels

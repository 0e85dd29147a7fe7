"""A user's map or coefficients, as T, E, B in µK."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.errors import InputError
from lenssim.files.fields import Fields, layers_of_arrays, open_layers, sky_fields
from lenssim.files.maps import AnyLayer, chosen_layer, names_of
from lenssim.files.pixels import mask_weights, read_maps, warn_if_masked
from lenssim.files.sky_units import TO_MICROKELVIN, checked_units, declared_units, variances
from lenssim.files.sources import Convention, MapUnits
from lenssim.sky.pixel_maps import Pixels, fill_holes, hole_numbers, masked_alm, remove_offsets
from lenssim.sky.steps import FILTERED, MASKED, Holes, Mask, Step, Steps, StepsOfFiles
from lenssim.sphere import healpix
from lenssim.sphere.alm import alm_lmax, resize_alm
from lenssim.theory.instrument import Footprint

log = logging.getLogger(__name__)

_NO_SURVEY, _ON_PIXELS = StepsOfFiles({}, {}), frozenset[type[Step]]({Holes, Mask})
_AN_ARRAY = "Give HEALPix maps in RING order, or complex coefficients as healpy orders them. A CAR map needs its file."
_CONVENTIONS: dict[str, Convention] = {"COSMO": "cosmo", "HEALPIX": "cosmo", "IAU": "iau"}


@dataclass(frozen=True, eq=False)
class NamedArray:
    """What a user gives in the place of a file: the array that a .npy file would hold. Messages call it `name`."""

    name: str
    values: NDArray[Any]

    def __str__(self) -> str:
        return self.name


GivenMap = Path | NamedArray
Map = TypeVar("Map", bound=GivenMap)


@dataclass(frozen=True)
class MapOptions:
    """What a file may not say. `prefix` is how the user states it, for messages."""

    units: MapUnits | None = None
    convention: Convention | None = None
    columns: Sequence[int | str] | None = None
    hdu: int | str | None = None
    pixel_window: bool = False
    threads: int = 1
    masked: bool | None = None
    keep_maps: bool = False
    prefix: str = "--"
    filtered: bool | None = None


@dataclass(frozen=True)
class UserSky:
    """A sky as it was read. `alm` is (3, nalm), still convolved with the beam; E and B are zero unless `polarized`.

    `units` and `convention` are those taken for the file; coefficients have no convention. `keywords` say how the
    file came. `steps` are those of the survey that the sky has had, then or as it was read.
    """

    name: str
    alm: ComplexArray
    polarized: bool
    frame: str | None
    units: str
    convention: Convention | None
    steps: Steps
    description: str
    keywords: frozenset[str] = frozenset()
    states_units: bool = True
    pixels: Pixels | None = None
    maps: FloatArray | None = None  # with `keep_maps`, those of a HEALPix file in µK, unless a window is undone


def splits_by_number(by_channel: Mapping[str, Sequence[Map]], channels: Iterable[str]) -> list[dict[str, Map]]:
    """For each split the map of every channel, from each channel's list of splits."""
    counts = {name: len(by_channel.get(name, ())) for name in (*channels, *by_channel)}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{count} of {name}" for name, count in counts.items())
        raise InputError(f"The channels have different numbers of splits: {found}. Give each as many.")
    return [dict(zip(by_channel, maps, strict=True)) for maps in zip(*by_channel.values(), strict=True)]


def load_sky(path: GivenMap, lmax: int, options: MapOptions) -> UserSky:
    """A whole CMB sky, checked as such, with a note on how it was read."""
    sky = read_sky(path, lmax, options)
    if MASKED in sky.keywords:
        raise InputError(f"{path} is marked MASKED, and so has a mean field. Give its campaign's store with --store.")
    log.info("Read %s: %s", path, sky.description)
    return sky


def sky_of_maps(maps: FloatArray, lmax: int, footprint: Footprint) -> UserSky:
    """The sky of HEALPix RING maps of T, Q and U in µK, as if they had been read from a file."""
    if maps.ndim != 2 or len(maps) != 3 or not maps.size or maps.shape[1] != 12 * math.isqrt(maps.shape[1] // 12) ** 2:
        raise InputError(f"The sky has shape {maps.shape}. Give real maps of T, Q and U, (3, 12 nside²).")
    pixels = healpix.HealpixPixels(healpix.nside_of(maps))
    maps = np.where(maps < -1e30, np.nan, maps).astype(float)
    alm, _, _ = _transformed(Path("The sky"), maps.copy(), pixels, lmax, footprint, MapOptions("uK"))
    return UserSky("The sky", alm, True, None, "uK", "cosmo", _ON_PIXELS, str(pixels), pixels=pixels, maps=maps)


def read_sky(
    files: GivenMap | Sequence[Path],
    lmax: int,
    options: MapOptions,
    footprint: Footprint | None = None,
    steps: StepsOfFiles = _NO_SURVEY,
    *,
    part_in: str | None = None,
    band: int = 0,
    maps_to_band: bool = False,
) -> UserSky:
    """The sky in one file or array, or in three files that hold one field each.

    Maps are given the holes and masks of `footprint`, unless `steps` tells from their header that they have had them.
    With `part_in`, the file is noise or foregrounds to add to a sky in those units, and may have any size.
    Coefficients are read up to `band` where that is higher, and padded with zeros if they end before it.
    Maps are transformed up to `lmax` or, with `maps_to_band`, as far toward `band` as their pixels allow.
    """
    option, footprint = f"{options.prefix}units", footprint or Footprint()
    paths = files if isinstance(files, Sequence) else [Path(str(files))]
    with ExitStack() as stack:
        if isinstance(files, NamedArray):
            each = [layers_of_arrays(paths[0], {"": files.values}, max(lmax, band), lmax, _AN_ARRAY)]
        else:
            each = [stack.enter_context(open_layers(x, max(lmax, band), lmax, options.hdu)) for x in paths]
        path, layers = paths[0], [layer for of_file in each for layer in of_file]
        fields = _fields(path, layers, options) if len(paths) == 1 else _apart(paths, each)
        chosen, pixels = fields.layers, fields.layers[0].pixels
        convention = _convention(path, chosen, options) if len(chosen) == 3 else None
        declared = [options.units or declared_units(path, layer, option) for layer in chosen]
        frame, others = chosen[0].frame, [layer for layer in layers if layer not in chosen]
        said = {MASKED: options.masked, FILTERED: options.filtered}
        keywords = frozenset(x for x in said if (chosen[0].stated(x) == "TRUE" if said[x] is None else said[x]))
        done = steps.done(str(path), keywords, _option(options, "filtered"))
        values = np.array([x.read() for x in chosen]) if pixels is None else read_maps(path, chosen, pixels, lmax)
    area, dipole, maps = 1.0, 0.0, None
    if pixels is not None:
        values[2:] *= -1 if convention == "iau" else 1
        maps = (
            values.copy()
            if options.keep_maps and isinstance(pixels, healpix.HealpixPixels) and not options.pixel_window
            else None
        )
        known = replace(options, units=cast(MapUnits | None, declared[0]))
        reach = max(lmax, min(band, pixels.highest_lmax)) if maps_to_band else lmax
        values, area, dipole = _transformed(path, values, pixels, reach, footprint, known, done)
    elif options.pixel_window:
        raise InputError(f"{path} holds coefficients, which have no pixel window. Fold it into experiment.beam.")
    if options.units or part_in:
        first = declared[0] or part_in or "uK"
    else:
        first = checked_units(path, cast(ComplexArray, values), area, declared[0], option)
    units = [name or first for name in declared]
    sky = np.zeros((3, values.shape[1]), complex)
    factors = np.array([TO_MICROKELVIN[name] for name in units])[:, None]
    np.multiply(values, factors, out=sky[: len(values)])
    maps = None if maps is None else maps * factors
    if fields.guessed and not part_in and not _is_polarization(sky):
        raise InputError(
            f"{path} has the columns {names_of(chosen)}, and the last two are too strong to be polarization. "
            f"Give T alone, or T and polarization; or choose them with {options.prefix}columns."
        )
    what = "T alone" if len(chosen) == 1 else f"T, Q, U ({convention.upper()})" if convention else "T, E, B"
    notes = [
        str(pixels or "harmonic coefficients"),
        f"{names_of(chosen)} as {what}" + (f", passing over {names_of(others)}" if others else ""),
        f"in {', '.join(dict.fromkeys(units))}" + ("" if declared[0] else ", which it does not state"),
        *([f"less a dipole of {dipole * TO_MICROKELVIN[first]:.0f} µK"] if dipole else []),
    ]
    return UserSky(
        name=str(path),
        alm=sky,
        polarized=len(chosen) == 3,
        frame=frame,
        units=first,
        convention=convention,
        steps=done if pixels is None else done | _ON_PIXELS,
        keywords=keywords,
        description="; ".join(notes),
        states_units=bool(declared[0]),
        pixels=pixels,
        maps=maps,
    )


def _option(options: MapOptions, name: str) -> str:
    """How a user gives an option that holds for all files."""
    return f"--{name}" if options.prefix == "--" else f"simulations.{name}"


def _fields(path: Path, layers: Sequence[AnyLayer], options: MapOptions) -> Fields:
    option = f"{options.prefix}columns"
    if options.columns is None:
        return sky_fields(path, layers, option)
    chosen = [chosen_layer(path, layers, choice, option) for choice in options.columns]
    if len(chosen) not in (1, 3) or len(set(map(id, chosen))) < len(chosen):
        raise InputError(f"{option} names {names_of(chosen) or 'nothing'}. Name T alone, or three different fields.")
    return Fields(chosen)


def holds_one_field(path: Path, options: MapOptions) -> bool:
    with open_layers(path, 2, 2, options.hdu) as layers:
        return len(layers) == 1


def _apart(paths: Sequence[Path], each: Sequence[Sequence[AnyLayer]]) -> Fields:
    """The fields of three files, in the order given. healpy calls any single map T, so their names say nothing."""
    for path, layers in zip(paths, each, strict=True):
        if len(layers) != 1 or layers[0].pixels != each[0][0].pixels:
            raise InputError(
                f"{path} is not one field like that of {paths[0]}. Give T, E and B, or T, Q and U, all in one form."
            )
    return Fields([replace(layers[0], name=x.name) for x, layers in zip(paths, each, strict=True)], guessed=True)


def _convention(path: Path, layers: Sequence[AnyLayer], options: MapOptions) -> Convention | None:
    """The sign of U: the user's, or the header's; or else IAU for a FITS Stokes axis, and COSMO otherwise."""
    extensions = [layer.extension for layer in layers if layer.extension]
    stated = {value.upper() for x in extensions for value in x.stated(r"POL\w?_?C+ONV\w*")}
    meant = {options.convention} if options.convention else {_CONVENTIONS.get(value) for value in stated}
    if None in meant or len(meant) > 1:
        raise InputError(
            f"{path} has POLCCONV = {' and '.join(map(repr, sorted(stated)))}. "
            f"Say which it means: {options.prefix}convention cosmo or iau."
        )
    if layers[0].pixels is None:
        if meant == {"iau"}:
            raise InputError(f"{path} holds coefficients marked IAU, which have no agreed sign. Give the map instead.")
        return None
    stokes_axis = any("STOKES" in map(str.upper, x.stated(r"CTYPE\d")) for x in extensions)
    return meant.pop() if meant else "iau" if stokes_axis else "cosmo"


def _transformed(
    path: Path,
    maps: FloatArray,
    pixels: Pixels,
    lmax: int,
    footprint: Footprint,
    options: MapOptions,
    done: Steps = frozenset(),
) -> tuple[ComplexArray, float, float]:
    """The coefficients, the mean of T's squared mask, and the dipole removed. Holes are filled before the mask."""
    numbers = None if footprint.holes is None or Holes in done else hole_numbers(pixels, footprint.holes)
    if numbers is not None:
        maps[:, numbers > 0] = 0  # so that NaN may stand there too
    if footprint.mask_p is None or len(maps) == 1:
        parts = [(maps, mask_weights(path, maps, pixels, footprint.mask))]
    else:
        parts = [
            (x, mask_weights(path, x, pixels, mask))
            for x, mask in zip(np.split(maps, [1]), footprint.masks, strict=True)
        ]
    if numbers is not None:
        for part, weight in parts:
            fill_holes(part, pixels, numbers, weight)
    weight, weight_p = parts[0][1], parts[-1][1]
    dipole = 0.0
    if Mask not in done:
        warn_if_masked(path, maps[0], weight, _option(options, "masked"))
        unseen = ~maps.any(axis=0) & (weight <= 0.01)
        dipole = remove_offsets(maps[0], pixels, weight * ~unseen, TO_MICROKELVIN.get(options.units or ""))
        maps[0, unseen] = 0
    weights = () if Mask in done else (weight, weight_p, weight_p)
    alm = masked_alm(maps, pixels, weights, lmax, window=options.pixel_window, threads=options.threads)
    return alm, float(weight**2 @ pixels.areas()) / (4 * np.pi), dipole


def _is_polarization(sky: ComplexArray) -> bool:
    """Whether E and B are far weaker than T on large scales, as the CMB's are by a thousand, even with noise."""
    t, e, b = variances(resize_alm(sky, min(100, alm_lmax(sky))))
    return bool(e + b < 0.3 * t)

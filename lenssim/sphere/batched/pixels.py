"""Real maps on a grid's own points, a tile at a time."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import ducc0
import numpy as np

from lenssim.arrays import FloatArray
from lenssim.sphere.batched.bands import Channel, Space, Sweeper, Tile, lmax_of_spin, tiles_of
from lenssim.sphere.batched.orders import fold, from_orders, padded, to_orders, unfold
from lenssim.sphere.batched.simd import TILE, VECTOR
from lenssim.sphere.grid import Grid
from lenssim.sphere.products import Field, OnPixels

# Rings whose length is a multiple of this compete for one set of the cache, which makes their FFT four times slower.
_CONFLICTING = 1024


def through_pixels(
    bands: Sweeper, grid: Grid, inputs: Sequence[Field], change: OnPixels, outputs: Sequence[Field]
) -> None:
    """See `Transform.through_pixels`."""
    read, written = places_of(inputs), places_of(outputs)

    def on_tile(tile: Tile, sky: int, cells: FloatArray) -> None:
        maps = to_maps(bands.space, tile, cells, read)
        for hemisphere, points in zip(maps, _points_of(grid, tile), strict=True):
            change(hemisphere, points)
        from_maps(bands.space, tile, cells, maps, written)

    bands.sweep(tiles_of(grid), channels_of(inputs), on_tile, channels_of(outputs))


def to_pixels(bands: Sweeper, grid: Grid, fields: Sequence[Field]) -> FloatArray:
    """See `Transform.to_pixels`."""
    places = places_of(fields)
    whole = np.empty((len(fields[0].alm), places[-1].rows.stop, grid.npix), np.float32)

    def on_tile(tile: Tile, sky: int, cells: FloatArray) -> None:
        for hemisphere, points in zip(to_maps(bands.space, tile, cells, places), _points_of(grid, tile), strict=True):
            whole[sky, :, points] = hemisphere

    bands.sweep(tiles_of(grid), channels_of(fields), on_tile, [])
    return whole


def from_pixels(bands: Sweeper, grid: Grid, whole: FloatArray, fields: Sequence[Field]) -> None:
    """See `Transform.from_pixels`."""
    places = places_of(fields)

    def on_tile(tile: Tile, sky: int, cells: FloatArray) -> None:
        maps = bands.space("maps", (2, whole.shape[1], tile.points))
        for hemisphere, points in zip(maps, _points_of(grid, tile), strict=True):
            hemisphere[:] = whole[sky, :, points]
        from_maps(bands.space, tile, cells, maps, places)

    bands.sweep(tiles_of(grid), [], on_tile, channels_of(fields))


@lru_cache(maxsize=256)
def _points_of(grid: Grid, tile: Tile) -> tuple[slice, slice]:
    """Where a tile's northern rings and its southern ones lie among the grid's points."""
    first = int(grid.nphi[: max(tile.first, 0)].sum())
    return slice(first, first + tile.points), slice(grid.npix - first - tile.points, grid.npix - first)


def channels_of(fields: Sequence[Field]) -> list[Channel]:
    return [Channel(alm, field.spin, field.weight) for field in fields for alm in field.alm.swapaxes(0, 1)]


class Place(NamedTuple):
    """A field's channels among the cells, its rows among the maps, and how far its cells reach in l."""

    spin: int
    slots: slice
    rows: slice
    maps: int
    lmax: int


def places_of(fields: Sequence[Field]) -> list[Place]:
    places, slot, row, channels = [], 0, 0, channels_of(fields)
    for field in fields:
        slots, rows = slice(slot, slot + field.alm.shape[1]), slice(row, row + field.maps)
        places.append(Place(field.spin, slots, rows, field.maps, lmax_of_spin(channels, field.spin)))
        slot, row = slots.stop, rows.stop
    return places


def to_maps(space: Space, tile: Tile, cells: FloatArray, places: Sequence[Place]) -> FloatArray:
    """(hemisphere, map, point) from the cells of some fields."""
    maps = space("maps", (2, places[-1].rows.stop, tile.points))
    for spin, slots, rows, count, lmax in places:
        mmax = tile.mmax(lmax)
        orders = space("orders", (count, TILE, padded(mmax)))
        for south in range(2):
            to_orders(orders, cells[slots], mmax, spin, south)
            fold(maps[south, rows], orders, tile.starts[south], tile.nphi, mmax)
    _fft(space, maps, tile, forward=False)
    return maps


def from_maps(space: Space, tile: Tile, cells: FloatArray, maps: FloatArray, places: Sequence[Place]) -> None:
    """Fill the cells of some fields from the first of `maps`, which are used up."""
    _fft(space, maps[:, : places[-1].rows.stop], tile, forward=True)
    for spin, slots, rows, count, lmax in places:
        mmax = tile.mmax(lmax)
        orders = space("orders", (2, count, TILE, padded(mmax)))
        for south in range(2):
            unfold(orders[south], maps[south, rows], tile.starts[south], tile.nphi, tile.weight, mmax)
        from_orders(cells[slots], orders[0], orders[1], mmax, spin)


def _fft(space: Space, maps: FloatArray, tile: Tile, *, forward: bool) -> None:
    """In place, on all neighbouring rings of one length at once."""
    transform = partial(ducc0.fft.r2r_fftpack, axes=(2,), real2hermitian=forward, forward=forward)
    for start, end, n in tile.runs:
        for points in (maps[0, :, start:end], maps[1, :, tile.points - end : tile.points - start]):
            rings = points.reshape(len(points), -1, n)
            if n % _CONFLICTING:
                transform(rings, out=rings)
            else:
                apart = space("apart", (*rings.shape[:2], n + VECTOR))[..., :n]
                apart[:] = rings
                rings[:] = transform(apart, out=apart)

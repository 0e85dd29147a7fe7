"""Real maps on a grid's own points, a tile at a time."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import ducc0
import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.bands import Bands, Channel, Space, Tile, lmax_of_spin, tiles_of
from lenssim.sphere.batched.orders import fold, from_orders, padded, to_orders, unfold
from lenssim.sphere.batched.simd import TILE
from lenssim.sphere.grid import Grid
from lenssim.sphere.products import Field, OnPixels


def through_pixels(
    bands: Bands, grid: Grid, inputs: Sequence[Field], change: OnPixels, outputs: Sequence[Field]
) -> None:
    """See `Transform.through_pixels`."""
    starts = np.concatenate([[0], np.cumsum(grid.nphi)])

    def on_tile(tile: Tile, sky: int, cells: FloatArray) -> None:
        maps = to_maps(bands.space, tile, cells, inputs)
        first, last = starts[max(tile.first, 0)], starts[tile.first + TILE]
        change(maps[0], slice(first, last))
        change(maps[1], slice(starts[-1] - last, starts[-1] - first))
        from_maps(bands.space, tile, cells, maps, outputs)

    bands.sweep(tiles_of(grid), channels_of(inputs), on_tile, channels_of(outputs))


def channels_of(fields: Sequence[Field]) -> list[Channel]:
    return [Channel(alm, field.spin, field.weight) for field in fields for alm in field.alm.swapaxes(0, 1)]


def ring_starts(tile: Tile, south: int) -> IntArray:
    """Where each ring starts among a tile's points in one hemisphere, which run from north to south."""
    ends = np.cumsum(tile.nphi)
    starts: IntArray = ends[-1] - ends if south else ends - tile.nphi
    return starts


def to_maps(space: Space, tile: Tile, cells: FloatArray, fields: Sequence[Field]) -> FloatArray:
    """(hemisphere, map, point) from the cells of `fields`."""
    maps = space("maps", (2, sum(field.maps for field in fields), int(tile.nphi.sum())))
    for south in range(2):
        starts = ring_starts(tile, south)
        for field, slots, rows, mmax in places(tile, fields):
            orders = space("orders", (field.maps, TILE, padded(mmax)))
            to_orders(orders, cells[slots], mmax, field.spin, south)
            fold(maps[south, rows], orders, starts, tile.nphi, mmax)
        _fft(maps[south], tile.nphi[::-1] if south else tile.nphi, forward=False)
    return maps


def from_maps(space: Space, tile: Tile, cells: FloatArray, maps: FloatArray, fields: Sequence[Field]) -> None:
    """Fill the cells of `fields` from the first of `maps`, which are used up."""
    for south in range(2):
        _fft(maps[south, : sum(field.maps for field in fields)], tile.nphi[::-1] if south else tile.nphi, forward=True)
    for field, slots, rows, mmax in places(tile, fields):
        orders = space("orders", (2, field.maps, TILE, padded(mmax)))
        for south in range(2):
            unfold(orders[south], maps[south, rows], ring_starts(tile, south), tile.nphi, tile.weight, mmax)
        from_orders(cells[slots], orders[0], orders[1], mmax, field.spin)


def places(tile: Tile, fields: Sequence[Field]) -> Iterator[tuple[Field, slice, slice, int]]:
    """Each field with its channels, its maps and its highest order on this tile."""
    slot, row, channels = 0, 0, channels_of(fields)
    for field in fields:
        slots, rows = slice(slot, slot + field.alm.shape[1]), slice(row, row + field.maps)
        yield field, slots, rows, tile.mmax(lmax_of_spin(channels, field.spin))
        slot, row = slots.stop, rows.stop


def _fft(maps: FloatArray, nphi: IntArray, *, forward: bool) -> None:
    """In place, on all neighbouring rings of one length at once."""
    start = 0
    for n, run in groupby(nphi[nphi > 0].tolist()):
        size = n * len(list(run))
        rings = maps[:, start : start + size].reshape(len(maps), -1, n)
        ducc0.fft.r2r_fftpack(rings, axes=(2,), real2hermitian=forward, forward=forward, out=rings)
        start += size

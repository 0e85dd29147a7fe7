"""The batched `Transform`: synthesis, products and analysis, for one band of rings at a time."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray, resized
from lenssim.sphere.alm import alm_lmax
from lenssim.sphere.batched import legendre, rings
from lenssim.sphere.batched.simd import TILE, VECTOR
from lenssim.sphere.grid import thinned_grid
from lenssim.sphere.products import Part, Product, distinct_legs, product_band

# Each band reads every coefficient once, so wide bands save memory traffic, and narrow ones memory.
_TILES_IN_BAND = 2
_MOST_SKIES = 16


class _Channel(NamedTuple):
    """A leg or a part, for every sky of a batch."""

    alm: ComplexArray
    spin: int
    weight: FloatArray


class _Tile(NamedTuple):
    """TILE northern rings from the pole toward the equator, and their southern twins."""

    theta: FloatArray
    weight: FloatArray
    nphi: int

    def mmax(self, lmax: int) -> int:
        """The order beyond which λ_lm is below 1e-9 on these rings; it falls off like an Airy function."""
        turning, cosine = lmax * np.sin(self.theta[-1]), np.cos(self.theta[-1])
        return min(lmax, int(turning + 10 * np.cbrt(turning * cosine**2 / 2) + 12))


class BatchedTransform:
    """A `Transform` for complex64. A sky's result depends neither on the rest of its batch nor on `threads`."""

    def __init__(self, threads: int, buffer_bytes: int) -> None:
        self.threads, self._buffer_bytes, self._kept = threads, buffer_bytes, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchedTransform, (self.threads, self._buffer_bytes)

    def _space(self, name: str, shape: tuple[int, ...]) -> FloatArray:
        """Work space, kept between calls: fresh pages can cost as much as the arithmetic."""
        size, kept = math.prod(shape), vars(self._kept)
        if len(kept.get(name, ())) < size:
            kept.pop(name, None)
            kept[name] = _aligned(size)
        space: FloatArray = kept[name][:size].reshape(shape)
        return space

    def __call__(self, fields: Sequence[ComplexArray], products: Sequence[Product], parts: Sequence[Part]) -> None:
        parts = [part for part in parts if products[part.product].terms]
        if not parts:
            return
        fields = [field if field.strides[-1] == 8 else np.ascontiguousarray(field) for field in fields]
        count, lmax = len(parts[0].out), alm_lmax(parts[0].out)
        for alm in (*fields, *(part.out for part in parts)):
            if alm.dtype != np.complex64 or alm.strides[-1] != 8 or len(alm) != count:
                raise TypeError("The batched transform needs complex64 rows, and equally many of each field.")
        legs = [_Channel(fields[x.field], x.spin, resized(x.weight, x.lmax)) for x in distinct_legs(products)]
        outputs = [_Channel(part.out, products[part.product].spin, part.weight) for part in parts]
        highest = max(len(channel.weight) for channel in (*legs, *outputs)) - 1
        tiles = _tiles(product_band(products, lmax), highest)
        shape = (min(_TILES_IN_BAND, len(tiles)), max(len(legs), len(outputs)), highest + 1, legendre.CELL)
        at_once = _even_share(count, min(max(1, self._buffer_bytes // (4 * math.prod(shape))), _MOST_SKIES))
        buffer = self._space("band", (shape[0], at_once * shape[1], *shape[2:]))
        on_rings = _RingProducts(legs, outputs, *_term_tables(products, parts), self._space)
        with ThreadPoolExecutor(self.threads) as pool:

            def share(work: Callable[[Any], None], items: Any) -> None:
                shares = [np.ascontiguousarray(items[i :: self.threads]) for i in range(self.threads)]
                list((pool.map if self.threads > 1 else map)(work, shares))

            for first in range(0, count, at_once):
                skies = range(first, min(count, first + at_once))
                for start in range(0, len(tiles), _TILES_IN_BAND):
                    band = tiles[start : start + _TILES_IN_BAND]
                    _legendre_step(legendre.synthesize, buffer, shape[1], band, legs, skies, share)
                    share(partial(on_rings, buffer, shape[1], band), np.arange(len(skies)))
                    _legendre_step(legendre.analyse, buffer, shape[1], band, outputs, skies, share)


def _legendre_step(
    step: Callable[..., None],
    buffer: FloatArray,
    slots: int,
    band: Sequence[_Tile],
    channels: Sequence[_Channel],
    skies: range,
    share: Callable[..., None],
) -> None:
    geometry = np.array([[np.cos(t.theta), np.log2(np.sin(t.theta / 2)), np.log2(np.cos(t.theta / 2))] for t in band])
    for spin in sorted({channel.spin for channel in channels}):
        group = [(slot, channel) for slot, channel in enumerate(channels) if channel.spin == spin]
        lmax = _lmax_of_spin(channels, spin)
        weights = np.array([resized(channel.weight, lmax) for _, channel in group], np.float32)
        signals = [
            (channel.alm[sky].ctypes.data, alm_lmax(channel.alm), row, (sky - skies.start) * slots + slot)
            for row, (slot, channel) in enumerate(group)
            for sky in skies
        ]
        mmax = np.array([tile.mmax(lmax) for tile in band])
        share(partial(step, buffer, geometry, mmax, np.array(signals), weights, spin), np.arange(mmax.max() + 1))


@dataclass(frozen=True)
class _RingProducts:
    """Replaces the legs' cells in the band buffer by those of the parts."""

    legs: Sequence[_Channel]
    outputs: Sequence[_Channel]
    terms: IntArray
    factors: FloatArray
    space: Callable[[str, tuple[int, ...]], FloatArray]

    def __call__(self, buffer: FloatArray, slots: int, band: Sequence[_Tile], skies: IntArray) -> None:
        for tile, cells in zip(band, buffer, strict=False):
            rows = self.space("rings", (len(self.legs) + 2 * len(self.outputs), tile.nphi, 2 * TILE))
            maps, *totals = np.split(rows, [len(self.legs), len(self.legs) + len(self.outputs)])
            weight = (tile.weight / (2 * tile.nphi)).astype(np.float32)
            legs, outputs = (
                [(tile.mmax(_lmax_of_spin(channels, channel.spin)), channel.spin) for channel in channels]
                for channels in (self.legs, self.outputs)
            )
            for sky in skies:
                for south, total in enumerate(totals):
                    for slot, (mmax, spin) in enumerate(legs):
                        rings.to_fourier(maps[slot], cells[sky * slots + slot], mmax, spin, south)
                        _fft(maps[slot], forward=False)
                    rings.multiply(total.reshape(len(total), -1), maps.reshape(len(maps), -1), self.terms, self.factors)
                for slot, (mmax, spin) in enumerate(outputs):
                    north, south_rings = (_fft(total[slot], forward=True) for total in totals)
                    rings.from_fourier(cells[sky * slots + slot], north, south_rings, weight, mmax, spin)


def _fft(points: FloatArray, *, forward: bool) -> FloatArray:
    values = points.view(np.complex64)
    ducc0.fft.c2c(values, axes=(0,), forward=forward, out=values)
    return points


def _lmax_of_spin(channels: Sequence[_Channel], spin: int) -> int:
    return max(len(channel.weight) for channel in channels if channel.spin == spin) - 1


def _term_tables(products: Sequence[Product], parts: Sequence[Part]) -> tuple[IntArray, FloatArray]:
    """The arguments of `rings.multiply`. The curl part of a map is the gradient part of −i times it."""
    slot = {leg.key: index for index, leg in enumerate(distinct_legs(products))}
    terms, factors = [], []
    for index, part in enumerate(parts):
        for term in products[part.product].terms:
            coefficient = term.map_coefficient * (-1j if part.curl else 1)
            terms.append((index, slot[term.left.key], slot[term.right.key]))
            factors.append(
                (coefficient.real, coefficient.imag, *(-1 if x.spin < 0 else 1 for x in (term.left, term.right)))
            )
    return np.array(terms), np.array(factors, np.float32)


def _tiles(band: int, lmax: int) -> list[_Tile]:
    """The northern half of the grid, filled up at the pole with weightless rings."""
    grid = thinned_grid(band)
    north = len(grid.theta) // 2
    padding = (-north % TILE, 0)
    theta = np.pad(grid.theta[:north], padding, "edge").reshape(-1, TILE)
    nphi = np.pad(grid.nphi[:north], padding, "edge").reshape(-1, TILE)
    tiles = map(_Tile, theta, np.pad(grid.weight[:north], padding).reshape(-1, TILE), nphi.max(axis=1))
    return [t._replace(nphi=ducc0.fft.good_size(int(max(t.nphi, 2 * t.mmax(lmax) + 1)), True)) for t in tiles]


def _even_share(count: int, most: int) -> int:
    """The size of the fewest equal groups of at most `most`."""
    groups = max(1, -(-count // most))
    return max(1, int(-(-count // groups)))


def _aligned(size: int) -> FloatArray:
    """Floats that start on a cache line."""
    space = np.empty(size + VECTOR, np.float32)
    return space[(-space.ctypes.data // 4) % VECTOR :][:size]

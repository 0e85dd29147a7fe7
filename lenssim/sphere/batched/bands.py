"""A sweep over the sphere: synthesis, work on the rings and analysis, for one band of rings at a time."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray, resized
from lenssim.sphere.alm import alm_lmax
from lenssim.sphere.batched import legendre
from lenssim.sphere.batched.simd import TILE, VECTOR
from lenssim.sphere.grid import Grid

# Each band reads every coefficient once, so wide bands save memory traffic, and narrow ones memory.
_TILES_IN_BAND = 2
_MOST_SKIES = 16

Space = Callable[[str, tuple[int, ...]], FloatArray]
Share = Callable[[Callable[[Any], None], IntArray], None]


class Channel(NamedTuple):
    """One weighted field of every sky of a batch, (n, nalm). It is used as far as `weight` reaches."""

    alm: ComplexArray
    spin: int
    weight: FloatArray


@dataclass(frozen=True, eq=False)
class Tile:
    """TILE northern rings from the pole toward the equator, and their southern twins.

    `first` is the number in the grid of the first ring. It is negative where rings with no points fill up the tile.
    """

    theta: FloatArray
    weight: FloatArray
    nphi: IntArray
    first: int

    def mmax(self, lmax: int) -> int:
        return highest_order(lmax, self.theta[-1])

    @cached_property
    def angles(self) -> FloatArray:
        """cos θ, log₂ sin(θ/2) and log₂ cos(θ/2), as (3, TILE)."""
        return np.array([np.cos(self.theta), np.log2(np.sin(self.theta / 2)), np.log2(np.cos(self.theta / 2))])

    @cached_property
    def points(self) -> int:
        """In each hemisphere."""
        return int(self.nphi.sum())

    @cached_property
    def starts(self) -> tuple[IntArray, IntArray]:
        """Where each ring starts among the northern points and among the southern. Both run from north to south."""
        ends = np.cumsum(self.nphi)
        return ends - self.nphi, self.points - ends

    @cached_property
    def runs(self) -> list[tuple[int, int, int]]:
        """The start, end and ring length of each run of equal rings among the northern points."""
        runs = [(n, n * len(list(run))) for n, run in groupby(self.nphi[self.nphi > 0].tolist())]
        return [(end - size, end, n) for (n, size), end in zip(runs, accumulate(x[1] for x in runs), strict=True)]


@lru_cache(maxsize=1024)
def highest_order(lmax: int, theta: float) -> int:
    """The order beyond which λ_lm is below 1e-9 from the pole to `theta`; it falls off like an Airy function."""
    turning = lmax * math.sin(theta)
    return min(lmax, int(turning + 10 * math.cbrt(turning * math.cos(theta) ** 2 / 2) + 12))


@lru_cache(maxsize=32)
def tiles_of(grid: Grid) -> list[Tile]:
    """The northern half of a grid that has an even number of rings, mirrored in the equator."""
    north = len(grid.theta) // 2
    padding = (-north % TILE, 0)
    theta = np.pad(grid.theta[:north], padding, "edge").reshape(-1, TILE)
    weight = np.pad(grid.weight[:north], padding).reshape(-1, TILE)
    nphi = np.pad(grid.nphi[:north], padding).reshape(-1, TILE)
    return [Tile(*each) for each in zip(theta, weight, nphi, range(-padding[0], north, TILE), strict=True)]


class Sweeper:
    """Threads and work space for sweeps. A sky's result depends on neither, nor on the rest of its batch."""

    def __init__(self, threads: int, buffer_bytes: int) -> None:
        self.threads, self.buffer_bytes, self._kept = threads, buffer_bytes, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Sweeper, (self.threads, self.buffer_bytes)

    def space(self, name: str, shape: tuple[int, ...]) -> FloatArray:
        """This thread's work space, kept between calls: fresh pages can cost as much as the arithmetic."""
        size, kept = math.prod(shape), vars(self._kept)
        if len(kept.get(name, ())) < size:
            kept.pop(name, None)
            kept[name] = _aligned(size)
        return np.asarray(kept[name][:size].reshape(shape))

    @contextmanager
    def sharing(self) -> Iterator[Share]:
        """Gives a function that deals items out to the threads, and calls `work` on each one's share."""
        with ThreadPoolExecutor(self.threads) as pool:

            def share(work: Callable[[Any], None], items: IntArray) -> None:
                shares = [np.ascontiguousarray(items[i :: self.threads]) for i in range(self.threads)]
                list((pool.map if self.threads > 1 else map)(work, shares))

            yield share

    def sweep(
        self,
        tiles: Sequence[Tile],
        inputs: Sequence[Channel],
        on_tile: Callable[[Tile, int, FloatArray], None],
        outputs: Sequence[Channel],
    ) -> None:
        """Synthesize `inputs`, call `on_tile(tile, sky, cells)`, and add the analysis of the cells to `outputs`.

        `cells` is (channel, m, CELL). It comes with the inputs' sums over l, and must leave with the outputs' rings.
        """
        channels, count = (*inputs, *outputs), len((inputs or outputs)[0].alm)
        inputs = [x if x.alm.strides[-1] == 8 else x._replace(alm=np.ascontiguousarray(x.alm)) for x in inputs]
        for alm, _, _ in (*inputs, *outputs):
            if alm.dtype != np.complex64 or alm.strides[-1] != 8 or len(alm) != count:
                raise TypeError("The batched transform needs complex64 rows, and equally many of each field.")
        slots = max(len(inputs), len(outputs))
        orders = max(len(channel.weight) for channel in channels)
        shape = (min(_TILES_IN_BAND, len(tiles)), slots, orders, legendre.CELL)
        groups = even_groups(count, min(self.buffer_bytes // (4 * math.prod(shape)), _MOST_SKIES))

        def on_tiles(buffer: FloatArray, band: Sequence[Tile], skies: range, items: IntArray) -> None:
            for tile, sky in (divmod(item, len(skies)) for item in items.tolist()):
                on_tile(band[tile], skies[sky], buffer[tile, sky * slots : (sky + 1) * slots])

        with self.sharing() as share:
            for skies in groups:
                buffer = self.space("band", (shape[0], len(skies) * slots, *shape[2:]))
                for start in range(0, len(tiles), _TILES_IN_BAND):
                    band = tiles[start : start + _TILES_IN_BAND]
                    _legendre_step(legendre.synthesize, buffer, slots, band, inputs, skies, share)
                    share(partial(on_tiles, buffer, band, skies), np.arange(len(band) * len(skies)))
                    _legendre_step(legendre.analyse, buffer, slots, band, outputs, skies, share)


def _legendre_step(
    step: Callable[..., None],
    buffer: FloatArray,
    slots: int,
    band: Sequence[Tile],
    channels: Sequence[Channel],
    skies: range,
    share: Share,
) -> None:
    geometry = np.array([tile.angles for tile in band])
    for spin in sorted({channel.spin for channel in channels}):
        group = [(slot, channel) for slot, channel in enumerate(channels) if channel.spin == spin]
        lmax = lmax_of_spin(channels, spin)
        weights = np.array([resized(channel.weight, lmax) for _, channel in group], np.float32).repeat(2, axis=1)
        signals = []
        for row, (slot, (alm, _, _)) in enumerate(group):
            address, stride, own_lmax = alm.ctypes.data, alm.strides[0], alm_lmax(alm)
            signals += [(address + sky * stride, own_lmax, row, (sky - skies.start) * slots + slot) for sky in skies]
        mmax = np.array([tile.mmax(lmax) for tile in band])
        share(partial(step, buffer, geometry, mmax, np.array(signals), weights, spin), np.arange(mmax.max() + 1))


def lmax_of_spin(channels: Sequence[Channel], spin: int) -> int:
    """The channels of one spin share their tables, so the cells of each reach as far as the longest one's."""
    return max(len(channel.weight) for channel in channels if channel.spin == spin) - 1


def even_groups(count: int, most: int) -> list[range]:
    """range(count) in the fewest groups of at most `most` (or 1), of about equal size."""
    size = max(1, math.ceil(count / max(1, math.ceil(count / max(1, most)))))
    return [range(first, min(count, first + size)) for first in range(0, count, size)]


def _aligned(size: int) -> FloatArray:
    """Floats that start on a cache line."""
    space = np.empty(size + VECTOR, np.float32)
    return space[(-space.ctypes.data // 4) % VECTOR :][:size]

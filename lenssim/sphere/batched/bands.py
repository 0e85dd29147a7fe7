"""A sweep over the sphere: synthesis, work on the rings and analysis, for one band of rings at a time."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import accumulate, groupby, product
from typing import Any, NamedTuple

import numpy as np

from lenssim.arrays import FloatArray, IntArray, resized
from lenssim.sphere.alm import alm_lmax
from lenssim.sphere.batched import legendre
from lenssim.sphere.batched.simd import TILE, VECTOR
from lenssim.sphere.grid import Grid
from lenssim.sphere.pairs import MOST_SKIES
from lenssim.sphere.products import RowsOfAlm
from lenssim.sphere.sizes import TWO_BANDS_BYTES

# Each band reads every coefficient once, so wide bands save memory traffic, and narrow ones memory. A sweep with few
# signals for each sky has room for wide ones. The width decides the order of sums, so it may not depend on the batch.
_TILES_IN_BAND, _TILES_IN_WIDE_BAND, _FEW_SIGNALS = 2, 4, 4

Space = Callable[[str, tuple[int, ...]], FloatArray]
Share = Callable[[Callable[[Any], None], IntArray], None]


class Channel(NamedTuple):
    """One weighted field of every sky of a batch, (n, nalm). It is used as far as `weight` reaches."""

    alm: RowsOfAlm
    spin: int
    weight: FloatArray


class Bundle(NamedTuple):
    """The signals whose cells meet on a tile, each as its channel and its row: those read, and those written."""

    read: list[tuple[int, int]]
    written: list[tuple[int, int]]

    @property
    def slots(self) -> int:
        return max(len(self.read), len(self.written))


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
        bundles: Sequence[Bundle] | None = None,
    ) -> None:
        """Synthesize `inputs`, call `on_tile(tile, bundle, cells)`, and add the analysis of the cells to `outputs`.

        `cells` is (signal, m, CELL). It comes with the inputs' sums over l, and must leave with the outputs' rings.
        By default each sky is one of the `bundles`, with a signal for each channel.
        """
        bundles = bundles or _bundle_for_each_sky(inputs, outputs)
        inputs = [channel._replace(alm=[np.ascontiguousarray(row) for row in channel.alm]) for channel in inputs]
        orders = max(len(channel.weight) for channel in (*inputs, *outputs))
        signals = max(len(inputs), len(outputs))
        tiles_in_band = min(_TILES_IN_WIDE_BAND if signals <= _FEW_SIGNALS else _TILES_IN_BAND, len(tiles))
        slot_bytes = 4 * tiles_in_band * orders * legendre.CELL
        most_slots = min(self.buffer_bytes // slot_bytes, MOST_SKIES * signals)

        def on_tiles(buffer: FloatArray, band: Sequence[Tile], slots: dict[int, slice], items: IntArray) -> None:
            for tile, bundle in items.tolist():
                on_tile(band[tile], bundle, buffer[tile, slots[bundle]])

        with self.sharing() as share:
            for slots in _packed(bundles, most_slots):
                count = max(x.stop for x in slots.values())
                # Synthesis sums over no rings, so it may take two bands at once where there is room.
                has_room = 2 * count * slot_bytes <= min(self.buffer_bytes, TWO_BANDS_BYTES)
                tiles_held = min(len(tiles), tiles_in_band * (2 if has_room else 1))
                buffer = self.space("band", (tiles_held, count, orders, legendre.CELL))
                read = _signals_by_spin(inputs, [(x.start, bundles[index].read) for index, x in slots.items()])
                written = _signals_by_spin(outputs, [(x.start, bundles[index].written) for index, x in slots.items()])
                for held in (tiles[start : start + tiles_held] for start in range(0, len(tiles), tiles_held)):
                    _legendre_step(legendre.synthesize, buffer, held, read, share)
                    share(partial(on_tiles, buffer, held, slots), np.array(list(product(range(len(held)), slots))))
                    for band in (slice(start, start + tiles_in_band) for start in range(0, len(held), tiles_in_band)):
                        _legendre_step(legendre.analyse, buffer[band], held[band], written, share)


def _bundle_for_each_sky(inputs: Sequence[Channel], outputs: Sequence[Channel]) -> list[Bundle]:
    return [
        Bundle([(index, sky) for index in range(len(inputs))], [(index, sky) for index in range(len(outputs))])
        for sky in range(len((inputs or outputs)[0].alm))
    ]


def _packed(bundles: Sequence[Bundle], most_slots: int) -> Iterator[dict[int, slice]]:
    """For each filling of the band buffer, the slots of its bundles by their index. A large bundle goes alone."""
    slots: dict[int, slice] = {}
    used = 0
    for index, bundle in enumerate(bundles):
        if slots and used + bundle.slots > most_slots:
            yield slots
            slots, used = {}, 0
        slots[index] = slice(used, used + bundle.slots)
        used += bundle.slots
    if slots:
        yield slots


class _Signals(NamedTuple):
    """The signals of one spin, as `legendre.synthesize` takes them."""

    table: IntArray
    weights: FloatArray
    spin: int


def _signals_by_spin(
    channels: Sequence[Channel], bundles: Sequence[tuple[int, list[tuple[int, int]]]]
) -> list[_Signals]:
    """The signals of some bundles, each given as its first slot and its list of channels and rows."""
    placed = sorted((*signal, slot) for first, signals in bundles for slot, signal in enumerate(signals, first))
    result = []
    for spin in sorted({channels[index].spin for index, _, _ in placed}):
        lmax, table = lmax_of_spin(channels, spin), []
        for index, row, slot in placed:
            if channels[index].spin == spin:
                alm = channels[index].alm[row]
                if alm.dtype != np.complex64 or alm.strides != (8,):
                    raise TypeError("The batched transform needs contiguous complex64 rows.")
                table.append((alm.ctypes.data, alm_lmax(alm), index, slot))
        weights = np.array([resized(channel.weight, lmax) for channel in channels], np.float32).repeat(2, axis=1)
        result.append(_Signals(np.array(table), weights, spin))
    return result


def _legendre_step(
    step: Callable[..., None], buffer: FloatArray, band: Sequence[Tile], signals: Sequence[_Signals], share: Share
) -> None:
    geometry = np.array([tile.angles for tile in band])
    for table, weights, spin in signals:
        mmax = np.array([tile.mmax(weights.shape[1] // 2 - 1) for tile in band])
        share(partial(step, buffer, geometry, mmax, table, weights, spin), np.arange(mmax.max() + 1))


def lmax_of_spin(channels: Sequence[Channel], spin: int) -> int:
    """The channels of one spin share their tables, so the cells of each reach as far as the longest one's."""
    return max(len(channel.weight) for channel in channels if channel.spin == spin) - 1


def _aligned(size: int) -> FloatArray:
    """Floats that start on a cache line."""
    space = np.empty(size + VECTOR, np.float32)
    return space[(-space.ctypes.data // 4) % VECTOR :][:size]

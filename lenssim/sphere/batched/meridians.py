"""Maps as orders m on rows of equal steps in θ, and their oversampling by FFTs along whole meridians.

A map is one run of floats: for each row, 2m + real or imaginary, as far as the orders reach at that θ. `starts` says
where each row starts, and where the last ends. Rows near the poles are short, which saves a third of the memory.

Order m continues over a pole with the sign (−1)^m. So an even order and an odd one share a transform, and part again
by their symmetry. The filter is real, so the FFT may take any two rows of numbers as a real and an imaginary part.
"""

from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.sphere.batched import fft
from lenssim.sphere.batched.bands import Space
from lenssim.sphere.batched.jit import compiled, inner
from lenssim.sphere.batched.simd import TILE, blend, prefetch

_ORDERS = 2 * TILE  # in one transform
_ROWS_AHEAD = 8  # that are fetched early. The processor does not foresee so long a stride


class Resampling(NamedTuple):
    """`nearest` is the row that holds each ring until the map is resampled.

    For each point of the longer transform, `sources` has the point of the shorter one that it takes, with `factors`.
    """

    nearest: IntArray
    sources: IntArray
    factors: ComplexArray


def resampling(rings: int, rows: int, weights: FloatArray) -> Resampling:
    """From θ = (j + ½)π / `rings` to θ = (j + ½)π / `rows`, with `weights` on the frequencies below `rings`."""
    frequency = (fft.order_of_points(2 * rows) + rows) % (2 * rows) - rows
    sources = np.argsort(fft.order_of_points(2 * rings))[frequency % (2 * rings)]
    shift = np.exp(0.5j * np.pi * frequency * (1 / rings - 1 / rows))
    weight = np.pad(weights[:rings], (0, rows + 1 - rings))[np.abs(frequency)]
    nearest = ((np.arange(rings) + 0.5) * rows / rings).astype(np.int64)
    return Resampling(nearest, sources, (shift * weight / (4 * rings)).astype(np.complex64))


def resample(space: Space, orders: FloatArray, starts: IntArray, how: Resampling) -> None:
    """Fill all rows of a map from those that hold its rings."""
    rings, rows = len(how.nearest), len(starts) - 1
    short, long = np.split(space("rings", (2 * (rings + rows), 2 * TILE)), [2 * rings])
    for first in range(0, np.diff(starts).max() // 2, _ORDERS):
        _join(short.view(np.complex64), orders.view(np.complex64), starts, how.nearest, first)
        fft.to_points(short)
        _spread(long, short, how.sources, how.factors)
        fft.from_points(long)
        _part(orders.view(np.complex64), starts, long.view(np.complex64), first)


@compiled
def put_rows(maps: FloatArray, starts: IntArray, rows: IntArray, orders: FloatArray) -> None:
    """Copy the last `len(rows)` rings of `orders`, (map, ring, 2m + real or imaginary), into these rows of `maps`."""
    for index in range(len(maps)):
        for ring, row in enumerate(rows):
            source, target = orders[index, ring - len(rows)], maps[index, starts[row] : starts[row + 1]]
            both = min(len(source), len(target))
            for i in range(both):
                target[i] = source[i]
            gap = target[both:]
            for i in range(len(gap)):
                gap[i] = 0


@compiled
def lay_out_weighted(rings: FloatArray, orders: FloatArray, starts: IntArray, weights: FloatArray) -> None:
    """Fill (ring, point) from as many rows of a map, as FFTPACK's r₀, r₁, i₁, r₂ …, as far as `weights` go."""
    for ring in range(len(rings)):
        row = orders[starts[ring] : starts[ring + 1]]
        end = min(len(row), len(weights))
        target, source, gap = rings[ring, 1:], row[2:], rings[ring, end - 1 :]
        rings[ring, 0] = weights[0] * row[0]
        for i in range(end - 2):
            target[i] = weights[i + 2] * source[i]
        for i in range(len(gap)):
            gap[i] = 0


@inner
def _pairs_in(starts: IntArray, row: int, first: int) -> int:
    """How many pairs of orders a row has for the transform that begins with the order `first`."""
    return max(0, min(TILE, ((starts[row + 1] - starts[row]) // 2 - first) // 2))


@compiled
def _join(meridians: ComplexArray, orders: ComplexArray, starts: IntArray, rows: IntArray, first: int) -> None:
    """Fill (point, pair of orders) with the sums of an even order and the next, from the order `first`."""
    for ring, row in enumerate(rows):
        values, down, up = orders[starts[row] // 2 + first :], meridians[ring], meridians[-1 - ring]
        prefetch(orders.ctypes.data + 4 * starts[rows[min(ring + _ROWS_AHEAD, len(rows) - 1)]] + 8 * first, 8 * _ORDERS)
        pairs = _pairs_in(starts, row, first)
        for pair in range(pairs):
            even, odd = values[2 * pair], values[2 * pair + 1]
            down[pair], up[pair] = even + odd, even - odd
        for pair in range(pairs, TILE):
            down[pair] = up[pair] = 0


@compiled
def _part(orders: ComplexArray, starts: IntArray, meridians: ComplexArray, first: int) -> None:
    """Twice the inverse of `_join`, into every row."""
    rows = len(starts) - 1
    for row in range(rows):
        values, down, up = orders[starts[row] // 2 + first :], meridians[row], meridians[-1 - row]
        prefetch(orders.ctypes.data + 4 * starts[min(row + _ROWS_AHEAD, rows)] + 8 * first, 8 * _ORDERS)
        for pair in range(_pairs_in(starts, row, first)):
            a, b = down[pair], up[pair]
            values[2 * pair], values[2 * pair + 1] = a + b, a - b


@compiled
def _spread(long: FloatArray, short: FloatArray, sources: IntArray, factors: ComplexArray) -> None:
    """Fill the spectrum `long` from the spectrum `short`."""
    for point in range(len(long)):
        target, real = long.ctypes.data + 8 * TILE * point, short.ctypes.data + 8 * TILE * sources[point]
        factor, imaginary = factors[point], real + 4 * TILE
        blend(target, real, imaginary, factor.real, -factor.imag)
        blend(target + 4 * TILE, real, imaginary, factor.imag, factor.real)

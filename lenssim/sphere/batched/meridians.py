"""Oversampling in θ, by FFTs along whole meridians: down one side of the sphere and up the other.

Order m continues over a pole with the sign (−1)^m. So an even order and an odd one share a transform, and part again
by their symmetry. The filter is real, so the FFT may take any two rows of numbers as a real and an imaginary part.
"""

from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.sphere.batched import fft
from lenssim.sphere.batched.bands import Space
from lenssim.sphere.batched.jit import compiled
from lenssim.sphere.batched.simd import TILE, blend, prefetch

_ORDERS = 2 * TILE  # in one transform
_ROWS_AHEAD = 8  # that are fetched early. The processor does not foresee so long a stride


class Resampling(NamedTuple):
    """For each point of the longer transform, the point of the shorter one that it takes, and a factor on that."""

    rings: int
    sources: IntArray
    factors: ComplexArray


def resampling(rings: int, rows: int, weights: FloatArray) -> Resampling:
    """From θ = (j + ½)π / `rings` to θ = (j + ½)π / `rows`, with `weights` on the frequencies below `rings`."""
    frequency = (fft.order_of_points(2 * rows) + rows) % (2 * rows) - rows
    sources = np.argsort(fft.order_of_points(2 * rings))[frequency % (2 * rings)]
    shift = np.exp(0.5j * np.pi * frequency * (1 / rings - 1 / rows))
    weight = np.pad(weights[:rings], (0, rows + 1 - rings))[np.abs(frequency)]
    return Resampling(rings, sources, (shift * weight / (4 * rings)).astype(np.complex64))


def resample(space: Space, orders: ComplexArray, how: Resampling) -> None:
    """Fill all of `orders`, (row, m), from its first rows, which hold the rings. It has an even number of m."""
    short, long = np.split(space("rings", (2 * (how.rings + len(orders)), 2 * TILE)), [2 * how.rings])
    for first in range(0, orders.shape[1], _ORDERS):
        _join(short.view(np.complex64), orders, first)
        fft.to_points(short)
        _spread(long, short, how.sources, how.factors)
        fft.from_points(long)
        _part(orders, long.view(np.complex64), first)


@compiled
def _join(meridians: ComplexArray, orders: ComplexArray, first: int) -> None:
    """Fill (point, pair of orders) with the sums of an even order and the next, from the order `first`."""
    pairs = min(TILE, (orders.shape[1] - first) // 2)
    for ring in range(len(meridians) // 2):
        row, down, up = orders[ring, first:], meridians[ring], meridians[-1 - ring]
        prefetch(row.ctypes.data + _ROWS_AHEAD * orders.strides[0], 8 * _ORDERS)
        for pair in range(pairs):
            even, odd = row[2 * pair], row[2 * pair + 1]
            down[pair], up[pair] = even + odd, even - odd
        for pair in range(pairs, TILE):
            down[pair] = up[pair] = 0


@compiled
def _part(orders: ComplexArray, meridians: ComplexArray, first: int) -> None:
    """Twice the inverse of `_join`."""
    pairs = min(TILE, (orders.shape[1] - first) // 2)
    for ring in range(len(orders)):
        row, down, up = orders[ring, first:], meridians[ring], meridians[-1 - ring]
        prefetch(row.ctypes.data + _ROWS_AHEAD * orders.strides[0], 8 * _ORDERS)
        for pair in range(pairs):
            a, b = down[pair], up[pair]
            row[2 * pair], row[2 * pair + 1] = a + b, a - b


@compiled
def _spread(long: FloatArray, short: FloatArray, sources: IntArray, factors: ComplexArray) -> None:
    """Fill the spectrum `long` from the spectrum `short`."""
    for point in range(len(long)):
        target, real = long.ctypes.data + 8 * TILE * point, short.ctypes.data + 8 * TILE * sources[point]
        factor, imaginary = factors[point], real + 4 * TILE
        blend(target, real, imaginary, factor.real, -factor.imag)
        blend(target + 4 * TILE, real, imaginary, factor.imag, factor.real)

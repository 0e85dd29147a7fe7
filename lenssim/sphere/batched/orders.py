"""Between cells of the band buffer and real maps on rings of any length.

`orders` is (map, ring, 2m + real or imaginary): the Fourier coefficients of one real map for spin 0, and otherwise of
the real and imaginary parts of Σ (G + iC) ₛY. Its rows are padded to whole vectors. `rings.py` explains the cells.
"""

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.jit import compiled, inner
from lenssim.sphere.batched.simd import TILE, VECTOR, transpose

_IMAGINARY, _ODD = 2 * TILE, 4 * TILE
_ORDERS = VECTOR // 2  # transposed at once


def padded(mmax: int) -> int:
    """The length of a row of `orders`."""
    return (mmax // _ORDERS + 1) * VECTOR


@compiled
def to_orders(orders: FloatArray, cells: FloatArray, mmax: int, spin: int, south: int) -> None:
    """Fill `orders` for one hemisphere from `cells`, (G and perhaps C, m, CELL)."""
    sign, half = np.float32(1 - 2 * south), np.float32(0.5)
    near, far = (TILE * south, TILE * (1 - south)) if spin else (0, 0)
    staged = np.empty((len(orders), VECTOR, TILE), np.float32)
    for first in range(0, mmax + 1, _ORDERS):
        staged[:] = 0
        for m in range(first, min(first + _ORDERS, mmax + 1)):
            row = 2 * (m - first)
            for curl in range(len(cells)):
                for part in range(2):
                    u, v = cells[curl, m, near + part * _IMAGINARY :], cells[curl, m, far + part * _IMAGINARY :]
                    # G gives (u + v)/2 and −i(u − v)/2 to the two maps, and C gives i(u − v)/2 and (u + v)/2.
                    same = staged[curl, row + part]
                    for ring in range(TILE):
                        same[ring] += half * (u[ring] + v[ring] + sign * (u[_ODD + ring] + v[_ODD + ring]))
                    if spin:
                        other, factor = staged[1 - curl, row + 1 - part], -half if part == curl else half
                        for ring in range(TILE):
                            other[ring] += factor * (u[ring] - v[ring] + sign * (u[_ODD + ring] - v[_ODD + ring]))
        for index in range(len(orders)):
            for ring in range(0, TILE, VECTOR):
                target = orders[index, ring, 2 * first :].ctypes.data
                transpose(target, orders.shape[2], staged[index, 0, ring:].ctypes.data, TILE)


@compiled
def from_orders(cells: FloatArray, north: FloatArray, south: FloatArray, mmax: int, spin: int) -> None:
    """The adjoint of `to_orders`, for both hemispheres."""
    staged, half = np.empty((2, len(north), VECTOR, TILE), np.float32), np.float32(0.5)
    for first in range(0, mmax + 1, _ORDERS):
        _stage(staged[0], north, first)
        _stage(staged[1], south, first)
        for m in range(first, min(first + _ORDERS, mmax + 1)):
            row = 2 * (m - first)
            for curl in range(len(cells)):
                for part in range(2):
                    cell, a, b = (
                        cells[curl, m, part * _IMAGINARY :],
                        staged[0, curl, row + part],
                        staged[1, curl, row + part],
                    )
                    if spin == 0:
                        for ring in range(TILE):
                            cell[ring], cell[_ODD + ring] = a[ring] + b[ring], a[ring] - b[ring]
                        continue
                    c, d = staged[0, 1 - curl, row + 1 - part], staged[1, 1 - curl, row + 1 - part]
                    for table in range(2):
                        target, sign = cell[table * TILE :], np.float32(-1 if (part == curl) != table else 1)
                        for ring in range(TILE):
                            upper, lower = half * (a[ring] + sign * c[ring]), half * (b[ring] - sign * d[ring])
                            target[ring], target[_ODD + ring] = upper + lower, upper - lower


@inner
def _stage(staged: FloatArray, orders: FloatArray, first: int) -> None:
    for index in range(len(orders)):
        for ring in range(0, TILE, VECTOR):
            source = orders[index, ring, 2 * first :].ctypes.data
            transpose(staged[index, 0, ring:].ctypes.data, TILE, source, orders.shape[2])


@compiled
def fold(maps: FloatArray, orders: FloatArray, starts: IntArray, nphi: IntArray, mmax: int) -> None:
    """Lay each ring's orders into `maps`, (map, point), as FFTPACK's r₀, r₁, i₁, r₂ …; high orders alias."""
    for index in range(len(orders)):
        for ring in range(TILE):
            n = nphi[ring]
            if n == 0:
                continue
            direct, target, source = min(mmax, (n - 1) // 2), maps[index, starts[ring] :], orders[index, ring]
            target[0] = source[0]
            for i in range(2 * direct):
                target[i + 1] = source[i + 2]
            gap = target[2 * direct + 1 : n]
            for i in range(len(gap)):
                gap[i] = 0
            for m in range(direct + 1, mmax + 1):
                place, sign = _alias(m, n)
                target[place] += source[2 * m] * (1 if sign else 2)
                if sign:
                    target[place + 1] += sign * source[2 * m + 1]


@compiled
def unfold(
    orders: FloatArray, maps: FloatArray, starts: IntArray, nphi: IntArray, weight: FloatArray, mmax: int
) -> None:
    """The adjoint of `fold`, with each ring's solid angle shared among its points."""
    for index in range(len(orders)):
        for ring in range(TILE):
            target = orders[index, ring]
            n = nphi[ring]
            if n == 0:
                target[:] = 0
                continue
            direct, source, w = min(mmax, (n - 1) // 2), maps[index, starts[ring] :], np.float32(weight[ring] / n)
            target[0], target[1] = w * source[0], 0
            for i in range(2 * direct):
                target[i + 2] = w * source[i + 1]
            for m in range(direct + 1, mmax + 1):
                place, sign = _alias(m, n)
                target[2 * m], target[2 * m + 1] = w * source[place], sign * w * source[place + 1] if sign else 0


@inner
def _alias(m: int, n: int) -> tuple[int, int]:
    """Where order m stands on a ring of n points, and the sign of its imaginary part, or 0 if it has none."""
    k = m % n
    if k == 0 or 2 * k == n:
        return (n - 1 if k else 0), 0
    return (2 * k - 1, 1) if 2 * k < n else (2 * (n - k) - 1, -1)

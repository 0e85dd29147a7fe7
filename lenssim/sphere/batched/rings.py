"""Between cells of the band buffer and the Fourier coefficients of a tile's rings, and products on those rings.

Rings are arrays (point, 2·TILE), of real parts and then imaginary ones. With e and o for sums over even and odd
l + m + s, order m of a map is Pe + Po in the north and Me − Mo in the south. Order −m is the conjugate, with P and M
swapped.
"""

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.jit import compiled
from lenssim.sphere.batched.simd import TILE, add_product, blend

_IMAGINARY, _ODD = 2 * TILE, 4 * TILE
_POINTS_IN_CACHE = 32


@compiled
def to_fourier(fourier: FloatArray, cells: FloatArray, mmax: int, spin: int, south: int) -> None:
    """Fill (nphi, 2·TILE) from (m, CELL). nphi must exceed 2·mmax."""
    nphi, sign = len(fourier), 1 - 2 * south
    plus, minus = (TILE * south, TILE * (1 - south)) if spin else (0, 0)
    for m in range(mmax + 1):
        for row, table, conjugate in (((nphi - m) % nphi, minus, -1), (m, plus, 1)):
            real, target = cells.ctypes.data + 4 * (m * cells.shape[1] + table), fourier.ctypes.data + 8 * TILE * row
            imag = real + 4 * _IMAGINARY
            blend(target, real, real + 4 * _ODD, 1, sign)
            blend(target + 4 * TILE, imag, imag + 4 * _ODD, conjugate, conjugate * sign)
    gap = fourier[mmax + 1 : nphi - mmax].reshape(-1)
    for i in range(len(gap)):
        gap[i] = 0


@compiled
def from_fourier(
    cells: FloatArray, north: FloatArray, south: FloatArray, weight: FloatArray, mmax: int, spin: int, curl: bool
) -> None:
    """The adjoint of `to_fourier` for both hemispheres, with each ring's quadrature weight.

    The `curl` part of a map is the gradient part of −i times it, whose real part is the map's imaginary one.
    """
    nphi = len(north)
    real, imaginary, sign = (TILE, 0, np.float32(-1)) if curl else (0, TILE, np.float32(1))
    for m in range(mmax + 1):
        cell, minus = cells[m], (nphi - m) % nphi
        for table, near, far, conjugate in ((0, m, minus, np.float32(1)), (TILE, minus, m, np.float32(-1))):
            target, a, b = cell[table:], north[near, real:], south[far, real:]
            a_imag, b_imag, flip = north[near, imaginary:], south[far, imaginary:], sign * conjugate
            for ring in range(len(weight)):
                w = weight[ring]
                target[ring] = w * (a[ring] + b[ring])
                target[_ODD + ring] = w * (a[ring] - b[ring])
                target[_IMAGINARY + ring] = flip * w * (a_imag[ring] - b_imag[ring])
                target[_ODD + _IMAGINARY + ring] = flip * w * (a_imag[ring] + b_imag[ring])
        if spin == 0:
            for start in range(0, 8 * TILE, 2 * TILE):
                for ring in range(TILE):
                    cell[start + ring] += cell[start + TILE + ring]


@compiled
def multiply(
    totals: FloatArray, maps: FloatArray, terms: IntArray, factors: FloatArray, sums: IntArray, weights: FloatArray
) -> None:
    """Sum products of `maps` (leg, point, 2·TILE) into `totals` (product, point, 2·TILE), a few points at a time.

    A row of `terms` is the product, and the two legs. A row of `factors` is the coefficient's real and imaginary
    parts, and for each leg 1, or −1 to conjugate it. Some legs are first made as sums of others: a row of `sums` is
    such a leg and one of its parts, which has a row of `weights`. The rows of one leg follow each other.
    """
    points, map_bytes = maps.shape[1], maps.strides[0]
    for start in range(0, points, _POINTS_IN_CACHE):
        count = min(_POINTS_IN_CACHE, points - start)
        of_maps, of_totals = maps.ctypes.data + start * maps.strides[1], totals.ctypes.data + start * maps.strides[1]
        for row in range(len(sums)):
            leg, part = of_maps + sums[row, 0] * map_bytes, of_maps + sums[row, 1] * map_bytes
            is_first = row == 0 or sums[row, 0] != sums[row - 1, 0]
            for place in range(0, count * maps.strides[1], 4 * TILE):
                if is_first:
                    blend(leg + place, part + place, part + place, weights[row], 0)
                else:
                    blend(leg + place, part + place, leg + place, weights[row], 1)
        for total in range(len(totals)):
            values = totals[total, start : start + count].reshape(-1)
            for i in range(len(values)):
                values[i] = 0
        for term in range(len(terms)):
            a, b = of_maps + terms[term, 1] * map_bytes, of_maps + terms[term, 2] * map_bytes
            add_product(of_totals + terms[term, 0] * map_bytes, a, b, factors.ctypes.data + 16 * term, count)

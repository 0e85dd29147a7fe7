"""Between cells of the band buffer and the Fourier coefficients of a tile's rings, and products on those rings.

Rings are arrays (point, ring, 2) of real and imaginary parts. With e and o for sums over even and odd l + m + s,
order m of a map is Pe + Po in the north and Me − Mo in the south. Order −m is the conjugate, with P and M swapped.
"""

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.jit import compiled
from lenssim.sphere.batched.simd import TILE

_IMAGINARY, _ODD = 2 * TILE, 4 * TILE


@compiled
def to_fourier(fourier: FloatArray, cells: FloatArray, mmax: int, spin: int, south: int) -> None:
    """Fill (nphi, 2·TILE) from (m, CELL). nphi must exceed 2·mmax."""
    nphi, sign = len(fourier), np.float32(1 - 2 * south)
    plus, minus = (TILE * south, TILE * (1 - south)) if spin else (0, 0)
    for m in range(mmax + 1):
        for row, table, conjugate in (((nphi - m) % nphi, minus, np.float32(-1)), (m, plus, np.float32(1))):
            source, target = cells[m, table:], fourier[row]
            for ring in range(TILE):
                target[2 * ring] = source[ring] + sign * source[_ODD + ring]
                target[2 * ring + 1] = conjugate * (source[_IMAGINARY + ring] + sign * source[_ODD + _IMAGINARY + ring])
    gap = fourier[mmax + 1 : nphi - mmax].reshape(-1)
    for i in range(len(gap)):
        gap[i] = 0


@compiled
def from_fourier(
    cells: FloatArray, north: FloatArray, south: FloatArray, weight: FloatArray, mmax: int, spin: int
) -> None:
    """The adjoint of `to_fourier` for both hemispheres, with each ring's quadrature weight."""
    nphi = len(north)
    for m in range(mmax + 1):
        cell, minus = cells[m], (nphi - m) % nphi
        for table, near, far, conjugate in ((0, m, minus, np.float32(1)), (TILE, minus, m, np.float32(-1))):
            target, a, b = cell[table:], north[near], south[far]
            for ring in range(TILE):
                w = weight[ring]
                target[ring] = w * (a[2 * ring] + b[2 * ring])
                target[_ODD + ring] = w * (a[2 * ring] - b[2 * ring])
                target[_IMAGINARY + ring] = conjugate * w * (a[2 * ring + 1] - b[2 * ring + 1])
                target[_ODD + _IMAGINARY + ring] = conjugate * w * (a[2 * ring + 1] + b[2 * ring + 1])
        if spin == 0:
            for start in range(0, 8 * TILE, 2 * TILE):
                for ring in range(TILE):
                    cell[start + ring] += cell[start + TILE + ring]


@compiled
def multiply(totals: FloatArray, maps: FloatArray, terms: IntArray, factors: FloatArray) -> None:
    """Sum products of `maps` (leg, 2·points) into `totals` (part, 2·points), in pieces that stay in the cache.

    A row of `terms` is the part, and the two legs. A row of `factors` is the coefficient's real and imaginary
    parts, and for each leg 1, or −1 to conjugate it.
    """
    for start in range(0, maps.shape[1], 512):
        size = min(512, maps.shape[1] - start)
        for part in range(len(totals)):
            total = totals[part, start:]
            for i in range(size):
                total[i] = 0
        for term in range(len(terms)):
            total, a, b = totals[terms[term, 0], start:], maps[terms[term, 1], start:], maps[terms[term, 2], start:]
            c_real, c_imag, a_sign, b_sign = factors[term, 0], factors[term, 1], factors[term, 2], factors[term, 3]
            for i in range(size // 2):
                a_imag, b_imag = a_sign * a[2 * i + 1], b_sign * b[2 * i + 1]
                real, imag = a[2 * i] * b[2 * i] - a_imag * b_imag, a[2 * i] * b_imag + a_imag * b[2 * i]
                total[2 * i] += c_real * real - c_imag * imag
                total[2 * i + 1] += c_real * imag + c_imag * real

"""The Legendre step for all signals of one spin, on one band of rings.

A signal is one weighted field of one sky. Its sums over l wait in the band buffer, (tile, slot, m, CELL), where a
cell is (parity of l + m + s, real or imaginary, table, ring).
"""

import numba
import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.jit import compiled, inner
from lenssim.sphere.batched.simd import (
    BLOCK,
    ROWS,
    TILE,
    VECTOR,
    WIDTH,
    fence,
    floats_at,
    move,
    move_transposed,
    multiply_low,
    multiply_narrow,
    multiply_wide,
    prefetch,
    transpose,
)
from lenssim.sphere.batched.tables import next_block, recursion_factors, start_recursion, unseen_below

CELL = 8 * TILE
_PACKED = 2 * BLOCK + VECTOR  # floats for a block of one signal; the gap spreads the signals over the cache's sets

# The columns of `signals`: the address of its complex64 alm, their lmax, its row of `weights`, and its slot.
ADDRESS, LMAX, WEIGHT, SLOT = range(4)


@inner
def _floats(size: int) -> FloatArray:
    """Zeros that start on a cache line."""
    space = np.zeros(size + VECTOR, np.float32)
    start = (-np.int64(space.ctypes.data) // 4) % VECTOR
    return space[start : start + size]


@inner
def _address(signals: IntArray, signal: int, m: int, ell: int) -> int:
    return int(signals[signal, ADDRESS] + 8 * (m * (2 * signals[signal, LMAX] + 1 - m) // 2 + ell))


@inner
def _coefficients(signals: IntArray, signal: int, m: int, first: int, rows: int) -> FloatArray:
    """A signal's a_lm from l = `first`, as pairs of floats: `rows` of them, or as many as it has."""
    size = 2 * max(0, min(rows, signals[signal, LMAX] + 1 - first))
    return numba.carray(floats_at(_address(signals, signal, m, first)), size)  # type: ignore[no-any-return]


@compiled
def synthesize(
    band: FloatArray, rings: FloatArray, mmax: IntArray, signals: IntArray, weights: FloatArray, spin: int, ms: IntArray
) -> None:
    """Fill the signals' slots of `band` for the orders `ms`, up to each tile's `mmax`.

    `rings` is (tile, 3, TILE). `weights` is (weight, 2l + real or imaginary), and ends at the highest l of any signal.
    """
    tiles, lmax, width = len(mmax), weights.shape[1] // 2 - 1, (2 if spin else 1) * TILE
    count = -(-2 * len(signals) // ROWS) * ROWS // 2
    _, slots, orders, _ = band.shape
    state, shifts = np.empty((tiles, 2, 2, TILE)), np.empty((tiles, 2, TILE), np.int64)
    factors, seen_from = np.empty((2, 3, BLOCK)), np.empty(tiles, np.int64)
    block = _floats(BLOCK * 2 * TILE).reshape(BLOCK, 2, TILE)
    packed = _floats(count * _PACKED).reshape(count, _PACKED)
    sums = _floats(tiles * 2 * count * 4 * TILE).reshape(tiles, 2, count, 4 * TILE)
    for m in ms:
        lowest = max(m, spin)
        for tile in range(tiles):
            if m <= mmax[tile]:
                start_recursion(state[tile], shifts[tile], rings[tile], m, spin)
                seen_from[tile] = unseen_below(m, rings[tile])
        for first in range(lowest, lmax + 1, BLOCK):
            rows, is_packed, fetched = min(BLOCK, lmax + 1 - first), False, 0
            recursion_factors(factors, m, spin, first)
            for tile in range(tiles):
                if m > mmax[tile]:
                    continue
                skip = next_block(
                    block, state[tile], shifts[tile], rings[tile], factors, spin, rows, seen_from[tile] - first
                )
                if skip == rows:
                    continue
                if not is_packed:
                    _pack(packed, signals, weights, m, first, rows)
                    is_packed = True
                for row in range(skip, skip + 2):
                    target = sums.ctypes.data + 4 * (2 * tile + (first + row + m + spin) % 2) * count * 4 * TILE
                    for ring in range(0, width, WIDTH):
                        for signal in range(0, count, ROWS // 2):
                            if fetched < 2 * len(signals):  # the next block, a little with each product
                                prefetch(
                                    _address(signals, fetched // 2, m, first + rows + fetched % 2 * BLOCK // 2),
                                    4 * BLOCK,
                                )
                                fetched += 1
                            c = target + 4 * (signal * 4 * TILE + ring)
                            a = packed.ctypes.data + 4 * (signal * _PACKED + 2 * row)
                            b, steps = block.ctypes.data + 4 * (row * 2 * TILE + ring), (rows - row + 1) // 2
                            if len(signals) - signal > ROWS // 4:
                                multiply_wide(c, 2 * TILE, a, _PACKED, 1, 4, b, 4 * TILE, steps)
                            else:
                                multiply_low(c, 2 * TILE, a, _PACKED, 1, 4, b, 4 * TILE, steps)
        for tile in range(tiles):
            if m <= mmax[tile]:
                for signal in range(len(signals)):
                    # By address: making a view takes an atomic step, which would wait for the last `move` to finish.
                    cell = band.ctypes.data + 4 * CELL * ((tile * slots + signals[signal, SLOT]) * orders + m)
                    for parity in range(2):
                        half = sums.ctypes.data + 2 * CELL * ((2 * tile + parity) * count + signal)
                        move(cell + 2 * CELL * parity, half, CELL // 2 // VECTOR)
    fence()


@inner
def _pack(packed: FloatArray, signals: IntArray, weights: FloatArray, m: int, first: int, rows: int) -> None:
    """Fill (signal, 2 (l − first) + real or imaginary) with weighted coefficients, or 0 beyond a signal's lmax."""
    for signal in range(len(signals)):
        alm, weight = _coefficients(signals, signal, m, first, rows), weights[signals[signal, WEIGHT], 2 * first :]
        for i in range(len(alm)):
            packed[signal, i] = weight[i] * alm[i]
        packed[signal, len(alm) : 2 * rows] = 0
    if m == 0:
        packed[:, 1::2] = 0


@compiled
def analyse(
    band: FloatArray, rings: FloatArray, mmax: IntArray, signals: IntArray, weights: FloatArray, spin: int, ms: IntArray
) -> None:
    """The adjoint of `synthesize`: add the band's share to each signal's coefficients."""
    tiles, lmax, width = len(mmax), weights.shape[1] // 2 - 1, (2 if spin else 1) * TILE
    columns = -(-2 * len(signals) // VECTOR) * VECTOR
    state, shifts = np.empty((tiles, 2, 2, TILE)), np.empty((tiles, 2, TILE), np.int64)
    factors, seen_from = np.empty((2, 3, BLOCK)), np.empty(tiles, np.int64)
    block = _floats((BLOCK + 2 * ROWS) * 2 * TILE).reshape(BLOCK + 2 * ROWS, 2, TILE)
    sums = _floats((BLOCK + 2 * ROWS) * columns).reshape(BLOCK + 2 * ROWS, columns)
    packed = _floats(VECTOR // 2 * _PACKED).reshape(VECTOR // 2, _PACKED)
    staged = _floats(2 * VECTOR * 2 * TILE).reshape(2, VECTOR // 2, 4 * TILE)
    data = _floats(tiles * 2 * 2 * TILE * columns).reshape(tiles, 2, 2 * TILE, columns)
    for m in ms:
        for tile in range(tiles):
            if m <= mmax[tile]:
                start_recursion(state[tile], shifts[tile], rings[tile], m, spin)
                seen_from[tile] = unseen_below(m, rings[tile])
                _gather(data[tile], staged, band[tile], signals, m, width)
        next_cell = 0
        for first in range(max(m, spin), lmax + 1, BLOCK):
            rows, used, fetched = min(BLOCK, lmax + 1 - first), False, 0
            recursion_factors(factors, m, spin, first)
            for tile in range(tiles):
                if m > mmax[tile]:
                    continue
                skip = next_block(
                    block, state[tile], shifts[tile], rings[tile], factors, spin, rows, seen_from[tile] - first
                )
                used |= skip < rows
                for parity in range(2):
                    source = data.ctypes.data + 4 * (2 * tile + (first + parity + m + spin) % 2) * 2 * TILE * columns
                    for column in range(0, columns, WIDTH):
                        for row in range(skip + parity, rows, 2 * ROWS):
                            if fetched < 2 * len(signals):  # where the next block will be added
                                ahead = first + rows + fetched % 2 * BLOCK // 2
                                prefetch(_address(signals, fetched // 2, m, ahead), 4 * BLOCK)
                                fetched += 1
                            elif next_cell < tiles * len(signals):
                                slot = signals[next_cell % len(signals), SLOT]
                                prefetch(band[next_cell // len(signals), slot, m].ctypes.data + 4 * CELL, 4 * CELL)
                                next_cell += 1
                            c, a = sums.ctypes.data + 4 * (row * columns + column), block.ctypes.data + 8 * row * TILE
                            b = source + 4 * column
                            if column + WIDTH <= columns:
                                multiply_wide(c, 2 * columns, a, 8 * TILE, 4 * TILE, 1, b, columns, width)
                            else:
                                multiply_narrow(c, 2 * columns, a, 8 * TILE, 4 * TILE, 1, b, columns, width)
            if used:
                _unpack(sums, packed, signals, weights, m, first, rows)


@inner
def _gather(data: FloatArray, staged: FloatArray, band: FloatArray, signals: IntArray, m: int, width: int) -> None:
    """Turn one tile's cells into (parity, table and ring, column), so that vectors run across the signals."""
    columns = data.shape[2]
    for column in range(0, columns, VECTOR):
        for signal in range(min(VECTOR // 2, len(signals) - column // 2)):
            cell = band[signals[column // 2 + signal, SLOT], m]
            for parity in range(2):
                for i in range(4 * TILE):
                    staged[parity, signal, i] = cell[parity * 4 * TILE + i]
        for parity in range(2):
            for ring in range(0, width, VECTOR):
                target = data.ctypes.data + 4 * ((parity * 2 * TILE + ring) * columns + column)
                transpose(target, columns, staged.ctypes.data + 4 * (parity * VECTOR * 2 * TILE + ring), 2 * TILE)


@inner
def _unpack(
    sums: FloatArray, packed: FloatArray, signals: IntArray, weights: FloatArray, m: int, first: int, rows: int
) -> None:
    """Add `sums`, (l − first, column), to the signals' coefficients, and leave it zero. `packed` is work space."""
    columns = sums.shape[1]
    if m == 0:
        sums[:, 1::2] = 0
    for group in range(0, len(signals), len(packed)):
        for row in range(0, rows, len(packed)):
            source = sums.ctypes.data + 4 * (row * columns + 2 * group)
            move_transposed(packed.ctypes.data + 8 * row, _PACKED, source, columns)
        for signal in range(group, min(group + len(packed), len(signals))):
            alm, weight = _coefficients(signals, signal, m, first, rows), weights[signals[signal, WEIGHT], 2 * first :]
            for i in range(len(alm)):
                alm[i] += weight[i] * packed[signal - group, i]
    sums[rows : rows + 2 * ROWS] = 0

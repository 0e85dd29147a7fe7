"""Tables of spin-weighted Legendre functions, a block of l at a time, for one m and one tile of northern rings.

There are two for a spin s: P = ₛλ_lm and M = (−1)^s ₋ₛλ_lm. In the south, P(π − θ) = (−1)^(l+m+s) M(θ).
For spin 0 they are the same, and only P is made.
"""

import math

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.jit import inner
from lenssim.sphere.batched.simd import BLOCK, NEGLIGIBLE, TILE, recur, recur_and_flush, recur_and_skip

# sin^m θ underflows from lmax ≈ 1900. Such a value is carried as v·2^(−_SHIFT·n) with v below 2^−_CEILING, which reads
# as zero in a table. The _STEPS between two rescalings cannot grow it by 2^_SHIFT.
_SHIFT, _CEILING, _STEPS = 380, 600, 64
_SIGNIFICANT = 1e-9


@inner
def recursion_factors(factors: FloatArray, m: int, spin: int, first: int) -> None:
    """Fill (table, 3, l − first) from cosθ λ_l = ε_{l+1} λ_{l+1} + ε_l λ_{l−1} ∓ m s/(l(l+1)) λ_l."""
    a, b, c, minus_b = factors[0, 0], factors[0, 1], factors[0, 2], factors[1, 1]
    for row in range(BLOCK):
        ell = np.float64(np.int32(first + row))
        a[row] = _inverse_epsilon(ell + 1, m, spin)
        b[row] = a[row] * (m * spin) / max(ell * (ell + 1), 1.0)
    c[0] = -a[0] / _inverse_epsilon(float(first), m, spin) if first > max(m, spin) else 0.0
    for row in range(BLOCK - 1):
        c[row + 1] = -a[row + 1] / a[row]
    if spin:
        for row in range(BLOCK):
            factors[1, 0, row], minus_b[row], factors[1, 2, row] = a[row], -b[row], c[row]


@inner
def _inverse_epsilon(ell: float, m: int, spin: int) -> float:
    return math.sqrt((4 * ell * ell - 1) * ell * ell / ((ell * ell - m * m) * (ell * ell - spin * spin)))


@inner
def start_recursion(state: FloatArray, shifts: IntArray, rings: FloatArray, m: int, spin: int) -> None:
    """Set `state` (table, 2, TILE) and `shifts` (table, TILE) to l = max(m, s).

    `rings` is (3, TILE): cos θ, log₂ sin(θ/2) and log₂ cos(θ/2).
    """
    ell = max(m, spin)
    log_binomial = math.lgamma(2 * ell + 1) - math.lgamma(m + spin + 1) - math.lgamma(abs(m - spin) + 1)
    log_norm = (log_binomial + math.log((2 * ell + 1) / (4 * math.pi))) / (2 * math.log(2))
    for table in range(2 if spin else 1):
        sines, cosines = (abs(m - spin), m + spin) if table else (m + spin, abs(m - spin))
        sign = 1 - 2 * ((max(m - spin, 0) if table else m) % 2)
        for ring in range(TILE):
            exponent = log_norm + sines * rings[1, ring] + cosines * rings[2, ring]
            shift = max(0, int((-exponent - _CEILING) / _SHIFT))
            shifts[table, ring] = shift
            state[table, 0, ring] = 0.0
            state[table, 1, ring] = sign * math.exp2(exponent + shift * _SHIFT)


@inner
def unseen_below(m: int, rings: FloatArray) -> int:
    """An l below which order m is negligible on every ring of a tile. It inverts `bands.highest_order`, with room."""
    cosine = rings[0, TILE - 1]
    return int((m - 10 * (m * cosine**2 / 2) ** (1 / 3) - 16) / math.sqrt(1 - cosine**2))


@inner
def next_block(
    block: FloatArray,
    state: FloatArray,
    shifts: IntArray,
    rings: FloatArray,
    factors: FloatArray,
    spin: int,
    rows: int,
    unseen: int,
) -> int:
    """Fill `rows` of `block` (l, table, TILE), and return an even number of leading rows that are negligible.

    The first `unseen` rows are known to be so, and need not be filled.
    """
    unseen = min(max(unseen, 0) // _STEPS * _STEPS, rows)
    for table in range(2 if spin else 1):
        for row in range(0, rows, _STEPS):
            entries, values = block.ctypes.data + 4 * TILE * (2 * row + table), state.ctypes.data + 16 * TILE * table
            abc, steps = factors.ctypes.data + 8 * (3 * BLOCK * table + row), min(_STEPS, rows - row)
            if row < unseen:
                recur_and_skip(entries, 2 * TILE, values, rings.ctypes.data, abc, steps)
            elif abs(state[table, 1, 0]) > NEGLIGIBLE:  # the ring nearest the pole is the last to emerge
                recur(entries, 2 * TILE, values, rings.ctypes.data, abc, steps)
            else:
                recur_and_flush(entries, 2 * TILE, values, rings.ctypes.data, abc, steps)
            if shifts[table, 0]:
                for ring in range(TILE):
                    if shifts[table, ring] and abs(state[table, 1, ring]) > 2.0**-_CEILING:
                        state[table, 0, ring] *= 2.0**-_SHIFT
                        state[table, 1, ring] *= 2.0**-_SHIFT
                        shifts[table, ring] -= 1
    # The ring nearest the equator is the first to emerge.
    for row in range(unseen, rows):
        if abs(block[row, 0, TILE - 1]) + abs(block[row, 1 if spin else 0, TILE - 1]) > _SIGNIFICANT:
            return row - row % 2
    return rows

"""Gaussian coefficients from a NumPy generator. Compiled, its own algorithm gives the same numbers much faster."""

import numpy as np

from lenssim.arrays import ComplexArray
from lenssim.sphere.batched.jit import compiled

# So many l are drawn before they are laid out, so that each m is written in a run, and not a number at a time.
_MULTIPOLES_AT_ONCE = 32


@compiled
def fill_in_order_of_ell(alm: ComplexArray, lmax: int, generator: np.random.Generator) -> None:
    """Draw the real and the imaginary part of each coefficient in turn, for m = 0 to l at each l."""
    drawn = np.empty((lmax + 1, _MULTIPOLES_AT_ONCE + 1), alm.dtype)  # the gap spreads the m over the cache's sets
    for first in range(0, lmax + 1, _MULTIPOLES_AT_ONCE):
        end = min(first + _MULTIPOLES_AT_ONCE, lmax + 1)
        for ell in range(first, end):
            for m in range(ell + 1):
                drawn[m, ell - first] = complex(generator.standard_normal(), generator.standard_normal())
        for m in range(end):
            offset = m * (2 * lmax + 1 - m) // 2
            for ell in range(max(m, first), end):
                alm[offset + ell] = drawn[m, ell - first]

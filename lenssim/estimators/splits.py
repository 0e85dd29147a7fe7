"""The lensing power from splits, without any product of a split's noise with itself (Madhavacheril et al. 2020)."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.alm import pair_spectra

MIN_SPLITS, MAX_SPLITS = 4, 16


def cross_only_power(
    splits: ComplexArray, estimates: Callable[[ComplexArray], ComplexArray], mean_field: ComplexArray
) -> FloatArray:
    """The mean of φ^ij × φ^kl over distinct i, j, k, l, as (estimator, L), from splits (m, 3, nalm).

    φ^ij = [Q(i + j) − Q(i) − Q(j)] / 2 has a leg on each of two splits. `mean_field` holds the two halves of that of
    noiseless skies.
    """
    m, pairs = len(splits), list(combinations(range(len(splits)), 2))
    own, mixed = estimates(splits), estimates(np.array([splits[i] + splits[j] for i, j in pairs]))
    for estimate, (i, j) in zip(mixed, pairs, strict=True):
        estimate -= own[i] + own[j]
        estimate /= 2

    def power(rows: list[int]) -> FloatArray:
        total = mixed[rows].sum(axis=0)
        return pair_spectra(*(total - len(rows) * half for half in mean_field))

    # All products, less those that share a split. That takes a pair with itself away twice.
    everything = list(range(len(pairs)))
    total = power(everything) + sum(power([row]) for row in everything)
    total -= sum(power([row for row in everything if i in pairs[row]]) for i in range(m))
    return total * 4 / (m * (m - 1) * (m - 2) * (m - 3))

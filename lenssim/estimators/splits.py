"""The lensing power from splits, without any product of a split's noise with itself (Madhavacheril et al. 2020)."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.alm import cross_spectra
from lenssim.sphere.pairs import Side, SkyPair

MIN_SPLITS, MAX_SPLITS = 4, 16


def split_pairs(splits: Sequence[Side], *, curl: bool = False) -> list[SkyPair]:
    """Every pair of two different splits, in the order that `cross_only_power` takes."""
    return [SkyPair(first, second, curl=curl) for first, second in combinations(splits, 2)]


def cross_only_power(estimates: ComplexArray, splits: int, mean_field: ComplexArray | None = None) -> FloatArray:
    """The mean of φ^ij × φ^kl over distinct splits i, j, k and l, as (estimator, L).

    `estimates` is (pair, estimator, nalm), where φ^ij has a leg on each of two splits. `mean_field` holds the two
    halves of that of noiseless skies: one is taken from each factor.
    """
    pairs = [set(pair) for pair in combinations(range(splits), 2)]
    disjoint = np.array([[first.isdisjoint(second) for second in pairs] for first in pairs])
    halves = np.broadcast_to(0j if mean_field is None else mean_field, (2, *estimates.shape[1:]))
    powers = []
    for row in range(estimates.shape[1]):
        spectra = cross_spectra([*estimates[:, row], *halves[:, row]])
        with_halves = spectra[:-2, -2:].mean(axis=0).sum(axis=0)
        powers.append(spectra[:-2, :-2][disjoint].mean(axis=0) - with_halves + spectra[-2, -1])
    return np.array(powers)


def between_splits(rows: ComplexArray) -> FloatArray:
    """The mean cross-spectrum of two different splits, (L), from a row of coefficients for each."""
    return np.asarray(cross_spectra(rows)[~np.eye(len(rows), dtype=bool)].mean(axis=0))


def noise_of_mean(splits: ComplexArray, spectra_of: Callable[[ComplexArray], FloatArray]) -> FloatArray:
    """The noise spectra of the splits' plain mean, from their differences. `spectra_of` takes one sky."""
    mean = splits.mean(axis=0)
    return np.asarray(sum(spectra_of(split - mean) for split in splits) / (len(splits) * (len(splits) - 1)))

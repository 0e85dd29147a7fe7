"""The residual of a pipeline's estimate, which is that estimate less its fit to ours, as a few hundred sums.

At each L of each sky, the residual is divided by the rms of the pipeline's estimate, and ours by its own. On an even,
whole sky the product of the two then has a mean of 0 at every place and for every M, whatever the pipeline's filters.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.simulation.places import PLACES, Places
from lenssim.sky.gaussian import Component, Family, Stream, generator
from lenssim.sphere.alm import alm_ell, alm_m, alm_size, m_offsets, pair_spectra, per_mode
from lenssim.sphere.ducc import synthesis
from lenssim.sphere.grid import thinned_grid

# Stores depend on these numbers.
PROJECTIONS = 64
# Maps reach a quarter of the highest L, but at least this. Places are large, and more would only cost time.
_LEAST_MAP_LMAX = 64


def octaves(lmax: int) -> list[tuple[int, int]]:
    """The inclusive limits 2–3, 4–7, 8–15 and so on, up to `lmax`."""
    return [(2**power, min(lmax, 2 ** (power + 1) - 1)) for power in range(1, lmax.bit_length())]


def mode_counts(limits: Sequence[tuple[int, int]]) -> IntArray:
    """The number of modes, Σ (2L + 1), within each pair of inclusive limits."""
    return np.array([(high + 1) ** 2 - low**2 for low, high in limits])


def order_groups(lmax: int) -> list[tuple[int, int]]:
    """The inclusive limits of the groups of M: 0, 1, and then octaves."""
    return [(0, 0), (1, 1), *octaves(lmax)]


def in_octaves(spectra: FloatArray) -> FloatArray:
    """The mean of spectra (..., L) over the modes of each octave."""
    modes = 2.0 * np.arange(spectra.shape[-1]) + 1
    starts = [low for low, _ in octaves(len(modes) - 1)]
    return np.asarray(np.add.reduceat(spectra * modes, starts, axis=-1) / np.add.reduceat(modes, starts))


class Fit:
    """One sky's estimates by a pipeline and by us, each (estimator, nalm), and their spectra, (estimator, L)."""

    def __init__(self, theirs: ComplexArray, ours: ComplexArray) -> None:
        self._theirs, self._ours = theirs, ours
        self.our_power, self.cross = pair_spectra(ours, ours), pair_spectra(theirs, ours)

    @cached_property
    def their_power(self) -> FloatArray:
        return pair_spectra(self._theirs, self._theirs)

    def scaled(self) -> tuple[ComplexArray, ComplexArray]:
        """The residual over the rms of the pipeline's estimate, and ours over its own; from L = 2."""
        per_theirs, per_ours = _per_rms(self.their_power), _per_rms(self.our_power)
        ours = self._ours * per_mode(per_ours, self._ours)
        residual = self._theirs * per_mode(per_theirs, ours)
        residual -= ours * per_mode(self.cross * per_theirs * per_ours, ours)
        return residual, ours


class Residual(NamedTuple):
    """One sky's sums. Each has the estimator as its first axis.

    `by_place` is (residual × ours, ours², residual²; place), as shares of the power of ours, from the lower L.
    `by_order` is (residual × ours, ours²; group of M; M even or odd; L + M even or odd), as sums over the modes.
    `projections` is (residual, ours; projection). They are fixed and random, and keep a map's power on average.
    `with_curl` is the residual's correlation with our curl, in each octave of L.
    """

    by_place: FloatArray
    by_order: FloatArray
    projections: FloatArray
    with_curl: FloatArray


class ResidualSums:
    """Makes the `Residual` of each sky of a batch."""

    def __init__(self, fixed: Fixed) -> None:
        self._fixed, self._lmax = fixed, fixed.plan.multipoles.lmax_phi
        self._map_lmax = min(self._lmax, max(_LEAST_MAP_LMAX, self._lmax // 4))
        self._in_maps = np.flatnonzero(alm_ell(self._lmax) <= self._map_lmax)
        self._grid = thinned_grid(2 * self._map_lmax)

    def __call__(self, fits: list[Fit], our_curls: ComplexArray) -> Iterator[Residual]:
        sums, for_maps = [], []
        for fit, curl in zip(fits, our_curls, strict=True):
            residual, ours = fit.scaled()
            with_curl = self._correlation(residual, curl)
            by_order = np.stack([self._by_order(x, ours) for x in (residual, ours)], axis=1)
            sums.append((by_order, np.stack([self._projected(x) for x in (residual, ours)], axis=1), with_curl))
            for_maps.append([x[:, self._in_maps] for x in (residual, ours)])
        by_place = np.stack([self._by_place(pairs) for pairs in np.moveaxis(np.array(for_maps), 2, 0)], axis=1)
        return (Residual(places, *others) for places, others in zip(by_place, sums, strict=True))

    def _correlation(self, residual: ComplexArray, curl: ComplexArray) -> FloatArray:
        """The residual times the curl over its rms, in octaves. Sums in single precision will do, and are faster."""
        cross, power = ((self._to_spectrum @ _products(x, curl).T).T for x in (residual, curl))
        return in_octaves(cross * _per_rms(power))

    @cached_property
    def _to_spectrum(self) -> Any:
        """The sparse matrix (L, coefficient) that averages over M."""
        from scipy.sparse import csr_array  # slow to import

        ell, m = alm_ell(self._lmax), alm_m(self._lmax)
        return csr_array(((np.where(m, 2, 1) / (2 * ell + 1)).astype(np.float32), (ell, np.arange(len(ell)))))

    def _by_place(self, pairs: ComplexArray) -> FloatArray:
        """(sky, product, place) from one estimator's (sky, residual or ours, nalm)."""
        # For so small a map, ducc0 is faster than the batched transform.
        maps = ([synthesis(alm[None], 0, self._grid).real for alm in pair] for pair in pairs)
        starts, places, weights = self._arcs

        def summed(product: FloatArray) -> FloatArray:
            return np.bincount(places, np.add.reduceat(product, starts) * weights, PLACES).astype(float)

        return np.array([[summed(rest * ours), summed(ours**2), summed(rest**2)] for rest, ours in maps])

    @cached_property
    def _arcs(self) -> tuple[np.ndarray, np.ndarray, FloatArray]:
        """For each stretch of a ring within one place: its first point, the place, and the weight of a point."""
        grid = self._grid
        places = Places.of(self._fixed.footprint).on_grid(grid)
        rings = np.repeat(np.arange(len(grid.nphi)), grid.nphi)
        starts = np.flatnonzero(np.diff(rings * PLACES + places, prepend=-1))
        return starts, places[starts], (grid.weight / grid.nphi)[rings[starts]] / ((self._map_lmax + 1) ** 2 - 4)

    def _by_order(self, a: ComplexArray, b: ComplexArray) -> FloatArray:
        """The sum of a × b, (estimator, group of M, parity of M, parity of L + M)."""
        m = np.arange(self._lmax + 1)
        starts, product = m_offsets(self._lmax) + m, _products(a, b)
        total = np.add.reduceat(product, starts, axis=-1)
        product[:, 1::2] *= -1
        even_less_odd = np.add.reduceat(product, starts, axis=-1) * (1 - 2 * (starts % 2))  # L = M is even
        by_mirror = np.stack([total + even_less_odd, total - even_less_odd], axis=-1) * np.where(m, 1, 0.5)[:, None]
        by_parity = by_mirror[:, :, None] * np.equal.outer(m % 2, [0, 1])[..., None]
        return np.add.reduceat(by_parity, [low for low, _ in order_groups(self._lmax)], axis=1)

    def _projected(self, alm: ComplexArray) -> FloatArray:
        """Each real and imaginary part is added, with a random sign, to one of the projections in turn."""
        signs = self._signs
        padded = np.zeros((len(alm), len(signs) * PROJECTIONS), alm.real.dtype)
        padded[:, : 2 * alm.shape[-1]] = alm.view(padded.dtype)
        padded[:, : 2 * self._lmax + 2] *= 0.5**0.5  # M = 0 has no twin at −M
        return np.asarray(np.einsum("etp,tp->ep", padded.reshape(len(alm), -1, PROJECTIONS), signs))

    @cached_property
    def _signs(self) -> FloatArray:
        """(turn, projection), of the size that gives our estimate a power of 1."""
        turns = -(-2 * alm_size(self._lmax) // PROJECTIONS)
        draws = generator(Stream(0, 0, Component.CONTROL, Family.FIXED), 1).random((turns, PROJECTIONS))
        size = (2 / ((self._lmax + 1) ** 2 - 4)) ** 0.5
        return np.asarray(np.where(draws < 0.5, -size, size), np.float32)


def curl_comparison(theirs: ComplexArray, ours: ComplexArray, our_gradient: ComplexArray) -> FloatArray:
    """A pipeline's curl against ours, as (estimator, product, octave) and in units of our curl's power at each L.

    The products are theirs × ours, theirs², and the correlation of its residual with our estimate of φ.
    """
    fit = Fit(theirs, ours)
    residual, _ = fit.scaled()
    leak = pair_spectra(residual, our_gradient) * _per_rms(pair_spectra(our_gradient, our_gradient))
    per_power = inverse(fit.our_power)
    return in_octaves(np.stack([fit.cross * per_power, fit.their_power * per_power, leak], axis=1))


def _products(a: ComplexArray, b: ComplexArray) -> FloatArray:
    """Re(a b*) of each coefficient, in their own precision."""
    parts = a.view(a.real.dtype) * b.view(b.real.dtype)
    return np.asarray(parts[..., ::2] + parts[..., 1::2])


def _per_rms(power: FloatArray) -> FloatArray:
    """1/√power from L = 2, and 0 below."""
    return inverse(np.sqrt(power)) * (np.arange(power.shape[-1]) >= 2)

"""Spectra of quadratic forms of Gaussian fields, by quadrature in O(lmax²).

By Wick's theorem the correlation function of two products is a sum of products of their legs' correlation
functions. Each is a polynomial in cos θ, so Gauss-Legendre rings integrate it exactly.
"""

from collections.abc import Hashable, Sequence
from itertools import permutations, product

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.sphere.grid import gauss_legendre
from lenssim.sphere.products import Leg, Product, Term
from lenssim.sphere.wigner import wigner_integral, wigner_sum


class ProductSpectra:
    """Spectra up to `lmax` of products of fields whose covariance is (field, field, l)."""

    def __init__(self, covariance: FloatArray, lmax: int) -> None:
        self._covariance, self._lmax = covariance, lmax
        self._is_nonzero = np.asarray(covariance.any(axis=-1))
        self._theta, self._weight = gauss_legendre(2 * (covariance.shape[-1] - 1) + lmax)
        self._correlations: dict[Hashable, FloatArray] = {}

    def __call__(self, first: Product, second: Product) -> FloatArray:
        """The cross-spectrum of the two gradient parts and that of the two curl parts, as (2, lmax + 1)."""
        same = self._correlate(first.terms, second.terms)
        opposite = self._correlate(first.terms, [term.flipped() for term in second.terms])
        plus = self._integrate(same, first.spin, second.spin)
        minus = self._integrate(opposite, first.spin, -second.spin)
        return np.array([plus + minus, plus - minus]) / 2

    def magnitude(self, first: Product, second: Product) -> float:
        """A bound on the cross-spectrum at any L, which sets the size of its rounding error."""
        return float(np.abs(self._correlate(first.terms, second.terms)) @ self._weight)

    def slopes(self, first: Product, second: Product, windows: FloatArray) -> FloatArray:
        """The derivative of `windows` @ the gradient parts' cross-spectrum by the covariance, where that is not 0.

        `windows` is (band, L). The result is (band, through the left or right leg of `second`, field, field, l).
        """
        result = np.zeros((len(windows), 2, *self._covariance.shape))
        modes = 2 * np.arange(self._lmax + 1) + 1
        for sign, terms in ((1, second.terms), (-1, [term.flipped() for term in second.terms])):
            rings: list[FloatArray] = []
            for p, q in product(first.terms, terms):
                factor = (p.coefficient * q.coefficient.conjugate()).real
                for a, b in ((p.left, p.right), (p.right, p.left)):
                    if not (factor and self._correlated(a, q.left) and self._correlated(b, q.right)):
                        continue
                    rings = rings or [
                        wigner_sum(x / modes, first.spin, sign * second.spin, self._theta) * self._weight
                        for x in windows
                    ]
                    for side, (varied, other) in enumerate(permutations([(a, q.left), (b, q.right)])):
                        (x, y), lmax = varied, result.shape[-1] - 1
                        weight = factor * x.weight * y.weight * (np.arange(lmax + 1) + 0.5)
                        for row, ring in zip(result, rings * self._correlation(*other), strict=True):
                            row[side, x.field, y.field] += weight * wigner_integral(
                                ring, x.spin, y.spin, self._theta, lmax
                            )
        return result

    def _integrate(self, correlation: FloatArray, s1: int, s2: int) -> FloatArray:
        if not correlation.any():
            return np.zeros(self._lmax + 1)
        return wigner_integral(correlation * self._weight, s1, s2, self._theta, self._lmax)

    def _correlate(self, first: Sequence[Term], second: Sequence[Term]) -> FloatArray:
        total = np.zeros(len(self._theta))
        for p in first:
            for q in second:
                factor = (p.coefficient * q.coefficient.conjugate()).real
                for a, b in ((q.left, q.right), (q.right, q.left)):
                    if factor and self._correlated(p.left, a) and self._correlated(p.right, b):
                        total += factor * self._correlation(p.left, a) * self._correlation(p.right, b)
        return total

    def _correlated(self, a: Leg, b: Leg) -> bool:
        return bool(self._is_nonzero[a.field, b.field])

    def _correlation(self, a: Leg, b: Leg) -> FloatArray:
        """Σ (2l+1)/4π w_a w_b C_l d^l_{s_a s_b}. Swapping the legs, or flipping both spins, changes only its sign."""
        sign = (-1) ** abs(a.spin - b.spin)
        for key, factor in (
            ((a.key, b.key, a.spin, b.spin), 1),
            ((a.key, b.key, -a.spin, -b.spin), sign),
            ((b.key, a.key, b.spin, a.spin), sign),
            ((b.key, a.key, -b.spin, -a.spin), 1),
        ):
            if key in self._correlations:
                return factor * self._correlations[key]
        end = min(len(a.weight), len(b.weight), self._covariance.shape[-1])
        spectrum = a.weight[:end] * b.weight[:end] * self._covariance[a.field, b.field, :end]
        result = self._correlations[a.key, b.key, a.spin, b.spin] = wigner_sum(spectrum, a.spin, b.spin, self._theta)
        return result

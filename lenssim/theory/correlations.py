"""What exact lensing and a mask do to two-point functions.

The correlation of a field of spin s with one of spin t is G(θ) = Σ (2l+1)/4π w_l d^l_st(θ). Both effects act on G,
which is then transformed back to an effective w_l.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.sphere.grid import gauss_legendre
from lenssim.sphere.products import raising
from lenssim.sphere.wigner import wigner_integral, wigner_sum
from lenssim.theory.spectra import Spectra

# w_l by the spins (s, t). A spin t = ±2 stands for E ± iB.
Correlations = Mapping[tuple[int, int], FloatArray]
_Values = tuple[float, ...]

_SERIES_ERROR = 1e-8


def of_fields(cl: Spectra) -> Correlations:
    return {(0, 0): cl.tt, (0, 2): cl.te, (2, 2): cl.ee + cl.bb, (2, -2): cl.ee - cl.bb}


def as_rows(w: Correlations) -> FloatArray:
    """TT, EE, BB, TE: the inverse of `of_fields`."""
    return np.array([w[0, 0], (w[2, 2] + w[2, -2]) / 2, (w[2, 2] - w[2, -2]) / 2, w[0, 2]])


def masked(w: Correlations, mask_spectrum: FloatArray, lmax: int) -> Correlations:
    """Averaged over orientations, a mask multiplies G by its own correlation function."""
    theta, weight = gauss_legendre(max(map(len, w.values())) + len(mask_spectrum) + lmax)
    window = weight * wigner_sum(mask_spectrum, 0, 0, theta)
    return {st: wigner_integral(wigner_sum(x, *st, theta) * window, *st, theta, lmax) for st, x in w.items()}


def lensed(w: Correlations, pp: FloatArray, lmax: int) -> Correlations:
    """Remapping by a Gaussian potential of spectrum `pp`, to all orders."""
    as_keys = tuple((st, tuple(x.tolist())) for st, x in w.items())
    return {st: x.copy() for st, x in _lensed(as_keys, tuple(pp.tolist()), lmax).items()}


@lru_cache(maxsize=8)  # a campaign's theory, its filter and its verdict all ask for the same few
def _lensed(w: tuple[tuple[tuple[int, int], _Values], ...], pp: _Values, lmax: int) -> Correlations:
    arrays = {st: np.array(x) for st, x in w}
    remapping = _Remapping(np.array(pp), max(map(len, arrays.values())) - 1, lmax)
    return {st: resized(x, lmax) + remapping.change(x, *st) for st, x in arrays.items()}


class _Remapping:
    """d^l_st becomes exp(−h σ²) Σ_k I_|k|(h C₂) d^l_{s+k, t−k}, with h = l(l+1)/2.

    σ²(θ) and C₂(θ) are the isotropic and anisotropic parts of the variance of two deflections' difference. The factors
    are smooth in h, so interpolation between a few values of h makes each sum over l a Wigner transform.
    """

    def __init__(self, pp: FloatArray, lmax_sky: int, lmax: int) -> None:
        from scipy.special import ive  # slow to import

        self._lmax, deflection = lmax, pp * raising(0, len(pp) - 1) ** 2
        self._theta, self._weight = gauss_legendre(lmax_sky + 2 * (len(pp) - 1) + lmax)
        self._variance = (2 * np.arange(len(pp)) + 1) @ deflection / (4 * np.pi)
        self._c1, self._c2 = (wigner_sum(deflection, 1, spin, self._theta) for spin in (1, -1))
        self._h, sigma_squared = raising(0, lmax_sky) ** 2 / 2, self._variance - self._c1
        points = np.polynomial.chebyshev.chebpts1(_terms_needed(self._h[-1] * sigma_squared.max() / 4) + 1)
        vander = [
            np.polynomial.chebyshev.chebvander(x, len(points) - 1) for x in (points, 2 * self._h / self._h[-1] - 1)
        ]
        # The change over h is interpolated, so that errors vanish at low l, where the spectra are largest.
        self._basis = np.linalg.solve(vander[0].T, vander[1].T) * self._h
        h = (points[:, None] + 1) / 2 * self._h[-1]
        x = h * self._c2
        orders = range(min(4, _terms_needed(np.abs(x).max() / 2)) + 1)
        self._factors = [(np.exp(np.abs(x) - h * sigma_squared) * ive(k, x) - (k == 0)) / h for k in orders]

    def change(self, w: FloatArray, s: int, t: int) -> FloatArray:
        total = self._curvature(w, s, t)
        for k in range(1 - len(self._factors), len(self._factors)):
            for basis, factor in zip(self._basis, self._factors[abs(k)], strict=True):
                total += factor * wigner_sum(w * basis, s + k, t - k, self._theta)
        return wigner_integral(total * self._weight, s, t, self._theta, self._lmax)

    def _curvature(self, w: FloatArray, s: int, t: int) -> FloatArray:
        """The exact term of first order in C^φφ, less the series' own, which holds for l ≫ 1. B at low l needs it."""
        lmax, theta = len(w) - 1, self._theta
        total = self._variance * (s * s + t * t) / 4 * wigner_sum(w, s, t, theta)
        total -= self._c1 * wigner_sum(w * self._h, s, t, theta)
        for k in (1, -1):
            ladders = raising(k * s, lmax) * np.array([raising(k * t, lmax), raising(-k * t, lmax)]) / 4
            total += self._c1 * wigner_sum(w * ladders[0], s + k, t + k, theta)
            total += self._c2 * wigner_sum(w * (ladders[1] - self._h / 2), s + k, t - k, theta)
        return total


def _terms_needed(x: float) -> int:
    """The first n beyond x at which xⁿ/n! is negligible."""
    n = math.ceil(x) + 1
    while x**n / math.factorial(n) > _SERIES_ERROR:
        n += 1
    return n


def coupled(spectrum: FloatArray, of_weights: FloatArray, lmax: int) -> FloatArray:
    """The mean cross-spectrum of two scalar fields, after each is multiplied by a weight with that cross-spectrum."""
    return masked({(0, 0): spectrum}, of_weights, lmax)[0, 0]


def coupled_bands(matrix: FloatArray, of_weights: FloatArray, lmax: int) -> FloatArray:
    """The rows, (band, L up to `lmax`), that give `matrix` @ coupled(spectrum) from the spectrum.

    The coupling of L to L′ is 2L′ + 1 times a symmetric matrix, so one transform gives a whole row.
    """
    modes = 2 * np.arange(lmax + 1.0) + 1
    return np.array([modes * coupled(resized(row, lmax) * inverse(modes), of_weights, lmax) for row in matrix])

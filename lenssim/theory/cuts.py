"""Modes that a survey removes or damps, and the share of the power and of the response that is left.

No function of l alone describes a cut. At low L both legs of an estimator lose the same modes, so the lost share counts
once; at high L it counts twice. On a flat sky a mode with wavevector l, on the ring θ, has the order m = l_x sin θ.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray, ComplexArray, FloatArray, inverse
from lenssim.sphere.alm import alm_ell, alm_m, m_offsets
from lenssim.theory.noise import product_factors
from lenssim.theory.spectra import CMB_SPECTRA, B
from lenssim.theory.weights import Estimators, lensing_kernel

# How many pairs of a direction and a ring are averaged: for each l of a spectrum, and in all for each L of a response.
_FOR_A_SPECTRUM, _FOR_A_RESPONSE = 2048, 300_000
POLE_TO_POLE = (-90.0, 90.0)
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Cut:
    """Removes |m| < `m` and |k_y| < `ky`, and multiplies by `transfer`, (T E B, nalm), up to `lmax`.

    k_y is that of the Fourier transform of a map whose rows span `latitudes`, in degrees.
    """

    lmax: int
    m: int = 0
    ky: int = 0
    transfer: FloatArray | None = None
    latitudes: tuple[float, float] = POLE_TO_POLE

    @property
    def ky_step(self) -> float:
        """The spacing of the map's wavenumbers along a meridian."""
        return 360 / (self.latitudes[1] - self.latitudes[0])

    @property
    def removed_ky(self) -> FloatArray:
        """The map's wavenumbers k_y >= 0 that are removed."""
        return np.arange(0, self.ky, self.ky_step)

    @cached_property
    def on_coefficients(self) -> FloatArray:
        """The factor on each coefficient, (T E B, nalm). The cut in k_y mixes coefficients, so it is left out."""
        kept = np.tile(alm_m(self.lmax) >= self.m, (3, 1)).astype(np.float32)
        return kept if self.transfer is None else kept * self.transfer

    def keeps(self, wavevector: ComplexArray, sine: FloatArray) -> BoolArray:
        """Whether the cuts in m and k_y leave the modes l_x + i l_y of rings with this sin θ."""
        ky_edge = (len(self.removed_ky) - 0.5) * self.ky_step  # halfway to the first wavenumber that is kept
        return (abs(wavevector.real) * sine >= self.m - 0.5) & (abs(wavevector.imag) >= ky_edge)

    def on_plane(self, wavevector: ComplexArray, sine: FloatArray) -> FloatArray:
        """The factor on those modes, (T E B, ...), with the transfer function."""
        kept = self.keeps(wavevector, sine)
        if self.transfer is None:
            return np.broadcast_to(kept * 1.0, (3, *kept.shape))
        ell = abs(wavevector).astype(int).clip(0, self.lmax)
        m = np.minimum((abs(wavevector.real) * sine).round().astype(int), ell)
        return np.asarray(kept * self.transfer[:, m_offsets(self.lmax)[m] + ell])


def kept_power(cut: Cut, sines: FloatArray | None) -> FloatArray:
    """The share of TT, EE, BB and TE that is left, (4, l).

    `sines` is sin θ of equal parts of a masked sky. With no mask and no cut in k_y the result is exact.
    """
    ell = np.arange(cut.lmax + 1)
    if sines is None and not cut.ky:
        factor, modes = cut.on_coefficients, np.where(alm_m(cut.lmax) > 0, 2, 1)
        sums = [np.bincount(alm_ell(cut.lmax), modes * factor[x] * factor[y]) for x, y in CMB_SPECTRA.values()]
        return np.array(sums) / (2 * ell + 1)
    turn, sine = _orientations(sines, 1, _FOR_A_SPECTRUM)
    factors = (cut.on_plane((each + 0.5) * turn, sine) for each in ell)
    return np.array([[np.mean(t[x] * t[y]) for x, y in CMB_SPECTRA.values()] for t in factors]).T


def kept_response(cut: Cut, sines: FloatArray | None, products: Estimators, theory: xr.Dataset) -> FloatArray:
    """The share of each estimator's response that is left, (estimator, L), on a flat sky.

    It is the mean over rings and directions of ∫ g f t(l) t(L − l) / ∫ g f, for the weights g and the kernel f.
    """
    from lenssim.theory.flat_n1 import Plane  # SciPy is slow to import

    lmax, top = products.multipoles.lmax, products.multipoles.lmax_phi
    nodes = np.unique(np.r_[np.geomspace(2, top, 16), np.linspace(2, top, 16)].round().astype(int))
    factors = product_factors(products, theory)
    kernel = lensing_kernel(products.response, lmax)
    whole, kept = np.zeros((2, len(factors), len(nodes)))

    @lru_cache(maxsize=1)  # neighbouring nodes have planes of one size
    def orientations(points: int) -> tuple[ComplexArray, FloatArray]:
        return _orientations(sines, points, max(4, _FOR_A_RESPONSE // points))

    for node, L in enumerate(nodes):
        plane = Plane(L, lmax, products.response)
        f = plane.harmonic_weight(kernel, products.mixing)
        summands = np.array([plane.harmonic_weight(each, products.mixing) * f for each in products.values()])
        whole[:, node] = factors[..., L] @ summands.sum(axis=(1, 2, 3, 4))
        overlap = _overlap(cut, *orientations(plane.l1.size), plane.l1, L)
        kept[:, node] = factors[..., L] @ np.tensordot(summands, overlap, axes=4)
    shares = np.where(whole != 0, kept * inverse(whole), 1)
    return np.array([np.interp(np.arange(top + 1), nodes, row) for row in shares])


def _overlap(cut: Cut, turn: ComplexArray, sine: FloatArray, first: ComplexArray, L: int) -> FloatArray:
    """The mean of t_X(l₁) t_Y(l₂) over the `_orientations`, as (X, Y, x, y), for the l₁ of the `Plane` at L."""

    def mean_product(leg: ComplexArray) -> FloatArray:
        legs = [x.reshape(-1, 1) * turn for x in (leg, (L * (L + 1)) ** 0.5 - leg)]
        if cut.transfer is None:  # then every field has the same factor, of 0 or 1
            sums = np.tile((cut.keeps(legs[0], sine) & cut.keeps(legs[1], sine)).sum(axis=1), (3, 3, 1))
        else:
            sums = np.einsum("Xps,Yps->XYp", *(cut.on_plane(x, sine) for x in legs))
        return np.asarray(sums.reshape(3, 3, *first.shape) / turn.shape[1])

    is_b = np.arange(3) == B
    one_leg_on_b = np.not_equal.outer(is_b, is_b)[..., None, None]
    return np.where(one_leg_on_b, mean_product(_nearest_odd_triangle(first, L)), mean_product(first))


def _nearest_odd_triangle(first: ComplexArray, L: int) -> ComplexArray:
    """l₁ of the nearest triangle with odd l₁ + l₂ + L. The sphere has no others for B with T or E, and at low L few."""
    base = (L * (L + 1)) ** 0.5
    one, two = abs(first), abs(base - first)
    difference = (2 * np.round((one - two + L - 1) / 2) - L + 1).clip(1 - L, L - 1)
    along = (one**2 - (one - difference) ** 2 + base**2) / (2 * base)
    return np.asarray(along + 1j * np.sqrt((one**2 - along**2).clip(0)))


def _orientations(sines: FloatArray | None, sets: int, count: int) -> tuple[ComplexArray, FloatArray]:
    """Directions as e^{iψ}, and sin θ, each (sets, count). Every set is an even lattice with a shift of its own."""
    shifts, steps = np.random.default_rng(0).random((2, sets, 1)), np.arange(count)
    turn, place = np.exp(1j * np.pi * (steps + shifts[0]) / count), (steps * _GOLDEN + shifts[1]) % 1
    sine: FloatArray = np.sqrt(1 - place**2) if sines is None else sines[(place * len(sines)).astype(int)]
    return turn, sine

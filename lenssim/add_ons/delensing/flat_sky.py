"""What the template of lensing B gains because its E and its estimate of φ come from the same sky.

Such a template is cubic in the sky: B(l) = ∫∫ G(l₁) E(l₁) · ½ F(l₂, l₃) X(l₂) X(l₃), with l₁ + l₂ + l₃ = l. The plain
theory pairs X₂ with X₃, or E₁ with another E₁. The other pairings, and N1, add several per cent. They are integrals
over up to six dimensions, which are sampled here on the flat sky, to first order in C^φφ.
"""

from typing import NamedTuple

import numpy as np

from lenssim.add_ons.delensing.filters import e_filter
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.sphere.products import Product
from lenssim.theory.flat_weights import Wavevectors, at_wavenumbers, ordered_weight
from lenssim.theory.spectra import B, E, Spectra
from lenssim.theory.weights import Estimators, lensing_kernel

# The terms are smooth in l. benchmarks/template.py measures what these many points and nodes leave.
_POINTS, _NODES = 2**15, 4
# A few small trials find how the points are best spread over rings of equal width.
_TRIALS, _TRIAL_POINTS, _RINGS = 3, 2**12, 16


class SameSky(NamedTuple):
    """The terms, each (l), in the template's power and in its spectrum with the observed B."""

    power: FloatArray
    cross: FloatArray


def same_sky_terms(
    products: Estimators,
    in_phi: FloatArray,
    total: FloatArray,
    pp: FloatArray,
    with_phi: FloatArray,
    lmax: int,
    seed: int = 0,
) -> SameSky:
    """The terms up to `lmax`, on skies whose T, E and B have the covariance `total`, (3, 3, l).

    `in_phi` has the factor on each product in the Wiener-filtered φ, and `with_phi` is that field's spectrum with φ.
    """
    integrand = _Integrand(products, in_phi, total, pp, with_phi)
    nodes = np.unique(np.linspace(2, lmax, _NODES).round())
    rng, reach, shares = np.random.default_rng(seed), products.multipoles.lmax + 1, np.full((3, _RINGS), 1 / _RINGS)
    for _ in range(_TRIALS):
        points, areas = _sample(shares, reach, _TRIAL_POINTS, rng)
        shares = _better_shares(abs(points) / reach, integrand(lmax / 2, points, areas)[0])
    found = [integrand(node + 0.5, *_sample(shares, reach, _POINTS, rng)).mean(axis=1) for node in nodes]
    ell = np.arange(lmax + 1)
    return SameSky(*(np.interp(ell, nodes, values) * (ell >= 2) for values in np.transpose(found)))


def _sample(shares: FloatArray, reach: float, count: int, rng: np.random.Generator) -> tuple[ComplexArray, FloatArray]:
    """Three sets of wavevectors, (3, point), with these `shares` in each ring; and the d²l / (2π)² of each point."""
    from scipy.stats import qmc  # slow to import

    uniform, edges = qmc.Sobol(6, seed=rng).random(count).T, np.linspace(0, 1, _RINGS + 1)
    radii = np.array(
        [np.interp(x, np.append(0, np.cumsum(each)), edges) for x, each in zip(uniform[::2], shares, strict=True)]
    )
    density = _RINGS * np.take_along_axis(shares, (radii * _RINGS).astype(int).clip(max=_RINGS - 1), axis=1)
    return reach * radii * np.exp(2j * np.pi * uniform[1::2]), reach**2 * radii / (2 * np.pi * density)


def _better_shares(radii: FloatArray, values: FloatArray) -> FloatArray:
    """Each ring's share of the integrand's size, (3, ring), with a tenth of the points kept evenly spread."""
    sizes = np.array([np.histogram(each, _RINGS, (0, 1), weights=abs(values))[0] for each in radii])
    shares = sizes * inverse(sizes.sum(axis=1, keepdims=True)) + 0.1 / _RINGS
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


class _Integrand:
    """Matrices are (T E B, T E B, point). A wavevector is a complex number."""

    def __init__(
        self, products: Estimators, in_phi: FloatArray, total: FloatArray, pp: FloatArray, with_phi: FloatArray
    ) -> None:
        lmax = products.multipoles.lmax

        def ladder(spin: int) -> FloatArray:
            return np.arange(lmax + 1) + 0.5

        self._products, self._in_phi, self._mixing = list(products.products(ladder).values()), in_phi, products.mixing
        self._lensing = lensing_kernel(products.response, lmax, ladder)
        self._template = lensing_kernel(Spectra(ee=e_filter(products)), lmax, ladder)
        self._total, self._pp, self._with_phi = total, pp, with_phi

    def __call__(self, l: float, points: ComplexArray, areas: FloatArray) -> FloatArray:
        """Samples, (2, point), of the terms in the power and in the cross-spectrum at this wavenumber."""
        l1, l2, other = points
        l3, to_b = l - l1 - l2, np.full(len(l1), -l, complex)
        c1, c2, c3 = (np.array([[at_wavenumbers(x, abs(k)) for x in row] for row in self._total]) for k in (l1, l2, l3))
        g1, g2, f23, f13 = self._g(l1, to_b), self._g(l2, to_b), self._estimator(l2, l3), self._estimator(l1, l3)
        pp, with_phi = (at_wavenumbers(x, abs(l - l1)) for x in (self._pp, self._with_phi))

        # Lensing pairs the template's E with a leg of the estimate, which leaves the other leg times φ.
        def left_over(g: FloatArray, estimator: FloatArray, at_e: ComplexArray) -> FloatArray:
            return np.asarray(g * np.einsum("acn,cn->an", estimator, self._kernel(at_e, l - l1 - at_e)[E]))

        once = left_over(g2, f13, l2) * areas[1]
        again = left_over(self._g(other, to_b), self._estimator(l1, l - l1 - other), other) * areas[2]
        cross = pp * np.einsum("an,an->n", once, self._kernel(l1, to_b)[:, B])
        power = 2 * g1 * with_phi * np.einsum("an,an->n", c1[E], once) + pp * np.einsum("an,abn,bn->n", once, c1, again)
        # Without lensing, each template's E pairs with a leg of the other's estimate.
        first = np.einsum("an,acn->cn", c1[E], f13)
        second = np.einsum("bn,bdn->dn", c2[E], f23)
        power += g1 * g2 * np.einsum("cn,cdn,dn->n", first, c3, second) * areas[1]
        # Lensing pairs two legs of one template with two of the other, as in N1. The third is the E, or either other.
        on_estimate = self._after_lensing(l2, l3, l1, c1, other, to_b)[:, :, E]
        on_e = self._after_lensing(l1, l2, l3, c3, other, to_b)[E]
        pairs = np.einsum("bcn,bcn->n", g1 * f23, on_estimate / 2 + on_e)
        power += pairs * at_wavenumbers(self._pp, abs(other)) * areas[1] * areas[2]
        return np.array([power * areas[0], cross * areas[0]])

    def _after_lensing(
        self,
        a: ComplexArray,
        b: ComplexArray,
        c: ComplexArray,
        of_c: FloatArray,
        lens: ComplexArray,
        to_b: ComplexArray,
    ) -> FloatArray:
        """The other template's weight, (3, 3, 3, point), as it meets three legs.

        A `lens` pairs the first two with legs of its own, and the spectra `of_c` pair the third.
        Each of its legs is in turn its E.
        """
        near_a, near_b = a - lens, b + lens
        weight = np.zeros((3, 3, 3, len(a)))
        weight[E] += self._g(near_a, to_b) * self._estimator(near_b, c)
        weight[:, E] += self._g(near_b, to_b) * self._estimator(near_a, c)
        weight[:, :, E] += self._g(c, to_b) * self._estimator(near_a, near_b)
        weight = np.einsum("adn,defn->aefn", self._kernel(a, -near_a), weight)
        weight = np.einsum("ben,aefn->abfn", self._kernel(b, -near_b), weight)
        return np.asarray(np.einsum("cfn,abfn->abcn", of_c, weight))

    def _kernel(self, l1: ComplexArray, l2: ComplexArray) -> FloatArray:
        """f, with ⟨X(l₁) X(l₂)⟩ = f φ(l₁ + l₂)."""
        return np.asarray(abs(l1 + l2) * _weight(self._lensing, self._mixing, *_turned(l1, l2)))

    def _g(self, at_e: ComplexArray, to_b: ComplexArray) -> FloatArray:
        return np.asarray(abs(at_e + to_b) * _weight(self._template, self._mixing, *_turned(at_e, to_b))[E, B])

    def _estimator(self, l1: ComplexArray, l2: ComplexArray) -> FloatArray:
        """F, of the estimators' part in the Wiener-filtered φ."""
        total, legs = np.zeros((3, 3, len(l1))), _turned(l1, l2)
        for product, in_phi in zip(self._products, self._in_phi, strict=True):
            if in_phi.any():
                total += at_wavenumbers(in_phi, abs(l1 + l2)) * _weight(product, self._mixing, *legs)
        return total


def _turned(l1: ComplexArray, l2: ComplexArray) -> tuple[Wavevectors, Wavevectors]:
    """Each pair of wavevectors, turned so that its sum lies along x."""
    turn = np.exp(-1j * np.angle(l1 + l2))
    return Wavevectors(l1 * turn), Wavevectors(l2 * turn)


def _weight(product: Product, mixing: FloatArray, l1: Wavevectors, l2: Wavevectors) -> FloatArray:
    """The symmetric weight of a product's gradient part on pairs that are `_turned`."""
    return ordered_weight(product, mixing, l1, l2) + ordered_weight(product, mixing, l2, l1).swapaxes(0, 1)

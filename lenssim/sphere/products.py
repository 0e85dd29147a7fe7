"""Quadratic forms on the sphere, as data.

Lensing and every estimator are sums of products of two spin-weighted maps. The transforms evaluate such a
description on skies, and `lenssim.theory.covariance` derives its spectra from the same description.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.grid import Grid
from lenssim.sphere.pairs import SkyPair

# Coefficients of many skies: an array with a row for each, or a list of such rows.
RowsOfAlm = ComplexArray | Sequence[ComplexArray]


@dataclass(frozen=True, eq=False)
class Leg:
    """The map Σ weight_l X_lm ₛY_lm, where X is row `field` of the input and s = `spin` has either sign."""

    field: int
    spin: int
    weight: FloatArray

    @cached_property
    def key(self) -> Hashable:
        """Equal for legs that share one transform: the map of spin −s is (−1)^s times the conjugate of spin s."""
        return self.field, abs(self.spin), self.weight.tobytes()

    @cached_property
    def lmax(self) -> int:
        """The highest l with any weight."""
        return int(np.flatnonzero(self.weight).max(initial=abs(self.spin)))

    def flipped(self) -> "Leg":
        return Leg(self.field, -self.spin, self.weight)


@dataclass(frozen=True)
class Term:
    coefficient: complex
    left: Leg
    right: Leg

    def flipped(self) -> "Term":
        """(−1)^spin times the complex conjugate."""
        return Term(self.coefficient.conjugate(), self.left.flipped(), self.right.flipped())

    @property
    def map_coefficient(self) -> complex:
        """The coefficient once each leg of negative spin is replaced by the conjugate of its positive-spin map."""
        return complex(self.coefficient * (-1) ** (min(self.left.spin, 0) + min(self.right.spin, 0)))


@dataclass(frozen=True)
class Product:
    """The map Σ terms = Σ (G + iC)_LM ₛY_LM, with s = `spin` >= 0. G is its gradient part and C its curl part."""

    spin: int
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, spin: int, terms: Iterable[Term]) -> "Product":
        """A product without the terms that vanish."""
        return cls(spin, tuple(term for term in terms if term.left.weight.any() and term.right.weight.any()))


def distinct_legs(products: Sequence[Product]) -> list[Leg]:
    """One leg of non-negative spin for each transform that the products need."""
    legs = (leg for product in products for term in product.terms for leg in (term.left, term.right))
    return list({leg.key: replace(leg, spin=abs(leg.spin)) for leg in legs}.values())


def product_band(products: Sequence[Product], lmax: int) -> int:
    """The degree of the integrand when the products are analysed up to `lmax`."""
    return lmax + max((term.left.lmax + term.right.lmax for p in products for term in p.terms), default=0)


@dataclass(frozen=True)
class Part:
    """Where the gradient (or curl) part of one product goes: it is added to `out`, (n, nalm), times `weight`."""

    product: int
    out: ComplexArray
    weight: FloatArray
    curl: bool = False


class Field(NamedTuple):
    """The map Σ weight_l (G + iC)_lm ₛY_lm of each sky, as far as `weight` reaches.

    `alm` is (n, G and C, nalm). C is absent for spin 0, and may be for a field that is only read.
    """

    alm: ComplexArray
    spin: int
    weight: FloatArray

    @property
    def maps(self) -> int:
        """How many real maps it takes."""
        return 2 if self.spin else 1

    def of(self, skies: slice) -> "Field":
        return self._replace(alm=self.alm[skies])


def sky_fields(skies: ComplexArray, weight: FloatArray) -> list[Field]:
    """The fields of (n, 3, nalm), whose maps are T, −Q and −U. `weight` is (l) or (T E B, l), with E as B."""
    of_t, of_p, _ = np.broadcast_to(weight, (3, weight.shape[-1]))
    return [Field(skies[:, :1], 0, of_t), Field(skies[:, 1:], 2, of_p)]


# Changes real maps (map, point) in place. They hold the given stretch of a grid's points, for one sky.
OnPixels = Callable[[FloatArray, slice], None]


class Transform(Protocol):
    """Spin transforms of a batch, fused with the work between them so that maps stay inside."""

    def __call__(
        self,
        fields: Sequence[RowsOfAlm],
        products: Sequence[Product],
        parts: Sequence[Part],
        pairs: Sequence[SkyPair] | None = None,
    ) -> None:
        """Evaluate `products` of `fields`, each (n, nalm) with its own lmax, and add the results to `parts`.

        The parts have a row for each of the `pairs` of skies. By default each sky is paired with itself.
        """

    def through_pixels(self, grid: Grid, inputs: Sequence[Field], change: OnPixels, outputs: Sequence[Field]) -> None:
        """Synthesize `inputs` on the grid, `change` their maps, and add the analysis of the first ones to `outputs`."""

    def to_pixels(self, grid: Grid, fields: Sequence[Field]) -> FloatArray:
        """The whole maps of these fields on the grid, (n, map, point)."""

    def from_pixels(self, grid: Grid, maps: FloatArray, fields: Sequence[Field]) -> None:
        """Add the analysis of such maps to `fields`."""

    def remap(self, skies: ComplexArray, potentials: ComplexArray, lmax: int) -> ComplexArray:
        """T, E, B up to `lmax` of X(n + ∇φ), with the polarization carried in parallel, for each potential.

        `skies` is (n, 3, nalm), and `potentials` (k·n, nalm), of which row i lenses sky i mod n.
        """


def raising(spin: int, lmax: int) -> FloatArray:
    """ð ₛY_lm = √((l − s)(l + s + 1)) ₛ₊₁Y_lm. Likewise ð̄ ₛY_lm = −raising(−s) ₛ₋₁Y_lm."""
    ell = np.arange(lmax + 1.0)
    return np.sqrt(np.where(ell >= abs(spin), (ell - spin) * (ell + spin + 1), 0.0))

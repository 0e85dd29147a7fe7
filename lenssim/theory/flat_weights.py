"""A product's weight on pairs of wavevectors of the flat sky. The multipole l stands for the wavenumber l + ½."""

from itertools import product as every

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.sphere.products import Leg, Product
from lenssim.theory.flat import spin_phase


class Wavevectors:
    """A set of l_x + i l_y. It keeps its phases and its places among the multipoles, which every leg needs."""

    def __init__(self, values: ComplexArray) -> None:
        self.shape, self._unit = values.shape, spin_phase(values)
        self._below, self._share = _between(np.abs(values))
        self._phases: dict[int, ComplexArray] = {}

    def phase(self, spin: int) -> ComplexArray:
        """The angular factor of a leg of this spin."""
        if spin not in self._phases:
            self._phases[spin] = self._unit**spin
        return self._phases[spin]

    def sampled(self, values: FloatArray) -> FloatArray:
        """A function of l, interpolated linearly, and 0 beyond its end."""
        return _interpolated(values, self._below, self._share)

    def weights(self, leg: Leg, mixing: FloatArray) -> list[tuple[int, FloatArray]]:
        """The leg's weight on each of T, E and B that it reads."""
        return [(i, self.sampled(row)) for i, row in enumerate(mixing[leg.field] * leg.weight) if row.any()]


def ordered_weight(product: Product, mixing: FloatArray, l1: Wavevectors, l2: Wavevectors) -> FloatArray:
    """A product's weight, (T E B, T E B, ...), with its left legs on l₁ and its right ones on l₂. L lies along x."""
    result: FloatArray = np.zeros((3, 3, *l1.shape))
    for term in product.terms:
        phases = l1.phase(term.left.spin) * l2.phase(term.right.spin)
        angular = (1j**product.spin * term.coefficient * phases).real
        for (i, first), (j, second) in every(l1.weights(term.left, mixing), l2.weights(term.right, mixing)):
            result[i, j] += angular * first * second
    return result


def at_wavenumbers(values: FloatArray, wavenumbers: FloatArray) -> FloatArray:
    """A function of l, interpolated linearly, and 0 beyond its end."""
    return _interpolated(values, *_between(wavenumbers))


def _between(wavenumbers: FloatArray) -> tuple[IntArray, FloatArray]:
    """The multipole below each wavenumber, and how far that is on the way to the next."""
    ell = (wavenumbers - 0.5).clip(0)
    below = ell.astype(int)
    return below, ell - below


def _interpolated(values: FloatArray, below: IntArray, share: FloatArray) -> FloatArray:
    padded = np.concatenate([values, [0, 0]])
    slopes = padded[1:] - padded[:-1]
    return np.asarray(padded[:-1].take(below, mode="clip") + share * slopes.take(below, mode="clip"))

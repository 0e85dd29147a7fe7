"""The filters of the template of lensing B: the B that Wiener-filtered E gains from a Wiener-filtered φ."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.theory.noise import product_factors
from lenssim.theory.quantities import power_factor
from lenssim.theory.spectra import E
from lenssim.theory.weights import Estimators, inverse_variance

# A combination with less than this share of its parts' variance is a duplicate, as MV is of the five.
_DUPLICATE = 1e-9


class Lenses(NamedTuple):
    """The fields that tell of φ: their spectra with φ, (field, L), and among themselves, (field, field, L)."""

    names: Sequence[str]
    cross: FloatArray
    covariance: FloatArray

    @property
    def weights(self) -> FloatArray:
        """Σ⁻¹ s, (field, L): the sum of the fields with these weights is the Wiener-filtered φ."""
        scale = np.sqrt(inverse(np.einsum("iiL->Li", self.covariance)))
        correlation = self.covariance.T * scale[:, :, None] * scale[:, None, :]
        inverted = np.linalg.pinv(correlation, rtol=_DUPLICATE, hermitian=True)
        return np.asarray(np.einsum("Li,Lij,Lj->iL", scale, inverted, scale * self.cross.T))


def lenses(
    names: Sequence[str],
    pp: FloatArray,
    theory: xr.Dataset,
    response: FloatArray,
    tracers: Mapping[str, tuple[FloatArray, FloatArray]],
    noise: FloatArray | None = None,
) -> Lenses:
    """The spectra of the named tracers, and estimators of `theory`, whose `response` is (estimator, L).

    A tracer is given as its spectra with κ and with itself. It has nothing but φ in common with the other fields.
    `noise`, (estimator, other, L), takes the place of the theory's.
    """
    lmax, estimators = theory.sizes["L"] - 1, [str(name) for name in theory["estimator"].values]
    pp = resized(pp, lmax) * (np.arange(lmax + 1) >= 2)
    noise = np.nan_to_num(theory["noise"].values if noise is None else noise, posinf=0, neginf=0)
    cross = np.zeros((len(names), lmax + 1))
    rest = np.zeros((len(names), len(names), lmax + 1))
    for i, name in enumerate(names):
        if name in tracers:
            with_kappa, power = (resized(spectrum, lmax) for spectrum in tracers[name])
            cross[i] = with_kappa * inverse(np.sqrt(power_factor(np.arange(lmax + 1), "convergence")))
            rest[i, i] = (power - cross[i] ** 2 * inverse(pp)).clip(0)
            continue
        row = estimators.index(name)
        cross[i] = response[row] * pp * (noise[row, row] > 0)
        for j, other in enumerate(names):
            if other in estimators:
                rest[i, j] = noise[row, estimators.index(other)]
    return Lenses(names, cross, cross[:, None] * cross * inverse(pp) + rest)


def e_filter(products: Estimators) -> FloatArray:
    """C^EE / (C^EE + N^EE), at the multipoles of E that the estimators use."""
    weights = inverse_variance(products.total, products.multipoles)
    return np.asarray(resized(products.response.ee, products.multipoles.lmax) * weights[E])


def product_weights(products: Estimators, theory: xr.Dataset, weights: Mapping[str, FloatArray]) -> FloatArray:
    """The factor on each product, (product, L), in the Wiener-filtered φ. `weights` has each field's part in that."""
    factors = product_factors(products, theory)
    total = np.zeros(factors.shape[1:])
    for name, of_products in zip(map(str, theory["estimator"].values), factors, strict=True):
        total += weights.get(name, 0) * of_products
    return total

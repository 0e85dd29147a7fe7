"""The responses of the unnormalized estimators: a matrix over φ and the contaminants, at each L."""

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.sphere.products import Product
from lenssim.theory.covariance import ProductSpectra
from lenssim.theory.spectra import B, Spectra
from lenssim.theory.weights import Estimators, ProductKey, lensing_kernel

# A response this far below the bound on its integral is rounding error: L is out of the estimator's reach.
_ROUNDING_FLOOR = 1e-11
# Fields whose responses are this close to proportional cannot be told apart.
_SINGULAR = 1e-7


def hardened_response(products: Estimators, response: Spectra) -> tuple[FloatArray, FloatArray]:
    """1/A_L as (gradient or curl, estimator, L), and the weights (..., product, L) that null the contaminants.

    The estimators are those of `products.pairs`. By parity a curl responds to no scalar, and is left as it is.
    """
    spectra, keys, lmax = unit_spectra(products), list(products), products.multipoles.lmax_phi
    kernels = {"phi": lensing_kernel(response, products.multipoles.lmax), **products.contaminant_kernels()}
    responses = np.zeros((2, len(products.pairs), lmax + 1))
    weights = np.zeros((2, len(products.pairs), len(keys), lmax + 1))
    for row, name in enumerate(products.pairs):
        own = {key: kernel for field, kernel in kernels.items() if (key := ProductKey(name, field)) in products}
        matrix = np.array(
            [[spectra(products[a], b) * ladder_factor(products[a], b, lmax) for b in own.values()] for a in own]
        )
        floor = _ROUNDING_FLOOR * np.array(
            [spectra.magnitude(products[a], b) * ladder_factor(b, b, lmax) for a, b in own.items()]
        )
        responses[0, row], weights[0, row, [keys.index(key) for key in own]] = _hardened(matrix[:, :, 0], floor)
        responses[1, row], weights[1, row, [keys.index(ProductKey(name))]] = _hardened(matrix[:1, :1, 1], floor[:1])
        # A dipole deflection hardly turns E into B, and a dipole curl is a rotation.
        if all((pair.observed == B) != (pair.unlensed == B) for pair in products.pairs[name]):
            responses[0, row, 1] = 0
        responses[1, row, 1] = 0
    return responses, weights


def unit_spectra(products: Estimators) -> ProductSpectra:
    """On unit fields, a product's cross-spectrum with a kernel is its response, Σ g f / (2L + 1)."""
    unit = np.eye(3)[:, :, None] * np.ones(products.multipoles.lmax + 1)
    return ProductSpectra(products.covariance(unit), products.multipoles.lmax_phi)


def ladder_factor(first: Product, second: Product, lmax: int) -> FloatArray:
    """√(L(L+1)) for each of two products that is of a deflection."""
    return (np.arange(lmax + 1.0) * np.arange(1.0, lmax + 2)) ** ((first.spin + second.spin) / 2)


def _hardened(matrix: FloatArray, floor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The first row of R⁻¹, from R as (estimate, field, L): weights that start with 1, and their response to φ.

    `floor` is the rounding error of R's diagonal. A contaminant out of reach needs no weight, and where φ cannot be
    told from the contaminants the response is 0.
    """
    diagonal = np.einsum("iiL->iL", matrix)
    scale = np.sqrt(inverse(diagonal * (diagonal > floor)))[1:]
    weights = np.ones_like(diagonal)
    if len(scale):
        block = np.moveaxis(matrix[1:, 1:] * scale * scale[:, None], -1, 0)
        weights[1:] = -np.einsum("iL,Lij->jL", matrix[0, 1:] * scale, np.linalg.pinv(block, rtol=_SINGULAR)) * scale
    response = (weights * matrix[:, 0]).sum(axis=0)
    return np.where(response > (weights**2 * floor).sum(axis=0) + _SINGULAR * diagonal[0], response, 0.0), weights

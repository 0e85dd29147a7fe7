"""Normalization A_L, noise covariance N_L and minimum-variance weights of the estimators."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse
from lenssim.sphere.products import Product
from lenssim.theory.covariance import ProductSpectra
from lenssim.theory.spectra import Spectra, field_covariance
from lenssim.theory.weights import ESTIMATORS, FIVE, Multipoles, TEFilter, estimator_products, lensing_kernel

# A response this far below the bound on its integral is rounding error: L is out of the estimator's reach.
_ROUNDING_FLOOR = 1e-11


class NoiseCurves(NamedTuple):
    """Over the estimators, in the order TT TE EE TB EB MV and then BB, and over L."""

    normalization: FloatArray
    noise: FloatArray
    mv_weight: FloatArray


def reconstruction_noise(
    response: Spectra,
    total: Spectra,
    *,
    lmin: int = 2,
    lmax: int,
    lmax_phi: int | None = None,
    te: TEFilter = "separable",
    lmin_t: int | None = None,
    lmax_t: int | None = None,
    lmin_p: int | None = None,
    lmax_p: int | None = None,
    bb: bool = False,
    curl: bool = False,
) -> xr.Dataset:
    """A_L, N_L and MV weights of the potential φ, as `normalization`, `noise` and `mv_weight`.

    `response` holds the spectra in the paper's f, and `total` those of the observed sky, noise included.
    `bb` adds the BB estimator, which stays out of MV. `curl` adds `curl_normalization`, `curl_noise` and
    `curl_mv_weight`. Where an estimator has no response, its A_L and N_L are infinite; at L = 0 all is zero.
    """
    multipoles = Multipoles.of(lmin, lmax, lmax_phi, lmin_t=lmin_t, lmax_t=lmax_t, lmin_p=lmin_p, lmax_p=lmax_p)
    products = estimator_products(response, total, multipoles, te=te, bb=bb)
    return noise_dataset(products, response, total, multipoles, curl=curl)


def noise_dataset(
    products: Mapping[str, Product], response: Spectra, total: Spectra, multipoles: Multipoles, *, curl: bool
) -> xr.Dataset:
    responses = raw_response(products, response, multipoles)
    covariances = raw_covariance(products, total, multipoles)
    names = [*ESTIMATORS, *list(products)[len(FIVE) :]]
    theory = xr.Dataset(coords={"estimator": names, "other": names, "L": np.arange(multipoles.lmax_phi + 1)})
    for part, (prefix, of) in enumerate([("", "the potential"), ("curl_", "the curl potential")][: 1 + curl]):
        curves = noise_curves(responses[part], covariances[part])
        curves.normalization[..., 0] = curves.noise[..., 0] = 0  # so that L(L+1) N_L is never NaN
        theory.update(curve_variables(curves, prefix, of))
    return theory


def curve_variables(curves: NoiseCurves, prefix: str, of: str) -> dict[str, Any]:
    declared = {
        "normalization": (("estimator", "L"), f"normalization A_L of {of}"),
        "noise": (("estimator", "other", "L"), f"Gaussian noise covariance N_L of {of}"),
        "mv_weight": (("estimator", "L"), f"weight in the minimum-variance estimate of {of}"),
    }
    return {
        prefix + name: (dimensions, getattr(curves, name), {"long_name": meaning, "units": "1"})
        for name, (dimensions, meaning) in declared.items()
    }


def raw_response(products: Mapping[str, Product], response: Spectra, multipoles: Multipoles) -> FloatArray:
    """1/A_L = Σ g f / (2L + 1), as (gradient or curl, estimator, L)."""
    unit = np.eye(3)[:, :, None] * np.ones(multipoles.lmax + 1)
    spectra, kernel = ProductSpectra(unit, multipoles.lmax_phi), lensing_kernel(response, multipoles.lmax)
    result = np.zeros((2, len(products), multipoles.lmax_phi + 1))
    for index, (name, product) in enumerate(products.items()):
        values = spectra(product, kernel)
        values[values <= _ROUNDING_FLOOR * spectra.magnitude(product, kernel)] = 0
        # A dipole deflection hardly turns E into B, and a dipole curl is a rotation.
        values[1, 1] = 0
        values[0, 1] *= name not in ("TB", "EB")
        result[:, index] = values
    return result * _ladder_squared(multipoles.lmax_phi)


def raw_covariance(products: Mapping[str, Product], total: Spectra, multipoles: Multipoles) -> FloatArray:
    """The Gaussian covariance of the unnormalized estimators, as (gradient or curl, estimator, other, L)."""
    spectra = ProductSpectra(field_covariance(total.up_to(multipoles.lmax)), multipoles.lmax_phi)
    result = np.zeros((2, len(products), len(products), multipoles.lmax_phi + 1))
    for (i, first), (j, second) in combinations_with_replacement(enumerate(products.values()), 2):
        result[:, i, j] = result[:, j, i] = spectra(first, second)
    return result * _ladder_squared(multipoles.lmax_phi)


def noise_curves(response: FloatArray, covariance: FloatArray) -> NoiseCurves:
    """Normalize the estimators, and insert MV after the five."""
    count, mv = len(response), len(FIVE)
    normalization = inverse(response)
    noise = covariance * normalization * normalization[:, None]
    weights = np.zeros_like(response)
    weights[:mv] = minimum_variance_weights(noise[:mv, :mv])
    mixture = np.insert(np.eye(count)[:, :, None] * np.ones(response.shape[-1]), mv, weights, axis=0)
    noise = np.einsum("aiL,ijL,bjL->abL", mixture, noise, mixture)
    normalization = np.insert(normalization, mv, noise[mv, mv], axis=0)
    estimator, ell = np.nonzero(normalization == 0)
    normalization[estimator, ell] = noise[estimator, estimator, ell] = np.inf
    return NoiseCurves(normalization, noise, np.insert(weights, mv, 0.0, axis=0))


def minimum_variance_weights(noise: FloatArray) -> FloatArray:
    """w = N⁻¹ 1 / (1ᵀ N⁻¹ 1) for each L, from (k, k, L). An estimator without response, N = 0, gets none."""
    scale = np.sqrt(inverse(np.einsum("iiL->Li", noise).clip(0)))
    correlation = np.moveaxis(noise, -1, 0) * scale[:, :, None] * scale[:, None]
    correlation += np.eye(len(noise)) * (scale == 0)[:, None]
    # The small ridge keeps estimators that coincide, at the edge of their reach, from making the matrix singular.
    weights = scale * np.linalg.solve(correlation + 1e-13 * np.eye(len(noise)), scale[..., None])[..., 0]
    result: FloatArray = weights.T * inverse(weights.sum(axis=1))
    return result


def _ladder_squared(lmax: int) -> FloatArray:
    return np.arange(lmax + 1.0) * np.arange(1.0, lmax + 2)

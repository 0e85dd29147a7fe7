"""The estimators' response, normalization A_L, noise covariance N_L and minimum-variance weights."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse
from lenssim.sphere.products import Product, raising
from lenssim.theory.covariance import ProductSpectra
from lenssim.theory.spectra import B, Spectra
from lenssim.theory.weights import (
    FIVE,
    Estimators,
    Harden,
    Multipoles,
    ProductKey,
    TEFilter,
    estimator_products,
    lensing_kernel,
)

# A response this far below the bound on its integral is rounding error: L is out of the estimator's reach.
_ROUNDING_FLOOR = 1e-11
# Fields whose responses are this close to proportional cannot be told apart.
_SINGULAR = 1e-7


class NoiseCurves(NamedTuple):
    """Over the estimators, with MV after the five, and over L."""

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
    lmin_b: int | None = None,
    bb: bool = False,
    curl: bool = False,
    estimators: Sequence[str] | None = None,
    harden: Harden | None = None,
) -> xr.Dataset:
    """The normalization A_L, the noise N_L and the minimum-variance weights of the estimators of φ.

    Parameters
    ----------
    response : Spectra
        The spectra in the estimators' weights, which say how the sky responds to a lens: the unlensed ones for
        first-order lensing, and the gradient spectra for the real sky.
    total : Spectra
        The spectra of the observed sky, with its beam-deconvolved noise. The filters are their inverse.
    lmin, lmax : int
        The lowest and the highest CMB multipole used.
    lmax_phi : int, optional
        The highest L, at most 2 `lmax`. Default: `lmax`.
    te : {"separable", "optimal"}
        The filter of TE. The optimal one has about 1% less noise, and needs several times as many transforms.
    lmin_t, lmax_t, lmin_p, lmax_p : int, optional
        The same limits for temperature alone, and for polarization alone.
    lmin_b : int, optional
        The lowest multipole of B alone. Default: `lmin_p`.
    bb : bool
        Add the estimator BB, which needs unlensed B modes and stays out of MV.
    curl : bool
        Also treat the curl of the deflection, which lensing does not make.
    estimators : sequence of str, optional
        Any of TT, TE, EE, TB, EB, MV, GMV, POL and SHEAR. Default: the first six.
    harden : sequence, optional
        The fields that the estimators must not respond to: "source", "mask", or an array u_l from l = 0 in the place of
        "source", for sources of that profile.

    Returns
    -------
    xarray.Dataset
        ``normalization`` and ``mv_weight`` are (estimator, L). ``noise`` is (estimator, other, L), the covariance of
        two estimators on Gaussian skies. With `curl`, the same three follow with ``curl_`` before their names. Where an
        estimator has no response, its A_L and N_L are infinite; at L = 0 all is zero.

    Examples
    --------
    >>> campaign = lenssim.Campaign(reconstruction={"lmax": 64})
    >>> response, total = lenssim.assumed_spectra(campaign)
    >>> noise = lenssim.reconstruction_noise(response, total, lmax=64)["noise"].sel(L=10)
    >>> bool(noise.sel(estimator="MV", other="MV") < noise.sel(estimator="TT", other="TT"))
    True
    """
    multipoles = Multipoles.of(
        lmin, lmax, lmax_phi, lmin_t=lmin_t, lmax_t=lmax_t, lmin_p=lmin_p, lmax_p=lmax_p, lmin_b=lmin_b
    )
    products = estimator_products(response, total, multipoles, te=te, bb=bb, estimators=estimators, harden=harden)
    return noise_dataset(products, response, total, multipoles, curl=curl)


def noise_dataset(
    products: Estimators, response: Spectra, total: Spectra, multipoles: Multipoles, *, curl: bool
) -> xr.Dataset:
    """Hardened estimators, and an MV whose five are not all shown, also get `product_weight`."""
    responses, combinations = hardened_response(products, response)
    covariances, mv = raw_covariance(products, total), "MV" in products.names
    computed = [*FIVE, "MV", *list(products.pairs)[len(FIVE) :]] if mv else list(products.pairs)
    names, shown = list(products.names), [computed.index(name) for name in products.names]
    theory = xr.Dataset(coords={"estimator": names, "other": names, "L": np.arange(multipoles.lmax_phi + 1)})
    parts = {"": "the potential", "curl_": "the curl potential"} if curl else {"": "the potential"}
    for part, (prefix, of) in enumerate(parts.items()):
        weights = combinations[part]
        normalization, noise, mv_weight = noise_curves(responses[part], _combined(covariances[part], weights), mv=mv)
        normalization[..., 0] = noise[..., 0] = 0  # so that L(L+1) N_L is never NaN
        curves = NoiseCurves(normalization[shown], noise[shown][:, shown], mv_weight[shown])
        theory.update(curve_variables(curves, prefix, of))
        if products.contaminants or shown != list(range(len(computed))):
            if mv:
                shares = (mv_weight * _finite(normalization))[: len(FIVE)] * inverse(normalization[len(FIVE)])
                weights = np.insert(weights, len(FIVE), np.einsum("iL,ipL->pL", shares, weights[: len(FIVE)]), axis=0)
            attributes = {"long_name": f"weight of each product in the unnormalized estimate of {of}", "units": "1"}
            theory[prefix + "product_weight"] = (("estimator", "product", "L"), weights[shown], attributes)
    return theory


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
            [[spectra(products[a], b) * _ladder_factor(products[a], b, lmax) for b in own.values()] for a in own]
        )
        floor = _ROUNDING_FLOOR * np.array(
            [spectra.magnitude(products[a], b) * _ladder_factor(products[a], b, lmax) for a, b in own.items()]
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


def product_factors(products: Mapping[ProductKey, Product], theory: xr.Dataset, prefix: str = "") -> FloatArray:
    """What each product's gradient part is multiplied by in each estimate of `theory`, as (estimator, product, L).

    With the prefix "curl_", it is the curl part.
    """
    names, keys = [str(name) for name in theory["estimator"].values], [key.estimator for key in products]
    normalization = _finite(theory[prefix + "normalization"].values)
    if prefix + "product_weight" in theory:
        factors = normalization[:, None] * theory[prefix + "product_weight"].values
    elif "MV" in names and not set(FIVE) <= set(names) and isinstance(products, Estimators):
        # The weights of MV were cut away with the five.
        whole = noise_dataset(products, products.response, products.total, products.multipoles, curl=bool(prefix))
        return product_factors(products, whole, prefix)[[products.names.index(name) for name in names]]
    else:
        factors = normalization[:, None] * np.equal.outer(names, keys)[..., None]
        if "MV" in names:
            factors[names.index("MV")] = np.einsum("iL,ipL->pL", theory[prefix + "mv_weight"].values, factors)
    return np.asarray(factors * _ladders(products, theory.sizes["L"] - 1))


def response_to(products: Estimators, theory: xr.Dataset, kernel: Product) -> FloatArray:
    """Each normalized estimator's response, (estimator, L), to a kernel on unit fields such as `lensing_kernel`'s."""
    spectra = unit_spectra(products)
    raw = np.array([spectra(product, kernel)[0] for product in products.values()])
    ladder = raising(0, products.multipoles.lmax_phi) ** kernel.spin
    return np.asarray(np.einsum("ipL,pL->iL", product_factors(products, theory), raw) * ladder)


def gaussian_noise(products: Estimators, theory: xr.Dataset, spectra: Spectra) -> FloatArray:
    """The normalized estimators' covariance on Gaussian skies, (estimator, other, L); 0 where they have no weight."""
    return _combined(
        raw_covariance(products, spectra)[0],
        product_factors(products, theory) * inverse(_ladders(products, theory.sizes["L"] - 1)),
    )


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


def raw_covariance(products: Estimators, total: Spectra) -> FloatArray:
    """The Gaussian covariance of the unnormalized estimators, as (gradient or curl, product, other, L)."""
    lmax_phi = products.multipoles.lmax_phi
    spectra = ProductSpectra(products.covariance(products.of_observed_sky(total)), lmax_phi)
    result = np.zeros((2, len(products), len(products), lmax_phi + 1))
    for (i, first), (j, second) in combinations_with_replacement(enumerate(products.values()), 2):
        result[:, i, j] = result[:, j, i] = spectra(first, second) * _ladder_factor(first, second, lmax_phi)
    return result


def noise_curves(response: FloatArray, covariance: FloatArray, *, mv: bool = True) -> NoiseCurves:
    """Normalize the estimators, and with `mv` insert MV after the five."""
    count, five = len(response), len(FIVE)
    normalization = inverse(response)
    noise: FloatArray = covariance * normalization * normalization[:, None]
    weights = np.zeros_like(response)
    if mv:
        weights[:five] = minimum_variance_weights(noise[:five, :five])
        noise = _combined(
            noise, np.insert(np.eye(count)[:, :, None] * np.ones(response.shape[-1]), five, weights, axis=0)
        )
        normalization = np.insert(normalization, five, noise[five, five], axis=0)
        weights = np.insert(weights, five, 0.0, axis=0)
    estimator, ell = np.nonzero(normalization == 0)
    normalization[estimator, ell] = noise[estimator, estimator, ell] = np.inf
    return NoiseCurves(normalization, noise, weights)


def minimum_variance_weights(noise: FloatArray) -> FloatArray:
    """w = N⁻¹ 1 / (1ᵀ N⁻¹ 1) for each L, from (k, k, L). An estimator without response, N = 0, gets none."""
    scale = np.sqrt(inverse(np.einsum("iiL->Li", noise).clip(0)))
    correlation = np.moveaxis(noise, -1, 0) * scale[:, :, None] * scale[:, None]
    correlation += np.eye(len(noise)) * (scale == 0)[:, None]
    # The small ridge keeps estimators that coincide, at the edge of their reach, from making the matrix singular.
    weights = scale * np.linalg.solve(correlation + 1e-13 * np.eye(len(noise)), scale[..., None])[..., 0]
    return np.asarray(weights.T * inverse(weights.sum(axis=1)))


def _hardened(matrix: FloatArray, floor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The first row of R⁻¹, from R as (estimate, field, L): weights that start with 1, and their response to φ.

    `floor` is the rounding error of R's diagonal. A contaminant out of reach needs no weight, and where φ cannot be
    told from the contaminants the response is 0.
    """
    diagonal = np.einsum("iiL->iL", matrix)
    scale = np.sqrt(inverse(diagonal * (diagonal > floor)))[1:]
    weights = np.ones_like(diagonal)
    block = np.moveaxis(matrix[1:, 1:] * scale * scale[:, None], -1, 0)
    weights[1:] = -np.einsum("iL,Lij->jL", matrix[0, 1:] * scale, np.linalg.pinv(block, rtol=_SINGULAR)) * scale
    response = (weights * matrix[:, 0]).sum(axis=0)
    return np.where(response > (weights**2 * floor).sum(axis=0) + _SINGULAR * diagonal[0], response, 0.0), weights


def _combined(covariance: FloatArray, weights: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("aiL,ijL,bjL->abL", weights, covariance, weights))


def _finite(normalization: FloatArray) -> FloatArray:
    return np.nan_to_num(normalization, posinf=0.0)


def _ladders(products: Mapping[ProductKey, Product], lmax: int) -> FloatArray:
    """A product's gradient part becomes an estimate of φ through √(L(L+1)) for each unit of its spin."""
    return np.array([raising(0, lmax) ** product.spin for product in products.values()])


def _ladder_factor(first: Product, second: Product, lmax: int) -> FloatArray:
    """√(L(L+1)) for each unit of spin of two products."""
    return (np.arange(lmax + 1.0) * np.arange(1.0, lmax + 2)) ** ((first.spin + second.spin) / 2)

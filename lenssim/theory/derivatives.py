"""How the response and N0 change with the sky's spectra, while the estimators' weights and filters stay fixed."""

from itertools import combinations_with_replacement

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray
from lenssim.sphere.products import raising
from lenssim.theory.covariance import ProductSpectra
from lenssim.theory.noise import product_factors, unit_spectra
from lenssim.theory.spectra import CMB_SPECTRA, Spectra
from lenssim.theory.weights import Estimators, lensing_kernel


def response_derivatives(products: Estimators, theory: xr.Dataset, windows: FloatArray) -> dict[str, FloatArray]:
    """d(`windows` @ R)/dC_l by the CMB's spectra in f, each (estimator, band, l). R is 1 for the assumed spectra."""
    lmax, spectra = products.multipoles.lmax, unit_spectra(products)
    factors = product_factors(products, theory) * raising(0, products.multipoles.lmax_phi)
    windows = np.broadcast_to(windows, (len(factors), *windows.shape[-2:]))  # each estimator may have its own
    unit = products.covariance(np.eye(3)[:, :, None] * np.ones(lmax + 1))
    result: dict[str, FloatArray] = {name: np.zeros((*windows.shape[:2], lmax + 1)) for name in CMB_SPECTRA}
    for name, total in result.items():
        kernel = lensing_kernel(Spectra(**{name: np.ones(lmax + 1)}), lmax)  # its right legs carry the spectrum
        for index, product in enumerate(products.values()):
            for row in np.flatnonzero(factors[:, index].any(axis=-1)):
                slopes = spectra.slopes(product, kernel, windows[row] * factors[row, index])
                total[row] += np.einsum("bxyl,xyl->bl", slopes[:, 1], unit)
    return result


def noise_derivatives(
    products: Estimators, theory: xr.Dataset, observed: Spectra, windows: FloatArray
) -> dict[str, FloatArray]:
    """d(`windows` @ N0)/dC_l by the `observed` spectra, each (estimator, band, l)."""
    factors = product_factors(products, theory)
    covariance = products.covariance(products.of_observed_sky(observed))
    spectra = ProductSpectra(covariance, products.multipoles.lmax_phi)
    total = np.zeros((len(factors), len(windows), *covariance.shape))
    for (i, first), (j, second) in combinations_with_replacement(enumerate(products.values()), 2):
        for row, factor in zip(total, factors[:, i] * factors[:, j] * (1 + (i != j)), strict=True):
            if factor.any():
                row += spectra.slopes(first, second, windows * factor).sum(axis=1)
    by_sky = np.einsum("ebxyl,xXl,yYl->XYebl", total, products.mixing, products.mixing)
    return {name: by_sky[x, y] + (x != y) * by_sky[y, x] for name, (x, y) in CMB_SPECTRA.items()}

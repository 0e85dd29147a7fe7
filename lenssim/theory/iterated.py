"""What theory says of the most probable φ: the noise of a quadratic estimator on a sky that it has delensed itself."""

from dataclasses import replace

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.noise import noise_dataset
from lenssim.theory.spectra import Spectra, cmb_rows, from_rows
from lenssim.theory.weights import MAP, Multipoles, estimator_products

_TOLERANCE, _MOST_ROUNDS = 3e-3, 30


def with_all_of_phi(multipoles: Multipoles, lmax_phi: int) -> Multipoles:
    """The multipoles, with L as far as a sky's lenses up to `lmax_phi` couple two of them. MAP solves for all those."""
    return replace(multipoles, lmax_phi=min(lmax_phi, 2 * multipoles.lmax))


def lensed_spectra(unlensed: Spectra, pp: FloatArray, lmax: int) -> Spectra:
    """The spectra after lensing by potentials of the spectrum `pp`, with 0 for the values that no sky can have."""
    rows = as_rows(lensed(of_fields(unlensed), pp, lmax)) * (np.arange(lmax + 1) >= 2)
    rows[:3] = rows[:3].clip(0)
    rows[3] *= rows[3] ** 2 <= rows[0] * rows[1]
    return from_rows(rows)


def joint_response(cmb: Spectra, rest: Spectra, multipoles: Multipoles, estimator: str) -> FloatArray:
    """R_L = 1/N_L of GMV or POL, on a sky of the spectra `cmb`, with the noise and foregrounds `rest`."""
    cmb = from_rows(cmb_rows(cmb.up_to(multipoles.lmax)))
    total = cmb + rest.up_to(multipoles.lmax)
    response = cmb.replace(bb=0 * cmb.bb)
    products = estimator_products(response, total, multipoles, te="separable", bb=False, estimators=[estimator])
    return inverse(noise_dataset(products, response, total, multipoles, curl=False)["noise"].values[0, 0])


def noise_of_map(unlensed: Spectra, rest: Spectra, multipoles: Multipoles, estimator: str) -> FloatArray:
    """N_L, once it agrees with spectra that are lensed by the part of `unlensed.pp` that the map leaves.

    N1 is left out. It is infinite where there is no response.
    """
    left, size = unlensed.pp, multipoles.lmax_phi + 1
    for _ in range(_MOST_ROUNDS):
        response = joint_response(lensed_spectra(unlensed, left, multipoles.lmax), rest, multipoles, estimator)
        before, left = left, unlensed.pp / (1 + unlensed.pp * resized(response, unlensed.lmax))
        if np.allclose(left[:size], before[:size], rtol=_TOLERANCE, atol=0):
            break
    return np.where(response > 0, inverse(response), np.inf)


def with_noise_of_map(theory: xr.Dataset, noise: FloatArray) -> xr.Dataset:
    """The noise curves, with this N_L for MAP at the L that its first step responds to."""
    row, curves = list(theory["estimator"].values).index(MAP), theory["noise"].values
    own = np.where(np.isfinite(curves[row, row]), resized(noise, curves.shape[-1] - 1, np.inf), np.inf)
    own[0] = 0
    return theory.assign(noise=theory["noise"].copy(data=with_row_of_map(curves, row, own)))


def with_row_of_map(covariance: FloatArray, row: int, noise: FloatArray) -> FloatArray:
    """A copy of the estimators' covariance, (estimator, other, L), with this noise for MAP in its `row`.

    The best estimator's noise is also its covariance with any other. Where another has less noise, it is that one's.
    """
    result, variance = covariance.copy(), np.einsum("iiL->iL", covariance)
    result[row] = result[:, row] = np.where(np.isfinite(variance + noise), np.minimum(variance, noise), 0)
    result[row, row] = noise
    return result


def wiener_weight(pp: FloatArray, noise: FloatArray) -> FloatArray:
    """W_L = C^φφ / (C^φφ + N_L), as far as `noise` goes: the most probable φ is about W times the true one."""
    pp = resized(pp, len(noise) - 1)
    return np.asarray(pp * inverse(pp + noise))

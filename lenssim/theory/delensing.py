"""The noise after iterating between reconstruction and delensing (Smith et al. 2012)."""

from collections.abc import Callable

import numpy as np

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.errors import InputError
from lenssim.theory.covariance import ProductSpectra
from lenssim.theory.first_order import lensing_products
from lenssim.theory.spectra import PHI, B, E, Spectra
from lenssim.theory.weights import Multipoles, inverse_variance

_TOLERANCE, _MOST_ROUNDS = 1e-4, 200


def iterated_noise(
    noise_for: Callable[[Spectra], FloatArray], signal: Spectra, total: Spectra, multipoles: Multipoles
) -> tuple[FloatArray, FloatArray]:
    """One estimator's N_L, and the B power that delensing with it removes, once they agree with each other.

    `noise_for` gives N_L for total spectra. `signal` holds EE and `pp`. The template of lensing B is the first-order
    one, from Wiener-filtered E and φ at the multipoles that the reconstruction uses.
    """
    lmax, lmax_phi = multipoles.lmax, multipoles.lmax_phi
    total, pp = total.up_to(lmax), resized(signal.pp, lmax_phi) * (np.arange(lmax_phi + 1) >= 2)
    weights = inverse_variance(total, multipoles)
    known_e = resized(signal.ee, lmax) ** 2 * weights[E]
    noise = noise_for(total)
    for _ in range(_MOST_ROUNDS):
        removed = lensing_b(known_e, pp**2 * inverse(pp + noise), lmax).clip(0)
        if (removed * weights[B] >= 1).any():
            break
        previous, noise = noise, noise_for(total.replace(bb=(total.bb - removed).clip(0)))
        if np.allclose(noise, previous, rtol=_TOLERANCE, atol=0):
            return noise, removed
    raise InputError(
        "Iterated delensing does not settle, since it leaves next to no B power. "
        "Give the polarization some noise, and lensed spectra whose BB belongs to their EE and PP."
    )


def lensing_b(ee: FloatArray, pp: FloatArray, lmax: int) -> FloatArray:
    """The B power of first order, up to `lmax`. It is linear in `ee` and in `pp`, which may be cross-spectra."""
    top = max(len(ee), len(pp)) - 1
    covariance = np.zeros((PHI + 1, PHI + 1, top + 1))
    covariance[E, E], covariance[PHI, PHI] = resized(ee, top), resized(pp, top)
    _, polarization = lensing_products(len(ee) - 1, len(pp) - 1, with_b=False)
    return np.asarray(ProductSpectra(covariance, lmax)(polarization, polarization)[1])

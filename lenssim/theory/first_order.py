"""First-order lensing as products of legs, and the power that it adds."""

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.sphere.products import Leg, Product, Term, raising
from lenssim.theory.covariance import ProductSpectra
from lenssim.theory.spectra import PHI, B, E, Spectra, T, field_covariance

# T = Σ T_lm Y_lm, and P = Q + iU = −Σ (E + iB)_lm ₂Y_lm.
PHASE = {T: 1 + 0j, E: -1 + 0j, B: -1j}


def lensing_products(lmax_sky: int, lmax_phi: int, *, with_b: bool) -> tuple[Product, Product]:
    """δT = Re(ð̄φ ðT), and −δP = −½(ð̄φ ðP + ðφ ð̄P), whose gradient and curl parts are δE and δB."""
    raised_phi = Leg(PHI, 1, raising(0, lmax_phi))  # ðφ; flipped, it is −ð̄φ
    temperature = [Term(-1, raised_phi.flipped(), Leg(T, 1, raising(0, lmax_sky)))]
    polarization = []
    for field in (E, B) if with_b else (E,):
        polarization += [
            Term(PHASE[field] / 2, raised_phi.flipped(), Leg(field, 3, raising(2, lmax_sky))),
            Term(PHASE[field] / 2, raised_phi, Leg(field, 1, raising(-2, lmax_sky))),
        ]
    return Product.of(0, temperature), Product.of(2, polarization)


def added_power(unlensed: Spectra, *, lmax_sky: int, lmax_phi: int, lmax: int) -> FloatArray:
    """⟨δX δY⟩ for TT, EE, BB, TE as (4, lmax + 1), for a sky and a potential with these band limits."""
    covariance = field_covariance(unlensed.up_to(max(lmax_sky, lmax_phi)))
    temperature, polarization = lensing_products(lmax_sky, lmax_phi, with_b=bool(unlensed.bb.any()))
    spectra = ProductSpectra(covariance, lmax)
    ee, bb = spectra(polarization, polarization)
    return np.array([spectra(temperature, temperature)[0], ee, bb, spectra(temperature, polarization)[0]])

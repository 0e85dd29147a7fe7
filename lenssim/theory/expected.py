"""The spectra of a simulated sky, and how it responds to a Gaussian φ.

By Stein's lemma, ⟨X Y φ⟩ is the mean derivative of X Y by φ. So the kernel f is set by the correlations of the sky's
gradient with the observed fields, and exact lensing, a beam and a mask change those alone.
"""

import numpy as np

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.sphere.products import Leg, Product, Term, raising
from lenssim.theory.correlations import Correlations, masked
from lenssim.theory.first_order import PHASE, added_power
from lenssim.theory.spectra import B, E, Spectra, T, cmb_rows


def first_order_spectra(unlensed: Spectra, lmax_sky: int, lmax_phi: int, lmax: int) -> FloatArray:
    """TT, EE, BB, TE of a sky that is lensed to first order, with these band limits."""
    added = added_power(unlensed, lmax_sky=lmax_sky, lmax_phi=lmax_phi, lmax=lmax)
    added[:3] = added[:3].clip(0)
    return added + cmb_rows(unlensed.up_to(lmax))


def of_gradients(cl: Spectra) -> Correlations:
    """The correlations of ðT (spin 1) and the two gradients of P (spins 3 and −1), with T and with E ± iB."""
    plus, minus = cl.ee + cl.bb, cl.ee - cl.bb
    rows = {1: (cl.tt, cl.te, cl.te), 3: (-cl.te, -plus, -minus), -1: (-cl.te, -minus, -plus)}
    ladder = {1: raising(0, cl.lmax), 3: raising(2, cl.lmax), -1: raising(-2, cl.lmax)}
    return {(s, t): x * ladder[s] for s, row in rows.items() for t, x in zip((0, 2, -2), row, strict=True)}


def kernel(w: Correlations, seen: FloatArray) -> Product:
    """f on unit fields, as far as `seen` reaches: the weight, (l) or (T P, l), with which the lensed leg is seen."""
    seen_t, seen_p = np.broadcast_to(seen, (2, seen.shape[-1]))
    lensed_legs = [(1 + 0j, Leg(T, 0, seen_t), 1)]
    for field in (E, B):
        lensed_legs += [
            (PHASE[field].conjugate() / 2, Leg(field, -2, seen_p), 3),
            (PHASE[field] / 2, Leg(field, 2, seen_p), -1),
        ]
    terms = []
    for phase, leg, s in lensed_legs:
        sources = (T, 1, w[s, 0]), (E, 1, (w[s, 2] + w[s, -2]) / 2), (B, 1j, (w[s, 2] - w[s, -2]) / 2)
        terms += [Term(phase * turn, leg, Leg(field, s, resized(x, len(seen_t) - 1))) for field, turn, x in sources]
    return Product.of(1, terms)


def through_mask(w: Correlations, mask_spectra: FloatArray, beams: FloatArray, lmax: int) -> Correlations:
    """Times `beams`, which end at the sky's last l; masked; and with the beams undone.

    Both are (T P, T P, l), and each correlation takes the entry of its two fields.
    """
    result = {}
    for spins, values in w.items():
        fields = int(spins[0] not in (0, 1)), int(spins[1] != 0)
        seen = {spins: resized(values, beams.shape[-1] - 1) * beams[fields]}
        result[spins] = masked(seen, mask_spectra[fields], lmax)[spins] * inverse(beams[fields][: lmax + 1])
    return result


def masked_kernels(w: Correlations, mask_spectra: FloatArray, beams: FloatArray, lmax: int) -> tuple[Product, Product]:
    """Two limits of f under a mask, for `beams` (T P, l). Without a beam they coincide, and are exact.

    The mask moves both legs by one wavevector, along the slope of their beams. For L ≪ l the legs are opposite and
    their beams change alike, which is the first limit. In the second they change independently, as at right angles.
    """
    aligned = kernel(through_mask(w, mask_spectra, beams[:, None] * beams, lmax), np.ones(lmax + 1))
    seen = []
    for field, beam in enumerate(beams):
        spectrum = mask_spectra[field, field]
        mean_square = (2 * np.arange(len(spectrum)) + 1) @ spectrum / (4 * np.pi)
        seen.append(masked({(0, 0): beam}, spectrum, lmax)[0, 0] * inverse(beam[: lmax + 1]) / mean_square)
    return aligned, kernel(through_mask(w, mask_spectra, np.array([beams, beams]), lmax), np.array(seen))


def blurred_fraction(mask_spectrum: FloatArray, beam: FloatArray) -> float:
    """The part of the mask's power that the beam would smooth away, about σ²⟨K²⟩/2 for its wavenumbers K.

    Both limits of `masked_kernels` leave out a term of this size, σ²(K·L)² beside L², in which the shift of the
    gradient meets the change of the beams.
    """
    envelope = np.maximum.accumulate(beam[::-1])[::-1] / beam.max()
    smoothing = np.interp(ell := np.arange(len(mask_spectrum)), np.arange(len(beam)), envelope)
    return 1 - float(np.average(smoothing, weights=(2 * ell + 1) * mask_spectrum))

"""The spectra of the template of lensing B modes, and the bias that makes it look better than it is."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.add_ons.delensing.filters import Lenses, e_filter, product_weights
from lenssim.add_ons.delensing.flat_sky import same_sky_terms
from lenssim.arrays import FloatArray, inverse, resized
from lenssim.sphere.products import raising
from lenssim.theory.delensing import lensing_b
from lenssim.theory.spectra import B, E, field_covariance, from_rows
from lenssim.theory.weights import MAP, Estimators

# The terms of one sky are sampled, of first order, and flat. As for N1, curvature is a share that falls as 1/lmax.
_ERROR_OF_TERMS, _CURVATURE = 0.06, 8


class TemplateSky(NamedTuple):
    """What is true of a sky, whatever the filters assume.

    That is the spectra of φ, of E with its gradient, and TT, EE, BB and TE as observed; and the fields that tell of φ.
    """

    pp: FloatArray
    gradient_ee: FloatArray
    total: FloatArray
    fields: Lenses


class TemplateSpectra(NamedTuple):
    """Each is (l). `cross` is with the observed B, and `own_share` is the D_l that both spectra hold.

    The allowances are how far off the two may be.
    """

    power: FloatArray
    cross: FloatArray
    own_share: FloatArray
    power_allowance: FloatArray
    cross_allowance: FloatArray


def template_spectra(
    products: Estimators,
    theory: xr.Dataset,
    weights: FloatArray,
    sky: TemplateSky,
    lmax: int,
    overlaps: FloatArray | None = None,
) -> TemplateSpectra:
    """The expected spectra of the template with these `weights` on the sky's fields, up to `lmax`.

    Under masks, each place is taken as a whole sphere with the weights that they have there. `overlaps` then has the
    means of M² u v, with M the mask of polarization, for all u and v among 1 and the fields' weights.
    """
    fields, of_e = sky.fields, e_filter(products)
    overlaps = np.ones((len(weights) + 1,) * 2) if overlaps is None else overlaps
    with_phi = np.einsum("i,iL,iL->L", overlaps[0, 1:], weights, fields.cross)
    with_itself = np.einsum("ij,iL,jL,ijL->L", overlaps[1:, 1:], weights, weights, fields.covariance)
    cross = lensing_b(of_e * sky.gradient_ee, with_phi, lmax)
    power = lensing_b(of_e**2 * sky.total[E], with_itself, lmax)
    places = [place for place, name in enumerate(fields.names, 1) if name in theory["estimator"]]
    if not places:
        zero = np.zeros(lmax + 1)
        return TemplateSpectra(power, cross, own_share=zero, power_allowance=zero, cross_allowance=zero)

    total = field_covariance(from_rows(sky.total))[:3, :3]
    in_phi, place = product_weights(products, theory, dict(zip(fields.names, weights, strict=True))), places[0]
    in_terms = 0 * in_phi if MAP in fields.names else in_phi  # they come from lensing that an estimator leaves out
    same_sky = same_sky_terms(products, in_terms, total, sky.pp, (weights * fields.cross).sum(axis=0), lmax)
    cross, power = cross + overlaps[0, place] * same_sky.cross, power + overlaps[place, place] * same_sky.power
    share = own_share(products, in_phi, total, lmax) * overlaps[0, place] / overlaps[0, 0]
    false_cross = share * overlaps[0, 0] * sky.total[B, : lmax + 1]
    error = _ERROR_OF_TERMS + _CURVATURE / products.multipoles.lmax
    return TemplateSpectra(
        power=power + share * (false_cross + 2 * cross),
        cross=cross + false_cross,
        own_share=share,
        power_allowance=error * np.abs(same_sky.power),
        cross_allowance=error * np.abs(same_sky.cross),
    )


def share_left(power: FloatArray, cross: FloatArray, lensing: FloatArray) -> FloatArray:
    """The share of the `lensing` B power that is left once the template is subtracted."""
    return np.asarray((lensing - 2 * cross + power) * inverse(lensing))


def own_share_note(share: FloatArray) -> str:
    """What to tell a user of a template with this D_l; empty if it has none."""
    if not share.any():
        return ""
    mean = float(np.average(share[2:], weights=2 * np.arange(2, len(share)) + 1))
    return (
        f"The estimate of φ uses the B modes that are cleaned, so the template holds {mean:.1%} of them, even with no "
        f"lensing. Delensing looks better than it is, and scales primordial B power by {(1 - mean) ** 2:.2f}. "
        f"Set reconstruction.lmin_b to {len(share)} or more; with a mask, add the width in l that it couples."
    )


def own_share(products: Estimators, in_phi: FloatArray, total: FloatArray, lmax: int) -> FloatArray:
    """D_l: the share of the observed B that comes back in the template, even with no lensing.

    An estimate that multiplies B by E meets the template's own E, and leaves B behind. `in_phi` has the factor on
    each product in the Wiener-filtered φ, and `total` is the covariance of T, E and B. The small terms that hardening
    against a mask adds are left out.
    """
    used, share = products.multipoles, np.zeros(lmax + 1)
    with_e = np.einsum("fXl,Xl->fl", products.mixing, total[:, E])
    for key, factor in zip(products, in_phi * inverse(raising(0, used.lmax_phi)), strict=True):
        for pair in products.pairs[key.estimator]:
            if key.field == "phi" and (pair.observed, pair.unlensed) == (B, E) and factor.any():
                (_, of_b), (field, of_partner) = pair.filtered, pair.predicted
                share += resized(of_b, lmax) * lensing_b(e_filter(products) * of_partner * with_e[field], factor, lmax)
    return share

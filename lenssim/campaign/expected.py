"""What a campaign's skies should give, from the inputs that its dataset holds."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray, FloatArray, inverse, resized
from lenssim.campaign.variables import Fixed
from lenssim.sky.gaussian import draw_potential
from lenssim.sky.noise_model import NoiseModel, noise_variances, patches
from lenssim.sphere.alm import cross_spectra
from lenssim.sphere.products import Product
from lenssim.theory.correlations import Correlations, as_rows, lensed, of_fields
from lenssim.theory.cuts import kept_power, kept_response
from lenssim.theory.expected import (
    blurred_fraction,
    first_order_spectra,
    kernel,
    masked_kernels,
    of_gradients,
    through_mask,
)
from lenssim.theory.instrument import usable_beam
from lenssim.theory.noise import response_to
from lenssim.theory.spectra import E, Spectra, T, from_rows
from lenssim.theory.weights import Estimators, lensing_kernel

# Where the noise is this many times the signal, rounding has taken the signal out of their sum.
_DROWNED = 1e6
# Which of T, E and B an area sees.
_ALL_FIELDS, _T_ALONE, _P_ALONE = np.array([[1, 1, 1], [1, 0, 0], [0, 1, 1]], bool)[..., None]


class Area(NamedTuple):
    """A part of the sky in which the filter is the same everywhere.

    `products` are the estimators as they act there, and `response` is theirs, (estimator, L). `extra_noise`, (4, l),
    is what the noise there exceeds the assumed one by.
    """

    fraction: float
    products: Estimators
    response: FloatArray
    extra_noise: FloatArray


def with_expectations(fixed: Fixed) -> Fixed:
    """The fixed part, with the spectra and the response that theory expects."""
    if fixed.plan.filter.optimal:  # that filter needs no taper
        tapered = {"mask": fixed.mask, "mask_p": fixed.mask_p}
        fixed = fixed.with_arrays(**{name: (x > 0).astype(x.dtype) for name, x in tapered.items() if x is not None})
    footprint = _footprint(fixed)
    fixed = fixed.with_arrays(
        cl_input_expected=resized(_potential_spectrum(fixed), fixed.plan.multipoles.lmax_phi),
        cl_cmb_expected=_observed_spectra(fixed, footprint),
    )
    if not fixed.plan.filter.optimal:
        response, allowance = _response(fixed, footprint)
        if fixed.plan.survey.cuts_modes:
            response = response * kept_response(fixed.cut, _sines(fixed), fixed.products, fixed.dataset)
        return _with_two_masks(fixed.with_arrays(response_expected=response, response_allowance=allowance))
    # This neglects the edges of the areas. It is good to some per cent, and is not judged.
    areas = even_areas(fixed := fixed.with_arrays(cl_filter=_filter_signal(fixed)))
    response, square = (np.sum([x.fraction * x.response**power for x in areas], axis=0) for power in (1, 2))
    spread = sum(area.fraction for area in areas) * square * inverse(np.square(response))
    spread = np.maximum(1, spread)
    if fixed.mask_p is not None:  # the spread is counted over the mask of T
        spread *= fixed.mask_moment(2) / sum(area.fraction for area in areas)
    return _with_two_masks(fixed).with_arrays(
        response_expected=response, response_allowance=0 * spread, response_spread=spread
    )


def even_areas(fixed: Fixed) -> list[Area]:
    """A few areas, in each of which the noise is even and the same fields are seen."""
    products, size = fixed.products, fixed.plan.multipoles.lmax + 1
    if not fixed.plan.filter.optimal:
        return _masked_areas(fixed)
    model, areas, true_kernel = noise_model(fixed), [], kernel(true_gradients(fixed), np.ones(size))
    assumed = response_to(products, fixed.dataset, lensing_kernel(products.response, size - 1))
    white = np.zeros((4, size))
    white[:3, 2:] = model.white[:, None] * inverse(usable_beam(fixed.beams[:, 2:size]) ** 2)
    of_t, of_p = pixel_variances(fixed, filter_nside(fixed))
    t_is_seen, p_is_seen = ~np.isnan(of_t), ~np.isnan(of_p)
    for fields in (_ALL_FIELDS, _T_ALONE, _P_ALONE):
        here = (t_is_seen == fields[T]) & (p_is_seen == fields[E])
        for fraction, variance in zip(*patches(np.where(here, np.fmax(of_t, of_p), np.nan)), strict=True):
            local = products.reweighted(model.relative_weight(variance)[:, :size] * fields)
            response = response_to(local, fixed.dataset, true_kernel) * inverse(assumed)
            areas.append(Area(fraction, local, response, (variance - 1) * white))
    return areas


def _masked_areas(fixed: Fixed) -> list[Area]:
    """The even areas behind the diagonal filter. A cut counts as a loss of the same share of each l's modes."""
    products, no_noise = fixed.products, np.zeros(fixed.plan.multipoles.lmax + 1)
    kept: FloatArray = np.ones(fixed.variance.shape)
    if fixed.plan.survey.cuts_modes:
        sines = _sines(fixed)
        kept = kept_response(fixed.cut, sines, products, fixed.dataset)
        products = products.reweighted(np.sqrt(kept_power(fixed.cut, sines)[:3]))
    if fixed.mask_p is None:
        return [Area(fixed.mask_moment(4), products, kept, no_noise)]
    both = _joint_moment(fixed, 2, 2)
    areas = [Area(both, products, kept, no_noise)]
    for fields, fourth in ((_T_ALONE, _joint_moment(fixed, 4, 0)), (_P_ALONE, _joint_moment(fixed, 0, 4))):
        local = products.reweighted(np.ones(len(no_noise)) * fields)
        areas.append(Area(fourth - both, local, kept * _share_of(fixed, fields), no_noise))
    return areas


def _with_two_masks(fixed: Fixed) -> Fixed:
    """The fixed part, with the mean and the spread over the sky of a response that follows two masks.

    At each place the response is a M_T² + b M_T M_P + c M_P², with the shares a, b and c of its pairs of fields.
    """
    if fixed.mask_p is None:
        return fixed
    of_t, of_p = _share_of(fixed, _T_ALONE), _share_of(fixed, _P_ALONE)
    shares = list(enumerate([of_t, 1 - of_t - of_p, of_p]))  # by how many of the two legs are P
    second, fourth = ([_joint_moment(fixed, legs - p, p) for p in range(legs + 1)] for legs in (2, 4))
    mean = np.sum([share * second[p] for p, share in shares], axis=0)
    square = np.sum([a * b * fourth[p + q] for p, a in shares for q, b in shares], axis=0)
    spread = square * inverse(mean**2) / (fourth[0] / second[0] ** 2)
    return fixed.with_arrays(response_area=mean, response_spread=spread)


def _share_of(fixed: Fixed, fields: BoolArray) -> FloatArray:
    """The share of each response, (estimator, L), that has both legs on these fields."""
    products, lmax = fixed.products, fixed.plan.multipoles.lmax
    assumed = lensing_kernel(products.response, lmax)
    own = response_to(products.reweighted(np.ones(lmax + 1) * fields), fixed.dataset, assumed)
    return own * inverse(response_to(products, fixed.dataset, assumed))


def _joint_moment(fixed: Fixed, of_t: int, of_p: int) -> float:
    """The mean over the sphere of the product of the two masks, to these powers."""
    from lenssim.sphere.healpix import multiplied  # healpy is slow to import

    mask, mask_p = (np.ones(12) if x is None else x.astype(float) for x in fixed.footprint.masks)
    return float(np.mean(multiplied(mask**of_t, mask_p**of_p)))


def kept_by_cut(fixed: Fixed) -> FloatArray:
    """The share of TT, EE, BB and TE, (4, l), that the Fourier cut and the transfer function leave."""
    if not fixed.plan.survey.cuts_modes:
        return np.ones(fixed.cl_total.shape)
    return kept_power(fixed.cut, _sines(fixed))


def _sines(fixed: Fixed) -> FloatArray | None:
    """sin θ of equal parts of the observed sky, or None for the whole sphere."""
    from lenssim.sphere.healpix import sines_under  # healpy is slow to import

    masks = [mask for mask in fixed.footprint.masks if mask is not None]
    return np.sort(np.concatenate([sines_under(mask) for mask in masks])) if masks else None


def relative_response(products: Estimators, theory: xr.Dataset, *kernels: Product) -> FloatArray:
    """The response to each kernel over that to the assumed one, (kernel, estimator, L). A wrong A_L cancels in it."""
    assumed = response_to(products, theory, lensing_kernel(products.response, products.multipoles.lmax))
    return np.array([response_to(products, theory, each) for each in kernels]) * inverse(assumed)


def whole_sky_response(fixed: Fixed) -> FloatArray:
    """⟨estimate × φ⟩ / ⟨φ × φ⟩, (estimator, L), on the campaign's skies with no mask or cut."""
    plan = fixed.plan
    if plan.estimator.response == "unlensed" and not plan.sky.exact:
        return np.where(np.isfinite(fixed.normalization) & (fixed.normalization != 0), 1.0, 0.0)
    true_kernel = kernel(true_gradients(fixed), np.ones(plan.multipoles.lmax + 1))
    return np.asarray(relative_response(fixed.products, fixed.dataset, true_kernel)[0])


def true_gradients(fixed: Fixed) -> Correlations:
    """The correlations that set the kernel f of the campaign's skies, before they are observed."""
    sky, unlensed = fixed.plan.sky, of_gradients(from_rows(fixed.cl_unlensed))
    return lensed(unlensed, _potential_spectrum(fixed), sky.lmax_observed) if sky.exact else unlensed


def lensed_cmb(fixed: Fixed, lmax: int, *, exact: bool | None = None) -> FloatArray:
    """TT, EE, BB and TE of the lensed CMB alone, with the band limits of the campaign's skies.

    `exact` chooses the kind of lensing, which by default is the campaign's.
    """
    sky, unlensed, pp = fixed.plan.sky, from_rows(fixed.cl_unlensed), _potential_spectrum(fixed)
    if sky.exact if exact is None else exact:
        return as_rows(lensed(of_fields(unlensed), pp, lmax))
    return first_order_spectra(unlensed.replace(pp=pp), sky.lmax, sky.lmax_phi, lmax)


def as_response(rows: FloatArray) -> Spectra:
    """Lensed TT, EE, BB and TE as a response: without BB, and with 0 for the values that no sky can have."""
    tt, ee, _, te = rows
    tt, ee = tt.clip(0), ee.clip(0)
    return Spectra(tt=tt, ee=ee, te=te * (te**2 <= tt * ee))


def assumed_cmb(fixed: Fixed) -> FloatArray:
    """TT, EE, BB and TE of the lensed CMB in the estimators' filters, which for exact lensing have no band limit."""
    size = fixed.cl_total.shape[1]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(fixed.cl_total - fixed.cl_noise[:, :size] - foregrounds(fixed)[:, :size])


def foregrounds(fixed: Fixed) -> FloatArray:
    """The spectra of the Gaussian foregrounds and the point sources together."""
    rows, sky = fixed.cl_foreground + fixed.channels.cl_foreground, fixed.plan.sky
    if sky.sources:
        rows[0] += sky.sources.spectrum(_potential_spectrum(fixed), sky.lmax_observed)
    return rows


def noise_model(fixed: Fixed) -> NoiseModel:
    assert fixed.cl_filter is not None
    return NoiseModel.of(fixed.cl_filter, fixed.cl_noise, fixed.beams)


def pixel_variances(fixed: Fixed, nside: int) -> tuple[FloatArray, FloatArray]:
    """Each pixel's noise variance over the mean, in T and in Q and U; NaN where it is masked."""
    of_t = noise_variances(fixed.mask, fixed.noise_pattern, nside)
    return of_t, of_t if fixed.mask_p is None else noise_variances(fixed.mask_p, fixed.noise_pattern, nside)


def filter_nside(fixed: Fixed) -> int:
    """The nside of optimally filtered skies: that of the mask or the depth map, or a finer one if lmax needs it."""
    least = 1 << math.ceil(math.log2(max(fixed.plan.multipoles.lmax / 2, (fixed.plan.sky.lmax_observed + 1) / 3)))
    return max(
        [least, *(math.isqrt(len(x) // 12) for x in (fixed.mask, fixed.mask_p, fixed.noise_pattern) if x is not None)]
    )


def _potential_spectrum(fixed: Fixed) -> FloatArray:
    if stream := fixed.plan.sky.fixed_potential:
        return np.asarray(cross_spectra(draw_potential(stream, fixed.cl_potential)[None])[0, 0])
    return fixed.cl_potential


def _footprint(fixed: Fixed) -> list[FloatArray]:
    """The spectra, (T P, T P, l), of the masks, and of the masks times the noise's pattern; none on an even sky."""
    if not fixed.plan.survey.uneven:
        return []
    from lenssim.sky.survey import weight_spectra  # healpy is slow to import

    def spectra(pattern: FloatArray | None) -> FloatArray:
        masks = [fixed.mask] if fixed.mask_p is None else [fixed.mask, fixed.mask_p]
        found = weight_spectra([[x, pattern] for x in masks], fixed.plan.sky.lmax_observed, fixed.plan.multipoles.lmax)
        return np.broadcast_to(found, (2, 2, found.shape[-1]))

    of_masks = spectra(None)
    return [of_masks, of_masks if fixed.noise_pattern is None else spectra(fixed.noise_pattern)]


def _signal(fixed: Fixed) -> FloatArray:
    """The spectra of everything but the noise, as far in l as skies are observed."""
    return lensed_cmb(fixed, fixed.plan.sky.lmax_observed) + foregrounds(fixed)


def _filter_signal(fixed: Fixed) -> FloatArray:
    """The signal that the optimal filter assumes: the estimators' own up to their lmax, and the skies' beyond it."""
    signal, used = _signal(fixed), slice(fixed.plan.multipoles.lmax + 1)
    noise = fixed.cl_noise[:, used]
    np.subtract(fixed.cl_total, noise, out=signal[:, used], where=noise <= _DROWNED * np.abs(signal[:, used]))
    signal[:3] = signal[:3].clip(0)
    return signal


def _observed_spectra(fixed: Fixed, footprint: list[FloatArray]) -> FloatArray:
    """The mean of cl_cmb, which is infinite where nothing is observed. It is exact also for a beam on a mask."""
    plan, noise, lmax = fixed.plan, fixed.cl_noise, fixed.plan.multipoles.lmax
    if not footprint:
        return _signal(fixed) + noise if plan.sky.exact or plan.sky.fixed_potential else fixed.cl_total
    total, beams = np.zeros((4, lmax + 1)), usable_beam(fixed.beams[:2])
    for rows, mask in zip((_signal(fixed), np.nan_to_num(noise, posinf=0)), footprint, strict=True):
        rows[:3] = rows[:3].clip(0)
        total += as_rows(through_mask(of_fields(from_rows(rows)), mask, beams[:, None] * beams, lmax))
    return np.where(np.isinf(noise[:, : lmax + 1]), np.inf, total * kept_by_cut(fixed))


def _response(fixed: Fixed, footprint: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """⟨estimate × φ⟩ / ⟨φ × φ⟩ behind the masks, and how far off that may be. Noise has no part in it."""
    if not fixed.footprint.is_masked:
        return whole_sky_response(fixed), np.zeros(fixed.normalization.shape)
    lmax, beams = fixed.plan.multipoles.lmax, usable_beam(fixed.beams[:2])
    kernels = masked_kernels(true_gradients(fixed), footprint[0], beams, lmax)
    opposite, independent = relative_response(fixed.products, fixed.dataset, *kernels)
    # Beyond L = lmax the legs are nearer parallel than at right angles.
    between = np.abs(independent - opposite) * np.maximum(1, fixed.L / lmax)
    blurred = max(blurred_fraction(footprint[0][field, field], beam) for field, beam in enumerate(beams))
    return opposite, between + np.abs(opposite) * blurred

"""What a campaign's skies should give, from the inputs that its dataset holds."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.variables import Fixed
from lenssim.sky.gaussian import draw_potential
from lenssim.sky.noise_model import NoiseModel, noise_variances, patches
from lenssim.sphere.alm import cross_spectra
from lenssim.sphere.products import Product
from lenssim.theory.correlations import Correlations, as_rows, lensed, of_fields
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
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import Estimators, lensing_kernel

# Where the noise is this many times the signal, rounding has taken the signal out of their sum.
_DROWNED = 1e6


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
    if fixed.plan.optimal and fixed.mask is not None:  # that filter needs no taper
        fixed = fixed.with_arrays(mask=(fixed.mask > 0).astype(fixed.mask.dtype))
    footprint = _footprint(fixed)
    fixed = fixed.with_arrays(
        cl_input_expected=resized(_potential_spectrum(fixed), fixed.plan.multipoles.lmax_phi),
        cl_cmb_expected=_observed_spectra(fixed, footprint),
    )
    if not fixed.plan.optimal:
        response, allowance = _response(fixed, footprint)
        return fixed.with_arrays(response_expected=response, response_allowance=allowance)
    # This neglects the edges of the areas. It is good to some per cent, and is not judged.
    areas = even_areas(fixed := fixed.with_arrays(cl_filter=_filter_signal(fixed)))
    response, square = (np.sum([x.fraction * x.response**power for x in areas], axis=0) for power in (1, 2))
    spread = sum(area.fraction for area in areas) * square * inverse(np.square(response))
    return fixed.with_arrays(
        response_expected=response, response_allowance=0 * spread, response_spread=np.maximum(1, spread)
    )


def even_areas(fixed: Fixed) -> list[Area]:
    """A few areas of nearly even noise behind the optimal filter. The diagonal one is the same on the whole mask."""
    products, size = fixed.products, fixed.plan.multipoles.lmax + 1
    if not fixed.plan.optimal:
        return [Area(fixed.mask_moment(4), products, np.ones(fixed.variance.shape), np.zeros(size))]
    model, areas, true_kernel = noise_model(fixed), [], kernel(true_gradients(fixed), np.ones(size))
    assumed = response_to(products, fixed.dataset, lensing_kernel(products.response, size - 1))
    white = np.append(model.white, 0)[:, None] * inverse(usable_beam(fixed.beam[:size]) ** 2)
    white[:, :2] = 0
    for fraction, variance in zip(*patches(pixel_variances(fixed, filter_nside(fixed))), strict=True):
        local = products.reweighted(model.relative_weight(variance)[:, :size])
        response = response_to(local, fixed.dataset, true_kernel) * inverse(assumed)
        areas.append(Area(fraction, local, response, (variance - 1) * white))
    return areas


def relative_response(products: Estimators, theory: xr.Dataset, *kernels: Product) -> FloatArray:
    """The response to each kernel over that to the assumed one, (kernel, estimator, L). A wrong A_L cancels in it."""
    assumed = response_to(products, theory, lensing_kernel(products.response, products.multipoles.lmax))
    return np.array([response_to(products, theory, each) for each in kernels]) * inverse(assumed)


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


def assumed_cmb(fixed: Fixed) -> FloatArray:
    """The same as the estimators' filters have them, which for exact lensing is with no band limit."""
    size = fixed.cl_total.shape[1]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(fixed.cl_total - fixed.cl_noise[:, :size] - foregrounds(fixed)[:, :size])


def foregrounds(fixed: Fixed) -> FloatArray:
    """The spectra of the Gaussian foregrounds and the point sources together."""
    rows, sky = fixed.cl_foreground.copy(), fixed.plan.sky
    if sky.sources:
        rows[0] += sky.sources.spectrum(_potential_spectrum(fixed), sky.lmax_observed)
    return rows


def noise_model(fixed: Fixed) -> NoiseModel:
    assert fixed.cl_filter is not None
    return NoiseModel.of(fixed.cl_filter, fixed.cl_noise, fixed.beam)


def pixel_variances(fixed: Fixed, nside: int) -> FloatArray:
    return noise_variances(fixed.mask, fixed.noise_pattern, nside)


def filter_nside(fixed: Fixed) -> int:
    """The nside of optimally filtered skies: that of the mask or the depth map, or a finer one if lmax needs it."""
    least = 1 << math.ceil(math.log2(max(fixed.plan.multipoles.lmax / 2, (fixed.plan.sky.lmax_observed + 1) / 3)))
    return max([least, *(math.isqrt(len(x) // 12) for x in (fixed.mask, fixed.noise_pattern) if x is not None)])


def _potential_spectrum(fixed: Fixed) -> FloatArray:
    if stream := fixed.plan.sky.fixed_potential:
        return np.asarray(cross_spectra(draw_potential(stream, fixed.cl_potential)[None])[0, 0])
    return fixed.cl_potential


def _footprint(fixed: Fixed) -> list[FloatArray]:
    """The spectra of the mask, and of the mask times the noise's pattern; none on an even, whole sky."""
    if not fixed.plan.uneven:
        return []
    from lenssim.sky.survey import footprint_spectra  # healpy is slow to import

    return footprint_spectra(fixed.mask, fixed.noise_pattern, fixed.plan.sky.lmax_observed, fixed.plan.multipoles.lmax)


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
    total = np.where(np.isinf(noise), np.inf, 0)[:, : lmax + 1]
    for rows, mask in zip((_signal(fixed), np.nan_to_num(noise, posinf=0)), footprint, strict=True):
        rows[:3] = rows[:3].clip(0)
        total += as_rows(through_mask(of_fields(from_rows(rows)), mask, usable_beam(fixed.beam) ** 2, lmax))
    return total


def _response(fixed: Fixed, footprint: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """⟨estimate × φ⟩ / ⟨φ × φ⟩ behind the diagonal filter, and how far off that may be. Noise has no part in it."""
    plan, lmax, exact = fixed.plan, fixed.plan.multipoles.lmax, np.zeros(fixed.normalization.shape)
    if fixed.mask is None and plan.response == "unlensed" and not plan.sky.exact:
        return np.where(np.isfinite(fixed.normalization) & (fixed.normalization != 0), 1.0, 0.0), exact
    gradients, beam = true_gradients(fixed), usable_beam(fixed.beam)
    if fixed.mask is None:
        return relative_response(fixed.products, fixed.dataset, kernel(gradients, np.ones(lmax + 1)))[0], exact
    kernels = masked_kernels(gradients, footprint[0], beam, lmax)
    opposite, independent = relative_response(fixed.products, fixed.dataset, *kernels)
    # Beyond L = lmax the legs are nearer parallel than at right angles.
    between = np.abs(independent - opposite) * np.maximum(1, fixed.L / lmax)
    return opposite, between + np.abs(opposite) * blurred_fraction(footprint[0], beam)

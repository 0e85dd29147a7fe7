"""What a campaign's skies should give, from the inputs that its dataset holds."""

import math

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.variables import FIXED
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential
from lenssim.sky.noise_model import NoiseModel, noise_variances, patches
from lenssim.sphere.alm import cross_spectra
from lenssim.sphere.products import Leg, Product, Term
from lenssim.theory.correlations import Correlations, as_rows, lensed, of_fields
from lenssim.theory.expected import (
    blurred_fraction,
    first_order_spectra,
    kernel,
    masked_kernels,
    of_gradients,
    through_mask,
)
from lenssim.theory.noise import response_to
from lenssim.theory.spectra import Spectra, from_rows
from lenssim.theory.weights import Estimators, lensing_kernel


def fixed_stream(plan: Plan) -> Stream:
    return Stream(plan.seed, 0, Component.POTENTIAL, Family.FIXED)


def with_expectations(fixed: xr.Dataset, plan: Plan) -> xr.Dataset:
    """The fixed part, with the spectra and the response that theory expects."""
    sky = _ExpectedSky(fixed, plan)
    arrays = {"cl_input_expected": resized(sky.pp, plan.multipoles.lmax_phi)}
    if plan.optimal:
        fixed = _with(fixed, {"cl_filter": sky.filter_signal()})
        return _with(fixed, arrays | _behind_optimal_filter(fixed))
    arrays["response_expected"], arrays["response_allowance"] = sky.response()
    return _with(fixed, arrays | {"cl_cmb_expected": sky.spectra()})


def _with(fixed: xr.Dataset, arrays: dict[str, FloatArray]) -> xr.Dataset:
    return fixed.assign({name: (FIXED[name].dimensions, x, FIXED[name].attributes) for name, x in arrays.items()})


def products_of(fixed: xr.Dataset, response: Spectra | None = None) -> Estimators:
    """The campaign's estimators, or the same with other `response` spectra."""
    assumed, total = (from_rows(fixed[name].values) for name in ("cl_response", "cl_total"))
    profile = fixed["source_profile"].values if "source_profile" in fixed else None
    return plan_of(fixed).products(assumed if response is None else response, total, profile)


def relative_response(products: Estimators, theory: xr.Dataset, *kernels: Product) -> FloatArray:
    """(kernel, estimator, L), over the response to the assumed kernel. A wrong A_L cancels, and so cannot hide."""
    assumed = response_to(products, theory, lensing_kernel(products.response, products.multipoles.lmax))
    return np.array([response_to(products, theory, each) for each in kernels]) * inverse(assumed)


def true_gradients(fixed: xr.Dataset) -> Correlations:
    """What sets the kernel f of the campaign's skies, before they are observed."""
    plan, w = plan_of(fixed), of_gradients(from_rows(fixed["cl_unlensed"].values))
    return lensed(w, _potential_spectrum(fixed, plan), plan.lmax_observed) if plan.exact_lensing else w


def noise_model(fixed: xr.Dataset) -> NoiseModel:
    return NoiseModel.of(*(fixed[name].values for name in ("cl_filter", "cl_noise", "beam")))


def pixel_variances(fixed: xr.Dataset, nside: int | None = None) -> FloatArray:
    mask, pattern = (fixed[name].values if name in fixed else None for name in ("mask", "noise_pattern"))
    return noise_variances(mask, pattern, nside or filter_nside(fixed))


def filter_nside(fixed: xr.Dataset) -> int:
    """Optimally filtered skies are observed on the pixels of the mask or the depth map, or finer ones if lmax needs."""
    plan = plan_of(fixed)
    least = 1 << math.ceil(math.log2(max(plan.multipoles.lmax / 2, (plan.lmax_observed + 1) / 3)))
    return max(least, *(math.isqrt(fixed.sizes.get(name, 0) // 12) for name in ("mask_pixel", "depth_pixel")))


def _behind_optimal_filter(fixed: xr.Dataset) -> dict[str, FloatArray]:
    """Rough spectra and response, summed over areas of even noise as if they had no edges. Neither is judged."""
    products, model, total = products_of(fixed), noise_model(fixed), fixed["cl_total"].values
    whole, (areas, variances) = kernel(true_gradients(fixed), np.ones(total.shape[1])), patches(pixel_variances(fixed))
    weights = np.array([model.relative_weight(variance)[:, : total.shape[1]] for variance in variances])
    local = relative_response(products, fixed, *(_weighted(whole, weight) for weight in weights))
    response, square, (t, e, b) = (np.tensordot(areas, x, 1) for x in (local, local**2, weights))
    return {
        "cl_cmb_expected": np.where(np.isinf(total), 1, [t, e, b, np.sqrt(t * e)]) * total,
        "response_expected": response,
        "response_allowance": 0 * response,
        "response_spread": np.maximum(1, areas.sum() * square * inverse(response**2)),
    }


def _weighted(product: Product, weights: FloatArray) -> Product:
    def leg(x: Leg) -> Leg:
        return Leg(x.field, x.spin, x.weight * weights[x.field])

    return Product.of(1, (Term(term.coefficient, leg(term.left), leg(term.right)) for term in product.terms))


def _potential_spectrum(fixed: xr.Dataset, plan: Plan) -> FloatArray:
    pp: FloatArray = fixed["cl_potential"].values
    return cross_spectra(draw_potential(fixed_stream(plan), pp)[None])[0, 0] if plan.fixed_potential else pp


class _ExpectedSky:
    def __init__(self, fixed: xr.Dataset, plan: Plan) -> None:
        self._fixed, self._plan, self._lmax, self._band = fixed, plan, plan.multipoles.lmax, plan.lmax_observed
        self._unlensed, self.pp = from_rows(fixed["cl_unlensed"].values), _potential_spectrum(fixed, plan)
        self._beam = fixed["beam"].values * (fixed["beam"].values > 1e-15)
        if plan.uneven and not plan.optimal:
            from lenssim.sky.footprint import footprint_spectra  # healpy is slow to import

            maps = (fixed[name].values if name in fixed else None for name in ("mask", "noise_pattern"))
            self._mask, self._noise_mask = footprint_spectra(next(maps), next(maps), self._band, self._lmax)

    def signal(self) -> FloatArray:
        """Everything but the noise, as far as that reaches."""
        plan = self._plan
        if plan.exact_lensing:
            signal = as_rows(lensed(of_fields(self._unlensed), self.pp, self._band))
        else:
            unlensed = self._unlensed.replace(pp=self.pp)
            signal = first_order_spectra(unlensed, plan.lmax_sky, plan.lmax_potential, self._band)
        signal += self._fixed["cl_foreground"].values
        if plan.sources:
            signal[0] += plan.sources.spectrum(self.pp, self._band)
        return signal

    def filter_signal(self) -> FloatArray:
        """That in the estimators' own filters, continued by that of the skies."""
        signal, total, noise = self.signal(), self._fixed["cl_total"].values, self._fixed["cl_noise"].values
        used = slice(self._lmax + 1)
        # Where the noise is far larger, rounding has taken the signal out of the total.
        np.subtract(total, noise[:, used], out=signal[:, used], where=noise[:, used] <= 1e6 * np.abs(signal[:, used]))
        signal[:3] = signal[:3].clip(0)
        return signal

    def spectra(self) -> FloatArray:
        """Exact also under a mask, beam included. They are infinite where nothing is observed."""
        plan, noise = self._plan, self._fixed["cl_noise"].values
        if not (plan.exact_lensing or plan.uneven or plan.fixed_potential):
            return self._fixed["cl_total"].values
        signal = self.signal()
        if not plan.uneven:
            return np.asarray(signal + noise)
        total = np.where(np.isinf(noise), np.inf, 0)[:, : self._lmax + 1]
        for rows, mask in ((signal, self._mask), (np.nan_to_num(noise, posinf=0), self._noise_mask)):
            rows[:3] = rows[:3].clip(0)
            total += as_rows(through_mask(of_fields(from_rows(rows)), mask, self._beam**2, self._lmax))
        return total

    def response(self) -> tuple[FloatArray, FloatArray]:
        """⟨estimate × φ⟩ / ⟨φ × φ⟩, and how far off that may be. Uneven noise has no part in it."""
        plan, fixed = self._plan, self._fixed
        if plan.response == "unlensed" and not plan.exact_lensing and "mask" not in fixed:
            normalization = fixed["normalization"].values
            return (np.isfinite(normalization) & (normalization != 0)) * 1.0, np.zeros(normalization.shape)
        w, products = true_gradients(fixed), products_of(fixed)
        if "mask" not in fixed:
            (response,) = relative_response(products, fixed, kernel(w, np.ones(self._lmax + 1)))
            return response, np.zeros(response.shape)
        limits = relative_response(products, fixed, *masked_kernels(w, self._mask, self._beam, self._lmax))
        # Beyond L = lmax the legs are nearer parallel than at right angles.
        between = np.abs(limits[1] - limits[0]) * np.maximum(1, fixed["L"].values / self._lmax)
        return limits[0], between + np.abs(limits[0]) * blurred_fraction(self._mask, self._beam)

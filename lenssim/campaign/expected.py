"""What a campaign's skies should give, from the inputs that its dataset holds."""

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.variables import FIXED
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential
from lenssim.sphere.alm import cross_spectra
from lenssim.sphere.products import Product
from lenssim.theory.correlations import as_rows, lensed, of_fields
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
    response, allowance = sky.response()
    arrays = {
        "cl_input_expected": resized(sky.pp, plan.multipoles.lmax_phi),
        "cl_cmb_expected": sky.spectra(),
        "response_expected": response,
        "response_allowance": allowance,
    }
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


class _ExpectedSky:
    def __init__(self, fixed: xr.Dataset, plan: Plan) -> None:
        self._fixed, self._plan, self._lmax, self._band = fixed, plan, plan.multipoles.lmax, plan.lmax_observed
        self._unlensed, self.pp = from_rows(fixed["cl_unlensed"].values), fixed["cl_potential"].values
        if plan.fixed_potential:
            self.pp = cross_spectra(draw_potential(fixed_stream(plan), self.pp)[None])[0, 0]
        self._beam = fixed["beam"].values * (fixed["beam"].values > 1e-15)
        if plan.uneven:
            from lenssim.sky.footprint import footprint_spectra  # healpy is slow to import

            maps = (fixed[name].values if name in fixed else None for name in ("mask", "noise_pattern"))
            self._mask, self._noise_mask = footprint_spectra(next(maps), next(maps), self._band, self._lmax)

    def spectra(self) -> FloatArray:
        """Exact also under a mask, beam included. They are infinite where nothing is observed."""
        plan, noise = self._plan, self._fixed["cl_noise"].values
        if plan.exact_lensing:
            signal = as_rows(lensed(of_fields(self._unlensed), self.pp, self._band))
        elif plan.uneven or plan.fixed_potential:
            unlensed = self._unlensed.replace(pp=self.pp)
            signal = first_order_spectra(unlensed, plan.lmax_sky, plan.lmax_potential, self._band)
        else:
            return self._fixed["cl_total"].values
        signal += self._fixed["cl_foreground"].values
        if plan.sources:
            signal[0] += plan.sources.spectrum(self.pp, self._band)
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
        w = of_gradients(self._unlensed)
        w = lensed(w, self.pp, self._band) if plan.exact_lensing else w
        products = products_of(fixed)
        if "mask" not in fixed:
            (response,) = relative_response(products, fixed, kernel(w, np.ones(self._lmax + 1)))
            return response, np.zeros(response.shape)
        limits = relative_response(products, fixed, *masked_kernels(w, self._mask, self._beam, self._lmax))
        # Beyond L = lmax the legs are nearer parallel than at right angles.
        between = np.abs(limits[1] - limits[0]) * np.maximum(1, fixed["L"].values / self._lmax)
        return limits[0], between + np.abs(limits[0]) * blurred_fraction(self._mask, self._beam)

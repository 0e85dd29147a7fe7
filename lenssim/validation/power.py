"""The power of the estimates on exactly lensed full skies: signal + N0 + N1."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.expected import products_of
from lenssim.campaign.plan import plan_of
from lenssim.theory.n1 import n1, n1_allowance
from lenssim.theory.noise import gaussian_noise
from lenssim.theory.spectra import Spectra, from_rows

_LAST: dict[str, "PowerParts"] = {}  # N1 takes seconds, and a report needs it for its verdict and for its figure


class PowerParts(NamedTuple):
    """Each is (estimator, L). `allowance` is how far off the flat-sky N1 may be, and `next_order` the rest."""

    signal: FloatArray
    n0: FloatArray
    n1: FloatArray
    allowance: FloatArray
    next_order: FloatArray


def has_power_theory(fixed: xr.Dataset) -> bool:
    """First order leaves terms in φ⁴ uncancelled, and sources add a trispectrum.

    Other filters have other noise, and so have files that were lensed with other band limits.
    """
    plan, ours = plan_of(fixed), fixed.attrs["reconstructed_by"] == "lenssim"
    return ours and plan.exact_lensing and not (plan.uneven or plan.fixed_potential or plan.sources or plan.files)


def power_parts(fixed: xr.Dataset) -> PowerParts:
    key = tokenize(plan_of(fixed).response, *(values.values for values in fixed.data_vars.values()))
    if key not in _LAST:
        _LAST.clear()
        _LAST[key] = _parts(fixed)
    return _LAST[key]


def _parts(fixed: xr.Dataset) -> PowerParts:
    """N0 is that of the skies' own spectra, which differ from the filters' tables by the band limits."""
    products, observed = products_of(fixed), fixed["cl_cmb_expected"].values
    kernel = products.response
    if plan_of(fixed).response == "unlensed":  # the sky responds as its lensed spectra do, whatever is assumed
        extra = (fixed["cl_noise"] + fixed["cl_foreground"]).values[:, : observed.shape[1]]
        tt, ee, _, te = np.where(np.isfinite(observed), observed - np.nan_to_num(extra), 0)
        kernel = Spectra(tt=tt.clip(0), ee=ee.clip(0), te=te * (te**2 <= tt * ee))
    bias, unsmoothed = (
        n1(products, fixed, spectra.replace(pp=fixed["cl_potential"].values))
        for spectra in (kernel, from_rows(fixed["cl_unlensed"].values))
    )
    signal = fixed["response_expected"].values ** 2 * fixed["cl_input_expected"].values
    n0 = np.einsum("iiL->iL", gaussian_noise(products, fixed, from_rows(observed)))
    rest = _next_order(bias, unsmoothed, signal + n0 + bias)
    return PowerParts(signal, n0, bias, n1_allowance(products, fixed, bias), rest)


def _next_order(bias: FloatArray, unsmoothed: FloatArray, power: FloatArray) -> FloatArray:
    """The size of the terms in (C^φφ)² that the power's theory lacks.

    A large lens moves the acoustic peaks of all four legs alike, so N1 is smoothed half as much as the spectra are.
    That is the term that shows in EE. Others are as large, with other phases in L, so its largest share stands for all.
    """
    power = np.nan_to_num(power, posinf=0)
    return np.asarray(np.abs((unsmoothed - bias) / 2 * inverse(power)).max(axis=1, keepdims=True) * power)

"""The power of the estimates on exactly lensed full skies: signal + N0 + N1."""

from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.expected import lensed_cmb
from lenssim.campaign.variables import Fixed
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


def has_power_theory(fixed: Fixed) -> bool:
    """First order leaves terms in φ⁴ uncancelled, and sources add a trispectrum.

    Other filters have other noise, and so have files that were lensed with other band limits.
    """
    plan, sky = fixed.plan, fixed.plan.sky
    return fixed.is_ours and sky.exact and plan.draws_skies and not (plan.uneven or sky.fixed_potential or sky.sources)


def power_parts(fixed: Fixed) -> PowerParts:
    key = tokenize(fixed.plan.response, *(values.values for values in fixed.dataset.data_vars.values()))
    if key not in _LAST:
        _LAST.clear()
        _LAST[key] = _parts(fixed)
    return _LAST[key]


def _parts(fixed: Fixed) -> PowerParts:
    """N0 is that of the skies' own spectra, which differ from the filters' tables by the band limits."""
    products, observed = fixed.products, fixed.cl_cmb_expected
    kernel = products.response
    if fixed.plan.response == "unlensed":  # the sky responds as its lensed spectra do, whatever is assumed
        tt, ee, _, te = lensed_cmb(fixed, fixed.plan.multipoles.lmax)
        kernel = Spectra(tt=tt.clip(0), ee=ee.clip(0), te=te * (te**2 <= tt * ee))
    bias, unsmoothed = (
        n1(products, fixed.dataset, spectra.replace(pp=fixed.cl_potential))
        for spectra in (kernel, from_rows(fixed.cl_unlensed))
    )
    signal = fixed.response_expected**2 * fixed.cl_input_expected
    n0 = np.einsum("iiL->iL", gaussian_noise(products, fixed.dataset, from_rows(observed)))
    rest = _next_order(bias, unsmoothed, signal + n0 + bias)
    return PowerParts(signal, n0, bias, n1_allowance(products, fixed.dataset, bias), rest)


def _next_order(bias: FloatArray, unsmoothed: FloatArray, power: FloatArray) -> FloatArray:
    """The size of the terms in (C^φφ)² that the power's theory lacks.

    A large lens moves the acoustic peaks of all four legs alike, so N1 is smoothed half as much as the spectra are.
    That is the term that shows in EE. Others are as large, with other phases in L, so its largest share stands for all.
    """
    power = np.nan_to_num(power, posinf=0)
    return np.asarray(np.abs((unsmoothed - bias) / 2 * inverse(power)).max(axis=1, keepdims=True) * power)

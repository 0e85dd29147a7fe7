"""The power of the estimates on exactly lensed full skies: signal + N0 + N1."""

from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.expected import as_response, lensed_cmb
from lenssim.campaign.simulations import spectrum_factor
from lenssim.campaign.variables import Fixed
from lenssim.theory.n1 import n1, n1_allowance
from lenssim.theory.noise import gaussian_noise
from lenssim.theory.spectra import from_rows

# The term in (C^φφ)² predicts EE's excess while it is under this share of the power, and then leaves at most so much of
# itself. For other estimators and sharper peaks it gives only the size. benchmarks/next_order.py measures this.
_SMALL_TERM, _REMAINDER = 0.01, 0.5

_LAST: dict[str, "PowerParts"] = {}  # N1 takes seconds, and a report needs it for its verdict and for its figure


class PowerParts(NamedTuple):
    """Each is (estimator, L). `next_order` is what is known of (C^φφ)², and `allowance` how far off the sum may be."""

    signal: FloatArray
    n0: FloatArray
    n1: FloatArray
    next_order: FloatArray
    allowance: FloatArray


def has_power_theory(fixed: Fixed) -> bool:
    """First order leaves terms in φ⁴ uncancelled, and sources add a trispectrum.

    Other filters have other noise, and so have files that were lensed with other band limits.
    """
    plan, sky = fixed.plan, fixed.plan.sky
    return (
        fixed.is_ours
        and sky.exact
        and plan.source.draws_skies
        and not (plan.survey.uneven or sky.fixed_potential or sky.sources)
    )


def power_parts(fixed: Fixed) -> PowerParts:
    key = tokenize(fixed.plan.estimator.response, *(values.values for values in fixed.dataset.data_vars.values()))
    if key not in _LAST:
        _LAST.clear()
        _LAST[key] = _parts(fixed)
    return _LAST[key]


def _parts(fixed: Fixed) -> PowerParts:
    """N0 is that of the skies' own spectra, which differ from the filters' tables by the band limits."""
    products, observed = fixed.products, fixed.cl_cmb_expected
    kernel = products.response
    if fixed.plan.estimator.response == "unlensed":  # the sky responds as its lensed spectra do, whatever is assumed
        kernel = as_response(lensed_cmb(fixed, fixed.plan.multipoles.lmax))
    bias, unsmoothed = (
        n1(products, fixed.dataset, spectra.replace(pp=fixed.cl_potential))
        for spectra in (kernel, from_rows(fixed.cl_unlensed))
    )
    signal = fixed.response_expected**2 * fixed.cl_input_expected
    n0 = np.einsum("iiL->iL", gaussian_noise(products, fixed.dataset, from_rows(observed)))
    # A large lens moves the acoustic peaks of all four legs alike, so N1 is smoothed half as much as the spectra are.
    term, power = (unsmoothed - bias) / 2, np.nan_to_num(signal + n0 + bias, posinf=0)
    largest = np.abs(term * inverse(power)).max(axis=1, keepdims=True)
    holds = np.isin(fixed.names, "EE")[:, None] & (largest < _SMALL_TERM)
    # The other terms of that order have other phases in L, so this one's largest share of the power stands for them.
    others = largest * power * np.where(holds, _REMAINDER, 1)
    return PowerParts(signal, n0, bias, np.where(holds, term, 0), n1_allowance(products, fixed.dataset, bias) + others)


def in_pipelines_bands(fixed: Fixed, name: str, power: FloatArray) -> FloatArray:
    """Spectra of φ, (..., L), as `cl_power` would hold them: at each L, the mean of its band in the files' quantity."""
    if fixed.power_band is None or name not in fixed.plan.source.given_power:
        return 0 * power
    band, weight = fixed.power_band[fixed.names.index(name)], 2.0 * fixed.L + 1
    firsts = np.flatnonzero(np.diff(band, prepend=-1))
    weighted = power * weight * power_unit(fixed, name)
    means = np.add.reduceat(weighted, firsts, axis=-1) / np.add.reduceat(weight, firsts)
    return np.where(band > 0, np.repeat(means, np.diff(firsts, append=len(band)), axis=-1), 0.0)


def power_unit(fixed: Fixed, name: str) -> FloatArray:
    """What a spectrum of φ is multiplied by in the files of an estimator's band powers, (L)."""
    return spectrum_factor(fixed.L, fixed.plan.source.given_power[name].quantity)

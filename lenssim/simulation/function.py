"""A user's function in place of our estimators."""

import json
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Plan
from lenssim.errors import InputError
from lenssim.sky.gaussian import Component, Family, Stream, draw_sky, unit_alm
from lenssim.sphere.alm import alm_lmax, alm_size, cross_spectra, per_mode
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import FIVE

Reconstruct = Callable[[ComplexArray], Mapping[str, ComplexArray]]


def for_function(fixed: xr.Dataset, plan: Plan, reconstruct: Reconstruct | None) -> xr.Dataset:
    """The fixed part, for the function's estimators. It is tried on one sky, so that faults show at once."""
    if reconstruct is None:
        return fixed
    if not callable(reconstruct):
        raise InputError(f"reconstruct = {reconstruct!r} is not a function. Give one that takes a sky (3, nalm).")
    known = [str(name) for name in fixed["estimator"].values]
    estimates = reconstruct(draw_sky(Stream(plan.seed, 0, Component.CONTROL), from_rows(fixed["cl_total"].values)))
    valid = known + [f"curl_{name}" for name in known]
    if not isinstance(estimates, Mapping) or not set(estimates) & set(known) or set(estimates) - set(valid):
        found = list(estimates) if isinstance(estimates, Mapping) else f"a {type(estimates).__name__}"
        raise InputError(f"The reconstruction function returned {found}. Return a dictionary with any of {known}.")
    lmax = plan.multipoles.lmax_phi
    for name, alm in estimates.items():
        if np.shape(alm) != (alm_size(lmax),):
            raise InputError(
                f"The reconstruction function's {name} has shape {np.shape(alm)}, but reconstruction.lmax_phi = {lmax} "
                f"needs ({alm_size(lmax)},). Return healpy coefficients of the potential up to that L."
            )
    names = [name for name in known if name in estimates or (name == "MV" and set(FIVE) <= set(estimates))]
    if plan.curl and (missing := [n for n in names if f"curl_{n}" not in estimates]):
        raise InputError(
            f"reconstruction.curl needs the function to return curl_{missing[0]} too. Add it, or turn it off."
        )
    author = f"function {getattr(reconstruct, '__name__', type(reconstruct).__name__)}"
    fingerprint = {name: _fingerprint(estimates[name], fixed, name) for name in names if name in estimates}
    return fixed.sel(estimator=names, other=names).assign_attrs(
        reconstructed_by=author, fingerprint=json.dumps(fingerprint)
    )


def returned_estimators(fixed: xr.Dataset) -> list[str]:
    """Without an MV that lenssim made from a function's five."""
    return list(json.loads(fixed.attrs.get("fingerprint", "{}")) or map(str, fixed["estimator"].values))


def power_over_noise(spectrum: FloatArray, fixed: xr.Dataset, name: str) -> float:
    ratio = spectrum * inverse(fixed["noise"].sel(estimator=name, other=name).values)
    return float(np.average(ratio, weights=2 * np.arange(len(ratio)) + 1))


def _fingerprint(estimate: ComplexArray, fixed: xr.Dataset, name: str) -> list[float]:
    """Its rms over that of the noise, and a few random projections of that size. Any edit of the function shows."""
    alm = np.nan_to_num(np.asarray(estimate, complex))
    scaled = alm * per_mode(np.sqrt(inverse(fixed["noise"].sel(estimator=name, other=name).values)), alm)
    directions = (unit_alm(Stream(0, i, Component.CONTROL, Family.FIXED), 0, alm_lmax(alm), "double") for i in range(3))
    numbers = [power_over_noise(cross_spectra([alm])[0, 0], fixed, name) ** 0.5]
    return [float(f"{x:.6g}") for x in numbers + [np.vdot(u, scaled).real / len(alm) ** 0.5 for u in directions]]

"""A user's function in place of our estimators."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from lenssim.arrays import ComplexArray
from lenssim.campaign.plan import Plan
from lenssim.errors import InputError
from lenssim.sky.gaussian import Component, Stream, draw_sky
from lenssim.sphere.alm import alm_size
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
    return fixed.sel(estimator=names, other=names).assign_attrs(reconstructed_by=author)

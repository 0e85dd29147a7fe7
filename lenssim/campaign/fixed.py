"""Everything about a campaign that is known before a sky is drawn, as the fixed part of its dataset."""

import json
from collections.abc import Callable, Mapping
from importlib.metadata import version

import numpy as np
import xarray as xr

from lenssim.arrays import ComplexArray, resized
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.settings import Campaign, is_uneven, multipoles, resolved
from lenssim.errors import InputError
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential, draw_sky
from lenssim.sphere.alm import alm_size, cross_spectra
from lenssim.store.layout import FORMAT_VERSION, VARIABLES, attributes
from lenssim.theory.noise import noise_dataset
from lenssim.theory.spectra import CMB_SPECTRA, Spectra, cmb_rows
from lenssim.theory.weights import FIVE, estimator_products
from lenssim.version import __version__

Reconstruct = Callable[[ComplexArray], Mapping[str, ComplexArray]]

_LIBRARIES = ("numpy", "ducc0", "numba", "healpy", "dask", "distributed", "xarray", "zarr")


def make_plan(campaign: Campaign, reconstruct: Reconstruct | None = None) -> xr.Dataset:
    if not isinstance(campaign, Campaign):
        raise InputError(f"{campaign!r} is not a campaign. Use lenssim.Campaign(...) or Campaign.from_toml(path).")
    campaign = resolved(campaign)
    inputs, used, settings = Inputs(campaign), multipoles(campaign), campaign.reconstruction
    pp = inputs.unlensed.pp[: (campaign.sky.lmax_phi or 0) + 1]
    products = estimator_products(inputs.response, inputs.total, used, te=settings.te, bb=settings.bb)
    plan = noise_dataset(products, inputs.response, inputs.total, used, curl=settings.curl)
    if not np.isfinite(plan["normalization"][:, 2:]).any():
        raise InputError("No estimator has any response: the experiment observes none of the multipoles used. "
                         "Check its beam and noise against reconstruction.lmin and lmax.")  # fmt: skip
    expected_pp, expected_cmb = pp, inputs.total
    if campaign.sky.potential == "fixed":
        expected_pp = cross_spectra(draw_potential(fixed_stream(campaign), pp)[None])[0, 0]
        expected_cmb = inputs.total_for(expected_pp)
    arrays = {
        "cl_unlensed": cmb_rows(inputs.unlensed.up_to(campaign.sky.lmax or 0)),
        "cl_potential": pp,
        "cl_response": cmb_rows(inputs.response),
        "cl_total": cmb_rows(inputs.total),
        "cl_noise": cmb_rows(inputs.noise),
        "cl_foreground": cmb_rows(inputs.foreground),
        "cl_input_expected": resized(expected_pp, used.lmax_phi),
        "cl_cmb_expected": cmb_rows(expected_cmb),
        "beam": inputs.beam,
        "mask": inputs.footprint.mask if is_uneven(campaign) else None,
        "noise_pattern": inputs.footprint.pattern,
    }
    for name, values in arrays.items():
        if values is not None:
            plan[name] = (VARIABLES[name].dimensions, values, attributes(name))
    plan = plan.assign_coords(spectrum=[name.upper() for name in CMB_SPECTRA], ell=np.arange(used.lmax + 1))
    plan.attrs = {
        "format_version": FORMAT_VERSION,
        "campaign": campaign.model_dump_json(exclude_none=True),
        "inputs": json.dumps(inputs.digests, sort_keys=True),
        "versions": json.dumps({"lenssim": __version__, **{name: version(name) for name in _LIBRARIES}}),
        "transform": settings.transform,
        "reconstructed_by": "lenssim",
        "coordinate_system": inputs.footprint.frame or "",
    }
    if reconstruct is not None:
        names = _estimators_of(reconstruct, plan, inputs.total, campaign)
        plan = plan.sel(estimator=names, other=names)
        plan.attrs["reconstructed_by"] = f"function {getattr(reconstruct, '__name__', type(reconstruct).__name__)}"
    return with_realizations(plan, campaign)


def with_realizations(plan: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """The plan for another range of realizations."""
    plan = plan.drop_dims("realization", errors="ignore")
    plan = plan.assign_coords(realization=np.arange(campaign.first, campaign.first + campaign.realizations))
    for name in plan.coords:
        plan[name].attrs = attributes(str(name))
    return plan.assign_attrs(campaign=campaign.model_dump_json(exclude_none=True))


def fixed_stream(campaign: Campaign) -> Stream:
    return Stream(campaign.seed, 0, Component.POTENTIAL, Family.FIXED)


def _estimators_of(reconstruct: Reconstruct, plan: xr.Dataset, total: Spectra, campaign: Campaign) -> list[str]:
    """Try a user's function on one sky, so that its faults show before any worker starts."""
    if not callable(reconstruct):
        raise InputError(f"reconstruct = {reconstruct!r} is not a function. Give one that takes a sky (3, nalm).")
    known = [str(name) for name in plan["estimator"].values]
    estimates = reconstruct(draw_sky(Stream(campaign.seed, 0, Component.CONTROL), total))
    valid = known + [f"curl_{name}" for name in known]
    if not isinstance(estimates, Mapping) or not set(estimates) & set(known) or set(estimates) - set(valid):
        found = list(estimates) if isinstance(estimates, Mapping) else f"a {type(estimates).__name__}"
        raise InputError(f"The reconstruction function returned {found}. Return a dictionary with any of {known}.")
    lmax = plan.sizes["L"] - 1
    for name, alm in estimates.items():
        if np.shape(alm) != (alm_size(lmax),):
            raise InputError(
                f"The reconstruction function's {name} has shape {np.shape(alm)}, but reconstruction.lmax_phi = {lmax} "
                f"needs ({alm_size(lmax)},). Return healpy coefficients of the potential up to that L."
            )
    names = [name for name in known if name in estimates or (name == "MV" and set(FIVE) <= set(estimates))]
    if campaign.reconstruction.curl and (missing := [n for n in names if f"curl_{n}" not in estimates]):
        raise InputError(
            f"reconstruction.curl needs the function to return curl_{missing[0]} too. Add it, or turn it off."
        )
    return names

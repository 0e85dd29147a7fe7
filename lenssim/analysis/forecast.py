"""Noise curves for the real sky."""

import json

import numpy as np
import xarray as xr

from lenssim.arrays import resized
from lenssim.campaign.inputs import Inputs, real_sky
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import Campaign


def forecast(campaign: Campaign, *, as_simulated: bool = False) -> xr.Dataset:
    """A_L, N_L and the signal `cl_potential`, for the real sky or for the campaign's own skies."""
    return forecast_for(Inputs(Plan(campaign)) if as_simulated else real_sky(campaign))


def forecast_for(inputs: Inputs) -> xr.Dataset:
    theory, used = inputs.theory(), inputs.plan.multipoles
    signal = resized(inputs.unlensed.pp, used.lmax_phi) if inputs.simulated else inputs.potential
    theory["cl_potential"] = ("L", signal, {"long_name": "spectrum of the potential", "units": "1"})
    return theory.assign_attrs(
        campaign=inputs.campaign.model_dump_json(exclude_none=True),
        inputs=json.dumps(inputs.digests, sort_keys=True),
        sky_fraction=float(np.mean(inputs.footprint.mask**2)) if inputs.footprint.mask is not None else 1.0,
    )

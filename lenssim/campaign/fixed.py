"""Everything about a campaign that is known before a sky is drawn, as the fixed part of its dataset."""

import json
from importlib.metadata import version

import numpy as np
import xarray as xr

from lenssim.campaign.expected import with_expectations
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import FIXED, FORMAT_VERSION
from lenssim.errors import InputError
from lenssim.theory.spectra import CMB_SPECTRA, cmb_rows
from lenssim.version import __version__

_LIBRARIES = ("numpy", "ducc0", "numba", "healpy", "dask", "distributed", "xarray", "zarr")


def make_fixed(plan: Plan) -> xr.Dataset:
    inputs, used = Inputs(plan), plan.multipoles
    pp, fixed = inputs.unlensed.pp[: plan.lmax_potential + 1], inputs.theory()
    if not np.isfinite(fixed["normalization"][:, 2:]).any():
        raise InputError("No estimator has any response: the experiment observes none of the multipoles used. "
                         "Check its beam and noise against reconstruction.lmin and lmax.")  # fmt: skip
    mask = inputs.footprint.mask
    arrays = {
        "cl_unlensed": cmb_rows(inputs.unlensed.up_to(plan.lmax_sky)),
        "cl_potential": pp,
        "cl_response": cmb_rows(inputs.response),
        "cl_total": cmb_rows(inputs.total),
        "cl_noise": cmb_rows(inputs.noise),
        "cl_foreground": cmb_rows(inputs.foreground),
        "beam": inputs.beam,
        "source_profile": inputs.profile,
        "mask": (mask > 0).astype(mask.dtype) if plan.optimal and mask is not None else mask,  # it needs no taper
        "noise_pattern": inputs.footprint.pattern,
    }
    for name, values in arrays.items():
        if values is not None:
            fixed[name] = (FIXED[name].dimensions, values, FIXED[name].attributes)
    fixed = fixed.assign_coords(spectrum=[name.upper() for name in CMB_SPECTRA], ell=np.arange(used.lmax + 1))
    fixed.attrs = {
        "format_version": FORMAT_VERSION,
        "campaign": plan.campaign.model_dump_json(exclude_none=True),
        "inputs": json.dumps(inputs.digests, sort_keys=True),
        "versions": json.dumps({"lenssim": __version__, **{name: version(name) for name in _LIBRARIES}}),
        "transform": plan.transform,
        "quantity": "phi",
        "polarization": "COSMO",
        "reconstructed_by": "lenssim",
        "coordinate_system": inputs.footprint.frame or "",
    }
    return with_realizations(with_expectations(fixed, plan), plan)


def with_realizations(fixed: xr.Dataset, plan: Plan) -> xr.Dataset:
    """The fixed part for another range of realizations."""
    fixed = fixed.drop_dims("realization", errors="ignore")
    fixed = fixed.assign_coords(realization=np.arange(plan.numbers.start, plan.numbers.stop))
    for name in fixed.coords:
        fixed[name].attrs = FIXED[str(name)].attributes
    return fixed.assign_attrs(campaign=plan.campaign.model_dump_json(exclude_none=True))


def mask_moment(fixed: xr.Dataset, power: int) -> float:
    return float(np.mean(fixed["mask"].values.astype(float) ** power)) if "mask" in fixed else 1.0

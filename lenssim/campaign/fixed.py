"""Everything about a campaign that is known before a sky is drawn, as the fixed part of its dataset."""

import json
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.expected import with_expectations
from lenssim.campaign.identity import deciding_settings
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import ADD_ONS
from lenssim.campaign.variables import COORDINATES, FORMAT_VERSION, Fixed
from lenssim.errors import InputError
from lenssim.sky.gaussian import stream_sample
from lenssim.theory.cuts import POLE_TO_POLE
from lenssim.theory.instrument import Footprint
from lenssim.theory.spectra import CMB_SPECTRA, cmb_rows
from lenssim.theory.weights import MAP
from lenssim.version import __version__

_LIBRARIES = ("numpy", "ducc0", "numba", "healpy", "dask", "distributed", "xarray", "zarr")


class FixedHooks(Hooks):
    """An add-on's part in what is known before a sky is drawn."""

    module = "fixed"

    def with_theory(self, fixed: Fixed, inputs: Inputs) -> Fixed:
        """The fixed part, with what the add-on reads through `inputs`, and what theory expects of it."""
        raise NotImplementedError

    def check_estimators(self, fixed: Fixed) -> None:
        """Refuse another pipeline that does not give the estimates which the add-on needs."""


def make_fixed(plan: Plan, known: xr.Dataset | None = None) -> Fixed:
    """The fixed part of a plan's dataset: its inputs, read from their files, and its theory.

    `known` is a store's fixed part, without its add-ons. If it has the same settings and inputs, its theory is taken.
    """
    inputs = Inputs(plan)
    pp, footprint = inputs.unlensed.pp[: plan.sky.lmax_phi + 1], _footprint(inputs)
    kept_orders, transfer = inputs.kept_orders, inputs.transfer
    if (cut := plan.campaign.experiment.fourier_cut) and cut.ky and not cut.latitudes:
        latitudes = footprint.latitudes or POLE_TO_POLE
        plan = plan.changed({"experiment.fourier_cut.latitudes": latitudes})
    attributes = {
        "format_version": FORMAT_VERSION,
        "campaign": plan.campaign.model_dump_json(exclude_none=True),
        "inputs": "{}",  # a file gets its digest when it is read
        "versions": json.dumps({"lenssim": __version__, **{name: version(name) for name in _LIBRARIES}}),
        "random_stream": stream_sample(),
        "transform": plan.estimator.transform,
        "quantity": "phi",
        "polarization": "COSMO",
        "reconstructed_by": "lenssim",
        "coordinate_system": inputs.footprint.frame or "",
        "observed_skies": "before the filter",
    }
    arrays = dict(  # noqa: C408
        cl_unlensed=cmb_rows(inputs.unlensed.up_to(plan.sky.lmax)),
        cl_potential=pp,
        cl_response=cmb_rows(inputs.response),
        cl_total=cmb_rows(inputs.total),
        cl_noise=cmb_rows(inputs.noise),
        cl_foreground=cmb_rows(inputs.foreground),
        beam=inputs.beam,
        source_profile=inputs.profile,
        beam_p=inputs.beam_p,
        mask=footprint.mask,
        mask_p=footprint.mask_p,
        holes=footprint.holes,
        kept_orders=kept_orders,
        transfer=transfer,
        noise_pattern=inputs.footprint.pattern,
        channel_pattern=inputs.channel_patterns,
    )
    if known is not None and _has_theory_of(Fixed(known), plan, inputs.digests):
        fixed = Fixed(with_realizations(known.drop_attrs(deep=False).assign_attrs(attributes), plan), plan)
    else:
        dataset = with_realizations(_theory(inputs).assign_attrs(attributes), plan)
        fixed = Fixed(dataset, plan).with_arrays(**arrays)
        fixed = with_expectations(fixed.with_channels(inputs.channels) if plan.survey.channels else fixed)
        fixed = _with_response_of_map(fixed) if plan.estimator.iterate else fixed
    for add_on in hooks_of(FixedHooks, plan.add_ons):
        fixed = add_on.with_theory(fixed, inputs)
    return Fixed(fixed.dataset.assign_attrs(inputs=json.dumps(inputs.digests, sort_keys=True)), plan)


def _theory(inputs: Inputs) -> xr.Dataset:
    """The estimators' normalization and noise, with the coordinates of the CMB's spectra."""
    theory = inputs.theory()
    if not np.isfinite(theory["normalization"][:, 2:]).any():
        raise InputError("No estimator has any response: the experiment observes none of the multipoles used. "
                         "Check its beam and noise against reconstruction.lmin and lmax.")  # fmt: skip
    return theory.assign_coords(spectrum=[name.upper() for name in CMB_SPECTRA], ell=np.arange(inputs.lmax + 1))


def _with_response_of_map(fixed: Fixed) -> Fixed:
    """The fixed part, with a response of 1 for MAP wherever the sky is seen: it is divided by its Wiener weight."""
    row, response = fixed.names.index(MAP), fixed.response_expected.copy()
    response[row] = fixed.area[row] * np.isfinite(fixed.variance[row]) * (fixed.variance[row] > 0)
    return fixed.with_arrays(response_expected=response)


def _has_theory_of(known: Fixed, plan: Plan, digests: dict[str, str]) -> bool:
    """Whether a store holds all the theory of a plan whose files have these digests.

    That of another pipeline has only its estimators, and one of the first release lacks the expected response.
    """

    def deciding(settings: dict[str, Any]) -> dict[str, Any]:
        return {
            key: value for key, value in settings.items() if key.partition(".")[0] not in ("realizations", *ADD_ONS)
        }

    is_whole = known.is_ours and "response_expected" in known.dataset
    return is_whole and deciding(known.settings) == deciding(deciding_settings(plan, json.dumps(digests)))


def _footprint(inputs: Inputs) -> Footprint:
    """The footprint with its holes numbered. The optimal filter needs no filling: it gives them no weight."""
    footprint = inputs.footprint
    if footprint.holes is None:
        return footprint
    from lenssim.sky.holes import numbered_holes, with_holes_masked  # healpy is slow to import

    if inputs.plan.filter.optimal:
        return with_holes_masked(footprint)
    return replace(footprint, holes=numbered_holes(footprint.holes > 0, inputs.lmax))


def with_realizations(fixed: xr.Dataset, plan: Plan) -> xr.Dataset:
    """The fixed part for another range of realizations."""
    fixed = fixed.drop_dims("realization", errors="ignore")
    fixed = fixed.assign_coords(realization=np.arange(plan.numbers.start, plan.numbers.stop))
    for name in fixed.coords:
        fixed[name].attrs = COORDINATES[str(name)].attributes
    return fixed.assign_attrs(campaign=plan.campaign.model_dump_json(exclude_none=True))

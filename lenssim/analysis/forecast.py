"""Noise curves for the real sky."""

import json
import logging
from functools import partial

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, resized
from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.inputs import Inputs, real_sky
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import ADD_ONS, Campaign
from lenssim.errors import InputError
from lenssim.theory.delensing import iterated_noise
from lenssim.theory.n1 import n1 as analytic_n1
from lenssim.theory.noise import noise_dataset
from lenssim.theory.quantities import Quantity, power_factor
from lenssim.theory.spectra import Spectra

log = logging.getLogger(__name__)


class ForecastHooks(Hooks):
    """An add-on's part in a forecast."""

    module = "forecast"

    def forecast(self, inputs: Inputs, theory: xr.Dataset, signal: Spectra) -> xr.Dataset:
        """The add-on's variables, from the noise curves in `theory`, and the response and φ in `signal`."""
        raise NotImplementedError

    def columns(self, theory: xr.Dataset) -> dict[str, FloatArray]:
        """The add-on's curves for a table, from multipole 0 and by heading; none if the forecast lacks them."""
        raise NotImplementedError


def forecast(
    campaign: Campaign, *, n1: bool = False, iterative: bool = False, as_simulated: bool = False
) -> xr.Dataset:
    """The noise and the signal of lensing for an experiment, on the real sky. Nothing is simulated.

    Parameters
    ----------
    campaign : Campaign
        The experiment, the multipoles and the estimators.
    n1 : bool
        Add the N1 bias, as ``n1``, (estimator, L).
    iterative : bool
        Add ``iterated_noise``, the noise after iterated delensing; and ``residual_bb``, the B power in µK² that
        delensing with each estimator leaves of ``lensed_bb``.
    as_simulated : bool
        Take the campaign's own skies, which may be first-order, in the place of the real one.

    Returns
    -------
    xarray.Dataset
        Laid out as by `reconstruction_noise`, with the signal as ``cl_potential``. All lensing spectra are raw C_L of
        φ. With ``[delensing]``, ``lensing_b_left`` is the share of the lensing B power that the template leaves on the
        whole sphere, and ``template_own_share`` that of the observed B which it holds even with no lensing.

    Examples
    --------
    >>> campaign = lenssim.Campaign(experiment={"preset": "cmb-s4"}, reconstruction={"lmax": 400})
    >>> theory = lenssim.forecast(campaign).sel(estimator="MV", other="MV", L=20)
    >>> bool(theory["noise"] < theory["cl_potential"])  # so it maps the lenses mode by mode there
    True
    """
    plan = Plan(campaign)
    inputs = Inputs(plan) if as_simulated else real_sky(campaign)
    theory = forecast_for(inputs)
    if n1 or iterative:
        signal = _signal(inputs, campaign)
        if n1:
            values = analytic_n1(inputs.products, theory, signal)
            theory["n1"] = (("estimator", "L"), values, {"long_name": "N1 bias of the potential", "units": "1"})
        if iterative:
            theory.update(_iterated(inputs, signal))
    for add_on in hooks_of(ForecastHooks, plan.add_ons):
        theory.update(add_on.forecast(inputs, theory, _signal(inputs, campaign)))
    return theory


def forecast_for(inputs: Inputs) -> xr.Dataset:
    theory, used = inputs.theory(), inputs.plan.multipoles
    signal = resized(inputs.unlensed.pp, used.lmax_phi) if inputs.simulated else inputs.potential
    theory["cl_potential"] = ("L", signal, {"long_name": "spectrum of the potential", "units": "1"})
    return theory.assign_attrs(
        campaign=inputs.campaign.model_dump_json(exclude_none=True),
        inputs=json.dumps(inputs.digests, sort_keys=True),
        sky_fraction=float(np.mean(inputs.footprint.mask**2)) if inputs.footprint.mask is not None else 1.0,
    )


def lensing_columns(theory: xr.Dataset, quantity: Quantity) -> dict[str, FloatArray]:
    """What N1 and delensing add to a table from L = 2. B power is at l = L, and NaN beyond its last l."""
    ell = theory["L"].values
    columns: dict[str, FloatArray] = {}
    for variable, heading in (("n1", "N1bias"), ("iterated_noise", "N_iterated"), ("residual_bb", "residual_BB")):
        if variable in theory:
            values = theory[variable].values
            values = (
                values * power_factor(ell, quantity)
                if "L" in theory[variable].dims
                else resized(values, ell[-1], np.nan)
            )
            columns |= {
                f"{heading}_{name}": row[2:] for name, row in zip(theory["estimator"].values, values, strict=True)
            }
    for add_on in hooks_of(ForecastHooks, ADD_ONS):
        columns |= {name: resized(x, ell[-1], np.nan)[2:] for name, x in add_on.columns(theory).items()}
    return columns


def _signal(inputs: Inputs, campaign: Campaign) -> Spectra:
    """The response spectra, with φ as far as it couples two of the multipoles used."""
    if inputs.simulated:
        pp = inputs.unlensed.pp
    else:
        pp = real_sky(campaign.with_settings({"reconstruction.lmax_phi": 2 * inputs.lmax})).potential
    if not pp.any():
        raise InputError("N1 and delensing need the spectrum of the potential. Give spectra with a PP column.")
    if not inputs.simulated and (end := np.flatnonzero(pp)[-1]) < 1.5 * inputs.lmax:
        log.info("PP ends at L = %d, and the lenses beyond are left out. They count up to L = %d", end, 2 * inputs.lmax)
    return inputs.response.replace(pp=pp)


def _iterated(inputs: Inputs, signal: Spectra) -> xr.Dataset:
    plan, response = inputs.plan, inputs.response
    if not plan.sky.exact:
        raise InputError('Iteration is for exactly lensed skies. Set sky.lensing = "exact", or forecast the real sky.')

    def noise(name: str, total: Spectra) -> FloatArray:
        products = plan.products(response, total, inputs.profile, inputs.channels.to_plain).only(name)
        return np.asarray(noise_dataset(products, response, total, plan.multipoles, curl=False)["noise"][0, 0])

    names, lensed = inputs.products.names, resized(inputs.lensed.bb, inputs.lmax)
    results = [iterated_noise(partial(noise, name), signal, inputs.total, plan.multipoles) for name in names]
    iterated, removed = map(np.array, zip(*results, strict=True))
    variables = {
        "iterated_noise": (("estimator", "L"), iterated, "noise of the potential after iterated delensing", "1"),
        "lensed_bb": (("ell",), lensed, "B power of the lensed sky", "uK2"),
        "residual_bb": (("estimator", "ell"), (lensed - removed).clip(0), "B power left by iterated delensing", "uK2"),
    }
    return xr.Dataset(
        {name: (dims, x, {"long_name": text, "units": units}) for name, (dims, x, text, units) in variables.items()},
        {"ell": np.arange(inputs.lmax + 1)},
    )

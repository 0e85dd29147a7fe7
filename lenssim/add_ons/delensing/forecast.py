"""The forecast of how much lensing B a template leaves."""

import warnings

import numpy as np
import xarray as xr

from lenssim.add_ons.delensing.filters import lenses
from lenssim.add_ons.delensing.plan import lmax_template, template_fields
from lenssim.add_ons.delensing.spectra import TemplateSky, own_share_note, share_left, template_spectra
from lenssim.add_ons.tracers.inputs import read_tracers
from lenssim.analysis.forecast import ForecastHooks
from lenssim.arrays import FloatArray, resized
from lenssim.campaign.inputs import Inputs
from lenssim.errors import LenssimWarning
from lenssim.theory.delensing import lensing_b
from lenssim.theory.spectra import Spectra, cmb_rows


def _template(inputs: Inputs, theory: xr.Dataset, pp: FloatArray) -> xr.Dataset:
    """The shares of the lensing B power that the template leaves, and of the observed B that it holds, by l."""
    plan, total = inputs.plan, np.nan_to_num(cmb_rows(inputs.total), posinf=0)
    total[3] *= total[:2].all(axis=0)  # TE, where T or E is not observed
    tracers = {name: (each.cross, each.power) for name, each in read_tracers(inputs).items()}
    fields = lenses(template_fields(plan), pp, theory, np.ones(theory["normalization"].shape), tracers)
    sky = TemplateSky(pp, inputs.response.ee, total, fields)
    spectra = template_spectra(inputs.products, theory, fields.weights, sky, lmax_template(plan))
    if note := own_share_note(spectra.own_share):
        warnings.warn(note, LenssimWarning, stacklevel=4)
    lensed = inputs.lensed.bb if plan.sky.exact else lensing_b(inputs.unlensed.ee, pp, lmax_template(plan))
    primordial = resized(inputs.unlensed.bb, lmax_template(plan)) if plan.sky.exact else 0
    left = share_left(spectra.power, spectra.cross, resized(lensed, lmax_template(plan)) - primordial)
    variables = {
        "lensing_b_left": (left, "share of the lensing B power that the template leaves"),
        "template_own_share": (spectra.own_share, "share of the observed B in the template, lensing aside"),
    }
    return xr.Dataset(
        {name: ("ell_template", x, {"long_name": text, "units": "1"}) for name, (x, text) in variables.items()}
    )


class TemplateForecast(ForecastHooks):
    def forecast(self, inputs: Inputs, theory: xr.Dataset, signal: Spectra) -> xr.Dataset:
        return _template(inputs, theory, signal.pp)

    def columns(self, theory: xr.Dataset) -> dict[str, FloatArray]:
        return {"lensing_B_left": theory["lensing_b_left"].values} if "lensing_b_left" in theory else {}


HOOKS = TemplateForecast()

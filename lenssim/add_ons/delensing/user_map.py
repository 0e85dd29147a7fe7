"""The template of a user's sky."""

from collections.abc import Mapping, Sequence

import xarray as xr

from lenssim.add_ons.delensing.plan import lmax_template, template_fields, template_tracers
from lenssim.add_ons.delensing.spectra import own_share_note
from lenssim.add_ons.delensing.template import Template
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.add_ons.tracers.user_map import with_each_tracer
from lenssim.analysis.add_on_hooks import UserMapHooks
from lenssim.analysis.sky_powers import AnalysedSky, Powers
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variant_settings import BASELINE
from lenssim.sphere.alm import pair_spectra, resize_alm
from lenssim.theory.spectra import B, E


def _why_no_template(sky: AnalysedSky) -> str:
    """Why the campaign's template cannot be made of this sky; empty if it can."""
    if not sky.sky.polarized:
        return "No template of lensing B is made, since the map has no polarization."
    if lacking := [name for name in template_tracers(sky.analysis.plan) if name not in sky.once(with_each_tracer)]:
        return f"No template of lensing B is made without the tracer {lacking[0]}. Give --tracer {lacking[0]}=FILE."
    return ""


def template_dataset(sky: AnalysedSky) -> xr.Dataset:
    """The template of a user's sky, and its spectra under the mask and after any cut."""
    make = sky.analysis.chain.once(Template)
    fields = {name: each.field[None] for name, each in sky.once(with_each_tracer).items()}
    (template,) = make(sky.filtered[:, E], sky.less_mean_field[None], fields)
    (after_cut,) = make.through_cut(template[None])
    b_modes = resize_alm(sky.observed[B], lmax_template(sky.analysis.plan))
    spectra = {
        "cl_template": (after_cut, after_cut, "template of lensing B x itself"),
        "cl_template_cross": (after_cut, b_modes, "template of lensing B x observed B"),
        "cl_b": (b_modes, b_modes, "observed B x itself"),
        "cl_delensed": (b_modes - after_cut, b_modes - after_cut, "observed B less the template, x itself"),
    }
    variables = {
        name: ("ell_template", pair_spectra(a, b), {"long_name": meaning, "units": "uK2"})
        for name, (a, b, meaning) in spectra.items()
    }
    meaning = "template of lensing B, in healpy's layout"
    return xr.Dataset(variables).assign(template=("template_mode", template, {"long_name": meaning, "units": "uK"}))


class TemplateOfUserMap(UserMapHooks):
    def warnings(self, baseline: AnalysedSky, datasets: Mapping[str, xr.Dataset]) -> list[str]:
        delensed = [name for name, dataset in datasets.items() if template_fields(plan_of(dataset))]
        if baseline.request.blind or not delensed:
            return []
        if BASELINE in delensed:
            return [
                _why_no_template(baseline)
                or own_share_note(TemplateTheory(baseline.analysis.fixed.dataset).template_own_share)
            ]
        return [
            "No template of lensing B is made, since the baseline has none. For the variant's, "
            f"give its folder as the store: STORE/variants/{delensed[0]}."
        ]

    def results(self, skies: Sequence[AnalysedSky], powers: Powers, estimators: Sequence[str]) -> list[xr.Dataset]:
        baseline = skies[0]
        can_be_made = template_fields(baseline.analysis.plan) and not _why_no_template(baseline)
        return [template_dataset(baseline)] if can_be_made else []


HOOKS = TemplateOfUserMap()

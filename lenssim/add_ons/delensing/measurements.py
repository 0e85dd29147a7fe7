"""What is measured of the template on each realization."""

from typing import Any, NamedTuple

from lenssim.add_ons.delensing.plan import has_whole_sky_template, lmax_template, template_tracers
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.arrays import ComplexArray
from lenssim.campaign.plan import Plan
from lenssim.simulation.measurements import Measurement, MeasurementHooks
from lenssim.sphere.alm import pair_spectra


class Delensed(NamedTuple):
    """The template of lensing B and the B of the observed sky, each (nalm), up to the highest l that is cleaned."""

    template: ComplexArray
    observed: ComplexArray


class DelensedWhole(Delensed):
    """A template and the B of the whole sky, by our estimators, with even noise and no mask on it or on a tracer."""


TEMPLATE_MEASUREMENTS: dict[str, Measurement[Any]] = {
    "cl_template": Measurement(Delensed, ("ell_template",), "template of lensing B x itself",
        lambda s: pair_spectra(s.template, s.template), units="uK2"),
    "cl_template_cross": Measurement(Delensed, ("ell_template",), "template of lensing B x observed B",
        lambda s: pair_spectra(s.template, s.observed), units="uK2"),
    "cl_whole_template": Measurement(DelensedWhole, ("ell_template",), "cl_template of the whole sky, with even noise",
        lambda s: pair_spectra(s.template, s.template), has_whole_sky_template, units="uK2",
        on=Plan.in_share),
    "cl_whole_template_cross": Measurement(DelensedWhole, ("ell_template",), "cl_template_cross of that sky",
        lambda s: pair_spectra(s.template, s.observed), has_whole_sky_template, units="uK2",
        on=Plan.in_share),
}  # fmt: skip


class TemplateVariables(MeasurementHooks):
    def measurements(self, plan: Plan) -> dict[str, dict[str, Measurement[Any]]]:
        return {"delensing": {name: each for name, each in TEMPLATE_MEASUREMENTS.items() if each.present(plan)}}

    def fixed_variables(self, section: str) -> list[str]:
        return list(TemplateTheory.declared())

    def dimension_sizes(self, plan: Plan) -> dict[str, int]:
        return {"ell_template": lmax_template(plan) + 1}

    def needed_sections(self, plan: Plan) -> dict[str, list[str]]:
        return {"delensing": [f"tracers.{name}" for name in template_tracers(plan)]}


HOOKS = TemplateVariables()

"""What follows from a plan for its template."""

from typing import Any

from lenssim.add_ons.tracers.plan import tracers_of
from lenssim.campaign.plan import Plan, PlanHooks
from lenssim.errors import InputError
from lenssim.theory.quantities import best_estimator
from lenssim.theory.weights import MAP

# Primordial B modes lie below this.
_DEFAULT_LMAX = 200


def template_fields(plan: Plan) -> tuple[str, ...]:
    """The names of the estimators and tracers that the template combines; none if the plan has no template."""
    if (delensing := plan.campaign.delensing) is None:
        return ()
    made = [name for name in plan.estimator.shown if name in plan.source.given_estimates]
    return tuple(dict.fromkeys(delensing.tracers or [best_estimator(made or plan.estimator.shown)]))


def template_tracers(plan: Plan) -> list[str]:
    """The names of the tracers among the template's fields."""
    return [name for name in template_fields(plan) if name in tracers_of(plan)]


def lmax_template(plan: Plan) -> int:
    """The highest l of the B modes that are cleaned; 0 if the plan has no template."""
    if (delensing := plan.campaign.delensing) is None:
        return 0
    return delensing.lmax or min(_DEFAULT_LMAX, plan.multipoles.lmax_p)


def has_whole_sky_template(plan: Plan) -> bool:
    """Whether the share's skies get a second template, by our estimators and with no mask or other processing.

    Theory is exact for that one. It needs the skies and the tracers as they are before they are observed.
    """
    tracers = [tracers_of(plan)[name] for name in template_tracers(plan)]
    from_estimates = len(tracers) < len(template_fields(plan))
    if plan.source.came_observed or MAP in template_fields(plan) or any(tracer.maps for tracer in tracers):
        return False
    if not plan.source.knows_band_limits or (from_estimates and (plan.sky.sources or not plan.sky.exact)):
        return False  # theory would not hold on the whole sky either
    return plan.survey.uneven or any(tracer.mask for tracer in tracers) or (from_estimates and plan.estimator.reference)


class TemplatePlanning(PlanHooks):
    def defaults(self, plan: Plan) -> dict[str, Any]:
        lmax, fields, known = lmax_template(plan), template_fields(plan), [*plan.estimator.shown, *tracers_of(plan)]
        if lmax > plan.multipoles.lmax_p:
            raise InputError(
                f"delensing.lmax = {lmax} is beyond the polarization that is used, which ends at "
                f"l = {plan.multipoles.lmax_p}. Lower it."
            )
        if unknown := [name for name in fields if name not in known]:
            raise InputError(
                f"delensing.tracers has {unknown[0]!r}, which is no estimator or tracer of this campaign. Choose from "
                f"{', '.join(known)}, or add it to reconstruction.estimators or [tracers]."
            )
        if "TT_CLEANED" in fields:
            raise InputError(
                "The template's theory is that of one map of T, and TT_CLEANED reads two. Name other estimators in "
                "delensing.tracers."
            )
        return {"delensing.lmax": lmax, "delensing.tracers": fields}


HOOKS = TemplatePlanning()

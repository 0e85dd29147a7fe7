"""What follows from a plan for its tracers."""

from lenssim.add_ons.tracers.settings import Tracer
from lenssim.campaign.plan import Plan, PlanHooks
from lenssim.campaign.plan_parts import LEAKAGE_MARGIN


def tracers_of(plan: Plan) -> dict[str, Tracer]:
    """The settings of each tracer, by name."""
    return plan.campaign.tracers or {}


def lmax_tracers(plan: Plan) -> int:
    """The band limit of drawn tracers: a little beyond the highest L, since their masks leak too."""
    return plan.multipoles.lmax_phi + min(LEAKAGE_MARGIN, plan.multipoles.lmax_phi)


class TracerPlanning(PlanHooks):
    needs_all_of_phi = True


HOOKS = TracerPlanning()

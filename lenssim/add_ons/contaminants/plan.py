"""What follows from a plan for its contaminants."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lenssim.add_ons.contaminants.settings import Budget, Contaminant
from lenssim.arrays import BoolArray
from lenssim.campaign.plan import Plan, PlanHooks
from lenssim.errors import InputError

# The spectra of the estimates that are measured with and without a contaminant.
POWER, RDN0 = "power", "RDN0"
NOISELESS_POWER, NOISELESS_RDN0 = "noiseless power", "noiseless RDN0"
CURL_POWER, CURL_RDN0 = "curl power", "curl RDN0"


def contaminants_of(plan: Plan) -> dict[str, Contaminant]:
    """The settings of each contaminant, by name."""
    return plan.campaign.contaminants or {}


def budget_skies(plan: Plan, name: str) -> range:
    """The realizations that are analysed with one contaminant."""
    return plan.numbers[: contaminants_of(plan)[name].realizations]


def has_contaminant(name: str, plan: Plan, numbers: ArrayLike) -> BoolArray:
    """Whether each of these realizations is analysed with one contaminant."""
    return np.asarray(np.asarray(numbers) < budget_skies(plan, name).stop)


def estimate_spectra(plan: Plan) -> list[str]:
    """The names of the spectra that are measured with each contaminant, in their order in a store."""
    names = [POWER, RDN0]
    if plan.measurement.splits:
        names += [NOISELESS_POWER, NOISELESS_RDN0]
    if plan.estimator.curl:
        names += [CURL_POWER, CURL_RDN0]
    return names


class ContaminantPlanning(PlanHooks):
    def defaults(self, plan: Plan) -> dict[str, Any]:
        """Each contaminant gets its own number of skies, so that a store need not record [budget]."""
        if plan.source.given_estimates:
            raise InputError(
                "[contaminants] needs the estimates of spoiled skies, which files cannot give. Leave out "
                "simulations.estimates, and use our estimators or a function."
            )
        if not plan.measurement.pairs:
            raise InputError(f"[contaminants] shift band powers, which need Monte Carlo N0. {plan.how_to_get_pairs}")
        default = (plan.campaign.budget or Budget()).realizations
        own = {
            f"contaminants.{name}.realizations": x.realizations or default for name, x in contaminants_of(plan).items()
        }
        return own | {"budget": None}


HOOKS = ContaminantPlanning()

"""What is measured with each contaminant on each of the budget's realizations."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lenssim.add_ons.contaminants.plan import contaminants_of, estimate_spectra, has_contaminant
from lenssim.add_ons.contaminants.variables import CONTAMINANT_INPUTS, contaminant_variable
from lenssim.arrays import FloatArray
from lenssim.campaign.plan import Plan
from lenssim.simulation.measurements import Measurement, MeasurementHooks

# A spectrum of the clean sky, and the terms of its change: of first order in the direct errors, of even order in all,
# and of first order in the symmetric ones.
TERMS = ("clean", "linear", "even", "odd")
FOREGROUND_PARTS = ("primary", "secondary", "trispectrum")


class Contaminated(NamedTuple):
    """What one contaminant does to one realization.

    `estimates` is (term, spectrum, estimator, L), and `cmb` is (term, T E B, T E B, l). A foreground also has `parts`,
    (part, spectrum, estimator, L).
    """

    estimates: FloatArray
    cmb: FloatArray
    parts: Any = None


class BudgetSample(NamedTuple):
    """The contaminants with which a realization is analysed, by name. Most realizations have none."""

    contaminants: dict[str, Contaminated]


def contaminant_measurements(plan: Plan, name: str) -> dict[str, Measurement[BudgetSample]]:
    """The measurements of one contaminant, by variable name.

    The last has a chunk for every block, by which a store tells that the contaminant is finished.
    """
    on, of_estimates = partial(has_contaminant, name), ("contaminated_spectrum", "estimator", "L")
    kinds = {
        "estimates": Measurement(BudgetSample, ("term", *of_estimates),
            "spectra of the estimates on the clean sky, and the linear, even and odd terms of their change",
            lambda s: s.contaminants[name].estimates, on=on, sparse=True),
        "cmb": Measurement(BudgetSample, ("term", "cmb_field", "other_cmb_field", "ell"),
            "the same for the spectra among the observed T, E and B",
            lambda s: s.contaminants[name].cmb, units="uK2", on=on, sparse=True),
        "parts": Measurement(BudgetSample, ("foreground_part", *of_estimates),
            "primary, secondary and trispectrum biases of the spectra of the estimates",
            lambda s: s.contaminants[name].parts, lambda plan: contaminants_of(plan)[name].emission,
            on=on, sparse=True),
        "done": Measurement(BudgetSample, (), "1 once a realization needs no more work for the contaminant",
            lambda s: np.ones(())),
    }  # fmt: skip
    return {contaminant_variable(kind, name): each for kind, each in kinds.items() if each.present(plan)}


class ContaminantVariables(MeasurementHooks):
    def measurements(self, plan: Plan) -> dict[str, dict[str, Measurement[Any]]]:
        return {f"contaminants.{name}": contaminant_measurements(plan, name) for name in contaminants_of(plan)}

    def fixed_variables(self, section: str) -> list[str]:
        return [contaminant_variable(kind, section.removeprefix("contaminants.")) for kind in CONTAMINANT_INPUTS]

    def dimension_sizes(self, plan: Plan) -> dict[str, int]:
        sizes = {"term": len(TERMS), "foreground_part": len(FOREGROUND_PARTS), "cmb_field": 3, "other_cmb_field": 3}
        return sizes | {"contaminated_spectrum": len(estimate_spectra(plan))}


HOOKS = ContaminantVariables()

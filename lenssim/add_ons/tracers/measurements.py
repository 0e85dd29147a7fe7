"""What is measured of each tracer on each realization."""

from typing import Any, NamedTuple

from lenssim.add_ons.tracers.plan import tracers_of
from lenssim.add_ons.tracers.variables import TRACER_INPUTS, tracer_variable
from lenssim.arrays import ComplexArray
from lenssim.campaign.plan import Plan
from lenssim.simulation.measurements import Measurement, MeasurementHooks
from lenssim.sphere.alm import pair_spectra


class TracerFields(NamedTuple):
    """One tracer under its mask, (nalm): the whole of it, and the part that follows the convergence."""

    observed: ComplexArray
    signal: ComplexArray


class TracerSample(NamedTuple):
    """A realization's tracers by name, and its convergence.

    `estimate`, (estimator, nalm), is less the mean field. `linear` is the same, or the paired estimate if there is
    one, which scatters less. `true` is under the square of the survey's mask.
    """

    tracers: dict[str, TracerFields]
    estimate: ComplexArray
    linear: ComplexArray
    true: ComplexArray


def tracer_measurements(name: str) -> dict[str, Measurement[TracerSample]]:
    """The measurements of one tracer, by variable name. Each field is under its mask."""
    by_estimator = ("estimator", "L")
    kinds = {
        "cross": Measurement(TracerSample, by_estimator, "estimated convergence, less its mean field, x tracer",
            lambda s: pair_spectra(s.estimate, s.tracers[name].observed)),
        "signal": Measurement(TracerSample, by_estimator,
            "the same for the part of the tracer that follows the convergence",
            lambda s: pair_spectra(s.linear, s.tracers[name].signal)),
        "model": Measurement(TracerSample, ("L",), "true convergence times the mask squared, x that part",
            lambda s: pair_spectra(s.true, s.tracers[name].signal)),
        "power": Measurement(TracerSample, ("L",), "tracer x tracer",
            lambda s: pair_spectra(s.tracers[name].observed, s.tracers[name].observed)),
    }  # fmt: skip
    return {tracer_variable(kind, name): each for kind, each in kinds.items()}


class TracerVariables(MeasurementHooks):
    def measurements(self, plan: Plan) -> dict[str, dict[str, Measurement[Any]]]:
        return {f"tracers.{name}": tracer_measurements(name) for name in tracers_of(plan)}

    def fixed_variables(self, section: str) -> list[str]:
        return [tracer_variable(kind, section.removeprefix("tracers.")) for kind in TRACER_INPUTS]


HOOKS = TracerVariables()

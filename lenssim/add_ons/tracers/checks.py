"""The probes of a campaign's tracers."""

from collections.abc import Iterator

import numpy as np

from lenssim.add_ons.tracers.plan import tracers_of
from lenssim.add_ons.tracers.variables import kappa_power, stored_tracers, tracer_variable
from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.theory.correlations import coupled
from lenssim.theory.quantities import best_estimator, power_factor
from lenssim.validation.add_on_checks import CheckHooks
from lenssim.validation.causes import Cause
from lenssim.validation.checks import Kind
from lenssim.validation.probe import Margin, Measure, Probe, less
from lenssim.validation.responses import is_predictable

# The share by which a response may be off where theory only approximates it: after holes, a cut or the optimal filter,
# and in a part of the survey.
_APPROXIMATE = 0.05


def tracer_probes(fixed: Fixed, table: Prediction, edges: Edges) -> Iterator[Probe]:
    """Probes of each tracer against its tables, and of whether only its part that follows κ counts."""
    lmax, to_kappa = len(fixed.L) - 1, power_factor(fixed.L, "convergence")
    for name, tracer in stored_tracers(fixed).items():
        with_estimates, with_itself = tracer.footprints
        model = coupled(tracer.cross, with_estimates, lmax)
        power = coupled(tracer.power, with_itself, lmax)
        per_power = inverse(power) * (resized(tracer.power, lmax) > 0)
        deviation = less(tracer_variable("power", name), (), power)
        yield Probe(Kind.TRACER_POWER, name, Bands.of(per_power, power, edges), deviation, power)
        # A negative cross-spectrum is judged by its size.
        sign = np.sign(model) * (resized(tracer.cross, lmax) != 0)
        bands = Bands.of(abs(model) * per_power * inverse(kappa_power(fixed)[: lmax + 1]), sign * model, edges)
        yield Probe(Kind.TRACER_MODEL, name, bands, _signed(tracer_variable("model", name), model, sign), sign * model)
        for row, estimator in enumerate(fixed.names):
            expected = sign * model * fixed.response_expected[row] * inverse(fixed.area[row])
            weight = expected * per_power * inverse((fixed.cl_input_expected + fixed.variance[row]) * to_kappa)
            yield Probe(
                Kind.TRACER_CROSS,
                f"{estimator}×{name}",
                Bands.of(weight, expected, edges),
                _beyond_the_signal(name, row, sign),
                expected,
                judged=estimator in fixed.authored,
                precise=estimator == best_estimator(fixed.authored),
                estimator=estimator,
            )
            correction, ends = _expected_correction(fixed, table, estimator, tracer_is_masked=tracer.mask is not None)
            yield Probe(
                Kind.TRACER_CORRECTION,
                f"{estimator}×{name}",
                Bands.of(weight, sign * model * correction, edges),
                _beyond_the_correction(name, row, sign, correction),
                sign * model * correction,
                judged=estimator in fixed.authored and is_predictable(fixed),
                margin=Margin(tuple(sign * model * end for end in ends), "Widen the tracer's mask."),
                estimator=estimator,
            )


def _expected_correction(
    fixed: Fixed, table: Prediction, estimator: str, *, tracer_is_masked: bool
) -> tuple[FloatArray, list[FloatArray]]:
    """The Monte Carlo correction of a tracer that covers the whole survey, (L); and how far another's may lie from it.

    A tracer's mask picks out a part of the survey. The response is lost near the edges, so a part may lose none of it,
    or three times the mean share.
    """
    plan, row = fixed.plan, fixed.names.index(estimator)
    weight = (fixed.mask_moment(2) + fixed.mask_moment(2, polarized=True)) / 2
    ours, one = fixed.response_expected[row] / weight, fixed.area[row] / weight
    predicted = table.response.get(estimator, np.full(len(one), np.nan)) * one
    correction = np.where(np.isfinite(predicted), predicted, ours)
    unknown = fixed.response_allowance[row] / weight + _APPROXIMATE * correction * plan.filter.measures_response
    if tracer_is_masked and plan.survey.uneven:
        spread = 0 if fixed.response_spread is None else np.sqrt(np.abs(fixed.response_spread[row] - 1))
        unknown += 2 * (np.abs(one - correction) + spread * correction) + _APPROXIMATE * correction
    ends = [-unknown, unknown]
    if not (fixed.is_ours and plan.source.knows_band_limits):  # a response of 1 may be right too
        ends += [one - correction - unknown, one - correction + unknown]
    return correction, ends


def _beyond_the_correction(name: str, row: int, sign: FloatArray, correction: FloatArray) -> Measure:
    signal = tracer_variable("signal", name)
    model = tracer_variable("model", name)
    return lambda values: sign * (values[signal][:, row] - correction * values[model])


def _signed(variable: str, theory: FloatArray, sign: FloatArray) -> Measure:
    return lambda values: sign * (values[variable] - theory)


def _beyond_the_signal(name: str, row: int, sign: FloatArray) -> Measure:
    cross = tracer_variable("cross", name)
    signal = tracer_variable("signal", name)
    return lambda values: sign * (values[cross][:, row] - values[signal][:, row])


def tracer_causes(fixed: Fixed, tracer: str) -> list[Cause]:
    """The faults of a table that is with another field than the convergence, for a tracer's own maps."""
    settings, w = tracers_of(fixed.plan)[tracer], fixed.L * (fixed.L + 1.0)
    if not settings.maps or settings.cross.quantity not in (None, "convergence"):
        return []
    factors = {"phi": w / 2, "deflection": np.sqrt(w) / 2, "planck": np.pi * inverse(np.sqrt(w))}
    remedy = f"a table of another quantity; set tracers.{tracer}.cross.quantity"
    return [Cause(f'{remedy} = "{quantity}"', factor[None]) for quantity, factor in factors.items()]


class TracerChecks(CheckHooks):
    probed = (Kind.TRACER_CROSS, Kind.TRACER_CORRECTION, Kind.TRACER_MODEL, Kind.TRACER_POWER)
    of_the_skies = (Kind.TRACER_MODEL, Kind.TRACER_POWER)

    def probes(self, fixed: Fixed, table: Prediction, edges: Edges) -> Iterator[Probe]:
        return tracer_probes(fixed, table, edges)

    def causes(self, fixed: Fixed, probe: Probe) -> list[Cause]:
        return tracer_causes(fixed, probe.subject.partition("×")[2]) if probe.kind == Kind.TRACER_CROSS else []

    def usual_causes(self, probe: Probe) -> list[str]:
        is_correction = probe.kind == Kind.TRACER_CORRECTION
        return ["a response in the tracer's footprint that is not the expected one"] if is_correction else []


HOOKS = TracerChecks()

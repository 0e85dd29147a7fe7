"""The tracers of a batch of realizations."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from lenssim.add_ons.tracers.measurements import TracerFields, TracerSample
from lenssim.add_ons.tracers.plan import lmax_tracers, tracers_of
from lenssim.add_ons.tracers.source import TracerSource
from lenssim.arrays import ComplexArray
from lenssim.campaign.plan import Plan
from lenssim.simulation.batch import Batch, Maker, SampleHooks
from lenssim.simulation.memory import FOOTPRINT_BYTES, HEALPY_BYTES, estimate_bytes, sky_bytes
from lenssim.simulation.stages import Work
from lenssim.theory.quantities import in_convergence


def observed_tracers(batch: Batch) -> dict[str, ComplexArray]:
    """Each tracer under its mask, (n, nalm), by name."""
    return {name: fields.observed for name, fields in _fields(batch).items()}


def _fields(batch: Batch) -> dict[str, TracerFields]:
    """Each tracer under its mask, and its part that follows the convergence, both (n, nalm), by name."""
    source, fields = batch.chain.once(TracerSource), {}
    for name in tracers_of(batch.plan):
        signal = source.signal(name, batch.phi)
        fields[name] = TracerFields(source.observed(name, batch.numbers, signal), signal)
    return fields


def _samples(batch: Batch) -> Iterator[TracerSample]:
    lensed, fields = batch.lensed, _fields(batch)
    batch.made[observed_tracers] = {name: each.observed for name, each in fields.items()}  # the rest can be freed
    for row, true in enumerate(batch.chain.once(TracerSource).convergence(batch.phi)):
        estimate = in_convergence(lensed.estimates[row] - batch.mean_field.mean)
        linear = estimate if lensed.paired is None else in_convergence(lensed.paired[row])
        tracers = {name: TracerFields(each.observed[row], each.signal[row]) for name, each in fields.items()}
        yield TracerSample(tracers, estimate, linear, true)


class TracerSampling(SampleHooks):
    makers: ClassVar[Mapping[type, Maker]] = {TracerSample: _samples}
    takes_paired_estimates = True

    def work(self, plan: Plan) -> dict[type, Work]:
        return {TracerSample: Work(reconstructed=len(tracers_of(plan)) / 3)}  # scalar fields are that much cheaper

    def held_bytes(self, plan: Plan) -> float:
        count, field = len(tracers_of(plan)), sky_bytes(plan, lmax_tracers(plan)) / 3
        as_convergence, fields = 2 * estimate_bytes(plan), (2 * count + 4) * field
        weights_on_grid = (count + 1) * FOOTPRINT_BYTES / 2 * plan.multipoles.lmax_phi**2
        return plan.output.at_once * (as_convergence + fields) + HEALPY_BYTES + weights_on_grid


HOOKS = TracerSampling()

"""The templates of a batch of realizations."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from lenssim.add_ons.delensing.measurements import Delensed, DelensedWhole
from lenssim.add_ons.delensing.plan import lmax_template, template_tracers
from lenssim.add_ons.delensing.template import Template
from lenssim.add_ons.tracers.plan import tracers_of
from lenssim.arrays import ComplexArray
from lenssim.campaign.plan import Plan
from lenssim.simulation.batch import Batch, Maker, SampleHooks
from lenssim.simulation.memory import estimate_bytes, sky_bytes
from lenssim.simulation.stages import Simulated, Work
from lenssim.sky.channels import add_noise, combined_signal
from lenssim.sphere.alm import resize_alm
from lenssim.theory.spectra import B, E


def _polarization(batch: Batch) -> tuple[ComplexArray, ComplexArray]:
    """Copies of the filtered E, and of the observed B as far as the template reaches, each (n, nalm)."""
    count = len(batch.numbers)
    filtered_e = batch.skies.filtered[:count, E].copy()
    return filtered_e, resize_alm(batch.skies.observed[:count, B], lmax_template(batch.plan)).copy()


def _as_observed(batch: Batch) -> Iterator[Delensed]:
    template, estimates = batch.chain.once(Template), batch.lensed.estimates - batch.mean_field.mean
    filtered_e, observed_b = batch.once(_polarization)
    tracers = {}
    if tracers_of(batch.plan):
        from lenssim.add_ons.tracers.samples import observed_tracers  # healpy is slow to import

        tracers = batch.once(observed_tracers)
    return map(Delensed, template.through_cut(template(filtered_e, estimates, tracers)), observed_b)


def _on_the_whole_sky(batch: Batch) -> Iterator[DelensedWhole]:
    chain, plan, numbers, data = batch.chain, batch.plan, batch.numbers, batch.data
    assert isinstance(data, Simulated) and data.signal is not None
    lmax, without_twins = plan.multipoles.lmax, slice(len(numbers))
    channels, streams = chain.fixed.channels, data.noise[without_twins]
    skies = combined_signal(resize_alm(data.signal[without_twins], lmax).copy(), streams, channels)
    add_noise(skies, streams, channels)
    tracers = {}
    if used := template_tracers(plan):
        from lenssim.add_ons.tracers.source import TracerSource  # healpy is slow to import

        tracers = {name: chain.once(TracerSource).unmasked(name, numbers, batch.phi) for name in used}
    templates = chain.once(Template)(skies[:, E], chain.ours(skies, numbers).gradient, tracers)
    return map(DelensedWhole, templates, resize_alm(skies[:, B], lmax_template(plan)))


class TemplateSampling(SampleHooks):
    makers: ClassVar[Mapping[type, Maker]] = {Delensed: _as_observed, DelensedWhole: _on_the_whole_sky}

    def work_on_true_skies(self, plan: Plan) -> dict[type, Work]:
        return {DelensedWhole: Work(reconstructed=1.5)}  # an estimate and a template

    def work(self, plan: Plan) -> dict[type, Work]:
        return {Delensed: Work(reconstructed=0.5)}  # a template is one product

    def held_bytes(self, plan: Plan) -> float:
        e_twice_and_b, estimates_twice_and_phi = sky_bytes(plan, plan.sky.lmax_observed), 3 * estimate_bytes(plan)
        return plan.output.at_once * (e_twice_and_b + estimates_twice_and_phi)

    def keep_from_skies(self, batch: Batch) -> None:
        batch.once(_polarization)


HOOKS = TemplateSampling()

"""The contaminants of a batch of realizations."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, ClassVar

import numpy as np

from lenssim.add_ons.contaminants.measurements import BudgetSample, Contaminated
from lenssim.add_ons.contaminants.plan import budget_skies, contaminants_of
from lenssim.add_ons.contaminants.spoiled import Reference, SkySpectra, Spoiler, TrueSky
from lenssim.arrays import FloatArray
from lenssim.campaign.plan import Plan
from lenssim.simulation.batch import Batch, Maker, SampleHooks
from lenssim.simulation.memory import HEALPY_BYTES, estimate_bytes, sky_bytes
from lenssim.simulation.stages import Work
from lenssim.sphere.pairs import MOST_PAIRS

# A foreground's parts take so many skies at once.
_SKIES_OF_PARTS = 7
# The maps of a pointing error, and ducc0's work space, take so many times the memory of a sky.
_MAPS_OVER_SKY = 40


def in_terms(clean: FloatArray, spoiled: FloatArray) -> FloatArray:
    """The clean spectra, and the linear, even and odd terms of their change, as (term, ...).

    `spoiled` is (direct sign, symmetric sign, ...), with + first. An error that is absent has + alone.
    """
    change = spoiled - clean
    paired = change.mean(axis=1)
    return np.array([clean, (paired[0] - paired[-1]) / 2, paired.mean(axis=0), (change[0, 0] - change[0, -1]) / 2])


def _skies_at_once(plan: Plan) -> int:
    """How many versions of a realization are analysed together. Each makes two estimates."""
    return min(2 * plan.output.at_once, MOST_PAIRS // 2)


def _contaminated(batch: Batch, sky: TrueSky, reference: Reference, names: Sequence[str]) -> dict[str, Contaminated]:
    """What each of these contaminants does to one realization, apart from a foreground's three parts."""
    spoiler, spectra = batch.chain.once(Spoiler), list[SkySpectra]()
    changes = chain([spoiler.no_change(sky)], chain.from_iterable(spoiler.changes(name, sky) for name in names))
    while some := list(islice(changes, _skies_at_once(batch.plan))):
        spectra += spoiler.spectra(sky, np.array(some), reference, batch.mean_field)
    in_order, results = iter(spectra), {}
    clean = next(in_order)
    for name in names:
        direct, symmetric = spoiler.signs(name)
        own = [[next(in_order) for _ in symmetric] for _ in direct]
        estimates = in_terms(clean.estimates, np.array([[each.estimates for each in row] for row in own]))
        cmb = in_terms(clean.cmb, np.array([[each.cmb for each in row] for row in own]))
        results[name] = Contaminated(estimates, cmb)
    return results


def _samples(batch: Batch) -> Iterator[BudgetSample]:
    plan, contaminants = batch.plan, contaminants_of(batch.plan)
    found: dict[int, dict[str, Contaminated]] = {number: {} for number in batch.numbers}
    numbers_of = {name: [number for number in found if number in budget_skies(plan, name)] for name in contaminants}
    if numbers := max(numbers_of.values(), key=len):
        spoiler = batch.chain.once(Spoiler)
        skies = spoiler.true_skies(numbers)
        for sky, reference in zip(skies, spoiler.references(skies), strict=True):
            names = [name for name in contaminants if sky.number in numbers_of[name]]
            found[sky.number] = _contaminated(batch, sky, reference, names)
        for name, own in numbers_of.items():
            if own and contaminants[name].emission:
                for number, parts in zip(own, spoiler.foreground_parts(name, own), strict=True):
                    found[number][name] = found[number][name]._replace(parts=parts)
    return map(BudgetSample, found.values())


class ContaminantSampling(SampleHooks):
    makers: ClassVar[Mapping[type, Maker]] = {BudgetSample: _samples}
    untimed: ClassVar[Mapping[str, Any]] = {"contaminants": None}
    takes_estimates = False

    def work(self, plan: Plan) -> dict[type, Work]:
        """The work of the budget's few skies, spread over all the realizations."""
        analyses = 1 + bool(plan.measurement.splits)
        skies = {name: len(budget_skies(plan, name)) for name in contaminants_of(plan)}
        of_foregrounds = sum(skies[name] for name, each in contaminants_of(plan).items() if each.emission)
        made = 2 * (max(skies.values()) + of_foregrounds)
        filtered = 2 * max(skies.values()) + 2 * sum(skies.values()) + _SKIES_OF_PARTS * of_foregrounds
        count = len(plan.numbers)
        return {BudgetSample: Work(made / count, filtered / count, analyses * filtered / count)}

    def held_bytes(self, plan: Plan) -> float:
        contaminants, sky = contaminants_of(plan).values(), sky_bytes(plan, plan.sky.lmax_observed)
        skies = max(_skies_at_once(plan), _SKIES_OF_PARTS * any(each.emission for each in contaminants))
        changes, estimates = 2 * len(plan.campaign.channels or "1") * sky, 4 * estimate_bytes(plan)
        patterns = sum(bool(x.gain_map or x.angle_map or x.pointing_map or x.foreground) for x in contaminants)
        of_maps = (patterns + _MAPS_OVER_SKY) * sky_bytes(plan, plan.sky.lmax) if patterns else 0
        return HEALPY_BYTES + 4 * plan.output.at_once * sky + skies * (changes + 2 * sky + estimates) + of_maps


HOOKS = ContaminantSampling()

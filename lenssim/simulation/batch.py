"""The samples that the measurements need, for realizations that are in memory together, and the work of each kind."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray
from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.plan import Plan
from lenssim.errors import InputError
from lenssim.estimators.reconstructor import Estimates
from lenssim.simulation.chain import Chain, filter_class
from lenssim.simulation.measurements import (
    Debiased,
    Estimated,
    Growth,
    Independent,
    MeanField,
    Neighbours,
    Noiseless,
    Observed,
    Partnered,
    Response,
    Solved,
    Splits,
    measurements_of,
)
from lenssim.simulation.memo import Memo
from lenssim.simulation.most_probable import Observation
from lenssim.simulation.realizations import (
    RealizationEstimates,
    RealizationSkies,
    TwoLegPowers,
    estimate_counts,
    estimated_together,
    realizations_at_once,
)
from lenssim.simulation.residual import Fit
from lenssim.simulation.series import of_a_neighbour
from lenssim.simulation.stages import Data, FilteredSkies, Work
from lenssim.simulation.two_legs import mixed_estimates
from lenssim.sky.gaussian import Component, Family, draw_sky, with_fourth_row
from lenssim.sphere.alm import alm_size, pair_spectra, resize_alm
from lenssim.theory.spectra import from_rows

Maker = Callable[["Batch"], Iterable[Any]]  # gives one sample for each realization

_LEGS = 0.75  # the share of an estimate's time that goes to synthesizing its legs
_SOLVE = 200  # about so many estimates take as long as one solve for MAP
_AMPLITUDE_STEP = 0.2  # of C^φφ, over which the growth of the power is measured


class SampleHooks(Hooks):
    """How an add-on makes its samples. What it keeps for a batch or for a chain, it asks of their `once`."""

    module = "samples"
    makers: ClassVar[Mapping[type, Maker]]  # by the kind of sample
    # If few realizations have its work, the settings that take it out of a timed batch. That work is then counted.
    untimed: ClassVar[Mapping[str, Any]] = {}
    takes_estimates = True  # those of the campaign's own skies
    takes_paired_estimates = False

    def work_on_true_skies(self, plan: Plan) -> dict[type, Work]:
        """The work of each kind of sample that needs the skies before they are observed, for one realization."""
        return {}

    def work(self, plan: Plan) -> dict[type, Work]:
        """The work of each other kind of sample, for one realization."""
        raise NotImplementedError

    def held_bytes(self, plan: Plan) -> float:
        """The memory that the add-on adds to a worker's peak."""
        raise NotImplementedError

    def keep_from_skies(self, batch: "Batch") -> None:
        """Copy what the add-on will need of `batch.skies`, which is about to be freed."""


def work_for(plan: Plan, *, in_share: bool = True) -> dict[type, Work]:
    """The work of each kind of sample that one realization needs, in the order in which no sky is made twice."""
    skies, counts = 2 if plan.sky.paired else 1, estimate_counts(plan, in_share=in_share)
    partners = 2 if in_share and plan.measurement.pairs else 0
    estimates = _LEGS * counts.skies + (1 - _LEGS) * counts.estimates + int(plan.estimator.reference)
    iterated = (1 if plan.estimator.reference else skies) if plan.estimator.iterate else 0
    on_true_skies: dict[type, Work] = {}
    of_add_ons: dict[type, Work] = {}
    for add_on in hooks_of(SampleHooks, plan.add_ons):
        on_true_skies |= add_on.work_on_true_skies(plan)
        of_add_ons |= add_on.work(plan)
    work: dict[type, Work] = {
        **on_true_skies,
        Observed: Work(made=skies),
        Estimated: Work(
            made=partners,
            filtered=skies + partners + plan.measurement.splits + iterated,
            reconstructed=estimates + _SOLVE * iterated,
        ),
        Neighbours: Work(),
        **of_add_ons,
        Partnered: Work(),
        Independent: Work(),
        Splits: Work(),
        Noiseless: Work(filtered=2, reconstructed=1 + _LEGS),
        Response: filter_class(plan).response_work,
        Debiased: Work(),
        Growth: Work(made=2, filtered=4, reconstructed=2 * (1 + _SOLVE)),
    }
    needed = {each.needs for each in measurements_of(plan).values() if in_share or each.on is not Plan.in_share}
    if not (in_share or plan.measurement.pairs_neighbours):
        needed.discard(Independent)
    return {kind: amount for kind, amount in work.items() if kind in needed}


class Reconstructed(NamedTuple):
    """Skies in the form that the estimator takes, (n, 3, nalm), and their estimates, (n, estimator, nalm).

    `paired` is half the difference of the estimates for +φ and −φ, if the skies have twins and an add-on may ask.
    """

    skies: ComplexArray
    estimates: ComplexArray
    paired: ComplexArray | None = None


class _AllEstimates(NamedTuple):
    """The lensed skies as the estimator takes them, and each realization's estimates.

    `reference` has our own estimates on those skies, if they are set beside another pipeline's.
    """

    skies: ComplexArray
    realizations: list[RealizationEstimates]
    reference: Estimates | None
    solved: list[Solved | None]


class Batch(Memo):
    """Realizations that are in memory together, all in the share or all outside it.

    Samples may be asked for in any order. Each intermediate result is a cached property, and a large one is freed as
    soon as the order of `work_for` has no more use for it. Another order makes it again, with the same bits.
    """

    def __init__(
        self, chain: Chain, numbers: Sequence[int], mean_field: MeanField, *, in_share: bool, only_add_ons: bool = False
    ) -> None:
        """With `only_add_ons`, no sky is paired with another, and there are no control skies."""
        self.chain, self.plan, self.numbers, self.mean_field = chain, chain.fixed.plan, numbers, mean_field
        self.phi, self._in_share = chain.source.potentials(numbers), in_share and not only_add_ons
        self._pairs_skies = self.plan.measurement.pairs and not only_add_ons
        self._add_ons = hooks_of(SampleHooks, self.plan.add_ons)
        self.made = {}

    def samples(self, kind: type) -> list[Any]:
        """A sample of this kind for each realization, or None for one that does not measure it."""
        makers: dict[type, Maker] = {
            Observed: Batch._observed,
            Estimated: Batch._estimated,
            Neighbours: Batch._neighbours,
            Partnered: lambda batch: (powers.partnered for powers in batch._two_leg_powers),
            Independent: lambda batch: (powers.independent for powers in batch._two_leg_powers),
            Splits: lambda batch: (powers.splits for powers in batch._two_leg_powers),
            Noiseless: Batch._noiseless,
            Response: Batch._responses,
            Debiased: Batch._debiased,
            Growth: Batch._growth,
        }
        for add_on in self._add_ons:
            makers |= add_on.makers
        return list(makers[kind](self))

    @cached_property
    def data(self) -> Data:
        """The source's skies, followed by any twins."""
        return self.chain.data(self.numbers, phi=self.phi, paired=self.plan.sky.paired)

    @cached_property
    def skies(self) -> FilteredSkies:
        """The source's skies, as observed and as filtered."""
        skies = self.chain.through_filter(self.data)
        del self.data  # the filter may have overwritten it
        return skies

    @cached_property
    def lensed(self) -> Reconstructed:
        """The lensed skies and their estimates. They are copies, so that the twins and control skies can be freed."""
        skies, realizations, *_ = self._all_estimates
        gradients = [each.gradient for each in realizations]
        lensed = Reconstructed(skies[: len(self.numbers)].copy(), np.array([each.lensed for each in gradients]))
        if self.plan.sky.paired and any(add_on.takes_paired_estimates for add_on in self._add_ons):
            return lensed._replace(paired=np.array([each.linear for each in gradients]))
        return lensed

    @cached_property
    def _two_leg_powers(self) -> list[TwoLegPowers]:
        return [each.powers for each in self._all_estimates.realizations]

    @cached_property
    def _all_estimates(self) -> _AllEstimates:
        """The estimates that share the lensed skies' legs, and those of the twins and control skies."""
        chain, plan, numbers = self.chain, self.plan, self.numbers
        skies = chain.estimator.input(lambda: self.skies)
        reference = None
        if plan.estimator.reference:
            reference = chain.ours(self.skies.filtered[: len(numbers)], numbers, curl=plan.output.has_residual)
        for add_on in self._add_ons:
            add_on.keep_from_skies(self)
        observations = list(chain.most_probable.observations(self.skies)) if chain.most_probable else []
        self._free("skies")
        size = realizations_at_once(plan, estimate_counts(plan, in_share=self._in_share).skies)
        with_splits = self._pairs_skies and plan.measurement.splits > 0
        realizations = []
        each_ones_skies = self._skies_by_realization(skies)
        while some := list(islice(each_ones_skies, size)):
            realizations += estimated_together(chain, some, self.mean_field, with_splits=with_splits)
        if not with_splits:
            self._free("_partners")
        return _AllEstimates(skies, realizations, reference, self._iterated(observations, realizations, reference))

    def _iterated(
        self, skies: Sequence[Observation], realizations: Sequence[RealizationEstimates], reference: Estimates | None
    ) -> list[Solved | None]:
        """The solve of each lensed sky. It iterates MAP's row of our estimates in place, and that of any twin."""
        if not (stage := self.chain.most_probable):
            return [None] * len(realizations)
        solved: list[Solved | None] = []
        for row, (number, each) in enumerate(zip(self.numbers, realizations, strict=True)):
            solution = stage.iterate(skies[row], reference.gradient[row] if reference else each.gradient.lensed)
            solved.append(stage.judged(skies[row], solution, self.phi[row], number))
            if each.gradient.twin is not None and not reference:
                stage.iterate(skies[len(realizations) + row], each.gradient.twin)
        return solved

    def _skies_by_realization(self, skies: ComplexArray) -> Iterator[RealizationSkies]:
        """Each realization's skies, given the lensed ones and any twins. A control sky is drawn only in its turn."""
        plan, count = self.plan, len(self.numbers)
        partners = self._partners if self._pairs_skies and self._in_share else None
        neighbours = self._neighbours_for_n0(skies) if self._pairs_skies else {}
        for row, number in enumerate(self.numbers):
            own = {"lensed": _row(skies, row)}
            if plan.sky.paired:
                own["twin"] = _row(skies, count + row)
            if self._in_share and not plan.source.given_estimates:  # it is isotropic, whatever the footprint
                own["control"] = self._control_sky(number)
            both = (_row(partners[0], row), _row(partners[1], row)) if partners else None
            yield RealizationSkies(number, own, both, neighbours.get(number))

    def _control_sky(self, number: int) -> ComplexArray:
        """A Gaussian sky with the spectra that the estimators assume."""
        fixed, (stream,) = self.chain.fixed, self.plan.sky.streams([number], Component.CONTROL)
        total = from_rows(fixed.cl_total)
        sky = draw_sky(stream, total, self.plan.sky.precision)
        if not self.plan.estimator.reads_two_maps:
            return sky
        return with_fourth_row(stream, sky, fixed.products.of_observed_sky(total))

    @cached_property
    def _partners(self) -> tuple[ComplexArray, ComplexArray]:
        """The partner skies with the same φ, and with another.

        The two share their CMB and noise, so that little but the effect of φ is left in the differences.
        """
        return self.chain.partners(self.numbers, self.phi)

    def _neighbours_for_n0(self, skies: ComplexArray) -> dict[int, tuple[int, ComplexArray]]:
        """For each realization that measures N0 with a neighbour: its number, and its sky with any files' own noise."""
        plan, known = self.plan, dict(zip(self.numbers, skies, strict=False))
        if self._in_share and not plan.source.n0_from_neighbours:
            return {}

        def read(number: int) -> tuple[int, ComplexArray]:
            if number not in known:
                known[number] = self.chain.skies([number])[0]
            return number, known[number]

        numbers = [number for number in self.numbers if plan.has_n0(number)]
        if plan.source.draws_skies:  # whatever the campaign's range
            return {number: read(number - 1) for number in numbers}
        return {number: of_a_neighbour(number, plan.numbers, read) for number in numbers}

    def _free(self, name: str) -> None:
        """Forget a cached property, if it has been made."""
        vars(self).pop(name, None)

    def _observed(self) -> Iterator[Observed]:
        return (Observed(sky, self.chain.fixed.cl_cmb_expected) for sky in self.skies.observed[: len(self.numbers)])

    def _estimated(self) -> Iterator[Estimated]:
        plan, count = self.plan, len(self.numbers)
        _, realizations, reference, solved = self._all_estimates
        # What other kinds of sample will ask for.
        _ = self._two_leg_powers
        if (self._in_share and plan.measurement.splits) or plan.add_ons or not plan.source.draws_skies:
            _ = self.lensed
        self._free("_all_estimates")
        nothing: Any = [None] * count
        ours = reference.gradient if reference else nothing
        our_curl = reference.curl if reference and reference.curl is not None else nothing
        fits = list(map(Fit, (each.gradient.lensed for each in realizations), ours)) if reference else nothing
        residuals = list(self.chain.residuals(fits, our_curl)) if self.chain.residuals else nothing
        for row, phi in enumerate(self.phi):
            yield Estimated(
                phi=resize_alm(phi, plan.multipoles.lmax_phi),
                gradient=realizations[row].gradient,
                curl=realizations[row].curl,
                mean_field=self.mean_field.halves,
                reference=ours[row],
                fit=fits[row],
                reference_curl=our_curl[row],
                residual=residuals[row],
                solved=solved[row],
            )

    def _responses(self) -> Iterator[Response]:
        return map(Response, self.chain.filter.responses(self.numbers, self.chain.ours, self.mean_field.mean))

    def _debiased(self) -> Iterator[Debiased]:
        from lenssim.simulation.lensing_files import given_power  # healpy and astropy are slow to import

        return (Debiased(given_power(self.chain.fixed, number)) for number in self.numbers)

    def _growth(self) -> Iterator[Growth]:
        """The change of the estimates' power between a partner sky with weaker lenses, and the same with stronger."""
        chain, powers = self.chain, []
        for amplitude in (1 - _AMPLITUDE_STEP, 1 + _AMPLITUDE_STEP):
            data = chain.data(self.numbers, Family.PARTNER, self.phi * amplitude**0.5)
            estimates = chain.our_estimates(chain.through_filter(data), self.numbers).gradient
            powers.append(pair_spectra(*(estimates - half for half in self.mean_field.halves)))
        return map(Growth, (powers[1] - powers[0]) / (2 * _AMPLITUDE_STEP))

    def _neighbours(self) -> Iterator[Neighbours]:
        lmax = self.plan.multipoles.lmax_phi
        for number, estimates in zip(self.numbers, self.lensed.estimates, strict=True):
            potentials = np.zeros((2, alm_size(lmax)), estimates.dtype)
            for row, other in zip(potentials, (number - 1, number + 1), strict=True):
                with suppress(InputError):
                    row[:] = resize_alm(self.chain.source.potentials([other])[0], lmax)
            yield Neighbours(estimates, potentials)

    def _noiseless(self) -> Iterator[Noiseless]:
        """The mixed power of the same two skies as for N0, without their noise."""
        chain, numbers, skies = self.chain, self.numbers, self.lensed.skies
        if neighbours := self._neighbours_for_n0(skies):
            theirs, others = zip(*neighbours.values(), strict=True)
            partners = np.array(others) - chain.noise(theirs)
        else:
            partners = self._partners[1] - chain.noise(numbers, Family.PARTNER)
        self._free("_partners")
        mixed = mixed_estimates(chain.estimator, skies - chain.noise(numbers), partners, numbers)
        return map(Noiseless, 2 * pair_spectra(mixed, mixed))


def _row(skies: ComplexArray, row: int) -> ComplexArray:
    """One sky of an estimator's input. One that reads its estimates from files has an empty input."""
    return skies[row] if skies.size else skies

"""The samples that the measurements need, for realizations that are in memory together, and the work of each kind."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.plan import Plan
from lenssim.campaign.plan_parts import Role
from lenssim.errors import InputError
from lenssim.estimators.reconstructor import Estimates
from lenssim.estimators.splits import cross_only_power
from lenssim.simulation.chain import Chain, filter_class
from lenssim.simulation.measurements import (
    Debiased,
    Estimated,
    Independent,
    MeanField,
    Neighbours,
    Noiseless,
    Observed,
    Partnered,
    Response,
    SkyEstimates,
    Splits,
    measurements_of,
)
from lenssim.simulation.memo import Memo
from lenssim.simulation.residual import Fit
from lenssim.simulation.series import of_a_neighbour
from lenssim.simulation.stages import Data, FilteredSkies, Work
from lenssim.sky.gaussian import Component, Family, draw_sky
from lenssim.sphere.alm import alm_size, pair_spectra, resize_alm
from lenssim.theory.spectra import from_rows

Maker = Callable[["Batch"], Iterable[Any]]  # gives one sample for each realization


class SampleHooks(Hooks):
    """How an add-on makes its samples. What it keeps for a batch or for a chain, it asks of their `once`."""

    module = "samples"
    makers: ClassVar[Mapping[type, Maker]]  # by the kind of sample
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
    skies, splits = 2 if plan.sky.paired else 1, plan.measurement.splits
    estimates = skies + int(plan.estimator.reference) + int(in_share)  # the last is on the control sky
    sums = int(plan.source.n0_from_neighbours) if in_share else 0.5  # of neighbours, for N0
    on_true_skies: dict[type, Work] = {}
    of_add_ons: dict[type, Work] = {}
    for add_on in hooks_of(SampleHooks, plan.add_ons):
        on_true_skies |= add_on.work_on_true_skies(plan)
        of_add_ons |= add_on.work(plan)
    work: dict[type, Work] = {
        **on_true_skies,
        Observed: Work(made=skies),
        Estimated: Work(filtered=skies, reconstructed=estimates),
        Neighbours: Work(),
        **of_add_ons,
        Partnered: Work(made=2, filtered=2, reconstructed=4),
        Independent: Work(reconstructed=sums),
        Noiseless: Work(filtered=2, reconstructed=3),
        Splits: Work(filtered=splits, reconstructed=splits * (splits + 1) // 2),
        Response: filter_class(plan).response_work,
        Debiased: Work(),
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
    """One call of the estimator: on the lensed skies, and then on any twins and control skies, as `kinds` lists them.

    `reference` has our own estimates on the lensed skies, if those are set beside another pipeline's.
    """

    kinds: list[str]
    skies: ComplexArray
    estimates: Estimates
    reference: Estimates | None


class _N0Partners(NamedTuple):
    """The skies with another φ that N0 pairs a batch's with, which of the source's they are, and the mixed power."""

    skies: ComplexArray
    numbers: Sequence[int]
    family: Family
    mixed_power: FloatArray


class Batch(Memo):
    """Realizations that are in memory together, all in the share or all outside it.

    Samples may be asked for in any order. Each intermediate result is a cached property, and a large one is freed as
    soon as the order of `work_for` has no more use for it. Another order makes it again, with the same bits.
    """

    def __init__(self, chain: Chain, numbers: Sequence[int], mean_field: MeanField, *, in_share: bool) -> None:
        self.chain, self.plan, self.numbers, self.mean_field = chain, chain.fixed.plan, numbers, mean_field
        self.phi, self._in_share = chain.source.potentials(numbers), in_share
        self._add_ons = hooks_of(SampleHooks, self.plan.add_ons)
        self.made = {}

    def samples(self, kind: type) -> list[Any]:
        """A sample of this kind for each realization, or None for one that does not measure it."""
        makers: dict[type, Maker] = {
            Observed: Batch._observed,
            Estimated: Batch._estimated,
            Neighbours: Batch._neighbours,
            Partnered: Batch._partnered,
            Independent: Batch._independent,
            Noiseless: Batch._noiseless,
            Splits: Batch._splits,
            Response: Batch._responses,
            Debiased: Batch._debiased,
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
        count, skies, gradient = len(self.numbers), self._all_estimates.skies, self._all_estimates.estimates.gradient
        del self._all_estimates
        lensed = Reconstructed(skies[:count].copy(), gradient[:count].copy())
        if self.plan.sky.paired and any(add_on.takes_paired_estimates for add_on in self._add_ons):
            return lensed._replace(paired=(gradient[:count] - gradient[count : 2 * count]) / 2)
        return lensed

    @cached_property
    def _all_estimates(self) -> _AllEstimates:
        """The estimates on the lensed skies, their twins and the control skies. One call is faster than three."""
        chain, plan, numbers = self.chain, self.plan, self.numbers
        skies = chain.estimator.input(lambda: self.skies)
        kinds = ["lensed", "twin"] if plan.sky.paired else ["lensed"]
        reference = None
        if plan.estimator.reference:
            reference = chain.ours(self.skies.filtered[: len(numbers)], numbers, curl=plan.output.has_residual)
        for add_on in self._add_ons:
            add_on.keep_from_skies(self)
        self._free("skies")
        if (
            self._in_share and not plan.source.given_estimates
        ):  # the control skies are isotropic, whatever the footprint
            total = from_rows(chain.fixed.cl_total)
            streams = plan.sky.streams(numbers, Component.CONTROL)
            skies = np.array([*skies, *(draw_sky(stream, total, plan.sky.precision) for stream in streams)])
            kinds.append("control")
        estimates = chain.estimator(skies, list(numbers) * len(kinds), curl=plan.estimator.curl)
        return _AllEstimates(kinds, skies, estimates, reference)

    @cached_property
    def _with_drawn_partners(self) -> tuple[list[Partnered], _N0Partners]:
        """The samples with partner skies, and those partners that have another φ.

        The two partners share their CMB and noise, so that little but the effect of φ is left in the differences.
        """
        lensed = self.lensed
        with_same_phi, with_other_phi = self.chain.partners(self.numbers, self.phi)
        mixed_same, common_same = self._with_partners(lensed, with_same_phi, same_phi=True)
        mixed_other, common_other = self._with_partners(lensed, with_other_phi)
        samples = list(map(Partnered, mixed_same, common_same, mixed_other, common_other))
        return samples, _N0Partners(with_other_phi, self.numbers, Family.PARTNER, mixed_other)

    @cached_property
    def _n0_partners(self) -> _N0Partners:
        """The skies that N0 pairs with those of the realizations that measure it: their partners, or neighbours."""
        if self._in_share and not self.plan.source.n0_from_neighbours:
            return self._with_drawn_partners[1]
        rows = np.flatnonzero(self.plan.has_n0(self.numbers)).tolist()
        numbers = [self.numbers[row] for row in rows]
        neighbours, theirs = self._neighbouring_skies(numbers)
        self._free("_with_drawn_partners")
        of_sums = self.chain.estimator(self.lensed.skies[rows] + theirs.skies, numbers).gradient
        power = _mixed_power_from_sums(of_sums, self.lensed.estimates[rows], theirs.estimates)
        return _N0Partners(theirs.skies, neighbours, Family.MAIN, power)

    def _free(self, name: str) -> None:
        """Forget a cached property, if it has been made."""
        vars(self).pop(name, None)

    def _observed(self) -> Iterator[Observed]:
        return (Observed(sky, self.chain.fixed.cl_cmb_expected) for sky in self.skies.observed[: len(self.numbers)])

    def _estimated(self) -> Iterator[Estimated]:
        plan, count = self.plan, len(self.numbers)
        kinds, reference = self._all_estimates.kinds, self._all_estimates.reference
        gradient, curl = self._all_estimates.estimates
        if plan.measurement.pairs or plan.add_ons or not plan.source.draws_skies:
            _ = self.lensed  # which other kinds of sample will ask for
        self._free("_all_estimates")

        def on_skies(estimates: ComplexArray, row: int) -> SkyEstimates:
            found = dict(zip(kinds, estimates[row::count], strict=True))
            return SkyEstimates(found["lensed"], found.get("twin"), found.get("control"))

        nothing: Any = [None] * count
        ours = reference.gradient if reference else nothing
        our_curl = reference.curl if reference and reference.curl is not None else nothing
        fits = list(map(Fit, gradient, ours)) if reference else nothing
        residuals = list(self.chain.residuals(fits, our_curl)) if self.chain.residuals else nothing
        for row, phi in enumerate(self.phi):
            yield Estimated(
                phi=resize_alm(phi, plan.multipoles.lmax_phi),
                gradient=on_skies(gradient, row),
                curl=None if curl is None else on_skies(curl, row),
                mean_field=self.mean_field.halves,
                reference=ours[row],
                fit=fits[row],
                reference_curl=our_curl[row],
                residual=residuals[row],
            )

    def _responses(self) -> Iterator[Response]:
        return map(Response, self.chain.filter.responses(self.numbers, self.chain.ours, self.mean_field.mean))

    def _debiased(self) -> Iterator[Debiased]:
        from lenssim.simulation.lensing_files import given_power  # healpy and astropy are slow to import

        return (Debiased(given_power(self.chain.fixed, number)) for number in self.numbers)

    def _neighbours(self) -> Iterator[Neighbours]:
        lmax = self.plan.multipoles.lmax_phi
        for number, estimates in zip(self.numbers, self.lensed.estimates, strict=True):
            potentials = np.zeros((2, alm_size(lmax)), estimates.dtype)
            for row, other in zip(potentials, (number - 1, number + 1), strict=True):
                with suppress(InputError):
                    row[:] = resize_alm(self.chain.source.potentials([other])[0], lmax)
            yield Neighbours(estimates, potentials)

    def _partnered(self) -> list[Partnered]:
        return self._with_drawn_partners[0]

    def _independent(self) -> Iterator[Independent | None]:
        measures_n0 = self.plan.has_n0(self.numbers)
        powers = iter(self._n0_partners.mixed_power if measures_n0.any() else ())
        return (Independent(next(powers)) if measured else None for measured in measures_n0)

    def _with_partners(
        self, own: Reconstructed, partners: ComplexArray, *, same_phi: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """The mixed power, and the common power Q(S) × Q(S'). One call on S' and S + S' is faster than two."""
        alone, summed = (Role.SAME_PHI, Role.SUM_WITH_SAME) if same_phi else (Role.OTHER_PHI, Role.SUM_WITH_OTHER)
        numbers = [
            *self.plan.source.of_partners(self.numbers, alone),
            *self.plan.source.of_partners(self.numbers, summed),
        ]
        both = np.concatenate([partners, partners])
        both[len(partners) :] += own.skies
        theirs, of_sums = np.split(self.chain.estimator(both, numbers).gradient, 2)
        return _mixed_power_from_sums(of_sums, own.estimates, theirs), pair_spectra(own.estimates, theirs)

    def _neighbouring_skies(self, numbers: Sequence[int]) -> tuple[list[int], Reconstructed]:
        """The number of a neighbour for each of these skies, and those neighbours, with any files' own noise."""
        known = dict(zip(self.numbers, zip(self.lensed.skies, self.lensed.estimates, strict=True), strict=True))

        def read(number: int) -> int:
            if number not in known:
                sky = self.chain.skies([number])
                known[number] = sky[0], self.chain.estimator(sky, [number]).gradient[0]
            return number

        if self.plan.source.draws_skies:  # whatever the campaign's range
            neighbours = [read(number - 1) for number in numbers]
        else:
            neighbours = [of_a_neighbour(number, self.plan.numbers, read) for number in numbers]
        skies, estimates = zip(*(known[number] for number in neighbours), strict=True)
        return neighbours, Reconstructed(np.array(skies), np.array(estimates))

    def _noiseless(self) -> Iterator[Noiseless]:
        chain, others = self.chain, self._n0_partners
        signal = self.lensed.skies - chain.noise(self.numbers)
        partners = others.skies - chain.noise(others.numbers, others.family)
        mixed, _ = self._with_partners(Reconstructed(signal, chain.estimator(signal, self.numbers).gradient), partners)
        return map(Noiseless, mixed)

    def _splits(self) -> Iterator[Splits]:
        """The cross-only power of each sky. Its splits have independent noise, and that sky as their mean."""
        for number, sky in zip(self.numbers, self.lensed.skies, strict=True):
            yield Splits(split_power(self.chain, sky + self.chain.split_offsets(number), number, self.mean_field))


def _mixed_power_from_sums(of_sums: ComplexArray, ours: ComplexArray, theirs: ComplexArray) -> FloatArray:
    """2 q(S, S')², with q = [Q(S + S') − Q(S) − Q(S')] / 2, from those three estimates. The first is overwritten."""
    of_sums -= ours
    of_sums -= theirs
    return pair_spectra(of_sums, of_sums) / 2


def split_power(chain: Chain, splits: ComplexArray, number: int, mean_field: MeanField) -> FloatArray:
    """The cross-only power, (estimator, L), of one sky's splits as the estimator takes them."""
    return cross_only_power(splits, lambda x: chain.estimator(x, [number] * len(x)).gradient, mean_field.noiseless)

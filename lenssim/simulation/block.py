"""The work of one task: the samples that the measurements need, for a block of realizations or for the mean field."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.plan import Role
from lenssim.errors import InputError
from lenssim.estimators.splits import cross_only_power
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import (
    Debiased,
    Delensed,
    DelensedWhole,
    Estimated,
    Independent,
    MeanField,
    Neighbours,
    Noiseless,
    Observed,
    OnSkies,
    Partnered,
    Response,
    Splits,
    Traced,
    TracerFields,
    add_on_variables,
    dimension_sizes,
    dtype_of,
    measured,
    measurements_of,
    work_for,
)
from lenssim.simulation.residual import Fit
from lenssim.simulation.series import of_a_neighbour
from lenssim.simulation.stages import Data, Progress, Seen, Simulated, in_parts, reporting
from lenssim.sky.gaussian import Component, Family, draw_sky
from lenssim.sphere.alm import alm_size, pair_spectra, resize_alm
from lenssim.theory.quantities import in_convergence
from lenssim.theory.spectra import B, E, from_rows

Results = dict[str, NDArray[Any]]


def measure_block(
    chain: Chain,
    numbers: Sequence[int],
    mean_field: ComplexArray | None = None,
    progress: Progress = lambda _: None,
    *,
    only_add_ons: bool = False,
) -> Results:
    """Each of the campaign's variables for these realizations. `mean_field` is the store's, if it has one.

    `only_add_ons` is for realizations that have all the other variables.
    """
    plan = chain.fixed.plan
    wanted = measurements_of(plan)
    if only_add_ons:
        wanted = {name: wanted[name] for names in add_on_variables(plan).values() for name in names}
    results, row_of = blank_results(chain, len(numbers)), {number: row for row, number in enumerate(numbers)}
    alike = (list(some) for _, some in groupby(numbers, lambda number: bool(plan.in_share(number))))
    batches = [batch for some in alike for batch in plan.batches(some)]
    for some, of_batch in zip(batches, in_parts(progress, [len(batch) for batch in batches]), strict=True):
        in_share = bool(plan.in_share(some[0]))
        halves = MeanField.of(mean_field, len(chain.fixed.names))
        batch = _Batch(chain, some, halves, in_share=in_share and not only_add_ons)
        work = work_for(plan, in_share=in_share)
        if only_add_ons:
            needed = {Estimated, *(each.needs for each in wanted.values())}
            work = {kind: amount for kind, amount in work.items() if kind in needed}
        # Solves take nearly all the time where there are any.
        efforts = [each.filtered if plan.solves else each.made + each.reconstructed for each in work.values()]
        for kind, of_step in zip(work, in_parts(of_batch, efforts), strict=True):
            with reporting(of_step, len(some) * work[kind].filtered):
                samples = batch.samples(kind)
            for name in (name for name in wanted if wanted[name].needs is kind):
                for index in np.flatnonzero(wanted[name].on(plan, some)).tolist():
                    results[name][row_of[some[index]]] = _finite(name, wanted[name].compute(samples[index]))
            del samples
    return {name: results[name] for name in wanted}


def blank_results(chain: Chain, count: int) -> Results:
    """Each of the campaign's variables for so many realizations, filled with NaN as the store's are at first."""
    plan = chain.fixed.plan
    sizes, results = dimension_sizes(plan, len(chain.fixed.names)) | {"realization": count}, {}
    for name, variable in measured(plan).items():
        results[name] = np.full([sizes[x] for x in variable.dimensions], np.nan, dtype_of(variable, plan))
    return results


def _finite(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if not np.isfinite(values).all():
        raise FloatingPointError(f"{name} is NaN or infinite, and is not stored")
    return values


def mean_field_sum(chain: Chain, group: int, progress: Progress = lambda _: None) -> ComplexArray:
    """The sum of the estimates, (estimator, nalm), over one group of the mean field's own skies.

    With splits, the same rows follow for those skies without their noise.
    """
    plan, total = chain.fixed.plan, np.zeros((), complex)
    batches = plan.batches(plan.mean_field_groups[group])
    for some, of_batch in zip(batches, in_parts(progress, [len(batch) for batch in batches]), strict=True):
        with reporting(of_batch, len(some) * (2 if plan.splits else 1)):
            kinds = [chain.skies(some, Family.MEAN_FIELD)]
            if plan.splits:
                kinds.append(kinds[0] - chain.noise(some, Family.MEAN_FIELD))
        found = [chain.estimator(skies, [plan.set_aside[index] for index in some]).gradient for skies in kinds]
        for estimates in zip(*found, strict=True):
            total = total + np.concatenate(estimates, dtype=complex)
    return total.astype(found[0].dtype)


def mean_field_half(skies: int, sums: Iterable[ComplexArray]) -> ComplexArray:
    """The mean over one half of the skies, from the sums of its groups in order."""
    total: Any = 0
    for group in sums:
        total += group.astype(complex)
    return np.asarray(total / (skies // 2), group.dtype)


class _Others(NamedTuple):
    """The skies with another φ that N0 pairs a batch's with, and which of the source's they are."""

    skies: ComplexArray
    numbers: Sequence[int]
    family: Family


class _Batch:
    """Realizations that are in memory together, all in the share or all outside it.

    It keeps of each kind of sample what the later kinds need.
    """

    _skies: ComplexArray  # the lensed skies, as the estimator takes them
    _estimates: ComplexArray  # of those
    _linear: ComplexArray | None = None  # the paired estimates, if tracers need them
    _filtered_e: ComplexArray  # for the template
    _observed_b: ComplexArray  # as far as the template reaches
    _others: _Others
    _mixed_other: FloatArray  # with the partners of another φ

    def __init__(self, chain: Chain, numbers: Sequence[int], mean_field: MeanField, *, in_share: bool) -> None:
        self._chain, self._plan, self._numbers, self._mean_field = chain, chain.fixed.plan, numbers, mean_field
        self._phi, self._in_share = chain.source.potentials(numbers), in_share
        self._tracers: dict[str, ComplexArray] = {}  # as observed

    def samples(self, kind: type) -> list[Any]:
        """One for each realization, or None for one that does not measure it."""
        makers: dict[type, Callable[[], Iterable[Any]]] = {
            DelensedWhole: self._delensed_whole,
            Observed: self._observed,
            Estimated: self._estimated,
            Neighbours: self._neighbours,
            Traced: self._traced,
            Delensed: self._delensed,
            Partnered: self._partnered,
            Independent: self._independent,
            Noiseless: self._noiseless,
            Splits: self._splits,
            Response: self._responses,
            Debiased: self._debiased,
        }
        return list(makers[kind]())

    @cached_property
    def _data(self) -> Data:
        return self._chain.data(self._numbers, phi=self._phi, paired=self._plan.sky.paired)

    @cached_property
    def _seen(self) -> Seen:
        seen = self._chain.seen(self._data)
        del self._data  # the filter may have overwritten it
        return seen

    def _observed(self) -> Iterator[Observed]:
        return (Observed(sky, self._chain.fixed.cl_cmb_expected) for sky in self._seen.observed[: len(self._numbers)])

    def _estimated(self) -> Iterator[Estimated]:
        """The lensed skies, their twins and the control skies share one call, which is faster than three."""
        plan, numbers, count = self._plan, self._numbers, len(self._numbers)
        skies, kinds = self._chain.estimator.input(lambda: self._seen), ["lensed", "twin"][: 1 + plan.sky.paired]
        ours: Any = [None] * count
        our_curl: Any = None
        if plan.reference:
            ours, our_curl = self._chain.ours(self._seen.filtered[:count], numbers, curl=plan.has_residual)
        if plan.template_fields:
            self._filtered_e = self._seen.filtered[:count, E].copy()
            self._observed_b = resize_alm(self._seen.observed[:count, B], plan.lmax_template).copy()
        vars(self).pop("_seen", None)
        if self._in_share and not plan.given_estimates:  # the control skies are isotropic, whatever the footprint
            total, streams = from_rows(self._chain.fixed.cl_total), plan.sky.streams(numbers, Component.CONTROL)
            skies = np.array([*skies, *(draw_sky(stream, total, plan.sky.precision) for stream in streams)])
            kinds.append("control")
        gradient, curl = self._chain.estimator(skies, list(numbers) * len(kinds), curl=plan.curl)
        # These are copies, so that the rest can be freed.
        if plan.pairs or plan.tracers or plan.template_fields or not plan.draws_skies:
            self._skies, self._estimates = skies[:count].copy(), gradient[:count].copy()
        if plan.tracers and plan.sky.paired:
            self._linear = (gradient[:count] - gradient[count : 2 * count]) / 2

        def on_skies(estimates: ComplexArray, row: int) -> OnSkies:
            found = dict(zip(kinds, estimates[row::count], strict=True))
            return OnSkies(found["lensed"], found.get("twin"), found.get("control"))

        fits: list[Any] = list(map(Fit, gradient, ours)) if plan.reference else [None] * count
        residuals = list(self._chain.residuals(fits, our_curl)) if self._chain.residuals else [None] * count
        for row, phi in enumerate(self._phi):
            phi, of_curl = resize_alm(phi, plan.multipoles.lmax_phi), None if curl is None else on_skies(curl, row)
            yield Estimated(
                phi,
                on_skies(gradient, row),
                of_curl,
                self._mean_field.halves,
                reference=ours[row],
                fit=fits[row],
                reference_curl=None if our_curl is None else our_curl[row],
                residual=residuals[row],
            )

    def _traced(self) -> Iterator[Traced]:
        source, fields = self._chain.tracers, {}
        assert source is not None
        for name in self._plan.tracers:
            signal = source.signal(name, self._phi)
            self._tracers[name] = source.observed(name, self._numbers, signal)
            fields[name] = list(map(TracerFields, self._tracers[name], signal))
        for row, true in enumerate(source.convergence(self._phi)):
            estimate = in_convergence(self._estimates[row] - self._mean_field.halves.mean(axis=0))
            linear = estimate if self._linear is None else in_convergence(self._linear[row])
            yield Traced({name: each[row] for name, each in fields.items()}, estimate, linear, true)

    def _delensed(self) -> Iterator[Delensed]:
        assert self._chain.template is not None
        estimates = self._estimates - self._mean_field.halves.mean(axis=0)
        templates = self._chain.template(self._filtered_e, estimates, self._tracers)
        return map(Delensed, self._chain.template.through_cut(templates), self._observed_b)

    def _delensed_whole(self) -> Iterator[DelensedWhole]:
        chain, numbers, data = self._chain, self._numbers, self._data
        assert chain.template is not None
        assert isinstance(data, Simulated) and data.signal is not None
        lmax, without_twins = self._plan.multipoles.lmax, slice(len(numbers))
        noise = from_rows(chain.fixed.cl_noise).up_to(lmax)
        skies = np.array([draw_sky(stream, noise, self._plan.sky.precision) for stream in data.noise[without_twins]])
        skies += resize_alm(data.signal[without_twins], lmax)
        tracers = {
            name: chain.tracers.unmasked(name, numbers, self._phi)
            for name in self._plan.template_fields
            if chain.tracers and name in self._plan.tracers
        }
        templates = chain.template(skies[:, E], chain.ours(skies, numbers).gradient, tracers)
        return map(DelensedWhole, templates, resize_alm(skies[:, B], self._plan.lmax_template))

    def _responses(self) -> Iterator[Response]:
        chain = self._chain
        return map(Response, chain.filter.responses(self._numbers, chain.ours, self._mean_field.halves.mean(axis=0)))

    def _debiased(self) -> Iterator[Debiased]:
        from lenssim.simulation.lensing_files import given_power  # healpy and astropy are slow to import

        return (Debiased(given_power(self._chain.fixed, number)) for number in self._numbers)

    def _neighbours(self) -> Iterator[Neighbours]:
        lmax = self._plan.multipoles.lmax_phi
        for number, estimates in zip(self._numbers, self._estimates, strict=True):
            potentials = np.zeros((2, alm_size(lmax)), estimates.dtype)
            for row, other in zip(potentials, (number - 1, number + 1), strict=True):
                with suppress(InputError):
                    row[:] = resize_alm(self._chain.source.potentials([other])[0], lmax)
            yield Neighbours(estimates, potentials)

    def _partnered(self) -> Iterator[Partnered]:
        """The two partners share their CMB and noise, so that little but the effect of φ is left in the differences."""
        own = self._skies, self._estimates
        with_same_phi, with_other_phi = self._chain.partners(self._numbers, self._phi)
        same = self._with_partners(*own, with_same_phi, same_phi=True)
        self._others = _Others(with_other_phi, self._numbers, Family.PARTNER)
        self._mixed_other, common_other = self._with_partners(*own, self._others.skies)
        return map(Partnered, *same, self._mixed_other, common_other)

    def _independent(self) -> Iterable[Independent | None]:
        if self._in_share and not self._plan.n0_from_neighbours:
            return map(Independent, self._mixed_other)
        samples: list[Independent | None] = [None] * len(self._numbers)
        if rows := np.flatnonzero(self._plan.has_n0(self._numbers)).tolist():
            numbers = [self._numbers[row] for row in rows]
            self._others, theirs = self._neighbouring_skies(numbers)
            summed = self._chain.estimator(self._skies[rows] + self._others.skies, numbers).gradient
            for row, power in zip(rows, _mixed_power(summed, self._estimates[rows], theirs), strict=True):
                samples[row] = Independent(power)
        return samples

    def _with_partners(
        self, skies: ComplexArray, estimates: ComplexArray, partners: ComplexArray, *, same_phi: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """The mixed power, and the common power Q(S) × Q(S'). One call on S' and S + S' is faster than two."""
        alone, summed = (Role.SAME_PHI, Role.SUM_WITH_SAME) if same_phi else (Role.OTHER_PHI, Role.SUM_WITH_OTHER)
        numbers = [*self._plan.of_partners(self._numbers, alone), *self._plan.of_partners(self._numbers, summed)]
        both = np.concatenate([partners, partners])
        both[len(skies) :] += skies
        theirs, of_sums = np.split(self._chain.estimator(both, numbers).gradient, 2)
        return _mixed_power(of_sums, estimates, theirs), pair_spectra(estimates, theirs)

    def _neighbouring_skies(self, numbers: Sequence[int]) -> tuple[_Others, ComplexArray]:
        """For each of these skies a neighbour, which has any files' own noise and foregrounds; and its estimates."""
        known = dict(zip(self._numbers, zip(self._skies, self._estimates, strict=True), strict=True))

        def read(number: int) -> int:
            if number not in known:
                sky = self._chain.skies([number])
                known[number] = sky[0], self._chain.estimator(sky, [number]).gradient[0]
            return number

        if self._plan.draws_skies:  # whatever the campaign's range
            neighbours = [read(number - 1) for number in numbers]
        else:
            neighbours = [of_a_neighbour(number, self._plan.numbers, read) for number in numbers]
        skies, estimates = zip(*(known[number] for number in neighbours), strict=True)
        return _Others(np.array(skies), neighbours, Family.MAIN), np.array(estimates)

    def _noiseless(self) -> Iterator[Noiseless]:
        chain = self._chain
        signal = self._skies - chain.noise(self._numbers)
        partners = self._others.skies - chain.noise(self._others.numbers, self._others.family)
        mixed, _ = self._with_partners(signal, chain.estimator(signal, self._numbers).gradient, partners)
        return map(Noiseless, mixed)

    def _splits(self) -> Iterator[Splits]:
        """The splits of each sky have independent noise, and that sky as their mean."""
        for number, sky in zip(self._numbers, self._skies, strict=True):
            yield Splits(split_power(self._chain, sky + self._chain.split_offsets(number), number, self._mean_field))


def _mixed_power(of_sums: ComplexArray, ours: ComplexArray, theirs: ComplexArray) -> FloatArray:
    """2 q(S, S')², with q = [Q(S + S') − Q(S) − Q(S')] / 2, from those three estimates. The first is overwritten."""
    of_sums -= ours
    of_sums -= theirs
    return pair_spectra(of_sums, of_sums) / 2


def split_power(chain: Chain, splits: ComplexArray, number: int, mean_field: MeanField) -> FloatArray:
    """The cross-only power, (estimator, L), of one sky's splits as the estimator takes them."""
    return cross_only_power(splits, lambda x: chain.estimator(x, [number] * len(x)).gradient, mean_field.noiseless)

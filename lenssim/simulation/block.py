"""The work of one task: the samples that the measurements need, for a block of realizations or for the mean field."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lenssim.arrays import ComplexArray
from lenssim.campaign.add_ons import hooks_of
from lenssim.simulation.batch import Batch, SampleHooks, work_for
from lenssim.simulation.chain import Chain, filter_class
from lenssim.simulation.measurements import (
    Estimated,
    MeanField,
    add_on_variables,
    dimension_sizes,
    dtype_of,
    measured,
    measurements_of,
)
from lenssim.simulation.stages import Progress, in_parts, reporting
from lenssim.sky.gaussian import Family

Results = dict[str, NDArray[Any]]


def measure_block(
    chain: Chain,
    numbers: Sequence[int],
    mean_field: ComplexArray | Callable[[], ComplexArray | None] | None = None,
    progress: Progress = lambda _: None,
    *,
    only_add_ons: bool = False,
) -> Results:
    """Each of the campaign's variables for these realizations. `mean_field` is the store's, if it has one.

    It may be a function, which is called when the mean field is first needed. `only_add_ons` is for realizations
    that have all the other variables.
    """
    plan = chain.fixed.plan
    wanted = measurements_of(plan)
    if only_add_ons:
        wanted = {name: wanted[name] for names in add_on_variables(plan).values() for name in names}
    results = blank_results(chain, len(numbers))
    halves = MeanField(mean_field if callable(mean_field) else lambda: mean_field, len(chain.fixed.names))
    row_of = {number: row for row, number in enumerate(numbers)}
    alike = (list(some) for _, some in groupby(numbers, lambda number: bool(plan.in_share(number))))
    batches = [batch for some in alike for batch in plan.batches(some)]
    for some, of_batch in zip(batches, in_parts(progress, [len(batch) for batch in batches]), strict=True):
        in_share = bool(plan.in_share(some[0]))
        batch = Batch(chain, some, halves, in_share=in_share, only_add_ons=only_add_ons)
        work = work_for(plan, in_share=in_share)
        if only_add_ons:
            needed = {each.needs for each in wanted.values()}
            if any(add_on.takes_estimates for add_on in hooks_of(SampleHooks, plan.add_ons)):
                needed.add(Estimated)
            work = {kind: amount for kind, amount in work.items() if kind in needed}
        efforts = list(map(filter_class(plan).effort, work.values()))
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


def mean_field_estimates(chain: Chain, skies: range, progress: Progress = lambda _: None) -> Iterator[ComplexArray]:
    """The estimates, (estimator, nalm), of each of these skies of the mean field.

    With splits, the same rows follow for the sky without its noise.
    """
    plan = chain.fixed.plan
    batches = plan.batches(skies)
    for some, of_batch in zip(batches, in_parts(progress, [len(batch) for batch in batches]), strict=True):
        if chain.most_probable and chain.fixed.is_ours:
            with reporting(of_batch, len(some) * 2):  # the filter, and MAP
                estimates = chain.our_estimates(chain.through_filter(chain.data(some, Family.MEAN_FIELD)), some)
            yield from estimates.gradient
            continue
        with reporting(of_batch, len(some) * (2 if plan.measurement.splits else 1)):
            kinds = [chain.skies(some, Family.MEAN_FIELD)]
            if plan.measurement.splits:
                kinds.append(kinds[0] - chain.noise(some, Family.MEAN_FIELD))
        found = [
            chain.estimator(skies, [plan.measurement.set_aside[index] for index in some]).gradient for skies in kinds
        ]
        del kinds
        yield from map(np.concatenate, zip(*found, strict=True))


def mean_field_sum(chain: Chain, group: int, progress: Progress = lambda _: None) -> ComplexArray:
    """The sum of the estimates over one group of the mean field's own skies."""
    return summed(mean_field_estimates(chain, chain.fixed.plan.measurement.mean_field_groups[group], progress))


def mean_field_half(skies: int, sums: Iterable[ComplexArray]) -> ComplexArray:
    """The mean over one half of the skies, from the sums of its groups in order."""
    return summed(sums, divisor=skies // 2)


def summed(terms: Iterable[ComplexArray], divisor: int = 1) -> ComplexArray:
    """The sum over `divisor`, in the terms' precision. They are added in order, in double precision."""
    total: Any = 0
    for term in terms:
        total += term.astype(complex)
    return np.asarray(total / divisor, term.dtype)

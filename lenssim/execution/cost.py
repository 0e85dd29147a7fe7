"""What a campaign will cost, from a timed sample."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lenssim.campaign.identity import deciding_settings
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import effect_of
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE
from lenssim.campaign.variants import JointPlan
from lenssim.simulation.batch import work_for
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain, build_chains, in_turn, prepared_analyses
from lenssim.simulation.measurements import Response
from lenssim.simulation.memory import worker_memory
from lenssim.simulation.shared import observing_alike
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size
from lenssim.store.layout import Layout

_SAMPLE_LMAX = 1000
_EQUAL_WORK_LMAX = 700
# With so many realizations in the share, the corrections add under 1% to a map's errors.
_ENOUGH_IN_SHARE = 100


@dataclass(frozen=True)
class Cost:
    """`suggestion` is a value of biases.share that would save time, with its core-hours."""

    sample_lmax: int
    seconds_per_block: float
    blocks: int
    core_hours: float
    worker_bytes: int
    store_bytes: int
    files: int
    suggestion: tuple[float, float] | None


def estimate_cost(plan: Plan) -> Cost:
    """Time one batch on one core, and one solve of any optimal filter. Above lmax 1000 the sample is scaled down."""
    plans = plan.analyses if isinstance(plan, JointPlan) else {BASELINE: plan}
    fixed, lmax = _fixed_parts(plans), max(each.multipoles.lmax for each in plans.values())
    scale = min(1.0, _SAMPLE_LMAX / lmax)
    samples = fixed if scale == 1 else _fixed_parts({name: _scaled(each.plan, scale) for name, each in fixed.items()})
    sample_lmax = max(each.plan.multipoles.lmax for each in samples.values())
    growth = _work(lmax) / _work(sample_lmax)
    without_solves = _seconds_without_solves(samples)
    inside, outside, mean_field = dict.fromkeys(fixed, 0.0), dict.fromkeys(fixed, 0.0), 0.0
    share = suggested_share(plan)
    suggested = {x: f.plan.changed({"biases.share": share}) for x, f in fixed.items() if share}
    own = {name: each.plan for name, each in fixed.items()}
    with_share = suggested or own
    for names in observing_alike(samples):
        solve = growth * build_chain(samples[names[0]]).filter.seconds_for_a_sky()
        alike = [with_share[name] for name in names]
        inside[names[0]] += solve * _solves(alike, in_share=True)
        outside[names[0]] += solve * _solves(alike, in_share=False)
        mean_field += solve * _solves_for_mean_field(alike)
    for name, each in fixed.items():
        step = growth * without_solves[name] / _steps(each.plan, in_share=True)
        inside[name] += step * _steps(each.plan, in_share=True)
        outside[name] += step * _steps(with_share[name], in_share=False)
        # A sky of the mean field is made, filtered and reconstructed. With splits, so is its noise.
        mean_field += step * (3 if each.plan.measurement.splits else 2) * each.plan.measurement.mean_field_skies

    def core_hours(analyses: Mapping[str, Plan]) -> float:
        seconds = mean_field
        for name, each in analyses.items():
            count = int(each.in_share(each.numbers).sum())
            seconds += count * inside[name] + (len(each.numbers) - count) * outside[name]
        return seconds / 3600

    layouts = {name: Layout(each.dataset) for name, each in fixed.items()}
    return Cost(
        sample_lmax=sample_lmax,
        seconds_per_block=sum(inside.values()) * plan.output.block_size,
        blocks=len(layouts[BASELINE].blocks),
        core_hours=core_hours(own),
        worker_bytes=worker_memory(plan),
        store_bytes=sum(layouts[name].nbytes() + each.dataset.nbytes for name, each in fixed.items()),
        files=sum(layouts[name].file_count() + 2 * len(each.dataset.variables) + 1 for name, each in fixed.items())
        + (1 if len(fixed) > 1 else 0),  # of the group that holds the variants
        suggestion=(share, core_hours(suggested)) if share else None,
    )


def suggested_share(plan: Plan) -> float | None:
    """The lowest of 1/2, 1/4 and so on that leaves enough partner skies, for a campaign that gives them to all."""
    halvings = int(np.log2(len(plan.numbers) / _ENOUGH_IN_SHARE))
    return 0.5 ** min(halvings, 6) if plan.measurement.pairs and plan.measurement.share == 1 and halvings > 0 else None


def _steps(plan: Plan, *, in_share: bool) -> float:
    """How many skies one realization makes and reconstructs. Each takes about the same time."""
    return sum(work.made + work.reconstructed for work in work_for(plan, in_share=in_share).values())


def _solves(alike: Sequence[Plan], *, in_share: bool) -> float:
    """How many skies are filtered for one realization by analyses that observe alike.

    They share drawn skies. Each filters files, and the control skies of its response, itself.
    """
    work = [work_for(plan, in_share=in_share) for plan in alike]
    of_response = sum(each[Response].filtered for each in work if Response in each)
    of_skies = [sum(amount.filtered for kind, amount in each.items() if kind is not Response) for each in work]
    return of_response + (max(of_skies) if alike[0].source.draws_skies else sum(of_skies))


def _solves_for_mean_field(alike: Sequence[Plan]) -> int:
    skies = [(2 if plan.measurement.splits else 1) * plan.measurement.mean_field_skies for plan in alike]
    return max(skies) if alike[0].source.draws_skies else sum(skies)


def _fixed_parts(plans: Mapping[str, Plan]) -> dict[str, Fixed]:
    return {name: Fixed(dataset) for name, dataset in prepared_analyses(plans).items()}


def _seconds_without_solves(samples: Mapping[str, Fixed]) -> dict[str, float]:
    """For one realization of each analysis in turn, with its partners, so that what they share counts once."""
    diagonal = {"reconstruction.filter": "diagonal", "biases.share": None}
    chains = build_chains({x: Fixed(f.dataset, f.plan.changed(diagonal)) for x, f in samples.items()})
    plan, tiny, seconds = chains[BASELINE].fixed.plan, np.ones((1, 3, alm_size(8)), np.complex64), {}
    numbers = plan.numbers[: plan.output.at_once]
    for name, chain in in_turn(chains):
        first_order_change(tiny, tiny[:, 0], 8, chain.ours.transform)  # so that compiling is not timed
        if plan.sky.exact:
            chain.ours.transform.remap(tiny, 0 * tiny[:, 0], 8)
        start = time.thread_time()
        measure_block(chain, numbers)
        seconds[name] = (time.thread_time() - start) / len(numbers)
    return seconds


def _work(lmax: int) -> float:
    """Sums over l grow as lmax³, and draws, FFTs and work on pixels as lmax²."""
    return lmax**2 * (lmax + _EQUAL_WORK_LMAX)


def _scaled(plan: Plan, scale: float) -> Plan:
    settings = deciding_settings(plan, inputs="{}")
    limits = {key: value for key, value in settings.items() if (effect := effect_of(key)) and effect.is_multipole}
    scaled = {key: max(2 if "lmin" in key else 3, int(value * scale)) for key, value in limits.items()}
    return plan.changed(scaled)

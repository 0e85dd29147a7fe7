"""What a campaign will cost, from a timed sample."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.identity import deciding_settings
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import effect_of
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE
from lenssim.campaign.variants import JointPlan
from lenssim.execution.work_left import Times
from lenssim.simulation.batch import SampleHooks, work_for
from lenssim.simulation.block import mean_field_estimates, measure_block
from lenssim.simulation.chain import Chain, build_chain, build_chains, in_turn, prepared_analyses
from lenssim.simulation.measurements import Response
from lenssim.simulation.memory import worker_memory
from lenssim.simulation.shared import observing_alike
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size
from lenssim.sphere.threads import using_threads
from lenssim.store.layout import Layout

log = logging.getLogger(__name__)

_SAMPLE_LMAX = 1000
_EQUAL_WORK_LMAX = 700
# With so many realizations in the share, the corrections add under 1% to a map's errors.
_ENOUGH_IN_SHARE = 100

_Clock = Callable[[], float]
_KINDS = ("inside", "outside", "mean_field")  # of the skies of `Times`, from the slowest


@dataclass(frozen=True)
class Cost:
    """`suggestion` is a value of biases.share that would save time, with its core-hours.

    `seconds` has each analysis's times on one core. More threads do not shorten the share `serial` of them.
    """

    sample_lmax: int
    seconds_per_block: float
    core_hours: float
    worker_bytes: int
    store_bytes: int
    scratch_bytes: int
    files: int
    suggestion: tuple[float, float] | None
    layouts: Mapping[str, Layout]
    seconds: Mapping[str, Times]
    serial: float
    theory_seconds: float
    worker_start_seconds: float


def estimate_cost(plan: Plan, threads: int = 1, known: Mapping[str, xr.Dataset] = {}) -> Cost:
    """Time a batch of each kind, and one solve of any optimal filter. Above lmax 1000 the sample is scaled down.

    The gain from `threads` is timed only if there are several. The theory in any `known` fixed parts is not computed.
    """
    imports = time.process_time()  # a worker starts as this process did
    plans = plan.analyses if isinstance(plan, JointPlan) else {BASELINE: plan}
    fixed, lmax = _fixed_parts(plans, known), max(each.multipoles.lmax for each in plans.values())
    theory_seconds = time.process_time()
    scale = min(1.0, _SAMPLE_LMAX / lmax)
    samples = fixed if scale == 1 else _fixed_parts({name: _scaled(each.plan, scale) for name, each in fixed.items()})
    sample_lmax = max(each.plan.multipoles.lmax for each in samples.values())
    growth = _work(lmax) / _work(sample_lmax)
    share = suggested_share(plan)
    suggested = {x: f.plan.changed({"biases.share": share}) for x, f in fixed.items() if share}
    own = {name: each.plan for name, each in fixed.items()}
    sample = _Sample(samples)
    times = {name: sample.times(name, each, growth) for name, each in (suggested or own).items()}
    for names in observing_alike({name: each for name, each in samples.items() if not each.plan.estimator.iterate}):
        solve = growth * build_chain(samples[names[0]]).filter.seconds_for_a_sky()
        alike, first = [(suggested or own)[name] for name in names], times[names[0]]
        times[names[0]] = first._replace(
            inside=first.inside + solve * _solves(alike, in_share=True),
            outside=first.outside + solve * _solves(alike, in_share=False),
            mean_field=first.mean_field + solve * _solves_for_mean_field(alike),
            sky=first.sky + solve,
        )

    def core_hours(analyses: Mapping[str, Plan]) -> float:
        return sum(times[name].of_campaign(each) for name, each in analyses.items()) / 3600

    layouts = {name: Layout(each.dataset) for name, each in fixed.items()}
    return Cost(
        sample_lmax=sample_lmax,
        seconds_per_block=sum(each.inside for each in times.values()) * plan.output.block_size,
        core_hours=core_hours(own),
        worker_bytes=worker_memory(plan),
        store_bytes=sum(layouts[name].nbytes() + each.dataset.nbytes for name, each in fixed.items()),
        scratch_bytes=sum(each.bytes_of_a_sum() * each.sizes["group"] for each in layouts.values()),
        files=sum(layouts[name].file_count() + 2 * len(each.dataset.variables) + 1 for name, each in fixed.items())
        + (1 if len(fixed) > 1 else 0),  # of the group that holds the variants
        suggestion=(share, core_hours(suggested)) if share else None,
        layouts=layouts,
        seconds=times,
        serial=sample.serial_share(min(threads, CPU_COUNT)),
        theory_seconds=theory_seconds,
        worker_start_seconds=imports + sample.start_seconds,
    )


def suggested_share(plan: Plan) -> float | None:
    """The lowest of 1/2, 1/4 and so on that leaves enough partner skies, for a campaign that gives them to all."""
    halvings = int(np.log2(len(plan.numbers) / _ENOUGH_IN_SHARE))
    return 0.5 ** min(halvings, 6) if plan.measurement.pairs and plan.measurement.share == 1 and halvings > 0 else None


def _solves(alike: Sequence[Plan], *, in_share: bool) -> float:
    """How many skies are filtered for one realization by analyses that observe alike.

    They share drawn skies. Each filters files, and the control skies of its response, itself.
    """
    work = [work_for(plan, in_share=in_share) for plan in alike]
    of_response = sum(each[Response].filtered for each in work if Response in each)
    of_skies = [sum(amount.filtered for kind, amount in each.items() if kind is not Response) for each in work]
    return of_response + (max(of_skies) if alike[0].source.draws_skies else sum(of_skies))


def _solves_for_mean_field(alike: Sequence[Plan]) -> float:
    """How many skies those analyses filter for each sky of the first one's mean field."""
    skies = [(2 if plan.measurement.splits else 1) * plan.measurement.mean_field_skies for plan in alike]
    return (max(skies) if alike[0].source.draws_skies else sum(skies)) / max(1, alike[0].measurement.mean_field_skies)


def _fixed_parts(plans: Mapping[str, Plan], known: Mapping[str, xr.Dataset] = {}) -> dict[str, Fixed]:
    return {name: Fixed(dataset) for name, dataset in prepared_analyses(plans, known=known).items()}


class _Sample:
    """Timed batches. The analyses take turns on each, so that what they share counts once.

    The optimal filter's solves are left out. An analysis with MAP is timed whole, with all its iterations.
    """

    def __init__(self, samples: Mapping[str, Fixed]) -> None:
        start = time.process_time()
        add_ons = hooks_of(SampleHooks, samples[BASELINE].plan.add_ons)
        self._untimed = {key: value for add_on in add_ons for key, value in add_on.untimed.items()}
        changes = self._untimed | {"reconstruction.filter": "diagonal"}
        self._fixed = {
            name: each if each.plan.estimator.iterate else Fixed(each.dataset, each.plan.changed(changes))
            for name, each in samples.items()
        }
        self._chains, self._at_once = self._built(threads=1), samples[BASELINE].plan.output.at_once
        self.start_seconds = time.process_time() - start
        self._alone = {kind: self._timed(self._chains, kind, 1) for kind in _KINDS}
        self._full = self._alone
        if self._at_once > 1:
            self._full = {kind: self._timed(self._chains, kind, self._at_once) for kind in _KINDS}

    def times(self, analysis: str, plan: Plan, growth: float) -> Times:
        """The seconds, times `growth`. Those of skies that the campaign lacks follow from counting `plan`'s."""
        timed = {kind: growth * seconds[analysis] for kind, seconds in self._full.items() if analysis in seconds}
        counted, quickest = Times.relative(plan, with_solves=False), list(timed)[-1]
        as_timed = Times.relative(plan.changed(self._untimed), with_solves=False)
        timed = {kind: seconds * getattr(counted, kind) / getattr(as_timed, kind) for kind, seconds in timed.items()}
        unit = timed[quickest] / getattr(counted, quickest)
        inside, outside, mean_field = (self._share_for_any_batch(kind) for kind in _KINDS)
        return Times(
            **{kind: timed.get(kind, unit * getattr(counted, kind)) for kind in (*_KINDS, "sky")},
            for_any_batch=(inside, outside, mean_field),
        )

    def serial_share(self, threads: int) -> float:
        """The share of the time that more threads do not shorten, by Amdahl's law from a run on so many."""
        if threads == 1:
            return 1.0
        kind = next(kind for kind in reversed(_KINDS) if self._full[kind])
        with using_threads(threads):
            seconds = self._timed(self._built(threads), kind, self._at_once, time.perf_counter)
        shortened = sum(seconds.values()) / sum(self._full[kind].values())
        return float(np.clip((shortened * threads - 1) / (threads - 1), 0, 1))

    def _share_for_any_batch(self, kind: str) -> float:
        """The share of a full batch's time that a batch of any size takes, from a batch of one."""
        if self._at_once == 1 or not self._full[kind]:
            return 0.0
        slowdown = sum(self._alone[kind].values()) / sum(self._full[kind].values())
        return float(np.clip((slowdown - 1) / (self._at_once - 1), 0, 1))

    def _built(self, threads: int) -> dict[str, Chain]:
        """The chains, with their kernels loaded, so that compiling is not timed."""
        chains, tiny = build_chains(self._fixed, threads=threads), np.ones((1, 3, alm_size(8)), np.complex64)
        for chain in chains.values():
            first_order_change(tiny, tiny[:, 0], 8, chain.ours.transform)
            if chain.fixed.plan.sky.exact:
                chain.ours.transform.remap(tiny, 0 * tiny[:, 0], 8)
            if chain.most_probable:
                chain.most_probable.prepare()
        return chains

    @staticmethod
    def _timed(
        chains: Mapping[str, Chain], kind: str, count: int, clock: _Clock = time.thread_time
    ) -> dict[str, float]:
        """The seconds for a sky in a batch of up to `count`, for each analysis that has skies of this kind."""
        seconds = {}
        for name, chain in in_turn(chains):
            plan, start = chain.fixed.plan, clock()
            if kind == "mean_field":
                skies: Sequence[int] = range(min(count, plan.measurement.mean_field_skies))
                list(mean_field_estimates(chain, range(len(skies))))
            else:
                numbers = np.arange(plan.numbers.start, plan.numbers.stop)
                skies = numbers[plan.in_share(numbers) == (kind == "inside")][:count].tolist()
                start = clock()
                results = measure_block(chain, skies)
                if skies and chain.most_probable:
                    steps, iterations = (results[name].mean() for name in ("map_steps", "map_iterations"))
                    log.info("MAP took %.0f steps for a sky, with %.0f iterations of its filter", steps, iterations)
            if skies:
                seconds[name] = (clock() - start) / len(skies)
        return seconds


def _work(lmax: int) -> float:
    """Sums over l grow as lmax³, and draws, FFTs and work on pixels as lmax²."""
    return lmax**2 * (lmax + _EQUAL_WORK_LMAX)


def _scaled(plan: Plan, scale: float) -> Plan:
    settings = deciding_settings(plan, inputs="{}")
    limits = {key: value for key, value in settings.items() if (effect := effect_of(key)) and effect.is_multipole}
    scaled = {key: max(2 if "lmin" in key else 3, int(value * scale)) for key, value in limits.items()}
    return plan.changed(scaled)

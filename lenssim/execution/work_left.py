"""What a store lacks or has damaged, as stages of tasks. A task computes its chunk for the analyses that lack it."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray, FloatArray, IntArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.variant_settings import BASELINE
from lenssim.execution import tasks
from lenssim.execution.dealing import Cutting, TaskSet
from lenssim.simulation.batch import work_for
from lenssim.simulation.chain import filter_class
from lenssim.simulation.memory import worker_memory
from lenssim.simulation.stages import Work
from lenssim.store.layout import Layout
from lenssim.store.location import Location
from lenssim.store.reading import blocks_with, missing_chunks, stored_chunks, whole_realizations, whole_row
from lenssim.store.sums import SUMS, sums_array
from lenssim.store.variants import location_of

log = logging.getLogger(__name__)

# The estimates of a group that is cut come together on one worker, and may take this share of its memory.
_MEMORY_FOR_A_JOIN = 0.25
# Rough times of one sky's steps, over that of its reconstruction. They order and cut the tasks, and change no result.
# Exact lensing's is for a sky that ends where the reconstruction does, and grows as a power of their ratio.
_EXACT_LENSING, _LENSING_POWER, _MASKING, _SOLVE = 1.6, 2.5, 0.6, 30
# A realization's partner and control skies take this share of its own sky's lensing each.
_FURTHER_SKY = 0.4
# The batched transform's tables take this share of a full batch's time, however few its skies.
_FOR_ANY_BATCH = 0.3


class Times(NamedTuple):
    """The times, in full batches, of a realization `inside` the share, of one `outside` it, and of two other skies.

    One is of the mean field. The plain `sky` is lensed, filtered and reconstructed once, like a neighbour for N0.
    `for_any_batch` has, for each of the first three, the share of a full batch's time that any batch takes.
    """

    inside: float
    outside: float
    mean_field: float
    sky: float
    for_any_batch: tuple[float, float, float]

    @classmethod
    def relative(cls, plan: Plan, *, with_solves: bool = True) -> "Times":
        """The times that follow from counting skies, in units of one reconstruction."""
        lensing, filtering = 1.0, _MASKING if plan.survey.uneven else 0
        if plan.sky.exact:
            lensing = _EXACT_LENSING * (plan.sky.lmax / plan.multipoles.lmax) ** _LENSING_POWER
        if with_solves:  # only a filter that solves counts filtering as an effort
            filtering += _SOLVE * filter_class(plan).effort(Work(filtered=1))

        def effort(*steps: Work) -> float:
            made, filtered, reconstructed = np.sum(steps, axis=0).tolist()
            return float(lensing * min(made, 1 + _FURTHER_SKY * (made - 1)) + filtering * filtered + reconstructed)

        forms = 2 if plan.measurement.splits else 1  # a sky of the mean field is also taken without its noise
        tables = _FOR_ANY_BATCH if plan.estimator.transform == "batched" else 0
        return cls(
            inside=effort(*work_for(plan, in_share=True).values()),
            outside=effort(*work_for(plan, in_share=False).values()),
            mean_field=effort(Work(made=1, filtered=forms, reconstructed=forms)),
            sky=effort(Work(made=1, filtered=1, reconstructed=1)),
            for_any_batch=(tables, tables, tables),
        )

    def of_campaign(self, plan: Plan) -> float:
        """The time of all a plan's skies, in full batches."""
        inside = int(plan.in_share(np.arange(plan.numbers.start, plan.numbers.stop)).sum())
        realizations = inside * self.inside + (len(plan.numbers) - inside) * self.outside
        return realizations + plan.measurement.mean_field_skies * self.mean_field


class Lacking(NamedTuple):
    """For each group and each half of an analysis's mean field, and for each of its blocks, whether it is lacking."""

    groups: BoolArray
    halves: BoolArray
    blocks: BoolArray

    @classmethod
    def everything(cls, layout: Layout) -> "Lacking":
        groups = len(layout.plan.measurement.mean_field_groups)
        return cls(*(np.ones(count, bool) for count in (groups, 2 if groups else 0, len(layout.blocks))))


class WorkLeft(NamedTuple):
    """The stages in the order in which they are needed, the analyses that they work on, and the bytes to come."""

    stages: list[TaskSet]
    analyses: list[str]
    nbytes: int


def work_left(location: Location, datasets: Mapping[str, xr.Dataset], *, may_cut: bool = True) -> WorkLeft:
    """The work that the analyses of a store, given by name, still need. Unless it `may_cut`, chunks stay whole."""
    layouts = {name: Layout(dataset) for name, dataset in datasets.items()}
    lacking = {
        name: Lacking(*_lacking_mean_field(location_of(location, name), dataset), _lacking_blocks(name, dataset))
        for name, dataset in datasets.items()
    }
    times = {name: Times.relative(layout.plan) for name, layout in layouts.items()}
    stages = stages_for(layouts, lacking, times, may_cut=may_cut)
    unfinished = [name for name, each in lacking.items() if any(flags.any() for flags in each)]
    nbytes = sum(
        layout.nbytes() * lacking[name].blocks.mean() + layout.bytes_of_a_sum() * lacking[name].groups.sum()
        for name, layout in layouts.items()
    )
    return WorkLeft(stages, unfinished, int(nbytes))


def stages_for(
    layouts: Mapping[str, Layout], lacking: Mapping[str, Lacking], times: Mapping[str, Times], *, may_cut: bool = True
) -> list[TaskSet]:
    """The stages that compute what each analysis lacks, with the work of their tasks in the unit of `times`."""
    groups, halves, blocks = {}, {}, {}
    for name, layout in layouts.items():
        groups[name] = _group_rows(layout.plan, lacking[name].groups, times[name])
        halves[name] = _StageRows(lacking[name].halves, np.arange(len(lacking[name].halves) + 1), np.ones(2), 0, 0, 1)
        blocks[name] = _block_rows(layout.plan, lacking[name].blocks, times[name])
    joined_bytes = sum(layouts[name].bytes_of_a_sum() * rows.sizes.max(initial=0) for name, rows in groups.items())
    can_join = joined_bytes < _MEMORY_FOR_A_JOIN * worker_memory(layouts[BASELINE].plan)
    stages = [
        _stage(
            "mean-field skies",
            groups,
            "Group {} of the mean field".format,
            tasks.group,
            tasks.part_of_group,
            tasks.joined_group if may_cut and can_join else None,
        ),
        _stage("halves of the mean field", halves, "Half {} of the mean field".format, tasks.half),
        _stage(
            "realizations",
            blocks,
            partial(_block_name, layouts[BASELINE]),
            tasks.block,
            tasks.part_of_block,
            tasks.joined_block if may_cut else None,
            early=True,
        ),
    ]
    return [stage for stage in stages if stage.left]


class _StageRows:
    """The rows of one analysis in one stage. Chunk i has those from `edges[i]` to `edges[i + 1]`.

    Each row has its `work` in a full batch of `at_once`, and more work `if_first` in a task. A batch that is not full
    still spends the share `for_any_batch` of that work on each row that it lacks.
    """

    def __init__(
        self,
        lacking: BoolArray,
        edges: IntArray,
        work: FloatArray,
        if_first: FloatArray | float,
        for_any_batch: FloatArray | float,
        at_once: int,
    ) -> None:
        self._lacking, self._edges, self.at_once, self.sizes = lacking, edges, at_once, np.diff(edges)
        self._work_before = np.concatenate([[0], np.cumsum(work)])
        self._if_first, self._empty_row = np.broadcast_to(if_first, work.shape), work * for_any_batch
        self.work_of_chunks = lacking * self._work(edges[:-1], edges[1:])

    def lacks(self, chunk: int) -> bool:
        return chunk < len(self._lacking) and bool(self._lacking[chunk])

    def work(self, chunk: int, rows: range) -> float:
        """The work of some rows of a chunk, as far as this analysis has and lacks them."""
        if not self.lacks(chunk) or rows.start >= self.sizes[chunk]:
            return 0.0
        return float(
            self._work(self._edges[chunk] + rows.start, self._edges[chunk] + min(rows.stop, self.sizes[chunk]))
        )

    def _work(self, first: Any, end: Any) -> Any:
        """The work of the rows from `first` to before `end`, which are numbers or arrays."""
        empty_rows = (first - end) % self.at_once
        own = self._work_before[end] - self._work_before[first]
        return own + self._if_first[first] + empty_rows * self._empty_row[end - 1]


def _group_rows(plan: Plan, lacking: BoolArray, times: Times) -> _StageRows:
    edges = np.cumsum([0, *map(len, plan.measurement.mean_field_groups)])
    return _StageRows(
        lacking, edges, np.full(edges[-1], times.mean_field), 0, times.for_any_batch[2], plan.output.at_once
    )


def _block_rows(plan: Plan, lacking: BoolArray, times: Times) -> _StageRows:
    """A task that begins between two neighbours makes the first again, in a batch of its own."""
    numbers, at_once = np.arange(plan.numbers.start, plan.numbers.stop), plan.output.at_once
    in_share = plan.in_share(numbers)
    edges = np.append(np.arange(0, len(plan.numbers), plan.output.block_size), len(plan.numbers))
    neighbour = times.sky * (1 + times.for_any_batch[1] * (at_once - 1)) * (plan.has_n0(numbers) & ~in_share)
    work, for_any_batch = np.where(in_share, times.inside, times.outside), np.where(in_share, *times.for_any_batch[:2])
    return _StageRows(lacking, edges, work, neighbour, for_any_batch, at_once)


def _stage(
    label: str,
    analyses: Mapping[str, _StageRows],
    name: Callable[[int], str],
    compute: tasks.Compute,
    part: tasks.Compute | None = None,
    join: tasks.Compute | None = None,
    *,
    early: bool = False,
) -> TaskSet:
    """The tasks for the rows that these analyses lack, with the longest chunk first."""
    count = max(len(rows.sizes) for rows in analyses.values())
    sizes, work = np.zeros(count, int), np.zeros(count)
    for rows in analyses.values():
        own = slice(len(rows.sizes))
        sizes[own] = np.maximum(sizes[own], rows.sizes)
        work[own] += rows.work_of_chunks
    # Single precision keeps equal chunks in their order, whatever the rounding of the sums.
    pending = np.argsort(-work.astype(np.float32), kind="stable")[: np.count_nonzero(work)]

    at_once = min(rows.at_once for rows in analyses.values())

    def work_of(chunk: int, some: range) -> float:
        return sum(rows.work(chunk, some) for rows in analyses.values())

    return TaskSet(
        label,
        compute,
        pending,
        left=int(sizes[pending].sum()),
        total=int(sizes.sum()),
        size=lambda chunk: int(sizes[chunk]),
        name=name,
        arguments=lambda chunk: tuple(analysis for analysis, rows in analyses.items() if rows.lacks(chunk)),
        cutting=Cutting(work_of, float(work.sum()), part, join, at_once) if part else None,
        early=early,
    )


def _lacking_mean_field(location: Location, dataset: xr.Dataset) -> tuple[BoolArray, BoolArray]:
    """Whether each group is lacking, and each half. The sums of a half that is whole are neither needed nor read."""
    if "mean_field" not in dataset:
        return np.zeros(0, bool), np.zeros(0, bool)
    count = len(Layout(dataset).plan.measurement.mean_field_groups)
    halves = np.isin(range(2), missing_chunks(dataset, "mean_field"))
    groups, sums = halves.repeat(count // 2), sums_array(location, count)
    for group in stored_chunks(location, SUMS) & set(np.flatnonzero(groups).tolist()):
        groups[group] = whole_row(sums, group) is None
    return groups, halves


def _lacking_blocks(analysis: str, dataset: xr.Dataset) -> BoolArray:
    layout, (whole, damaged) = Layout(dataset), whole_realizations(dataset)
    of_variant = "" if analysis == BASELINE else f" of the variant {analysis}"
    for block in blocks_with(damaged, layout.block_size):
        log.warning("%s%s is damaged, and is computed again.", _block_name(layout, block), of_variant)
    if whole.any() and not whole.all():
        log.info("Resuming, with %d of %d realizations%s stored", whole.sum(), len(whole), of_variant)
    return np.logical_or.reduceat(~whole, np.arange(0, len(whole), layout.block_size))


def _block_name(layout: Layout, block: int) -> str:
    return f"Block {block} (realizations {layout.numbers(block)[0]} to {layout.numbers(block)[-1]})"

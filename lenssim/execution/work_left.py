"""What a store lacks or has damaged, as stages of tasks. A task computes its chunk for the analyses that lack it."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray, FloatArray, IntArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.variant_settings import BASELINE
from lenssim.execution import tasks
from lenssim.execution.dealing import Cutting, TaskSet
from lenssim.simulation.batch import work_for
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
_EXACT_LENSING, _MASKING, _SOLVE = 2.5, 0.4, 30


class Times(NamedTuple):
    """The time of a realization `inside` the share and `outside` it, of a sky of the mean field, and of a plain sky.

    The last is lensed, filtered and reconstructed once, as the neighbour is that a task lacks for N0.
    """

    inside: float
    outside: float
    mean_field: float
    sky: float

    @classmethod
    def relative(cls, plan: Plan, *, with_solves: bool = True) -> "Times":
        """The times that follow from counting skies, in units of one reconstruction."""
        lensing, filtering = _EXACT_LENSING if plan.sky.exact else 1, _MASKING if plan.survey.uneven else 0
        if plan.filter.optimal and with_solves:
            filtering = _SOLVE

        def effort(work: Work) -> float:
            return lensing * work.made + filtering * work.filtered + work.reconstructed

        forms = 2 if plan.measurement.splits else 1  # a sky of the mean field is also taken without its noise
        return cls(
            inside=sum(map(effort, work_for(plan, in_share=True).values())),
            outside=sum(map(effort, work_for(plan, in_share=False).values())),
            mean_field=effort(Work(made=1, filtered=forms, reconstructed=forms)),
            sky=effort(Work(made=1, filtered=1, reconstructed=1)),
        )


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
        plan, own = layout.plan, times[name]
        skies = [len(group) for group in plan.measurement.mean_field_groups]
        nothing = np.zeros(sum(skies))
        groups[name] = _Rows(lacking[name].groups, np.cumsum([0, *skies]), nothing + own.mean_field, nothing)
        halves[name] = _Rows(lacking[name].halves, np.arange(len(lacking[name].halves) + 1), np.ones(2), np.zeros(2))
        in_share, edges = (
            plan.in_share(plan.numbers),
            [*range(0, len(plan.numbers), layout.block_size), len(plan.numbers)],
        )
        needs_neighbour = plan.has_n0(plan.numbers) & ~in_share
        work = np.where(in_share, own.inside, own.outside)
        blocks[name] = _Rows(lacking[name].blocks, np.array(edges), work, own.sky * needs_neighbour)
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


class _Rows:
    """The rows of one analysis in one stage. Chunk i has those from `edges[i]` to `edges[i + 1]`.

    Each row has its `work`, and more work `if_first` in a task.
    """

    def __init__(self, lacking: BoolArray, edges: IntArray, work: FloatArray, if_first: FloatArray) -> None:
        self._lacking, self._edges, self._if_first = lacking, edges, if_first
        self._work_before = np.concatenate([[0], np.cumsum(work)])
        self.sizes = np.diff(edges)
        self.work_of_chunks = lacking * (np.diff(self._work_before[edges]) + if_first[edges[:-1]])

    def lacks(self, chunk: int) -> bool:
        return chunk < len(self._lacking) and bool(self._lacking[chunk])

    def work(self, chunk: int, rows: range) -> float:
        """The work of some rows of a chunk, as far as this analysis has and lacks them."""
        if not self.lacks(chunk) or rows.start >= self.sizes[chunk]:
            return 0.0
        first, end = self._edges[chunk] + rows.start, self._edges[chunk] + min(rows.stop, self.sizes[chunk])
        return float(self._work_before[end] - self._work_before[first] + self._if_first[first])


def _stage(
    label: str,
    analyses: Mapping[str, _Rows],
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
        cutting=Cutting(work_of, float(work.sum()), part, join) if part else None,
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

"""What a store lacks or has damaged, as stages of tasks. A task computes its chunk for the analyses that lack it."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray, IntArray
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variant_settings import BASELINE
from lenssim.execution import tasks
from lenssim.execution.scheduling import TaskSet
from lenssim.store.layout import Layout
from lenssim.store.reading import blocks_with, missing_chunks, whole_realizations

log = logging.getLogger(__name__)


class WorkLeft(NamedTuple):
    """The stages in the order in which they are needed, the analyses that they work on, and the bytes to come."""

    stages: list[TaskSet]
    analyses: list[str]
    nbytes: int


def work_left(datasets: Mapping[str, xr.Dataset]) -> WorkLeft:
    """The work that a store's analyses, given by name, still need."""
    with_mean_field = {name: dataset for name, dataset in datasets.items() if "mean_field" in dataset}
    own_groups = [plan_of(dataset).measurement.mean_field_groups for dataset in with_mean_field.values()]
    skies = np.array([max(map(len, each)) for each in zip_longest(*own_groups, fillvalue=range(0))], int)
    groups = _lacking_rows(with_mean_field, "mean_field_sum", len(skies))
    halves = _lacking_rows(with_mean_field, "mean_field", 2)
    layout = Layout(datasets[BASELINE])
    blocks = {name: _lacking_blocks(name, dataset) for name, dataset in datasets.items()}
    realizations = np.diff(np.arange(0, len(layout.plan.numbers), layout.block_size), append=len(layout.plan.numbers))
    stages = [
        _stage("mean-field skies", tasks.group, groups, skies, "Group {} of the mean field".format),
        _stage("halves of the mean field", tasks.half, halves, np.ones(2, int), "Half {} of the mean field".format),
        _stage("realizations", tasks.block, blocks, realizations, partial(_block_name, layout)),
    ]
    unfinished = [
        name for name in datasets if any(each[name].any() for each in (groups, halves, blocks) if name in each)
    ]
    nbytes = sum(Layout(dataset).nbytes() * blocks[name].mean() for name, dataset in datasets.items())
    return WorkLeft([stage for stage in stages if stage.left], unfinished, int(nbytes))


def _lacking_rows(datasets: Mapping[str, xr.Dataset], array: str, count: int) -> dict[str, BoolArray]:
    return {name: np.isin(np.arange(count), missing_chunks(dataset, array)) for name, dataset in datasets.items()}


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


def _stage(
    label: str, compute: tasks.Compute, lacking: Mapping[str, BoolArray], sizes: IntArray, name: Callable[[int], str]
) -> TaskSet:
    """`lacking` says for each analysis which chunks it lacks, and `sizes` gives each chunk's share of the work."""

    def analyses(index: int) -> tuple[str, ...]:
        return tuple(analysis for analysis, flags in lacking.items() if flags[index])

    pending = np.flatnonzero(np.any(list(lacking.values()), axis=0))
    left, total = int(sizes[pending].sum()), int(sizes.sum())
    return TaskSet(label, compute, pending, left, total, lambda index: int(sizes[index]), name, analyses)

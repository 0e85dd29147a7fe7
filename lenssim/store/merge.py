"""Joining ranges of one campaign."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray
from lenssim.campaign.fixed import with_realizations
from lenssim.campaign.plan import plan_of
from lenssim.errors import InputError
from lenssim.store.identity import check_resumable, differences
from lenssim.store.layout import Layout
from lenssim.store.location import Location, writable
from lenssim.store.lock import driving
from lenssim.store.reading import fixed_part, missing_chunks, open_store, whole_realizations
from lenssim.store.stamps import merged_stamps, write_stamps
from lenssim.store.writing import prepare_store, write_chunk

log = logging.getLogger(__name__)

_MAY_DIFFER = ("first", "realizations", "output.block_size")


def merge(sources: Sequence[Location], out: Location) -> BoolArray:
    """Copy each realization once, from the first store that has it whole. Returns which of the range `out` now has.

    The range runs from the lowest realization to the highest, and `run` can fill any gap. A killed merge is resumed
    by repeating it.
    """
    if any(out.is_same(source) for source in sources):
        raise InputError(f"--out {out} is one of the stores to merge. Give a new folder's name.")
    datasets = [open_store(source) for source in sources]
    for source, dataset in zip(sources[1:], datasets[1:], strict=True):
        if found := differences(datasets[0].attrs, dataset.attrs, ignore=_MAY_DIFFER):
            raise InputError(
                f"{source} is of another campaign than the store {sources[0]}: {'; '.join(found[:3])}. "
                "Only first and realizations may differ."
            )
    ranges = [plan_of(dataset).numbers for dataset in datasets]
    first, end = min(x.start for x in ranges), max(x.stop for x in ranges)
    fixed = with_realizations(fixed_part(datasets[0]), plan_of(datasets[0]).over(range(first, end)))
    check_resumable(out, fixed)
    stamps = merged_stamps([*sources, out])
    origin = np.full(end - first, -1)
    for index, (source, dataset) in enumerate(zip(sources, datasets, strict=True)):
        whole, damaged = whole_realizations(dataset)
        rows = np.flatnonzero(whole) + ranges[index].start - first
        if damaged.any():
            log.warning("%d damaged realizations of %s are left out.", damaged.sum(), source)
        if twice := int((origin[rows] >= 0).sum()):
            log.info("%d realizations of %s are in an earlier store too, and count once", twice, source)
        origin[rows[origin[rows] < 0]] = index
    with writable(out), driving(out):
        prepare_store(out, fixed)
        if stamps:
            write_stamps(out, stamps)
        target, layout = open_store(out), Layout(fixed)
        _copy_mean_field(datasets, target, out)
        present, _ = whole_realizations(target)
        origin[present] = len(datasets)
        for block in layout.blocks:
            origins = origin[layout.rows(block)]
            if ((origins >= 0) & ~present[layout.rows(block)]).any():
                write_chunk(out, block, _block([*datasets, target], origins, layout, block))
    return origin >= 0


def _block(datasets: Sequence[xr.Dataset], origin: Any, layout: Layout, block: int) -> dict[str, Any]:
    numbers, values = np.array(layout.numbers(block)), {}
    for name in layout.measured:
        values[name] = np.full((len(numbers), *layout.shape(name)[1:]), np.nan, layout.dtype(name))
        for index in np.unique(origin[origin >= 0]):
            values[name][origin == index] = datasets[index][name].sel(realization=numbers[origin == index])
    return values | {"done": origin >= 0}


def _copy_mean_field(datasets: Sequence[xr.Dataset], target: xr.Dataset, out: Location) -> None:
    """Every range has the same mean field, since that has skies of its own."""
    for name in ("mean_field_sum", "mean_field") if "mean_field" in target else ():
        wanted = set(missing_chunks(target, name))
        for dataset in datasets:
            for index in wanted and wanted - set(missing_chunks(dataset, name)):
                write_chunk(out, index, {name: dataset[name][index : index + 1].values})
                wanted = wanted - {index}

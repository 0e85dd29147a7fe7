"""Joining ranges of one campaign."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray
from lenssim.campaign.fixed import with_realizations
from lenssim.campaign.plan import plan_of
from lenssim.errors import InputError
from lenssim.store.add_ons import UNFINISHED, add_ons_of, unfinished_notes, without_add_ons
from lenssim.store.identity import differences
from lenssim.store.layout import Layout
from lenssim.store.location import Location, writable
from lenssim.store.lock import driving
from lenssim.store.reading import fixed_part, missing_chunks, open_store, whole_realizations
from lenssim.store.stamps import Stamps, merged_stamps, write_stamps
from lenssim.store.variants import BASELINE, analyses, check_analyses, location_of, prepare_analyses
from lenssim.store.writing import write_chunk

log = logging.getLogger(__name__)

_MAY_DIFFER = ("first", "realizations", "output.block_size", "output.diagnostics")


def merge(sources: Sequence[Location], out: Location) -> BoolArray:
    """Copy each realization once, from the first store that has it whole. Returns which of the range `out` now has.

    The range runs from the lowest realization to the highest, and `run` can fill any gap. A killed merge is resumed
    by repeating it. `out` gets every variant of any store, and has a realization when all its analyses have it.
    """
    if any(out.is_same(source) for source in sources):
        raise InputError(f"--out {out} is one of the stores to merge. Give a new folder's name.")
    stores = {source: analyses(open_store(source)) for source in sources}
    ranges = [plan_of(each[BASELINE]).numbers for each in stores.values()]
    numbers = range(min(x.start for x in ranges), max(x.stop for x in ranges))
    block_size = plan_of(stores[sources[0]][BASELINE]).output.block_size
    parts, fixed, stamps = {}, {}, {}
    for name in dict.fromkeys(name for each in stores.values() for name in each):
        own = {location_of(source, name): each[name] for source, each in stores.items() if name in each}
        parts[name] = _with_common_add_ons(own)
        fixed[name] = _common_part(parts[name], numbers, block_size)
    check_analyses(out, fixed)
    for name in parts:
        stamps[name] = merged_stamps([*parts[name], location_of(out, name)])
    with writable(out), driving(out):
        prepare_analyses(out, fixed)
        present = [_copy(parts[name], location_of(out, name), stamps[name]) for name in parts]
    return np.asarray(np.all(present, axis=0))


def _with_common_add_ons(parts: Mapping[Location, xr.Dataset]) -> dict[Location, xr.Dataset]:
    """The parts of one analysis, each with only the add-ons that all have finished. A warning names any other."""
    common = set.intersection(*(add_ons_of(dataset.attrs) for dataset in parts.values()))
    result = {}
    for source, dataset in parts.items():
        surplus = add_ons_of(dataset.attrs) - common
        for name in sorted({*surplus, *unfinished_notes(dataset)}):
            log.warning(
                "[%s] of %s is left out, since not every store has finished it. `lenssim run` adds it to the joined "
                "store.", name, source,
            )  # fmt: skip
        result[source] = without_add_ons(dataset, surplus).copy()
        result[source].attrs.pop(UNFINISHED, None)
    return result


def _common_part(parts: Mapping[Location, xr.Dataset], numbers: range, block_size: int) -> xr.Dataset:
    """The fixed part of one analysis over all these realizations. Parts that differ in more than that are refused."""
    (first, model), *others = parts.items()
    for source, dataset in others:
        if found := differences(model.attrs, dataset.attrs, ignore=_MAY_DIFFER):
            raise InputError(
                f"{source} is of another campaign than the store {first}: {'; '.join(found[:3])}. "
                "Only first and realizations may differ."
            )
    diagnostics = all(plan_of(each).campaign.output.diagnostics for each in parts.values())  # older stores lack them
    output = {"output.block_size": block_size, "output.diagnostics": diagnostics or None}
    plan = plan_of(model).over(numbers).changed(output)
    return with_realizations(fixed_part(model), plan)


def _copy(parts: Mapping[Location, xr.Dataset], out: Location, stamps: Stamps) -> BoolArray:
    """Fill one analysis of the joined store, and return which realizations it then has."""
    datasets, target = list(parts.values()), open_store(out)
    target = without_add_ons(target, add_ons_of(target.attrs) - add_ons_of(datasets[0].attrs))
    layout = Layout(target)
    origin = np.full(len(layout.plan.numbers), -1)
    for index, (source, dataset) in enumerate(parts.items()):
        whole, damaged = whole_realizations(dataset)
        rows = np.flatnonzero(whole) + plan_of(dataset).numbers.start - layout.plan.numbers.start
        if damaged.any():
            log.warning("%d damaged realizations of %s are left out.", damaged.sum(), source)
        if twice := int((origin[rows] >= 0).sum()):
            log.info("%d realizations of %s are in an earlier store too, and count once", twice, source)
        origin[rows[origin[rows] < 0]] = index
    if stamps:
        write_stamps(out, stamps)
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
    wanted = set(missing_chunks(target, "mean_field")) if "mean_field" in target else set()
    for dataset in datasets:
        for half in wanted and wanted - set(missing_chunks(dataset, "mean_field")):
            write_chunk(out, half, {"mean_field": dataset["mean_field"][half : half + 1].values})
            wanted = wanted - {half}

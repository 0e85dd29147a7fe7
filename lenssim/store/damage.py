"""Naming the files of a store that are lost or damaged."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray
from lenssim.store.layout import Layout, chunk_key
from lenssim.store.location import Location
from lenssim.store.lock import running_driver
from lenssim.store.reading import blocks_with, read_rows, stored_chunks
from lenssim.store.record import ROOT, Metadata, read_metadata, read_record
from lenssim.store.stamps import STAMPS, stamps_are_lost

_MOST_NAMED = 10


def damaged_files(dataset: xr.Dataset, done: BoolArray, damaged: BoolArray) -> list[str]:
    """The first few damaged files, and then "…". `done` and `damaged` are what a reader found of each realization.

    `open_store` has refused a store whose root or fixed part is damaged. Work that is still to come is no damage.
    """
    layout = Layout(dataset)
    if "chunks" not in dataset["done"].encoding or len(done) != len(layout.plan.numbers):
        return []  # not a store, or a part of one
    found = list(islice(_damaged_files(dataset, layout, done, damaged), _MOST_NAMED + 1))
    return found if len(found) <= _MOST_NAMED else [*found[:_MOST_NAMED], "…"]


def _damaged_files(dataset: xr.Dataset, layout: Layout, done: BoolArray, damaged: BoolArray) -> Iterator[str]:
    location = dataset.encoding.get("location")
    if location and not running_driver(dataset.encoding.get("store", location)):  # a variant has its store's driver
        yield from _lost_metadata_and_marks(location, layout)
    has_blocks = bool(done.any() or damaged.any())  # so the mean field was complete
    for half in range(2) if "mean_field" in layout.variables else ():
        values = read_rows(dataset["mean_field"].variable, slice(half, half + 1))
        if values is None or (has_blocks and not np.isfinite(values).all()):
            yield chunk_key("mean_field", half, 3)
    for block in blocks_with(damaged, layout.block_size):
        rows = layout.rows(block)
        for name in (name for name in (*layout.measured, "done") if name in dataset):
            values = read_rows(dataset[name].variable, rows)
            if values is None or not layout.is_whole(name, values, np.array(layout.numbers(block)))[done[rows]].all():
                yield chunk_key(name, block, dataset[name].ndim)


def _lost_metadata_and_marks(location: Location, layout: Layout) -> Iterator[str]:
    if record := read_record(location):
        yield from filter(None, [record.damaged])
        for name, recorded in record.arrays.items():
            if not _is_sound(read_metadata(location, name), recorded):
                yield f"{name}/{ROOT}"
    if stamps_are_lost(location, layout.plan):
        yield STAMPS
    # A block's mark is written straight after its last array.
    unmarked = stored_chunks(location, list(layout.measured)[-1]) - stored_chunks(location, "done")
    yield from (chunk_key("done", block, 1) for block in sorted(unmarked))


def _is_sound(found: Metadata, recorded: Metadata) -> bool:
    """Whether an array's metadata are the recorded ones. An extension that was killed may have made it longer."""
    if found == recorded or (recorded.get("dimension_names") or [None])[0] != "realization":
        return found == recorded
    shape = found.get("shape") or [0]
    is_longer = shape[0] > recorded["shape"][0] and shape[1:] == recorded["shape"][1:]
    return is_longer and found | {"shape": recorded["shape"]} == recorded

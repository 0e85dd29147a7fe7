"""Reading a campaign's Zarr store, and finding what in it is missing or damaged."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray, IntArray
from lenssim.campaign.plan import plan_of, recorded_plan
from lenssim.errors import InputError
from lenssim.simulation.measurements import add_on_variables
from lenssim.store.layout import Layout, filled, with_plain_dimensions
from lenssim.store.location import Location
from lenssim.store.record import ROOT, Record, array_of, read_record
from lenssim.store.sums import SUMS

# What Zarr raises for a chunk that fails its checksum, or is too short to have one.
DAMAGE = (ValueError, IndexError)

DatasetOrStore = xr.Dataset | str | os.PathLike[str]
_BYTES_AT_ONCE = 16 << 20


def stored_attributes(location: Location) -> dict[str, Any] | None:
    """The store's attributes, or None where a new one may be made. Anything else in the way is refused."""
    record = read_record(location)
    return record.attributes if record else None


def open_store(location: Location, *, dask: bool = False) -> xr.Dataset:
    """The dataset, read lazily, once its root and its fixed part are known to be whole."""
    if (record := read_record(location)) is None:
        raise InputError(f"There is no lenssim store at {location}. Check the path, or make one with `lenssim run`.")
    if damaged := ([ROOT] if record.damaged == ROOT else []) + damaged_fixed(location, record):
        named = ", ".join(damaged[:5]) + (" and more" if len(damaged) > 5 else "")
        raise InputError(f"{location} is damaged: {named} cannot be read. Its `lenssim run` command repairs it.")
    dataset: xr.Dataset = xr.open_zarr(location.zarr(read_only=True), chunks={} if dask else None, zarr_format=3)
    dataset = with_plain_dimensions(dataset)
    dataset = Layout(dataset).with_modes(dataset)  # older stores lack them
    if not dask:  # those go to users, who may change them or move the store
        dataset.encoding["location"] = location
    return dataset


def fixed_part(dataset: xr.Dataset) -> xr.Dataset:
    """The fixed part of a campaign's dataset, in memory."""
    layout = Layout(dataset)
    return dataset.drop_vars([*layout.variables, *layout.mode_coordinates, SUMS], errors="ignore").compute()


def damaged_fixed(location: Location, record: Record) -> list[str]:
    """The chunks of fixed arrays that are lost, or fail their checksum."""
    damaged, by_tasks = [], {*filled(recorded_plan(record.attributes["campaign"])), SUMS}
    for name, metadata in record.arrays.items():
        if name not in by_tasks and metadata["node_type"] == "array":
            array = array_of(location, name, metadata)
            for index in np.ndindex(array.cdata_shape):
                key = f"{name}/{array.metadata.encode_chunk_key(index)}"
                if not location.exists(key) or read_rows(array.blocks, index) is None:
                    damaged.append(key)
    return damaged


def stored_chunks(location: Location, name: str) -> set[int]:
    """The numbers of an array's stored chunks, along its first dimension. Zarr's nested keys are read too."""
    keys = location.entries(name)
    keys = [f"c.{key}" for key in location.entries(f"{name}/c")] if "c" in keys else keys
    return {int(match[1]) for key in keys if (match := re.fullmatch(r"c\.(\d+)[.\d]*", key))}


def read_rows(array: Any, rows: slice | tuple[int, ...]) -> Any:
    """Rows of a Zarr or xarray array, or None if a chunk of them is damaged."""
    try:
        return np.asarray(array[rows])
    except OSError as error:
        raise _unreadable(error) from None
    except InputError:
        raise
    except DAMAGE:
        return None


def done_flags(dataset: xr.Dataset) -> tuple[BoolArray, BoolArray]:
    """For each realization, whether it is marked done, and whether its mark is unreadable."""
    size, location = Layout(dataset).block_size, dataset.encoding.get("location")
    done, lost = np.zeros((2, dataset.sizes["realization"]), bool)
    wanted = np.ones_like(done)
    if location and dataset["done"].encoding["chunks"] == (size,):  # one listing spares a look for each planned block
        # A block still lacks an add-on that came after it.
        last_written = ["done", *(names[-1] for names in add_on_variables(plan_of(dataset)).values())]
        blocks = set.intersection(*(stored_chunks(location, name) for name in last_written))
        wanted = np.isin(np.arange(-(-len(done) // size)), list(blocks)).repeat(size)
    for many in _slices_with(wanted[: len(done)], 256 * size):
        if (flags := read_rows(dataset["done"].variable, many)) is not None:
            done[many] = flags
            continue
        for rows in _slices(many.start, many.stop, size):
            flags = read_rows(dataset["done"].variable, rows)
            done[rows], lost[rows] = (False, True) if flags is None else (flags, False)
    return done & wanted[: len(done)], lost


def lacks_only_add_ons(dataset: xr.Dataset, block: int) -> bool:
    """Whether a block is marked done, and is whole in every variable that is not an add-on's."""
    layout = Layout(dataset)
    rows, numbers = layout.rows(block), np.array(layout.numbers(block))
    of_add_ons = {name for names in add_on_variables(layout.plan).values() for name in names}
    if not of_add_ons or not np.all(read_rows(dataset["done"].variable, rows)):
        return False
    for name in layout.measured.keys() - of_add_ons:
        values = read_rows(dataset[name].variable, rows)
        if values is None or not layout.is_whole(name, values, numbers).all():
            return False
    return True


def whole_values(dataset: xr.Dataset, done: BoolArray) -> Iterator[tuple[slice, BoolArray, dict[str, Any]]]:
    """A slice of realizations at a time, which of them are done and whole, and those ones' values and numbers by name.

    A deleted chunk reads as NaN, and a corrupted one fails its checksum; neither is whole. A slice with no whole
    realization is passed over, and so is a sparse variable in a slice that lacks it.
    """
    layout, numbers = Layout(dataset), dataset["realization"].values
    names = [name for name in layout.measured if name in dataset]
    block_bytes = (
        layout.block_size * sum(dataset[x].nbytes for x in names if not layout.variables[x].sparse) // len(done)
    )
    lazy = bool(dataset["cl_input"].chunks)  # Dask computes the blocks of a slice in parallel
    step = layout.block_size * int(np.clip(_BYTES_AT_ONCE * (8 if lazy else 1) // block_bytes, 1, 32))
    wanted = dataset[names].drop_vars(list(dataset[names].coords))
    pending = _slices_with(done, step)[::-1]
    while pending:
        rows = pending.pop()
        present = [name for name in names if not layout.is_left_out(name, numbers[rows])]
        try:
            part = wanted[present].isel(realization=rows).compute()
        except OSError as error:
            raise _unreadable(error) from None
        except InputError:
            raise
        except DAMAGE:
            if "chunks" not in dataset["cl_input"].encoding:  # not a store: the error is a computation's
                raise
            if rows.stop - rows.start > layout.block_size:
                pending += _slices(rows.start, rows.stop, layout.block_size)[::-1]
            continue
        values = {name: part[name].values for name in present}
        finite = [layout.is_whole(name, array, numbers[rows]) for name, array in values.items()]
        whole = done[rows] & np.all(finite, axis=0)
        if whole.any():
            values["realization"] = numbers[rows]
            yield rows, whole, values if whole.all() else {name: array[whole] for name, array in values.items()}


def whole_realizations(dataset: xr.Dataset) -> tuple[BoolArray, BoolArray]:
    """For each realization, whether it is stored whole, and whether it is damaged."""
    done, lost = done_flags(dataset)
    whole = np.zeros_like(done)
    for rows, sound, _ in whole_values(dataset, done):
        whole[rows] = sound
    return whole, lost | (done & ~whole)


def missing_chunks(dataset: xr.Dataset, name: str) -> list[int]:
    """The rows of a mean-field array that are not stored whole."""
    return [index for index in range(dataset[name].shape[0]) if whole_row(dataset[name].variable, index) is None]


def whole_row(array: Any, index: int) -> Any:
    """One row of the mean field or of its sums, or None if it is absent or damaged."""
    values = read_rows(array, slice(index, index + 1))
    return values[0] if values is not None and np.isfinite(values).all() else None


def blocks_with(flags: BoolArray, size: int) -> IntArray:
    """The blocks of this size in which any flag is set."""
    return np.flatnonzero(np.logical_or.reduceat(flags, np.arange(0, len(flags), size)))


def _unreadable(error: OSError) -> InputError:
    """The refusal of a chunk that the system will not hand over. It may be sound, so it is not taken for damage."""
    return InputError(f"A chunk of the store cannot be read: {error}. Check its permissions and disk.")


def _slices_with(flags: BoolArray, step: int) -> list[slice]:
    return [slice(i * step, min((i + 1) * step, len(flags))) for i in blocks_with(flags, step).tolist()]


def _slices(start: int, stop: int, step: int) -> list[slice]:
    return [slice(i, min(i + step, stop)) for i in range(start, stop, step)]

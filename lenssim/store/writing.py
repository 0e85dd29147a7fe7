"""Writing a store. Only the driver touches metadata, under its lock; a task writes whole chunks, and `done` last."""

import json
import logging
import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from lenssim.campaign.plan import plan_of
from lenssim.campaign.variables import SPARSE, Variable
from lenssim.errors import InputError
from lenssim.simulation.measurements import add_on_inputs
from lenssim.store.add_ons import add_ons_of, with_add_ons_of
from lenssim.store.identity import check_resumable
from lenssim.store.layout import Layout, chunk_key, own_dimensions
from lenssim.store.location import Location
from lenssim.store.reading import damaged_fixed
from lenssim.store.record import ROOT, Metadata, Record, array_of, mark_unfinished, publish, read_metadata, read_record
from lenssim.store.stamps import Changes, forget_changed
from lenssim.store.sums import SUMS, sums_metadata

log = logging.getLogger(__name__)

_NUMBERS_IN_CHUNK = 1 << 16
# What a comparison of the numbered files found. It is made anew at each run, since the files may have been mended.
_OF_THE_FILES = ("unlike_partners", "unlike_drawn", "keywords_of_files")
_Shape = tuple[int, ...]


def prepare_store(location: Location, fixed: xr.Dataset, baseline: xr.Dataset | None = None) -> None:
    """Create, repair or extend the store, by writing whatever is not as it should be.

    Every step can be repeated, so a kill at any moment does no harm. A variant comes with its `baseline`.
    """
    check_resumable(location, fixed)
    location.remove_partial_files()
    record = read_record(location) or _begin(location, fixed)
    # An add-on that the campaign lacks stays in the store, which holds its inputs.
    inherited = add_ons_of(record.attributes) - add_ons_of(fixed.attrs)
    fixed = fixed.assign_attrs(with_add_ons_of(record.attributes, inherited, fixed.attrs))
    kept_arrays = {name for add_on in inherited for name in add_on_inputs(add_on)} & record.arrays.keys()
    if SUMS in record.arrays and read_metadata(location, SUMS) == record.arrays[SUMS]:
        kept_arrays.add(SUMS)
    layout = Layout(fixed)
    fixed = layout.with_modes(fixed)
    renamed = {} if baseline is None else own_dimensions(fixed, baseline)
    values = {renamed.get(str(name), name): variable.values for name, variable in fixed.variables.items()}
    arrays, lost = new_metadata(fixed, renamed), damaged_fixed(location, record)
    for key in filter(None, [record.damaged, *lost]):
        log.info("Repairing %s, which was damaged", key)
    for name, wanted in arrays.items():
        found, recorded = read_metadata(location, name), record.arrays.get(name, {})
        if recorded and found | {"shape": recorded["shape"]} == recorded:
            arrays[name] = wanted = recorded | {"shape": wanted["shape"]}
        elif recorded:
            log.info("Repairing %s/%s, which was damaged", name, ROOT)
        if found != wanted:
            location.write(f"{name}/{ROOT}", json.dumps(wanted, indent=2).encode())
            location.sync(name)
        resized = found.get("shape", wanted["shape"]) != wanted["shape"] or recorded.get("shape") != wanted["shape"]
        if name in values and (resized or any(key.startswith(f"{name}/") for key in lost)):
            array_of(location, name, wanted)[...] = values[name]
            location.sync(*(f"{name}/{key}" for key in location.entries(name)), name)
    coordinates = {"coordinates": " ".join(layout.mode_coordinates)} if layout.mode_coordinates else {}  # for xarray
    kept = {key: value for key, value in record.attributes.items() if key not in _OF_THE_FILES}
    current = {key: value for key, value in fixed.attrs.items() if key in ("campaign", "inputs", *_OF_THE_FILES)}
    publish(location, kept | current | coordinates, arrays | {name: record.arrays[name] for name in kept_arrays})


def write_chunk(location: Location, index: int, values: Mapping[str, Any]) -> None:
    """Write chunk `index` of each array, in order, and force it to the disk."""
    for name, rows in values.items():
        is_sum = posixpath.basename(name) == SUMS
        metadata = sums_metadata(location, name, index + 1) if is_sum else read_metadata(location, name)
        if not metadata:
            raise InputError(f"{location} lost {name}/{ROOT} during the run. The same command repairs it.")
        if SPARSE.keys() <= metadata.get("attributes", {}).keys() and np.isnan(rows).all():
            continue
        array = array_of(location, name, metadata)
        start = index * array.chunks[0]
        array[start : start + len(rows)] = rows
        location.sync(chunk_key(name, index, array.ndim), name)


def new_metadata(fixed: xr.Dataset, renamed: Mapping[str, str]) -> dict[str, Metadata]:
    """The metadata of every array of a new store, in which some dimensions and their coordinates are `renamed`."""
    arrays, layout = {}, Layout(fixed)

    def stored(name: object) -> str:
        return renamed.get(str(name), str(name))

    for name, values in fixed.variables.items():
        chunks = (_NUMBERS_IN_CHUNK, *values.shape[1:]) if values.dims[:1] == ("realization",) else values.shape
        dtype = str if values.dtype.kind in "UOT" else values.dtype
        variable = Variable(tuple(map(stored, values.dims)), **values.attrs)
        arrays[stored(name)] = _metadata(values.shape, chunks, dtype, variable)
    for name, variable in layout.variables.items():
        variable = variable._replace(dimensions=tuple(map(stored, variable.dimensions)))
        arrays[name] = _metadata(layout.shape(name), layout.chunks(name), layout.dtype(name), variable)
    return arrays


def _begin(location: Location, fixed: xr.Dataset) -> Record:
    mark_unfinished(location)
    for name in [name for name in location.entries() if "." not in name and location.exists(f"{name}/{ROOT}")]:
        location.remove_folder(name)  # of a creation that was killed, perhaps with other settings
    forget_changed(location, plan_of(fixed), Changes({}, {}))  # which starts the record of any numbered files
    return Record(dict(fixed.attrs), {})


def _metadata(shape: _Shape, chunks: _Shape, dtype: Any, variable: Variable) -> Metadata:
    """Checksummed and uncompressed, since these numbers hardly compress; flat keys save inodes."""
    files: dict[str, Any] = {}
    zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value={"f": np.nan, "c": complex(np.nan, np.nan)}.get(np.dtype(dtype).kind),
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=variable.dimensions,
        attributes=dict(variable.attributes),
        zarr_format=3,
    )
    metadata: Metadata = json.loads(files[ROOT].to_bytes())
    return metadata

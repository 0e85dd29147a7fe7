"""Writing a store. Only the driver touches metadata, under its lock; a task writes whole chunks, and `done` last."""

import json
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from lenssim.campaign.fixed import with_realizations
from lenssim.campaign.plan import plan_of, recorded_plan
from lenssim.campaign.variables import Variable
from lenssim.store.identity import check_resumable
from lenssim.store.layout import Layout
from lenssim.store.location import Location
from lenssim.store.reading import UNFINISHED, damaged_fixed, stored_attributes

log = logging.getLogger(__name__)

_NUMBERS_IN_CHUNK = 1 << 16
_Shape = tuple[int, ...]
_CONFIG: Any = {"write_empty_chunks": True}


def prepare_store(location: Location, fixed: xr.Dataset) -> None:
    """Create, repair or extend the store. Every step can be repeated, so a kill at any moment does no harm."""
    check_resumable(location, fixed)
    location.remove_partial_files()
    stored = stored_attributes(location)
    if stored is None:
        _create(location, fixed)
        return
    count = len(plan_of(fixed).numbers)
    plan = recorded_plan(stored["campaign"]).over(plan_of(fixed).numbers)
    damaged, fixed = damaged_fixed(location), with_realizations(fixed, plan)
    group = zarr.open_group(location.zarr(), mode="r+", use_consolidated=False)
    for name in damaged:
        log.info("Repairing %s, which was damaged", name)
        _write_fixed(location, group, name, fixed[name])
    layout = Layout(fixed)
    growing = [*layout.measured, "done"]
    for name in growing:
        if location.read(f"{name}/zarr.json") is None:
            _create_empty(group, name, layout)
    arrays = {name: _array(location, name) for name in (*growing, "realization")}
    if json.loads(stored["campaign"])["realizations"] != count or any(a.shape[0] != count for a in arrays.values()):
        for name, array in arrays.items():
            array.resize((count, *array.shape[1:]))
            location.sync(f"{name}/zarr.json")
        arrays["realization"][:] = fixed["realization"].values
        location.sync(*(f"realization/{key}" for key in location.entries("realization")))
        _publish(location, stored | {"campaign": fixed.attrs["campaign"]})


def write_chunk(location: Location, index: int, values: Mapping[str, Any]) -> None:
    """Write chunk `index` of each array, in order, and force it to the disk."""
    for name, rows in values.items():
        array = _array(location, name)
        start = index * array.chunks[0]
        array[start : start + len(rows)] = rows
        location.sync(f"{name}/c.{index}{'.0' * (array.ndim - 1)}", name)


def _array(location: Location, name: str) -> Any:
    """Never through the consolidated metadata, which is stale while a store grows."""
    array = zarr.open_array(location.zarr(), path=name, mode="r+", zarr_format=3)
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, _CONFIG))


def _create(location: Location, fixed: xr.Dataset) -> None:
    marker = {"zarr_format": 3, "node_type": "group", "attributes": {UNFINISHED: True}}
    location.write("zarr.json", json.dumps(marker).encode())
    group = zarr.open_group(location.zarr(), mode="r+", use_consolidated=False)
    for name in [name for name in location.entries() if "." not in name and location.read(f"{name}/zarr.json")]:
        del group[name]  # of a creation that was killed, perhaps with other settings
    for name in map(str, fixed.variables):
        _write_fixed(location, group, name, fixed[name])
    layout = Layout(fixed)
    for name in layout.variables:
        _create_empty(group, name, layout)
        location.sync(f"{name}/zarr.json", name)
    _publish(location, fixed.attrs)


def _write_fixed(location: Location, group: zarr.Group, name: str, values: xr.DataArray) -> None:
    chunks = (_NUMBERS_IN_CHUNK,) if name == "realization" else values.shape
    dtype = str if values.dtype.kind in "UOT" else values.dtype
    array = _new_array(group, name, values.shape, chunks, dtype, Variable(tuple(map(str, values.dims)), **values.attrs))
    array[...] = values.values
    location.sync(*(f"{name}/{key}" for key in location.entries(name)), name)


def _create_empty(group: zarr.Group, name: str, layout: Layout) -> None:
    _new_array(group, name, layout.shape(name), layout.chunks(name), layout.dtype(name), layout.variables[name])


def _new_array(group: zarr.Group, name: str, shape: _Shape, chunks: _Shape, dtype: Any, variable: Variable) -> Any:
    """Checksummed and uncompressed, since these numbers hardly compress; flat keys save inodes."""
    kind = np.dtype(dtype).kind
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value={"f": np.nan, "c": complex(np.nan, np.nan)}.get(kind),
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=variable.dimensions,
        attributes=dict(variable.attributes),
        config=_CONFIG,
        overwrite=True,
    )


def _publish(location: Location, attributes: Mapping[str, Any]) -> None:
    """Show readers the arrays' metadata and the attributes, in one atomic write."""
    names = sorted(name for name in location.entries() if "." not in name)
    members = {name: json.loads(text) for name in names if (text := location.read(f"{name}/zarr.json"))}
    document = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": dict(attributes),
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }
    location.write("zarr.json", json.dumps(document, indent=1).encode())
    location.sync("zarr.json", "")

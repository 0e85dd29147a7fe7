"""What a store says of itself: its attributes, and the metadata of its arrays.

The root zarr.json shows both to readers, and has no checksum. A copy with one tells whether it is sound, and mends it.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.storage import StorePath

from lenssim.campaign.variables import FORMAT_VERSION
from lenssim.errors import InputError
from lenssim.store.location import Location
from lenssim.store.lock import HEARTBEAT_FILE, LOCK_FILE

ROOT = "zarr.json"
COPY = "realization/root.json"  # inside an array, where Zarr does not take it for a member of the group
NEXT_COPY = "realization/next-root.json"  # the copy to come, while the root is being replaced
VARIANTS = "variants"  # the group that holds a store for each variant
Metadata = dict[str, Any]

_GROUP = {"zarr_format": 3, "node_type": "group"}
_UNFINISHED_ROOT = _GROUP | {"attributes": {"lenssim_is_creating_this_store": True}}
_INLINE = {"kind": "inline", "must_understand": False}
_HAS_COPY = {"lenssim_copy": COPY}  # other programs drop this when they rewrite the root
_VARIANTS_CHECKSUM = "lenssim_variants"
_CONFIG: Any = {"write_empty_chunks": True}
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError)


class NoStoreError(InputError):
    """A folder holds something, and no record of a store."""


@dataclass(frozen=True)
class Record:
    """`damaged` is whichever of the root and its copy is not sound."""

    attributes: dict[str, Any]
    arrays: dict[str, Metadata]
    damaged: str | None = None


def read_record(location: Location) -> Record | None:
    """A store's record, or None where a new store may be made. Anything else in the way is refused."""
    try:
        if location.is_local and os.path.lexists(location.url) and not os.path.isdir(location.url):  # noqa: PTH112
            raise InputError(f"{location} is a file, not a lenssim store. Give a store, or a new folder's name.")
        text, next_copy, copy = (location.read(key) for key in (ROOT, NEXT_COPY, COPY))
        entries = location.entries()
    except InputError:
        raise
    except Exception as error:  # botocore has exceptions of its own
        raise InputError(f"{location} cannot be read: {error}. Check the path, and your right to use it.") from None
    ours = (LOCK_FILE, HEARTBEAT_FILE, "zarr.")
    foreign = [n for n in entries if n not in ours[:2] and not (n.startswith(ours) and n.endswith(".partial"))]
    root = _parsed(text)
    if root == _UNFINISHED_ROOT or not (text or set(foreign) - {ROOT}):
        return None
    record = _from_copy(next_copy, root)
    if record is None or record.damaged:
        record = _from_copy(copy, root) or _from_root(root, copy)
    if record is None:
        raise NoStoreError(
            f"{location} is not a lenssim store: it holds {', '.join(sorted(foreign)[:3])}"
            f"{' and more' if len(foreign) > 3 else ''}, and no sound zarr.json of lenssim's. "
            "Nothing was changed. Give a store, or a new folder's name."
        )
    if (version := record.attributes["format_version"]) != FORMAT_VERSION:
        raise InputError(f"{location} has format {version}, and this lenssim reads {FORMAT_VERSION}. Upgrade lenssim.")
    return record


def read_metadata(location: Location, name: str) -> Metadata:
    """An array's own zarr.json; empty if that is lost."""
    return _parsed(location.read(f"{name}/{ROOT}"))


def array_of(location: Location, name: str, metadata: Metadata) -> Any:
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(location.zarr(), name), _CONFIG))  # type: ignore[call-overload]


def mark_unfinished(location: Location) -> None:
    location.write(ROOT, json.dumps(_UNFINISHED_ROOT).encode())


def publish(location: Location, attributes: Mapping[str, Any], arrays: Mapping[str, Metadata]) -> None:
    """Write the root and its copy, where they differ. A user's own attributes and arrays stay in the root.

    The root also shows what each variant has published, since xarray looks nowhere else. At every moment a copy
    agrees with the root, so a kill leaves the store readable.
    """
    record, ours = read_record(location), dict(sorted(arrays.items()))
    before = _parsed(location.read(ROOT))["attributes"] if record and record.damaged != ROOT else {}
    names = (name for name in location.entries() if "." not in name and name not in (*ours, VARIANTS))
    members = ours | {name: metadata for name in sorted(names) if (metadata := read_metadata(location, name))}
    variants = _variants_members(location)
    checksum = {_VARIANTS_CHECKSUM: _checksum(variants)} if variants else {}
    consolidated = _INLINE | _HAS_COPY | checksum | {"metadata": members | variants}
    root = _GROUP | {"attributes": before | dict(attributes), "consolidated_metadata": consolidated}
    copy = _copy_text(dict(attributes), ours)
    texts = {ROOT: json.dumps(root, indent=1).encode(), COPY: copy}
    changed = {key: text for key, text in texts.items() if location.read(key) != text}
    if changed.keys() == texts.keys():
        changed = {NEXT_COPY: copy} | changed
    for key, text in changed.items():
        location.write(key, text)
        location.sync(key.rpartition("/")[0])
    location.remove(NEXT_COPY)


def begin_variants(location: Location) -> None:
    """Make the group that holds the variants."""
    if read_metadata(location, VARIANTS) != (group := _GROUP | {"attributes": {}}):
        location.write(f"{VARIANTS}/{ROOT}", json.dumps(group).encode())


def variant_folders(location: Location) -> dict[str, Record | None]:
    """The record of each folder of a variant by name, or None if it is half made or half deleted.

    Whatever else lies beside those folders is the user's, and is passed over.
    """
    found: dict[str, Record | None] = {}
    for name in sorted(name for name in location.entries(VARIANTS) if "." not in name):
        folder = location.below(f"{VARIANTS}/{name}")
        if folder.exists(ROOT) or any(folder.exists(f"{entry}/{ROOT}") for entry in folder.entries()):
            try:
                found[name] = read_record(folder)
            except NoStoreError:
                found[name] = None
    return found


def variant_records(location: Location) -> dict[str, Record]:
    """The record of each variant that has one, by name."""
    return {name: record for name, record in variant_folders(location).items() if record}


def _variants_members(location: Location) -> dict[str, Metadata]:
    """The metadata of every variant's group and arrays, by their paths from the root."""
    members = {}
    for name, record in variant_records(location).items():
        members[VARIANTS] = _GROUP | {"attributes": {}}
        members[f"{VARIANTS}/{name}"] = _GROUP | {"attributes": record.attributes}
        members |= {f"{VARIANTS}/{name}/{array}": metadata for array, metadata in record.arrays.items()}
    return members


def _is_of_variants(path: str) -> bool:
    return path.partition("/")[0] == VARIANTS


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _parsed(text: bytes | None) -> Metadata:
    with suppress(ValueError):
        if isinstance(document := json.loads(text or ""), dict):
            return document
    return {}


def _copy_text(attributes: dict[str, Any], arrays: dict[str, Metadata]) -> bytes:
    content = {"attributes": attributes, "arrays": arrays}
    return json.dumps(content | {"sha256": _checksum(content)}).encode()


def _from_copy(text: bytes | None, root: Metadata) -> Record | None:
    copy = _parsed(text)
    attributes, arrays = copy.get("attributes", {}), copy.get("arrays", {})
    if text != _copy_text(attributes, arrays):
        return None
    with suppress(*_MALFORMED):
        heading = dict(root["consolidated_metadata"])
        members = heading.pop("metadata")
        checksum = _checksum({path: metadata for path, metadata in members.items() if _is_of_variants(path)})
        headings = (_INLINE, _INLINE | _HAS_COPY, _INLINE | _HAS_COPY | {_VARIANTS_CHECKSUM: checksum})
        shown = ((_GROUP, root), (attributes, root["attributes"]), (arrays, members))
        if heading in headings and all(part.items() <= whole.items() for part, whole in shown):
            return Record(attributes, arrays)
    return Record(attributes, arrays, ROOT)


def _from_root(root: Metadata, copy: bytes | None) -> Record | None:
    """The record that the root alone gives, if it is lenssim's. Stores of the first release have no copy."""
    with suppress(*_MALFORMED):
        attributes, consolidated = root["attributes"], root["consolidated_metadata"]
        if {"format_version", "campaign"} <= attributes.keys():
            lost = copy is not None or _HAS_COPY.items() <= consolidated.items()
            arrays = {path: x for path, x in consolidated["metadata"].items() if not _is_of_variants(path)}
            return Record(attributes, arrays, COPY if lost else None)
    return None

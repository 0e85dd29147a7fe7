"""Which content each numbered file had when a store used it, so that a change is noticed and a move is not."""

import io
import logging
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import blake2b
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.campaign.plan import Plan, plan_of, recorded_plan
from lenssim.campaign.settings import ADD_ONS
from lenssim.campaign.simulations import found_near
from lenssim.errors import InputError
from lenssim.files.output import digest
from lenssim.simulation.measurements import add_on_variables, measured
from lenssim.simulation.series import NEIGHBOURS, needed_files
from lenssim.store.layout import chunk_key
from lenssim.store.location import Location
from lenssim.store.record import read_record
from lenssim.store.sums import SUMS

log = logging.getLogger(__name__)

STAMPS = "simulations.npz"
_READERS = 8


class Stamp(NamedTuple):
    """Hashes of a file's size and times, and of its content, which is read only when the first has changed.

    Older stores have no `content`, and their `status` leaves out the time of the inode.
    """

    status: int
    content: int = 0


Stamps = dict[tuple[str, int], Stamp]  # by setting and number


class Changes(NamedTuple):
    """The stamps of the files as they are now, and the numbers and paths of those that have changed."""

    stamps: Stamps
    changed: dict[tuple[str, int], Path]

    def __str__(self) -> str:
        paths = list(map(str, self.changed.values()))
        return ", ".join(paths[:3]) + (f" and {len(paths) - 3} more" if len(paths) > 3 else "")


def find_changes(
    location: Location,
    plan: Plan,
    *,
    only_recorded: bool = False,
    known: dict[Path, Stamp] | None = None,
) -> Changes:
    """Compare a plan's files with the store's record. Files that cannot be read keep their stamps.

    `known` collects stamps over several calls, so that a file of several analyses is read once.
    """
    look = partial(_look, {} if known is None else known)
    old, paths = recorded_stamps(location) or {}, dict[tuple[str, int], Path]()
    for setting, files, ranges in needed_files(plan):
        numbers = [number for each, number in old if each == setting] if only_recorded else chain(*ranges)
        paths |= {(setting, number): files.path(number) for number in numbers}
    stamps, changed = dict(old), {}
    with ThreadPoolExecutor(_READERS) as threads:
        keys = list(paths)
        for some in (keys[start : start + 256] for start in range(0, len(keys), 256)):
            looks = threads.map(look, map(paths.__getitem__, some), map(old.get, some))
            for key, (stamp, same) in zip(some, looks, strict=True):
                if stamp:
                    stamps[key] = stamp
                if not same:
                    changed[key] = paths[key]
    return Changes(stamps, changed)


def check_moved_files(location: Location, plan: Plan, changes: Changes) -> None:
    """Refuse files in another place of which none is the store's: they are another set, whose results would be lost."""
    record, old = read_record(location), recorded_stamps(location) or {}
    before = recorded_plan(record.attributes["campaign"]).source.series if record else {}
    for setting, files in before.items():
        known = [key for key in old if key[0] == setting]
        if (
            plan.source.series.get(setting, files).file == files.file
            or not known
            or not all(key in changes.changed for key in known)
        ):
            continue
        remedy = "Give another --out."
        if not old[known[0]].content:
            remedy = "This store knows them by their times alone: copy them with `cp -p`, or run it once where it was."
        raise InputError(
            f"{location} belongs to another campaign: {setting} was {files.file}, and none of the files "
            f"{plan.source.series[setting].file} is the same. Nothing was changed. {remedy}"
        )


def forget_changed(location: Location, plan: Plan, changes: Changes) -> None:
    """Drop whatever was computed from a file that has changed, and then record the files as they are now."""
    of_add_ons = {key for key in changes.changed if key[0].startswith(ADD_ONS)}
    for key in _dependents(plan, [number for _, number in changes.changed.keys() - of_add_ons]):
        location.remove(key)
    for key in _add_ons_marks(location, [number for _, number in of_add_ons]):
        location.remove(key)
    if plan.source.series and changes.stamps != recorded_stamps(location):
        write_stamps(location, changes.stamps)


def merged_stamps(locations: Iterable[Location]) -> Stamps:
    """The stamps of several stores together. They must agree on the files that they share."""
    merged: Stamps = {}
    for location in locations:
        for (setting, number), stamp in (recorded_stamps(location) or {}).items():
            first = merged.setdefault((setting, number), stamp)
            if first.content and stamp.content and first.content != stamp.content:
                raise InputError(
                    f"{location} was made from another file {number} of {setting} than an earlier store. Nothing was "
                    "changed. Bring each up to date with its `lenssim run` command, and merge them into a new store."
                )
    return merged


def write_stamps(location: Location, stamps: Stamps) -> None:
    """A table for each setting. Zip's checksums leave out its headers, and readers ignore what follows an archive."""
    tables: dict[str, list[tuple[int, ...]]] = {}
    for (setting, number), stamp in sorted(stamps.items()):
        tables.setdefault(setting, []).append((number, *stamp))
    np.savez(archive := io.BytesIO(), **tables)  # type: ignore[arg-type]
    location.write(STAMPS, archive.getvalue() + _checksum(archive.getvalue()))


def stamps_are_lost(location: Location, plan: Plan) -> bool:
    return bool(plan.source.series) and recorded_stamps(location) is None


def recorded_stamps(location: Location) -> Stamps | None:
    """The stamps that a store records, or None if that record is lost or damaged."""
    document = location.read(STAMPS) or b""
    archive, checksum = document[:-8], document[-8:]
    if checksum != _checksum(archive):
        return None
    tables = {name: table.tolist() for name, table in np.load(io.BytesIO(archive), allow_pickle=False).items()}
    if "realizations_0" in tables and (record := read_record(location)):
        return _without_contents(tables, recorded_plan(record.attributes["campaign"]))
    return {(setting, number): Stamp(*stamp) for setting, rows in tables.items() for number, *stamp in rows}


def with_files_found(dataset: xr.Dataset) -> Plan:
    """A store's plan, with any numbered files that were moved together with the store at their new place."""
    plan, location = plan_of(dataset), dataset.encoding.get("location")
    if not (plan.source.files and location and location.is_local):
        return plan
    moved = found_near(plan.source.files, Path(location.url), plan.numbers.start, next(iter(plan.survey.channels), ""))
    return plan.changed({"simulations": moved})


def _without_contents(tables: Mapping[str, list[int]], plan: Plan) -> Stamps:
    """From the record of an older store, which lists each series' statuses in order."""
    stamps: Stamps = {}
    for index, (setting, _, ranges) in enumerate(needed_files(plan)):
        for kind, numbers in zip(("realizations", "mean_field"), ranges, strict=False):
            statuses = zip(numbers, tables[f"{kind}_{index}"], strict=False)
            stamps |= {(setting, number): Stamp(status) for number, status in statuses}
    return stamps


def _look(known: dict[Path, Stamp], path: Path, old: Stamp | None) -> tuple[Stamp | None, bool]:
    """A file's stamp, and whether it has the content of the `old` one."""
    try:
        found = os.stat(path)  # noqa: PTH116
        status = _hashed(f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}")
        if old and old.status == status:
            return old, True
        if path not in known or known[path].status != status:
            known[path] = Stamp(status, _hashed(digest(path)))
        stamp = known[path]
    except OSError:
        return old, True
    if old and not old.content:
        return stamp, old.status == _hashed(f"{found.st_size} {found.st_mtime_ns}")
    return stamp, old is None or old.content == stamp.content


def _hashed(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(), digest_size=7).digest())


def _checksum(archive: bytes) -> bytes:
    return blake2b(archive, digest_size=8).digest()


def _dependents(plan: Plan, changed: list[int]) -> list[str]:
    """The keys of the chunks that depend on the files of these numbers, be it as neighbours or by the mean field."""
    changed = [number % plan.source.partner_step for number in changed] if plan.source.partner_step else changed
    aside = {plan.measurement.set_aside.index(number) for number in changed if number in plan.measurement.set_aside}
    groups = [index for index, group in enumerate(plan.measurement.mean_field_groups) if not aside.isdisjoint(group)]
    halves = {2 * group // len(plan.measurement.mean_field_groups) for group in groups}
    numbers = plan.numbers if groups else {number + step for number in changed for step in (0, *NEIGHBOURS)}
    blocks = _blocks_of(plan, numbers)
    return [
        *(f"done/c.{block}" for block in blocks),
        *(f"mean_field/c.{half}.0.0" for half in halves),
        *(f"{SUMS}/c.{group}.0.0" for group in groups),
    ]


def _blocks_of(plan: Plan, numbers: Iterable[int]) -> set[int]:
    """The blocks that hold any of these realizations."""
    return {plan.numbers.index(number) // plan.output.block_size for number in numbers if number in plan.numbers}


def _add_ons_marks(location: Location, numbers: list[int]) -> list[str]:
    """The keys of the chunks that mark the store's add-ons as finished in the blocks of these realizations."""
    if not (numbers and (record := read_record(location))):
        return []
    plan = recorded_plan(record.attributes["campaign"])
    blocks = _blocks_of(plan, numbers)
    last_written = {names[-1]: measured(plan)[names[-1]] for names in add_on_variables(plan).values()}
    return [chunk_key(name, block, len(x.dimensions)) for name, x in last_written.items() for block in blocks]

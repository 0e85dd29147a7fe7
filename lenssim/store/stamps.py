"""The size and time of each file of [simulations] when a run began, so that the next run notices a change."""

import io
import logging
import os
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from lenssim.arrays import IntArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.simulations import Numbered
from lenssim.simulation.series import NEIGHBOURS, needed_files
from lenssim.store.location import Location

log = logging.getLogger(__name__)

STAMPS = "simulations.npz"


def forget_changed(location: Location, plan: Plan) -> None:
    """Drop whatever was computed from a file that has changed since, and then record the files as they are now."""
    if not plan.files:
        return
    old, new = recorded_stamps(location), dict[str, Any]()
    if old is None:
        log.warning("%s was damaged, and is written anew. A file that has changed until now goes unnoticed.", STAMPS)
    changed: dict[int, Path] = {}
    for index, (_, files, ranges) in enumerate(needed_files(plan)):
        for key, numbers in zip((f"realizations_{index}", f"mean_field_{index}"), ranges, strict=False):
            new[key] = _stamps(files, numbers)
            known = (old or {}).get(key, new[key])
            for row in np.flatnonzero(known != new[key][: len(known)]):
                changed[numbers[row]] = files.path(numbers[row])
    if changed:
        names = ", ".join(map(str, list(changed.values())[:3])) + f" and {len(changed) - 3} more" * (len(changed) > 3)
        log.warning("%s changed since the last run. What depends on that is computed again.", names)
        for key in _dependents(plan, list(changed)):
            location.remove(key)
    write_stamps(location, new)


def write_stamps(location: Location, stamps: dict[str, Any]) -> None:
    """Zip's own checksums leave out its headers, and readers ignore what follows an archive."""
    np.savez(archive := io.BytesIO(), **stamps)
    location.write(STAMPS, archive.getvalue() + _checksum(archive.getvalue()))


def recorded_stamps(location: Location) -> dict[str, IntArray] | None:
    """None if the record is lost or damaged. That of a new or merged store is empty."""
    document = location.read(STAMPS) or b""
    archive, checksum = document[:-8], document[-8:]
    return dict(np.load(io.BytesIO(archive), allow_pickle=False)) if checksum == _checksum(archive) else None


def _checksum(archive: bytes) -> bytes:
    return blake2b(archive, digest_size=8).digest()


def _stamps(files: Numbered, numbers: range) -> IntArray:
    def stamp(status: os.stat_result) -> int:
        return int.from_bytes(blake2b(b"%d %d" % (status.st_size, status.st_mtime_ns), digest_size=7).digest())

    return np.fromiter((stamp(files.path(number).stat()) for number in numbers), np.int64, len(numbers))


def _dependents(plan: Plan, changed: list[int]) -> list[str]:
    """The keys of their chunks. Every realization depends on the mean field, and some on their neighbours."""
    aside = {plan.set_aside.index(number) for number in changed if number in plan.set_aside}
    groups = [index for index, group in enumerate(plan.mean_field_groups) if not aside.isdisjoint(group)]
    numbers = plan.numbers if groups else {number + step for number in changed for step in (0, *NEIGHBOURS)}
    blocks = {plan.numbers.index(number) // plan.block_size for number in numbers if number in plan.numbers}
    return [
        *(f"done/c.{block}" for block in blocks),
        *(f"mean_field/c.{half}.0.0" for half in range(2 * bool(groups))),
        *(f"mean_field_sum/c.{group}.0.0" for group in groups),
    ]

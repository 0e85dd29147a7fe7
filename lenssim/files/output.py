"""Writing results so that nothing is lost.

A file appears whole or not at all. It never takes the place of an input or of a read-only file. Unless the user named
it, it takes the place only of a file that lenssim wrote and that is unchanged: one that is sealed with its own digest,
or whose digest stands in a sealed record.
"""

import filecmp
import hashlib
import io
import json
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from lenssim.errors import InputError

# A writer puts this near the start of a file, and `seal` fills in the zeros.
BLANK_SEAL = "lenssim-seal:" + "0" * 32
STAGING = ".lenssim-"

_SEAL, _SEAL_REACH = re.compile(rb"lenssim-seal:([0-9a-f]{32})"), 2880
_UNSEALED_RECORD = ["lenssim", "quantity", "polarization", "settings", "inputs", "table"]


def check_named(path: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work is done, a file that the user named and that cannot or must not be written."""
    check_folder(path.parent)
    check_name(path)
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"{path} is a folder, where a file is to be written. Give another --out.")
    if not os.path.exists(path):  # noqa: PTH110 (never raises)
        return
    if any(_is_input(path, Path(source)) for source in inputs):
        raise InputError(f"{path} is also an input, and would be lost. Give another --out.")
    if is_read_only(path):
        raise InputError(f"{path} is read-only, and would be replaced. Give another --out, or make it writable.")


def check_unnamed(path: Path, inputs: Iterable[str | Path] = (), record: Path | None = None) -> None:
    """Refuse a file whose name lenssim chose, if writing it would fail or lose anything. `record` holds its digest."""
    check_named(path, inputs)
    if os.path.lexists(path) and not is_unchanged(path, record):
        raise InputError(
            f"{path} is not from lenssim, or has been changed, or is from a release that left no digest of it. "
            "Nothing was written. Move it away, or write to another place."
        )


def check_folder(folder: Path) -> None:
    check_name(folder)
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or is_read_only(nearest):
        raise InputError(f"Nothing can be written in {folder}: {nearest} is not a writable folder. Give another --out.")


def check_name(path: str | Path) -> None:
    """Refuse a path that is not UTF-8, since stores and results record paths as text."""
    try:
        os.path.abspath(path).encode()  # noqa: PTH100 (never raises)
    except UnicodeEncodeError:
        raise InputError(f"The path {os.fsencode(os.path.abspath(path))!r} is not UTF-8 text. Rename it.") from None  # noqa: PTH100


def is_read_only(path: Path) -> bool:
    """Whether a path is marked as not to be written, even for root, whom the system lets write anything."""
    return not (os.access(path, os.W_OK) and path.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))


def is_unchanged(path: Path, record: Path | None = None) -> bool:
    """Whether lenssim wrote this file as it is now."""
    if path.is_symlink() or not path.is_file():
        return False
    if record is not None:
        return is_unchanged(record) and digest(path).encode() in record.read_bytes()
    found = _seal_of(path)
    return found.stated == found.actual if found else _is_unsealed_record(path)


def digest(source: Path | bytes) -> str:
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def seal(path: Path) -> None:
    """Put the file's digest in the place of its BLANK_SEAL."""
    found = _seal_of(path)
    assert found, "the writer left no place for a seal"
    with path.open("r+b") as file:
        file.seek(found.offset)
        file.write(found.actual)


def move_into_place(staged: Path, path: Path) -> None:
    """Force a finished file to the disk, and let it, or a finished folder, take the place of `path` at once."""
    if staged.is_file():
        with staged.open("rb") as file:
            os.fsync(file.fileno())
    staged.replace(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well.

    The folder around it is named after `path`, so that the next writer clears what a killed one left.
    """
    staged = _staging(path) / uuid.uuid4().hex / path.name
    try:
        staged.parent.mkdir(parents=True)
        yield staged
        move_into_place(staged, path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}. Give another --out.") from None
    finally:
        clear_staging(path)


def clear_staging(path: Path) -> None:
    """Remove the folder in which `path` is written before it takes its place."""
    shutil.rmtree(_staging(path), ignore_errors=True)


def _staging(path: Path) -> Path:
    return path.with_name(STAGING + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16])


def write_recorded(path: Path, record: Mapping[str, Any], files: Mapping[Path, bytes]) -> None:
    """Write files that cannot hold a seal, in order, and the sealed JSON `record` at `path` with their digests.

    The old ones go first and the new record comes before the new ones, so a kill leaves none that it does not list.
    """
    digests = {str(name.relative_to(path.parent)): digest(data) for name, data in files.items()}
    content = {"seal": BLANK_SEAL, **record, "files": digests}
    with ExitStack() as stack:
        for target in reversed(list(files)):
            stack.enter_context(replacing(target)).write_bytes(files[target])
        staged = stack.enter_context(replacing(path))
        staged.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
        seal(staged)
        for target in reversed(list(files)):
            target.unlink(missing_ok=True)


class _Seal(NamedTuple):
    offset: int
    stated: bytes
    actual: bytes


def _seal_of(path: Path) -> _Seal | None:
    with path.open("rb") as file:
        start = file.read(_SEAL_REACH)
        if not (match := _SEAL.search(start)):
            return None
        running = hashlib.sha256(start[: match.start(1)] + start[match.end(1) :])
        hashlib.file_digest(file, lambda: running)  # which adds the rest
    return _Seal(match.start(1), match[1], running.hexdigest()[:32].encode())


def _is_unsealed_record(path: Path) -> bool:
    """Whether this is a table's record as releases before the seal laid it out."""
    with suppress(ValueError, TypeError):
        if (
            path.name.lower().endswith(".csv.json")
            and list(record := json.loads(path.read_bytes())) == _UNSEALED_RECORD
        ):
            return path.read_text() == json.dumps(record, indent=2) + "\n"
    return False


def _is_input(path: Path, source: Path) -> bool:
    """Whether `path` is the input `source`, or that input moved or copied along with a store, under its name."""
    if not os.path.exists(source):  # noqa: PTH110 (never raises)
        return source.name == path.name
    return path.samefile(source) or (source.name == path.name and filecmp.cmp(source, path, shallow=False))

"""Writing a result so that nothing is lost: it appears whole or not at all, and never in place of an input."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lenssim.errors import InputError


def check_target(path: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work is done, a file that could not or should not be written."""
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"--out {path} is a folder. Give the name of a file.")
    if any(os.path.realpath(source) == os.path.realpath(path) for source in inputs):
        raise InputError(f"--out {path} is also an input, and would be lost. Give another name.")
    check_folder(path.parent)


def check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Nothing can be written in {folder}: {nearest} is not a writable folder. Give another --out.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".lenssim-") as folder:
            yield Path(folder, path.name)
            Path(folder, path.name).replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}. Give another --out.") from None

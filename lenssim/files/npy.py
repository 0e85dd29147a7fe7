"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from lenssim.errors import InputError
from lenssim.files.text import open_binary, read_bytes, stored_size
from lenssim.machine import require_free_memory

_MAX_ARRAYS = 200
_DAMAGE = (
    OSError, EOFError, ValueError, TypeError, SyntaxError, RuntimeError, zlib.error, zipfile.BadZipFile,
    tokenize.TokenError,
)  # fmt: skip


def is_numpy(path: Path) -> bool:
    """A zip archive counts if its first member is an array."""
    start = read_bytes(path, 512)
    name = start[30 : 30 + int.from_bytes(start[26:28], "little")]
    return start.startswith(b"\x93NUMPY") or (start.startswith(b"PK\x03\x04") and name.endswith(b".npy"))


def read_arrays(path: Path, limit: int) -> dict[str, Any]:
    """The arrays by name, which is "" in a .npy file; at most `limit` bytes in all. Records give one for each field."""
    arrays = {}
    try:
        with open_binary(path) as file:
            if read_bytes(path, 2) != b"PK":
                arrays[""] = _array(file, stored_size(path), limit, path)
            else:
                with zipfile.ZipFile(file) as archive:
                    members = archive.infolist()
                    if len(members) > _MAX_ARRAYS:
                        raise InputError(f"{path} holds {len(members)} arrays; the limit is {_MAX_ARRAYS}. Save fewer.")
                    _check_size(sum(member.file_size for member in members) - 4096 * len(members), limit, path)
                    for member in members:
                        with archive.open(member) as inner:
                            arrays[member.filename.removesuffix(".npy")] = _array(inner, member.file_size, limit, path)
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Give a smaller file, or more memory.") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged or cut-off NumPy file ({error}). Copy it again.") from None
    return {
        field or name: array[field] if field else array
        for name, array in arrays.items()
        for field in array.dtype.names or [""]
    }


def named_rows(arrays: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The rows of arrays of one or two axes, each as NAME, NUMBER or NAME:NUMBER."""
    for name, array in arrays.items():
        for number, row in enumerate(np.atleast_2d(array), 1):
            yield f"{name}:{number}" if name and array.ndim > 1 else name or str(number), row


def _array(file: IO[bytes] | Any, size: int, limit: int, path: Path) -> Any:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which could run code and are never loaded. "
            "Save plain arrays: numpy.savez(path, **dictionary)."
        )
    claimed = math.prod(shape) * max(dtype.itemsize, 1)
    if claimed > size - file.tell():
        raise InputError(f"{path} is cut off: it claims the shape {shape}, and has {size} bytes. Copy it again.")
    _check_size(claimed, limit, path)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _check_size(size: int, limit: int, path: Path) -> None:
    if size > limit:
        raise InputError(f"{path} holds {size >> 20} MiB; the limit here is {limit >> 20} MiB. Is it the right file?")
    require_free_memory(size, str(path), "Give a smaller file.")

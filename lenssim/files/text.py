"""Text from files as people save them."""

import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import charset_normalizer

from lenssim.errors import InputError

MAX_TEXT_BYTES = 32 << 20

# Legacy code pages differ only in words, not in numbers, so Windows-1252 stands for them all.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF document",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"SIMPLE  =": "a FITS file",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}


@contextmanager
def open_binary(path: Path) -> Iterator[io.BufferedIOBase]:
    """The open file, read through gzip if it is compressed. A failure to read it is an InputError."""
    try:
        if not path.is_file():
            cause = "is a folder" if path.is_dir() else "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of a file.")
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut off: {error}. Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None


def read_bytes(path: Path, count: int) -> bytes:
    """The first `count` bytes of a file at most, after decompression."""
    with open_binary(path) as file:
        return file.read(count)


def stored_size(path: Path) -> int:
    """The length of a file after decompression, found without holding the content."""
    with open_binary(path) as file:
        return file.seek(0, io.SEEK_END)


def is_fits(path: Path) -> bool:
    return read_bytes(path, 9) == b"SIMPLE  ="


def read_text(path: Path) -> str:
    data = read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} holds over {MAX_TEXT_BYTES >> 20} MiB, the limit for text. Is it the right file?")
    return decode(data, str(path))


def decode(data: bytes, name: str) -> str:
    """The text of a file's bytes, with \\n line ends."""
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {what}. Save it as plain text.")
    # A table has far more digits and signs than prose has, so there is no threshold on how odd a text may look.
    found = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    # Among the readings that it finds, UTF-8 comes first: to the library, C_ℓ^{κg} looks odder than its misreading.
    text = str(min(found, key=lambda match: match.encoding != "utf_8" or "\0" in str(match), default=""))
    if "\0" in text or (data and not re.search("[\n -~]", text)):
        raise InputError(f"{name} holds binary data, or text that is damaged. Save it as plain text in UTF-8.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")

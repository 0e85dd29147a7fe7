"""Text from files as people save them."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from lenssim.errors import InputError

MAX_TEXT_BYTES = 32 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def open_binary(path: Path) -> io.BufferedIOBase:
    """Open a file, through gzip if it is compressed."""
    try:
        if not path.is_file():
            cause = "is a folder" if path.is_dir() else "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path of a file.")
        with path.open("rb") as file:
            compressed = file.read(2) == b"\x1f\x8b"
        return gzip.open(path) if compressed else path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None


def read_bytes(path: Path, count: int) -> bytes:
    """At most `count` bytes, after decompression."""
    with open_binary(path) as file:
        try:
            return file.read(count)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut off: {error}. Copy it again.") from None


def stored_size(path: Path) -> int:
    """The length after decompression, found without holding the content."""
    with open_binary(path) as file:
        try:
            return file.seek(0, io.SEEK_END)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut off: {error}. Copy it again.") from None


def is_fits(path: Path) -> bool:
    return read_bytes(path, 9) == b"SIMPLE  ="


def read_text(path: Path) -> str:
    data = read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} holds over {MAX_TEXT_BYTES >> 20} MiB, the limit for text. Is it the right file?")
    return decode(data, str(path))


def decode(data: bytes, name: str) -> str:
    """Text with \\n line ends. Legacy code pages are read as Windows-1252: they differ only in words, not numbers."""
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {what}. Save it as plain text.")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{name} is damaged or cut-off {encoding.upper()} text. Save it again.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{name} holds binary data. Give a plain text file.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")

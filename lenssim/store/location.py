"""Where a store is: a folder, or a prefix on S3."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from lenssim.errors import IncompleteRunError, InputError
from lenssim.files.output import check_folder, check_name, is_read_only, move_into_place

_S3_OPTIONS = {"use_listings_cache": False}
# An NFS client remembers for so long that a name was absent, even after another node has made the file.
SECONDS_TO_APPEAR = 60


@dataclass(frozen=True)
class Location:
    """Plain files of a store, by their keys. `url` is an absolute path or s3://bucket/prefix."""

    url: str

    @classmethod
    def of(cls, store: str | os.PathLike[str]) -> "Location":
        url = os.fspath(store).removeprefix("file://")
        check_name(url)
        if url.startswith("s3://"):
            return cls(url.rstrip("/"))
        if "://" in url or not url:
            raise InputError(f"{url!r} cannot hold a store. Give a folder, or s3://bucket/prefix.")
        return cls(os.path.abspath(os.path.expanduser(url)))  # noqa: PTH100, PTH111 (keeps links; never raises)

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return not self.url.startswith("s3://")

    def below(self, folder: str) -> "Location":
        return Location(f"{self.url}/{folder}") if folder else self

    def is_same(self, other: "Location") -> bool:
        return os.path.realpath(self.url) == os.path.realpath(other.url)

    @property
    def _s3(self) -> Any:
        """The file system, which fsspec makes once and keeps."""
        try:
            return fsspec.filesystem("s3", **_S3_OPTIONS)
        except ImportError:
            raise InputError(f"{self} needs s3fs. Install lenssim with its s3 extra: pip install '.[s3]'.") from None

    def zarr(self, *, read_only: bool = False) -> Store:
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, storage_options=dict(_S3_OPTIONS), read_only=read_only)

    def entries(self, folder: str = "") -> list[str]:
        """The names in a folder of the store; none if there is no such folder."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                return [path.name for path in Path(self.url, folder).iterdir()]
            return [name.rsplit("/", 1)[-1] for name in self._s3.ls(f"{self.url}/{folder}", detail=False)]
        return []

    def exists(self, key: str) -> bool:
        return Path(self.url, key).exists() if self.is_local else bool(self._s3.exists(f"{self.url}/{key}"))

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return Path(self.url, key).read_bytes() if self.is_local else bytes(self._s3.cat_file(f"{self.url}/{key}"))
        return None

    def write(self, key: str, data: bytes, *, exclusive: bool = False) -> None:
        """Whole or not at all. On S3, `exclusive` raises FileExistsError if the key is taken."""
        if not self.is_local:
            self._s3.pipe_file(f"{self.url}/{key}", data, mode="create" if exclusive else "overwrite")
            return
        partial = Path(self.url, f"{key}.{uuid.uuid4().hex}.partial")
        try:
            partial.parent.mkdir(exist_ok=True)
            partial.write_bytes(data)
            move_into_place(partial, Path(self.url, key))
        finally:
            partial.unlink(missing_ok=True)

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            Path(self.url, key).unlink() if self.is_local else self._s3.rm_file(f"{self.url}/{key}")

    def remove_folder(self, name: str) -> None:
        shutil.rmtree(Path(self.url, name)) if self.is_local else self._s3.rm(f"{self.url}/{name}", recursive=True)

    def sync(self, *keys: str) -> None:
        """Force files or folders to the disk, which Zarr never does."""
        for key in keys if self.is_local else ():
            descriptor = os.open(Path(self.url, key), os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError:
                if not Path(self.url, key).is_dir():  # some file systems cannot sync a folder
                    raise
            finally:
                os.close(descriptor)

    def remove_partial_files(self) -> None:
        """What writers left when they were killed."""
        for folder, _, names in os.walk(self.url) if self.is_local else ():
            for name in names:
                if re.search(r"\.[0-9a-f]{32}\.partial$", name):
                    Path(folder, name).unlink(missing_ok=True)


class DiskFullError(IncompleteRunError):
    pass


@contextmanager
def space_in(location: Location) -> Iterator[None]:
    """Only for writes to this place, since the error does not say which disk is full."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = f"No space is left for {location}: the disk is full, or the quota is used up. Make room."
            raise DiskFullError(message) from None
        raise


@contextmanager
def writable(location: Location) -> Iterator[None]:
    """Report a place that cannot be written, by its cause."""
    if location.is_local:
        check_folder(Path(location.url))
        if location.exists("zarr.json") and is_read_only(Path(location.url, "zarr.json")):
            raise InputError(f"{location} is read-only. Give another --out, or make its files writable.")
    try:
        with space_in(location):
            yield
    except OSError as error:
        if isinstance(error, PermissionError | FileNotFoundError | NotADirectoryError) or error.strerror:
            raise InputError(
                f"{location} cannot be written: {error}. Check the path, and your right to use it."
            ) from None
        raise

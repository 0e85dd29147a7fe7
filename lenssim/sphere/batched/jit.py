"""Compilation by Numba, with a cache that many workers can share."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core.caching import CompileResultCacheImpl, FunctionCache, UserProvidedCacheLocator

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def compiled(function: Function) -> Function:
    """Compile an entry point, and keep the result on disk. Numba writes its cache files by atomic renames."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
    try:
        with suppress(RuntimeError):  # the function has no source file
            if numba.config.CACHE_DIR:
                dispatcher._cache = _OptionalCache(function)
    finally:
        numba.config.CACHE_DIR = previous
    return cast(Function, dispatcher)


class _Locator(UserProvidedCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        """Make the folder if that can be done. Numba's own would pass over one that can only be read."""
        with suppress(OSError):
            super().ensure_cache_path()


class _CacheFiles(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A cache that is full, damaged or read-only costs at most a compilation."""

    _impl_class = _CacheFiles

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _cache_folder() -> str:
    """The first folder of the user's own that can be written or holds these kernels, or "" for none.

    Numba notices a change only in a function's own file, and two processor types could race for one file name,
    so the folder is named after all the sources and the processor.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    target = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(sources + repr((target, numba.__version__)).encode()).hexdigest()[:16]
    roots = [numba.config.CACHE_DIR, tempfile.gettempdir()]
    with suppress(RuntimeError):  # a container's user may have no home
        roots.insert(1, platformdirs.user_cache_dir())
    for folder in (Path(root, f"lenssim-{os.getuid()}") for root in roots if root):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.lstat().st_uid == os.getuid() and (os.access(folder, os.W_OK) or (folder / digest).is_dir()):
                return str(folder / digest)
    return ""

"""A file's claims about its size are checked before memory is taken."""

import psutil

from lenssim.errors import InputError


def require_memory(size: float, what: str, remedy: str) -> None:
    available = psutil.virtual_memory().available
    if size > available:
        raise InputError(
            f"{what} needs {size / 2**30:.1f} GiB of memory, and {available / 2**30:.1f} are free. {remedy}"
        )

"""The memory that this process may use."""

import itertools
import math
import resource
from contextlib import suppress
from pathlib import Path

import psutil

from lenssim.errors import InputError


def cgroup_memory(root: Path = Path("/")) -> float:
    """The tightest limit of our control group and those above it. Dask reads the topmost alone, not a job's."""
    limit, lines = math.inf, []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        names = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}.get(controllers, ())
        own = Path(group.lstrip("/"))
        for folder, name in itertools.product((own, *own.parents), names):
            with suppress(OSError, ValueError):  # "max" is no limit
                limit = min(limit, int((root / "sys/fs/cgroup" / controllers / folder / name).read_text()))
    return limit


def process_memory() -> float:
    """The bytes that `ulimit` lets each process fill, once its libraries and threads have their address space."""
    used, limits = psutil.Process().memory_info(), [math.inf]
    for kind, reserved in ((resource.RLIMIT_AS, used.vms - used.rss), (resource.RLIMIT_DATA, 0)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(0, limit - reserved))
    return min(limits)


def require_free_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a claim on memory before any is taken."""
    allowed = min(cgroup_memory(), process_memory()) - psutil.Process().memory_info().rss
    free = max(0, min(psutil.virtual_memory().available, allowed))
    if size > free:
        raise InputError(f"{what} needs {size / 2**30:.1f} GiB of memory, and {free / 2**30:.1f} are free. {remedy}")

"""What a worker needs, and how cores and memory are shared among workers."""

from typing import NamedTuple

from dask.utils import format_bytes

from lenssim.campaign.plan import Plan
from lenssim.errors import InputError
from lenssim.simulation.memory import worker_memory

# Dask's own setting returns freed memory to the system at once, which makes large temporaries many times slower.
TRIM_THRESHOLD, MMAP_THRESHOLD = 256 << 20, 32 << 20


class Share(NamedTuple):
    workers: int
    threads: int


def require_memory(plan: Plan, memory: float, where: str, workers: int = 1) -> int:
    """Refuse a campaign that does not fit, and return what a worker needs."""
    need = worker_memory(plan)
    if need * workers > memory:
        setting, value = "reconstruction.lmax", plan.multipoles.lmax
        sky_limits = {"sky.lmax": plan.sky.lmax, "sky.lmax_phi": plan.sky.lmax_phi}
        if max(sky_limits.values()) > 2 * value:  # beyond any default
            setting, value = max(sky_limits.items(), key=lambda item: item[1])
        remedy = f"Use {int(memory // need)} workers or fewer" if need <= memory else f"Lower {setting}"
        together = f", and {workers} need {format_bytes(need * workers)}" if workers > 1 else ""
        raise InputError(
            f"With {setting} = {value} a worker needs about {format_bytes(need)} of memory{together}, but {where} has "
            f"{format_bytes(max(0, int(memory)))}. {remedy}, lower output.block_size, or use more memory."
        )
    return need


def share(need: int, cores: int, memory: float) -> Share:
    """One worker for each core if the memory allows, and else fewer, whose threads fill the cores.

    Threads gain less than workers do. So a number of cores that nothing divides may leave a few of them unused.
    """
    fit = max(1, min(cores, int(memory // need)))
    choices = [Share(min(fit, cores // threads), threads) for threads in range(1, min(cores, 2 * cores // fit) + 1)]
    return max(choices, key=lambda choice: choice.workers * choice.threads)


def worker_environment(threads: int, memory: float) -> dict[str, str]:
    return {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "MKL_NUM_THREADS": "1",
        "VECLIB_MAXIMUM_THREADS": "1",
        "DUCC0_NUM_THREADS": str(threads),
        "MALLOC_TRIM_THRESHOLD_": str(int(min(TRIM_THRESHOLD, memory / 8))),
        "MALLOC_MMAP_THRESHOLD_": str(MMAP_THRESHOLD),
        "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",  # its web pages ask for no key
        # A worker holds no results, so spilling and pausing could only stall it.
        **{f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}": "False" for name in ("TARGET", "SPILL", "PAUSE")},
    }

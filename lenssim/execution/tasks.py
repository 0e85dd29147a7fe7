"""What runs on a worker. A task names its store and its chunk; the worker reads the plan from the store, once."""

import ctypes
import json
import os
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache

import cloudpickle
import numpy as np
import xarray as xr

from lenssim.arrays import ComplexArray
from lenssim.errors import InputError
from lenssim.execution.resources import MMAP_THRESHOLD, TRIM_THRESHOLD
from lenssim.simulation.block import NO_MEAN_FIELD, Simulator, mean_field_half
from lenssim.store.layout import Layout
from lenssim.store.location import Location
from lenssim.store.reading import fixed_part, open_store
from lenssim.store.writing import write_chunk
from lenssim.version import __version__

_loading = threading.Lock()


@dataclass(frozen=True)
class Job:
    """`attributes` is the store's, as JSON, when the run began; `reconstruct` is a user's function, pickled."""

    location: Location
    attributes: str
    reconstruct: bytes
    threads: int
    version: str = __version__

    def check(self) -> None:
        """Also stops a worker that has outlived its driver from writing into a store that has changed since."""
        if self.version != __version__:
            raise InputError(f"A worker has lenssim {__version__}, and the driver {self.version}. Install one on both.")
        document = self.location.read("zarr.json")
        if document is None or json.loads(document)["attributes"] != json.loads(self.attributes):
            raise InputError(
                f"A worker cannot see the store {self.location}, or it has changed. "
                "Put it on a file system that all workers share, or on S3."
            )


class _Context:
    def __init__(self, job: Job) -> None:
        self.dataset: xr.Dataset = open_store(job.location)
        self.layout, fixed = Layout(self.dataset), fixed_part(self.dataset)
        self.simulator = Simulator(self.layout.plan, fixed, cloudpickle.loads(job.reconstruct), job.threads)
        _keep_freed_memory()

    @cached_property
    def mean_field(self) -> ComplexArray:
        return self.dataset["mean_field"].values if "mean_field" in self.dataset else NO_MEAN_FIELD


@lru_cache(maxsize=1)
def _cached_context(job: Job) -> _Context:
    return _Context(job)


def _context(job: Job) -> _Context:
    job.check()
    with _loading:
        return _cached_context(job)


def run_block(job: Job, block: int) -> None:
    context = _context(job)
    numbers = context.layout.numbers(block)
    results = context.simulator.block(numbers, context.mean_field)
    job.check()
    write_chunk(job.location, block, {**results, "done": np.ones(len(numbers), bool)})


def run_mean_field_group(job: Job, group: int) -> None:
    total = _context(job).simulator.mean_field_sum(group)
    job.check()
    write_chunk(job.location, group, {"mean_field_sum": total[None]})


def run_mean_field_half(job: Job, half: int) -> None:
    context = _context(job)
    size = context.layout.sizes["group"] // 2
    sums = (context.dataset["mean_field_sum"][group].values for group in range(half * size, (half + 1) * size))
    write_chunk(job.location, half, {"mean_field": mean_field_half(context.layout.plan.mean_field_skies, sums)[None]})


def _keep_freed_memory() -> None:
    """Give glibc the settings of `worker_environment`, in workers that lenssim did not start."""
    if "MALLOC_MMAP_THRESHOLD_" in os.environ:
        return
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-1, TRIM_THRESHOLD)  # M_TRIM_THRESHOLD
        mallopt(-3, MMAP_THRESHOLD)  # M_MMAP_THRESHOLD

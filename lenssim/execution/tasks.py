"""What runs on a worker. A task names its store and its chunk; the worker reads the plan from the store, once."""

import ctypes
import json
import os
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import cloudpickle
import numpy as np
import xarray as xr
from distributed import get_worker

from lenssim.arrays import ComplexArray
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.execution.resources import MMAP_THRESHOLD, TRIM_THRESHOLD
from lenssim.simulation.block import Results, mean_field_half, mean_field_sum, measure_block
from lenssim.simulation.chain import build_chain
from lenssim.simulation.stages import Progress
from lenssim.store.layout import Layout
from lenssim.store.location import Location, space_in
from lenssim.store.reading import fixed_part, open_store, stored_attributes
from lenssim.store.writing import write_chunk
from lenssim.version import __version__

_loading = threading.Lock()


class OwnInputError(InputError):
    """Bad input that one task met, and that the others may not."""


@dataclass(frozen=True)
class Job:
    """`attributes` is the store's, as JSON, when the run began; `reconstruct` is a user's function, pickled.

    `run` is new for each run, so that a worker keeps nothing from before a file was mended.
    """

    location: Location
    attributes: str
    reconstruct: bytes
    threads: int
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    version: str = __version__

    def check(self) -> None:
        """Also stops a worker that has outlived its driver from writing into a store that has changed since."""
        if self.version != __version__:
            raise InputError(f"A worker has lenssim {__version__}, and the driver {self.version}. Install one on both.")
        if stored_attributes(self.location) != json.loads(self.attributes):
            raise InputError(
                f"A worker cannot see the store {self.location}, or it has changed. "
                "Put it on a file system that all workers share, or on S3."
            )


class Context:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.dataset: xr.Dataset = open_store(job.location)
        self.layout, fixed = Layout(self.dataset), fixed_part(self.dataset)
        self.chain = build_chain(Fixed(fixed), cloudpickle.loads(job.reconstruct), job.threads)
        _keep_freed_memory()

    @cached_property
    def mean_field(self) -> ComplexArray | None:
        return self.dataset["mean_field"].values if "mean_field" in self.dataset else None


Compute = Callable[[Context, int, Progress], Results]


@lru_cache(maxsize=1)
def _cached_context(job: Job) -> Context:
    return Context(job)


def perform(compute: Compute, job: Job, index: int) -> None:
    """Compute and write one chunk of each array."""
    job.check()
    with _loading:
        context = _cached_context(job)
    try:
        results = compute(context, index, _reporter(job, compute, index))
    except InputError as error:
        raise OwnInputError(str(error)) from None
    except MemoryError:
        raise InputError("A worker ran out of memory. Use more memory, or a new campaign with a lower lmax.") from None
    job.check()
    with space_in(job.location):
        write_chunk(job.location, index, results)


def block(context: Context, index: int, progress: Progress) -> Results:
    numbers = context.layout.numbers(index)
    try:
        return {
            **measure_block(context.chain, numbers, context.mean_field, progress),
            "done": np.ones(len(numbers), bool),
        }
    except InputError:
        if context.layout.plan.draws_skies:
            raise
    return _around_bad_files(context, index)


def _around_bad_files(context: Context, index: int) -> Results:
    """Store the realizations of a block that can be made, and then name the files of the others."""
    layout, numbers, errors = context.layout, context.layout.numbers(index), []
    results = {x: np.full((len(numbers), *layout.shape(x)[1:]), np.nan, layout.dtype(x)) for x in layout.measured}
    results["done"] = np.zeros(len(numbers), bool)
    for row, number in enumerate(numbers):
        try:
            for name, values in measure_block(context.chain, [number], context.mean_field).items():
                results[name][row] = values[0]
            results["done"][row] = True
        except InputError as error:
            errors.append(str(error))
    if not errors:
        return results
    context.job.check()
    with space_in(context.job.location):
        write_chunk(context.job.location, index, results)
    raise InputError(" ".join(errors))


def group(context: Context, index: int, progress: Progress) -> Results:
    return {"mean_field_sum": mean_field_sum(context.chain, index, progress)[None]}


def half(context: Context, index: int, progress: Progress) -> Results:
    size = context.layout.sizes["group"] // 2
    sums = (context.dataset["mean_field_sum"][i].values for i in range(index * size, (index + 1) * size))
    return {"mean_field": mean_field_half(context.layout.plan.mean_field_skies, sums)[None]}


def step_name(job: Job, compute: Compute) -> str:
    """Names a step's tasks, and the topic of their progress."""
    return f"{compute.__name__}-{job.run}"


def _reporter(job: Job, compute: Compute, index: int) -> Progress:
    """Tells the driver, at most once a second, so that short tasks send nothing."""
    worker, last = get_worker(), time.monotonic()

    def report(fraction: float) -> None:
        nonlocal last
        if time.monotonic() - last > 1:
            last = time.monotonic()
            worker.log_event(step_name(job, compute), [index, float(fraction)])

    return report


def _keep_freed_memory() -> None:
    """Give glibc the settings of `worker_environment`, in workers that lenssim did not start."""
    if "MALLOC_MMAP_THRESHOLD_" in os.environ:
        return
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-1, TRIM_THRESHOLD)  # M_TRIM_THRESHOLD
        mallopt(-3, MMAP_THRESHOLD)  # M_MMAP_THRESHOLD

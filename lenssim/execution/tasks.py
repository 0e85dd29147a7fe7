"""What runs on a worker. A task names its store and its chunk; the worker reads the plan from the store, once."""

import ctypes
import json
import os
import posixpath
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache

import cloudpickle
import numpy as np
from distributed import get_worker

from lenssim.arrays import ComplexArray
from lenssim.campaign.random_stream import require_same_stream
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE, naming
from lenssim.errors import ConvergenceError, InputError
from lenssim.execution.resources import MMAP_THRESHOLD, TRIM_THRESHOLD
from lenssim.simulation.block import Results, blank_results, mean_field_half, mean_field_sum, measure_block
from lenssim.simulation.chain import build_chains, in_turn
from lenssim.simulation.function import Reconstruct
from lenssim.simulation.stages import Progress, in_parts
from lenssim.store.layout import Layout
from lenssim.store.location import Location, space_in
from lenssim.store.reading import fixed_part, lacks_only_add_ons, open_store, stored_attributes
from lenssim.store.variants import folder_of, location_of
from lenssim.store.writing import write_chunk
from lenssim.version import __version__

_loading = threading.Lock()


class OwnInputError(InputError):
    """Bad input that one task met, and that the others may not."""


@dataclass(frozen=True)
class Job:
    """`attributes` is the store's, as JSON, when the run began; `reconstruct` is a user's function, pickled.

    `variants` has the name and the attributes of each variant that the run works on.
    `run` is new for each run, so that a worker keeps nothing from before a file was mended.
    """

    location: Location
    attributes: str
    reconstruct: bytes
    threads: int
    variants: tuple[tuple[str, str], ...] = ()
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    version: str = __version__

    @classmethod
    def of(
        cls, location: Location, threads: int, analyses: Iterable[str] = (), reconstruct: Reconstruct | None = None
    ) -> "Job":
        """The job on the baseline and on these analyses, as the store has them now."""

        def attributes(analysis: str) -> str:
            return json.dumps(stored_attributes(location_of(location, analysis)))

        variants = tuple((name, attributes(name)) for name in analyses if name != BASELINE)
        return cls(location, attributes(BASELINE), cloudpickle.dumps(reconstruct), threads, variants)

    def check(self) -> None:
        """Also stops a worker that has outlived its driver from writing into a store that has changed since."""
        if self.version != __version__:
            raise InputError(f"A worker has lenssim {__version__}, and the driver {self.version}. Install one on both.")
        for name, attributes in ((BASELINE, self.attributes), *self.variants):
            if stored_attributes(location := location_of(self.location, name)) != json.loads(attributes):
                raise InputError(
                    f"A worker cannot see the store {location}, or it has changed. "
                    "Put it on a file system that all workers share, or on S3."
                )


class Context:
    """What a worker keeps of a job's analyses, by name. `dataset`, `layout` and `chain` are the baseline's."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.datasets = {x: open_store(location_of(job.location, x)) for x in (BASELINE, *dict(job.variants))}
        fixed = {name: Fixed(fixed_part(dataset)) for name, dataset in self.datasets.items()}
        for each in fixed.values():
            require_same_stream(each.dataset.attrs)
        self.chains = build_chains(fixed, cloudpickle.loads(job.reconstruct), job.threads)
        self.dataset, self.chain = self.datasets[BASELINE], self.chains[BASELINE]
        self.layout = Layout(self.dataset)
        self._mean_fields: dict[str, ComplexArray] = {}
        _keep_freed_memory()

    def mean_field_of(self, analysis: str) -> ComplexArray | None:
        if analysis not in self._mean_fields and "mean_field" in self.datasets[analysis]:
            self._mean_fields[analysis] = self.datasets[analysis]["mean_field"].values
        return self._mean_fields.get(analysis)


# Takes a context, an index, a `Progress` and any arguments of its stage. Returns chunks by their arrays' paths.
Compute = Callable[..., Results]


@lru_cache(maxsize=1)
def _cached_context(job: Job) -> Context:
    return Context(job)


def perform(compute: Compute, job: Job, index: int, *arguments: object) -> None:
    """Compute and write one chunk of each array."""
    job.check()
    with _loading:
        context = _cached_context(job)
    try:
        results = compute(context, index, _reporter(job, compute, index), *arguments)
    except ConvergenceError:
        raise
    except InputError as error:
        raise OwnInputError(str(error)) from None
    except MemoryError:
        raise InputError("A worker ran out of memory. Use more memory, or a new campaign with a lower lmax.") from None
    _write(job, index, results)


def _write(job: Job, index: int, results: Results) -> None:
    job.check()
    with space_in(job.location):
        write_chunk(job.location, index, results)


def block(context: Context, index: int, progress: Progress, *analyses: str) -> Results:
    """One block of each of these analyses."""
    numbers = context.layout.numbers(index)
    try:
        found = _measured(context, index, analyses, context.layout.plan.batches(numbers), progress)
    except InputError as error:
        if context.layout.plan.source.draws_skies or isinstance(error, ConvergenceError):
            raise
    else:
        return _by_path({name: results | {"done": np.ones(len(numbers), bool)} for name, results in found.items()})
    return _around_bad_files(context, index, analyses)


def _measured(
    context: Context, index: int, analyses: Sequence[str], batches: Sequence[range], progress: Progress
) -> dict[str, Results]:
    """Each analysis's variables. All of them measure one batch before the next is lensed."""
    chains = {name: context.chains[name] for name in analyses}
    parts: dict[str, list[Results]] = {name: [] for name in analyses}
    light = {name: lacks_only_add_ons(context.datasets[name], index) for name in analyses}
    turns = in_parts(progress, [len(batch) for batch in batches for _ in analyses])
    for batch in batches:
        for name, chain in in_turn(chains):
            with naming(name):
                mean_field = context.mean_field_of(name)
                parts[name].append(measure_block(chain, batch, mean_field, next(turns), only_add_ons=light[name]))
    return {name: {x: np.concatenate([part[x] for part in each]) for x in each[0]} for name, each in parts.items()}


def _around_bad_files(context: Context, index: int, analyses: Sequence[str]) -> Results:
    """Store the realizations of a block that can be made, and then name the files of the others.

    A finished block stays as it is if an add-on's file is bad.
    """
    numbers, found, errors = context.layout.numbers(index), dict[str, Results](), []
    for analysis in analyses:
        results = blank_results(context.chains[analysis], len(numbers))
        results["done"] = np.zeros(len(numbers), bool)
        for row, number in enumerate(numbers):
            try:
                measured = measure_block(context.chains[analysis], [number], context.mean_field_of(analysis))
            except ConvergenceError:
                raise
            except InputError as error:
                errors.append(str(error))
                continue
            for name, values in measured.items():
                results[name][row] = values[0]
            results["done"][row] = True
        if results["done"].all() or not lacks_only_add_ons(context.datasets[analysis], index):
            found[analysis] = results
    if not errors:
        return _by_path(found)
    _write(context.job, index, _by_path(found))
    raise InputError(" ".join(dict.fromkeys(errors)))


def group(context: Context, index: int, progress: Progress, *analyses: str) -> Results:
    found, turns = {}, in_parts(progress, [1] * len(analyses))
    for name, chain in in_turn({name: context.chains[name] for name in analyses}):
        with naming(name):
            found[name] = {"mean_field_sum": mean_field_sum(chain, index, next(turns))[None]}
    return _by_path(found)


def half(context: Context, index: int, progress: Progress, *analyses: str) -> Results:
    found = {}
    for name in analyses:
        stored = context.datasets[name]["mean_field_sum"]
        size = len(stored) // 2
        sums = (stored[i].values for i in range(index * size, (index + 1) * size))
        found[name] = {
            "mean_field": mean_field_half(context.chains[name].fixed.plan.measurement.mean_field_skies, sums)[None]
        }
    return _by_path(found)


def _by_path(found: Mapping[str, Results]) -> Results:
    """The chunks of several analyses, in order, by their arrays' paths from the root."""
    return {posixpath.join(folder_of(name), x): rows for name, results in found.items() for x, rows in results.items()}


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

"""What runs on a worker. A task names its store and its chunk; the worker reads the plan from the store, once."""

import ctypes
import json
import os
import posixpath
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import cloudpickle
import numpy as np
from distributed import get_worker

from lenssim.arrays import ComplexArray
from lenssim.campaign.random_stream import require_same_stream
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE, naming
from lenssim.errors import ConvergenceError, InputError
from lenssim.execution.resources import MMAP_THRESHOLD, TRIM_THRESHOLD
from lenssim.simulation.block import (
    Results,
    blank_results,
    mean_field_estimates,
    mean_field_half,
    mean_field_sum,
    measure_block,
    summed,
)
from lenssim.simulation.chain import build_chains, in_turn
from lenssim.simulation.function import Reconstruct
from lenssim.simulation.stages import Progress, in_parts
from lenssim.sphere.threads import using_threads
from lenssim.store.layout import Layout
from lenssim.store.location import Location, space_in
from lenssim.store.reading import (
    fixed_part,
    lacks_only_add_ons,
    open_store,
    stored_attributes,
    stored_chunks,
    whole_row,
)
from lenssim.store.record import ROOT
from lenssim.store.sums import SUMS, sums_array
from lenssim.store.variants import folder_of, location_of
from lenssim.store.writing import write_chunk
from lenssim.version import __version__

_loading = threading.Lock()
_task = threading.local()  # has the `start` of the task that this thread runs
# A task waits for a file for a few seconds, or for so many times as long as it has worked, which it would lose.
_SHORTEST_WAIT, _WAIT_OVER_WORK = 2.0, 4


class OwnInputError(InputError):
    """Bad input that one task met, and that the others may not."""


class AbsentError(InputError):
    """A task lacks a file that another has yet to write, or that has yet to appear on this node."""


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
            location = location_of(self.location, name)
            _require_attributes(location, attributes, location.read(ROOT))


@lru_cache(maxsize=128)
def _require_attributes(location: Location, attributes: str, root: bytes | None) -> None:
    """Refuse a store whose attributes are others. Each text of its `root` is judged once, since that takes long."""
    if _awaited(partial(stored_attributes, location), f"the store {location}") != json.loads(attributes):
        raise InputError(f"The store {location} has changed during the run. The same command resumes it.")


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
        self._last_mean_field: tuple[str, ComplexArray | None] = "", None
        _keep_freed_memory()

    def mean_field_of(self, analysis: str) -> ComplexArray | None:
        """An analysis's mean field, if it has one. Other workers may still be making it.

        Only the last one is kept, since those of all variants could take gigabytes.
        """
        name, halves = self._last_mean_field
        if name != analysis:
            halves, dataset = None, self.datasets[analysis]
            if "mean_field" in dataset:
                location, array = location_of(self.job.location, analysis), dataset["mean_field"].variable
                halves = np.array(list(_awaited_rows(location, "mean_field", array, range(2))))
            self._last_mean_field = analysis, halves
        return halves


# Takes a context, an index, a `Progress` and any arguments of its stage. Returns chunks by their arrays' paths.
Compute = Callable[..., Results]


@lru_cache(maxsize=1)
def _cached_context(job: Job) -> Context:
    return Context(job)


def perform(compute: Compute, job: Job, index: int, ticket: int, *arguments: object) -> None:
    """Compute and write one chunk of each array."""
    _write(job, index, computed(compute, job, index, ticket, *arguments))


def computed(compute: Compute, job: Job, index: int, ticket: int, *arguments: object) -> Results:
    """What `compute` returns. Its progress goes to the driver under the number `ticket`."""
    _task.start = time.monotonic()
    job.check()
    with _loading:
        context = _cached_context(job)
    try:
        with using_threads(job.threads):
            return compute(context, index, _reporter(job, ticket), *arguments)
    except (ConvergenceError, AbsentError):
        raise
    except InputError as error:
        raise OwnInputError(str(error)) from None
    except MemoryError:
        raise InputError("A worker ran out of memory. Use more memory, or a new campaign with a lower lmax.") from None


def _write(job: Job, index: int, results: Results) -> None:
    job.check()
    with space_in(job.location):
        write_chunk(job.location, index, results)


def block(context: Context, index: int, progress: Progress, *analyses: str) -> Results:
    """One block of each of these analyses."""
    try:
        return part_of_block(context, index, progress, range(len(context.layout.numbers(index))), *analyses)
    except InputError as error:
        if context.layout.plan.source.draws_skies or isinstance(error, ConvergenceError | AbsentError):
            raise
    return _around_bad_files(context, index, analyses)


def part_of_block(context: Context, index: int, progress: Progress, rows: range, *analyses: str) -> Results:
    """Some rows of one block of each of these analyses."""
    numbers = context.layout.numbers(index)[rows.start : rows.stop]
    found = _measured(context, index, analyses, context.layout.plan.batches(numbers), progress)
    return _by_path({name: results | {"done": np.ones(len(numbers), bool)} for name, results in found.items()})


def joined_block(context: Context, index: int, progress: Progress, *parts: Results) -> Results:
    """A block, from its parts in order."""
    return {path: np.concatenate([part[path] for part in parts]) for path in parts[0]}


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
                mean_field = partial(context.mean_field_of, name)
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
            except (ConvergenceError, AbsentError):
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
    """The sum over one group of the mean field's skies, for each of these analyses."""
    found, turns = {}, in_parts(progress, [1] * len(analyses))
    for name, chain in in_turn({name: context.chains[name] for name in analyses}):
        with naming(name):
            found[name] = {SUMS: mean_field_sum(chain, index, next(turns))[None]}
    return _by_path(found)


def part_of_group(context: Context, index: int, progress: Progress, rows: range, *analyses: str) -> Results:
    """The estimates on some skies of a group. They are not summed, since the order of a sum decides its last bit."""
    found, turns = {}, in_parts(progress, [1] * len(analyses))
    for name, chain in in_turn({name: context.chains[name] for name in analyses}):
        # A variant's group may be shorter than another's.
        if skies := chain.fixed.plan.measurement.mean_field_groups[index][rows.start : rows.stop]:
            with naming(name):
                found[name] = {SUMS: np.array(list(mean_field_estimates(chain, skies, next(turns))))}
    return _by_path(found)


def joined_group(context: Context, index: int, progress: Progress, *parts: Results) -> Results:
    """The sum over a group, from its parts in order."""
    return {path: summed(sky for part in parts for sky in part.get(path, ()))[None] for path in parts[0]}


def half(context: Context, index: int, progress: Progress, *analyses: str) -> Results:
    """One half of the mean field of each of these analyses."""
    found = {}
    for name in analyses:
        location, measurement = location_of(context.job.location, name), context.chains[name].fixed.plan.measurement
        size = len(measurement.mean_field_groups) // 2
        sums = _awaited_rows(location, SUMS, sums_array(location, 2 * size), range(index * size, (index + 1) * size))
        found[name] = {"mean_field": mean_field_half(measurement.mean_field_skies, sums)[None]}
    return _by_path(found)


def _awaited_rows(location: Location, name: str, array: Any, rows: range) -> Iterator[ComplexArray]:
    """Rows of the mean field or of its sums, each once it is whole.

    The folder is listed first: that makes an NFS client look anew, where asking for a name makes it remember its lack.
    """

    def look(row: int) -> Any:
        return whole_row(array, row) if row in stored_chunks(location, name) else None

    now = time.monotonic()
    patience = max(_SHORTEST_WAIT, _WAIT_OVER_WORK * (now - getattr(_task, "start", now)))
    return (_awaited(partial(look, row), f"chunk {row} of {location}/{name}", patience) for row in rows)


def _awaited(look: Callable[[], Any], what: str, patience: float = _SHORTEST_WAIT) -> Any:
    """What `look` finds, once that is not None. The wait ends, since the file's writer may need this very worker."""
    now = time.monotonic()
    while (found := look()) is None:
        if time.monotonic() > now + patience:
            raise AbsentError(
                f"A worker cannot see {what}. Put the store on a file system that all workers share, or on S3."
            )
        time.sleep(min(2, patience / 40))
    return found


def _by_path(found: Mapping[str, Results]) -> Results:
    """The chunks of several analyses, in order, by their arrays' paths from the root."""
    return {posixpath.join(folder_of(name), x): rows for name, results in found.items() for x, rows in results.items()}


def _reporter(job: Job, ticket: int) -> Progress:
    """Tells the driver, at most once a second, so that short tasks send nothing."""
    worker, last = get_worker(), time.monotonic()

    def report(fraction: float) -> None:
        nonlocal last
        if time.monotonic() - last > 1:
            last = time.monotonic()
            worker.log_event(job.run, [ticket, float(fraction)])

    return report


def _keep_freed_memory() -> None:
    """Give glibc the settings of `worker_environment`, in workers that lenssim did not start."""
    if "MALLOC_MMAP_THRESHOLD_" in os.environ:
        return
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-1, TRIM_THRESHOLD)  # M_TRIM_THRESHOLD
        mallopt(-3, MMAP_THRESHOLD)  # M_MMAP_THRESHOLD

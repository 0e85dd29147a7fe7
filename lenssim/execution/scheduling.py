"""Feeding tasks to a cluster through a bounded window, so that the driver's memory does not grow with a campaign."""

import logging
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

from distributed import Client, Future, KilledWorker

from lenssim.arrays import IntArray
from lenssim.errors import IncompleteRunError, InputError
from lenssim.execution.clusters.choice import Starter
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.progress import Display, Meter, display
from lenssim.execution.tasks import Compute, Job, OwnInputError, perform, step_name
from lenssim.simulation.function import Reconstruct
from lenssim.store.location import DiskFullError, Location
from lenssim.store.lock import Driver

log = logging.getLogger(__name__)

_TRIES = 3
_DIED = "its workers died, perhaps for lack of memory or wall time"
_MOST_FAILURES_IN_A_ROW = 50


@dataclass(frozen=True)
class TaskSet:
    """Tasks that can run side by side. `size` is a task's share of `total`, and `left` that of all `pending`.

    `arguments` gives any that a task's `compute` takes after its progress.
    """

    label: str
    compute: Compute
    pending: IntArray
    left: int
    total: int
    size: Callable[[int], int]
    name: Callable[[int], str]
    arguments: Callable[[int], tuple[object, ...]] = lambda index: ()


def run_stages(
    stages: Sequence[TaskSet],
    start: Starter,
    location: Location,
    need: int,
    driver: Driver,
    *,
    analyses: Iterable[str] = (),
    reconstruct: Reconstruct | None = None,
    progress: bool = True,
) -> None:
    """Start workers, and run the stages in turn on the baseline and these analyses of the store at `location`."""
    with start(max(len(stage.pending) for stage in stages)) as pool, display(progress) as show:
        job = Job.of(location, pool.threads, analyses, reconstruct)
        for stage in stages:
            run_stage(stage, job, pool, need, driver, show)


def run_stage(stage: TaskSet, job: Job, pool: Pool, need: int, driver: Driver, show: Display) -> None:
    """Run every task, and then raise an error that names those that failed. `need` is a task's memory."""
    slots, next_look = 0, 0.0
    with closing(_Window(stage, job, pool.client)) as window:
        while window.has_work:
            if time.monotonic() > next_look:
                driver.check()
                slots, next_look = _slots(pool, job, need), time.monotonic() + 1
                window.measure()
                driver.seconds_left = window.meter.seconds_left
                if not slots:
                    window.meter.idle()
            window.fill(slots)
            show(window.meter, slots)
            window.settle_one()
        show(window.meter, slots)
    if window.failures:
        raise _summary(window.failures)


class _Window:
    """The tasks that the scheduler has, those still to come, and what became of the rest.

    Dask blames a worker's death on every task that it held. Those suspects are run again at the end, each alone.
    """

    def __init__(self, stage: TaskSet, job: Job, client: Client) -> None:
        self._stage, self._job, self._client = stage, job, client
        self.meter = Meter(stage.label, stage.total - stage.left, stage.total)
        self.failures: list[Exception] = []
        self._waiting, self._errors, self._in_a_row = stage.pending, Counter[int](), 0
        self._running: dict[Future[None], int] = {}
        self._finished: queue.SimpleQueue[Future[None]] = queue.SimpleQueue()
        self._suspects: list[int] = []
        self._alone = False
        self._shared_job, self._name = self._share_job(), step_name(job, stage.compute)
        self._fractions: dict[int, float] = {}  # written by the client's thread
        client.subscribe_topic(self._name, lambda event: self._fractions.update([event[1]]))

    @property
    def has_work(self) -> bool:
        return bool(len(self._waiting) or self._running or self._suspects)

    def fill(self, slots: int) -> None:
        while len(self._waiting) and len(self._running) < 2 * slots + bool(slots):
            self._submit(int(self._waiting[0]))
            self._waiting = self._waiting[1:]
        if self._suspects and not (len(self._waiting) or self._running):
            self._alone = True
            self._submit(self._suspects.pop(0))

    def measure(self) -> None:
        """Count the parts of running tasks that are done."""
        self._fractions = {index: self._fractions.get(index, 0.0) for index in self._running.values()}
        self.meter.begun(sum(self._stage.size(index) * part for index, part in self._fractions.copy().items()))

    def settle_one(self) -> None:
        """Wait a moment for a task to end."""
        try:
            future = self._finished.get(timeout=0.5)
        except queue.Empty:
            return
        index, error = self._running.pop(future), _error_of(future)
        future.release()
        if error is None:
            self.meter.advance(self._stage.size(index), self._fractions.pop(index, 0.0))
            self._in_a_row = 0
            return
        self._errors[index] += 1
        if isinstance(error, OwnInputError):
            self._fail(index, InputError, str(error))
        elif isinstance(error, KilledWorker) and not self._alone:
            self._suspects.append(index)
            self._count(IncompleteRunError(f"{self._stage.name(index)}: {_DIED}."))
        elif isinstance(error, KilledWorker):
            self._fail(index, IncompleteRunError, _DIED)
        elif self._errors[index] < _TRIES:
            self._submit(index)
        else:
            self._fail(index, IncompleteRunError, f"{type(error).__name__}: {error}")

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone
            self._client.unsubscribe_topic(self._name)
            self._client.cancel([*self._running, self._shared_job])

    def _share_job(self) -> Future[Job]:
        """A node of the graph: it is sent once, and made again if its worker dies."""
        return self._client.submit(_identity, self._job, key=f"job-{uuid.uuid4().hex}")

    def _submit(self, index: int) -> None:
        if self._shared_job.status == "error":  # it was a suspect too
            self._shared_job = self._share_job()
        compute, key = self._stage.compute, (self._name, index, self._errors[index])
        arguments = (compute, self._shared_job, index, *self._stage.arguments(index))
        future = self._client.submit(perform, *arguments, key=key, priority=-index)
        self._running[future] = index
        future.add_done_callback(self._finished.put)

    def _fail(self, index: int, kind: type[Exception], reason: str) -> None:
        self.failures.append(kind(f"{self._stage.name(index)} failed: {reason.removesuffix('.')}."))
        log.warning("%s", self.failures[-1])
        self._count(self.failures[-1])

    def _count(self, failure: Exception) -> None:
        self._in_a_row += 1
        if self._in_a_row >= _MOST_FAILURES_IN_A_ROW:
            raise type(failure)(f"{self._in_a_row} tasks in a row failed. The last: {failure}")


def _summary(failures: list[Exception]) -> Exception:
    named = " ".join(map(str, failures[:3])) + (f" So did {len(failures) - 3} more." if len(failures) > 3 else "")
    if any(isinstance(failure, InputError) for failure in failures):
        return InputError(
            f"{named} All other work of that step is stored. Once a file is mended, the same run resumes; "
            "other settings make another campaign, which needs another --out."
        )
    return IncompleteRunError(f"{named} All other work of that step is stored.")


def _identity(job: Job) -> Job:
    return job


def _slots(pool: Pool, job: Job, need: int) -> int:
    """How many tasks can run at once. One connection can fail while the scheduler lives, so it is asked again."""
    for attempt in range(_TRIES):
        time.sleep(attempt / 2)
        try:
            return pool.slots(job.location, need)
        except IncompleteRunError:
            raise
        except (OSError, RuntimeError) as error:
            reason = error
        if pool.client.status != "running":
            break
    raise IncompleteRunError(f"The scheduler was lost ({reason}).")


def _error_of(future: Future[None]) -> BaseException | None:
    """Why a task failed, if it did. Errors that every task would meet stop the run."""
    if future.status == "cancelled":
        raise IncompleteRunError("The scheduler was lost, or the tasks were cancelled.")
    if future.status != "error":  # "lost" says that its worker died after it had finished
        return None
    error: BaseException = future.exception()
    if isinstance(error, InputError | DiskFullError) and not isinstance(error, OwnInputError):
        raise error
    return error

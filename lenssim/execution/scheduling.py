"""Running tasks on a cluster. Each goes to a worker that is free, so the driver holds only as many as can run."""

import itertools
import logging
import queue
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

from distributed import Client, Future, KilledWorker

from lenssim.errors import IncompleteRunError, InputError
from lenssim.execution.clusters.choice import Starter
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.dealing import Dealer, DealtTask, Portion
from lenssim.execution.dealing import TaskSet as TaskSet
from lenssim.execution.progress import Display, Meter, display
from lenssim.execution.tasks import AbsentError, Job, OwnInputError, computed, perform
from lenssim.simulation.function import Reconstruct
from lenssim.store.location import SECONDS_TO_APPEAR, DiskFullError, Location
from lenssim.store.lock import Driver

log = logging.getLogger(__name__)

_TRIES = 3
_DIED = "its workers died, perhaps for lack of memory or wall time"
_MOST_FAILURES_IN_A_ROW = 50
# After a task of fewer seconds, a worker gets its next in advance, since asking for one takes some milliseconds.
_SHORT_TASK = 1.0

_Chunk = tuple[int, int]  # the numbers of its stage, and of the chunk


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
    """Start workers, and run the stages on the baseline and these analyses of the store at `location`."""
    with start(max(stage.most_tasks for stage in stages)) as pool, display(progress) as show:
        _run(stages, Job.of(location, pool.threads, analyses, reconstruct), pool, need, driver, show)


def run_stage(stage: TaskSet, job: Job, pool: Pool, need: int, driver: Driver, show: Display) -> None:
    """Run every task, and then raise an error that names those that failed. `need` is a task's memory."""
    _run([stage], job, pool, need, driver, show)


def _run(stages: Sequence[TaskSet], job: Job, pool: Pool, need: int, driver: Driver, show: Display) -> None:
    """A stage with a failure is the last to run."""
    slots, next_look = dict[str, int](), 0.0
    with closing(_Tasks(stages, job, pool.client)) as tasks:
        while tasks.has_work:
            meter = tasks.meter
            if time.monotonic() > next_look:
                driver.check()
                slots = _slots(pool, job, need)
                next_look = time.monotonic() + (1 if slots else 0)
                tasks.measure()
                driver.seconds_left = meter.seconds_left
            tasks.fill(slots, pool.planned)
            tasks.settle_one()
            show(meter, len(slots))
    if tasks.failures:
        raise _summary(tasks.failures)


@dataclass(frozen=True)
class _Submitted:
    """`is_early` says that the task began before the stages that it needs had ended."""

    task: DealtTask
    ticket: int
    worker: str
    start: float
    is_early: bool


class _Tasks:
    """The tasks that the scheduler has, and what became of the rest.

    If any part of a chunk fails, the chunk is tried whole. Dask blames a worker's death on every task that it held.
    Those suspects are run again at the end of their stage, each alone.
    """

    def __init__(self, stages: Sequence[TaskSet], job: Job, client: Client) -> None:
        self._stages, self._job, self._client, self._dealer = stages, job, client, Dealer(stages)
        self._meters = [
            Meter(x.label, x.total - x.left, x.total, x.cutting.left if x.cutting else None) for x in stages
        ]
        self.failures: list[Exception] = []
        self._tickets, self._errors, self._in_a_row = itertools.count(), Counter[_Chunk](), 0
        self._running: dict[Future[object], _Submitted] = {}
        self._load, self._last_was_short = Counter[str](), False
        self._finished: queue.SimpleQueue[Future[object]] = queue.SimpleQueue()
        self._parts: dict[_Chunk, dict[DealtTask, Future[object]]] = {}  # that are done, and await their join
        self._tried_whole: set[_Chunk] = set()
        self._suspects: list[_Chunk] = []
        self._tried_alone: set[_Chunk] = set()
        self._absent_since: dict[_Chunk, float] = {}
        self._shared_job = self._share_job()
        self._fractions: dict[int, float] = {}  # by ticket; written by the client's thread
        client.subscribe_topic(job.run, lambda event: self._fractions.update([event[1]]))

    @property
    def has_work(self) -> bool:
        return bool(self._running or self._next_suspect() or self._dealer.has_tasks)

    @property
    def meter(self) -> Meter:
        """The progress of the first stage that is unfinished."""
        return self._meters[min(self._dealer.current, len(self._meters) - 1)]

    def fill(self, slots: Mapping[str, int], planned: int) -> None:
        """Give a task to each free slot. Chunks are cut for the `planned` workers, if fewer have come so far."""
        dealer, workers = self._dealer, max(planned, sum(slots.values()))
        begun = {each.task.stage for each in self._running.values()}
        for stage, meter in enumerate(self._meters):
            if stage not in begun:
                meter.idle()
        if not (self._running or dealer.has_tasks) and (suspect := self._next_suspect()):
            self._suspects.remove(suspect)
            self._tried_alone.add(suspect)
            dealer.again(dealer.whole(*suspect))
        last = len(self._stages) - 1
        in_advance = self._last_was_short and dealer.current == last and dealer.chunks_to_begin(last) > 2 * workers
        for depth in (1, 2) if in_advance else (1,):
            for worker, threads in slots.items():
                while self._load[worker] < depth * threads:
                    if (task := dealer.deal(now := time.monotonic(), workers)) is None:
                        return
                    self._submit(task, worker, now)

    def measure(self) -> None:
        """Count the parts of unfinished chunks that are done."""
        self._fractions = {x.ticket: self._fractions.get(x.ticket, 0.0) for x in self._running.values()}
        fractions = [
            (x.task, self._fractions[x.ticket]) for x in self._running.values() if x.task.portion is not Portion.JOIN
        ]
        fractions += [(part, 1.0) for parts in self._parts.values() for part in parts]
        for stage, meter in enumerate(self._meters):
            meter.begun(sum(_amount(task) * fraction for task, fraction in fractions if task.stage == stage))

    def settle_one(self) -> None:
        """Wait a moment for a task to end."""
        try:
            future = self._finished.get(timeout=0.5)
        except queue.Empty:
            return
        submitted, error, now = self._running.pop(future), _error_of(future), time.monotonic()
        task, chunk = submitted.task, (submitted.task.stage, submitted.task.chunk)
        self._load[submitted.worker] -= 1
        self._dealer.ended(task, now)
        if task.portion is Portion.PART and chunk in self._tried_whole:
            future.release()
        elif error is None:
            self._last_was_short = task.portion is Portion.WHOLE and now - submitted.start < _SHORT_TASK
            self._succeed(submitted, future)
        else:
            future.release()
            self._retry(submitted, error)

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone
            self._client.unsubscribe_topic(self._job.run)
            parts = [future for each in self._parts.values() for future in each.values()]
            self._client.cancel([*self._running, *parts, self._shared_job])

    def _next_suspect(self) -> _Chunk | None:
        return next((chunk for chunk in self._suspects if chunk[0] == self._dealer.current), None)

    def _share_job(self) -> Future[Job]:
        """A node of the graph: it is sent once, and made again if its worker dies."""
        return self._client.submit(_identity, self._job, key=f"job-{uuid.uuid4().hex}")

    def _submit(self, task: DealtTask, worker: str, now: float) -> None:
        """If that worker dies, Dask gives the task to another."""
        if self._shared_job.status == "error":  # it was a suspect too
            self._shared_job = self._share_job()
        stage, ticket = self._stages[task.stage], next(self._tickets)
        compute, arguments = stage.compute, stage.arguments(task.chunk)
        if stage.cutting and task.portion is Portion.PART:
            compute, arguments = stage.cutting.part, (task.rows, *arguments)
        elif stage.cutting and stage.cutting.join and task.portion is Portion.JOIN:
            parts = self._parts[task.stage, task.chunk]
            in_order = sorted(parts, key=lambda part: part.rows.start)
            compute, arguments = stage.cutting.join, tuple(parts[part] for part in in_order)
        future: Future[object] = self._client.submit(
            computed if task.portion is Portion.PART else perform,
            *(compute, self._shared_job, task.chunk, ticket, *arguments),
            key=(f"{compute.__name__}-{self._job.run}", ticket),
            priority=-ticket,
            workers=[worker],
            allow_other_workers=True,
        )
        self._running[future] = _Submitted(task, ticket, worker, now, is_early=task.stage > self._dealer.current)
        self._load[worker] += 1
        future.add_done_callback(self._finished.put)

    def _succeed(self, submitted: _Submitted, future: Future[object]) -> None:
        task, self._in_a_row = submitted.task, 0
        self._dealer.done(task)
        if task.portion is Portion.PART:
            self._parts.setdefault((task.stage, task.chunk), {})[task] = future
            return
        future.release()
        self._release_parts((task.stage, task.chunk))
        counted = 1.0 if task.portion is Portion.JOIN else self._fractions.get(submitted.ticket, 0.0)
        self._meters[task.stage].advance(len(task.rows), counted, _amount(self._dealer.whole(task.stage, task.chunk)))

    def _release_parts(self, chunk: _Chunk) -> None:
        for future in self._parts.pop(chunk, {}).values():
            future.release()

    def _retry(self, submitted: _Submitted, error: BaseException) -> None:
        """Deal a task that failed again, or record its failure."""
        task, dealer = submitted.task, self._dealer
        chunk = task.stage, task.chunk
        dealer.starts_early = False  # waiting tasks must not keep every worker from the one that they wait for
        if isinstance(error, AbsentError) and task.portion is not Portion.JOIN:
            now = time.monotonic()
            if not submitted.is_early and now - self._absent_since.setdefault(chunk, now) > SECONDS_TO_APPEAR:
                raise error
            dealer.again(task)
            return
        if task.portion is not Portion.WHOLE:
            self._tried_whole.add(chunk)
            self._release_parts(chunk)
            dealer.drop_parts(*chunk)
        self._errors[chunk] += 1
        name = self._stages[task.stage].name(task.chunk)
        if isinstance(error, OwnInputError) and task.portion is Portion.WHOLE:
            self._fail(name, InputError, str(error))
        elif isinstance(error, KilledWorker) and chunk not in self._tried_alone:
            self._suspects.append(chunk)
            self._count(IncompleteRunError(f"{name}: {_DIED}."))
        elif isinstance(error, KilledWorker):
            self._fail(name, IncompleteRunError, _DIED)
        elif self._errors[chunk] < _TRIES:
            dealer.again(dealer.whole(*chunk))
        else:
            self._fail(name, IncompleteRunError, f"{type(error).__name__}: {error}")

    def _fail(self, name: str, kind: type[Exception], reason: str) -> None:
        self.failures.append(kind(f"{name} failed: {reason.removesuffix('.')}."))
        log.warning("%s", self.failures[-1])
        self._count(self.failures[-1])

    def _count(self, failure: Exception) -> None:
        self._in_a_row += 1
        if self._in_a_row >= _MOST_FAILURES_IN_A_ROW:
            raise type(failure)(f"{self._in_a_row} tasks in a row failed. The last: {failure}")


def _amount(task: DealtTask) -> float:
    """A task's work in the unit of its stage's meter."""
    return task.work or len(task.rows)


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


def _slots(pool: Pool, job: Job, need: int) -> dict[str, int]:
    """The pool's slots. One connection can fail while the scheduler lives, so it is asked again."""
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


def _error_of(future: Future[object]) -> BaseException | None:
    """Why a task failed, if it did. Errors that every task would meet stop the run."""
    if future.status == "cancelled":
        raise IncompleteRunError("The scheduler was lost, or the tasks were cancelled.")
    if future.status != "error":  # "lost" says that its worker died after it had finished
        return None
    error: BaseException = future.exception()
    if isinstance(error, InputError | DiskFullError) and not isinstance(error, OwnInputError | AbsentError):
        raise error
    return error

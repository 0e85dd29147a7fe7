"""Feeding tasks to a cluster through a bounded window, so that the driver's memory does not grow with a campaign."""

import logging
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from distributed import Future, KilledWorker

from lenssim.errors import IncompleteRunError, InputError
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.progress import Display, Meter
from lenssim.execution.tasks import Job
from lenssim.store.location import disk_full, is_disk_full
from lenssim.store.lock import Driver

log = logging.getLogger(__name__)

_RETRIES = 2
_MOST_FAILURES_IN_A_ROW = 50


@dataclass(frozen=True)
class Stage:
    """Tasks that can run side by side. `size` is a task's share of `total`, and `name` describes it."""

    label: str
    function: Callable[[Job, int], None]
    pending: Sequence[int]
    total: int
    size: Callable[[int], int]
    name: Callable[[int], str]


def run_stage(stage: Stage, job: Job, pool: Pool, need: int, driver: Driver, display: Display) -> list[str]:
    """Run every task, and return a line for each that kept failing. `need` is a task's memory."""
    meter = Meter(stage.label, stage.total - sum(map(stage.size, stage.pending)), stage.total)
    waiting, running = deque(stage.pending), dict[Future[None], int]()
    finished: queue.SimpleQueue[Future[None]] = queue.SimpleQueue()
    failures: list[str] = []
    run, slots, next_look, in_a_row = uuid.uuid4().hex, 0, 0.0, 0
    # A node of the graph: it is sent once, and made again if its worker dies.
    shared_job = pool.client.submit(_identity, job, key=f"job-{run}")
    try:
        while waiting or running:
            if time.monotonic() > next_look:
                driver.check()
                slots, next_look = _slots(pool, job, need), time.monotonic() + 1
                driver.seconds_left = meter.seconds_left
                if not slots:
                    meter.idle()
            while waiting and len(running) < 2 * slots + bool(slots):
                index = waiting.popleft()
                key = (f"{stage.function.__name__.removeprefix('run_')}-{run}", index)
                future = pool.client.submit(
                    stage.function, shared_job, index, key=key, retries=_RETRIES, priority=-index
                )
                running[future] = index
                future.add_done_callback(finished.put)
            display.show(meter, slots)
            with suppress(queue.Empty):
                future = finished.get(timeout=0.5)
                index = running.pop(future)
                if error := _error_of(future, job):
                    failures.append(f"{stage.name(index)} failed: {error}")
                    log.warning("%s", failures[-1])
                else:
                    meter.advance(stage.size(index))
                in_a_row = in_a_row + 1 if error else 0
                future.release()
                if in_a_row >= _MOST_FAILURES_IN_A_ROW:
                    raise IncompleteRunError(f"{in_a_row} tasks in a row failed. The last: {failures[-1]}.")
        display.show(meter, slots)
    finally:
        with suppress(OSError):
            pool.client.cancel([*running, shared_job])
    return failures


def _identity(job: Job) -> Job:
    return job


def _slots(pool: Pool, job: Job, need: int) -> int:
    try:
        return pool.slots(job.location, need)
    except (OSError, RuntimeError) as error:
        if isinstance(error, IncompleteRunError):
            raise
        raise IncompleteRunError(f"The scheduler was lost ({error}).") from None


def _error_of(future: Future[None], job: Job) -> str | None:
    """Why a task failed, if it did. Errors that every task would meet stop the run."""
    if future.status == "finished":
        return None
    if future.status != "error":
        raise IncompleteRunError("The scheduler was lost, or the tasks were cancelled.")
    error = future.exception()
    if isinstance(error, InputError):
        raise error
    if is_disk_full(error):
        raise disk_full(job.location)
    if isinstance(error, KilledWorker):
        return "its workers died, perhaps for lack of memory or wall time"
    return f"{type(error).__name__}: {error}"

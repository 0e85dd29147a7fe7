"""Which task a free worker gets next. A run deals them to real workers, and the dry run to imagined ones.

The longest chunks go first. Near the end of a stage, the earliest time is sought by which the workers could finish it.
A chunk that would outlast that is cut into parts, which a short task joins. No result depends on the cuts.
If the last stage has very long chunks, the first is cut for fewer workers, so that the others are free for them early.
"""

import heapq
import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache, partial
from typing import NamedTuple

from lenssim.arrays import IntArray
from lenssim.execution.tasks import Compute

# Nothing is cut while more than so many chunks wait for each worker.
_CHUNKS_AHEAD = 2
# The end is sought for a sample of at most so many workers, and again when a tenth of their tasks or time has passed.
_SAMPLED_WORKERS, _PASSED = 128, 0.1
# A task may outlast the end by this share of its work rather than be cut, since times are only roughly known.
_OVERRUN = 0.04
# A batch of realizations does at least this share of its work before it needs the mean field.
BEFORE_MEAN_FIELD = 0.6


class Cutting(NamedTuple):
    """How a stage's chunks are cut. `work` is the relative time of some rows of a chunk, and `left` that of all.

    `part` takes those rows before the task's other arguments. `join` takes the parts, and is None if none may be made.
    A task works on so many rows `at_once`.
    """

    work: Callable[[int, range], float]
    left: float
    part: Compute
    join: Compute | None
    at_once: int = 1


@dataclass(frozen=True)
class TaskSet:
    """Chunks that can be computed side by side, in the order of `pending`.

    `size` counts a chunk's rows, `left` those of all that are pending, and `total` also those that are stored.
    `arguments` gives any that a task's `compute` takes after its progress. Tasks that may start `early` do so on
    workers that the stages before have no use for, and wait for those stages when they need their results.
    """

    label: str
    compute: Compute
    pending: IntArray
    left: int
    total: int
    size: Callable[[int], int]
    name: Callable[[int], str]
    arguments: Callable[[int], tuple[object, ...]] = lambda index: ()
    cutting: Cutting | None = None
    early: bool = False

    @property
    def most_tasks(self) -> int:
        """How many workers could share the stage."""
        return self.left if self.cutting and self.cutting.join else len(self.pending)


class Portion(Enum):
    WHOLE = auto()
    PART = auto()
    JOIN = auto()


class DealtTask(NamedTuple):
    """Some rows of one chunk of a stage, and their relative time: 0 for a join, or where it is not known."""

    stage: int
    chunk: int
    portion: Portion
    rows: range
    work: float


@dataclass
class _End:
    """At the time `found`, so many `workers` could each do this much `work` and finish the stage."""

    found: float
    workers: int
    work: float
    dealt_since: int = 0


@dataclass
class _Queue:
    """What is left of a stage: tasks that come first, the rest of a chunk that was cut, and chunks not yet begun."""

    unfinished: int
    first: deque[DealtTask] = field(default_factory=deque)
    rest: tuple[int, range] | None = None
    begun: int = 0
    rows_to_come: dict[int, int] = field(default_factory=dict)  # of each chunk that was cut
    end: _End | None = None


class Dealer:
    """Gives out the tasks of some stages. Times are in seconds, on any clock."""

    def __init__(self, stages: Sequence[TaskSet]) -> None:
        self.stages, self.starts_early = stages, True
        self._queues = [_Queue(len(each.pending)) for each in stages]
        self._starts: dict[DealtTask, float] = {}  # of the tasks that are running
        self._ended_work = self._ended_seconds = 0.0
        self._spared = cache(partial(_spared_workers, stages))

    @property
    def current(self) -> int:
        """The first stage that is unfinished, or the number of stages if none is."""
        return next((number for number, queue in enumerate(self._queues) if queue.unfinished), len(self._queues))

    @property
    def has_tasks(self) -> bool:
        """Whether a free worker would get a task now."""
        return self._next_stage() is not None

    def chunks_to_begin(self, stage: int) -> int:
        return len(self.stages[stage].pending) - self._queues[stage].begun

    def deal(self, now: float, workers: int) -> DealtTask | None:
        """The next task for one of so many workers, if there is any."""
        if (stage := self._next_stage()) is None:
            return None
        queue = self._queues[stage]
        task = queue.first.popleft() if queue.first else self._cut(stage, now, workers)
        self._starts[task] = now
        return task

    def ended(self, task: DealtTask, now: float) -> None:
        """A task no longer runs, whether it is done or not."""
        start = self._starts.pop(task)
        if task.work:
            self._ended_work += task.work
            self._ended_seconds += now - start

    def done(self, task: DealtTask) -> None:
        """A task has succeeded. After the last part of a chunk, its join is the stage's next task."""
        queue = self._queues[task.stage]
        if task.portion is not Portion.PART:
            queue.unfinished -= 1
            return
        queue.rows_to_come[task.chunk] -= len(task.rows)
        if not queue.rows_to_come[task.chunk]:
            del queue.rows_to_come[task.chunk]
            queue.first.appendleft(self.whole(task.stage, task.chunk)._replace(portion=Portion.JOIN, work=0.0))

    def again(self, task: DealtTask) -> None:
        """Deal a task anew, before the rest of its stage."""
        self._queues[task.stage].first.append(task)

    def drop_parts(self, stage: int, chunk: int) -> None:
        """Deal no more parts of a chunk."""
        queue = self._queues[stage]
        queue.rows_to_come.pop(chunk, None)
        queue.first = deque(task for task in queue.first if task.chunk != chunk)
        if queue.rest and queue.rest[0] == chunk:
            queue.rest = None

    def whole(self, stage: int, chunk: int) -> DealtTask:
        """The task that computes all of a chunk."""
        return self._task(stage, chunk, Portion.WHOLE, range(self.stages[stage].size(chunk)))

    def _task(self, stage: int, chunk: int, portion: Portion, rows: range) -> DealtTask:
        cutting = self.stages[stage].cutting
        return DealtTask(stage, chunk, portion, rows, cutting.work(chunk, rows) if cutting else 0.0)

    def _next_stage(self) -> int | None:
        current = self.current
        for stage in range(current, len(self.stages)):
            queue, may_start = self._queues[stage], stage == current or (self.stages[stage].early and self.starts_early)
            if may_start and (queue.first or queue.rest or self.chunks_to_begin(stage)):
                return stage
        return None

    def _cut(self, stage: int, now: float, workers: int) -> DealtTask:
        """The next rows of a stage: as many of one chunk as can be done by the stage's end, and at least one."""
        queue, cutting = self._queues[stage], self.stages[stage].cutting
        may_cut = cutting and cutting.join and workers > 1 and self.chunks_to_begin(stage) <= _CHUNKS_AHEAD * workers
        room = (1 + _OVERRUN) * self._work_until_end(stage, now, workers) if may_cut else math.inf
        if queue.rest:
            (chunk, rows), portion = queue.rest, Portion.PART
        else:
            chunk = int(self.stages[stage].pending[queue.begun])
            rows, portion = range(self.stages[stage].size(chunk)), Portion.WHOLE
            queue.begun += 1
        count = max(1, _rows_within(room, cutting, chunk, rows)[0]) if cutting else len(rows)
        queue.rest = (chunk, rows[count:]) if count < len(rows) else None
        if queue.rest:
            queue.rows_to_come.setdefault(chunk, len(rows))
            portion = Portion.PART
        return self._task(stage, chunk, portion, rows[:count])

    def _work_until_end(self, stage: int, now: float, workers: int) -> float:
        """The work that a worker which is free now can do before the stage could end."""
        queue, end = self._queues[stage], self._queues[stage].end
        pace = self._ended_work / self._ended_seconds if self._ended_seconds else 0.0
        if end and end.workers == workers and end.dealt_since < _PASSED * workers - 1:
            end.dealt_since += 1
            if (passed := pace * (now - end.found)) < _PASSED * end.work:
                return end.work - passed
        in_hand = [max(0.0, task.work - pace * (now - start)) for task, start in self._starts.items()]
        free = workers - len(in_hand) - (self._spared(workers) if stage == 0 and self.starts_early else 0)
        in_hand = sorted([*in_hand, *[0.0] * max(1, free)])
        tasks, step = self.stages[stage], math.ceil(workers / _SAMPLED_WORKERS)
        chunks = [(chunk, range(tasks.size(chunk))) for chunk in tasks.pending[queue.begun :: step].tolist()]
        assert tasks.cutting
        work = _earliest_end(in_hand[::step], [queue.rest, *chunks] if queue.rest else chunks, tasks.cutting)
        queue.end = _End(now, workers, work)
        return work


def _spared_workers(stages: Sequence[TaskSet], workers: int) -> int:
    """How many workers the first stage does not count on: one for each long chunk of the last stage.

    Such a chunk exceeds both a worker's share of its stage and the mean chunk. The first stage keeps enough workers to
    end before those chunks need it.
    """
    first, last = stages[0], stages[-1]
    if first is last or not (first.cutting and first.cutting.join and last.cutting and last.early):
        return 0
    work = last.cutting.work
    limit = (1 + _OVERRUN) * last.cutting.left / min(workers, len(last.pending))
    long = [chunk for chunk in last.pending[:workers].tolist() if work(chunk, range(last.size(chunk))) > limit]
    if not long:
        return 0
    until_needed = BEFORE_MEAN_FIELD * work(long[-1], range(min(last.size(long[-1]), last.cutting.at_once)))
    return max(0, min(len(long), workers - math.ceil(first.cutting.left / until_needed)))


def _earliest_end(in_hand: list[float], chunks: list[tuple[int, range]], cutting: Cutting) -> float:
    """The least time, to 1%, in which workers can do the work that each has in hand and then these rows of chunks."""

    def can_end_by(end: float) -> bool:
        free_at = in_hand.copy()  # sorted, and so a heap
        for chunk, rows in chunks:
            while rows:
                count, work = _rows_within(end - free_at[0], cutting, chunk, rows)
                if not count:
                    return False
                heapq.heapreplace(free_at, free_at[0] + work)
                rows = rows[count:]
        return True

    whole = [cutting.work(chunk, rows) for chunk, rows in chunks]
    too_soon, end = 0.0, (sum(in_hand) + sum(whole)) / len(in_hand) + max(whole)
    while end > 1.01 * too_soon:
        middle = (too_soon + end) / 2
        too_soon, end = (too_soon, middle) if can_end_by(middle) else (middle, end)
    return end


def _rows_within(room: float, cutting: Cutting, chunk: int, rows: range) -> tuple[int, float]:
    """The most of these rows, from the first, that take no more work than `room`; and their work."""
    if (work := cutting.work(chunk, rows)) <= room:
        return len(rows), work
    count = bisect_right(range(1, len(rows)), room, key=lambda count: cutting.work(chunk, rows[:count]))
    return count, cutting.work(chunk, rows[:count]) if count else 0.0

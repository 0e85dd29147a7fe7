"""Which task a free worker gets next. A run deals them to real workers, and the dry run to imagined ones.

The longest chunks go first. One that would outlast the rest of the work is cut into parts, which a short task joins.
No result depends on the cuts.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from lenssim.arrays import IntArray
from lenssim.execution.tasks import Compute


class Cutting(NamedTuple):
    """How a stage's chunks are cut. `work` is the relative time of some rows of a chunk, and `left` that of all.

    `part` takes those rows before the task's other arguments. `join` takes the parts, and is None if none may be made.
    """

    work: Callable[[int, range], float]
    left: float
    part: Compute
    join: Compute | None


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


class Kind(Enum):
    WHOLE = auto()
    PART = auto()
    JOIN = auto()


class Task(NamedTuple):
    """Some rows of one chunk of a stage, and their relative time: 0 for a join, or where it is not known."""

    stage: int
    chunk: int
    kind: Kind
    rows: range
    work: float


@dataclass
class _Queue:
    """What is left of a stage: tasks that come first, the rest of a chunk that was cut, and chunks not yet begun."""

    work: float
    unfinished: int
    first: deque[Task] = field(default_factory=deque)
    rest: tuple[int, range] | None = None
    begun: int = 0
    rows_to_come: dict[int, int] = field(default_factory=dict)  # of each chunk that was cut


class Dealer:
    """Gives out the tasks of some stages. Times are in seconds, on any clock."""

    def __init__(self, stages: Sequence[TaskSet]) -> None:
        self.stages, self.starts_early = stages, True
        self._queues = [_Queue(each.cutting.left if each.cutting else 0.0, len(each.pending)) for each in stages]
        # Sums over the tasks of known work that are running, and over those that have ended.
        self._running, self._running_work, self._running_starts = 0, 0.0, 0.0
        self._ended_work = self._ended_seconds = 0.0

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

    def deal(self, now: float, workers: int) -> Task | None:
        """The next task for one of so many workers, if there is any."""
        if (stage := self._next_stage()) is None:
            return None
        queue = self._queues[stage]
        if queue.first:
            task = queue.first.popleft()
        else:
            task = self._cut(stage, fair_share=(queue.work + self._work_in_hand(now)) / workers)
        queue.work -= task.work
        self._count_running(task, now, 1)
        return task

    def ended(self, task: Task, start: float, now: float) -> None:
        """A task that was dealt at `start` no longer runs, whether it is done or not."""
        self._count_running(task, start, -1)
        if task.work:
            self._ended_work += task.work
            self._ended_seconds += now - start

    def done(self, task: Task) -> None:
        """A task has succeeded. After the last part of a chunk, its join is the stage's next task."""
        queue = self._queues[task.stage]
        if task.kind is not Kind.PART:
            queue.unfinished -= 1
            return
        queue.rows_to_come[task.chunk] -= len(task.rows)
        if not queue.rows_to_come[task.chunk]:
            del queue.rows_to_come[task.chunk]
            queue.first.appendleft(self.whole(task.stage, task.chunk)._replace(kind=Kind.JOIN, work=0.0))

    def again(self, task: Task) -> None:
        """Deal a task anew, before the rest of its stage."""
        self._queues[task.stage].first.append(task)
        self._queues[task.stage].work += task.work

    def drop_parts(self, stage: int, chunk: int) -> None:
        """Deal no more parts of a chunk."""
        queue = self._queues[stage]
        queue.rows_to_come.pop(chunk, None)
        queue.work -= sum(task.work for task in queue.first if task.chunk == chunk)
        queue.first = deque(task for task in queue.first if task.chunk != chunk)
        if queue.rest and queue.rest[0] == chunk:
            queue.work -= self._task(stage, chunk, Kind.PART, queue.rest[1]).work
            queue.rest = None

    def whole(self, stage: int, chunk: int) -> Task:
        """The task that computes all of a chunk."""
        return self._task(stage, chunk, Kind.WHOLE, range(self.stages[stage].size(chunk)))

    def _task(self, stage: int, chunk: int, kind: Kind, rows: range) -> Task:
        cutting = self.stages[stage].cutting
        return Task(stage, chunk, kind, rows, cutting.work(chunk, rows) if cutting else 0.0)

    def _next_stage(self) -> int | None:
        current = self.current
        for stage in range(current, len(self.stages)):
            queue, may_start = self._queues[stage], stage == current or (self.stages[stage].early and self.starts_early)
            if may_start and (queue.first or queue.rest or self.chunks_to_begin(stage)):
                return stage
        return None

    def _cut(self, stage: int, fair_share: float) -> Task:
        """The next rows of a stage: as many of one chunk as come nearest to a worker's fair share of the work."""
        queue, cutting = self._queues[stage], self.stages[stage].cutting
        if queue.rest:
            task = self._task(stage, queue.rest[0], Kind.PART, queue.rest[1])
        else:
            task = self.whole(stage, int(self.stages[stage].pending[queue.begun]))
            queue.begun += 1
        queue.rest, rows = None, task.rows
        if not (cutting and cutting.join) or task.work <= fair_share:
            return task
        count = max(1, round(len(rows) * fair_share / task.work))
        if count == len(rows):
            return task
        queue.rows_to_come.setdefault(task.chunk, len(rows))
        queue.rest = task.chunk, rows[count:]
        part, rest = (self._task(stage, task.chunk, Kind.PART, each) for each in (rows[:count], rows[count:]))
        queue.work += part.work + rest.work - task.work  # a cut between neighbours adds work
        return part

    def _work_in_hand(self, now: float) -> float:
        """The work that running tasks have left, if they go at the pace of those that have ended."""
        pace = self._ended_work / self._ended_seconds if self._ended_seconds else 0.0
        return max(0.0, self._running_work - pace * (self._running * now - self._running_starts))

    def _count_running(self, task: Task, start: float, change: int) -> None:
        if task.work:
            self._running += change
            self._running_work += change * task.work
            self._running_starts += change * start

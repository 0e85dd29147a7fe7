"""How long a campaign takes on so many workers: a run's own tasks are dealt out, and each takes its estimated time."""

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from lenssim.campaign.variant_settings import BASELINE
from lenssim.execution.cost import Cost
from lenssim.execution.dealing import BEFORE_MEAN_FIELD, Dealer, DealtTask, Portion, TaskSet
from lenssim.execution.work_left import Lacking, Times, stages_for

# The driver and the scheduler take this long for each task, one after another, and a worker this long for each file.
_SECONDS_TO_DEAL, _SECONDS_TO_WRITE = 0.007, 0.004
# The pace at which one worker fetches or reads the mean field's estimates and adds them up.
BYTES_SUMMED_IN_A_SECOND = 3e8
# More workers are said to help if they could shorten the time by more than this factor.
_WORTH_HAVING = 1.1
# Of a larger campaign only so many blocks are dealt, to fewer workers in proportion, but to no fewer than these.
_MOST_BLOCKS, _FEWEST_WORKERS = 2560, 16


class Schedule(NamedTuple):
    """The seconds from the workers' start to the last task's end, and the share of them that their cores compute."""

    seconds: float
    busy: float


class Schedules:
    """The schedules of a campaign with a known cost, on workers of so many threads."""

    def __init__(self, cost: Cost, threads: int) -> None:
        self._cost, self._threads, self._plan = cost, threads, cost.layouts[BASELINE].plan
        lacking = {name: Lacking.everything(layout) for name, layout in cost.layouts.items()}
        for each in lacking.values():
            each.blocks[_MOST_BLOCKS:] = False
        self._shrink = max(1.0, len(cost.layouts[BASELINE].blocks) / _MOST_BLOCKS)

        def stages(times: Mapping[str, Times]) -> list[TaskSet]:
            shrunk = {name: each._replace(mean_field=each.mean_field / self._shrink) for name, each in times.items()}
            return stages_for(cost.layouts, lacking, shrunk)

        # A run knows only the relative times, and deals by those.
        self._stages = stages({name: Times.relative(layout.plan) for name, layout in cost.layouts.items()})
        self._timed = stages(cost.seconds)
        self._most_tasks = max(len(self._plan.numbers), *(stage.most_tasks for stage in self._stages))
        self._speed = 1 / (cost.serial + (1 - cost.serial) / threads)

    def started(self, jobs: int, workers_in_a_job: int = 1) -> int:
        """How many of these jobs a run starts: no more than it has tasks for."""
        return min(jobs, math.ceil(self._most_tasks / workers_in_a_job))

    def enough(self, workers_in_a_job: int) -> tuple[int, Schedule]:
        """The number of jobs, to a tenth, past which no number would save a tenth of the time; and their schedule."""
        most = self.started(self._most_tasks, workers_in_a_job)
        limit = _WORTH_HAVING * self.on(most * workers_in_a_job).seconds
        jobs = max(1, int(3600 * self._cost.core_hours / self._speed / limit / workers_in_a_job))
        while (schedule := self.on(min(jobs, most) * workers_in_a_job)).seconds > limit:
            jobs = math.ceil(1.1 * jobs)
        return min(jobs, most), schedule

    def on(self, workers: int) -> Schedule:
        """The schedule on so many workers."""
        fewer = max(min(workers, _FEWEST_WORKERS), round(workers / self._shrink))
        seconds, core_seconds = self._dealt(fewer, _SECONDS_TO_DEAL * workers / fewer)
        seconds = self._cost.worker_start_seconds + seconds * self._shrink * fewer / workers
        return Schedule(seconds, self._shrink * core_seconds / (seconds * workers * self._threads))

    def _dealt(self, workers: int, seconds_to_deal: float) -> tuple[float, float]:
        """The time at which the last task ends, and the processor time of all skies."""
        dealer, order = Dealer(self._stages), itertools.count()
        now = dealt = core_seconds = 0.0
        free = workers
        running: list[tuple[float, int, DealtTask]] = []  # by the time at which each ends
        early: list[tuple[float, DealtTask]] = []  # whose ends are known only when the mean field is whole
        while True:
            while free and (task := dealer.deal(now, workers)):
                free, dealt = free - 1, max(now, dealt) + seconds_to_deal
                core_seconds += self._core_seconds(task)
                if task.stage > dealer.current:
                    early.append((dealt, task))
                else:
                    heapq.heappush(running, (dealt + self._seconds(task), next(order), task))
            if not running:
                return now, core_seconds
            now, _, task = heapq.heappop(running)
            dealer.ended(task, now)
            dealer.done(task)
            free += 1
            while early and early[-1][1].stage == dealer.current:
                start, task = early.pop()
                wait = max(0.0, now - start - self._seconds_before_mean_field(task))
                heapq.heappush(running, (start + wait + self._seconds(task), next(order), task))

    def _core_seconds(self, task: DealtTask) -> float:
        """The processor time of a task's skies. Those of a batch that is not full take longer."""
        cutting = self._timed[task.stage].cutting
        return cutting.work(task.chunk, task.rows) if cutting and task.portion is not Portion.JOIN else 0.0

    def _seconds(self, task: DealtTask) -> float:
        """The time for which a task holds its worker, apart from any wait."""
        layouts, is_block = self._cost.layouts.values(), self._stages[task.stage].early
        seconds = self._core_seconds(task) / self._speed
        if task.portion is Portion.PART:
            return seconds
        if is_block:
            return seconds + _SECONDS_TO_WRITE * sum(len(layout.variables) for layout in layouts)
        for layout in layouts:
            sums = len(task.rows) if task.portion is Portion.JOIN else 0 if task.work else layout.sizes["group"] / 2
            seconds += _SECONDS_TO_WRITE + (sums + 1) * layout.bytes_of_a_sum() / BYTES_SUMMED_IN_A_SECOND
        return seconds

    def _seconds_before_mean_field(self, task: DealtTask) -> float:
        """How long a block works before it needs the mean field, which is during its first batch."""
        first_batch = task._replace(rows=task.rows[: self._plan.output.at_once])
        return BEFORE_MEAN_FIELD * self._core_seconds(first_batch) / self._speed

"""Progress of a run: a bar in a terminal or a notebook, and plain lines elsewhere."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 10


def duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


class Meter:
    """Counts what is finished, and estimates the time left from the last few hundred tasks.

    `work` is the amount that is left, in any unit that is proportional to time. By default it is the count.
    """

    def __init__(self, label: str, done: int, total: int, work: float | None = None) -> None:
        self.label, self.done, self.total = label, done, total
        self._share_before, self._work = done / max(1, total), work or total - done
        self._finished = self._begun = 0.0
        self._history = deque([(time.monotonic(), 0.0)], maxlen=500)
        self._shown = -float("inf")

    @property
    def seconds_left(self) -> float | None:
        (start, before), (end, after) = self._history[0], self._history[-1]
        if after <= before:
            return None
        return max(0.0, (self._work - after) * (end - start) / (after - before) - (time.monotonic() - end))

    @property
    def share(self) -> float:
        """The fraction of all the work that is done, with the parts of running tasks."""
        if self.done == self.total:
            return 1.0
        return min(1.0, self._share_before + (1 - self._share_before) * (self._finished + self._begun) / self._work)

    def begun(self, work: float) -> None:
        if work != self._begun:
            self._begun = work
            self._history.append((time.monotonic(), self._finished + work))

    def advance(self, count: int, counted: float, work: float | None = None) -> None:
        """A chunk is finished, of whose work this fraction was counted as begun."""
        work = count if work is None else work
        self.done += count
        self._finished += work
        self._begun = max(0.0, self._begun - work * counted)
        self._history.append((time.monotonic(), self._finished + self._begun))

    def __str__(self) -> str:
        return f"{self.done}/{self.total} {self.label} ({int(100 * self.share)}%)"

    def outlook(self, workers: int) -> str:
        """The time left, in words."""
        if not workers:
            return "waiting for workers"
        return "time left not yet known" if self.seconds_left is None else f"{duration(self.seconds_left)} left"

    def idle(self) -> None:
        """Time spent waiting for the first workers says nothing about their speed."""
        if len(self._history) == 1:
            self._history[0] = (time.monotonic(), 0.0)

    def line_is_due(self) -> bool:
        due = time.monotonic() - self._shown > _SECONDS_BETWEEN_LINES * (1 + self.total // 2000)
        if due:
            self._shown = time.monotonic()
        return due


Display = Callable[[Meter, int], None]  # shows a meter, given the number of workers


@contextmanager
def display(enabled: bool) -> Iterator[Display]:
    console = Console(stderr=True)
    if not enabled:
        yield lambda meter, workers: None
    elif console.is_jupyter or sys.stderr.isatty():
        columns = (TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[outlook]}"))
        with Progress(*columns, console=console) as bar:
            task = bar.add_task("", outlook="")
            yield lambda meter, workers: bar.update(
                task, description=str(meter), completed=meter.share, total=1, outlook=meter.outlook(workers)
            )
    else:
        yield _print_line


def _print_line(meter: Meter, workers: int) -> None:
    if meter.line_is_due() or meter.done == meter.total:
        print(f"{time.strftime('%H:%M:%S')} {meter}, {meter.outlook(workers)}", file=sys.stderr)

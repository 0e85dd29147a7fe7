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
    """Counts finished work, and estimates the time left from the last few hundred tasks."""

    def __init__(self, label: str, done: int, total: int) -> None:
        self.label, self.done, self.total = label, done, total
        self._history = deque([(time.monotonic(), float(done))], maxlen=500)
        self._begun = 0.0
        self._shown = -float("inf")

    @property
    def seconds_left(self) -> float | None:
        (start, before), (end, after) = self._history[0], self._history[-1]
        if after <= before:
            return None
        return max(0.0, (self.total - after) * (end - start) / (after - before) - (time.monotonic() - end))

    @property
    def share(self) -> float:
        """The fraction of all the work that is done, with the parts of running tasks."""
        return min(1.0, (self.done + self._begun) / self.total)

    def begun(self, amount: float) -> None:
        if amount != self._begun:
            self._begun = amount
            self._history.append((time.monotonic(), self.done + amount))

    def advance(self, count: int, counted: float) -> None:
        """A task has ended, of which this fraction was counted as begun."""
        self.done, self._begun = self.done + count, max(0.0, self._begun - count * counted)
        self._history.append((time.monotonic(), self.done + self._begun))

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
            self._history[0] = (time.monotonic(), self.done)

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

"""Progress of a run: a bar in a terminal or a notebook, and plain lines elsewhere."""

import sys
import time
from collections import deque
from collections.abc import Iterator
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
    def time_left(self) -> str:
        return "time left not yet known" if self.seconds_left is None else f"{duration(self.seconds_left)} left"

    @property
    def share(self) -> float:
        """Of all the work, with the parts of running tasks."""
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

    def idle(self) -> None:
        """Time spent waiting for the first workers says nothing about their speed."""
        if len(self._history) == 1:
            self._history[0] = (time.monotonic(), self.done)

    def line_is_due(self) -> bool:
        due = time.monotonic() - self._shown > _SECONDS_BETWEEN_LINES * (1 + self.total // 2000)
        if due:
            self._shown = time.monotonic()
        return due


class Display:
    """Shows nothing."""

    def show(self, meter: Meter, workers: int) -> None:
        pass


class _Lines(Display):
    def show(self, meter: Meter, workers: int) -> None:
        if meter.line_is_due() or meter.done == meter.total:
            state = meter.time_left if workers else "waiting for workers"
            print(f"{time.strftime('%H:%M:%S')} {meter}, {state}", file=sys.stderr)


class _Bar(Display):
    def __init__(self, progress: Progress) -> None:
        self._progress, self._task = progress, progress.add_task("", state="")

    def show(self, meter: Meter, workers: int) -> None:
        state = meter.time_left if workers else "waiting for workers"
        self._progress.update(self._task, description=str(meter), completed=meter.share, total=1, state=state)


@contextmanager
def display(enabled: bool) -> Iterator[Display]:
    console = Console(stderr=True)
    if not enabled:
        yield Display()
    elif console.is_jupyter or sys.stderr.isatty():
        columns = (TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[state]}"))
        with Progress(*columns, console=console) as progress:
            yield _Bar(progress)
    else:
        yield _Lines()

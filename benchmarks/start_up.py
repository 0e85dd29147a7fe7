"""Seconds until `lenssim run` turns to its cluster, and for `lenssim status`, by the realizations planned."""

import os
import subprocess
import sys
import tempfile
import time

from harness import describe_machine, row, sized

TINY = [""]
LENSSIM = [sys.executable, "-m", "lenssim"]


def clocks() -> tuple[float, float]:
    """The wall clock, and the processor time of the commands that have ended."""
    return time.perf_counter(), os.times().children_user + os.times().children_system


def since(start: tuple[float, float]) -> list[float]:
    return [now - then for now, then in zip(clocks(), start, strict=True)]


def seconds(realizations: int) -> list[float]:
    with tempfile.TemporaryDirectory() as store:
        run = [*LENSSIM, "run", "--lmax=16", "--workers=1", f"--realizations={realizations}", f"--out={store}"]
        taken = []
        for _ in ("create", "resume"):
            start = clocks()
            with subprocess.Popen(run, stderr=subprocess.PIPE, text=True) as driver:
                next(line for line in driver.stderr if line.startswith("Starting"))
                driver.kill()
            taken += since(start)
        start = clocks()
        assert subprocess.run([*LENSSIM, "status", store], capture_output=True).returncode == 3
        return taken + since(start)


if __name__ == "__main__":
    describe_machine()
    names = [f"{what}, {clock}" for what in ("a new run", "a resumed run", "status") for clock in ("wall", "CPU")]
    for count in sized([1000, 10_000_000], tiny=[1000]):
        rounds = zip(*(seconds(count) for _ in range(sized(3, tiny=1))), strict=True)
        for what, values in zip(names, rounds, strict=True):
            row(f"{count:,} realizations planned: seconds for {what}", list(values), at_most=3)

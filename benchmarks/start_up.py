"""Seconds until `lenssim run` turns to its cluster, and for `lenssim status`, by the realizations planned."""

import subprocess
import sys
import tempfile
import time

from harness import describe_machine, row

LENSSIM = [sys.executable, "-m", "lenssim"]


def seconds(realizations: int) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as store:
        run = [*LENSSIM, "run", "--lmax=16", "--workers=1", f"--realizations={realizations}", f"--out={store}"]
        starts = []
        for _ in ("create", "resume"):
            start = time.perf_counter()
            with subprocess.Popen(run, stderr=subprocess.PIPE, text=True) as driver:
                next(line for line in driver.stderr if line.startswith("Starting"))
                starts.append(time.perf_counter() - start)
                driver.kill()
        start = time.perf_counter()
        assert subprocess.run([*LENSSIM, "status", store], capture_output=True).returncode == 3
        return *starts, time.perf_counter() - start


if __name__ == "__main__":
    describe_machine()
    for count in (1000, 10_000_000):
        rounds = zip(*(seconds(count) for _ in range(3)), strict=True)
        for what, values in zip(("a new run", "a resumed run", "status"), rounds, strict=True):
            row(f"{count:,} realizations planned: seconds for {what}", list(values), at_most=3)

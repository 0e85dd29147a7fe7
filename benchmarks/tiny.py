"""Runs every benchmark at a tiny size, and fails if one no longer runs. `make benchmarks` calls this.

Each benchmark lists its own tiny command lines as `TINY`: one for each of its parts. A module without a
`__main__` part is only imported.
"""

import argparse
import contextlib
import multiprocessing
import os
import runpy
import shlex
import signal
import sys
import tempfile
from pathlib import Path

import harness
import psutil

import lenssim
from lenssim.add_ons.delensing import flat_sky
from lenssim.theory import cuts, flat_n1

HERE = Path(__file__).resolve().parent
NOT_BENCHMARKS = ("tiny.py", "long_tests.py")  # the second is pytest's
PATIENCE = 600


def load_libraries() -> None:
    """Each benchmark is forked from this process, so none pays for imports or for loading the compiled code."""
    campaign = lenssim.Campaign(
        realizations=2,
        sky={"lensing": "exact"},
        experiment={"mask": {"latitude": 20}},
        reconstruction={"lmax": 16, "transform": "batched", "estimators": ["TT", "EB"]},
        biases={"mean_field": 0},
    )
    lenssim.validate(lenssim.simulate(campaign).compute(scheduler="synchronous"))


def _coarsen_integrals() -> None:
    """These have a fixed number of points, so they would take seconds at any size."""
    flat_sky._POINTS = flat_sky._TRIAL_POINTS = 2**6
    flat_n1.POINTS, cuts._FOR_A_RESPONSE = 16, 2**10


def _run_parts(script: Path, log: int) -> None:
    for descriptor in (1, 2):
        os.dup2(log, descriptor)
    harness.is_tiny = True
    _coarsen_integrals()
    sys.path.insert(0, str(script.parent))
    lines = runpy.run_path(str(script)).get("TINY", [])
    if not lines and "__main__" in script.read_text():
        sys.exit(f"{script.name} lists no command line to try. Add one, such as TINY = ['--lmax 16'].")
    for line in lines:
        print(f"$ {script.name} {line}", flush=True)
        sys.argv = [str(script), *shlex.split(line)]
        try:
            runpy.run_path(str(script), run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise


def _kill_with_children(pid: int) -> None:
    for process in [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(signal.SIGKILL)


def runs(script: Path, *, verbose: bool) -> bool:
    """Whether every part of this benchmark ends with status 0. Its output is shown if not, or if `verbose`."""
    before = os.times()
    with tempfile.TemporaryFile("w+") as log:
        process = multiprocessing.get_context("fork").Process(target=_run_parts, args=(script, log.fileno()))
        process.start()
        process.join(PATIENCE)
        if process.exitcode is None:
            _kill_with_children(process.pid)
            process.join()
        log.seek(0)
        if process.exitcode or verbose:
            print(log.read())
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    outcome = f"FAILED with status {process.exitcode}" if process.exitcode else "runs"
    print(f"{script.name:<24} {seconds:5.1f} processor seconds   {outcome}", flush=True)
    return not process.exitcode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*", type=Path, help="by default, every one in this folder")
    parser.add_argument("--verbose", action="store_true", help="show what each prints")
    options = parser.parse_args()
    scripts = options.scripts or [path for path in sorted(HERE.glob("*.py")) if path.name not in NOT_BENCHMARKS]
    load_libraries()
    if broken := [script.name for script in scripts if not runs(script.resolve(), verbose=options.verbose)]:
        sys.exit(f"These no longer run: {', '.join(broken)}")


if __name__ == "__main__":
    main()

"""Side-by-side measurement: each contestant in a fresh process, on one thread, in interleaved rounds.

A benchmark that misses a target of `row` runs to its end, and then exits with status 1.
"""

import atexit
import importlib
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from lenssim.execution.resources import worker_environment

# Peers get the same allocator settings as our workers.
ENVIRONMENT = worker_environment(threads=1, memory=8e9)
# tiny.py sets this. Its figures mean nothing, so no target is judged, and no contestant needs a process of its own.
is_tiny = False

Size = TypeVar("Size")
_MISSED: list[str] = []


def sized(full: Size, *, tiny: Size) -> Size:
    """`full`, or `tiny` in a run by tiny.py. It is for a size that no option sets."""
    return tiny if is_tiny else full


def in_fresh_process(function: Callable[..., Any], **arguments: Any) -> Any:
    module = Path(function.__code__.co_filename)
    if is_tiny:
        imported = getattr(importlib.import_module(module.stem), function.__name__)
        return json.loads(json.dumps(imported(**json.loads(json.dumps(arguments)))))
    code = (
        f"import json, sys; sys.path.insert(0, {str(module.parent)!r});"
        f"from {module.stem} import {function.__name__} as f;"
        "print(); print(json.dumps(f(**json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", code, json.dumps(arguments)]
    done = subprocess.run(command, env=os.environ | ENVIRONMENT, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def in_rounds(contestants: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, list[Any]]:
    results = [{name: measure() for name, measure in contestants.items()} for _ in range(rounds)]
    return {name: [result[name] for result in results] for name in contestants}


def timed(call: Callable[[], object]) -> float:
    """Seconds for one call. A call under 20 s is made again, and the second one counts."""
    for _ in range(2):
        start = time.perf_counter()
        call()
        if (seconds := time.perf_counter() - start) > 20:
            break
    return seconds


def peak_gigabytes() -> float:
    """This process's peak resident memory. Unlike getrusage's, Linux's VmHWM is not inherited from the parent."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e9


def spread(values: list[float]) -> str:
    """The median, and the range."""
    return f"{statistics.median(values):.3g}" + f" ({min(values):.3g}–{max(values):.3g})" * (len(values) > 1)


def ratios(slow: list[float], fast: list[float]) -> list[float]:
    return [a / b for a, b in zip(slow, fast, strict=True)]


def row(what: str, values: list[float], *, at_least: float | None = None, at_most: float | None = None) -> None:
    """Print the median and range of `values`, and whether the median meets its targets."""
    median, targets = statistics.median(values), []
    if at_least is not None:
        targets.append(_judged(what, f"≥ {at_least:g}", median >= at_least))
    if at_most is not None:
        targets.append(_judged(what, f"≤ {at_most:g}", median <= at_most))
    print(f"{what:<72} {spread(values):<24} {', '.join(targets)}", flush=True)


def _judged(what: str, target: str, is_met: bool) -> str:
    if is_tiny:
        return f"target {target}: not judged at this size"
    if not is_met:
        _MISSED.append(what.strip())
    return f"target {target}: {'met' if is_met else 'MISSED'}"


@atexit.register
def _fail_if_missed() -> None:
    if _MISSED:
        sys.stdout.flush()
        print("MISSED:", *_MISSED, sep="\n  ", file=sys.stderr, flush=True)
        os._exit(1)  # Python ignores a sys.exit this late


def describe_machine() -> None:
    import numpy as np
    from threadpoolctl import threadpool_info

    info = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(":")[1].strip() for line in info if line.startswith("model name")), platform.machine())
    blas = [
        f"{x['internal_api']} {x['version']} ({x.get('architecture')})"
        for x in threadpool_info()
        if x["user_api"] == "blas"
    ]
    print(f"{model}, {os.cpu_count()} cores; NumPy {np.__version__}; BLAS {', '.join(blas[:1])}. Median (range).")

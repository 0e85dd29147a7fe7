"""How busy a cluster's cores are, how true the dry run's wall time is, and what a finished store costs to resume.

sleeping   workflows/ground-full.toml on many real Dask workers, which sleep for a share of the estimated times
simulated  the same by the dry run's own schedule alone, for more workers than this machine holds
real       a small campaign of the same kind on two workers, and on one of two threads. Needs two idle cores
resume     the size of that campaign's finished store, and the time of a run that finds nothing to do
"""

import argparse
import asyncio
import io
import logging
import multiprocessing
import os
import pickle
import random
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster, Worker
from harness import describe_machine, in_fresh_process, row, sized

import lenssim
from lenssim.campaign.fixed import with_realizations
from lenssim.campaign.plan import Plan
from lenssim.cli.running import _print_dry_run
from lenssim.execution import runner, tasks
from lenssim.execution.cost import Cost, estimate_cost
from lenssim.execution.dealing import BEFORE_MEAN_FIELD
from lenssim.execution.wall_time import BYTES_SUMMED_IN_A_SECOND, Schedules
from lenssim.simulation import block
from lenssim.simulation.chain import prepared
from lenssim.store.layout import Layout
from lenssim.store.location import Location
from lenssim.store.writing import prepare_store, write_chunk

TINY = ["sleeping --workers 3 --realizations 12", "simulated", "real", "resume"]
WORKFLOW = Path(__file__).parents[1] / "workflows/ground-full.toml"
WORKERS_IN_A_PROCESS = 250
# Idle workers would otherwise spend both cores on watching themselves.
QUIET = {"worker.profile.enabled": False, "admin.tick.interval": "10s", "admin.system-monitor.interval": "1000s"}


def smaller(lmax: int) -> dict[str, Any]:
    """The settings that shrink the workflow to this lmax, and leave its blocks as they are."""
    limits = {"sky.lmax": 5 * lmax // 3, "reconstruction.lmax": lmax, "reconstruction.lmax_phi": 2 * lmax // 3}
    cut = {"m": lmax // 40, "ky": lmax // 60} if lmax >= 60 else None
    return limits | {"reconstruction.lmin": max(2, lmax // 5), "experiment.fourier_cut": cut, "output.block_size": 4}


def ground(settings: dict[str, Any] | None = None) -> lenssim.Campaign:
    tiny = smaller(9) | {"realizations": 12, "biases.mean_field": 4, "experiment.mask_p": None}
    return lenssim.Campaign.from_toml(WORKFLOW).with_settings(sized({}, tiny=tiny) | (settings or {}))


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def theory(folder: Path) -> xr.Dataset:
    return kept(folder / "theory.pickle", lambda: prepared(Plan(ground())))


def cost_of(realizations: int, folder: Path) -> Cost:
    """The dry run's cost for so many realizations, on workers that are up already."""
    fixed = theory(folder)
    cost = kept(folder / "cost.pickle", lambda: estimate_cost(Plan(ground()), known={"baseline": fixed}))
    plan, times = cost.layouts["baseline"].plan.over(range(realizations)), cost.seconds["baseline"]
    return replace(
        cost,
        layouts={"baseline": Layout(with_realizations(fixed, plan))},
        core_hours=times.of_campaign(plan) / 3600,
        worker_start_seconds=0.0,
    )


class Sleeps:
    """Stands in for the skies and the large sums of one process's workers, and adds up the time of the skies."""

    def __init__(self, cost: Cost, scale: float, scatter: float) -> None:
        self.times, self.scale, self.scatter = cost.seconds["baseline"], scale, scatter
        self.layout, self.slept = cost.layouts["baseline"], list[float]()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        with (
            mock.patch.multiple(
                tasks, measure_block=self.measure, mean_field_estimates=self.estimates, sleeps=self, create=True
            ),
            mock.patch.multiple(tasks, summed=self.summed, mean_field_half=lambda skies, sums: self.summed(sums)),
            mock.patch.object(block, "mean_field_estimates", self.estimates),
        ):
            yield

    def measure(self, chain: Any, numbers: range, mean_field: Callable[[], Any], *_: Any, **__: Any) -> block.Results:
        times, in_share, count = self.times, chain.fixed.plan.in_share(numbers[0]), len(numbers)
        seconds = self._batch(
            count, times.inside if in_share else times.outside, times.for_any_batch[0 if in_share else 1]
        )
        if numbers[0] % 2 and not in_share:  # its neighbour is made again
            seconds += self._batch(1, times.sky, times.for_any_batch[1])
        self._work(BEFORE_MEAN_FIELD * seconds)
        mean_field()
        self._work((1 - BEFORE_MEAN_FIELD) * seconds)
        return {name: np.ones_like(values) for name, values in block.blank_results(chain, len(numbers)).items()}

    def estimates(self, chain: Any, skies: range, *_: Any) -> Iterator[Any]:
        for batch in chain.fixed.plan.batches(skies):
            self._work(self._batch(len(batch), self.times.mean_field, self.times.for_any_batch[2]))
        return iter(np.ones((len(skies), *Layout(chain.fixed.dataset).shape("mean_field")[1:]), np.complex64))

    def summed(self, terms: Iterator[Any]) -> Any:
        found = list(terms)
        time.sleep(self.scale * (len(found) + 1) * self.layout.bytes_of_a_sum() / BYTES_SUMMED_IN_A_SECOND)
        return found[0]

    def _batch(self, skies: int, seconds_for_each: float, for_any_batch: float) -> float:
        empty_rows = self.layout.plan.output.at_once - skies
        return seconds_for_each * (skies + for_any_batch * empty_rows) * random.lognormvariate(0, self.scatter)

    def _work(self, seconds: float) -> None:
        time.sleep(self.scale * seconds)
        self.slept.append(seconds)


def serve(address: str, count: int, sleeps: Sleeps) -> None:
    """Run so many workers in this process, until their scheduler closes."""

    async def workers() -> None:
        options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        started = [await Worker(address, nthreads=1, **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in started))

    logging.disable(logging.ERROR)
    with dask.config.set({f"distributed.{key}": value for key, value in QUIET.items()}), sleeps.in_place():
        asyncio.run(workers())


@contextmanager
def sleeping_workers(workers: int, sleeps: Sleeps) -> Iterator[Client]:
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **options))
        for first in range(0, workers, WORKERS_IN_A_PROCESS):
            arguments = cluster.scheduler_address, min(WORKERS_IN_A_PROCESS, workers - first), sleeps
            process = multiprocessing.get_context("spawn").Process(target=serve, args=arguments)
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        client = stack.enter_context(Client(cluster))
        client.wait_for_workers(workers, timeout=600)
        yield client


def sleeping(options: argparse.Namespace, folder: Path) -> None:
    """The store has the campaign's blocks and groups at lmax 9, since this machine cannot move its bytes faster."""
    cost, workers = cost_of(options.realizations, folder), options.workers
    predicted = Schedules(cost, threads=1).on(workers)
    scale = sized(options.seconds, tiny=1) / predicted.seconds
    campaign, run_stages, seconds = ground(smaller(9) | {"realizations": options.realizations}), runner.run_stages, []

    def timed_stages(*arguments: Any, **keywords: Any) -> None:
        start = time.perf_counter()
        run_stages(*arguments, **keywords)
        seconds.append((time.perf_counter() - start) / scale)

    with (
        sleeping_workers(workers, Sleeps(cost, scale, options.scatter)) as client,
        tempfile.TemporaryDirectory() as out,
    ):
        with mock.patch.object(runner, "run_stages", timed_stages):
            assert lenssim.run(campaign, Path(out, "store"), client, progress=False)["done"].all()
        by_process = dict(client.run(lambda: (os.getpid(), sum(tasks.sleeps.slept))).values())
    (wall,), busy = seconds, sum(by_process.values())
    print(
        f"{options.realizations} realizations on {workers} workers, {1 / scale:.3g} times as fast as on this processor"
    )
    row("  wall time in seconds, scaled back", [wall])
    row("  per cent of the cores' time that is busy", [100 * busy / (workers * wall)], at_least=least_busy(workers))
    row("  the same, less the work that cutting blocks adds", [100 * 3600 * cost.core_hours / (workers * wall)])
    row("  per cent busy by the dry run", [100 * predicted.busy])
    row("  the dry run's wall time over that", [predicted.seconds / wall], at_least=0.85, at_most=1.15)


def least_busy(workers: int) -> int:
    return 85 if workers <= 100 else 80


def simulated(options: argparse.Namespace, folder: Path) -> None:
    for realizations, workers in sized([(400, 100), (10_000, 1000)], tiny=[(12, 3)]):
        cost = cost_of(realizations, folder)
        seconds, busy = Schedules(cost, threads=1).on(workers)
        print(f"{realizations} realizations on {workers} workers, by simulation")
        row("  wall time in seconds", [seconds])
        row("  per cent of the cores' time that is busy", [100 * busy], at_least=least_busy(workers))
        row("  the same, less the work that cutting blocks adds", [100 * 3600 * cost.core_hours / (workers * seconds)])


def real(options: argparse.Namespace, folder: Path) -> None:
    """From the start of a new process to the end of its last task. The verdict is not counted."""
    settings = smaller(sized(options.lmax, tiny=9)) | sized({"realizations": 16}, tiny={"realizations": 1})
    settings |= {"biases.mean_field": sized(16, tiny=0), "biases.share": 0.5}
    with tempfile.TemporaryDirectory() as out:
        for workers, shape in sized([(2, "two workers"), (1, "one worker of two threads")], tiny=[(1, "one worker")]):
            (profile := Path(out, "profile.toml")).write_text(f"workers = {workers}\ncores = 2")
            predicted = in_fresh_process(dry_run, settings=settings, profile=str(profile))
            start = time.perf_counter()
            in_fresh_process(run, settings=settings, out=f"{out}/{workers}.zarr", profile=str(profile))
            seconds = time.perf_counter() - start
            row(f"{shape}: seconds of a real run", [seconds])
            row(f"{shape}: the dry run's wall time over that", [predicted / seconds], at_least=0.75, at_most=1.25)


def dry_run(settings: dict[str, Any], profile: str) -> float:
    """The wall time that the dry run prints."""
    with redirect_stdout(io.StringIO()) as printed:
        _print_dry_run(ground(settings), Path(profile), None)
    hours, minutes, seconds = map(int, re.findall(r"Wall time: (\d+):(\d+):(\d+)", printed.getvalue())[0])
    return 3600 * hours + 60 * minutes + seconds


def run(settings: dict[str, Any], out: str, profile: str | None = None) -> float:
    """The processor time of the driver, from the start of its process."""
    lenssim.run(ground(settings), out, cluster=profile, progress=False)
    return time.process_time()


def resume(options: argparse.Namespace, folder: Path) -> None:
    """The store has the real theory, and ones in the place of all that tasks would write."""
    fixed = theory(folder)
    layout = Layout(fixed)
    with tempfile.TemporaryDirectory() as out:
        prepare_store(location := Location.of(out), fixed)
        for name in layout.variables:
            for chunk in range(layout.chunk_count(name)):
                write_chunk(location, chunk, {name: np.ones(layout.chunks(name), layout.dtype(name))})
        seconds = in_fresh_process(run, settings={}, out=out)
        size = sum(path.stat().st_size for path in Path(out).rglob("*"))
    row("GB of the finished store", [size / 1e9], at_most=1)
    row("seconds of the driver's processor to resume it, with its imports", [seconds], at_most=10)


def main() -> None:
    parts = {part.__name__: part for part in (sleeping, simulated, real, resume)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the theory and the timed sample")
    parser.add_argument("--workers", type=int, default=100, help="that sleep")
    parser.add_argument("--realizations", type=int, default=400, help="for workers that sleep")
    parser.add_argument("--seconds", type=float, default=600, help="to which the dry run's wall time is scaled")
    parser.add_argument("--scatter", type=float, default=0.0, help="of each sleep, as a fraction")
    parser.add_argument("--lmax", type=int, default=1000, help="of the real runs")
    options = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as temporary:
        (folder := options.keep or Path(temporary)).mkdir(exist_ok=True)
        parts[options.part](options, folder)


if __name__ == "__main__":
    main()

"""How a campaign scales with workers and realizations, and what scheduling and storage cost. Needs two idle cores."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster, WorkerPlugin
from harness import describe_machine, in_fresh_process, in_rounds, peak_gigabytes, ratios, row, sized

import lenssim

TINY = [""]


class BlockClock(WorkerPlugin):
    """Adds up the time that a worker spends on physics."""

    name = "clock"

    def setup(self, worker: Any) -> None:
        from lenssim.execution import tasks

        block, worker.physics_seconds = tasks.measure_block, 0.0

        def timed_block(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            results = block(*arguments, **options)
            worker.physics_seconds += time.perf_counter() - start
            return results

        tasks.measure_block = timed_block


def campaign(lmax: int, realizations: int, workers: int) -> dict[str, float]:
    """From the call of `run` to its return, on workers that are already up."""
    settings = lenssim.Campaign(realizations=realizations, reconstruction={"lmax": lmax})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": sized(True, tiny=False)}
    local |= {"protocol": "tcp://"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(BlockClock())
        run, start, cpu = lenssim.run, time.perf_counter(), time.process_time()
        run(settings, Path(folder, "store"), client, progress=False)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        physics = sum(client.run(lambda dask_worker: dask_worker.physics_seconds).values())
        lenssim.validate(Path(folder, "store"))
    return {"seconds": seconds, "physics": physics, "driver_cpu": cpu, "gigabytes": peak_gigabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    rounds = parser.parse_args().rounds
    describe_machine()

    def measure(**cases: dict[str, int]) -> Iterator[dict[str, list[float]]]:
        results = in_rounds({name: partial(in_fresh_process, campaign, **case) for name, case in cases.items()}, rounds)
        return ({key: [result[key] for result in values] for key in values[0]} for values in results.values())

    large = sized({"lmax": 1000, "realizations": 48}, tiny={"lmax": 8, "realizations": 4})
    one, two = measure(one=large | {"workers": 1}, two=large | {"workers": 2})
    row("lmax 1000: seconds for 48 realizations, one worker", one["seconds"])
    row("lmax 1000: two workers over one", ratios(one["seconds"], two["seconds"]), at_least=1.8)
    outside = [100 * (1 - x) for x in ratios(one["physics"], one["seconds"])]
    row("lmax 1000: per cent of the time in planning, scheduling and storage", outside, at_most=5)
    counts = sized([2000, 20_000], tiny=[2, 20])
    few, many = measure(**{str(count): {"lmax": 8, "realizations": count, "workers": 2} for count in counts})
    row(
        "lmax 8: time for each realization, 20,000 over 2,000",
        [x / 10 for x in ratios(many["seconds"], few["seconds"])],
        at_most=1.2,
    )
    row("lmax 8: driver's peak GB with 2,000 realizations", few["gigabytes"])
    row("lmax 8: driver's peak memory, 20,000 over 2,000", ratios(many["gigabytes"], few["gigabytes"]), at_most=1.1)
    row("ms of the driver's and scheduler's processor time for each task", [x / 2.5 for x in many["driver_cpu"]])


if __name__ == "__main__":
    main()

"""A real worker's peak memory and time beside `--dry-run`'s, and the memory of validating a long campaign."""

import argparse
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from harness import describe_machine, in_fresh_process, peak_gigabytes, row, sized

import lenssim
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.campaign.variants import JointPlan
from lenssim.estimators import conjugate_gradients
from lenssim.execution import tasks
from lenssim.execution.cost import estimate_cost
from lenssim.simulation import optimal
from lenssim.simulation.memory import worker_memory
from lenssim.store.layout import Layout
from lenssim.store.location import Location
from lenssim.store.writing import prepare_store, write_chunk

TINY = ["""--settings '{"reconstruction.lmax": 8}'""", "--validation"]
REAL_SKY = {
    "sky.lensing": "exact",
    "experiment.preset": "planck",
    "experiment.mask": {"latitude": 20, "apodization": 2},
}
_SECONDS: list[float] = []


def _kernels() -> Any:
    import kernels  # which loads Numba, and so would add to a peak

    return kernels


def _counted_kernels() -> dict[str, list[float]]:
    return dict(_kernels().counted())


def _time_blocks(count_kernels: bool) -> None:
    """On the worker."""
    block = tasks.measure_block

    def timed(*arguments: Any, **options: Any) -> Any:
        if count_kernels and not _SECONDS:  # after the mean field
            _kernels().start_counting()
        start = time.process_time()
        result = block(*arguments, **options)
        _SECONDS.append(time.process_time() - start)
        return result

    tasks.measure_block = timed


def _shorten_solves() -> None:
    """On the worker. One iteration and its check in double precision need all the arrays that a whole solve needs."""
    optimal.TOLERANCE, conjugate_gradients._FALL = 1e30, 1.0


def _shorten_sweeps() -> None:
    """On the worker. The rings next to the equator fill every array of a transform, though with wrong numbers."""
    from lenssim.sphere.batched import bands

    sweep = bands.Sweeper.sweep
    bands.Sweeper.sweep = lambda self, tiles, *others: sweep(self, tiles[-bands._TILES_IN_WIDE_BAND :], *others)


def _seconds_in_blocks() -> float:
    return sum(_SECONDS)


def _campaign(file: str | None, settings: dict[str, Any], blocks: int) -> lenssim.Campaign:
    """A mean field takes the same memory however few its skies."""
    campaign = (lenssim.Campaign.from_toml(file) if file else lenssim.Campaign()).with_settings(settings)
    plan = JointPlan(campaign)
    few = {
        "realizations": blocks * plan.output.block_size,
        "biases.mean_field": min(2, plan.measurement.mean_field_skies),
    }
    return campaign.with_settings(few)


def on_a_worker(
    file: str | None, settings: dict[str, Any], blocks: int, shortened: str | None, count_kernels: bool = False
) -> dict[str, Any]:
    """Its peak, its processor time for each block, and any count of its kernels.

    "solves" or "sweeps" may be `shortened`.
    """
    campaign = _campaign(file, settings, blocks)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        client.run(_time_blocks, count_kernels)
        if shortened:
            client.run({"solves": _shorten_solves, "sweeps": _shorten_sweeps}[shortened])
        lenssim.run(campaign, Path(folder, "store"), client, progress=False)
        (peak,), (seconds,) = (client.run(f).values() for f in (peak_gigabytes, _seconds_in_blocks))
        (parts,) = client.run(_counted_kernels).values() if count_kernels else [{}]
    estimate = worker_memory(JointPlan(campaign)) / 1e9
    return {"peak": peak, "seconds": seconds / blocks, "estimate": estimate, "kernels": parts}


def dry_run_seconds(file: str | None, settings: dict[str, Any]) -> float:
    return estimate_cost(JointPlan(_campaign(file, settings, 1))).seconds_per_block


def compare(
    file: str | None,
    settings: dict[str, Any],
    blocks: int = 1,
    limit: float | None = None,
    *,
    shortened: str | None = None,
) -> None:
    found = in_fresh_process(on_a_worker, file=file, settings=settings, blocks=blocks, shortened=shortened)
    print(file or "", *(f"{key} = {json.dumps(value)};" for key, value in settings.items()))
    row("  worker's peak GB", [found["peak"]], at_most=limit)
    row("  --dry-run's memory over that peak", [found["estimate"] / found["peak"]])
    if not shortened:
        row("  processor seconds for a block", [found["seconds"]])
        seconds = in_fresh_process(dry_run_seconds, file=file, settings=settings)
        row("  --dry-run's time over those seconds", [seconds / found["seconds"]])


def synthetic_store(path: str, realizations: int, lmax: int) -> None:
    """A store of the full size, filled with random numbers: only its size matters here."""
    fixed = make_fixed(Plan(lenssim.Campaign(realizations=realizations, reconstruction={"lmax": lmax}))).dataset
    layout, location, rng = Layout(fixed), Location.of(path), np.random.default_rng(0)
    Path(path).mkdir()
    prepare_store(location, fixed)
    for block in layout.blocks:
        count = len(layout.numbers(block))
        values = {name: rng.random((count, *layout.shape(name)[1:])) for name in layout.measured}
        write_chunk(location, block, values | {"done": np.ones(count, bool)})


def validation_peak(path: str, realizations: int) -> float:
    if lenssim.validate(path).realizations != realizations:
        raise RuntimeError("not every realization was read")
    return peak_gigabytes()


def long_campaign() -> None:
    lmax, realizations = sized((2000, 10_000), tiny=(8, 8))
    with tempfile.TemporaryDirectory() as folder:  # 13 GB
        store = {"path": f"{folder}/store", "realizations": realizations}
        in_fresh_process(synthetic_store, lmax=lmax, **store)
        peak = in_fresh_process(validation_peak, **store)
    row(f"peak GB to validate {realizations:,} realizations to L = {lmax}", [peak], at_most=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", type=json.loads, nargs="+", help="measure these alone: JSON with dotted keys")
    parser.add_argument("--workflow", help="measure one block of this campaign file alone, with any --settings")
    parser.add_argument(
        "--shortened", choices=["solves", "sweeps"], help="with those, do one iteration or band of each"
    )
    parser.add_argument("--validation", action="store_true", help="measure the validation of a long campaign alone")
    arguments = parser.parse_args()
    describe_machine()
    if arguments.validation:
        long_campaign()
    elif arguments.settings or arguments.workflow:
        for settings in arguments.settings or [{}]:
            compare(arguments.workflow, settings, shortened=arguments.shortened)
    else:
        compare(None, {"reconstruction.lmax": 1000}, 2, 1.5)
        compare(
            None, {"reconstruction.lmax": 1000, "reconstruction.precision": "double", "output.block_size": 2}, 1, 1.5
        )
        compare(None, {"reconstruction.lmax": 3000}, 1, 6)
        for lmax, limit in ((1000, 3), (3000, 8)):
            real = {"reconstruction.lmax": lmax, **REAL_SKY}
            compare(None, real, 1, limit)
            compare(None, real | {"reconstruction.estimators": ["GMV"]}, 1, limit)
            compare(None, real | {"reconstruction.filter": "optimal"}, 1, limit, shortened="solves")
        long_campaign()


if __name__ == "__main__":
    main()

"""Peak memory of a real worker beside lenssim's estimate of it, and of the validation of a long campaign."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from harness import describe_machine, in_fresh_process, peak_gigabytes, row

import lenssim
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.simulation.memory import worker_memory
from lenssim.store.layout import Layout
from lenssim.store.location import Location
from lenssim.store.writing import prepare_store, write_chunk


def worker_peak(settings: dict[str, Any], blocks: int) -> tuple[float, float]:
    campaign = lenssim.Campaign().with_settings(settings)
    campaign = campaign.with_settings({"realizations": blocks * Plan(campaign).block_size})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        lenssim.run(campaign, Path(folder, "store"), client, progress=False)
        return max(client.run(peak_gigabytes).values()), worker_memory(Plan(campaign)) / 1e9


def synthetic_store(path: str, realizations: int, lmax: int) -> None:
    """A store of the full size, filled with random numbers: only its size matters here."""
    fixed = make_fixed(Plan(lenssim.Campaign(realizations=realizations, reconstruction={"lmax": lmax})))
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", type=json.loads, nargs="+", help="measure these alone: JSON with dotted keys")
    arguments = parser.parse_args()
    describe_machine()
    cases = [
        ({"reconstruction.lmax": 1000}, 2, 1.5),
        ({"reconstruction.lmax": 1000, "reconstruction.precision": "double", "output.block_size": 2}, 1, 1.5),
        ({"reconstruction.lmax": 3000}, 1, 6),
    ]
    for settings, blocks, limit in [(x, 1, None) for x in arguments.settings] if arguments.settings else cases:
        peak, estimate = in_fresh_process(worker_peak, settings=settings, blocks=blocks)
        described = ", ".join(f"{key.split('.')[-1]} {value}" for key, value in settings.items())
        row(f"worker's peak GB, {described} (estimated {estimate:.2f})", [peak], at_most=limit)
    if not arguments.settings:
        with tempfile.TemporaryDirectory() as folder:  # 13 GB
            store = {"path": f"{folder}/store", "realizations": 10_000}
            in_fresh_process(synthetic_store, lmax=2000, **store)
            row(
                "peak GB to validate 10,000 realizations to L = 2000",
                [in_fresh_process(validation_peak, **store)],
                at_most=1,
            )


if __name__ == "__main__":
    main()

"""The processor time of a baseline with four variants, over that of five separate campaigns on the same skies.

Both sides are whole runs into stores, by one worker in this process. The theory is computed once for each analysis on
either side, however many realizations follow, so the target is set on the time for the skies.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client
from harness import describe_machine, row

import lenssim
from lenssim.campaign.variants import JointPlan
from lenssim.execution import tasks
from lenssim.store.variants import analyses

TINY = ["--lmax 12"]
VARIANTS = {
    "sky50": {"experiment.mask": {"latitude": 30}},
    "sky35": {"experiment.mask": {"latitude": 40}},
    "temperature": {"reconstruction.estimators": ["TT"]},
    "polarization": {"reconstruction.estimators": ["POL"]},
}
_SECONDS: list[float] = []


def _timed(work: Callable[..., Any]) -> Callable[..., Any]:
    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.thread_time()
        result = work(*arguments, **options)
        _SECONDS.append(time.thread_time() - start)
        return result

    return timed


def _run(campaign: lenssim.Campaign, store: Path, client: Client) -> tuple[float, float]:
    """The seconds for the skies, and for the whole run."""
    _SECONDS.clear()
    start = time.process_time()
    lenssim.run(campaign, store, client, progress=False)
    return sum(_SECONDS), time.process_time() - start


def main(lmax: int, realizations: int, folder: Path) -> None:
    """The mean field has as many skies as there are realizations, as it has by default."""
    campaign = lenssim.Campaign(
        realizations=realizations,
        experiment={"mask": {"latitude": 20}},
        sky={"lensing": "exact"},
        reconstruction={"lmax": lmax},
        biases={"mean_field": realizations + realizations % 2},
        variants=VARIANTS,
    )
    tasks.measure_block, tasks.mean_field_sum = _timed(tasks.measure_block), _timed(tasks.mean_field_sum)
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with Client(processes=False, n_workers=1, threads_per_worker=1, memory_limit=0, **options) as client:
        small = {"variants": None, "reconstruction.lmax": 32, "reconstruction.transform": "batched"}
        _run(campaign.with_settings(small), folder / "so that compiling is not timed", client)
        separate = {}
        for name, plan in JointPlan(campaign).analyses.items():
            separate[name] = _run(plan.campaign, folder / f"{name}.zarr", client)
            row(f"{name} alone: seconds for the skies", [separate[name][0]])
        skies, whole = _run(campaign, folder / "joint.zarr", client)
    skies_apart, whole_apart = np.sum(list(separate.values()), axis=0)
    row("all in one campaign: seconds for the skies", [skies])
    row("  over those of five campaigns", [skies / skies_apart], at_most=0.6)
    row(f"  the same with theory, start and writing, at {realizations} realizations", [whole / whole_apart])
    for name, dataset in analyses(folder / "joint.zarr").items():
        alone = analyses(folder / f"{name}.zarr")["baseline"]["cl_corrected"].values
        row(f"{name}: largest difference from alone", [np.abs(dataset["cl_corrected"].values - alone).max()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=1000)
    parser.add_argument("--realizations", type=int, default=2)
    arguments = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as temporary:
        main(arguments.lmax, arguments.realizations, Path(temporary))

"""The verdict's false-alarm rate over many small, real campaigns, and the smallest errors that it catches."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import beta

import lenssim

KINDS: dict[str, dict[str, Any]] = {
    "plain": {},
    "paired, with curl": {"sky.paired": True, "reconstruction.curl": True},
    "fixed potential": {"sky.potential": "fixed"},
    "exact lensing": {"sky.lensing": "exact"},
    "masked": {"experiment.mask.latitude": 20, "biases.mean_field": 16},
}


def computed(settings: dict[str, Any]) -> xr.Dataset:
    return lenssim.simulate(lenssim.Campaign().with_settings(settings)).compute(scheduler="synchronous")


def fails(settings: dict[str, Any]) -> bool:
    return lenssim.validate(computed(settings)).verdict == "fail"


def false_alarms(campaigns: int, workers: int) -> None:
    """Seeds count up from 0, and each campaign has the fewest realizations that can pass."""
    with ProcessPoolExecutor(workers) as pool:
        for kind, settings in KINDS.items():
            count = campaigns if kind == "plain" else campaigns // 10
            small = settings | {"realizations": 8, "reconstruction.lmax": 48}
            failed = sum(pool.map(fails, [small | {"seed": seed} for seed in range(count)]))
            upper = beta.ppf(0.95, failed + 1, count - failed)
            print(f"{kind}: {failed} of {count} failed; the rate is under {upper:.2%} with 95% confidence", flush=True)


def smallest_error_caught(dataset: xr.Dataset, name: str, variable: str) -> float:
    """Scale one estimator's results up or down until the verdict is `fail`, and give the worse direction."""

    def caught(factor: float) -> bool:
        faulty = dataset.copy(deep=True)
        place = {"estimator": name} | ({"other": name} if variable == "noise" else {})
        faulty[variable].loc[place] *= factor
        return lenssim.validate(faulty).verdict == "fail"

    low, high = 1e-4, 0.5
    for _ in range(10):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if caught(1 + middle) and caught(1 - middle) else (middle, high)
    return high


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=4000, help="plain ones; a tenth as many of each other kind")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    false_alarms(arguments.campaigns, arguments.workers)
    dataset = computed({})
    for what, variable in (("A_L", "cl_cross"), ("N_L", "noise")):
        errors = [f"{name} {smallest_error_caught(dataset, name, variable):.2%}" for name in dataset.estimator.values]
        print(f"default campaign, smallest error caught in {what}: {', '.join(errors)}", flush=True)


if __name__ == "__main__":
    main()

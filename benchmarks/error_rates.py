"""The verdict's false-alarm rate over many real campaigns, and the smallest errors that it catches."""

import argparse
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import xarray as xr
from harness import row, sized
from scipy.stats import beta

import lenssim

TINY = [
    "--kinds plain reference files --parts small --campaigns 1 --workers 1",
    "--kinds exact --parts large caught --campaigns 1",
]

REAL_SKIES = ("exact", "masked", "both")
OTHER_KINDS = ("reference", "GMV", "hardened", "splits", "files", "optimal", "share")
# Noise as strong as the signal, so that a solve takes some ten iterations.
_FEW_ITERATIONS = {
    "experiment.noise_t": 20000,
    "experiment.noise_p": 100,
    "reconstruction.estimators": ["GMV"],
    "reconstruction.lmax": 24,
    "sky.lmax": 32,
    "biases": {"mean_field": 0, "pairs": False},
}


def settings_of(kind: str, folder: Path) -> dict[str, Any]:
    """The mask leaves 60% of the sky, with noise that varies threefold."""
    if not (depth := folder / "depth.fits").exists():
        hp.write_map(depth, 4 + 2 * hp.pix2vec(16, np.arange(12 * 16**2))[0], dtype=float)
        hp.write_map(folder / "mask.fits", np.clip(4 * hp.pix2vec(16, np.arange(12 * 16**2))[2] + 2, 0, 1), dtype=float)
    exact, mask, two = {"sky.lensing": "exact"}, folder / "mask.fits", {"reconstruction.estimators": ["TT", "EB"]}
    masked = {"experiment.mask": {"latitude": 19, "apodization": 10}, "experiment.depth": depth, "biases.mean_field": 8}
    return {
        "plain": {},
        "paired": {"sky.paired": True, "reconstruction.curl": True},
        "fixed": {"sky.potential": "fixed"},
        "exact": exact,
        "masked": masked,
        "both": exact | masked,
        "reference": exact | {"experiment.mask": mask, "biases": {"mean_field": 0, "pairs": False}} | two,
        "GMV": {"reconstruction.estimators": ["GMV"]},
        "hardened": {"reconstruction.harden": ["source", "mask"]} | two,
        "splits": {"experiment.splits": 4, "experiment.noise_t": 100, "reconstruction.estimators": ["EE"]},
        "share": {"realizations": 32, "reconstruction.lmax": 32, "biases": {"share": 0.25, "pairs": True}} | two,
        "files": {"sky.lmax": 64, "biases.pairs": False} | two,
        "optimal": {"experiment.mask": mask, "reconstruction.filter": "optimal"} | _FEW_ITERATIONS,
    }[kind]


def computed(settings: dict[str, Any]) -> xr.Dataset:
    return lenssim.simulate(lenssim.Campaign().with_settings(settings)).compute(scheduler="synchronous")


def of_a_pipeline(settings: dict[str, Any]) -> xr.Dataset:
    """With a function whose filters are tilted by 30% against ours, so that the difference has a scatter."""
    campaign = lenssim.Campaign().with_settings(settings)
    (response, total), lmax = lenssim.assumed_spectra(campaign), campaign.reconstruction.lmax
    tilt = 1 + 0.3 * np.arange(total.lmax + 1) / lmax
    tilted = total.replace(tt=total.tt * tilt, ee=total.ee * tilt, bb=total.bb * tilt)
    theirs = lenssim.Reconstructor(response, tilted, lmax=lmax, estimators=campaign.reconstruction.estimators)
    return lenssim.simulate(campaign, reconstruct=lambda skies, numbers: theirs(skies)).compute(scheduler="synchronous")


def from_files(settings: dict[str, Any]) -> xr.Dataset:
    """Of skies that healpy draws."""
    np.random.seed(settings["seed"])  # noqa: NPY002 (healpy draws from the global stream)
    cl = lenssim.read_spectra("okamoto-hu", lmax=settings["sky.lmax"])
    with tempfile.TemporaryDirectory() as folder:
        for number in range(settings["realizations"]):
            phi, sky = hp.synalm(cl.pp), np.array(hp.synalm([cl.tt, cl.ee, cl.bb, cl.te], new=True))
            np.save(f"{folder}/phi_{number}.npy", phi)
            np.save(f"{folder}/sky_{number}.npy", lenssim.lens_exact(sky, phi))
        files = {"sky": f"{folder}/sky_{{n}}.npy", "potential": f"{folder}/phi_{{n}}.npy"}
        return computed(settings | {"simulations": files})


def worst_failure(kind: str, settings: dict[str, Any]) -> str:
    dataset = {"reference": of_a_pipeline, "files": from_files}.get(kind, computed)(settings)
    return next((str(check.kind) for check in lenssim.validate(dataset).failures), "")


def small_campaigns(kind: str, settings: dict[str, Any], count: int, workers: int) -> str:
    """Seeds count up from 0, and each campaign has the fewest realizations that can pass."""
    small = [{"realizations": 8, "reconstruction.lmax": 48, "seed": seed} | settings for seed in range(count)]
    with ProcessPoolExecutor(workers) as pool:
        kinds = Counter(filter(None, pool.map(partial(worst_failure, kind), small)))
    failed = kinds.total()
    bound = beta.ppf(0.95, failed + 1, count - failed)
    row(f"{kind}: share of small campaigns that fail", [failed / count], at_most=0.01)
    return f"{failed} of {count} failed, {dict(kinds)}; under {bound:.2%} with 95% confidence"


def large_campaigns(settings: dict[str, Any], count: int) -> str:
    """Random subsets of one pool. Each is a correct campaign, in which a bias of the theory would show."""
    pool, size = sized(1200, tiny=6), sized(200, tiny=4)
    unlensed = lenssim.read_spectra("planck-2018")
    strong = {"spectra.unlensed": unlensed.replace(pp=30 * unlensed.pp), "spectra.lensed": "planck-2018"}
    sizes = {"realizations": pool, "reconstruction.lmin": 20, "reconstruction.lmax": sized(128, tiny=24)}
    sizes["sky.lmax"] = sized(200, tiny=32)
    dataset, rng = computed(settings | strong | sizes | {"biases.pairs": False}), np.random.default_rng(0)
    subsets = [dataset.isel(realization=np.sort(rng.choice(pool, size, replace=False))) for _ in range(count)]
    failed = sum(lenssim.validate(subset).verdict == "fail" for subset in subsets)
    whole, one = lenssim.validate(dataset), lenssim.validate(subsets[0])
    errors = [result.convergence["response", "EB"][-1][2] for result in (one, whole)]
    caught = smallest_error_caught(subsets[0], "EB", "A_L")
    return (
        f"{failed} of {count} failed, with EB known to {errors[0]:.2%} and an error of {caught:.2%} caught; "
        f"the whole pool, with EB known to {errors[1]:.2%}, has {len(whole.failures)} failed checks"
    )


def smallest_error_caught(dataset: xr.Dataset, name: str, what: str) -> float:
    """Scale one estimator's results up or down until the verdict is `fail`, and give the worse direction."""

    def caught(factor: float) -> bool:
        faulty = dataset.copy(deep=True)
        for variable in {"cl_cross", "cl_corrected_cross"} & set(dataset) if what == "A_L" else ["noise"]:
            faulty[variable].loc[{"estimator": name} | ({"other": name} if what == "N_L" else {})] *= factor
        return lenssim.validate(faulty).verdict == "fail"

    low, high = 1e-4, 0.5
    for _ in range(sized(10, tiny=1)):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if caught(1 + middle) and caught(1 - middle) else (middle, high)
    return high


def smallest_errors(settings: dict[str, Any]) -> str:
    sizes = {"realizations": sized(64, tiny=4), "reconstruction.lmax": sized(512, tiny=16)}
    dataset = computed(settings | sizes | {"biases.pairs": False, "biases.mean_field": 0})
    return "; ".join(
        f"{what} " + ", ".join(f"{x} {smallest_error_caught(dataset, x, what):.2%}" for x in dataset.estimator.values)
        for what in ("A_L", "N_L")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["plain", "paired", "fixed", *REAL_SKIES, *OTHER_KINDS])
    parser.add_argument("--parts", nargs="+", default=["small", "large", "caught"])
    parser.add_argument("--campaigns", type=int, default=600)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for kind in arguments.kinds:
            settings = settings_of(kind, Path(folder))
            if "small" in arguments.parts:
                print(
                    f"{kind}, small:",
                    small_campaigns(kind, settings, arguments.campaigns, arguments.workers),
                    flush=True,
                )
            if "large" in arguments.parts and kind in REAL_SKIES:
                print(f"{kind}, large:", large_campaigns(settings, arguments.campaigns), flush=True)
            if "caught" in arguments.parts and kind in ("plain", *REAL_SKIES):
                print(f"{kind}, smallest errors caught at the default size:", smallest_errors(settings), flush=True)


if __name__ == "__main__":
    main()

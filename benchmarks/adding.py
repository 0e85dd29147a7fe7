"""Kill runs that add a tracer, a variant or a template to a finished store. The baseline must validate as before."""

import argparse
import contextlib
import logging
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import healpy as hp
import numpy as np
from distributed import Client, LocalCluster
from harness import sized
from soak import digests

import lenssim
from lenssim.store.variants import analyses

TINY = ["--kills 1 --kinds tracer"]
KINDS = ("tracer", "variant", "template")
LMAX = 16


def campaigns(folder: Path) -> tuple[lenssim.Campaign, dict[str, lenssim.Campaign]]:
    """A tiny masked survey, and the same with each kind of addition."""
    hp.write_map(folder / "mask.fits", np.clip(1 + 2 * hp.pix2vec(8, np.arange(768))[2], 0, 1), dtype=float)
    ell = np.arange(2, 3 * LMAX)
    kappa = lenssim.read_spectra("okamoto-hu").pp[ell] * (ell * (ell + 1) / 2) ** 2
    for name, factor in (("cross", 3), ("power", 14)):
        np.savetxt(folder / f"{name}.txt", np.column_stack([ell, factor * kappa]))
    baseline = lenssim.Campaign(
        realizations=sized(16, tiny=4),
        sky={"lensing": "exact"},
        experiment={"mask": folder / "mask.fits"},
        reconstruction={"lmax": LMAX, "lmin_b": 9, "estimators": ["EB"]},
        biases={"mean_field": 4},
        output={"block_size": 2},
    )
    additions = {
        "tracer": {"tracers.galaxies": {name: folder / f"{name}.txt" for name in ("cross", "power")}},
        "variant": {"variants.low.reconstruction.lmax": 12},
        "template": {"delensing.lmax": 8},
    }
    return baseline, {kind: baseline.with_settings(settings) for kind, settings in additions.items()}


def files_in(store: Path) -> int:
    return sum(len(names) for _, _, names in os.walk(store))


def baseline_checks(store: Path) -> set[tuple[str, int, float]]:
    """The name, the count of realizations and the value of each check. Damage would show as a note."""
    result = lenssim.validate(store)
    if damage := [note for note in result.notes if "damaged" in note.lower()]:
        sys.exit(f"{store}: {damage}")
    return {(check.name, result.realizations, float(np.nan_to_num(check.value))) for check in result.checks}


def killed_run(campaign: lenssim.Campaign, store: Path, client: Client, files: int, rng: random.Random) -> None:
    """Start a driver, and kill it once the store has so many files. One time in three, its worker dies with it."""
    driver = multiprocessing.get_context("forkserver").Process(
        target=lenssim.run, args=(campaign, store, client.scheduler.address), kwargs={"progress": False}
    )
    (worker,) = worker_ids(client)
    driver.start()
    while driver.is_alive() and files_in(store) < files:
        time.sleep(0.003)
    driver.kill()
    if rng.random() < 1 / 3:
        os.kill(worker, signal.SIGKILL)
        while not any(pid != worker for pid in worker_ids(client)):
            time.sleep(0.2)
    driver.join()


def worker_ids(client: Client) -> list[int]:
    """Those of the workers' processes; none while one is being replaced."""
    with contextlib.suppress(OSError):
        return list(client.run(os.getpid).values())
    return []


def state_of(store: Path, finished: Path) -> str:
    """How far the addition to a copy of the `finished` store had got, in words."""
    baseline, *variants = analyses(store).values()
    if "unfinished" in baseline.attrs or not all(variant["done"].all() for variant in variants):
        return "among the blocks"
    return "at the end" if variants or baseline.attrs != analyses(finished)["baseline"].attrs else "during set-up"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=51)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lenssim.LenssimWarning)
    multiprocessing.set_forkserver_preload(["lenssim.execution.runner", "healpy"])
    rng, states = random.Random(options.seed), Counter[str]()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        folder = Path(name)
        baseline, larger = campaigns(folder)
        lenssim.run(baseline, finished := folder / "finished", client, progress=False)
        before = baseline_checks(finished)
        for kind in options.kinds:
            lenssim.run(larger[kind], whole := shutil.copytree(finished, folder / kind), client, progress=False)
            for trial in range(options.kills // len(options.kinds)):
                store = shutil.copytree(finished, folder / f"{kind}-{trial}")
                killed_run(larger[kind], store, client, rng.randint(files_in(finished) + 1, files_in(whole)), rng)
                if not before <= baseline_checks(store):
                    sys.exit(f"After kill {trial} while a {kind} was added, the baseline's checks have changed.")
                states[state_of(store, finished)] += 1
            lenssim.run(larger[kind], store, client, progress=False)
            if digests(store) != digests(whole):
                sys.exit(f"The last store with a {kind} differs from an undisturbed one, once it is complete.")
    moments = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    print(f"The baseline validated as before after each of {states.total()} kills: {moments}.")


if __name__ == "__main__":
    main()

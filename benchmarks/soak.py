"""Kill drivers and workers at random moments. Every store must end bit-identical to an undisturbed run's."""

import argparse
import contextlib
import hashlib
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
from harness import sized

TINY = ["--kills 1"]
# A tiny survey, so that a run has every step: creating, the mean field, blocks, and then extending.
SETTINGS = ["reconstruction.lmax=16", "experiment.mask.latitude=20", "output.block_size=2"]
SETTINGS += [f"biases.mean_field={sized(48, tiny=2)}"]
SIZES, WORKERS = sized(([41, 120], 2), tiny=([4], 1))
PATIENCE = 600


def start(store: Path, realizations: int) -> subprocess.Popen[bytes]:
    options = [f"--set={setting}" for setting in (*SETTINGS, f"realizations={realizations}")]
    with store.with_suffix(".log").open("a") as log:
        command = [sys.executable, "-m", "lenssim", "run", *options, f"--workers={WORKERS}", f"--out={store}"]
        return subprocess.Popen(command, stdout=log, stderr=log)


def digests(store: Path) -> dict[Path, str]:
    files = (file for file in store.rglob("*") if file.is_file())
    return {file.relative_to(store): hashlib.sha256(file.read_bytes()).hexdigest() for file in files}


def last_write(store: Path) -> int:
    with contextlib.suppress(FileNotFoundError):
        return max((folder.stat().st_mtime_ns for folder in store.iterdir() if folder.is_dir()), default=0)
    return 0


def wait_for_a_moment(driver: subprocess.Popen[bytes], store: Path, rng: random.Random) -> str:
    """Half of them are tied to a write, since a busy machine could spend every short wait on imports."""
    if rng.random() < 0.5:
        time.sleep(rng.uniform(0, 3))
        return "at any time"
    before, deadline = last_write(store), time.monotonic() + PATIENCE
    while last_write(store) == before and driver.poll() is None:
        if time.monotonic() > deadline:
            driver.kill()
            sys.exit(f"The run hangs:\n{store.with_suffix('.log').read_text()[-3000:]}")
        time.sleep(0.02)
    time.sleep(rng.uniform(0, 0.1))
    return "among writes"


def kill_one(driver: subprocess.Popen[bytes], rng: random.Random) -> str | None:
    with contextlib.suppress(psutil.NoSuchProcess):
        if rng.random() < 0.25:
            driver.kill()
            return "drivers" if driver.wait() == -signal.SIGKILL else None
        if workers := [x for x in psutil.Process(driver.pid).children() if "spawn_main" in " ".join(x.cmdline())]:
            rng.choice(workers).kill()
            return "workers"
    return None


def finish_under_fire(store: Path, realizations: int, kills: Counter[str], most: int, rng: random.Random) -> None:
    """A run may end in no other way than by our kill, or complete."""
    driver = start(store, realizations)
    while (status := driver.poll() if kills.total() < most else driver.wait(PATIENCE)) != 0:
        if status == -signal.SIGKILL:
            driver = start(store, realizations)
        elif status is not None:
            sys.exit(f"The run ended with status {status}:\n{store.with_suffix('.log').read_text()[-3000:]}")
        if kills.total() < most:
            moment = wait_for_a_moment(driver, store, rng)
            if driver.poll() is None and (victim := kill_one(driver, rng)):
                kills[f"{victim} {moment}"] += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, kills, stores = random.Random(options.seed), Counter[str](), 0
    with tempfile.TemporaryDirectory() as folder:
        if start(undisturbed := Path(folder, "undisturbed"), SIZES[-1]).wait():
            sys.exit(undisturbed.with_suffix(".log").read_text())
        while kills.total() < options.kills:
            store = Path(folder, str(stores := stores + 1))
            for realizations in SIZES:
                finish_under_fire(store, realizations, kills, options.kills, rng)
            if differing := {file for file, _ in digests(store).items() ^ digests(undisturbed).items()}:
                sys.exit(f"Store {stores} differs in {sorted(map(str, differing))}")
            tracebacks = store.with_suffix(".log").read_text().count("Traceback")
            print(f"{kills.total()} kills: store {stores} is bit-identical, with {tracebacks} tracebacks", flush=True)
    print(", ".join(f"{count} {what}" for what, count in sorted(kills.items())))


if __name__ == "__main__":
    main()

"""A campaign on files beside one that draws its skies, and the driver's memory against the number of files."""

import argparse
import os
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from distributed import Client, LocalCluster
from harness import describe_machine, in_fresh_process, in_rounds, peak_gigabytes, ratios, row, sized

import lenssim
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain

TINY = ["speed --rounds 1", "memory"]


def write_files(folder: Path, lmax: int, count: int) -> dict[str, str]:
    """Gaussian skies in double precision, as healpy writes them. Only their size matters here."""
    spectra, band = lenssim.read_spectra("okamoto-hu", kind="lensed"), lmax + min(lmax, 500)
    hp.write_alm(str(folder / "sky.fits"), hp.synalm([spectra.tt, spectra.ee, spectra.bb, spectra.te], band, new=True))
    hp.write_alm(str(folder / "phi.fits"), hp.synalm(spectra.pp, band))
    for number in range(count):
        for name in ("sky", "phi"):
            os.link(folder / f"{name}.fits", folder / f"{name}_{number}.fits")
    return {"sky": f"{folder}/sky_{{n}}.fits", "potential": f"{folder}/phi_{{n}}.fits"}


def block_seconds(settings: dict[str, Any]) -> float:
    """CPU time of a worker's second block."""
    plan = Plan(lenssim.Campaign().with_settings(settings))
    chain, size = build_chain(make_fixed(plan)), plan.output.block_size
    measure_block(chain, range(1))
    start = time.process_time()
    measure_block(chain, range(size, 2 * size))
    return time.process_time() - start


def driver_peak(potential: str, count: int, out: str) -> float:
    """Of a run and its verdict, with the potentials as their own estimates."""
    files = {"potential": potential, "estimates": {"TT": potential}}
    campaign = lenssim.Campaign(realizations=count, reconstruction={"lmax": 16}, simulations=files)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        lenssim.run(campaign, out, client, progress=False)
    if lenssim.validate(out).realizations != count:
        raise RuntimeError("not every realization was read")
    return peak_gigabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "memory"])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.what == "memory":
            counts = sized([100, 10_000], tiny=[2])
            files = write_files(Path(folder), 16, counts[-1])
            peaks = [
                in_fresh_process(driver_peak, potential=files["potential"], count=count, out=f"{folder}/{count}")
                for count in counts
            ]
            row(f"driver's peak with 10,000 files over 100 ({peaks[0]:.3f} GB)", [peaks[-1] / peaks[0]], at_most=1.1)
            return
        lmax = sized(1000, tiny=16)
        files = write_files(Path(folder), lmax, 20)
        for pairs in (False, True):
            drawn = {"realizations": 20, "reconstruction.lmax": lmax, "sky.lensing": "exact", "biases.pairs": pairs}
            forms = {"drawn": drawn, "files": drawn | {"simulations": files}}
            timers = {name: partial(in_fresh_process, block_seconds, settings=x) for name, x in forms.items()}
            seconds = in_rounds(timers, arguments.rounds)
            what = f"files over drawn skies ({np.median(seconds['drawn']):.1f} s a block), lmax {lmax}, pairs {pairs}"
            row(what, ratios(seconds["files"], seconds["drawn"]), at_most=1)


if __name__ == "__main__":
    main()

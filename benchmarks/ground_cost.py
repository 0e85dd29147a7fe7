"""What holes, two masks and beams, a Fourier cut and a transfer function add to a realization, on one thread.

    python benchmarks/ground_cost.py [LMAX [ROUNDS]]

Both campaigns lens exactly, and have a mask, uneven noise, Monte Carlo N0 and N1, and the default estimators.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
from harness import describe_machine, in_fresh_process, in_rounds, peak_gigabytes, ratios, row, sized

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain, prepared
from lenssim.simulation.memory import worker_memory

TINY = ["32 1"]
NSIDE, HOLES = sized((512, 2000), tiny=(128, 20))
CUT = sized({"m": 77, "ky": 50}, tiny={"m": 3, "ky": 2})


def write_inputs(folder: Path, lmax: int) -> None:
    holes = np.ones(12 * NSIDE**2, np.float32)
    for centre in np.random.default_rng(0).normal(size=(HOLES, 3)):
        holes[hp.query_disc(NSIDE, centre, np.radians(0.2))] = 0
    hp.write_map(folder / "holes.fits", holes)
    hp.write_map(folder / "depth.fits", 10 + 3 * hp.pix2vec(64, np.arange(12 * 64**2))[0], column_units="uK arcmin")
    np.save(folder / "transfer.npy", 1 - 0.2 * np.exp(-hp.Alm.getlm(lmax)[1] / 100))


def one_batch(folder: str, lmax: int, ground: bool) -> dict[str, float]:
    """Processor seconds for each realization, and the peak memory beside its estimate."""
    experiment = {"preset": "simons-observatory", "mask": {"latitude": 32}, "depth": f"{folder}/depth.fits"}
    if ground:
        experiment |= {"mask_p": {"latitude": 25}, "beam_fwhm_p": 2.0, "holes": f"{folder}/holes.fits"}
        experiment |= {"fourier_cut": CUT, "transfer": f"{folder}/transfer.npy"}
    plan = Plan(lenssim.Campaign(experiment=experiment, sky={"lensing": "exact"}, reconstruction={"lmax": lmax}))
    chain = build_chain(Fixed(prepared(plan)))
    measure_block(chain, range(1))  # loads the compiled code, and prepares what a worker keeps
    start = time.process_time()
    measure_block(chain, range(plan.output.at_once))
    seconds = (time.process_time() - start) / plan.output.at_once
    return {"seconds": seconds, "gigabytes": peak_gigabytes(), "estimate": worker_memory(plan) / 1e9}


def main(lmax: int = 1000, rounds: int = 3) -> None:
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder), lmax)
        run = partial(in_fresh_process, one_batch, folder=folder, lmax=lmax)
        results = in_rounds({"masked": partial(run, ground=False), "ground": partial(run, ground=True)}, rounds)
    for name, found in results.items():
        for what in ("seconds", "gigabytes", "estimate"):
            row(f"{name}: {what}", [each[what] for each in found])
    masked, ground = ([each["seconds"] for each in found] for found in results.values())
    row("time with every step, over that with a mask alone", ratios(ground, masked), at_most=1.3)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""A survey with three channels: the cost of a realization, and the measurement of maps that lenssim did not make.

    python benchmarks/channels.py cost [LMAX [ROUNDS]]

`cost` sets three channels with two foregrounds beside one map, on one thread, on the default sky and on a survey's.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
from harness import describe_machine, in_rounds, ratios, row

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import Chain, build_chain, prepared

TINY = ["cost 32 1"]
CHANNELS = {
    "f090": {"frequency": 93, "noise_t": 8, "beam_fwhm": 2.2},
    "f150": {"frequency": 145, "noise_t": 10, "beam_fwhm": 1.4},
    "f220": {"frequency": 225, "noise_t": 22, "beam_fwhm": 1.0},
}


def seconds_for_a_realization(chain: Chain) -> float:
    count, start = chain.fixed.plan.output.at_once, time.process_time()
    measure_block(chain, range(count))
    return (time.process_time() - start) / count


def cost(folder: Path, lmax: int = 1000, rounds: int = 3) -> None:
    ell, foregrounds = np.arange(2, 2 * lmax + 200), {}
    for name, power in {"tsz": 4 + 0 * ell, "cib": 10 * (ell / 3000) ** 0.8}.items():
        np.savetxt(folder / f"{name}.txt", np.column_stack([ell, power]))
        foregrounds[name] = {"power": {"file": folder / f"{name}.txt", "scaling": "Dl"}, "law": name}
    hp.write_map(folder / "hits.fits", 10 + 3 * hp.pix2vec(64, np.arange(12 * 64**2))[0], dtype=float)
    hits = {"file": folder / "hits.fits", "kind": "hits"}
    three = {"channels": CHANNELS, "foregrounds": foregrounds, "reconstruction.deproject": ["tsz"]}
    survey = {"sky.lensing": "exact", "experiment.mask": {"latitude": 32}, "experiment.depth": hits}
    for sky, settings in {"the default sky": {}, "a survey's sky": survey}.items():
        one = lenssim.Campaign(reconstruction={"lmax": lmax}).with_settings(settings)
        campaigns = {"one map": one, "three channels": one.with_settings(three)}
        if settings:
            campaigns["own depth maps"] = one.with_settings(three | {"channels.f090.depth": hits})
        chains = {name: build_chain(Fixed(prepared(Plan(each)))) for name, each in campaigns.items()}
        for chain in chains.values():
            measure_block(chain, range(1))  # loads the compiled code, and prepares what a worker keeps
        seconds = in_rounds({name: partial(seconds_for_a_realization, x) for name, x in chains.items()}, rounds)
        row(f"{sky}: seconds with one map", of_one := seconds.pop("one map"))
        for name, found in seconds.items():
            row(f"{sky}: {name} over one map", ratios(found, of_one), at_most=1.3 if name == "three channels" else None)


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as temporary:
        {"cost": cost}[sys.argv[1]](Path(temporary), *map(int, sys.argv[2:]))

"""What biases.share = 0.25 saves, and what it adds to the errors of a map's band powers.

    python benchmarks/share.py diagonal [LMAX [BATCH]]
    python benchmarks/share.py optimal [LMAX [BATCH]]
    python benchmarks/share.py errors [LMAX]

The survey is masked and exactly lensed, with GMV. A cost is the processor time of one batch in the share and one
outside it, in one process. The realizations of the share do the very work of a campaign with share = 1.
"""

import sys
import time

import numpy as np
from harness import describe_machine, row, sized

import lenssim
from lenssim.analysis.band_powers import BandSamples
from lenssim.campaign.plan import SHARE_RUN, Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain, prepared

TINY = ["diagonal 16 1", "optimal 8 1", "errors 12"]
SHARE = 0.25


def survey(lmax: int, **settings: object) -> lenssim.Campaign:
    campaign = lenssim.Campaign(
        realizations=sized(400, tiny=32),
        spectra={"unlensed": "planck-2018"},
        experiment={"preset": "planck", "mask": {"latitude": 20}},
        sky={"lensing": "exact"},
        reconstruction={"lmax": lmax, "estimators": ["GMV"]},
        biases={"share": SHARE},
    )
    return campaign.with_settings(settings)


def cost(kind: str, lmax: int = 1000, batch: int | None = None) -> None:
    plan = Plan(survey(lmax, **{"reconstruction.filter": kind, "output.block_size": batch}))
    chain, seconds = build_chain(Fixed(prepared(plan))), {}
    measure_block(chain, [SHARE_RUN])  # loads the compiled code, and prepares what a worker keeps
    for name, first in (("in the share", 0), ("outside it", SHARE_RUN)):
        start = time.process_time()
        measure_block(chain, range(first, first + plan.output.at_once))
        seconds[name] = (time.process_time() - start) / plan.output.at_once
        row(f"lmax {lmax}, {kind}: seconds for a realization {name}", [seconds[name]])
    inside, outside = seconds.values()
    ratio = SHARE + (1 - SHARE) * outside / inside
    row(f"share = {SHARE} over share = 1", [ratio], at_most=0.45 if kind == "optimal" else 0.55)


def errors(lmax: int) -> None:
    """Both campaigns have the same 400 skies. In one survey noise dominates the bands, and in the other the signal."""
    planck = lenssim.read_spectra("planck-2018")
    for name, strength in (("noise", 1), ("signal", 300)):
        strong = {"spectra.unlensed": planck.replace(pp=strength * planck.pp), "sky.lensing": "first-order"}
        found = []
        for share in (1, SHARE):
            campaign = survey(lmax, **strong, **{"biases.share": share, "experiment.preset": "cmb-s4"})
            dataset = lenssim.simulate(campaign).compute(scheduler="synchronous")
            found.append(np.sqrt(BandSamples.of(dataset).covariance()[0].diagonal()))
        growth = 100 * (max(found[1] / found[0]) - 1)
        row(f"{name} dominates: growth of a band's total error, at most, in %", [growth], at_most=2)


if __name__ == "__main__":
    describe_machine()
    part, *size = sys.argv[1:]
    if part == "errors":
        errors(int(*size or [100]))
    else:
        cost(part, *map(int, size))

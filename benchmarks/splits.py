"""A survey realization with splits, and realization-dependent N0, beside an earlier lenssim and beside lenspyx.

    python benchmarks/splits.py [--earlier CHECKOUT] [--lenspyx CHECKOUT]

The survey is that of real_skies.py, with four splits and a share of 0.25. Our time is that of whole blocks, inside
the share and outside it. lenspyx's is added up from its parts, as there. The targets are for commit edd2b6e as the
earlier lenssim, which made every cross term from a sum of skies.
"""

import argparse
import time
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import describe_machine, in_fresh_process, in_rounds, ratios, row

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import Chain, build_chain, prepared
from lenssim.simulation.remade import mixed_power

TINY = ["--lmax 32 --rounds 1 --block 2"]
SPLITS, SHARE = 4, 0.25
FIRST_OUTSIDE = 8  # the first realization that is not in the share
# What a realization takes, inside the share and outside it. "mask" counts skies, the splits' noise and the partners'.
PEERS_WORK = {
    "deflection": (2, 1),
    "lensing": (3, 1),
    "mask": (3 + SPLITS + 2, 1 + SPLITS),
    "one leg": (4, 1),
    "two legs": (9, 6.5),
}


def _chain(lmax: int) -> Chain:
    campaign = lenssim.Campaign(
        realizations=32,
        experiment={"preset": "planck", "mask": {"latitude": 20, "apodization": 10}, "splits": SPLITS},
        sky={"lensing": "exact"},
        reconstruction={"lmax": lmax, "estimators": ["GMV"], "transform": "batched"},
        biases={"share": SHARE},
    )
    return build_chain(Fixed(prepared(Plan(campaign))))


def ours(lmax: int, block: int) -> dict[str, float]:
    """Processor seconds for each realization inside the share and outside it, and for each sky of ordinary RDN0."""
    measure_block(_chain(32), [0])  # loads the compiled code
    chain = _chain(lmax)
    data = chain.skies([100])
    work = {
        "inside": partial(measure_block, chain, range(block)),
        "outside": partial(measure_block, chain, range(FIRST_OUTSIDE, FIRST_OUTSIDE + block)),
        "RDN0": partial(mixed_power, chain, range(block), None, data),
    }
    seconds = {}
    for name, call in work.items():
        start = time.process_time()
        call()
        seconds[name] = (time.process_time() - start) / block
    return seconds | {"realization": SHARE * seconds["inside"] + (1 - SHARE) * seconds["outside"]}


def imported_from() -> str:
    return str(Path(lenssim.__file__).parents[1])


def earlier(checkout: Path, **arguments: Any) -> dict[str, float]:
    with chdir(checkout):  # a fresh process imports from its working folder first
        if in_fresh_process(imported_from) != str(checkout):
            raise SystemExit(f"lenssim is not imported from {checkout}. Give the top of a checkout.")
        return in_fresh_process(ours, **arguments)


def peer(lmax: int, checkout: str) -> dict[str, float]:
    """Processor seconds for a realization by lenspyx alone: with its two-leg estimator, and with sums of skies."""
    from estimators import lenspyx_seconds
    from real_skies import peers

    parts = in_fresh_process(peers, lmax=lmax, path=None, nside=None)
    for name, two_legs in (("one leg", False), ("two legs", True)):
        parts[name] = in_fresh_process(lenspyx_seconds, lmax=lmax, checkout=checkout, two_legs=two_legs)
    seconds = {name: parts[name] * np.dot([SHARE, 1 - SHARE], counts) for name, counts in PEERS_WORK.items()}
    skies = seconds["deflection"] + seconds["lensing"] + seconds["mask"]
    by_sums = parts["one leg"] * np.dot([SHARE, 1 - SHARE], (19, 11.5))
    return {
        "two legs": skies + seconds["one leg"] + seconds["two legs"],
        "sums": skies + by_sums,
    }


def compare(lmax: int, options: argparse.Namespace) -> None:
    contestants = {"ours": partial(in_fresh_process, ours, lmax=lmax, block=options.block)}
    if options.earlier:
        contestants["earlier"] = partial(earlier, Path(options.earlier).resolve(), lmax=lmax, block=options.block)
    if options.lenspyx:
        contestants["lenspyx"] = partial(peer, lmax, options.lenspyx)
    results = in_rounds(contestants, options.rounds)

    def of(contestant: str, part: str) -> list[float]:
        return [result[part] for result in results[contestant]]

    print(f"lmax {lmax}, in blocks of {options.block}")
    for contestant, (first, *_) in results.items():
        for part in first:
            row(f"  {contestant}: seconds, {part}", of(contestant, part))
    for part, target in (("realization", 1.8), ("RDN0", 1.4)) if options.earlier else ():
        row(f"  {part}: times as fast as earlier", ratios(of("earlier", part), of("ours", part)), at_least=target)
    for way, target in (("two legs", 6), ("sums", None)) if options.lenspyx else ():
        speed = ratios(of("lenspyx", way), of("ours", "realization"))
        row(f"  realization: times as fast as lenspyx with {way}", speed, at_least=target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--earlier", metavar="FOLDER", help="a checkout of an earlier lenssim")
    parser.add_argument("--lenspyx", metavar="FOLDER", help="a checkout of carronj/lenspyx")
    parser.add_argument("--lmax", type=int, nargs="*", default=[1000, 2000])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--block", type=int, default=8, choices=[2, 4, 6, 8], help="realizations in our block")
    options = parser.parse_args()
    describe_machine()
    for lmax in options.lmax:
        compare(lmax, options)


if __name__ == "__main__":
    main()

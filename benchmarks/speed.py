"""Speed for each core, beside lenspyx and pytempura.

lenspyx's estimators are in its repository (carronj/lenspyx) and not in its wheel: give a checkout with --lenspyx.
lenspyx computes in double precision.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import describe_machine, in_fresh_process, in_rounds, peak_gigabytes, ratios, row, sized, timed

import lenssim
from lenssim.arrays import ComplexArray, Precision
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain
from lenssim.sky.gaussian import Component, Stream, draw_sky

TINY = ["--lmax 200 --rounds 1"]
FIVE = ["TT", "TE", "EE", "TB", "EB"]


def _spectra(lmax: int) -> tuple[lenssim.Spectra, lenssim.Spectra]:
    return lenssim.assumed_spectra(lenssim.Campaign(sky={"lensing": "exact"}, reconstruction={"lmax": lmax}))


def _skies(total: lenssim.Spectra, count: int, precision: Precision) -> ComplexArray:
    skies = np.empty((count, 3, (total.lmax + 1) * (total.lmax + 2) // 2), "c8" if precision == "single" else "c16")
    for number, sky in enumerate(skies):
        sky[:] = draw_sky(Stream(0, number, Component.CONTROL), total, precision)
    return skies


def _load_compiled_code() -> None:
    plan = Plan(lenssim.Campaign(reconstruction={"lmax": 16, "transform": "batched"}))
    measure_block(build_chain(make_fixed(plan)), [0])


def ours(lmax: int, precision: Precision, batch: int) -> dict[str, float]:
    """The five estimators, normalized, and MV. The time in the Legendre step is taken on the way."""
    from lenssim.sphere.batched import bands

    response, total = _spectra(lmax)
    skies = _skies(total, batch, precision)
    reconstruct = lenssim.Reconstructor(response, total, lmax=lmax, precision=precision)
    step, legendre = bands._legendre_step, [0.0]

    def timed_step(*arguments: Any) -> None:
        start = time.perf_counter()
        step(*arguments)
        legendre[0] += time.perf_counter() - start

    def call() -> None:
        legendre[0] = 0.0
        reconstruct(skies)

    if batch > 1:
        _load_compiled_code()
        bands._legendre_step = timed_step
    return {"seconds": timed(call) / batch, "legendre": legendre[0] / batch, "gigabytes": peak_gigabytes()}


def lenspyx_estimators(lmax: int, checkout: str) -> dict[str, float]:
    """The same five, filtered beforehand and not normalized."""
    sys.path.insert(0, checkout)
    import healpy as hp
    from lenspyx.qest.qest import eval_qe

    response, total = _spectra(lmax)
    fields = zip("teb", _skies(total, 1, "double")[0], (total.tt, total.ee, total.bb), strict=True)
    filtered = {name: hp.almxfl(alm, np.divide(1, cl, out=0 * cl, where=cl > 0)) for name, alm, cl in fields}
    weights = {name: getattr(response, name) for name in ("tt", "te", "ee", "bb")}
    keys = ("ptt", "p_te", "pee", "p_tb", "p_eb")
    return {"seconds": timed(lambda: [eval_qe(key, lmax, weights, lambda f: filtered[f].copy(), lmax) for key in keys])}


def matrix_product_rate() -> float:
    side = sized(3000, tiny=30)
    a = np.ones((side, side), np.float32)
    return 2 * side**3 / min(timed(lambda: a @ a) for _ in range(2))


def legendre_operations(lmax: int) -> float:
    """Those that cannot be avoided: 27 real maps, 4 for each coefficient and ring pair with m < l sinθ (2/π of all)."""
    return 27 * 4 * (lmax + 1) * (lmax + 2) / 2 * (0.75 * lmax) * 2 / np.pi


def noise_curves(lmax: int, peer: bool) -> float:
    response, total = _spectra(lmax)
    if not peer:
        return timed(lambda: lenssim.reconstruction_noise(response, total, lmax=lmax))
    import pytempura

    weights, filters = (
        {name: getattr(x, name.lower()) for name in ("TT", "TE", "EE", "BB")} for x in (response, total)
    )
    return timed(lambda: pytempura.get_norms(FIVE, weights, weights, filters, 2, lmax))


def realization(lmax: int, transform: str) -> float:
    """Seconds for each realization of a block: draws, lensing, two reconstructions and spectra."""
    plan = Plan(lenssim.Campaign(reconstruction={"lmax": lmax, "transform": transform}))
    chain, count = build_chain(make_fixed(plan)), plan.output.at_once
    _load_compiled_code()
    return timed(lambda: measure_block(chain, range(count))) / count


def estimators(lmax: int, checkout: str, rounds: int) -> None:
    batch = 16 if lmax <= 2000 else 8
    contestants = {
        "batched": partial(in_fresh_process, ours, lmax=lmax, precision="single", batch=batch),
        "lenspyx": partial(in_fresh_process, lenspyx_estimators, lmax=lmax, checkout=checkout),
        "single": partial(in_fresh_process, ours, lmax=lmax, precision="single", batch=1),
        "double": partial(in_fresh_process, ours, lmax=lmax, precision="double", batch=1),
        "BLAS": partial(in_fresh_process, matrix_product_rate),
    }
    skipped = ["lenspyx"] * (not checkout) + ["single"] * (lmax > 2000)
    results = in_rounds({name: run for name, run in contestants.items() if name not in skipped}, rounds)
    rates = results.pop("BLAS")
    seconds = {name: [result["seconds"] for result in values] for name, values in results.items()}
    for name, values in seconds.items():
        row(f"lmax {lmax}: seconds for each sky, {name}", values)
    targets = {"batched": 6, "single": 2.5, "double": 1.7} if lmax <= 2000 else {"batched": 4, "double": None}
    for name, target in targets.items() if checkout else ():
        row(
            f"lmax {lmax}: times as fast as lenspyx, {name}", ratios(seconds["lenspyx"], seconds[name]), at_least=target
        )
    row(f"lmax {lmax}: peak GB, batch of {batch}", [result["gigabytes"] for result in results["batched"]], at_most=6)
    achieved = [legendre_operations(lmax) / result["legendre"] for result in results["batched"]]
    row(f"lmax {lmax}: Legendre step over float32 BLAS ({np.median(rates) / 1e9:.0f} GFLOP/s)", ratios(achieved, rates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lenspyx", metavar="FOLDER", default="", help="without it, that comparison is left out")
    parser.add_argument("--lmax", type=int, nargs="*", default=[1000, 2000, 3000])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.lenspyx and not Path(arguments.lenspyx, "lenspyx", "qest").is_dir():
        parser.error(f"{arguments.lenspyx} has no folder lenspyx/qest. Give the top of a checkout of carronj/lenspyx.")
    describe_machine()
    curves = partial(in_fresh_process, noise_curves, lmax=sized(3000, tiny=16))
    noise = in_rounds({peer: partial(curves, peer=peer) for peer in (0, 1)}, arguments.rounds)
    row("lmax 3000: seconds for A_L and the whole N_L", noise[0])
    row("lmax 3000: that over pytempura's five norms", ratios(noise[0], noise[1]), at_most=0.1)
    block = partial(in_fresh_process, realization, lmax=sized(1000, tiny=16))
    paths = {name: partial(block, transform=name) for name in ("batched", "ducc0")}
    campaign = in_rounds(paths, arguments.rounds)
    row("lmax 1000: realizations for each core-hour, batched", [3600 / seconds for seconds in campaign["batched"]])
    row("lmax 1000: that over the ducc0 path", ratios(campaign["ducc0"], campaign["batched"]), at_least=1.7)
    for lmax in arguments.lmax:
        estimators(lmax, arguments.lenspyx, arguments.rounds)


if __name__ == "__main__":
    main()

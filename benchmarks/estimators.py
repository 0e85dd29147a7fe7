"""GMV beside lenspyx's, and what a choice of estimators saves. Times are CPU seconds for each sky.

lenspyx's estimators are in its repository (carronj/lenspyx) and not in its wheel: give a checkout with --lenspyx.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from harness import describe_machine, in_fresh_process, in_rounds, ratios, row

import lenssim
from lenssim.sky.gaussian import Component, Stream, draw_sky

TINY = ["--lmax 16 --rounds 1"]
BATCH = 16


def _spectra(lmax: int) -> tuple[lenssim.Spectra, lenssim.Spectra]:
    return lenssim.assumed_spectra(lenssim.Campaign(sky={"lensing": "exact"}, reconstruction={"lmax": lmax}))


def _cpu_seconds(call: Callable[[], object]) -> float:
    """A call under 10 s is made again, and the second one counts."""
    for _ in range(2):
        start = time.process_time()
        call()
        if (seconds := time.process_time() - start) > 10:
            break
    return seconds


def _lenspyx_gmv(lmax: int, checkout: str, two_legs: bool = False) -> tuple[Any, Callable[[], Any]]:
    """A sky, and lenspyx's unnormalized GMV of it, filtered beforehand. With `two_legs`, it takes the sky for two."""
    sys.path.insert(0, checkout)
    from lenspyx.qest.qest import eval_qe

    response, total = _spectra(lmax)
    t, e, b = sky = draw_sky(Stream(0, 0, Component.CONTROL), total, "double")
    used = np.arange(lmax + 1) >= 2
    scale = used / np.where(used, total.tt * total.ee - total.te**2, 1)
    filtered = {
        "t": hp.almxfl(t, total.ee * scale) - hp.almxfl(e, total.te * scale),
        "e": hp.almxfl(e, total.tt * scale) - hp.almxfl(t, total.te * scale),
        "b": hp.almxfl(b, used / np.where(used, total.bb, 1)),
    }
    weights = {name: getattr(response, name) for name in ("tt", "te", "ee", "bb")}
    second = (lambda field: filtered[field].copy()) if two_legs else None
    return sky, lambda: eval_qe("p", lmax, weights, lambda field: filtered[field].copy(), lmax, get_alm2=second)


def lenspyx_seconds(lmax: int, checkout: str, two_legs: bool = False) -> float:
    return _cpu_seconds(_lenspyx_gmv(lmax, checkout, two_legs)[1])


def lenspyx_difference(lmax: int, checkout: str) -> list[float]:
    """The largest relative rms difference at any L, of the gradient and of the curl."""
    sky, theirs = _lenspyx_gmv(lmax, checkout)
    reconstruct = lenssim.Reconstructor(*_spectra(lmax), lmax=lmax, estimators=["GMV"], curl=True)
    ours, result = reconstruct(sky), []
    for prefix, raw in zip(("", "curl_"), theirs(), strict=True):
        expected = hp.almxfl(raw, np.nan_to_num(reconstruct.theory[prefix + "normalization"].values[0], posinf=0))
        result.append(float(np.sqrt(hp.alm2cl(ours[prefix + "GMV"] - expected)[2:] / hp.alm2cl(expected)[2:]).max()))
    return result


def our_seconds(lmax: int, **choice: Any) -> float:
    response, total = _spectra(lmax)
    skies = np.array([draw_sky(Stream(0, number, Component.CONTROL), total, "single") for number in range(BATCH)])
    lenssim.Reconstructor(response, total, lmax=min(lmax, 200), precision="single")(
        skies[:2]
    )  # loads the compiled code
    reconstruct = lenssim.Reconstructor(response, total, lmax=lmax, precision="single", **choice)
    return _cpu_seconds(lambda: reconstruct(skies)) / BATCH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lenspyx", metavar="FOLDER", default="", help="without it, that comparison is left out")
    parser.add_argument("--lmax", type=int, nargs="*", default=[1000, 2000])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if (checkout := arguments.lenspyx) and not Path(checkout, "lenspyx", "qest").is_dir():
        parser.error(f"{checkout} has no folder lenspyx/qest. Give the top of a checkout of carronj/lenspyx.")
    describe_machine()
    if checkout:
        differences = in_fresh_process(lenspyx_difference, lmax=500, checkout=checkout)
        for part, difference in zip(("gradient", "curl"), differences, strict=True):
            row(f"lmax 500: GMV's {part} against lenspyx's, worst L", [difference], at_most=1e-6)
    for lmax in arguments.lmax:
        ours = partial(in_fresh_process, our_seconds, lmax=lmax)
        contestants = {"default": ours, **{name: partial(ours, estimators=[name]) for name in ("TT", "GMV")}}
        if checkout:
            contestants["lenspyx"] = partial(in_fresh_process, lenspyx_seconds, lmax=lmax, checkout=checkout)
        seconds = in_rounds(contestants, arguments.rounds)
        for name, values in seconds.items():
            row(f"lmax {lmax}: seconds for each sky, {name}", values)
        row(f"lmax {lmax}: TT alone, times cheaper", ratios(seconds["default"], seconds["TT"]), at_least=3)
        if checkout:
            row(f"lmax {lmax}: GMV, times as fast as lenspyx", ratios(seconds["lenspyx"], seconds["GMV"]), at_least=3.5)


if __name__ == "__main__":
    main()

"""What output.diagnostics adds to the time of a realization, and to the size of a store."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
from harness import describe_machine, in_rounds, ratios, row
from mutants import edited

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.execution.read_back import ReadBack
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain, prepared
from lenssim.store.layout import Layout

TINY = ["--lmax 16 --rounds 1"]


def seconds_for_a_block(chain: Any) -> float:
    start = time.process_time()
    measure_block(chain, chain.fixed.plan.numbers)
    return time.process_time() - start


def compare(what: str, campaign: lenssim.Campaign, function: Any, rounds: int) -> None:
    plans = {flag: Plan(campaign.with_settings({"output.diagnostics": flag == "with"})) for flag in ("with", "without")}
    fixed = {flag: prepared(plan, function) for flag, plan in plans.items()}
    runs = {flag: partial(seconds_for_a_block, build_chain(Fixed(each), function)) for flag, each in fixed.items()}
    in_rounds(runs, 1)  # which compiles
    seconds = in_rounds(runs, rounds)
    row(f"{what}: time", ratios(seconds["with"], seconds["without"]), at_most=1.15)
    row(f"{what}: store", [Layout(fixed["with"]).nbytes() / Layout(fixed["without"]).nbytes()], at_most=1.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, nargs="+", default=[200, 512])
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    describe_machine()
    for lmax in arguments.lmax:
        six = lenssim.Campaign(realizations=8, reconstruction={"lmax": lmax})
        eb = six.with_settings({"reconstruction.estimators": ["EB"]})
        with tempfile.TemporaryDirectory() as name:
            folder, fixed = Path(name), Fixed(prepared(Plan(eb)))
            ReadBack(fixed.plan, folder, ["EB"], None, partners=False).write(fixed)
            lenspyx = edited()["Estimator"](folder)
            chain = build_chain(fixed)
            for n, (sky, phi) in enumerate(zip(chain.skies(range(8)), chain.source.potentials(range(8)), strict=True)):
                for kind, alm in {"sky": sky, "phi": phi, "EB": lenspyx(sky.astype(complex))[0]}.items():
                    hp.write_alm(str(folder / f"{kind}_{n}.fits"), list(alm) if kind == "sky" else alm)
            files = {"sky": folder / "sky_{n}.fits", "potential": folder / "phi_{n}.fits", "observed": True}
            files["estimates"] = {"EB": folder / "EB_{n}.fits"}
            ours = lenssim.Reconstructor(*lenssim.assumed_spectra(six), lmax=lmax, precision="single")
            cases = {
                "our six estimators": (six, None),
                "the lenspyx pipeline as a function": (eb, lambda sky, lenspyx=lenspyx: {"EB": lenspyx(sky)[0]}),
                "its FITS files": (eb.with_settings({"simulations": files}), None),
                "six estimators as fast as ours, as a function": (six, lambda skies, numbers, ours=ours: ours(skies)),
            }
            for what, (campaign, function) in cases.items():
                compare(f"lmax {lmax}, {what}", campaign, function, arguments.rounds)


if __name__ == "__main__":
    main()

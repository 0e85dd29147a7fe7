"""The core-hours of a whole analysis of ACT's size by `--dry-run`, and one real block of it on a worker.

The analysis is workflows/ground-full.toml with ten variants. At its full size this takes 45 minutes. A lower `--lmax`
runs a scale model, whose time is scaled up by the dry run's own rule. The whole's dry run takes its sample at 1000.
"""

import argparse
from pathlib import Path
from typing import Any

import kernels
import numpy as np
from harness import describe_machine, in_fresh_process, row, sized
from memory import on_a_worker

import lenssim
from lenssim.campaign.variants import JointPlan
from lenssim.execution import cost
from lenssim.simulation.memory import worker_memory

TINY = ["--lmax 60 --block 1"]
WORKFLOW, LMAX = str(Path(__file__).parents[1] / "workflows" / "ground-full.toml"), 3000


def settings_for(lmax: int, options: argparse.Namespace) -> dict[str, Any]:
    """What changes in the workflow: its variants, and its multipoles in proportion to `lmax`."""

    def scaled(ell: int) -> int:
        return ell * lmax // LMAX

    def masked(latitude: float) -> dict[str, Any]:
        return {f"experiment.{key}": {"latitude": latitude, "apodization": 3} for key in ("mask", "mask_p")}

    variants = {
        "temperature": {"reconstruction.estimators": ["TT"]},
        "polarization": {"reconstruction.estimators": ["POL"]},
        "hardened": {"reconstruction.harden": ["source"]},
        "smaller": masked(55),
        "larger": masked(40),
        "cut": {"experiment.fourier_cut": {"m": scaled(154), "ky": scaled(100)}},
        **{f"lmin{ell}": {"reconstruction.lmin": scaled(ell)} for ell in (800, 1000)},
        **{f"lmax{ell}": {"reconstruction.lmax": scaled(ell)} for ell in (2000, 2500)},
    }
    base = JointPlan(lenssim.Campaign.from_toml(WORKFLOW))
    limits = {"sky.lmax": base.sky.lmax, "reconstruction.lmax_phi": base.multipoles.lmax_phi}
    limits |= {"reconstruction.lmin": base.multipoles.lmin_t, "reconstruction.lmax": LMAX}
    limits |= {"experiment.fourier_cut.m": 77, "experiment.fourier_cut.ky": 50}
    settings: dict[str, Any] = {key: scaled(value) for key, value in limits.items()}
    if options.no_splits:
        settings["experiment.splits"] = None
    block = options.block or (None if lmax == LMAX else _plan(settings_for(LMAX, options)).output.block_size)
    return settings | {"variants": variants, "output.block_size": block}


def _plan(settings: dict[str, Any]) -> JointPlan:
    return JointPlan(lenssim.Campaign.from_toml(WORKFLOW).with_settings(settings))


def dry_run(settings: dict[str, Any]) -> dict[str, Any]:
    plan = _plan(settings)
    found = cost.estimate_cost(plan)
    inside, outside, mean_field = (
        sum(getattr(times, kind) for times in found.seconds.values()) for kind in ("inside", "outside", "mean_field")
    )
    in_share = int(plan.in_share(np.array(plan.numbers)).sum())
    kinds = {
        "realizations with partner and control skies": inside * in_share,
        "other realizations": outside * (len(plan.numbers) - in_share),
        "the mean field": mean_field * plan.measurement.mean_field_skies,
    }
    return {"hours": found.core_hours, "seconds": found.seconds_per_block, "kinds": kinds}


def show_kernels(counts: dict[str, list[float]], seconds: float) -> None:
    """Each kernel's share of a block that took so many `seconds`, and its rate beside the highest."""
    highest = in_fresh_process(kernels.highest_rates)
    print("  limits:", ", ".join(f"{rate / 1e9:.3g}e9 {kind} a second" for kind, rate in highest.items()))
    for part, (own, work) in counts.items():
        if own:
            limit = kernels.LIMITS[part]
            of_limit = work / own / highest[limit]
            print(f"  {part}: {own / seconds:.1%} of the time, at {of_limit:.0%} of the limit in {limit}")
    print(f"  the rest: {1 - sum(own for own, _ in counts.values()) / seconds:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=LMAX, help="of the model that is run")
    parser.add_argument("--block", type=int, help="realizations in a block, if not the default")
    parser.add_argument("--no-splits", action="store_true", help="leave out the cross-only power")
    options = parser.parse_args()
    describe_machine()
    settings = settings_for(options.lmax, options)
    settings["variants"] = sized(settings["variants"], tiny={"temperature": settings["variants"]["temperature"]})
    estimate = in_fresh_process(dry_run, settings=settings)
    growth = cost._work(LMAX) / cost._work(options.lmax)
    row(f"lmax {LMAX}: core-hours of the whole analysis, by --dry-run", [growth * estimate["hours"]], at_most=70)
    for kind, seconds in estimate["kinds"].items():
        row(f"  {kind}", [growth * seconds / 3600])
    row(
        f"lmax {LMAX}: GB for a worker, by --dry-run",
        [worker_memory(_plan(settings_for(LMAX, options))) / 1e9],
        at_most=10,
    )
    found = in_fresh_process(
        on_a_worker, file=WORKFLOW, settings=settings, blocks=1, shortened=None, count_kernels=True
    )
    print(f"lmax {options.lmax}: a real block of {_plan(settings).output.block_size}, with partner and control skies")
    row("  processor seconds", [found["seconds"]])
    row("  --dry-run's time over those", [estimate["seconds"] / found["seconds"]])
    row("  worker's peak GB", [found["peak"]])
    row("  --dry-run's memory over that", [found["estimate"] / found["peak"]], at_least=1)
    show_kernels(found["kernels"], found["seconds"])


if __name__ == "__main__":
    main()

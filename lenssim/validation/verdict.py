"""The verdict on a campaign: pass, fail or inconclusive."""

import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray, IntArray
from lenssim.campaign.plan import Plan, plan_of
from lenssim.errors import InputError
from lenssim.files.prediction import Prediction, read_prediction
from lenssim.store.layout import Layout
from lenssim.store.reading import DatasetOrStore, as_dataset, done_flags, fixed_part, whole_values
from lenssim.validation.checks import Check, DuplicateTally, ModeTally, ProbeTally
from lenssim.validation.probes import probes
from lenssim.validation.statistics import critical_t

# The promise is 1%. Half of it is kept back, because band powers are not exactly Gaussian.
FALSE_ALARM_BUDGET = 0.005
TOLERANCE = 0.01
MIN_REALIZATIONS = 8

Verdict = Literal["pass", "fail", "inconclusive"]


@dataclass(frozen=True)
class Validation:
    """A verdict and its grounds. A judged check fails when its p-value is below `level`."""

    verdict: Verdict
    summary: str
    notes: list[str]
    realizations: int
    planned: int
    realizations_needed: int | None
    tolerance: float
    level: float
    checks: list[Check] = field(repr=False)
    convergence: dict[tuple[str, str], list[tuple[int, float, float]]] = field(repr=False)

    @property
    def failures(self) -> list[Check]:
        """The most significant first."""
        failed = (check for check in self.checks if check.status == "failed")
        return sorted(failed, key=lambda check: np.nan_to_num(check.p_value))

    def to_dict(self) -> dict[str, Any]:
        """What `lenssim validate --json` prints. NaN and infinity become None."""
        checks = [{"name": check.name, **{k: _finite(v) for k, v in asdict(check).items()}} for check in self.checks]
        heading = {key: value for key, value in vars(self).items() if key not in ("checks", "convergence")}
        return heading | {"failures": [check.name for check in self.failures], "checks": checks}

    def __str__(self) -> str:
        return f"{self.verdict}: {self.summary}"


def validate(
    dataset: DatasetOrStore, *, prediction: str | os.PathLike[str] | None = None, tolerance: float = TOLERANCE
) -> Validation:
    """Judge a campaign's dataset or store against its theory, or against a table of A_L and N_L. It is streamed.

    A pass needs every check to hold, and the standard errors of the overall response and noise to be under `tolerance`.
    """
    if not isinstance(tolerance, int | float) or not 0 < tolerance <= 1:
        raise InputError(f"tolerance = {tolerance!r} is out of range. Give a fraction above 0, such as 0.01 for 1%.")
    dataset = as_dataset(dataset)
    plan, fixed = plan_of(dataset), fixed_part(dataset)
    table = None if prediction is None else _prediction(Path(prediction), fixed)
    done, damaged = done_flags(dataset)
    with np.errstate(all="ignore"):
        tallies = [ProbeTally(probe, plan.mean_field_skies) for probe in probes(fixed, table)]
    others: list[ModeTally | DuplicateTally] = [DuplicateTally(fixed_potential=plan.fixed_potential)]
    if "mode_residual" in dataset:
        others.insert(0, ModeTally(fixed, int(done.sum())))
    used = np.zeros_like(done)
    for rows, whole, values in whole_values(dataset, done):
        used[rows] = whole
        for tally in (*tallies, *others):
            tally.add(values)
    count, damaged = int(used.sum()), damaged | (done & ~used)
    checks = [check for tally in (*tallies, *others) for check in tally.checks()] if count else []
    checks += _finite_theory(fixed)
    level = FALSE_ALARM_BUDGET / max(1, sum(check.status != "measured" for check in checks))
    checks = [replace(c, status="failed") if c.status == "ok" and not c.p_value >= level else c for c in checks]
    precise = [tally for tally in tallies if tally.probe.precise and count]
    result = Validation(
        verdict="inconclusive",
        summary="",
        notes=list(_notes(dataset, plan, table, done, damaged)),
        realizations=count,
        planned=len(done),
        realizations_needed=None,
        tolerance=tolerance,
        level=level,
        checks=checks,
        convergence={(tally.probe.kind, tally.probe.subject): tally.history for tally in precise},
    )
    return _decided(result, plan, precise, int(damaged.sum()))


def _decided(result: Validation, plan: Plan, precise: list[ProbeTally], damaged: int) -> Validation:
    count, judged = result.realizations, sum(check.status != "measured" for check in result.checks)
    if failures := result.failures:
        return replace(
            result,
            verdict="fail",
            summary=f"{len(failures)} of {judged} checks failed, most of all {failures[0].name}.",
        )
    if damaged:
        return replace(
            result, summary=f"{damaged} realizations are damaged or NaN; the same `lenssim run` recomputes them."
        )
    if plan.fixed_potential and not plan.paired:
        return replace(
            result, summary="at a fixed potential only paired estimates are unbiased; set sky.paired = true."
        )
    if count < 2:
        summary = f"errors need at least 2 realizations, and a pass {MIN_REALIZATIONS}; there are {count}."
        return replace(result, summary=summary, realizations_needed=max(MIN_REALIZATIONS, result.planned))
    if not any("response" in tally.probe.kind for tally in precise):
        return replace(result, summary="no estimator has a response to check at these multipoles.")
    worst = max(precise, key=lambda tally: tally.moments.error[-1])
    error = float(worst.moments.error[-1])
    precision = f"the largest overall error, of {worst.probe.kind} {worst.probe.subject}, is {error:.2%}"
    if error <= result.tolerance and count >= MIN_REALIZATIONS:
        reach = critical_t(result.level, count)
        summary = f"all {judged} checks hold at {reach:.1f} standard errors, and {precision}."
        return replace(result, verdict="pass", summary=summary)
    # The error is itself uncertain, so this allows for its being two standard deviations larger.
    needed = max(MIN_REALIZATIONS, math.ceil(count * (error / result.tolerance) ** 2 * (1 + 2 * (2 / count) ** 0.5)))
    why = f"{precision}, above the tolerance of {result.tolerance:.2%}"
    why = why if error > result.tolerance else f"a pass needs {MIN_REALIZATIONS} realizations"
    summary = f"no check failed, but {why}. About {needed} realizations would settle it."
    return replace(result, summary=summary, realizations_needed=needed)


def _finite_theory(fixed: xr.Dataset) -> list[Check]:
    """A NaN in the theory would otherwise just take its multipole out of the bands."""
    broken = [str(name) for name, values in fixed.data_vars.items() if np.isnan(values.values).any()]
    broken += ["noise"] * bool((np.einsum("iiL->iL", fixed["noise"].values) < 0).any())
    subject = f"({', '.join(broken)} is NaN or negative)" if broken else "(no NaN)"
    return [Check("finite theory", subject, 0, 0, True, len(broken), 0.0, 0.0, 0.0 if broken else 1.0)]


def _prediction(path: Path, fixed: xr.Dataset) -> Prediction:
    table, names = read_prediction(path, fixed.sizes["L"] - 1), set(fixed["estimator"].values)
    if not (names & set(table.normalization) or any(pair <= names for pair in table.noise)):
        raise InputError(
            f"{path} has none of this campaign's estimators, {', '.join(sorted(names))}. Give their columns."
        )
    return table


def _notes(
    dataset: xr.Dataset, plan: Plan, table: Prediction | None, done: BoolArray, damaged: BoolArray
) -> Iterator[str]:
    if not (done | damaged).all():
        yield f"The store is unfinished, and is judged on the {done.sum()} of its {len(done)} realizations that it has."
    if damaged.any():
        blocks = np.unique(np.flatnonzero(damaged) // Layout(dataset).block_size)
        numbers = dataset["realization"].values[damaged]
        yield f"Damaged or NaN, and left out: realizations {_ranges(numbers)} (block {_ranges(blocks)})."
    if table:
        columns = [f"A_{name}" for name in table.normalization] + ["N_" + "_".join(sorted(x)) for x in table.noise]
        yield f"{', '.join(columns)} come from {table.name}, at the L that it has."
    if dataset.attrs["reconstructed_by"] != "lenssim":
        author = dataset.attrs["reconstructed_by"]
        yield f"The estimates are by the {author}; its noise is judged only against a prediction."
    if not plan.theory_is_exact:
        yield (
            "Theory is not exact with a mask, uneven noise or exact lensing. The response and the CMB spectra are "
            "measured, not judged; corrections from one half of the realizations must leave the other unbiased."
        )


def _ranges(numbers: IntArray) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    shown = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:10]]
    return ", ".join(shown + ["…"] * (len(runs) > 10))


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value

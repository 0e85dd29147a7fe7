"""The verdict on a campaign: pass, fail or inconclusive."""

import math
import os
from dataclasses import asdict, dataclass, field, replace
from html import escape
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lenssim.analysis.band_powers import expected_part
from lenssim.analysis.bands import Edges
from lenssim.arrays import inverse
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.files.prediction import Prediction, read_prediction
from lenssim.notebook import html_table
from lenssim.store.damage import damaged_files
from lenssim.store.reading import DatasetOrStore, as_dataset, done_flags, whole_values
from lenssim.validation.checks import RESPONSES, Check, Kind
from lenssim.validation.diagnosis import diagnoses
from lenssim.validation.notes import store_notes, theory_notes
from lenssim.validation.probes import Probes, is_predictable
from lenssim.validation.statistics import Moments, critical_t
from lenssim.validation.tallies import DuplicateTally, ModeTally, NeighbourTally, ProbeTally

# The promise is 1%. Half of it is kept back, because band powers are not exactly Gaussian.
FALSE_ALARM_BUDGET = 0.005
TOLERANCE = 0.01
MIN_REALIZATIONS = 8

Verdict = Literal["pass", "fail", "inconclusive"]


@dataclass(frozen=True)
class Validation:
    """A verdict and its grounds. A judged check fails when its p-value is below `level`.

    `estimators` holds a verdict for each estimator alone, and `diagnoses` a line for each error that was found.
    """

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
    estimators: dict[str, Verdict] = field(default_factory=dict)
    diagnoses: list[str] = field(default_factory=list)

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

    def _repr_html_(self) -> str:
        shown = [c for c in self.checks if c.overall and (c.kind, c.subject) in self.convergence] + self.failures[:10]
        rows = ([c.name, f"{c.value:.4f} ± {c.error:.4f}", f"{c.expected:.4f}", c.status] for c in dict.fromkeys(shown))
        table = html_table(str(self), ["check", "value", "expected", "status"], rows)
        return table + "".join(f"<p>{escape(line)}</p>" for line in (*self.diagnoses[1:], *self.notes))

    def __str__(self) -> str:
        return f"{self.verdict}: {self.summary}"


def validate(
    dataset: DatasetOrStore,
    *,
    prediction: str | os.PathLike[str] | None = None,
    tolerance: float = TOLERANCE,
    bands: Edges = None,
) -> Validation:
    """Judge a campaign's dataset or store against its theory, or against a table of A_L and N_L. It is streamed.

    A pass needs every check to hold, and the standard errors of the overall response and noise to be under `tolerance`.
    `bands` gives the edges of the bands in L.
    """
    if not isinstance(tolerance, int | float) or not 0 < tolerance <= 1:
        raise InputError(f"tolerance = {tolerance!r} is out of range. Give a fraction above 0, such as 0.01 for 1%.")
    dataset = as_dataset(dataset)
    plan, fixed = plan_of(dataset), expected_part(dataset)
    table = None if prediction is None else _prediction(Path(prediction), fixed)
    done, damaged = done_flags(dataset)
    sky_fraction = fixed.sky_fraction
    with np.errstate(all="ignore"):
        tallies = [ProbeTally(probe, plan.mean_field_skies, sky_fraction) for probe in Probes(fixed, table, bands)]
    others: list[ModeTally | DuplicateTally] = [DuplicateTally(fixed_potential=bool(plan.sky.fixed_potential))]
    if "mode_residual" in dataset:
        others.insert(0, ModeTally(fixed, int(done.sum())))
    neighbours = NeighbourTally(fixed)
    used, power, signal = np.zeros_like(done), Moments(), fixed.cl_input_expected
    for rows, whole, values in whole_values(dataset, done):
        used[rows] = whole
        power.add(np.median(np.einsum("riiL,L->riL", values["cl_lensed"], inverse(signal)), axis=-1))
        for tally in (*tallies, *others, neighbours):
            tally.add(values)
    count, damaged = int(used.sum()), damaged | (done & ~used)
    files = damaged_files(dataset, done, damaged)
    checks = [check for tally in (*tallies, *others) for check in tally.checks()] if count else []
    checks += _finite_theory(fixed)
    level = FALSE_ALARM_BUDGET / max(1, sum(check.status != "measured" for check in checks))
    checks = [replace(c, status="failed") if c.status == "ok" and not c.p_value >= level else c for c in checks]
    result = Validation(
        verdict="inconclusive",
        summary="",
        notes=[*store_notes(dataset, done, damaged, files), *theory_notes(fixed, table, checks)],
        realizations=count,
        planned=len(done),
        realizations_needed=None,
        tolerance=tolerance,
        level=level,
        checks=checks,
        convergence={(x.probe.kind, x.probe.subject): x.history for x in tallies if x.probe.precise and count},
    )
    if result.failures and count > 1:
        powers = dict(zip(fixed.names, power.mean, strict=True))
        with np.errstate(all="ignore"):
            result = replace(
                result,
                diagnoses=list(
                    diagnoses(fixed, [x.probe for x in tallies], checks, count, powers, neighbours.shifts())
                ),
            )
    return _with_verdicts(result, fixed, _obstacle(fixed, count, int(damaged.sum()), files))


def _obstacle(fixed: Fixed, count: int, damaged: int, files: list[str]) -> str:
    """What keeps every estimator from passing, if anything does."""
    plan = fixed.plan
    if damaged:
        return f"{damaged} realizations are damaged or NaN; the same `lenssim run` recomputes them."
    if files:
        return f"the store has lost or damaged {files[0]}; the same `lenssim run` mends it."
    if not is_predictable(fixed):
        return (
            "the response cannot be judged: with a mask or exact lensing, theory gives its mean over potentials, and "
            'this campaign has one. Run another with sky.potential = "random".'
        )
    if plan.sky.fixed_potential and not plan.sky.paired:
        return "at a fixed potential only paired estimates are unbiased; run another with sky.paired = true."
    return (
        f"errors need at least 2 realizations, and a pass {MIN_REALIZATIONS}; there are {count}." if count < 2 else ""
    )


def _with_verdicts(result: Validation, fixed: Fixed, obstacle: str) -> Validation:
    """Each estimator is judged by its own checks, and cannot pass on skies or a theory that failed."""
    plan = fixed.plan
    could_pair = plan.draws_skies and not plan.sky.paired
    names = [name for name in fixed.authored if np.isfinite(fixed.normalization[fixed.names.index(name), 2:]).any()]
    general = [
        c
        for c in result.failures
        if c.kind in (Kind.CMB_SPECTRUM, Kind.INPUT_SPECTRUM, Kind.DISTINCT, Kind.FINITE_THEORY)
    ]
    each = {}
    for name in names:
        own = replace(result, checks=[c for c in result.checks if c.estimator == name and c.symbol == "L"])
        each[name] = _decided(own, [name], "the skies failed" if general else obstacle, could_pair=could_pair).verdict
    return replace(_decided(result, names, obstacle, could_pair=could_pair), estimators=each)


def _decided(result: Validation, names: list[str], obstacle: str, *, could_pair: bool) -> Validation:
    count, judged = result.realizations, [check for check in result.checks if check.status != "measured"]
    if failures := result.failures:
        summary = f"{len(failures)} of {len(judged)} checks failed, most of all {failures[0].name}."
        return replace(result, verdict="fail", summary=" ".join([summary, *result.diagnoses[:1]]))
    if obstacle:
        needed = max(MIN_REALIZATIONS, result.planned) if count < 2 else None
        return replace(result, summary=obstacle, realizations_needed=needed)
    precise = [check for check in judged if check.overall and (check.kind, check.subject) in result.convergence]
    responses = {check.subject: check for check in precise if check.kind in RESPONSES}
    if missing := [name for name in names if name not in responses] or ["any estimator"] * (not responses):
        return replace(result, summary=f"the response of {', '.join(missing)} cannot be judged at these multipoles.")
    if (vague := max(responses.values(), key=lambda check: check.allowance)).allowance > result.tolerance:
        summary = (
            f"no check failed, but theory gives the response of {vague.subject} only to {vague.allowance:.2%}, above "
            f"the tolerance of {result.tolerance:.2%}. Apodize the mask, or lower lmax to where the beam is larger."
        )
        return replace(result, summary=summary)
    worst = max(precise, key=lambda check: check.error)
    precision = f"the largest overall error, of {worst.kind} {worst.subject}, is {worst.error:.2%}"
    if worst.error <= result.tolerance and count >= MIN_REALIZATIONS:
        reach = critical_t(result.level, count)
        summary = f"all {len(judged)} checks hold at {reach:.1f} standard errors, and {precision}."
        return replace(result, verdict="pass", summary=summary)
    # The error is itself uncertain, so this allows for its being two standard deviations larger.
    growth = min(worst.error / result.tolerance, 1e6) ** 2 * (1 + 2 * (2 / count) ** 0.5)
    needed = max(MIN_REALIZATIONS, math.ceil(count * growth))
    why = f"{precision}, above the tolerance of {result.tolerance:.2%}"
    why = why if worst.error > result.tolerance else f"a pass needs {MIN_REALIZATIONS} realizations"
    summary = f"no check failed, but {why}. About {needed} realizations would settle it."
    if worst.error > result.tolerance and worst.kind == Kind.RESPONSE and could_pair:
        summary += " A new campaign with sky.paired = true needs several times fewer."
    return replace(result, summary=summary, realizations_needed=needed)


def _finite_theory(fixed: Fixed) -> list[Check]:
    """A NaN in the theory would otherwise just take its multipole out of the bands."""
    broken = [str(name) for name, values in fixed.dataset.data_vars.items() if np.isnan(values.values).any()]
    broken += ["noise"] * bool((fixed.variance < 0).any())
    subject = f"({', '.join(broken)} is NaN or negative)" if broken else "(no NaN)"
    return [Check(Kind.FINITE_THEORY, subject, 0, 0, True, len(broken), 0.0, 0.0, 0.0 if broken else 1.0)]


def _prediction(path: Path, fixed: Fixed) -> Prediction:
    table, names = read_prediction(path, len(fixed.L) - 1), set(fixed.names)
    if not (names & {*table.normalization, *table.response} or any(pair <= names for pair in table.noise)):
        raise InputError(
            f"{path} has none of this campaign's estimators, {', '.join(sorted(names))}. Give their columns."
        )
    return table


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value

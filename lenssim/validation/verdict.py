"""The verdict on a campaign: pass, fail or inconclusive."""

import math
import os
from dataclasses import asdict, dataclass, field, replace
from html import escape
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import expected_part, raw_power
from lenssim.analysis.bands import Edges
from lenssim.arrays import ComplexArray, IntArray, inverse
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.files.prediction import Prediction, read_prediction
from lenssim.notebook import html_table
from lenssim.simulation.measurements import MeanField
from lenssim.store.damage import damaged_files
from lenssim.store.reading import DatasetOrStore, done_flags, read_rows, whole_values
from lenssim.store.variants import as_dataset
from lenssim.validation.add_on_checks import AddOnTally, CheckHooks
from lenssim.validation.checks import NOISE_LIMIT, Answer, Check, Kind
from lenssim.validation.decision import MIN_REALIZATIONS, Decision, Grounds, Verdict, decide
from lenssim.validation.diagnosis import Clues, diagnoses
from lenssim.validation.most_probable import MapTally, map_diagnoses
from lenssim.validation.multipoles import covered_ranges, from_first_multipoles
from lenssim.validation.notes import store_notes, theory_notes
from lenssim.validation.parity import ParityTally
from lenssim.validation.pipeline import PipelineTally, best_explanations
from lenssim.validation.probes import Probes
from lenssim.validation.responses import is_predictable
from lenssim.validation.scope import not_established, precisions
from lenssim.validation.statistics import Moments
from lenssim.validation.tallies import DuplicateTally, ModeTally, NeighbourTally, ProbeTally

# The promise is 1%. Half of it is kept back, because band powers are not exactly Gaussian.
FALSE_ALARM_BUDGET = 0.005
TOLERANCE = 0.01
_OF_THE_SKIES = (
    Kind.CMB_SPECTRUM,
    Kind.CMB_PARITY,
    Kind.INPUT_SPECTRUM,
    Kind.REFERENCE_RESPONSE,
    Kind.DISTINCT,
    Kind.FINITE_THEORY,
)


@dataclass(frozen=True)
class Validation:
    """A verdict and its grounds, as `validate` returns them.

    Attributes
    ----------
    verdict : {"pass", "fail", "inconclusive"}
        That of the whole campaign.
    summary : str
        Why, in a sentence or two.
    notes : list of str
        What was left out, not judged, or allowed for.
    realizations, planned : int
        How many were judged, and how many the campaign has.
    realizations_needed : int or None
        About how many would settle an inconclusive verdict.
    tolerance : float
        The largest relative error that a pass may have.
    level : float
        A check fails if its p-value is below this.
    checks : list
        Every check, in each band and overall. Each has a ``name``, ``kind``, ``subject``, ``lmin``, ``lmax``,
        ``overall``, ``value``, ``expected``, ``error``, ``p_value`` and ``status``, and accepts values from ``lowest``
        to ``highest``.
    convergence : dict
        For each kind and subject, its overall (realizations, mean, error) as the realizations grow.
    estimators : dict
        A verdict for each estimator alone.
    diagnoses : list of str
        A line for each error that was found, with its likely cause.
    matches : dict
        For another pipeline's estimators, which of the right responses each has.
    precision : dict
        The largest overall standard error in each family of checks, such as "response".
    not_established : list of str
        The families that are known less well than the tolerance, each with its error or the range that it accepts; and
        what was not judged. A pass says nothing more of these.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> result = lenssim.validate(lenssim.simulate(campaign))
    >>> result.realizations, result.failures
    (8, [])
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
    matches: dict[str, list[Answer]] = field(default_factory=dict)
    precision: dict[str, float] = field(default_factory=dict)
    not_established: list[str] = field(default_factory=list)

    @property
    def failures(self) -> list[Check]:
        """The most significant first."""
        failed = (check for check in self.checks if check.status == "failed")
        return sorted(failed, key=lambda check: np.nan_to_num(check.p_value))

    def to_dict(self) -> dict[str, Any]:
        """What `lenssim validate --json` prints. NaN and infinity become None."""
        checks = [{"name": check.name, **{k: _finite(v) for k, v in asdict(check).items()}} for check in self.checks]
        heading = {key: value for key, value in vars(self).items() if key not in ("checks", "convergence")}
        heading["precision"] = {family: _finite(error) for family, error in self.precision.items()}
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
    variant: str | None = None,
    noise_limit: float = NOISE_LIMIT,
) -> Validation:
    """The verdict on a campaign: whether its estimators respond to lensing, and are as noisy, as theory says.

    A pass needs every check to hold, and both the overall standard errors and every range that a check accepts to be
    under `tolerance`. The store is read piece by piece, so it may be of any size.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        What `run` or `simulate` returned, or the path of a store.
    prediction : path, optional
        A table of your own A_L, N_L or responses, to judge in the place of our theory.
    tolerance : float
        The largest relative error that a pass may have, such as 0.01 for 1%.
    bands : sequence of int, optional
        The edges of the bands in L. A band runs to just below the next edge, and the last includes its upper edge.
    variant : str, optional
        The name of one of the campaign's variants, to take in the place of the baseline.
    noise_limit : float
        Another pipeline fails with more than this many times our noise, unless the prediction states its noise.

    Returns
    -------
    Validation
        The verdict and its grounds.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> lenssim.validate(lenssim.simulate(campaign)).verdict  # eight small skies cannot settle 1%
    'inconclusive'
    """
    if not isinstance(tolerance, int | float) or not 0 < tolerance <= 1:
        raise InputError(f"tolerance = {tolerance!r} is out of range. Give a fraction above 0, such as 0.01 for 1%.")
    if not isinstance(noise_limit, int | float) or not noise_limit >= 1:
        raise InputError(f"noise_limit = {noise_limit!r} is out of range. Give a factor of 1 or more, such as 1.25.")
    dataset = as_dataset(dataset, variant)
    plan, fixed = plan_of(dataset), expected_part(dataset)
    table = Prediction("") if prediction is None else _prediction(Path(prediction), fixed)
    done, damaged = done_flags(dataset)
    slices = whole_values(dataset, done)
    first = list(islice(slices, 1))
    ranges = covered_ranges(fixed, first[0][2]) if first else {}
    # Estimates that lack most of the multipoles are a fault, and no choice.
    starts = {name: low for name, (low, _) in ranges.items() if 2 < low <= fixed.L[-1] // 2}
    fixed = from_first_multipoles(fixed, starts)
    with np.errstate(all="ignore"):
        tallies = [ProbeTally(probe, fixed, tolerance) for probe in Probes(fixed, table, bands, tolerance, noise_limit)]
    pipeline = PipelineTally(fixed, table, bands, tolerance, noise_limit)
    parity = [ParityTally(fixed, tolerance)] if "cmb_parity" in dataset else []
    modes = [ModeTally(fixed, int(done.sum()))] if "mode_residual" in dataset else []
    with_notes: list[AddOnTally] = [MapTally(fixed, bands)] if plan.estimator.iterate else []
    with_notes += [tally for add_on in hooks_of(CheckHooks, plan.add_ons) for tally in add_on.tallies(fixed)]
    duplicates = DuplicateTally(fixed)
    others: list[ModeTally | AddOnTally | DuplicateTally] = [*modes, *with_notes, duplicates]
    neighbours = NeighbourTally(fixed)
    used, power, raw, signal = np.zeros_like(done), Moments(), Moments(), fixed.cl_input_expected
    for rows, whole, values in chain(first, slices):
        used[rows] = whole
        power.add(np.median(np.einsum("riiL,L->riL", values["cl_lensed"], inverse(signal)), axis=-1))
        raw.add(raw_power(values))
        for tally in (*tallies, *others, *parity, pipeline, neighbours):
            tally.add(values)
    count, damaged = int(used.sum()), damaged | (done & ~used)
    files = damaged_files(dataset, done, damaged)
    found = {tally: list(tally.checks()) if count else [] for tally in tallies}
    general = [check for tally in others if count for check in tally.checks()] + _finite_theory(fixed)
    # Of a response's right answers only one is kept, so only one counts.
    level = _level([check for tally in tallies if tally.probe.answer != Answer.ONE for check in found[tally]] + general)
    tallies, matches, gaps = _with_fitting_answers(found, level, tolerance)
    probes, checks = [tally.probe for tally in tallies], [check for tally in tallies for check in found[tally]]
    findings = [finding for tally in parity if count for finding in tally.findings()]
    with np.errstate(all="ignore"):
        answers = {probe.subject: probe.answer for probe in probes if probe.answer}
        findings += pipeline.findings(checks, answers, level) if count else []
    checks += [*general, *(finding.check for finding in findings), *pipeline.measured()]
    level = _level(checks)
    checks = [replace(check, status="failed") if _fails(check, level) else check for check in checks]
    notes = [*store_notes(dataset, done, damaged, files), *theory_notes(fixed, table, checks)]
    notes += [f"The estimates of {name} start at L = {low}, and are judged from there." for name, low in starts.items()]
    result = Validation(
        verdict="inconclusive",
        summary="",
        notes=notes + [note for tally in with_notes if count for note in tally.notes()],
        realizations=count,
        planned=len(done),
        realizations_needed=None,
        tolerance=tolerance,
        level=level,
        checks=checks,
        convergence={(x.probe.kind, x.probe.subject): x.history for x in tallies if x.probe.precise and count},
        matches={} if fixed.is_ours else matches,
        precision=precisions(checks),
        not_established=list(not_established(fixed, checks, tolerance, starts)),
    )
    if result.failures and count > 1:
        failed = [finding for finding in findings if _fails(finding.check, level)]
        before, after = best_explanations(failed, result.failures)
        clues = Clues(
            power=dict(zip(fixed.names, power.mean, strict=True)),
            shifts=neighbours.shifts(),
            mean_field=_mean_field(dataset, fixed),
            raw_power=raw.mean,
            correlations={c.subject: c.value for c in checks if c.kind == Kind.CORRELATION and c.overall},
            ends={name: high for name, (_, high) in ranges.items() if high < fixed.L[-1]},
            explained={finding.check.estimator for finding in before},
        )
        with np.errstate(all="ignore"):
            of_curves = [*map_diagnoses(result.failures), *diagnoses(fixed, probes, checks, count, clues)]
        result = replace(result, diagnoses=[*(x.diagnosis for x in before), *of_curves, *(x.diagnosis for x in after)])
    precise = {(probe.kind, probe.subject) for probe in probes if probe.precise}
    remedies = {(probe.kind, probe.subject): probe.margin.remedy for probe in probes if probe.margin}
    could_pair = plan.source.draws_skies and not plan.sky.paired
    grounds = Grounds(count, tolerance, level, precise, remedies, result.matches, gaps, could_pair)
    return _with_verdicts(
        result, fixed, _obstacle(fixed, dataset["realization"].values[used], int(damaged.sum()), files), grounds
    )


def _level(checks: list[Check]) -> float:
    """The p-value below which one of these fails."""
    return FALSE_ALARM_BUDGET / max(1, sum(check.status != "measured" for check in checks))


def _fails(check: Check, level: float) -> bool:
    return check.status == "ok" and not check.p_value >= level


def _with_fitting_answers(
    found: dict[ProbeTally, list[Check]], level: float, tolerance: float
) -> tuple[list[ProbeTally], dict[str, list[Answer]], dict[str, float]]:
    """The tallies of one answer for each estimator; all the answers that it matches; and how far apart those are.

    The answer kept is the first that holds in every band, or else the first of all. One that holds only within a range
    wider than the tolerance gives way to one that needs no such range.
    """
    by_answer: dict[str, dict[Answer, list[Check]]] = {}
    for tally, checks in found.items():
        if tally.probe.answer:
            judged = [check for check in checks if check.status != "measured"]
            by_answer.setdefault(tally.probe.subject, {}).setdefault(tally.probe.answer, []).extend(judged)
    kept, matches, gaps = {}, {}, {}
    for name, answers in by_answer.items():
        holding = [answer for answer, checks in answers.items() if checks and all(c.p_value >= level for c in checks)]
        holding = [answer for answer in holding if answers[answer][-1].reach <= tolerance] or holding
        kept[name] = next(iter(holding or answers))
        if holding:
            offsets = [answers[answer][-1].value - answers[answer][-1].expected for answer in holding]
            matches[name], gaps[name] = holding, max(offsets) - min(offsets)
    return [tally for tally in found if tally.probe.answer in (None, kept.get(tally.probe.subject))], matches, gaps


def _mean_field(dataset: xr.Dataset, fixed: Fixed) -> ComplexArray | None:
    stored = (
        read_rows(dataset["mean_field"].variable, slice(None))
        if fixed.plan.source.given_power and "mean_field" in dataset
        else None
    )
    return None if stored is None else MeanField.of(stored, len(fixed.names)).halves


def _obstacle(fixed: Fixed, numbers: IntArray, damaged: int, files: list[str]) -> str:
    """What keeps every estimator from passing, if anything does. `numbers` are the realizations that were judged."""
    plan, count = fixed.plan, len(numbers)
    if damaged:
        return f"{damaged} realizations are damaged or NaN; the same `lenssim run` recomputes them."
    if files:
        return f"the store has lost or damaged {files[0]}; the same `lenssim run` mends it."
    if unlike := fixed.undeclared or fixed.unlike_partners:
        return f"the skies are not those that the settings describe. {unlike}"
    if not is_predictable(fixed):
        return (
            "the response cannot be judged: with a mask or exact lensing, theory gives its mean over potentials, and "
            'this campaign has one. Run another with sky.potential = "random".'
        )
    if plan.sky.fixed_potential and not plan.sky.paired:
        return "at a fixed potential only paired estimates are unbiased; run another with sky.paired = true."
    in_share = plan.in_share(numbers).sum()
    if count >= MIN_REALIZATIONS and in_share < MIN_REALIZATIONS:
        return f"a pass needs {MIN_REALIZATIONS} realizations in the share, and there are {in_share}. Run more."
    return (
        f"errors need at least 2 realizations, and a pass {MIN_REALIZATIONS}; there are {count}." if count < 2 else ""
    )


def _with_verdicts(result: Validation, fixed: Fixed, obstacle: str, grounds: Grounds) -> Validation:
    """Each estimator is judged by its own checks, and cannot pass on skies or a theory that failed or are vague."""
    names = [name for name in fixed.authored if np.isfinite(fixed.normalization[fixed.names.index(name), 2:]).any()]
    add_ons = hooks_of(CheckHooks, fixed.plan.add_ons)
    of_the_skies = {*_OF_THE_SKIES, *(kind for add_on in add_ons for kind in add_on.of_the_skies)}
    skies, each = [check for check in result.checks if check.kind in of_the_skies], dict[str, Verdict]()
    for name in names:
        own = [check for check in result.checks if check.estimator == name and check.kind not in of_the_skies]
        if any(check.status == "failed" for check in own):
            each[name] = "fail"
        elif obstacle or any(check.status == "failed" for check in skies):
            each[name] = "inconclusive"
        else:
            each[name] = decide([*own, *skies], [name], grounds).verdict
    if failures := result.failures:
        judged = sum(check.status != "measured" for check in result.checks)
        summary = f"{len(failures)} of {judged} checks failed, most of all {failures[0].name}."
        decision = Decision("fail", " ".join([summary, *result.diagnoses[:1]]))
    elif obstacle:
        decision = Decision(
            "inconclusive", obstacle, max(MIN_REALIZATIONS, result.planned) if grounds.count < 2 else None
        )
    else:
        decision = decide(result.checks, names, grounds)
        if decision.verdict == "pass":
            scope = f"Not established to {100 * result.tolerance:g}%: {'; '.join(result.not_established)}."
            sentences = [
                decision.summary,
                *(add_on.note_on_a_pass(fixed) for add_on in add_ons),
                scope if result.not_established else "",
            ]
            decision = Decision("pass", " ".join(filter(None, sentences)))
    return replace(result, **decision._asdict(), estimators=each)


def _finite_theory(fixed: Fixed) -> list[Check]:
    """A NaN in the theory would otherwise just take its multipole out of the bands."""
    broken = [str(name) for name, values in fixed.dataset.data_vars.items() if np.isnan(values.values).any()]
    if (fixed.variance < 0).any():
        broken.append("noise")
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

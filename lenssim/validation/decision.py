"""From checks to a verdict: which right answer a pipeline matches, and whether it passes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from lenssim.validation.checks import LIMITS, RESPONSES, Answer, Check, Kind
from lenssim.validation.statistics import critical_t

MIN_REALIZATIONS = 8

Verdict = Literal["pass", "fail", "inconclusive"]
Key = tuple[Kind, str]  # a kind of check, and its subject


class Decision(NamedTuple):
    verdict: Verdict
    summary: str
    realizations_needed: int | None = None


@dataclass(frozen=True)
class Grounds:
    """What a decision needs beside the checks.

    `precise` are the checks whose overall error must be within the tolerance, and `remedies` say how to close the
    range that a check accepts. `matches` has the answers that each estimator's response is consistent with, and
    `gaps` how far apart those are.
    """

    count: int
    tolerance: float
    level: float
    precise: set[Key]
    remedies: Mapping[Key, str]
    matches: Mapping[str, Sequence[Answer]]
    gaps: Mapping[str, float]
    could_pair: bool


def decide(checks: Sequence[Check], names: Sequence[str], grounds: Grounds) -> Decision:
    """The verdict on these estimators, given checks of which none has failed."""
    judged, tolerance = [check for check in checks if check.status != "measured"], grounds.tolerance
    overall = [check for check in judged if check.overall]
    precise = [check for check in overall if (check.kind, check.subject) in grounds.precise]
    # Where a response is measured in two ways, the better one counts.
    responses = {c.subject: c for c in sorted(precise, key=lambda c: -c.error) if c.kind in RESPONSES}
    # Our MAP has no exact response, and the law of its χ² stands for that.
    responses = {c.subject: c for c in overall if c.kind == Kind.MAP_CHI_SQUARED} | responses
    if not names or (missing := [name for name in names if name not in responses]):
        which = ", ".join(missing) if names else "any estimator"
        return Decision("inconclusive", f"the response of {which} cannot be judged at these multipoles.")
    widest = max((check for check in overall if check.kind not in LIMITS), key=lambda check: check.reach)
    accepted = f"widest range that a check accepts, of {widest.kind} {widest.subject}, is {widest.reach:.2%}"
    if widest.reach > tolerance:
        remedy = grounds.remedies[widest.kind, widest.subject]
        summary = f"no check failed, but the {accepted}, above the tolerance of {tolerance:.2%}. {remedy}"
        return Decision("inconclusive", summary)
    ranges = f" The {accepted}." if widest.reach > 5e-5 else ""
    worst = max([*responses.values(), *(c for c in precise if c.kind not in RESPONSES)], key=lambda check: check.error)
    precision = f"the largest overall error, of {worst.kind} {worst.subject}, is {worst.error:.2%}"
    if worst.error > tolerance or grounds.count < MIN_REALIZATIONS:
        decision = _too_few(worst, precision, grounds)
        return decision._replace(summary=decision.summary + ranges)
    if torn := [name for name in names if grounds.gaps.get(name, 0) > tolerance]:
        return Decision(
            "inconclusive",
            f"no check failed, but the response of {torn[0]} matches both our expected one and 1, which are "
            f"{grounds.gaps[torn[0]]:.2%} apart, and so would anything between them. State it as R_{torn[0]} in a "
            f"prediction, or run more realizations.{ranges}",
        )
    holds = f"all {len(judged)} checks hold at {critical_t(grounds.level, grounds.count):.1f} standard errors"
    return Decision("pass", f"{holds}, and {precision}.{ranges}{_matched(names, grounds.matches)}")


def _too_few(worst: Check, precision: str, grounds: Grounds) -> Decision:
    count, tolerance = grounds.count, grounds.tolerance
    # The error is itself uncertain, so this allows for its being two standard deviations larger.
    growth = min(worst.error / tolerance, 1e6) ** 2 * (1 + 2 * (2 / count) ** 0.5)
    needed = max(MIN_REALIZATIONS, math.ceil(count * growth))
    why = f"a pass needs {MIN_REALIZATIONS} realizations"
    hint = ""
    if worst.error > tolerance:
        why = f"{precision}, above the tolerance of {tolerance:.2%}"
        if worst.kind == Kind.RESPONSE and grounds.could_pair:
            hint = " A new campaign with sky.paired = true needs several times fewer."
    summary = f"no check failed, but {why}. About {needed} realizations would settle it.{hint}"
    return Decision("inconclusive", summary, needed)


def _matched(names: Sequence[str], matches: Mapping[str, Sequence[Answer]]) -> str:
    """A sentence for each answer, or pair of answers, that some of the estimators match."""
    groups: dict[str, list[str]] = {}
    for name in (name for name in names if name in matches):
        groups.setdefault(" and ".join(matches[name]), []).append(name)
    return "".join(f" The response of {', '.join(group)} matches {answers}." for answers, group in groups.items())

"""The scope of a verdict: how precise each family of checks is, and what is not established to the tolerance."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.variables import Fixed
from lenssim.validation.add_on_checks import CheckHooks
from lenssim.validation.checks import LIMITS, RESPONSES, YES_OR_NO, Check, Kind

# These are known to within the filters' difference, which is no doubt about the pipeline.
_OF_OTHER_FILTERS = (Kind.RESIDUAL_WITH_PHI, Kind.OUTLIER, Kind.GAIN_SCATTER, Kind.NOISE_BY_PLACE)


def precisions(checks: Sequence[Check]) -> dict[str, float]:
    """The largest overall standard error in each family of checks that is judged."""
    found: dict[str, float] = {}
    for check in _overall(checks):
        found[str(check.kind)] = max(found.get(check.kind, 0.0), check.error)
    return found


def not_established(
    fixed: Fixed, checks: Sequence[Check], tolerance: float, starts: Mapping[str, int]
) -> Iterator[str]:
    """A phrase for each family that is known less well than the tolerance, and for each thing that is not judged.

    `starts` has the first L of the estimators that lack the lowest ones.
    """
    overall, errors = _overall(checks), precisions(checks)
    if Kind.PAIRED_RESPONSE in errors:  # it is the same response, measured better
        errors.pop(Kind.RESPONSE, None)
    for kind, error in errors.items():
        limited = [c for c in overall if c.kind == kind and kind in LIMITS]
        if kind in (Kind.NOISE_RATIO, Kind.CURL_NOISE_RATIO):  # their size is measured, whatever is accepted
            limited = [c for c in limited if abs(c.value - c.expected) > tolerance]
            reach = max((abs(c.value - c.expected) for c in limited), default=0.0)
        else:
            reach = max((c.reach for c in limited), default=0.0)
        if kind not in _OF_OTHER_FILTERS and max(error, reach) > 1.05 * tolerance:
            yield f"{kind} ({_per_cent(max(error, reach))})"
    yield from (f"{name} below L = {start}" for name, start in starts.items())
    yield from _not_judged(fixed, {(check.kind, check.subject) for check in checks if check.status != "measured"})


def _not_judged(fixed: Fixed, judged: set[tuple[Kind, str]]) -> Iterator[str]:
    plan, kinds = fixed.plan, {kind for kind, _ in judged}
    if not fixed.is_ours:
        of_noise = (Kind.NOISE, Kind.NOISE_RATIO, Kind.EXCESS)
        if names := [name for name in fixed.authored if not any((kind, name) in judged for kind in of_noise)]:
            yield f"the noise of {', '.join(names)} (not judged)"
        if Kind.BY_PLACE not in kinds:
            yield "patterns in the pipeline's maps (not judged)"
        if plan.estimator.curl and Kind.CURL_RESPONSE not in kinds:
            yield "the size and sign of the curl (not judged)"
    if not kinds & {*RESPONSES, Kind.MAP_CHI_SQUARED}:
        yield "the response (not judged)"
    if plan.source.has_skies and Kind.CMB_PARITY not in kinds:
        yield "the skies' EB and TB (not judged)"
    if plan.estimator.iterate:
        yield "the size of our MAP's response and noise (measured, not judged)"
    elif not fixed.is_quadratic:
        yield "N0, N1 and band powers (the function is not quadratic)"
    for add_on in hooks_of(CheckHooks, plan.add_ons):
        yield from add_on.not_judged(fixed)


def _overall(checks: Sequence[Check]) -> list[Check]:
    return [c for c in checks if c.overall and c.status != "measured" and c.kind not in YES_OR_NO]


def _per_cent(fraction: float) -> str:
    return f"{fraction:.{int(fraction < 0.095)}%}" if np.isfinite(fraction) else "unknown"

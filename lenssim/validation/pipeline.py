"""Every comparison of another pipeline with ours, and the order in which their diagnoses are told."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lenssim.analysis.bands import Edges
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.validation.checks import RESPONSES, Answer, Check, Kind
from lenssim.validation.comparison import Comparison
from lenssim.validation.curl import curl_findings
from lenssim.validation.findings import LEAST_SKIES, Finding, Rank
from lenssim.validation.multipoles import below_2_finding, single_l_findings
from lenssim.validation.noise import NoiseLimits, correlation_checks, least_noise, noise_findings, potential_finding
from lenssim.validation.patterns import footprint_templates, pattern_findings
from lenssim.validation.probe import Values
from lenssim.validation.responses import expected_gain
from lenssim.validation.sky_by_sky import BandPowerTally, outlier_findings, power_findings

# Below this, a response is a fault or nothing at all, and no unit to measure noise in.
_LEAST_RESPONSE = 0.1
_OF_THE_CURL = (Kind.CURL_RESPONSE, Kind.CURL_NOISE_RATIO, Kind.CURL_WITH_PHI)


class PipelineTally:
    """Judges each of a pipeline's estimators against ours on the same skies, and its band powers."""

    def __init__(self, fixed: Fixed, table: Prediction, edges: Edges, tolerance: float, noise_limit: float) -> None:
        self._fixed, self._table, self._edges = fixed, table, edges
        self._tolerance, self._noise_limit = tolerance, noise_limit
        comparisons = [Comparison(fixed, name, edges) for name in fixed.authored if fixed.plan.estimator.reference]
        self._comparisons = [each for each in comparisons if each.bands.limits]
        self._band_powers = [BandPowerTally(fixed, name, edges) for name in fixed.plan.source.given_power]

    def add(self, values: Values) -> None:
        for comparison in self._comparisons:
            comparison.add(values)
        for tally in self._band_powers:
            tally.add(values)

    def measured(self) -> Iterator[Check]:
        for comparison in self._enough_skies:
            yield from correlation_checks(comparison)

    def findings(self, responses: Sequence[Check], answers: Mapping[str, Answer], level: float) -> Iterator[Finding]:
        """`responses` are the checks so far, and `answers` the right response that each estimator is held to."""
        for tally in self._band_powers:
            yield from tally.findings()
        if not self._enough_skies:
            return
        fixed, tolerance, least = self._fixed, self._tolerance, least_noise(self._fixed)
        templates = footprint_templates(fixed) if fixed.plan.output.has_residual else None
        for comparison in self._enough_skies:
            name = comparison.name
            limits = NoiseLimits(tolerance, self._noise_limit, least, self._table.noise.get(frozenset({name})))
            gain = expected_gain(fixed, name, self._table, answers.get(name, Answer.OURS))
            own = [c for c in responses if c.kind in RESPONSES and c.subject == name and c.status != "measured"]
            # These findings will lower the level, and the noise must be judged wherever the response does not fail.
            holds = all(check.p_value >= level / 100 for check in own)
            ratio = 1.0 if holds else own[-1].value / own[-1].expected
            measured_gain = gain * (ratio if abs(ratio) > _LEAST_RESPONSE else 1.0)
            yield from noise_findings(comparison, measured_gain, limits, judged=holds and bool(own))
            if limits.predicted is None:  # an iterative estimator knows more of φ
                yield potential_finding(comparison, limits)
            yield from single_l_findings(comparison, gain, tolerance)
            yield from outlier_findings(comparison, tolerance)
            yield from power_findings(comparison)
            if self._edges is None:
                yield below_2_finding(comparison)
            if fixed.plan.output.has_residual:
                yield from pattern_findings(comparison, tolerance, templates)
            if fixed.plan.output.has_residual and fixed.plan.estimator.curl:
                yield from curl_findings(comparison, tolerance, self._noise_limit)

    @property
    def _enough_skies(self) -> list[Comparison]:
        return [comparison for comparison in self._comparisons if comparison.count >= LEAST_SKIES]


def best_explanations(failed: Sequence[Finding], failures: Sequence[Check]) -> tuple[list[Finding], list[Finding]]:
    """The failed findings to tell before the diagnoses of the responses, and those to tell after.

    Each estimator gets one for its φ, unless its response explains more; and one each for its curl and for the rest.
    `failures` are all the checks that failed.
    """
    failed_responses = {check.subject for check in failures if check.kind in RESPONSES}
    wrong_size = {check.subject for check in failures if check.kind == Kind.PIPELINE_POWER}
    best: dict[tuple[str, str], Finding] = {}
    for finding in sorted(failed, key=lambda x: (x.rank, -x.share, np.nan_to_num(x.check.p_value))):
        check = finding.check
        if Rank.RESPONSE < finding.rank < Rank.APART and check.subject in failed_responses:
            continue
        if check.kind == Kind.BAND_POWER_WITH_OURS and check.subject in wrong_size:
            continue
        topic = {Rank.SKIES: "skies", Rank.APART: "curl" if check.kind in _OF_THE_CURL else check.kind}
        best.setdefault((check.subject, topic.get(finding.rank, "φ")), finding)
    first = [finding for finding in best.values() if finding.rank < Rank.RESPONSE]
    return first, [finding for finding in best.values() if finding.rank > Rank.RESPONSE]

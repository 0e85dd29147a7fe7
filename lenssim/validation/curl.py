"""A pipeline's curl against ours."""

from collections.abc import Iterator

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.simulation.residual import mode_counts
from lenssim.validation.checks import Kind
from lenssim.validation.comparison import Comparison
from lenssim.validation.findings import Finding, Rank, furthest_from_zero, in_range, mean_and_error
from lenssim.validation.patterns import judged_octaves, uneven_allowance

# A mask or a cut takes other modes from the curl than from φ, so the two may differ this many times as much.
_ON_AN_UNEVEN_SURVEY = 2.0


def curl_findings(comparison: Comparison, tolerance: float, noise_limit: float) -> Iterator[Finding]:
    """Findings on a pipeline's curl: its slope on ours, its power over ours, and what it holds of our estimate of φ.

    No sky has a curl, so its normalization is known only through ours. Its filters are those of the pipeline's φ, so it
    may differ from our curl as much as that differs from our φ.
    """
    if not (judged := judged_octaves(comparison)):
        return
    name, limits = comparison.name, list(judged.values())
    modes = mode_counts(limits)
    in_octaves = comparison.stored("curl_with_reference")[..., list(judged)]
    overall = in_octaves @ modes[:, None] / modes.sum()
    slopes, power, leak = np.concatenate([in_octaves, overall], axis=-1).swapaxes(0, 1)
    limits.append((limits[0][0], limits[-1][1]))

    def of_phi(values: FloatArray) -> FloatArray:
        return np.array([comparison.over_modes(values, *ends) for ends in limits])

    allowed = np.array([tolerance + uneven_allowance(comparison, *ends) for ends in limits])
    check, _ = furthest_from_zero(Kind.CURL_WITH_PHI, name, leak, allowed)
    diagnosis = (
        f"The curl of {name} has a correlation of {leak[:, -1].mean():+.2f} with our estimate of φ. "
        "Likely cause: a gradient is added to the curl."
    )
    yield Finding(check, diagnosis, Rank.APART, share=2.0)

    leeway = _ON_AN_UNEVEN_SURVEY if comparison.fixed.plan.survey.uneven else 1.0
    gain = of_phi(comparison.slope)
    unlike = tolerance + leeway * np.sqrt(of_phi(comparison.residual_share))
    mean, error = mean_and_error(slopes)
    for i, ends in enumerate(limits):
        check = in_range(
            Kind.CURL_RESPONSE,
            name,
            mean[i],
            error[i],
            len(slopes),
            expected=1.0,
            lowest=min(1, abs(gain[i])) - unlike[i],
            highest=max(1, abs(gain[i])) + unlike[i],
            limits=ends,
            overall=i == len(limits) - 1,
        )
        diagnosis = f"The curl of {name} is {mean[-1]:.3g} ± {error[-1]:.2g} times ours. Likely cause: "
        yield Finding(check, diagnosis + _cause(mean[-1], power[:, -1].mean()), Rank.APART, share=1.0)

    highest = leeway * noise_limit * max(1, of_phi(comparison.means.theirs * inverse(comparison.means.ours))[-1])
    mean, error = mean_and_error(power[:, -1])
    check = in_range(
        Kind.CURL_NOISE_RATIO, name, float(mean), float(error), len(power), expected=1.0, lowest=0.0, highest=highest
    )
    diagnosis = f"The curl of {name} has {mean:.3g} times the power of ours. Likely cause: noise that its φ lacks."
    yield Finding(check, diagnosis, Rank.APART)


def _cause(slope: float, power: float) -> str:
    if power < 0.01:
        return "a curl of zero."
    if slope**2 < 0.8 * power:
        return "a term of the curl that has the wrong sign, or is missing."
    return "a curl of the wrong sign." if slope < 0 else "a wrong normalization of the curl, such as the A_L of φ."

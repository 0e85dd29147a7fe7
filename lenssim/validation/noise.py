"""The noise of a pipeline's estimates: against ours, against a prediction, and against what the data can give."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.expected import foregrounds, lensed_cmb
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.theory.noise import reconstruction_noise
from lenssim.theory.spectra import from_rows
from lenssim.validation.checks import Check, Kind
from lenssim.validation.comparison import ComparedSpectra, Comparison
from lenssim.validation.findings import Finding, Rank, in_range
from lenssim.validation.tallies import MIN_MODES

# The least noise is that of Gaussian skies. A lensed sky's may be lower by this factor, where N1 is negative.
_BELOW_GAUSSIAN = 0.9
# What a mask leaks into one band depends much on the filters, so a single band's limit is this many times higher.
_IN_A_BAND_UNDER_A_MASK = 2.0


class NoiseLimits(NamedTuple):
    """`least` is the N_L that no estimator can go below, and `predicted` the pipeline's own, if it has stated one."""

    tolerance: float
    noise_limit: float
    least: FloatArray
    predicted: FloatArray | None


def least_noise(fixed: Fixed) -> FloatArray:
    """N_L of the best quadratic estimator, on all the fields and multipoles of a whole sky as deep as its deepest part.

    For a function that is not quadratic, or skies of unknown band limits, lensing itself adds no noise.
    """
    used, size = fixed.plan.multipoles, fixed.plan.multipoles.lmax + 1
    lensed = fixed.is_quadratic and fixed.plan.source.knows_band_limits
    signal = lensed_cmb(fixed, used.lmax) if lensed else fixed.cl_unlensed[:, :size]
    pattern = np.ones(1) if fixed.noise_pattern is None else fixed.noise_pattern
    noise = fixed.cl_noise[:, :size] * float(pattern.min(where=pattern > 0, initial=1)) ** 2
    with suppress(InputError):  # with next to no noise there is no limit either
        total = from_rows(signal + noise + foregrounds(fixed)[:, :size])
        best = reconstruction_noise(
            from_rows(fixed.cl_response), total, lmax=used.lmax, lmax_phi=used.lmax_phi, estimators=["GMV"]
        )
        return np.asarray(np.nan_to_num(best["noise"].values[0, 0], posinf=0))
    return np.zeros(len(fixed.L))


def correlation_checks(comparison: Comparison) -> Iterator[Check]:
    """The estimates' correlation with ours, which is measured and not judged."""
    spectra = _leaving_one_out(comparison.in_bands)
    values, errors = _jackknife(spectra.both * inverse(np.sqrt(spectra.theirs * spectra.ours)))
    for band, limits in enumerate(comparison.bands.limits):
        last = band == len(values) - 1
        yield Check(Kind.CORRELATION, comparison.name, *limits, last, values[band], 1.0, errors[band], 1.0, "measured")


def noise_findings(comparison: Comparison, gain: FloatArray, limits: NoiseLimits, *, judged: bool) -> Iterator[Finding]:
    """The pipeline's noise over ours, in each band. `gain` is its response over ours, (L).

    Noise is the power of all that is not φ. That includes N1, and any mean field that the campaign does not measure.
    """
    bands, count = comparison.bands, comparison.count
    gain = bands(gain * comparison.variance)
    spectra, means = _leaving_one_out(comparison.in_bands), _means(comparison.in_bands)
    their_noise = spectra.theirs * inverse(gain**2) - 2 * spectra.their_cross * inverse(gain) + spectra.signal
    values, errors = _jackknife(their_noise * inverse(_our_noise(spectra)))
    expected, lowest, highest = _accepted(comparison, limits)
    highest += ((means.theirs - means.corrected) * inverse(gain**2 * _our_noise(means))).clip(0)
    for band, ends in enumerate(bands.limits):
        overall = band == len(values) - 1
        check = in_range(
            Kind.NOISE_RATIO,
            comparison.name,
            values[band],
            errors[band],
            count,
            expected=expected[band],
            lowest=lowest[band],
            highest=highest[band],
            limits=ends,
            overall=overall,
        )
        if not (judged and (overall or bands.modes[band] * comparison.fixed.sky_fraction >= MIN_MODES)):
            check = replace(check, status="measured")
        yield Finding(check, _diagnosis(check, limits), Rank.NOISE, share=float(overall))


def potential_finding(comparison: Comparison, limits: NoiseLimits) -> Finding:
    """The part of the pipeline's estimate that follows φ, beyond what follows our estimate.

    At each L, a better estimator than ours has such a part, γ φ, but only with noise of its own beside it, of power E.
    That part is an estimate too, and cannot beat the least noise G. So γ² ≤ E/G.
    """
    spectra, means = _leaving_one_out(comparison.at_each_l), comparison.means
    per_determinant = inverse(spectra.ours * spectra.signal - spectra.our_cross**2)
    on_ours = (spectra.both * spectra.signal - spectra.their_cross * spectra.our_cross) * per_determinant
    on_phi = (spectra.their_cross * spectra.ours - spectra.both * spectra.our_cross) * per_determinant
    own_noise = np.mean(spectra.theirs - on_ours * spectra.both - on_phi * spectra.their_cross, axis=0).clip(0)
    least = limits.least * comparison.fixed.response_expected[comparison.row] ** 2
    least = _BELOW_GAUSSIAN * np.minimum(least, _our_noise(means))
    weight = comparison.bands.matrix[-1] * means.signal * (least > 0)
    weight /= weight @ np.sqrt(means.theirs * inverse(means.ours)) or 1.0  # in units of the pipeline's own size
    allowed = limits.tolerance + weight @ np.sqrt(own_noise * inverse(least).clip(0))
    value, error = _jackknife(on_phi @ weight)
    check = in_range(
        Kind.RESIDUAL_WITH_PHI,
        comparison.name,
        float(value),
        float(error),
        len(on_phi),
        expected=0.0,
        lowest=-allowed,
        highest=allowed,
    )
    diagnosis = (
        f"The residual of {comparison.name} follows φ, with a slope of {check.value:.2g} ± {check.error:.1g}, more "
        "closely than the sky can have told it. Likely cause: the input φ has leaked into the estimates."
    )
    return Finding(check, diagnosis, Rank.NOISE, share=2.0)


def _accepted(comparison: Comparison, limits: NoiseLimits) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The expected, the lowest and the highest noise over ours, in each band."""
    bands, least = comparison.bands, _least_over_ours(comparison, limits)
    limit = np.full(len(least), float(limits.noise_limit))
    if comparison.fixed.plan.survey.uneven:
        limit[:-1] *= _IN_A_BAND_UNDER_A_MASK
    if limits.predicted is None:
        return np.ones(len(least)), least, limit
    # Where a table has no row, the limit holds.
    known = np.isfinite(limits.predicted)
    predicted = bands(np.where(known, limits.predicted, comparison.variance))
    unknown = bands(np.where(known, 0, comparison.variance))
    if comparison.fixed.plan.survey.uneven:  # a prediction is for an even, whole sky
        return predicted, least, limit * np.maximum(predicted, 1)
    # N_L leaves out what lensing adds to either noise. That part differs at most as the two estimators do.
    beyond_gaussian = np.abs(1 - inverse(_our_noise(_means(comparison.in_bands))))
    unlike = np.sqrt(bands(comparison.residual_share * comparison.variance))
    margin = limits.tolerance * predicted + beyond_gaussian * (np.abs(predicted - 1) + unlike)
    return predicted, predicted - margin - unknown, predicted + margin + unknown * (limits.noise_limit - 1)


def _least_over_ours(comparison: Comparison, limits: NoiseLimits) -> FloatArray:
    least = comparison.bands(limits.least * comparison.fixed.response_expected[comparison.row] ** 2)
    return _BELOW_GAUSSIAN * np.minimum(1, least * inverse(_our_noise(_means(comparison.in_bands))))


def _diagnosis(check: Check, limits: NoiseLimits) -> str:
    name = check.subject
    found = f"The noise of {name} is {check.value:.3g} ± {check.error:.2g} times ours at L = {check.lmin}–{check.lmax}"
    causes = "a field in the wrong leg, noise that is added, fewer multipoles, or filters that are far from the best"
    if limits.predicted is not None:
        cause = causes if check.value > check.expected else "a prediction for other filters or multipoles"
        return f"{found}, and its prediction is {check.expected:.3g} times ours. Likely cause: {cause}."
    if check.value < check.lowest:
        return (
            f"{found}, less than these data allow, {check.lowest:.3g}. Likely cause: the input φ has leaked into the "
            "estimates, or they use multipoles beyond reconstruction.lmax. For an iterative estimator, state its noise "
            f"as N_{name} in a prediction."
        )
    return (
        f"{found}, above the limit of {check.highest:.3g}. Likely cause: {causes}. If the pipeline is meant to be "
        f"noisier, state its noise as N_{name} in a --prediction, or raise --noise-limit."
    )


def _our_noise(spectra: ComparedSpectra) -> FloatArray:
    return spectra.ours - 2 * spectra.our_cross + spectra.signal


def _means(spectra: ComparedSpectra) -> ComparedSpectra:
    return ComparedSpectra(*(x.mean(axis=0) for x in spectra))


def _leaving_one_out(spectra: ComparedSpectra) -> ComparedSpectra:
    """For each sky, the means over all the others."""
    return ComparedSpectra(*((x.sum(axis=0) - x) / (len(x) - 1) for x in spectra))


def _jackknife(leaving_one_out: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A value and its standard error."""
    return leaving_one_out.mean(axis=0), leaving_one_out.std(axis=0) * (len(leaving_one_out) - 1) ** 0.5

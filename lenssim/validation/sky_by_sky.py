"""A pipeline's results from one sky to the next: none may stand out, and their power must follow the sky's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.validation.checks import Kind
from lenssim.validation.comparison import Comparison
from lenssim.validation.findings import LEAST_SKIES, Finding, Rank, in_range
from lenssim.validation.power import in_pipelines_bands, power_unit
from lenssim.validation.probe import Values

_SIGMA_PER_MAD = 1.4826
# Power follows ours with a slope of about 1, or more. One that ignores the sky has 0.
_LEAST_SLOPE = 0.5
_RELATED = 0.5  # a lower correlation with our estimate is another fault
_OF_THE_INPUT = 0.8  # band powers that correlate more than this with those of φ follow the sky in any case


def outlier_findings(comparison: Comparison, tolerance: float) -> Iterator[Finding]:
    """Each sky's gain, which is its overall slope on our estimate, and the rms of its residual.

    Estimators that differ from ours have gains that scatter, but by less than half the rms of their residual.
    """
    name, count = comparison.name, comparison.count
    theirs, ours, both = (x[:, -1] for x in comparison.in_bands[:3])
    power = theirs * inverse(ours)
    unit = float(np.sqrt(np.median(power) or power.mean())) or 1.0
    gain = both * inverse(ours) / unit
    rms = np.sqrt((power / unit**2 - gain**2).clip(0))
    typical, modes = float(np.median(rms)), comparison.bands.modes[-1] * comparison.fixed.sky_fraction
    candidates = []
    for what, values, allowed in (("gain", gain, tolerance + typical / 2), ("residual", rms, tolerance + typical)):
        offsets = values - np.median(values)
        sky = int(np.abs(offsets).argmax())
        scatter = max(_SIGMA_PER_MAD * float(np.median(np.abs(offsets))), typical / modes**0.5)
        check = in_range(
            Kind.OUTLIER,
            name,
            offsets[sky],
            scatter,
            count // 2 + 1,  # a median's deviation is worth fewer skies
            expected=0.0,
            lowest=-allowed,
            highest=allowed,
            tries=2 * count,
        )
        diagnosis = (
            f"Realization {comparison.numbers[sky]} of {name} stands out: beside our estimate its {what} is "
            f"{values[sky]:.3g}, and the others' {np.median(values):.3g}. Likely cause: one sky's estimate is empty, "
            "stale, another sky's, or has not converged."
        )
        candidates.append(Finding(check, diagnosis, Rank.ONE_SKY))
    yield min(candidates, key=lambda finding: finding.check.p_value)

    scatter, allowed = float(gain.std(ddof=1)), tolerance + typical / 2
    check = in_range(
        Kind.GAIN_SCATTER, name, scatter, scatter / (2 * count) ** 0.5, count, expected=0.0, lowest=0.0, highest=allowed
    )
    diagnosis = (
        f"The gain of {name} over our estimate scatters by {scatter:.1%} from sky to sky. "
        "Likely cause: a normalization that changes from sky to sky."
    )
    check = replace(check, p_value=float(chdtrc(count - 1, (count - 1) * (scatter / allowed) ** 2)))
    yield Finding(check, diagnosis, Rank.POWER, share=-1.0)


def power_findings(comparison: Comparison) -> Iterator[Finding]:
    """The estimates' own power must rise and fall with ours: in the single bands together, and overall."""
    theirs, ours, both = comparison.in_bands[:3]
    gain = both.mean(axis=0) * inverse(ours.mean(axis=0))
    if gain[-1] * both[:, -1].mean() <= _RELATED**2 * theirs[:, -1].mean():
        return
    gaussian = _gaussian_variance(comparison.bands.matrix, comparison.means.ours, comparison.fixed)
    scaled, candidates = theirs * inverse(gain**2), []
    for bands in (slice(max(1, len(gain) - 1)), slice(-1, None)):
        slope, error = _slope(scaled[:, bands], ours[:, bands], gaussian[bands])
        diagnosis = (
            f"From sky to sky, the power of {comparison.name} follows ours with a slope of {slope:.2f} ± {error:.2f}, "
            "and not 1. Likely cause: estimates that are rescaled to a fiducial power."
        )
        candidates.append(_following(Kind.POWER_WITH_OURS, comparison.name, slope, error, len(ours), diagnosis))
    yield min(candidates, key=lambda finding: finding.check.p_value)


class BandPowerTally:
    """Regresses a pipeline's band powers on the power of our estimate, or without skies on that of its own."""

    def __init__(self, fixed: Fixed, name: str, edges: Edges) -> None:
        self._fixed, self._name, self._row = fixed, name, fixed.names.index(name)
        self._total = np.nan_to_num(fixed.cl_input_expected + fixed.variance[self._row], posinf=0)
        total = in_pipelines_bands(fixed, name, self._total)
        self._bands, self._samples = Bands.of(inverse(total), total, edges), list[FloatArray]()

    def add(self, values: Values) -> None:
        fixed, row = self._fixed, self._row
        raw = values["cl_reference"][:, row] if fixed.plan.estimator.reference else values["cl_lensed"][:, row, row]
        raw = raw * inverse(fixed.mask_moment(4) * (fixed.response_expected[row] * inverse(fixed.area[row])) ** 2)
        ours, of_phi = (in_pipelines_bands(fixed, self._name, x) for x in (raw, values["cl_input"]))
        self._samples.append(self._bands(np.stack([values["cl_power"][:, row], ours, of_phi], axis=1)))

    def findings(self) -> Iterator[Finding]:
        fixed, name, single = self._fixed, self._name, slice(max(1, len(self._bands.limits) - 1))
        theirs, ours, of_phi = np.concatenate(self._samples)[..., single].swapaxes(0, 1)
        if len(theirs) < LEAST_SKIES or not self._bands.limits:
            return
        # The weight of each L, once the pipeline has averaged over its own bands.
        modes, unit = 2.0 * fixed.L + 1, power_unit(fixed, name)
        weights = in_pipelines_bands(fixed, name, self._bands.matrix[single] * inverse(modes * unit)) * modes * unit
        slope, error = _slope(theirs, ours, _gaussian_variance(weights, self._total, fixed))
        if _correlation(theirs, of_phi) > _OF_THE_INPUT:
            slope, error = _slope(theirs, of_phi, of_phi.var(axis=0, ddof=1))
        diagnosis = (
            f"From sky to sky, the band powers of {name} follow ours with a slope of {slope:.2f} ± {error:.2f}, and "
            "not 1. Likely cause: band powers that are not of these skies, such as one fiducial table for all."
        )
        yield _following(Kind.BAND_POWER_WITH_OURS, name, slope, error, len(theirs), diagnosis)._replace(
            rank=Rank.APART
        )


def _following(kind: Kind, name: str, slope: float, error: float, count: int, diagnosis: str) -> Finding:
    check = in_range(kind, name, slope, error, count - 1, expected=1.0, lowest=_LEAST_SLOPE, highest=np.inf, tries=2)
    return Finding(check, diagnosis, Rank.POWER)


def _gaussian_variance(weights: FloatArray, power: FloatArray, fixed: Fixed) -> FloatArray:
    """The variance of band powers with these weights, (band, L), for a Gaussian field of this power."""
    return weights**2 @ (2 * power**2 / ((2 * fixed.L + 1) * fixed.sky_fraction))


def _slope(theirs: FloatArray, ours: FloatArray, gaussian: FloatArray) -> tuple[float, float]:
    """The slope of one set of band powers on another, (sky, band), averaged over the bands; and its error.

    Ours also scatter with the power of each sky's CMB, which a sky's own N0 takes out of theirs. So the covariance is
    measured against the `gaussian` variance of ours alone, where that is less than the whole.
    """
    x, y, count = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0), len(ours)
    squares = (x**2).sum(axis=0)
    slopes = (x * y).sum(axis=0) * inverse(squares)
    variances = ((y - slopes * x) ** 2).sum(axis=0) * inverse(squares) / (count - 2)
    weights = np.minimum(1, gaussian * (count - 1) * inverse(squares))
    total = float(weights.sum()) or 1.0
    return float(slopes.sum()) / total, float(np.sqrt(variances.sum())) / total


def _correlation(a: FloatArray, b: FloatArray) -> float:
    """The correlation of two sets of band powers, (sky, band), averaged over the bands."""
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    return float(np.mean((a * b).sum(axis=0) * inverse(np.sqrt((a**2).sum(axis=0) * (b**2).sum(axis=0)))))

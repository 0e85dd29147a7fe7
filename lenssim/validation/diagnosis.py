"""Why a verdict fails: the size of each error, how it depends on L, and the mistake that it matches."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.expected import lensed_cmb
from lenssim.campaign.variables import Fixed
from lenssim.theory.spectra import B
from lenssim.validation.add_on_checks import CheckHooks
from lenssim.validation.causes import Cause, limit_causes, noise_causes, power_causes, response_causes
from lenssim.validation.checks import RESPONSES, Check, Kind
from lenssim.validation.probe import Probe
from lenssim.validation.statistics import p_value

_FITS = 1e-3  # the least p-value of a cause that fits
_AS_GOOD, _CLEARLY_BETTER = 4.0, 9.0  # differences of χ²
_DESCRIBED = (
    Kind.NOISE,
    Kind.CURL_NOISE,
    Kind.POWER,
    Kind.EXCESS,
    Kind.CMB_SPECTRUM,
    Kind.INPUT_SPECTRUM,
)
_OTHER_PHI = "φ from another realization: the estimates have power, but it is unrelated to the input"
_UNRELATED = (
    "estimates that are unrelated to these skies' lensing: a field in the wrong leg, a term of the wrong sign, maps in "
    "other coordinates, or the estimates of other skies"
)
_OTHER_WEIGHTS = "another estimator than the one named: a term that is missing or has the wrong sign, or a wrong leg"
_TOO_SMALL = "estimates that are far too small, as when φ is taken for κ or the deflection, or the sky is in kelvin"
_TOO_LARGE = "estimates that are far too large, as when they are not normalized by A_L"
_USUAL_CAUSES = {
    Kind.EXCESS: ["more or less noise than the prediction's N_L. Without skies N1 counts too; see --noise-limit"],
}
# The nearest two units of a sky, K and ΔT/T, differ by 7.4 in power. No beam or cosmology changes TT by this much.
_OTHER_UNITS = 3.0
# With the other sign of U, EE and EB keep about half their response. Unlike a factor, that also changes the estimate.
_WRONG_U = "the wrong sign of U, as when the conventions of COSMO and IAU are mixed"
_HALVED = 0.25, 0.75  # the responses that count as about a half
_UNLIKE_OURS = 0.7  # a correlation with our estimate below this is more than a wrong factor
_AS_OURS = 0.9  # and one above this is our estimator with other filters


class Clues(NamedTuple):
    """What the checks do not tell.

    `power` is each estimate's over the input's, roughly. `shifts` says by how many numbers the potential that an
    estimate follows lies from its own. `mean_field` is (half, estimator, nalm), if the campaign has one, and
    `raw_power`, (estimator, L), the estimates' mean power without it.
    `correlations` has that of each of a pipeline's estimates with ours. `ends` has the last L of those that
    stop early, and `explained` names those whose fault another check has told.
    """

    power: Mapping[str, float]
    shifts: Mapping[str, int]
    mean_field: ComplexArray | None
    raw_power: FloatArray
    correlations: Mapping[str, float]
    ends: Mapping[str, int]
    explained: Set[str]


@dataclass(frozen=True)
class _Curve:
    """A probe's checks, band by band and then overall, from `count` realizations."""

    probe: Probe
    checks: Sequence[Check]
    count: int

    @property
    def failed(self) -> bool:
        return any(check.status == "failed" for check in self.checks)

    @property
    def least_p_value(self) -> float:
        return min(check.p_value for check in self.checks if check.status != "measured")

    @property
    def ratio(self) -> float:
        return _ratio(self.checks[-1])

    def in_bands(self, factor: FloatArray | float) -> FloatArray:
        """A factor at each L, as each check would see it."""
        return self.probe.bands(factor * self.probe.theory) * inverse(np.array([c.expected for c in self.checks]))

    def residuals(self, factor: FloatArray | float, uncertainty: FloatArray | float = 0.0) -> FloatArray:
        """For each check, the standard deviations by which it lies beyond the range of theory times `factor`."""
        value, error, expected, low, high = np.array(
            [(c.value, c.error, c.expected, c.lowest, c.highest) for c in self.checks]
        ).T
        scale = self.in_bands(factor)
        offset = value - scale * (low + high) / 2
        distance = (np.abs(offset) - np.abs(scale) * (high - low) / 2).clip(0)
        error = np.hypot(error, self.in_bands(uncertainty) * expected)
        return np.asarray(-np.sign(offset) * ndtri(p_value(distance, error, self.count) / 2))

    def misfit(self, factor: FloatArray | float, uncertainty: FloatArray | float = 0.0) -> float:
        return float(np.sum(self.residuals(factor, uncertainty) ** 2))

    def has_trend(self, factor: FloatArray | float, uncertainty: FloatArray | float = 0.0) -> bool:
        """Whether the residuals rise or fall with L. χ² over many bands can miss that."""
        bands = self.checks[:-1]
        weights = np.array([abs(c.expected) for c in bands]) * inverse(np.array([c.error for c in bands]))
        if np.count_nonzero(weights) < 3:
            return False
        centres = np.array([(c.lmin + c.lmax) / 2 for c in bands])
        lever = (centres - np.average(centres, weights=weights**2)) * weights
        slope = self.residuals(factor, uncertainty)[:-1] @ lever / np.linalg.norm(lever)
        return bool(chdtrc(1, slope**2) < _FITS)

    def __str__(self) -> str:
        *bands, overall = self.checks
        size = f"{self.ratio:.4g} ± {overall.error / abs(overall.expected):.2g} times the expected one"
        if abs(self.ratio - 1) < 0.5:
            size += f" ({self.ratio - 1:+.1%})"
        shape, symbol = "a constant factor", overall.symbol
        if bands and (self.has_trend(self.ratio) or not _fits([self], self.misfit(self.ratio))):
            telling = [c for c in bands if c.status == "failed" or c.error < 3 * overall.error * len(bands) ** 0.5]
            telling = telling if len(telling) > 1 else bands
            ends = sorted((min(telling, key=_ratio), max(telling, key=_ratio)), key=lambda c: c.lmin)
            first, last = (f"{_ratio(c):.4g} at {symbol} = {c.lmin}–{c.lmax}" for c in ends)
            shape = f"and depends on {symbol}: {first}, {last}"
        joined = " " if overall.kind == Kind.TEMPLATE else " of "
        return f"The {overall.kind}{joined}{overall.subject} is {size}, {shape}."

    def with_causes(self, labels: Sequence[str]) -> str:
        return f"{self} Likely cause: {', or '.join(labels)}." if labels else str(self)


Curves = dict[tuple[Kind, str], _Curve]


def diagnoses(
    fixed: Fixed, probes: Sequence[Probe], checks: Sequence[Check], count: int, clues: Clues
) -> Iterator[str]:
    """A line for each estimator or spectrum that fails."""
    curves: Curves = {}
    for probe in probes:
        own = [check for check in checks if (check.kind, check.subject) == (probe.kind, probe.subject)]
        if probe.judged and own and abs(own[-1].expected) > 0 and np.isfinite(own[-1].value):
            curve = _Curve(probe, own, count)
            key = (Kind.RESPONSE if probe.kind in RESPONSES else probe.kind, probe.subject)
            other = curves.get(key)
            # Of the plain and the paired response, take one that fails, and the more precise if both do.
            if not other or (curve.failed and not (other.failed and other.checks[-1].error < own[-1].error)):
                curves[key] = curve
    explained = {(Kind.CMB_SPECTRUM, "TE")}
    for kind in (Kind.REFERENCE_RESPONSE, Kind.RESPONSE):  # if our own estimate fails, the skies are at fault
        responses = [curve for key, curve in curves.items() if key[0] == kind]
        yield from _of_responses(fixed, responses, curves, clues)
        explained |= {(x, c.probe.subject) for c in responses if c.failed for x in (Kind.NOISE, Kind.POWER)}
    spectra = [curve for key, curve in curves.items() if key[0] == Kind.PIPELINE_POWER]
    known = power_causes(fixed, clues.mean_field, clues.raw_power) if any(curve.failed for curve in spectra) else []
    for curve in (curve for curve in spectra if curve.failed):
        name = curve.probe.subject
        yield curve.with_causes([x.replace("NAME", name) for x in _matches([curve], [curve], known, fixed.names)])
    for key, curve in curves.items():
        if key[0] in _DESCRIBED and curve.failed and key not in explained:
            known, names = noise_causes(fixed) if key[0] == Kind.NOISE else [], fixed.names
            yield curve.with_causes(_matches([curve], [curve], known, names) or _USUAL_CAUSES.get(key[0], []))
    for add_on in hooks_of(CheckHooks, fixed.plan.add_ons):
        for curve in (curve for curve in curves.values() if curve.failed and curve.probe.kind in add_on.probed):
            fitting = _matches([curve], [curve], add_on.causes(fixed, curve.probe), [curve.probe.subject])
            yield curve.with_causes(fitting or add_on.usual_causes(curve.probe))
        yield from add_on.diagnoses(checks)


def _of_responses(fixed: Fixed, responses: list[_Curve], curves: Curves, clues: Clues) -> Iterator[str]:
    failed = [curve for curve in responses if curve.failed]
    failed = [x for x in failed if x.probe.kind == Kind.REFERENCE_RESPONSE or x.probe.subject not in clues.explained]
    if not failed:
        return
    known = response_causes(fixed)
    shared = _matches(failed, responses, known, fixed.names)
    if not shared:
        best = min(failed, key=lambda curve: curve.checks[-1].error)
        row = fixed.names.index(best.probe.subject)
        known += limit_causes(fixed, lambda factor: float(best.in_bands(factor[row])[-1]), best.ratio)
        shared = _matches(failed, responses, known, fixed.names)
    temperature = curves.get((Kind.CMB_SPECTRUM, "TT"))
    unlike = {estimator for estimator, correlation in clues.correlations.items() if correlation < _UNLIKE_OURS}
    for curve in sorted(failed, key=lambda curve: curve.least_p_value):  # the summary quotes the first
        name, labels = curve.probe.subject, shared or _matches([curve], responses, known, fixed.names)
        if not labels and abs(curve.ratio) > fixed.L[-1] ** 2:  # more than κ for φ could give at any L
            labels = [_TOO_LARGE]
        if name in unlike and "TT" not in unlike and _HALVED[0] < curve.ratio < _HALVED[1]:
            labels = [_WRONG_U] if "TT" in clues.correlations else [_WRONG_U, _OTHER_WEIGHTS]
        # Our own estimate follows ours, and no other is known to without the reference.
        is_ours = fixed.is_ours or curve.probe.kind == Kind.REFERENCE_RESPONSE
        correlation = 1.0 if is_ours else clues.correlations.get(name)
        if not labels and correlation is not None and abs(correlation) < _AS_OURS:
            labels = [_OTHER_WEIGHTS]
        if name in clues.ends and not is_ours:
            labels = [f"estimates that end at L = {clues.ends[name]}; lower reconstruction.lmax_phi, or give --bands"]
        if _fits([curve], curve.misfit(0.0)):
            labels = [_OTHER_PHI if (correlation or 0) > _UNLIKE_OURS else _UNRELATED]
            labels = labels if clues.power[name] > 0.1 else [_TOO_SMALL]
            labels = ["skies that are not lensed"] if _lacks_lensing_b(fixed, curves) else labels
        if temperature and not 1 / _OTHER_UNITS < temperature.ratio < _OTHER_UNITS:
            labels = [f"skies in other units: their TT is {temperature.ratio:.3g} times the campaign's"]
        if (shift := clues.shifts.get(name)) and abs(curve.ratio) < 0.5:
            labels = [f"files shifted by one number: the estimate numbered n follows the potential numbered n{shift:+}"]
        yield curve.with_causes(labels)


def _lacks_lensing_b(fixed: Fixed, curves: Curves) -> bool:
    """Whether the skies' BB is far nearer to that of unlensed skies than to that of lensed ones."""
    if not (curve := curves.get((Kind.CMB_SPECTRUM, "BB"))):
        return False
    lmax, overall = fixed.plan.multipoles.lmax, curve.checks[-1]
    lensing = curve.probe.bands(lensed_cmb(fixed, lmax)[B] - fixed.cl_unlensed[B, : lmax + 1])[-1]
    return bool(overall.expected - overall.value > max(lensing / 2, 4 * overall.error))


def _matches(failed: list[_Curve], everyone: list[_Curve], known: list[Cause], names: list[str]) -> list[str]:
    """The causes that fit the size and the shape of all of `failed`, the best first."""
    constant, found = sum(curve.misfit(curve.ratio) for curve in failed), []
    common = _misfit_of_one_factor(everyone)
    for cause in known:
        factors = {curve.probe.subject: cause.factor[names.index(curve.probe.subject)] for curve in everyone}
        rough = [(x, factors[x.probe.subject], cause.uncertainty(names.index(x.probe.subject))) for x in failed]
        if any(curve.has_trend(factor, uncertainty) for curve, factor, uncertainty in rough):
            continue
        if not _fits(failed, sum(curve.misfit(factor, uncertainty) for curve, factor, uncertainty in rough)):
            continue
        value, overall = (sum(x.misfit(factors[x.probe.subject]) for x in some) for some in (failed, everyone))
        # A gentle curve must fit the shape better than a constant, or all estimators as well as a common factor.
        fits_all = _fits(everyone, overall) and overall < common and not cause.fitted
        if value < constant - _CLEARLY_BETTER or fits_all or cause.is_filter or not cause.roughness:
            found.append((value, cause.label))
    return list(dict.fromkeys(label for value, label in sorted(found) if value < min(found)[0] + _AS_GOOD))


def _misfit_of_one_factor(curves: list[_Curve]) -> float:
    """χ² if all that fail share a factor, plus what fitting that factor would gain by chance."""
    failed = [curve for curve in curves if curve.failed]
    best = min(sum(curve.misfit(one.ratio) + _AS_GOOD for curve in failed) for one in failed)
    return best + sum(curve.misfit(1.0) for curve in curves if not curve.failed)


def _fits(curves: Sequence[_Curve], misfit: float) -> bool:
    """Estimators share their sky, so their χ² are averaged and not added."""
    return bool(chdtrc(max(len(curve.checks) for curve in curves), misfit / len(curves)) > _FITS)


def _ratio(check: Check) -> float:
    return check.value / check.expected

"""Why a verdict fails: the size of each error, how it depends on L, and the mistake that it matches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.validation.causes import Cause, causes
from lenssim.validation.checks import RESPONSES, Check, Kind
from lenssim.validation.probes import Probe
from lenssim.validation.statistics import p_value

_FITS = 1e-3  # the least p-value of a cause that fits
_AS_GOOD, _CLEARLY_BETTER = 4.0, 9.0  # differences of χ²
_DESCRIBED = (Kind.NOISE, Kind.CURL_NOISE, Kind.POWER, Kind.CMB_SPECTRUM, Kind.INPUT_SPECTRUM)
_UNRELATED = "φ from another realization: the estimates have power, but it is unrelated to the input"
_TOO_SMALL = "estimates that are far too small, as when φ is taken for κ or the deflection, or the sky is in kelvin"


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
    def ratio(self) -> float:
        return self.checks[-1].value / self.checks[-1].expected

    def misfit(self, factor: FloatArray | float) -> float:
        """χ² against theory times `factor`, with what theory allows."""
        value, error, expected, low, high = np.array(
            [(c.value, c.error, c.expected, c.lowest, c.highest) for c in self.checks]
        ).T
        scale = self.probe.bands(factor * self.probe.theory) * inverse(expected)
        distance = (np.abs(value - scale * (low + high) / 2) - np.abs(scale) * (high - low) / 2).clip(0)
        return float(np.sum(ndtri(p_value(distance, error, self.count) / 2) ** 2))

    def __str__(self) -> str:
        *bands, overall = self.checks
        size = f"{self.ratio:.4g} ± {overall.error / abs(overall.expected):.2g} times the expected one"
        size += f" ({self.ratio - 1:+.1%})" * (abs(self.ratio - 1) < 0.5)
        shape, symbol = "a constant factor", overall.symbol
        if bands and not _fits([self], self.misfit(self.ratio)):
            telling = [c for c in bands if c.status == "failed" or c.error < 3 * overall.error * len(bands) ** 0.5]
            ends = sorted((min(telling or bands, key=_ratio), max(telling or bands, key=_ratio)), key=lambda c: c.lmin)
            first, last = (f"{_ratio(c):.4g} at {symbol} = {c.lmin}–{c.lmax}" for c in ends)
            shape = f"and depends on {symbol}: {first}, {last}"
        return f"The {overall.kind} of {overall.subject} is {size}, {shape}."


def diagnoses(
    fixed: Fixed,
    probes: Sequence[Probe],
    checks: Sequence[Check],
    count: int,
    power: Mapping[str, float],
    shifts: Mapping[str, int],
) -> Iterator[str]:
    """A line for each estimator or spectrum that fails. `power` is each estimate's over the input's, roughly.

    `shifts` says by how many numbers the potential that an estimate follows lies from its own.
    """
    curves: dict[tuple[Kind, str], _Curve] = {}
    for probe in probes:
        own = [check for check in checks if (check.kind, check.subject) == (probe.kind, probe.subject)]
        if probe.judged and own and abs(own[-1].expected) > 0 and np.isfinite(own[-1].value):
            curve, key = (
                _Curve(probe, own, count),
                (Kind.RESPONSE if probe.kind in RESPONSES else probe.kind, probe.subject),
            )
            if key not in curves or curve.failed:  # the paired response is the more precise
                curves[key] = curve
    responses = [curve for (kind, _), curve in curves.items() if kind == Kind.RESPONSE]
    failed, names = [curve for curve in responses if curve.failed], fixed.names
    known = causes(fixed) if failed else []
    shared = _matches(failed, responses, known, names) if failed else []
    for curve in failed:
        labels = shared or _matches([curve], responses, known, names)
        if _fits([curve], curve.misfit(0.0)):
            labels = [_UNRELATED if power[curve.probe.subject] > 0.1 else _TOO_SMALL]
        if (shift := shifts.get(curve.probe.subject)) and abs(curve.ratio) < 0.5:
            labels = [f"files shifted by one number: the estimate numbered n follows the potential numbered n{shift:+}"]
        yield f"{curve} Likely cause: {', or '.join(labels)}." if labels else str(curve)
    explained = {(kind, curve.probe.subject) for curve in failed for kind in (Kind.NOISE, Kind.POWER)}
    explained.add((Kind.CMB_SPECTRUM, "TE"))
    for key, curve in curves.items():
        if key[0] in _DESCRIBED and curve.failed and key not in explained:
            yield str(curve)


def _matches(failed: list[_Curve], everyone: list[_Curve], known: list[Cause], names: list[str]) -> list[str]:
    """The causes that fit all of `failed`, the best first."""
    constant, found = sum(curve.misfit(curve.ratio) for curve in failed), []
    common = _misfit_of_one_factor(everyone)
    for cause in known:

        def misfit(curves: list[_Curve], cause: Cause = cause) -> float:
            return sum(curve.misfit(cause.factor[names.index(curve.probe.subject)]) for curve in curves)

        value, overall = misfit(failed), misfit(everyone)
        # A subtle cause must fit the shape better than a constant, or all estimators as well as a common factor.
        telling = value < constant - _CLEARLY_BETTER or (_fits(everyone, overall) and overall < common)
        if _fits(failed, value) and (telling or not cause.subtle):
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

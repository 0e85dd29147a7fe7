"""What is measured on each realization: deviations from theory, in bands, whose mean is zero if all is well."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import Any

import numpy as np

from lenssim.analysis.band_powers import raw_power
from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.expected import assumed_cmb, lensed_cmb
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.theory.spectra import CMB_SPECTRA
from lenssim.validation.checks import Kind
from lenssim.validation.power import has_power_theory, power_parts

Values = Mapping[str, Any]
Measure = Callable[[Values], FloatArray]


@dataclass(frozen=True)
class Probe:
    """`deviation` gives (realization, L) from a slice of the variables. A band's result is its mean plus `theory`.

    Theory may be off by `allowance`, and anything between it and `alternative` is accepted too.
    If `precise`, the overall error must be within the tolerance for a pass.
    If `held_out`, the mean of `deviation` over one half of the realizations is compared with that of `correction`
    (by default the same) over the other half.
    """

    kind: Kind
    subject: str
    bands: Bands
    deviation: Measure
    theory: FloatArray
    judged: bool = True
    precise: bool = False
    allowance: FloatArray | None = None
    alternative: FloatArray | None = None
    held_out: bool = False
    correction: Measure | None = None


def _less(variable: str, index: tuple[int, ...], theory: FloatArray, area: float = 1.0) -> Measure:
    return lambda values: values[variable][:, *index] / area - theory


class Probes:
    """Iterates over a campaign's probes. `fixed` must hold its expectations."""

    def __init__(self, fixed: Fixed, prediction: Prediction | None, edges: Edges) -> None:
        self._fixed, self._plan, self._prediction = fixed, fixed.plan, prediction or Prediction("")
        self._names, self._returned = fixed.names, fixed.authored
        self._signal, self._covariance = fixed.cl_input_expected, fixed.noise
        self._variance, self._area = np.einsum("iiL->iL", self._covariance), fixed.mask_moment(2)
        self._ours, self._bands = fixed.is_ours, partial(Bands.of, edges=edges)
        self._exact = is_predictable(fixed)

    def __iter__(self) -> Iterator[Probe]:
        of_skies, of_power = (self._cmb, self._phi), (self._power, self._excess, self._band_power)
        for kind in (self._responses, self._noise, *of_skies, self._curl, *of_power):
            yield from (probe for probe in kind() if probe.bands.limits)

    def _responses(self) -> Iterator[Probe]:
        plan = self._plan
        for i in range(len(self._names)):
            # At fixed φ the plain estimate has a mean of order φ², and only the paired one is unbiased.
            variable = "cl_corrected_cross" if plan.mean_field_skies else "cl_cross"
            probe = self._response(
                Kind.RESPONSE, variable, i, exact=not plan.sky.fixed_potential, precise=not plan.sky.paired
            )
            yield probe
            if plan.sky.paired:
                yield (probe := self._response(Kind.PAIRED_RESPONSE, "cl_paired", i, exact=self._exact, precise=True))
            if plan.sky.exact or plan.uneven:  # two halves of one distribution agree, whatever the normalization
                alone = Probe(Kind.HELD_OUT_RESPONSE, probe.subject, probe.bands, probe.deviation, self._signal)
                yield replace(alone, judged=False, held_out=True)

    def _response(self, kind: Kind, variable: str, i: int, *, exact: bool, precise: bool) -> Probe:
        """⟨estimate × φ⟩ − R ⟨φ × φ⟩, so that cosmic variance drops out, weighted by the inverse of its variance."""
        name, table = self._names[i], self._prediction
        expected, allowance = (
            x[i] / self._area for x in (self._fixed.response_expected, self._fixed.response_allowance)
        )
        factor: Any = 1 / self._area
        if name in table.normalization:
            factor = table.normalization[name] * inverse(self._fixed.normalization[i]) / self._area
        if name in table.response:
            expected, allowance = table.response[name], 0 * allowance
        judged = exact and name in self._returned
        if self._plan.measures_response and name not in table.response:
            # The control skies give the response exactly. The rough one only sets the unit, so that 1 is expected.
            unit = inverse(expected)

            def deviation(v: Values) -> Any:
                return (v[variable][:, i] * factor - v["cl_fisher"][:, i] / self._area * v["cl_input"]) * unit

            bands = self._bands(inverse(self._variance[i]) * np.isfinite(factor) * (expected > 0), self._signal)
            return Probe(kind, name, bands, deviation, self._signal, judged, precise and judged)
        return Probe(
            kind,
            name,
            self._bands(inverse(self._variance[i]) * np.isfinite(factor * expected), self._signal),
            lambda values: values[variable][:, i] * factor - expected * values["cl_input"],
            expected * self._signal,
            judged=judged,
            precise=precise and judged,
            allowance=allowance * self._signal,
            # Other filters than ours weight the loss otherwise, and a user's normalization may make up for it.
            # Files may have been lensed from higher l than the campaign's own skies.
            alternative=None if (self._ours and self._plan.draws_skies) or name in table.response else self._signal,
        )

    def _noise(self) -> Iterator[Probe]:
        """The control sky's spectra over N_L; for two estimators, their correlation coefficient."""
        for (i, a), (j, b) in combinations_with_replacement(enumerate(self._names), 2):
            if ("MV" in (a, b) and a != b) or self._plan.given_estimates:
                continue
            theirs = self._prediction.noise.get(frozenset({a, b}))
            noise = self._covariance[i, j] if theirs is None else theirs
            scale = np.sqrt(self._variance[i] * self._variance[j]) if i != j else noise
            bands = self._bands(inverse(scale) * np.isfinite(noise) * np.isfinite(self._variance[i]), scale)
            # A user's estimator may have other filters than ours, and so other noise.
            judged = self._ours or theirs is not None
            kind, subject = (Kind.NOISE, a) if i == j else (Kind.COVARIANCE, f"{a}×{b}")
            yield Probe(kind, subject, bands, _less("cl_control", (i, j), noise), noise, judged, judged and i == j)

    def _cmb(self) -> Iterator[Probe]:
        if not self._plan.has_skies or self._plan.measures_response:
            return
        expected = self._fixed.cl_cmb_expected / self._area
        near, far = (
            lensing_range(self._fixed)
            if self._plan.sky.exact and not self._plan.draws_skies
            else np.zeros((2, *expected.shape))
        )
        for i, name in enumerate(map(str.upper, CMB_SPECTRA)):
            scale = np.sqrt(expected[0] * expected[1]) if name == "TE" else expected[i]
            deviation = _less("cl_cmb", (i,), expected[i], self._area)
            bands = Bands.of(inverse(scale), scale)
            probe = Probe(Kind.CMB_SPECTRUM, name, bands, deviation, expected[i], self._exact)
            yield replace(probe, allowance=np.abs(near[i]), alternative=expected[i] + far[i])

    def _phi(self) -> Iterator[Probe]:
        if not self._plan.draws_skies:
            bands, deviation = self._bands(inverse(self._signal), self._signal), _less("cl_input", (), self._signal)
            yield Probe(Kind.INPUT_SPECTRUM, "φ", bands, deviation, self._signal)

    def _curl(self) -> Iterator[Probe]:
        """A potential makes no curl. Nor does it under a mask, whose correlation function has no handedness."""
        for i, name in enumerate(self._names if self._plan.curl else ()):
            noise, zero = self._fixed.curl_noise[i, i], 0 * self._signal
            exact = (
                self._exact
                and (self._plan.sky.paired or not self._plan.sky.fixed_potential)
                and not self._plan.measures_response
            )
            null, power = _less("cl_curl_cross", (i,), zero), _less("cl_curl_control", (i,), noise)
            yield Probe(Kind.CURL_NULL, name, self._bands(inverse(noise), self._signal), null, zero, exact)
            yield Probe(Kind.CURL_NOISE, name, self._bands(inverse(noise), noise), power, noise, self._ours)

    def _power(self) -> Iterator[Probe]:
        """Over signal + N0 + N1, with each sky's own φ × φ as the signal, so that its cosmic variance drops out."""
        if not has_power_theory(self._fixed):
            return
        parts, response = power_parts(self._fixed), self._fixed.response_expected
        for i, name in enumerate(self._names):
            bias = parts.n0[i] + parts.n1[i]

            def deviation(v: Values, i: int = i, bias: FloatArray = bias) -> Any:
                return v["cl_lensed"][:, i, i] - response[i] ** 2 * v["cl_input"] - bias

            total = parts.signal[i] + bias
            bands = self._bands(parts.n0[i] * inverse(total) ** 2, total)
            yield Probe(Kind.POWER, name, bands, deviation, total, allowance=parts.allowance[i] + parts.next_order[i])

    def _excess(self) -> Iterator[Probe]:
        """(estimate − φ)² over N_L on the lensed sky, which N1 and terms in φ⁴ raise above 1."""
        for i, name in enumerate(() if self._plan.uneven else self._names):
            noise = self._variance[i]

            def deviation(v: Values, i: int = i, noise: FloatArray = noise) -> Any:
                return v["cl_lensed"][:, i, i] - 2 * v["cl_cross"][:, i] + v["cl_input"] - noise

            yield Probe(Kind.EXCESS, name, self._bands(inverse(noise), noise), deviation, noise, judged=False)

    def _band_power(self) -> Iterator[Probe]:
        """Given φ, a sky is Gaussian, so its estimate's power is N0 + N1 + the signal, whatever the footprint."""
        kinds: dict[Kind, tuple[Measure, str]] = {Kind.BAND_POWER: (raw_power, "cl_n0")} if self._plan.pairs else {}
        if self._plan.splits:
            kinds[Kind.CROSS_ONLY_POWER] = (itemgetter("cl_split"), "cl_split_n0")
        for kind, (power, n0) in kinds.items():
            yield from (self._held_out(kind, power, n0, i) for i in range(len(self._names)))

    def _held_out(self, kind: Kind, power: Measure, n0: str, i: int) -> Probe:
        area, name = self._fixed.mask_moment(4), self._names[i]
        return Probe(
            kind,
            name,
            self._bands(self._signal * inverse(self._signal + self._variance[i]) ** 2, self._signal),
            lambda v: power(v)[:, i] / area - v["cl_input"],
            self._signal,
            judged=name in self._returned,
            held_out=True,
            correction=lambda v: (v[n0][:, i] + v["cl_n1"][:, i] + v["cl_signal"][:, i]) / area - v["cl_input"],
        )


def lensing_range(fixed: Fixed) -> FloatArray:
    """What no lensing, and lensing from all l, would add to the expected spectra: the smaller first."""
    lmax = fixed.plan.multipoles.lmax
    ends = np.array([fixed.cl_unlensed[:, : lmax + 1], assumed_cmb(fixed)]) - lensed_cmb(fixed, lmax)
    return np.take_along_axis(ends, np.argsort(np.abs(ends), axis=0), axis=0)


def is_predictable(fixed: Fixed) -> bool:
    """Theory averages over φ's orientation under a mask, and over its values beyond first order."""
    plan = fixed.plan
    return not (plan.sky.fixed_potential and (plan.sky.exact or plan.measures_response or fixed.mask is not None))

"""What is measured on each realization: deviations from theory, in bands, whose mean is zero if all is well."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import raw_power
from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.fixed import mask_moment
from lenssim.campaign.plan import plan_of
from lenssim.files.prediction import Prediction
from lenssim.simulation.function import returned_estimators
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.spectra import from_rows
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

    kind: str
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

    def __init__(self, fixed: xr.Dataset, prediction: Prediction | None, edges: Edges) -> None:
        self._fixed, self._plan, self._prediction = fixed, plan_of(fixed), prediction or Prediction("")
        self._names, self._returned = [str(name) for name in fixed["estimator"].values], returned_estimators(fixed)
        self._signal, self._covariance = fixed["cl_input_expected"].values, fixed["noise"].values
        self._variance, self._area = np.einsum("iiL->iL", self._covariance), mask_moment(fixed, 2)
        self._ours, self._bands = fixed.attrs["reconstructed_by"] == "lenssim", partial(Bands.of, edges=edges)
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
            probe = self._response("response", variable, i, exact=not plan.fixed_potential, precise=not plan.paired)
            yield probe
            if plan.paired:
                yield (probe := self._response("paired response", "cl_paired", i, exact=self._exact, precise=True))
            if plan.exact_lensing or plan.uneven:  # two halves of one distribution agree, whatever the normalization
                alone = Probe("held-out response", probe.subject, probe.bands, probe.deviation, self._signal)
                yield replace(alone, judged=False, held_out=True)

    def _response(self, kind: str, variable: str, i: int, *, exact: bool, precise: bool) -> Probe:
        """⟨estimate × φ⟩ − R ⟨φ × φ⟩, so that cosmic variance drops out, weighted by the inverse of its variance."""
        name, table = self._names[i], self._prediction
        expected, allowance = (self._fixed[f"response_{x}"].values[i] / self._area for x in ("expected", "allowance"))
        factor: Any = 1 / self._area
        if name in table.normalization:
            factor = table.normalization[name] * inverse(self._fixed["normalization"].values[i]) / self._area
        if name in table.response:
            expected, allowance = table.response[name], 0 * allowance
        judged = exact and name in self._returned
        if self._plan.optimal and name not in table.response:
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
            alternative=None if (self._ours and not self._plan.files) or name in table.response else self._signal,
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
            kind, subject = ("noise", a) if i == j else ("covariance", f"{a}×{b}")
            yield Probe(kind, subject, bands, _less("cl_control", (i, j), noise), noise, judged, judged and i == j)

    def _cmb(self) -> Iterator[Probe]:
        if ((files := self._plan.files) and not files.sky) or self._plan.optimal:
            return
        expected = self._fixed["cl_cmb_expected"].values / self._area
        near, far = lensing_range(self._fixed) if files and self._plan.exact_lensing else np.zeros((2, *expected.shape))
        for i, name in enumerate(map(str, self._fixed["spectrum"].values)):
            scale = np.sqrt(expected[0] * expected[1]) if name == "TE" else expected[i]
            deviation = _less("cl_cmb", (i,), expected[i], self._area)
            bands = Bands.of(inverse(scale), scale)
            probe = Probe("CMB spectrum", name, bands, deviation, expected[i], self._exact)
            yield replace(probe, allowance=np.abs(near[i]), alternative=expected[i] + far[i])

    def _phi(self) -> Iterator[Probe]:
        if self._plan.files:
            bands, deviation = self._bands(inverse(self._signal), self._signal), _less("cl_input", (), self._signal)
            yield Probe("input spectrum", "φ", bands, deviation, self._signal)

    def _curl(self) -> Iterator[Probe]:
        """A potential makes no curl. Nor does it under a mask, whose correlation function has no handedness."""
        for i, name in enumerate(self._names if self._plan.curl else ()):
            noise, zero = self._fixed["curl_noise"].values[i, i], 0 * self._signal
            exact = self._exact and (self._plan.paired or not self._plan.fixed_potential) and not self._plan.optimal
            null, power = _less("cl_curl_cross", (i,), zero), _less("cl_curl_control", (i,), noise)
            yield Probe("curl null", name, self._bands(inverse(noise), self._signal), null, zero, exact)
            yield Probe("curl noise", name, self._bands(inverse(noise), noise), power, noise, self._ours)

    def _power(self) -> Iterator[Probe]:
        """Over signal + N0 + N1, with each sky's own φ × φ as the signal, so that its cosmic variance drops out."""
        if not has_power_theory(self._fixed):
            return
        parts, response = power_parts(self._fixed), self._fixed["response_expected"].values
        for i, name in enumerate(self._names):
            bias = parts.n0[i] + parts.n1[i]

            def deviation(v: Values, i: int = i, bias: FloatArray = bias) -> Any:
                return v["cl_lensed"][:, i, i] - response[i] ** 2 * v["cl_input"] - bias

            total = parts.signal[i] + bias
            bands = self._bands(parts.n0[i] * inverse(total) ** 2, total)
            yield Probe("power", name, bands, deviation, total, allowance=parts.allowance[i] + parts.next_order[i])

    def _excess(self) -> Iterator[Probe]:
        """(estimate − φ)² over N_L on the lensed sky, which N1 and terms in φ⁴ raise above 1."""
        for i, name in enumerate(() if self._plan.uneven else self._names):
            noise = self._variance[i]

            def deviation(v: Values, i: int = i, noise: FloatArray = noise) -> Any:
                return v["cl_lensed"][:, i, i] - 2 * v["cl_cross"][:, i] + v["cl_input"] - noise

            yield Probe("lensed-sky excess", name, self._bands(inverse(noise), noise), deviation, noise, judged=False)

    def _band_power(self) -> Iterator[Probe]:
        """Given φ, a sky is Gaussian, so its estimate's power is N0 + N1 + the signal, whatever the footprint."""
        kinds: dict[str, tuple[Measure, str]] = (
            {"held-out band power": (raw_power, "cl_n0")} if self._plan.pairs else {}
        )
        if self._plan.splits:
            kinds["cross-only band power"] = (itemgetter("cl_split"), "cl_split_n0")
        for kind, (power, n0) in kinds.items():
            yield from (self._held_out(kind, power, n0, i) for i in range(len(self._names)))

    def _held_out(self, kind: str, power: Measure, n0: str, i: int) -> Probe:
        area, name = mask_moment(self._fixed, 4), self._names[i]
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


def lensing_range(fixed: xr.Dataset) -> FloatArray:
    """What no lensing, and lensing from all l, would add to the expected spectra: the smaller first."""
    unlensed, size = fixed["cl_unlensed"].values, fixed.sizes["ell"]
    ours = as_rows(lensed(of_fields(from_rows(unlensed)), fixed["cl_potential"].values, size - 1))
    whole = fixed["cl_total"].values - sum(fixed[name].values[:, :size] for name in ("cl_noise", "cl_foreground"))
    ends = np.nan_to_num([unlensed[:, :size] - ours, whole - ours])
    return np.take_along_axis(ends, np.argsort(np.abs(ends), axis=0), axis=0)


def is_predictable(fixed: xr.Dataset) -> bool:
    """Theory averages over φ's orientation under a mask, and over its values beyond first order."""
    plan = plan_of(fixed)
    return not (plan.fixed_potential and (plan.exact_lensing or plan.optimal or "mask" in fixed))

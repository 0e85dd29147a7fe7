"""A campaign's probes: of the noise, the skies and the power. Those of the response come from responses.py."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, combinations_with_replacement
from operator import itemgetter
from typing import Any

import numpy as np

from lenssim.analysis.band_powers import raw_power
from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.expected import assumed_cmb, lensed_cmb
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.theory.spectra import CMB_SPECTRA
from lenssim.theory.weights import MAP
from lenssim.validation.add_on_checks import CheckHooks
from lenssim.validation.checks import Kind
from lenssim.validation.most_probable import map_probes
from lenssim.validation.power import has_power_theory, in_pipelines_bands, power_parts
from lenssim.validation.probe import Margin, Probe, Values, less
from lenssim.validation.responses import STATE_BAND_LIMITS, is_predictable, response_probes

_MEASURE_N1 = "A new campaign with biases.pairs = true measures N1, and needs no such range."

_Power = Callable[[Values], FloatArray]


class Probes:
    """Iterates over a campaign's probes. `fixed` must hold its expectations."""

    def __init__(
        self, fixed: Fixed, prediction: Prediction, edges: Edges, tolerance: float, noise_limit: float
    ) -> None:
        self._edges, self._tolerance, self._noise_limit = edges, tolerance, noise_limit
        self._fixed, self._plan, self._prediction = fixed, fixed.plan, prediction
        self._names, self._returned = fixed.names, fixed.authored
        self._signal, self._variance = fixed.cl_input_expected, fixed.variance
        self._ours, self._bands = fixed.is_ours, partial(Bands.of, edges=edges)
        self._exact = is_predictable(fixed)
        # The mean field's own noise shifts every realization's power alike.
        self._shared = (
            2 / self._plan.measurement.mean_field_skies**2 if self._plan.measurement.mean_field_skies else 0.0
        )

    def __iter__(self) -> Iterator[Probe]:
        probes = chain(
            response_probes(self._fixed, self._prediction, self._edges),
            map_probes(self._fixed, self._edges) if self._plan.estimator.iterate else (),
            self._noise(),
            self._cmb(),
            self._phi(),
            self._curl(),
            self._power(),
            self._excess(),
            self._band_power(),
            self._pipeline_power(),
            *(x.probes(self._fixed, self._prediction, self._edges) for x in hooks_of(CheckHooks, self._plan.add_ons)),
        )
        return (probe for probe in probes if probe.bands.limits)

    def _noise(self) -> Iterator[Probe]:
        """The control sky's spectra over N_L; for two estimators, their correlation coefficient."""
        for (i, a), (j, b) in combinations_with_replacement(enumerate(self._names), 2):
            if ("MV" in (a, b) and a != b) or MAP in (a, b) or self._plan.source.given_estimates:
                continue
            theirs = self._prediction.noise.get(frozenset({a, b}))
            noise = self._fixed.noise[i, j] if theirs is None else theirs
            scale = np.sqrt(self._variance[i] * self._variance[j]) if i != j else noise
            bands = self._bands(inverse(scale) * np.isfinite(noise) * np.isfinite(self._variance[i]), scale)
            # A user's estimator may have other filters than ours, and so other noise.
            judged = self._ours or theirs is not None
            kind, subject = (Kind.NOISE, a) if i == j else (Kind.COVARIANCE, f"{a}×{b}")
            deviation = less("cl_control", (i, j), noise)
            yield Probe(kind, subject, bands, deviation, noise, judged, precise=judged and i == j, on_share=True)

    def _cmb(self) -> Iterator[Probe]:
        if not self._plan.source.has_skies or self._plan.filter.optimal:
            return
        judged = self._exact and self._plan.filter.predicts_cmb
        area = self._fixed.mask_moment(2)
        expected = self._fixed.cl_cmb_expected / area
        ends = [] if self._plan.source.knows_band_limits or not self._plan.sky.exact else _lensing_range(self._fixed)
        for i, name in enumerate(map(str.upper, CMB_SPECTRA)):
            scale = np.sqrt(expected[0] * expected[1]) if name == "TE" else expected[i]
            deviation = less("cl_cmb", (i,), expected[i], area)
            bands = Bands.of(inverse(scale), scale)
            margin = Margin(tuple(end[i] for end in ends), STATE_BAND_LIMITS)
            yield Probe(Kind.CMB_SPECTRUM, name, bands, deviation, expected[i], judged, margin=margin)

    def _phi(self) -> Iterator[Probe]:
        if not self._plan.source.draws_skies:
            bands = self._bands(inverse(self._signal), self._signal)
            deviation = less("cl_input", (), self._signal)
            yield Probe(Kind.INPUT_SPECTRUM, "φ", bands, deviation, self._signal)

    def _curl(self) -> Iterator[Probe]:
        """A potential makes no curl. Nor does it under a mask, whose correlation function has no handedness."""
        for i, name in enumerate(self._names if self._plan.estimator.curl else ()):
            noise, zero = self._fixed.curl_noise[i, i], 0 * self._signal
            exact = (
                self._exact
                and (self._plan.sky.paired or not self._plan.sky.fixed_potential)
                and not self._plan.filter.measures_response
            )
            null = less("cl_curl_cross", (i,), zero)
            power = less("cl_curl_control", (i,), noise)
            yield Probe(Kind.CURL_NULL, name, self._bands(inverse(noise), self._signal), null, zero, exact)
            if not self._plan.source.given_estimates:
                bands = self._bands(inverse(noise), noise)
                yield Probe(Kind.CURL_NOISE, name, bands, power, noise, self._ours, on_share=True)

    def _power(self) -> Iterator[Probe]:
        """Over signal + N0 + N1, with each sky's own φ × φ as the signal, so that its cosmic variance drops out."""
        if not has_power_theory(self._fixed) or self._names == [MAP]:
            return
        parts, response = power_parts(self._fixed), self._fixed.response_expected
        for i, name in enumerate(self._names):
            if name == MAP:
                continue
            bias = parts.n0[i] + parts.n1[i] + parts.next_order[i]

            def deviation(v: Values, i: int = i, bias: FloatArray = bias) -> Any:
                return v["cl_lensed"][:, i, i] - response[i] ** 2 * v["cl_input"] - bias

            total = parts.signal[i] + bias
            bands = self._bands(parts.n0[i] * inverse(total) ** 2, total)
            margin = Margin((-parts.allowance[i], parts.allowance[i]), _MEASURE_N1)
            # Where theory is too rough to count, Monte Carlo N1 judges the same power exactly, in `_band_power`.
            superseded = (
                self._plan.measurement.pairs and bands.limits and bands(parts.allowance[i])[-1] > self._tolerance
            )
            yield Probe(Kind.POWER, name, bands, deviation, total, judged=not superseded, margin=margin)

    def _excess(self) -> Iterator[Probe]:
        """(estimate − φ)² over N_L on the lensed sky, which N1 and terms in φ⁴ raise above 1.

        It is judged only for files of estimates without skies, whose noise nothing else can compare with a prediction.
        """
        for i, name in enumerate(() if self._plan.survey.uneven else self._names):
            predicted = None if self._plan.source.has_skies else self._prediction.noise.get(frozenset({name}))
            noise = self._variance[i] if predicted is None else predicted

            def deviation(v: Values, i: int = i, noise: FloatArray = noise) -> Any:
                return v["cl_lensed"][:, i, i] - 2 * v["cl_cross"][:, i] + v["cl_input"] - noise

            bands = self._bands(inverse(noise) * np.isfinite(self._variance[i]), noise)
            probe = Probe(Kind.EXCESS, name, bands, deviation, noise, judged=False)
            if predicted is not None:
                ends = (1 / self._noise_limit - 1) * noise, (self._noise_limit - 1) * noise
                probe = replace(probe, judged=True, margin=Margin(ends, "Give the skies too."))
            yield probe

    def _band_power(self) -> Iterator[Probe]:
        """Given φ, a sky is Gaussian, so its estimate's power is N0 + N1 + the signal, whatever the footprint."""
        kinds: dict[Kind, tuple[_Power, str]] = (
            {Kind.BAND_POWER: (raw_power, "cl_n0")} if self._plan.measurement.pairs else {}
        )
        if self._plan.measurement.splits:
            kinds[Kind.CROSS_ONLY_POWER] = (itemgetter("cl_split"), "cl_split_n0")
        for kind, (power, n0) in kinds.items():
            yield from (self._held_out(kind, power, n0, i) for i in range(len(self._names)))

    def _held_out(self, kind: Kind, power: _Power, n0: str, i: int) -> Probe:
        area, name = self._fixed.mask_moment(4), self._names[i]

        def correction(v: Values) -> list[FloatArray]:
            return [v[n0][:, i] / area, (v["cl_n1"][:, i] + v["cl_signal"][:, i]) / area - v["cl_input"]]

        return Probe(
            kind,
            name,
            self._bands(self._signal * inverse(self._signal + self._variance[i]) ** 2, self._signal),
            lambda v: power(v)[:, i] / area - v["cl_input"],
            self._signal,
            judged=name in self._returned,
            shared=self._shared,
            on_share=True,
            held_out=True,
            correction=correction,
        )

    def _pipeline_power(self) -> Iterator[Probe]:
        """Another pipeline's debiased spectra, over that of each sky's own φ in the pipeline's bands."""
        for name, files in self._plan.source.given_power.items():
            i, signal = self._names.index(name), in_pipelines_bands(self._fixed, name, self._signal)

            def deviation(v: Values, i: int = i, name: str = name) -> Any:
                return v["cl_power"][:, i] - in_pipelines_bands(self._fixed, name, v["cl_input"])

            weight = (self._signal * inverse(self._signal + self._variance[i])) ** 2 * inverse(signal)
            shared = self._shared + (1 / files.bias_skies if files.bias_skies else 0)
            yield Probe(
                Kind.PIPELINE_POWER, name, self._bands(weight, signal), deviation, signal, precise=True, shared=shared
            )


def _lensing_range(fixed: Fixed) -> list[FloatArray]:
    """What no lensing, and lensing from all l, would add to the expected spectra."""
    lmax = fixed.plan.multipoles.lmax
    return list([fixed.cl_unlensed[:, : lmax + 1], assumed_cmb(fixed)] - lensed_cmb(fixed, lmax))

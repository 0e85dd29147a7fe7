"""The probes of the response: ⟨estimate × φ⟩ − R ⟨φ × φ⟩, in which cosmic variance drops out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.theory.weights import MAP
from lenssim.validation.checks import Answer, Kind
from lenssim.validation.probe import Margin, Probe, Values

STATE_BAND_LIMITS = "State how far in l the files were lensed, as sky.lmax and sky.lmax_phi."
_APODIZE = "Apodize the mask, or lower lmax to where the beam is larger."


def is_predictable(fixed: Fixed) -> bool:
    """Theory averages over φ's orientation under a mask, and over its values beyond first order.

    A team that brings its own partners need not declare how its skies were processed, and theory then knows nothing.
    """
    plan = fixed.plan
    if fixed.undeclared and plan.source.given_partners:
        return False
    return not (
        plan.sky.fixed_potential and (plan.sky.exact or plan.filter.measures_response or fixed.footprint.is_masked)
    )


def response_probes(fixed: Fixed, table: Prediction, edges: Edges) -> Iterator[Probe]:
    """For each estimator, those of every right answer. The verdict keeps the probes of the answer that fits."""
    plan, sky = fixed.plan, fixed.plan.sky
    for name in (name for name in fixed.names if name != MAP):  # most_probable.py has those of MAP
        against, authored = _Responses(fixed, name, table, edges), name in fixed.authored
        reference = (
            against(Kind.REFERENCE_RESPONSE, "cl_reference_cross", Answer.OURS) if plan.estimator.reference else None
        )
        # Our estimate keeps its mean field, whose scatter cancels only against an estimate that has it too.
        variable = "cl_corrected_cross" if plan.measurement.mean_field_skies and not reference else "cl_cross"
        for answer in _answers(fixed, name, table):
            # At fixed φ the plain estimate has a mean of order φ², and only the paired one is unbiased.
            judged = authored and not sky.fixed_potential and is_predictable(fixed)
            probe = replace(against(Kind.RESPONSE, variable, answer), judged=judged)
            if reference:
                probe = replace(probe, control=reference.deviation, margin=reference.margin)
            yield replace(probe, precise=judged and (plan.estimator.reference or not sky.paired))
            if sky.paired:
                judged = authored and is_predictable(fixed)
                probe = replace(against(Kind.PAIRED_RESPONSE, "cl_paired", answer), judged=judged, precise=judged)
                yield probe
            if sky.exact or plan.survey.uneven:  # two halves of one distribution agree, whatever the normalization
                halves = Probe(Kind.HELD_OUT_RESPONSE, name, probe.bands, probe.deviation, fixed.cl_input_expected)
                yield replace(halves, judged=False, held_out=True, answer=answer, on_share=probe.on_share)
        if reference:  # a difference alone would hold on skies that both get wrong
            yield replace(reference, answer=None, judged=authored and is_predictable(fixed))


def expected_gain(fixed: Fixed, name: str, table: Prediction, answer: Answer) -> FloatArray:
    """The response that this answer expects of a pipeline's estimates as they are stored, over ours, (L)."""
    return _Responses(fixed, name, table, None).gain(answer)


def _answers(fixed: Fixed, name: str, table: Prediction) -> list[Answer]:
    """Another pipeline may have our normalization, or one that makes up for the mask and for exact lensing."""
    if name in table.response:
        return [Answer.PREDICTED]
    return [Answer.OURS] if fixed.is_ours else [Answer.OURS, Answer.ONE]


class _Responses:
    """Makes one estimator's probes. They are over the mask's mean square, and weighted by the inverse of N_L."""

    def __init__(self, fixed: Fixed, name: str, table: Prediction, edges: Edges) -> None:
        self._fixed, self._name, self._table, self._edges = fixed, name, table, edges
        self._row = fixed.names.index(name)
        self._area = np.where(fixed.area[self._row] > 0, fixed.area[self._row], 1)
        self._ours: FloatArray = fixed.response_expected[self._row] / self._area
        self._rescaling: FloatArray = np.ones(len(fixed.L))
        if name in table.normalization:
            self._rescaling = table.normalization[name] * inverse(fixed.normalization[self._row])

    def __call__(self, kind: Kind, variable: str, answer: Answer) -> Probe:
        fixed, row, signal = self._fixed, self._row, self._fixed.cl_input_expected
        expected = self._expected(answer)
        factor = (1 if kind == Kind.REFERENCE_RESPONSE else self._rescaling) / self._area
        weight = inverse(fixed.variance[row]) * np.isfinite(factor * expected)

        def deviation(values: Values) -> Any:
            return values[variable][:, row] * factor - expected * values["cl_input"]

        def from_control_skies(values: Values) -> Any:
            """They give the response exactly. The rough one only sets the unit, so that 1 is expected."""
            correction = values["cl_fisher"][:, row] / self._area - expected
            return [deviation(values) * inverse(expected), -correction * values["cl_input"] * inverse(expected)]

        if answer == Answer.OURS and fixed.plan.filter.measures_response:
            bands = Bands.of(weight * (expected > 0), signal, self._edges)
            return Probe(kind, self._name, bands, from_control_skies, signal, answer=answer, on_share=True)
        bands = Bands.of(weight, signal, self._edges)
        margin = self._margin() if answer == Answer.OURS else None
        return Probe(kind, self._name, bands, deviation, expected * signal, margin=margin, answer=answer)

    def gain(self, answer: Answer) -> FloatArray:
        gain = self._expected(answer) * inverse(self._ours * self._rescaling)
        return np.where(np.isfinite(gain), gain, 1.0)  # a table may lack some L

    def _expected(self, answer: Answer) -> FloatArray:
        if answer == Answer.OURS:
            return self._ours
        return self._table.response.get(self._name, np.ones(len(self._ours)))

    def _margin(self) -> Margin:
        signal = self._fixed.cl_input_expected
        allowance = self._fixed.response_allowance[self._row] / self._area * signal
        if self._fixed.plan.source.knows_band_limits:
            return Margin((-allowance, allowance), _APODIZE)
        # Files that were lensed from higher l than the campaign's own skies lose less of their response.
        return Margin((-allowance, allowance, (1 - self._ours) * signal), STATE_BAND_LIMITS)

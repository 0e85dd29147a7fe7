"""The tallies that make checks from a stream of realizations."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from lenssim.analysis.share import grouped
from lenssim.arrays import BoolArray, FloatArray, IntArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.simulation.measurements import MODES_LMAX
from lenssim.sphere.alm import alm_ell, alm_m
from lenssim.validation.checks import Answer, Check, Kind
from lenssim.validation.probe import Measure, Probe, Values
from lenssim.validation.responses import is_predictable
from lenssim.validation.statistics import Moments, controlled, p_value

# With fewer modes a band's power is too skewed for Student's t.
MIN_MODES = 200
# The share of the tolerance by which an estimate may differ from ours in any case. Their difference may have no
# scatter at all, and rounding must not fail.
FLOOR = 0.1
_LEAST_FOR_A_SLOPE = 4


class ProbeTally:
    """Accumulates one probe. `history` holds the overall (count, mean, error) as the count grows."""

    def __init__(self, probe: Probe, fixed: Fixed, tolerance: float) -> None:
        self.probe, self._fixed, self._floor = probe, fixed, FLOOR * tolerance
        self.history: list[tuple[int, float, float]] = []
        self._moments, self._kept = Moments(), list[tuple[FloatArray, FloatArray, BoolArray]]()
        self._has_gaps = probe.on_share and fixed.plan.measurement.share < 1

    def add(self, values: Values) -> None:
        probe = self.probe
        terms = self._in_bands(probe.deviation, values)
        if probe.held_out or probe.control or self._has_gaps:
            others = self._in_bands(probe.control or probe.correction or probe.deviation, values)
            self._kept.append((terms, others, self._fixed.plan.in_share(values["realization"])))
        else:
            self._accumulate(terms.sum(axis=1))

    def checks(self) -> Iterator[Check]:
        probe = self.probe
        if not self._kept:
            yield from self._of_moments(self._moments, probe.subject, self._moments.error**2 * self._moments.count)
            return
        *terms, in_share = map(np.concatenate, zip(*self._kept, strict=True))
        if self._has_gaps and not in_share.any():
            return
        samples, others = (self._summed(each, in_share) for each in terms)
        if probe.control:
            yield from self._with_control(samples, others)
        elif probe.held_out:
            yield from self._held_out(samples, others, terms[0].sum(axis=1).var(axis=0))
        else:
            self._accumulate(samples)
            yield from self._of_moments(self._moments, probe.subject, samples.var(axis=0))
        if self._has_gaps:  # the history has counted groups
            self.history = [(count * len(in_share) // len(samples), mean, error) for count, mean, error in self.history]

    def _in_bands(self, measure: Measure, values: Values) -> FloatArray:
        """(realization, term, band)."""
        with np.errstate(invalid="ignore"):
            terms = measure(values)
            return np.stack([self.probe.bands(x) for x in (terms if isinstance(terms, list) else [terms])], axis=1)

    def _summed(self, terms: FloatArray, in_share: BoolArray) -> FloatArray:
        """Independent samples of the terms' sum: one for each realization, or for each group if there are gaps."""
        return np.asarray(sum(grouped(x, in_share) if self._has_gaps else x for x in terms.swapaxes(0, 1)))

    def _accumulate(self, samples: FloatArray) -> None:
        while self.probe.precise and self._moments.count + len(samples) >= (mark := self._next_mark()):
            head, samples = np.split(samples, [mark - self._moments.count])
            self._moments.add(head)
            self.history.append((mark, float(self._moments.mean[-1]), float(self._moments.error[-1])))
        self._moments.add(samples)

    def _held_out(self, samples: FloatArray, others: FloatArray, variance_of_one: FloatArray) -> Iterator[Check]:
        probe = self.probe
        first, second = slice(len(samples) // 2), slice(len(samples) - len(samples) // 2, None)
        halves = {"": (second, first)}
        if probe.correction:
            halves = {" (first half)": (first, second), " (second half)": (second, first)}
        for label, (tested, correcting) in halves.items():
            moments = Moments().add(samples[tested] - others[correcting])
            yield from self._of_moments(moments, probe.subject + label, variance_of_one)

    def _next_mark(self) -> int:
        return max(4, int(1.25 * self.history[-1][0]) + 1 if self.history else 0)

    def _of_moments(self, moments: Moments, subject: str, variance_of_one: FloatArray) -> Iterator[Check]:
        error = (
            np.hypot(moments.error, np.sqrt(self.probe.shared * variance_of_one))
            if self.probe.shared
            else moments.error
        )
        if moments.count:
            yield from self._of(subject, moments.mean, error, moments.count)

    def _with_control(self, samples: FloatArray, ours: FloatArray) -> Iterator[Check]:
        """Theory's own error reaches the result through our estimate, and cancels if the answer is our response."""
        own_share = 1.0 if self.probe.answer == Answer.OURS else 0.0
        while (mark := self._next_mark()) <= len(samples):
            mean, error, _ = controlled(samples[:mark, -1], ours[:mark, -1])
            self.history.append((mark, float(mean), float(error)))
        if len(samples) < _LEAST_FOR_A_SLOPE:
            moments = Moments().add(samples - ours)
            yield from self._of(
                self.probe.subject, moments.mean, moments.error, len(samples), own_share - 1, self._floor
            )
            return
        mean, error, slope = controlled(samples, ours)
        yield from self._of(self.probe.subject, mean, error, len(samples) - 1, own_share - slope, self._floor)

    def _of(
        self, subject: str, mean: FloatArray, error: FloatArray, count: int, share: Any = 1.0, floor: float = 0.0
    ) -> Iterator[Check]:
        """The checks of a mean deviation. `share` of the margin is accepted, and at least `floor` on either side."""
        probe, expected = self.probe, self.probe.bands(self.probe.theory).round(12)
        ends = [share * probe.bands(end) for end in probe.margin.ends] if probe.margin else []
        ends += [np.full(len(mean), -floor), np.full(len(mean), floor)]
        below, above = np.min(ends, axis=0), np.max(ends, axis=0)
        p, modes = p_value(mean - mean.clip(below, above), error, count), probe.bands.modes * self._fixed.sky_fraction
        for band, (lmin, lmax) in enumerate(probe.bands.limits):
            overall = band == len(error) - 1
            yield Check(
                probe.kind,
                subject,
                lmin,
                lmax,
                overall,
                value=float(expected[band] + mean[band]),
                expected=float(expected[band]),
                error=float(error[band]),
                p_value=float(p[band]),
                status="ok" if probe.judged and (overall or modes[band] >= MIN_MODES) else "measured",
                allowance=abs(float(min(-below[band], above[band]))),
                lowest=float(expected[band] + below[band]),
                highest=float(expected[band] + above[band]),
                estimator=probe.estimator or probe.subject,
            )


class ModeTally:
    """The paper's condition ⟨estimate⟩ = φ_LM at fixed φ, for each mode of the paired estimate at low L.

    One check takes the worst single mode, allowing for their number. The other finds small biases spread over many:
    the first half's mean residual is a template, and the second half must not correlate with it.
    """

    def __init__(self, fixed: Fixed, count: int) -> None:
        self._names = fixed.names
        self._lmax = min(MODES_LMAX, len(fixed.L) - 1)
        ell, m = alm_ell(self._lmax), alm_m(self._lmax)
        scale = np.sqrt(inverse(fixed.variance))[:, ell] * (ell >= 2)
        self._scale = np.stack([scale, scale * (m > 0)], axis=-1).reshape(len(scale), -1)
        self._all, self._template, self._projection, self._half = Moments(), Moments(), Moments(), count // 2
        self._judged = is_predictable(fixed)

    def add(self, values: Values) -> None:
        residuals = values["mode_residual"].astype(complex).view(float) * self._scale
        self._all.add(residuals)
        first, second = np.split(residuals, [max(0, self._half - self._template.count)])
        self._template.add(first)
        self._projection.add((second * self._template.mean).sum(axis=-1))

    def checks(self) -> Iterator[Check]:
        """For each estimator, the checks of its worst mode, and of a pattern that both halves of the skies share."""
        if self._projection.count < 2:
            return
        status: Any = "ok" if self._judged else "measured"
        worst = p_value(self._all.mean, self._all.error, self._all.count)
        spread = p_value(self._projection.mean, self._projection.error, self._projection.count)
        for i, name in enumerate(self._names):
            if modes := np.count_nonzero(self._scale[i]):
                k = np.argmin(worst[i])
                t = float(self._all.mean[i, k] / self._all.error[i, k])
                p = min(1.0, float(worst[i, k]) * modes)
                yield Check(Kind.WORST_MODE, name, 2, self._lmax, True, t, 0.0, 1.0, p, status, estimator=name)
                t = float(self._projection.mean[i] / self._projection.error[i])
                yield Check(
                    Kind.MODE_PATTERN, name, 2, self._lmax, True, t, 0.0, 1.0, float(spread[i]), status, estimator=name
                )


class DuplicateTally:
    """Finds realizations that are the same sky, which would make every error too small."""

    def __init__(self, fixed: Fixed) -> None:
        self._variables = ["cl_cmb", "cl_cross"]
        if fixed.is_ours:  # a function that ignores its sky is another fault
            self._variables.append("cl_control")
        if not fixed.plan.sky.fixed_potential:
            self._variables.append("cl_input")
        self._numbers: list[IntArray] = []
        self._digests: list[bytes] = []

    def add(self, values: Values) -> None:
        self._numbers.append(values["realization"])
        # A few numbers tell skies apart; single precision makes copies that differ by rounding mostly agree.
        samples = [
            values[name].reshape(len(values[name]), -1)[:, 2:12].astype("f4")
            for name in self._variables
            if name in values
        ]
        rows = (
            row.tobytes() if np.nan_to_num(row).any() else number.tobytes()
            for number, *of_one in zip(values["realization"], *samples, strict=True)
            for row in of_one
        )
        self._digests.append(b"".join(hashlib.blake2b(row, digest_size=8).digest() for row in rows))

    def checks(self) -> Iterator[Check]:
        numbers = np.concatenate(self._numbers)
        digests = np.frombuffer(b"".join(self._digests), np.uint64).reshape(len(numbers), -1)
        twins: set[tuple[int, int]] = set()
        for column in digests.T:
            order = np.argsort(column, kind="stable")
            same = np.flatnonzero(np.diff(column[order]) == 0)
            twins |= set(zip(numbers[order[same]].tolist(), numbers[order[same + 1]].tolist(), strict=True))
        subject = "({} and {} are the same sky)".format(*min(twins)) if twins else "(no two are the same sky)"
        yield Check(Kind.DISTINCT, subject, 0, 0, True, len(twins), 0.0, 0.0, 0.0 if twins else 1.0)


class NeighbourTally:
    """Finds estimates that belong to the potentials of the files numbered one lower, or one higher."""

    def __init__(self, fixed: Fixed) -> None:
        self._names, self._moments = fixed.names, Moments()
        weight = (2 * fixed.L + 1) * inverse(fixed.variance)
        self._weight = weight * inverse(weight @ fixed.cl_input_expected)[:, None]

    def add(self, values: Values) -> None:
        if "cl_neighbours" in values:
            self._moments.add((values["cl_neighbours"] * self._weight).sum(axis=-1))

    def shifts(self) -> dict[str, int]:
        """By estimator, where its response to a neighbour is beyond doubt."""
        if (moments := self._moments).count < 2:
            return {}
        found = (moments.mean > 0) & (p_value(moments.mean, moments.error, moments.count) < 1e-3)
        return {self._names[i]: 2 * int(side) - 1 for side, i in np.argwhere(found)}

"""The tallies that make checks from a stream of realizations."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from lenssim.arrays import FloatArray, IntArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.simulation.measurements import MODES_LMAX
from lenssim.sphere.alm import alm_ell, alm_m
from lenssim.validation.checks import Check, Kind
from lenssim.validation.probes import Probe, Values, is_predictable
from lenssim.validation.statistics import Moments, p_value

# With fewer modes a band's power is too skewed for Student's t.
MIN_MODES = 200


class ProbeTally:
    """Accumulates one probe. `history` holds the overall (count, mean, error) as the count grows."""

    def __init__(self, probe: Probe, mean_field_skies: int, sky_fraction: float) -> None:
        self.probe, self.moments, self._mean_field_skies = probe, Moments(), mean_field_skies
        self._sky_fraction = sky_fraction
        self.history: list[tuple[int, float, float]] = []
        self._kept: list[FloatArray] = []

    def add(self, values: Values) -> None:
        probe = self.probe
        with np.errstate(invalid="ignore"):
            samples = probe.bands(probe.deviation(values))
            if probe.held_out:
                self._kept.append(np.stack([samples, probe.bands((probe.correction or probe.deviation)(values))], 1))
                return
        while probe.precise and self.moments.count + len(samples) >= (mark := self._next_mark()):
            head, samples = np.split(samples, [mark - self.moments.count])
            self.moments.add(head)
            self.history.append((mark, float(self.moments.mean[-1]), float(self.moments.error[-1])))
        self.moments.add(samples)

    def _next_mark(self) -> int:
        return max(4, int(1.25 * self.history[-1][0]) + 1 if self.history else 0)

    def checks(self) -> Iterator[Check]:
        probe = self.probe
        if not probe.held_out:
            yield from self._of(self.moments, probe.subject, 0.0)
            return
        kept = np.concatenate(self._kept)
        first, second = kept[: len(kept) // 2], kept[len(kept) - len(kept) // 2 :]
        if probe.correction is None:
            yield from self._of(Moments().add(second[:, 0] - first[:, 1]), probe.subject, 0.0)
            return
        # The mean field's own noise shifts every realization's power alike.
        skies = self._mean_field_skies
        shared = 2 * kept[:, 0].var(axis=0) / skies**2 if skies else 0.0
        for label, tested, correcting in (("first half", first, second), ("second half", second, first)):
            yield from self._of(Moments().add(tested[:, 0] - correcting[:, 1]), f"{probe.subject} ({label})", shared)

    def _of(self, moments: Moments, subject: str, shared_variance: Any) -> Iterator[Check]:
        if not moments.count:
            return
        probe, error = self.probe, np.sqrt(moments.error**2 + shared_variance)
        expected = probe.bands(probe.theory).round(12)
        other = expected if probe.alternative is None else probe.bands(probe.alternative).round(12)
        allowance = 0 * expected if probe.allowance is None else probe.bands(probe.allowance)
        value, low, high = (
            expected + moments.mean,
            np.minimum(expected - allowance, other),
            np.maximum(expected + allowance, other),
        )
        p, modes = p_value(value - value.clip(low, high), error, moments.count), probe.bands.modes * self._sky_fraction
        for band, (lmin, lmax) in enumerate(probe.bands.limits):
            overall = band == len(error) - 1
            status: Any = "ok" if probe.judged and (overall or modes[band] >= MIN_MODES) else "measured"
            yield Check(
                probe.kind, subject, lmin, lmax, overall,
                value=float(value[band]), expected=float(expected[band]), error=float(error[band]),
                p_value=float(p[band]), status=status, allowance=float(allowance[band]),
                lowest=float(low[band]), highest=float(high[band]), estimator=probe.subject,
            )  # fmt: skip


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
        if self._projection.count < 2:
            return
        status: Any = "ok" if self._judged else "measured"
        worst = p_value(self._all.mean, self._all.error, self._all.count)
        spread = p_value(self._projection.mean, self._projection.error, self._projection.count)
        for i, name in enumerate(self._names):
            if modes := np.count_nonzero(self._scale[i]):
                k = np.argmin(worst[i])
                t, p = float(self._all.mean[i, k] / self._all.error[i, k]), min(1.0, float(worst[i, k]) * modes)
                yield Check(Kind.WORST_MODE, name, 2, self._lmax, True, t, 0.0, 1.0, p, status, estimator=name)
                t = float(self._projection.mean[i] / self._projection.error[i])
                yield Check(
                    Kind.MODE_PATTERN, name, 2, self._lmax, True, t, 0.0, 1.0, float(spread[i]), status, estimator=name
                )


class DuplicateTally:
    """Finds realizations that are the same sky, which would make every error too small."""

    def __init__(self, *, fixed_potential: bool) -> None:
        self._variables = ["cl_cmb", "cl_control", "cl_cross", *([] if fixed_potential else ["cl_input"])]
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
            row.tobytes() if row.any() else number.tobytes()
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

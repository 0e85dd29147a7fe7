"""The tests of a campaign's [nulls]: differences of a user's channels, against the same of the campaign's skies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lenssim.analysis.sky_powers import AnalysedSky, Analysis
from lenssim.analysis.suite import NullTest
from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.simulation.remade import Remake
from lenssim.simulation.remade_nulls import null_power, ordinary_power, power_between_splits
from lenssim.simulation.series import require_files
from lenssim.theory.spectra import T

_SUSPECTS = "a channel's gain, beam or foregrounds"


class ChannelNulls:
    """Forms each null from the maps of the baseline's `sky`. With splits, it is cross-only.

    An estimator of T and polarization together is tested on T alone too. There the CMB is far above the noise, so an
    error of gain or beam shows that the noise of polarization would hide.
    """

    def __init__(self, sky: AnalysedSky) -> None:
        self._sky, self._analysis = sky, sky.analysis
        self._nulls = sky.analysis.plan.campaign.nulls or {}
        self._powers: list[FloatArray] = []
        self._obstacle = ""
        fields = np.array(sky.analysis.fixed.channels.fields)
        self._kept_rows = {"": np.full(len(fields), True)}  # by the end of the test's name
        if sky.names and sky.names[0] in ("GMV", "MV"):
            self._kept_rows[" in T"] = fields == T

    def measure(self) -> list[tuple[Remake, dict[str, NDArray[Any]]]]:
        """The work on the store's skies that the tests need, with its arrays. The user's nulls are measured first."""
        if not self._nulls:
            return []
        baseline, request, gains = self._analysis, self._sky.request, []
        try:
            require_files(baseline.plan.changed({"reconstruction.channels": None}))
        except InputError as error:
            self._obstacle = f"It needs the campaign's skies again. {error}"
            return []
        weights = np.array([baseline.fixed.null_weights(name) for name in self._nulls])
        kept_rows = np.array(list(self._kept_rows.values()))
        for own in weights:
            null = Analysis(baseline.name, baseline.dataset, baseline.bands, baseline.chain.of_null(own))
            if request.splits:
                splits = null.split_maps([null.read(split, request.options, self._sky.sky) for split in request.splits])
                self._powers.append(power_between_splits(null.chain, splits.filtered, kept_rows))
                gains.append(splits.noise_ratio.gain)
            else:
                filtered = null.filtered([null.read(request.sky, request.options, self._sky.sky)])
                self._powers.append(ordinary_power(null.chain, filtered, kept_rows)[0])
        arrays = {"weights": weights, "kept_rows": kept_rows} | ({"gains": np.array(gains)} if gains else {})
        return [(null_power, arrays)]

    def tests(self) -> list[NullTest]:
        """The tests of each null, once the sky has the remade rows."""
        sky, tests = self._sky, []
        how = ", cross-only" if sky.request.splits else ""
        suspects = _SUSPECTS if sky.request.splits else f"{_SUSPECTS}, or noise that is not as simulated"
        for place, (name, null) in enumerate(self._nulls.items()):
            for test, ending in enumerate(self._kept_rows):
                meaning = f"{sky.names[0]} of {_in_words(null.weights)}{ending}{how}"
                rows = self._band_powers(place, test)
                tests.append(NullTest(name + ending, "null map", meaning, suspects, rows, self._obstacle))
        return tests

    def _band_powers(self, null: int, test: int) -> FloatArray:
        """The band powers of the user's null and then of the skies', (1 + sky, band); none behind an obstacle."""
        if self._obstacle:
            return np.zeros((1 + len(self._analysis.bands.numbers), 0))
        powers = np.array([self._powers[null][test], *self._sky.remade["channel_nulls"][:, null, test]])
        return self._analysis.in_bands(powers)[:, self._sky.best_row]


def _in_words(weights: dict[str, float]) -> str:
    """A weighted sum as text, such as "f090 − 0.5 f150 − 0.5 f220"."""
    terms = []
    for name, weight in sorted(weights.items(), key=lambda item: -item[1]):
        if weight:
            terms += ["+" if weight > 0 else "−", name if abs(weight) == 1 else f"{abs(weight):g} {name}"]
    return " ".join(terms[1:])

"""The tests of a campaign's [nulls]: differences of a user's channels, against the same of the campaign's skies."""

import numpy as np

from lenssim.analysis.sky_powers import AnalysedSky, Analysis
from lenssim.analysis.suite import NullTest
from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.simulation.remade import Remake
from lenssim.simulation.remade_nulls import null_power, ordinary_power, power_between_splits
from lenssim.simulation.series import require_files

_SUSPECTS = "a channel's gain, beam or foregrounds"


class ChannelNulls:
    """Forms each null from the maps of the baseline's `sky`. With splits, it is cross-only."""

    def __init__(self, sky: AnalysedSky) -> None:
        self._sky, self._analysis = sky, sky.analysis
        self._nulls = sky.analysis.plan.campaign.nulls or {}
        self._powers: list[FloatArray] = []
        self._obstacle = ""

    def measure(self) -> list[tuple[Remake, dict[str, FloatArray]]]:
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
        for own in weights:
            null = Analysis(baseline.name, baseline.dataset, baseline.bands, baseline.chain.of_null(own))
            if request.splits:
                splits = null.split_maps([null.read(split, request.options, self._sky.sky) for split in request.splits])
                self._powers.append(power_between_splits(null.chain, splits.filtered))
                gains.append(splits.noise_ratio.gain)
            else:
                filtered = null.filtered([null.read(request.sky, request.options, self._sky.sky)])
                self._powers.append(ordinary_power(null.chain, filtered)[0])
        return [(null_power, {"weights": weights} | ({"gains": np.array(gains)} if gains else {}))]

    def tests(self) -> list[NullTest]:
        """The test of each null, once the sky has the remade rows."""
        sky, tests = self._sky, []
        is_cross_only = bool(sky.request.splits)
        for place, (name, null) in enumerate(self._nulls.items()):
            rows: FloatArray
            if self._obstacle:
                rows = np.zeros((1 + len(self._analysis.bands.numbers), 0))
            else:
                powers = np.array([self._powers[place], *sky.remade["channel_nulls"][:, place]])
                rows = self._analysis.in_bands(powers)[:, sky.best_row]
            meaning = f"{sky.names[0]} of {_in_words(null.weights)}" + (", cross-only" if is_cross_only else "")
            suspects = _SUSPECTS if is_cross_only else f"{_SUSPECTS}, or noise that is not as simulated"
            tests.append(NullTest(name, "null map", meaning, suspects, rows, self._obstacle))
        return tests


def _in_words(weights: dict[str, float]) -> str:
    """A weighted sum as text, such as "f090 − 0.5 f150 − 0.5 f220"."""
    terms = []
    for name, weight in sorted(weights.items(), key=lambda item: -item[1]):
        if weight:
            terms += ["+" if weight > 0 else "−", name if abs(weight) == 1 else f"{abs(weight):g} {name}"]
    return " ".join(terms[1:])

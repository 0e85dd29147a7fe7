"""What the measurement of a user's sky asks of an add-on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import xarray as xr

from lenssim.analysis.sky_powers import AnalysedSky, MapRequest, Powers
from lenssim.analysis.suite import NullTest
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.settings import ADD_ONS
from lenssim.campaign.variables import Fixed
from lenssim.simulation.remade import Remake


class SkiesNeeded(NamedTuple):
    """Work on the store's skies: what it is for, the function that does it, and the user's maps that it takes."""

    purpose: str
    remake: Remake
    data: ComplexArray


class UserMapHooks(Hooks):
    """Every add-on is asked, whether or not the campaign has it. What it keeps for a sky, it asks of `sky.once`."""

    module = "user_map"

    def test_names(self, request: MapRequest) -> list[str]:
        """The names of the null tests that the add-on will make."""
        return []

    def check(self, request: MapRequest, baseline: Fixed) -> None:
        """Refuse, before any map is read, what the campaign cannot give."""

    def read(self, sky: AnalysedSky) -> None:
        """Read the add-on's own maps for one analysis."""

    def warnings(self, baseline: AnalysedSky, datasets: Mapping[str, xr.Dataset]) -> list[str]:
        """What the user should know. `datasets` has every analysis of the store, by name."""
        return []

    def skies_needed(self, baseline: AnalysedSky) -> list[SkiesNeeded]:
        """The work on the baseline's skies, whose rows are then in `baseline.remade`."""
        return []

    def null_tests(self, baseline: AnalysedSky) -> list[NullTest]:
        return []

    def systematic_shifts(self, sky: AnalysedSky, powers: Powers) -> list[FloatArray]:
        """The shift of these band powers, (estimator, band), by one σ of each error to marginalize over."""
        return []

    def results(self, skies: Sequence[AnalysedSky], powers: Powers, estimators: Sequence[str]) -> list[xr.Dataset]:
        """The add-on's variables, from each analysis with the baseline first, and from the baseline's `powers`."""
        return []

    def cross_spectra(self, best: xr.Dataset) -> dict[str, tuple[FloatArray, FloatArray]]:
        """The band powers and the windows of the convergence with other maps, by name, in one estimator's results."""
        return {}


def all_cross_spectra(best: xr.Dataset) -> dict[str, tuple[FloatArray, FloatArray]]:
    """The band powers and the windows of one estimator with every add-on's maps, by name."""
    return {name: x for add_on in hooks_of(UserMapHooks, ADD_ONS) for name, x in add_on.cross_spectra(best).items()}

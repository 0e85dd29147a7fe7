"""The budget in the measurement of a user's sky."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from lenssim.add_ons.contaminants.plan import contaminants_of
from lenssim.add_ons.contaminants.shifts import AmplitudeFit, BudgetSkies, MeanOverSkies, total
from lenssim.analysis.add_on_hooks import UserMapHooks
from lenssim.analysis.sky_powers import AnalysedSky, Powers
from lenssim.arrays import FloatArray
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variant_settings import BASELINE


def _budget_skies(sky: AnalysedSky) -> BudgetSkies:
    return BudgetSkies(sky.analysis.dataset, sky.analysis.bands)


def _band_shifts(sky: AnalysedSky, name: str, powers: Powers) -> FloatArray:
    """A contaminant's shift, (sky, estimator, band), of this kind of band powers, with the N0 that the user chose."""
    skies, rdn0 = sky.once(_budget_skies), sky.request.rdn0_skies > 0
    return total(skies.band_shifts(name, rdn0=rdn0, cross_only=powers.bands.cross_only))


def _marginalized(dataset: xr.Dataset) -> list[str]:
    return [name for name, each in contaminants_of(plan_of(dataset)).items() if each.marginalize]


class BudgetOfUserMap(UserMapHooks):
    def warnings(self, baseline: AnalysedSky, datasets: Mapping[str, xr.Dataset]) -> list[str]:
        wanted = _marginalized(datasets[BASELINE])
        return [
            f"The variant {name} is not marginalized over the same contaminants as the baseline, so its errors are of "
            "another kind. A `lenssim run` of a campaign with both brings it up to date."
            for name, dataset in datasets.items()
            if _marginalized(dataset) != wanted and plan_of(dataset).measurement.pairs
        ]

    def systematic_shifts(self, sky: AnalysedSky, powers: Powers) -> list[FloatArray]:
        return [_band_shifts(sky, name, powers).mean(axis=0) for name in _marginalized(sky.analysis.dataset)]

    def results(self, skies: Sequence[AnalysedSky], powers: Powers, estimators: Sequence[str]) -> list[xr.Dataset]:
        baseline = skies[0]
        shifts = {name: _band_shifts(baseline, name, powers) for name in contaminants_of(baseline.analysis.plan)}
        if not shifts:
            return []
        fit, row = AmplitudeFit.of(powers.bands, powers.statistical), baseline.best_row
        shift, error = np.stack([MeanOverSkies.of(fit(each)[:, row]) for each in shifts.values()], axis=1)
        variables = {
            "shift": (shift, "shift that a contaminant would give the baseline's best amplitude"),
            "shift_error": (error, "Monte Carlo error of that shift"),
            "shift_sigmas": (shift / fit.error[row], "that shift over the amplitude's statistical error"),
            "marginalized": (
                np.isin(list(shifts), _marginalized(baseline.analysis.dataset)),
                "whether it is in the errors",
            ),
        }
        arrays = {
            f"contaminant_{name}": ("contaminant", x, {"long_name": text}) for name, (x, text) in variables.items()
        }
        return [xr.Dataset(arrays, {"contaminant": list(shifts)})]


HOOKS = BudgetOfUserMap()

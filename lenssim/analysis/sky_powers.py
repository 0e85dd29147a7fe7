"""The band powers of one observed sky, and their likelihood, with a campaign's corrections."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import BandSamples, band_power_dataset, debiased
from lenssim.analysis.likelihood import band_likelihood, check_likelihood
from lenssim.analysis.rdn0 import realization_dependent_n0
from lenssim.arrays import COMPLEX, ComplexArray, FloatArray
from lenssim.campaign.plan import plan_of
from lenssim.errors import InputError
from lenssim.estimators.splits import cross_only_power
from lenssim.simulation.block import NO_MEAN_FIELD, Simulator
from lenssim.simulation.measurements import mean_fields
from lenssim.sphere.alm import pair_spectra


class SkyPowers:
    """Making one refuses what the campaign cannot give, so that no map is read in vain."""

    def __init__(
        self, dataset: xr.Dataset, bands: BandSamples, rdn0_skies: int, splits: Sequence[Path], *, likelihood: bool
    ) -> None:
        self._dataset, self._bands, self._rdn0_skies, self._likelihood = dataset, bands, rdn0_skies, likelihood
        self._plan = plan = plan_of(dataset)
        if rdn0_skies and not plan.pairs:
            raise InputError(f"--rdn0 needs Monte Carlo N0. {plan.how_to_get_pairs}")
        if splits and len(splits) != plan.splits:
            raise InputError(
                f"--split is given {len(splits)} times, and the campaign has {plan.splits or 'no'} splits. "
                "Give four or more, and a campaign with as many in experiment.splits."
            )
        if len({path.resolve() for path in splits}) < len(splits):
            raise InputError("--split names one file twice, but the splits' noise must be independent. Give each once.")
        if likelihood:
            check_likelihood(bands)

    def __call__(
        self,
        sky: ComplexArray,
        estimates: ComplexArray,
        splits: Sequence[ComplexArray],
        names: Sequence[str],
        threads: int,
    ) -> tuple[dict[str, FloatArray] | None, xr.Dataset | None]:
        """A table's columns for the named estimators, and the likelihood of the first: cross-only if there are splits.

        `sky` and `splits` are masked and beam-deconvolved, and `estimates` are those of `sky`.
        """
        plan, dataset, bands = self._plan, self._dataset, self._bands
        if not plan.pairs:
            return None, None
        stored = dataset["mean_field"].values if plan.mean_field_skies else NO_MEAN_FIELD
        (a, b), noiseless = mean_fields(stored, len(estimates))
        corrections, rdn0_skies = bands.corrections(), self._rdn0_skies
        if rdn0_skies:
            n0 = realization_dependent_n0(dataset, sky, realizations=rdn0_skies, threads=threads)
            corrections["n0"] = n0.values @ bands.matrix.T
        power = debiased(pair_spectra(estimates - a, estimates - b) @ bands.matrix.T, corrections)
        low, high = np.array(bands.limits).T
        columns = {
            "L_min": low,
            "L_max": high,
            "input_kappakappa": bands.matrix @ bands.fixed["cl_input_expected"].values,
        }
        rows = {name: list(bands.fixed["estimator"].values).index(name) for name in names}
        columns |= _columns(bands, power, rows, "")
        if splits:
            bands, rdn0_skies, simulator = bands.of_splits(), 0, Simulator(plan, bands.fixed, threads=threads)
            raw = cross_only_power(np.array(splits, COMPLEX[plan.precision]), simulator.estimates, noiseless)
            power = debiased(raw @ bands.matrix.T, bands.corrections())
            columns |= _columns(bands, power, rows, "cross_only_")
        return columns, band_likelihood(
            bands, names[0], power[rows[names[0]]], rdn0_skies
        ) if self._likelihood else None


def _columns(bands: BandSamples, power: FloatArray, rows: dict[str, int], kind: str) -> dict[str, FloatArray]:
    errors = np.sqrt(np.einsum("ebb->eb", band_power_dataset(bands)["covariance"].values))
    return {
        f"{what}_{kind}{name}": x[row] for name, row in rows.items() for what, x in (("C", power), ("error", errors))
    }

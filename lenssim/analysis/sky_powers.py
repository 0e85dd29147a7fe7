"""The band powers of one observed sky, and their likelihood, with a campaign's corrections."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import BandSamples, band_power_dataset, debiased
from lenssim.analysis.likelihood import band_likelihood, check_likelihood
from lenssim.analysis.rdn0 import n0_of
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.plan import plan_of
from lenssim.errors import InputError
from lenssim.simulation.block import split_power
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import MeanField
from lenssim.simulation.stages import Filtered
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
        chain: Chain,
        sky: Filtered,
        estimates: ComplexArray,
        splits: Filtered | None,
        mean_field: MeanField,
        names: Sequence[str],
    ) -> tuple[dict[str, FloatArray] | None, xr.Dataset | None]:
        """A table's columns for the named estimators, and the likelihood of the first: cross-only if there are splits.

        `estimates` are those of `sky`.
        """
        if not self._plan.pairs:
            return None, None
        bands, (a, b) = self._bands, mean_field.halves
        corrections, rdn0_skies = bands.corrections(), self._rdn0_skies
        if rdn0_skies:
            corrections["n0"] = n0_of(self._dataset, chain, sky, rdn0_skies).values @ bands.matrix.T
        power = debiased(pair_spectra(estimates - a, estimates - b) @ bands.matrix.T, corrections)
        low, high = np.array(bands.limits).T
        columns = {
            "L_min": low,
            "L_max": high,
            "input_kappakappa": bands.matrix @ bands.fixed.cl_input_expected,
        }
        rows = {name: bands.fixed.names.index(name) for name in names}
        columns |= _columns(bands, power, rows, "")
        if splits is not None:
            bands, rdn0_skies = bands.of_splits(), 0
            power = debiased(split_power(chain, splits, 0, mean_field) @ bands.matrix.T, bands.corrections())
            columns |= _columns(bands, power, rows, "cross_only_")
        likelihood = band_likelihood(bands, names[0], power[rows[names[0]]], rdn0_skies) if self._likelihood else None
        return columns, likelihood


def _columns(bands: BandSamples, power: FloatArray, rows: dict[str, int], kind: str) -> dict[str, FloatArray]:
    errors = np.sqrt(np.einsum("ebb->eb", band_power_dataset(bands)["covariance"].values))
    return {
        f"{what}_{kind}{name}": x[row] for name, row in rows.items() for what, x in (("C", power), ("error", errors))
    }

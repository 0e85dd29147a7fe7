"""How far each contaminant moves the band powers and the amplitude of one analysis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.add_ons.contaminants.measurements import (
    FOREGROUND_PARTS,
    TERMS,
    contaminant_measurements,
)
from lenssim.add_ons.contaminants.plan import (
    NOISELESS_POWER,
    NOISELESS_RDN0,
    POWER,
    RDN0,
    budget_skies,
    contaminants_of,
    estimate_spectra,
)
from lenssim.add_ons.contaminants.variables import contaminant_variable
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.chi_squared import amplitude_in_usable_bands, bands_with_response
from lenssim.arrays import FloatArray, inverse
from lenssim.errors import InputError

# A shift is the sum of these. Each goes as this power of the contaminant's size.
POWER_OF_SIZE = {"linear": 1, "even": 2, "primary": 2, "secondary": 2, "trispectrum": 4}
PARTS = (*POWER_OF_SIZE, "odd")


class MeanOverSkies(NamedTuple):
    value: FloatArray
    error: FloatArray

    @classmethod
    def of(cls, samples: FloatArray) -> "MeanOverSkies":
        """The mean of samples (sky, ...), and its standard error."""
        return cls(samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5)


def total(parts: FloatArray) -> FloatArray:
    """The shift from its parts, (sky, part, ...). The odd part is left out."""
    return np.asarray(parts[:, : len(POWER_OF_SIZE)].sum(axis=1))


@dataclass(frozen=True)
class BudgetSkies:
    """What one analysis has stored of its contaminants, on those of their skies that are among the ones of `bands`."""

    dataset: xr.Dataset
    bands: BandSamples

    def numbers(self, name: str) -> list[int]:
        """The realizations that have a contaminant."""
        numbers = [x for x in self.bands.numbers.tolist() if x in budget_skies(self.bands.fixed.plan, name)]
        if len(numbers) < 2:
            raise InputError(
                f"contaminants.{name} is measured on the campaign's first skies, of which {len(numbers)} are finished. "
                "The campaign's `lenssim run` command completes them."
            )
        return numbers

    def stored(self, kind: str, name: str) -> FloatArray:
        """One of a contaminant's measured variables, with a row for each of its skies."""
        variable = self._variables[contaminant_variable(kind, name)]
        return np.asarray(variable.sel(realization=self.numbers(name)).values)

    @cached_property
    def _variables(self) -> xr.Dataset:
        """Every contaminant's variables. They are read together, since a lazy dataset computes its skies each time."""
        plan = self.bands.fixed.plan
        names = [variable for name in contaminants_of(plan) for variable in contaminant_measurements(plan, name)]
        return self.dataset[names].sel(realization=max(map(self.numbers, contaminants_of(plan)), key=len)).compute()

    def clean(self, name: str, spectrum: str) -> FloatArray:
        """The mean of one spectrum of the estimates without the contaminant, (estimator, L)."""
        row = estimate_spectra(self.bands.fixed.plan).index(spectrum)
        return np.asarray(self.stored("estimates", name)[:, TERMS.index("clean"), row].mean(axis=0))

    def change(self, name: str, spectrum: str, n0: str | None) -> FloatArray:
        """The change of one spectrum of the estimates, less that of any `n0`, as (sky, part, estimator, band)."""
        plan = self.bands.fixed.plan
        by_part = dict(zip(TERMS, self.stored("estimates", name).swapaxes(0, 1), strict=True))
        if contaminants_of(plan)[name].emission:
            by_part |= dict(zip(FOREGROUND_PARTS, self.stored("parts", name).swapaxes(0, 1), strict=True))
        parts = np.stack([by_part.get(part, 0 * by_part["odd"]) for part in PARTS], axis=1) @ self.bands.matrix.T
        rows = estimate_spectra(plan)
        return np.asarray(parts[:, :, rows.index(spectrum)] - (parts[:, :, rows.index(n0)] if n0 else 0))

    def band_shifts(self, name: str, *, rdn0: bool, cross_only: bool = False) -> FloatArray:
        """The shift of the debiased band powers, (sky, part, estimator, band). Every correction stays as it was."""
        power, n0 = (NOISELESS_POWER, NOISELESS_RDN0) if cross_only else (POWER, RDN0)
        return self.change(name, power, n0 if rdn0 else None) * inverse(self.bands.corrections()["scale"])


class AmplitudeFit(NamedTuple):
    """The `weights`, (estimator, band), with which band powers enter the amplitude, and its `error`, (estimator)."""

    weights: FloatArray
    error: FloatArray

    @classmethod
    def of(cls, bands: BandSamples, covariance: FloatArray) -> "AmplitudeFit":
        """The fit that a measurement makes with this covariance, (estimator, band, band). NaN if there is none."""
        slopes, skies = bands.amplitude_slope(), len(bands.numbers)
        weights, errors = np.zeros(slopes.shape), np.empty(len(slopes))
        for row, (slope, own) in enumerate(zip(slopes, covariance, strict=True)):
            errors[row] = amplitude_in_usable_bands(0 * slope, slope, own, skies).error
            for band in bands_with_response(own):  # the fit is linear
                excess = (np.arange(len(slope)) == band) * slope
                weights[row, band] = (amplitude_in_usable_bands(excess, slope, own, skies).value - 1) * inverse(slope)[
                    band
                ]
        return cls(np.where(np.isnan(errors)[:, None], np.nan, weights), errors)

    def __call__(self, band_shifts: FloatArray) -> FloatArray:
        """The shift of the amplitude, (..., estimator), from that of the band powers, (..., estimator, band)."""
        return np.asarray((band_shifts * self.weights).sum(axis=-1))


def size_limit(parts: FloatArray, limit: float) -> float:
    """The least factor on a contaminant's size, of either sign, at which its shift reaches ±`limit`.

    `parts` are those of the shift at the stated size, in the order of `PARTS`.
    """
    coefficients = np.bincount(list(POWER_OF_SIZE.values()), parts[: len(POWER_OF_SIZE)] / limit)
    roots = np.concatenate([np.roots([*coefficients[:0:-1], sign]) for sign in (1, -1)])
    return float(np.abs(roots[np.abs(np.imag(roots)) <= 1e-6 * np.abs(roots)]).min(initial=np.inf))

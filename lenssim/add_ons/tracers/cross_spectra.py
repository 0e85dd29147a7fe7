"""Band powers of the estimated convergence with a tracer, and the Monte Carlo correction for their two footprints."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lenssim.add_ons.tracers.plan import lmax_tracers
from lenssim.add_ons.tracers.variables import stored_tracers, tracer_variable
from lenssim.analysis.band_powers import KNOWN_TO, Samples, band_covariance, expected_part, read_samples
from lenssim.analysis.bands import Edges, band_limits, band_means
from lenssim.analysis.share import halves
from lenssim.arrays import BoolArray, FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.store.add_ons import unfinished_notes
from lenssim.theory.correlations import coupled_bands


class Correction(NamedTuple):
    """The factor, (estimator, band), and each realization's part in its error, (realization, estimator, band)."""

    value: FloatArray
    residuals: FloatArray

    @property
    def error(self) -> FloatArray:
        return np.asarray(self.residuals.std(axis=0, ddof=1) / len(self.residuals) ** 0.5)


@dataclass(frozen=True)
class CrossSamples(Samples):
    """The samples of the spectra of one tracer t with the mask W.

    `cross` is κ̂ × W t, and `signal` the same for the part of t that follows κ. `model` is M² κ times that part, with
    M the survey's mask, and `power` is W t × W t.
    """

    name: str

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, edges: Edges = None) -> "CrossSamples":
        def spectra_of(values: Mapping[str, Any]) -> dict[str, FloatArray]:
            return {
                "cross": values[tracer_variable("cross", name)],
                "signal": values[tracer_variable("signal", name)],
                "model": values[tracer_variable("model", name)][:, None],
                "power": values[tracer_variable("power", name)][:, None],
            }

        fixed = expected_part(dataset)
        require_tracer(fixed, name)
        limits = band_limits(len(fixed.L) - 1, edges)
        numbers, samples = read_samples(dataset, band_means(len(fixed.L) - 1, limits), spectra_of)
        return cls(fixed, numbers, samples, limits, name)

    @property
    def matrix(self) -> FloatArray:
        return band_means(len(self.fixed.L) - 1, self.limits)

    @property
    def windows(self) -> FloatArray:
        """The rows, (band, L), that give the band powers from the true cross-spectrum. Each sums to 1."""
        return self._coupling * inverse(self._overlap)[:, None]

    @property
    def input(self) -> FloatArray:
        return self.windows @ stored_tracers(self.fixed)[self.name].cross

    def correction(self, rows: BoolArray | slice = slice(None)) -> Correction:
        """⟨signal⟩ / ⟨model⟩ of these realizations. Where that is mostly noise, it is the expected response."""
        signal, model = self.samples["signal"][rows], self.samples["model"][rows]
        ratio = signal.mean(axis=0) * inverse(model.mean(axis=0))
        measured = Correction(ratio, (signal - ratio * model) * inverse(model.mean(axis=0)))
        expected = (self.fixed.response_expected * inverse(self.fixed.area)) @ self.matrix.T
        known = (measured.error < KNOWN_TO * expected) & (self.input != 0)
        return measured._replace(value=np.where(known, ratio, expected))

    def corrected(self, cross: FloatArray, rows: BoolArray | slice = slice(None)) -> FloatArray:
        """Band means of κ̂ × W t as band powers on the whole sphere, by the correction of these realizations."""
        return cross * inverse(self.correction(rows).value * self._overlap)

    def covariance(self) -> FloatArray:
        """The covariance of another sky's band powers, (estimator, band, band), with the error of the correction."""
        correction = self.correction()
        of_correction = correction.residuals * inverse(correction.value) * self.input
        of_one_sky = band_covariance(self.corrected(self.samples["cross"]))
        return of_one_sky + band_covariance(of_correction) / len(self.numbers)

    def dataset(self) -> xr.Dataset:
        """What `lenssim.band_powers` returns for a tracer, without the verdict."""
        correction, each = self.correction(), np.empty_like(self.samples["cross"])
        for own in halves(np.ones(len(each), bool)):
            each[own] = self.corrected(self.samples["cross"][own], ~own)
        single = self.corrected(self.samples["cross"])
        residuals = single - correction.residuals * inverse(correction.value) * self.input
        by_band = ("estimator", "band")
        variables = {
            "band_power": (("realization", *by_band), each, "corrected band power of the convergence with the tracer"),
            "mean": (by_band, each.mean(axis=0), "mean corrected band power"),
            "error": (by_band, residuals.std(axis=0, ddof=1) / len(each) ** 0.5, "standard error of the mean"),
            "covariance": ((*by_band, "other_band"), band_covariance(single), "covariance of one sky's band powers"),
            "input": (("band",), self.input, "input cross-spectrum through the windows"),
            "correction": (by_band, correction.value, "Monte Carlo factor by which band powers are divided"),
            "correction_error": (by_band, correction.error, "standard error of the correction"),
            "window": (("band", "L"), self.windows, "weight of the true cross-spectrum at each L"),
        }
        coordinates = {
            "realization": self.numbers,
            "estimator": self.fixed.names,
            "L": np.arange(self.windows.shape[1]),
        }
        return xr.Dataset(
            {name: (dimensions, x, {"long_name": meaning}) for name, (dimensions, x, meaning) in variables.items()},
            coords=coordinates | self.band_coordinates,
            attrs={"quantity": "convergence", "tracer": self.name},
        )

    @cached_property
    def _coupling(self) -> FloatArray:
        """The rows, (band, L), that take the true cross-spectrum to band means under the two footprints."""
        return coupled_bands(
            self.matrix, stored_tracers(self.fixed)[self.name].footprints[0], lmax_tracers(self.fixed.plan)
        )

    @property
    def _overlap(self) -> FloatArray:
        """What the footprints make of a flat spectrum of 1, in each band: nearly the mean of M² W."""
        return np.asarray(self._coupling.sum(axis=1))


def require_tracer(fixed: Fixed, name: str) -> None:
    if note := unfinished_notes(fixed.dataset).get(f"tracers.{name}"):
        raise InputError(note)
    if not isinstance(name, str) or name not in stored_tracers(fixed):
        remedy = (
            f"Choose from {', '.join(stored_tracers(fixed))}. A command takes --tracer NAME=FILE."
            if stored_tracers(fixed)
            else ""
        )
        remedy = remedy or "Add a section [tracers.NAME] to the campaign, and run it again on the same store."
        raise InputError(f"This campaign has no tracer {name!r}. {remedy}")


def by_tracer(measurement: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each tracer's results in a measurement, under the names that those of the lensing spectrum have."""
    if "tracer" not in measurement:
        return {}
    renamed = {name: name.removeprefix("tracer_") for name in map(str, measurement) if name.startswith("tracer_")}
    spectra = measurement[list(renamed)].rename(renamed)
    return {str(name): spectra.sel(tracer=name) for name in measurement["tracer"].values}

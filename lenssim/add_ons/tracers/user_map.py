"""A user's sky with the user's maps of tracers: their cross-spectra, and their null tests."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.add_ons.tracers.cross_spectra import CrossSamples, by_tracer, require_tracer
from lenssim.add_ons.tracers.plan import tracers_of
from lenssim.add_ons.tracers.source import TracerSource
from lenssim.analysis.add_on_hooks import SkiesNeeded, UserMapHooks
from lenssim.analysis.chi_squared import Amplitude, amplitude_in_usable_bands, bands_with_response
from lenssim.analysis.sky_powers import AnalysedSky, MapRequest, Powers
from lenssim.analysis.suite import NullTest
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE
from lenssim.simulation.chain import Chain
from lenssim.simulation.remade import Rows, estimates_again
from lenssim.sphere.alm import pair_spectra
from lenssim.theory.quantities import in_convergence

log = logging.getLogger(__name__)

# A map's power is far from its table's if it is off by this share, and by so many times the simulations' scatter.
_FAR_SHARE, _FAR_SCATTERS = 0.1, 5


class SkyWithTracer:
    """One analysis of a user's sky, with one of the user's tracers. Band powers are (estimator, band)."""

    def __init__(self, sky: AnalysedSky, name: str, path: Path) -> None:
        analysis, source = sky.analysis, sky.analysis.chain.once(TracerSource)
        limits, self.name, self._path = analysis.bands.limits, name, path
        self.estimators = sky.names
        edges = [*(low for low, _ in limits), limits[-1][1]]
        self.bands = CrossSamples.of(analysis.dataset, name, edges).on_skies(analysis.bands.numbers)
        self.field = source.read(name, path, sky.sky.frame)
        self.values = self._band_powers(pair_spectra(in_convergence(sky.less_mean_field), self.field))
        self.covariance = self.bands.covariance()

    def amplitude(self, row: int) -> Amplitude:
        """The cross-spectrum over the table's. NaN with too few skies."""
        expected = self.bands.input
        return amplitude_in_usable_bands(
            self.values[row] - expected, expected, self.covariance[row], len(self.bands.numbers)
        )

    def null_test(self, sky: AnalysedSky, with_skies: FloatArray) -> NullTest:
        """Whether the tracer is unrelated to the store's estimates, from its spectra with those, (sky, estimator, L).

        Their mean is what a wrong mean field would add to the band powers. The mean field's own noise is part of it.
        """
        analysis = sky.analysis
        of_mean_field = pair_spectra(in_convergence(analysis.mean_field.mean), self.field)
        each = self._band_powers(with_skies - of_mean_field)[:, sky.best_row]
        count, others = len(each), analysis.plan.measurement.mean_field_skies
        variance = 1 / count + (1 / others if others else 0)
        # The mean is scaled to the scatter of one more sky, which is what a test sets among the others.
        scaled = each.mean(axis=0) * np.sqrt((1 + 1 / count) / variance)
        return NullTest(
            name=f"tracer {self.name}",
            kind="tracer",
            meaning=f"The tracer with {sky.names[0]} of the simulated skies",
            suspects="a pattern in the tracer that follows the survey's, with too few skies for the mean field",
            rows=np.array([scaled, *(each - each.mean(axis=0))]),
        )

    def power_warning(self) -> str:
        """A warning if the map lacks the power of the store's tracer, on which its errors rest; empty if it has it."""
        stored = self.bands.samples["power"][:, 0]
        ratios = np.array([pair_spectra(self.field, self.field) @ self.bands.matrix.T, *stored]) * inverse(
            stored.mean(axis=0)
        )
        own, *others = ratios[:, stored.any(axis=0)].mean(axis=1)
        if abs(own - 1) < max(_FAR_SHARE, _FAR_SCATTERS * float(np.std(others, ddof=1))):
            return ""
        return (
            f"{self._path} has {own:.3g} times the power of tracers.{self.name}.power, so the errors of its "
            "cross-spectrum are off too. Check the table's shot noise, and that the map is unmasked and has a mean of "
            "0, as n / mean(n) − 1 has."
        )

    def _band_powers(self, spectra: FloatArray) -> FloatArray:
        return self.bands.corrected(spectra @ self.bands.matrix.T)


def tracer_dataset(traced: Sequence[Mapping[str, SkyWithTracer]], estimators: Sequence[str]) -> xr.Dataset:
    """The cross-spectra of each analysis's tracers, the baseline's first. NaN stands for what an analysis lacks."""
    baseline = traced[0]
    shape = (len(traced), len(baseline), len(estimators))
    size = len(next(iter(baseline.values())).bands.limits)
    values, inputs, corrections = np.full((3, *shape, size), np.nan)
    covariance, amplitudes = np.full((*shape, size, size), np.nan), np.full((*shape, 3), np.nan)
    for place in np.ndindex(shape):
        one, estimator = traced[place[0]].get(list(baseline)[place[1]]), estimators[place[2]]
        if one is None or estimator not in one.estimators:
            continue
        row = one.bands.fixed.names.index(estimator)
        usable = bands_with_response(one.covariance[row])
        values[place][usable], inputs[place][usable] = one.values[row, usable], one.bands.input[usable]
        corrections[place][usable] = one.bands.correction().value[row, usable]
        covariance[place][np.ix_(usable, usable)] = one.covariance[row][np.ix_(usable, usable)]
        amplitudes[place] = one.amplitude(row)
    each, windows = ("variant", "tracer", "estimator"), np.array([x.bands.windows for x in baseline.values()])
    variables = {
        "band_power": ((*each, "band"), values, "corrected band power of the convergence with the tracer"),
        "covariance": ((*each, "band", "other_band"), covariance, "that of one sky and of the correction"),
        "input": ((*each, "band"), inputs, "band power of the tracer's table"),
        "correction": ((*each, "band"), corrections, "Monte Carlo factor by which the band power was divided"),
        "amplitude": (each, amplitudes[..., 0], "cross-spectrum over the table's"),
        "amplitude_error": (each, amplitudes[..., 1], "standard error of that amplitude"),
        "amplitude_pte": (each, amplitudes[..., 2], "PTE of the band powers about the best fit"),
        "window": (("tracer", "band", "L"), windows, "the baseline's weight of the true cross-spectrum at each L"),
    }
    return xr.Dataset(
        {f"tracer_{name}": (dimensions, x, {"long_name": text}) for name, (dimensions, x, text) in variables.items()},
        {"tracer": list(baseline)},
    )


def joint_covariance(auto: FloatArray, of_auto: FloatArray, traced: Sequence[SkyWithTracer], row: int) -> xr.Dataset:
    """The covariance of one estimator's band powers with itself and then with each tracer, all in a row.

    `auto`, (sky, band), has the first for the store's skies, and `of_auto` is their covariance with all its terms.
    """
    samples = np.hstack([auto, *(x.bands.corrected(x.bands.samples["cross"])[:, row] for x in traced)])
    covariance, size = np.cov(samples.T), auto.shape[1]
    for index, block in enumerate([of_auto, *(x.covariance[row] for x in traced)]):
        covariance[index * size : (index + 1) * size, index * size : (index + 1) * size] = block
    meaning = "covariance of the baseline's best band powers, followed by those with each tracer"
    return xr.Dataset({"joint_covariance": (("datum", "other_datum"), covariance, {"long_name": meaning})})


def tracer_power(chain: Chain, numbers: Sequence[int], stored: FloatArray, data: ComplexArray | None) -> Rows:
    """The spectra, (sky, tracer, estimator, L), of the user's tracers with the estimates of κ, mean field and all."""
    assert data is not None
    estimates = in_convergence(estimates_again(chain, numbers, stored))
    return {"tracers": pair_spectra(estimates[:, None], data[:, None])}


def with_each_tracer(sky: AnalysedSky) -> dict[str, SkyWithTracer]:
    """The sky with each of the user's tracers, by name. A variant that was left behind lacks one that came later."""
    known = tracers_of(sky.analysis.plan)
    return {name: SkyWithTracer(sky, name, path) for name, path in sky.request.tracers.items() if name in known}


class TracersOfUserMap(UserMapHooks):
    def test_names(self, request: MapRequest) -> list[str]:
        return [f"tracer {name}" for name in request.tracers]

    def check(self, request: MapRequest, baseline: Fixed) -> None:
        for name in request.tracers:
            require_tracer(baseline, name)

    def read(self, sky: AnalysedSky) -> None:
        for name in sky.once(with_each_tracer):
            if sky.analysis.name == BASELINE:
                log.info("Read %s as the tracer %s", sky.request.tracers[name], name)

    def warnings(self, baseline: AnalysedSky, datasets: Mapping[str, xr.Dataset]) -> list[str]:
        return [each.power_warning() for each in baseline.once(with_each_tracer).values()]

    def skies_needed(self, baseline: AnalysedSky) -> list[SkiesNeeded]:
        fields = [each.field for each in baseline.once(with_each_tracer).values()]
        return [SkiesNeeded("the tracers' null tests", tracer_power, np.array(fields))] if fields else []

    def null_tests(self, baseline: AnalysedSky) -> list[NullTest]:
        tracers = baseline.once(with_each_tracer).values()
        return [each.null_test(baseline, baseline.remade["tracers"][:, index]) for index, each in enumerate(tracers)]

    def results(self, skies: Sequence[AnalysedSky], powers: Powers, estimators: Sequence[str]) -> list[xr.Dataset]:
        traced, row = [sky.once(with_each_tracer) for sky in skies], skies[0].best_row
        if not traced[0]:
            return []
        joint = joint_covariance(powers.compared[1:, row], powers.covariance[row], list(traced[0].values()), row)
        return [tracer_dataset(traced, estimators), joint]

    def cross_spectra(self, best: xr.Dataset) -> dict[str, tuple[FloatArray, FloatArray]]:
        return {name: (x["band_power"].values, x["window"].values) for name, x in by_tracer(best).items()}


HOOKS = TracersOfUserMap()

"""A user's sky with the user's maps of tracers: their cross-spectra, and the template of lensing B modes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.add_ons.delensing.template import Template
from lenssim.add_ons.tracers.source import TracerSource
from lenssim.analysis.cross_spectra import CrossSamples
from lenssim.analysis.laws import Amplitude, alive_bands, amplitude_where_alive
from lenssim.analysis.sky_powers import AnalysedSky
from lenssim.analysis.suite import NullTest, tracer_test
from lenssim.arrays import FloatArray, inverse
from lenssim.sphere.alm import pair_spectra, resize_alm
from lenssim.theory.quantities import in_convergence
from lenssim.theory.spectra import B, E

# A map's power is far from its table's if it is off by this share, and by so many times the simulations' scatter.
_FAR_SHARE, _FAR_SCATTERS = 0.1, 5


class TracedSky:
    """One analysis of a user's sky, with one of the user's tracers. Band powers are (estimator, band)."""

    def __init__(self, sky: AnalysedSky, name: str, path: Path) -> None:
        analysis, source = sky.analysis, sky.analysis.chain.once(TracerSource)
        limits, self.sky, self.name, self._path = analysis.bands.limits, sky, name, path
        edges = [*(low for low, _ in limits), limits[-1][1]]
        self.bands = CrossSamples.of(analysis.dataset, name, edges).on_skies(analysis.bands.numbers)
        self.field = source.read(name, path, sky.sky.frame)
        self.values = self._band_powers(pair_spectra(in_convergence(sky.less_mean_field), self.field))
        self.covariance = self.bands.covariance()

    def amplitude(self, row: int) -> Amplitude:
        """The cross-spectrum over the table's. NaN with too few skies."""
        expected = self.bands.input
        return amplitude_where_alive(
            self.values[row] - expected, expected, self.covariance[row], len(self.bands.numbers)
        )

    def null_test(self, with_skies: FloatArray) -> NullTest:
        """Whether the tracer is unrelated to the store's estimates, from its spectra with those, (sky, estimator, L).

        Their mean is what a wrong mean field would add to the band powers. The mean field's own noise is part of it.
        """
        analysis = self.sky.analysis
        of_mean_field = pair_spectra(in_convergence(analysis.mean_field.mean), self.field)
        each = self._band_powers(with_skies - of_mean_field)[:, self.sky.best_row]
        count, others = len(each), analysis.plan.mean_field_skies
        variance = 1 / count + (1 / others if others else 0)
        # The mean is scaled to the scatter of one more sky, which is what a test sets among the others.
        scaled = each.mean(axis=0) * np.sqrt((1 + 1 / count) / variance)
        return tracer_test(self.name, self.sky.names[0], np.array([scaled, *(each - each.mean(axis=0))]))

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


def tracer_dataset(traced: Sequence[Mapping[str, TracedSky]], estimators: Sequence[str]) -> xr.Dataset:
    """The cross-spectra of each analysis's tracers, the baseline's first. NaN stands for what an analysis lacks."""
    baseline = traced[0]
    shape, size = (len(traced), len(baseline), len(estimators)), len(next(iter(baseline.values())).bands.limits)
    values, inputs, corrections = np.full((3, *shape, size), np.nan)
    covariance, amplitudes = np.full((*shape, size, size), np.nan), np.full((*shape, 3), np.nan)
    for place in np.ndindex(shape):
        one, estimator = traced[place[0]].get(list(baseline)[place[1]]), estimators[place[2]]
        if one is None or estimator not in one.sky.names:
            continue
        row = one.bands.fixed.names.index(estimator)
        alive = alive_bands(one.covariance[row])
        values[place][alive], inputs[place][alive] = one.values[row, alive], one.bands.input[alive]
        corrections[place][alive] = one.bands.correction().value[row, alive]
        covariance[place][np.ix_(alive, alive)] = one.covariance[row][np.ix_(alive, alive)]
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


def joint_covariance(auto: FloatArray, of_auto: FloatArray, traced: Sequence[TracedSky], row: int) -> xr.Dataset:
    """The covariance of one estimator's band powers with itself and then with each tracer, all in a row.

    `auto`, (sky, band), has the first for the store's skies, and `of_auto` is their covariance with all its terms.
    """
    samples = np.hstack([auto, *(x.bands.corrected(x.bands.samples["cross"])[:, row] for x in traced)])
    covariance, size = np.cov(samples.T), auto.shape[1]
    for index, block in enumerate([of_auto, *(x.covariance[row] for x in traced)]):
        covariance[index * size : (index + 1) * size, index * size : (index + 1) * size] = block
    meaning = "covariance of the baseline's best band powers, followed by those with each tracer"
    return xr.Dataset({"joint_covariance": (("datum", "other_datum"), covariance, {"long_name": meaning})})


def lacking_for_template(sky: AnalysedSky, traced: Mapping[str, TracedSky]) -> str:
    """Why the campaign's template cannot be made of this sky; empty if it can."""
    plan = sky.analysis.plan
    if not sky.sky.polarized:
        return "No template of lensing B is made, since the map has no polarization."
    if lacking := [name for name in plan.template_fields if name in plan.tracers and name not in traced]:
        return f"No template of lensing B is made without the tracer {lacking[0]}. Give --tracer {lacking[0]}=FILE."
    return ""


def template_dataset(sky: AnalysedSky, traced: Mapping[str, TracedSky]) -> xr.Dataset:
    """The template of a user's sky, and its spectra under the mask and after any cut."""
    make = sky.analysis.chain.once(Template)
    fields = {name: each.field[None] for name, each in traced.items()}
    (template,) = make(sky.filtered[:, E], sky.less_mean_field[None], fields)
    (after_cut,) = make.through_cut(template[None])
    b_modes = resize_alm(sky.observed[B], sky.analysis.plan.lmax_template)
    spectra = {
        "cl_template": (after_cut, after_cut, "template of lensing B x itself"),
        "cl_template_cross": (after_cut, b_modes, "template of lensing B x observed B"),
        "cl_b": (b_modes, b_modes, "observed B x itself"),
        "cl_delensed": (b_modes - after_cut, b_modes - after_cut, "observed B less the template, x itself"),
    }
    variables = {
        name: ("ell_template", pair_spectra(a, b), {"long_name": meaning, "units": "uK2"})
        for name, (a, b, meaning) in spectra.items()
    }
    meaning = "template of lensing B, in healpy's layout"
    return xr.Dataset(variables).assign(template=("template_mode", template, {"long_name": meaning, "units": "uK"}))

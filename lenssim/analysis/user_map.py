"""Reconstruction from a user's map."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import BandSamples, convergence_bands, map_response
from lenssim.analysis.forecast import forecast_for
from lenssim.analysis.given_maps import GivenSky, check_order, read_given
from lenssim.analysis.likelihood import band_likelihood
from lenssim.analysis.map_power import warn_of_power
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import MapRequest, Powers
from lenssim.analysis.windows import convergence_windows
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.inputs import real_sky
from lenssim.campaign.settings import Campaign
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.estimators.reconstructor import estimate
from lenssim.execution.remaking import SkyRemaker
from lenssim.files.sky import MapOptions, UserSky, load_sky
from lenssim.sphere.alm import per_mode
from lenssim.sphere.transforms import make_transform
from lenssim.store.variants import BASELINE
from lenssim.theory.instrument import usable_beam
from lenssim.theory.quantities import best_estimator
from lenssim.theory.spectra import cmb_rows
from lenssim.theory.weights import OF_TEMPERATURE, inverse_variance


@dataclass(frozen=True)
class MapReconstruction:
    """φ_LM by estimator, with the best first; the noise curves; and what a store adds, from band powers to the curl."""

    estimates: dict[str, ComplexArray]
    theory: xr.Dataset
    sky: UserSky
    band_powers: dict[str, FloatArray] | None = None
    likelihood: xr.Dataset | None = None
    measurement: xr.Dataset | None = None
    curl: dict[str, ComplexArray] | None = None
    fixed: Fixed | None = None
    analysed: MapMeasurement | None = None
    response: FloatArray | None = None

    def windows(self) -> FloatArray:
        """The windows of the measurement's bands on the convergence's C_L, (band, L)."""
        assert self.measurement is not None and self.fixed is not None
        limits = list(zip(self.measurement["lmin"].values, self.measurement["lmax"].values, strict=True))
        return convergence_windows(self.fixed, convergence_bands(len(self.fixed.L) - 1, limits))


def reconstruct_map(given: GivenSky, campaign: Campaign, options: MapOptions) -> MapReconstruction:
    """The full-sky estimators, with the lensed sky's filters and response."""
    inputs = real_sky(campaign)
    plan, used = inputs.plan, inputs.plan.multipoles
    if plan.survey.uneven:
        raise InputError(
            "A mask or uneven noise leaves a mean field, which only Monte Carlo can give. "
            "Run this campaign with `lenssim run`, and give its store with --store."
        )
    if plan.estimator.iterate:
        raise InputError(
            "Theory gives the response of MAP only roughly, and Monte Carlo must correct it. "
            "Run this campaign with `lenssim run`, and give its store with --store."
        )
    theory, total = forecast_for(inputs), inputs.total
    channels, read = inputs.channels, partial(load_sky, lmax=used.lmax, options=options)
    common = cmb_rows(inputs.lensed + inputs.foreground)[:3]
    check = partial(check_order, channels=channels, common=common, sky_fraction=1.0)
    sky = read_given(given, read, channels, inputs.beams, check)
    alm = sky.alm * per_mode(inverse(usable_beam(inputs.beams))[channels.fields], sky.alm)
    warn_of_power(sky, alm[:3], inverse(inverse_variance(total, used)))
    products = inputs.products
    if not sky.polarized:
        products = products.of_temperature()
    estimates = estimate(alm[None], products, theory, make_transform("ducc0", options.threads), curl=False).gradient[0]
    return _result(estimates, theory.assign_attrs(inputs=json.dumps(inputs.digests)), sky)


def reconstruct_request(dataset: xr.Dataset, request: MapRequest, remaker: SkyRemaker) -> MapReconstruction:
    """The map goes through the campaign's own chain, and gets its mean field and Monte Carlo normalization."""
    measurement = MapMeasurement(dataset, request, remaker)
    sky, analysis = measurement.baseline, measurement.baseline.analysis
    response = map_response(analysis.bands if request.edges is None else BandSamples.of(dataset))
    estimates = sky.less_mean_field.astype(complex)
    theory = analysis.fixed.dataset.assign(cl_potential=analysis.fixed.dataset["cl_input_expected"])
    result = _result(estimates * per_mode(inverse(response), estimates), theory, sky.sky)
    result = replace(result, analysed=measurement, response=response)
    if (curl := sky.estimates.curl) is not None:
        result = replace(result, curl=_result(curl[0].astype(complex), theory, sky.sky).estimates)
    if not measurement.powers:
        return result
    powers, likelihood = measurement.powers[BASELINE], None
    kinds = {"": measurement.powers_of(sky), "cross_only_": powers} if request.splits else {"": powers}
    if request.likelihood:
        row, rdn0_skies = sky.best_row, request.rdn0_skies
        likelihood = band_likelihood(
            powers.bands, sky.names[0], powers.values[row], rdn0_skies, powers.statistical[row], powers.systematic[row]
        )
    return replace(
        result,
        band_powers=_table(kinds, sky.names),
        likelihood=likelihood,
        measurement=measurement.dataset(),
        fixed=analysis.fixed,
    )


def _table(kinds: Mapping[str, Powers], names: Sequence[str]) -> dict[str, FloatArray]:
    """The columns of each kind of band power, for the named estimators."""
    bands = kinds[""].bands
    low, high = np.array(bands.limits).T
    columns = {"L_min": low, "L_max": high, "input_kappakappa": bands.matrix @ bands.fixed.cl_input_expected}
    for kind, powers in kinds.items():
        for name in names:
            row = bands.fixed.names.index(name)
            columns[f"C_{kind}{name}"] = powers.values[row]
            columns[f"error_{kind}{name}"] = np.sqrt(powers.covariance[row].diagonal())
    return columns


def _result(estimates: ComplexArray, theory: xr.Dataset, sky: UserSky) -> MapReconstruction:
    by_name = dict(zip(map(str, theory["estimator"].values), estimates, strict=True))
    if not sky.polarized:
        if not (names := [name for name in by_name if name in OF_TEMPERATURE]):
            raise InputError("The map has no polarization, which leaves TT alone. Add TT to reconstruction.estimators.")
        return MapReconstruction({name: by_name[name] for name in names}, theory.sel(estimator=names, other=names), sky)
    best = best_estimator(list(by_name))
    return MapReconstruction({best: by_name[best], **by_name}, theory, sky)

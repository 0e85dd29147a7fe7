"""Reconstruction from a user's map."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from lenssim.analysis.band_powers import BandSamples, check_linear_model, map_response
from lenssim.analysis.bands import Edges
from lenssim.analysis.filtered_map import filtered_map
from lenssim.analysis.forecast import forecast_for
from lenssim.analysis.map_power import stored_power, warn_of_power
from lenssim.analysis.rdn0 import own_fixed_part
from lenssim.analysis.sky_powers import SkyPowers
from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.fixed import mask_moment
from lenssim.campaign.inputs import real_sky
from lenssim.campaign.plan import plan_of
from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError, LenssimWarning
from lenssim.estimators.reconstructor import estimate
from lenssim.files.sky import MapOptions, UserSky, load_sky
from lenssim.simulation.block import NO_MEAN_FIELD, Simulator
from lenssim.simulation.measurements import mean_fields
from lenssim.sphere.alm import per_mode
from lenssim.sphere.products import Product
from lenssim.sphere.transforms import make_transform
from lenssim.store.reading import missing_chunks
from lenssim.theory.quantities import best_estimator
from lenssim.theory.weights import inverse_variance


@dataclass(frozen=True)
class Reconstruction:
    """φ_LM by estimator, with the best first; the noise curves; and, from a store, columns of band powers."""

    estimates: dict[str, ComplexArray]
    theory: xr.Dataset
    sky: UserSky
    band_powers: dict[str, FloatArray] | None = None
    likelihood: xr.Dataset | None = None


def reconstruct_map(path: Path, campaign: Campaign, options: MapOptions) -> Reconstruction:
    """The full-sky estimators, with the lensed sky's filters and response."""
    inputs = real_sky(campaign)
    plan, used = inputs.plan, inputs.plan.multipoles
    if plan.uneven:
        raise InputError(
            "A mask or uneven noise leaves a mean field, which only Monte Carlo can give. "
            "Run this campaign with `lenssim run`, and give its store with --store."
        )
    theory, total = forecast_for(inputs), inputs.total
    sky = load_sky(path, used.lmax, options)
    alm = _deconvolved(sky, inputs.beam)
    warn_of_power(sky, alm, inverse(inverse_variance(total, used))[None])
    products: Mapping[str, Product] = inputs.products
    if not sky.polarized:
        products = {name: product if name.startswith("TT") else product.of(1, ()) for name, product in products.items()}
    estimates = estimate(alm[None], products, theory, make_transform("ducc0", options.threads), curl=False)[0]
    return _result(estimates, theory.assign_attrs(inputs=json.dumps(inputs.digests)), sky)


def reconstruct_with_store(
    path: Path,
    dataset: xr.Dataset,
    options: MapOptions,
    rdn0_skies: int,
    edges: Edges = None,
    *,
    splits: Sequence[Path] = (),
    likelihood: bool = False,
) -> Reconstruction:
    """The campaign's own mask, filters, mean field and Monte Carlo normalization."""
    plan, fixed = plan_of(dataset), own_fixed_part(dataset)
    if not plan.exact_lensing:
        message = 'This store has first-order skies, whose spectra are not the real sky\'s. Use sky.lensing = "exact".'
        warnings.warn(message, LenssimWarning, stacklevel=2)
    if plan.mean_field_skies and missing_chunks(dataset, "mean_field"):
        raise InputError("The store's mean field is unfinished or damaged. Its `lenssim run` command completes it.")
    bands, used = BandSamples.of(dataset, edges), plan.multipoles
    if likelihood:
        check_linear_model(fixed)
    powers = SkyPowers(dataset, bands, rdn0_skies, splits, likelihood=likelihood)
    mask = fixed["mask"].values if "mask" in fixed else None
    options = replace(options, keep_maps=plan.optimal)
    sky, *_ = skies = [load_sky(each, used.lmax, options, mask) for each in (path, *splits)]
    for file, each in zip((path, *splits), skies, strict=True):
        if each.frame and fixed.attrs["coordinate_system"] not in ("", each.frame):
            raise InputError(
                f"{file} is in coordinates {each.frame}, and the store's mask in others. Rotate one of them."
            )
        if sky.polarized and not each.polarized:
            raise InputError(f"{file} has no polarization, and {path} has. Give splits with the same fields.")
    alm, *split_alms = (_deconvolved(each, fixed["beam"].values[: used.lmax + 1]) for each in skies)
    if plan.optimal:
        alm = filtered_map(path, sky, fixed, options)
    warn_of_power(sky, alm, stored_power(dataset), mask_moment(fixed, 2) ** 2 / mask_moment(fixed, 4))
    simulator = Simulator(plan, fixed, threads=options.threads)
    estimates = simulator.estimates(alm[None].astype(COMPLEX[plan.precision]))[0].astype(complex)
    halves, _ = mean_fields(dataset["mean_field"].values if plan.mean_field_skies else NO_MEAN_FIELD, len(estimates))
    corrected = (estimates - halves.mean(axis=0)) * per_mode(
        inverse(map_response(bands if edges is None else BandSamples.of(dataset))), estimates
    )
    result = _result(corrected, fixed.assign(cl_potential=fixed["cl_input_expected"]), sky)
    columns, model = powers(alm, estimates, split_alms, list(result.estimates), options.threads)
    return replace(result, band_powers=columns, likelihood=model)


def _deconvolved(sky: UserSky, beam: FloatArray) -> ComplexArray:
    return sky.alm * per_mode(inverse(beam * (beam > 1e-15)), sky.alm)


def _result(estimates: ComplexArray, theory: xr.Dataset, sky: UserSky) -> Reconstruction:
    by_name = dict(zip(map(str, theory["estimator"].values), estimates, strict=True))
    if not sky.polarized:
        if "TT" not in by_name:
            raise InputError("The map has no polarization, which leaves TT alone. Add TT to reconstruction.estimators.")
        return Reconstruction({"TT": by_name["TT"]}, theory.sel(estimator=["TT"], other=["TT"]), sky)
    best = best_estimator(list(by_name))
    return Reconstruction({best: by_name[best], **by_name}, theory, sky)

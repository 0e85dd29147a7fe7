"""Reconstruction from a user's map."""

import json
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from lenssim.analysis.agreement import check_splits
from lenssim.analysis.band_powers import BandSamples, map_response
from lenssim.analysis.bands import Edges
from lenssim.analysis.forecast import forecast_for
from lenssim.analysis.map_power import StoredPower, warn_of_power
from lenssim.analysis.rdn0 import own_chain
from lenssim.analysis.sky_powers import SkyPowers
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.inputs import real_sky
from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError, LenssimWarning
from lenssim.estimators.reconstructor import estimate
from lenssim.files.sky import MapOptions, UserSky, load_sky
from lenssim.simulation.from_files import read_for_campaign
from lenssim.simulation.measurements import MeanField
from lenssim.simulation.stages import Progress, Recorded, reporting
from lenssim.sphere.alm import per_mode
from lenssim.sphere.products import Product
from lenssim.sphere.transforms import make_transform
from lenssim.store.reading import missing_chunks
from lenssim.theory.instrument import usable_beam
from lenssim.theory.quantities import best_estimator
from lenssim.theory.weights import ProductKey, inverse_variance

log = logging.getLogger(__name__)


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
    alm = sky.alm * per_mode(inverse(usable_beam(inputs.beam)), sky.alm)
    warn_of_power(sky, alm, inverse(inverse_variance(total, used)))
    products: Mapping[ProductKey, Product] = inputs.products
    if not sky.polarized:
        products = {key: product if key.estimator == "TT" else product.of(1, ()) for key, product in products.items()}
    estimates = estimate(alm[None], products, theory, make_transform("ducc0", options.threads), curl=False).gradient[0]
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
    """The map goes through the campaign's own chain, and gets its mean field and Monte Carlo normalization."""
    chain = own_chain(dataset, options.threads)
    plan, fixed = chain.fixed.plan, chain.fixed
    if not plan.sky.exact:
        message = 'This store has first-order skies, whose spectra are not the real sky\'s. Use sky.lensing = "exact".'
        warnings.warn(message, LenssimWarning, stacklevel=2)
    if plan.mean_field_skies and missing_chunks(dataset, "mean_field"):
        raise InputError("The store's mean field is unfinished or damaged. Its `lenssim run` command completes it.")
    bands = BandSamples.of(dataset, edges)
    powers = SkyPowers(dataset, bands, rdn0_skies, splits, likelihood=likelihood)
    options = replace(options, keep_maps=chain.filter.nside is not None)
    sky, *parts = (read_for_campaign(file, options, fixed) for file in (path, *splits))
    for each in (sky, *parts):
        log.info("Read %s: %s", each.name, each.description)
        if sky.polarized and not each.polarized:
            raise InputError(f"{each.name} has no polarization, and {path} has. Give splits with the same fields.")
    if parts:
        check_splits(sky, parts)
    seen = chain.filter(Recorded([[sky]]))
    stored, best = StoredPower(dataset, bands), best_estimator(fixed.names) if sky.polarized else "TT"
    if best in fixed.names:
        stored.warn_of_map(sky, seen.observed[0], best)
        if plan.pairs and not rdn0_skies:
            stored.warn_of_band_limit(best)
    with reporting(_in_tenths(), 1 + len(parts)):
        filtered, of_splits = seen.filtered, chain.filter(Recorded([x] for x in parts)).filtered if parts else None
    estimates = chain.ours(filtered, [0]).gradient[0].astype(complex)
    mean_field = MeanField.of(dataset["mean_field"].values if plan.mean_field_skies else None, len(estimates))
    response = map_response(bands if edges is None else BandSamples.of(dataset))
    corrected = (estimates - mean_field.halves.mean(axis=0)) * per_mode(inverse(response), estimates)
    result = _result(corrected, fixed.dataset.assign(cl_potential=fixed.dataset["cl_input_expected"]), sky)
    columns, model = powers(chain, filtered, estimates, of_splits, mean_field, list(result.estimates))
    return replace(result, band_powers=columns, likelihood=model)


def _in_tenths() -> Progress:
    shown = {0}

    def progress(fraction: float) -> None:
        if (tenths := int(10 * fraction)) not in shown:
            shown.add(tenths)
            log.info("Filtering the map: %d%%", 10 * tenths)

    return progress


def _result(estimates: ComplexArray, theory: xr.Dataset, sky: UserSky) -> Reconstruction:
    by_name = dict(zip(map(str, theory["estimator"].values), estimates, strict=True))
    if not sky.polarized:
        if "TT" not in by_name:
            raise InputError("The map has no polarization, which leaves TT alone. Add TT to reconstruction.estimators.")
        return Reconstruction({"TT": by_name["TT"]}, theory.sel(estimator=["TT"], other=["TT"]), sky)
    best = best_estimator(list(by_name))
    return Reconstruction({best: by_name[best], **by_name}, theory, sky)

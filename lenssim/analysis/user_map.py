"""Forecasts for the real sky, and reconstruction from a user's map."""

import logging
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from dask.base import compute, get_scheduler
from dask.delayed import delayed

from lenssim.analysis.band_powers import BandSamples, band_power_dataset, convergence_bands, debiased
from lenssim.analysis.bands import Bands, band_limits
from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse, resized
from lenssim.campaign.inputs import Inputs, real_sky
from lenssim.campaign.settings import Campaign, is_uneven, multipoles, resolved
from lenssim.errors import InputError, LenssimWarning
from lenssim.estimators.reconstructor import estimate
from lenssim.files.sky import Convention, MapUnits, UserSky, load_sky
from lenssim.simulation.block import Simulator, realizations_at_once
from lenssim.sphere.alm import alm_lmax, as_sky, cross_spectra, pair_spectra, per_mode, resize_alm
from lenssim.sphere.healpix import pixel_window
from lenssim.sphere.transforms import make_transform
from lenssim.store.layout import campaign_of
from lenssim.store.reading import as_dataset, done_flags, missing_chunks, plan_of
from lenssim.theory.noise import noise_dataset
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import estimator_products, inverse_variance
from lenssim.validation.probes import mask_moment

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MapOptions:
    units: MapUnits | None = None
    convention: Convention | None = None
    pixel_window: bool = False
    threads: int = 1


@dataclass(frozen=True)
class Reconstruction:
    """φ_LM by estimator, with the best first; the noise curves; and, from a store, columns of band powers."""

    estimates: dict[str, ComplexArray]
    theory: xr.Dataset
    sky: UserSky
    band_powers: dict[str, FloatArray] | None = None


def forecast(campaign: Campaign, *, as_simulated: bool = False) -> xr.Dataset:
    """A_L, N_L and the signal `cl_potential`, for the real sky or for the campaign's own skies."""
    return _forecast(Inputs(resolved(campaign)) if as_simulated else real_sky(campaign))


def _forecast(inputs: Inputs) -> xr.Dataset:
    used, settings = multipoles(inputs.campaign), inputs.campaign.reconstruction
    products = estimator_products(inputs.response, inputs.total, used, te=settings.te, bb=settings.bb)
    theory = noise_dataset(products, inputs.response, inputs.total, used, curl=settings.curl)
    signal = resized(inputs.unlensed.pp, used.lmax_phi) if inputs.simulated else inputs.potential
    theory["cl_potential"] = ("L", signal, {"long_name": "spectrum of the potential", "units": "1"})
    return theory.assign_attrs(
        campaign=inputs.campaign.model_dump_json(exclude_none=True),
        sky_fraction=float(np.mean(inputs.footprint.mask**2)) if inputs.footprint.mask is not None else 1.0,
    )


def reconstruct_map(path: Path, campaign: Campaign, options: MapOptions) -> Reconstruction:
    """The full-sky estimators, with the lensed sky's filters and response."""
    if is_uneven(campaign):
        raise InputError(
            "A mask or uneven noise leaves a mean field, which only Monte Carlo can give. "
            "Run this campaign with `lenssim run`, and give its store with --store."
        )
    inputs, used = real_sky(campaign), multipoles(campaign)
    theory, total, settings = _forecast(inputs), inputs.total, inputs.campaign.reconstruction
    sky = load_sky(path, used.lmax, units=options.units, convention=options.convention, mask=None)
    alm = _deconvolved(sky, inputs.beam, options)
    _compare_power(alm[: 3 if sky.polarized else 1], inverse_variance(total, used))
    products = estimator_products(inputs.response, total, used, te=settings.te, bb=settings.bb)
    if not sky.polarized:
        products = {name: product if name == "TT" else product.of(1, ()) for name, product in products.items()}
    estimates = estimate(alm[None], products, theory, make_transform("ducc0", options.threads), curl=False)[0]
    return _result(estimates, theory, sky)


def reconstruct_with_store(path: Path, dataset: xr.Dataset, options: MapOptions, rdn0_skies: int) -> Reconstruction:
    """The campaign's own mask, filters, mean field and Monte Carlo normalization."""
    campaign, plan = campaign_of(dataset), _own_plan(dataset)
    if campaign.sky.lensing != "exact":
        message = 'This store has first-order skies, whose spectra are not the real sky\'s. Use sky.lensing = "exact".'
        warnings.warn(message, LenssimWarning, stacklevel=2)
    if campaign.biases.mean_field and missing_chunks(dataset, "mean_field"):
        raise InputError("The store's mean field is unfinished or damaged. Its `lenssim run` command completes it.")
    bands, used = BandSamples.of(dataset), multipoles(campaign)
    mask = plan["mask"].values if "mask" in plan else None
    sky = load_sky(path, used.lmax, units=options.units, convention=options.convention, mask=mask)
    if sky.frame and plan.attrs["coordinate_system"] not in ("", sky.frame):
        raise InputError(f"{path} is in coordinates {sky.frame}, and the store's mask in others. Rotate one of them.")
    alm = _deconvolved(sky, plan["beam"].values[: used.lmax + 1], options)
    weights = inverse_variance(from_rows(plan["cl_total"].values), used) / mask_moment(plan, 2)
    _compare_power(alm[: 3 if sky.polarized else 1], weights)
    simulator = Simulator(plan, threads=options.threads)
    estimates = simulator.estimates(alm[None].astype(COMPLEX[campaign.reconstruction.precision]))[0].astype(complex)
    halves = dataset["mean_field"].values if campaign.biases.mean_field else np.zeros((2, 1, 1))
    corrections, limits = bands.corrections(), np.array(band_limits(used.lmax_phi))
    response = [np.interp(plan["L"], limits.mean(axis=1), row) for row in _reliable_response(bands)]
    corrected = (estimates - halves.mean(axis=0)) * per_mode(inverse(np.array(response)), estimates)
    result = _result(corrected, plan.assign(cl_potential=plan["cl_input_expected"]), sky)
    if not campaign.biases.pairs:
        if rdn0_skies:
            raise InputError("--rdn0 needs a campaign with biases.pairs = true. Leave it out, or run one.")
        return result
    matrix = convergence_bands(used.lmax_phi)
    if rdn0_skies:
        n0 = realization_dependent_n0(dataset, alm, realizations=rdn0_skies, threads=options.threads)
        corrections["n0"] = n0.values @ matrix.T
    power = debiased(pair_spectra(estimates - halves[0], estimates - halves[1]) @ matrix.T, corrections)
    simulated = band_power_dataset(bands)
    columns = {"L_min": limits[:, 0], "L_max": limits[:, 1], "input_kappakappa": simulated["input"].values}
    for name in result.estimates:
        row = list(plan["estimator"].values).index(name)
        columns |= {f"C_{name}": power[row], f"error_{name}": np.sqrt(simulated["covariance"].values[row].diagonal())}
    return Reconstruction(result.estimates, result.theory, sky, columns)


def realization_dependent_n0(
    dataset: xr.Dataset | str | os.PathLike[str],
    sky: ComplexArray,
    *,
    realizations: int | None = None,
    threads: int = 1,
) -> xr.DataArray:
    """N0 for one observed sky (3, nalm), masked and beam-deconvolved like the campaign's: ⟨4 q(d, S)² − 2 q(S, S')²⟩.

    The first `realizations` skies S of the campaign (by default all) are made again, on the current Dask client if
    there is one. It is laid out like `cl_n0`, and responds to the data's own power, to first order.
    """
    dataset, sky = as_dataset(dataset), as_sky(sky)
    campaign, plan = campaign_of(dataset), _own_plan(dataset)
    if not campaign.biases.pairs:
        raise InputError("Realization-dependent N0 needs Monte Carlo N0. Run the campaign with biases.pairs = true.")
    lmax, rows = multipoles(campaign).lmax, np.flatnonzero(done_flags(dataset)[0])
    if sky.ndim != 2 or alm_lmax(sky) < lmax:
        raise InputError(f"The sky has shape {sky.shape}. Give one sky, (3, nalm), up to l = {lmax} at least.")
    if not 1 <= (realizations := len(rows) if realizations is None else realizations) <= len(rows):
        raise InputError(
            f"{realizations} realizations are asked for, and the store has {len(rows)}. Ask for 1 to that."
        )
    rows, size = rows[:realizations], realizations_at_once(campaign)
    n0 = dataset["cl_n0"].isel(realization=rows).mean("realization", skipna=False).compute()
    if np.isnan(n0).any():
        raise InputError("The store's cl_n0 is damaged. Its `lenssim run` command repairs it.")
    data = resize_alm(sky, lmax).astype(COMPLEX[campaign.reconstruction.precision])
    simulator, numbers = delayed(Simulator(plan, threads=threads), traverse=False), dataset["realization"].values[rows]
    sums = [delayed(_mixed_power)(simulator, data, numbers[i : i + size].tolist()) for i in range(0, len(rows), size)]
    total = sum(compute(*sums, scheduler=get_scheduler() or "synchronous"))
    result: xr.DataArray = (total / realizations - n0).rename("rdn0")
    return result.assign_attrs(long_name="realization-dependent N0 of the potential", units="1")


def _mixed_power(simulator: Simulator, data: ComplexArray, numbers: Sequence[int]) -> FloatArray:
    """Σ 4 q(d, S)², with q(d, S) = [Q(d + S) − Q(d − S)] / 4."""
    skies = simulator.skies.observed(numbers, simulator.skies.potentials(numbers))
    difference = simulator.estimates(data + skies)
    difference -= simulator.estimates(data - skies)
    result: FloatArray = pair_spectra(difference, difference).sum(axis=0) / 4
    return result


def _own_plan(dataset: xr.Dataset) -> xr.Dataset:
    if dataset.attrs["reconstructed_by"] != "lenssim":
        raise InputError(
            f"This store's corrections are for the {dataset.attrs['reconstructed_by']}. Use one of lenssim's."
        )
    return plan_of(dataset)


def _reliable_response(bands: BandSamples) -> FloatArray:
    """The Monte Carlo normalization, or 1 in bands where it is not known to 10%: dividing by noise would harm a map."""
    samples = bands.samples
    scatter = (samples["cross"] - samples["input"] * mask_moment(bands.plan, 2)).std(axis=0, ddof=1)
    known = scatter / len(bands.numbers) ** 0.5 < 0.1 * samples["cross"].mean(axis=0)
    if not known.all():
        log.info(
            "%d of %d bands keep the analytic normalization: Monte Carlo does not give theirs to 10%%",
            (~known).sum(),
            known.size,
        )
    return np.where(known, bands.corrections()["normalization"], 1.0)


def _deconvolved(sky: UserSky, beam: FloatArray, options: MapOptions) -> ComplexArray:
    if options.pixel_window:
        if sky.nside is None:
            raise InputError(
                "--pixel-window needs a map, since coefficients have no nside. Fold it into experiment.beam."
            )
        beam = beam * pixel_window(sky.nside, len(beam) - 1)
    return sky.alm * per_mode(inverse(beam * (beam > 1e-15)), sky.alm)


def _compare_power(alm: ComplexArray, weights: FloatArray) -> None:
    """Warn where a field's power is far from the spectra that its filter assumes."""
    for name, field, weight in zip(("TT", "EE", "BB"), alm, weights, strict=False):
        bands = Bands.of(weight, inverse(weight))
        for (low, high), ratio in sorted(
            zip(bands.limits, bands(cross_spectra([field])[0, 0]), strict=True), key=lambda band: -abs(band[1] - 1)
        ):
            if abs(ratio - 1) > 0.25 + 8 / np.sqrt((high + 1) ** 2 - low**2):
                warnings.warn(
                    f"The map's {name} power is {ratio:.3g} times the assumed spectrum at l = {low}–{high}, so the "
                    "noise curves and the normalization will not hold. Check the units, the beam and the noise.",
                    LenssimWarning,
                    stacklevel=2,
                )
                break


def _result(estimates: ComplexArray, theory: xr.Dataset, sky: UserSky) -> Reconstruction:
    by_name = dict(zip(map(str, theory["estimator"].values), estimates, strict=True))
    if not sky.polarized:
        return Reconstruction({"TT": by_name["TT"]}, theory.sel(estimator=["TT"], other=["TT"]), sky)
    return Reconstruction({"MV": by_name["MV"], **by_name}, theory, sky)

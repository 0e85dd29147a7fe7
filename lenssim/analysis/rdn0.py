"""Realization-dependent N0."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from dask.base import get_scheduler

from lenssim.analysis.band_powers import expected_part
from lenssim.analysis.share import mean_of
from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, IntArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.execution.remaking import AnalysisToRemake, RemakeOrder, SkyRemaker
from lenssim.simulation.chain import Chain, build_chains
from lenssim.simulation.remade import mixed_power
from lenssim.simulation.stages import Filtered, Recorded
from lenssim.sphere.alm import alm_lmax, as_sky, resize_alm
from lenssim.store.reading import DatasetOrStore, done_flags
from lenssim.store.variants import BASELINE, as_dataset


def realization_dependent_n0(
    dataset: DatasetOrStore, sky: ComplexArray | FloatArray, *, realizations: int | None = None, threads: int = 1
) -> xr.DataArray:
    """N0 for one observed sky, which follows that sky's own power to first order.

    It is ⟨4 q(d, S)² − 2 q(S, S′)²⟩, where q has one leg on each of two skies, d is your sky, and S and S′ are the
    campaign's. Those are made again, on the current Dask client if there is one.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        What `run` or `simulate` returned, or the path of a store.
    sky : array
        Real HEALPix maps of T, Q and U in RING order, (3, npix), in µK, with their beam and without the mask. With the
        diagonal filter it may also be complex T, E and B, (3, nalm), processed and beam-deconvolved like the
        campaign's. With ``[channels]`` it is the combined map, whose beam is the store's ``beam``.
    realizations : int, optional
        How many of the campaign's skies to use. Default: all.
    threads : int
        How many threads the transforms use.

    Returns
    -------
    xarray.DataArray, (estimator, L)
        Raw C_L of φ, like the mean of the store's ``cl_n0``.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> dataset = lenssim.simulate(campaign.with_settings({"biases.pairs": True})).compute()
    >>> cl = lenssim.read_spectra("okamoto-hu", lmax=24)
    >>> maps = hp.synfast([cl.tt, cl.ee, cl.bb, cl.te], nside=16, new=True)
    >>> lenssim.realization_dependent_n0(dataset, maps).shape
    (1, 25)
    """
    chain = own_chains({BASELINE: expected_part(dataset := as_dataset(dataset))}, threads)[BASELINE]
    plan, lmax = chain.fixed.plan, chain.fixed.plan.multipoles.lmax
    if plan.estimator.reads_two_maps:
        raise InputError("TT_CLEANED needs each channel's map. Give those to lenssim.measure, with rdn0.")
    if not np.iscomplexobj(sky):
        from lenssim.files.sky import sky_of_maps  # healpy and astropy are slow to import

        data = chain.filter(Recorded([[sky_of_maps(np.asarray(sky), lmax, chain.fixed.footprint)]])).filtered
    elif chain.filter.nside:
        raise InputError(
            "This store's filter weights each pixel, and coefficients of a masked sky no longer tell the pixels apart. "
            f"Give real maps of T, Q and U, (3, npix), with their beam, at nside {chain.filter.nside} or finer."
        )
    elif (alm := as_sky(sky)).ndim != 2 or alm_lmax(alm) < lmax:
        raise InputError(f"The sky has shape {alm.shape}. Give one sky, (3, nalm), up to l = {lmax} at least.")
    else:
        data = Filtered(resize_alm(alm[None], lmax).astype(COMPLEX[plan.sky.precision]))
    return _n0_of(dataset, chain, data, realizations)


def rdn0_of(mixed: FloatArray, n0: FloatArray) -> FloatArray:
    """Realization-dependent N0, from each sky's `mixed` power with the data and the `n0` of those that measured it."""
    return np.asarray(mixed.mean(axis=0) - mean_of(n0))


def own_chains(analyses: Mapping[str, Fixed], threads: int) -> dict[str, Chain]:
    """The stages that a store's skies went through in each analysis, for a user's data to go through too."""
    if not (fixed := analyses[BASELINE]).is_ours:
        raise InputError(f"This store's corrections are for the {fixed.author}. Use one of lenssim's.")
    return build_chains(analyses, threads=threads)


def require_n0(plan: Plan, numbers: IntArray, *, cross_only: bool = False) -> None:
    """Refuse skies for realization-dependent N0 of which none has measured N0."""
    if not (plan.in_share(numbers) if cross_only else plan.has_n0(numbers)).any():
        raise InputError(f"With biases.share, none of the store's first {len(numbers)} skies has N0. Ask for more.")


def _n0_of(dataset: xr.Dataset, chain: Chain, data: Filtered, realizations: int | None) -> xr.DataArray:
    """Realization-dependent N0, (estimator, L), for data that have been through the chain's filter."""
    plan, rows = chain.fixed.plan, np.flatnonzero(done_flags(dataset)[0])
    if not plan.measurement.pairs:
        raise InputError(f"Realization-dependent N0 needs Monte Carlo N0. {plan.how_to_get_pairs}")
    if not chain.fixed.plan.source.n0_from_neighbours:
        chain.fixed.require_like_partners()
    if not 1 <= (realizations := len(rows) if realizations is None else realizations) <= len(rows):
        raise InputError(
            f"{realizations} realizations are asked for, and the store has {len(rows)}. Ask for 1 to that."
        )
    stored = dataset[["cl_n0"]].isel(realization=rows[:realizations]).compute()
    require_n0(plan, stored["realization"].values)
    with_n0 = stored["cl_n0"][plan.has_n0(stored["realization"])]
    if np.isnan(with_n0).any():
        raise InputError("The store's cl_n0 is damaged. Its `lenssim run` command repairs it.")
    parts = {BASELINE: AnalysisToRemake(dataset, chain, {"data": data})}
    order = RemakeOrder("realization-dependent N0", mixed_power, stored["realization"].values.tolist(), parts)
    mixed = SkyRemaker(scheduler=get_scheduler())(dataset, [order])[BASELINE]["mixed"]
    coordinates = with_n0.isel(realization=0, drop=True).coords
    result = xr.DataArray(rdn0_of(mixed, with_n0.values), coordinates, with_n0.dims[1:], name="rdn0")
    return result.assign_attrs(long_name="realization-dependent N0 of the potential", units="1")

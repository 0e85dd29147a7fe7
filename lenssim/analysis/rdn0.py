"""Realization-dependent N0."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from dask.base import compute, get_scheduler
from dask.delayed import delayed

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray
from lenssim.errors import InputError
from lenssim.simulation.block import Simulator
from lenssim.sphere.alm import alm_lmax, as_sky, pair_spectra, resize_alm
from lenssim.store.reading import DatasetOrStore, as_dataset, done_flags, fixed_part, with_files_found


def realization_dependent_n0(
    dataset: DatasetOrStore, sky: ComplexArray, *, realizations: int | None = None, threads: int = 1
) -> xr.DataArray:
    """N0 for one observed sky (3, nalm), masked and beam-deconvolved like the campaign's: ⟨4 q(d, S)² − 2 q(S, S')²⟩.

    The first `realizations` skies S of the campaign (by default all) are made again, on the current Dask client if
    there is one. It is laid out like `cl_n0`, and responds to the data's own power, to first order.
    """
    dataset, sky = as_dataset(dataset), as_sky(sky)
    plan, fixed = with_files_found(dataset), own_fixed_part(dataset)
    if not plan.pairs:
        raise InputError(f"Realization-dependent N0 needs Monte Carlo N0. {plan.how_to_get_pairs}")
    lmax, rows = plan.multipoles.lmax, np.flatnonzero(done_flags(dataset)[0])
    if sky.ndim != 2 or alm_lmax(sky) < lmax:
        raise InputError(f"The sky has shape {sky.shape}. Give one sky, (3, nalm), up to l = {lmax} at least.")
    if not 1 <= (realizations := len(rows) if realizations is None else realizations) <= len(rows):
        raise InputError(
            f"{realizations} realizations are asked for, and the store has {len(rows)}. Ask for 1 to that."
        )
    rows, size = rows[:realizations], plan.at_once
    n0 = dataset["cl_n0"].isel(realization=rows).mean("realization", skipna=False).compute()
    if np.isnan(n0).any():
        raise InputError("The store's cl_n0 is damaged. Its `lenssim run` command repairs it.")
    data = resize_alm(sky, lmax).astype(COMPLEX[plan.precision])
    simulator, numbers = (
        delayed(Simulator(plan, fixed, threads=threads), traverse=False),
        dataset["realization"].values[rows],
    )
    stored = dataset["cl_cmb"].isel(realization=rows).values if plan.series else None
    batches = [slice(start, start + size) for start in range(0, len(rows), size)]
    sums = [
        delayed(mixed_power)(simulator, data, numbers[batch].tolist(), None if stored is None else stored[batch])
        for batch in batches
    ]
    total = sum(x.sum(axis=0) for x in compute(*sums, scheduler=get_scheduler() or "synchronous"))
    result: xr.DataArray = (total / realizations - n0).rename("rdn0")
    return result.assign_attrs(long_name="realization-dependent N0 of the potential", units="1")


def mixed_power(
    simulator: Simulator, data: ComplexArray, numbers: Sequence[int], stored: FloatArray | None = None
) -> FloatArray:
    """4 q(d, S)² for each sky S, with q(d, S) = [Q(d + S) − Q(d − S)] / 4. S must have the spectra `stored`."""
    skies = simulator.skies.observed(numbers, simulator.skies.potentials(numbers))
    if stored is not None:
        close = np.isclose(pair_spectra(skies, skies), stored[:, :3], rtol=1e-3, atol=0)
        same = close[..., 2:].mean(axis=(1, 2)) > 0.99
        if not same.all():
            raise InputError(
                f"The file of sky {numbers[same.argmin()]} has changed since the store was made. "
                "The campaign's `lenssim run` command brings the store up to date."
            )
    difference = simulator.estimates(data + skies)
    difference -= simulator.estimates(data - skies)
    result: FloatArray = pair_spectra(difference, difference) / 4
    return result


def own_fixed_part(dataset: xr.Dataset) -> xr.Dataset:
    if dataset.attrs["reconstructed_by"] != "lenssim":
        raise InputError(
            f"This store's corrections are for the {dataset.attrs['reconstructed_by']}. Use one of lenssim's."
        )
    return fixed_part(dataset)

"""A campaign as a lazy Dask graph."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from lenssim.campaign.settings import Campaign
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE
from lenssim.campaign.variants import JointPlan
from lenssim.simulation.block import mean_field_half, mean_field_sum, measure_block
from lenssim.simulation.chain import Chain, build_chains, prepared_analyses
from lenssim.simulation.function import Reconstruct
from lenssim.store.layout import Layout
from lenssim.store.variants import with_variants


def simulate(campaign: Campaign, *, reconstruct: Reconstruct | None = None) -> xr.Dataset:
    """The dataset that `run` would store, as a Dask graph with no store.

    Theory is computed at once, and no sky until it is asked for. Each variant lenses its skies again.

    Parameters
    ----------
    campaign : Campaign
        The settings.
    reconstruct : callable, optional
        Your own estimator, in the place of ours. It gets one observed sky, (3, nalm) in µK with the beam undone, and
        returns a dictionary of normalized φ_LM under any of the estimators' names.

    Returns
    -------
    xarray.Dataset
        The baseline's variables, as the manual's page on the store lists them. Functions with ``variant`` find the
        others.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> lenssim.simulate(campaign)["cl_cross"].shape
    (8, 1, 25)
    """
    fixed = prepared_analyses(JointPlan(campaign).analyses, reconstruct)
    return with_variants(
        {name: _lazy({BASELINE: fixed[BASELINE], name: fixed[name]}, name, reconstruct) for name in fixed}
    )


def _lazy(analyses: Mapping[str, xr.Dataset], analysis: str, reconstruct: Reconstruct | None) -> xr.Dataset:
    """The dataset of one analysis, from its fixed part and the baseline's."""

    def own_chain() -> Chain:
        return build_chains({name: Fixed(each) for name, each in analyses.items()}, reconstruct)[analysis]

    fixed = analyses[analysis]
    layout = Layout(fixed)
    plan = layout.plan
    # A node of the graph, and not scattered data, so that it is made again if its worker dies.
    chain = delayed(own_chain, pure=False)()
    pieces: dict[str, list[Any]] = {}
    mean_field: Any = None
    if plan.measurement.mean_field_skies:
        sums = [delayed(mean_field_sum)(chain, group) for group in range(layout.sizes["group"])]
        middle = len(sums) // 2
        halves = [
            delayed(mean_field_half)(plan.measurement.mean_field_skies, half) for half in (sums[:middle], sums[middle:])
        ]
        mean_field = delayed(np.array)(halves)
        shape, dtype = layout.shape("mean_field"), layout.dtype("mean_field")
        pieces["mean_field"] = [da.from_delayed(half, shape[1:], dtype)[None] for half in halves]
    for block in layout.blocks:
        results = delayed(measure_block)(chain, numbers := layout.numbers(block), mean_field)
        for name in layout.measured:
            shape = (len(numbers), *layout.shape(name)[1:])
            pieces.setdefault(name, []).append(da.from_delayed(results[name], shape, layout.dtype(name)))
    arrays = {name: da.concatenate(values) for name, values in pieces.items()}
    arrays["done"] = da.ones(layout.shape("done"), dtype=bool, chunks=layout.chunks("done"))
    variables = {name: (x.dimensions, arrays[name], x.attributes) for name, x in layout.variables.items()}
    return layout.with_modes(fixed.assign(variables))

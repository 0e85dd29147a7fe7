"""A campaign as a lazy Dask graph."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import Campaign
from lenssim.campaign.variables import Fixed
from lenssim.simulation.block import mean_field_half, mean_field_sum, measure_block
from lenssim.simulation.chain import build_chain, prepared
from lenssim.simulation.function import Reconstruct
from lenssim.store.layout import Layout


def simulate(campaign: Campaign, *, reconstruct: Reconstruct | None = None) -> xr.Dataset:
    """The dataset that `run` would store, backed by Dask. Theory is computed at once, and no sky until asked for.

    `reconstruct` takes the place of our estimators: it gets one observed sky (3, nalm), and returns a dictionary of
    normalized φ_LM under any of the estimators' names.
    """
    plan = Plan(campaign)
    fixed = prepared(plan, reconstruct)
    layout = Layout(fixed)
    # A node of the graph, and not scattered data, so that it is made again if its worker dies.
    chain = delayed(lambda: build_chain(Fixed(fixed), reconstruct), pure=False)()
    pieces: dict[str, list[Any]] = {}
    mean_field: Any = None
    if plan.mean_field_skies:
        sums = [delayed(mean_field_sum)(chain, group) for group in range(layout.sizes["group"])]
        middle = len(sums) // 2
        halves = [delayed(mean_field_half)(plan.mean_field_skies, half) for half in (sums[:middle], sums[middle:])]
        mean_field = delayed(np.array)(halves)
        for name, values in (("mean_field_sum", sums), ("mean_field", halves)):
            pieces[name] = [da.from_delayed(x, layout.shape(name)[1:], layout.dtype(name))[None] for x in values]
    for block in layout.blocks:
        results = delayed(measure_block)(chain, numbers := layout.numbers(block), mean_field)
        for name in layout.measured:
            shape = (len(numbers), *layout.shape(name)[1:])
            pieces.setdefault(name, []).append(da.from_delayed(results[name], shape, layout.dtype(name)))
    arrays = {name: da.concatenate(values) for name, values in pieces.items()}
    arrays["done"] = da.ones(layout.shape("done"), dtype=bool, chunks=layout.chunks("done"))
    variables = {name: (x.dimensions, arrays[name], x.attributes) for name, x in layout.variables.items()}
    return layout.with_modes(fixed.assign(variables))

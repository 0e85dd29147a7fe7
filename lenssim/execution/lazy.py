"""A campaign as a lazy Dask graph."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import Campaign
from lenssim.simulation.block import NO_MEAN_FIELD, Simulator, mean_field_half
from lenssim.simulation.function import Reconstruct, for_function
from lenssim.simulation.series import require_files
from lenssim.store.layout import Layout


def simulate(campaign: Campaign, *, reconstruct: Reconstruct | None = None) -> xr.Dataset:
    """The dataset that `run` would store, backed by Dask. Theory is computed at once, and no sky until asked for.

    `reconstruct` takes the place of our estimators: it gets one observed sky (3, nalm), and returns a dictionary of
    normalized φ_LM under any of the estimators' names.
    """
    plan = Plan(campaign)
    require_files(plan)
    fixed = for_function(make_fixed(plan), plan, reconstruct)
    layout = Layout(fixed)
    # A node of the graph, and not scattered data, so that it is made again if its worker dies.
    simulator = delayed(lambda: Simulator(plan, fixed, reconstruct), pure=False)()
    pieces: dict[str, list[Any]] = {}
    mean_field: Any = NO_MEAN_FIELD
    if plan.mean_field_skies:
        sums = [delayed(Simulator.mean_field_sum)(simulator, group) for group in range(layout.sizes["group"])]
        middle = len(sums) // 2
        halves = [delayed(mean_field_half)(plan.mean_field_skies, half) for half in (sums[:middle], sums[middle:])]
        mean_field = delayed(np.array)(halves)
        for name, values in (("mean_field_sum", sums), ("mean_field", halves)):
            pieces[name] = [da.from_delayed(x, layout.shape(name)[1:], layout.dtype(name))[None] for x in values]
    for block in layout.blocks:
        results = delayed(Simulator.block)(simulator, numbers := layout.numbers(block), mean_field)
        for name in layout.measured:
            shape = (len(numbers), *layout.shape(name)[1:])
            pieces.setdefault(name, []).append(da.from_delayed(results[name], shape, layout.dtype(name)))
    arrays = {name: da.concatenate(values) for name, values in pieces.items()}
    arrays["done"] = da.ones(layout.shape("done"), dtype=bool, chunks=layout.chunks("done"))
    variables = {name: (x.dimensions, arrays[name], x.attributes) for name, x in layout.variables.items()}
    return layout.with_modes(fixed.assign(variables))

"""A campaign as a lazy Dask graph."""

from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from lenssim.arrays import ComplexArray
from lenssim.campaign.fixed import Reconstruct, make_plan
from lenssim.campaign.settings import Campaign
from lenssim.simulation.block import Results, Simulator, mean_field_half
from lenssim.store.layout import VARIABLES, Layout, attributes, realization_variables


def simulate(campaign: Campaign, *, reconstruct: Reconstruct | None = None) -> xr.Dataset:
    """The dataset that `run` would store, backed by Dask. Theory is computed at once, and no sky until asked for.

    `reconstruct` takes the place of our estimators: it gets one observed sky (3, nalm), and returns a dictionary of
    normalized φ_LM under any of the estimators' names.
    """
    plan = make_plan(campaign, reconstruct)
    layout = Layout.of(plan)
    # A node of the graph, and not scattered data, so that it is made again if its worker dies.
    simulator = delayed(_Recipe(plan, reconstruct), pure=False)()
    pieces: dict[str, list[Any]] = {}
    mean_field = None
    if layout.campaign.biases.mean_field:
        sums = [delayed(Simulator.mean_field_sum)(simulator, group) for group in range(layout.sizes["group"])]
        halves = [delayed(_half)(layout.campaign, *half) for half in (sums[: len(sums) // 2], sums[len(sums) // 2 :])]
        mean_field = delayed(np.array)(halves)
        for name, values in (("mean_field_sum", sums), ("mean_field", halves)):
            pieces[name] = [da.from_delayed(x, layout.shape(name)[1:], layout.dtype(name))[None] for x in values]
    for block in layout.blocks:
        numbers = layout.numbers(block)
        results = delayed(_block)(simulator, numbers.start, numbers.stop, mean_field)
        for name in realization_variables(layout.campaign):
            shape = (len(numbers), *layout.shape(name)[1:])
            piece = da.from_delayed(delayed(getitem)(results, name), shape, layout.dtype(name))
            pieces.setdefault(name, []).append(piece)
    arrays = {name: da.concatenate(values) for name, values in pieces.items()}
    arrays["done"] = da.ones(layout.shape("done"), dtype=bool, chunks=layout.chunks("done"))
    return plan.assign({name: (VARIABLES[name].dimensions, x, attributes(name)) for name, x in arrays.items()})


class _Recipe:
    """Carries the plan to a worker without Dask looking inside it."""

    def __init__(self, plan: xr.Dataset, reconstruct: Reconstruct | None) -> None:
        self._plan, self._reconstruct = plan, reconstruct

    def __call__(self) -> Simulator:
        return Simulator(self._plan, self._reconstruct)


def _block(simulator: Simulator, start: int, stop: int, mean_field: ComplexArray | None) -> Results:
    return simulator.block(range(start, stop), mean_field)


def _half(campaign: Campaign, *sums: ComplexArray) -> ComplexArray:
    return mean_field_half(campaign, iter(sums))

"""What a campaign will cost, from a timed sample."""

import time
from dataclasses import dataclass

import numpy as np
import xarray as xr

from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.simulation.block import NO_MEAN_FIELD, Simulator
from lenssim.simulation.memory import buffer_bytes, worker_memory
from lenssim.simulation.optimal import OptimalSkies
from lenssim.simulation.series import require_files
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size
from lenssim.sphere.transforms import make_transform
from lenssim.store.layout import Layout

_SAMPLE_LMAX = 1000
_EQUAL_WORK_LMAX = 700


@dataclass(frozen=True)
class Cost:
    sample_lmax: int
    seconds_per_block: float
    blocks: int
    core_hours: float
    worker_bytes: int
    store_bytes: int
    files: int


def estimate_cost(plan: Plan) -> Cost:
    """Time one batch on one core, and one solve of any optimal filter. Above lmax 1000 the sample is scaled down."""
    require_files(plan)
    layout = Layout(fixed := make_fixed(plan))
    scale = min(1.0, _SAMPLE_LMAX / plan.multipoles.lmax)
    sample = plan if scale == 1 else _scaled(plan, scale)
    growth = _work(plan.multipoles.lmax) / _work(sample.multipoles.lmax)
    sample_fixed, solve = fixed if scale == 1 else make_fixed(sample), 0.0
    if plan.optimal:
        transform = make_transform(sample.transform, 1, buffer_bytes(sample))
        solve = growth * OptimalSkies(sample, sample_fixed, transform, 1).seconds_for_a_solve()
        sample = Plan(sample.campaign.with_settings({"reconstruction.filter": "diagonal"}))
    unfiltered = growth * _seconds_for_a_realization(sample, sample_fixed)
    seconds = unfiltered + plan.solves * solve
    # A sky of the mean field is one lensing and one reconstruction.
    mean_field = 2 * unfiltered / (3 + plan.paired + 6 * plan.pairs) + solve
    return Cost(
        sample_lmax=sample.multipoles.lmax,
        seconds_per_block=seconds * layout.block_size,
        blocks=len(layout.blocks),
        core_hours=(seconds * len(plan.numbers) + mean_field * plan.mean_field_skies) / 3600,
        worker_bytes=worker_memory(plan),
        store_bytes=layout.nbytes() + fixed.nbytes,
        files=layout.file_count() + 2 * len(fixed.variables) + 1,
    )


def _seconds_for_a_realization(plan: Plan, fixed: xr.Dataset) -> float:
    simulator, tiny = Simulator(plan, fixed), np.ones((1, 3, alm_size(8)), np.complex64)
    first_order_change(tiny, tiny[:, 0], 8, simulator.transform)  # so that compiling is not timed
    if plan.exact_lensing:
        simulator.transform.remap(tiny, 0 * tiny[:, 0], 8)
    start = time.thread_time()
    simulator.block(np.resize(plan.numbers[: plan.at_once], plan.at_once).tolist(), NO_MEAN_FIELD)
    return (time.thread_time() - start) / plan.at_once


def _work(lmax: int) -> float:
    """Sums over l grow as lmax³, and draws, FFTs and work on pixels as lmax²."""
    return lmax**2 * (lmax + _EQUAL_WORK_LMAX)


def _scaled(plan: Plan, scale: float) -> Plan:
    limits = {f"reconstruction.{name}": value for name, value in vars(plan.multipoles).items()}
    limits |= {"sky.lmax": plan.lmax_sky, "sky.lmax_phi": plan.lmax_potential}
    scaled = {key: max(2 if "lmin" in key else 3, int(value * scale)) for key, value in limits.items()}
    return Plan(plan.campaign.with_settings(scaled))

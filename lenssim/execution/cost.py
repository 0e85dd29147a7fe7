"""What a campaign will cost, from a timed sample."""

import time
from dataclasses import dataclass

import numpy as np

from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain, prepared
from lenssim.simulation.measurements import work_for
from lenssim.simulation.memory import worker_memory
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size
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
    fixed = Fixed(prepared(plan))
    plan = fixed.plan
    layout = Layout(fixed.dataset)
    scale = min(1.0, _SAMPLE_LMAX / plan.multipoles.lmax)
    sample = plan if scale == 1 else _scaled(plan, scale)
    growth = _work(plan.multipoles.lmax) / _work(sample.multipoles.lmax)
    sample_fixed, work = fixed if scale == 1 else Fixed(prepared(sample)), work_for(plan).values()
    solve = growth * build_chain(sample_fixed).filter.seconds_for_a_sky()
    without_solves = Plan(sample.campaign.with_settings({"reconstruction.filter": "diagonal"}))
    rest = growth * _seconds_for_a_realization(Fixed(sample_fixed.dataset, without_solves))
    seconds = rest + solve * sum(each.filtered for each in work)
    # A sky of the mean field is made, filtered and reconstructed. With splits, so is its noise.
    step, uses = rest / sum(each.made + each.reconstructed for each in work), 2 if plan.splits else 1
    mean_field = step + uses * (step + solve)
    return Cost(
        sample_lmax=sample.multipoles.lmax,
        seconds_per_block=seconds * layout.block_size,
        blocks=len(layout.blocks),
        core_hours=(seconds * len(plan.numbers) + mean_field * plan.mean_field_skies) / 3600,
        worker_bytes=worker_memory(plan),
        store_bytes=layout.nbytes() + fixed.dataset.nbytes,
        files=layout.file_count() + 2 * len(fixed.dataset.variables) + 1,
    )


def _seconds_for_a_realization(fixed: Fixed) -> float:
    chain, plan, tiny = build_chain(fixed), fixed.plan, np.ones((1, 3, alm_size(8)), np.complex64)
    first_order_change(tiny, tiny[:, 0], 8, chain.ours.transform)  # so that compiling is not timed
    if plan.sky.exact:
        chain.ours.transform.remap(tiny, 0 * tiny[:, 0], 8)
    numbers, start = plan.numbers[: plan.at_once], time.thread_time()
    measure_block(chain, numbers)
    return (time.thread_time() - start) / len(numbers)


def _work(lmax: int) -> float:
    """Sums over l grow as lmax³, and draws, FFTs and work on pixels as lmax²."""
    return lmax**2 * (lmax + _EQUAL_WORK_LMAX)


def _scaled(plan: Plan, scale: float) -> Plan:
    limits = {f"reconstruction.{name}": value for name, value in vars(plan.multipoles).items()}
    limits |= {"sky.lmax": plan.sky.lmax, "sky.lmax_phi": plan.sky.lmax_phi}
    scaled = {key: max(2 if "lmin" in key else 3, int(value * scale)) for key, value in limits.items()}
    return Plan(plan.campaign.with_settings(scaled))

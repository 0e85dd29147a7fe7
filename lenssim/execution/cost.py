"""What a campaign will cost, from a timed sample."""

import time
from dataclasses import dataclass

import numpy as np

from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.simulation.block import NO_MEAN_FIELD, Simulator
from lenssim.simulation.memory import worker_memory
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size
from lenssim.store.layout import Layout

_SAMPLE_LMAX = 1000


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
    """Time one batch on one core. Above lmax 1000 the sample is scaled down, and its time up as lmax³."""
    layout = Layout(fixed := make_fixed(plan))
    scale = min(1.0, _SAMPLE_LMAX / plan.multipoles.lmax)
    sample = plan if scale == 1 else _scaled(plan, scale)
    simulator = Simulator(sample, fixed if scale == 1 else make_fixed(sample))
    tiny = np.ones((1, 3, alm_size(8)), np.complex64)
    first_order_change(tiny, tiny[:, 0], 8, simulator.transform)  # so that compiling is not timed
    start = time.thread_time()
    simulator.block(np.resize(plan.numbers[: plan.at_once], plan.at_once).tolist(), NO_MEAN_FIELD)
    seconds = (time.thread_time() - start) / plan.at_once / scale**3
    # A sky of the mean field is one lensing and one reconstruction.
    equivalent = len(plan.numbers) + 2 * plan.mean_field_skies / (3 + plan.paired + 6 * plan.pairs)
    return Cost(
        sample_lmax=sample.multipoles.lmax,
        seconds_per_block=seconds * layout.block_size,
        blocks=len(layout.blocks),
        core_hours=seconds * equivalent / 3600,
        worker_bytes=worker_memory(plan),
        store_bytes=layout.nbytes() + fixed.nbytes,
        files=layout.file_count() + 2 * len(fixed.variables) + 1,
    )


def _scaled(plan: Plan, scale: float) -> Plan:
    limits = {f"reconstruction.{name}": value for name, value in vars(plan.multipoles).items()}
    limits |= {"sky.lmax": plan.lmax_sky, "sky.lmax_phi": plan.lmax_potential}
    scaled = {key: max(2 if "lmin" in key else 3, int(value * scale)) for key, value in limits.items()}
    return Plan(plan.campaign.with_settings(scaled))

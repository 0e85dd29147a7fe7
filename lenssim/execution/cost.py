"""What a campaign will cost, from a timed sample."""

import time
from dataclasses import dataclass

import numpy as np

from lenssim.campaign.fixed import make_plan
from lenssim.campaign.settings import Campaign, multipoles, skies_per_realization
from lenssim.execution.resources import worker_memory
from lenssim.simulation.block import Simulator, realizations_at_once
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size
from lenssim.store.layout import Layout, mean_field_groups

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


def estimate_cost(campaign: Campaign) -> Cost:
    """Time one batch on one core. Above lmax 1000 the sample is scaled down, and its time up as lmax³."""
    plan = make_plan(campaign)
    layout = Layout.of(plan)
    campaign, lmax = layout.campaign, multipoles(layout.campaign).lmax
    scale = min(1.0, _SAMPLE_LMAX / lmax)
    sample = plan if scale == 1 else make_plan(_scaled(campaign, scale))
    simulator, count = Simulator(sample), realizations_at_once(campaign)
    tiny = np.ones((1, 3, alm_size(8)), np.complex64)
    first_order_change(tiny, tiny[:, 0], 8, simulator.skies.transform)  # so that compiling is not timed
    mean_field = np.zeros(Layout.of(sample).shape("mean_field"), np.complex64) if campaign.biases.mean_field else None
    start = time.thread_time()
    simulator.block(range(count), mean_field)
    seconds = (time.thread_time() - start) / count / scale**3
    # A sky of the mean field is one lensing and one reconstruction.
    steps = 1 + skies_per_realization(campaign) + 6 * bool(campaign.biases.pairs)
    equivalent = campaign.realizations + 2 * sum(map(len, mean_field_groups(campaign))) / steps
    return Cost(
        sample_lmax=multipoles(Layout.of(sample).campaign).lmax,
        seconds_per_block=seconds * layout.block_size,
        blocks=len(layout.blocks),
        core_hours=seconds * equivalent / 3600,
        worker_bytes=worker_memory(campaign),
        store_bytes=layout.nbytes() + plan.nbytes,
        files=layout.file_count() + 2 * len(plan.variables) + 1,
    )


def _scaled(campaign: Campaign, scale: float) -> Campaign:
    limits = {f"reconstruction.{name}": value for name, value in vars(multipoles(campaign)).items()}
    limits |= {"sky.lmax": campaign.sky.lmax, "sky.lmax_phi": campaign.sky.lmax_phi}
    return campaign.with_settings({key: max(2 if "lmin" in key else 3, int(x * scale)) for key, x in limits.items()})

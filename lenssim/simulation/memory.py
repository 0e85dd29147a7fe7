"""The memory that a block needs."""

import math

from lenssim.campaign.plan import Plan
from lenssim.simulation.measurements import dimension_sizes, dtype_of, measured
from lenssim.sphere.alm import alm_size
from lenssim.sphere.transforms import (
    BUFFER_BYTES,
    oversampled_bytes,
    skies_remapped_at_once,
    skies_solved_at_once,
    solved_bytes,
)

_PYTHON_BYTES, _HEALPY_BYTES, _CELL_BYTES = 400e6, 80e6, 2048


def buffer_bytes(plan: Plan) -> int:
    """The batched transform's work space, kept in proportion to the skies that a worker holds."""
    return min(BUFFER_BYTES, 160 * max(plan.multipoles.lmax, 1000) ** 2)


def worker_memory(plan: Plan) -> int:
    """An estimate from above of a worker's peak, in bytes. `benchmarks/memory.py` sets it beside the measured one."""
    used, count, item = plan.multipoles, plan.at_once, 8 if plan.precision == "single" else 16
    sky, phi, observed = (item * alm_size(lmax) for lmax in (plan.lmax_sky, plan.lmax_potential, plan.lmax_observed))
    sizes = dimension_sizes(plan, len(plan.estimators) + plan.bb) | {"realization": plan.block_size}
    estimates, skies = item * sizes["estimator"] * sizes["mode"], count * (2 + plan.paired)
    slots = 9 if plan.te == "optimal" else 7
    # The work space is kept between calls. It has a cell for each order of each map of up to 16 skies.
    buffer = min(buffer_bytes(plan), _CELL_BYTES * plan.lmax_sky * slots * min(skies, 16))

    def transform(band: int, lmax: int, maps: int) -> float:
        if plan.transform == "batched":
            return buffer + 600 * maps * band
        return item * (0.36 * maps * band**2 + 1.5 * band * lmax)

    lensing_band = plan.lmax_sky + plan.lmax_potential + used.lmax
    lensing = transform(lensing_band, plan.lmax_sky, 4)
    if plan.exact_lensing and plan.transform == "batched":
        at_once = math.ceil(count / math.ceil(count / skies_remapped_at_once(plan.lmax_sky)))
        lensing += at_once * oversampled_bytes(plan.lmax_sky) + 3 * count * phi * plan.paired
    elif plan.exact_lensing:
        lensing_band += plan.lmax_potential * (plan.precision == "double")
        lensing = 0.36 * lensing_band**2 * (48 + 2 * item) + 12 * item * plan.lmax_sky**2
    elif plan.uneven and plan.transform != "batched":
        lensing = max(lensing, 8 * item * used.lmax**2 * 2.5)
    lensing += count * 3 * (sky + (1 + 2 * plan.paired) * observed) + 3 * sky
    reconstruction = transform(2 * used.lmax + used.lmax_phi, used.lmax, slots)
    reconstruction += skies * estimates * (1 + plan.curl) + 2 * estimates
    solving, solver = _optimal_filter(plan, observed, buffer)
    work = max(lensing, reconstruction, solving) + count * (estimates + phi) * plan.pairs + solver
    work += (plan.splits * (plan.splits + 1) // 2) * (estimates + 6 * observed) + 4 * estimates * bool(plan.splits)
    held = count * phi + skies * 3 * observed + (16 * 3 / item) * sky
    held += 6 * estimates * bool(plan.mean_field_skies) + (_HEALPY_BYTES + 20 * used.lmax**2) * plan.uneven
    results = (math.prod(sizes[d] for d in x.dimensions) * dtype_of(x, plan).itemsize for x in measured(plan).values())
    return int(_PYTHON_BYTES + held + work + 3 * sum(results))


def _optimal_filter(plan: Plan, observed: int, buffer: int) -> tuple[float, float]:
    """What its solves take, and what it keeps between them. A mask with more pixels than lmax needs takes more."""
    if not plan.optimal:
        return 0, 0
    band, skies = plan.lmax_observed, 2 * plan.at_once
    solving = min(skies, skies_solved_at_once(band)) * solved_bytes(band) + skies * 3 * observed + 130 * band**2
    return solving + buffer, 170 * band**2

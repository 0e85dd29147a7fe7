"""The memory that a block needs. `benchmarks/memory.py` sets the estimate beside the measured peak."""

import math

from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.plan import Plan
from lenssim.campaign.variants import JointPlan
from lenssim.simulation.batch import SampleHooks, work_for
from lenssim.simulation.chain import filter_class
from lenssim.simulation.measurements import Response, dimension_sizes, dtype_of, measured
from lenssim.simulation.realizations import estimate_counts, own_skies, realizations_at_once
from lenssim.sphere.alm import alm_size
from lenssim.sphere.pairs import MOST_SKIES
from lenssim.sphere.sizes import (
    PRODUCT_POINTS,
    TWO_BANDS_BYTES,
    buffer_bytes,
    oversampled_bytes,
    skies_remapped_at_once,
)

_PYTHON_BYTES, HEALPY_BYTES = 400e6, 80e6
# The batched transform keeps a cell for each order of each map of a batch, and a few rings of each map.
_CELL_BYTES, _RING_BYTES = 2048, 400
# A thinned grid has this many points for each l² that it integrates exactly.
_POINTS = 0.36
# Exact lensing by ducc0 holds at each point two angles, a rotation and its own work space, in double precision.
_POINTING_BYTES = 48
# A solve for MAP, for each l² of the unlensed sky: on an even sky, and on pixels.
_MAP_BYTES, _MASKED_MAP_BYTES = 900, 1800
# The mask and the noise's pattern on the survey's grid, for each l².
FOOTPRINT_BYTES = 20
# Those on the longer rings of a cut in k_y, with their HEALPix maps, which stay between the turns of their analyses.
_KEPT_FOOTPRINT_BYTES = 30


def worker_memory(plan: Plan) -> int:
    """An estimate from above of a worker's peak, in bytes, with any variants.

    They run in turn, so only what they keep adds up.
    """
    plans = list(plan.analyses.values()) if isinstance(plan, JointPlan) else [plan]
    if len(plans) == 1:
        return _one_analysis(plan)
    largest = max(plans, key=_one_analysis)
    kept = sum(_kept_between_turns(each) for each in plans if each is not largest)
    footprints = {_footprint_key(each): each for each in plans if each.survey.uneven}
    footprints.pop(_footprint_key(largest), None)
    kept += sum(_KEPT_FOOTPRINT_BYTES * each.multipoles.lmax**2 for each in footprints.values())
    made, filtered = zip(*map(_skies_of_a_batch, plans), strict=True)
    for_blocks = _one_analysis(largest) + _shared_skies(plan, plans, max(made), max(filtered))
    group = max((len(group) for each in plans for group in each.measurement.mean_field_groups), default=0)
    forms = max(2 if each.measurement.splits else 1 for each in plans)  # with splits, also without its noise
    sums = forms * sum(estimate_bytes(each) for each in plans if each.measurement.mean_field_skies)
    for_groups = _one_analysis(largest, mean_field=True) + sums + _shared_skies(plan, plans, group, forms * group)
    return int(kept + max(for_blocks, for_groups))


def _one_analysis(plan: Plan, *, mean_field: bool = False) -> int:
    """The peak of one analysis alone: in a block, or else while it lenses and filters the skies of its `mean_field`."""
    used, count, item = plan.multipoles, plan.output.at_once, 8 if plan.sky.precision == "single" else 16
    unlensed, observed = (sky_bytes(plan, lmax) for lmax in (plan.sky.lmax, plan.sky.lmax_observed))
    phi = item * alm_size(plan.sky.lmax_phi)
    estimates, own = estimate_bytes(plan), count * own_skies(plan, in_share=True)
    most_at_once = max(_at_once(plan, in_share=in_share)[1] for in_share in _kinds_of_realization(plan))
    buffer = min(buffer_bytes(used.lmax), _CELL_BYTES * plan.sky.lmax * _legs(plan) * min(most_at_once, MOST_SKIES))
    buffer = max(buffer, min(2 * buffer, buffer_bytes(used.lmax), TWO_BANDS_BYTES))

    lensing = _lensing(plan, item, buffer) + count * (unlensed + (3 if plan.sky.paired else 1) * observed) + unlensed
    reconstruction = max(_reconstruction(plan, item, buffer, in_share=x) for x in _kinds_of_realization(plan))
    if plan.measurement.pairs:  # both partners, where `held` has room for one
        lensing += count * phi
    solving, solver = filter_class(plan).memory(plan, observed)
    peak = max(lensing, 0 if mean_field else reconstruction, solving + buffer if solving else 0)
    if plan.estimator.iterate:
        peak = max(peak, buffer + (_MASKED_MAP_BYTES if plan.survey.uneven else _MAP_BYTES) * plan.sky.lmax**2)

    draws = unlensed if plan.sky.precision == "double" else 0  # in single precision they are written in place
    held = _PYTHON_BYTES + count * phi + own * observed + draws + solver
    if plan.measurement.pairs:
        held += count * (estimates + phi)
    held += sum(add_on.held_bytes(plan) for add_on in hooks_of(SampleHooks, plan.add_ons))
    if plan.measurement.mean_field_skies:
        held += 6 * estimates
    if plan.source.given_noise:  # coadds, in double precision
        held += (count + 4 + plan.measurement.splits) * 16 / item * observed
    if plan.survey.uneven:
        held += HEALPY_BYTES + FOOTPRINT_BYTES * used.lmax**2
    if plan.estimator.reads_two_maps:  # the fourth row of each sky and partner, and the skies before they had it
        held += 3 * count * observed
    if plan.survey.own_depths:  # a channel's signal, noise and observed skies, and the sum; each channel's footprint
        held += 4 * 2 * count * observed + len(plan.survey.channels) * FOOTPRINT_BYTES * used.lmax**2
    return int(held + peak + 3 * result_bytes(plan))  # results are computed, stacked and encoded


def _kinds_of_realization(plan: Plan) -> list[bool]:
    """Whether each kind that the plan has is in the share."""
    return [True] if plan.measurement.share == 1 else [True, False]


def _legs(plan: Plan) -> int:
    """About how many maps the legs of one sky fill at once."""
    return 9 if plan.estimator.te == "optimal" else 7


def _at_once(plan: Plan, *, in_share: bool) -> tuple[int, int, int]:
    """The realizations, the skies and the estimates in one call of the estimator."""
    each = estimate_counts(plan, in_share=in_share)
    count = realizations_at_once(plan, each.skies)
    return count, count * each.skies, math.ceil(count * each.estimates)


def _reconstruction(plan: Plan, item: int, buffer: int, *, in_share: bool) -> float:
    """The bytes that one call of the estimator takes, with its results and with the skies that only it reads."""
    used, measured = plan.multipoles, plan.measurement
    count, skies, rows = _at_once(plan, in_share=in_share)
    filtered, own = sky_bytes(plan, used.lmax), own_skies(plan, in_share=in_share)
    # The maps of all the skies that pairs join are held together: at most those of two neighbours.
    joined = min(count, 2 if measured.pairs_neighbours and not in_share else 1)
    maps = _legs(plan) * (joined * (skies // count - own + 1 + (measured.splits > 0)))
    if plan.estimator.transform == "batched":  # which also holds each pair's products, for both hemispheres
        maps += joined * (rows // count - own) * len(plan.estimator.shown)
    band = 2 * used.lmax + used.lmax_phi
    total = _transform(plan, band, used.lmax, maps, item, buffer, most_points=PRODUCT_POINTS)
    kept = plan.output.at_once * own if rows > count * own or count < plan.output.at_once else 0
    with_curl = kept + count * own if plan.estimator.curl else 0
    total += (rows + kept + with_curl + 2) * estimate_bytes(plan)
    if "GMV" in plan.estimator.shown:  # its legs read four mixtures of T and E
        total += skies * 4 * filtered / 3
    if measured.pairs and in_share:
        total += 2 * plan.output.at_once * filtered
    return total + count * measured.splits * (filtered + sky_bytes(plan, plan.sky.lmax_observed))


def sky_bytes(plan: Plan, lmax: int) -> int:
    """The bytes of the T, E and B of one sky up to `lmax`."""
    return 3 * (8 if plan.sky.precision == "single" else 16) * alm_size(lmax)


def estimate_bytes(plan: Plan) -> int:
    """The bytes of all the estimates of one sky."""
    return len(plan.estimator.shown) * sky_bytes(plan, plan.multipoles.lmax_phi) // 3


def result_bytes(plan: Plan) -> int:
    """The bytes of all that one block stores."""
    sizes = dimension_sizes(plan, len(plan.estimator.shown)) | {"realization": plan.output.block_size}
    return sum(math.prod(sizes[d] for d in x.dimensions) * dtype_of(x, plan).itemsize for x in measured(plan).values())


def _transform(
    plan: Plan, band: int, lmax: int, maps: int, item: int, buffer: int, most_points: float = math.inf
) -> float:
    """The bytes for products of `maps` maps up to `lmax`, on a grid that is exact up to `band`."""
    if plan.estimator.transform == "batched":
        return buffer + _RING_BYTES * maps * band
    return item * (maps * min(_POINTS * band**2, most_points) + 1.5 * band * lmax)


def _lensing(plan: Plan, item: int, buffer: int) -> float:
    """The bytes that lensing and masking take, apart from the skies."""
    sky, count = plan.sky, plan.output.at_once
    band = sky.lmax + sky.lmax_phi + plan.multipoles.lmax
    products = _transform(plan, band, sky.lmax, 4, item, buffer)
    if sky.exact and plan.estimator.transform == "batched":
        at_once = math.ceil(count / math.ceil(count / skies_remapped_at_once(sky.lmax)))
        both_signs = 3 * count * item * alm_size(sky.lmax_phi) if sky.paired else 0
        return products + at_once * oversampled_bytes(sky.lmax) + both_signs
    if sky.exact:
        points = _POINTS * (band + sky.lmax_phi if sky.precision == "double" else band) ** 2
        oversampled = 12 * item * sky.lmax**2
        return points * (_POINTING_BYTES + 2 * item) + oversampled
    masking = (
        FOOTPRINT_BYTES * item * plan.multipoles.lmax**2
        if plan.survey.uneven and plan.estimator.transform != "batched"
        else 0
    )
    return max(products, masking)


def _kept_between_turns(plan: Plan) -> float:
    """The bytes of an analysis's filter and results."""
    return 2 * result_bytes(plan) + filter_class(plan).memory(plan, sky_bytes(plan, plan.sky.lmax_observed))[1]


def _footprint_key(plan: Plan) -> str:
    """Text that is equal for the analyses which hold one copy of their footprint on the survey's grid."""
    experiment = plan.campaign.experiment
    is_cut_in_ky = bool(experiment.fourier_cut and experiment.fourier_cut.ky)
    maps = experiment.mask, experiment.mask_p, experiment.depth, experiment.holes, plan.survey.channels
    return repr((maps, plan.sky.lmax_observed, plan.multipoles.lmax, is_cut_in_ky))


def _skies_of_a_batch(plan: Plan) -> tuple[float, float]:
    """How many skies a batch lenses and filters for other analyses too. Those of the response are its own."""
    shared = [work for kind, work in work_for(plan).items() if kind is not Response]
    return plan.output.at_once * sum(x.made for x in shared), plan.output.at_once * sum(x.filtered for x in shared)


def _shared_skies(baseline: Plan, plans: list[Plan], made: float, filtered: float) -> float:
    """The bytes of so many skies as `made` up to each band limit, and of so many as one group of analyses filtered."""
    bands = {max(plan.sky.lmax_observed, baseline.sky.lmax_observed) for plan in plans}
    of_filtered = max(filter_class(plan).forms_of_a_sky * sky_bytes(plan, plan.sky.lmax_observed) for plan in plans)
    return made * sum(sky_bytes(baseline, band) for band in bands) + filtered * of_filtered

"""Patterns in the residual of a pipeline's estimates: by place, by M, fixed from sky to sky, or with our curl.

On an even, whole sky isotropy forbids all of them. An uneven survey allows those that follow its mask or its depth.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.simulation.places import PLACES, SECTORS, ZONES, Places, at_sample_points, sample_points
from lenssim.simulation.residual import mode_counts, octaves, order_groups
from lenssim.validation.checks import Kind
from lenssim.validation.comparison import Comparison
from lenssim.validation.findings import Finding, Rank, furthest_from_zero, in_range

# The mean field of an estimator with other filters may differ from ours by this many times ours, in rms.
_MEAN_FIELDS = 2.0
# A pipeline that subtracts a mean field leaves its noise in every estimate: from 25 skies, this share of their rms.
_MEAN_FIELD_NOISE = 0.2
# A pattern is a cause, and no side effect, if it accounts for this share of the residual's power.
_EXPLAINS = 0.1
# Templates that differ by less than this differ by how their maps were sampled.
_DISTINCT = 0.01


def pattern_findings(comparison: Comparison, tolerance: float, templates: FloatArray | None) -> Iterator[Finding]:
    """`templates` are those of `footprint_templates`."""
    residual = comparison.over_modes(comparison.residual_share)
    # On an uneven survey no pattern is known exactly, but none can be larger than the residual itself.
    floor = tolerance + (residual**0.5 / 4 if comparison.fixed.plan.survey.uneven else 0)
    findings = [
        *_by_place(comparison, floor, templates),
        _by_order(comparison, floor),
        _fixed_map(comparison, floor),
        *_with_curl(comparison, floor),
    ]
    for finding in findings:
        share = finding.share / max(residual, tolerance**2)
        yield finding._replace(share=share, rank=Rank.PATTERN if share > _EXPLAINS else Rank.WEAK_PATTERN)


def footprint_templates(fixed: Fixed) -> FloatArray | None:
    """Patterns that follow the masks, their edges, the depth and any cut, as (template, place). None on an even sky."""
    if not fixed.plan.survey.uneven:
        return None
    import healpy as hp  # which is slow to import

    theta, phi = sample_points()
    neighbours = hp.get_all_neighbours(hp.npix2nside(len(theta)), np.arange(len(theta)))
    maps = []
    for mask in map(at_sample_points, fixed.footprint.masks):
        if fixed.holes is not None:
            mask *= at_sample_points(fixed.holes) <= 0
        edge = np.abs(np.where(neighbours >= 0, mask[neighbours], mask) - mask).mean(axis=0)
        maps += [mask, mask**2, mask**4, edge]
    weight = maps[2] + maps[6]
    if fixed.noise_pattern is not None:
        variance = at_sample_points(fixed.noise_pattern) ** 2
        maps += [weight * np.log(np.where(variance > 0, variance, 1)) ** power for power in (1, 2, 3)]
    if fixed.plan.survey.cuts_modes:  # a cut in m takes more of the modes toward the poles
        maps += [weight * np.sin(theta) ** power for power in (1, 2)]
    places = Places.of(fixed.footprint).at(theta, phi)
    sums = np.array([np.bincount(places, each, PLACES) for each in maps])
    return np.asarray(sums * inverse(np.bincount(places, weight, PLACES).astype(float)))


def slopes_by_place(by_place: FloatArray, templates: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """The residual's slope on our estimate, (sky, place), less the part that follows the footprint; and that part.

    `by_place` is one estimator's `residual_by_place`.
    """
    ours = by_place[:, 1].mean(axis=0)
    per_ours = inverse(np.maximum(ours, np.median(ours)))  # a place in which we see little has little say
    slopes = by_place[:, 0] * per_ours
    if templates is None:
        return slopes, np.zeros(PLACES)
    rows = templates * ours * per_ours
    rows *= inverse(np.linalg.norm(rows, axis=1, keepdims=True))
    following = slopes @ np.linalg.pinv(rows, rcond=_DISTINCT) @ rows
    return slopes - following, following.mean(axis=0)


def _by_place(comparison: Comparison, floor: float, templates: FloatArray | None) -> Iterator[Finding]:
    name = comparison.name
    sums = comparison.stored("residual_by_place")
    places = Places.of(comparison.fixed.footprint)
    slopes, following = slopes_by_place(sums, templates)
    by_zone = slopes.reshape(-1, ZONES, SECTORS)
    north_and_south = slopes.reshape(len(slopes), 2, -1).mean(axis=-1)
    regions = np.column_stack([slopes, by_zone.mean(axis=1), by_zone.mean(axis=2), north_and_south])
    check, _ = furthest_from_zero(Kind.BY_PLACE, name, regions, floor + following.std() / 2)
    mean = slopes.mean(axis=0)
    low, high = (f"{mean[x]:+.0%} at {places.describe(int(x))}" for x in (mean.argmin(), mean.argmax()))
    diagnosis = (
        f"The gain of {name} over our estimate depends on the place: {low}, and {high}. "
        "Likely cause: a mask or weight that the campaign does not declare, or wrong weights of the rings or pixels."
    )
    yield Finding(check, diagnosis, Rank.PATTERN, share=float(np.mean((mean + following) ** 2)))
    if templates is None:
        power = sums[:, 2] * inverse(sums[:, 1].mean(axis=0))
        excess = power - power.mean(axis=1, keepdims=True)
        # Power is skewed, and its scatter tells less than Student's t assumes. Hence the wider range.
        check, _ = furthest_from_zero(Kind.NOISE_BY_PLACE, name, excess, floor + power.mean() / 4)
        diagnosis = (
            f"The residual of {name} has uneven power, most at {places.describe(int(excess.mean(axis=0).argmax()))}. "
            "Likely cause: noise or artefacts in one part of the sky."
        )
        yield Finding(check, diagnosis, Rank.PATTERN)


def _by_order(comparison: Comparison, floor: float) -> Finding:
    """The slope in each group of M, for odd and even M, and for odd and even L + M."""
    sums, lmax = comparison.stored("residual_by_order"), int(comparison.fixed.L[-1])
    groups = order_groups(lmax)
    labels = [f"M = {low}" if low == high else f"M = {low}–{high}" for low, high in groups]
    labels += ["even M", "odd M", "even L + M", "odd L + M"]

    def in_sets(x: FloatArray) -> FloatArray:
        return np.concatenate([x.sum(axis=(-2, -1)), x.sum(axis=(-3, -1)), x.sum(axis=(-3, -2))], axis=-1)

    ours = in_sets(sums[:, 1]).mean(axis=0)
    modes = in_sets(_modes_by_order(comparison))
    slopes = in_sets(sums[:, 0]) * inverse(ours)
    # Where a footprint gives our modes more or less power, a slope may follow. Of a surplus, such as our mean field,
    # the pipeline can lack no more than the whole.
    surplus = (ours - modes) * inverse(ours) if comparison.fixed.plan.survey.uneven else np.zeros(len(ours))
    above = floor + _MEAN_FIELDS * np.abs(surplus)
    below = np.where(surplus > 0, floor + surplus, above)
    check, _ = furthest_from_zero(Kind.BY_ORDER, comparison.name, slopes, above, allowed_below=below)
    explained = slopes.mean(axis=0) ** 2 * ours / max(ours[-2:].sum(), 1)
    families = np.split(np.arange(len(labels)), [len(groups), len(groups) + 2])
    family = max(families, key=lambda sets: explained[sets].sum())
    worst = int(family[explained[family].argmax()])
    diagnosis = (
        f"The gain of {comparison.name} over our estimate depends on M: {slopes[:, worst].mean():+.0%} for "
        f"{labels[worst]}. Likely cause: a wrong factor for M = 0 or for (−1)^M, an mmax below lmax, or a map that is "
        "turned about the pole."
    )
    return Finding(check, diagnosis, Rank.PATTERN, share=float(explained[family].sum()))


def _modes_by_order(comparison: Comparison) -> FloatArray:
    """How many modes each sum of `residual_by_order` has, (group of M, parity of M, parity of L + M)."""
    ell = np.arange(len(comparison.fixed.L))
    has_power = (comparison.means.ours > 0) & (ell >= 2)
    modes = np.zeros((len(ell), 2, 2))
    for parity in (0, 1):
        from_l_up = np.cumsum((has_power & (ell % 2 == parity))[::-1])[::-1]
        modes[ell, ell % 2, (ell + parity) % 2] = from_l_up * np.where(ell, 2, 1)
    return np.add.reduceat(modes, [low for low, _ in order_groups(int(ell[-1]))])


def _fixed_map(comparison: Comparison, floor: float) -> Finding:
    """The rms of the residual's mean over the skies, from its projections, by an F-test."""
    residual, ours = comparison.stored("residual_projections").swapaxes(0, 1)
    count, covariance = len(residual), np.cov(residual.T)
    of_chance = float(np.trace(covariance)) / count
    power = float(np.sum(residual.mean(axis=0) ** 2))
    allowed = floor
    if comparison.fixed.plan.survey.uneven:
        mean_field = np.sum(ours.mean(axis=0) ** 2 - ours.var(axis=0, ddof=1) / count)
        allowed += _MEAN_FIELD_NOISE + _MEAN_FIELDS * max(0.0, float(mean_field)) ** 0.5
    rms = max(0.0, power - of_chance) ** 0.5
    beyond = max(0.0, power**0.5 - allowed) ** 2
    check = in_range(
        Kind.FIXED_MAP, comparison.name, rms, of_chance**0.5, count, expected=0.0, lowest=0.0, highest=allowed
    )
    if beyond and of_chance:  # Satterthwaite's degrees of freedom, of which few skies find too few
        freedom = float(np.trace(covariance) ** 2 / np.sum(covariance**2))
        check = replace(check, p_value=float(fdtrc(freedom, freedom * (count - 1), beyond / of_chance)))
    diagnosis = (
        f"The estimates of {comparison.name} share a fixed map, of {rms:.0%} of their rms, which ours lack. Likely "
        "cause: a spurious map in every estimate, such as a mean field that is subtracted but is not these skies'."
    )
    return Finding(check, diagnosis, Rank.PATTERN, share=rms**2)


def _with_curl(comparison: Comparison, floor: float) -> Iterator[Finding]:
    if not (judged := judged_octaves(comparison)):
        return
    samples, limits = comparison.stored("residual_with_curl")[:, list(judged)], list(judged.values())
    modes = mode_counts(limits)
    overall = samples @ modes / modes.sum()
    allowed = [floor + uneven_allowance(comparison, *ends) for ends in limits]
    check, _ = furthest_from_zero(
        Kind.RESIDUAL_WITH_CURL, comparison.name, np.c_[samples, overall], np.r_[allowed, floor]
    )
    diagnosis = (
        f"The residual of {comparison.name} has a correlation of {overall.mean():+.2f} with our curl. Likely cause: "
        "the curl leaks into φ, as when the deflection's components are rotated or a spin has the wrong phase."
    )
    yield Finding(check, diagnosis, Rank.PATTERN, share=float(samples.mean(axis=0) ** 2 @ modes / modes.sum()))


def judged_octaves(comparison: Comparison) -> dict[int, tuple[int, int]]:
    """The limits of the octaves that lie within the bands, by their index."""
    judged = comparison.bands.matrix[-1] > 0
    return {i: (low, high) for i, (low, high) in enumerate(octaves(len(judged) - 1)) if judged[low : high + 1].all()}


def uneven_allowance(comparison: Comparison, low: int, high: int) -> float:
    """How far the mean fields of φ and of the curl can correlate a residual with either, at these L."""
    return (
        comparison.over_modes(comparison.residual_share, low, high) ** 0.5
        if comparison.fixed.plan.survey.uneven
        else 0.0
    )

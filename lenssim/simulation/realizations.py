"""All the estimates of a few realizations, from one call of the estimator, and the spectra of those on two skies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lenssim.arrays import ComplexArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.plan_parts import Role
from lenssim.estimators.splits import cross_only_power
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import Independent, MeanField, Partnered, SkyEstimates, Splits
from lenssim.simulation.two_legs import EstimateList
from lenssim.sphere.alm import pair_spectra
from lenssim.sphere.sizes import skies_in_a_batch


class RealizationSkies(NamedTuple):
    """One realization's skies, as the estimator takes them.

    `own` has the lensed sky and any twin and control sky, by those names. `partners` have the same φ and another.
    `neighbour` is the number and the sky of a realization with which N0 is measured, in place of the second partner.
    """

    number: int
    own: dict[str, ComplexArray]
    partners: tuple[ComplexArray, ComplexArray] | None = None
    neighbour: tuple[int, ComplexArray] | None = None


class TwoLegPowers(NamedTuple):
    """One realization's spectra of estimates with a leg on each of two skies. None is for those that it lacks."""

    partnered: Partnered | None
    independent: Independent | None
    splits: Splits | None


class RealizationEstimates(NamedTuple):
    gradient: SkyEstimates
    curl: SkyEstimates | None
    powers: TwoLegPowers


class EstimateCounts(NamedTuple):
    """How many skies' legs one realization synthesizes together, and how many estimates it analyses."""

    skies: int
    estimates: float


def own_skies(plan: Plan, *, in_share: bool) -> int:
    """How many skies of one realization keep their estimates: the lensed sky, and any twin and control sky."""
    return (2 if plan.sky.paired else 1) + int(in_share and not plan.source.given_estimates)


def estimate_counts(plan: Plan, *, in_share: bool) -> EstimateCounts:
    measured = plan.measurement
    own = own_skies(plan, in_share=in_share)
    partners = 2 if in_share and measured.pairs else 0
    if in_share:
        with_neighbour = float(measured.pairs and plan.source.n0_from_neighbours)
    else:
        with_neighbour = 0.5 if measured.pairs_neighbours else 0
    skies = own + partners + max(0, measured.splits - 1)
    return EstimateCounts(skies, own + 2 * partners + with_neighbour + math.comb(measured.splits, 2))


def realizations_at_once(plan: Plan, skies: int) -> int:
    """How many realizations of so many skies fill one call of the estimator. Neighbours stay together if they fit."""
    count = max(1, min(plan.output.at_once, skies_in_a_batch(plan.multipoles.lmax) // skies))
    return count - count % 2 if plan.measurement.pairs_neighbours and count > 1 else count


def estimated_together(
    chain: Chain, realizations: Sequence[RealizationSkies], mean_field: MeanField, *, with_splits: bool
) -> list[RealizationEstimates]:
    """The estimates of each realization. Every sky's legs are synthesized once, whatever it is paired with."""
    plan, wanted = chain.fixed.plan, EstimateList()
    skies = {x.number: {kind: wanted.add_sky(sky, x.number) for kind, sky in x.own.items()} for x in realizations}
    own_rows = {
        number: {kind: wanted.add_own(sky, curl=plan.estimator.curl) for kind, sky in kinds.items()}
        for number, kinds in skies.items()
    }
    lensed = {number: kinds["lensed"] for number, kinds in skies.items()}
    partner_rows: dict[int, list[tuple[int, int]]] = {}  # of Q(S′) and q(S, S′), for each partner
    neighbour_rows, split_rows = {}, {}
    for number, _, partners, neighbour in realizations:
        roles = (Role.SAME_PHI, Role.SUM_WITH_SAME), (Role.OTHER_PHI, Role.SUM_WITH_OTHER)
        for sky, (alone, summed) in zip(partners or (), roles, strict=False):
            partner = wanted.add_sky(sky, plan.source.of_partners([number], alone)[0])
            mixed = wanted.add_mixed(lensed[number], partner, plan.source.of_partners([number], summed)[0])
            partner_rows.setdefault(number, []).append((wanted.add_own(partner), mixed))
        if neighbour:
            other, sky = neighbour
            partner = lensed[other] if other in lensed else wanted.add_sky(sky, other)
            neighbour_rows[number] = wanted.add_mixed(lensed[number], partner, number)
    if with_splits:
        for number, offsets in zip(lensed, chain.split_offsets(list(lensed)), strict=True):
            split_rows[number] = wanted.add_splits(lensed[number], offsets)
    gradient, curl = wanted.made_by(chain.estimator)

    def powers(number: int) -> TwoLegPowers:
        partnered = independent = splits = None
        if number in partner_rows:
            own, spectra = gradient[own_rows[number]["lensed"]], []
            for alone, mixed in partner_rows[number]:
                spectra += [2 * pair_spectra(gradient[mixed], gradient[mixed]), pair_spectra(own, gradient[alone])]
            partnered = Partnered(*spectra)
            independent = Independent(partnered.mixed_other)
        if number in neighbour_rows:
            independent = Independent(2 * pair_spectra(*[gradient[neighbour_rows[number]]] * 2))
        if number in split_rows:
            splits = Splits(
                cross_only_power(gradient[split_rows[number]], plan.measurement.splits, mean_field.noiseless)
            )
        return TwoLegPowers(partnered, independent, splits)

    def kept(estimates: ComplexArray, number: int) -> SkyEstimates:
        """One realization's own estimates. If there are others, these are copies, so that the rest can be freed."""
        has_others = partner_rows or neighbour_rows or split_rows
        found = {
            kind: estimates[row].copy() if has_others else estimates[row] for kind, row in own_rows[number].items()
        }
        return SkyEstimates(found["lensed"], found.get("twin"), found.get("control"))

    return [
        RealizationEstimates(kept(gradient, number), None if curl is None else kept(curl, number), powers(number))
        for number in lensed
    ]

"""The one place where a plan's source, filter and estimator are chosen and joined.

Runs, exports, realization-dependent N0, the dry run and a user's map all take their stages from here, so data and
simulations cannot be treated differently.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np
import xarray as xr

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.fixed import FixedHooks, make_fixed
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE, naming
from lenssim.errors import InputError, LenssimWarning
from lenssim.estimators.reconstructor import Estimates, estimate
from lenssim.simulation.diagonal import DiagonalFilter
from lenssim.simulation.function import FunctionEstimator, Reconstruct, for_function
from lenssim.simulation.memo import Memo
from lenssim.simulation.most_probable import MostProbable
from lenssim.simulation.optimal import OptimalFilter
from lenssim.simulation.residual import ResidualSums
from lenssim.simulation.series import require_files
from lenssim.simulation.shared import CopiedSkies, SharedSource, digest, observing_alike
from lenssim.simulation.stages import (
    Cache,
    Data,
    Estimator,
    Filter,
    Filtered,
    FilteredSkies,
    Simulated,
    SkySource,
    SplitOffsets,
)
from lenssim.sky.gaussian import Family
from lenssim.sky.steps import StepsOfFiles
from lenssim.sphere.pairs import SkyPair
from lenssim.sphere.products import RowsOfAlm, Transform
from lenssim.sphere.sizes import buffer_bytes
from lenssim.sphere.transforms import TransformName, make_transform
from lenssim.theory.weights import MAP


@dataclass(frozen=True)
class OurEstimator:
    fixed: Fixed
    transform: Transform

    def input(self, filter_skies: Callable[[], FilteredSkies]) -> Filtered:
        return filter_skies().filtered

    def __call__(self, skies: ComplexArray, numbers: Sequence[int], *, curl: bool = False) -> Estimates:
        return estimate(skies, self.fixed.products, self._theory, self.transform, curl=curl)

    def on_pairs(self, skies: RowsOfAlm, pairs: Sequence[SkyPair]) -> Estimates:
        """The estimates with a leg on each sky of a pair. Each sky's legs are synthesized once."""
        curl = any(pair.curl for pair in pairs)
        return estimate(skies, self.fixed.products, self._theory, self.transform, curl=curl, pairs=pairs)

    @cached_property
    def _theory(self) -> xr.Dataset:
        """Without reconstruction.curl a curl is only correlated with a residual, and the weights of φ will do."""
        theory = self.fixed.dataset
        if self.fixed.plan.estimator.curl:
            return theory
        weights = [name for name in ("normalization", "mv_weight", "product_weight") if name in theory]
        return theory.assign({f"curl_{name}": theory[name] for name in weights})


@dataclass(frozen=True)
class Chain(Memo):
    """`estimator` makes the campaign's estimates. It is `ours`, unless a function or files take that place.

    `ours` is quadratic, and in MAP's row gives an estimate that `most_probable` replaces.

    While analyses take their turns on the same realizations, the two caches hold the skies that they share.
    """

    fixed: Fixed
    source: SkySource
    filter: Filter
    estimator: Estimator
    ours: OurEstimator
    steps_of_files: StepsOfFiles
    residuals: ResidualSums | None = None
    threads: int = 1
    lensed_skies: Cache | None = None
    filtered_skies: Cache | None = None
    made: dict[object, Any] = field(default_factory=dict)

    @property
    def most_probable(self) -> MostProbable | None:
        """The stage that iterates MAP, if the campaign has it."""
        return self.once(_most_probable) if self.fixed.plan.estimator.iterate else None

    def data(
        self,
        numbers: Sequence[int],
        family: Family = Family.MAIN,
        phi: ComplexArray | None = None,
        *,
        paired: bool = False,
    ) -> Data:
        """The source's skies, lensed by `phi` or else by their own potentials. If `paired`, those of −φ follow them."""
        return self.source.data(numbers, family, phi, paired=paired, cache=self.lensed_skies)

    def of_null(self, weights: FloatArray) -> "Chain":
        """The baseline's chain, for the null of its channels that has these weights."""
        if (key := ("null", weights.tobytes())) not in self.made:
            fixed, transform = self.fixed.with_null(weights), self.ours.transform
            self.made[key] = build_chain(fixed, threads=self.threads, transforms=lambda _: transform)
        return cast(Chain, self.made[key])

    def through_filter(self, data: Data) -> FilteredSkies:
        """The data as observed and as filtered. Files are read and filtered by each analysis."""
        if self.filtered_skies is None or not isinstance(data, Simulated):
            return self.filter(data)
        if (key := digest(data)) not in self.filtered_skies:
            self.filtered_skies[key] = self.filter(data)
        return CopiedSkies(self.filtered_skies[key])

    def input(self, data: Data) -> ComplexArray:
        """The data in the form that the estimator takes."""
        return self.estimator.input(lambda: self.through_filter(data))

    def skies(
        self, numbers: Sequence[int], family: Family = Family.MAIN, phi: ComplexArray | None = None
    ) -> ComplexArray:
        """The source's skies in that form, lensed by `phi` or else by their own potentials."""
        return self.estimator.input(lambda: self.through_filter(self.data(numbers, family, phi)))

    def our_estimates(self, skies: FilteredSkies, numbers: Sequence[int], *, curl: bool = False) -> Estimates:
        """The estimates of our own estimators, with any MAP iterated."""
        estimates = self.ours(skies.filtered, numbers, curl=curl)
        if self.most_probable:
            for sky, own in zip(self.most_probable.observations(skies), estimates.gradient, strict=True):
                self.most_probable.iterate(sky, own)
        return estimates

    def partners(self, numbers: Sequence[int], phi: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """The partner skies in that form: lensed by `phi`, and lensed by potentials of their own.

        Both have one CMB, and exact lensing shares work between them. Solves would gain nothing, and take more memory.
        """
        plan = self.fixed.plan
        if not (plan.source.draws_skies and plan.sky.exact) or plan.filter.optimal:
            return self.skies(numbers, Family.PARTNER, phi), self.skies(numbers, Family.PARTNER)
        potentials = np.concatenate([phi, self.source.potentials(numbers, Family.PARTNER)])
        both = self.skies([*numbers, *numbers], Family.PARTNER, potentials)
        return both[: len(numbers)], both[len(numbers) :]

    def noise(self, numbers: Sequence[int], family: Family = Family.MAIN) -> ComplexArray:
        """The part of those skies that is noise."""
        return self.input(self.source.noise(numbers, family))

    def split_offsets(self, numbers: Sequence[int], *, observed: bool = False) -> list[SplitOffsets]:
        """Each realization's splits less their coadd, in the same form, or else as they are `observed`."""
        each = [self.source.split_noise(number, self.fixed.plan.measurement.splits) for number in numbers]
        data = [split_noise.data for split_noise in each]
        if drawn := [one for one in data if isinstance(one, Simulated)]:  # which a survey takes faster in one batch
            data = [drawn[0]._replace(noise=[stream for one in drawn for stream in one.noise])]
        noise = [self.through_filter(one).observed if observed else self.input(one) for one in data]
        results = []
        for splits, (_, scale, weights) in zip(np.split(noise[0], len(each)) if drawn else noise, each, strict=True):
            weights = np.full(len(splits), 1 / len(splits)) if weights is None else weights
            splits -= sum(weight * split for weight, split in zip(weights.tolist(), splits, strict=True))
            splits *= scale
            results.append(SplitOffsets(splits, weights))
        return results


def _most_probable(chain: Chain) -> MostProbable:
    return MostProbable(chain.fixed, chain.threads)


def build_chain(
    fixed: Fixed,
    reconstruct: Reconstruct | None = None,
    threads: int = 1,
    *,
    transforms: Callable[[TransformName], Transform] | None = None,
    baseline: Fixed | None = None,
) -> Chain:
    """The stages of a campaign. `reconstruct` is a user's function to use in place of our estimators.

    Several analyses may share their `transforms`. A variant takes the skies of its `baseline`.
    """
    plan = fixed.plan
    transforms = transforms or _transforms_for(fixed, threads)
    transform = transforms(plan.estimator.transform)
    steps = fixed.steps_of_files(baseline)
    chosen_filter = filter_class(plan)(fixed, transform, threads)
    ours = OurEstimator(fixed, transform)
    # A variant's bits must not depend on what runs beside it, so it always takes the skies that the baseline lenses.
    # Only one that observes higher multipoles lenses them itself, since a finer grid would change the baseline's bits.
    lenser = baseline if baseline and plan.sky.lmax_observed <= baseline.plan.sky.lmax_observed else fixed
    drawn = SharedSource(fixed, lenser, transforms(lenser.plan.estimator.transform))
    source: SkySource = drawn
    estimator: Estimator = ours if reconstruct is None else FunctionEstimator(reconstruct, fixed)
    if files := plan.source.files:
        from lenssim.simulation.from_files import FileSource  # healpy and astropy are slow to import
        from lenssim.simulation.lensing_files import FileEstimator

        source = FileSource(fixed, files, drawn, steps, keep_maps=chosen_filter.nside is not None)
        estimator = FileEstimator(fixed, files) if files.estimates else estimator
    residuals = ResidualSums(fixed) if plan.output.has_residual else None
    return Chain(fixed, source, chosen_filter, estimator, ours, steps, residuals, threads)


def build_chains(
    analyses: Mapping[str, Fixed], reconstruct: Reconstruct | None = None, threads: int = 1
) -> dict[str, Chain]:
    """The chain of each analysis by name, the baseline among them. They share their transforms' work space."""
    baseline, chains = analyses[BASELINE], {}
    transforms = _transforms_for(baseline, threads)
    for name, fixed in analyses.items():
        with naming(name):
            chains[name] = build_chain(fixed, reconstruct, threads, transforms=transforms, baseline=baseline)
    return chains


def in_turn(chains: Mapping[str, Chain]) -> Iterator[tuple[str, Chain]]:
    """Each analysis's name and chain. Skies are kept until all that can share them have had their turns."""
    of_skies: Cache | None = {} if len(chains) > 1 else None
    for names in observing_alike({name: chain.fixed for name, chain in chains.items()}):
        of_filter: Cache | None = {} if len(names) > 1 else None
        for name in names:
            yield name, replace(chains[name], lensed_skies=of_skies, filtered_skies=of_filter)


def _transforms_for(fixed: Fixed, threads: int) -> Callable[[TransformName], Transform]:
    """What gives the transform of each name, which is made once."""
    return cache(lambda name: make_transform(name, threads, buffer_bytes(fixed.plan.multipoles.lmax)))


def filter_class(plan: Plan) -> type[DiagonalFilter] | type[OptimalFilter]:
    return OptimalFilter if plan.filter.optimal else DiagonalFilter


def prepared_analyses(
    plans: Mapping[str, Plan],
    reconstruct: Reconstruct | None = None,
    stored: Mapping[str, Plan] = {},
    known: Mapping[str, xr.Dataset] = {},
) -> dict[str, xr.Dataset]:
    """The fixed part of each analysis by name. `plans` has the baseline's first, and `stored` a store's own.

    `known` has the store's fixed parts, whose theory need not be computed again.
    """
    fixed: dict[str, xr.Dataset] = {}
    for name, plan in plans.items():
        baseline = Fixed(fixed[BASELINE]) if fixed else None
        with naming(name):
            fixed[name] = prepared(
                plan, reconstruct, variant=name, stored=stored.get(name), known=known.get(name), baseline=baseline
            )
    return fixed


def prepared(
    plan: Plan,
    reconstruct: Reconstruct | None = None,
    *,
    variant: str = BASELINE,
    stored: Plan | None = None,
    known: xr.Dataset | None = None,
    baseline: Fixed | None = None,
) -> xr.Dataset:
    """The fixed part of a campaign's dataset. A function and the first files are tried, so that faults show at once.

    `variant` is the name of the analysis. A store goes on without what its `stored` plan lacks, if the campaign leaves
    that open: our estimate beside another pipeline's, and the diagnostics.
    """
    reference = stored is None or stored.estimator.reference
    if reconstruct is None and not plan.source.given_estimates:
        plan = plan.changed({"reconstruction.reference": None})
    elif (
        plan.campaign.reconstruction.reference is None
        and reference
        and plan.source.has_skies
        and not plan.sky.fixed_potential
    ):
        plan = plan.changed({"reconstruction.reference": True})
    if plan.campaign.output.diagnostics is None and (stored is None or stored.output.diagnostics):
        plan = plan.changed({"output.diagnostics": True})
    for kind, names in (
        ("estimates", plan.source.given_estimates),
        ("power", plan.source.given_power),
    ):
        if unknown := [name for name in names if name not in plan.estimator.shown]:
            raise InputError(
                f"simulations.{kind}.{unknown[0]} is no estimator. Name it as one of {', '.join(plan.estimator.shown)}."
            )
    cut, stored_cut = plan.campaign.experiment.fourier_cut, stored.campaign.experiment.fourier_cut if stored else None
    if cut and cut.ky and not cut.latitudes and stored_cut:
        plan = plan.changed({"experiment.fourier_cut.latitudes": stored_cut.latitudes})
    require_files(plan)
    if reconstruct is not None and plan.source.given_estimates:
        raise InputError("A function and simulations.estimates both give the estimates. Leave one out.")
    if plan.source.given_power:
        from lenssim.simulation.lensing_files import with_headed_quantities  # healpy and astropy are slow to import

        plan = with_headed_quantities(plan, stored)
    fixed = make_fixed(plan, known)
    if files := plan.source.files:
        from lenssim.simulation.from_files import for_files

        fixed = for_files(
            fixed, files, filter_class(plan)(fixed, make_transform("ducc0", 1), 1), fixed.steps_of_files(baseline)
        )
    fixed = fixed if reconstruct is None else for_function(fixed, reconstruct, variant)
    if plan.estimator.iterate and MAP not in fixed.names:
        raise InputError(f"The {fixed.author} does not give MAP. Leave it out of reconstruction.estimators.")
    if plan.estimator.iterate and not (fixed.is_ours or plan.estimator.reference):
        raise InputError(
            "Theory has no exact response for MAP, so another pipeline's is judged against ours on the same skies. "
            "Give simulations.sky with files of estimates, and do not set reconstruction.reference = false."
        )
    if plan.measurement.pairs and not fixed.is_quadratic and not (stored and stored.measurement.pairs):
        return prepared(
            _without_sums_of_skies(plan, fixed.author), reconstruct, variant=variant, stored=stored, baseline=baseline
        )
    if lacking := [name for name in plan.source.given_power if name not in fixed.names]:
        raise InputError(f"simulations.power.{lacking[0]} has no estimates beside it. Give them too, or leave it out.")
    for add_on in hooks_of(FixedHooks, plan.add_ons):
        add_on.check_estimators(fixed)
    return fixed.dataset


def _without_sums_of_skies(plan: Plan, author: str) -> Plan:
    """The plan for a function that is not quadratic: without N0, N1 and the cross-only power."""
    reason = f"The {author} is not quadratic in the sky, so sums of skies cannot give its N0 and N1"
    if plan.source.given_partners:
        raise InputError(f"{reason}. Leave out simulations.partner.")
    warnings.warn(f"{reason}. It gets no band powers, and is judged on the rest.", LenssimWarning, stacklevel=3)
    return plan.changed({"biases.pairs": False, "experiment.splits": None})

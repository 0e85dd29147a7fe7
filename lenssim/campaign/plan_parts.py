"""The parts of a plan: for each stage of a realization, its settings with nothing left open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from lenssim.arrays import Precision
from lenssim.campaign.sections import Reconstruction, survey_steps
from lenssim.campaign.settings import Campaign, chosen_channels, multipoles, numbered_files
from lenssim.campaign.simulations import Numbered, PowerFiles, Simulations, set_aside
from lenssim.errors import InputError
from lenssim.sky.gaussian import Component, Family, Stream
from lenssim.sky.sources import PointSources
from lenssim.sky.steps import Step
from lenssim.sphere.transforms import LOWEST_BATCHED_LMAX, TransformName, choose_transform
from lenssim.theory.instrument import ARCMIN
from lenssim.theory.spectra import Kind
from lenssim.theory.weights import MAP, TEFilter, choices, chosen_estimators

SKY_MARGIN = 500
_SHARE_WITH_MAP = 0.125  # each of those realizations takes two more solves

# A mask leaks power down from multipoles above the reconstruction's.
LEAKAGE_MARGIN = 128
_MOST_MEAN_FIELD_GROUPS = 64


class Role(IntEnum):
    """The skies beside S that N0 and N1 need: a partner S' with the same φ or another, and the sum of S and each."""

    SAME_PHI = 1
    SUM_WITH_SAME = 2
    OTHER_PHI = 3
    SUM_WITH_OTHER = 4


@dataclass(frozen=True)
class SkyPlan:
    """The true sky, which is the same however it is filtered and reconstructed.

    `lmax` and `lmax_phi` are the band limits of the unlensed sky and of φ, and `lmax_observed` that of the lensed sky.
    `fixed_potential` is the stream of the one φ that lenses every realization, if there is such a φ.
    """

    seed: int
    precision: Precision
    lmax: int
    lmax_phi: int
    lmax_observed: int
    exact: bool
    paired: bool
    fixed_potential: Stream | None
    foregrounds: bool
    sources: PointSources | None

    @classmethod
    def of(cls, campaign: Campaign, *, uneven: bool) -> "SkyPlan":
        sky, used, given = campaign.sky, multipoles(campaign), campaign.experiment.sources
        lmax = sky.lmax or used.lmax + min(SKY_MARGIN, used.lmax)
        sources = None
        if given:
            sources = PointSources((given.depth * ARCMIN) ** 2, given.density / (60 * ARCMIN) ** 2, given.bias)
        one_potential = Stream(campaign.seed, 0, Component.POTENTIAL, Family.FIXED)
        return cls(
            seed=campaign.seed,
            precision=campaign.reconstruction.precision,
            lmax=lmax,
            lmax_phi=sky.lmax_phi or max(lmax, used.lmax_phi),
            lmax_observed=min(lmax, used.lmax + LEAKAGE_MARGIN) if uneven else used.lmax,
            exact=sky.lensing == "exact" or bool(campaign.simulations and "lensing" not in sky.model_fields_set),
            paired=sky.paired,
            fixed_potential=one_potential if sky.potential == "fixed" else None,
            foregrounds=campaign.experiment.foreground is not None,
            sources=sources,
        )

    def streams(self, numbers: Sequence[int], component: Component, family: Family = Family.MAIN) -> list[Stream]:
        return [Stream(self.seed, number, component, family) for number in numbers]


@dataclass(frozen=True)
class SurveyPlan:
    """What the survey does to a sky. It `has_footprint` with a mask, holes or a depth map.

    `channels` are the names of those that it combines, and none for a survey of one map. With `own_depths`, some
    channel has a depth map of its own.
    """

    steps: list[Step]
    cuts_modes: bool
    has_footprint: bool
    channels: tuple[str, ...]
    own_depths: bool

    @classmethod
    def of(cls, campaign: Campaign) -> "SurveyPlan":
        steps = survey_steps(campaign.experiment)
        cuts_modes = [step.cuts_modes for step in steps if step.settings]
        own_depths = any(channel.depth for channel in (campaign.channels or {}).values())
        has_footprint = own_depths or bool(campaign.experiment.depth) or not all(cuts_modes)
        return cls(steps, any(cuts_modes), has_footprint, chosen_channels(campaign), own_depths)

    @property
    def uneven(self) -> bool:
        """Whether it treats some places or some directions differently from others, and so leaves a mean field."""
        return self.has_footprint or self.cuts_modes


@dataclass(frozen=True)
class SourcePlan:
    """Where the skies come from, and what else a team's `files` give. The defaults are for skies that lenssim draws.

    `series` has every pattern of numbered files, by its setting.
    """

    files: Simulations | None = None
    series: Mapping[str, Numbered] = field(default_factory=dict)
    has_skies: bool = True
    knows_band_limits: bool = True
    came_observed: bool = False  # with their noise, in the same files or in others
    given_estimates: tuple[str, ...] = ()
    given_partners: bool = False
    given_noise: bool = False
    given_power: dict[str, PowerFiles] = field(default_factory=dict)
    n0_from_neighbours: bool = False
    partner_step: int = 0

    @classmethod
    def of(cls, campaign: Campaign) -> "SourcePlan":
        if (files := campaign.simulations) is None:
            return cls()
        stated = files.band_limits_known
        return cls(
            files=files,
            series=numbered_files(campaign),
            has_skies=bool(files.sky),
            knows_band_limits=campaign.sky.lmax is not None if stated is None else stated,
            came_observed=files.observed or files.noise is not None,
            given_estimates=tuple(files.estimates),
            given_partners=bool(files.partner),
            given_noise=bool(files.noise),
            given_power=files.power,
            n0_from_neighbours=files.n0 == "files" and not (files.estimates or files.partner),
            partner_step=files.partner_step or 0,
        )

    @property
    def draws_skies(self) -> bool:
        """Whether lenssim draws the skies, so that any of them can be drawn again."""
        return self.files is None

    def of_partners(self, numbers: Sequence[int], role: Role) -> list[int]:
        """The numbers of a pipeline's files for the skies of this role. For other estimators they do not change."""
        return [number + role * self.partner_step for number in numbers]


@dataclass(frozen=True)
class FilterPlan:
    """The filter, and what theory can say behind it. On an even, whole sky the optimal filter is the diagonal one.

    Theory has no exact response behind the optimal filter, nor after holes or cuts, so the campaign then
    `measures_response`. It then `predicts_cmb` only for a cut that is a factor on each coefficient.
    """

    optimal: bool
    holds_whole_maps: bool
    measures_response: bool
    predicts_cmb: bool

    @classmethod
    def of(cls, settings: Reconstruction, survey: SurveyPlan) -> "FilterPlan":
        optimal = settings.filter == "optimal" and survey.uneven
        if optimal and survey.cuts_modes:
            raise InputError(
                "The optimal filter takes the noise as independent from pixel to pixel, which it is not after a "
                'Fourier cut or a transfer function. Use reconstruction.filter = "diagonal".'
            )
        if optimal and "TT_CLEANED" in (settings.estimators or ()):
            raise InputError(
                "TT_CLEANED reads two maps of T, and the optimal filter inverts the covariance of one. Use "
                'reconstruction.filter = "diagonal".'
            )
        holds_whole_maps = not optimal and any(step.joins_rings for step in survey.steps)
        measures_response = optimal or survey.cuts_modes or holds_whole_maps
        predicts_cmb = not measures_response or not (survey.has_footprint or holds_whole_maps)
        return cls(optimal, holds_whole_maps, measures_response, predicts_cmb)


@dataclass(frozen=True)
class EstimatorPlan:
    """The estimators by their `names`, and the settings of [reconstruction] that shape them.

    `iterate` is the estimator that MAP iterates, and is empty without MAP.
    """

    names: tuple[str, ...]
    te: TEFilter
    bb: bool
    curl: bool
    reference: bool
    harden: tuple[str, ...]
    response: Kind
    transform: TransformName
    iterate: str

    @classmethod
    def of(cls, campaign: Campaign, sky: SkyPlan) -> "EstimatorPlan":
        given, files, lmax = campaign.reconstruction, campaign.simulations, multipoles(campaign).lmax
        in_files = [name for name in choices() if files and name in {*files.estimates, *files.power}]
        real_response: Kind = "gradient" if campaign.spectra.source("gradient") else "lensed"
        fastest = choose_transform(sky.precision, lmax, batch=True)
        names = chosen_estimators(given.estimators or [*chosen_estimators(None), *in_files])
        return cls(
            names=names,
            te=given.te,
            bb=given.bb,
            curl=given.curl or bool(files and files.curl),
            reference=bool(given.reference),
            harden=tuple(x if isinstance(x, str) else "source" for x in given.harden or ()),
            response=given.response or (real_response if sky.exact else "unlensed"),
            transform=fastest if given.transform == "auto" else given.transform,
            iterate=(given.iterate or "GMV") if MAP in names else "",
        )

    @property
    def reads_two_maps(self) -> bool:
        """Whether a sky must bring T of the plain ILC, beside the deprojected one."""
        return "TT_CLEANED" in self.names

    @property
    def shown(self) -> tuple[str, ...]:
        """The names of the estimators that have a row in the store: these, and BB if it is asked for."""
        return (*self.names, "BB") if self.bb else self.names


@dataclass(frozen=True)
class MeasurementPlan:
    """The biases that are measured: the mean field, on the skies `set_aside`; and N0 and N1, on `pairs` of skies.

    Only a `share` of the realizations get partner skies. If the plan `pairs_neighbours`, the others measure N0 too.
    """

    mean_field_skies: int
    set_aside: range
    splits: int
    pairs: bool
    share: float
    pairs_neighbours: bool

    @classmethod
    def of(
        cls, campaign: Campaign, numbers: range, sky: SkyPlan, source: SourcePlan, *, uneven: bool, quadratic: bool
    ) -> "MeasurementPlan":
        biases, splits = campaign.biases, campaign.experiment.splits or 0
        skies = (64 if uneven else 0) if biases.mean_field is None else biases.mean_field
        aside = set_aside(numbers, skies, source.files.mean_field_first if source.files else None)
        if 0 < source.partner_step < (end := max(numbers.stop, aside.stop)):
            raise InputError(
                f"simulations.partner_step = {source.partner_step} is among the other files. Give {end} or more."
            )
        needs_pairs = quadratic and (sky.exact or uneven) and not (sky.fixed_potential or source.given_estimates)
        by_default = needs_pairs or source.partner_step > 0 or source.given_partners
        pairs = splits > 0 or (by_default if biases.pairs is None else biases.pairs)
        share = biases.share or (1.0 if quadratic else _SHARE_WITH_MAP)
        pairs_neighbours = pairs and share < 1 and (source.draws_skies or source.n0_from_neighbours)
        return cls(skies, aside, splits, pairs, share, pairs_neighbours)

    @property
    def mean_field_groups(self) -> list[range]:
        """The mean field's skies in fixed groups, so that sums do not depend on the workers. Half A comes first."""
        half = self.mean_field_skies // 2
        size = max(8, -(-2 * half // _MOST_MEAN_FIELD_GROUPS))
        return [range(start + i, start + min(i + size, half)) for start in (0, half) for i in range(0, half, size)]


@dataclass(frozen=True)
class OutputPlan:
    """What is stored, in chunks of `block_size` realizations. Of those, `at_once` are in memory together."""

    alms: bool
    diagnostics: bool
    has_residual: bool
    block_size: int
    at_once: int

    @classmethod
    def of(cls, campaign: Campaign, estimator: EstimatorPlan, full_batch: int, *, in_pairs: bool) -> "OutputPlan":
        """`full_batch` is how many realizations fill a batch. With `in_pairs`, neighbours must stay together."""
        given, fewest = campaign.output, 2 if in_pairs else 1
        full_batch = max(fewest, full_batch - full_batch % fewest)
        block_size = given.block_size or full_batch
        one_by_one = estimator.transform == "ducc0" and multipoles(campaign).lmax >= LOWEST_BATCHED_LMAX
        return cls(
            alms=given.alms,
            diagnostics=bool(given.diagnostics),
            has_residual=bool(given.diagnostics) and estimator.reference,
            block_size=block_size,
            at_once=min(fewest if one_by_one else full_batch, block_size),
        )

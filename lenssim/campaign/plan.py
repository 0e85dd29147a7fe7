"""A campaign resolved into a plan, in which no setting is left open. Everything past the edge takes the plan."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lenssim.arrays import BoolArray, FloatArray, Precision
from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.sections import survey_steps
from lenssim.campaign.settings import ADD_ONS, Campaign, multipoles, numbered_files
from lenssim.campaign.simulations import Simulations, set_aside
from lenssim.errors import InputError
from lenssim.estimators.splits import MIN_SPLITS
from lenssim.sky.gaussian import Component, Family, Stream
from lenssim.sky.sources import PointSources
from lenssim.sphere.sizes import skies_solved_at_once
from lenssim.sphere.transforms import LOWEST_BATCHED_LMAX, choose_transform
from lenssim.theory.cuts import POLE_TO_POLE
from lenssim.theory.instrument import ARCMIN
from lenssim.theory.spectra import Kind, Spectra
from lenssim.theory.weights import Estimators, choices, chosen_estimators, estimator_products

SKY_MARGIN = 500

# A mask leaks power down from multipoles above the reconstruction's.
LEAKAGE_MARGIN = 128
_MOST_MEAN_FIELD_GROUPS = 64
# Realizations join the share so many at a time, which fills a batch of the transforms. Stores depend on this number.
SHARE_RUN = 8

Numbers = TypeVar("Numbers", range, list[int])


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


class PlanHooks(Hooks):
    """An add-on's part in a plan."""

    module = "plan"
    needs_all_of_phi = False  # and not only the multipoles that are reconstructed

    def defaults(self, plan: "Plan") -> dict[str, Any]:
        """The add-on's settings by dotted key, with their defaults written out. Any that cannot work are refused."""
        return {}


class Plan:
    """`campaign` has the defaults written out, as a store records it, and names the input files.

    The choices of source and filter are turned here into what follows from them, so that other files need not ask.
    """

    def __init__(self, campaign: Campaign) -> None:
        if not isinstance(campaign, Campaign):
            raise InputError(f"{campaign!r} is not a campaign. Use lenssim.Campaign(...) or Campaign.from_toml(path).")
        r, biases, files = campaign.reconstruction, campaign.biases, campaign.simulations
        self.numbers, self.multipoles = (
            range(campaign.first, campaign.first + campaign.realizations),
            multipoles(campaign),
        )
        # An uneven survey treats some places or some directions differently from others, and so leaves a mean field.
        survey = campaign.experiment
        self.steps = survey_steps(survey)
        self.cuts_modes = any(step.settings and step.cuts_modes for step in self.steps)
        self.has_footprint = bool(survey.depth) or any(step.settings and not step.cuts_modes for step in self.steps)
        self.uneven = self.has_footprint or self.cuts_modes
        self.sky = sky = SkyPlan.of(campaign, uneven=self.uneven)

        if files and (splits := files.splits_found(campaign.first)):
            campaign = campaign.with_settings(_split_settings(campaign, files, splits))
            files = campaign.simulations

        # The source. Skies that lenssim draws have known band limits, and any of them can be drawn again with −φ.
        self.files, self.draws_skies, self.series = files, files is None, numbered_files(campaign)
        self.has_skies, self.given_estimates = not files or bool(files.sky), bool(files and files.estimates)
        self.given_partners, self.given_noise = bool(files and files.partner), bool(files and files.noise)
        self.n0_from_neighbours = bool(files and files.n0 == "files" and not (files.estimates or files.partner))
        self.given_power, self.partner_step = (files.power, files.partner_step or 0) if files else ({}, 0)
        stated = files.band_limits_known if files else True
        self.knows_band_limits = campaign.sky.lmax is not None if stated is None else stated

        # The filter. On an even, whole sky the two are one. Theory has no exact response behind the optimal one,
        # nor after holes or cuts; and it has exact CMB spectra only for a cut that is a factor on each coefficient.
        self.optimal = self.solves = r.filter == "optimal" and self.uneven
        if self.optimal and self.cuts_modes:
            raise InputError(
                "The optimal filter takes the noise as independent from pixel to pixel, which it is not after a "
                'Fourier cut or a transfer function. Use reconstruction.filter = "diagonal".'
            )
        self.holds_whole_maps = not self.optimal and any(step.joins_rings for step in self.steps)
        self.measures_response = self.optimal or self.cuts_modes or self.holds_whole_maps
        self.predicts_cmb = not self.measures_response or not (self.has_footprint or self.holds_whole_maps)

        # The estimators.
        self.te, self.bb, self.reference = r.te, r.bb, bool(r.reference)
        self.curl = r.curl or bool(files and files.curl)
        named = [name for name in choices() if files and name in {*files.estimates, *files.power}]
        self.estimators = chosen_estimators(r.estimators or [*chosen_estimators(None), *named])
        self.shown = (*self.estimators, "BB") if r.bb else self.estimators
        self.harden = tuple(x if isinstance(x, str) else "source" for x in r.harden or ())
        real_response: Kind = "gradient" if campaign.spectra.source("gradient") else "lensed"
        self.response: Kind = r.response or (real_response if sky.exact else "unlensed")
        lmax = self.multipoles.lmax
        self.transform = choose_transform(r.precision, lmax, batch=True) if r.transform == "auto" else r.transform

        # The measurements.
        self.mean_field_skies = (64 if self.uneven else 0) if biases.mean_field is None else biases.mean_field
        self.set_aside = set_aside(self.numbers, self.mean_field_skies, files.mean_field_first if files else None)
        needs_pairs = (sky.exact or self.uneven) and not (sky.fixed_potential or self.given_estimates)
        needs_pairs = needs_pairs or bool(self.partner_step or self.given_partners)
        if 0 < self.partner_step < (end := max(self.numbers.stop, self.set_aside.stop)):
            raise InputError(
                f"simulations.partner_step = {self.partner_step} is among the other files. Give {end} or more."
            )
        self.splits, self.alms = campaign.experiment.splits or 0, campaign.output.alms
        self.pairs = bool(self.splits) or (needs_pairs if biases.pairs is None else biases.pairs)
        self.diagnostics = bool(campaign.output.diagnostics)
        self.has_residual = self.diagnostics and self.reference
        self.share = biases.share or 1.0
        self.pairs_neighbours = self.pairs and self.share < 1 and (self.draws_skies or self.n0_from_neighbours)

        self.add_ons = [name for name in ADD_ONS if getattr(campaign, name)]

        # `at_once` realizations are in memory together, which changes no result.
        full_batch = self._full_batch()
        self.block_size = campaign.output.block_size or full_batch
        one_by_one = self.transform == "ducc0" and lmax >= LOWEST_BATCHED_LMAX
        self.at_once = min(self._in_whole_pairs(1) if one_by_one else full_batch, self.block_size)

        written: dict[str, Any] = {
            "sky.lensing": "exact" if sky.exact else "first-order",
            "sky.lmax": sky.lmax,
            "sky.lmax_phi": sky.lmax_phi,
            "reconstruction.lmax_phi": self.multipoles.lmax_phi,
            "reconstruction.response": self.response,
            "reconstruction.transform": self.transform,
            "biases.mean_field": self.mean_field_skies,
            "biases.pairs": self.pairs,
            "biases.share": self.share if self.share < 1 else None,
            "output.block_size": self.block_size,
        }
        if files:
            written["simulations.band_limits_known"] = self.knows_band_limits
        if files and self.set_aside:
            written["simulations.mean_field_first"] = self.set_aside.start
        self.campaign = campaign
        for add_on in hooks_of(PlanHooks, self.add_ons):
            written |= add_on.defaults(self)
        self.campaign = campaign.with_settings(written | {"variants": None})

    def _full_batch(self) -> int:
        """As many realizations as fill one batch of skies: 16, or fewer where those would take too much memory."""
        lmax, lensed = max(self.multipoles.lmax, self.multipoles.lmax_phi), 2 if self.sky.paired else 1
        skies = (16 if lmax <= 2048 else 8) // (2 if self.curl and lmax > 700 else 1)
        count = 8 if lmax < LOWEST_BATCHED_LMAX else skies // (lensed + 1)
        if self.optimal:
            count = min(count, skies_solved_at_once(self.sky.lmax_observed) // lensed)
        return self._in_whole_pairs(max(1, count))

    def _in_whole_pairs(self, count: int) -> int:
        """A batch size near `count` that keeps neighbours together, if N0 pairs them."""
        return max(2, count - count % 2) if self.pairs_neighbours else count

    def batches(self, numbers: Numbers) -> list[Numbers]:
        """These numbers of skies, in the groups that are in memory together."""
        return [numbers[start : start + self.at_once] for start in range(0, len(numbers), self.at_once)]

    def in_share(self, numbers: ArrayLike) -> BoolArray:
        """Whether each of these realizations gets partner and control skies. Its number alone decides that."""
        run = np.asarray(numbers) // SHARE_RUN
        before, after = (np.ceil(np.round(runs * self.share, 6)) for runs in (run, run + 1))
        return np.asarray(after > before)

    def has_n0(self, numbers: ArrayLike) -> BoolArray:
        """Whether each measures N0. Outside the share, one with an odd number does so with the one before it."""
        with_neighbour = self.pairs_neighbours & (np.asarray(numbers) % 2 == 1)
        return np.asarray(self.in_share(numbers) | with_neighbour)

    @property
    def share_ranges(self) -> list[range]:
        """The realizations of the share, as ranges of consecutive numbers."""
        flags = np.concatenate([[False], self.in_share(self.numbers), [False]])
        ends = np.flatnonzero(np.diff(flags)).reshape(-1, 2)
        return [self.numbers[start:stop] for start, stop in ends]

    @property
    def needs_all_of_phi(self) -> bool:
        """Whether φ is needed beyond the multipoles that are reconstructed, as it is to lens partner skies."""
        return self.pairs or any(add_on.needs_all_of_phi for add_on in hooks_of(PlanHooks, self.add_ons))

    def over(self, numbers: range) -> "Plan":
        return Plan(self.campaign.with_settings({"first": numbers.start, "realizations": len(numbers)}))

    @property
    def how_to_get_pairs(self) -> str:
        """The remedy for a campaign without Monte Carlo N0 and N1."""
        if self.given_estimates:
            return "Reconstruct the skies of `lenssim export --partners` too, or run without simulations.estimates."
        if self.sky.fixed_potential:
            return 'Run a new campaign with sky.potential = "random" and biases.pairs = true.'
        return "Run a new campaign with biases.pairs = true."

    def of_partners(self, numbers: Sequence[int], role: Role) -> list[int]:
        """The numbers of a pipeline's files for the skies of this role. For other estimators they do not change."""
        return [number + role * self.partner_step for number in numbers]

    def products(self, response: Spectra, total: Spectra, profile: FloatArray | None) -> Estimators:
        """`profile` is the sources' u_l, if the plan names a table of it."""
        harden: list[Any] = [profile if name == "source" and profile is not None else name for name in self.harden]
        return estimator_products(
            response, total, self.multipoles, te=self.te, bb=self.bb, estimators=self.estimators, harden=harden
        )

    @property
    def mean_field_groups(self) -> list[range]:
        """The mean field's skies in fixed groups, so that sums do not depend on the workers. Half A comes first."""
        half = self.mean_field_skies // 2
        size = max(8, -(-2 * half // _MOST_MEAN_FIELD_GROUPS))
        return [range(start + i, start + min(i + size, half)) for start in (0, half) for i in range(0, half, size)]


def _split_settings(campaign: Campaign, files: Simulations, splits: tuple[int | str, ...]) -> dict[str, Any]:
    """The settings for a team's noise in these splits. Four or more also give the cross-only power."""
    if (stated := campaign.experiment.splits) and stated != len(splits):
        raise InputError(
            f"experiment.splits = {stated}, but simulations.noise has the splits {list(splits)}. Leave it out, or "
            "choose among them with simulations.splits."
        )
    usable = len(splits) >= MIN_SPLITS and campaign.biases.pairs is not False and not files.estimates
    return {"simulations.splits": splits, "experiment.splits": len(splits) if usable else None}


def plan_of(dataset: xr.Dataset) -> Plan:
    if not isinstance(dataset, xr.Dataset) or "campaign" not in dataset.attrs:
        raise InputError("This is not a campaign's dataset. Give what lenssim.run or lenssim.simulate returned.")
    return recorded_plan(dataset.attrs["campaign"])


@lru_cache(maxsize=8)
def recorded_plan(record: str) -> Plan:
    settings = json.loads(record)
    if "simulations" in settings:  # older stores do not say whether their sky.lmax was given or is the default
        settings["simulations"].setdefault("band_limits_known", False)
    if "ky" in (cut := settings["experiment"].get("fourier_cut", {})):  # they also cut from pole to pole, with any mask
        cut.setdefault("latitudes", POLE_TO_POLE)
    return Plan(Campaign(**settings))

"""A campaign resolved into a plan, in which no setting is left open. Everything past the edge takes the plan."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lenssim.arrays import BoolArray, FloatArray
from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.most_probable import check_map_settings
from lenssim.campaign.plan_parts import (
    EstimatorPlan,
    FilterPlan,
    MeasurementPlan,
    OutputPlan,
    SkyPlan,
    SourcePlan,
    SurveyPlan,
)
from lenssim.campaign.settings import ADD_ONS, Campaign, chosen_channels, multipoles
from lenssim.campaign.upgrade import recorded_settings
from lenssim.errors import InputError
from lenssim.estimators.splits import MIN_SPLITS
from lenssim.sphere.sizes import skies_in_a_batch, skies_solved_at_once
from lenssim.sphere.transforms import LOWEST_BATCHED_LMAX
from lenssim.theory.spectra import Spectra
from lenssim.theory.weights import Estimators, estimator_products

# Realizations join the share so many at a time, which fills a batch of the transforms. Stores depend on this number.
SHARE_RUN = 8

Numbers = TypeVar("Numbers", range, list[int])


class PlanHooks(Hooks):
    """An add-on's part in a plan."""

    module = "plan"
    needs_all_of_phi = False  # and not only the multipoles that are reconstructed

    def defaults(self, plan: "Plan") -> dict[str, Any]:
        """The add-on's settings by dotted key, with their defaults written out. Any that cannot work are refused."""
        return {}


class Plan:
    """A part for each stage of a realization, and the names of the `add_ons` in use.

    `campaign` has the defaults written out, as a store records it, and names the input files.
    """

    def __init__(self, campaign: Campaign) -> None:
        if not isinstance(campaign, Campaign):
            raise InputError(f"{campaign!r} is not a campaign. Use lenssim.Campaign(...) or Campaign.from_toml(path).")
        self.campaign = campaign = _with_splits_found(campaign)
        self.numbers = range(campaign.first, campaign.first + campaign.realizations)
        self.multipoles = multipoles(campaign)
        self.add_ons = [name for name in ADD_ONS if getattr(campaign, name)]
        self.survey = SurveyPlan.of(campaign)
        self.sky = SkyPlan.of(campaign, uneven=self.survey.uneven)
        self.source = SourcePlan.of(campaign)
        self.filter = FilterPlan.of(campaign.reconstruction, self.survey)
        self.estimator = EstimatorPlan.of(campaign, self.sky)
        self.measurement = MeasurementPlan.of(
            campaign,
            self.numbers,
            self.sky,
            self.source,
            uneven=self.survey.uneven,
            quadratic=not self.estimator.iterate,
        )
        check_map_settings(
            campaign, self.survey, self.sky, self.estimator, self.measurement, weights_pixels=self.filter.optimal
        )
        self.output = OutputPlan.of(
            campaign, self.estimator, self._full_batch(), in_pairs=self.measurement.pairs_neighbours
        )
        self.campaign = campaign.with_settings(self._defaults() | {"variants": None})

    def _defaults(self) -> dict[str, Any]:
        """The values that the plan has chosen for settings that may be left open, by dotted key."""
        measurement = self.measurement
        chosen: dict[str, Any] = {
            "sky.lensing": "exact" if self.sky.exact else "first-order",
            "sky.lmax": self.sky.lmax,
            "sky.lmax_phi": self.sky.lmax_phi,
            "reconstruction.lmax_phi": self.multipoles.lmax_phi,
            "reconstruction.response": self.estimator.response,
            "reconstruction.transform": self.estimator.transform,
            "biases.mean_field": measurement.mean_field_skies,
            "biases.pairs": measurement.pairs,
            "biases.share": measurement.share if measurement.share < 1 else None,
            "output.block_size": self.output.block_size,
        }
        if self.estimator.iterate:
            chosen["reconstruction.iterate"] = self.estimator.iterate
        if self.source.files:
            chosen["simulations.band_limits_known"] = self.source.knows_band_limits
        if self.source.files and measurement.set_aside:
            chosen["simulations.mean_field_first"] = measurement.set_aside.start
        for add_on in hooks_of(PlanHooks, self.add_ons):
            chosen |= add_on.defaults(self)
        return chosen

    def _full_batch(self) -> int:
        """As many realizations as fill one batch of skies, with their twins and control skies."""
        if self.estimator.iterate:  # each sky has its own lensing, so solves share nothing
            return 1
        lmax, lensed = max(self.multipoles.lmax, self.multipoles.lmax_phi), 2 if self.sky.paired else 1
        skies = skies_in_a_batch(lmax) // (2 if self.estimator.curl and lmax > 700 else 1)
        count = 8 if lmax < LOWEST_BATCHED_LMAX else skies // (lensed + 1)
        if self.filter.optimal:
            return min(count, skies_solved_at_once(self.sky.lmax_observed) // lensed)
        return count

    def changed(self, settings: Mapping[str, Any]) -> "Plan":
        """The plan with other values for some settings, by dotted key. Its written defaults stay as they are."""
        return Plan(self.campaign.with_settings(settings))

    def batches(self, numbers: Numbers) -> list[Numbers]:
        """The groups of these numbers whose skies are in memory together."""
        return [numbers[start : start + self.output.at_once] for start in range(0, len(numbers), self.output.at_once)]

    def in_share(self, numbers: ArrayLike) -> BoolArray:
        """Whether each of these realizations gets partner and control skies. Its number alone decides that."""
        run = np.asarray(numbers) // SHARE_RUN
        before, after = (np.ceil(np.round(runs * self.measurement.share, 6)) for runs in (run, run + 1))
        return np.asarray(after > before)

    def has_n0(self, numbers: ArrayLike) -> BoolArray:
        """Whether each measures N0. Outside the share, one with an odd number does so with the one before it."""
        with_neighbour = self.measurement.pairs_neighbours & (np.asarray(numbers) % 2 == 1)
        return np.asarray(self.in_share(numbers) | with_neighbour)

    @property
    def share_ranges(self) -> list[range]:
        """The realizations of the share, as ranges of consecutive numbers."""
        flags = np.concatenate([[False], self.in_share(self.numbers), [False]])
        ends = np.flatnonzero(np.diff(flags)).reshape(-1, 2)
        return [self.numbers[start:stop] for start, stop in ends]

    @property
    def needs_all_of_phi(self) -> bool:
        """Whether φ is needed beyond the multipoles that are reconstructed, to lens partner skies or for MAP's χ²."""
        is_needed = self.measurement.pairs or bool(self.estimator.iterate)
        return is_needed or any(add_on.needs_all_of_phi for add_on in hooks_of(PlanHooks, self.add_ons))

    @property
    def measures_growth(self) -> bool:
        """Whether the growth of the power with the lenses' is measured, which stands for N0 and N1 with our own MAP."""
        return bool(self.estimator.iterate) and not self.estimator.reference

    @property
    def has_band_powers(self) -> bool:
        """Whether the biases of the power are measured."""
        return self.measurement.pairs or self.measures_growth

    def over(self, numbers: range) -> "Plan":
        return self.changed({"first": numbers.start, "realizations": len(numbers)})

    @property
    def how_to_get_pairs(self) -> str:
        """The remedy for a campaign without Monte Carlo N0 and N1."""
        if self.estimator.iterate:
            return "They are made from sums of skies, and MAP is not quadratic. Run a campaign without it."
        if self.source.given_estimates:
            return "Reconstruct the skies of `lenssim export --partners` too, or run without simulations.estimates."
        if self.sky.fixed_potential:
            return 'Run a new campaign with sky.potential = "random" and biases.pairs = true.'
        return "Run a new campaign with biases.pairs = true."

    def products(
        self, response: Spectra, total: Spectra, profile: FloatArray | None, to_plain: FloatArray | None = None
    ) -> Estimators:
        """The plan's estimators. `profile` is any table of the sources' u_l, and `to_plain` is for TT_CLEANED."""
        harden: list[Any] = [
            profile if name == "source" and profile is not None else name for name in self.estimator.harden
        ]
        return estimator_products(
            response,
            total,
            self.multipoles,
            te=self.estimator.te,
            bb=self.estimator.bb,
            estimators=self.estimator.names,
            harden=harden,
            to_plain=to_plain,
            iterate=self.estimator.iterate,
        )


def _with_splits_found(campaign: Campaign) -> Campaign:
    """The campaign, with the splits of any team's noise written out. Four or more also give the cross-only power."""
    files = campaign.simulations
    channel = next(iter(chosen_channels(campaign)), "")
    if files is None or not (splits := files.splits_found(campaign.first, channel)):
        return campaign
    if (stated := campaign.experiment.splits) and stated != len(splits):
        raise InputError(
            f"experiment.splits = {stated}, but simulations.noise has the splits {list(splits)}. Leave it out, or "
            "choose among them with simulations.splits."
        )
    usable = len(splits) >= MIN_SPLITS and campaign.biases.pairs is not False and not files.estimates
    return campaign.with_settings({"simulations.splits": splits, "experiment.splits": len(splits) if usable else None})


def plan_of(dataset: xr.Dataset) -> Plan:
    if not isinstance(dataset, xr.Dataset) or "campaign" not in dataset.attrs:
        raise InputError("This is not a campaign's dataset. Give what lenssim.run or lenssim.simulate returned.")
    return recorded_plan(dataset.attrs["campaign"])


@lru_cache(maxsize=8)
def recorded_plan(record: str) -> Plan:
    """The plan in a store's attribute `campaign`."""
    return Plan(Campaign(**recorded_settings(record)))

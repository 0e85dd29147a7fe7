"""A campaign resolved into a plan, in which no setting is left open. Everything past the edge takes the plan."""

import json
from functools import lru_cache
from typing import Any

import xarray as xr

from lenssim.arrays import FloatArray
from lenssim.campaign.settings import Campaign, multipoles
from lenssim.campaign.simulations import set_aside
from lenssim.errors import InputError
from lenssim.sky.sources import PointSources
from lenssim.sphere.transforms import LOWEST_BATCHED_LMAX, choose_transform, skies_solved_at_once
from lenssim.theory.instrument import ARCMIN
from lenssim.theory.spectra import Kind, Spectra
from lenssim.theory.weights import CHOICES, Estimators, chosen_estimators, estimator_products

SKY_MARGIN = 500

# A mask leaks power down from multipoles above the reconstruction's.
_LEAKAGE_MARGIN = 128
_MOST_MEAN_FIELD_GROUPS = 64


class Plan:
    """`campaign` has the defaults written out, as a store records it, and names the input files."""

    def __init__(self, campaign: Campaign) -> None:
        if not isinstance(campaign, Campaign):
            raise InputError(f"{campaign!r} is not a campaign. Use lenssim.Campaign(...) or Campaign.from_toml(path).")
        sky, r, biases = campaign.sky, campaign.reconstruction, campaign.biases
        self.seed, self.numbers = campaign.seed, range(campaign.first, campaign.first + campaign.realizations)
        self.multipoles = used = multipoles(campaign)
        self.files = files = campaign.simulations
        self.series = files.series() if files else {}
        self.given_estimates = bool(files and files.estimates)
        lensing = "exact" if files and "lensing" not in sky.model_fields_set else sky.lensing
        self.exact_lensing, self.fixed_potential = lensing == "exact", sky.potential == "fixed"
        self.uneven = campaign.experiment.mask is not None or campaign.experiment.depth is not None
        self.optimal = r.filter == "optimal" and self.uneven  # on an even, whole sky the two filters are one
        self.theory_is_exact = not (self.exact_lensing or self.uneven)
        self.lmax_sky = sky.lmax or used.lmax + min(SKY_MARGIN, used.lmax)
        self.lmax_potential = sky.lmax_phi or max(self.lmax_sky, used.lmax_phi)
        self.lmax_observed = min(self.lmax_sky, used.lmax + _LEAKAGE_MARGIN * self.uneven)
        self.paired, self.te, self.bb, self.curl, self.precision = sky.paired, r.te, r.bb, r.curl, r.precision
        self.estimators = chosen_estimators(r.estimators or (CHOICES if files and "GMV" in files.estimates else None))
        self.harden = tuple(x if isinstance(x, str) else "source" for x in r.harden or ())
        self.sources = None
        if given := campaign.experiment.sources:
            self.sources = PointSources((given.depth * ARCMIN) ** 2, given.density / (60 * ARCMIN) ** 2, given.bias)
        real_response: Kind = "gradient" if campaign.spectra.source("gradient") else "lensed"
        self.response: Kind = r.response or (real_response if self.exact_lensing else "unlensed")
        self.transform = choose_transform(r.precision, used.lmax, batch=True) if r.transform == "auto" else r.transform
        self.mean_field_skies = 64 * self.uneven if biases.mean_field is None else biases.mean_field
        self.set_aside = set_aside(self.numbers, self.mean_field_skies, files.mean_field_first if files else None)
        unpaired = self.theory_is_exact or self.fixed_potential or self.given_estimates
        self.pairs = not unpaired if biases.pairs is None else biases.pairs
        self.splits = campaign.experiment.splits or 0
        self.pairs |= bool(self.splits)
        self.solves = self.optimal * (3 + self.paired + 2 * self.pairs)  # for each realization; two are control skies
        full_batch = _full_batch(max(used.lmax, used.lmax_phi), skies=2 + sky.paired, curl=r.curl)
        if self.optimal:  # no more than are solved for together
            full_batch = min(full_batch, skies_solved_at_once(self.lmax_observed) // (1 + sky.paired) or 1)
        self.alms, self.block_size = campaign.output.alms, campaign.output.block_size or full_batch
        # How many realizations are in memory together. It changes no result.
        one_by_one = self.transform == "ducc0" and used.lmax >= LOWEST_BATCHED_LMAX
        self.at_once = 1 if one_by_one else min(full_batch, self.block_size)
        written = {
            "sky.lensing": lensing,
            "sky.lmax": self.lmax_sky,
            "sky.lmax_phi": self.lmax_potential,
            "reconstruction.lmax_phi": used.lmax_phi,
            "reconstruction.response": self.response,
            "reconstruction.transform": self.transform,
            "biases.mean_field": self.mean_field_skies,
            "biases.pairs": self.pairs,
            "output.block_size": self.block_size,
        }
        if files and self.set_aside:
            written["simulations.mean_field_first"] = self.set_aside.start
        self.campaign = campaign.with_settings(written)

    def over(self, numbers: range) -> "Plan":
        return Plan(self.campaign.with_settings({"first": numbers.start, "realizations": len(numbers)}))

    @property
    def how_to_get_pairs(self) -> str:
        """The remedy for a campaign without Monte Carlo N0 and N1."""
        if self.given_estimates:
            return "Files of estimates cannot give them: run a new campaign without simulations.estimates."
        if self.fixed_potential:
            return 'Run a new campaign with sky.potential = "random" and biases.pairs = true.'
        return "Run a new campaign with biases.pairs = true."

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


def plan_of(dataset: xr.Dataset) -> Plan:
    if not isinstance(dataset, xr.Dataset) or "campaign" not in dataset.attrs:
        raise InputError("This is not a campaign's dataset. Give what lenssim.run or lenssim.simulate returned.")
    return recorded_plan(dataset.attrs["campaign"])


@lru_cache(maxsize=8)
def recorded_plan(record: str) -> Plan:
    return Plan(Campaign(**json.loads(record)))


def _full_batch(lmax: int, *, skies: int, curl: bool) -> int:
    """As many realizations as fill one batch of skies: 16, or 8 where that would take too much memory."""
    batch = (16 if lmax <= 2048 else 8) // (2 if curl and lmax > 700 else 1)
    return 8 if lmax < LOWEST_BATCHED_LMAX else max(1, batch // skies)

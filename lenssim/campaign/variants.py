"""A campaign's analyses, each as a plan of its own on the baseline's skies."""

import logging

from lenssim.campaign.plan import Plan
from lenssim.campaign.plan_parts import SkyPlan
from lenssim.campaign.settings import Campaign, multipoles, variant_of
from lenssim.campaign.variables import COORDINATES
from lenssim.campaign.variant_settings import BASELINE, naming
from lenssim.errors import InputError
from lenssim.sphere.sizes import LARGE_LMAX

log = logging.getLogger(__name__)


class JointPlan(Plan):
    """The baseline's plan, with that of every analysis by name in `analyses`, the baseline first."""

    def __init__(self, campaign: Campaign) -> None:
        has_variants = isinstance(campaign, Campaign) and campaign.variants is not None
        super().__init__(campaign.with_settings({"variants": None}) if has_variants else campaign)
        if campaign.variants and not campaign.output.block_size and self.multipoles.lmax > LARGE_LMAX:
            # A batch's skies then also wait for the next analysis, so half as many fit the same memory.
            halved = max(2 if self.measurement.pairs_neighbours else 1, self.output.block_size // 2)
            super().__init__(campaign.with_settings({"variants": None, "output.block_size": halved}))
        self.analyses: dict[str, Plan] = {BASELINE: self}
        for name in sorted(campaign.variants or ()):
            if name in COORDINATES:  # xarray.open_datatree would fail
                raise InputError(
                    f"{name!r} cannot name a variant, since it is a coordinate of the store. Choose another."
                )
            with naming(name):
                variant = variant_of(campaign, name)
                self.analyses[name] = self._on_these_skies(variant)
            if (margin := SkyPlan.of(variant, uneven=False).lmax) > self.sky.lmax:
                log.warning(
                    "variants.%s alone would draw its skies up to l = %d, and shares those up to %d. If its verdict "
                    "fails at high l, run a new campaign with sky.lmax = %d.", name, margin, self.sky.lmax, margin,
                )  # fmt: skip

    def _on_these_skies(self, variant: Campaign) -> Plan:
        """The defaults of the band limits follow the analysis, so the baseline's are written out."""
        if (lmax := multipoles(variant).lmax) > self.sky.lmax:
            raise InputError(
                f"it uses l up to {lmax}, and the baseline's skies end at {self.sky.lmax}. "
                "Lower it, or run a new campaign with a higher sky.lmax."
            )
        shared = {
            "sky.lmax": self.sky.lmax,
            "sky.lmax_phi": self.sky.lmax_phi,
            "output.block_size": self.output.block_size,
        }
        if self.source.files:
            shared["simulations.band_limits_known"] = self.source.knows_band_limits
        plan = Plan(variant.with_settings(shared))
        if self.sky.sources and plan.sky.lmax_observed > self.sky.lmax_observed:
            raise InputError(
                f"it observes l up to {plan.sky.lmax_observed}, and the baseline's point sources are drawn up to "
                f"{self.sky.lmax_observed}, so it would see others. Lower its lmax, or make it the baseline."
            )
        return plan

"""The settings that MAP cannot work with, each with its reason."""

from lenssim.campaign.plan_parts import EstimatorPlan, MeasurementPlan, SkyPlan, SurveyPlan
from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError

_NOT_QUADRATIC = "MAP is not quadratic in the sky, so"


def check_map_settings(
    campaign: Campaign,
    survey: SurveyPlan,
    sky: SkyPlan,
    estimator: EstimatorPlan,
    measurement: MeasurementPlan,
    *,
    weights_pixels: bool,
) -> None:
    """Refuse a campaign that asks of MAP what it cannot give. The optimal filter `weights_pixels`."""
    if not estimator.iterate:
        if campaign.reconstruction.iterate:
            raise InputError(
                "reconstruction.iterate is for MAP. Add MAP to reconstruction.estimators, or leave it out."
            )
        return
    conflicts = {
        f"{_NOT_QUADRATIC} it has no legs to put on two splits. Leave out experiment.splits.": measurement.splits,
        f"{_NOT_QUADRATIC} sums of skies cannot give its N0 and N1. Leave out biases.pairs and any partner skies: its "
        "band powers take their biases from the campaign's own.": measurement.pairs,
        f"{_NOT_QUADRATIC} no sum of it and a contaminant's estimator is hardened. Leave out reconstruction.harden.": (
            estimator.harden
        ),
        "MAP solves for a potential, whose deflection has no curl. Leave out reconstruction.curl.": estimator.curl,
        'MAP undoes lensing to all orders, which first-order skies lack. Set sky.lensing = "exact".': not sky.exact,
        'MAP has a response only as a mean over potentials. Set sky.potential = "random".': sky.fixed_potential,
        "MAP takes the noise as independent from pixel to pixel, which it is not after a Fourier cut or a transfer "
        "function. Leave out those, or MAP.": survey.cuts_modes,
        "With a mask, holes or uneven noise, MAP weights each pixel by its noise. Set reconstruction.filter = "
        '"optimal".': survey.uneven and not weights_pixels,
        "With a mask, holes or uneven noise, MAP takes the noise as independent from pixel to pixel, which a sum of "
        "channels with weights in l is not. Give one map, as [experiment].": survey.uneven and survey.channels,
    }
    if reason := next((reason for reason, holds in conflicts.items() if holds), ""):
        raise InputError(reason)

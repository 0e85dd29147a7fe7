"""The settings of a campaign that had an effect on its results."""

from typing import Any

from lenssim.campaign.plan import Plan
from lenssim.files.parsing import flattened


def effective_settings(plan: Plan) -> dict[str, Any]:
    """Without those that are off, that another overrides, or that change only how the work is done."""
    campaign, experiment = plan.campaign, plan.campaign.experiment
    settings = flattened(campaign.model_dump(mode="json", exclude_none=True))
    depth_sets_noise = experiment.depth is not None and experiment.depth.kind == "noise"
    white_p = not (experiment.noise_ee and experiment.noise_bb)
    idle = {
        "experiment.preset": True,  # its values are listed
        "experiment.noise_t": experiment.noise_tt and not (depth_sets_noise and white_p),
        "experiment.noise_p": not white_p,
        "experiment.beam_fwhm": experiment.beam,
        "experiment.beam_fwhm_p": experiment.beam_p,
        "experiment.mask.apodization": not (experiment.mask and experiment.mask.apodization),
        "sky.potential": not plan.draws_skies,
        "reconstruction.filter": not plan.uneven,
        "reconstruction.te": {"TE", "MV"}.isdisjoint(plan.estimators),
        "reconstruction.transform": True,
        "biases.mean_field": not plan.mean_field_skies,
        "first": not campaign.first,
    }
    return {
        key: ", ".join(map(str, value)) if isinstance(value, list) else value
        for key, value in settings.items()
        if not (idle.get(key) or key.startswith("output.") or value is False or value in ([], {}))
    }

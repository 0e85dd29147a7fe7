"""What decides a campaign's results. A file counts by the digest of its numbers, and not by its name or format."""

import json
from collections.abc import Mapping
from typing import Any

from lenssim.campaign.effects import Stage
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import effect_of
from lenssim.files.parsing import flattened
from lenssim.sky.steps import Parameters, Step


def deciding_settings(plan: Plan, inputs: str) -> dict[str, Any]:
    """The settings that decide a plan's results, by dotted key. `inputs` has its files' digests, which become bytes."""
    settings = flattened(plan.campaign.model_dump())
    files = tuple(key.removesuffix("file") for key in settings if key.endswith(".file"))
    kept = {}
    for key, value in settings.items():
        effect = effect_of(key)
        if effect and effect.identifies and (not key.startswith(files) or key.rpartition(".")[2] in effect.options):
            kept[key] = value
    # The folder of numbered files may change, and store/stamps.py compares their contents.
    for setting, series in plan.source.series.items():
        kept |= flattened(series.model_dump() | {"file": series.name}, f"{setting}.")
    resolved = vars(plan.multipoles) | {
        "estimators": plan.estimator.names,
        "harden": plan.estimator.harden,
        "reference": plan.estimator.reference,
    }
    if plan.survey.channels:
        resolved["channels"] = plan.survey.channels
    kept |= {f"reconstruction.{key}": value for key, value in resolved.items()}
    kept["output.diagnostics"] = bool(plan.campaign.output.diagnostics)
    return kept | {key: digest.encode() for key, digest in json.loads(inputs).items()}


def settings_up_to(stage: Stage, deciding: Mapping[str, Any]) -> str:
    """The deciding settings of a stage and of those before it, as a key for that stage's results."""
    return repr(sorted((key, value) for key, value in deciding.items() if (x := effect_of(key)) and x.stage <= stage))


def step_parameters(plan: Plan, deciding: Mapping[str, Any]) -> Parameters:
    """The deciding settings of each step of the survey, in the order of the steps."""
    parameters: dict[type[Step], dict[str, Any]] = {type(step): {} for step in plan.survey.steps}
    for key, value in deciding.items():
        if (effect := effect_of(key)) and effect.step:
            parameters[effect.step][key] = value
    return parameters

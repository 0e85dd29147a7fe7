"""Add-ons in a store, which can be added when the rest is finished.

An add-on goes by the section of its settings. Until every stored block has it, readers see
the store as it was without it.
"""

import json
from collections.abc import Collection, Mapping
from typing import Any

import xarray as xr

from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.plan import plan_of, recorded_plan
from lenssim.files.parsing import flattened, overridden
from lenssim.simulation.measurements import MeasurementHooks, add_on_inputs, add_on_variables
from lenssim.store.location import Location
from lenssim.store.reading import stored_chunks

# The attribute of a dataset that says how far each add-on is that was left out of it.
UNFINISHED = "unfinished"


def add_ons_of(attributes: Mapping[str, Any]) -> set[str]:
    """The add-ons of the campaign that a dataset's attributes record."""
    return set(add_on_variables(recorded_plan(attributes["campaign"])))


def with_add_ons_of(
    donor: Mapping[str, Any], add_ons: Collection[str], attributes: Mapping[str, Any]
) -> dict[str, Any]:
    """`attributes`, with the settings and digests that the attributes `donor` have for these add-ons, if any."""
    if not add_ons:
        return dict(attributes)
    sections = tuple(f"{name}." for name in add_ons)

    def joined(attribute: str) -> dict[str, Any]:
        own = flattened(json.loads(attributes[attribute]))
        donated = flattened(json.loads(donor.get(attribute, "{}")))
        kept = {key: value for key, value in own.items() if not key.startswith(sections)}
        return kept | {key: value for key, value in donated.items() if key.startswith(sections)}

    campaign = recorded_plan(json.dumps(overridden({}, joined("campaign")))).campaign
    return dict(attributes) | {
        "campaign": campaign.model_dump_json(exclude_none=True),
        "inputs": json.dumps(joined("inputs"), sort_keys=True),
    }


def without_add_ons(dataset: xr.Dataset, add_ons: Collection[str]) -> xr.Dataset:
    """The dataset as it would be if its campaign had never had these add-ons."""
    if not add_ons:
        return dataset
    measured = add_on_variables(plan_of(dataset))
    variables = [variable for name in add_ons for variable in (*add_on_inputs(name), *measured[name])]
    result = dataset.drop_vars(variables, errors="ignore")
    result.attrs = with_add_ons_of({}, add_ons, dataset.attrs)
    return result


def without_unfinished(dataset: xr.Dataset, location: Location) -> xr.Dataset:
    """The dataset without the add-ons that some finished block of its store lacks, which an attribute then lists."""
    plan, progress = plan_of(dataset), {}
    variables = add_on_variables(plan)
    finished = stored_chunks(location, "done") if variables else set()
    for name, written in variables.items():
        present = finished & stored_chunks(location, written[-1])
        if present != finished:
            progress[name] = f"{len(present)} of {len(finished)} blocks have it"
    for add_on in hooks_of(MeasurementHooks, plan.add_ons):
        for name, needed in add_on.needed_sections(plan).items():
            if lacking := [other for other in needed if other in progress]:
                progress.setdefault(name, f"it needs {lacking[0]}")
    if not progress:
        return dataset
    return without_add_ons(dataset, progress).assign_attrs({UNFINISHED: json.dumps(progress)})


def unfinished_notes(dataset: xr.Dataset) -> dict[str, str]:
    """A sentence on each add-on that was left out of a dataset, by its name."""
    return {
        name: f"[{name}] is unfinished, and is left out: {progress}. `lenssim run` with that section completes it."
        for name, progress in json.loads(dataset.attrs.get(UNFINISHED, "{}")).items()
    }

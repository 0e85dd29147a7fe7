"""Whether two datasets are of the same campaign."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from lenssim.campaign.identity import deciding_settings
from lenssim.campaign.plan import plan_of, recorded_plan
from lenssim.campaign.random_stream import require_same_stream
from lenssim.campaign.upgrade import recorded_stream
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.simulation.function import power_over_noise
from lenssim.store.add_ons import add_ons_of
from lenssim.store.location import Location
from lenssim.store.reading import DAMAGE, open_store, stored_attributes

# Single precision on another processor stays below this, and any edit that matters does not.
_ROUNDING = 1e-4


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any], *, ignore: tuple[str, ...] = ()) -> list[str]:
    """How the attributes of two plans differ. A file counts by its numbers, not by its name or format.

    `ignore` names settings, or whole sections.
    """
    changed = _changed_settings(stored, wanted, ignore)
    return list(changed.values()) or list(_edits(_fingerprints(stored), _fingerprints(wanted)))


def _changed_settings(stored: Mapping[str, Any], wanted: Mapping[str, Any], ignore: tuple[str, ...]) -> dict[str, str]:
    """How each setting that differs has changed, in words, by its dotted key."""
    old, new = (_identity(attributes) for attributes in (stored, wanted))
    changed = [key for key in {**new, **old} if old.get(key) != new.get(key) and key not in ignore]
    changed = [key for key in changed if not key.startswith(tuple(f"{section}." for section in ignore))]
    return {
        key: f"{key} holds other numbers than the store's"
        if isinstance(old.get(key), bytes) or isinstance(new.get(key), bytes)
        else f"{key} is {json.dumps(old.get(key))} in the store, but {json.dumps(new.get(key))} here"
        for key in changed
    }


def _fingerprints(attributes: Mapping[str, Any]) -> dict[str, list[float]]:
    return dict(json.loads(attributes.get("fingerprint", "{}")))


def _edits(old: Mapping[str, list[float]], new: Mapping[str, list[float]]) -> Iterator[str]:
    """A function that keeps its name may have been edited. A fingerprint starts with the estimate's rms."""
    if old and new and set(old) != set(new):
        yield f"the function returned {', '.join(old)} for the store, but returns {', '.join(new)} here"
        return
    for name in new if old else ():
        if any(abs(a - b) > _ROUNDING * old[name][0] for a, b in zip(old[name], new[name], strict=False)):
            yield f"the function now gives other numbers for {name}, as if it had been edited"


def _first_release_fingerprints(location: Location, fixed: xr.Dataset) -> dict[str, list[float]]:
    """The fingerprints of a store that records none, from its first control sky, on which a function is tried."""
    try:
        dataset = open_store(location)
        power = dataset["cl_control"].sel(realization=0).values
    except (KeyError, *DAMAGE):
        return {}
    names = [str(name) for name in dataset["estimator"].values]
    if names != list(fixed["estimator"].values):
        return {name: [] for name in names}
    rms = {name: [power_over_noise(power[i, i], Fixed(fixed), name) ** 0.5] for i, name in enumerate(names)}
    return {name: rms[name] for name in _fingerprints(fixed.attrs)}


def _identity(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """What decides a campaign's results, with the settings that others follow from first."""
    plan = recorded_plan(attributes["campaign"])
    settings = deciding_settings(plan, attributes["inputs"])
    leading = {key: settings[key] for key in ("reconstruction.lmax", "reconstruction.precision", "sky.lensing")}
    makers = {"the reconstruction": attributes["reconstructed_by"], "NumPy's stream": recorded_stream(attributes)}
    return leading | settings | makers


def _changes_of_function(location: Location, stored: Mapping[str, Any], fixed: xr.Dataset) -> list[str]:
    """How a user's function, or what it is given, differs from the store's. There are none without a function."""
    new = _fingerprints(fixed.attrs)
    if not new:
        return []
    edits = list(_edits(_fingerprints(stored) or _first_release_fingerprints(location, fixed), new))
    if not edits and not Fixed(fixed.drop_attrs(deep=False).assign_attrs(stored)).has_observed_skies:
        return ["an earlier lenssim gave its function skies that were filtered already"]
    return edits


def check_resumable(location: Location, fixed: xr.Dataset, remedy: str = "Give another --out") -> None:
    stored = stored_attributes(location)
    if stored is None:
        return
    if recorded_stream(stored) != recorded_stream(fixed.attrs):
        require_same_stream(stored)
    in_only_one = add_ons_of(stored) ^ add_ons_of(fixed.attrs)
    changed = _changed_settings(stored, fixed.attrs, ("realizations", *in_only_one))
    found = list(changed.values()) or _changes_of_function(location, stored, fixed)
    if changed and all(key.startswith("delensing.") for key in changed):
        remedy = f"Another template can be added in a variant, as [variants.NAME.delensing]. {remedy}"
    if changed and all(key.startswith("contaminants.") for key in changed):
        remedy = f"A contaminant with other settings can be added under another name. {remedy}"
    if found:
        raise InputError(
            f"{location} belongs to another campaign: {'; '.join(found[:3])}. Nothing was changed. "
            f"{remedy}, or the store's settings, which `lenssim status` shows."
        )
    had, wanted = json.loads(stored["campaign"])["realizations"], len(plan_of(fixed).numbers)
    if wanted < had:
        raise InputError(
            f"{location} has realizations = {had}, and {wanted} would drop some. Nothing was changed. "
            f"Ask for {had} or more, or give another --out."
        )

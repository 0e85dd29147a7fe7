"""A store's variants: other analyses of the same skies, each a whole store of its own in the group variants/NAME."""

import os
from collections.abc import Mapping

import xarray as xr

from lenssim.campaign.plan import plan_of
from lenssim.errors import InputError
from lenssim.store.location import Location
from lenssim.store.reading import DatasetOrStore, open_store, stored_attributes

BASELINE, VARIANTS = "baseline", "variants"


def analyses(source: DatasetOrStore) -> dict[str, xr.Dataset]:
    """The dataset of each analysis by name: "baseline" first, and then the variants in the order of their names."""
    baseline = as_dataset(source)
    return {BASELINE: baseline} | {name: as_dataset(baseline, name) for name in variant_names(baseline)}


def as_dataset(source: DatasetOrStore, variant: str | None = None) -> xr.Dataset:
    """The dataset of one analysis, by default the baseline. A variant has the realizations that `source` selects."""
    baseline = open_store(Location.of(source)) if isinstance(source, str | os.PathLike) else source
    if variant is None or variant == BASELINE:
        return baseline
    if variant not in (names := variant_names(baseline)):
        remedy = f"Choose from {', '.join([BASELINE, *names])}." if names else "It has none: leave the variant out."
        raise InputError(f"This campaign has no variant {variant!r}. {remedy}")
    if location := _origin(baseline):
        dataset = open_store(location_of(location, variant))
    else:
        dataset = baseline.encoding[VARIANTS][variant]
    if baseline.sizes.get("realization") == len(plan_of(baseline).numbers):
        return dataset
    return dataset.sel(realization=baseline["realization"].values)


def variant_names(baseline: xr.Dataset) -> list[str]:
    plan_of(baseline)  # refuses anything but a campaign's dataset
    location = _origin(baseline)
    return stored_variants(location) if location else sorted(baseline.encoding.get(VARIANTS, ()))


def with_variants(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The baseline's dataset, which takes the others along for `analyses` to find."""
    baseline = datasets[BASELINE].copy()
    if variants := {name: dataset for name, dataset in datasets.items() if name != BASELINE}:
        baseline.encoding[VARIANTS] = variants
    return baseline


def location_of(store: Location, analysis: str) -> Location:
    return store if analysis == BASELINE else Location(f"{store.url}/{VARIANTS}/{analysis}")


def stored_variants(store: Location) -> list[str]:
    """Their names, without any whose creation was cut short."""
    names = sorted(name for name in store.entries(VARIANTS) if "." not in name)
    return [name for name in names if stored_attributes(location_of(store, name))]


def _origin(dataset: xr.Dataset) -> Location | None:
    """The store from which lenssim or xarray read a dataset, unless the dataset brings its variants along."""
    if VARIANTS in dataset.encoding:
        return None
    source = dataset.encoding.get("source")
    return dataset.encoding.get("location") or (Location.of(source) if isinstance(source, str) else None)

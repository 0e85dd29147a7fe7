"""A store's variants: other analyses of the same skies, each a whole store of its own in the group variants/NAME."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenssim.campaign.plan import plan_of, recorded_plan
from lenssim.campaign.settings import inputs_at_risk
from lenssim.campaign.variant_settings import BASELINE as BASELINE
from lenssim.errors import InputError, LenssimWarning
from lenssim.store.add_ons import add_ons_of, unfinished_notes, without_unfinished
from lenssim.store.identity import check_resumable, differences
from lenssim.store.layout import with_plain_dimensions
from lenssim.store.location import Location
from lenssim.store.reading import DatasetOrStore, open_store, stored_attributes
from lenssim.store.record import (
    VARIANTS,
    NoStoreError,
    begin_variants,
    publish,
    read_record,
    variant_folders,
    variant_records,
)
from lenssim.store.writing import prepare_store


def analyses(source: DatasetOrStore) -> dict[str, xr.Dataset]:
    """The dataset of each analysis by name: "baseline" first, and then the variants in the order of their names.

    A variant that cannot be opened is left out, with a warning.
    """
    baseline = as_dataset(source)
    return {BASELINE: baseline} | _readable(variant_names(baseline), partial(_variant, baseline))


def open_analyses(store: Location) -> xr.Dataset:
    """The baseline's dataset, backed by Dask, which takes those of the variants along."""
    opened = partial(_open_analysis, store, dask=True)
    return with_variants({BASELINE: opened(BASELINE)} | _readable(variant_folders(store), opened))


def as_dataset(source: DatasetOrStore, variant: str | None = None) -> xr.Dataset:
    """The dataset of one analysis, by default the baseline, without any unfinished add-on.

    A variant has the realizations that `source` selects.
    """
    baseline = open_store(Location.of(source)) if isinstance(source, str | os.PathLike) else source
    plan_of(baseline)  # refuses anything but a campaign's dataset
    if add_ons_of(baseline.attrs) and (location := origin_of(baseline)):
        baseline = without_unfinished(baseline, location)
    if variant is None or variant == BASELINE:
        return with_plain_dimensions(baseline)  # which may be a variant's group, as xarray opens it
    if variant not in (names := variant_names(baseline)):
        remedy = f"Choose from {', '.join([BASELINE, *names])}." if names else "It has none: leave the variant out."
        raise InputError(f"This campaign has no variant {variant!r}. {remedy}")
    return _variant(baseline, variant)


def variant_names(baseline: xr.Dataset) -> list[str]:
    location = origin_of(baseline)
    return list(variant_folders(location)) if location else sorted(baseline.encoding.get(VARIANTS, ()))


def origin_of(dataset: xr.Dataset) -> Location | None:
    """The store from which lenssim or xarray read a dataset, unless the dataset brings its variants along."""
    location: Location | None = dataset.encoding.get("location")
    source = dataset.encoding.get("source")
    if VARIANTS in dataset.encoding:
        return None
    if location or not (isinstance(source, str) and (source.startswith("s3://") or Path(source).is_dir())):
        return location
    # xarray gives a variant's group the root as its source.
    stored = stored_attributes(location := Location.of(source))
    ignored = ("realizations", *unfinished_notes(dataset))
    return location if stored and not differences(stored, dataset.attrs, ignore=ignored) else None


def with_variants(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The baseline's dataset, which takes the others along for `analyses` to find."""
    baseline = datasets[BASELINE].copy()
    if variants := {name: dataset for name, dataset in datasets.items() if name != BASELINE}:
        baseline.encoding[VARIANTS] = variants
    return baseline


def stored_inputs(source: DatasetOrStore, outputs: Sequence[Path]) -> list[str | Path]:
    """The input files of all of a store's analyses, as `inputs_at_risk` lists them."""
    return [file for each in analyses(source).values() for file in inputs_at_risk(plan_of(each).campaign, outputs)]


def folder_of(analysis: str) -> str:
    """The path of an analysis from the root of the store."""
    return "" if analysis == BASELINE else f"{VARIANTS}/{analysis}"


def location_of(store: Location, analysis: str) -> Location:
    return store.below(folder_of(analysis))


def analysis_attributes(store: Location, analysis: str) -> dict[str, Any] | None:
    """The attributes of one of a store's analyses, or None where a new one may be made."""
    location = location_of(store, analysis)
    try:
        return stored_attributes(location)
    except NoStoreError:
        if analysis == BASELINE:
            raise
        raise InputError(f"{location} is half deleted, or is no variant. Delete the rest of that folder.") from None


def check_analyses(store: Location, fixed: Mapping[str, xr.Dataset]) -> None:
    """Refuse a store that these analyses, given by their fixed parts, cannot resume or extend."""
    check_resumable(store, fixed[BASELINE])
    for name in (name for name in fixed if name != BASELINE):
        check_resumable(location_of(store, name), fixed[name], "Delete that folder, or give the variant another name")
    for name, record in variant_records(store).items():
        if (
            name not in fixed
            and recorded_plan(record.attributes["campaign"]).numbers != plan_of(fixed[BASELINE]).numbers
        ):
            raise left_behind(store, name, "the new realizations")
        if alike := [other for other in fixed if other != name and other.lower() == name.lower()]:
            raise InputError(f"{store} has a variant {name}, and the campaign one called {alike[0]}. Spell them alike.")


def left_behind(store: Location, variant: str, lacking: str) -> InputError:
    """The refusal of a run that would leave a variant, which it does not name, on other skies than the baseline."""
    return InputError(
        f"{store} has a variant {variant} that this campaign lacks, and that would be left without {lacking}. "
        f"Nothing was changed. Add it to the campaign, or delete the folder {location_of(store, variant)}."
    )


def prepare_analyses(store: Location, fixed: Mapping[str, xr.Dataset]) -> None:
    """Create, repair or extend the store and each of these variants. Any other variant stays as it is."""
    prepare_store(store, fixed[BASELINE])
    for name in (name for name in fixed if name != BASELINE):
        begin_variants(store)
        prepare_store(location_of(store, name), fixed[name], fixed[BASELINE])
    if len(fixed) > 1 and (record := read_record(store)):
        publish(store, record.attributes, record.arrays)


def _open_analysis(store: Location, analysis: str, *, dask: bool = False) -> xr.Dataset:
    """The dataset of one of a store's analyses, without any unfinished add-on."""
    location = location_of(store, analysis)
    if analysis != BASELINE and analysis_attributes(store, analysis) is None:
        raise InputError(f"{location} is not yet made. The `lenssim run` command of its campaign completes it.")
    return without_unfinished(open_store(location, dask=dask), location)


def _readable(variants: Iterable[str], opened: Callable[[str], xr.Dataset]) -> dict[str, xr.Dataset]:
    """The datasets of the variants that can be opened, by name. A warning says why any other cannot."""
    datasets = {}
    for name in variants:
        try:
            datasets[name] = opened(name)
        except InputError as error:
            warnings.warn(f"The variant {name} is left out. {error}", LenssimWarning, stacklevel=2)
    return datasets


def _variant(baseline: xr.Dataset, name: str) -> xr.Dataset:
    if location := origin_of(baseline):
        dataset = _open_analysis(location, name)
        dataset.encoding["store"] = location
    else:
        dataset = baseline.encoding[VARIANTS][name]
    if np.array_equal(numbers := baseline["realization"].values, plan_of(baseline).numbers):
        return dataset
    return dataset.sel(realization=numbers)

"""The measurement of a user's sky, with the verdicts of the campaign that it rests on."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import get_args

import xarray as xr
from distributed import Client

from lenssim.analysis.bands import Edges
from lenssim.analysis.measurement import Measurement, Request
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError, LenssimWarning
from lenssim.execution.remaking import workshop_for
from lenssim.files.sky import MapOptions
from lenssim.files.sources import Convention, MapUnits
from lenssim.store.reading import DatasetOrStore
from lenssim.store.variants import BASELINE, as_dataset
from lenssim.validation.standing import standing
from lenssim.validation.verdict import validate

File = str | os.PathLike[str]


def measure(
    dataset: DatasetOrStore,
    sky: File,
    *,
    bands: Edges = None,
    rdn0: int = 0,
    splits: Sequence[File] = (),
    nulls: Mapping[str, File] | None = None,
    blind: bool = False,
    units: MapUnits | None = None,
    convention: Convention | None = None,
    columns: Sequence[int | str] | None = None,
    hdu: int | str | None = None,
    pixel_window: bool = False,
    filtered: bool = False,
    work: File | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    cluster: File | None = None,
    threads: int = 1,
    progress: bool = True,
) -> xr.Dataset:
    """The band powers, amplitudes and tests of the map in the file `sky`, in each analysis of a campaign's store.

    `band_power`, `covariance`, `amplitude`, `amplitude_error` and `amplitude_pte` are by variant and estimator, and
    `pte`, `failed`, `null_power` and `null_covariance` by test; `suite_pte` is that of all the tests together. With
    `blind` only the tests are returned. docs/measurement.md explains each.

    `bands` gives the edges of the bands in L, and `rdn0` the number of skies for realization-dependent N0. `splits`
    makes the power cross-only. `nulls` names maps that should hold the coadd's noise alone. `units` to `filtered`
    say what the files do not, as the options of `lenssim reconstruct` do.

    Some of the store's skies may have to be made again. That is done in this process, unless `client`, `workers` or
    `cluster` is given, as for `run`. Those need the folder `work`, in which what is finished is kept and resumed.
    """
    dataset = as_dataset(dataset)
    require_band_powers(dataset)
    for name, value, choices in (("units", units, MapUnits), ("convention", convention, Convention)):
        if value not in (None, *get_args(choices)):
            raise InputError(f"{name} = {value!r} is unknown. Choose from {', '.join(get_args(choices))}.")
    if not isinstance(rdn0, int) or isinstance(rdn0, bool) or rdn0 < 0:
        raise InputError(f"rdn0 = {rdn0!r} is no number of skies. Give a whole number, such as 32, or 0 for none.")
    if not isinstance(sky, str | os.PathLike) or isinstance(splits, str) or not isinstance(nulls or {}, Mapping):
        raise InputError("Maps are given as files: one for the sky, a list for splits, and a dictionary for nulls.")
    options = MapOptions(units, convention, columns, hdu, pixel_window, threads, filtered=filtered or None)
    files = {name: Path(path) for name, path in (nulls or {}).items()}
    request = Request(Path(sky), options, bands, rdn0, [Path(path) for path in splits], files, blind)
    with workshop_for(dataset, work, client, workers=workers, cluster=cluster, progress=progress) as workshop:
        return with_verdicts(Measurement(dataset, request, workshop).dataset(), dataset, standing(dataset))


def require_band_powers(dataset: xr.Dataset) -> None:
    Fixed(dataset).require_like_partners()
    if not (plan := plan_of(dataset)).pairs:
        raise InputError(f"Band powers and their tests need Monte Carlo N0 and N1. {plan.how_to_get_pairs}")


def with_verdicts(result: xr.Dataset, dataset: xr.Dataset, of_baseline: Mapping[str, str]) -> xr.Dataset:
    """A measurement with each variant's verdict, and the baseline's `standing`. A warning names any that failed."""
    verdicts = {
        name: of_baseline["verdict"] if name == BASELINE else validate(as_dataset(dataset, name)).verdict
        for name in map(str, result["variant"].values)
    }
    if failed := [name for name, verdict in verdicts.items() if verdict == "fail" and name != BASELINE]:
        message = f"These variants FAILED their validation: {', '.join(failed)}. `lenssim validate` says why."
        warnings.warn(message, LenssimWarning, stacklevel=3)
    return result.assign_coords(verdict=("variant", list(verdicts.values()))).assign_attrs(of_baseline)

"""The measurement of a user's sky, with the verdicts of the campaign that it rests on."""

import os
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, get_args

import numpy as np
import xarray as xr
from distributed import Client
from numpy.typing import NDArray

from lenssim.analysis.band_powers import require_band_powers
from lenssim.analysis.bands import Edges
from lenssim.analysis.given_maps import GivenSky
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import MapRequest
from lenssim.errors import InputError, LenssimWarning
from lenssim.execution.remaking import remaker_for
from lenssim.files.sky import GivenMap, MapOptions, NamedArray, splits_by_number
from lenssim.files.sources import Convention, MapUnits
from lenssim.store.reading import DatasetOrStore
from lenssim.store.variants import BASELINE, as_dataset
from lenssim.validation.store_verdicts import store_verdicts
from lenssim.validation.verdict import validate

File = str | os.PathLike[str]
FileOrArray = File | NDArray[Any]
OneSky = FileOrArray | Mapping[str, FileOrArray]
ItsSplits = Sequence[FileOrArray] | Mapping[str, Sequence[FileOrArray]]


def measure(
    dataset: DatasetOrStore,
    sky: OneSky,
    *,
    bands: Edges = None,
    rdn0: int = 0,
    splits: ItsSplits = (),
    nulls: Mapping[str, OneSky | ItsSplits] | None = None,
    tracers: Mapping[str, File] | None = None,
    blind: bool = False,
    units: MapUnits | None = None,
    convention: Convention | None = None,
    columns: Sequence[int | str] | None = None,
    hdu: int | str | None = None,
    pixel_window: bool = False,
    masked: bool = False,
    filtered: bool = False,
    work: File | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    cluster: File | None = None,
    threads: int = 1,
    progress: bool = True,
) -> xr.Dataset:
    """The band powers, the amplitude and the null tests of a map, in each analysis of a campaign.

    Some of the campaign's skies may have to be made again. That is done in this process, unless `client`, `workers` or
    `cluster` is given.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        What `run` or `simulate` returned, or the path of a store.
    sky : path, array or dict
        The map: T, Q and U, with their beam and without the mask. An array is real HEALPix maps in RING order,
        (3, npix), or complex T, E and B, (3, nalm). With ``[channels]``, give a dictionary with a map for each.
    bands : sequence of int, optional
        The edges of the bands in L. A band runs to just below the next edge, and the last includes its upper edge.
    rdn0 : int
        How many of the campaign's skies measure the map's own N0. With 0, the campaign's N0 is subtracted.
    splits : list or dict, optional
        The map's splits, as many as the campaign has; or such a list for each channel. They make the power cross-only.
    nulls : dict, optional
        Maps that should hold the coadd's noise alone, by the names of their tests. One that is given as a list of
        its splits is tested cross-only. The campaign's ``[nulls]`` need no such map.
    tracers : dict of paths, optional
        Maps of the campaign's tracers, by their names, without their masks.
    blind : bool
        Return the tests alone.
    units : {"K", "mK", "uK", "dimensionless"}, optional
        That of the maps. Default: the header's, or else the one that the size of T shows.
    convention : {"cosmo", "iau"}, optional
        The sign of U. Default: the header's.
    columns : sequence of int or str, optional
        The columns of T, Q and U, by name or by number from 1.
    hdu : int or str, optional
        The FITS extension to read. Default: all.
    pixel_window : bool
        Undo the pixel window too.
    masked : bool
        The maps have had the campaign's mask already. ``MASKED = T`` in a header says the same.
    filtered : bool
        The maps have had the campaign's holes, cut and transfer function already.
    work : path, optional
        A folder in which skies that were made again are kept, to resume from. A cluster needs it.
    client, workers, cluster : optional
        Where skies are made again, as for `run`.
    threads : int
        How many threads the transforms use.
    progress : bool
        Show the progress on standard error.

    Returns
    -------
    xarray.Dataset
        ``band_power`` is the raw C_L of the convergence, (variant, estimator, band). ``covariance``, ``amplitude``,
        ``amplitude_error`` and ``amplitude_pte`` go with it. ``pte`` and ``failed`` are by test, and ``suite_pte`` is
        that of all the tests together. With `tracers`, ``tracer_band_power`` is (variant, tracer, estimator, band), and
        has the same companions. With ``[delensing]``, ``template`` has the coefficients of the map's lensing B in µK,
        and ``cl_delensed`` the B power that is left.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> dataset = lenssim.simulate(campaign.with_settings({"biases.pairs": True})).compute()
    >>> cl = lenssim.read_spectra("okamoto-hu", lmax=24)
    >>> maps = hp.synfast([cl.tt, cl.ee, cl.bb, cl.te], nside=16, new=True)
    >>> lenssim.measure(dataset, maps, bands=[2, 10, 24], units="uK")["band_power"].shape
    (1, 1, 2)
    """
    dataset = as_dataset(dataset)
    require_band_powers(dataset)
    for name, value, choices in (("units", units, MapUnits), ("convention", convention, Convention)):
        if value not in (None, *get_args(choices)):
            raise InputError(f"{name} = {value!r} is unknown. Choose from {', '.join(get_args(choices))}.")
    if not isinstance(rdn0, Integral) or isinstance(rdn0, bool) or rdn0 < 0:
        raise InputError(f"rdn0 = {rdn0!r} is no number of skies. Give a whole number, such as 32, or 0 for none.")
    if not isinstance(nulls or {}, Mapping):
        raise InputError(f'nulls = {nulls!r:.80} cannot be used. Give a dictionary, such as {{"season": "null.fits"}}.')
    if not isinstance(tracers or {}, Mapping):
        raise InputError(
            f'tracers = {tracers!r} cannot be used. Give a file for each name: {{"galaxies": "map.fits"}}.'
        )
    options = MapOptions(
        units, convention, columns, hdu, pixel_window, threads, masked or None, filtered=filtered or None
    )
    given, null_maps = _sky(sky, "The sky"), dict[str, GivenSky | Sequence[GivenSky]]()
    for name, null in (nulls or {}).items():
        first = next(iter(null.values()), None) if isinstance(null, Mapping) else null
        label = f"The null map {name}"
        null_maps[name] = _splits(null, label, given) if isinstance(first, list | tuple) else _sky(null, label)
    maps = {name: Path(path) for name, path in (tracers or {}).items()}
    of_splits = _splits(splits, "The sky", given)
    request = MapRequest(given, options, bands, int(rdn0), of_splits, null_maps, blind, tracers=maps)
    with remaker_for(dataset, work, client, workers=workers, cluster=cluster, progress=progress) as remaker:
        return with_verdicts(MapMeasurement(dataset, request, remaker).dataset(), dataset, store_verdicts(dataset))


def _map(given: object, name: str) -> GivenMap:
    """A file's path, or an array with this name. Masked pixels of an array are unseen."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    if isinstance(given, np.ndarray) and given.dtype.kind in "fc":
        return NamedArray(name, given.filled(np.nan) if isinstance(given, np.ma.MaskedArray) else given)
    raise InputError(
        f"{name} is given as {given!r:.80}. Give a file, or a NumPy array of real maps or complex coefficients."
    )


def _sky(given: object, name: str) -> GivenSky:
    """One map, or one for each channel."""
    if isinstance(given, Mapping):
        return {channel: _map(each, f"{name} in {channel}") for channel, each in given.items()}
    return _map(given, name)


def _splits(given: object, name: str, coadd: GivenSky) -> Sequence[GivenSky]:
    """The splits in a list, or in a list for each channel."""

    def listed(maps: object, name: str) -> list[GivenMap]:
        if not isinstance(maps, list | tuple | np.ndarray):
            raise InputError(f"{name} has the splits {maps!r:.80}. Give a list of files or arrays.")
        return [_map(each, f"{name}, split {number}") for number, each in enumerate(maps, 1)]

    if not isinstance(given, Mapping):
        return listed(given, name)
    by_channel = {channel: listed(maps, f"{name} in {channel}") for channel, maps in given.items()}
    return splits_by_number(by_channel, coadd if isinstance(coadd, Mapping) else ())


def with_verdicts(result: xr.Dataset, dataset: xr.Dataset, of_baseline: Mapping[str, str]) -> xr.Dataset:
    """A measurement with each variant's verdict, and the baseline's in full. A warning names any that failed."""
    verdicts = {
        name: of_baseline["verdict"] if name == BASELINE else validate(as_dataset(dataset, name)).verdict
        for name in map(str, result["variant"].values)
    }
    if failed := [name for name, verdict in verdicts.items() if verdict == "fail" and name != BASELINE]:
        message = f"These variants FAILED their validation: {', '.join(failed)}. `lenssim validate` says why."
        warnings.warn(message, LenssimWarning, stacklevel=3)
    return result.assign_coords(verdict=("variant", list(verdicts.values()))).assign_attrs(of_baseline)

"""Band powers in the format of sacc: in its standard types, for likelihood codes, and all as cl_00."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy.io import fits

from lenssim.arrays import FloatArray
from lenssim.files.output import BLANK_SEAL, replacing, seal
from lenssim.files.provenance import Record
from lenssim.files.redshifts import Redshifts

_CONVERGENCE = "cmb_convergence"


class BandedSpectra(NamedTuple):
    """One estimator's band powers with itself and with other maps.

    `best` is a measurement's part for that estimator, and `windows` are those of its own band powers, (band, L).
    `cross` has the band powers and the windows with the other maps, by name.
    """

    best: xr.Dataset
    windows: FloatArray
    cross: Mapping[str, tuple[FloatArray, FloatArray]]


def convergence_name(spectra: BandedSpectra) -> str:
    """The name of the convergence in a standard file: the one that SOLikeT looks for, unless another map has it."""
    return _CONVERGENCE if "ck" in spectra.cross else "ck"


def write_standard_sacc(path: Path, spectra: BandedSpectra, redshifts: Mapping[str, Redshifts], record: Record) -> None:
    """The file that firecrown and SOLikeT load. The other maps are galaxy densities, some with their `redshifts`.

    firecrown scales each window to a sum of 1. So each is written with that sum, and its band power and covariance are
    scaled with it, which leaves every χ² as it is.
    """
    import sacc

    content, kappa = sacc.Sacc(), convergence_name(spectra)
    _add_map(content, kappa, _CONVERGENCE, spectra.windows)
    for name, (_, windows) in spectra.cross.items():
        if name in redshifts:
            content.add_tracer("NZ", name, quantity="galaxy_density", z=redshifts[name].z, nz=redshifts[name].density)
        else:
            _add_map(content, name, "galaxy_density", windows)
    _add_spectra(content, spectra, kappa, ("cmb_convergence_cl", "cmbGalaxy_convergenceDensity_cl"), unit_windows=True)
    _save(content, path, spectra.best, record)


def write_plain_sacc(path: Path, spectra: BandedSpectra, record: Record) -> None:
    """The file in which every spectrum is cl_00, and the band powers are the measurement's as they are."""
    import sacc

    content = sacc.Sacc()
    _add_map(content, _CONVERGENCE, _CONVERGENCE, spectra.windows)
    for name, (_, windows) in spectra.cross.items():
        _add_map(content, name, "generic", windows)
    _add_spectra(content, spectra, _CONVERGENCE, ("cl_00", "cl_00"), unit_windows=False)
    _save(content, path, spectra.best, record)


def _add_map(content: Any, name: str, quantity: str, windows: FloatArray) -> None:
    ell = np.arange(windows.shape[1])
    content.add_tracer("Map", name, quantity=quantity, spin=0, ell=ell, beam=np.ones(len(ell)))


def _add_spectra(
    content: Any, spectra: BandedSpectra, kappa: str, data_types: tuple[str, str], *, unit_windows: bool
) -> None:
    """Add the bands that have a response, and their covariance. `data_types` are those of the auto and the crosses."""
    import sacc

    best, (auto_type, cross_type) = spectra.best, data_types
    pairs = {kappa: (best["band_power"].values, spectra.windows), **spectra.cross}
    centres = (best["lmin"] + best["lmax"]).values / 2
    divisors: list[float] = []
    for name, (values, weights) in pairs.items():
        used = np.isfinite(values)
        divisor = weights[used].sum(axis=1) if unit_windows else np.ones(used.sum())
        window = sacc.BandpowerWindow(np.arange(weights.shape[1]), weights[used].T / divisor)
        data_type = auto_type if name == kappa else cross_type
        content.add_ell_cl(data_type, kappa, name, centres[used], values[used] / divisor, window=window)
        divisors.extend(divisor)
    used = np.isfinite(np.concatenate([values for values, _ in pairs.values()]))
    covariance = best.get("joint_covariance", best["covariance"]).values[np.ix_(used, used)]
    content.add_covariance(covariance / np.outer(divisors, divisors))


def _save(content: Any, path: Path, best: xr.Dataset, record: Record) -> None:
    content.metadata |= {
        "estimator": best["estimator"].item(),
        "realizations": best.attrs["realizations"],
        "n0": best.attrs["n0"],
        "lenssim": json.dumps(record),
    }
    with replacing(path) as temporary:
        content.save_fits(str(temporary))
        with fits.open(io.BytesIO(temporary.read_bytes())) as tables:
            _number_windows(tables)
            tables[0].header["SEAL"] = BLANK_SEAL
            tables.writeto(temporary, overwrite=True)
        seal(temporary)


def _number_windows(tables: fits.HDUList) -> None:
    """Number the windows from 1. sacc names each by its address in memory, which differs from run to run."""
    windows = [table.header for table in tables if table.header.get("SACCTYPE") == "window"]
    numbers = {int(header["SACCNAME"]): number for number, header in enumerate(windows, 1)}
    for header, number in zip(windows, numbers.values(), strict=True):
        header["EXTNAME"] = header["EXTNAME"].replace(str(header["SACCNAME"]), str(number))
        header["SACCNAME"] = number
    for table in tables:
        if table.header.get("SACCTYPE") == "data":
            table.data["window"] = [numbers[address] for address in table.data["window"]]

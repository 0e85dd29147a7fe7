"""Band powers as a likelihood in the format of cobaya's and CosmoMC's CMBlikes."""

import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse
from lenssim.errors import InputError
from lenssim.files.output import check_unnamed, is_unchanged, write_recorded
from lenssim.files.provenance import FOLDER_RECORD, Record

DATASET = "lensing.dataset"
_FROM_CONVERGENCE = 2 / np.pi  # to [L(L+1)]² C_L / 2π


def check_likelihood_folder(folder: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Only an earlier likelihood is replaced, and only if it is unchanged."""
    if "%" in str(folder.absolute()):
        raise InputError(f"--likelihood {folder} has a % in its path, which cobaya cannot read. Give another folder.")
    check_unnamed(folder / FOLDER_RECORD, inputs)
    for path in likelihood_tables(folder):
        check_unnamed(path, inputs, folder / FOLDER_RECORD)


def likelihood_tables(folder: Path) -> list[Path]:
    """The files that every likelihood has beside its record, and those of any further bands that the folder holds."""
    names = ("band_powers.dat", "covariance.dat", "fiducial_correction.dat", "windows/1.dat", "corrections/1.dat")
    return list(dict.fromkeys([*(folder / name for name in (DATASET, *names)), *_tables_of_bands(folder)]))


def write_cmblikes(folder: Path, likelihood: xr.Dataset, record: Record) -> Path:
    """From `band_likelihood`'s dataset. The file that names the others is written last, and its path returned."""
    ell, names = likelihood["ell"].values, [str(name) for name in likelihood["spectrum"].values]
    # The format's spectra are l(l+1) C_l / 2π, with the factor l(l+1) squared for the potential.
    to_raw = {name: 2 * np.pi * inverse((ell * (ell + 1.0)) ** (1 + (name == "PP"))) for name in names}
    window, correction, fiducial = (likelihood[name].values for name in ("window", "correction", "fiducial"))
    offset = (
        window @ fiducial[names.index("PP")] + (correction * fiducial).sum(axis=(1, 2)) - likelihood["input"].values
    )
    low, high, bins = likelihood["lmin"].values, likelihood["lmax"].values, np.arange(1, len(window) + 1)
    power, covariance = likelihood["band_power"].values, likelihood["covariance"].values * _FROM_CONVERGENCE**2
    columns = [bins, low, high, (low + high) / 2, power * _FROM_CONVERGENCE, np.sqrt(covariance.diagonal())]
    tables = {
        "band_powers.dat": ("bin L_min L_max L_av PP Error", np.transpose(columns)),
        "covariance.dat": ("", covariance),
        "fiducial_correction.dat": ("bin PP", np.transpose([bins, offset * _FROM_CONVERGENCE])),
    }
    for number, weights, slopes in zip(bins, window * _FROM_CONVERGENCE, correction * _FROM_CONVERGENCE, strict=True):
        tables[f"windows/{number}.dat"] = ("L PP", np.transpose([ell, weights * to_raw["PP"]])[2:])
        rows = np.transpose([ell, *(x * to_raw[name] for name, x in zip(names, slopes, strict=True))])
        tables[f"corrections/{number}.dat"] = (" ".join(["L", *names]), rows[2:])
    settings = {
        "like_approx": "gaussian",
        "fields_use": "P",
        "fields_required": "T E B P",
        "binned": "T",
        "nbins": len(bins),
        "cl_lmin": 2,
        "cl_lmax": ell[-1],
        "cl_hat_file": "band_powers.dat",
        "covmat_cl": "PP",
        "covmat_fiducial": "covariance.dat",
        "bin_window_files": "windows/%u.dat",
        "bin_window_in_order": "PP",
        "linear_correction_fiducial_file": "fiducial_correction.dat",
        "linear_correction_bin_window_files": "corrections/%u.dat",
        "linear_correction_bin_window_in_order": " ".join(names),
        "linear_correction_bin_window_out_order": " ".join(["PP"] * len(names)),
    }
    files = {folder / name: _table_bytes(header, table) for name, (header, table) in tables.items()}
    labels = {"verdict": "The campaign's verdict", "not_established": "It does not establish", "n0": "N0"}
    lines = [f"# {label}: {record[key]}. See {FOLDER_RECORD}." for key, label in labels.items() if key in record]
    files[folder / DATASET] = "\n".join([*lines, *(f"{key} = {value}" for key, value in settings.items()), ""]).encode()
    for path in (folder / DATASET, *_tables_of_bands(folder)):  # an earlier likelihood may have had more bands
        if is_unchanged(path, folder / FOLDER_RECORD):
            path.unlink()
    write_recorded(folder / FOLDER_RECORD, record | {"estimator": likelihood["estimator"].item()}, files)
    return folder / DATASET


def _tables_of_bands(folder: Path) -> list[Path]:
    return [path for kind in ("windows", "corrections") for path in folder.glob(f"{kind}/*.dat") if path.stem.isdigit()]


def _table_bytes(header: str, table: FloatArray) -> bytes:
    np.savetxt(content := io.BytesIO(), table, "%.12g", header=header)
    return content.getvalue()

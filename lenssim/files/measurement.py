"""Writing a measurement: whole as netCDF, and its main band powers in the format of sacc."""

import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.output import BLANK_SEAL, replacing, seal
from lenssim.files.provenance import Record, as_attributes

_TRACER = "cmb_convergence"


def write_measurement(path: Path, measurement: xr.Dataset, record: Record) -> None:
    """`xarray.open_dataset` gives it back. netCDF 3 has no empty dimensions, so one without tests loses that."""
    dataset = measurement if measurement.sizes["test"] else measurement.drop_dims("test")
    attributes = {"seal": BLANK_SEAL} | measurement.attrs | as_attributes(record)
    with replacing(path) as temporary:
        dataset.drop_attrs(deep=False).assign_attrs(attributes).to_netcdf(temporary, engine="scipy")
        seal(temporary)


def require_sacc() -> None:
    if find_spec("sacc") is None:
        raise InputError("--sacc needs the package sacc. Install it: pip install 'lenssim[sacc]'.")


def write_sacc(path: Path, measurement: xr.Dataset, windows: FloatArray, record: Record) -> None:
    """The baseline's best estimator, with its covariance and its `windows`, (band, L), on the convergence's C_L."""
    import sacc

    baseline = measurement.isel(variant=0)
    best = baseline.sel(estimator=baseline["best"].item())
    alive = np.flatnonzero(best["band_power"].notnull())
    best, ell = best.isel(band=alive, other_band=alive), np.arange(windows.shape[1])
    content = sacc.Sacc()
    content.add_tracer("Map", _TRACER, quantity=_TRACER, spin=0, ell=ell, beam=np.ones(len(ell)))
    centres, window = (best["lmin"] + best["lmax"]).values / 2, sacc.BandpowerWindow(ell, windows[alive].T)
    content.add_ell_cl("cl_00", _TRACER, _TRACER, centres, best["band_power"].values, window=window)
    content.add_covariance(best["covariance"].values)
    content.metadata |= {
        "estimator": baseline["best"].item(),
        "realizations": measurement.attrs["realizations"],
        "lenssim": json.dumps(record),
    }
    with replacing(path) as temporary:
        content.save_fits(str(temporary))

"""Writing a measurement: whole as netCDF, and its main band powers in the format of sacc."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray
from lenssim.files.output import BLANK_SEAL, replacing, seal
from lenssim.files.provenance import Record, as_attributes

_CONVERGENCE = "cmb_convergence"


def write_measurement(path: Path, measurement: xr.Dataset, record: Record) -> None:
    """`xarray.open_dataset` gives it back. netCDF 3 has no empty dimensions, so one without tests loses that.

    Nor has it complex numbers, so harmonic coefficients go into files of their own.
    """
    dataset = measurement if measurement.sizes["test"] else measurement.drop_dims("test")
    dataset = dataset.drop_vars([name for name, values in dataset.items() if np.iscomplexobj(values)])
    attributes = {"seal": BLANK_SEAL} | measurement.attrs | as_attributes(record)
    with replacing(path) as temporary:
        dataset.drop_attrs(deep=False).assign_attrs(attributes).to_netcdf(temporary, engine="scipy")
        seal(temporary)


def write_sacc(
    path: Path, best: xr.Dataset, windows: FloatArray, cross: dict[str, tuple[FloatArray, FloatArray]], record: Record
) -> None:
    """Write one estimator's band powers, whose `windows` are (band, L), and those with other maps.

    `best` is a measurement's part for that estimator. `cross` has the others' band powers and windows, by name.
    """
    import sacc

    spectra = {_CONVERGENCE: (best["band_power"].values, windows), **cross}
    content, centres = sacc.Sacc(), (best["lmin"] + best["lmax"]).values / 2
    for name, (values, weights) in spectra.items():
        is_finite, ell = np.isfinite(values), np.arange(weights.shape[1])
        quantity = _CONVERGENCE if name == _CONVERGENCE else "generic"
        content.add_tracer("Map", name, quantity=quantity, spin=0, ell=ell, beam=np.ones(len(ell)))
        window = sacc.BandpowerWindow(ell, weights[is_finite].T)
        content.add_ell_cl("cl_00", _CONVERGENCE, name, centres[is_finite], values[is_finite], window=window)
    is_finite = np.isfinite(np.concatenate([values for values, _ in spectra.values()]))
    content.add_covariance(best.get("joint_covariance", best["covariance"]).values[np.ix_(is_finite, is_finite)])
    content.metadata |= {
        "estimator": best["estimator"].item(),
        "realizations": best.attrs["realizations"],
        "lenssim": json.dumps(record),
    }
    with replacing(path) as temporary:
        content.save_fits(str(temporary))

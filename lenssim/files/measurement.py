"""Writing a whole measurement as netCDF."""

from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.files.output import BLANK_SEAL, replacing, seal
from lenssim.files.provenance import Record, as_attributes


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

"""What every data release must do, whatever its campaign."""

import hashlib
import re
from contextlib import chdir
from pathlib import Path

import numpy as np
import xarray as xr
from support import files_naming

from lenssim.cli.app import app


def reconstruct(words, *more):
    """The command in this process. Returns its exit status."""
    return app(["reconstruct", *words.split(), *map(str, more)], standalone_mode=False) or 0


def recipes(release):
    """The code in a release's README: that of a cross-correlation, and then any of the band powers."""
    return re.findall(r"```python\n(.*?)```", (release / "README.md").read_text(), re.DOTALL)


def followed(release, recipe):
    """The variables of a recipe that has run in the release's folder."""
    with chdir(release):
        exec(recipe, variables := {})
    return variables


def measured_bands(release):
    """The baseline's best band powers as lenssim measured them, in the bands that have a response."""
    measurement = xr.load_dataset(release / "measurement.nc")
    values = measurement["band_power"].sel(variant="baseline", estimator=measurement["best"].values[0]).values
    return values[np.isfinite(values)]


def assert_whole(release, maker):
    """The checksums cover every file but the record, and no file names the folder `maker`."""
    listed = dict(reversed(line.split("  ")) for line in (release / "SHA256SUMS").read_text().splitlines())
    present = {str(path.relative_to(release)) for path in release.rglob("*") if path.is_file()}
    assert present == {*listed, "SHA256SUMS", "lenssim.json"}
    assert listed == {name: hashlib.sha256((release / name).read_bytes()).hexdigest() for name in listed}
    assert not list(release.rglob(".*"))
    assert not files_naming(Path(maker), release)

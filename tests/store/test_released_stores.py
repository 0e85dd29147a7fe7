"""Stores of release edd2b6e, with NAME-extended.npz from when it extended them. They must never be made again."""

import subprocess

import numpy as np
import pytest
import xarray as xr
from support import ROOT

import lenssim
from lenssim.store.variants import analyses

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("fewer_points_for_templates")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edd2b6e")
    subprocess.run(["tar", "-xf", ROOT / "tests/stores/edd2b6e.tar.xz"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("name", ["variants", "ground", "share", "tracers", "files", "estimates"])
def test_it_opens_validates_and_extends(name, folder, client):
    store, settings = folder / f"{name}.zarr", lenssim.Campaign.from_toml(folder / f"{name}.toml")
    old = {analysis: dataset.load() for analysis, dataset in analyses(store).items()}
    for analysis in old:
        result = lenssim.validate(store, variant=analysis)
        assert result.realizations == 4
        # Those files of estimates are φ with a little noise, which is less than the skies allow.
        too_good = {"noise over ours", "residual with the potential"} if name == "estimates" else set()
        assert {check.kind for check in result.failures} <= too_good
    extended = analyses(lenssim.run(settings.with_settings({"realizations": 6}), store, client, progress=False))
    for analysis, dataset in extended.items():
        xr.testing.assert_equal(dataset.isel(realization=slice(4)), old[analysis])
    assert lenssim.validate(store).realizations == 6
    expected = dict(np.load(folder / f"{name}-extended.npz"))
    for path, values in expected.items():
        analysis, _, variable = path.rpartition("/")
        # N1 and the signal are differences of powers as large as N0, and round as N0.
        scale = np.nanmax(np.abs(expected[path.replace("cl_n1", "cl_n0").replace("cl_signal", "cl_n0")] * 1.0))
        found = extended[analysis or "baseline"][variable]
        np.testing.assert_allclose(found * 1.0, values * 1.0, atol=1e-3 * scale, err_msg=path)

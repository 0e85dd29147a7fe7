"""What a store holds, and how it is resumed, extended, repaired and merged."""

import json
import shutil
import subprocess
import sys

import dask
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from support import ROOT, camb_columns, campaign, command, compute, store_bytes, table_text

import lenssim
from lenssim.sky.gaussian import stream_sample
from lenssim.store.variants import as_dataset

SMALL = campaign(20)


@pytest.fixture(scope="module")
def original(tmp_path_factory, client):
    lenssim.run(SMALL, path := tmp_path_factory.mktemp("original") / "store", client, progress=False)
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def chunk_times(store):
    return {str(path.relative_to(store)): path.stat().st_mtime_ns for path in store.glob("*/c*")}


def test_plain_xarray_opens_it_without_a_warning(store):
    script = "import sys, xarray; xarray.open_zarr(sys.argv[1]).load(); assert 'lenssim' not in sys.modules"
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning", "-c", script, store], check=True
    )
    dataset = xr.open_zarr(store)
    assert all({"long_name", "units"} <= set(variable.attrs) for variable in dataset.variables.values())
    assert list(dataset.estimator.values) == ["TT", "TE", "EE", "TB", "EB", "MV"]
    assert dataset.cl_control.dims == ("realization", "estimator", "other", "L")
    assert dataset.attrs["format_version"] == 1
    assert json.loads(dataset.attrs["campaign"])["reconstruction"]["transform"] == "ducc0"
    assert dataset.done.all()


def test_simulate_is_lazy_and_gives_the_stores_dataset(store):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("building the graph computed something")):
        lazy = lenssim.simulate(SMALL)
    assert lazy.cl_cross.chunks[0] == (8, 8, 4)
    xr.testing.assert_equal(lazy.compute(), xr.open_zarr(store).load())


def test_stored_alms_give_the_stored_spectra():
    one = compute(campaign(1, output={"alms": True})).isel(realization=0)
    eb, tb = (one.alm_estimate.sel(estimator=name).values.astype(complex) for name in ("EB", "TB"))
    np.testing.assert_allclose(hp.alm2cl(eb, one.alm_input.values.astype(complex)), one.cl_cross.sel(estimator="EB"))
    np.testing.assert_allclose(hp.alm2cl(eb, tb), one.cl_lensed.sel(estimator="EB", other="TB"))


def test_modes_have_their_l_and_m(tmp_path, client):
    settings = campaign(1, lmax=70, sky={"paired": True, "potential": "fixed"}, output={"alms": True})
    lenssim.run(settings, tmp_path / "store", client, progress=False)
    old = as_dataset(ROOT / "tests/stores/format-1/everything.zarr")
    for dataset in (xr.open_zarr(tmp_path / "store"), lenssim.simulate(settings), old):
        alm = dataset["alm_input"]
        np.testing.assert_array_equal([alm.mode_l, alm.mode_m], hp.Alm.getlm(dataset.sizes["L"] - 1))
    low = xr.open_zarr(tmp_path / "store")["mode_residual"]
    np.testing.assert_array_equal([low.low_mode_l, low.low_mode_m], hp.Alm.getlm(64))


def test_a_larger_campaign_extends_the_store(store, client, undisturbed):
    before = chunk_times(store)
    lenssim.run(campaign(35), store, client, progress=False)
    assert store_bytes(store) == undisturbed(campaign(35))
    assert chunk_times(store)["cl_cross/c.1.0.0"] == before["cl_cross/c.1.0.0"]


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"first": 8},
        {"realizations": 10},
        {"reconstruction.lmax": 33},
        {"reconstruction.lmin_p": 5},
        {"experiment.noise_t": 2.0},
        {"spectra.unlensed": "planck-2018"},
        {"sky.paired": True},
        {"output.block_size": 4},
    ],
    ids=str,
)
def test_other_settings_are_refused_by_name(store, client, change):
    before = store_bytes(store)
    with pytest.raises(lenssim.InputError, match=next(iter(change))):
        lenssim.run(SMALL.with_settings(change), store, client)
    assert store_bytes(store) == before


def test_an_input_file_counts_by_its_numbers(tmp_path, client):
    def run(name, columns):
        (tmp_path / name).write_text(table_text(columns))
        lenssim.run(campaign(spectra={"unlensed": tmp_path / name}), tmp_path / "store", client, progress=False)
        (tmp_path / name).unlink()

    run("first.dat", columns := camb_columns(64))
    run("moved.dat", columns)
    with pytest.raises(lenssim.InputError, match=r"spectra\.unlensed holds other numbers"):
        run("first.dat", columns | {"EE": 1.01 * columns["EE"]})
    assert lenssim.validate(tmp_path / "store").realizations == 8


def test_a_damaged_block_is_left_out_of_the_verdict(store):
    (store / "cl_control/c.1.0.0.0").write_bytes(b"")
    result = lenssim.validate(store, tolerance=1)
    assert (result.realizations, result.verdict) == (12, "inconclusive")
    assert any("8–15 (block 1)" in note for note in result.notes)


def test_a_block_that_keeps_failing_is_named_and_the_others_go_on(tmp_path, client):
    reconstruct, marker = lenssim.Reconstructor(*lenssim.assumed_spectra(SMALL), lmax=32), tmp_path / "mended"
    unlucky = float(compute(campaign(1, first=10)).cl_cmb.sel(spectrum="TT", ell=2).item())

    def flawed(sky):
        if abs(hp.alm2cl(sky[0])[2] / unlucky - 1) < 1e-6 and not marker.exists():
            raise ZeroDivisionError("this very sky")
        return reconstruct(sky)

    with pytest.raises(lenssim.IncompleteRunError, match=r"Block 1 \(realizations 8 to 15\).*this very sky"):
        lenssim.run(SMALL, tmp_path / "store", client, reconstruct=flawed, progress=False)
    partial = xr.open_zarr(tmp_path / "store")
    assert partial.done.sum() == 12
    assert partial.cl_cross[8:16].isnull().all()
    assert "12 of 20 realizations are done" in command("status", tmp_path / "store", status=3).stdout
    marker.touch()
    assert lenssim.run(SMALL, tmp_path / "store", client, reconstruct=flawed, progress=False).done.all()


@pytest.mark.slow
def test_merge_counts_no_realization_twice(tmp_path, client, undisturbed):
    for name, part in {"a": campaign(11), "b": campaign(13, first=7), "c": campaign(2, first=30, seed=1)}.items():
        lenssim.run(part, tmp_path / name, client, progress=False)
    assert "4 realizations" in command("merge", "b", "a", "--out", "ab", cwd=tmp_path).stderr
    assert store_bytes(tmp_path / "ab") == undisturbed(SMALL)
    assert "seed is 0" in command("merge", "a", "c", "--out", "ac", cwd=tmp_path, status=2).stderr
    assert not (tmp_path / "ac").exists()


@pytest.mark.slow
def test_run_fills_the_gap_in_a_merged_range(tmp_path, client, undisturbed):
    for name, part in {"a": campaign(5), "b": campaign(3, first=17)}.items():
        lenssim.run(part, tmp_path / name, client, progress=False)
    assert "8 of the 20" in command("merge", "a", "b", "--out", "ab", cwd=tmp_path).stdout
    lenssim.run(SMALL, tmp_path / "ab", client, progress=False)
    assert store_bytes(tmp_path / "ab") == undisturbed(SMALL)


@pytest.mark.parametrize("name", ["plain", "everything"])
def test_a_store_of_format_1_opens_validates_and_extends(name, tmp_path, client):
    """These stores were written by `lenssim run` from the files beside them, and must never be made again."""
    folder = ROOT / "tests" / "stores" / "format-1"
    store = shutil.copytree(folder / f"{name}.zarr", tmp_path / "store")
    maps = {"experiment.mask": folder / "mask.fits", "experiment.depth": folder / "hits.fits"}
    settings = lenssim.Campaign.from_toml(folder / f"{name}.toml", maps if name == "everything" else {})
    old = xr.open_zarr(store).load()
    result = lenssim.validate(store)
    assert (result.realizations, result.failures) == (8, [])
    assert any(check.kind.endswith("response") and check.status == "ok" for check in result.checks)
    extended = lenssim.run(settings.with_settings({"realizations": 12}), store, client, progress=False).load()
    added = set(extended.variables) - set(old.variables)
    xr.testing.assert_equal(extended.isel(realization=slice(8)).drop_vars(added), old)
    assert lenssim.validate(store).realizations == 12
    # Today's code draws the same skies. N1 and the signal are differences of powers as large as N0, and round as N0.
    # Format 1 expected the tabulated spectra of a real sky, and today's are computed for its mask and band limits.
    for variable, today in compute(settings)[
        [x for x in old.data_vars if x not in ("cl_cmb_expected", "mean_field_sum")]
    ].data_vars.items():
        scale = np.abs(old["cl_n0" if variable in ("cl_n1", "cl_signal") else variable].values * 1.0)
        np.testing.assert_allclose(today * 1.0, old[variable] * 1.0, atol=1e-4 * scale[np.isfinite(scale)].max())


def test_a_store_from_the_future_is_refused(store):
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"]["format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(document))
    (store / "realization" / "root.json").unlink()
    with pytest.raises(lenssim.InputError, match=r"format 99.*Upgrade"):
        lenssim.validate(store)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["splits", "sources", "optimal", "files", "estimates"])
def test_a_store_of_release_1d91947_opens_validates_and_extends(name, tmp_path, client):
    """That release wrote these stores, and NAME-extended.npz when it extended them. They must never be made again."""
    subprocess.run(["tar", "-xf", ROOT / "tests/stores/1d91947.tar.xz"], cwd=tmp_path, check=True)
    store, settings = tmp_path / f"{name}.zarr", lenssim.Campaign.from_toml(tmp_path / f"{name}.toml")
    old, result = xr.open_zarr(store).load(), lenssim.validate(store)
    assert (result.realizations, result.failures) == (4, [])
    extended = lenssim.run(settings.with_settings({"realizations": 6}), store, client, progress=False).load()
    xr.testing.assert_equal(extended.isel(realization=slice(4)), old)
    assert lenssim.validate(store).realizations == 6
    expected = dict(np.load(tmp_path / f"{name}-extended.npz"))
    if name == "optimal":
        del expected["cl_cmb"]  # which was of the filtered sky
    for variable, values in expected.items():
        scale = np.abs(expected["cl_n0" if variable in ("cl_n1", "cl_signal") else variable] * 1.0).max()
        np.testing.assert_allclose(extended[variable] * 1.0, values * 1.0, atol=1e-3 * scale)


@pytest.mark.parametrize("records_a_sample", [True, False])
def test_no_sky_is_drawn_for_a_store_by_a_numpy_with_another_stream(records_a_sample, tmp_path, client, monkeypatch):
    if records_a_sample:
        lenssim.run(settings := campaign(4, 12, biases={"pairs": True}), tmp_path / "s", client, progress=False)
    else:
        subprocess.run(["tar", "-xf", ROOT / "tests/stores/1d91947.tar.xz"], cwd=tmp_path, check=True)
        settings = lenssim.Campaign.from_toml(tmp_path / "splits.toml")
        (tmp_path / "splits.zarr").rename(tmp_path / "s")
    before = store_bytes(store := tmp_path / "s")
    monkeypatch.setattr(np.random, "SFC64", np.random.PCG64)
    stream_sample.cache_clear()
    try:
        with pytest.raises(lenssim.InputError, match=r"other random numbers.*Install numpy==2"):
            lenssim.run(settings.with_settings({"realizations": 6}), store, client, progress=False)
        with pytest.raises(lenssim.InputError, match="other random numbers"):
            lenssim.realization_dependent_n0(store, np.zeros((3, hp.Alm.getsize(12)), complex))
        assert lenssim.validate(store).realizations == 4
    finally:
        stream_sample.cache_clear()
    assert store_bytes(store) == before

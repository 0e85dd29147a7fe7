"""Tracers and the template are added to a finished store, which stays whole and usable meanwhile."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from support import random_alm, random_sky, store_bytes
from tracers import CAP, SKY_LMAX, UNLENSED, spectra, survey, tracer, written
from typer.testing import CliRunner

import lenssim
from lenssim.cli.app import app
from lenssim.store.location import Location
from lenssim.store.merge import merge
from lenssim.store.variants import analyses, as_dataset

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The store is not validated", "ignore:The estimate of φ uses the B modes"),
]

BASE = {
    "output.block_size": 2,
    "biases.pairs": True,
    "sky.lensing": "exact",
    "reconstruction.response": "lensed",
    "variants.low.reconstruction.lmax": 28,
}


@pytest.fixture(scope="module")
def run(client):
    return lambda settings, path: lenssim.run(settings, path, client, progress=False)


@pytest.fixture(scope="module")
def stores(run, tmp_path_factory):
    """A folder with a finished store, and a copy that has been given a tracer and a template; and their settings."""
    folder = tmp_path_factory.mktemp("add-ons")
    add_ons = tracer(folder, mask=CAP) | {"delensing": {"lmax": 8, "tracers": ["EB", "galaxies"]}}
    run(survey(4, BASE), folder / "plain")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lenssim.add_ons.delensing.flat_sky._POINTS", 2**10)
        patch.setattr("lenssim.add_ons.delensing.flat_sky._TRIAL_POINTS", 2**10)
        run(survey(4, BASE, add_ons), shutil.copytree(folder / "plain", folder / "added"))
        yield folder, add_ons


def cut_short(stores, path, *lacking):
    """A copy of the store with add-ons, as a kill leaves it when these chunks are yet to be written."""
    store = shutil.copytree(stores[0] / "added", path)
    for pattern in lacking:
        for chunk in store.glob(f"**/{pattern}"):
            chunk.unlink()
    return store


def chunk_times(store):
    """Without the marks, which are written again after an add-on."""
    chunks = (path for path in store.glob("**/c.*") if path.parent.name != "done")
    return {str(path.relative_to(store)): path.stat().st_mtime_ns for path in chunks}


def test_they_change_no_chunk_and_give_the_store_of_one_run(stores, run, tmp_path):
    folder, add_ons = stores
    assert chunk_times(folder / "plain").items() < chunk_times(folder / "added").items()
    run(survey(4, BASE, add_ons), tmp_path / "at-once")
    assert "cl_whole_template" in as_dataset(folder / "added", "low")
    assert store_bytes(folder / "added") == store_bytes(tmp_path / "at-once")


@pytest.mark.parametrize(
    ("lacking", "left_out"),
    [
        (["tracer_power_galaxies/c.1.0"], 2),  # the template needs the tracer
        (["cl_whole_template_cross/c.0.0"], 1),
    ],
)
def test_the_rest_is_as_before_while_they_are_unfinished(stores, tmp_path, lacking, left_out):
    store, plain = cut_short(stores, tmp_path / "store", *lacking), stores[0] / "plain"
    status = CliRunner().invoke(app, ["status", str(store)])
    assert status.exit_code == 3
    assert "Variant low: 4 of 4 realizations are done" in status.stdout
    assert status.stdout.count("] is unfinished") == 2 * left_out
    result, before = lenssim.validate(store), lenssim.validate(plain)
    assert (result.realizations, sum("] is unfinished" in note for note in result.notes)) == (4, left_out)
    assert "cl_template" not in as_dataset(xr.open_zarr(store), "low")
    if left_out == 2:
        xr.testing.assert_equal(lenssim.band_powers(store), lenssim.band_powers(plain))
        assert (result.to_dict()["checks"], result.summary) == (before.to_dict()["checks"], before.summary)
        with pytest.raises(lenssim.InputError, match=r"\[tracers.galaxies\] is unfinished"):
            lenssim.band_powers(store, tracer="galaxies")
        assert merge([Location.of(store)], Location.of(tmp_path / "merged")).all()
        assert store_bytes(tmp_path / "merged") == store_bytes(plain)


def test_the_first_campaign_still_resumes_and_extends_the_store(stores, run, tmp_path):
    store = cut_short(stores, tmp_path / "store", "tracer_power_galaxies/c.1.0")
    before = store_bytes(store)
    assert "tracer_power_galaxies" not in run(survey(4, BASE), store)
    assert store_bytes(store) == before
    assert run(survey(5, BASE), store)["done"].values.tolist() == [True] * 5
    completed = run(survey(5, BASE, stores[1]), store)
    for name, dataset in analyses(completed).items():
        assert np.isfinite(dataset["cl_template"] + dataset["tracer_power_galaxies"].sum("L", skipna=False)).all()
        xr.testing.assert_equal(dataset.isel(realization=slice(4)), as_dataset(stores[0] / "added", name))


def test_one_that_has_changed_is_refused(stores, run, tmp_path):
    folder, add_ons = stores
    with pytest.raises(lenssim.InputError, match=r"another campaign: tracers\.galaxies"):
        run(survey(4, BASE, tracer(tmp_path, mask=CAP, correlation=0.5)), folder / "added")
    with pytest.raises(lenssim.InputError, match=r"delensing\.lmax is 8.*Another template can be added in a variant"):
        run(survey(4, BASE, add_ons, {"delensing.lmax": 6}), folder / "added")


def test_a_tracers_bad_or_changed_map_costs_no_finished_realization(run, tmp_path):
    rng = np.random.default_rng(0)
    for number in range(4):
        np.save(tmp_path / f"phi_{number}.npy", phi := random_alm(rng, SKY_LMAX, UNLENSED.pp))
        np.save(tmp_path / f"sky_{number}.npy", lenssim.lens_first_order(random_sky(rng, SKY_LMAX, UNLENSED), phi))
        written(tmp_path / f"map_{number}.fits", rng.normal(size=len(CAP)) * spectra(0.8)[1][10] ** 0.5)
    files = {"simulations.sky": tmp_path / "sky_{n}.npy", "simulations.potential": tmp_path / "phi_{n}.npy"}
    plain = survey(4, files, {"sky.lensing": "first-order", "output.block_size": 2})
    with_maps = plain.with_settings(tracer(tmp_path) | {"tracers.galaxies.maps": tmp_path / "map_{n}.fits"})
    run(plain, store := tmp_path / "store")
    before, sound = chunk_times(store), (tmp_path / "map_3.fits").read_bytes()
    (tmp_path / "map_3.fits").write_bytes(sound[:4000])
    with pytest.raises(lenssim.InputError, match=r"map_3\.fits"):
        run(with_maps, store)
    assert json.loads(as_dataset(store).attrs["unfinished"]) == {"tracers.galaxies": "1 of 2 blocks have it"}
    (tmp_path / "map_3.fits").write_bytes(sound)
    first = run(with_maps, store)["tracer_power_galaxies"].values
    (tmp_path / "map_0.fits").write_bytes(sound)
    np.testing.assert_array_equal(run(with_maps, store)["tracer_power_galaxies"], first[[3, 1, 2, 3]])
    assert before.items() < chunk_times(store).items()

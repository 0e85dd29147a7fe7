"""A campaign's files count by their content: they may move, and may not change unnoticed."""

import shutil

import healpy as hp
import numpy as np
import pytest
from support import random_alm, random_sky, realistic

import lenssim
from lenssim.cli.app import app

pytestmark = pytest.mark.slow

CAMPAIGN = """
realizations = 6
output.block_size = 2
reconstruction = { lmax = 16, estimators = ["TT"] }
simulations = { sky = "sims/sky_{n}.fits", potential = "sims/phi_{n}.fits" }
"""
UNLENSED, TOTAL = realistic(32)


def write_sky(folder, number, seed):
    rng = np.random.default_rng(seed)
    hp.write_alm(str(folder / f"sims/sky_{number}.fits"), list(random_sky(rng, 32, TOTAL)), overwrite=True)
    hp.write_alm(str(folder / f"sims/phi_{number}.fits"), random_alm(rng, 32, UNLENSED.pp), overwrite=True)


@pytest.fixture
def site(tmp_path):
    """Makes a folder with a campaign file and its simulations."""

    def made(name, numbers=range(6), seed=0):
        (tmp_path / name / "sims").mkdir(parents=True)
        (tmp_path / name / "c.toml").write_text(CAMPAIGN)
        for number in numbers:
            write_sky(tmp_path / name, number, seed + number)
        return tmp_path / name

    return made


@pytest.fixture
def run(client):
    def of(folder, store=None, reconstruct=None, **settings):
        campaign = lenssim.Campaign.from_toml(folder / "c.toml", settings)
        return lenssim.run(campaign, store or folder / "s.zarr", client, reconstruct=reconstruct, progress=False)

    return of


def block_times(store):
    return [path.stat().st_mtime_ns for path in sorted(store.glob("cl_cross/c.*"))]


def test_a_copy_with_other_paths_and_times_computes_only_what_changed(site, run, tmp_path):
    run(here := site("here {n}"))
    sky = random_sky(np.random.default_rng(9), 16, TOTAL)
    n0 = lenssim.realization_dependent_n0(here / "s.zarr", sky)
    there = shutil.copytree(here, tmp_path / "far" / "away", copy_function=shutil.copyfile)
    shutil.rmtree(here)
    np.testing.assert_array_equal(lenssim.realization_dependent_n0(there / "s.zarr", sky), n0)
    before = block_times(there / "s.zarr")
    run(there)
    assert block_times(there / "s.zarr") == before
    write_sky(there, 0, 99)
    with pytest.raises(lenssim.InputError, match="sky 0 has changed"):
        lenssim.realization_dependent_n0(there / "s.zarr", sky)
    assert "sky_0.fits changed after the run" in " ".join(lenssim.validate(there / "s.zarr").notes)
    run(there)
    assert list(np.equal(block_times(there / "s.zarr"), before)) == [False, False, True]


def test_another_set_of_files_does_not_take_over_a_store(site, run):
    run(ours := site("ours"))
    with pytest.raises(lenssim.InputError, match="none of the files"):
        run(site("theirs", seed=50), ours / "s.zarr")


def test_two_sites_merge_and_the_merged_store_notices_a_change(site, run, tmp_path):
    run(a := site("a", range(4)), realizations=4)
    run(b := site("b", range(2, 6)), realizations=4, first=2)
    app(["merge", f"{a}/s.zarr", f"{b}/s.zarr", f"--out={tmp_path}/all.zarr"], standalone_mode=False)
    write_sky(both := site("both"), 5, 99)
    expected = run(both)["cl_cross"].values
    np.testing.assert_array_equal(run(both, tmp_path / "all.zarr")["cl_cross"], expected)
    with pytest.raises(lenssim.InputError, match="another file 5 of simulations"):
        app(["merge", f"{both}/s.zarr", f"{b}/s.zarr", f"--out={tmp_path}/mixed.zarr"], standalone_mode=False)


def test_a_file_that_changes_during_the_run_gets_no_verdict(site, run):
    folder = site("site")
    first, other, done = folder / "sims/sky_0.fits", (folder / "sims/sky_3.fits").read_bytes(), folder / "done"

    def overwriting(sky, number):
        if number == 5 and not done.exists():
            first.write_bytes(other)
            done.touch()
        return {"TT": sky[0]}

    with pytest.raises(lenssim.IncompleteRunError, match=r"sky_0.fits changed during the run"):
        run(folder, reconstruct=overwriting)
    assert lenssim.validate(folder / "s.zarr").realizations == 2
    assert run(folder, reconstruct=overwriting)["done"].all()


def test_files_whose_mode_or_times_change_during_the_run_lose_nothing(site, run):
    folder = site("site")

    def meddling(sky, number):
        (folder / f"sims/sky_{number}.fits").chmod(0o440)
        (folder / f"sims/phi_{number}.fits").touch()
        return {"TT": sky[0]}

    assert run(folder, reconstruct=meddling)["done"].all()

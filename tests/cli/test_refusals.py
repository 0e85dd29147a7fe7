"""What cannot work ends with status 2 under a limit of 3 GB, and advice can be followed."""

import os
import shutil
import sys

import healpy as hp
import pytest
from made_files import observed_sky
from support import ROOT, campaign, command, compute

import lenssim
from lenssim.cli.app import app

NOT_UTF8 = os.fsdecode(b"caf\xe9")
FILES = ["--set=simulations.sky=sky_{n}.fits", "--set=simulations.potential=phi_{n}.fits"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["noise", "--set=spectra.lensed=long.txt"], "8000000 rows"),
        (["noise", "--set=spectra.lensed=wide.txt"], "the line is too long"),
        (["reconstruct", "sky.fits", "--lmax=16", "--nside=8192", "--out=x.fits"], "--nside 8192 needs"),
        (["run", "--lmax=3000"], "under its ulimit"),
        (["run", "--lmax=16", "--set=sky.lmax=20000"], "sky.lmax = 20000"),
        (["run", "--lmax=16", f"--out={NOT_UTF8}"], "not UTF-8"),
        (["noise", f"--set=experiment.beam={NOT_UTF8}.txt"], "not UTF-8"),
        (["run", "--realizations=10000000", *FILES], "lacks 1000 or more"),
        (["run", "--dry-run", "--realizations=2", *FILES], "lacks 2 of its files"),
        (["export", "--lmax=16", "--out=."], "estimates is not a writable folder"),
    ],
    ids=range(10),
)
def test_a_refusal_under_a_memory_limit(tmp_path, words, message):
    (tmp_path / "long.txt").write_text("2 1\n" * 8_000_000 if "long" in words[1] else "")
    (tmp_path / "wide.txt").write_text("2 1 " * 8_000_000 if "wide" in words[1] else "")
    (tmp_path / "estimates").touch()
    hp.write_alm(str(tmp_path / "sky.fits"), list(observed_sky(0, 16)))
    before = set(tmp_path.iterdir())
    assert message in command(*words, cwd=tmp_path, ulimit=3 << 30, status=2).stderr
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("chunk", ["cl_cross/c.0.0.0", "beam/c.0", "done/c.0"])
def test_a_chunk_that_cannot_be_read(tmp_path, chunk):
    """A link to itself, which root cannot read either."""
    store = shutil.copytree(ROOT / "tests/stores/format-1/plain.zarr", tmp_path / "store")
    (store / chunk).unlink()
    (store / chunk).symlink_to(store / chunk)
    with pytest.raises(lenssim.InputError, match="cannot be read"):
        lenssim.validate(store)


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
def test_a_campaign_beyond_its_control_group(tmp_path, monkeypatch):
    monkeypatch.setattr("lenssim.execution.clusters.local.cgroup_memory", lambda: 1e9)
    (tmp_path / "p.toml").write_text('memory = "8GB"')
    with pytest.raises(lenssim.InputError, match="this machine has"):
        app(["run", "--lmax=1000", f"--cluster={tmp_path}/p.toml", f"--out={tmp_path}/s"], standalone_mode=False)


def test_a_table_too_short_for_the_sky_blames_the_sky():
    with pytest.raises(lenssim.InputError, match=r"for the sky \(sky.lmax = 20000"):
        lenssim.simulate(campaign(sky={"lmax": 20000}))


def test_the_advice_for_band_powers_can_be_followed():
    fixed = campaign(4, 12, sky={"potential": "fixed"})
    with pytest.raises(lenssim.InputError, match=r'sky.potential = "random" and biases.pairs = true'):
        lenssim.band_powers(compute(fixed))
    assert "mean" in lenssim.band_powers(
        compute(fixed.with_settings({"sky.potential": "random", "biases.pairs": True}))
    )


@pytest.mark.parametrize(
    ("section", "settings"), [("variants", {"reconstruction.lmax": 8}), ("tracers", {"cross": "a", "power": "b"})]
)
def test_thousands_of_variants_or_tracers_are_refused_with_the_limit(section, settings):
    with pytest.raises(lenssim.InputError, match=f"has 2000 {section}, and may have 64"):
        lenssim.Campaign(**{section: {f"x{number}": settings for number in range(2000)}})


def test_a_run_that_is_stopped_before_it_has_a_store_promises_none(tmp_path, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("lenssim.cli.options.campaign_from", interrupted)
    with pytest.raises(lenssim.IncompleteRunError, match=r"Stopped\. No store was made"):
        app(["run", f"--out={tmp_path}/s.zarr"], standalone_mode=False)

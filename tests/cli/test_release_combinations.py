"""A release works with every kind of campaign and of data, or says what it lacks."""

import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import sacc
import xarray as xr
from releases import assert_whole, followed, measured_bands, recipes, reconstruct
from support import campaign, files_naming, random_alm, random_sky, realistic

import lenssim

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning"),
    pytest.mark.usefixtures("coarse_flat_sky"),
]

LMAX, BAND, NSIDE, SKIES = 8, 12, 8, 8
UNLENSED, TOTAL = realistic(BAND)
MASK = 1.0 * (hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2] > -0.6)
SPLITS = " ".join(f"--split {split}.fits" for split in range(4))
CHANNEL_SPLITS = " ".join(f"--split a={split}.fits --split b=b{split}.fits" for split in range(4))
FILES = {"sky": "sky_{n}.fits", "potential": "phi_{n}.fits"}
VARIANT = {"variants.short.reconstruction.lmax_phi": 7, "variants.short.experiment.mask": "wider.fits"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, whose name has spaces, with a team's skies, four splits and their coadd."""
    (folder := tmp_path / "the maker's own").mkdir()
    monkeypatch.chdir(folder)
    rng = np.random.default_rng(0)
    rms = 3000 * np.array([[1], [2**0.5], [2**0.5]]) / hp.nside2resol(NSIDE, arcmin=True)
    splits = hp.alm2map(random_sky(rng, BAND, TOTAL), NSIDE) + 2 * rms * rng.normal(size=(4, 3, len(MASK)))
    maps = {"mask": MASK, "wider": np.roll(MASK, 8), "sky": splits.mean(axis=0), "t": splits.mean(axis=0)[0]}
    for name, values in (maps | dict(enumerate(splits))).items():
        hp.write_map(f"{name}.fits", values, dtype=float)
    other = splits + 2 * rms * np.random.default_rng(1).normal(size=splits.shape)  # a noisier channel
    for name, values in ({"sky": other.mean(axis=0)} | dict(enumerate(other))).items():
        hp.write_map(f"b{name}.fits", values, dtype=float)
    for number in range(SKIES + 2):
        hp.write_alm(f"sky_{number}.fits", list(random_sky(rng, BAND, TOTAL)))
        hp.write_alm(f"phi_{number}.fits", random_alm(rng, BAND, UNLENSED.pp))
    return folder


def run(client, settings):
    base = campaign(SKIES, LMAX, sky={"lmax": BAND}, experiment={"noise_t": 3000, "mask": Path("mask.fits").absolute()})
    chosen = {"reconstruction.estimators": ["TT"], "biases.mean_field": 2}
    lenssim.run(base.with_settings(chosen | settings), Path("store").absolute(), client, progress=False)


def released(words, release="release"):
    reconstruct(f"{words} --units uK --bands 2,5,7 --release {release}")
    assert_whole(Path(release), Path.cwd())
    assert not files_naming(Path.cwd().parent, Path(release))
    return Path(release)


def cross_spectrum(release):
    """By the README, with the release's own map as the tracer."""
    hp.write_map(release / "tracer.fits", hp.alm2map(hp.read_alm(release / "kappa.fits"), NSIDE), dtype=float)
    hp.write_map(release / "footprint.fits", MASK, dtype=float)
    return followed(release, recipes(release)[0])["cross_spectrum"]


CASES = {
    "splits": ({"experiment.splits": 4}, f"sky.fits --store store {SPLITS}"),
    "splits and RDN0": ({"experiment.splits": 4}, f"sky.fits --store store {SPLITS} --rdn0 4"),
    "files behind the optimal filter": (
        {"simulations": FILES, "reconstruction.filter": "optimal"},
        "sky.fits --store store --rdn0 2",
    ),
    "channels with splits": (
        {"channels": {"a": {}, "b": {"noise_t": 4000}}, "experiment.splits": 4},
        f"--store store --channel a=sky.fits --channel b=bsky.fits {CHANNEL_SPLITS} --rdn0 2",
    ),
    "a marginalized error": ({"contaminants.gain": {"gain": 0.2, "marginalize": True}}, "sky.fits --store store"),
    "variants": (VARIANT, "sky.fits --store store"),
    "a variant alone": (VARIANT, "sky.fits --store store/variants/short"),
    "no polarization": ({"reconstruction.estimators": ["EE", "TT"], "first": 5}, "t.fits --store store"),
    "no mask": ({"experiment.mask": None, "biases": {"pairs": True}, "output.alms": True}, "sky.fits --store store"),
}


@pytest.mark.parametrize(("settings", "words"), CASES.values(), ids=CASES)
def test_the_readme_gives_the_band_powers_back(folder, client, settings, words):
    run(client, settings)
    release = released(f"{words} --simulations 3")
    found = followed(release, recipes(release)[1])["band_powers"]
    np.testing.assert_allclose(found, measured_bands(release), rtol=1e-4)
    assert np.isfinite(cross_spectrum(release)).all()
    measurement, readme = xr.load_dataset(release / "measurement.nc"), (release / "README.md").read_text()
    covariance = np.loadtxt(release / "covariance.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(covariance, measurement["covariance"][0].sel(estimator="TT"), rtol=1e-8)
    assert measurement.attrs["n0"] in readme
    assert ("contaminants.gain" in settings) == ("`marginalize`" in readme)
    assert ("--split" in words) == (release / "splits").exists()


def test_a_store_without_partners_gives_maps_and_theorys_noise_and_says_so(folder, client):
    run(client, {"biases.pairs": False, "experiment.mask_p": "wider.fits"})
    with pytest.warns(lenssim.LenssimWarning, match="The release has no band powers"):
        release = released("sky.fits --store store")
    origins = json.loads((release / "lenssim.json").read_text())["noise_columns"]
    assert {name for name in origins if name.startswith("N")} == {"N0_theory", "N1_theory"}
    assert "The release has no band powers" in (release / "README.md").read_text()
    assert (release / "mask_p.fits").exists()
    assert (cross_spectrum(release) > 0).all()


def assert_said_without_folders(words, folder):
    for text in (Path("release/README.md").read_text(), Path("out/page.html").read_text()):
        assert words in text
        assert "s own/" not in text
    assert not files_naming(folder.parent, Path("release")) + files_naming(folder.parent, Path("out"))


def test_messages_about_the_makers_files_lose_their_folders(folder, client):
    """The store has outlived a sky's file and its mask's, and the tracer has too much power."""
    ell = np.arange(BAND + 1)
    kappa = UNLENSED.pp[ell] * (ell * (ell + 1) / 2) ** 2
    for name, factor in (("cross", 1), ("power", 4)):
        np.savetxt(f"{name}.txt", np.column_stack([ell, factor * kappa])[2:])
    galaxies = {"cross": folder / "cross.txt", "power": folder / "power.txt"}
    run(client, {"simulations": FILES, "reconstruction.curl": True, "tracers.ck": galaxies})
    hp.write_map("bright.fits", hp.alm2map(random_alm(np.random.default_rng(1), BAND, 400 * kappa), NSIDE), dtype=float)
    Path("mask.fits").unlink()
    words = ["--store=store", "--units=uK", "--release=release", "--out=out", "--page=out/page.html"]
    reconstruct("sky.fits", f"--tracer=ck={folder}/bright.fits", *words)
    content = sacc.Sacc.load_fits("release/sacc.fits")
    assert content.get_tracer_combinations() == [("cmb_convergence", "cmb_convergence"), ("cmb_convergence", "ck")]
    assert_said_without_folders("bright.fits has", folder)
    Path("sky_3.fits").unlink()
    reconstruct("sky.fits", *words)
    assert_said_without_folders("files: sky_3.fits", folder)
    with pytest.raises(lenssim.InputError, match=r"sky_3\.fits"):
        reconstruct("sky.fits", *words, "--simulations=4")

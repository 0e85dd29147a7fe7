"""A data release, as someone without lenssim uses it."""

import json
import shutil
import signal
import subprocess
import sys
from contextlib import chdir
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import sacc
import xarray as xr
from releases import assert_whole, recipes, reconstruct
from support import files_naming, random_alm, random_sky, relative_error, store_bytes
from tracers import CAP, ELL, FOOTPRINTS, KAPPA, NSIDE, SCALE, SKY_LMAX, UNLENSED, spectra, survey, tracer, written

import lenssim
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.release import trusted_range

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")]

SKIES, STRENGTH = 32, 10
MAP = "sky.fits --store store --units uK --bands 4,12,21"
WHOLE = f"{MAP} --rdn0 4 --tracer galaxies.fits --dndz galaxies=nz.txt --simulations {SKIES}"
Z = np.linspace(0, 2, 21)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    """A survey with uneven noise, its data, and their release."""
    folder, rng = tmp_path_factory.mktemp("the-maker"), np.random.default_rng(0)
    strong, height = UNLENSED.replace(pp=STRENGTH * UNLENSED.pp), hp.pix2vec(NSIDE, np.arange(len(CAP)))[2]
    settings = {
        "spectra.unlensed": strong,
        "experiment.mask": written(folder / "cap.fits", CAP),
        "sky.lensing": "exact",
    }
    settings |= {"experiment.depth": {"file": written(folder / "hits.fits", 2 + height), "kind": "hits"}}
    settings |= {"biases": {"mean_field": 16, "share": 0.5}, "reconstruction.response": "lensed"}
    galaxies = tracer(folder, mask=FOOTPRINTS["middle"], strength=STRENGTH)
    lenssim.run(survey(SKIES, settings, galaxies, estimators=["GMV"]), folder / "store", client, progress=False)
    phi, (cross, power) = random_alm(rng, SKY_LMAX, strong.pp), spectra(0.8, STRENGTH)
    noise = np.radians(SCALE / 60) ** 2 * (ELL >= 0)
    sky = lenssim.lens_exact(random_sky(rng, SKY_LMAX, UNLENSED), phi)
    sky += random_sky(rng, SKY_LMAX, lenssim.Spectra(tt=noise, ee=2 * noise, bb=2 * noise))
    written(folder / "sky.fits", hp.alm2map(sky, NSIDE))
    signal = hp.alm2map(hp.almxfl(phi, ELL * (ELL + 1) / 2 * cross / np.where(KAPPA > 0, STRENGTH * KAPPA, 1)), NSIDE)
    written(folder / "galaxies.fits", signal + hp.alm2map(random_alm(rng, SKY_LMAX, (1 - 0.8**2) * power), NSIDE))
    np.savetxt(folder / "nz.txt", np.column_stack([Z, Z**2 * np.exp(-4 * Z)]))
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setattr("lenssim.theory.flat_n1.POINTS", 24)
        assert reconstruct(WHOLE, "--release=release", "--out=results", "--sacc=results/both.fits") == 0
    return folder


@pytest.fixture
def result(folder):
    return xr.load_dataset(folder / "results/phi_measurement.nc").squeeze()


def test_healpy_alone_follows_the_readme_to_the_band_powers_and_a_tracers_amplitude(folder, result, tmp_path):
    copy = shutil.copytree(folder / "release", tmp_path / "copy")
    assert_whole(copy, folder)
    shutil.copy(folder / "galaxies.fits", copy / "tracer.fits")
    written(copy / "footprint.fits", FOOTPRINTS["middle"])
    of_cross, of_power = recipes(copy)
    assert len(of_cross.splitlines()) == 10
    ending = "np.savez('found', cross_spectrum, band_powers); import sys; assert 'lenssim' not in sys.modules"
    subprocess.run([sys.executable, "-c", of_cross + of_power + ending], cwd=copy, check=True)
    cross, power = np.load(copy / "found.npz").values()
    np.testing.assert_allclose(power, result["band_power"], rtol=1e-4)
    modes = np.array([(2 * ELL + 1) * (low <= ELL) * (high >= ELL) for low, high in ((4, 11), (12, 21))])
    expected = modes @ spectra(0.8, STRENGTH)[0] / modes.sum(axis=1)
    weights = np.linalg.solve(result["tracer_covariance"], expected)
    amplitude, error = weights @ cross / (weights @ expected), float(result["tracer_amplitude_error"])
    # The recipe's factor has the error of one sky over the root of their number.
    assert abs(amplitude - result["tracer_amplitude"]) < 3.5 * error / SKIES**0.5 < 0.25
    assert abs(amplitude - 1) < 3.5 * error


def test_the_maps_add_up_and_the_noise_is_that_of_the_simulations(folder):
    release = folder / "release"
    kappa, whole, mean_field = (
        hp.read_alm(release / f"{name}.fits") for name in ("kappa", "kappa_with_mean_field", "mean_field")
    )
    assert relative_error(whole - mean_field, kappa) < 1e-12 < relative_error(whole, kappa)
    assert relative_error(kappa, hp.almxfl(hp.read_alm(folder / "results/phi.fits"), ELL * (ELL + 1) / 2)) < 1e-5
    np.testing.assert_allclose(hp.read_map(release / "mask.fits"), CAP, atol=1e-6)
    table = np.genfromtxt(release / "noise.csv", delimiter=",", names=True)
    # What is left of a simulated map without its true convergence times the mask squared is noise.
    left = []
    for n in range(SKIES):
        true = hp.alm2map(hp.read_alm(release / f"simulations/input_kappa_{n:04d}.fits"), NSIDE)
        left.append(hp.read_alm(release / f"simulations/kappa_{n:04d}.fits") - hp.map2alm(CAP**2 * true, lmax=24))
    left = np.array(left) - np.mean(left, axis=0)  # the error of the mean field, which all of them share
    noise = np.sum([hp.alm2cl(each)[2:] for each in left], axis=0) / (SKIES - 1) / np.mean(CAP**4)
    ratios = [np.average(noise / (table[n0] + table["N1_mc"]), weights=table["L"]) for n0 in ("N0_mc", "N0_theory")]
    assert ratios[0] == pytest.approx(1, abs=0.1)
    assert ratios[1] > 2


def test_the_release_says_where_its_numbers_come_from(folder, result):
    release = folder / "release"
    readme, record = (release / "README.md").read_text(), json.loads((release / "lenssim.json").read_text())
    assert list(record["noise_columns"]) == (release / "noise.csv").read_text().partition("\n")[0].split(",")
    assert "| `N1_mc` | N1: Monte Carlo, from 16 skies |" in readme
    for text in (readme, (release / "likelihood/lensing.dataset").read_text()):
        assert result.attrs["n0"] in text
    verdict, judged = json.loads((release / "verdict.json").read_text()), lenssim.validate(folder / "store")
    assert (verdict["verdict"], verdict["not_established"]) == (judged.verdict, list(judged.not_established))
    assert "**Use L = {} to {}.**".format(*verdict["trusted_L"]) in readme
    assert not files_naming(folder, folder / "results")


def test_bands_with_a_large_mean_field_or_an_unknown_response_are_not_trusted(folder):
    bands = BandSamples.of(xr.open_zarr(folder / "store"), [4, 12, 21])
    assert trusted_range(bands, 0) == (4, 21)
    mean_field = {"uncorrected": bands.samples["raw"] * [2.5, 1.5]}
    noisy = {"cross": bands.samples["cross"] * (1 + np.outer((-1) ** np.arange(SKIES), [0, 2])[:, None])}
    for faults, expected in ((mean_field, (12, 21)), (noisy, (4, 11)), (mean_field | noisy, None)):
        assert trusted_range(replace(bands, samples=bands.samples | faults), 0) == expected


def test_the_standard_sacc_file_has_what_firecrown_and_soliket_ask_for(folder, result):
    """benchmarks/release.py runs the two codes."""
    kappa = STRENGTH * KAPPA
    for file in ("release/sacc.fits", "results/both_standard.fits"):
        content = sacc.Sacc.load_fits(str(folder / file))
        assert content.metadata["n0"] == result.attrs["n0"]
        assert [each.quantity for each in content.tracers.values()] == ["cmb_convergence", "galaxy_density"]
        np.testing.assert_allclose(content.tracers["galaxies"].nz, Z**2 * np.exp(-4 * Z))
        theory = []
        for data_type, other, spectrum in (
            ("cmb_convergence_cl", "ck", kappa),
            ("cmbGalaxy_convergenceDensity_cl", "galaxies", spectra(0.8, STRENGTH)[0]),
        ):
            window = content.get_bandpower_windows(content.indices(data_type, ("ck", other)))
            np.testing.assert_allclose(window.weight.sum(axis=0), 1)
            theory += list(spectrum[window.values] @ window.weight)
        theirs = content.mean - theory
        ours = np.append(result["band_power"] - result["input"], result["tracer_band_power"] - result["tracer_input"])
        chi_squared = ours @ np.linalg.solve(result["joint_covariance"], ours)
        assert theirs @ np.linalg.solve(content.covariance.dense, theirs) == pytest.approx(chi_squared, rel=1e-5)
    windows = np.loadtxt(folder / "release/windows.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(kappa[: len(windows)] @ windows[:, 1:], result["input"], rtol=1e-5)
    covariance = np.loadtxt(folder / "release/covariance.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(covariance, result["covariance"], rtol=1e-8)


@pytest.mark.usefixtures("coarse_flat_sky")
def test_a_release_from_a_moved_store_on_a_cluster_has_the_same_bytes(folder, tmp_path, client, monkeypatch):
    monkeypatch.chdir(
        shutil.copytree(folder, tmp_path / "elsewhere", ignore=shutil.ignore_patterns("release", "results"))
    )
    reconstruct(WHOLE, "--release=again", f"--scheduler={client.scheduler.address}")
    assert store_bytes(tmp_path / "elsewhere/again") == store_bytes(folder / "release")


KILLED_AT = """
import os, sys
from lenssim.cli.app import main
from lenssim.files import output
from lenssim.theory import flat_n1

flat_n1.POINTS, last, move = 24, sys.argv.pop(), output.move_into_place
output.move_into_place = lambda staged, path: os.kill(os.getpid(), 9) if path.name == last else move(staged, path)
main()
"""


@pytest.mark.usefixtures("coarse_flat_sky")
def test_a_killed_release_resumes_and_keeps_the_users_files(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    (release := tmp_path / "release").mkdir()
    (release / "notes.txt").write_text("mine")
    words, times = [*WHOLE.split(), f"--release={release}"], []
    for last in ("kappa_0025.fits", "README.md"):
        done = subprocess.run([sys.executable, "-c", KILLED_AT, "reconstruct", *words, last], capture_output=True)
        assert done.returncode == -signal.SIGKILL, done.stderr
        assert not (release / "SHA256SUMS").exists()
        times.append((release / "simulations/kappa_0000.fits").stat().st_mtime_ns)
    reconstruct("", *words)
    assert times == [(release / "simulations/kappa_0000.fits").stat().st_mtime_ns] * 2
    assert (release / "notes.txt").read_text() == "mine"
    (release / "notes.txt").unlink()
    assert store_bytes(release) == store_bytes(folder / "release")


@pytest.mark.parametrize(
    "name",
    ["README.md", "mask.fits", "sacc.fits", "SHA256SUMS", "likelihood/windows/2.dat", "simulations/kappa_0003.fits"],
)
def test_a_file_that_the_user_has_changed_is_not_overwritten(folder, tmp_path, monkeypatch, name):
    monkeypatch.chdir(folder)
    copy = shutil.copytree(folder / "release", tmp_path / "copy")
    with (copy / name).open("a") as file:
        file.write("my own words")
    before = store_bytes(copy)
    with pytest.raises(lenssim.InputError, match=f"{name} is not from lenssim, or has been changed"):
        reconstruct(WHOLE, f"--release={copy}")
    assert store_bytes(copy) == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{MAP} --release new --blind", "--blind hides the map"),
        (f"{MAP} --release new --simulations 33", "the store's 32 finished skies"),
        (f"{MAP} --release release --simulations 4", "of an earlier release"),
        (f"{MAP} --release new --nside 16", "--nside is for the files of --out"),
        (f"{MAP} --release new --out new --quantity convergence", "also a file of the release"),
        (f"{MAP} --release new --likelihood new", "also a file of the release"),
        (f"{MAP} --release sky.fits", "not a writable folder"),
        (f"{MAP} --release new --dndz nz.txt", "no --tracer has that name"),
        (f"{MAP} --out new --tracer galaxies.fits --dndz galaxies=nz.txt", "goes into sacc files"),
        (f"{MAP} --out new --simulations 4", "Give its folder with --release"),
        (MAP, "Nothing says where"),
        ("sky.fits --release new", "--release needs a campaign's skies"),
    ],
    ids=range(12),
)
def test_bad_requests_are_refused_before_anything_is_written(folder, monkeypatch, words, message):
    monkeypatch.chdir(folder)
    with pytest.raises(lenssim.InputError, match=message):
        reconstruct(words)
    assert not list(folder.glob("new*"))
    assert (folder / "release/SHA256SUMS").exists()

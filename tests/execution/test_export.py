"""Skies that leave as FITS files, and come back."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from made_files import X, Z, healpix, saved
from support import ROOT, compute, files_naming, relative_error
from user_maps import reconstruct_with_store

import lenssim
from lenssim.analysis.band_powers import BandSamples, map_response
from lenssim.analysis.user_map import MapOptions
from lenssim.cli.app import app
from lenssim.files.parsing import parse_assignments

pytestmark = pytest.mark.slow


@pytest.fixture
def export(client, tmp_path, monkeypatch):
    """Exports a campaign file, and returns its campaign and the one that reads the skies back."""
    monkeypatch.chdir(tmp_path)

    def of(text, *words, back=True):
        (tmp_path / "ours.toml").write_text(f"realizations = 5\nfirst = 3\nreconstruction.lmax = 32\n{text}")
        app(
            ["export", "ours.toml", "--out=out", f"--scheduler={client.scheduler.address}", *words],
            standalone_mode=False,
        )
        assignments = parse_assignments([word.removeprefix("--set=") for word in words if word.startswith("--set=")])
        ours = lenssim.Campaign.from_toml("ours.toml", assignments)
        return ours, lenssim.Campaign.from_toml("out/campaign.toml", {"simulations.estimates": {}} if back else {})

    return of


SURVEY = """
sky.lensing = "exact"
biases.mean_field = 4
[experiment]
beam_fwhm = 120
mask = "mask.fits"
depth = "depth.fits"
"""
GROUND = "beam_fwhm_p = 150\nmask_p = { latitude = 10 }\nfourier_cut = { m = 2, ky = 3 }\n"


@pytest.mark.parametrize(
    ("text", "words", "tolerance"),
    [("", [], 1e-5), (SURVEY, [], 1e-5), (SURVEY, ["--nside=64"], 1e-4), (SURVEY + GROUND, [], 1e-5)],
    ids=range(4),
)
def test_read_back_a_campaign_equals_the_direct_one(export, tmp_path, text, words, tolerance):
    saved(tmp_path / "mask.fits", healpix({"MASK": np.clip(4 * abs(Z) - 1, 0, 1)}))
    saved(tmp_path / "depth.fits", healpix({"NOISE": 2 + X}, "uK arcmin"))
    direct, back = map(compute, export(text, *words))
    assert set(back.data_vars) == {*direct.data_vars, "cl_neighbours"}
    for name in (
        name for name in direct.data_vars if {"realization", "half"} & set(direct[name].dims) and name != "done"
    ):
        # N1 and the signal are small differences of two spectra of the size of N0.
        scale = direct["cl_n0" if name in ("cl_n1", "cl_signal") else name]
        assert np.linalg.norm(back[name] - direct[name]) <= tolerance * np.linalg.norm(scale), name


def test_healpy_reads_the_files_and_its_estimates_are_judged(export, tmp_path):
    direct = compute(export("output.alms = true\nexperiment.beam_fwhm = 120", "--estimator=TT")[0])
    beam = np.genfromtxt("out/spectra.csv", delimiter=",", names=True)["beam"]
    np.testing.assert_allclose(beam, hp.gauss_beam(np.radians(2), 32))
    for n in range(3, 8):
        power = hp.alm2cl(*[hp.read_alm(f"out/sky_{n:04}.fits", 2)] * 2) / beam**2
        assert relative_error(power, direct["cl_cmb"].sel(realization=n, spectrum="EE").values) < 1e-6
        hp.write_alm(f"out/estimates/TT_{n:04}.fits", direct["alm_estimate"].sel(realization=n, estimator="TT").values)
    judged = compute(lenssim.Campaign.from_toml("out/campaign.toml"))
    np.testing.assert_allclose(judged["cl_cross"][:, 0, 2:], direct["cl_cross"][:, 0, 2:], rtol=1e-6)
    assert not lenssim.validate(judged).failures
    assert fits.getval("out/phi_0003.fits", "QUANTITY") == "phi"


def test_an_export_resumes_extends_and_loses_nothing(export, tmp_path):
    export(text := "output.block_size = 2")
    out = tmp_path / "out"
    whole, kept = {path: path.read_bytes() for path in out.glob("*.fits")}, (out / "sky_0003.fits").stat().st_mtime_ns
    (out / "phi_0005.fits").unlink()
    (out / "sky_0007.fits").write_bytes(whole[out / "sky_0007.fits"][:-3000])
    export(text)
    assert {path: path.read_bytes() for path in out.glob("*.fits")} == whole
    assert export(text, "--realizations=6")[1].realizations == 6
    assert (out / "sky_0008.fits").exists()
    assert (out / "sky_0003.fits").stat().st_mtime_ns == kept
    edited = (out / "campaign.toml").read_text().replace('"phi"', '"convergence"')
    (out / "campaign.toml").write_text(edited)
    export(text, "--realizations=6")
    assert (out / "campaign.toml").read_text() == edited
    for words, message in (
        (["--seed=1"], "seed is 0"),
        (["--nside=16"], "it holds coefficients"),
        (["--nside=8"], "higher"),
    ):
        with pytest.raises(lenssim.InputError, match=message):
            export(text, "--realizations=6", *words)


def test_files_of_others_are_not_overwritten(export, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "sky_0003.fits").write_text("theirs")
    with pytest.raises(lenssim.InputError, match=r"it holds sky_0003.fits"):
        export("")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("experiment.splits = 4", []),
        ('reconstruction.filter = "optimal"', []),
        ('reconstruction.estimators = ["TT"]', ["--estimator=GMV", "--estimator=TT"]),
        ("sky.paired = true\nreconstruction.curl = true\nbiases.pairs = true", ["--nside=16"]),
        ("experiment.sources.depth = 5\nexperiment.sources.density = 0.1", ["--set=reconstruction.harden=u.txt"]),
        ("biases.mean_field = 2", ["--set=experiment.mask=mask.fits", "--set=experiment.beam=u.txt"]),
        ('experiment.beam = "u.txt"\nvariants.cut.experiment.mask = "mask.fits"', []),
    ],
    ids=[
        "splits",
        "optimal on a whole sky",
        "another estimator",
        "paired curl",
        "profile",
        "relative paths",
        "variant",
    ],
)
def test_what_is_exported_runs_wherever_the_folder_goes(export, tmp_path, text, words):
    saved(tmp_path / "mask.fits", healpix({"MASK": np.clip(4 * abs(Z) - 1, 0, 1)}))
    np.savetxt("u.txt", np.column_stack([np.arange(200), np.exp(-np.arange(200) / 900)]))
    export(text, *words)
    assert not files_naming(tmp_path, tmp_path / "out")
    moved = (tmp_path / "out").rename(tmp_path / "moved {n}")
    for name in ("mask.fits", "u.txt"):
        (tmp_path / name).unlink()
    back = lenssim.Campaign.from_toml(moved / "campaign.toml")
    for path, name in itertools.product(moved.glob("phi_*.fits"), back.simulations.estimates):
        shutil.copy(path, moved / "estimates" / path.name.replace("phi", name))
    assert lenssim.validate(compute(back)).realizations == 5


def test_skies_for_the_optimal_filter_keep_its_pixels(export):
    with pytest.raises(lenssim.InputError, match="pixels of nside 256"):
        export('experiment.mask.latitude = 20\nreconstruction.filter = "optimal"', "--nside=64")


@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
@pytest.mark.parametrize("kind", ["diagonal", "optimal"])
def test_a_campaigns_own_sky_given_as_a_users_map_gives_its_estimates(export, tmp_path, kind):
    saved(tmp_path / "mask.fits", healpix({"MASK": hp.ud_grade(np.clip(4 * abs(Z) - 1, 0, 1), 32)}, NSIDE=32))
    text = f'reconstruction.filter = "{kind}"\nreconstruction.estimators = ["TT", "EB"]\noutput.alms = true\n'
    text += 'biases = { mean_field = 0, pairs = false }\nexperiment = { mask = "mask.fits", noise_t = 30 }'
    direct, back = map(compute, export(text, "--estimator=EB", "--nside=32", "--set=sky.lmax=40"))
    for name in {"cl_cross", "cl_lensed", "cl_cmb", "cl_fisher"} & set(direct):
        assert relative_error(back[name].values, direct[name].values) < 2e-3, name
    found = reconstruct_with_store(Path("out/sky_0004.fits"), direct, MapOptions(), 0).estimates
    response = map_response(BandSamples.of(direct))
    for row, name in enumerate(("TT", "EB")):
        expected = direct["alm_estimate"].sel(realization=4, estimator=name).values
        assert relative_error(hp.almxfl(found[name], response[row]), expected * (direct["mode_l"].values > 0)) < 2e-3


@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
@pytest.mark.usefixtures("fewer_points_for_templates")
@pytest.mark.parametrize("setting", ["experiment.fourier_cut = { m = 2, ky = 3 }", 'reconstruction.filter = "optimal"'])
def test_a_campaigns_own_sky_given_as_a_users_map_gives_its_template(export, tmp_path, setting):
    saved(tmp_path / "hits.fits", healpix({"HITS": hp.ud_grade(np.where(Z > 0, 9.0, 1.0), 32)}, NSIDE=32))
    text = f'{setting}\nreconstruction.estimators = ["EB"]\nbiases.mean_field = 2\ndelensing.lmax = 10\n'
    text += 'sky.lmax = 40\nexperiment.depth = "hits.fits"\nexperiment.noise_t = 30'
    direct = compute(export(text, "--estimator=EB", back=False)[0])
    found = lenssim.measure(direct, "out/sky_0004.fits", progress=False)
    for name in ("cl_template", "cl_template_cross"):
        assert relative_error(found[name].values, direct[name].sel(realization=4).values) < 0.01, name


@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
def test_estimates_of_the_partner_skies_give_our_band_powers(export, tmp_path):
    text = 'sky.lensing = "exact"\nbiases.mean_field = 2\nexperiment.mask.latitude = 20\nexperiment.beam_fwhm = 0'
    ours, _ = export(text, "--estimator=EB", "--partners", back=False)
    reconstruct = lenssim.Reconstructor(*lenssim.assumed_spectra(ours), lmax=32)
    for path in Path("out").glob("sky_*.fits"):
        estimate = reconstruct(np.array(hp.read_alm(path, (1, 2, 3))))["EB"]
        hp.write_alm(f"out/estimates/{path.name.replace('sky', 'EB')}", estimate)
    theirs, direct = (lenssim.band_powers(compute(x)) for x in (lenssim.Campaign.from_toml("out/campaign.toml"), ours))
    for name in ("band_power", "n0", "n1", "coupling"):
        scale = float(direct["n0"].sel(estimator="EB").max())
        np.testing.assert_allclose(theirs[name], direct[name].sel(estimator=["EB"]), atol=1e-3 * scale)


def run_the_outside_pipeline(*options):
    script = ROOT / "workflows" / "outside_pipeline.sh"
    assert "import lenssim" not in script.with_suffix(".py").read_text()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(["sh", script, *options], env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert "No check failed" in done.stdout, done.stdout + done.stderr


def test_a_pipeline_of_other_peoples_code_is_judged(tmp_path, client, monkeypatch):
    """These few skies settle no band power. benchmarks/long_tests.py has more."""
    monkeypatch.chdir(tmp_path)
    options = ["--lmax=64", "--realizations=8", "--set=biases.mean_field=2"]
    run_the_outside_pipeline(*options, f"--scheduler={client.scheduler.address}")
    checks = {check.kind: check for check in lenssim.validate("exported.zarr").checks if check.overall}
    assert checks["correlation with ours"].value == pytest.approx(1, abs=1e-3)
    assert checks["debiased power"].status == "ok"

"""Masks, uneven noise, exact lensing and the Monte Carlo biases."""

import dask
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from distributed import get_task_stream
from skies import LMAX, X, Z, strong_lensing, written
from support import campaign, command, compute, random_alm, random_sky, standard_errors_from_zero

import lenssim

pytestmark = pytest.mark.slow

NSIDE = 128


@pytest.fixture(scope="module")
def survey(tmp_path_factory, client):
    """About 60% of the sky, with noise that varies threefold."""
    folder = tmp_path_factory.mktemp("survey")
    depth = written(folder / "depth.fits", 4 + 2 * X)
    experiment = {"mask": {"latitude": 19, "apodization": 10}, "depth": depth}
    settings = campaign(48, lmax=LMAX, spectra={"unlensed": strong_lensing()}, experiment=experiment)
    settings = settings.with_settings({"biases.mean_field": 48, "reconstruction.lmin": 20, "sky.lmax": 200})
    lenssim.run(settings, folder / "store", client, progress=False)
    return folder / "store"


def test_a_mask_of_ones_and_an_even_depth_give_the_full_sky(tmp_path):
    maps = {"mask": written(tmp_path / "m.fits", 1 + 0 * Z), "depth": written(tmp_path / "depth.fits", 7 + 0 * Z)}
    options = {"reconstruction": {"precision": "double"}, "biases": {"mean_field": 0, "pairs": False}}
    masked, full = (compute(campaign(2, experiment=x, **options)) for x in (maps, {"noise_t": 7.0}))
    for name in ("normalization", "noise", "cl_cross", "cl_lensed", "cl_control", "cl_cmb"):
        np.testing.assert_allclose(masked[name][..., 2:], full[name][..., 2:], rtol=1e-7)


def test_hits_give_the_same_pattern_as_depth(tmp_path):
    depth = 2 + X
    files = written(tmp_path / "depth.fits", depth), written(tmp_path / "hits.fits", 900 / depth**2)
    noise = float(np.sqrt(np.mean(depth**2)))
    a, b = (lenssim.simulate(campaign(experiment={"depth": file, "noise_t": noise})) for file in files)
    np.testing.assert_allclose(a.noise_pattern, b.noise_pattern, rtol=1e-6)
    np.testing.assert_allclose(a.cl_noise, b.cl_noise, rtol=1e-6)


def test_exact_lensing_takes_the_first_order_campaigns_sky_and_potential():
    """With a potential this weak the two differ at second order only."""
    weak = strong_lensing().replace(pp=1e-8 * strong_lensing().pp)
    options = {"spectra": {"unlensed": weak, "lensed": weak}, "reconstruction": {"precision": "double"}}
    first, exact = (compute(campaign(2, sky={"lensing": name}, **options)) for name in ("first-order", "exact"))
    np.testing.assert_array_equal(exact.cl_input, first.cl_input)
    np.testing.assert_allclose(exact.cl_cmb[..., 2:], first.cl_cmb[..., 2:], rtol=1e-6)


def test_foregrounds_enter_the_sky_and_the_theory(tmp_path):
    (tmp_path / "fg.txt").write_text("l Dl_TT Dl_BB\n" + "".join(f"{ell} 900 0.1\n" for ell in range(99)))
    dataset = compute(campaign(16, lmax=64, experiment={"foreground": tmp_path / "fg.txt"}))
    assert not lenssim.validate(dataset).failures
    assert (dataset.cl_cmb.sel(spectrum="BB", ell=slice(10, None)).mean("realization") > 1e-4).all()


def test_held_out_band_powers_recover_the_input(survey):
    assert 0.55 < float((xr.open_zarr(survey).mask ** 2).mean()) < 0.65
    result, powers = lenssim.validate(survey, tolerance=0.2), lenssim.band_powers(survey).sel(estimator="MV")
    assert result.verdict == "pass"
    assert {check.status for check in result.checks if check.kind == "held-out response"} == {"measured"}
    assert {check.status for check in result.checks if check.kind == "held-out band power"} == {"ok"}
    assert (abs(powers["mean"] - powers.input) < 4 * powers.error).all()
    assert (powers.error < powers.input / 10).all()
    assert (np.linalg.eigvalsh(powers.covariance) > 0).all()


def test_without_the_mean_field_that_check_fails(survey):
    dataset = xr.open_zarr(survey).load()
    dataset["cl_corrected"][:] = np.einsum("riiL->riL", dataset.cl_lensed)
    result = lenssim.validate(dataset)
    assert result.verdict == "fail"
    assert {check.kind for check in result.failures} == {"held-out band power"}


def test_monte_carlo_n0_is_the_analytic_noise_on_the_full_sky_and_n1_the_excess():
    dataset = compute(campaign(24, lmax=96, spectra={"unlensed": strong_lensing()}, biases={"pairs": True}))
    noise = np.einsum("iiL->iL", dataset.noise)[:, 2:]
    assert (standard_errors_from_zero((dataset.cl_n0.values[..., 2:] / noise - 1).mean(axis=-1)) < 4).all()
    assert standard_errors_from_zero((dataset.cl_n1.values[:, 4, 2:] / noise[4]).mean(axis=-1)) > 5
    assert not lenssim.validate(dataset).failures


def test_realization_dependent_n0_follows_the_datas_power():
    """For data with 1 + ε times the power, N0 is (1 + ε)² and RDN0 is 1 + 2ε times the simulations'."""
    settings = campaign(24, lmax=96, biases={"pairs": True})
    dataset, sky = compute(settings), random_sky(np.random.default_rng(0), 96, lenssim.assumed_spectra(settings)[1])
    plain, louder = (lenssim.realization_dependent_n0(dataset, sky * scale) for scale in (1, 1.1))
    n0 = dataset.cl_n0.mean("realization")
    np.testing.assert_allclose(louder + n0, 1.21 * (plain + n0), rtol=1e-4)
    # One sky's own power, from about 96² modes, scatters by 1.5%, and counts twice.
    np.testing.assert_allclose((plain / n0)[:, 20:].mean("L"), 1, atol=4 * 2 * 0.015)


def test_realization_dependent_n0_is_made_on_the_current_client(client):
    settings = campaign(10, lmax=24, biases={"pairs": True})
    dataset, sky = compute(settings), random_sky(np.random.default_rng(0), 24, lenssim.assumed_spectra(settings)[1])
    with dask.config.set(scheduler=client), get_task_stream(client) as stream:
        on_workers = lenssim.realization_dependent_n0(dataset, sky)
    assert sum("remade" in str(task["key"]) for task in stream.data) == 2
    np.testing.assert_array_equal(on_workers, lenssim.realization_dependent_n0(dataset, sky))


def test_reconstruct_applies_a_stores_corrections_to_a_map(survey, tmp_path):
    rng, spectra, dataset = np.random.default_rng(1), strong_lensing(), xr.open_zarr(survey)
    phi = random_alm(rng, 200, spectra.pp)
    sky = lenssim.lens_first_order(random_sky(rng, 200, spectra), phi)
    maps = hp.alm2map(sky, NSIDE, fwhm=np.radians(4 / 60))
    x, _, z = hp.pix2vec(NSIDE, np.arange(maps.shape[1]))
    maps += rng.normal(size=maps.shape) * [[1], [2**0.5], [2**0.5]] * (4 + 2 * x) / hp.nside2resol(NSIDE, arcmin=True)
    maps[:, abs(z) < 0.2] = hp.UNSEEN
    command("reconstruct", written(tmp_path / "sky.fits", maps), "--store", survey, "--rdn0", 16, "--out", tmp_path)
    estimate = hp.read_alm(tmp_path / "phi.fits")
    # The estimator sees the convergence times the mask squared.
    kappa = np.arange(LMAX + 1) * np.arange(1.0, LMAX + 2) / 2
    seen = hp.alm2map(hp.almxfl(hp.resize_alm(phi, 200, 200, LMAX, LMAX), kappa), 256) * dataset.mask.values**2
    seen, estimate = hp.map2alm(seen, lmax=LMAX), hp.almxfl(estimate, kappa)
    ratios = (hp.alm2cl(estimate, seen) / hp.alm2cl(seen))[10:100]
    assert standard_errors_from_zero(ratios - 1) < 4 < standard_errors_from_zero(ratios - 0.8)
    bands = np.genfromtxt(tmp_path / "phi_band_powers.csv", delimiter=",", names=True)
    assert (abs(bands["C_MV"] - bands["input_kappakappa"]) < 4 * bands["error_MV"]).all()
    assert (bands["C_MV"] > 3 * bands["error_MV"]).any()
    assert "band_powers" in lenssim.figures(survey)


@pytest.mark.parametrize(
    ("setting", "values", "message"),
    [
        ("mask", 5 + Z, "a mask lies between 0 and 1"),
        ("mask", 0 * Z, "next to no sky"),
        ("depth", Z, "Give positive noise or hits"),
        ("depth", 2 + Z, r"experiment\.depth\.kind"),
    ],
    ids=range(4),
)
def test_bad_footprints_are_explained(tmp_path, setting, values, message):
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.simulate(campaign(experiment={setting: written(tmp_path / "map.fits", values)}))

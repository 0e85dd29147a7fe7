"""What a user says of a map, and what a store's analyses assume of it, must agree."""

import re

import healpy as hp
import numpy as np
import pytest
from support import command, compute, random_sky
from tracers import CAP, LENSED, NSIDE, SCALE, UNLENSED, survey, written

import lenssim

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")]

BANDS = [4, 14, 24]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    """With a store, a map like its skies, and that map under the mask."""
    folder, rng = tmp_path_factory.mktemp("declared"), np.random.default_rng(0)
    settings = {"sky.lensing": "exact", "reconstruction.response": "lensed", "biases.pairs": True}
    settings |= {"experiment.mask": written(folder / "mask.fits", CAP), "biases.mean_field": 2}
    settings |= {"variants.noisy.experiment.noise_t": 300.0 * SCALE, "variants.low.reconstruction.lmax": 28}
    lenssim.run(survey(8, settings, estimators=["TT"]), folder / "store", client, progress=False)
    maps = hp.alm2map(random_sky(rng, 48, LENSED), NSIDE)
    maps += rng.normal(size=maps.shape) * SCALE * [[1], [2**0.5], [2**0.5]] / hp.nside2resol(NSIDE, arcmin=True)
    written(folder / "raw.fits", maps)
    written(folder / "masked.fits", maps * CAP)
    return folder


def test_the_normalization_of_each_estimator_takes_the_masks_of_its_own_legs(tmp_path):
    strong = {"spectra.unlensed": UNLENSED.replace(pp=10 * UNLENSED.pp), "biases.mean_field": 0, "biases.pairs": True}
    settings = survey(16, strong, {"experiment.mask_p": written(tmp_path / "mask.fits", CAP), "biases.share": 0.5})
    dataset = compute(settings)
    by_band = lenssim.band_powers(dataset, bands=[10, 24])["normalization"]
    raw = (dataset["cl_cross"].mean("realization") / dataset["cl_input"].mean("realization"))[0, 10:].mean()
    assert raw < 0.5
    assert by_band.item() == pytest.approx(raw.item() / np.mean(CAP**2), rel=0.05)


def test_a_masked_map_is_warned_of_once_and_can_be_declared(folder, tmp_path):
    words = ["reconstruct", folder / "masked.fits", "--store", folder / "store", "--bands", "4,14,24", "--units", "uK"]
    assert command(*words, "--out", tmp_path / "twice").stderr.count("--masked or with MASKED = T") == 1
    assert "masked already" not in command(*words, "--masked", "--out", tmp_path / "once").stderr
    declared = lenssim.measure(folder / "store", folder / "masked.fits", bands=BANDS, units="uK", masked=True)
    in_csv = np.genfromtxt(tmp_path / "once/phi_band_powers.csv", delimiter=",", names=True)["C_TT"]
    np.testing.assert_allclose(in_csv, declared["band_power"][0, 0], rtol=1e-5)
    raw = lenssim.measure(folder / "store", folder / "raw.fits", bands=BANDS, units="uK")
    assert abs(declared["amplitude"] - raw["amplitude"])[0, 0] < 0.02 * raw["amplitude_error"][0, 0]


@pytest.mark.parametrize("flag", ["--seed", "--realizations"])
def test_a_store_takes_no_flag_that_would_change_its_skies(folder, tmp_path, flag):
    words = ["reconstruct", folder / "raw.fits", "--store", folder / "store", "--out", tmp_path, flag, 4]
    assert flag in command(*words, status=2).stderr


def test_a_variant_with_other_noise_than_the_map_is_left_out_and_not_blamed(folder):
    result = lenssim.measure(folder / "store", folder / "raw.fits", bands=BANDS, units="uK", rdn0=np.int64(2))
    assert result["variant"].values.tolist() == ["baseline", "low"]
    assert not result["failed"].any()
    assert re.search(r"its own experiment\.noise_t.* TT power is 0\.", result["why_not"].sel(test="noisy").item())
    assert "The variant noisy is left out" in result.attrs["warnings"]

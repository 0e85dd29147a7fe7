"""What a user says of a map, and what a store's analyses assume of it, must agree."""

import healpy as hp
import numpy as np
import pytest
from support import compute, random_sky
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
    assert by_band.item() == pytest.approx(raw / np.mean(CAP**2), rel=0.05)

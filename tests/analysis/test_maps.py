"""The normalization of a user's maps, and their pixels."""

import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap
from support import campaign, compute, random_sky, realistic, relative_error

from lenssim.analysis.band_powers import BandSamples, map_response
from lenssim.cli.app import app


def test_the_normalization_follows_monte_carlo_without_a_step_and_fades_where_that_is_noisy():
    """The planted response is 10% low, which the first three bands measure to 1% and the last two not at all."""
    dataset = compute(campaign(4, 16, reconstruction={"estimators": ["TT"], "lmax_phi": 32}))
    bands = BandSamples.of(dataset, [2, 4, 7, 12, 20, 32])
    given = np.ones((100, 1, 5)) * (bands.matrix @ dataset["cl_input_expected"].values)
    noise = np.random.default_rng(0).normal(size=given.shape) * [0.1, 0.1, 0.1, 30, 30]

    def response(true):
        samples = {"input": given, "cross": given * (true + noise)}
        return map_response(BandSamples(bands.fixed, np.arange(100), samples, bands.limits))[0]

    np.testing.assert_allclose(response(0.9)[3:10], 0.9, atol=0.025)
    assert abs(np.diff(response(0.9)[4:])).max() < 0.01
    assert abs(response(0.9)[30] - 1) < 0.05
    np.testing.assert_array_equal(response(1.0), dataset["response_expected"][0])


@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
def test_a_car_map_gives_car_maps_on_its_own_pixels(tmp_path):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(3))
    sky = curvedsky.alm2map(random_sky(np.random.default_rng(0), 24, realistic(24)[1]), enmap.zeros((3, *shape), wcs))
    enmap.write_map(str(tmp_path / "sky.fits"), sky)
    words = ["reconstruct", str(tmp_path / "sky.fits"), "--lmax=24", "--quantity=convergence", f"--out={tmp_path}"]
    for _ in range(2):  # the second replaces the first's files
        app(words, standalone_mode=False)
    for hdu in (0, 5):
        image = enmap.read_map(str(tmp_path / "kappa_car.fits"), hdu=hdu)
        np.testing.assert_allclose(image.posmap(), sky.posmap(), atol=1e-9)
        assert relative_error(curvedsky.map2alm(image, lmax=24), hp.read_alm(tmp_path / "kappa.fits", hdu + 1)) < 1e-4

"""A map's CMB spectra against those of its store's skies, and those skies against the real one."""

import re
import warnings

import healpy as hp
import numpy as np
import pytest
from support import campaign, compute, random_sky

import lenssim
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.map_power import StoredPower
from lenssim.files.sky import UserSky
from lenssim.theory.spectra import from_rows

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("map power")]

LMAX = 160


@pytest.fixture(scope="module")
def stored():
    """Its skies end at l = 320, and so have a fifth of the real lensed BB."""
    settings = {"sky": {"lensing": "exact"}, "reconstruction": {"estimators": ["TT", "EB"], "lmin": 20}}
    dataset = compute(campaign(16, LMAX, **settings))
    return StoredPower(dataset, BandSamples.of(dataset))


def real_sky(stored, seed=0):
    return random_sky(np.random.default_rng(seed), LMAX, from_rows(stored.dataset["cl_total"].values))


def warnings_of(stored, alm, estimator="TT", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lenssim.LenssimWarning)
        stored.warn_of_map(UserSky("sky", alm, True, None, "uK", "cosmo", False, ""), alm, estimator, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_real_skies_are_seldom_warned_of(stored):
    assert sum(bool(warnings_of(stored, real_sky(stored, seed))) for seed in range(200)) <= 2


def test_a_gain_of_three_per_cent_is_warned_of_with_its_effect(stored):
    """N0 goes as the fourth power of the gain."""
    message = warnings_of(stored, 1.03 * real_sky(stored))
    assert re.search(r"TT power is 1\.0\d\d times that of the store's skies at l = \d+–\d+, which is [\d.]+σ", message)
    low, share = re.search(r"Without --rdn0 that raises the TT band power at L = (\d+).* (\d+)% of", message).groups()
    band = [limits[0] for limits in stored.bands.limits].index(int(low))
    noise, signal = (
        stored.bands.matrix[band] @ x for x in (stored.bands.fixed.variance[0], stored.dataset.cl_input_expected.values)
    )
    assert int(share) / 100 == pytest.approx((1.03**4 - 1) * noise / signal, rel=0.5)


def test_removed_fourier_modes_are_warned_of(stored):
    message = warnings_of(stored, real_sky(stored) * (hp.Alm.getlm(LMAX)[1] > 6))
    assert "TT power is 0." in message
    assert "lowers" in message


def test_a_blind_warning_gives_nothing_that_follows_the_lensing_amplitude(stored):
    assert "BB" in warnings_of(stored, 1.5 * real_sky(stored))
    assert not re.search("BB|band power", warnings_of(stored, 1.5 * real_sky(stored), blind=True))


def test_a_band_limit_is_warned_of_for_the_estimators_that_it_biases(stored):
    with pytest.warns(lenssim.LenssimWarning, match=r"sky.lmax = 320.* 0\.[12]\d of the real .* raises the EB band"):
        stored.warn_of_band_limit("EB")
    with warnings.catch_warnings(action="error"):
        stored.warn_of_band_limit("TT")

"""A map's CMB spectra against those of its store's skies, and those skies against the real one."""

import re

import healpy as hp
import numpy as np
import pytest
from support import campaign, compute, random_sky

from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.map_power import StoredPower, _far_from_skies
from lenssim.files.sky import UserSky
from lenssim.theory.spectra import from_rows

pytestmark = pytest.mark.slow

LMAX = 160


@pytest.fixture(scope="module")
def stored():
    """Its skies end at l = 200, and so have little of the real lensed BB."""
    settings = {"sky": {"lensing": "exact", "lmax": 200}, "reconstruction": {"estimators": ["TT", "EB"], "lmin": 20}}
    dataset = compute(campaign(16, LMAX, **settings))
    return StoredPower(dataset, BandSamples.of(dataset))


def real_sky(stored, seed=0):
    return random_sky(np.random.default_rng(seed), LMAX, from_rows(stored.dataset["cl_total"].values))


def warnings_of(stored, alm, estimator="TT", **options):
    return stored.against_map(
        UserSky("sky", alm, True, None, "uK", "cosmo", frozenset(), ""), alm, estimator, **options
    )


def test_false_alarms_are_as_rare_as_stated_even_with_four_skies():
    """Each try has a store of its own. At a stated tenth, enough of them occur to be counted."""
    modes, rng = 2 * np.arange(65) + 1, np.random.default_rng(0)
    tries = rng.chisquare(modes, (2000, 5, len(modes))) / modes
    alarms = np.mean([_far_from_skies(power, np.array(skies), 0 * power, 0.1) is not None for power, *skies in tries])
    assert 0.06 < alarms < 0.1 + 2 * (0.09 / len(tries)) ** 0.5


def test_a_real_sky_may_have_the_power_that_the_band_limit_takes_from_the_stores(stored):
    assert hp.alm2cl(real_sky(stored)[2])[20:].mean() > 2 * stored.spectra[:, 2, 20:].mean()
    assert sum(bool(warnings_of(stored, real_sky(stored, seed))) for seed in range(200)) <= 2


def test_a_gain_of_three_per_cent_is_warned_of_with_its_effect(stored):
    """N0 goes as the fourth power of the gain. The sky has the very power of the store's, so chance adds nothing."""
    assert "TT power is 1.0" in warnings_of(stored, 1.03 * real_sky(stored))
    scales = np.sqrt(stored.spectra.mean(axis=0)[:3] / hp.alm2cl(sky := real_sky(stored))[:3].clip(1e-30))
    message = warnings_of(stored, 1.03 * np.array(list(map(hp.almxfl, sky, scales))))
    assert re.search(r"TT power is 1\.06\d times that of the store's skies at l = \d+–\d+, which is [\d.]+σ", message)
    low, share = re.search(r"Without --rdn0 that raises the TT band power at L = (\d+).* (\d+)% of", message).groups()
    band = [limits[0] for limits in stored.bands.limits].index(int(low))
    noise, signal = (
        stored.bands.matrix[band] @ x for x in (stored.bands.fixed.variance[0], stored.dataset.cl_input_expected.values)
    )
    assert int(share) / 100 == pytest.approx((1.03**4 - 1) * noise / signal, rel=0.05)


def test_removed_fourier_modes_are_warned_of(stored):
    message = warnings_of(stored, real_sky(stored) * (hp.Alm.getlm(LMAX)[1] > 6))
    assert "TT power is 0." in message
    assert "lowers" in message


def test_a_blind_warning_gives_nothing_that_follows_the_lensing_amplitude(stored):
    assert "BB" in warnings_of(stored, 1.5 * real_sky(stored))
    assert not re.search("BB|band power", warnings_of(stored, 1.5 * real_sky(stored), blind=True))


def test_a_band_limit_is_warned_of_for_the_estimators_that_it_biases(stored):
    assert re.search(r"sky.lmax = 200.* 0\.0\d of the real .* raises the EB band", stored.against_real_sky("EB"))
    assert not stored.against_real_sky("TT")


def test_more_lensing_is_named_as_a_cause_of_excess_bb(stored):
    assert "more lensing" in warnings_of(stored, real_sky(stored) * [[1], [1], [1.5]])
    assert "more lensing" not in warnings_of(stored, real_sky(stored) * [[1.1], [1], [1]])

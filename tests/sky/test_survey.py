"""Masks and uneven noise."""

import healpy as hp
import numpy as np
import pytest
from support import error_at_each_ell, random_sky, relative_error

from lenssim.sky.survey import Survey
from lenssim.sphere.transforms import make_transform

BAND, LMAX = 100, 80
BEAM = hp.gauss_beam(0.02, BAND)


def inputs(count):
    """A sharp mask and a rough pattern, neither with any symmetry, then signal and noise."""
    rng = np.random.default_rng(0)
    skies = np.array([random_sky(rng, BAND) for _ in range(2 * count)], "c8")
    return (rng.random(12 * 16**2) > 0.3) * 1.0, rng.uniform(0.3, 3, 12 * 8**2), skies[:count], skies[count:]


@pytest.mark.parametrize("name", ["batched", "ducc0"])
def test_a_smooth_footprint_against_healpy(name):
    x, y, z = hp.pix2vec(256, np.arange(12 * 256**2))
    mask, pattern, (_, _, signal, noise) = (2 + x + z) / 4, 1 + y * z, inputs(1)
    maps = [hp.alm2map([hp.almxfl(alm, BEAM) for alm in sky[0].astype(complex)], 256) for sky in (signal, noise)]
    whole = hp.map2alm(mask * (maps[0] + pattern * maps[1]), lmax=BAND + 3, iter=2)  # iterations need the whole band
    expected = np.array([hp.resize_alm(alm, BAND + 3, BAND + 3, LMAX, LMAX) for alm in whole])
    found = Survey(mask, pattern, BEAM, LMAX, make_transform(name, 1))(signal, noise)[0]
    assert relative_error(np.array([hp.almxfl(alm, BEAM) for alm in found]), expected) < 2e-5


@pytest.mark.parametrize(("masked", "uneven"), [(True, True), (True, False), (False, True)])
def test_batched_against_double_precision_and_in_parts(masked, uneven):
    mask, pattern, signal, noise = inputs(2)
    batched, double = (
        Survey(mask if masked else None, pattern if uneven else None, BEAM, LMAX, make_transform(name, 1))
        for name in ("batched", "ducc0")
    )
    expected = double(signal.astype(complex), noise.astype(complex))
    for found in (batched(signal, noise), batched(signal) + batched(None, noise)):
        for a, b in zip(found.reshape(6, -1), expected.reshape(6, -1), strict=True):
            assert error_at_each_ell(a, b).max() < 1e-5


def test_batch_and_threads_change_no_bit():
    mask, pattern, signal, noise = inputs(5)
    one, three = (Survey(mask, pattern, BEAM, LMAX, make_transform("batched", threads)) for threads in (1, 3))
    np.testing.assert_array_equal(three(signal[3:4], noise[3:4]), one(signal, noise)[3:4])

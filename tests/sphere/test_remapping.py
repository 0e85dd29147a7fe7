"""The batched remapping against ducc0's non-uniform transforms, with which it shares only the grid."""

import numpy as np
import pytest
from support import error_at_each_ell, random_alm, random_sky, realistic, relative_error

import lenssim
from lenssim.sphere.transforms import make_transform

UNLENSED = realistic(2)[0]


def skies_and_potentials(count, lmax_sky, lmax_phi, spectra=None, strength=1):
    rng = np.random.default_rng(0)
    skies = np.array([random_sky(rng, lmax_sky, spectra) for _ in range(count)], "c8")
    return skies, np.array([strength * random_alm(rng, lmax_phi, UNLENSED.pp) for _ in range(count)], "c8")


@pytest.mark.parametrize(
    ("lmax_sky", "lmax_phi", "lmax", "strength"),
    [(200, 200, 200, 1), (30, 250, 20, 30), (9, 4, 14, 2000), (2, 1, 2, 1), (64, 8, 64, 0)],
    ids=["real", "orders that alias", "radians of deflection", "smallest", "no deflection"],
)
def test_white_skies_with_b_modes(lmax_sky, lmax_phi, lmax, strength):
    skies, potentials = skies_and_potentials(2, lmax_sky, lmax_phi, strength=strength)
    found, expected = (make_transform(name, 1).remap(skies, potentials, lmax) for name in ("batched", "ducc0"))
    for a, b in zip(found.reshape(6, -1), expected.reshape(6, -1), strict=True):
        assert error_at_each_ell(a, b).max() < 1e-5


def test_real_spectra():
    """B is made of E, and so carries E's rounding."""
    skies, potentials = skies_and_potentials(2, 260, 260, UNLENSED)
    together = lenssim.lens_exact(skies, potentials, lmax=200, precision="single")
    alone = lenssim.lens_exact(skies[1], potentials[1], lmax=200, precision="single")
    assert not np.array_equal(together[1], alone)  # or the batch did not take the batched path
    assert max(error_at_each_ell(together[1, field], alone[field]).max() for field in range(2)) < 1e-5
    assert np.linalg.norm(together[1, 2] - alone[2]) < 1e-6 * np.linalg.norm(alone[1])
    assert relative_error(alone, lenssim.lens_exact(skies[1], 0 * potentials[1], lmax=200)) > 1e-3


def test_batch_threads_and_work_space_change_no_bit():
    skies, potentials = skies_and_potentials(9, 70, 70, strength=10)
    skies[4, 2] = 0  # alone, this sky takes the path without B
    together = make_transform("batched", 1).remap(skies, np.concatenate([potentials, -potentials]), 60)
    np.testing.assert_array_equal(make_transform("batched", 1).remap(skies[4:5], potentials[4:5], 60), together[4:5])
    np.testing.assert_array_equal(make_transform("batched", 3).remap(skies, -potentials, 60), together[9:])
    np.testing.assert_array_equal(make_transform("batched", 1, 1).remap(skies[:3], potentials[:3], 60), together[:3])

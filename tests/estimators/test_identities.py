"""Properties that hold for any sky."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FIVE, random_alm, random_sky, relative_error, toy_spectra

import lenssim

seeds, lmaxes = st.integers(0, 2**32), st.integers(6, 40)
factors = st.floats(0.1, 10) | st.floats(-10, -0.1)
angles = st.floats(0, 2 * np.pi)


def reconstructor(rng, lmax, **options):
    response, total = (lenssim.Spectra(**spectra) for spectra in toy_spectra(rng, lmax))
    return lenssim.Reconstructor(response, total, lmax=lmax, **options)


def turned(alm, angle):
    return alm * np.exp(-1j * angle * hp.Alm.getlm(hp.Alm.getlmax(alm.shape[-1]))[1])


@given(seeds, lmaxes, lmaxes, factors)
def test_the_change_by_lensing_is_bilinear(seed, lmax, lmax_phi, factor):
    rng = np.random.default_rng(seed)
    (a, b), (p, q) = [random_sky(rng, lmax) for _ in "ab"], [random_alm(rng, lmax_phi) for _ in "pq"]

    def change(sky, phi):
        return lenssim.lens_first_order(sky, phi) - sky

    assert relative_error(change(a + factor * b, p), change(a, p) + factor * change(b, p)) < 1e-12
    assert relative_error(change(a, p + factor * q), change(a, p) + factor * change(a, q)) < 1e-12


@given(seeds, lmaxes, factors)
def test_estimates_are_quadratic(seed, lmax, factor):
    rng = np.random.default_rng(seed)
    a, b = random_sky(rng, lmax), random_sky(rng, lmax)
    for plus, minus, one, other in reconstructor(rng, lmax)([a + factor * b, a - factor * b, a, b]).values():
        assert relative_error(plus + minus, 2 * one + 2 * factor**2 * other) < 1e-11


@given(seeds, lmaxes, angles)
def test_rotation_about_the_pole(seed, lmax, angle):
    rng = np.random.default_rng(seed)
    sky, phi = random_sky(rng, lmax), random_alm(rng, lmax)
    lensed = lenssim.lens_first_order(turned(sky, angle), turned(phi, angle))
    assert relative_error(lensed, turned(lenssim.lens_first_order(sky, phi), angle)) < 1e-12
    for plain, rotated in reconstructor(rng, lmax)([sky, turned(sky, angle)]).values():
        assert relative_error(rotated, turned(plain, angle)) < 1e-11


@given(seeds, angles, angles)
def test_any_rotation(seed, psi, theta):
    def rotated(alm):
        alm = alm.copy()
        hp.rotate_alm(alm, psi, theta, 0.3)
        return alm

    rng = np.random.default_rng(seed)
    sky = random_sky(rng, 20)
    for plain, moved in reconstructor(rng, 20, curl=True)([sky, [rotated(field) for field in sky]]).values():
        assert relative_error(moved, rotated(plain)) < 1e-10


@given(seeds, lmaxes)
def test_negating_b_flips_tb_and_eb_only(seed, lmax):
    rng = np.random.default_rng(seed)
    sky = random_sky(rng, lmax)
    estimates = reconstructor(rng, lmax)([sky, sky * [[1], [1], [-1]]])
    for name in FIVE:
        assert relative_error(estimates[name][1], (-1 if "B" in name else 1) * estimates[name][0]) < 1e-12


@given(seeds, lmaxes)
def test_minimum_variance_is_the_least_noisy(seed, lmax):
    noise = reconstructor(np.random.default_rng(seed), lmax).theory.noise.values[:, :, 2:]
    assert (noise[5, 5] <= np.einsum("iiL->iL", noise)[:5] * (1 + 1e-12)).all()
    assert (np.linalg.eigvalsh(noise[:5, :5].T) > 0).all()


def test_estimators_without_response_get_no_weight():
    response, total = toy_spectra(rng := np.random.default_rng(0), 20)
    response["te"] = 0 * response["te"]
    spectra = lenssim.Spectra(**response), lenssim.Spectra(**total)
    reconstruct = lenssim.Reconstructor(*spectra, lmax=20, lmax_t=8, lmax_phi=40)
    theory, estimates = reconstruct.theory, reconstruct(random_sky(rng, 20))
    assert not theory.mv_weight.sel(estimator=["TE", "TB"]).any()
    assert not estimates["TE"].any()
    assert np.isinf(theory.normalization.sel(estimator="TT", L=slice(17, None))).all()
    assert np.isfinite(theory.noise.sel(estimator="MV", other="MV", L=slice(0, 39))).all()
    assert np.isfinite(estimates["MV"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lenssim.lens_first_order(np.zeros((3, 9), complex), np.zeros(10, complex)), "9"),
        (lambda: lenssim.lens_first_order(np.zeros((2, 10), complex), np.zeros(10, complex)), r"\(2, 10\)"),
        (lambda: lenssim.lens_first_order(np.zeros((2, 3, 10), complex), np.zeros((3, 10), complex)), "batch"),
        (lambda: lenssim.Spectra(tt=[0, 0, 4], ee=[0, 0, 1], te=[0, 0, 3]), "l = 2"),
        (lambda: lenssim.Spectra(tt=[0, 0, 1, np.nan]), "l = 3"),
        (lambda: reconstructor(np.random.default_rng(0), 8)(np.zeros((3, 10), complex)), "ends at l = 3"),
        (lambda: reconstructor(np.random.default_rng(0), 8, te="best"), '"separable" or "optimal"'),
        (lambda: reconstructor(np.random.default_rng(0), 8, lmax_phi=17), "16 or less"),
        (lambda: reconstructor(np.random.default_rng(0), 8, precision="half"), '"single" or "double"'),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(lenssim.InputError, match=message):
        call()

import numpy as np
import pytest
from support import FIVE, realistic, relative_error, standard_errors_from_zero

import lenssim

SIDE, PIXEL, LMAX = 64, 8.0, 1200
WAVE = 2 * np.pi * np.fft.fftfreq(SIDE, np.radians(PIXEL / 60))
ELL, ANGLE = np.hypot(WAVE, WAVE[:, None]), np.arctan2(WAVE[:, None], WAVE)
AREA = (SIDE * np.radians(PIXEL / 60)) ** 2


def draw(rng, count, spectra):
    """T, Q, U maps and φ."""
    tt, ee, bb, te, pp = (
        np.interp(ELL, np.arange(spectra.lmax + 1), getattr(spectra, name), right=0) * (ELL > 0)
        for name in ("tt", "ee", "bb", "te", "pp")
    )
    white = np.fft.fft2(rng.normal(size=(4, count, SIDE, SIDE))) * SIDE / np.sqrt(AREA)
    slope = te / np.where(tt > 0, tt, 1)
    t, b, phi = white[0] * tt**0.5, white[2] * bb**0.5, white[3] * pp**0.5
    e = slope * t + white[1] * (ee - slope * te) ** 0.5
    q, u = e * np.cos(2 * ANGLE) - b * np.sin(2 * ANGLE), e * np.sin(2 * ANGLE) + b * np.cos(2 * ANGLE)
    return np.fft.ifft2(np.stack([t, q, u], axis=1)).real, np.fft.ifft2(phi).real


def power(a, b):
    return (np.fft.fft2(a) * np.fft.fft2(b).conj()).real * AREA / SIDE**4


@pytest.fixture(scope="module")
def patch():
    response, total = realistic(LMAX + 1)
    reconstruct = lenssim.FlatReconstructor(response, total, shape=(SIDE, SIDE), pixel=PIXEL, lmax=LMAX)
    return response.up_to(LMAX + 1), total, reconstruct


def test_lensing_of_a_plane_wave():
    y, x = np.mgrid[:16, :24] * np.radians(PIXEL / 60)
    kx, ky = 2 * np.pi / np.radians(PIXEL / 60) * np.array([3 / 24, 2 / 16])
    maps, phi = np.array([1, 2, 3])[:, None, None] * np.sin(kx * x + ky * y), 1e-6 * np.cos(kx * x)
    change = np.array([1, 2, 3])[:, None, None] * -1e-6 * kx**2 * np.sin(kx * x) * np.cos(kx * x + ky * y)
    assert relative_error(lenssim.lens_flat(maps, phi, pixel=PIXEL) - maps, change) < 1e-12


@pytest.mark.slow
def test_monte_carlo_response(patch):
    response, _, reconstruct = patch
    maps, phi = draw(np.random.default_rng(0), 100, response)
    plus, minus = (reconstruct(lenssim.lens_flat(maps, sign * phi, pixel=PIXEL)) for sign in (1, -1))
    for name in (*FIVE, "MV"):
        weight = (ELL > 0) * (ELL < 1000) / reconstruct.theory.noise.sel(estimator=name, other=name).values
        cross, auto = ((power(x, phi) * weight).sum(axis=(1, 2)) for x in ((plus[name] - minus[name]) / 2, phi))
        assert standard_errors_from_zero(cross - auto) < 4, name
        assert standard_errors_from_zero(cross - 1.15 * auto) > 4, name


@pytest.mark.slow
def test_monte_carlo_noise(patch):
    _, total, reconstruct = patch
    estimates, noise = reconstruct(draw(np.random.default_rng(0), 200, total)[0]), reconstruct.theory.noise
    used = (ELL > 0) & (ELL < 1000)
    for a in (*FIVE, "MV"):
        for b in (*FIVE, "MV"):
            scale = np.sqrt(noise.sel(estimator=a, other=a) * noise.sel(estimator=b, other=b)).values[used]
            excess = (power(estimates[a], estimates[b])[:, used] - noise.sel(estimator=a, other=b).values[used]) / scale
            assert standard_errors_from_zero(excess.mean(axis=1)) < 4, (a, b)


def test_flat_noise_is_the_full_skys_limit():
    response, total = realistic(1500)
    ell = np.array([300, 600, 1200])
    flat = lenssim.flat_noise(response, total, L=ell, lmax=1500)
    full = lenssim.reconstruction_noise(response, total, lmax=1500).sel(L=ell)
    np.testing.assert_allclose(flat.normalization * ell / (ell + 1), full.normalization, rtol=0.015)

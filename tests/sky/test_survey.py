"""Masks, uneven noise, holes and Fourier cuts."""

import healpy as hp
import numpy as np
import pytest
from support import error_at_each_ell, random_sky, relative_error

from lenssim.sky.holes import numbered_holes
from lenssim.sky.survey import Survey
from lenssim.sphere.transforms import make_transform
from lenssim.theory.cuts import Cut
from lenssim.theory.instrument import Footprint

BAND, LMAX = 100, 80
BEAM = hp.gauss_beam(0.02, BAND)


def survey(mask, pattern, name, threads=1, cut=None, **more):
    beams = np.array([BEAM] * 3)
    return Survey(Footprint(mask, pattern, **more), beams, cut or Cut(LMAX), make_transform(name, threads))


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
    found = survey(mask, pattern, name)(signal, noise)[0]
    assert relative_error(np.array([hp.almxfl(alm, BEAM) for alm in found]), expected) < 2e-5


@pytest.mark.parametrize(("masked", "uneven"), [(True, True), (True, False), (False, True)])
def test_batched_against_double_precision_and_in_parts(masked, uneven):
    mask, pattern, signal, noise = inputs(2)
    batched, double = (
        survey(mask if masked else None, pattern if uneven else None, name) for name in ("batched", "ducc0")
    )
    expected = double(signal.astype(complex), noise.astype(complex))
    for found in (batched(signal, noise), batched(signal) + batched(None, noise)):
        for a, b in zip(found.reshape(6, -1), expected.reshape(6, -1), strict=True):
            assert error_at_each_ell(a, b).max() < 1e-5


@pytest.mark.parametrize("whole_maps", [False, True])
def test_batch_and_threads_change_no_bit(whole_maps):
    mask, pattern, signal, noise = inputs(5)
    more = {"cut": Cut(LMAX, 3, 7), "holes": numbered_holes(discs(32), LMAX)} if whole_maps else {}
    one, three = (survey(mask, pattern, "batched", threads, **more) for threads in (1, 3))
    np.testing.assert_array_equal(three(signal[3:4], noise[3:4]), one(signal, noise)[3:4])


def discs(nside):
    """True within 6° of a few points."""
    centres = hp.ang2vec(np.array([0.9, 1.3, 2.0]), np.array([0.0, 2.0, 4.0]))
    return (centres @ hp.pix2vec(nside, np.arange(12 * nside**2))).max(axis=0) > np.cos(np.radians(6))


@pytest.mark.parametrize("name", ["batched", "ducc0"])
def test_two_masks_and_a_fourier_cut_against_pixell(name):
    """On a CAR map of the whole sphere, k_x is m, and k_y is even."""
    from pixell import curvedsky, enmap

    def masks(z, x):
        return np.array([(1 - z**2) ** 2 * (2 + x) / 3, (1 - z**2) ** 2 * (2 + z) / 3])

    _, _, (signal,), _ = inputs(1)
    image = enmap.zeros((3, 540, 1080), enmap.fullsky_geometry(shape=(540, 1080), variant="fejer1")[1])
    curvedsky.alm2map(np.array([hp.almxfl(alm, BEAM) for alm in signal.astype(complex)]), image)
    latitude, longitude = image.posmap()
    modes = np.fft.fft2(image * masks(np.sin(latitude), np.cos(latitude) * np.cos(longitude))[[0, 1, 1]])
    modes[:, abs(2 * np.fft.fftfreq(540, 1 / 540)) < 9] = modes[:, :, abs(np.fft.fftfreq(1080, 1 / 1080)) < 4] = 0
    expected = curvedsky.map2alm(enmap.ndmap(np.fft.ifft2(modes).real, image.wcs), lmax=LMAX)

    x, _, z = hp.pix2vec(128, np.arange(12 * 128**2))
    mask, mask_p = masks(z, x)
    found = survey(mask, None, name, cut=Cut(LMAX, 4, 9), mask_p=mask_p)(signal[None])[0]
    assert relative_error(np.array([hp.almxfl(alm, BEAM) for alm in found]), expected) < 2e-3


@pytest.mark.parametrize("name", ["batched", "ducc0"])
def test_holes_against_a_plane_fitted_on_fine_pixels(name):
    nside, rng = 256, np.random.default_rng(1)
    numbers, directions = numbered_holes(discs(32), LMAX), np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    fine = hp.ud_grade(numbers, nside)
    sky = random_sky(rng, BAND) * np.exp(-hp.Alm.getlm(BAND)[0] / 15)
    whole = hp.alm2map([hp.almxfl(alm, BEAM) for alm in sky], nside)
    filled = whole.copy()
    for hole in (1, 2, 3):
        centre = directions[:, fine == -hole].mean(axis=1)
        east = np.cross([0, 0, 1], centre)
        plane = np.column_stack([np.ones(len(fine)), directions.T @ east, directions.T @ np.cross(centre, east)])
        filled[:, fine == hole] = (
            plane[fine == hole] @ np.linalg.lstsq(plane[fine == -hole], whole[:, fine == -hole].T)[0]
        ).T
    found = survey(None, None, name, holes=numbers)(sky[None].astype("c8"))[0]
    untouched = np.array([hp.resize_alm(alm, BAND, BAND, LMAX, LMAX) for alm in sky])
    change = np.array([hp.almxfl(alm, BEAM) for alm in found - untouched])
    assert (
        relative_error(change, hp.map2alm(filled - whole, lmax=LMAX, iter=0)) < 0.15
    )  # the points differ at the edges

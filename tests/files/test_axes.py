"""Depth and coefficients with more axes than a map or a row has."""

import healpy as hp
import numpy as np
import pytest
from made_files import car_image, observed_sky, saved

import lenssim
from lenssim.files.depth import read_depth
from lenssim.files.lensing import read_lensing
from lenssim.files.sky import MapOptions, read_sky
from lenssim.files.sources import DepthSource, LensingSource

LMAX = 32
ALM = observed_sky(0, LMAX)
ELL, M = hp.Alm.getlm(LMAX)
SQUARE = np.zeros((3, LMAX + 1, LMAX + 1), complex)
SQUARE[:, ELL, M] = ALM

INVERSE_VARIANCE = np.outer(np.cos(np.radians(np.arange(-85, 90, 10))), np.linspace(3000, 4000, 36))
SHARES = np.array([1, 0.5, 0.4])
MATRIX = np.diag(SHARES) + 0.01 * (1 - np.eye(3))


def depth(tmp_path, factors, **cards):
    image = car_image(np.multiply.outer(factors, INVERSE_VARIANCE), BUNIT="uK^-2", **cards)
    return read_depth(DepthSource(file=str(saved(tmp_path / "ivar.fits", image))))[0]


@pytest.mark.parametrize(
    ("factors", "cards"),
    [
        (SHARES, {"CTYPE3": "STOKES"}),
        (SHARES[::-1], {"CTYPE3": "STOKES", "CRVAL3": 3, "CDELT3": -1}),
        (SHARES[None], {"CTYPE3": "STOKES", "CTYPE4": "FREQ"}),
        (np.append(SHARES, 0.1)[:, None], {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}),
        (MATRIX, {}),
        (MATRIX[None], {}),
        (MATRIX, {"CTYPE3": "STOKES", "CTYPE4": "STOKES"}),
    ],
    ids=range(7),
)
def test_the_depth_is_that_of_temperature(tmp_path, factors, cards):
    np.testing.assert_array_equal(depth(tmp_path, factors, **cards), depth(tmp_path, 1.0))


def test_three_channels_of_three_planes_are_no_matrix(tmp_path):
    with pytest.raises(lenssim.InputError, match=r"experiment\.depth\.column"):
        depth(tmp_path, np.outer([1, 2, 3], SHARES))


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        SQUARE.swapaxes(1, 2),
        np.where(np.tri(LMAX + 1), SQUARE, np.nan)[None],
        dict(zip(["blm", "elm", "tlm"], SQUARE[::-1], strict=True)),
    ],
    ids=["a[l, m]", "a[m, l]", "NaN where m > l", "one for each field"],
)
def test_coefficients_in_a_square(tmp_path, content):
    np.testing.assert_array_equal(read_sky(saved(tmp_path / "alm", content), LMAX, MapOptions()).alm, ALM)


def test_a_full_square_is_refused(tmp_path):
    with pytest.raises(lenssim.InputError, match=r"or as a\[l, m\]"):
        read_sky(saved(tmp_path / "alm", SQUARE + SQUARE.swapaxes(1, 2)), LMAX, MapOptions())


@pytest.mark.parametrize(("low", "high", "value"), [(2, 7, np.nan), (30, 32, np.inf)])
@pytest.mark.parametrize("write", [hp.write_alm, np.save])
def test_multipoles_at_which_an_estimate_is_not_finite_are_named(tmp_path, low, high, value, write):
    write(path := tmp_path / "estimate.npy", np.where((low <= ELL) & (high >= ELL), value, ALM[0]))
    with pytest.raises(lenssim.InputError, match=f"from l = {low} to {high}. Write zeros"):
        read_lensing(path, LensingSource(file=str(path)), "simulations.estimates.EB", "EB", LMAX, LMAX, whole_sky=False)

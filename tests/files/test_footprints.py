"""Masks and maps of depth in other people's layouts."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from made_files import NSIDE, PIXELS, X, Z, healpix, inputs, no_warning, noted, saved

import lenssim
from lenssim.files.pixels import mask_weights
from lenssim.sphere.healpix import HealpixPixels

CUTS = {f"GAL{kept:03}": (abs(Z) > 1 - kept / 100).astype("u1") for kept in (20, 40, 60, 70, 80, 90, 97, 99)}
MASK = CUTS["GAL070"] * 1.0
NESTED = hp.nest2ring(NSIDE, PIXELS)
PLANCK = healpix({name: cut[NESTED] for name, cut in CUTS.items()}, ORDERING="NESTED")
LEVEL = 40 + 12 * X
RMS = LEVEL / hp.nside2resol(NSIDE, arcmin=True)


@pytest.fixture
def footprint(tmp_path):
    def of(setting, content, **options):
        source = {"file": saved(tmp_path / "map.fits", content), **options}
        return inputs(**{f"experiment__{setting}": source}).footprint

    return of


MASKS = {
    "a column by name": (PLANCK, {"column": "GAL070"}),
    "a column by number": (PLANCK, {"column": 4}),
    "equal columns": (healpix({"TMASK": MASK, "PMASK": MASK}), {}),
    "WMAP": (healpix({"TEMPERATURE": 0 * MASK, "N_OBS": MASK[NESTED]}, ORDERING="NESTED"), {}),
    "no NSIDE": (healpix({"MASK": MASK}, NSIDE=None), {}),
    "BAD_DATA": (healpix({"MASK": np.where(MASK, 1.0, -9999)}, BAD_DATA=-9999.0), {}),
    "listed pixels": (healpix({"PIX": PIXELS[MASK > 0], "MASK": MASK[MASK > 0]}), {}),
    "npy": (MASK > 0, {}),
}


@pytest.mark.parametrize("form", MASKS)
def test_each_form_of_a_mask(footprint, form):
    with no_warning():
        np.testing.assert_array_equal(footprint("mask", MASKS[form][0], **MASKS[form][1]).mask, MASK)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PLANCK, {}, "several masks: GAL020 keeps 19.9%.*GAL099.*experiment.mask.column"),
        (PLANCK, {"column": "GAL050"}, "Give one of GAL020"),
        (healpix({"TMASK": MASK, "PMASK": CUTS["GAL040"]}), {}, "TMASK keeps 70.*PMASK keeps 40"),
        ([healpix({"M": MASK}, EXTNAME="INT"), healpix({"M": CUTS["GAL040"]}, EXTNAME="POL")], {}, "INT:M.*POL:M"),
        (healpix({"MASK": 1.06 * MASK}), {}, "runs from 0 to 1.06"),
        (healpix({"MASK": MASK}, ORDERING=None), {}, "RING or NESTED"),
    ],
    ids=range(6),
)
def test_a_doubtful_mask_is_refused(footprint, content, options, message):
    with pytest.raises(lenssim.InputError, match=f"map.fits.*{message}"):
        footprint("mask", content, **options)


def test_a_ringing_mask_is_clipped(footprint, caplog):
    smoothed = hp.smoothing(MASK, fwhm=np.radians(2), lmax=128)
    with noted(caplog, "is clipped"):
        np.testing.assert_allclose(footprint("mask", healpix({"MASK": smoothed})).mask, smoothed.clip(0, 1), atol=1e-7)


COVARIANCE = {name: x * RMS**2 for name, x in {"II": 1, "IQ": 0, "IU": 0, "QQ": 2, "QU": 0, "UU": 2}.items()}
DEPTHS = {
    "mK arcmin": (healpix({"NOISE": LEVEL / 1e3}, "mK arcmin"), {}),
    "mK arcmin, and a kind": (healpix({"NOISE": LEVEL / 1e3}, "mK arcmin"), {"kind": "noise"}),
    "K_CMB.rad": (healpix({"NOISE": np.radians(LEVEL / 60) / 1e6}, "K_CMB.rad"), {}),
    "muK-arcmin in BUNIT": (healpix({"T": LEVEL}, BUNIT="muK-arcmin"), {}),
    "uK/pixel": (healpix({"NOISE": RMS}, "uK/pixel"), {}),
    "covariance": (healpix(COVARIANCE, "uK^2"), {}),
    "Planck": (healpix({"HITS": PIXELS % 7 + 1, "II_COV": RMS**2 / 1e12}, "(K_CMB)^2"), {"column": "II_COV"}),
    "inverse variance": (healpix({"IVAR": RMS**-2}, "1/uK^2"), {}),
    "units as a setting": (RMS**-2, {"units": "uK^-2"}),
}


@pytest.mark.parametrize("form", DEPTHS)
def test_each_form_of_a_depth_map(footprint, form):
    with no_warning():
        found = footprint("depth", DEPTHS[form][0], **DEPTHS[form][1])
    np.testing.assert_allclose(found.level * found.pattern, LEVEL, rtol=1e-6)


def test_bad_data_in_a_depth_map_is_unobserved(footprint):
    found = footprint("depth", healpix({"NOISE": np.where(MASK, LEVEL, 9e9)}, "uK arcmin", BAD_DATA=9e9))
    np.testing.assert_array_equal(found.mask, MASK)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (healpix({"NOISE": LEVEL}, "furlongs"), "'furlongs', which is not understood"),
        (healpix({"NOISE": RMS}, "uK"), "'uK', which does not settle"),
        (healpix({"NOISE": LEVEL}, "uK_RJ arcmin"), "no thermodynamic"),
        (healpix({"VARIANCE": RMS**2}), "seems to hold a variance"),
        (healpix({"NOISE_90": LEVEL, "NOISE_150": 2 * LEVEL}, "uK arcmin"), "NOISE_90, NOISE_150"),
    ],
    ids=range(5),
)
def test_a_doubtful_depth_map_is_refused(footprint, content, message):
    with pytest.raises(lenssim.InputError, match=f"map.fits.*{message}"):
        footprint("depth", content)


def test_stripes_of_latitude_are_not_taken_for_the_other_ordering(footprint):
    with no_warning():
        assert footprint("mask", healpix({"MASK": (np.sin(50 * Z) > 0) * 1.0})).mask.mean() == pytest.approx(0.5, 0.01)


def test_a_mask_that_is_coarser_than_the_map_gets_no_negative_weight():
    for seed in range(10):
        axis = np.random.default_rng(seed).normal(size=3)
        height = axis @ hp.pix2vec(16, np.arange(12 * 16**2)) / np.linalg.norm(axis)
        mask = np.clip(5 * abs(height) - 2, 0, 1).astype(np.float32)
        assert mask_weights(Path("sky"), np.ones((1, 12 * 64**2)), HealpixPixels(64), mask).min() == 0

"""Beams, transfer functions, holes and footprints: names beat positions, and a refusal says what the setting takes."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from made_files import BEAM, ELL, LMAX, NSIDE, PIXELS, Z, extension, healpix, inputs, saved, text_table

import lenssim
from lenssim.campaign.simulations import NoiseFiles

BEAM_P = BEAM**2
DEGREE, ORDER = hp.Alm.getlm(LMAX)
T, E, B = (1 - np.exp(-(1 + ORDER) / width) for width in (9, 5, 2))


@pytest.mark.parametrize(
    ("header", "columns"),
    [("l T E B", (BEAM, BEAM_P, BEAM_P)), ("l b_pol b_temp", (BEAM_P, BEAM)), ("l EE TT", (BEAM_P, BEAM))],
)
def test_each_beam_takes_its_own_column(tmp_path, header, columns):
    path = text_table(tmp_path / "beams.txt", header, ELL, *columns)
    found = inputs(experiment__beam=path, experiment__beam_p=path).beams
    np.testing.assert_allclose(found[:, 2:], np.array([BEAM, BEAM_P, BEAM_P])[:, 2 : LMAX + 1])


@pytest.mark.parametrize(
    ("header", "options", "key"), [("", {}, "column"), ("l T E", {"column": 7}, "column"), ("l T E^2", {}, "squared")]
)
def test_a_refusal_of_the_beam_of_polarization_names_its_setting(tmp_path, header, options, key):
    path = text_table(tmp_path / "beams.txt", header, ELL, BEAM, BEAM_P)
    with pytest.raises(lenssim.InputError, match=rf"experiment\.beam_p\.{key}"):
        _ = inputs(experiment__beam_p={"file": path, **options}).beams


def test_noise_by_its_exact_heading_and_with_no_factor(tmp_path):
    path = text_table(tmp_path / "noise.txt", "l N[90] N[150] 1e6*N[220]", ELL, *np.outer([2e-5, 1e-5, 30], ELL >= 0))
    assert inputs(experiment__noise_tt={"file": path, "column": "N[150]"}).noise.tt[50] == 1e-5
    with pytest.raises(lenssim.InputError, match=r"'1e6\*N\[220\]' .* holds a factor"):
        _ = inputs(experiment__noise_tt={"file": path, "column": 4}).noise
    with pytest.raises(lenssim.InputError, match=r"N\[90\], N\[150\].*experiment\.noise_tt\.column"):
        _ = inputs(experiment__noise_tt=path).noise


def coefficients(values, name):
    return extension({"index": DEGREE * (DEGREE + 1) + ORDER + 1, "real": values, "imag": 0 * values}, EXTNAME=name)


TRANSFERS = {
    "named arrays": {"bb": B, "ee": E, "tt": T},
    "longer names": {"filter_E": E, "filter_T": T, "filter_B": B},
    "rows": np.array([T, E, B]),
    "numbered arrays": {"arr_0": T, "arr_1": E, "arr_2": B},
    "real columns": extension({"B": B, "T": T, "E": E}),
    "named extensions": [coefficients(E, "ALM_E"), coefficients(B, "ALM_B"), coefficients(T, "ALM_T")],
    "unnamed extensions": [coefficients(x, None) for x in (T, E, B)],
    "an image": fits.ImageHDU(np.array([T, E, B])),
}


@pytest.mark.parametrize("form", TRANSFERS)
def test_each_form_of_a_transfer_function(tmp_path, form):
    found = inputs(experiment__transfer=saved(tmp_path / "transfer", TRANSFERS[form])).transfer
    np.testing.assert_allclose(found, [T, E, B], rtol=1e-6)


def test_one_set_of_real_factors_serves_all_fields(tmp_path):
    found = inputs(experiment__transfer=saved(tmp_path / "transfer", extension({"FILTER": T}))).transfer
    np.testing.assert_allclose(found, [T, T, T], rtol=1e-6)


@pytest.mark.parametrize(
    ("setting", "content", "cause"),
    [
        ("transfer", {"tt": T, "ee": E, "te": B}, "tt, ee, te, which are not T, E and B"),
        ("transfer", {"one": T, "two": E, "three": B}, "not T, E and B"),
        ("transfer", extension({"ell": ELL[:300], "T": BEAM[:300]}), "not one number for each l and m"),
        ("transfer", BEAM, "not one number for each l and m"),
        ("transfer", healpix({"T": Z}), "is a map"),
        ("transfer", None, "not a FITS or NumPy file"),
        ("holes", extension({"RA": Z[:9], "DEC": Z[:9]}), "a table of RA, DEC"),
        ("holes", None, "not a FITS or NumPy file"),
        ("mask", healpix({"M": Z}, PIXTYPE="HEALSPARSE"), "a HealSparse map"),
    ],
    ids=range(9),
)
def test_a_file_of_something_else_is_told_what_the_setting_takes(tmp_path, setting, content, cause):
    path = text_table(tmp_path / "other", "l T", ELL, BEAM) if content is None else saved(tmp_path / "other", content)
    with pytest.raises(lenssim.InputError, match=rf"{cause}.*experiment\.{setting} takes") as refusal:
        getattr(inputs(**{f"experiment__{setting}": path}), "transfer" if setting == "transfer" else "footprint")
    assert "[spectra]" not in str(refusal.value)


DISTANCES = np.degrees(
    np.arccos(hp.ang2vec(*hp.pix2ang(NSIDE, [3000, 30000])) @ hp.pix2vec(NSIDE, PIXELS) * (1 - 1e-12))
)


def test_holes_that_are_tapered_outward_keep_their_zeros(tmp_path):
    tapered = ((DISTANCES.min(axis=0) - 2) / 4).clip(0, 1)
    found = inputs(experiment__holes=saved(tmp_path / "holes", healpix({"M": tapered}))).footprint.holes
    np.testing.assert_array_equal(found, DISTANCES.min(axis=0) <= 2)


@pytest.mark.parametrize("floor", [0.2, 0.7])
def test_a_hole_that_is_nowhere_zero_is_not_lost(tmp_path, floor):
    degraded = np.where(DISTANCES[0] < 3, 0, np.where(DISTANCES[1] < 1, floor, 1))
    with pytest.raises(lenssim.InputError, match="is not 0 and 1: 1 of its 2 holes are nowhere 0"):
        _ = inputs(experiment__holes=saved(tmp_path / "holes", healpix({"M": degraded}))).footprint


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("column", "nside", "nest", "kind"), [("HPIX", "NSIDE", "NEST", int), ("HPXPIXEL", "HPXNSIDE", "HPXNEST", bool)]
)
def test_a_footprint_with_the_keywords_of_galaxy_surveys(tmp_path, nested, column, nside, nest, kind):
    inside = PIXELS[Z > 0.5]
    columns = {column: hp.ring2nest(NSIDE, inside) if nested else inside, "FRACGOOD": Z[inside]}
    path = saved(tmp_path / "footprint", extension(columns, **{nside: NSIDE, nest: kind(nested)}))
    np.testing.assert_allclose(inputs(experiment__mask=path).footprint.mask, Z * (Z > 0.5), rtol=1e-6)


def test_the_number_of_a_split_may_be_padded():
    assert NoiseFiles(file="noise_{n:03d}_{split:02d}.fits").of_split(3).path(7).name == "noise_007_03.fits"

"""The headings of a table of A_L and N_L."""

import numpy as np
import pytest
from made_files import text_table
from support import campaign, compute

import lenssim
from lenssim.files.prediction import read_prediction

L = np.arange(2.0, 21)
NOISE = 1e-7 / L**4
TO_KAPPA = (L * (L + 1) / 2) ** 2


def noise_of(tmp_path, header, *columns):
    return read_prediction(text_table(tmp_path / "mine.txt", header, L, *columns), 20).noise[frozenset({"EB"})][2:]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("L N_EB N_EB(curl)", [NOISE, NOISE / 2]),
        ("L N0_EB[omega] N0_EB", [NOISE / 2, NOISE]),
        ("L N0_EB N1_EB N32_EB", [NOISE, NOISE / 100, NOISE / 1000]),
        ("L N_0_EB N2_EB", [NOISE, NOISE / 100]),
        ("L N_EB[kappa]", [NOISE * TO_KAPPA]),
        ("L N_EB(deflection)", [NOISE * L * (L + 1)]),
        ("L N^{(1)}_{EB} N^{(0)}_{EB} N^{(3/2)}_{EB}", [NOISE / 100, NOISE, NOISE / 1000]),
        ("L N_EB_curl N_EB N_EB[error]", [NOISE / 2, NOISE, NOISE / 10]),
    ],
    ids=range(8),
)
def test_other_curves_and_quantities_are_not_taken_for_the_noise_of_phi(tmp_path, header, columns):
    np.testing.assert_allclose(noise_of(tmp_path, header, *columns), NOISE)


@pytest.mark.parametrize("header", ["L N_EB N_EB", "L N0_EB NL_EB[new]"])
def test_two_columns_for_one_curve_are_refused(tmp_path, header):
    with pytest.raises(lenssim.InputError, match="for one curve"):
        noise_of(tmp_path, header, 3 * NOISE, NOISE)


def test_zeros_end_a_curve_and_may_not_interrupt_it(tmp_path):
    inside = (L >= 8) & (L <= 17)
    np.testing.assert_allclose(noise_of(tmp_path, "L N_EB", NOISE * inside), np.where(inside, NOISE, np.nan))
    with pytest.raises(lenssim.InputError, match="is 0 at l = 9"):
        noise_of(tmp_path, "L N_EB", NOISE * (L != 9))


@pytest.mark.parametrize(
    "header",
    ["L N_EB_kappa", "L Nkk_EB", r"L N_L^{\kappa\kappa,EB}", "Noise of the convergence\nL N_EB", "ls N_ell_EB(κ)"],
)
def test_a_quantity_counts_wherever_it_is_stated(tmp_path, header):
    np.testing.assert_allclose(noise_of(tmp_path, header, NOISE * TO_KAPPA), NOISE)


def test_comments_that_speak_of_both_quantities_leave_phi(tmp_path):
    np.testing.assert_allclose(noise_of(tmp_path, "For phi; times (L(L+1)/2)^2 for kappa\nL N_EB", NOISE), NOISE)


def test_headings_that_speak_of_both_quantities_settle_nothing(tmp_path):
    with pytest.raises(lenssim.InputError, match="Say which N_EB is"):
        noise_of(tmp_path, "L N_EB C_phiphi C_kk", NOISE, NOISE, NOISE)
    np.testing.assert_allclose(noise_of(tmp_path, "L N_EB[phi] C_kk", NOISE, NOISE), NOISE)


@pytest.fixture(scope="module")
def dataset():
    experiment, sky = {"noise_t": 0.5, "noise_p": 0.5, "beam_fwhm": 0.0}, {"lensing": "exact"}
    return compute(
        campaign(12, 48, experiment=experiment, sky=sky, reconstruction={"estimators": ["EB"]}, biases={"pairs": False})
    )


@pytest.mark.parametrize(
    ("heading", "power", "cause"),
    [
        ("N_EB[kappa]", 2, None),
        ("N_EB", 2, "κ in place of φ in the prediction"),
        ("A_EB", 2, "κ in place of φ"),
        ("N_EB", 1, "deflection d in place of φ in the prediction"),
        ("N_EB_kappa", 0, "φ in place of the convergence κ in the prediction"),
    ],
)
def test_a_table_of_another_quantity_than_it_says_is_told_so(dataset, tmp_path, heading, power, cause):
    ell, noise = dataset.L.values[2:], dataset.noise.values[0, 0, 2:]
    factor = [1, ell * (ell + 1), (ell * (ell + 1) / 2) ** 2][power]
    result = lenssim.validate(
        dataset, prediction=text_table(tmp_path / "mine.txt", f"L {heading}", ell, noise * factor)
    )
    assert cause in result.summary if cause else not result.failures


@pytest.mark.parametrize("tilt", [0, 2])
def test_estimates_that_are_not_normalized_are_told_so_whatever_their_weight(dataset, tilt):
    factor = (dataset.L + 1.0) ** tilt / dataset.normalization.clip(1e-30)
    summary = lenssim.validate(dataset.assign(cl_cross=dataset.cl_cross * factor)).summary
    assert summary.endswith("are not normalized by A_L.")

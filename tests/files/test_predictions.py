"""The headings of a table of A_L and N_L."""

import numpy as np
import pytest
from made_files import text_table

import lenssim
from lenssim.files.prediction import read_prediction

L = np.arange(2.0, 21)
NOISE = 1e-7 / L**4


def noise_of(tmp_path, header, *columns):
    return read_prediction(text_table(tmp_path / "mine.txt", header, L, *columns), 20).noise[frozenset({"EB"})][2:]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("L N_EB N_EB(curl)", [NOISE, NOISE / 2]),
        ("L N0_EB[omega] N0_EB", [NOISE / 2, NOISE]),
        ("L N0_EB N1_EB N32_EB", [NOISE, NOISE / 100, NOISE / 1000]),
        ("L N_0_EB N2_EB", [NOISE, NOISE / 100]),
        ("L N_EB[kappa]", [NOISE * (L * (L + 1) / 2) ** 2]),
        ("L N_EB(deflection)", [NOISE * L * (L + 1)]),
    ],
    ids=range(6),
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

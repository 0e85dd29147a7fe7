"""An instrument's errors, against sums over 3j symbols and against healpy."""

import budget_oracle
import healpy as hp
import numpy as np
import pytest
from budgets import (
    BANDS,
    LMAX,
    NSIDE,
    against_oracle,
    matrix_contaminants,
    offsets,
    oracle_of,
    pattern,
    scalar_map,
    stored,
    survey,
)
from channel_surveys import chain_of
from support import compute, relative_error, standard_errors_from_zero, table_text

import lenssim
from lenssim.add_ons.contaminants.shifts import size_limit
from lenssim.add_ons.contaminants.spoiled import Spoiler

LARGER = {"scale": 30, "lmax": 64, "sky_lmax": 86}
ESTIMATORS = ["TT", "EB", "MV"]
MATRICES = matrix_contaminants(survey(**LARGER))
ELL = hp.Alm.getlm(LMAX)[0]


@pytest.fixture(scope="module")
def matrices():
    """The dataset of a survey with every error that is a matrix, its oracle and its budget."""
    contaminants = {name: settings for name, (settings, _) in MATRICES.items()}
    campaign = survey(
        32, **LARGER, reconstruction__estimators=ESTIMATORS, budget__realizations=32, contaminants=contaminants
    )
    dataset = compute(campaign)
    return dataset, oracle_of(campaign), lenssim.budget(dataset, bands=[2, 8, 16, 32])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_shifts_the_amplitude_as_the_oracle_says(matrices, name, estimator):
    dataset, oracle, _ = matrices
    for found, expected, error in against_oracle(dataset, oracle, name, MATRICES[name][1], estimator):
        assert abs(found - expected) <= 0.03 * abs(expected) + 3 * error + 1e-15


@pytest.mark.slow
@pytest.mark.parametrize("name", ["efficiency", "angle", "into_e", "into_b"])
def test_errors_of_polarization_leave_tt_exactly_alone(matrices, name):
    shifts = matrices[2].sel(contaminant=name)
    assert not shifts["band_shift"].sel(estimator="TT").any()
    assert not shifts["band_shift_fixed_n0"].sel(estimator="TT").any()
    assert shifts["band_shift"].sel(estimator="EB").all()


@pytest.mark.slow
def test_the_linear_part_of_a_gain_is_four_times_it_with_rdn0(matrices):
    parts = matrices[2].sel(contaminant="gain", estimator="MV", part="linear")
    assert abs(parts["part_shift"] - 0.04) < 3 * parts["part_shift_error"] < 0.008


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_the_signal_in_the_spectra_is_the_oracles(matrices, name):
    _, oracle, result = matrices
    found = result["test_signal"].sel(contaminant=name, test="CMB spectra")
    assert found == pytest.approx(oracle.signal_in_spectra(MATRICES[name][1][0]), rel=0.03)


def test_a_gain_scales_each_leg_of_the_data_and_none_of_a_simulation():
    """Without noise, the power has four factors of 1 + g, and the term of RDN0 has two."""
    dataset = compute(survey(2, experiment__splits=4, contaminants={"gain": {"gain": 0.01}}))
    clean, linear, even, odd = stored(dataset, "gain", "MV")[:, 2:, :, 2:]
    for row, legs in enumerate((4, 2)):
        assert linear[row] / clean[row] == pytest.approx((1.01**legs - 0.99**legs) / 2, rel=1e-3)
        assert (linear + even)[row] / clean[row] == pytest.approx(1.01**legs - 1, rel=1e-3)
    assert not odd.any()


@pytest.mark.slow
def test_an_angle_biases_gaussian_skies_through_their_eb_spectrum():
    lensed, pp = (spectra := survey(**LARGER).spectra).lensed.data, spectra.unlensed.data.pp
    campaign = survey(
        24,
        **LARGER,
        spectra__unlensed=lensed.replace(pp=1e-10 * pp),
        reconstruction__estimators=["EB"],
        contaminants={"angle": {"polarization_angle": 1.0, "realizations": 24}},
    )
    oracle, (power, rdn0) = oracle_of(campaign), stored(compute(campaign), "angle", "EB")[2]
    weights = oracle.amplitude_weights("EB", pp)
    expected = oracle.shift("EB", *MATRICES["angle"][1])[1] @ weights
    assert abs(standard_errors_from_zero((power - rdn0) @ weights - expected)) < 3
    assert standard_errors_from_zero((power - rdn0) @ weights) > 10


def spoiled(settings, **more):
    """The first true sky of a survey in double precision, and the same with a contaminant of either sign."""
    chain = chain_of(survey(2, reconstruction__precision="double", contaminants={"x": settings}, **more))
    (sky,) = (spoiler := Spoiler(chain)).true_skies([0])
    return sky.signal, sky.signal + spoiler.changes("x", sky)[:, 0]


@pytest.mark.parametrize("as_a_map", [False, True])
def test_an_angle_turns_q_and_u(tmp_path, as_a_map):
    hp.write_map(tmp_path / "a.fits", np.full(12 * NSIDE**2, 5.0), dtype=float)
    true, (plus, minus) = spoiled({"angle_map": tmp_path / "a.fits"} if as_a_map else {"polarization_angle": 5.0})
    t, q, u = hp.alm2map(true, NSIDE)
    for sky, angle in ((plus, 5), (minus, -5)):
        turned = (q + 1j * u) * np.exp(2j * np.radians(angle))
        expected = hp.map2alm([t, turned.real, turned.imag], LMAX, iter=10)
        assert relative_error(sky[1:], expected[1:]) < (1e-4 if as_a_map else 2e-9)


def test_errors_in_one_section_make_one_matrix_and_tables_count_as_numbers(tmp_path):
    ell = np.arange(LMAX + 1)
    beam, into_e = -0.03 * (ell / LMAX) ** 2, 0.01 * np.sin(ell / 5)
    (table := tmp_path / "errors.txt").write_text(table_text({"l": ell, "beam": beam, "leak": into_e}))
    settings = {"gain": 0.02, "polarization_efficiency": -0.03, "polarization_angle": 2.0}
    settings |= {"beam_error": {"file": table, "column": "beam"}}
    true, skies = spoiled(settings | {"leakage": {"e": {"file": table, "column": 3}, "b": 0.004}})
    for sky, (a, b) in zip(skies, [(1, 1), (1, -1), (-1, 1), (-1, -1)], strict=True):
        direct = {"gain": 0.02 * a, "efficiency": -0.03 * a, "beam": a * beam, "into_e": a * into_e}
        matrix = budget_oracle.matrix(LMAX, **direct, angle=2.0 * b, into_b=0.004 * b)
        expected = np.einsum("xym,ym->xm", matrix[..., ELL], true)
        assert np.allclose(sky[:, ELL >= 2], expected[:, ELL >= 2], rtol=1e-5, atol=1e-7)


def test_a_beam_error_widens_the_beam_of_each_field():
    true, (sky, _) = spoiled({"beam_error": 0.05}, experiment__beam_fwhm_p=100.0)
    wider = np.array([budget_oracle.wider_beam(fwhm, 0.05, LMAX) for fwhm in (70, 100, 100)])
    assert np.allclose(sky, true * (1 + wider[:, ELL]), rtol=1e-10)


@pytest.mark.parametrize("kind", ["gain_map", "pointing_map"])
def test_a_pattern_leaves_the_mean_field_that_the_oracle_says(tmp_path, kind):
    """Half the difference of the estimates for the two signs, times the pattern u, is x C^u."""
    campaign = survey(12, **LARGER, reconstruction__estimators=["TT"])
    oracle, beam = oracle_of(campaign), hp.gauss_beam(np.radians(campaign.experiment.beam_fwhm / 60), 64)
    if kind == "gain_map":
        field, response = pattern(1, 0.02), oracle.response_to_gain(beam)
        scalar_map(tmp_path / "u.fits", field)
    else:  # half of it is a curl, which TT must not see
        field, response = pattern(1, np.radians(1 / 60)), oracle.response_to_pointing(beam)
        arcmin = 60 * np.degrees(offsets(field, pattern(2, np.radians(1 / 60))))
        hp.write_map(tmp_path / "u.fits", arcmin, dtype=float)
    chain = chain_of(campaign.with_settings({f"contaminants.x.{kind}": tmp_path / "u.fits"}))
    spoiler, ratios = Spoiler(chain), []
    model = hp.almxfl(hp.resize_alm(field, 12, 12, 32, 32), response)
    weights = (2 * np.arange(33) + 1) * np.arange(33) ** 4
    for sky in spoiler.true_skies(range(12)):
        plus, minus = chain.estimator(chain.input(sky.data(spoiler.changes("x", sky))), [0, 0]).gradient[:, 0]
        ratios.append(weights @ hp.alm2cl((plus - minus).astype(complex) / 2, model) / (weights @ hp.alm2cl(model)))
    assert abs(np.mean(ratios) - 1) < 3 * np.std(ratios, ddof=1) / 12**0.5 < 0.15


def test_a_pointing_error_takes_as_much_power_from_above_lmax_as_it_sends_there(tmp_path):
    """A deflection keeps the power of a white sky. Without the sky beyond lmax, the last multipoles would lose some."""
    white = lenssim.Spectra(tt=np.ones(49), ee=np.ones(49), pp=np.full(49, 1e-20))
    hp.write_map(tmp_path / "d.fits", offsets(pattern(1, 8.0), pattern(2, 8.0)), dtype=float)
    contaminant = {"pointing_map": tmp_path / "d.fits"}
    campaign = survey(8, spectra__unlensed=white, experiment__beam_fwhm=0.0, contaminants={"x": contaminant})
    spoiler, last, ratios = Spoiler(chain_of(campaign)), slice(LMAX - 1, None), []
    for sky in spoiler.true_skies(range(8)):
        changes = spoiler.changes("x", sky)[:, 0, 0].astype(complex)
        added = np.mean(
            [hp.alm2cl(sky.signal[0] + change) - hp.alm2cl(sky.signal[0] + 0 * change) for change in changes], 0
        )
        ratios.append(added[last].sum() / hp.alm2cl(changes[0])[last].sum())
    assert abs(np.mean(ratios)) < 3 * np.std(ratios, ddof=1) / 8**0.5 < 0.35


def test_the_size_limit_is_where_a_run_of_that_size_reaches_the_limit():
    def budget(gain):
        campaign = survey(12, reconstruction__estimators=["EB"], contaminants={"gain": {"gain": gain}})
        return lenssim.budget(compute(campaign), bands=BANDS).squeeze()

    assert budget(0.01 * float(budget(0.01)["size_limit"]))["shift_sigmas"] == pytest.approx(0.3, rel=0.02)


@pytest.mark.parametrize(
    ("parts", "limit"),
    [
        ([-0.1, 0, 0, 0, 0, 9], 3),
        ([0, 1.2, 0, 0, 0, 0], 0.5),
        ([0.1, -0.2, 0, 0, 0, 0], 1),
        ([0, 0, -0.2, -0.1, 0.0375, 0], (4 - 8**0.5) ** 0.5),
        ([0, 0, 0, 0, 0, 0], np.inf),
    ],
)
def test_the_size_limit_follows_the_power_of_each_part(parts, limit):
    assert size_limit(np.array(parts, float), 0.3) == pytest.approx(limit)

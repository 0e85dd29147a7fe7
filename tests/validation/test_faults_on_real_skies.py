"""Under exact lensing, a mask with uneven noise, and both, each check catches its fault and the diagnosis names it."""

import re

import healpy as hp
import numpy as np
import pytest
from skies import LMAX, REAL_SKIES, on_sky, strong_lensing, strongly_lensed
from support import compute, random_sky, table_text

import lenssim

pytestmark = pytest.mark.slow

L = np.arange(LMAX + 1.0)


@pytest.fixture(scope="module", params=REAL_SKIES)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def sound(kind, tmp_path_factory):
    return compute(on_sky(kind, tmp_path_factory.mktemp(kind), 96, reconstruction__curl=True))


@pytest.fixture
def dataset(sound):
    return sound.copy(deep=True)


def scaled(dataset, name, factor):
    """As if the estimate were multiplied by `factor` at each L."""
    for variable in {"cl_cross", "cl_corrected_cross", "cl_paired"} & set(dataset):
        dataset[variable].loc[{"estimator": name}] *= factor
    return dataset


def failed(result):
    assert result.verdict == "fail"
    return {f"{check.kind} {check.subject}" for check in result.failures}


def ours(settings, response=None):
    assumed, total = lenssim.assumed_spectra(settings)
    options = {"lmin": 20, "lmax": LMAX, "estimators": settings.reconstruction.estimators, "precision": "single"}
    return lenssim.Reconstructor(response or assumed, total, **options)


def test_the_right_estimators_pass_and_are_judged(sound, kind):
    """With such strong lenses the flat-sky N1 is too rough for a pass, where the power is judged by it."""
    result = lenssim.validate(sound)
    assert not result.failures
    if kind == "exact":
        assert (result.verdict, result.estimators["TT"]) == ("inconclusive", "pass")
        assert re.search(r"range .* of power .* above the tolerance.* biases.pairs = true", result.summary)
    else:
        assert (result.verdict, set(result.estimators.values())) == ("pass", {"pass"})
    judged = {check.kind for check in result.checks if check.status == "ok"}
    assert {"response", "paired response", "CMB spectrum", "noise", "covariance", "curl null", "curl noise"} <= judged
    assert "held-out response" not in judged


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_three_per_cent_in_eb(dataset, factor):
    result = lenssim.validate(scaled(dataset, "EB", factor))
    assert failed(result) == {"response EB", "paired response EB"}
    assert [name for name, verdict in result.estimators.items() if verdict == "fail"] == ["EB"]
    (line,) = result.diagnoses
    assert line.endswith("a constant factor.")
    assert float(line.split(" is ")[1].split()[0]) == pytest.approx(factor, abs=0.015)


@pytest.mark.parametrize("factor", [0.95, 0.97, 1.03, 1.05])
def test_one_factor_in_every_estimator_is_not_blamed_on_the_spectra(dataset, factor):
    """The wrong spectra may move one estimator by as much, but not the others."""
    for name in dataset.estimator.values:
        scaled(dataset, name, factor)
    result = lenssim.validate(dataset)
    assert len(result.diagnoses) > 3
    assert all(line.endswith("a constant factor.") for line in result.diagnoses)


@pytest.mark.parametrize(
    ("factor", "shape", "cause"),
    [
        (L * (L + 1) / 2, "depends on L", "the convergence κ in place of φ"),
        (np.sqrt(L * (L + 1)), "depends on L", "the deflection in place of φ"),
        (-L * (L + 1) / 2, "depends on L", "the convergence κ in place of φ, with the wrong sign"),
        (-1, "a constant factor", "the wrong sign"),
        (2, "a constant factor", "a factor of 2 too much"),
        (0.5, "a constant factor", "a factor of 2 too little"),
    ],
    ids=range(6),
)
def test_a_wrong_quantity_sign_or_factor_is_named(dataset, factor, shape, cause):
    result = lenssim.validate(scaled(dataset, "TB", factor))
    assert failed(result) == {"response TB", "paired response TB"}
    assert shape in result.summary
    assert result.summary.endswith(f"Likely cause: {cause}.")


def test_the_masks_mean_square_is_named(dataset, kind):
    area = float((dataset.mask**2).mean()) if "mask" in dataset else 0.57
    summary = lenssim.validate(scaled(dataset, "EB", 1 / area)).summary
    assert ("a division by the mask's mean square" in summary) == (kind != "exact")


def test_an_error_that_depends_on_l_and_matches_no_cause_gets_none(dataset):
    (line,) = lenssim.validate(scaled(dataset, "EB", 0.8 + 0.4 * L / LMAX)).diagnoses
    assert "depends on L: 0.8" in line
    assert "cause" not in line


@pytest.mark.parametrize(
    ("variable", "place", "factor", "check"),
    [
        ("cl_control", {"estimator": "EE", "other": "EE"}, 1.03, "noise EE"),
        ("cl_control", {"estimator": "TT", "other": "TE"}, 0, "covariance TT×TE"),
        ("cl_curl_control", {"estimator": "TB"}, 1.03, "curl noise TB"),
        *(("cl_cmb", {"spectrum": name}, 1.03, f"CMB spectrum {name}") for name in ("TT", "EE", "BB")),
        ("cl_cmb", {"spectrum": "TE"}, 0.9, "CMB spectrum TE"),
    ],
    ids=range(7),
)
def test_wrong_noise_or_skies(dataset, variable, place, factor, check):
    dataset[variable].loc[place] *= factor
    assert failed(lenssim.validate(dataset)) == {check}


def test_a_curl_that_follows_the_potential(dataset):
    dataset.cl_curl_cross.loc[{"estimator": "EB"}] += 0.02 * dataset.cl_input
    assert failed(lenssim.validate(dataset)) == {"curl null EB"}


def test_a_partial_prediction_says_what_it_judged(sound, tmp_path):
    wrong = 1.05 * sound.normalization.sel(estimator="EB").values
    (tmp_path / "mine.txt").write_text(table_text({"L": L[2:], "A_EB": wrong[2:]}))
    result = lenssim.validate(sound, prediction=tmp_path / "mine.txt")
    assert failed(result) == {"response EB", "paired response EB"}
    assert any("mine.txt is judged for A_EB alone" in note for note in result.notes)


def test_the_power_is_judged_on_exactly_lensed_full_skies_alone(sound, kind):
    statuses = {check.status for check in lenssim.validate(sound).checks if check.kind == "power"}
    assert statuses == ({"ok"} if kind == "exact" else set())


def test_the_same_sky_twice_and_a_nan_in_the_theory(dataset):
    """The last to use `sound`: after a change of the theory, the verdict computes N1 anew. TT's is the quickest."""
    twice = dataset.isel(realization=[*range(95), 4]).assign_coords(realization=dataset.realization)
    assert failed(lenssim.validate(twice)) == {"distinct realizations (4 and 95 are the same sky)"}
    dataset = dataset.sel(estimator=["TT"], other=["TT"])
    dataset.response_expected[0, 50] = np.nan
    assert failed(lenssim.validate(dataset)) == {"finite theory (response_expected is NaN or negative)"}


def test_a_function_with_faults(kind, tmp_path):
    """Its MV is ours, and is not blamed."""
    settings = on_sky(kind, tmp_path, 8)
    reconstruct = ours(settings)
    other = reconstruct(random_sky(np.random.default_rng(0), LMAX, lenssim.assumed_spectra(settings)[1]))["TT"]

    def theirs(sky):
        estimates = reconstruct(sky)
        return {"TT": other, "TE": estimates["TE"], "EE": estimates["EE"], "TB": estimates["TB"] / 1e6} | {
            "EB": 1.3 * estimates["EB"]
        }

    result = lenssim.validate(compute(settings, reconstruct=theirs))
    assert {name for name, verdict in result.estimators.items() if verdict == "fail"} == {"TT", "TB", "EB"}
    assert "MV" not in {*result.estimators, *(check.subject for check in result.failures)}
    assert len(result.diagnoses) == 3
    for name, cause in {"TT": "a spurious map", "TB": "far too small", "EB": "a constant factor"}.items():
        assert any(f" of {name} " in line and cause in line for line in result.diagnoses), result.diagnoses
    worst = next(check for check in result.failures if check.kind.endswith("response"))
    assert f" of {worst.subject} " in result.summary


def test_a_beam_left_in_is_named(kind, tmp_path):
    settings = on_sky(kind, tmp_path, 16, reconstruction__estimators=["EB"])
    reconstruct, beam = ours(settings), hp.gauss_beam(np.radians(0.5), LMAX)
    dataset = compute(settings, reconstruct=lambda sky: reconstruct(np.array([hp.almxfl(x, beam) for x in sky])))
    assert lenssim.validate(dataset).summary.endswith("Likely cause: a beam left in the sky.")


def test_the_wrong_spectra_in_the_response_are_named(kind, tmp_path):
    """First-order skies respond as the unlensed spectra say, and exactly lensed ones nearly as the lensed ones."""
    settings = on_sky(kind, tmp_path, 32, strength=200, reconstruction__estimators=["EE"])
    first_order = kind == "masked"
    wrong = (strongly_lensed(200) if first_order else strong_lensing()).replace(bb=None)
    result = lenssim.validate(compute(settings, reconstruct=ours(settings, wrong)))
    assert f"Likely cause: the {'lensed' if first_order else 'unlensed'} spectra as the response" in result.summary


def test_monte_carlo_n1_takes_the_place_of_a_theory_that_is_too_rough(tmp_path):
    settings = on_sky("exact", tmp_path, 16, biases__pairs=True, reconstruction__estimators=["EB"])
    result = lenssim.validate(compute(settings))
    assert result.verdict == "pass", result.summary
    statuses = {(check.kind, check.status) for check in result.checks if check.overall}
    assert statuses >= {("power", "measured"), ("held-out band power", "ok")}

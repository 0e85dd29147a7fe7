"""The template of lensing B modes."""

import healpy as hp
import numpy as np
import oracle
import pytest
from support import compute, random_alm, random_sky, relative_error, standard_errors_from_zero
from tracers import CAP, ELL, LENSED, LMAX, NSIDE, UNLENSED, Z, survey, tracer, written

import lenssim
from lenssim.add_ons.delensing.filters import Lenses
from lenssim.add_ons.delensing.plan import template_fields
from lenssim.add_ons.delensing.template import Template
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.add_ons.tracers.variables import stored_tracers
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variants import JointPlan
from lenssim.cli.terminal import print_validation
from lenssim.simulation.chain import build_chain, prepared
from lenssim.sphere.alm import pair_spectra, resize_alm
from lenssim.theory.spectra import from_rows

pytestmark = pytest.mark.usefixtures("fewer_points_for_templates")

CLEANED = 10
MODES = (2 * np.arange(CLEANED + 1) + 1) * (np.arange(CLEANED + 1) >= 2)
EXACT = {"sky.lensing": "exact", "reconstruction.response": "lensed", "biases.share": 0.25}


def delensing(*fields, lmin_b=CLEANED + 1):
    return {"delensing.lmax": CLEANED, "delensing.tracers": fields, "reconstruction.lmin_b": lmin_b}


@pytest.fixture(scope="module")
def tracers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    return tracer(folder, "a") | tracer(folder, "b", correlation=0.6)


def failed(dataset):
    return {check.subject for check in lenssim.validate(dataset).failures if check.kind == "template"}


def test_it_is_the_first_order_b_of_the_filtered_fields_by_the_literal_sums(tmp_path):
    small = {"reconstruction.lmax": 6, "reconstruction.lmin": 2, "reconstruction.lmax_phi": 5, "delensing.lmax": 4}
    settings = survey(
        1, tracer(tmp_path), small, {"delensing.tracers": "galaxies", "reconstruction.precision": "double"}
    )
    chain, rng = build_chain(fixed := Fixed(prepared(Plan(settings)))), np.random.default_rng(0)
    sky, galaxies = random_sky(rng, 6), random_alm(rng, 5)
    (template,) = chain.once(Template)(sky[None, 1], np.zeros((1, 1, 21), complex), {"galaxies": galaxies[None]})
    cross, power = (x[2:6] for x in stored_tracers(fixed)["galaxies"][:2])
    phi = hp.almxfl(galaxies, np.r_[0, 0, cross / power / (ELL * (ELL + 1) / 2)[2:6]])
    e_modes = hp.almxfl(sky[1], np.r_[0, 0, UNLENSED.ee[2:7] / fixed.cl_total[1, 2:]])
    assert (
        relative_error(template, oracle.lensing_change(np.array([0 * e_modes, e_modes, 0 * e_modes]), phi, 6, 5, 4)[2])
        < 1e-10
    )


def test_gmv_and_a_tracer_together_match_theory_and_the_forecast(tracers, capsys):
    """So small a model is far from flat, and its theory allows several per cent."""
    settings = survey(128, tracers, EXACT, delensing("GMV", "a"), estimators=["GMV"])
    dataset = compute(settings)
    result = lenssim.validate(dataset, tolerance=0.1)
    assert result.verdict == "pass", result.summary
    assert [x.status for x in result.checks if x.kind == "template" and x.overall] == ["ok", "ok"]
    assert any(note.startswith("The template of GMV and a leaves") for note in result.notes)
    print_validation(result, brief=True)
    assert "The template removes" in capsys.readouterr().out
    assert {"delensing", "tracers"} < set(lenssim.figures(dataset, result))
    left = 1 - (2 * dataset.cl_template_cross_expected - dataset.cl_template_expected)[2:] / dataset.cl_lensing_b[2:]
    np.testing.assert_allclose(lenssim.forecast(settings, as_simulated=True)["lensing_b_left"][2:], left, atol=0.02)
    for variable, subject in (("cl_template", "power"), ("cl_template_cross", "× B")):
        assert failed(dataset.assign({variable: 1.2 * dataset[variable]})) == {subject}


def test_theory_follows_skies_that_have_less_b_than_the_filters_assume():
    filters = {"spectra.lensed": LENSED.replace(bb=4 * LENSED.bb)}
    assert not failed(compute(survey(48, EXACT, delensing("EB"), filters)))


def test_a_variant_may_add_a_template_and_goes_without_one_that_it_cannot_make():
    plain = JointPlan(survey(4, {"variants.delensed.delensing": {}}))
    assert [template_fields(plan) for plan in plain.analyses.values()] == [(), ("EB",)]
    variants = {"variants.gap.reconstruction.lmin_b": 20, "variants.t.reconstruction.estimators": ["TT"]}
    both = JointPlan(survey(4, delensing("EB"), variants))
    assert [template_fields(plan) for plan in both.analyses.values()] == [("EB",), ("EB",), ()]


FAULTS = {
    "none": None,
    "no Wiener filter": lambda fields: (
        np.array([[1], [0]]) * UNLENSED.pp[:25] / np.where(fields.cross, fields.cross, np.inf)
    ),
    "a diagonal covariance": lambda fields: fields.cross / (np.einsum("iiL->iL", fields.covariance) + 1e-300),
}


# Lazy datasets by their kind of sky. The theory of each is computed once, and serves every fault.
LAZY = {}


@pytest.mark.parametrize("lensing", ["exact", "first-order"])
@pytest.mark.parametrize("fault", FAULTS)
def test_two_tracers_hold_and_wrong_weights_fail(tracers, monkeypatch, lensing, fault):
    if lensing not in LAZY:
        LAZY[lensing] = lenssim.simulate(survey(48, tracers, EXACT if lensing == "exact" else {}, delensing("a", "b")))
    if FAULTS[fault]:  # theory has been computed, and the templates are still to be made
        monkeypatch.setattr(Lenses, "weights", property(FAULTS[fault]))
    judged = {"power", "× B"} if lensing == "exact" else {"× B"}
    assert failed(LAZY[lensing].compute(scheduler="synchronous")) == (judged if FAULTS[fault] else set())


def on_survey(kind, folder):
    """The settings of a survey for whose own template theory is approximate."""
    mask, depth = written(folder / "mask.fits", CAP), written(folder / "depth.fits", 50 + 10 * Z)
    return {
        "mask": {"experiment.mask": mask, "biases.mean_field": 8},
        "optimal filter": {"experiment.depth": depth, "reconstruction.filter": "optimal", "biases.mean_field": 2},
        "cut": {"experiment.fourier_cut.m": 2, "biases.mean_field": 8},
        "tracer's mask": {"tracers.a.mask": mask},
    }[kind]


@pytest.mark.parametrize("kind", ["mask", "optimal filter", "cut", "tracer's mask"])
@pytest.mark.parametrize("fault", FAULTS)
def test_on_a_survey_the_whole_skys_template_holds_and_wrong_weights_fail(tracers, monkeypatch, tmp_path, kind, fault):
    if kind not in LAZY:
        settings = tracers | EXACT | {"biases.share": 1} | delensing("EB", "a") | on_survey(kind, tmp_path)
        LAZY[kind] = lenssim.simulate(survey(12, settings))
    if FAULTS[fault]:
        monkeypatch.setattr(Lenses, "weights", property(FAULTS[fault]))
    dataset = LAZY[kind].compute(scheduler="synchronous")
    if FAULTS[fault]:
        assert "power on the whole sky" in failed(dataset)
    else:
        assert not lenssim.validate(dataset).failures
        flipped = lenssim.validate(dataset.assign(cl_template_cross=-dataset.cl_template_cross))
        assert [check.kind for check in flipped.failures] == ["delensing"]


def test_the_whole_skys_template_is_that_of_the_same_campaign_without_its_mask(tracers, tmp_path):
    """Only the lensing's grid differs, since masked skies are lensed to a higher l."""
    even = survey(2, tracers, EXACT, delensing("a"), {"experiment.noise_t": 1e-3})
    masked, whole = compute(even.with_settings(on_survey("mask", tmp_path))), compute(even)
    for name in ("template", "template_cross", "template_expected", "template_cross_expected"):
        assert relative_error(masked[f"cl_whole_{name}"].values, whole[f"cl_{name}"].values) < 0.01


def test_files_of_lensed_skies_give_the_whole_skys_template_too_and_observed_ones_do_not(tracers, tmp_path):
    drawn = survey(2, tracers, EXACT, delensing("EB", "a"), on_survey("cut", tmp_path), {"biases.mean_field": 0})
    source = build_chain(Fixed(prepared(Plan(drawn)))).source
    for number, (sky, phi) in enumerate(zip(source.data([0, 1]).signal, source.potentials([0, 1]), strict=True)):
        hp.write_alm(str(tmp_path / f"sky_{number}.fits"), list(sky))
        hp.write_alm(str(tmp_path / f"phi_{number}.fits"), phi)
    files = drawn.with_settings(
        {"simulations.sky": tmp_path / "sky_{n}.fits", "simulations.potential": tmp_path / "phi_{n}.fits"}
    )
    expected, found = compute(drawn), compute(files)
    for name in ("cl_whole_template", "cl_whole_template_cross"):
        assert relative_error(found[name].values, expected[name].values) < 1e-4
    assert "cl_whole_template" not in lenssim.simulate(files.with_settings({"simulations.observed": True}))


@pytest.mark.parametrize("kind", ["even", "mask", "first-order"])
def test_a_template_that_adds_power_fails_and_a_pass_says_what_is_not_judged(tracers, tmp_path, kind):
    settings, reason = {
        "even": (EXACT, None),
        "mask": (EXACT | {"biases.share": 1} | on_survey("mask", tmp_path), None),
        "first-order": ({}, "first-order skies"),
    }[kind]
    dataset = compute(survey(48, tracers, settings, delensing("a")))
    result = lenssim.validate(dataset, tolerance=0.2)
    assert result.verdict == "pass", result.summary
    if reason:
        assert f"With {reason}, theory" in result.summary
    else:
        assert "not judged" not in result.summary
    result = lenssim.validate(dataset.assign(cl_template_cross=-dataset.cl_template_cross), tolerance=0.2)
    assert "delensing" in {check.kind for check in result.failures}
    assert any("adds B power" in line for line in result.diagnoses)


def removed(dataset):
    """The share of the lensing B power that the template removes, its error, and the share that theory expects."""
    (check,) = (check for check in lenssim.validate(dataset).checks if check.kind == "delensing")
    expected = (2 * dataset.cl_template_cross_expected - dataset.cl_template_expected).values @ MODES
    return check.value, check.error, expected / (dataset.cl_lensing_b.values @ MODES)


def test_behind_the_optimal_filter_a_shallow_patch_costs_little(tmp_path):
    """The patch sets the mean noise, so elsewhere the filtered sky and the response are many times too large."""
    depth = {"file": written(tmp_path / "depth.fits", np.where(Z > 0.9, 1000.0, 40.0)), "kind": "noise"}
    optimal = {"experiment.depth": depth, "reconstruction.filter": "optimal", "biases.mean_field": 8}
    found, error, expected = removed(compute(survey(8, EXACT, delensing("EB", lmin_b=16), optimal)))
    assert abs(found - expected) < 3 * error < expected


def test_the_template_goes_through_the_cut_that_the_observed_b_has_had(tmp_path):
    """A transfer function that only the cleaned B feels scales every spectrum alike.

    The flat sky's theory of a cut blurs a step in l, so the estimator's B starts a little beyond it.
    """
    transfer = np.ones((3, hp.Alm.getsize(LMAX)))
    transfer[2, hp.Alm.getlm(LMAX)[0] <= CLEANED] = 0.4
    np.save(tmp_path / "transfer.npy", transfer)
    settings = {"experiment.fourier_cut": {"m": 2, "ky": 2}, "biases.mean_field": 16}
    cut = survey(16, EXACT, delensing("EB", lmin_b=CLEANED + 3), settings)
    full, damped = compute(cut), compute(cut.with_settings({"experiment.transfer": tmp_path / "transfer.npy"}))
    for name in ("cl_template", "cl_template_cross", "cl_template_expected", "cl_lensing_b"):
        assert relative_error(damped[name].values, 0.16 * full[name].values) < 0.01
    found, error, _ = removed(full)
    assert found > 3 * error


def test_many_sharp_holes_make_a_template_that_adds_power(tmp_path):
    """They turn E into B, which the diagonal filter takes for lensing."""
    holes = hp.ud_grade(1.0 * (np.random.default_rng(0).random(768) > 0.1), NSIDE)
    masked = {"experiment.mask": written(tmp_path / "mask.fits", holes), "biases.mean_field": 16}
    result = lenssim.validate(compute(survey(64, EXACT, delensing("EB", lmin_b=16), masked)))
    assert [check.kind for check in result.failures] == ["delensing"]
    assert 'use reconstruction.filter = "optimal"' in result.summary


def false_cross(estimator, lmin_b):
    """The template's spectrum with B on Gaussian skies, which have no lensing; and the campaign's theory."""
    settings = survey(1, EXACT, delensing(estimator, lmin_b=lmin_b), estimators=[estimator])
    chain, rng = build_chain(fixed := Fixed(prepared(Plan(settings)))), np.random.default_rng(1)
    skies = np.array([random_sky(rng, LMAX, from_rows(fixed.cl_total)) for _ in range(300)], np.complex64)
    template = chain.once(Template)(skies[:, 1], chain.ours(skies, range(300)).gradient, {})
    return pair_spectra(template, resize_alm(skies[:, 2], CLEANED)) @ MODES, fixed


@pytest.mark.parametrize("estimator", ["GMV", "MV"])
def test_without_lensing_the_false_cross_is_the_predicted_one_and_vanishes_with_a_gap(estimator):
    with pytest.warns(lenssim.LenssimWarning, match=r"looks better than it is.*Set reconstruction.lmin_b to 11"):
        cross, fixed = false_cross(estimator, 2)
    predicted = (TemplateTheory(fixed.dataset).template_own_share * fixed.cl_total[2, : CLEANED + 1]) @ MODES
    assert standard_errors_from_zero(cross - predicted) < 3.5
    assert cross.std() / 300**0.5 < 0.03 * predicted
    cross, fixed = false_cross(estimator, CLEANED + 1)
    assert not TemplateTheory(fixed.dataset).template_own_share.any()
    assert standard_errors_from_zero(cross) < 3.5
    assert abs(cross.mean()) < 0.05 * predicted


@pytest.mark.filterwarnings("ignore:The estimate of φ uses")
def test_primordial_b_comes_out_unchanged_but_for_an_overlap():
    tensors = 2 * LENSED.bb * (ELL <= CLEANED)

    def left(bb, lmin_b):
        spectra = {"spectra.unlensed": UNLENSED.replace(bb=bb), "spectra.lensed": LENSED.replace(bb=LENSED.bb + bb)}
        dataset = compute(survey(96, EXACT, delensing("EB", lmin_b=lmin_b), spectra, {"biases.share": 0.001}))
        return (
            dataset.cl_cmb.values[:, 2, : CLEANED + 1] - 2 * dataset.cl_template_cross + dataset.cl_template
        ).values @ MODES

    recovered = (left(tensors, CLEANED + 1) - left(0 * tensors, CLEANED + 1)) / (tensors[: CLEANED + 1] @ MODES)
    assert standard_errors_from_zero(recovered - 1) < 3.5
    assert recovered.std() / 96**0.5 < 0.025
    assert np.mean(left(tensors, 2) - left(0 * tensors, 2)) < 0.92 * tensors[: CLEANED + 1] @ MODES


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delensing.tracers": ["GMV"]}, "no estimator or tracer of this campaign. Choose from EB"),
        ({"delensing.lmax": 33}, "beyond the polarization"),
        ({"delensing.tracers": []}, "delensing.tracers"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.simulate(survey(4, settings))

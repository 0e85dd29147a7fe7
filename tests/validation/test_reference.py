"""Another pipeline, judged against our estimate on the same skies."""

import re

import healpy as hp
import numpy as np
import pytest
from skies import Z, on_sky, written
from support import campaign, compute

import lenssim
from lenssim.cli.app import app

pytestmark = pytest.mark.slow

LMAX = 200
BASE = campaign(24, LMAX, experiment={"noise_t": 6.0}, reconstruction={"estimators": ["TT", "EB"]})
SURVEY = {"sky.lensing": "exact", "sky.lmax": 300, "experiment.mask": {"latitude": 15, "apodization": 15}}
SURVEY |= {"biases": {"mean_field": 0, "pairs": False}}


def pipeline(settings, tilt=0.0, **limits):
    """Our estimators behind filters that are tilted in l, for a batch of skies."""
    (response, total), limits = lenssim.assumed_spectra(settings), {"lmax": settings.reconstruction.lmax} | limits
    factor = 1 + tilt * np.arange(total.lmax + 1) / limits["lmax"]
    total = total.replace(tt=total.tt * factor, ee=total.ee * factor, bb=total.bb * factor)
    limits |= {"lmin": settings.reconstruction.lmin, "estimators": settings.reconstruction.estimators}
    return lenssim.Reconstructor(response, total, precision="single", **limits)


def with_function(settings, reconstruct):
    return compute(settings, reconstruct=lambda skies, numbers: reconstruct(skies))


def scaled(dataset, name, factor):
    """As if the pipeline's estimate were multiplied by `factor` at each L."""
    dataset = dataset.copy(deep=True)
    for variable in {"cl_cross", "cl_with_reference"} & set(dataset):
        dataset[variable].loc[{"estimator": name}] *= factor
    dataset["cl_lensed"].loc[{"estimator": name, "other": name}] *= factor**2
    return dataset


def overall(result, kind, subject):
    (check,) = (c for c in result.checks if (c.kind, c.subject, c.overall) == (kind, subject, True))
    return check


@pytest.fixture(scope="module", params=["whole", "masked", "files"])
def judged(request, client, tmp_path_factory):
    """The datasets of a pipeline with our filters, and of one whose filters are tilted by 30%."""
    settings = BASE if request.param == "whole" else BASE.with_settings(SURVEY)
    pipelines = [pipeline(settings, tilt) for tilt in (0, 0.3)]
    if request.param != "files":
        return [with_function(settings, each) for each in pipelines]
    folder = tmp_path_factory.mktemp("exported")
    words = [f"--set={x}" for x in ("sky.lensing=exact", "sky.lmax=300", "experiment.noise_t=6", "biases.mean_field=0")]
    words += ["--set=experiment.mask={latitude=15,apodization=15}", "--estimator=TT", "--estimator=EB"]
    words += [f"--out={folder}", f"--scheduler={client.scheduler.address}", f"--lmax={LMAX}", "--realizations=24"]
    app(["export", *words], standalone_mode=False)
    beam, datasets = np.genfromtxt(folder / "spectra.csv", delimiter=",", names=True)["beam"], []
    skies = [[hp.almxfl(x, 1 / beam) for x in hp.read_alm(folder / f"sky_{n:04}.fits", (1, 2, 3))] for n in range(24)]
    for each in pipelines:
        for name, estimates in each(np.array(skies)).items():
            for n, alm in enumerate(estimates):
                hp.write_alm(str(folder / f"estimates/{name}_{n:04}.fits"), alm, overwrite=True)
        datasets.append(compute(lenssim.Campaign.from_toml(folder / "campaign.toml")))
    return datasets


def test_our_filters_pass_and_fail_when_three_per_mille_high(judged):
    result = lenssim.validate(judged[0])
    assert result.verdict == "pass", result.summary
    assert "matches our expected one" in result.summary
    for name in ("TT", "EB"):
        assert overall(result, "correlation with ours", name).value == pytest.approx(1, abs=1e-5)
        assert overall(result, "noise over ours", name).value == pytest.approx(1, abs=1e-3)
        assert lenssim.validate(scaled(judged[0], name, 1.003)).estimators[name] == "fail"
        assert lenssim.validate(scaled(judged[0], name, 1.0005)).verdict == "pass"


def test_tilted_filters_pass_and_fail_when_eb_is_one_and_a_half_per_cent_high(judged):
    result = lenssim.validate(judged[1])
    assert (result.failures, result.estimators["EB"]) == ([], "pass")
    # Under the mask TT's error is close to the tolerance, and chance decides on which side of it.
    assert overall(result, "response", "TT").error < overall(result, "reference response", "TT").error / 6
    correlation, noise = (overall(result, kind, "EB") for kind in ("correlation with ours", "noise over ours"))
    assert 0.98 < correlation.value < 1 - 5 * correlation.error
    assert 1 - 3 * noise.error < noise.value < 1.05
    # This mask costs EB 1.6%, so that 1.5% more than ours would be 1, which is right too. Hence 1.5% above the
    # higher of the two, and 0.75% above ours.
    expected = overall(result, "response", "EB").expected
    for factor in (1.015 / expected, 1.0075):
        assert lenssim.validate(scaled(judged[1], "EB", factor)).estimators["EB"] == "fail"


def test_skies_that_both_get_wrong_fail(judged):
    """The difference is then zero."""
    dataset = judged[0].copy(deep=True)
    for variable in ("cl_cross", "cl_reference_cross"):
        dataset[variable] *= 0.5
    result = lenssim.validate(dataset)
    assert (result.verdict, result.failures[0].kind) == ("fail", "reference response")
    assert "pass" not in result.estimators.values()


def test_the_report_draws_the_comparison(judged):
    assert {"correlation", "noise_ratio"} <= set(lenssim.figures(judged[1]))


def test_nothing_between_our_response_and_1_passes(tmp_path):
    """On these stripes EB loses about 9%."""
    mask = {"experiment.mask": written(tmp_path / "mask.fits", np.sin(12 * np.arcsin(Z)) > 0), "biases.mean_field": 0}
    settings = on_sky("first order", None, strength=300, sky__paired=False, experiment__beam_fwhm=0)
    settings = settings.with_settings(mask | {"reconstruction.estimators": ["EB"]})
    dataset = with_function(settings, pipeline(settings))
    ours = lenssim.validate(dataset)
    expected = overall(ours, "response", "EB").expected
    assert expected == pytest.approx(0.91, abs=0.015)
    assert (ours.verdict, ours.matches) == ("pass", {"EB": ["our expected one"]})
    to_one = float((dataset.mask**2).mean()) / dataset.response_expected.values[0].clip(1e-9)
    corrected = lenssim.validate(scaled(dataset, "EB", to_one))
    assert (corrected.verdict, corrected.matches) == ("pass", {"EB": ["1"]})
    for factor in ((1 + to_one) / 2, 0.955 / expected):
        assert lenssim.validate(scaled(dataset, "EB", factor)).verdict == "fail"


@pytest.mark.parametrize(
    ("filtered", "normalized", "cause"),
    [
        (300, 295, "an A_L for l = 2 to about 29[4-6], and a filter for 2 to 300"),
        (290, 300, "a filter for l = 2 to about 2(89|9[01])"),
    ],
)
def test_a_normalization_for_other_limits_is_named(filtered, normalized, cause):
    settings = campaign(12, 300, sky={"lmax": 350}, reconstruction={"estimators": ["TT"]})
    theirs, other = (pipeline(settings, lmax=lmax, lmax_phi=300) for lmax in (filtered, normalized))
    factor = np.nan_to_num((other.theory.normalization / theirs.theory.normalization).values[0])[hp.Alm.getlm(300)[0]]
    summary = lenssim.validate(with_function(settings, lambda skies: {"TT": theirs(skies)["TT"] * factor})).summary
    assert "depends on L" in summary
    assert re.search(f"Likely cause: {cause}", summary)


def test_a_rise_with_l_is_no_constant_and_gets_no_cause_without_a_reference():
    settings = campaign(24, 300, sky={"lmax": 350, "lensing": "exact"}, biases={"pairs": False})
    settings = settings.with_settings({"reconstruction.estimators": ["EB"], "reconstruction.reference": False})
    dataset = with_function(settings, pipeline(settings))
    assert "cl_reference" not in dataset
    summary = lenssim.validate(scaled(dataset, "EB", 1.03 + 0.15 * (dataset.L / 250))).summary
    assert "depends on L" in summary
    assert "spectra as the response" not in summary


def test_estimates_without_their_normalization_are_named():
    settings = campaign(8, 64, reconstruction={"estimators": ["EB"]})
    dataset = with_function(settings, pipeline(settings))
    raw = scaled(dataset, "EB", 1 / dataset.normalization.values[0].clip(1e-30))
    assert lenssim.validate(raw).summary.endswith("Likely cause: estimates that are not normalized by A_L.")


def test_the_wrong_sign_of_u_is_told_from_a_factor_of_two():
    settings = BASE.with_settings({"reconstruction.lmax": 64, "realizations": 64, "experiment.noise_t": 1.0})
    estimate = pipeline(settings)

    def as_iau(skies):
        maps = (hp.alm2map(sky, 64) * [[1], [1], [-1]] for sky in skies)
        return estimate(np.array([hp.map2alm(each, lmax=64, iter=1) for each in maps]))

    def halved(skies):
        estimates = estimate(skies)
        return estimates | {"EB": estimates["EB"] / 2}

    for reconstruct, cause in ((as_iau, "the wrong sign of U"), (halved, "a factor of 2 too little")):
        result = lenssim.validate(with_function(settings, reconstruct))
        assert f"Likely cause: {cause}" in result.diagnoses[0], result.diagnoses

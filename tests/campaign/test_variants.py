"""The settings of variants."""

import pytest
from support import campaign

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import inputs_at_risk
from lenssim.campaign.variants import JointPlan

FILES = {"sky": "sky_{n}.fits", "potential": "phi_{n}.fits"}
LOWER = {"reconstruction.lmax": 16}


def test_a_variant_replaces_whole_settings_and_finds_its_files_beside_the_campaign(tmp_path):
    (tmp_path / "c.toml").write_text("""
        experiment = { mask = { latitude = 20 }, noise_t = 3 }
        reconstruction.lmax = 100
        [variants.file]
        experiment.mask = "m.fits"
        reconstruction.harden = ["u.txt"]
        [variants.bare]
        experiment.mask = false
    """)
    settings = lenssim.Campaign.from_toml(tmp_path / "c.toml", {"variants.bare.reconstruction.lmax": 40})
    plans = JointPlan(settings).analyses
    assert list(plans) == ["baseline", "bare", "file"]
    assert plans["file"].campaign.experiment.mask.latitude is None
    assert inputs_at_risk(settings, []) == [str(tmp_path / "m.fits"), str(tmp_path / "u.txt")]
    bare = plans["bare"]
    assert (bare.survey.uneven, bare.measurement.mean_field_skies, bare.campaign.experiment.noise_t) == (False, 0, 3)
    assert (bare.multipoles.lmax_phi, bare.sky.lmax, bare.sky.lmax_phi) == (40, 200, 200)
    assert Plan(settings).campaign == plans["baseline"].campaign


@pytest.mark.parametrize(
    "key", ["seed", "realizations", "sky.lensing", "spectra.unlensed", "experiment.sources", "reconstruction.precision"]
)
def test_a_key_of_the_true_sky_is_refused_by_name(key):
    with pytest.raises(lenssim.InputError, match=f"In variants.a, {key} decides the skies"):
        campaign(variants={"a": {key: 1}})


@pytest.mark.parametrize(
    ("variants", "words"),
    [
        *(({name: LOWER}, "cannot name a variant") for name in ("Baseline", "curl", "../up", "a.b", "", "-x", "L")),
        ({"a": LOWER, "A": LOWER}, "share a folder"),
        ({"a": {}}, "changes no setting"),
        ({"a": 3}, "changes no setting"),
        (["a"], r"Give a section \[variants.NAME\]"),
        ({"a": {"variants.b": LOWER}}, "cannot have variants"),
        ({"a": {"reconstruction.lmx": 9}}, "In variants.a, reconstruction.lmx is not a setting. Did you mean"),
        ({"a": {"experiment.splits": 2}}, "In variants.a, experiment.splits = 2"),
        ({"a": {"simulations.n0": "drawn"}}, "the baseline draws its own"),
    ],
)
def test_bad_variants_are_refused_at_once(variants, words):
    with pytest.raises(lenssim.InputError, match=words):
        JointPlan(campaign(variants=variants))


def test_files_of_estimates_do_not_follow_a_variant():
    files = FILES | {"estimates": {"TT": "tt_{n}.fits"}}
    with pytest.raises(lenssim.InputError, match="the estimates are files"):
        campaign(simulations=files, variants={"a": LOWER})
    plans = JointPlan(campaign(simulations=files, variants={"ours": {"simulations.estimates": {}}})).analyses
    assert [bool(plan.source.given_estimates) for plan in plans.values()] == [True, False]


def test_a_variant_cannot_reach_beyond_the_skies(caplog):
    with pytest.raises(
        lenssim.InputError, match=r"In variants\.a, it uses l up to 65, and the baseline's skies end at 64"
    ):
        JointPlan(campaign(variants={"a": {"reconstruction.lmax": 65}}))
    with pytest.raises(lenssim.InputError, match="point sources are drawn up to 32"):
        JointPlan(campaign(experiment={"sources": {"depth": 9}}, variants={"a": {"reconstruction.lmax": 40}}))
    with caplog.at_level("WARNING", "lenssim"):
        JointPlan(campaign(variants={"a": {"reconstruction.lmax": 40}}))
    assert "sky.lmax = 80" in caplog.text

"""What is refused of contaminants, and how their files are read."""

import healpy as hp
import numpy as np
import pytest
from budgets import BANDS, LMAX, NSIDE, pattern, scalar_map, survey
from channel_surveys import fixed_of
from support import campaign, compute, table_text

import lenssim
from lenssim.add_ons.contaminants.variables import stored_contaminant
from lenssim.campaign.settings import input_files, variant_of

SOURCES = {"depth": 100.0}
CHANNELS = {"a": {"frequency": 90}, "b": {}}


@pytest.mark.parametrize(
    ("settings", "others", "message"),
    [
        ({"gain": 1.01}, {}, "In contaminants.x, gain = 1.01 .* absurd. Give a fraction"),
        ({"polarization_efficiency": -3}, {}, "absurd"),
        ({"polarization_angle": 60}, {}, "beyond ±45 is absurd. Give degrees"),
        ({"beam_error": 5}, {}, "absurd"),
        ({"leakage": {"b": 2}}, {}, "leakage.b = 2 .* absurd"),
        ({"gain": float("nan")}, {}, "finite"),
        ({"gian": 0.01}, {}, "Did you mean gain"),
        ({"marginalize": True}, {}, "nothing is wrong with the data"),
        ({"foreground": "tsz.fits"}, {}, "needs the κ of its own simulation"),
        ({"foreground": {"file": "tsz.fits", "law": "tsz"}}, {}, "needs the κ of its own simulation"),
        ({"sources": SOURCES, "gain": 0.01}, {}, "gain and sources are given together"),
        ({"sources": SOURCES | {"law": "cib"}}, {}, "law needs the frequencies of"),
        ({"sources": SOURCES | {"law": "cib"}}, {"channels": CHANNELS}, "needs channels.b.frequency"),
        ({"sources": SOURCES | {"law": {"a": 1}}}, {"channels": CHANNELS}, "has no factor for b"),
        ({"sources": SOURCES | {"bias": 100}}, {}, "rms contrast"),
        ({"gain": 0.01, "channel": "c"}, {"channels": CHANNELS}, "no channel. Choose from a, b"),
        ({"gain": 0.01, "channel": "c"}, {}, r"no channel. Add \[channels.NAME\]"),
        ({"beam_error": 0.05}, {"experiment.beam_fwhm": 0}, "the survey has none"),
        ({"gain": 0.01}, {"biases.pairs": False}, "need Monte Carlo N0"),
        ({"gain": 0.01}, {"sky.potential": "fixed"}, 'sky.potential = "random"'),
        ({"gain": 0.01}, {"budget.realizations": 1}, "greater than or equal to 2"),
        ({"gain": 0.01}, {"contaminants.X.gain": 0.02}, "differ only in case"),
        ({"gain": 0.01}, {"contaminants": None, "budget.realizations": 4}, "nothing to measure"),
        ({"gain": 0.01}, {"variants.v.contaminants.x.gain": 0.02}, "all analyses share"),
        (
            {"gain": 0.01},
            {"simulations": {"potential": "p{n}.fits", "estimates": {"TT": "e{n}.fits"}}},
            "estimates of spoiled skies",
        ),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, others, message):
    with pytest.raises(lenssim.InputError, match=message):
        fixed_of(survey(2).with_settings({"contaminants.x": settings} | others))


@pytest.mark.parametrize(
    ("key", "rms", "unit", "message"),
    [
        ("gain_map", 2.0, "", "rms of 2, which is absurd or in other units.*the gain less 1"),
        ("gain_map", 0.02, "%", "has the unit '%'"),
        ("angle_map", 0.02, "rad", "has the unit 'rad'.*in degrees"),
        ("pointing_map", 1.0, "arcmin", "takes two maps"),
        ("foreground", 5.0, "MJy/sr", "has the unit 'MJy/sr'.*thermodynamic µK"),
        ("foreground", 5e-6, "K_CMB", "has the unit 'K_CMB'.*µK"),
        ("foreground", 1e-6, "", "absurd or in other units"),
        ("kappa", 1e-3, "", "times the campaign's lensing power"),
    ],
)
def test_a_map_in_other_units_is_refused(tmp_path, key, rms, unit, message):
    file = scalar_map(tmp_path / "map.fits", pattern(0, rms), column_units=unit)
    files = {
        "file": scalar_map(tmp_path / "z.fits", pattern(0, 5)),
        "kappa": scalar_map(tmp_path / "k.fits", pattern(0, 0.05)),
    }
    given = {"foreground": files | {"file" if key == "foreground" else key: file}}
    with pytest.raises(lenssim.InputError, match=message):
        fixed_of(survey(2, contaminants={"x": given if key in ("foreground", "kappa") else {key: file}}))


@pytest.mark.parametrize(
    ("last", "value", "message"), [(LMAX - 1, 0.01, "Give a longer table"), (LMAX, 0.99, "a fraction within ±0.5")]
)
def test_a_table_that_is_short_or_holds_a_beam_is_refused(tmp_path, last, value, message):
    (tmp_path / "t.txt").write_text(table_text({"l": np.arange(last + 1), "error": np.full(last + 1, value)}))
    with pytest.raises(lenssim.InputError, match=message):
        fixed_of(survey(2, contaminants={"x": {"beam_error": tmp_path / "t.txt"}}))


def test_a_map_need_cover_only_what_the_mask_keeps(tmp_path):
    height = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    hp.write_map(tmp_path / "g.fits", np.where(abs(height) < 0.2, hp.UNSEEN, 0.01), dtype=float)
    whole = survey(2, contaminants={"x": {"gain_map": tmp_path / "g.fits"}})
    with pytest.raises(lenssim.InputError, match=r"UNSEEN.*on the whole sphere"):
        fixed_of(whole)
    gain = stored_contaminant(fixed_of(whole.with_settings({"experiment.mask.latitude": 20})), "x").gain
    assert hp.alm2map(gain.astype(complex), NSIDE)[abs(height) > 0.5] == pytest.approx(0.01, rel=0.1)


def test_files_are_found_beside_the_campaign(tmp_path):
    (tmp_path / "c.toml").write_text(
        '[contaminants.a]\ngain_map = "g.fits"\nleakage = { e = "e.txt", b = 0.01 }\nbeam_error = { file = "b.txt" }\n'
        '[contaminants.b]\nforeground = { file = "z.fits", kappa = "k.fits" }\n'
    )
    files = input_files(lenssim.Campaign.from_toml(tmp_path / "c.toml"))
    assert set(files.values()) == {str(tmp_path / x) for x in ("g.fits", "e.txt", "b.txt", "z.fits", "k.fits")}


def test_a_variant_without_n0_loses_the_contaminants():
    both = survey(contaminants={"x": {"gain": 0.01}}, budget__realizations=4, variants={"v": {"biases.pairs": False}})
    assert variant_of(both, "v").contaminants is None


def test_a_budget_needs_contaminants_and_enough_skies():
    with pytest.raises(lenssim.InputError, match="has no contaminants"):
        lenssim.budget(lenssim.simulate(campaign(4, 16)))
    few = compute(survey(4, reconstruction__estimators=["TT"], contaminants={"x": {"gain": 0.01}}))
    with pytest.raises(lenssim.InputError, match="2 bands need 8, and the campaign has 4"):
        lenssim.budget(few, bands=BANDS)

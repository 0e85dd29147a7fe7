"""The settings of channels, and the weights with which they are combined."""

from fractions import Fraction

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from channel_surveys import CHANNELS, ELL, LAWS, POWER, fixed_of, noise_power, survey
from support import campaign, compute, table_text

import lenssim
from lenssim.theory.channels import ilc_weights
from lenssim.theory.frequencies import spectral_factors

LMAX = 32


def test_the_laws():
    frequencies = np.array([93.0, 145, 225])
    for name, factors in LAWS.items():
        np.testing.assert_allclose(spectral_factors(name, frequencies), factors, atol=1e-4)
    assert abs(spectral_factors("tsz", np.array([217.5]))[0]) < 1e-3
    # At low frequencies, the CMB's own flux density grows as ν².
    low, high = spectral_factors(-0.7, np.array([1.0, 2.0]))
    assert high / low == pytest.approx(2**-2.7, rel=1e-3)


def exact_weights(noise, power, factors, laws):
    """The solution of [C Λ; Λᵀ 0] (v, μ) = (0, 1, 0, …) at one l, in rational numbers."""
    noise, power, factors, laws = (np.vectorize(Fraction, otypes="O")(x) for x in (noise, power, factors, laws))
    covariance, count = np.diag(noise) + (factors.T * power) @ factors, len(noise)
    rows = np.block([[covariance, laws.T], [laws, np.zeros((len(laws),) * 2, int)]])
    rows = np.column_stack([rows, 1 * (np.arange(len(rows)) == count)]).astype(object)
    for k in range(len(rows)):
        rows[k] /= rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(len(rows)) != k), rows[k])
    return rows[:count, -1].astype(float)


@pytest.mark.parametrize("deproject", [[], ["tsz"], ["cib", "tsz"]])
def test_weights_and_noise_against_a_dense_solve(deproject, tmp_path):
    settings = survey(tmp_path, reconstruction__deproject=deproject)
    exact = {f"foregrounds.{x}.law": dict(zip(CHANNELS, law, strict=True)) for x, law in LAWS.items()}
    fixed, factors = fixed_of(settings.with_settings(exact)), np.array(list(LAWS.values()))
    noise = np.array([noise_power(name, LMAX) for name in CHANNELS])
    power = np.array([np.loadtxt(tmp_path / f"{name}.txt")[:, 1] for name in LAWS])
    without = fixed_of(campaign(experiment={"noise_t": 0})).cl_total
    for field, l in np.ndindex(3, LMAX + 1):
        if l >= 2:  # both foregrounds are unpolarized
            own, laws = power[:, l] * (field == 0), [[1, 1, 1], *(LAWS[x] for x in deproject if field == 0)]
            weights = exact_weights(noise[:, field, l], own, factors, laws)
            np.testing.assert_allclose(fixed.channel_weight[:, field, l], weights, rtol=1e-10)
            assert fixed.cl_noise[field, l] == pytest.approx(weights**2 @ noise[:, field, l], rel=1e-10)
            total = without[field, l] + weights**2 @ noise[:, field, l] + (factors @ weights) ** 2 @ own
            assert fixed.cl_total[field, l] == pytest.approx(total, rel=1e-10)


def test_weights_under_a_bright_foreground_and_with_channels_missing():
    factors, laws = np.array(list(LAWS.values())), np.array([[1, 1, 1], LAWS["tsz"]])
    noise = np.array([[1, 1e-3, 1, np.inf], [2, 1e7, 2, np.inf], [3, 1, np.inf, 3]])
    power = np.array([[1e9, 1, 1, 1], [1, 1e6, 1, 1]])
    weights = ilc_weights(noise, power, factors, laws[1:])
    for l in range(2):
        np.testing.assert_allclose(weights[:, l], exact_weights(noise[:, l], power[:, l], factors, laws), atol=1e-10)
    np.testing.assert_allclose(weights[:, 2], [*np.linalg.solve(laws[:, :2], [1, 0]), 0], atol=1e-10)
    assert not weights[:, 3].any()  # one channel cannot remove a law


@pytest.mark.parametrize("kind", ["whole", "masked", "optimal"])
def test_one_channel_gives_the_campaign_without_channels(kind, tmp_path):
    hp.write_map(tmp_path / "depth.fits", 2 + hp.pix2vec(8, np.arange(768))[0], dtype=float)
    hp.write_map(tmp_path / "mask.fits", 1.0 * (hp.pix2vec(8, np.arange(768))[2] > -0.6), dtype=float)
    base = campaign(2, 12, biases={"mean_field": 0, "pairs": False}, reconstruction={"estimators": ["EB"]})
    if kind != "whole":
        footprint = {"mask": tmp_path / "mask.fits", "depth": {"file": tmp_path / "depth.fits", "kind": "hits"}}
        filter_name = "optimal" if kind == "optimal" else "diagonal"
        base = base.with_settings({"experiment": footprint, "reconstruction.filter": filter_name})
    own = {"noise_t": 900, "beam_fwhm": 200}
    today = compute(base.with_settings({f"experiment.{key}": value for key, value in own.items()}))
    found = compute(base.with_settings({"channels.only": own}))[list(today.data_vars)]
    xr.testing.assert_allclose(found, today, rtol=1e-3 if kind == "optimal" else 0, atol=0)


def test_two_equal_channels_have_half_the_noise_power():
    two = campaign(24, 48, experiment={"noise_t": 600, "beam_fwhm": 90}, channels={"a": {}, "b": {}})
    one = campaign(24, 48, experiment={"noise_t": 600 / 2**0.5, "beam_fwhm": 90})
    ours, expected = compute(two), fixed_of(one).dataset
    xr.testing.assert_allclose(ours[list(expected.data_vars)], expected.drop_vars("realization"), rtol=1e-9, atol=0)
    assert float((ours.cl_cmb / ours.cl_total).sel(spectrum="BB")[:, 20:].mean()) == pytest.approx(1, abs=0.025)
    for name in ("noise", "normalization"):
        np.testing.assert_allclose(lenssim.forecast(two)[name], lenssim.forecast(one)[name], rtol=1e-9, atol=1e-30)


def test_a_channel_takes_from_the_experiment_what_it_does_not_give(tmp_path):
    (tmp_path / "n.txt").write_text(table_text({"l": ELL, "N_l": 1e-4 + 0 * ELL}))
    (tmp_path / "b.txt").write_text(table_text({"l": ELL, "b_l": 1 / (1 + (ELL / 99) ** 2)}))
    (tmp_path / "dust.txt").write_text(table_text({"l": ELL, "EE": POWER["tsz"], "BB": POWER["tsz"]}))
    (tmp_path / "mine.toml").write_text(
        '[reconstruction]\nlmax = 32\ndeproject = ["dust"]\n[experiment]\nnoise_tt = "n.txt"\nbeam_fwhm_p = 90\n'
        '[channels.b]\nfrequency = 220\nnoise_t = 60\nbeam = "b.txt"\n[channels.a]\nfrequency = 90\n'
        '[foregrounds.dust]\npower = { file = "dust.txt", scaling = "Cl" }\nlaw = 3.5\n'
    )
    fixed = fixed_of(lenssim.Campaign.from_toml(tmp_path / "mine.toml"))
    beams, noise, own_beam = fixed.channel_beam[..., 30], fixed.channel_noise[..., 30], 1 / (1 + (30 / 99) ** 2)
    inherited = [hp.gauss_beam(np.radians(fwhm / 60), 30)[-1] for fwhm in (4, 90, 90)]
    np.testing.assert_allclose(beams, [inherited, [own_beam] * 3], rtol=1e-6)
    assert noise[0, 0] == pytest.approx(1e-4)
    np.testing.assert_allclose(noise[1], np.radians(1) ** 2 / own_beam**2 * np.array([1, 2, 2]), rtol=1e-6)
    left = fixed.foreground_factor[0] @ fixed.channel_weight[..., 30]
    assert left[0] > 0.1 and abs(left[1:]).max() < 1e-13  # this dust has no power in T


FILES = {"simulations.potential": "phi_{n}.fits", "simulations.sky": "sky_{n}.fits"}
COMBINED = FILES | {"simulations.observed": True}
CLEANED = {"reconstruction.estimators": ["TT_CLEANED"], "reconstruction.deproject": ["tsz"]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reconstruction.channels": ["f090"], "reconstruction.deproject": "tsz"}, "tsz takes 2 channels.* has 1"),
        ({"reconstruction.channels": "f090,f150", "reconstruction.deproject": "tsz,cib"}, "takes 3 channels"),
        ({"reconstruction.channels": ["f95"]}, "'f95', which is no channel. Choose from f090, f150, f220"),
        ({"reconstruction.deproject": ["dust"]}, "names 'dust'. Give"),
        ({"reconstruction.deproject": [3]}, "a list of names"),
        ({"channels.f090.frequency": None}, r"needs channels\.f090\.frequency"),
        ({"channels.f090.mask": "m.fits"}, r"In channels\.f090, mask is not a setting"),
        ({"channels.f090.beam": "absent.txt"}, r"absent\.txt"),
        ({"channels.f090": 3}, r"Give a section \[channels\.f090\]"),
        ({"foregrounds.tsz.law": "sz"}, 'give "tsz", "cib", an index'),
        ({"foregrounds.tsz.law": {"f090": 1, "f150": 2}}, "no factor for f220"),
        ({"foregrounds.tsz.law": dict.fromkeys(CHANNELS, 2), "reconstruction.deproject": "tsz"}, "cannot tell tsz"),
        ({"channels": None}, r"\[foregrounds\] needs several maps"),
        ({"nulls.x.weights": {"f090": 1, "f150": -0.9}}, "add up to 0.1, which leaves the CMB"),
        ({"nulls.x.weights": {"f090": 0}}, "no weight but 0"),
        ({"nulls.curl.weights": {"f090": 1, "f150": -1}}, "name of another test"),
        ({"variants.x.channels.f090.noise_t": 1}, "all analyses share"),
        ({"reconstruction.estimators": ["TT_CLEANED"]}, "Name a law"),
        (CLEANED | {"reconstruction.filter": "optimal", "experiment.mask.latitude": 9}, "covariance of one"),
        (CLEANED | {"delensing": {}}, "TT_CLEANED reads two"),
        (CLEANED | COMBINED, "are the combined map"),
        (COMBINED | {"variants.x.reconstruction.channels": ["f090"]}, "combined already"),
        (FILES | {"simulations.noise": "noise_{n}.fits"}, "Each channel has its own noise"),
        (FILES | {"simulations.sky": "sky_{channel}_{n}.fits"}, "must hold that channel's beam"),
    ],
)
def test_refusals(settings, message, tmp_path):
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.simulate(survey(tmp_path).with_settings(settings))

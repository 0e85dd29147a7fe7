"""Band powers of skies whose lensing spectrum is not the campaign's, through to cobaya."""

import runpy

import healpy as hp
import numpy as np
import pytest
from support import ROOT, campaign, compute, random_alm

import lenssim
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.likelihood import band_likelihood, hartlap
from lenssim.files.cmblikes import write_cmblikes
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.spectra import from_rows

pytestmark = pytest.mark.slow

LMAX, AMPLITUDES = 100, (0.0, 0.8, 1.2)


@pytest.fixture(scope="module")
def survey():
    """The lenses have 30 times the real power, so that such low multipoles measure them, and N1 matters."""
    unlensed = lenssim.read_spectra("planck-2018").up_to(LMAX + 32)
    unlensed = unlensed.replace(pp=30 * unlensed.pp)
    rows = as_rows(lensed(of_fields(unlensed), unlensed.pp, LMAX)) * (np.arange(LMAX + 1) >= 2)
    settings = {
        "spectra": {"unlensed": unlensed, "lensed": from_rows(rows)},
        "sky": {"lensing": "exact", "lmax": unlensed.lmax},
        "experiment": {"noise_t": 0.1, "mask": {"latitude": 20, "apodization": 20}},
        "reconstruction": {"lmin": 20, "estimators": ["GMV"]},
        "biases": {"mean_field": 32},
    }
    return compute(campaign(64, LMAX, **settings))


@pytest.fixture(scope="module")
def injections(survey):
    injection = runpy.run_path(str(ROOT / "benchmarks" / "injection.py"))["Injection"]
    return [(each := injection(survey, amplitude), each.likelihood()) for amplitude in AMPLITUDES]


@pytest.mark.parametrize("without", ["", "N1", "mean field"])
def test_injected_amplitudes_come_back_only_with_every_correction(injections, without):
    found, errors = np.transpose([each.fit(model, without) for each, model in injections])
    chi_squared = np.sum(((found - AMPLITUDES) / errors) ** 2)
    assert errors.max() < 0.05
    assert chi_squared > 30 if without else chi_squared < 14  # of three amplitudes: beyond 4.8σ, or within 3σ


@pytest.mark.parametrize("index", range(3))
def test_cobaya_finds_the_injected_amplitude(cobaya, injections, index, tmp_path):
    from cobaya.likelihoods.base_classes import CMBlikes

    injection, model = injections[index]
    ell, spectra = model.ell.values, injection.spectra(model)

    class Scaled(cobaya.Theory):
        params = {"amplitude": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **parameters):
            state["pp"] = parameters["amplitude"] * model.fiducial.values[4]

        def get_Cl(self, ell_factor, units="FIRASmuK2"):
            assert ell_factor
            raw = [*spectra[:4], self.current_state["pp"] * ell * (ell + 1)]
            return {
                x: cl * ell * (ell + 1) / (2 * np.pi) for x, cl in zip(("tt", "ee", "bb", "te", "pp"), raw, strict=True)
            }

    path = write_cmblikes(tmp_path / "a folder", model, {})
    loaded = cobaya.get_model(
        {
            "likelihood": {"lensing": {"external": CMBlikes, "dataset_file": str(path)}},
            "theory": {"scaled": Scaled},
            "params": {"amplitude": {"prior": {"min": -1, "max": 3}}},
        }
    )
    curvature, slope, _ = np.polyfit([0, 1, 2], [loaded.loglike([x], return_derived=False) for x in (0, 1, 2)], 2)
    (found, error), maximum = injection.fit(model), -slope / (2 * curvature)
    assert maximum == pytest.approx(found, abs=1e-6)
    assert abs(maximum - injection.amplitude) < 3.5 * error
    change = (model.window.values + model.correction.values[:, 4]) @ model.fiducial.values[4]
    assert -2 * curvature == pytest.approx(change @ np.linalg.solve(model.covariance.values, change), rel=1e-6)


def test_the_covariance_is_that_of_other_skies(injections):
    """Those with 0.8 and 1.2 times the power lie on either side of it. χ² of 4 bands has a variance of 8."""
    powers = [each.powers(rdn0=False) for each, _ in injections[1:]]
    scatter = np.concatenate([x - x.mean(axis=0) for x in powers])
    covariance = injections[1][0].likelihood(rdn0=False).covariance.values
    chi_squared = np.mean(np.sum(scatter.T * np.linalg.solve(covariance, scatter.T), axis=0))
    assert abs(chi_squared - 4) < 3.5 * (8 / 128 + 8 / 64) ** 0.5


def test_the_linear_correction_stands_in_for_realization_dependent_n0(injections):
    for each, _ in injections[1:]:
        model = each.likelihood(rdn0=False)
        found, error = each.fit(model, rdn0=False)
        assert abs(found - each.amplitude) < 3.5 * error
    model["correction"].values[:, :4] = 0
    assert abs(each.fit(model, rdn0=False)[0] - each.amplitude) > 3.5 * error


def test_windows_follow_a_spectrum_of_another_shape(survey):
    """Lenses at one L alone: the mask's share of their power in each band, against maps of them."""
    powers, rng, ell = lenssim.band_powers(survey, windows=True), np.random.default_rng(0), np.arange(LMAX + 1)
    window, mask = powers.window.values[0], survey.mask.values
    np.testing.assert_allclose(window @ powers.fiducial.sel(spectrum="PP").values, powers.input, rtol=0.25)
    nside = hp.get_nside(mask)
    maps = (hp.alm2map(random_alm(rng, LMAX, ell == 38), nside) * mask**2 for _ in range(40))
    power = np.mean([hp.anafast(x, lmax=LMAX, iter=0) for x in maps], axis=0) * (2 * ell + 1)
    shares = np.array(
        [power[low : high + 1].sum() for low, high in zip(powers.lmin.values, powers.lmax.values, strict=True)]
    )
    weight = window / ((2 * powers.ell.values + 1) * (powers.ell.values * (powers.ell.values + 1.0)) ** 2 + 1e-30)
    np.testing.assert_allclose((weight[:, 38] / weight.max(axis=1))[1:3], shares[1:3] / shares.sum(), rtol=0.15)


def test_too_few_realizations_or_bands_are_refused(survey):
    with pytest.raises(lenssim.InputError, match=r"11 realizations are too few .* 4 bands\. Run the campaign to 12"):
        band_likelihood(BandSamples.of(survey.isel(realization=slice(11))), "GMV", np.zeros(4))
    with pytest.raises(lenssim.InputError, match="two bands"):
        band_likelihood(BandSamples.of(survey, [10, 90]), "GMV", np.zeros(1))
    with pytest.raises(lenssim.InputError, match="exact"):
        band_likelihood(BandSamples.of(compute(campaign(4, biases={"pairs": True}))), "MV", np.zeros(2))


def test_the_inverse_covariance_is_unbiased():
    samples = np.random.default_rng(0).normal(size=(4000, 5, 14))
    inverses = [np.linalg.inv(np.cov(x) * hartlap(14, 5)) for x in samples]
    np.testing.assert_allclose(np.mean(inverses, axis=0), np.eye(5), atol=0.05)

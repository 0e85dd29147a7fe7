"""SHEAR and TT_CLEANED: against sums over 3j symbols, and in campaigns."""

import healpy as hp
import numpy as np
import oracle
import pytest
from channel_surveys import chain_of, survey
from skies import scale_model
from support import compute, random_sky, relative_error, toy_spectra

import lenssim
from lenssim.estimators.reconstructor import estimate
from lenssim.sphere.alm import pair_spectra
from lenssim.sphere.transforms import make_transform
from lenssim.theory.noise import noise_dataset
from lenssim.theory.weights import Multipoles, estimator_products

NAMES, LMAX, LIMITS = ["SHEAR", "TT_CLEANED"], 9, (3, 8)


@pytest.fixture(scope="module")
def both():
    """Our products and theory, and the literal sums. The map a is the plain one, and b the cleaned one."""
    rng, ell = np.random.default_rng(1), np.arange(LMAX + 1.0).clip(1)
    response, total = toy_spectra(rng, LMAX)
    response["tt"] = 9 * np.exp(-1.5 * np.log(ell) + 0.1 * np.log(ell) ** 2)  # a parabola in the logarithms
    spectra = lenssim.Spectra(tt=response["tt"]), lenssim.Spectra(**total)
    aa, ab, bb = total["tt"] * rng.uniform(0.6, 0.7, LMAX + 1), total["tt"] * 0.5, total["tt"]
    to_plain = np.array([ab - bb, 0 * ell, 0 * ell, aa + bb - 2 * ab])
    used = Multipoles.of(LIMITS[0], LMAX, 6, lmax_t=LIMITS[1])
    products = estimator_products(
        *spectra, used, te="separable", bb=False, estimators=["GMV", *NAMES], to_plain=to_plain
    )
    literal = {"tt": response["tt"], "slope": -1.5 + 0.2 * np.log(ell)}
    sums = oracle.TwoMaps(literal, {"aa": aa, "ab": ab, "bb": bb}, LIMITS)
    return products, noise_dataset(products, *spectra, used, curl=False), sums


@pytest.mark.parametrize("L", [2, 3, 4])
def test_estimates_and_noise_against_the_literal_sums(both, L):
    products, theory, sums = both
    rng = np.random.default_rng(2)
    sky, plain = random_sky(rng, LMAX), random_sky(rng, LMAX)[0]
    skies = np.array([[*sky, plain - sky[0]]])
    found = estimate(skies, products, theory, make_transform("ducc0", 1), curl=False).gradient[0, 1:]
    for name, alm in zip(NAMES, found, strict=True):
        literal = np.array([sums.mode(name, plain, sky[0], L, M) for M in range(L + 1)])
        assert relative_error(alm[hp.Alm.getidx(6, L, np.arange(L + 1))], literal) < 1e-10
    noise = [[sums.noise(a, b, L) for b in NAMES] for a in NAMES]
    np.testing.assert_allclose(theory["noise"].sel(estimator=NAMES, other=NAMES, L=L), noise, rtol=1e-10)


def test_only_the_gradient_leg_is_deprojected(tmp_path):
    settings = survey(tmp_path, experiment__mask={"latitude": 20}, experiment__fourier_cut={"m": 2, "ky": 2})
    plain = chain_of(settings.with_settings({"reconstruction.estimators": ["TT"]})).skies([0])[0]
    cleaned = settings.with_settings({"reconstruction.deproject": ["tsz"]})
    alone, with_both = (
        chain_of(cleaned.with_settings({"reconstruction.estimators": [name]})).skies([0])[0]
        for name in ("TT", "TT_CLEANED")
    )
    np.testing.assert_array_equal(with_both[:3], alone)
    rest, apart = with_both[0] + with_both[3] - plain[0], alone[0] - plain[0]
    assert (pair_spectra(rest, rest) < 1e-2 * pair_spectra(apart, apart))[8:].all()  # their common beams differ


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["first order", "exact", "masked"])
def test_each_passes_and_fails_with_three_per_cent(kind, tmp_path):
    unlensed, lensed = scale_model(20, 200)
    used = {"lmin": 10, "lmax_phi": 64, "estimators": NAMES, "deproject": ["tsz"], "curl": kind == "first order"}
    settings = {f"reconstruction.{key}": value for key, value in used.items()}
    settings |= {"spectra.unlensed": unlensed, "sky.lmax": 200, "sky.paired": True, "biases.pairs": False}
    if kind == "exact":
        settings |= {"sky.lensing": "exact", "spectra.lensed": lensed, "reconstruction.response": "lensed"}
    if kind == "masked":
        settings |= {"experiment.mask": {"latitude": 12, "apodization": 15}, "biases.mean_field": 8}
    dataset = compute(survey(tmp_path, 128 if kind == "masked" else 48, 128).with_settings(settings))
    verdict = lenssim.validate(dataset)
    assert verdict.estimators == dict.fromkeys(NAMES, "pass"), verdict.summary
    for name in NAMES:
        faulty = dataset.copy(deep=True)
        faulty.cl_paired.loc[{"estimator": name}] *= 1.03
        assert lenssim.validate(faulty).estimators == dict.fromkeys(NAMES, "pass") | {name: "fail"}


def test_one_map_gives_no_cleaned_estimate(tmp_path):
    spectra = lenssim.assumed_spectra(lenssim.Campaign(reconstruction={"lmax": 16}))
    with pytest.raises(lenssim.InputError, match="needs a campaign with channels"):
        lenssim.Reconstructor(*spectra, lmax=16, estimators=["TT_CLEANED"])
    settings = survey(tmp_path, reconstruction__estimators=NAMES, reconstruction__deproject=["tsz"])
    with pytest.raises(lenssim.InputError, match="A function gets one map"):
        lenssim.simulate(settings, reconstruct=lenssim.Reconstructor(*spectra, lmax=16, estimators=["SHEAR"]))

"""Choosing estimators, and what campaigns ask of the choice."""

import numpy as np
import pytest
from support import FIVE, random_sky, realistic, relative_error, toy_spectra

import lenssim
from lenssim.estimators.reconstructor import estimate, unfiltered
from lenssim.sphere.alm import per_mode
from lenssim.sphere.products import distinct_legs
from lenssim.sphere.transforms import make_transform
from lenssim.theory.noise import gaussian_noise, noise_dataset, response_to
from lenssim.theory.weights import Multipoles, estimator_products, lensing_kernel

ALL, LMAX = [*FIVE, "MV", "GMV"], 16
RESPONSE, TOTAL = (lenssim.Spectra(**spectra) for spectra in toy_spectra(np.random.default_rng(0), LMAX))
SKY = random_sky(np.random.default_rng(1), LMAX)


def described(response=RESPONSE, **options):
    used = Multipoles.of(2, LMAX, None, lmax_t=12)
    products = estimator_products(response, TOTAL, used, te="separable", bb=False, **options)
    return products, noise_dataset(products, response, TOTAL, used, curl=False)


@pytest.mark.parametrize("harden", [None, ["source", "mask"]])
@pytest.mark.parametrize("chosen", [["TT"], ["MV"], ["GMV"], ["MV", "EB", "TT"], ["GMV", "EE", "EE"]])
def test_an_estimator_does_not_depend_on_the_others_chosen(chosen, harden):
    whole, part = (
        lenssim.Reconstructor(RESPONSE, TOTAL, lmax=LMAX, bb=True, curl=True, harden=harden, estimators=names)
        for names in (ALL, chosen)
    )
    names, estimates, expected = [name for name in ALL if name in chosen] + ["BB"], part(SKY), whole(SKY)
    assert list(estimates) == names + [f"curl_{name}" for name in names]
    assert all(relative_error(alm, expected[name]) < 1e-12 for name, alm in estimates.items())
    np.testing.assert_allclose(part.theory.noise, whole.theory.noise.sel(estimator=names, other=names), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [["MV"], ["TT", "GMV"]])
def test_batches_in_single_precision(chosen):
    response, total = realistic(210)
    skies = np.array([random_sky(np.random.default_rng(seed), 210, total) for seed in range(2)])
    options = {"lmax": 200, "estimators": chosen, "harden": ["source", "mask"], "curl": True}
    single, double = (lenssim.Reconstructor(response, total, precision=x, **options) for x in ("single", "double"))
    expected, scale = double(skies), per_mode(np.arange(201.0) ** 2, double(skies)[chosen[0]])
    for name, alm in single(skies).items():
        assert relative_error(alm * scale, expected[name] * scale) < 1e-4


@pytest.mark.parametrize(("chosen", "legs", "analyses"), [(["TT"], 2, 1), (["GMV"], 6, 1), (["MV"], 9, 5)])
def test_only_the_needed_transforms_are_done(chosen, legs, analyses):
    products, _ = described(RESPONSE.replace(bb=None), estimators=chosen)
    assert (len(distinct_legs(list(products.values()))), len(products)) == (legs, analyses)


def test_extra_variables_are_there_only_when_needed():
    for options in ({}, {"estimators": ALL}, {"estimators": ["TT", "GMV"]}):
        assert set(described(**options)[1]) == {"normalization", "noise", "mv_weight"}
    for options in ({"harden": "source"}, {"estimators": ["TT", "MV"]}):
        assert set(described(**options)[1].product_weight.attrs) == {"long_name", "units"}


@pytest.mark.parametrize("options", [{}, {"estimators": ["MV"]}, {"estimators": ALL, "harden": ["source", "mask"]}])
def test_response_and_noise_on_other_skies(options):
    products, theory = described(**options)
    alive = np.isfinite(theory.normalization.values) & (theory.L.values > 0)
    stronger = RESPONSE + RESPONSE
    np.testing.assert_allclose(response_to(products, theory, lensing_kernel(RESPONSE, LMAX)), alive, atol=1e-10)
    np.testing.assert_allclose(response_to(products, theory, lensing_kernel(stronger, LMAX)), 2 * alive, atol=1e-10)
    expected = 4 * np.nan_to_num(theory.noise, posinf=0)
    np.testing.assert_allclose(gaussian_noise(products, theory, TOTAL + TOTAL), expected, atol=1e-12)
    kernel, cut = lensing_kernel(TOTAL, LMAX), theory.sel(estimator=["MV"], other=["MV"])
    row = list(theory.estimator).index("MV")
    np.testing.assert_allclose(response_to(products, cut, kernel)[0], response_to(products, theory, kernel)[row])


@pytest.mark.parametrize("joint", [True, False])
def test_skies_that_are_filtered_already(joint):
    products, theory = described(estimators=ALL)
    total, zero = TOTAL if joint else TOTAL.replace(te=None), np.zeros(LMAX + 1)
    filters = np.linalg.inv(
        np.array([[total.tt, total.te, zero], [total.te, total.ee, zero], [zero, zero, total.bb]]).T
    )
    filtered = np.einsum("XYi,Yi->Xi", per_mode(filters.T, SKY), SKY)
    given, expected = (
        estimate(skies, products, theory, make_transform("ducc0", 1), curl=False).gradient
        for skies in (unfiltered(filtered[None], total), SKY[None])
    )
    np.testing.assert_allclose(given, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": ["TT", "gmv"]}, "'gmv' is unknown. Choose from TT, TE, EE, TB, EB, MV, GMV"),
        ({"estimators": ["BB"]}, "option of its own"),
        ({"estimators": []}, "empty"),
        ({"estimators": 5}, "5 is unknown"),
        ({"harden": ["sources"]}, "'sources' is unknown"),
        ({"harden": True}, "bool"),
        ({"harden": ["source", np.ones(LMAX + 1)]}, "more than one"),
        ({"harden": [np.ones(LMAX)]}, f"ends at l = {LMAX - 1}"),
        ({"harden": np.full(LMAX + 1, np.nan)}, "NaN"),
        ({"harden": [0.0] * (LMAX + 1)}, "all zero"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.reconstruction_noise(RESPONSE, TOTAL, lmax=LMAX, **options)


def test_gmv_refuses_fully_correlated_spectra():
    with pytest.raises(lenssim.InputError, match="fully correlated"):
        lenssim.Reconstructor(RESPONSE, TOTAL.replace(te=np.sqrt(TOTAL.tt * TOTAL.ee)), lmax=LMAX, estimators=["GMV"])

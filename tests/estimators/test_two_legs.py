"""Estimates with one leg on each of two skies, against sums of skies."""

from itertools import combinations

import numpy as np
import pytest
from support import campaign, compute, random_sky, relative_error, toy_spectra

import lenssim
from lenssim.sphere.pairs import MOST_PAIRS, MOST_SKIES, SkyPair, pair_groups

LMAX = 20
OPTIONS = {
    "every estimator": {"estimators": ["TT", "TE", "EE", "TB", "EB", "MV", "GMV", "POL"], "bb": True},
    "hardened": {"estimators": ["TT", "EB", "MV", "GMV"], "harden": ["source", "mask"]},
    "optimal TE": {"estimators": ["TE"], "te": "optimal"},
}


@pytest.fixture(params=["ducc0", "ducc0 in zones", "batched"])
def precision(request, monkeypatch):
    monkeypatch.setattr("lenssim.sphere.transforms.LOWEST_BATCHED_LMAX", 0)
    if "zones" in request.param:
        monkeypatch.setattr("lenssim.sphere.ducc.PRODUCT_POINTS", 500)
    return "single" if request.param == "batched" else "double"


def reconstructor(**options):
    response, total = (lenssim.Spectra(**spectra) for spectra in toy_spectra(np.random.default_rng(0), LMAX))
    return lenssim.Reconstructor(response, total, lmax=LMAX, **options)


def skies(count, seed=1):
    rng = np.random.default_rng(seed)
    return np.array([random_sky(rng, LMAX) for _ in range(count)])


@pytest.mark.parametrize("options", OPTIONS)
def test_the_two_orders_add_up_to_the_cross_term_of_a_sum(options, precision):
    reconstruct = reconstructor(curl=True, precision=precision, **OPTIONS[options])
    a, b = skies(2), skies(2, seed=2)
    one_way, other_way, of_sum, of_a, of_b = (
        reconstruct(x, gradient=y) for x, y in ((a, b), (b, a), (a + b, None), (a, None), (b, None))
    )
    assert any(name.startswith("curl_") for name in of_sum)
    for name in of_sum:
        error = relative_error(one_way[name] + other_way[name], of_sum[name] - of_a[name] - of_b[name])
        assert error < (1e-5 if precision == "single" else 1e-11), name


def test_the_gradient_leg_is_the_one_that_is_taken_from_the_other_sky():
    """EB multiplies B by the gradient of E, if there are no unlensed B modes."""
    response, total = toy_spectra(np.random.default_rng(0), LMAX)
    spectra = lenssim.Spectra(**response | {"bb": 0 * response["bb"]}), lenssim.Spectra(**total)
    reconstruct, (sky,) = lenssim.Reconstructor(*spectra, lmax=LMAX, estimators=["EB"]), skies(1)
    only_e, only_b = sky * [[0], [1], [0]], sky * [[0], [0], [1]]
    np.testing.assert_allclose(reconstruct(only_b, gradient=only_e)["EB"], reconstruct(sky)["EB"], atol=1e-14)
    assert not reconstruct(only_e, gradient=only_b)["EB"].any()


def test_one_gradient_sky_serves_a_batch_that_is_larger_than_a_group(precision):
    reconstruct = reconstructor(estimators=["GMV"], precision=precision)
    many, (other,) = skies(MOST_SKIES + 3), skies(1, seed=2)
    together = reconstruct(many, gradient=other)["GMV"]
    np.testing.assert_array_equal(together[-3:], reconstruct(many[-3:], gradient=[other] * 3)["GMV"])
    np.testing.assert_array_equal(reconstruct(many, gradient=many)["GMV"], reconstruct(many)["GMV"])


@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        (skies(3), "as many of each"),
        (skies(2)[..., :10], "The gradient ends at l = 3"),
        (skies(2).real, "gradient holds"),
    ],
    ids=["batch", "lmax", "maps"],
)
def test_a_gradient_sky_that_does_not_fit_is_refused(gradient, message):
    with pytest.raises(lenssim.InputError, match=message):
        reconstructor()(skies(2), gradient=gradient)


def test_pairs_that_share_a_sky_are_grouped_and_no_group_is_too_large():
    groups = pair_groups([SkyPair(0, 0), SkyPair(5, 5), SkyPair(1, 2), SkyPair(2, ((0, 2.0), (3, -1.0)))])
    assert sorted(group.skies for group in groups) == [[0, 1, 2, 3], [5]]
    pairs = [SkyPair(*pair) for pair in combinations(range(20), 2)]
    groups = pair_groups(pairs)
    assert sorted(row for group in groups for row in group.pairs) == list(range(len(pairs)))
    assert all(len(group.skies) <= MOST_SKIES and len(group.pairs) <= MOST_PAIRS for group in groups)


@pytest.mark.parametrize("transform", ["ducc0", "batched"])
def test_a_campaigns_two_legs_equal_the_sums_that_a_function_is_given(transform, coarse_flat_sky):
    """Numbers 6 and 7 have partners, and 9 has 8 as its neighbour."""
    estimators = {"estimators": ["TT", "GMV"], "harden": ["source"], "curl": True}
    settings = campaign(4, 16, first=6, experiment={"splits": 5}, reconstruction=estimators, biases={"share": 0.5})
    settings = settings.with_settings({"reconstruction.transform": transform, "sky.paired": True})
    function = lenssim.Reconstructor(*lenssim.assumed_spectra(settings), lmax=16, **estimators)
    ours, by_sums = compute(settings), compute(settings, reconstruct=lambda sky: function(sky))
    assert np.isfinite(ours["cl_n0"][:, 0, 2]).values.tolist() == [True, True, False, True]
    for name in ("cl_lensed", "cl_paired", "cl_curl_control", "cl_n0", "cl_n1", "cl_signal", "cl_split", "cl_split_n0"):
        scale = ours["cl_n0"].max("realization")
        difference = abs(ours[name] - by_sums[name]) / scale
        assert ours[name].notnull().equals(by_sums[name].notnull())
        assert difference.sel(L=slice(2, None)).max() < 1e-3, name

"""Noise splits and their cross-only power."""

from itertools import combinations, permutations

import healpy as hp
import numpy as np
import pytest
from skies import REAL_SKIES, on_sky
from support import campaign, compute, random_alm, random_sky, realistic, standard_errors_from_zero

import lenssim
from lenssim.estimators.splits import cross_only_power


@pytest.mark.parametrize("count", [4, 5])
def test_it_is_the_literal_mean_over_distinct_splits(count):
    rng, reconstruct = np.random.default_rng(0), lenssim.Reconstructor(*realistic(12), lmax=12, estimators=["TT"])
    splits = np.array([random_sky(rng, 12) for _ in range(count)])
    halves = np.array([[random_alm(rng, 12)] for _ in range(2)])
    legs = {
        (i, j): (reconstruct(splits[i] + splits[j])["TT"] - reconstruct(splits[i] - splits[j])["TT"]) / 4
        for i, j in permutations(range(count), 2)
    }
    spectra = [
        hp.alm2cl(legs[i, j] - halves[0, 0], legs[k, m] - halves[1, 0]) for i, j, k, m in permutations(range(count), 4)
    ]
    ours = cross_only_power(np.array([[legs[pair]] for pair in combinations(range(count), 2)]), count, halves)
    np.testing.assert_allclose(ours[0], np.mean(spectra, axis=0), rtol=1e-8, atol=1e-12)


def test_splits_change_nothing_else():
    plain, split = (compute(campaign(2, experiment={"splits": x}, biases={"pairs": True})) for x in (None, 4))
    for name, values in plain.data_vars.items():
        np.testing.assert_array_equal(split[name], values)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["first order", *REAL_SKIES])
def test_both_band_powers_hold_and_each_fails_with_the_others_noise_in_it(kind, tmp_path):
    options = {
        "biases__pairs": True,
        "experiment__splits": 4,
        "experiment__noise_t": 4,
        "reconstruction__estimators": ["EB"],
    }
    dataset = compute(on_sky(kind, tmp_path, 32, sky__paired=False, biases__mean_field=16, **options))
    result = lenssim.validate(dataset)
    assert not result.failures
    assert "ok" in {check.status for check in result.checks if check.kind == "cross-only band power"}
    assert standard_errors_from_zero((dataset.cl_split_n0 / dataset.cl_n0).values[:, 0, 2:].mean(axis=-1) - 1) > 10
    faults = {"cross-only": {"cl_split": dataset.cl_corrected}, "held-out": {"cl_n0": dataset.cl_split_n0}}
    for kind_of_power, fault in faults.items():
        failures = lenssim.validate(dataset.assign(fault)).failures
        assert {check.kind for check in failures} == {f"{kind_of_power} band power"}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"experiment": {"splits": 3}}, "splits = 3 cannot be used.*Give 4 to 16"),
        ({"experiment": {"splits": 4}, "biases": {"pairs": False}}, r"needs biases\.pairs = true"),
    ],
    ids=range(2),
)
def test_bad_splits_are_explained(sections, message):
    with pytest.raises(lenssim.InputError, match=message):
        campaign(**sections)

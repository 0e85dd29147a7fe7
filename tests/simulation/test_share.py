"""Campaigns in which only a share of the realizations gets partner and control skies."""

import numpy as np
import pytest
import xarray as xr
from skies import scale_model
from support import campaign, compute, standard_errors_from_zero, store_bytes

import lenssim
from lenssim.analysis.share import grouped, spread_out
from lenssim.campaign.plan import Plan
from lenssim.execution.cost import estimate_cost

ON_THE_SHARE = ("cl_control", "cl_n1", "cl_signal", "cl_split_n0", "cl_curl_control", "cl_fisher")


def survey(realizations, **settings):
    unlensed, lensed = scale_model(40, 48)
    base = campaign(realizations, 32, spectra={"unlensed": unlensed, "lensed": lensed}, sky={"lmax": 48})
    chosen = {"reconstruction.estimators": ["EB"], "reconstruction.lmin": 6, "biases.pairs": True, "biases.share": 0.25}
    return base.with_settings(chosen | settings)


@pytest.fixture(scope="module")
def quarter():
    return compute(survey(256))


def test_the_share_is_taken_evenly_and_by_number_alone():
    plan = Plan(survey(400))
    assert plan.share_ranges[:2] == [range(8), range(32, 40)]
    assert plan.over(range(35, 70)).share_ranges == [range(35, 40), range(64, 70)]
    for share in (0.1, 0.3, 1 / 3, 0.9, 1):
        plan = Plan(survey(8000, **{"biases.share": share}))
        assert plan.in_share(plan.numbers).mean() == pytest.approx(share, abs=1e-3)


def test_what_is_measured_has_the_bits_of_a_whole_campaign_in_any_blocks():
    everything = {"experiment.splits": 4, "reconstruction.curl": True, "experiment.fourier_cut.m": 1}
    settings = survey(6, first=5, **everything, **{"biases.mean_field": 2})
    some, whole = compute(settings), compute(settings.with_settings({"biases.share": 1}))
    for name in (name for name in some if "realization" in some[name].dims):
        numbers = [5, 6, 7] if name in (*ON_THE_SHARE, "cl_n0") else some.realization
        np.testing.assert_array_equal(some[name].sel(realization=numbers), whole[name].sel(realization=numbers))
    assert some[list(ON_THE_SHARE)].sel(realization=[8, 9, 10]).isnull().to_array().all()
    assert some.cl_n0.notnull().all(["estimator", "L"]).values.tolist() == [True, True, True, False, True, False]
    xr.testing.assert_equal(compute(settings.with_settings({"output.block_size": 1})), some)


def test_a_store_resumes_and_tells_a_lost_chunk_from_one_that_is_not_measured(tmp_path, client):
    lenssim.run(survey(9), path := tmp_path / "store", client, progress=False)
    lenssim.run(survey(16), path, client, progress=False)
    whole = store_bytes(path)
    assert lenssim.validate(path).realizations == 16
    (path / "cl_n0/c.1.0.0").unlink()
    assert "cl_n0/c.1.0.0" in " ".join(lenssim.validate(path).notes)
    lenssim.run(survey(16), path, client, progress=False)
    assert store_bytes(path) == whole


def test_neighbours_give_the_n0_that_partners_do(quarter):
    n0 = (quarter.cl_n0[:, 0, 2:] / quarter.noise[0, 0, 2:]).mean("L").values
    in_share = quarter.cl_n1[:, 0, 2].notnull().values
    of_neighbours = n0[~in_share & np.isfinite(n0)]
    assert len(of_neighbours) == 96
    assert standard_errors_from_zero(of_neighbours[:64] - n0[in_share]) < 3.5
    assert of_neighbours.std() / 8 < 0.02 * of_neighbours.mean()


def test_the_verdict_and_the_band_powers_hold(quarter):
    powers = lenssim.band_powers(quarter, bands=[2, 8, 16, 32])
    assert powers.attrs["verdict"] == "pass"
    assert (abs(powers["mean"] - powers.input) < 3.5 * powers.error).all()


def test_an_error_comes_from_the_realizations_that_measured_it(quarter):
    (check,) = (x for x in lenssim.validate(quarter).checks if x.kind == "noise" and x.overall)
    modes = 2 * quarter.L[2:] + 1
    samples = (
        (quarter.cl_control[:, 0, 0, 2:] / quarter.noise[0, 0, 2:]).weighted(modes).mean("L").dropna("realization")
    )
    assert len(samples) == 64
    assert (check.value, check.error) == pytest.approx((samples.values.mean(), samples.values.std(ddof=1) / 8))


@pytest.mark.parametrize(
    ("variable", "of_the_share", "kind"),
    [
        ("cl_control", True, "noise"),
        ("cl_signal", True, "held-out band power"),
        ("cl_n0", False, "held-out band power"),
    ],
)
def test_a_fault_on_either_kind_of_realization_fails(quarter, variable, of_the_share, kind):
    faulty = quarter.copy(deep=True)
    faulty[variable].values[quarter.cl_n1[:, 0, 2].notnull().values == of_the_share] *= 1.5
    assert kind in {check.kind for check in lenssim.validate(faulty).failures}


def test_too_few_in_the_share_cannot_pass(quarter):
    for numbers in (slice(8, 30), slice(5, 30)):
        result = lenssim.validate(quarter.sel(realization=numbers), tolerance=1)
        assert (result.verdict, "in the share" in result.summary) == ("inconclusive", True)
        with pytest.raises(lenssim.InputError, match="with partner skies"):
            lenssim.band_powers(quarter.sel(realization=numbers))


def test_errors_of_samples_with_gaps_are_their_true_scatter():
    """Two terms that are correlated where both are measured, as N0 and N1 are."""
    rng, in_share = np.random.default_rng(0), np.arange(64) % 32 < 8
    a = rng.normal(size=(64, 4000))
    b = -0.8 * a + rng.normal(size=a.shape)
    a[~in_share & (np.arange(64) % 2 == 0)], b[~in_share] = np.nan, np.nan
    for total in (spread_out(a) + spread_out(b), grouped(a, in_share) + grouped(b, in_share)):
        assert total.var(axis=0, ddof=1).mean() / len(total) == pytest.approx(total.mean(axis=0).var(), rel=0.07)


def test_the_dry_run_suggests_a_share_and_allows_for_one():
    cost = estimate_cost(Plan(survey(400, **{"biases.share": None})))
    assert cost.suggestion == (0.25, pytest.approx(cost.core_hours * (104 * 6.3 + 296 * 2.125) / (400 * 6.3)))
    assert estimate_cost(Plan(survey(400))).suggestion is None

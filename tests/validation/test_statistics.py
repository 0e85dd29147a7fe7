import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import campaign, compute

import lenssim
from lenssim.validation.statistics import Moments, controlled, p_value


@given(st.integers(0, 1000), st.lists(st.integers(0, 30), max_size=5))
def test_streamed_moments_give_students_test(seed, cuts):
    samples, moments = 1e-19 * np.random.default_rng(seed).normal(0.3, size=(30, 4)), Moments()
    for part in np.split(samples, sorted(cuts)):
        moments.add(part)
    np.testing.assert_allclose(p_value(moments.mean, moments.error, 30), stats.ttest_1samp(samples, 0).pvalue)


@pytest.mark.slow
def test_p_values_of_correct_campaigns_are_uniform():
    """benchmarks/error_rates.py measures the far tail, over many more campaigns."""
    results = [lenssim.validate(compute(campaign(8, seed=seed))) for seed in range(24)]
    p = [[check.p_value for check in result.checks if check.error and check.status != "measured"] for result in results]
    for level in (0.05, 0.5):
        shares = np.mean(np.array(p) < level, axis=1)
        assert abs(shares.mean() - level) < 4 * stats.sem(shares)
    assert sum(result.verdict == "fail" for result in results) <= 1


def test_a_mean_with_a_control_follows_students_law():
    rng = np.random.default_rng(0)
    control = rng.normal(size=(8, 40_000))
    mean, error, slope = controlled(0.9 * control + 0.1 * rng.normal(size=control.shape), control)
    assert np.mean(p_value(mean, error, 7) < 0.01) == pytest.approx(0.01, abs=0.0015)
    assert slope.mean() == pytest.approx(0.9, abs=0.001)

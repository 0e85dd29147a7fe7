"""The distributions for few skies, against textbook formulas and Gaussian draws."""

import numpy as np
import pytest
from scipy import stats

from lenssim.analysis.chi_squared import fit_amplitude, ptes_among, searched_ptes
from lenssim.analysis.suite import null_map_test, suite_dataset

SKIES, BANDS = 16, 5
MIXING = np.random.default_rng(0).normal(size=(BANDS, BANDS)) * np.geomspace(1e-7, 1e-10, BANDS)


def test_each_row_gets_the_f_law_of_the_others():
    rows = np.random.default_rng(1).normal(size=(SKIES + 1, BANDS)) @ MIXING
    for index, pte in enumerate(ptes_among(rows)):
        others = np.delete(rows, index, axis=0)
        deviation = rows[index] - others.mean(axis=0)
        t_squared = SKIES / (SKIES + 1) * deviation @ np.linalg.solve(np.cov(others.T), deviation)
        assert pte == pytest.approx(
            stats.f.sf(t_squared * (SKIES - BANDS) / (BANDS * (SKIES - 1)), BANDS, SKIES - BANDS)
        )


def test_the_suites_pte_is_uniform_however_much_its_tests_share():
    rng, found = np.random.default_rng(2), []
    for _ in range(1000):
        tests = rng.normal(size=(SKIES + 1, BANDS)) + 0.5 * rng.normal(size=(4, SKIES + 1, BANDS))
        found.append(searched_ptes(np.array([ptes_among(rows) for rows in tests])).min())
    assert stats.chisquare(np.bincount(np.rint(np.array(found) * (SKIES + 1)).astype(int))[1:]).pvalue > 0.01


def test_the_amplitudes_error_is_its_scatter_and_its_pte_is_uniform():
    rng, slope, fits = np.random.default_rng(3), np.arange(1, BANDS + 1) @ MIXING, []
    for data, *skies in rng.normal(size=(3000, SKIES + 1, BANDS)) @ MIXING:
        fits.append(fit_amplitude(data + 0.3 * slope, slope, np.cov(np.transpose(skies)), SKIES))
    values, errors, ptes = np.transpose(fits)
    assert values.mean() == pytest.approx(1.3, abs=4 * values.std() / len(values) ** 0.5)
    assert np.mean(errors**2) == pytest.approx(values.var(), rel=0.1)  # with Hartlap's factor it is 0.71 of it
    assert stats.kstest(ptes, "uniform").pvalue > 0.01


def test_long_tails_that_break_the_law_fail_no_more_sound_skies_than_one_in_a_hundred():
    """Each of the hundred skies takes the data's place in turn."""
    tests, results = np.random.default_rng(4).standard_t(3, size=(3, 100, BANDS)), []
    for sky in range(100):
        named = [null_map_test(str(index), "TT", np.roll(rows, -sky, axis=0)) for index, rows in enumerate(tests)]
        results.append(suite_dataset(named, BANDS))
    assert sum(bool(result["pte"].min() < 0.01 / 3) for result in results) > 4
    assert sum(bool(result["failed"].any()) for result in results) == 1

"""A_L, N_L and first-order power against literal sums made elsewhere, at realistic multipoles."""

from functools import cache

import numpy as np
import pytest
from support import FIVE, knox, sample, shared

import lenssim


@cache
def theory(te):
    response = lenssim.read_spectra(sample("FFP10_wdipole_lenspotentialCls.dat"))
    total = lenssim.read_spectra(sample("FFP10_wdipole_lensedCls.dat")) + knox(2000)
    reference = np.genfromtxt(shared("reference/noise.csv"), delimiter=",", names=True)
    ours = lenssim.reconstruction_noise(response, total, lmax=2000, lmax_phi=int(reference["L"].max()), te=te)
    return ours.sel(L=reference["L"].astype(int)), reference, np.where(reference["L"] < 10, 1e-5, 1e-6)


@pytest.mark.parametrize("name", FIVE)
def test_normalization_and_covariance(name):
    ours, reference, tolerance = theory("separable")
    assert (abs(ours.normalization.sel(estimator=name) / reference[f"A_{name}"] - 1) < tolerance).all()
    for other in FIVE[FIVE.index(name) :]:
        scale = np.sqrt(reference[f"N_{name}_{name}"] * reference[f"N_{other}_{other}"])
        difference = ours.noise.sel(estimator=name, other=other) - reference[f"N_{name}_{other}"]
        assert (abs(difference) < tolerance * scale).all(), other


def test_minimum_variance_noise():
    ours, reference, tolerance = theory("separable")
    assert (abs(ours.noise.sel(estimator="MV", other="MV") / reference["N_MV"] - 1) < tolerance).all()


def test_optimal_te_has_noise_equal_to_its_normalization():
    ours, reference, _ = theory("optimal")
    np.testing.assert_allclose(ours.normalization.sel(estimator="TE"), reference["A_TE_optimal"], rtol=1e-6)
    np.testing.assert_allclose(ours.noise.sel(estimator="TE", other="TE"), reference["A_TE_optimal"], rtol=1e-6)


def test_power_added_by_first_order_lensing():
    reference = np.genfromtxt(shared("reference/added_power.csv"), delimiter=",", names=True)
    ell = reference["l"].astype(int)
    unlensed, total = lenssim.assumed_spectra(
        lenssim.Campaign(
            spectra={"unlensed": sample("FFP10_wdipole_lenspotentialCls.dat")},
            experiment={"noise_t": 0.0},
            sky={"lmax": 2500, "lmax_phi": 2500},
            reconstruction={"lmax": int(ell.max())},
        )
    )
    for name in ("tt", "ee", "bb", "te"):
        added = getattr(total, name)[ell] - getattr(unlensed, name)[ell]
        np.testing.assert_allclose(added, reference[name.upper()], rtol=1e-6)

"""Lensing, estimators and noise against the paper's sums over 3j symbols."""

import healpy as hp
import numpy as np
import oracle
import pytest
from support import FIVE, random_alm, random_sky, relative_error, toy_spectra

import lenssim

LMAX, LMAX_PHI = 9, 11
RANGES = {"T": (3, 8), "E": (2, LMAX), "B": (2, LMAX)}
LIMITS = {"lmax": LMAX, "lmin_t": 3, "lmax_t": 8, "lmax_phi": LMAX_PHI}


def both(te="separable", unlensed_b=True):
    response, total = toy_spectra(np.random.default_rng(1), LMAX)
    response["bb"] = response["bb"] * unlensed_b
    spectra = lenssim.Spectra(**response), lenssim.Spectra(**total)
    ours = lenssim.Reconstructor(*spectra, te=te, bb=unlensed_b, **LIMITS)
    return ours, oracle.Paper(response, total, RANGES, optimal_te=te == "optimal")


@pytest.mark.parametrize("lmax", [5, 12])
def test_first_order_lensing(lmax):
    rng = np.random.default_rng(0)
    sky, phi = random_sky(rng, 7), random_alm(rng, 6, lmin=1)
    change = lenssim.lens_first_order(sky, phi, lmax=lmax) - [hp.resize_alm(x, 7, 7, lmax, lmax) for x in sky]
    for ours, literal in zip(change, oracle.lensing_change(sky, phi, 7, 6, lmax), strict=True):
        assert relative_error(ours, literal) < 1e-10


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        *((name, {}, 1e-10) for name in (*FIVE, "BB")),
        ("EB", {"unlensed_b": False}, 1e-10),
        ("TE", {"te": "optimal"}, 1e-6),
    ],
)
def test_estimates(name, options, tolerance):
    ours, paper = both(**options)
    sky = random_sky(np.random.default_rng(2), LMAX)
    estimate = ours(sky)[name] * (hp.Alm.getlm(LMAX_PHI)[0] >= 2)
    assert relative_error(estimate, paper.estimate(name, sky, LMAX_PHI)) < tolerance


@pytest.mark.parametrize(("te", "tolerance"), [("separable", 1e-10), ("optimal", 1e-6)])
@pytest.mark.parametrize("L", [2, 5, LMAX_PHI])
def test_normalization_noise_and_minimum_variance(te, tolerance, L):
    ours, paper = both(te)
    names, theory = [*FIVE, "BB"], ours.theory.sel(L=L)
    noise = np.array([[paper.noise(a, b, L) for b in names] for a in names])
    expected = [paper.normalization(name, L) for name in names]
    np.testing.assert_allclose(theory.normalization.sel(estimator=names), expected, rtol=tolerance)
    scale = np.sqrt(np.outer(noise.diagonal(), noise.diagonal()))
    np.testing.assert_allclose(theory.noise.sel(estimator=names, other=names) / scale, noise / scale, atol=tolerance)
    weights = np.linalg.inv(noise[:5, :5]).sum(axis=1)
    np.testing.assert_allclose(theory.noise.sel(estimator="MV", other=[*FIVE, "MV"]), 1 / weights.sum(), rtol=tolerance)
    np.testing.assert_allclose(theory.mv_weight, [*weights / weights.sum(), 0, 0], atol=tolerance)


def test_minimum_variance_estimate_is_the_weighted_sum():
    ours, _ = both()
    estimates = ours(random_sky(np.random.default_rng(3), LMAX))
    expected = sum(hp.almxfl(estimates[name], ours.theory.mv_weight.sel(estimator=name).values) for name in FIVE)
    assert relative_error(estimates["MV"], expected) < 1e-13


@pytest.mark.parametrize("name", [*FIVE, "BB"])
@pytest.mark.parametrize("L", [2, 3])
def test_table_one_follows_from_the_lensing_sums(name, L):
    """⟨a b⟩ at fixed φ, for one pair of modes: this settles the sign of the BB term in EB."""
    (l1, l2, m), lmax = (2, 4, 1), 4
    response, total = toy_spectra(np.random.default_rng(4), lmax)
    paper = oracle.Paper(response, total, RANGES)
    phi = np.zeros(len(oracle.modes(L)), complex)
    phi[L] = 1

    def change(field, source_l, partner, l):
        """⟨δ(field)_lm conj(partner)_{source_l m}⟩: lens the sky's covariance with that one mode."""
        spectra = [oracle.Paper(total, response, RANGES).c(x, partner, source_l) for x in "TEB"]
        sky = np.outer(spectra, [mode == (source_l, m) for mode in oracle.modes(lmax)]).astype(complex)
        return oracle.lensing_change(sky, phi, lmax, L, lmax)["TEB".index(field), oracle.modes(lmax).index((l, m))]

    a, b = name
    covariance = (-1) ** m * (change(a, l2, b, l1) + np.conj(change(b, l1, a, l2)))
    assert covariance == pytest.approx(oracle.three_j(l1, l2, L, m, -m, 0) * paper.f(name, l1, L, l2), abs=1e-12)

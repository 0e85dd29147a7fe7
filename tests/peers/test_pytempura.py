import numpy as np
import pytempura
import pytest
from support import FIVE, realistic

import lenssim

LMAX = 600


@pytest.fixture(scope="module")
def both():
    response, total = realistic(LMAX)
    theirs = [
        {name: getattr(x.up_to(LMAX), name.lower()) for name in ("TT", "TE", "EE", "BB")} for x in (response, total)
    ]
    # pytempura is off at its very last L.
    return lenssim.reconstruction_noise(response, total, lmin=10, lmax=LMAX, curl=True).sel(
        L=slice(10, LMAX - 1)
    ), theirs


def test_gradient_and_curl_norms(both):
    ours, (response, total) = both
    norms = pytempura.get_norms(list(FIVE), response, response, total, 10, LMAX)
    for name in FIVE:
        for part, variable in enumerate(("normalization", "curl_normalization")):
            np.testing.assert_allclose(ours[variable].sel(estimator=name), norms[name][part][10:LMAX], rtol=1e-6)


@pytest.mark.parametrize(("a", "b"), [("TT", "TE"), ("TT", "EE"), ("TE", "EE"), ("TB", "EB")])
def test_cross_terms(both, a, b):
    ours, (response, total) = both
    unnormalized = pytempura.get_cross(a, b, response, total, 10, LMAX)[0][10:LMAX]
    theirs = unnormalized * ours.normalization.sel(estimator=a) * ours.normalization.sel(estimator=b)
    scale = np.sqrt(ours.noise.sel(estimator=a, other=a) * ours.noise.sel(estimator=b, other=b))
    assert abs((ours.noise.sel(estimator=a, other=b) - theirs) / scale).max() < 1e-6


@pytest.mark.slow
def test_iterated_noise():
    """Theirs delenses with the same multipoles of E and of φ."""
    lmax, settings = 1000, {"spectra": {"unlensed": "planck-2018"}, "sky": {"lensing": "exact"}}
    campaign = lenssim.Campaign(
        reconstruction={"lmax": lmax, "estimators": ["EB"]}, experiment={"noise_t": 0.3}, **settings
    )
    ours, (response, total) = lenssim.forecast(campaign, iterative=True), lenssim.assumed_spectra(campaign)
    spectra = response.ee, response.ee, total.ee, total.bb, ours.cl_potential.values
    theirs = pytempura.norm_lens.qeb_iter(lmax, lmax, 2, lmax, 2, lmax, *spectra, iter=50, conv=1e-9)[0]
    eb = ours.sel(estimator="EB", other="EB", L=slice(2, lmax - 1))
    np.testing.assert_allclose(eb.iterated_noise, theirs[2:lmax], rtol=5e-3)
    assert (eb.iterated_noise < 0.7 * eb.noise).all()

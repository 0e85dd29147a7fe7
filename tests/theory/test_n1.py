"""N1 and the derivatives, against a published table, the trace on the sphere and their sum rules."""

import runpy

import numpy as np
import pytest
from published import carrons_planck
from support import FIVE, ROOT, campaign, realistic, toy_spectra

import lenssim
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.plan import Plan
from lenssim.theory.derivatives import noise_derivatives, response_derivatives
from lenssim.theory.n1 import n1, n1_allowance, n1_derivatives
from lenssim.theory.noise import gaussian_noise, noise_dataset, response_to
from lenssim.theory.spectra import NAMES
from lenssim.theory.weights import Multipoles, estimator_products, lensing_kernel


def described(response, total, used, **options):
    products = estimator_products(response, total, used, te="separable", bb=False, **options)
    return products, noise_dataset(products, response, total, used, curl=False)


def summed(derivatives, spectra):
    return sum(x @ getattr(spectra, name)[: x.shape[-1]] for name, x in derivatives.items() if name != "pp")


@pytest.mark.slow
def test_n1_is_carrons():
    table = {100: 1.04192e-16, 400: 1.43712e-18, 700: 1.64120e-19, 1000: 3.37294e-20}
    signal, total = carrons_planck()
    products, theory = described(signal, total, Multipoles.of(30, 3000, 1000), estimators=["GMV"])
    np.testing.assert_allclose(n1(products, theory, signal)[0, list(table)], list(table.values()), rtol=0.02)


@pytest.mark.usefixtures("coarse_flat_sky")  # they hold on any grid
@pytest.mark.parametrize("harden", [None, ["source", "mask"]])
def test_the_sum_rules(harden):
    signal, total = realistic(40)
    signal = signal.up_to(80).replace(bb=signal.ee[:81] / 3)
    used = Multipoles.of(2, 40, 3, lmax_t=30)
    products, theory = described(signal, total, used, estimators=[*FIVE, "MV", "GMV"], harden=harden)
    values, derivatives = n1(products, theory, signal), n1_derivatives(products, theory, signal, NAMES)
    assert values[:, 2:].all()
    np.testing.assert_allclose(derivatives["pp"] @ signal.pp, values, rtol=1e-9)
    np.testing.assert_allclose(summed(derivatives, signal), 2 * values, rtol=1e-7)
    np.testing.assert_allclose(summed(response_derivatives(products, theory, np.eye(4)[2:]), signal), 1, rtol=1e-8)


@pytest.mark.usefixtures("coarse_flat_sky")
def test_derivatives_give_the_change_with_each_spectrum():
    """The response is linear, and N0 and N1 quadratic, so a central difference is exact."""
    rng = np.random.default_rng(0)
    signal, total = (lenssim.Spectra(**x, pp=rng.uniform(1, 2, 13)) for x in toy_spectra(rng, 12))
    products, theory = described(signal, total, Multipoles.of(2, 12, 3), estimators=["MV", "GMV"], harden="mask")
    windows = rng.uniform(size=(2, 4))
    cases = [
        (n1_derivatives(products, theory, signal, NAMES, windows), signal, lambda x: n1(products, theory, x)),
        (
            response_derivatives(products, theory, windows),
            signal,
            lambda x: response_to(products, theory, lensing_kernel(x, 12)),
        ),
        (
            noise_derivatives(products, theory, total, windows),
            total,
            lambda x: np.einsum("iiL->iL", gaussian_noise(products, theory, x)),
        ),
    ]
    for derivatives, spectra, function in cases:
        for name, derivative in derivatives.items():
            step = rng.uniform(-0.02, 0.02, 13)
            up, down = (function(spectra.replace(**{name: getattr(spectra, name) + x})) for x in (step, -step))
            np.testing.assert_allclose(derivative @ step, (up - down) @ windows.T / 2, rtol=1e-6)


def test_n1_is_zero_beyond_an_estimators_reach():
    signal, total = realistic(20)
    products, theory = described(signal.up_to(40), total, Multipoles.of(2, 20, 40, lmax_t=8), estimators=["TT", "EE"])
    values = n1(products, theory, signal.up_to(40))
    assert np.isfinite(values).all()
    assert np.isfinite(n1_allowance(products, theory, values)).all()
    assert (values != 0).tolist() == (np.isfinite(theory.normalization) & (theory.L >= 2)).values.tolist()


@pytest.mark.slow
def test_n1_follows_acoustic_peaks_that_are_ten_multipoles_apart():
    """The real spectra, compressed 31 times, against the trace on the sphere."""
    tools = runpy.run_path(str(ROOT / "benchmarks/n1_error.py"))
    settings = campaign(lmax=64, sky={"lensing": "exact"}, reconstruction={"estimators": ["EE"]})
    inputs = Inputs(Plan(settings.with_settings(tools["compressed"](settings, 31, 128))))
    theory, signal, rng = inputs.theory(), inputs.response.replace(pp=inputs.unlensed.pp), np.random.default_rng(0)
    sphere = np.mean([tools["traces"](inputs.products, theory, signal, [10, 20], rng) for _ in range(24)], axis=0)
    flat = n1(inputs.products, theory, signal)
    assert (abs(flat[:, [10, 20]] - sphere) < n1_allowance(inputs.products, theory, flat)[:, [10, 20]]).all()

"""The estimates' power against signal + N0 + N1."""

import numpy as np
import pytest
from support import campaign, compute

import lenssim
from lenssim.analysis.band_powers import expected_part
from lenssim.validation.power import power_parts

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("power")]


@pytest.fixture(scope="module")
def sound():
    options = {"sky": {"lensing": "exact", "lmax": 400}, "biases": {"pairs": False}, "experiment": {"noise_t": 0.3}}
    return compute(campaign(24, lmax=300, reconstruction={"estimators": ["TT", "EB", "GMV"]}, **options))


def failed(dataset):
    return {f"{check.kind} {check.subject}" for check in lenssim.validate(dataset).failures}


def test_it_holds_and_is_drawn_and_its_allowance_is_stated(sound):
    result = lenssim.validate(sound)
    assert not result.failures
    assert any(note.startswith("N1 is that of a flat sky") for note in result.notes)
    labels = lenssim.figures(sound, result)["power_parts"].axes[0].get_legend_handles_labels()[1]
    assert labels == ["signal", "N0", "|N1|", "sum", "measured"]


def test_power_without_n1_fails(sound):
    faulty, n1 = sound.copy(deep=True), power_parts(expected_part(sound)).n1
    for row in (1, 2):
        faulty.cl_lensed[:, row, row] -= n1[row]
    assert failed(faulty) == {"power EB", "power GMV"}


def test_noise_added_to_an_estimate_fails(sound):
    """It leaves the response alone."""
    faulty = sound.copy(deep=True)
    faulty.cl_lensed[:, 0, 0] += 0.03 * sound.noise.values[0, 0]
    assert failed(faulty) == {"power TT"}


def test_the_next_order_shows_in_sharp_peaks_and_stays_within_its_allowance(monkeypatch):
    """Large lenses of 7% in κ smooth these peaks at l = 150 as the real ones smooth those of EE at 1500."""
    ell = np.arange(401.0)
    peaks = (1.1 + np.cos(2 * np.pi * ell / 70)) * (ell > 1) / (ell + 50) ** 2
    kappa = 4 * np.pi * 0.07**2 / 30**2 * np.where((ell >= 4) & (ell < 30), 1, 1e-4)
    table = lenssim.Spectra(tt=1e3 * peaks, ee=10 * peaks, bb=peaks, pp=4 * kappa / (ell * (ell + 1)).clip(1) ** 2)
    options = {"sky": {"lensing": "exact", "lmax": 300}, "biases": {"pairs": False}, "experiment": {"noise_t": 0.3}}
    options |= {"reconstruction": {"response": "unlensed", "estimators": ["TT", "EE"]}}
    dataset = compute(campaign(100, lmax=200, spectra={"unlensed": table, "lensed": table}, **options))
    assert not failed(dataset)
    parts = power_parts(expected_part(dataset))
    monkeypatch.setattr("lenssim.validation.probes.power_parts", lambda _: parts._replace(next_order=0 * parts.n1))
    assert failed(dataset) == {"power TT", "power EE"}

"""Tests at realistic multipoles, or of many skies, for which CI has no time. `make long` runs them.

The code of each is also tested in tests/, at a smaller size or against another answer.
"""

import runpy
import subprocess
import sys

import camb.correlations
import healpy as hp
import lenspyx
import numpy as np
import oracle
import pytest
from execution.test_export import run_the_outside_pipeline
from peers.test_camb import errors
from support import (
    ROOT,
    campaign,
    command,
    compute,
    random_alm,
    random_sky,
    realistic,
    standard_errors_from_zero,
    toy_spectra,
)
from validation.test_other_estimators import test_each_passes_and_fails_with_three_per_cent as passes_and_fails
from validation.test_power import failed
from validation.test_sources import test_plain_tt_fails_and_hardened_tt_passes_on_the_same_skies as only_hardened_passes

import lenssim
from lenssim.analysis.band_powers import expected_part
from lenssim.cli.judging import paper
from lenssim.report.paper import Paper
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.spectra import CMB_SPECTRA
from lenssim.validation.power import power_parts


def test_the_papers_figures_and_claims(tmp_path, monkeypatch, capsys):
    """Against values from independent code, in units of [L(L+1)]² / 2π × 1e-8."""
    results, ell = Paper.computed(), np.array([10, 100, 400, 1000])
    expected = {
        "TT": [3.09, 3.36, 5.57, 6.66],
        "TE": [1.76, 2.28, 24.1, 44.9],
        "EE": [1.27, 1.61, 8.17, 14.2],
        "TB": [7.16, 7.09, 8.47, 16.8],
        "EB": [0.750, 0.743, 0.849, 1.69],
        "MV": [0.359, 0.396, 0.682, 1.24],
    }
    for name, values in expected.items():
        noise = results.separable.noise.sel(estimator=name, other=name, L=ell)
        np.testing.assert_allclose(noise * (ell * (ell + 1.0)) ** 2 / (2e-8 * np.pi), values, rtol=0.01)
    np.testing.assert_allclose(100 * results.te_excess.sel(L=ell), [0.19, 0.19, 0.26, 0.35], atol=0.01)
    np.testing.assert_allclose(100 * results.flat_excess("TT").sel(L=ell), [9.2, 1.0, 0.3, 0.2], atol=0.1)
    monkeypatch.setattr(Paper, "computed", lambda: results)  # half a minute
    paper(tmp_path)
    assert len(list(tmp_path.glob("figure-*.pdf"))) == 3
    printed = capsys.readouterr().out
    assert printed.count("only just holds") == 2
    assert "does not hold" not in printed


def test_exactly_lensed_spectra_are_cambs_and_those_of_first_order_are_not():
    """CAMB lenses the same band-limited spectra. Taking off each sky's unlensed power removes cosmic variance."""
    rng, ell, lmax = np.random.default_rng(0), np.arange(1001), 500
    unlensed, w = realistic(2)[0].up_to(600).up_to(1000), ell * (ell + 1.0)
    scaled = np.array([getattr(unlensed, name) * w / (2 * np.pi) for name in ("tt", "ee", "bb", "te")])
    remapped = camb.correlations.lensed_cls(scaled.T, unlensed.pp * w**2 / (2 * np.pi), theta_max=None).T
    skies = np.array([random_sky(rng, 600, unlensed) for _ in range(24)])
    potentials = np.array([random_alm(rng, 600, unlensed.pp) for _ in skies])

    def powers(skies):
        return np.array([hp.alm2cl(sky.astype(complex))[:4, : lmax + 1] for sky in skies]) * w[: lmax + 1] / (2 * np.pi)

    def largest_deviation(lens):
        change = powers(lens(skies, potentials, lmax=lmax, precision="single")) - powers(skies)
        differences = np.add.reduceat(change - (remapped - scaled)[:, : lmax + 1], [2, 150, 300, 400], axis=-1)
        return standard_errors_from_zero(differences).max()

    assert largest_deviation(lenssim.lens_exact) < 4 < largest_deviation(lenssim.lens_first_order)


def test_a_map_lensed_by_lenspyx_comes_back_at_the_predicted_level(tmp_path):
    rng, unlensed, nside, lmax = np.random.default_rng(0), realistic(2)[0], 512, 600
    ell, phi = np.arange(1501.0), random_alm(rng, 1500, unlensed.pp)
    deflection, rings = hp.almxfl(phi, np.sqrt(ell * (ell + 1))), ("thingauss", {"lmax": 1500, "smax": 2})
    t, q, u = lenspyx.alm2lenmap(random_sky(rng, 1500, unlensed), deflection, rings, epsilon=1e-5, nthreads=1)
    geometry, top = lenspyx.get_geom(rings), 2 * nside
    sky = [geometry.map2alm(t, top, top, 1), *geometry.map2alm_spin(np.array([q, u]), 2, top, top, 1)]
    maps = hp.alm2map(np.array(sky, complex), nside, fwhm=np.radians(10 / 60))
    maps += rng.normal(size=maps.shape) * [[2], [8**0.5], [8**0.5]] / hp.nside2resol(nside, arcmin=True)
    hp.write_map(tmp_path / "sky.fits", maps * 1e-6, column_units="K_CMB", dtype=np.float32)
    (tmp_path / "c.toml").write_text("spectra.unlensed = 'planck-2018'\n[experiment]\nnoise_t = 2\nbeam_fwhm = 10")
    done = command("reconstruct", "sky.fits", "c.toml", "--lmax", lmax, "--out", "out.fits", cwd=tmp_path)
    assert "Warning" not in done.stderr
    estimate, phi = hp.read_alm(tmp_path / "out.fits"), hp.resize_alm(phi, 1500, 1500, lmax, lmax)
    curves = np.genfromtxt(tmp_path / "out_noise.csv", delimiter=",", names=True)[18:298]
    cross, signal, auto = (hp.alm2cl(a, b)[20:300] for a, b in ((estimate, phi), (phi, phi), (estimate, estimate)))
    assert standard_errors_from_zero(cross / signal - 1) < 4
    predicted = np.sqrt(signal / (signal + curves["N_MV"]))
    # N1, which the forecast leaves out, adds a tenth to the noise, and so takes up to 5% off the correlation.
    assert 0.93 < np.sum(cross / np.sqrt(signal * auto)) / np.sum(predicted) < 1.03


def test_with_wide_band_limits_the_expected_spectra_are_the_table_that_camb_made():
    """That table's BB at low l comes from a shortened range of angles, and is covered by tests/peers/test_camb.py."""
    table = lenssim.read_spectra("planck-2018", kind="lensed", lmax=600)
    cl = lenssim.read_spectra("planck-2018", lmax=4000)
    found = errors(
        as_rows(lensed(of_fields(cl), cl.pp, 600))[:, 2:], np.array([table.tt, table.ee, table.bb, table.te])[:, 2:]
    )
    assert found[[0, 1, 3]].max() < 1e-3
    assert found[2, 100:].max() < 1e-3


def test_monte_carlo_n1_is_the_dense_trace():
    """The lenses are weak, so that terms in φ⁴ are negligible. They make all the B power, so that N1 is not."""
    lmax, pp, ell = 11, np.array([0, 0, 2e-6, 1e-6, 5e-7]), np.arange(2, 21)
    toy = toy_spectra(np.random.default_rng(1), lmax)[0]
    unlensed = {name: x * (np.arange(lmax + 1) >= 2) * (name != "bb") for name, x in toy.items()}
    settings = {"spectra": {"unlensed": lenssim.Spectra(**unlensed, pp=pp)}, "sky": {"lmax": lmax, "lmax_phi": 4}}
    dataset = compute(
        campaign(600, lmax, reconstruction={"lmax_phi": 20, "estimators": ["EB"]}, biases={"pairs": True}, **settings)
    )
    total = dict(zip(CMB_SPECTRA, dataset.cl_total.values, strict=True))
    dense = oracle.Dense(oracle.Matrices(unlensed, total, dict.fromkeys("TEB", (2, lmax))), pp)
    trace, eb = np.array([dense.n1("EB", int(L)) for L in ell]), dataset.sel(estimator="EB", other="EB", L=ell)
    each_and_all = np.column_stack([np.eye(len(ell)), (2 * ell + 1) * trace / eb.noise.values**2])
    ratio = eb.cl_n1.values @ each_and_all / (trace @ each_and_all)
    error = ratio.std(axis=0, ddof=1) / len(ratio) ** 0.5
    assert (abs(ratio.mean(axis=0) - 1) < 3.5 * error).all()
    assert error[-1] < 0.1


def test_n1_is_that_of_exactly_lensed_skies():
    """In EB and GMV, where N1 is large enough for a few skies to measure it."""
    dataset = compute(campaign(24, 200, sky={"lensing": "exact"}, reconstruction={"estimators": ["EB", "GMV"]}))
    parts, ell = power_parts(expected_part(dataset)), dataset.L.values
    bands = np.array([(low <= ell) * (ell < low + 67) * ell**5.0 for low in (2, 69, 136)]).T
    ratio, allowed = (x @ bands / (parts.n1 @ bands) for x in (dataset.cl_n1.values, parts.allowance))
    error = ratio.std(axis=0, ddof=1) / len(ratio) ** 0.5
    assert (abs(ratio.mean(axis=0) - 1) < 3.5 * error + allowed).all()
    assert (error + allowed)[:, -1].max() < 0.3


def test_the_next_order_shows_in_sharp_peaks_and_stays_within_its_allowance(monkeypatch):
    """Large lenses of 7% in κ smooth these peaks at l = 150 as the real ones smooth those of EE at 1500."""
    dataset = compute(runpy.run_path(str(ROOT / "benchmarks/next_order.py"))["sharp_peaks"](70, 100))
    assert not failed(dataset)
    parts = power_parts(expected_part(dataset))
    narrow = parts._replace(allowance=parts.allowance / 4)
    assert not parts.next_order.any()  # at this strength the term gives the size alone
    monkeypatch.setattr("lenssim.validation.probes.power_parts", lambda _: narrow)
    assert failed(dataset) == {"power TT", "power EE"}


def test_a_pipeline_of_other_peoples_code_is_judged_through_to_its_band_powers(tmp_path, monkeypatch):
    """At a fifth of the workflow's cost, so that its band powers are known to 5%: too roughly to miss N1."""
    monkeypatch.chdir(tmp_path)
    run_the_outside_pipeline("--lmax=330", "--realizations=16", "--set=sky.lmax=460")
    assert lenssim.validate("exported.zarr", tolerance=0.05).verdict == "pass"
    back = lenssim.Campaign.from_toml(
        "exported/campaign.toml", {"simulations.power.EB": "exported/estimates/clkk_{n}.txt"}
    )
    pipeline = ROOT / "workflows" / "outside_pipeline.py"
    subprocess.run([sys.executable, pipeline, "exported", "--without=mean-field"], check=True)
    summary = lenssim.validate(lenssim.run(back, "exported.zarr", progress=False)).summary
    assert summary.endswith("Likely cause: a mean field that is left in."), summary


def test_plain_tt_fails_and_hardened_tt_passes_under_a_mask(tmp_path):
    only_hardened_passes("masked", tmp_path)


@pytest.mark.parametrize(("choice", "kind"), [("hardened TT", "first order"), ("GMV", "both")])
def test_other_estimators_pass_and_fail_with_three_per_cent(choice, kind, tmp_path):
    passes_and_fails(choice, kind, tmp_path)


def test_pytempuras_norms_pass(tmp_path):
    script = [sys.executable, ROOT / "workflows" / "pytempura_norms.py", "--lmax=100", "--realizations=16"]
    assert "pass: all" in subprocess.check_output(script, cwd=tmp_path, text=True)

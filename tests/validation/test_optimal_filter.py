"""Campaigns and maps behind the optimal filter."""

import importlib
import runpy

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from support import ROOT, campaign, compute, relative_error
from user_maps import reconstruct_with_store

import lenssim
from lenssim.analysis.user_map import MapOptions
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.errors import ConvergenceError
from lenssim.execution.cost import estimate_cost
from lenssim.files.sky import sky_of_maps
from lenssim.simulation import optimal
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain
from lenssim.simulation.stages import Recorded
from lenssim.sky.gaussian import Component, Family, Stream, draw_sky
from lenssim.sky.noise_model import NoiseModel
from lenssim.sphere.alm import resize_alm
from lenssim.store.reading import done_flags
from lenssim.theory.instrument import PRESETS, Footprint
from lenssim.theory.spectra import from_rows

NSIDE, LMAX = 16, 24
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK, HITS = 1.0 * (abs(0.6 * X + 0.8 * Z) > 0.4), 10**Y
ELL = np.arange(33.0)
RED = (ELL > 1) / (ELL + 3) ** 2
SPECTRA = lenssim.Spectra(tt=1e4 * RED**1.5, ee=RED, te=50 * RED**1.25 * np.cos(ELL / 3), pp=1e-4 * RED)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    for name, values in (("mask", MASK), ("hits", HITS)):
        hp.write_map(folder / f"{name}.fits", values, dtype="f4")
    return campaign(
        96,
        LMAX,
        spectra={"unlensed": SPECTRA},
        experiment={"noise_t": 100, "beam_fwhm": 200, "mask": folder / "mask.fits", "depth": folder / "hits.fits"},
        sky={"paired": True, "lmax": 32},
        reconstruction={"filter": "optimal", "estimators": ["TT", "EB", "GMV"], "lmin": 4},
        biases={"mean_field": 0, "pairs": False},
    )


def responses(result):
    return {c.subject: c for c in result.checks if c.kind == "paired response" and c.overall}


@pytest.mark.slow
def test_the_response_is_that_of_the_control_skies_and_an_error_of_five_per_cent_fails(tmp_path):
    survey = runpy.run_path(str(ROOT / "benchmarks/optimal_windows.py"))["survey"](tmp_path, 56)
    spectra = survey.spectra.unlensed.data
    changes = {"spectra": {"unlensed": spectra.replace(pp=2e-5 * spectra.ee)}, "experiment.noise_t": 40}
    changes |= {"sky.lensing": "first-order", "sky.paired": True, "biases": {"mean_field": 0, "pairs": False}}
    dataset = compute(survey.with_settings(changes | {"reconstruction.transform": "batched"}))
    result = lenssim.validate(dataset)
    assert result.verdict == "pass"
    assert "exact, and has no allowance" in " ".join(result.notes)
    assert responses(result)["GMV"].allowance == 0
    measured, rough = dataset["cl_fisher"].mean("realization"), dataset["response_expected"]
    np.testing.assert_allclose(measured[:, 6:].mean("L"), rough[:, 6:].mean("L"), rtol=0.1)
    for factor in (0.95, 1.05):
        assert lenssim.validate(dataset.assign(cl_paired=factor * dataset["cl_paired"])).verdict == "fail"


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_flat_sky")
def test_an_injected_amplitude_comes_back_through_the_likelihood(tmp_path):
    survey = runpy.run_path(str(ROOT / "benchmarks/optimal_windows.py"))["survey"](tmp_path, 12)
    injection = runpy.run_path(str(ROOT / "benchmarks/injection.py"))["Injection"](
        compute(survey.with_settings({"reconstruction.transform": "batched"})), 0.7
    )
    found, error = injection.fit(injection.likelihood())
    assert abs(found - 0.7) < 3 * error
    assert abs(found - 1) > 3 * error


@pytest.mark.slow
def test_a_filter_that_is_not_the_inverse_covariance_fails(settings, monkeypatch):
    """The noise is drawn with the depth map, and weighted as if it were even."""
    weight = optimal._Pixels._inverse_variance
    monkeypatch.setattr(optimal._Pixels, "_inverse_variance", lambda *a: weight(*a).max() * (weight(*a) > 0))
    result = lenssim.validate(compute(settings.with_settings({"realizations": 16})), tolerance=0.5)
    assert responses(result)["EB"].status == "failed"


def test_a_users_function_gets_the_observed_sky_and_is_held_to_our_response(settings):
    few, given = settings.with_settings({"realizations": 1, "sky.paired": False}), []
    theirs = compute(few, reconstruct=lambda sky: given.append(sky) or {"EB": sky[0]})
    own = compute(few).sel(estimator=["EB"])  # the function's first two calls are trials
    assert relative_error(hp.alm2cl(given[2])[:4], own["cl_cmb"].values[0]) < 1e-5
    inside, outside = (hp.alm2map(given[2][0], NSIDE)[x == MASK].std() for x in (1, 0))
    assert outside < inside / 4
    assert relative_error(theirs["cl_fisher"].values, own["cl_fisher"].values) < 1e-3


def test_a_realization_is_the_same_alone_and_progress_moves_within_it(settings):
    plan, seen = Plan(settings.with_settings({"biases.pairs": True})), []
    chain = build_chain(make_fixed(plan))
    together, alone = measure_block(chain, [3, 4]), measure_block(chain, [4], None, seen.append)
    for name, values in alone.items():
        np.testing.assert_array_equal(values[0], together[name][1])
    assert (seen, seen[-1]) == (sorted(seen), 1)
    assert np.diff([0, *seen]).max() < 0.2


def test_the_dry_run_counts_every_solve(settings, monkeypatch):
    plan, solved = Plan(settings.with_settings({"biases.pairs": True, "biases.mean_field": 10})), []
    fixed = make_fixed(plan)
    assert build_chain(fixed).filter.seconds_for_a_sky() > 0
    monkeypatch.setattr(optimal._Pixels, "_filtered", lambda _, skies: solved.extend(skies) or skies)
    measure_block(build_chain(fixed), [0])
    monkeypatch.setattr(optimal.OptimalFilter, "seconds_for_a_sky", lambda _: 3600.0)
    assert estimate_cost(plan).core_hours == pytest.approx(len(solved) * len(plan.numbers) + 10, abs=0.5)


def test_an_even_whole_sky_comes_through_as_it_is(settings, tmp_path):
    """With noise that is not white. The estimators' own filter is then the optimal one."""
    hp.write_map(tmp_path / "hits.fits", np.ones(12 * 64**2), dtype="f4")
    np.savetxt(tmp_path / "noise.txt", np.column_stack([ELL, 1e-3 + RED])[2:], header="l N_l [uK^2]")
    experiment = {"noise_t": 100, "beam_fwhm": 200, "depth": tmp_path / "hits.fits", "noise_ee": tmp_path / "noise.txt"}
    plan = Plan(
        campaign(
            1,
            LMAX,
            spectra={"unlensed": SPECTRA},
            experiment=experiment,
            sky={"lmax": 32},
            reconstruction={"filter": "optimal"},
        )
    )
    fixed = make_fixed(plan)
    sky = draw_sky(Stream(0, 0, Component.CMB), from_rows(fixed.cl_total * (ELL[: LMAX + 1] > 1)))
    maps = hp.alm2map([hp.almxfl(alm, fixed.beam) for alm in sky], 64)
    (found,) = build_chain(fixed).filter(Recorded([[sky_of_maps(maps, LMAX, Footprint())]])).filtered
    assert max(map(relative_error, found, sky)) < 2e-3


def test_the_noise_model_keeps_the_total():
    signal, beam = np.array([SPECTRA.tt, SPECTRA.ee, 0.01 * RED, SPECTRA.te]), hp.gauss_beam(0.05, 32)
    noise = np.array([1 + 100 * RED, 2 + 0 * RED, 3 + RED, 0 * RED]) / beam**2
    model = NoiseModel.of(signal, noise, beam)
    total = model.isotropic.tt, model.isotropic.ee, model.isotropic.bb
    assert model.floor.all()
    np.testing.assert_allclose(
        (total + (model.white + model.floor)[:, None])[:, 2:], ((signal + noise) * beam**2)[:3, 2:]
    )


@pytest.fixture
def convergence(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("filter_convergence")


@pytest.mark.parametrize("preset", PRESETS)
def test_a_step_in_depth_against_a_dense_solve(convergence, tmp_path, preset):
    """Where B is far under the noise, its own error is some 50 times the tolerance, which holds for all fields."""
    found = convergence.solved(convergence.survey(tmp_path, preset, 1e4, 8, masked=True), tolerance=1e-5)
    assert found.iterations <= 300
    assert max(convergence.dense_errors(found)) < 1e-3


def test_a_step_in_depth_where_e_is_far_above_the_noise_at_the_band_limit(convergence, tmp_path):
    found = convergence.solved(convergence.survey(tmp_path, "simons-observatory", 1e4, 33, masked=False))
    assert found.iterations <= 150


@pytest.mark.slow
def test_a_run_stops_at_the_first_solve_that_does_not_converge(settings, tmp_path, client):
    """Noise this uneven and this low, with no B modes to set a floor under it, is beyond double precision."""
    hp.write_map(tmp_path / "hits.fits", 10 ** (12 * Y), dtype="f8")
    spectra = SPECTRA.replace(pp=1e-20 * SPECTRA.pp)
    hard = {"experiment.depth": tmp_path / "hits.fits", "experiment.noise_t": 1e-3, "spectra.unlensed": spectra}
    hard |= {"realizations": 100, "output.block_size": 1, "sky.paired": False, "reconstruction.lmax": 8, "sky.lmax": 10}
    with pytest.raises(ConvergenceError, match=r"^The optimal filter did not converge.*residual is.*new campaign"):
        lenssim.run(settings.with_settings(hard), tmp_path / "store", client, progress=False)
    assert not done_flags(xr.open_zarr(tmp_path / "store"))[0].any()


@pytest.fixture(scope="module")
def four_skies(settings):
    return compute(settings.with_settings({"realizations": 4, "biases.mean_field": 2, "biases.pairs": True}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
def test_a_users_map(settings, four_skies, tmp_path):
    """What lies under the mask, and a dipole, change nothing; and the estimate follows the map's φ.

    The maps are the store's first sky and its twin, whose chance excess of response is known from `cl_paired`. What is
    left is the response of a map's estimate: the sky fraction.
    """
    chain = build_chain(make_fixed(Plan(settings)))
    lensed, twin = chain.filter.as_files(chain.source.data([0], paired=True), None)
    phi = resize_alm(chain.source.potentials([0])[0], LMAX).astype(complex)

    def estimate(maps):
        hp.write_map(tmp_path / "sky.fits", maps / 1e3, dtype=np.float64, overwrite=True)
        return reconstruct_with_store(tmp_path / "sky.fits", four_skies, MapOptions(units="mK"), 2).estimates["GMV"]

    plus, minus = estimate(lensed), estimate(twin)
    spoiled = np.where(MASK, np.array([[3e3], [0], [0]]) * (1 + X), hp.UNSEEN * 1e3)
    assert relative_error(estimate(lensed + spoiled), plus) < 0.02
    stored = four_skies.sel(estimator="GMV", realization=0, L=slice(2, None))
    response = hp.alm2cl((plus - minus) / 2, phi)[2:] / (stored["cl_paired"] / stored["response_expected"]).values
    np.testing.assert_allclose(response, MASK.mean(), rtol=0.01)
    with pytest.raises(lenssim.InputError, match="T, Q and U together"):
        estimate(lensed[0])


def test_realization_dependent_n0_takes_maps_and_follows_their_power(settings, four_skies):
    """For g times the partner S′ of the one sky S that it uses, 4 q(d, S)² − 2 q(S, S′)² is 2g² − 1 times that N0."""
    chain, gain = build_chain(make_fixed(Plan(settings))), 1.2
    (maps,) = chain.filter.as_files(chain.source.data([0], Family.PARTNER), None)
    ratio = lenssim.realization_dependent_n0(four_skies, gain * maps, realizations=1) / four_skies["cl_n0"][0]
    np.testing.assert_allclose(ratio[:, 2:], 2 * gain**2 - 1, rtol=0.01)
    with pytest.raises(lenssim.InputError, match="Give real maps"):
        lenssim.realization_dependent_n0(four_skies, hp.map2alm(maps, LMAX))

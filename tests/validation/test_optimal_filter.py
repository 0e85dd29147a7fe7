"""Campaigns and maps behind the optimal filter. benchmarks/filter_gain.py has the precision that these lack."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from support import campaign, compute, relative_error

import lenssim
from lenssim.analysis.user_map import MapOptions, reconstruct_with_store
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.execution.cost import estimate_cost
from lenssim.simulation import optimal
from lenssim.simulation.block import NO_MEAN_FIELD, Simulator
from lenssim.sky.gaussian import Component, Stream, draw_sky
from lenssim.sky.noise_model import NoiseModel
from lenssim.sphere.transforms import make_transform
from lenssim.store.reading import done_flags
from lenssim.theory.spectra import from_rows

pytestmark = pytest.mark.xdist_group("optimal")

NSIDE, LMAX, DUCC = 16, 24, make_transform("ducc0", 1)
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
def test_the_response_is_that_of_the_control_skies_and_an_error_fails(settings):
    dataset = compute(settings)
    result = lenssim.validate(dataset, tolerance=0.06)
    assert result.verdict == "pass"
    assert "exact, and has no allowance" in " ".join(result.notes)
    assert max(check.allowance for check in responses(result).values()) == 0
    np.testing.assert_allclose(
        dataset["cl_fisher"][..., 6:].mean(["realization", "L"]),
        dataset["response_expected"][:, 6:].mean("L"),
        rtol=0.3,
    )
    wrong = lenssim.validate(dataset.assign(cl_paired=1.3 * dataset["cl_paired"]), tolerance=0.06)
    assert set(wrong.estimators.values()) == {"fail"}


@pytest.mark.slow
def test_a_filter_that_is_not_the_inverse_covariance_fails(settings, monkeypatch):
    """The noise is drawn with the depth map, and weighted as if it were even."""
    weight = optimal.OptimalSkies._inverse_variance
    monkeypatch.setattr(optimal.OptimalSkies, "_inverse_variance", lambda *a: weight(*a).max() * (weight(*a) > 0))
    result = lenssim.validate(compute(settings.with_settings({"realizations": 16})), tolerance=0.5)
    assert responses(result)["EB"].status == "failed"


def test_a_users_function_is_held_to_our_response(settings):
    few = settings.with_settings({"realizations": 1, "sky.paired": False})
    ours = lenssim.Reconstructor(*lenssim.assumed_spectra(few), lmin=4, lmax=LMAX, estimators=["EB"])
    theirs, own = compute(few, reconstruct=lambda sky: {"EB": 2 * ours(sky)["EB"]}), compute(few).sel(estimator=["EB"])
    assert relative_error(theirs["cl_cross"].values, 2 * own["cl_cross"].values) < 1e-3
    assert relative_error(theirs["cl_fisher"].values, own["cl_fisher"].values) < 1e-3


def test_a_realization_is_the_same_alone_and_progress_moves_within_it(settings):
    plan, seen = Plan(settings.with_settings({"biases.pairs": True})), []
    simulator = Simulator(plan, make_fixed(plan))
    together, alone = simulator.block([3, 4], NO_MEAN_FIELD), simulator.block([4], NO_MEAN_FIELD, seen.append)
    for name, values in alone.items():
        np.testing.assert_array_equal(values[0], together[name][1])
    assert (seen, seen[-1]) == (sorted(seen), 1)
    assert np.diff([0, *seen]).max() < 0.2


def test_the_dry_run_counts_every_solve(settings, monkeypatch):
    plan, solved = Plan(settings.with_settings({"biases.pairs": True, "biases.mean_field": 10})), []
    fixed = make_fixed(plan)
    assert optimal.OptimalSkies(plan, fixed, DUCC, 1).seconds_for_a_solve() > 0
    monkeypatch.setattr(optimal.OptimalSkies, "_filtered", lambda _, skies: solved.extend(skies) or skies)
    Simulator(plan, fixed).block([0], NO_MEAN_FIELD)
    monkeypatch.setattr(optimal.OptimalSkies, "seconds_for_a_solve", lambda _: 3600.0)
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
    sky = draw_sky(Stream(0, 0, Component.CMB), from_rows(fixed["cl_total"].values * (ELL[: LMAX + 1] > 1)))
    maps = hp.alm2map([hp.almxfl(alm, fixed["beam"].values) for alm in sky], 64)
    found = optimal.OptimalSkies(plan, fixed, DUCC, 1).of_maps(maps)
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


@pytest.mark.slow
def test_an_unconverged_solve_is_not_stored(settings, tmp_path, client):
    """Noise this uneven and this low, with no B modes to set a floor under it, is beyond single precision."""
    hp.write_map(tmp_path / "hits.fits", 10 ** (12 * Y), dtype="f8")
    spectra = SPECTRA.replace(pp=1e-20 * SPECTRA.pp)
    hard = {"experiment.depth": tmp_path / "hits.fits", "experiment.noise_t": 1e-3, "spectra.unlensed": spectra}
    hard |= {"realizations": 1, "sky.paired": False, "reconstruction.lmax": 12, "sky.lmax": 16}
    with pytest.raises(lenssim.InputError, match=r"did not converge.*residual is.*new campaign.*another --out"):
        lenssim.run(settings.with_settings(hard), tmp_path / "store", client, progress=False)
    assert not done_flags(xr.open_zarr(tmp_path / "store"))[0].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
def test_a_users_map(settings, tmp_path):
    """What lies under the mask, and a dipole, change nothing; and the estimate follows the map's φ."""
    dataset = compute(settings.with_settings({"realizations": 4, "biases.mean_field": 2, "biases.pairs": True}))
    sky = draw_sky(Stream(0, 0, Component.CMB), SPECTRA)
    phi = draw_sky(Stream(0, 0, Component.POTENTIAL), lenssim.Spectra(tt=SPECTRA.pp[: LMAX + 1]))[0]

    def estimate(sign, extra=0.0, nside=NSIDE, rows=slice(3)):
        lensed = lenssim.lens_first_order(sky, sign * phi)
        maps = hp.alm2map([hp.almxfl(alm, dataset["beam"].values) for alm in lensed], nside) + extra
        hp.write_map(tmp_path / "sky.fits", maps[rows] / 1e3, dtype=np.float64, overwrite=True)
        return reconstruct_with_store(tmp_path / "sky.fits", dataset, MapOptions(units="mK"), 2).estimates["GMV"]

    plus, minus = estimate(1), estimate(-1)
    spoiled = np.where(MASK, np.array([[3e3], [0], [0]]) * (1 + X), hp.UNSEEN * 1e3)
    assert relative_error(estimate(1, spoiled), plus) < 0.02
    assert hp.alm2cl((plus - minus) / 2, phi)[8:].sum() / hp.alm2cl(phi)[8:].sum() == pytest.approx(
        MASK.mean(), rel=0.5
    )
    with pytest.raises(lenssim.InputError, match="T, Q and U together"):
        estimate(1, rows=0)
    with pytest.raises(lenssim.InputError, match="derivatives from a filter that is the same everywhere"):
        lenssim.band_powers(dataset, windows=True)
    with pytest.raises(lenssim.InputError, match="derivatives from a filter that is the same everywhere"):
        reconstruct_with_store(tmp_path / "unread.fits", dataset, MapOptions(), 0, likelihood=True)


@pytest.mark.parametrize(
    "other",
    [
        {"experiment.splits": 4, "biases.pairs": True},
        {"simulations": {"sky": "sky_{n}.fits", "potential": "phi_{n}.fits"}, "sky.paired": False},
    ],
    ids=["splits", "files"],
)
def test_what_needs_the_diagonal_filter_is_refused(settings, other):
    with pytest.raises(lenssim.InputError, match="diagonal"):
        settings.with_settings(other)

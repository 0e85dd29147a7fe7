"""Campaigns with MAP: its verdict and the faults that it catches, its uses, and what is refused."""

import logging

import healpy as hp
import numpy as np
import pytest
from processes import command
from skies import scale_model
from support import compute, relative_error
from tracers import tracer, written

import lenssim
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import MapRequest
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variants import JointPlan
from lenssim.errors import ConvergenceError
from lenssim.estimators import most_probable
from lenssim.estimators.curvature import Curvature
from lenssim.execution.cost import estimate_cost
from lenssim.execution.remaking import SkyRemaker
from lenssim.files.sky import MapOptions
from lenssim.simulation import most_probable as stage
from lenssim.simulation.chain import build_chain
from lenssim.sphere.deflection import Deflection
from lenssim.store.variants import analyses
from lenssim.theory.iterated import lensed_spectra, wiener_weight
from lenssim.validation.checks import Answer, Kind

pytestmark = [pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning"), pytest.mark.usefixtures("coarse_flat_sky")]

SCALE, LMAX, SKY_LMAX, NSIDE = 64, 24, 30, 16
UNLENSED, LENSED = scale_model(SCALE, SKY_LMAX)
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def survey(realizations=1, depth=1.5, **settings):
    """`depth` is the noise of the real survey that this is a model of, in µK·arcmin of polarization."""
    base = lenssim.Campaign(
        realizations=realizations,
        spectra={"unlensed": UNLENSED, "lensed": LENSED},
        experiment={"noise_t": SCALE * depth / 2**0.5, "beam_fwhm": SCALE * 3},
        sky={"lensing": "exact", "lmax": SKY_LMAX},
        reconstruction={"lmax": LMAX, "estimators": ["MAP"], "iterate": "POL", "response": "lensed"},
        output={"alms": True},
    )
    return base.with_settings({key.replace("__", "."): value for key, value in settings.items()})


def with_weaker_lenses(power):
    """The settings of skies with this share of the lenses' power."""
    weaker = UNLENSED.replace(pp=power * UNLENSED.pp)
    return {"spectra.unlensed": weaker, "spectra.lensed": lensed_spectra(weaker, weaker.pp, SKY_LMAX)}


@pytest.fixture(scope="module")
def footprint(tmp_path_factory):
    """The settings of two thirds of the sky, with noise that varies threefold."""
    folder = tmp_path_factory.mktemp("footprint")
    return {
        "experiment.mask": written(folder / "mask.fits", 1.0 * (Z > -0.3)),
        "experiment.depth": {"file": written(folder / "hits.fits", (2 + X) ** 2), "kind": "hits"},
        "reconstruction.filter": "optimal",
        "biases.mean_field": 0,
    }


@pytest.fixture(autouse=True)
def few_skies_for_the_mean_field(monkeypatch):
    monkeypatch.setattr(stage, "_MEAN_FIELD_SKIES", 8)


@pytest.fixture(scope="module")
def whole_sky(tmp_path_factory):
    settings = tracer(tmp_path_factory.mktemp("tracer"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lenssim.add_ons.delensing.flat_sky._POINTS", 2**8)
        return compute(
            survey(
                8,
                reconstruction__estimators=["POL", "MAP"],
                delensing={"lmax": 6},
                reconstruction__lmin_b=7,
                **settings,
            )
        )


def overall(result, kind):
    return next(check for check in result.checks if check.kind == kind and check.subject == "MAP" and check.overall)


def exact_failures(dataset):
    failed = {check.kind for check in lenssim.validate(dataset).failures}
    return failed & {Kind.MAP_CHI_SQUARED, Kind.MAP_GRADIENT, Kind.MAP_ADJOINT}


@pytest.mark.slow
def test_map_passes_and_has_less_noise_than_the_estimator_that_it_iterates(whole_sky):
    result = lenssim.validate(whole_sky, tolerance=0.5)
    assert not result.failures and result.estimators["MAP"] == "pass"
    for kind in (Kind.RESPONSE, Kind.MAP_CORRELATION):
        check = overall(result, kind)
        assert check.status == "measured" and check.lowest < check.value < check.highest
    means = whole_sky.sel(L=slice(2, 10)).mean("realization")
    squared = (means["cl_cross"] ** 2 / means["cl_input"]).values / np.einsum("iiL->iL", means["cl_lensed"].values)
    assert squared[1].mean() > squared[0].mean() + 0.02
    assert {"response", "power_parts", "band_powers"} <= lenssim.figures(whole_sky, result).keys()
    assert any("The template of MAP leaves" in note for note in result.notes)


@pytest.mark.slow
def test_the_curvature_of_the_skys_own_e_modes_saves_steps(monkeypatch):
    steps = compute(survey(first=8))["map_steps"].item()
    monkeypatch.setattr(Curvature, "step", lambda self, gradient: gradient / 2)
    assert compute(survey(first=8))["map_steps"].item() >= 2 * steps


@pytest.mark.slow
def test_it_converges_where_e_modes_beyond_lmax_make_much_of_the_lensing_b():
    unlensed, lensed = scale_model(24, 62)
    settings = {"spectra.unlensed": unlensed, "spectra.lensed": lensed, "sky.lmax": 62, "reconstruction.lmax": 36}
    settings |= {"experiment.noise_t": 24 / 2**0.5, "experiment.beam_fwhm": 24}
    dataset = compute(survey(first=8, **settings))
    assert not exact_failures(dataset)


def test_a_step_that_overshoots_is_not_taken_and_the_solve_goes_on(monkeypatch):
    expected, step = compute(survey(first=8))["alm_estimate"].values, Curvature.step
    monkeypatch.setattr(Curvature, "step", lambda self, gradient: 3 * step(self, gradient))
    assert relative_error(compute(survey(first=8))["alm_estimate"].values, expected) < 0.02


@pytest.mark.slow
def test_band_powers_take_their_noise_from_the_skies_and_have_no_windows(whole_sky):
    powers = lenssim.band_powers(whole_sky, bands=[2, 8, 16]).sel(estimator="MAP")
    assert (abs(powers["mean"] - powers["input"]) < 4 * powers["error"]).all()
    forecast = (whole_sky["noise"].sel(estimator="MAP", other="MAP") / whole_sky["cl_input_expected"]).sel(L=12)
    assert 0.5 < (powers["n0"] / powers["input"])[1] / forecast < 2
    with pytest.raises(lenssim.InputError, match="no windows and no likelihood"):
        lenssim.band_powers(whole_sky, windows=True)
    assert lenssim.band_powers(whole_sky, tracer="galaxies")["mean"].sel(estimator="MAP").notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_a_users_map_gets_the_estimate_that_the_same_sky_got_in_the_campaign(masked, whole_sky, footprint, tmp_path):
    """Under the mask this is also a campaign from T, E and B, with a mean field and with multipoles left out."""
    settings = footprint | {"reconstruction.iterate": "GMV", "reconstruction.lmin": 4, "biases.mean_field": 2}
    settings |= {"reconstruction.lmax": 16, "sky.lmax": 20}
    dataset = compute(survey(4, 40, **settings)) if masked else whole_sky
    assert not exact_failures(dataset)
    chain, path = build_chain(Fixed(dataset)), tmp_path / "sky.fits"
    (sky,) = chain.filter.as_files(chain.data([0]), chain.filter.nside)
    hp.write_map(path, sky, dtype=float) if masked else hp.write_alm(str(path), list(sky.astype(complex)))
    measurement = MapMeasurement(dataset, MapRequest(path, MapOptions("uK"), [2, 8, 16]), SkyRemaker())
    stored = dataset["alm_estimate"].sel(estimator="MAP")[0].values
    assert relative_error(measurement.baseline.estimates.gradient[0, -1], stored) < 0.02
    result = measurement.dataset()
    assert result["best"].item() == "MAP" and result["band_power"].sel(estimator="MAP").notnull().all()


def lensing_by_minus_phi_as_the_adjoint(monkeypatch):
    build = Deflection.__init__

    def with_opposite(self, phi, *arguments, **options):
        build(self, phi, *arguments, **options)
        build(opposite := object.__new__(Deflection), -phi, *arguments, **options)
        self.adjoint = opposite

    monkeypatch.setattr(Deflection, "__init__", with_opposite)


def lensed_spectra_in_the_filter(monkeypatch):
    build = stage.MostProbable.__init__

    def with_lensed(self, *arguments):
        build(self, *arguments)
        self._unlensed = self._unlensed.replace(ee=LENSED.ee, bb=LENSED.bb)

    monkeypatch.setattr(stage.MostProbable, "__init__", with_lensed)


def stopped_at_the_second_step(monkeypatch):
    """The solver takes the third gradient that it sees, after two steps, as small enough."""
    monkeypatch.setattr(most_probable.Posterior, "_is_solved", staticmethod(lambda point, sizes: len(sizes) == 3))


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("plant", "kind", "settings"),
    [
        (lensing_by_minus_phi_as_the_adjoint, Kind.MAP_ADJOINT, {"depth": 30}),
        (lensed_spectra_in_the_filter, Kind.MAP_CHI_SQUARED, {"realizations": 3}),
        (stopped_at_the_second_step, Kind.MAP_GRADIENT, {}),
    ],
)
def test_a_planted_fault_fails_the_verdict(plant, kind, settings, masked, footprint, monkeypatch):
    plant(monkeypatch)
    assert kind in exact_failures(compute(survey(first=8, **settings, **(footprint if masked else {}))))


def test_with_real_lenses_a_wrong_adjoint_gives_no_result_at_all(monkeypatch):
    lensing_by_minus_phi_as_the_adjoint(monkeypatch)
    monkeypatch.setattr("lenssim.estimators.two_halves.MAX_ITERATIONS", 200)
    with pytest.raises(ConvergenceError, match="MAP did not converge"):
        compute(survey())


def test_a_solve_that_does_not_converge_says_so_and_gives_no_result(monkeypatch):
    monkeypatch.setattr(most_probable, "MAX_STEPS", 2)
    with pytest.raises(ConvergenceError, match=r"MAP did not converge: after \d steps"):
        compute(survey())


@pytest.mark.parametrize(("power", "difference"), [(1, 0.2), (0.01, 0.02)])
def test_with_much_noise_it_is_the_wiener_filtered_quadratic_estimate(power, difference):
    """The two differ at first order in the deflection, so a hundredth of the lenses' power leaves a tenth as much."""
    dataset = compute(survey(1, 30, reconstruction__estimators=["POL", "MAP"], **with_weaker_lenses(power)))
    fixed = Fixed(dataset)
    quadratic, iterated = (
        hp.almxfl(alm.astype(complex), wiener_weight(fixed.cl_potential, noise) * np.arange(LMAX + 1) ** 2)
        for alm, noise in zip(dataset["alm_estimate"][0].values, fixed.variance, strict=True)
    )
    assert relative_error(iterated, quadratic) < difference


@pytest.mark.slow
def test_another_pipelines_iterated_maps_are_judged_against_ours(whole_sky):
    """One that has our maps passes. They fail if they are 30% low, or are left Wiener-filtered."""
    fixed, maps = Fixed(whole_sky), whole_sky["alm_estimate"].values[:, 1].astype(complex)

    def verdict(factor):
        def reconstruct(sky, number):
            return {"MAP": hp.almxfl(maps[number], factor * np.ones(LMAX + 1))}

        return lenssim.validate(compute(survey(8, reconstruction__lmin_b=7), reconstruct=reconstruct))

    right = verdict(1)
    assert not right.failures and Answer.OURS in right.matches["MAP"]
    for factor in (0.7, wiener_weight(fixed.cl_potential, fixed.variance[1])):
        assert Kind.RESPONSE in {check.kind for check in verdict(factor).failures}


@pytest.mark.slow
def test_its_files_are_judged_too_and_the_command_refuses_what_needs_windows(tmp_path, client):
    store, folder = tmp_path / "store", tmp_path / "files"
    dataset = lenssim.run(survey(8, 10), store, client, progress=False)
    chain = build_chain(Fixed(dataset))
    folder.mkdir()
    for number in range(8):
        (sky,) = chain.filter.as_files(chain.data([number]), None)
        for name, alm in {
            "sky": sky,
            "phi": chain.source.potentials([number]),
            "map": dataset["alm_estimate"][number],
        }.items():
            hp.write_alm(str(folder / f"{name}_{number}.fits"), list(np.asarray(alm, complex)))
    files = {"sky": {"file": folder / "sky_{n}.fits", "units": "uK"}, "observed": True}
    files |= {"potential": folder / "phi_{n}.fits", "estimates": {"MAP": folder / "map_{n}.fits"}}
    result = lenssim.validate(compute(survey(8, 10, simulations=files)))
    assert not result.failures and overall(result, Kind.RESPONSE).status == "ok"

    for option in ("--sacc", "--release"):
        words = [
            "reconstruct",
            folder / "sky_0.fits",
            "--store",
            store,
            "--out",
            tmp_path / "out",
            option,
            tmp_path / "new",
        ]
        assert "no windows" in command(*words, status=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_variant_may_have_it_or_lack_it():
    quadratic = survey(1, 30, reconstruction__estimators=["POL"], reconstruction__iterate=None, first=8)
    variant = {"reconstruction.estimators": ["MAP"], "reconstruction.iterate": "POL"}
    found = analyses(lenssim.simulate(quadratic.with_settings({"variants.iterated": variant})))["iterated"]
    alone = compute(survey(1, 30, first=8))
    np.testing.assert_array_equal(found["cl_cross"].compute(scheduler="synchronous"), alone["cl_cross"])
    assert JointPlan(survey(**{"variants.plain.reconstruction.estimators": ["TT"]})).analyses["plain"].measurement.pairs


@pytest.mark.slow
def test_the_dry_run_counts_its_iterations(footprint, caplog):
    with caplog.at_level(logging.INFO, "lenssim"):
        cost = estimate_cost(Plan(survey(100, 20, **footprint)))
    assert cost.core_hours > 0 and "MAP took" in caplog.text


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"experiment.splits": 4}, "not quadratic.*splits"),
        ({"biases.pairs": True}, "not quadratic.*N1"),
        ({"reconstruction.harden": ["source"]}, "not quadratic.*hardened"),
        ({"reconstruction.curl": True}, "no curl"),
        ({"sky.lensing": "first-order"}, "all orders"),
        ({"sky.potential": "fixed"}, "mean over potentials"),
        ({"experiment.fourier_cut": {"m": 2}}, "Fourier cut"),
        ({"experiment.mask": {"latitude": 20}}, 'filter = "optimal"'),
        (
            {"experiment.mask": {"latitude": 20}, "reconstruction.filter": "optimal", "channels.a": {"frequency": 90}},
            "sum of channels",
        ),
        ({"contaminants.gain": {"gain": 0.01}}, "MAP is not quadratic"),
        ({"experiment.noise_t": 0}, "a field has none"),
        ({"reconstruction.estimators": ["GMV"]}, "iterate is for MAP"),
    ],
)
def test_what_it_cannot_work_with_is_refused_with_the_reason(settings, reason):
    with pytest.raises(lenssim.InputError, match=reason):
        lenssim.simulate(survey(**settings))


def test_it_is_refused_where_nothing_could_judge_or_normalize_it():
    with pytest.raises(lenssim.InputError, match="MAP is not quadratic"):
        lenssim.Reconstructor(LENSED, LENSED, lmax=LMAX, estimators=["MAP"])
    with pytest.raises(lenssim.InputError, match="judged against ours"):
        lenssim.simulate(survey(reconstruction__reference=False), reconstruct=lambda sky: {"MAP": sky[0]})

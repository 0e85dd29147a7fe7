"""Cross-spectra of the estimates with tracers."""

import healpy as hp
import numpy as np
import oracle
import pytest
from support import compute, random_alm, random_sky
from tracers import CAP, ELL, FOOTPRINTS, KAPPA, NSIDE, SKY_LMAX, UNLENSED, spectra, survey, tracer, written

import lenssim
from lenssim.add_ons.tracers.cross_spectra import CrossSamples
from lenssim.theory.correlations import coupled, coupled_bands

EDGES = [4, 10, 17, 24]
pytestmark = pytest.mark.filterwarnings("ignore:The store is not validated")


@pytest.fixture(scope="module")
def masked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracers")
    mask = {"experiment.mask": written(folder / "cap.fits", CAP), "biases.mean_field": 16, "sky.paired": True}
    strong = {"spectra.unlensed": UNLENSED.replace(pp=10 * UNLENSED.pp)}  # so that few skies will do
    tracers = (tracer(folder, name, weight, strength=10) for name, weight in FOOTPRINTS.items())
    return compute(survey(256, mask, strong, *tracers, estimators=["GMV"]))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return compute(survey(64, {"sky.lensing": "exact", "reconstruction.response": "lensed"}, tracer(folder)))


def test_the_coupling_of_two_masks_is_the_sum_over_3j_symbols():
    rng = np.random.default_rng(0)
    spectrum, of_masks, bands = rng.normal(size=7), rng.normal(size=5), rng.normal(size=(2, 7))
    matrix = np.zeros((7, 7))
    for a, b, c in np.ndindex(7, 7, 5):
        matrix[a, b] += (2 * b + 1) * (2 * c + 1) / (4 * np.pi) * of_masks[c] * oracle.three_j(a, b, c, 0, 0, 0) ** 2
    np.testing.assert_allclose(coupled(spectrum, of_masks, 6), matrix @ spectrum, atol=1e-12)
    np.testing.assert_allclose(coupled_bands(bands, of_masks, 6), bands @ matrix, atol=1e-12)


def test_each_footprint_gives_back_its_input_and_the_verdict_passes(masked):
    assert lenssim.validate(masked, tolerance=0.05).verdict == "pass"
    for name in FOOTPRINTS:
        powers = CrossSamples.of(masked, name, EDGES).dataset()
        assert (abs(powers["mean"] - powers.input) < 3.5 * powers.error).all()
        assert (powers.error < 0.05 * powers.input).all()
        np.testing.assert_allclose(powers.window.sum("L"), 1)


def test_another_footprints_correction_fails(masked):
    rim, middle = (CrossSamples.of(masked, name, EDGES) for name in ("rim", "middle"))
    powers, ratio = rim.dataset(), rim.correction().value / middle.correction().value
    assert (abs(powers["mean"] * ratio - powers.input) > 4 * powers.error).any()


def test_on_the_whole_sphere_the_correction_is_the_expected_response_and_the_variance_is_gaussian(whole):
    powers = lenssim.band_powers(whole, tracer="galaxies", bands=EDGES).isel(estimator=0)
    window, (cross, power) = powers.window.values[:, :25], (x[:25] for x in spectra(0.8))
    response = window @ (whole.response_expected.values[0] * cross) / (window @ cross)
    assert (abs(powers.correction - response) < 3.5 * powers.correction_error).all()
    of_estimate = whole.cl_lensed.mean("realization").values[0, 0] * (ELL * (ELL + 1) / 2)[:25] ** 2
    variance = window**2 @ (
        (of_estimate * power + (whole.response_expected.values[0] * cross) ** 2) / (2 * ELL[:25] + 1)
    )
    ratios = powers.covariance.values.diagonal() * powers.correction.values**2 / variance
    assert ratios.mean() == pytest.approx(1, abs=3.5 * (2 / 63 / 3) ** 0.5)


@pytest.mark.parametrize(("sky", "name"), [("whole", "galaxies"), ("masked", "rim")])
@pytest.mark.parametrize(
    ("variable", "kind"), [("cross", "tracer cross-spectrum"), ("model", "tracer model"), ("power", "tracer power")]
)
def test_an_error_of_a_tenth_fails(request, sky, name, variable, kind):
    dataset = request.getfixturevalue(sky).copy(deep=True)
    dataset[f"tracer_{variable}_{name}"] *= 1.1
    failed = {check.kind for check in lenssim.validate(dataset).failures}
    # The correction is a ratio to the model.
    assert {kind} <= failed <= ({kind, "tracer correction"} if variable == "model" else {kind})


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    """Skies and masked maps of galaxies that healpy draws."""
    folder, (cross, power) = tmp_path_factory.mktemp("team"), spectra(0.8)
    for number in range(24):
        rng = np.random.default_rng(number)
        phi = random_alm(rng, SKY_LMAX, UNLENSED.pp)
        np.save(folder / f"phi_{number}.npy", phi)
        np.save(folder / f"sky_{number}.npy", lenssim.lens_first_order(random_sky(rng, SKY_LMAX, UNLENSED), phi))
        galaxies = hp.almxfl(phi, ELL * (ELL + 1) / 2 * cross / np.where(KAPPA > 0, KAPPA, 1))
        galaxies += random_alm(rng, SKY_LMAX, (1 - 0.8**2) * power)
        written(folder / f"map_{number}.fits", np.where(CAP > 0, hp.alm2map(galaxies, NSIDE), hp.UNSEEN))
    files = {"simulations.sky": folder / "sky_{n}.npy", "simulations.potential": folder / "phi_{n}.npy"}
    return folder, files | {"sky.lensing": "first-order"} | tracer(folder, mask=CAP)


def test_a_teams_maps_hold_and_fail_when_they_follow_other_potentials(team):
    folder, settings = team
    maps = {"tracers.galaxies.maps.file": folder / "map_{n}.fits"}
    assert not lenssim.validate(compute(survey(23, settings, maps))).failures
    shifted = lenssim.validate(compute(survey(23, settings, maps, {"tracers.galaxies.maps.offset": 1})))
    assert {check.kind for check in shifted.failures} == {"tracer cross-spectrum"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda x: tracer(x, correlation=1.1), "cannot exist: at L = 2"),
        (lambda x: tracer(x, "GMV"), "an estimator or another tracer has it"),
        (lambda x: tracer(x, "a") | tracer(x, "A"), "an estimator or another tracer has it"),
        (lambda x: tracer(x) | {"tracers.galaxies.msk": "x"}, "In tracers.galaxies, msk is not a setting. Did you"),
        (lambda x: tracer(x) | {"tracers.galaxies.maps": "{n}.fits"}, "potentials of your own"),
        (lambda x: tracer(x) | {"sky.potential": "fixed"}, "mean over potentials"),
        (lambda x: tracer(x, mask=CAP[::-1]) | {"experiment.mask": written(x / "m.fits", CAP)}, "next to no sky"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, changes, message):
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.simulate(survey(4, changes(tmp_path)))


def test_a_campaign_file_names_a_tracers_files_from_its_own_folder(tmp_path):
    text = '[tracers.mask]\ncross = "a.txt"\npower = { file = "b.txt", column = 3 }\nmask = "m.fits"\n'
    (path := tmp_path / "campaign.toml").write_text(text)
    found = lenssim.Campaign.from_toml(path, {"tracers.mask.mask.apodization": 2.0}).tracers["mask"]
    assert [x.file for x in (found.cross, found.power, found.mask)] == [
        str(tmp_path / x) for x in ("a.txt", "b.txt", "m.fits")
    ]
    assert (found.power.column, found.mask.apodization) == (3, 2)

"""Campaigns on a team's numbered files, which are made here without lenssim."""

import re

import healpy as hp
import lenspyx
import numpy as np
import pytest
from support import campaign, compute, random_alm, random_sky

import lenssim

UNLENSED = lenssim.read_spectra("okamoto-hu")
LMAX = 48
ELL = np.arange(LMAX + 1.0)
TO_KAPPA = ELL * (ELL + 1) / 2


def potential(number):
    return random_alm(np.random.default_rng(number), LMAX, UNLENSED.pp)


def write(path, alm):
    hp.write_alm(str(path), alm, overwrite=True)


@pytest.fixture
def pipeline(tmp_path):
    """Writes κ, and estimates of it with a tenth of its amplitude as noise, numbered from 1. Returns their campaign."""

    def made(estimate=potential, count=16, spare=0, **sections):
        for n in range(1, count + spare + 1):
            noise = 0.1 * potential(1000 + n)
            write(tmp_path / f"input_{n:03}.fits", hp.almxfl(potential(n), TO_KAPPA))
            write(tmp_path / f"klm_{n}.fits", hp.almxfl(estimate(n) + noise, TO_KAPPA))
        files = {
            "potential": {"file": tmp_path / "input_{n:03d}.fits", "quantity": "convergence"},
            "estimates": {"EB": {"file": tmp_path / "klm_{n}.fits", "quantity": "convergence"}},
        }
        return campaign(count, LMAX, first=1, simulations=files, **sections)

    return made


def test_convergence_numbered_from_one_passes(pipeline):
    result = lenssim.validate(dataset := compute(pipeline()))
    assert result.verdict == "pass"
    assert list(result.estimators) == ["EB"]
    np.testing.assert_allclose(dataset["cl_input"].sel(realization=3), hp.alm2cl(potential(3)), rtol=1e-5)
    assert "response" in lenssim.figures(dataset, result)


@pytest.mark.parametrize(
    ("estimate", "diagnosis"),
    [
        (lambda n: 1.05 * potential(n), "times the expected one .*, a constant factor"),
        (lambda n: potential(n - 1), "shifted by one number.*numbered n-1"),
        (lambda n: potential(n + 1), r"shifted by one number.*numbered n\+1"),
        (lambda n: potential(n + 50), "the estimates of other skies"),
    ],
    ids=["5% high", "behind", "ahead", "unrelated"],
)
def test_wrong_estimates_fail_with_their_diagnosis(pipeline, estimate, diagnosis):
    result = lenssim.validate(compute(pipeline(estimate)))
    assert result.verdict == "fail"
    assert re.search(diagnosis, result.summary), result.summary


def test_a_mean_field_comes_from_the_files_set_aside(pipeline):
    left_in = 30 * potential(777)
    dataset = compute(pipeline(lambda n: potential(n) * (n <= 16) + left_in, spare=4, biases={"mean_field": 4}))
    assert np.linalg.norm(dataset["mean_field"] - left_in) < 0.01 * np.linalg.norm(left_in)
    assert lenssim.validate(dataset).verdict == "pass"


@pytest.mark.parametrize("block_size", [2, 5])
def test_n0_pairs_each_sky_with_a_neighbour_in_its_block_or_outside(tmp_path, block_size):
    skies = [random_sky(np.random.default_rng(n), LMAX, UNLENSED) for n in range(5)]
    for n, sky in enumerate(skies):
        write(tmp_path / f"sky_{n}.fits", list(sky))
        write(tmp_path / f"phi_{n}.fits", potential(n))
    files = {"sky": tmp_path / "sky_{n}.fits", "potential": tmp_path / "phi_{n}.fits", "observed": True}
    settings = campaign(5, LMAX, experiment={"beam_fwhm": 0}, simulations=files, output={"block_size": block_size})
    estimate = lenssim.Reconstructor(*lenssim.assumed_spectra(settings), lmax=LMAX)
    for found, sky, other in zip(compute(settings).cl_n0.sel(estimator="TT"), skies, [2, 0, 1, 2, 3], strict=True):
        mixed = (estimate(sky + skies[other])["TT"] - estimate(sky - skies[other])["TT"]) / 4
        np.testing.assert_allclose(found[2:], 2 * hp.alm2cl(mixed)[2:], rtol=1e-3)


def test_no_advice_asks_for_what_files_cannot_give(pipeline):
    dataset = compute(pipeline(count=8))
    assert "paired" not in lenssim.validate(dataset, tolerance=1e-5).summary
    with pytest.raises(lenssim.InputError, match=r"without simulations.estimates"):
        lenssim.band_powers(dataset)


def test_potentials_of_another_spectrum_fail(pipeline, tmp_path):
    settings = pipeline(lambda n: 1.1 * potential(n))
    for n in range(1, 17):
        write(tmp_path / f"input_{n:03}.fits", hp.almxfl(1.1 * potential(n), TO_KAPPA))
    assert "The input spectrum of φ is 1.2" in " ".join(lenssim.validate(compute(settings)).diagnoses)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"first": 0, "realizations": 30},
            r"(?s)potential lacks 14 .*input_000.fits.*n = 0, 17–29.*estimates.EB lacks",
        ),
        ({"biases.mean_field": 2}, "(?s)klm_17.fits, .*klm_18.fits.*are for the mean field"),
        ({"biases.mean_field": 2, "simulations.mean_field_first": 16}, "are among the realizations"),
        ({"simulations.potential.quantity": "phi"}, 'Set simulations.potential.quantity = "convergence"'),
        ({"simulations.potential": "{n.__class__}.fits"}, "no place for the realization's number"),
        ({"simulations.potential": "{n:999999999d}.fits"}, "no place for the realization's number"),
        ({"simulations.potential": "{0}{seed}_{n}.fits"}, r"\{0\}\{seed\}_1.fits"),
        ({"simulations.estimates.XY": "{n}.fits"}, "XY is no estimator"),
        ({"simulations.estimates.EB.quantiti": "phi"}, "Did you mean simulations.estimates.EB.quantity"),
        ({"simulations.estimates": {}}, "needs skies or estimates"),
        ({"reconstruction.lmax_phi": 60}, "input_001.fits ends at l = 48"),
        ({"sky.paired": True}, "one sky for each potential"),
        ({"biases.pairs": True}, "need our estimators"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value[-20:],
)
def test_what_is_wrong_with_all_files_is_said_before_any_task(pipeline, settings, message):
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.simulate(pipeline().with_settings(settings))


@pytest.mark.slow
def test_bad_files_are_named_the_rest_is_stored_and_the_run_resumes(pipeline, tmp_path, client):
    settings, store = pipeline(), tmp_path / "store"
    bad = {n: tmp_path / f"klm_{n}.fits" for n in (1, 4, 11)}
    sound = {n: path.read_bytes() for n, path in bad.items()}
    write(bad[1], potential(1))
    bad[4].write_bytes(sound[4][:9000])
    write(bad[11], hp.resize_alm(hp.read_alm(bad[11]), LMAX, LMAX, 30, 30))
    with pytest.raises(lenssim.InputError) as raised:
        lenssim.run(settings, store, client, progress=False)
    for words in ("klm_1.fits has numbers", "other units", "klm_4.fits is a damaged", "klm_11.fits ends at l = 30"):
        assert words in str(raised.value)
    assert lenssim.validate(store).realizations == 13
    for n, path in bad.items():
        path.write_bytes(sound[n])
    resumed = lenssim.run(settings, store, client, progress=False)
    np.testing.assert_array_equal(resumed["cl_cross"], compute(settings)["cl_cross"])


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 19], ids=["a realization", "of the mean field"])
def test_a_file_that_changes_after_it_was_used_is_noticed(pipeline, tmp_path, client, caplog, number):
    settings, store = pipeline(spare=4, biases={"mean_field": 4}), tmp_path / "store"
    caplog.set_level("WARNING")  # the cluster silences it
    before = lenssim.run(settings, store, client, progress=False)["cl_corrected"].values
    lenssim.run(settings, store, client, progress=False)
    assert "changed" not in caplog.text
    write(tmp_path / f"klm_{number}.fits", hp.almxfl(potential(99), TO_KAPPA))
    after = lenssim.run(settings, store, client, progress=False)["cl_corrected"].values
    assert f"klm_{number}.fits changed" in caplog.text
    assert not np.array_equal(after, before)
    np.testing.assert_array_equal(after, compute(settings)["cl_corrected"])
    with pytest.raises(lenssim.InputError, match=r"another campaign: simulations.estimates.EB.quantity"):
        lenssim.run(settings.with_settings({"simulations.estimates.EB.quantity": "phi"}), store, client)


@pytest.mark.slow
class TestSkiesLensedByLenspyx:
    """Saved as Planck's FFP10 are."""

    COUNT, LMAX, BAND = 12, 200, 700

    @pytest.fixture(scope="class")
    @classmethod
    def folder(cls, tmp_path_factory):
        folder, ell = tmp_path_factory.mktemp("ffp10"), np.arange(cls.BAND + 1.0)
        geometry = lenspyx.get_geom(("thingauss", {"lmax": cls.BAND, "smax": 2}))
        for n in range(cls.COUNT):
            rng = np.random.default_rng(n)
            sky, phi = random_sky(rng, cls.BAND, UNLENSED), random_alm(rng, cls.BAND, UNLENSED.pp)
            deflection = hp.almxfl(phi, np.sqrt(ell * (ell + 1)))
            t, q, u = lenspyx.alm2lenmap(
                sky, deflection, ("thingauss", {"lmax": cls.BAND, "smax": 2}), 1e-5, nthreads=1
            )
            lensed = [geometry.map2alm(t, 350, 350, 1), *geometry.map2alm_spin(np.array([q, u]), 2, 350, 350, 1)]
            write(folder / f"lensed_{n:04}.fits", [1e-6 * field for field in lensed])
            write(folder / f"unlensed_{n:04}.fits", [*1e-6 * sky, phi])
            write(folder / f"noise_{n:04}.fits", list(1e-6 * np.radians(2 / 60) * random_sky(rng, 350)))
        (folder / "campaign.toml").write_text(f"""
            realizations = {cls.COUNT}
            reconstruction.lmax = {cls.LMAX}
            sky.lmax = {cls.BAND}
            [simulations]
            sky = "lensed_{{n:04d}}.fits"
            potential = {{ file = "unlensed_{{n:04d}}.fits", hdu = 4 }}""")
        return folder

    def test_they_pass_and_give_band_powers(self, folder):
        dataset = compute(lenssim.Campaign.from_toml(folder / "campaign.toml"))
        result = lenssim.validate(dataset, tolerance=1)
        assert not result.failures
        assert result.estimators["EB"] == result.estimators["MV"] == "pass"
        (response,) = [c for c in result.checks if c.overall and (c.kind, c.subject) == ("response", "MV")]
        assert response.error < 0.03
        powers = lenssim.band_powers(dataset).sel(estimator="MV")
        assert (abs(powers["mean"] - powers["input"]) < 4 * powers["error"]).all()

    def test_unknown_band_limits_bar_a_pass_and_the_verdict_says_what_to_state(self, folder):
        settings = {"sky.lmax": None, "biases.pairs": False, "reconstruction.estimators": ["EB"]}
        result = lenssim.validate(
            compute(lenssim.Campaign.from_toml(folder / "campaign.toml", settings)), tolerance=0.2
        )
        assert (result.verdict, result.estimators) == ("inconclusive", {"EB": "inconclusive"})
        assert re.search("range .* of CMB spectrum BB.* as sky.lmax", result.summary)

    @pytest.mark.parametrize(
        ("factor", "name", "cause"),
        [(1, "unlensed", "skies that are not lensed"), (1 / 2.7255, "lensed", "other units")],
    )
    def test_the_wrong_skies_are_named(self, folder, tmp_path, factor, name, cause):
        for n in range(self.COUNT):
            write(tmp_path / f"sky_{n}.fits", list(factor * hp.read_alm(folder / f"{name}_{n:04}.fits", (1, 2, 3))))
        settings = {"simulations.sky": {"file": tmp_path / "sky_{n}.fits", "units": "K"}, "biases.pairs": False}
        settings["reconstruction.estimators"] = ["EB"]
        assert (
            cause in lenssim.validate(compute(lenssim.Campaign.from_toml(folder / "campaign.toml", settings))).summary
        )

    @pytest.mark.parametrize(("depth", "failing"), [(2.0, set()), (5.0, {"BB"})])
    def test_noise_files_are_added_and_must_be_the_campaigns(self, folder, depth, failing):
        settings = {
            "simulations.sky": [folder / "lensed_{n:04d}.fits", folder / "noise_{n:04d}.fits"],
            "simulations.observed": True,
            "experiment": {"noise_t": depth, "noise_p": depth, "beam_fwhm": 0.0},
            "biases.pairs": False,
            "reconstruction.estimators": ["EB"],
        }
        result = lenssim.validate(compute(lenssim.Campaign.from_toml(folder / "campaign.toml", settings)))
        assert {check.subject for check in result.failures} >= failing
        assert bool(result.failures) == bool(failing)

    def test_the_hdu_of_the_potential_is_asked_for(self, folder):
        with pytest.raises(lenssim.InputError, match=r"1, 2, 3, 4.*simulations.potential.hdu"):
            lenssim.simulate(lenssim.Campaign.from_toml(folder / "campaign.toml", {"simulations.potential.hdu": None}))

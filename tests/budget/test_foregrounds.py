"""The three biases of a foreground, and its Gaussian power."""

import healpy as hp
import numpy as np
import pytest
from budget_oracle import FlatTT, covariance
from budgets import BANDS, NSIDE, oracle_of, pattern, scalar_map, source_survey, stored, survey
from channel_surveys import chain_of
from skies import scale_model
from support import compute, random_alm, random_sky, standard_errors_from_zero, table_text

import lenssim
from lenssim.add_ons.contaminants.spoiled import Spoiler

ELL = np.arange(129)


def with_exact_power(rng, spectrum):
    alm = random_alm(rng, len(spectrum) - 1)
    return hp.almxfl(alm, np.sqrt(spectrum / hp.alm2cl(alm).clip(1e-300)))


def kappa_file(path, phi):
    ell = np.arange(hp.Alm.getlmax(len(phi)) + 1)
    return scalar_map(path, hp.almxfl(phi, ell * (ell + 1) / 2))


def three_parts(chain, name):
    """A foreground's biases of the power, (part, estimator, sky, L), without the baseline's work."""
    parts = list(Spoiler(chain).foreground_parts(name, chain.fixed.plan.numbers))
    return np.moveaxis(np.array(parts)[:, :, 0], 0, 2)


@pytest.mark.slow
def test_a_second_cmb_behind_the_same_lens_adds_its_signal_and_its_n1(tmp_path):
    """Z is √ε times a CMB that is lensed by ±φ. Half the difference of the two has none of Z's own noise."""
    rng, share, pairs, lmax = np.random.default_rng(0), 0.04, 6, 48
    unlensed = scale_model(40, 64)[0]
    phi, contaminants = with_exact_power(rng, unlensed.pp), {}
    for pair in range(pairs):
        cmb = random_sky(rng, 64, unlensed)
        for sign in (1, -1):
            file = scalar_map(
                tmp_path / f"z{pair}{sign}.fits", share**0.5 * lenssim.lens_first_order(cmb, sign * phi)[0]
            )
            contaminants[f"z{pair}{sign}"] = {
                "foreground": {"file": file, "kappa": kappa_file(tmp_path / "k.fits", phi)}
            }
    campaign = survey(
        8, scale=40, lmax=lmax, sky_lmax=64, reconstruction__lmax_phi=60, sky__lensing="first-order", biases__pairs=True
    )
    chosen = {"reconstruction.response": "unlensed", "reconstruction.estimators": ["TT"], "contaminants": contaminants}
    chain = chain_of(campaign.with_settings(chosen))
    dataset, parts = chain.fixed.dataset, np.array([three_parts(chain, name)[:, 0] for name in contaminants])
    following = (parts[::2] - parts[1::2]) / 2  # (pair, part, sky, L)
    L, total = np.arange(6, 61), dataset["cl_total"].values[0]
    n0 = dataset["noise"].values[0, 0, L]
    n1 = np.interp(L, L[::6], [x**4 * FlatTT(unlensed.tt, total, 6, x).n1(unlensed.pp) for x in L[::6]]) / L**4
    for part, expected, allowed in ((0, unlensed.pp[L], 0), (1, n1, 0.1)):  # the flat sky is that far off at these l
        weights = L * expected / n0**2
        ratios = following[:, part][..., L] @ weights / (2 * share * expected @ weights)
        error = max(ratios.mean(1).std(ddof=1) / pairs**0.5, ratios.mean(0).std(ddof=1) / 8**0.5)
        passes = [abs(factor * ratios.mean() - 1) < 3 * factor * error + allowed for factor in (0.5, 1, 2)]
        assert passes == [False, True, False]  # a lost factor of 2 would show


def parts_of_sources(folder, kind, **size):
    """Each estimator's three biases of the amplitude, (part, sky), and two of the oracle's for TT."""
    size = {"depth": 9.0 * 40, "density": 300 / 40**2, "bias": 3.5} | size
    campaign = source_survey(folder, kind, size, 24, scale=40, lmax=64, sky_lmax=80, reconstruction__lmin=12)
    chain = chain_of(campaign)
    L, pp = chain.fixed.L, chain.fixed.cl_input_expected
    weights = L**5.0 / (L**5.0 @ pp)
    found = dict(zip(chain.fixed.names, (three_parts(chain, "sources") @ weights).swapaxes(0, 1), strict=True))
    if kind != "plain":
        return found, {}
    power, density = np.radians(size["depth"] / 60) ** 2, size["density"] * np.degrees(1) ** 2
    x = power * oracle_of(campaign, chain.fixed.cl_foreground[0]).response_to_sources()
    return found, {"primary": x * size["bias"] * L * (L + 1) * pp @ weights, "trispectrum": x**2 / density @ weights}


def agrees(samples, expected):
    """Whether their mean is within three standard errors of this, and tells it from 0."""
    return abs(standard_errors_from_zero(samples - expected)) < 3 and abs(standard_errors_from_zero(samples)) > 5


@pytest.fixture(scope="module")
def dense_sources(tmp_path_factory):
    return parts_of_sources(tmp_path_factory.mktemp("sources"), "plain")


@pytest.mark.slow
def test_sources_that_follow_the_lenses_give_the_oracles_primary_bias(dense_sources):
    found, expected = dense_sources
    assert agrees(found["TT"][0], expected["primary"])


@pytest.mark.slow
def test_rare_sources_give_the_oracles_trispectrum(tmp_path):
    found, expected = parts_of_sources(tmp_path, "plain", density=10 / 40**2, bias=0)
    assert agrees(found["TT"][2], expected["trispectrum"])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "estimator"), [("hardened", "TT"), ("plain", "SHEAR"), ("cleaned", "TT_CLEANED")])
def test_each_cure_removes_the_primary_bias(tmp_path, dense_sources, kind, estimator):
    """The secondary bias, which stays, takes the hundreds of skies of benchmarks/budget.py."""
    found, plain = (
        (dense_sources if kind == "plain" else parts_of_sources(tmp_path, kind))[0],
        dense_sources[1]["primary"],
    )
    primary, secondary, _ = found[estimator]
    # Shear keeps up to 27% of TT's response to sources, with the other sign.
    nearest = np.clip(primary.mean(), 0, -0.27 * plain if estimator == "SHEAR" else 0)
    assert abs(primary.mean() - nearest) <= 3 * primary.std(ddof=1) / len(primary) ** 0.5 < -plain / 2
    assert secondary.all()


@pytest.mark.parametrize("held", [1.0, 0.4, 0.0])
def test_a_foreground_replaces_the_power_that_the_skies_have_and_adds_the_rest(tmp_path, held):
    rng, power = np.random.default_rng(0), 0.05 * (ELL >= 2)
    (tmp_path / "power.txt").write_text(table_text({"l": ELL, "TT": max(held, 1e-12) * power}))
    phi = with_exact_power(rng, survey().spectra.unlensed.data.pp)
    files = {"file": scalar_map(tmp_path / "z.fits", with_exact_power(rng, power[:49]))}
    campaign = survey(
        12,
        experiment__foreground={"file": tmp_path / "power.txt", "scaling": "Cl"},
        reconstruction__estimators=["TT"],
        contaminants={"z": {"foreground": files | {"kappa": kappa_file(tmp_path / "k.fits", phi)}}},
    )
    oracle, dataset = oracle_of(campaign, held * power[:33]), compute(campaign)
    (raw, rdn0), weights = stored(dataset, "z", "TT")[2], np.arange(17.0) ** 5
    if held == 1:
        assert not raw.any() and not rdn0.any()
        return
    delta = covariance((1 - held) * power[:33], *[0 * power[:33]] * 3)
    left = oracle.by_l(lambda x: x.noise(x.weights["TT"], delta, delta))
    removed = oracle.by_l(lambda x: 2 * x.noise(x.weights["TT"], oracle.total, delta))
    assert (
        abs(standard_errors_from_zero((raw - left - removed) @ weights)) < 3 < standard_errors_from_zero(raw @ weights)
    )
    assert abs(standard_errors_from_zero((raw - rdn0 - left) @ weights)) < 3


def test_a_contaminant_of_size_0_gives_exactly_0(tmp_path):
    hp.write_map(zeros := tmp_path / "zeros.fits", np.zeros(12 * NSIDE**2), dtype=float)
    hp.write_map(tmp_path / "still.fits", np.zeros((2, 12 * NSIDE**2)), dtype=float)
    kappa = scalar_map(tmp_path / "k.fits", pattern(0, 0.05))
    numbers = {"gain": 0, "polarization_efficiency": 0, "polarization_angle": 0, "beam_error": 0, "leakage": {"e": 0}}
    contaminants = {
        "numbers": numbers,
        "maps": {"gain_map": zeros, "angle_map": zeros, "pointing_map": tmp_path / "still.fits"},
        "foreground": {"foreground": {"file": zeros, "kappa": kappa}},
        "real": {"gain": 0.01},
    }
    survey_of = {"experiment.mask.latitude": 20, "experiment.splits": 4, "biases.mean_field": 2}
    campaign = survey(8, reconstruction__curl=True, budget__realizations=2, contaminants=contaminants)
    result = lenssim.budget(
        compute(campaign.with_settings(survey_of | {"reconstruction.transform": "batched"})), bands=BANDS
    )
    for name in (name for name in result if "shift" in name or name == "test_signal"):
        assert not result[name].drop_sel(contaminant="real").any(), name
        assert result[name].sel(contaminant="real").any(), name

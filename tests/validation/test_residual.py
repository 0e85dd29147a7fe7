"""A pipeline's maps, noise and curl against ours: each fault fails its own check, and gets its own diagnosis."""

import json
import re
from functools import cache

import healpy as hp
import numpy as np
import pytest
from skies import strong_lensing
from support import campaign, compute, random_alm, table_text

import lenssim
from lenssim.campaign.variables import Fixed
from lenssim.simulation.chain import build_chain
from lenssim.simulation.places import Places
from lenssim.simulation.residual import Fit
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.instrument import Footprint
from lenssim.theory.spectra import from_rows

LMAX, COUNT = 40, 12
L, M = hp.Alm.getlm(LMAX)
X, Y, Z = hp.pix2vec(32, np.arange(12 * 32**2))
UNLENSED = strong_lensing(300).up_to(50)
LENSED = from_rows(as_rows(lensed(of_fields(UNLENSED), UNLENSED.pp, 50)).clip([[0], [0], [0], [-np.inf]]))
WHOLE = campaign(
    COUNT,
    LMAX,
    spectra={"unlensed": UNLENSED, "lensed": LENSED},
    sky={"lmax": 50, "lensing": "first-order"},
    reconstruction={"estimators": ["EB"], "curl": True, "lmin": 8},
    biases={"pairs": False, "mean_field": 0},
    output={"block_size": COUNT},
)
MASKED = WHOLE.with_settings({"sky.lensing": "exact", "experiment.mask": {"latitude": 10, "apodization": 30}})


class Skies:
    """One set of skies, on which our estimator with tilted filters is run once. Faults are planted in its output."""

    def __init__(self, kind, folder):
        self.kind, self.folder, self.settings = kind, folder, MASKED if kind == "masked" else WHOLE
        response, total = lenssim.assumed_spectra(self.settings)
        tilted = total.replace(bb=total.bb * (1 + 0.3 * np.arange(total.lmax + 1) / LMAX))
        self.estimator = lenssim.Reconstructor(response, tilted, lmin=8, lmax=LMAX, estimators=["EB"], curl=True)
        self.signal, self._known = UNLENSED.pp[: LMAX + 1], {}
        chain = build_chain(Fixed(lenssim.simulate(self.settings)))
        self.noise = np.nan_to_num(chain.fixed.variance[0], posinf=0)
        self.response = chain.fixed.response_expected[0][L]
        self.observed = chain.skies(range(COUNT))
        self.phi = [hp.resize_alm(x, 50, 50, LMAX, LMAX) for x in chain.source.potentials(range(COUNT))]
        for number, (sky, phi) in enumerate(zip(self.observed, self.phi, strict=True)):
            np.save(folder / f"sky_{number}.npy", [hp.almxfl(x, chain.fixed.beam) for x in sky])
            np.save(folder / f"phi_{number}.npy", phi)

    def gaussian(self, seed):
        return random_alm(np.random.default_rng(seed), LMAX, self.noise)

    def dataset(self, phi=lambda x: x.phi, curl=lambda x: x.curl, **settings):
        def pipeline(sky, number):
            if (key := sky.tobytes()) not in self._known:
                self._known[key] = self.estimator(sky)
            output = Output(self, number, *self._known[key].values())
            return {"EB": phi(output), "curl_EB": curl(output)}

        settings = self.settings.with_settings({key.replace("__", "."): value for key, value in settings.items()})
        if self.kind != "files":
            return compute(settings, reconstruct=pipeline)
        for number, sky in enumerate(self.observed):
            for name, alm in pipeline(sky, number).items():
                np.save(self.folder / f"{name}_{number}.npy", alm)
        files = {name: self.folder / f"{name}_{{n}}.npy" for name in ("sky", "phi", "EB", "curl_EB")}
        files = {
            "potential": files["phi"],
            "sky": files["sky"],
            "estimates": {"EB": files["EB"]},
            "curl": {"EB": files["curl_EB"]},
        }
        chosen = {"simulations": files | {"observed": True}, "sky.lensing": "first-order"}
        return compute(settings.with_settings(chosen))


class Output:
    def __init__(self, skies, number, phi, curl):
        self.skies, self.number, self.phi, self.curl = skies, number, phi, curl


def times(phi, gain):
    """The potential whose convergence is multiplied by a map."""
    kappa = L * (L + 1.0)
    return hp.map2alm(hp.alm2map(phi * kappa, 32) * gain, LMAX, iter=0) / kappa.clip(1) * (L >= 2)


def twice_the_noise(x):
    return x.phi + 1.3 * x.skies.gaussian(x.number)


@pytest.fixture(scope="module")
def skies_of(tmp_path_factory):
    return cache(lambda kind: Skies(kind, tmp_path_factory.mktemp(kind)))


@pytest.fixture(scope="module", params=["whole", "masked", "files"])
def skies(request, skies_of):
    return skies_of(request.param)


@pytest.fixture(scope="module")
def right(skies):
    return skies.dataset()


def test_a_pipeline_with_other_filters_passes_and_is_mapped(right):
    result = lenssim.validate(right)
    assert result.verdict == "pass", result.summary
    judged = {check.kind for check in result.checks if check.status == "ok"}
    assert judged >= {kind for kind, *_ in FAULTS.values()} | {"CMB parity"}


# Each has the check that must fail, a pattern for the first diagnosis, and the fault in φ or in the curl.
FAULTS = {
    "south": ("residual by place", r"place: -\d+% at latitude -", {"phi": lambda x: times(x.phi, 1 + np.sign(Z))}),
    "odd L": ("response by parity of L", "even L differs", {"phi": lambda x: x.phi * (1 + 0.3 * (-1.0) ** L)}),
    "one L": ("response at single L", "at L = 17 differs", {"phi": lambda x: x.phi * (1 + 0.5 * (L == 17))}),
    "odd M": ("residual by M", "for (odd|even) M", {"phi": lambda x: x.phi * (1 + 0.3 * (-1.0) ** M)}),
    "M = 0": ("residual by M", "for M = 0", {"phi": lambda x: x.phi * (M > 0)}),
    "curl in φ": ("residual with our curl", "the curl leaks", {"phi": lambda x: x.phi + x.curl / 2}),
    "input φ": (
        "residual with the potential",
        "the input φ has leaked",
        {"phi": lambda x: 0.1 * x.phi + 0.9 * x.skies.phi[x.number] * x.skies.response},
    ),
    "fixed map": ("mean residual", "a fixed map", {"phi": lambda x: x.phi + 4 * x.skies.gaussian(99)}),
    "one sky": ("outlying sky", "Realization 5 ", {"phi": lambda x: x.phi * (0.75 if x.number == 5 else 1)}),
    "gains": ("scatter of the gain", "sky to sky", {"phi": lambda x: x.phi * (1 + 0.2 * (-1) ** x.number)}),
    "rescaled": (
        "power with ours",
        "rescaled to a fiducial",
        {"phi": lambda x: hp.almxfl(x.phi, np.sqrt((x.skies.signal + x.skies.noise) / hp.alm2cl(x.phi).clip(1e-99)))},
    ),
    "dipole": ("power below L = 2", "At L = 1", {"phi": lambda x: x.phi + 100.0 * (L == 1)}),
    "noise": ("noise over ours", "above the limit of 1.25.*N_EB.*--noise-limit", {"phi": twice_the_noise}),
    "no curl": ("curl over ours", "a curl of zero", {"curl": lambda x: 0 * x.curl}),
    "curl's sign": ("curl over ours", "a curl of the wrong sign", {"curl": lambda x: -x.curl}),
    "φ in curl": ("curl with our estimate", "a gradient is added", {"curl": lambda x: x.curl + x.phi / 2}),
    "noisy curl": (
        "curl power over ours",
        "noise that its φ lacks",
        {"curl": lambda x: x.curl + 3 * x.skies.gaussian(x.number)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_fails_its_check_and_is_named(skies, fault):
    kind, cause, planted = FAULTS[fault]
    result = lenssim.validate(skies.dataset(**planted))
    assert kind in {check.kind for check in result.failures}, result.summary
    assert result.estimators == {"EB": "fail"}
    assert re.search(cause, result.diagnoses[0]), result.diagnoses


def test_noise_in_one_part_of_an_even_sky_is_found(skies_of):
    dataset = skies_of("whole").dataset(lambda x: x.phi + times(x.skies.gaussian(x.number), X > 0.7))
    result = lenssim.validate(dataset)
    assert {check.kind for check in result.failures} == {"residual power by place"}
    assert re.search("longitude (0° to 45°|315° to 360°)", result.summary)
    assert "residual" in lenssim.figures(dataset, result)


def prediction(folder, **columns):
    columns = {"L": np.arange(LMAX + 1)} | columns
    (folder / "mine.txt").write_text(table_text({name: values[2:] for name, values in columns.items()}))
    return folder / "mine.txt"


def test_a_noisier_pipeline_can_be_declared_and_is_held_to_that(skies, right, tmp_path):
    def failures(dataset, **options):
        return {check.kind for check in lenssim.validate(dataset, **options).failures} - {"noise"}

    noisy = skies.dataset(twice_the_noise)
    assert failures(noisy, noise_limit=4) == set()
    assert failures(noisy, prediction=prediction(tmp_path, N_EB=(1 + 1.3**2) * skies.noise)) == set()
    assert failures(noisy, prediction=prediction(tmp_path, N_EB=skies.noise), noise_limit=1.25) == {"noise over ours"}
    assert failures(right, prediction=prediction(tmp_path, N_EB=skies.noise)) == set()
    with pytest.raises(lenssim.InputError, match=r"noise_limit = 0\.5 is out of range"):
        lenssim.validate(right, noise_limit=0.5)


def test_less_noise_than_the_data_allow_fails(skies):
    result = lenssim.validate(
        skies.dataset(lambda x: x.skies.phi[x.number] * skies.response + 0.02 * x.skies.gaussian(x.number))
    )
    assert any(c.kind == "noise over ours" and c.value < c.lowest for c in result.failures)
    assert "the input φ has leaked" in result.summary


def test_estimates_without_skies_are_held_to_a_prediction(skies_of, tmp_path):
    skies = skies_of("files")
    for number, phi in enumerate(skies.phi):
        np.save(tmp_path / f"EB_{number}.npy", phi + skies.gaussian(number))
    files = {"potential": skies.folder / "phi_{n}.npy", "estimates": {"EB": tmp_path / "EB_{n}.npy"}}
    dataset = compute(WHOLE.with_settings({"simulations": files, "reconstruction.curl": False}))
    assert "the noise of EB (not judged)" in lenssim.validate(dataset).not_established
    assert not lenssim.validate(dataset, prediction=prediction(tmp_path, N_EB=skies.noise)).failures
    result = lenssim.validate(dataset, prediction=prediction(tmp_path, N_EB=skies.noise / 2))
    assert {check.kind for check in result.failures} == {"lensed-sky excess"}


def test_estimates_that_start_at_8_are_judged_from_there(skies):
    result = lenssim.validate(skies.dataset(lambda x: x.phi * (L >= 8), lambda x: x.curl * (L >= 8)))
    assert result.verdict == "pass", result.summary
    assert "The estimates of EB start at L = 8, and are judged from there." in result.notes
    assert "EB below L = 8" in result.summary


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda x: x.phi * (L <= 25), "estimates that end at L = 25"),
        (lambda x: x.phi * (x.skies.signal / (x.skies.signal + x.skies.noise).clip(1e-99))[L], "a Wiener-filtered map"),
        (lambda x: x.skies.phi[x.number - 3] + x.skies.gaussian(x.number), "estimates that are unrelated"),
    ],
    ids=["short", "Wiener", "other skies"],
)
def test_a_wrong_response_is_named(skies_of, fault, cause):
    assert f"Likely cause: {cause}" in lenssim.validate(skies_of("whole").dataset(fault)).summary


def test_another_realizations_potential_is_blamed_if_the_estimates_follow_ours(skies_of, tmp_path):
    skies = skies_of("files")
    for number in range(COUNT):
        np.save(tmp_path / f"phi_{number}.npy", skies.phi[number - 3])
    settings = json.loads(skies.dataset().attrs["campaign"])["simulations"] | {"potential": tmp_path / "phi_{n}.npy"}
    result = lenssim.validate(compute(WHOLE.with_settings({"simulations": settings})))
    assert all("φ from another realization" in line for line in result.diagnoses[:2]), result.diagnoses


def test_a_function_that_is_not_quadratic_is_judged_on_the_rest(skies_of):
    """It subtracts a small map from every estimate, as a mean field would be."""
    with pytest.warns(lenssim.LenssimWarning, match="not quadratic"):
        dataset = skies_of("whole").dataset(lambda x: x.phi - 0.005 * x.skies.gaussian(0), biases__pairs=True)
    result = lenssim.validate(dataset)
    assert "cl_n0" not in dataset
    assert result.verdict == "pass"
    assert "N0, N1 and band powers (the function is not quadratic)" in result.summary
    assert "cl_n0" in skies_of("whole").dataset(biases__pairs=True, realizations=2)


def test_a_store_without_diagnostics_is_judged_as_it_can_be(skies_of):
    dataset = skies_of("whole").dataset(twice_the_noise, output__diagnostics=False)
    result = lenssim.validate(dataset)
    assert not {"residual_by_place", "cmb_parity"} & set(dataset)
    assert {check.kind for check in result.failures} == {"noise over ours"}
    assert any("left out: the skies' EB and TB, and the residual by place" in note for note in result.notes)
    assert "patterns in the pipeline's maps (not judged)" in result.not_established


def test_the_sums_of_the_residual_are_those_of_its_map_and_its_modes(right, skies):
    """Against healpy's map, and against a loop over the modes."""
    rng = np.random.default_rng(0)
    ours = random_alm(rng, LMAX)
    theirs = times(ours, 1 + X) + random_alm(rng, LMAX)
    chain = build_chain(Fixed(right))
    (found,) = chain.residuals([Fit(theirs[None], ours[None])], ours[None, None])
    scaled = hp.almxfl(ours, hp.alm2cl(ours).clip(1e-99) ** -0.5)
    rest = hp.almxfl(theirs - hp.almxfl(scaled, hp.alm2cl(theirs, scaled)), hp.alm2cl(theirs).clip(1e-99) ** -0.5)
    places = Places.of(chain.fixed.footprint).at(*hp.pix2ang(128, np.arange(12 * 128**2)))
    product = hp.alm2map(rest, 128) * hp.alm2map(scaled, 128) * hp.nside2pixarea(128) / ((LMAX + 1) ** 2 - 4)
    assert np.corrcoef(found.by_place[0, 0], np.bincount(places, product))[0, 1] > 0.95
    assert found.by_place[0, 1].sum() == pytest.approx(1, rel=1e-4)
    by_order = np.zeros(found.by_order.shape[2:])
    for ell, m, value in zip(L.tolist(), M.tolist(), (rest * scaled.conj()).real, strict=True):
        by_order[m.bit_length(), m % 2, (ell + m) % 2] += value * (2 if m else 1)
    np.testing.assert_allclose(found.by_order[0, 0], by_order, atol=1e-6)
    assert np.sum(found.projections[0, 1] ** 2) == pytest.approx(1, abs=0.5)


def test_places_share_a_small_footprint_equally():
    mask = 1.0 * (X + Z > 1.2)
    areas = np.bincount(Places.of(Footprint(mask)).at(*hp.pix2ang(32, np.arange(len(X)))), mask)
    assert len(areas) == 64
    assert areas.std() < 0.3 * areas.mean()


@pytest.mark.parametrize("field", [0, 1], ids=["TB", "EB"])
@pytest.mark.parametrize("kind", ["whole", "masked"])
def test_noise_with_the_same_phases_is_found_in_the_skies(skies_of, kind, field, tmp_path):
    skies = skies_of(kind)
    total = lenssim.assumed_spectra(skies.settings)[1]
    for number, sky in enumerate(skies.observed.copy()):
        sky[2] += 0.1 * hp.almxfl(sky[field], np.sqrt(total.bb / [total.tt, total.ee][field].clip(1e-99)))
        np.save(tmp_path / f"sky_{number}.npy", sky)
    files = {"potential": skies.folder / "phi_{n}.npy", "sky": tmp_path / "sky_{n}.npy", "observed": True}
    settings = {"simulations": files | {"masked": kind == "masked" or None}, "sky.lensing": skies.settings.sky.lensing}
    result = lenssim.validate(compute(skies.settings.with_settings(settings)))
    assert ("CMB parity", "TE"[field] + "B") in {(check.kind, check.subject) for check in result.failures}
    assert "drawn with the same phases" in result.summary

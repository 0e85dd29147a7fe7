"""Band powers from splits, and from a user's files of them."""

import json
from itertools import combinations, permutations
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from support import campaign, random_sky

import lenssim
from lenssim.analysis.band_powers import BandSamples, debiased, raw_power
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.variables import Fixed
from lenssim.cli.app import app
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain
from lenssim.store.reading import fixed_part
from lenssim.store.variants import as_dataset
from lenssim.theory.spectra import from_rows

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("coarse_flat_sky")]

LMAX, COUNT, NSIDE = 48, 48, 64
SETTINGS = {
    "experiment": {
        "noise_t": 6000,
        "noise_p": 10,
        "beam_fwhm": 0,
        "splits": 4,
        "mask": {"latitude": 15, "apodization": 20},
    },
    "sky": {"lensing": "exact"},
    "reconstruction": {"estimators": ["TT", "EE"], "transform": "batched"},
    "biases": {"mean_field": 32},
}


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    lenssim.run(
        campaign(COUNT, LMAX, **SETTINGS), path := tmp_path_factory.mktemp("splits") / "store", client, progress=False
    )
    return path


def test_only_the_cross_only_power_survives_twice_the_noise(store):
    dataset = as_dataset(store)
    plan, fixed, bands = plan_of(dataset), fixed_part(dataset), BandSamples.of(dataset, [2, 20, 35, LMAX])
    noisier = Fixed(fixed.assign(cl_noise=2 * fixed.cl_noise), Plan(plan.campaign.with_settings({"seed": 1})))
    data = measure_block(build_chain(noisier), range(COUNT), dataset.mean_field.values)
    deviations = {}
    for kind, raw, own in (("ordinary", raw_power(data), bands), ("cross-only", data["cl_split"], bands.of_splits())):
        powers = lenssim.band_powers(dataset, bands=[2, 20, 35, LMAX], cross_only=kind == "cross-only")
        found = debiased(raw @ bands.matrix.T, own.corrections())
        error = np.hypot(found.std(axis=0, ddof=1) / COUNT**0.5, powers.error.values)
        deviations[kind] = abs(found.mean(axis=0) - powers.input.values) / error
        assert (abs(powers["mean"] - powers.input) < 4 * powers.error).all()
    assert deviations["ordinary"].min() > 5
    assert deviations["cross-only"].max() < 3.5


@pytest.fixture
def splits(store, tmp_path, monkeypatch):
    """The maps in the files 0.fits to 3.fits, with their mean in sky.fits."""
    monkeypatch.chdir(tmp_path)
    noise, rng = from_rows(as_dataset(store).cl_noise.values), np.random.default_rng(0)
    signal = random_sky(rng, LMAX, lenssim.read_spectra("okamoto-hu", kind="lensed"))
    maps = np.array([hp.alm2map(signal + 2 * random_sky(rng, LMAX, noise), NSIDE) for _ in range(4)])
    for name, each in [*enumerate(maps), ("sky", maps.mean(axis=0))]:
        hp.write_map(f"{name}.fits", each, column_units="uK_CMB", dtype=float)
    return maps


def reconstruct(store, *options, splits=range(4)):
    arguments = ["sky.fits", f"--store={store}", "--out=out", *(f"--split={name}.fits" for name in splits), *options]
    app(["reconstruct", *arguments], standalone_mode=False)


def test_a_users_splits_give_cross_only_band_powers_and_their_likelihood(store, splits):
    reconstruct(store, "--bands=2,20,35,48", "--likelihood=like")
    dataset, table = as_dataset(store), np.genfromtxt("out/phi_band_powers.csv", delimiter=",", names=True)
    mask, bands = hp.ud_grade(dataset.mask.values, NSIDE), BandSamples.of(dataset, [2, 20, 35, 48]).of_splits()
    splits[:, 0] -= np.average(splits[:, 0], axis=-1, weights=mask)[:, None]
    skies = [hp.map2alm(each * mask, LMAX) for each in splits]
    estimate = lenssim.Reconstructor(*lenssim.assumed_spectra(plan_of(dataset).campaign), lmax=LMAX)
    raw = []
    for name, (a, b) in zip(("TT", "EE"), dataset.mean_field.values[:, 2:].swapaxes(0, 1), strict=True):
        legs = {}
        for i, j in combinations(range(4), 2):
            legs[i, j] = legs[j, i] = (estimate(skies[i] + skies[j])[name] - estimate(skies[i] - skies[j])[name]) / 4
        raw.append(np.mean([hp.alm2cl(legs[x[:2]] - a, legs[x[2:]] - b) for x in permutations(range(4))], axis=0))
    for name, expected in zip(("TT", "EE"), debiased(np.array(raw) @ bands.matrix.T, bands.corrections()), strict=True):
        assert (abs(table[f"C_cross_only_{name}"] - expected) < 0.01 * table[f"error_cross_only_{name}"]).all()
    np.testing.assert_allclose(np.loadtxt("like/band_powers.dat")[:, 4], table["C_cross_only_TT"] * 2 / np.pi)
    record = json.loads(Path("like/lenssim.json").read_text())
    assert (record["estimator"], "split 4" in record["inputs"]) == ("TT", True)


def test_cobaya_takes_the_commands_likelihood_with_camb_as_the_manual_says(cobaya, store, splits, tmp_path):
    """CAMB's spectra go on beyond the campaign's lmax, where they must not count."""
    reconstruct(store, "--rdn0=2", "--likelihood=like", splits=())
    table = np.genfromtxt("out/phi_band_powers.csv", delimiter=",", names=True)
    np.testing.assert_allclose(np.loadtxt("like/band_powers.dat")[:, 4], table["C_TT"] * 2 / np.pi)
    corrections = np.loadtxt("like/corrections/1.dat")
    assert corrections[: LMAX - 1, 1].all()
    assert not corrections[LMAX - 1 :, 1:5].any()
    lensing = {"class": "cobaya.likelihoods.base_classes.CMBlikes", "dataset_file": f"{tmp_path}/like/lensing.dataset"}
    camb = {"extra_args": {"lens_potential_accuracy": 0, "AccuracyBoost": 0.5}}  # rough, and quick
    parameters = {"H0": 67, "ombh2": 0.022, "omch2": 0.12, "As": {"prior": {"min": 1e-9, "max": 3e-9}}}
    model = cobaya.get_model({"likelihood": {"lensing": lensing}, "theory": {"camb": camb}, "params": parameters})
    assert -20 < model.loglike([2e-9], return_derived=False) < 0


@pytest.mark.parametrize(
    ("names", "option", "message"),
    [
        ([0, 1, 2], "", "--split is given 3 times, and the campaign has 4 splits"),
        ([0, 1, 2, 2], "", "names one file twice"),
        ([0, 1, 2, "t"], "", "t.fits has no polarization"),
        ([], "--likelihood=theirs", "covariance.dat is not from lenssim"),
        ([], "--likelihood=100%", "cobaya cannot read"),
        ([], "--likelihood=sky.fits", "not a writable folder"),
    ],
    ids=range(6),
)
def test_bad_splits_and_folders_are_refused_before_anything_is_written(store, splits, tmp_path, names, option, message):
    hp.write_map("t.fits", splits[3, 0], column_units="uK_CMB", dtype=float)
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "covariance.dat").touch()
    with pytest.raises(lenssim.InputError, match=message):
        reconstruct(store, *option.split(), splits=names)
    assert not (tmp_path / "out").exists()


def test_a_likelihood_needs_a_store(splits):
    with pytest.raises(lenssim.InputError, match="--store"):
        app(["reconstruct", "sky.fits", "--out=out", "--likelihood=like"], standalone_mode=False)


def test_a_campaign_without_splits_has_no_cross_only_power():
    with pytest.raises(lenssim.InputError, match=r"experiment\.splits = 4"):
        lenssim.band_powers(lenssim.simulate(campaign(4, 16, biases={"pairs": True})), cross_only=True)

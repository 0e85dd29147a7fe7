"""Every source works with every filter, estimator and measurement, or is refused for a physical reason."""

import itertools

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from support import campaign, compute, random_alm, random_sky, realistic

import lenssim
from lenssim.store.variants import analyses, with_variants

LMAX, BAND = 8, 12
SOURCES, FILTERS = ("drawn", "files"), ("diagonal", "optimal")
ESTIMATORS = ("ours", "function", "estimates")
MEASUREMENTS = {
    "plain": ({}, "cl_cross"),
    "paired": ({"sky.paired": True}, "cl_paired"),
    "splits": ({"experiment.splits": 4, "biases.pairs": True}, "cl_split"),
    "curl": ({"reconstruction.curl": True}, "cl_curl_cross"),
    "holes and two masks": (
        {"experiment.holes": "holes.fits", "experiment.mask_p": "mask_p.fits", "experiment.beam_fwhm_p": 200},
        "response_area",
    ),
    "cut": ({"experiment.fourier_cut": {"m": 1, "ky": 1}, "experiment.transfer": "transfer.npy"}, "cl_fisher"),
    "tracer, template and share": (
        {
            **{f"tracers.galaxies.{kind}": f"{kind}.txt" for kind in ("cross", "power")},
            "tracers.galaxies.mask": "mask_p.fits",
            "delensing.tracers": ["TT", "galaxies"],
            "biases.share": 0.5,
        },
        "cl_template_cross",
    ),
    "channels": (
        {
            "channels.a": {"frequency": 90, "beam_fwhm": 200},
            "channels.b": {"frequency": 150, "depth": {"file": "hits.fits", "kind": "hits"}},
            "foregrounds.clusters": {"power": {"file": "power.txt", "scaling": "Cl"}, "law": "tsz"},
            "reconstruction.deproject": ["clusters"],
        },
        "channel_weight",
    ),
    "MAP": (
        {"reconstruction.estimators": ["MAP"], "sky.lensing": "exact", "spectra.unlensed": "planck-2018"},
        "cl_growth",
    ),
    "noise and partners": (
        {
            "simulations.noise": "noise_{n}_{split}.fits",
            "simulations.partner": "partner_{n}.fits",
            "biases.pairs": True,
        },
        "cl_split",
    ),
}
# The first entry whose words are all in a combination refuses it.
REFUSALS = {
    ("diagonal", "MAP"): "weights each pixel by its noise",
    ("function", "MAP"): "a dictionary with any of",
    ("estimates", "MAP"): "no estimator",
    ("drawn", "noise and partners"): "simulations",
    ("estimates", "noise and partners"): "by our estimators or a function",
    ("drawn", "estimates", "tracer, template and share"): "needs the skies' E and B",
    ("optimal", "cut"): "independent from pixel to pixel",
    ("files", "paired"): "one sky for each potential",
    ("estimates", "paired"): "one sky for each potential",
    ("estimates", "splits"): "divides noise that lenssim adds",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (unlensed, total) = tmp_path_factory.mktemp("combinations"), realistic(BAND)
    hp.write_map(folder / "mask.fits", 1.0 * (hp.pix2vec(8, np.arange(768))[2] > -0.6), dtype="f4")
    hp.write_map(folder / "mask_p.fits", 1.0 * (hp.pix2vec(8, np.arange(768))[0] > -0.6), dtype="f4")
    hp.write_map(folder / "holes.fits", 1.0 * (np.arange(768) != 300), dtype="f4")
    hp.write_map(folder / "hits.fits", 2 + hp.pix2vec(8, np.arange(768))[0], dtype="f4")
    np.save(folder / "transfer.npy", np.full(hp.Alm.getsize(LMAX), 0.9))
    ell = np.arange(2, BAND + 1)
    for name, factor in (("cross", 1), ("power", 2)):
        np.savetxt(
            folder / f"{name}.txt", np.column_stack([ell, factor * unlensed.pp[ell] * (ell * (ell + 1) / 2) ** 2])
        )
    for number in range(6):
        rng = np.random.default_rng(number)
        hp.write_alm(str(folder / f"sky_{number}.fits"), list(random_sky(rng, BAND, total)))
        hp.write_alm(str(folder / f"phi_{number}.fits"), random_alm(rng, BAND, unlensed.pp))
        hp.write_alm(str(folder / f"partner_{number}.fits"), list(random_sky(rng, BAND, total)))
        for split in range(4):
            hp.write_map(folder / f"noise_{number}_{split}.fits", rng.normal(size=(3, 768)) * 10, dtype=np.float32)
    hp.write_map(folder / "data.fits", hp.alm2map(random_sky(rng, BAND, total), 8), dtype=float)
    hp.write_map(folder / "galaxies.fits", rng.normal(size=768), dtype=float)
    hp.write_map(folder / "data_b.fits", hp.alm2map(random_sky(rng, BAND, total), 8), dtype=float)
    return folder


def campaign_of(folder, words, realizations=2):
    """Estimates of drawn skies come back as files, with those skies' potentials and with no skies."""
    source, kind, estimator, measurement = words
    base = campaign(realizations, LMAX, sky={"lmax": BAND}, experiment={"noise_t": 3000, "mask": folder / "mask.fits"})
    settings = {"reconstruction.estimators": ["TT"], "reconstruction.filter": kind}
    settings |= {"biases.mean_field": 2, "biases.pairs": False} | MEASUREMENTS[measurement][0]
    if source == "files" or estimator == "estimates":
        settings["simulations.potential"] = folder / "phi_{n}.fits"
    if source == "files":
        settings["simulations.sky"] = folder / "sky_{n}.fits"
    if estimator == "estimates":
        settings["simulations.estimates.TT"] = folder / "phi_{n}.fits"
    if estimator == "estimates" and measurement == "curl":
        settings["simulations.curl.TT"] = folder / "phi_{n}.fits"
    return base.with_settings(settings)


def refusal_of(words):
    return next((reason for needed, reason in REFUSALS.items() if set(needed) <= set(words)), None)


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_flat_sky")
@pytest.mark.parametrize("words", list(itertools.product(SOURCES, FILTERS, ESTIMATORS, MEASUREMENTS)), ids=", ".join)
def test_a_combination_runs_or_is_refused(folder, words, monkeypatch):
    source, kind, estimator, measurement = words
    monkeypatch.chdir(folder)
    if reason := refusal_of(words):
        function = (lambda sky: {"TT": sky[0]}) if (estimator, measurement) == ("function", "MAP") else None
        with pytest.raises(lenssim.InputError, match=reason):
            lenssim.simulate(campaign_of(folder, words), reconstruct=function)
        return
    settings, function, variable = campaign_of(folder, words), None, MEASUREMENTS[measurement][1]
    if estimator == "function":
        function = lenssim.Reconstructor(*lenssim.assumed_spectra(settings), lmax=LMAX, estimators=["TT"], curl=True)
    dataset = compute(settings, reconstruct=function)
    assert dataset[variable][..., 2:].all()
    assert ("cl_fisher" in dataset) == (kind == "optimal" or measurement in ("holes and two masks", "cut"))
    assert ("cl_reference" in dataset) == (estimator == "function" or (source, estimator) == ("files", "estimates"))
    assert lenssim.validate(dataset).realizations == 2
    if estimator == "estimates":  # they are the potentials
        np.testing.assert_allclose(dataset["cl_cross"][:, 0], dataset["cl_input"], rtol=1e-5)
    if estimator == "function" and kind == "diagonal":  # it is our estimator, by the public route
        np.testing.assert_allclose(dataset["cl_with_reference"][..., 2:], dataset["cl_reference"][..., 2:], rtol=1e-3)


# Each measurement meets both sources and both filters, in two of their four pairs. A user's map needs our estimators.
PAIRS = [[("drawn", "diagonal"), ("files", "optimal")], [("drawn", "optimal"), ("files", "diagonal")]]
WITH_A_VARIANT = [(*pair, "ours", name) for row, name in enumerate(MEASUREMENTS) for pair in PAIRS[row % 2]]


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_flat_sky")
@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
@pytest.mark.parametrize("words", [words for words in WITH_A_VARIANT if not refusal_of(words)], ids=", ".join)
def test_a_variant_stores_and_measures_what_a_campaign_of_its_own_does(folder, words, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr("lenssim.simulation.most_probable._MEAN_FIELD_SKIES", 2)
    baseline = campaign_of(folder, words, realizations=4).with_settings({"biases.pairs": "MAP" not in words})
    lazy = lenssim.simulate(baseline.with_settings({"variants.narrow.reconstruction.lmin": 3}))
    datasets = {name: each.compute(scheduler="synchronous") for name, each in analyses(lazy).items()}
    alone = compute(baseline.with_settings({"reconstruction.lmin": 3}))
    xr.testing.assert_equal(datasets["narrow"], alone)
    assert not datasets["baseline"]["cl_cross"].equals(alone["cl_cross"])

    tracers = {"galaxies": "galaxies.fits"} if baseline.tracers else None
    options = {"units": "uK", "bands": [2, LMAX], "tracers": tracers, "progress": False}
    maps = {"a": "data.fits", "b": "data_b.fits"} if baseline.channels else "data.fits"
    as_variant = lenssim.measure(with_variants(datasets), maps, **options).sel(variant="narrow")
    as_campaign = lenssim.measure(alone, maps, **options).sel(variant="baseline")
    for name in ("band_power", "covariance", *(["tracer_band_power"] if tracers else [])):
        assert as_campaign[name].notnull().all()
        np.testing.assert_array_equal(as_variant[name], as_campaign[name])

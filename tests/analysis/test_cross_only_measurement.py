"""A whole cross-only measurement on a scale model, of skies that lenspyx makes."""

import runpy
from dataclasses import replace
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import ROOT

import lenssim
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import AnalysedSky, Analysis, MapRequest
from lenssim.execution.remaking import SkyRemaker
from lenssim.files.sky import MapOptions
from lenssim.report.measurement_tables import headline
from lenssim.simulation.chain import build_chain
from lenssim.simulation.remade import stored_spectra
from lenssim.simulation.remade_splits import split_mixed_power, split_power, split_spectra
from lenssim.sphere.alm import pair_spectra
from lenssim.store.location import Location
from lenssim.theory.spectra import from_rows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")]

model = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "measurement.py")))
TESTS = ["curl", "temperature", "null", "null's splits"]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    survey = model.survey_with_splits(tmp_path_factory.mktemp("survey"), 64)
    return model.computed(survey.with_settings({"reconstruction.transform": "batched"}))


@pytest.fixture(scope="module")
def analysis(dataset):
    bands = BandSamples.of(dataset, model.BANDS)
    return Analysis("baseline", dataset, bands, build_chain(bands.fixed))


@pytest.fixture(scope="module")
def remaker(tmp_path_factory):
    return SkyRemaker(Location.of(tmp_path_factory.mktemp("work")))


def test_the_tests_stay_uniform_with_half_as_much_noise_again(dataset, tmp_path):
    """All the skies have one noise level, so the campaign's are made again for the first alone."""
    rng, rows, results = np.random.default_rng(0), {}, []

    def once(baseline, orders):
        rows.update(rows or SkyRemaker()(baseline, orders))
        return rows

    for _ in range(24):
        request = replace(model.held_out(tmp_path, rng, splits=True, noise=1.5), rdn0_skies=1, blind=True)
        results.append(MapMeasurement(dataset, request, once).dataset())
    ptes = xr.concat([result["pte"] for result in results], "sky")
    assert list(ptes["test"].values) == TESTS
    for name in TESTS:
        assert stats.kstest(ptes.sel(test=name), "uniform").pvalue > 0.01, name
    ratios = [float(x.attrs["warnings"].split("The splits have ")[1][:4]) for x in results]
    assert np.mean(ratios) == pytest.approx(2.25, rel=0.05)

    ordinary = replace(request, splits=(), rdn0_skies=0, nulls={"null": request.nulls["null"]})
    assert MapMeasurement(dataset, ordinary, SkyRemaker()).dataset()["failed"].sel(test=["curl", "null"]).all()


def test_signal_in_a_null_map_fails_as_one_file_and_as_splits(dataset, remaker, tmp_path):
    rng = np.random.default_rng(1)
    request = model.held_out(tmp_path, rng, splits=True)
    model.written_splits(tmp_path, "null", 0.2 * model.lensed_maps(rng), [model.noise_maps(rng) for _ in range(4)])
    result = MapMeasurement(dataset, replace(request, rdn0_skies=2), remaker).dataset()
    assert result["test"][result["failed"]].values.tolist() == TESTS[2:]
    assert [text.rpartition("; ")[2] for text in result["meaning"].values[2:]] == [
        "with its noise level from the sky's splits",
        "cross-only",
    ]
    assert (result.attrs["rdn0"], result.attrs["warnings"]) == (2, "")
    assert headline(result).endswith("with realization-dependent cross-only N0 from 2 skies")


@pytest.mark.parametrize(
    ("fault", "options", "said"),
    [
        ("noise", {"splits": ()}, "Without --rdn0 that raises the GMV band power"),
        ("noise", {}, "The splits show that this is noise"),
        ("gain", {}, "the part of it that is not noise raises the cross-only GMV band power"),
        ("gain", {"rdn0_skies": 2}, "Realization-dependent N0 allows for that"),
    ],
)
def test_a_warning_speaks_of_the_band_powers_that_are_delivered(dataset, tmp_path, fault, options, said):
    class Warned(Exception):
        pass

    def stop(*_):
        raise Warned

    rng, (gain, noise) = np.random.default_rng(2), (1.2, 1) if fault == "gain" else (1, 1.5)
    noises = [noise * model.noise_maps(rng) for _ in range(4)]
    coadd, *splits = model.written_splits(tmp_path, "sky", gain * model.lensed_maps(rng), noises)
    request = replace(MapRequest(coadd, MapOptions("uK"), model.BANDS, splits=splits), **options)
    with pytest.warns(lenssim.LenssimWarning, match=said), pytest.raises(Warned):
        MapMeasurement(dataset, request, stop)


def test_cross_only_rdn0_is_the_literal_mean_over_different_splits(analysis):
    chain, numbers = analysis.chain, [3]
    splits, signal = chain.skies(range(70, 74)), (chain.skies(numbers) - chain.noise(numbers))[0]
    spectra = (from_rows(rows) for rows in (chain.fixed.cl_response, chain.fixed.cl_total))
    estimate = lenssim.Reconstructor(*spectra, lmin=6, lmax=model.LMAX, estimators=["GMV"])
    legs = [(estimate(split + signal)["GMV"] - estimate(split - signal)["GMV"]) / 4 for split in splits]
    expected = 4 * np.mean([pair_spectra(a, b) for a, b in permutations(legs, 2)], axis=0)
    found = split_mixed_power(chain, numbers, None, splits)["split_mixed"][0, 0]
    np.testing.assert_allclose(found[2:], expected[2:], atol=1e-4 * expected[-1], rtol=1e-3)


def test_skies_made_again_have_the_stores_own_spectra_and_cross_only_power(dataset, analysis):
    numbers, unit = list(range(5)), np.ones((3, model.LMAX + 1))
    stored = stored_spectra(dataset, numbers)
    rows = split_power(analysis.chain, numbers, stored, unit, analysis.mean_field.noiseless)
    np.testing.assert_allclose(rows["split"][..., 4:], dataset["cl_split"][:5, :, 4:], rtol=2e-3)
    without_lensing = split_spectra(analysis.chain, numbers, stored)["split_spectra"]
    np.testing.assert_allclose(without_lensing[:, :3, 6:], rows["split_spectra"][:, :3, 6:], rtol=1e-3)


def test_rdn0_leaves_each_band_unbiased_with_more_lensing_and_with_more_cmb_power(analysis, tmp_path):
    """Each sky is measured as it is and with each change, so that most of the scatter cancels."""
    chain, bands, count = analysis.chain, analysis.bands.of_splits(), 8
    numbers = bands.numbers.tolist()
    spectra = split_spectra(chain, numbers, stored_spectra(analysis.dataset, numbers))
    changes = {"none": (1.0, 1.0), "lensing": (1.3, 1.0), "cmb": (1.0, 1.05)}
    found = {(name, rdn0): [] for name in changes for rdn0 in (0, 4)}
    for seed, name in ((seed, name) for seed in range(count) for name in changes):
        rng, (lensing, cmb) = np.random.default_rng(seed), changes[name]
        signal = cmb**0.5 * model.lensed_maps(rng, lensing)
        coadd, *splits = model.written_splits(tmp_path, "sky", signal, [model.noise_maps(rng) for _ in range(4)])
        sky = AnalysedSky(analysis, MapRequest(coadd, MapOptions("uK"), splits=splits))
        sky.remade = spectra | split_mixed_power(chain, numbers[:4], None, sky.split_maps.filtered)
        for rdn0 in (0, 4):
            found[name, rdn0].append(sky.powers(rdn0, cross_only=True).values[0])
    error = np.sqrt(bands.covariance(10**6, sky._excess_n0(cross_only=True)[1:])[0].diagonal())
    signal = bands.amplitude_slope()[0]

    def bias(name, rdn0):
        lensing, cmb = changes[name]
        change = np.mean(found[name, rdn0], axis=0) - np.mean(found["none", rdn0], axis=0)
        return abs(change - (lensing * cmb**2 - 1) * signal) / error

    for name in ("lensing", "cmb"):
        assert bias(name, 4).max() < 1 / 3 < bias(name, 0).max(), name

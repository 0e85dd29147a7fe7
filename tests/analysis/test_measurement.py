"""A whole measurement on a scale model, of skies that lenspyx makes."""

import logging
import re
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import sync_playwright
from support import ROOT, store_bytes

import lenssim
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import MapRequest
from lenssim.cli.app import app
from lenssim.execution.remaking import SkyRemaker
from lenssim.files.sky import MapOptions
from lenssim.report.measurement_tables import headline, suite_lines
from lenssim.store.location import Location
from lenssim.store.variants import analyses, with_variants

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning"),
]

model = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "measurement.py")))
MARKUP = "<img src=x onerror=alert(1)> $x^$ {{ 7 }}"
TESTS = ["curl", "hardened", "north", "temperature"]


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("measurement")
    lenssim.run(model.survey(folder, 32), folder / "survey.zarr", client, progress=False)
    return folder / "survey.zarr"


def written(path, maps):
    hp.write_map(path, maps, dtype=float, overwrite=True)
    return path


def sky(**options):
    rng = np.random.default_rng(0)
    return model.lensed_maps(rng, **options) + model.noise_maps(rng)


def noise():
    return model.noise_maps(np.random.default_rng(1))


@pytest.fixture(scope="module")
def in_memory(store):
    return with_variants({name: dataset.compute() for name, dataset in analyses(store).items()})


@pytest.fixture
def measure(store, in_memory, tmp_path):
    """Without the verdicts, and with one folder of work for all tests."""

    def of(maps, null=None, dataset=None, **options):
        nulls = {} if null is None else {"null": written(tmp_path / "null.fits", null)}
        request = MapRequest(
            written(tmp_path / "sky.fits", maps), MapOptions("uK"), model.BANDS, nulls=nulls, **options
        )
        remaker = SkyRemaker(Location.of(store.with_name("work")))
        return MapMeasurement(in_memory if dataset is None else dataset, request, remaker).dataset()

    return of


def failed(result):
    return set(result["test"][result["failed"]].values)


def test_a_sound_sky_passes_and_twice_the_lensing_power_is_measured(measure):
    sound, stronger = measure(sky(), noise()), measure(sky(amplitude=2), rdn0_skies=8)
    assert list(sound["test"].values) == [*TESTS, "null"]
    assert sound["pte"].notnull().all()
    assert not failed(sound)
    assert sound["band_power"].sel(variant="temperature", estimator="GMV").isnull().all()
    once, twice = (result.sel(variant="baseline", estimator="GMV") for result in (sound, stronger))
    assert abs(once["amplitude"] - 1) < 3 * once["amplitude_error"] < 1
    assert abs(twice["amplitude"] - 2) < 3 * twice["amplitude_error"] < twice["amplitude"] - 1


def with_sources(maps):
    maps[0, np.random.default_rng(2).choice(maps.shape[1], 40)] += 4000
    return maps


def with_contamination(maps):
    """Clumps of polarized emission, in the part that the mask "north" leaves out."""
    clumps = hp.smoothing(np.random.default_rng(3).normal(size=len(model.Z)), fwhm=0.15, lmax=64, iter=0)
    return maps + 10 * noise() * (model.Z < -0.05) * (clumps > clumps.std()) * [[0], [1], [1]]


@pytest.mark.parametrize(
    ("fault", "test", "named"),
    [
        (lambda: (sky() * [[1.15], [1], [1]], None), "temperature", "gain"),
        (lambda: (with_sources(sky()), None), "hardened", "point sources"),
        (lambda: (sky(curl=2), None), "curl", "rotation"),
        (lambda: (with_contamination(sky()), None), "north", "contamination"),
        (lambda: (sky(), noise() + 0.1 * sky()), "null", "signal left"),
    ],
    ids=["gain in T", "sources", "curl", "contaminated region", "signal in a null map"],
)
def test_a_planted_fault_trips_its_test_and_is_named(measure, fault, test, named):
    result = measure(*fault())
    assert test in failed(result)
    assert ("TT power is" in result.attrs["warnings"]) == (test in ("temperature", "hardened"))
    assert result["suite_pte"] == 1 / 33
    assert any(line.startswith(f"Failed: {test},") and named in line for line in suite_lines(result))


def test_blinding_changes_no_test_and_leaves_no_band_power(measure):
    seen, blind = (measure(sky(), noise(), rdn0_skies=2, blind=blind) for blind in (False, True))
    assert set(blind.data_vars) == {"null_power", "null_covariance", "pte", "failed", "suite_pte"}
    xr.testing.assert_equal(blind, seen[list(blind.data_vars)].assign_coords(blind.coords))


def test_too_few_skies_are_said_to_be(measure, in_memory):
    result = measure(sky(), dataset=in_memory.isel(realization=slice(8)))
    assert result["pte"].isnull().all()
    assert result["band_power"].sel(variant="baseline", estimator="GMV").notnull().all()
    for line in (headline(result), *suite_lines(result)):
        assert "Too few skies: 4 bands need 12, and the campaign has 8" in line


def test_a_map_of_t_alone_has_no_tt_in_this_baseline(measure):
    with pytest.raises(lenssim.InputError, match="Add TT"):
        measure(sky()[0])


def test_a_cluster_gives_the_same_and_resumes_without_touching_the_store(measure, store, client, tmp_path, caplog):
    """The work that was done in this process is kept, but for one batch of two variants."""
    here, before, work = measure(sky(), rdn0_skies=10), store_bytes(store), store.with_name("work")
    lost, damaged, *kept = sorted(work.glob("mixed_power-*/8-*.npz"))
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-200] + bytes(200))
    times = [path.stat().st_mtime_ns for path in kept]
    options = {"bands": model.BANDS, "rdn0": 10, "units": "uK", "work": work, "progress": False}
    with caplog.at_level(logging.INFO, "lenssim"):
        there = lenssim.measure(store, tmp_path / "sky.fits", client=client, **options)
    xr.testing.assert_allclose(there.drop_vars("verdict"), here, rtol=1e-6, atol=0)
    assert set(there["verdict"].values) <= {"pass", "inconclusive"}
    assert "Resuming, with 40 of 42 skies" in caplog.text
    assert [path.stat().st_mtime_ns for path in kept] == times
    assert store_bytes(store) == before


def reconstruct(store, *options):
    """The exit status."""
    words = ["sky.fits", f"--store={store}", "--units=uK", "--out=out", f"--work={store.with_name('work')}"]
    bands = ",".join(map(str, model.BANDS))
    return app(["reconstruct", *words, f"--bands={bands}", *options], standalone_mode=False) or 0


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written("sky.fits", sky())
    written("seasons.fits", noise() + 0.1 * sky())


def test_the_commands_files_and_its_page(store, files, capsys):
    sacc = pytest.importorskip("sacc")
    outputs = ["--page=page.html", "--page=figures.pdf", "--sacc=powers.fits", f"--title={MARKUP}"]
    assert reconstruct(store, "--null=seasons.fits", *outputs) == 1
    result, table = (
        xr.load_dataset("out/phi_measurement.nc"),
        np.genfromtxt("out/phi_band_powers.csv", delimiter=",", names=True),
    )
    best = result.sel(variant="baseline", estimator="GMV")
    np.testing.assert_allclose(table["C_GMV"], best["band_power"])
    assert headline(result) in capsys.readouterr().out
    assert len(hp.read_alm("out/phi_curl.fits")) == hp.Alm.getsize(model.LMAX)
    assert len(re.findall(rb"/Type /Page\b", Path("figures.pdf").read_bytes())) == 1 + 5 + 5

    content = sacc.Sacc.load_fits("powers.fits")
    _, power, covariance, rows = content.get_ell_cl("cl_00", *["cmb_convergence"] * 2, return_cov=True, return_ind=True)
    window = content.get_bandpower_windows(rows)
    kappa = model.scaled_spectra().pp * (window.values * (window.values + 1) / 2) ** 2
    for found, expected in ((power, "band_power"), (covariance, "covariance"), (kappa @ window.weight, "input")):
        np.testing.assert_allclose(found, best[expected], rtol=1e-6)

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, events = browser.new_page(viewport={"width": 380, "height": 700}), []
        for event in ("request", "dialog", "pageerror", "console"):
            page.on(event, events.append)
        page.goto(Path("page.html").absolute().as_uri())
        assert [event.url for event in events] == [page.url]
        assert page.locator("h1").inner_text() == MARKUP
        assert page.locator("#headline").inner_text() == headline(result)
        assert re.fullmatch("Failed: seasons, .* signal left .*", page.locator("#failures").inner_text())
        assert page.evaluate("[...document.images].filter(x => x.naturalWidth > 500).length") == 10
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        browser.close()


def test_a_blind_command_writes_and_prints_the_tests_alone(store, files, capsys):
    assert reconstruct(store, "--blind", "--page=page.html") == 0
    assert [path.name for path in Path("out").iterdir()] == ["phi_blind.nc"]
    assert "band_power" not in xr.load_dataset("out/phi_blind.nc")
    page = Path("page.html").read_text()
    assert re.findall(r'<img alt="(\w+)', page) == [*TESTS, "Mask"]
    assert not re.search(r"\d ± \d", capsys.readouterr().out + page.split("The campaign&#39;s verdict")[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--blind --likelihood=like", "--blind hides"),
        ("--page=page.txt", "no known ending"),
        ("--sacc=seasons.fits --null=seasons.fits", "also an input"),
        ("--null=seasons.fits --null=seasons=sky.fits", "given as 2 files"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(store, files, options, message):
    if "sacc" in options:
        pytest.importorskip("sacc")
    with pytest.raises(lenssim.InputError, match=message):
        reconstruct(store, *options.split())
    assert not Path("out").exists()


def test_a_null_map_that_is_absurd_in_the_skys_unit_is_refused(store, tmp_path):
    hp.write_map(tmp_path / "kelvin.fits", 1e-6 * sky(), column_units="K_CMB", dtype=float)
    request = MapRequest(tmp_path / "kelvin.fits", nulls={"null": written(tmp_path / "null.fits", noise())})
    with pytest.raises(lenssim.InputError, match=r"null.fits states no unit. In that of .*kelvin.fits, K, it is"):
        MapMeasurement(xr.open_zarr(store), request, SkyRemaker(Location.of(tmp_path / "work")))

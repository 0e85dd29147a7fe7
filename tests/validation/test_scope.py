"""What a pass says that it does not establish, and the checks of what is set beside a pipeline's estimates."""

import json

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from skies import strong_lensing
from support import campaign, compute, random_alm
from tracers import CAP, FOOTPRINTS, UNLENSED, survey, tracer, written

import lenssim
from lenssim.cli.app import app
from lenssim.files.provenance import fits_cards
from lenssim.report.tables import check_tables

SPLITS = campaign(
    16,
    40,
    spectra={"unlensed": strong_lensing(300)},
    sky={"lmax": 50},
    experiment={"splits": 4},
    reconstruction={"estimators": ["EB"]},
)


@pytest.fixture(scope="module")
def splits():
    return compute(SPLITS)


def test_a_pass_lists_the_families_that_are_known_less_well(splits):
    result = lenssim.validate(splits, tolerance=0.03)
    errors = [c.error for c in result.checks if c.kind == "cross-only band power" and c.overall]
    assert result.verdict == "pass"
    assert result.precision["response"] < 0.03 < result.precision["cross-only band power"] == max(errors)
    vague = [family for family, error in result.precision.items() if error > 0.03]
    assert [phrase.split(" (")[0] for phrase in result.not_established] == vague
    assert result.summary.endswith(f"Not established to 3%: {'; '.join(result.not_established)}.")
    assert lenssim.validate(splits, tolerance=1).not_established == []
    assert json.loads(json.dumps(result.to_dict()))["not_established"] == result.not_established
    assert any(["cross-only band power", f"{max(errors):.2%}"] in table.rows for table in check_tables(result))


@pytest.mark.filterwarnings("ignore:The store is not validated")
def test_that_list_travels_with_results(splits):
    attributes, listed = lenssim.band_powers(splits).attrs, lenssim.validate(splits).not_established
    header = fits.Header(fits_cards({"lenssim": "1"} | attributes))
    assert json.loads(fits.Header.fromstring(header.tostring())["UNPROVEN"]) == listed != []


@pytest.mark.slow
def test_the_commands_take_a_noise_limit_and_the_report_has_the_scope(tmp_path, client, capsys):
    settings = SPLITS.with_settings({"experiment.splits": None, "realizations": 8})
    fewer = lenssim.Reconstructor(*lenssim.assumed_spectra(settings), lmax=30, lmax_phi=40, estimators=["EB"])
    lenssim.run(settings, store := str(tmp_path / "store"), client, reconstruct=fewer, progress=False)
    assert app(["validate", store], standalone_mode=False) == 1
    assert "raise --noise-limit" in capsys.readouterr().out
    assert app(["validate", store, "--noise-limit=100", "--tolerance=0.1"], standalone_mode=False) == 0
    assert "residual by place" in capsys.readouterr().out
    app(["report", store, "--noise-limit=100", f"--out={tmp_path}/report.html"], standalone_mode=False)
    page = (tmp_path / "report.html").read_text()
    assert 'id="residual"' in page
    assert "Not established" in page


@pytest.mark.parametrize("masked", [False, True], ids=["whole", "masked"])
def test_a_tracers_correction_that_is_three_tenths_high_fails(masked, tmp_path):
    settings = {"spectra.unlensed": UNLENSED.replace(pp=10 * UNLENSED.pp), "sky.paired": True, "biases.mean_field": 0}
    if masked:
        settings["experiment.mask"] = written(tmp_path / "cap.fits", CAP)
    galaxies = tracer(tmp_path, mask=FOOTPRINTS["middle"], strength=10)
    dataset = compute(survey(48, settings, galaxies).with_settings({"reconstruction.transform": "ducc0"}))
    assert not lenssim.validate(dataset).failures
    for kind in ("cross", "signal"):
        dataset[f"tracer_{kind}_galaxies"] *= 1.3
    result = lenssim.validate(dataset)
    assert {check.kind for check in result.failures} == {"tracer correction"}
    assert "a response in the tracer's footprint" in result.summary


@pytest.mark.filterwarnings("ignore:The estimate of φ uses the B modes")
@pytest.mark.usefixtures("coarse_flat_sky")
def test_our_own_template_does_not_count_for_a_pipeline():
    settings = survey(4, {"sky.lensing": "exact", "delensing.lmax": 16})
    ours = lenssim.Reconstructor(*lenssim.assumed_spectra(settings), lmin=4, lmax=32, lmax_phi=24, estimators=["EB"])
    result = lenssim.validate(compute(settings, reconstruct=ours))
    assert {check.status for check in result.checks if check.kind == "template"} == {"measured"}
    assert "the template (not judged)" in result.not_established


def test_a_tracers_table_of_another_quantity_is_named(tmp_path):
    """The maps are κ itself, and the table is their spectrum with the deflection."""
    ell, rng = np.arange(49), np.random.default_rng(0)
    to_kappa = ell * (ell + 1) / 2
    settings = survey(8, tracer(tmp_path))
    np.savetxt(tmp_path / "galaxies_cross.txt", np.c_[ell, UNLENSED.pp * to_kappa * np.sqrt(2 * to_kappa)][2:])
    np.savetxt(tmp_path / "galaxies_power.txt", np.c_[ell, UNLENSED.pp * to_kappa**2][2:])
    for number in range(8):
        np.save(tmp_path / f"phi_{number}.npy", phi := random_alm(rng, 48, UNLENSED.pp))
        np.save(tmp_path / f"map_{number}.npy", hp.almxfl(phi, to_kappa))
    files = {"potential": tmp_path / "phi_{n}.npy", "estimates": {"EB": tmp_path / "phi_{n}.npy"}}
    chosen = {"simulations": files, "tracers.galaxies.maps": tmp_path / "map_{n}.npy", "sky.lensing": "first-order"}
    result = lenssim.validate(compute(settings.with_settings(chosen)))
    assert result.summary.endswith('set tracers.galaxies.cross.quantity = "deflection".')

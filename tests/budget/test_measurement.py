"""The budget beside the measurement of a map: what it predicts, which test sees it, and `marginalize`."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import sacc
from budget_oracle import matrix
from budgets import BANDS, offsets, pattern, scalar_map, survey
from channel_surveys import chain_of
from support import compute, random_alm

import lenssim
from lenssim.add_ons.contaminants.shifts import BudgetSkies, total
from lenssim.add_ons.contaminants.signals import signal
from lenssim.add_ons.contaminants.tables import budget_lines, budget_tables
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.likelihood import hartlap
from lenssim.analysis.sky_powers import MapRequest
from lenssim.analysis.user_map import reconstruct_request
from lenssim.execution.remaking import SkyRemaker
from lenssim.files.measurement import write_measurement
from lenssim.files.sacc_files import BandedSpectra, write_plain_sacc
from lenssim.files.sky import MapOptions
from lenssim.report.measurement_page import MeasurementPage
from lenssim.report.measurement_tables import best_of_baseline
from lenssim.sky.channels import add_noise
from lenssim.store.variants import with_variants
from lenssim.validation.measurement import with_verdicts

pytestmark = pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")

GROUND = {"experiment.mask.latitude": 20, "experiment.fourier_cut.m": 2, "experiment.splits": 4, "biases.mean_field": 4}
EFFICIENCY = 0.03


@pytest.fixture(scope="module")
def ground(tmp_path_factory):
    """A survey with a mask, a cut and splits; its dataset; and files of its first sky, clean and spoiled by healpy."""
    folder = tmp_path_factory.mktemp("ground")
    contaminants = {"efficiency": {"polarization_efficiency": EFFICIENCY}, "angle": {"polarization_angle": 2.0}}
    campaign = survey(12, reconstruction__estimators=["EB"], budget__realizations=4, contaminants=contaminants)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lenssim.theory.cuts._FOR_A_RESPONSE", 2**12)
        dataset, chain = compute(campaign.with_settings(GROUND)), chain_of(campaign.with_settings(GROUND))
    data = chain.data([0])
    add_noise(noise := np.zeros_like(data.signal), data.noise, chain.fixed.channels)
    of_splits = np.zeros((4, *noise.shape[1:]), complex)  # they differ in T alone, which EB does not see
    of_splits[:, 0] = [random_alm(np.random.default_rng(k), 48, 4 * chain.fixed.cl_noise[0]) for k in range(4)]
    of_splits -= of_splits.mean(axis=0)
    ell = hp.Alm.getlm(48)[0]
    for name, efficiency in (("clean", 0), ("spoiled", EFFICIENCY)):
        sky = np.einsum("xym,ym->xm", matrix(48, efficiency=efficiency)[..., ell], data.signal[0])
        for kind, alm in (("", sky + noise[0]), *((f"-split{k}", sky + of_splits[k]) for k in range(4))):
            hp.write_alm(str(folder / f"{name}{kind}.fits"), list(alm * chain.fixed.beams[:, ell]), out_dtype=float)
        hp.write_alm(str(folder / f"{name}-noiseless.fits"), list(sky * chain.fixed.beams[:, ell]), out_dtype=float)
    return dataset, folder


def measured(dataset, folder, name, *, splits=False, **options):
    """The result for one of the files. Its splits have no noise in E and B."""
    files = [folder / f"{name}-split{k}.fits" for k in range(4)] if splits else []
    sky = folder / (f"{name}-noiseless.fits" if splits else f"{name}.fits")
    request = MapRequest(sky, MapOptions(units="uK"), BANDS, splits=files, **options)
    return reconstruct_request(dataset, request, SkyRemaker())


def marginalized(dataset, *names):
    settings = lenssim.Campaign.model_validate_json(dataset.attrs["campaign"])
    changed = settings.with_settings({f"contaminants.{name}.marginalize": True for name in names})
    return dataset.assign_attrs(campaign=changed.model_dump_json(exclude_none=True))


@pytest.mark.parametrize("splits", [False, True], ids=["ordinary", "cross-only"])
def test_a_sky_that_is_spoiled_outside_lenssim_moves_by_its_own_shift(ground, splits):
    dataset, folder = ground
    clean, spoiled = (measured(dataset, folder, x, splits=splits).measurement.squeeze() for x in ("clean", "spoiled"))
    skies = BudgetSkies(dataset, BandSamples.of(dataset, BANDS))
    each = total(skies.band_shifts("efficiency", rdn0=False, cross_only=splits))[:, 0]
    assert (spoiled["band_power"] - clean["band_power"]).values == pytest.approx(each[0], rel=1e-3)
    result, kind = (
        lenssim.budget(dataset, bands=BANDS).sel(contaminant="efficiency", estimator="EB"),
        "_cross_only" * splits,
    )
    assert result[f"band_shift{kind}_fixed_n0"].values == pytest.approx(each.mean(axis=0))
    if not splits:  # the splits' own noise sets the errors of a cross-only measurement
        weights = result["amplitude_weight"].values
        assert spoiled["amplitude"] - clean["amplitude"] == pytest.approx(weights @ each[0], rel=1e-3)
        assert result["amplitude_error"] == pytest.approx(float(clean["amplitude_error"]))
        assert result["shift_fixed_n0"] == pytest.approx(weights @ each.mean(axis=0))
        assert result["shift_fixed_n0_error"] == pytest.approx((each @ weights).std(ddof=1) / 2)


@pytest.mark.parametrize("rdn0", [0, 4])
def test_marginalizing_adds_the_shift_to_every_covariance(ground, rdn0, coarse_flat_sky):
    dataset, folder = ground
    plain, wider = (
        measured(each, folder, "clean", rdn0_skies=rdn0, likelihood=True)
        for each in (dataset, marginalized(dataset, "efficiency"))
    )
    result = lenssim.budget(dataset, bands=BANDS).sel(contaminant="efficiency", estimator="EB")
    shift = result["band_shift" if rdn0 else "band_shift_fixed_n0"].values
    added, before, after = np.outer(shift, shift), plain.measurement.squeeze(), wider.measurement.squeeze()
    assert (after["covariance"] - before["covariance"]).values == pytest.approx(added, rel=1e-6, abs=0)
    assert (wider.likelihood["covariance"] - plain.likelihood["covariance"]).values == pytest.approx(
        added, rel=1e-6, abs=0
    )
    assert plain.likelihood["covariance"].values == pytest.approx(hartlap(12, 2) * before["covariance"].values, abs=0)
    # Two bands and twelve skies: the fit's variance is 11 · 10 / (10 · 9) times the plain one.
    slope = BandSamples.of(dataset, BANDS).amplitude_slope()[0]
    variance = 1 / (slope @ np.linalg.solve(11 / 9 * before["covariance"].values + added, slope))
    assert after["amplitude_error"] == pytest.approx(variance**0.5) and variance > before["amplitude_error"] ** 2
    assert after["contaminant_marginalized"].values.tolist() == [False, True]
    assert after["pte"].equals(before["pte"])


def test_the_sacc_file_and_the_page_of_a_measurement_have_the_budget(ground, tmp_path, coarse_flat_sky):
    dataset, folder = ground
    result = measured(marginalized(dataset, "angle"), folder, "clean")
    measurement = with_verdicts(result.measurement, dataset, {"verdict": "pass", "verdict_summary": ""})
    write_measurement(tmp_path / "m.nc", measurement, {})
    write_plain_sacc(tmp_path / "s.fits", BandedSpectra(best_of_baseline(measurement), result.windows(), {}), {})
    stored = sacc.Sacc.load_fits(str(tmp_path / "s.fits")).covariance.covmat
    assert stored == pytest.approx(measurement["covariance"].values[0, 0], abs=0)
    page = MeasurementPage("A survey", replace(result, measurement=measurement), {"lenssim": "1"}).html()
    assert "Bias budget" in page and "in the errors" in page
    assert "contaminant_shift" not in measured(dataset, folder, "clean", blind=True).measurement


def test_a_signal_has_no_part_from_the_scatter_of_the_skies():
    rng, mean = np.random.default_rng(0), np.array([0.3, -0.4, 0, 0, 0, 0])
    squares = [signal(mean + 0.3 * rng.normal(size=(4, 6))) ** 2 for _ in range(2000)]
    assert np.mean(squares) == pytest.approx(0.25, rel=0.06)  # the square of the mean would give 0.385


@pytest.mark.slow
def test_each_test_sees_what_it_guards_against(tmp_path):
    """A curl of the pointing shows in the curl, and an efficiency in TT less EB. A gain that matters shows nowhere."""
    hp.write_map(tmp_path / "d.fits", offsets(0 * pattern(1, 1), pattern(2, 12.0)), dtype=float)
    contaminants = {
        "curl": {"pointing_map": tmp_path / "d.fits"},
        "efficiency": {"polarization_efficiency": 0.45},
        "gain": {"gain": 0.042},
        "slight": {"gain": 0.001},
        "offset": {"gain_map": scalar_map(tmp_path / "g.fits", np.array([0.042 * (4 * np.pi) ** 0.5], complex))},
    }
    chosen = {"reconstruction__estimators": ["EB"], "reconstruction__curl": True, "budget__realizations": 6}
    campaign = survey(16, **chosen, contaminants=contaminants, variants={"tt": {"reconstruction.estimators": ["TT"]}})
    lazy = lenssim.simulate(campaign)
    analyses = {"baseline": lazy, "tt": lazy.encoding["variants"]["tt"]}
    result = lenssim.budget(
        with_variants({x: y.compute(scheduler="synchronous") for x, y in analyses.items()}), bands=BANDS
    )
    seen = (result["test_signal"].drop_sel(test="CMB spectra") > 1).to_pandas()
    assert seen.loc["curl", "curl"] and seen.loc["efficiency", "tt"] and not seen.loc[["gain", "slight"]].any(axis=None)
    assert result["contaminant"].values[result["unseen"]].tolist() == ["gain", "offset"]
    assert not result["matters"].sel(contaminant="slight")
    *notes, last = budget_lines(result)
    assert last.endswith("seen by no test: gain, offset.")
    assert any("offset is the mean for both its signs" in note for note in notes)
    tests = list(budget_tables(result, campaign.contaminants))[-1]
    assert [row[0] for row in tests.rows if row[-1].endswith("✗")] == ["gain", "offset"]

"""A user's maps of the CMB and of a tracer, which healpy makes; and a store's estimates as files."""

import json

import healpy as hp
import numpy as np
import pytest
import sacc
import xarray as xr
from support import command, files_naming, random_alm, random_sky, relative_error
from tracers import CAP, ELL, FOOTPRINTS, KAPPA, NSIDE, SCALE, SKY_LMAX, UNLENSED, spectra, survey, tracer, written

import lenssim
from lenssim.add_ons.tracers.source import TracerSource
from lenssim.add_ons.tracers.variables import stored_tracers, with_tracer
from lenssim.analysis.band_powers import BandSamples, map_response
from lenssim.campaign.variables import Fixed
from lenssim.simulation.chain import build_chain
from lenssim.store.reading import fixed_part

EDGES, STRENGTH = [4, 12, 24], 10
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    folder, rng = tmp_path_factory.mktemp("tracer-maps"), np.random.default_rng(0)
    strong = UNLENSED.replace(pp=STRENGTH * UNLENSED.pp)
    settings = {"spectra.unlensed": strong, "experiment.mask": written(folder / "cap.fits", CAP), "output.alms": True}
    settings |= {"biases": {"mean_field": 16, "share": 0.5}, "delensing": {"lmax": 10, "tracers": ["galaxies"]}}
    galaxies = tracer(folder, mask=FOOTPRINTS["same"], strength=STRENGTH)
    lenssim.run(survey(32, settings, galaxies, estimators=["GMV"]), folder / "store", client, progress=False)
    phi, (cross, power) = random_alm(rng, SKY_LMAX, strong.pp), spectra(0.8, STRENGTH)
    noise = np.radians(SCALE / 60) ** 2 * (ELL >= 0)
    sky = lenssim.lens_first_order(random_sky(rng, SKY_LMAX, UNLENSED), phi)
    sky += random_sky(rng, SKY_LMAX, lenssim.Spectra(tt=noise, ee=2 * noise, bb=2 * noise))
    written(folder / "sky.fits", hp.alm2map(sky, NSIDE))
    signal = hp.alm2map(hp.almxfl(phi, ELL * (ELL + 1) / 2 * cross / np.where(KAPPA > 0, STRENGTH * KAPPA, 1)), NSIDE)
    written(folder / "galaxies.fits", signal + hp.alm2map(random_alm(rng, SKY_LMAX, (1 - 0.8**2) * power), NSIDE))
    written(folder / "unrelated.fits", hp.alm2map(random_alm(rng, SKY_LMAX, power), NSIDE))
    return folder


def measured(folder, file="galaxies.fits", store=None, **options):
    tracers = {"galaxies": folder / file}
    store = folder / "store" if store is None else store
    return lenssim.measure(
        store, folder / "sky.fits", tracers=tracers, bands=EDGES, units="uK", progress=False, **options
    )


def test_the_tracer_of_the_same_lenses_has_amplitude_one_and_delenses_and_another_does_neither(folder):
    for file, amplitude in (("galaxies.fits", 1), ("unrelated.fits", 0)):
        result = measured(folder, file).squeeze()
        assert abs(result.tracer_amplitude - amplitude) < 3.5 * result.tracer_amplitude_error < 0.9
        assert (result.test, result.failed) == ("tracer galaxies", False)
        assert (result.cl_delensed.sum() < result.cl_b.sum()) == bool(amplitude)


def test_one_of_the_stores_own_tracers_as_a_file_gives_its_stored_spectrum(folder, tmp_path):
    dataset = xr.open_zarr(folder / "store")
    chain = build_chain(Fixed(fixed_part(dataset)))
    whole = build_chain(
        with_tracer(chain.fixed, "galaxies", stored_tracers(chain.fixed)["galaxies"]._replace(mask=None))
    )
    whole.once(TracerSource)._weighted = lambda fields, tracer: fields  # as far in L as it is drawn
    (field,) = whole.once(TracerSource).observed(
        "galaxies", [3], whole.once(TracerSource).signal("galaxies", chain.source.potentials([3]))
    )
    np.save(tmp_path / "alm.npy", field)
    written(tmp_path / "map.fits", hp.alm2map(field.astype(complex), NSIDE))
    for file, tolerance in (("alm.npy", 1e-5), ("map.fits", 0.01)):
        power = hp.alm2cl(chain.once(TracerSource).read("galaxies", tmp_path / file).astype(complex))
        assert relative_error(power, dataset["tracer_power_galaxies"].values[3]) < tolerance


def test_the_null_fails_if_the_tracer_follows_an_error_in_the_mean_field(folder):
    dataset, rng = xr.open_zarr(folder / "store").load(), np.random.default_rng(1)
    error, clean = random_alm(rng, 24, STRENGTH * UNLENSED.pp), hp.read_map(folder / "galaxies.fits")
    pattern = hp.alm2map(hp.almxfl(error, ELL * (ELL + 1) / 2), NSIDE)
    written(folder / "dirty.fits", clean + clean.std() * pattern / pattern.std())
    assert not measured(folder, "dirty.fits", dataset).failed.any()
    assert measured(folder, "dirty.fits", dataset.assign(mean_field=dataset["mean_field"] + error)).failed.all()


def test_a_blind_measurement_has_the_null_alone(folder):
    result = measured(folder, blind=True)
    assert result.pte.notnull().all()
    assert not [name for name in result if name.startswith(("tracer", "cl_", "template", "joint"))]


def test_bad_maps_are_named(folder):
    clean = hp.read_map(folder / "galaxies.fits")
    for values, message in (
        (clean - clean.min(), "seems to hold counts"),
        (np.where(CAP > 0.99, np.nan, clean), "tracers.galaxies.mask"),
    ):
        with pytest.raises(lenssim.InputError, match=message):
            measured(folder, written(folder / "bad.fits", values))
    with pytest.warns(lenssim.LenssimWarning, match="times the power of tracers"):
        measured(folder, written(folder / "bad.fits", 3 * clean))
    with pytest.raises(lenssim.InputError, match=r"no tracer 'cib'\. Choose from galaxies"):
        lenssim.measure(folder / "store", folder / "sky.fits", tracers={"cib": "x"})
    with pytest.warns(lenssim.LenssimWarning, match="without the tracer galaxies"):
        assert "template" not in lenssim.measure(folder / "store", folder / "sky.fits", units="uK")


def test_the_command_writes_the_template_a_page_and_what_sacc_reads_back(folder):
    words = "reconstruct sky.fits --store store --tracer galaxies.fits --bands 4,12,24 --units uK --out results"
    assert "GMV × galaxies" in command(*words.split(), "--sacc", "both.fits", "--page", "page.html", cwd=folder).stdout
    assert "With galaxies" in (folder / "page.html").read_text()
    result, content = measured(folder).squeeze(), sacc.Sacc.load_fits(str(folder / "both.fits"))
    np.testing.assert_allclose(hp.read_alm(folder / "results/phi_template.fits"), result.template, rtol=1e-5)
    _, values, covariance, rows = content.get_ell_cl(
        "cl_00", "cmb_convergence", "galaxies", return_cov=True, return_ind=True
    )
    np.testing.assert_allclose(values, result.tracer_band_power)
    np.testing.assert_allclose(covariance, result.tracer_covariance)
    np.testing.assert_allclose(
        content.get_bandpower_windows(rows).weight.T @ spectra(0.8, STRENGTH)[0], result.tracer_input
    )
    joint = content.covariance.dense
    assert np.linalg.eigvalsh(joint / np.outer(joint.diagonal(), joint.diagonal()) ** 0.5).min() > 0
    assert joint[0, 2] > 0.3 * (joint[0, 0] * joint[2, 2]) ** 0.5  # the two spectra share their lenses


def test_exported_estimates_are_normalized_less_the_mean_field_and_come_with_their_input(folder, client):
    words = ["export", "--store", "store", "--out", "released", "--scheduler", client.scheduler.address]
    command(*words, cwd=folder)
    estimates, inputs = (
        np.array([hp.read_alm(folder / f"released/{name}_{n:04d}.fits") for n in range(32)], complex)
        for name in ("kappa", "input_kappa")
    )
    dataset, to_kappa = xr.open_zarr(folder / "store"), ELL * (ELL + 1) / 2 * (ELL >= 2)
    np.testing.assert_allclose(inputs[5], hp.almxfl(dataset["alm_input"].values[5], to_kappa), rtol=1e-5)
    less_mean_field = dataset["alm_estimate"].values[:, 0] - dataset["mean_field"].values.mean(axis=0)[0]
    (response,) = map_response(BandSamples.of(dataset))
    expected = [hp.almxfl(x, to_kappa[:25] / np.where(response, response, 1)) for x in less_mean_field]
    assert relative_error(estimates, np.array(expected)) < 1e-5
    table = np.genfromtxt(folder / "released/noise.csv", delimiter=",", names=True)
    power = np.mean([hp.alm2cl(x)[2:] for x in estimates], axis=0) / np.mean(CAP**4)
    # The files keep the noise of the mean field, of 16 skies, which the table's spectrum is without.
    assert 1 < np.mean(power / table["total_mc_GMV"]) < 1 + 2 / 16
    origins = json.loads((folder / "released/noise.csv.json").read_text())["columns"]
    assert list(origins) == list(table.dtype.names)
    assert all(("Monte Carlo" in origin) == ("_mc_" in name) for name, origin in origins.items())
    assert not files_naming(folder, folder / "released")
    assert "already holds every estimate" in command(*words, cwd=folder).stderr
    (folder / "released/kappa_0003.fits").write_text("mine")
    assert "is not from lenssim" in command(*words, cwd=folder, status=2).stderr


def test_a_variants_template_is_made_from_its_own_folder(folder, tmp_path, client):
    settings = {"biases.pairs": True, "variants.clean.delensing.lmax": 10, "variants.clean.reconstruction.lmin_b": 11}
    lenssim.run(survey(8, settings), store := tmp_path / "store", client, progress=False)
    options = {"bands": EDGES, "units": "uK", "progress": False}
    with pytest.warns(lenssim.LenssimWarning, match="give its folder as the store: STORE/variants/clean"):
        assert "template" not in lenssim.measure(store, folder / "sky.fits", **options)
    assert lenssim.measure(store / "variants/clean", folder / "sky.fits", **options)["template"].any()

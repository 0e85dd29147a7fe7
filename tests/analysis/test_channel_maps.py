"""The measurement of a user's channels, and the nulls between them."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from channel_surveys import CHANNELS, observed, survey
from skies import scale_model
from support import command, compute, random_alm, random_sky

import lenssim

pytestmark = [pytest.mark.usefixtures("coarse_flat_sky"), pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")]

LMAX, BAND, NSIDE, QUIETER = 32, 48, 32, 30
OPTIONS = {"units": "uK", "bands": [2, 14, LMAX], "progress": False}
NULLS = {"frequency": {"weights": {"f090": 1, "f150": -1}}, "high": {"weights": {"f150": 0.5, "f220": -0.5}}}


def settings_for(folder, realizations=24, **settings):
    unlensed, lensed = scale_model(40, BAND)
    chosen = {"spectra": {"unlensed": unlensed, "lensed": lensed}, "sky": {"lensing": "exact", "lmax": BAND}}
    chosen |= {"reconstruction__estimators": ["TT"], "reconstruction__lmin": 4, "nulls": NULLS}
    return survey(folder, realizations, LMAX, quieter=QUIETER, **chosen | settings)


def sky_of(seed, splits=1):
    """By channel, the splits of one lensed sky, as maps (split, T Q U, pixel)."""
    rng, (unlensed, _) = np.random.default_rng(seed), scale_model(40, BAND)
    sky = lenssim.lens_exact(random_sky(rng, BAND, unlensed), random_alm(rng, BAND, unlensed.pp), lmax=BAND)
    alms = observed(rng, sky, splits=splits, quieter=QUIETER)
    return {name: np.array([hp.alm2map(split, NSIDE) for split in each]) for name, each in alms.items()}


def coadds(maps):
    return {name: splits.mean(axis=0) for name, splits in maps.items()}


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    """A masked survey with splits, in which one variant has 90 GHz alone and another is TT_CLEANED."""
    folder = tmp_path_factory.mktemp("channels")
    variants = {
        "only090": {"reconstruction.channels": ["f090"]},
        "cleaned": {"reconstruction.estimators": ["TT_CLEANED"], "reconstruction.deproject": ["tsz"]},
    }
    footprint = {"mask": {"latitude": 10, "apodization": 25}, "splits": 4}
    settings = settings_for(folder, experiment=footprint, biases={"mean_field": 8}, variants=variants)
    lenssim.run(settings.with_settings({"nulls": None}), folder / "store", client, progress=False)
    blocks = {path: path.stat().st_mtime_ns for path in folder.glob("store/cl_cross/c*")}
    lenssim.run(settings, folder / "store", client, progress=False)
    assert blocks and blocks == {path: path.stat().st_mtime_ns for path in blocks}, "adding a null computes no sky"
    return folder / "store"


@pytest.mark.slow
@pytest.mark.parametrize("cross_only", [False, True])
def test_a_sound_sky_passes_and_a_gain_error_fails_its_own_null(store, cross_only):
    maps = sky_of(0, splits=4)

    def measured(maps):
        return lenssim.measure(store, coadds(maps), splits=maps if cross_only else (), rdn0=4, **OPTIONS)

    sound, faulty = measured(maps), measured(maps | {"f090": 1.03 * maps["f090"]})
    assert list(sound["test"].values) == ["cleaned", "only090", "frequency", "high"]
    assert sound["pte"].notnull().all() and not sound["failed"].any(), sound["pte"].values
    assert sound["meaning"].sel(test="high") == "TT of 0.5 f150 − 0.5 f220" + ", cross-only" * cross_only
    assert faulty["failed"].sel(test="frequency") and faulty["pte"].sel(test="high") == sound["pte"].sel(test="high")


@pytest.mark.slow
def test_a_variant_reads_the_maps_of_its_own_channels(store):
    maps = coadds(sky_of(1))
    before, after = (lenssim.measure(store, x, **OPTIONS) for x in (maps, maps | {"f150": 1.01 * maps["f150"]}))
    same = (before["band_power"] == after["band_power"]).sel(estimator="TT").all("band")
    assert same.sel(variant="only090") and not same.sel(variant="baseline")


@pytest.mark.slow
def test_the_command_gives_what_arrays_give(store, tmp_path):
    maps, words = sky_of(2, splits=4), []
    for name, splits in maps.items():
        for flag, values in (("--channel", splits.mean(axis=0)), *(("--split", split) for split in splits)):
            hp.write_map(path := tmp_path / f"{len(words)}.fits", values, column_units="uK", dtype=float)
            words += [flag, f"{name}={path}"]
    command("reconstruct", store, *words, "--bands", "2,14,32", "--out", tmp_path / "out")
    found, expected = (
        xr.load_dataset(tmp_path / "out/phi_measurement.nc"),
        lenssim.measure(store, coadds(maps), splits=maps, **OPTIONS),
    )
    for name in ("band_power", "pte"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)
    for wrong, message in ((words[:-2], "numbers of splits: 4 of f090, 4 of f150, 3 of f220"), ([], "either one map")):
        assert message in command("reconstruct", "--store", store, *wrong, "--out", tmp_path / "x", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"f090": "f150", "f150": "f090", "f220": "f220"},
            "wrong order: The sky in f090, given for f090, has that of f150",
        ),
        ({"f090": "f150", "f150": "f220", "f220": "f090"}, "given for f220, has that of f090"),
        ({"f090": "f090", "f150": "f150"}, "The channel f220 has no map"),
        ({"f090": "f090", "f150": "f150", "f220": "f220", "f280": "f220"}, "'f280', which is no channel"),
        ({"f090": "f090", "f150": "f090", "f220": "f220"}, "given for two channels"),
        ({"f090": "f090", "f150": "f150", "f220": "T"}, "the same fields"),
        ({"f090": "f090", "f150": "f150", "f220": "cut"}, "The sky in f220 holds .* no HEALPix map"),
        ({"f090": "f090", "f150": "f150", "f220": "list"}, "Give a file, or a NumPy array"),
        ("f090", "The sky is one map, and the campaign has the channels f090, f150, f220"),
    ],
)
def test_refusals(store, given, message):
    maps = coadds(sky_of(3))
    maps |= {"T": maps["f220"][0], "cut": maps["f220"][:, 1:], "list": [1, 2]}
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.measure(
            store, maps[given] if isinstance(given, str) else {x: maps[y] for x, y in given.items()}, **OPTIONS
        )


def test_an_array_is_measured_as_its_file_is(tmp_path):
    dataset = compute(settings_for(tmp_path, 6, channels=None, foregrounds=None, nulls=None))
    maps = sky_of(4)["f150"][0]
    hp.write_map(tmp_path / "sky.fits", maps, dtype=float)
    before = maps.copy()
    of_file, of_maps, of_alm = (
        lenssim.measure(dataset, sky, **OPTIONS)["band_power"]
        for sky in (tmp_path / "sky.fits", maps, hp.map2alm(maps, LMAX))
    )
    np.testing.assert_array_equal(of_maps, of_file)
    np.testing.assert_allclose(of_alm, of_file, rtol=1e-3)
    np.testing.assert_array_equal(maps, before)
    with pytest.raises(lenssim.InputError, match="100 UNSEEN or NaN pixels"):
        lenssim.measure(dataset, np.ma.masked_array(maps, np.tile(np.arange(maps.shape[1]) < 100, (3, 1))), **OPTIONS)
    with pytest.raises(lenssim.InputError, match="the campaign has none"):
        lenssim.measure(dataset, {"f150": maps}, **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["optimal", "files"])
def test_nulls_behind_the_optimal_filter_and_of_a_teams_files(kind, tmp_path):
    if kind == "optimal":
        hp.write_map(tmp_path / "mask.fits", 1.0 * (hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2] > -0.8), dtype=float)
        chosen = {
            "experiment__mask": tmp_path / "mask.fits",
            "reconstruction__filter": "optimal",
            "biases__mean_field": 0,
        }
    else:
        for number in range(8):
            np.save(
                tmp_path / f"phi_{number}.npy",
                random_alm(np.random.default_rng(number), BAND, scale_model(40, BAND)[0].pp),
            )
            for name, maps in sky_of(100 + number).items():
                np.save(tmp_path / f"{name}_{number}.npy", maps[0])
        sky = {"file": tmp_path / "{channel}_{n}.npy", "units": "uK"}
        chosen = {"simulations": {"sky": sky, "observed": True, "potential": tmp_path / "phi_{n}.npy"}}
        chosen["reconstruction__estimators"] = ["GMV"]
    dataset = compute(settings_for(tmp_path, 8, **chosen | {"nulls": {"frequency": NULLS["frequency"]}}))
    maps = coadds(sky_of(5))
    assert lenssim.measure(dataset, maps, work=tmp_path / "work", **OPTIONS)["pte"].min() > 0.01
    failed = lenssim.measure(dataset, maps | {"f150": 1.03 * maps["f150"]}, work=tmp_path / "work", **OPTIONS)["failed"]
    assert failed.sel(test="frequency in T" if kind == "files" else "frequency")
    if kind == "files":
        (tmp_path / "f150_3.npy").unlink()
        assert "f150_3.npy" in lenssim.measure(dataset, maps, **OPTIONS)["why_not"][0].item()


@pytest.mark.slow
def test_channels_are_reconstructed_without_a_store(tmp_path):
    """With the same sky and no noise in every channel, each leg of TT_CLEANED sees that sky."""
    sky, words = random_sky(np.random.default_rng(0), LMAX, lenssim.read_spectra("okamoto-hu", kind="lensed")), []
    text = '[reconstruction]\nlmax = 32\nestimators = ["TT", "TT_CLEANED", "EB"]\ndeproject = ["tsz"]\n'
    for name, (frequency, _, fwhm) in CHANNELS.items():
        text += f"[channels.{name}]\nfrequency = {frequency}\nbeam_fwhm = {fwhm}\n"
        np.save(tmp_path / f"{name}.npy", hp.almxfl(sky[0], hp.gauss_beam(np.radians(fwhm / 60), LMAX)))
        words += ["--channel", f"{name}={tmp_path / name}.npy"]
    (tmp_path / "mine.toml").write_text(text)
    command("reconstruct", tmp_path / "mine.toml", *words, "--units", "uK", "--out", tmp_path / "phi.fits")
    real = lenssim.Campaign.from_toml(tmp_path / "mine.toml", {"sky.lensing": "exact"})
    expected = lenssim.Reconstructor(*lenssim.assumed_spectra(real), lmax=LMAX, estimators=["TT"])(sky)["TT"]
    for hdu in (1, 2):
        difference = hp.read_alm(tmp_path / "phi.fits", hdu) - expected
        assert (hp.alm2cl(difference) < 1e-6 * hp.alm2cl(expected))[2:].all()

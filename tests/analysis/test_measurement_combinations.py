"""A measurement works with files, both filters, splits and any variant, or says what it cannot give."""

import healpy as hp
import numpy as np
import pytest
from support import campaign, knox, random_alm, random_sky, realistic

import lenssim
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import MapRequest
from lenssim.execution.remaking import SkyRemaker
from lenssim.files.sky import MapOptions
from lenssim.store.variants import analyses, with_variants

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")]

LMAX, BAND, NSIDE, SKIES = 8, 12, 8, 8
UNLENSED, TOTAL = realistic(BAND)
MASK = 1.0 * (hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2] > -0.6)


@pytest.fixture
def folder(tmp_path):
    """With four splits, their coadd and a null map."""
    rng = np.random.default_rng(0)
    rms = 3000 * np.array([[1], [2**0.5], [2**0.5]]) / hp.nside2resol(NSIDE, arcmin=True)
    splits = hp.alm2map(random_sky(rng, BAND, TOTAL), NSIDE) + 2 * rms * rng.normal(size=(4, 3, len(MASK)))
    maps = {"mask": MASK, "sky": splits.mean(axis=0), "null": (splits[0] - splits[1]) / 8**0.5}
    for name, values in (maps | dict(enumerate(splits))).items():
        hp.write_map(tmp_path / f"{name}.fits", values, dtype=float)
    return tmp_path


def computed(folder, **settings):
    base = campaign(SKIES, LMAX, sky={"lmax": BAND}, experiment={"noise_t": 3000, "mask": folder / "mask.fits"})
    chosen = {"reconstruction.estimators": ["TT"], "biases.mean_field": 2}
    lazy = lenssim.simulate(base.with_settings(chosen | {key.replace("__", "."): x for key, x in settings.items()}))
    return with_variants({name: each.compute(scheduler="synchronous") for name, each in analyses(lazy).items()})


def measured(dataset, sky, **options):
    return MapMeasurement(dataset, MapRequest(sky, MapOptions("uK"), [2, 5, LMAX], **options), SkyRemaker()).dataset()


def test_files_behind_the_optimal_filter_and_a_store_that_has_outlived_them(folder):
    for number in range(SKIES + 2):
        rng = np.random.default_rng(number + 1)
        hp.write_alm(str(folder / f"sky_{number}.fits"), list(random_sky(rng, BAND, TOTAL)))
        hp.write_alm(str(folder / f"phi_{number}.fits"), random_alm(rng, BAND, UNLENSED.pp))
    files = {"sky": folder / "sky_{n}.fits", "potential": folder / "phi_{n}.fits"}
    dataset = computed(folder, simulations=files, reconstruction__filter="optimal", reconstruction__curl=True)
    result = measured(dataset, folder / "sky.fits", rdn0_skies=2, nulls={"null": folder / "null.fits"})
    assert (result["pte"].sel(test=["curl", "null"]) > 1e-3).all()
    assert (abs(result["amplitude"] - 1) < 5 * result["amplitude_error"]).all()
    (folder / "sky_3.fits").unlink()
    result = measured(dataset, folder / "sky.fits")
    assert "sky_3.fits" in result["why_not"].sel(test="curl").item()
    assert result["amplitude"].notnull().all()


@pytest.mark.parametrize(
    ("kind", "noise"), [("share", 3000), ("share", 1500), ("optimal filter", 1500), ("files with their noise", 3000)]
)
def test_cross_only_rdn0_and_tests_work_with(kind, noise, folder, coarse_flat_sky):
    """`noise` is the campaign's, and the map has 3000."""
    settings = {"experiment__splits": 4, "experiment__noise_t": noise, "reconstruction__curl": True}
    settings["variants"] = {"polarization": {"reconstruction": {"estimators": ["EE"], "curl": False}}}
    if kind == "optimal filter":
        settings["reconstruction__filter"] = "optimal"
    elif kind == "share":
        settings |= {"first": 4, "biases__share": 0.5}
    else:
        files = {name: folder / f"{name}_{{n}}.fits" for name in ("sky", "potential")}
        settings["simulations"] = files | {"noise": folder / "noise_{n}_{split}.fits"}
        for number in range(SKIES + 2):
            rng = np.random.default_rng(number + 1)
            hp.write_alm(str(folder / f"sky_{number}.fits"), list(random_sky(rng, BAND, TOTAL)))
            hp.write_alm(str(folder / f"potential_{number}.fits"), random_alm(rng, BAND, UNLENSED.pp))
            for split, depth in enumerate([1.8, 2, 2, 2.2]):
                alm = random_sky(rng, BAND, knox(BAND, depth * noise, 0))
                hp.write_alm(str(folder / f"noise_{number}_{split}.fits"), list(alm))
    splits = [folder / f"{split}.fits" for split in range(4)]
    nulls = {"null": folder / "null.fits"}
    result = measured(computed(folder, **settings), folder / "sky.fits", splits=splits, rdn0_skies=4, nulls=nulls)
    assert result.attrs["n0"] == "realization-dependent cross-only N0 from 4 skies"
    assert ("made again with the splits' noise power" in result.attrs["warnings"]) == (noise == 1500)
    assert (result["pte"].sel(test=["curl", "polarization", "null"]) > 1e-3).all()
    best = result.sel(estimator=result["best"])
    assert (abs(best["amplitude"] - 1) < 5 * best["amplitude_error"]).all()


def test_splits_and_variants_that_differ_too_little_or_too_much(folder):
    variants = {
        "same": {"output": {"alms": True}},
        "short": {"reconstruction": {"lmax": 6}},
        "polarization": {"reconstruction": {"estimators": ["EE"]}},
    }
    dataset = computed(folder, experiment__splits=4, variants=variants)
    result = measured(dataset, folder / "sky.fits", splits=[folder / f"{split}.fits" for split in range(4)])
    assert result.attrs["power"] == "cross-only"
    assert "nothing to test" in result["why_not"].sel(test="same").item()
    assert result["null_power"].sel(test="short").notnull().values.tolist() == [True, False]
    assert (result["pte"].sel(test=["short", "polarization"]) > 1e-3).all()
    hp.write_map(folder / "t.fits", hp.read_map(folder / "sky.fits"), dtype=float)
    assert "no polarization" in measured(dataset, folder / "t.fits")["why_not"].sel(test="polarization").item()

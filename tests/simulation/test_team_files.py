"""A team's own noise, partners and processing, in files that are made here without lenssim."""

import json

import healpy as hp
import numpy as np
import pytest
from skies import written
from support import campaign, compute, random_alm, random_sky, relative_error
from user_maps import reconstruct_with_store

import lenssim
from lenssim.files.sky import MapOptions

LMAX, COUNT, FIRST_M, NSIDE = 24, 6, 4, 32
BAND = 2 * LMAX
UNLENSED, LENSED = (lenssim.read_spectra("planck-2018", kind=kind) for kind in ("unlensed", "lensed"))
KEPT, DEPTHS = hp.Alm.getlm(BAND)[1] >= FIRST_M, np.array([10, 10, 20, 40])
NOISE = np.sum(1.0 / DEPTHS**2) ** -0.5  # of the best coadd, in µK·arcmin


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    for n in range(COUNT + 2):
        rng = np.random.default_rng(n)
        sky, partner = (random_sky(rng, BAND, LENSED) for _ in range(2))
        noise = [random_sky(rng, BAND) * np.radians(depth / 60) for depth in DEPTHS]
        coadd, other = (
            np.average(x, axis=0, weights=1 / DEPTHS**2)
            for x in (noise, [1j ** (hp.Alm.getlm(BAND)[1]) * x for x in noise])
        )
        files = {"phi": random_alm(rng, BAND, UNLENSED.pp), "sky": sky, "whole": sky + coadd}
        files |= {"cut": (sky + coadd) * KEPT, "cut_partner": (partner + other) * KEPT, "loud": 1.2 * (sky + coadd)}
        files |= {f"noise{split + 1}": x for split, x in enumerate(noise)}
        files["noise_t"] = noise[0][0]
        files |= {f"twice{split}": noise[min(split, 2)] for split in range(4)}
        for name, alm in files.items():
            hp.write_alm(str(folder / f"{name}_{n}.fits"), alm)
    return folder


def run(folder, experiment=(), **files):
    named = {key: folder / f"{x}_{{n}}.fits" if isinstance(x, str) else x for key, x in files.items()}
    return compute(
        campaign(
            COUNT,
            LMAX,
            spectra={"unlensed": "planck-2018"},
            experiment={"noise_t": NOISE, "noise_p": NOISE, "beam_fwhm": 0, **dict(experiment)},
            reconstruction={"estimators": ["TT", "EB"]},
            biases={"mean_field": 2},
            simulations={"potential": folder / "phi_{n}.fits", **named},
        )
    )


def quiet_band_powers(dataset, **options):
    with pytest.warns(lenssim.LenssimWarning, match="The store"):
        return lenssim.band_powers(dataset, **options)


@pytest.mark.parametrize(
    ("name", "how"), [("cut", r"in [TEB] at l = .* and m = \d"), ("loud", r"1\.\d+ times the power")]
)
def test_skies_unlike_their_drawn_partners_give_no_band_powers(folder, name, how):
    with pytest.warns(lenssim.LenssimWarning, match="will be refused"):
        dataset = run(folder, sky=name, observed=True)
    with pytest.raises(lenssim.InputError, match=f"{how}.*Declare.*simulations.partner"):
        lenssim.band_powers(dataset)
    result = lenssim.validate(dataset, tolerance=1)
    assert result.verdict == "fail" or result.summary.startswith("the skies are not those that the settings describe")


@pytest.mark.filterwarnings("ignore:.*will be refused")
def test_skies_pass_as_they_are_and_not_with_a_tenth_more_power(tmp_path):
    """The tolerance is so wide that only the skies' power can stand in the way."""
    lmax, count, gains = 96, 8, {"right": 1, "loud": 1.1**0.5}
    for n in range(count):
        rng = np.random.default_rng(n)
        np.save(tmp_path / f"phi_{n}.npy", random_alm(rng, lmax, UNLENSED.pp))
        sky = random_sky(rng, lmax, LENSED) + random_sky(rng, lmax) * np.radians(NOISE / 60)
        for name, gain in gains.items():
            np.save(tmp_path / f"{name}_{n}.npy", gain * sky)

    def judged(name):
        files = {"potential": tmp_path / "phi_{n}.npy", "sky": tmp_path / f"{name}_{{n}}.npy", "observed": True}
        settings = {"experiment": {"noise_t": NOISE, "noise_p": NOISE, "beam_fwhm": 0}, "simulations": files}
        settings |= {"spectra": {"unlensed": "planck-2018"}, "reconstruction": {"estimators": ["TT"]}}
        return lenssim.validate(compute(campaign(count, lmax, **settings)), tolerance=1)

    right, loud = map(judged, gains)
    assert (right.verdict, loud.verdict) == ("pass", "fail")


@pytest.mark.filterwarnings("error::lenssim.LenssimWarning")
def test_both_remedies_give_band_powers(folder):
    cut = {"fourier_cut": {"m": FIRST_M}}
    declared, applied = (
        run(folder, cut, sky="cut", observed=True, filtered=True),
        run(folder, cut, sky="whole", observed=True),
    )
    np.testing.assert_allclose(declared["cl_n1"], applied["cl_n1"], rtol=1e-4)
    partnered = run(folder, sky="cut", partner="cut_partner", observed=True)
    np.testing.assert_allclose(partnered["cl_cross"], declared["cl_cross"], rtol=1e-4)
    for dataset in (declared, partnered):
        assert np.isfinite(quiet_band_powers(dataset)["mean"]).all()
    assert "not those that the settings describe" in lenssim.validate(partnered).summary


def test_partners_must_be_like_the_skies(folder):
    with pytest.warns(lenssim.LenssimWarning, match="processed like the skies"):
        run(folder, sky="whole", partner="cut_partner", observed=True)


@pytest.mark.filterwarnings("error::lenssim.LenssimWarning")
def test_splits_of_unequal_depth_are_coadded_by_depth_and_their_cross_only_power_has_no_noise_bias(folder):
    dataset = run(folder, sky="sky", noise="noise{split}")
    assert lenssim.Campaign(**json.loads(dataset.attrs["campaign"])).simulations.splits == (1, 2, 3, 4)
    expected = np.mean(
        [hp.alm2cl(hp.read_alm(str(folder / f"whole_{n}.fits"), 3))[2 : LMAX + 1] for n in range(COUNT)], 0
    )
    assert np.mean(dataset["cl_cmb"].sel(spectrum="BB").mean("realization")[2:] / expected) == pytest.approx(
        1, abs=0.02
    )
    raw, n0, split, split_n0 = (
        (dataset[name].sel(estimator="EB")[:, 8:] / dataset["noise"][1, 1, 8:]).mean("L")
        for name in ("cl_corrected", "cl_n0", "cl_split", "cl_split_n0")
    )
    assert abs((split - split_n0).mean()) < 4 * (split - split_n0).std(ddof=1) / COUNT**0.5
    assert split_n0.mean() < 0.5 * n0.mean() < raw.mean()


def test_one_file_of_noise_used_twice_is_refused(folder):
    with pytest.raises(lenssim.InputError, match=r"twice2_..fits and .*twice3_..fits has a correlation of 1.00"):
        run(folder, sky="sky", noise="twice{split}")


def test_noise_in_t_alone_is_refused(folder):
    with pytest.raises(lenssim.InputError, match="holds T alone"):
        run(folder, sky="sky", noise="noise_t")


@pytest.mark.parametrize("kind", ["diagonal", "optimal"])
@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
def test_a_source_in_a_hole_changes_nothing(tmp_path, kind):
    holes = np.ones(12 * NSIDE**2)
    for centre in ([1, 0, 1], [0, 1, -1], [-1, -1, 2]):
        holes[hp.query_disc(NSIDE, centre, 0.1)] = 0
    experiment = {"holes": written(tmp_path / "holes.fits", holes), "noise_t": 300}
    if kind == "diagonal":
        experiment |= {"mask_p": {"latitude": 10}, "fourier_cut": {"m": 2, "ky": 3}}
    chosen = {"estimators": ["TT", "EB"], "filter": kind}
    store = compute(
        campaign(4, 12, experiment=experiment, reconstruction=chosen, biases={"mean_field": 2, "pairs": False})
    )
    maps = hp.alm2map(random_sky(np.random.default_rng(0), BAND, LENSED), NSIDE)

    def estimates(value):
        path = written(tmp_path / "sky.fits", np.where(holes > 0, maps, value * maps.std(axis=1)[:, None]))
        return np.array(list(reconstruct_with_store(path, store, MapOptions(), 0).estimates.values()))

    assert relative_error(estimates(1000), estimates(0)) == 0 == relative_error(estimates(np.nan), estimates(0))

"""What a sky's file does not say is guessed only where one reading alone is plausible."""

import healpy as hp
import numpy as np
import pytest
from support import campaign, compute, random_alm, random_sky, relative_error

import lenssim
from lenssim.files.sky import MapOptions, read_sky, sky_of_maps
from lenssim.theory.instrument import Footprint

LMAX, NSIDE, T_CMB = 32, 32, 2.7255e6
LENSED, UNLENSED = (lenssim.read_spectra("planck-2018", kind=kind) for kind in ("lensed", "unlensed"))
DIRECTIONS = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
CENTRE = hp.ang2vec(0, -57, lonlat=True)
CAP = np.sin(np.pi / 2 * np.clip((30 - np.degrees(np.arccos(CENTRE @ DIRECTIONS))) / 12, 0, 1)) ** 2


def sky(seed, lmax=2 * NSIDE):
    return random_sky(np.random.default_rng(seed), lmax, LENSED)


def written(path, alm, form):
    if form == "map":
        hp.write_map(path, hp.alm2map(alm, NSIDE, pol=alm.ndim > 1), dtype=float)
    else:
        hp.write_alm(str(path), alm)
    return path


def masked_temperature(values):
    """As lenssim reads it, and as it is with nothing but its mean removed."""
    found = sky_of_maps(np.outer([1, 0, 0], values), LMAX, Footprint(CAP)).alm[0]
    return found, hp.map2alm((values - np.average(values, weights=CAP)) * CAP, LMAX)


def test_a_small_patch_keeps_the_slope_of_the_cmb():
    for seed in range(30):
        assert relative_error(*masked_temperature(hp.alm2map(sky(seed)[0], NSIDE))) < 1e-6


@pytest.mark.parametrize("towards", [hp.ang2vec(264, 48, lonlat=True), CENTRE], ids=["across", "along"])
def test_a_small_patch_loses_the_solar_dipole(towards):
    values, dipole = hp.alm2map(sky(0)[0], NSIDE), 3362 * towards @ DIRECTIONS
    once, twice = (masked_temperature(values + size * dipole)[0] for size in (1, 2))
    assert relative_error(once, twice) < 1e-6


@pytest.mark.parametrize("form", ["map", "coefficients"])
def test_fractions_of_the_mean_temperature_are_not_taken_for_kelvins(tmp_path, form):
    path = written(tmp_path / "fraction.fits", sky(1) / T_CMB, form)
    with pytest.raises(lenssim.InputError, match=r"fraction.fits.*dimensionless"):
        read_sky(path, LMAX, MapOptions())
    in_kelvins = read_sky(written(tmp_path / "kelvins.fits", sky(1) / 1e6, form), LMAX, MapOptions())
    assert relative_error(read_sky(path, LMAX, MapOptions("dimensionless")).alm, in_kelvins.alm) < 1e-6


@pytest.mark.parametrize(("form", "unit"), [("map", 1e-3), ("coefficients", 1)])
def test_e_alone_is_not_taken_for_t(tmp_path, form, unit):
    with pytest.raises(lenssim.InputError, match="looks like polarization"):
        read_sky(written(tmp_path / "e.fits", sky(2)[1] * unit, form), LMAX, MapOptions())


class TestSeries:
    @pytest.fixture(scope="class")
    @staticmethod
    def run(tmp_path_factory):
        folder = tmp_path_factory.mktemp("series")
        for n in range(2):
            rng, signal = np.random.default_rng(n), sky(n)
            noise = random_sky(rng, 2 * NSIDE) * np.radians(1 / 60)
            files = {"sky": signal, "noise": noise, "noise_K": noise / 1e6, "noise_mK": noise / 1e3}
            files |= dict(zip(("t", "e", "b", "nt", "ne", "nb"), (*signal, *noise), strict=True))
            for name, alm in files.items():
                written(folder / f"{name}_{n}.fits", alm, "coefficients")
            for name, values in zip("IQU", hp.alm2map(signal, NSIDE), strict=True):
                hp.write_map(folder / f"{name}_{n}.fits", values, dtype=float)
            phi = random_alm(rng, LMAX, UNLENSED.pp)
            for name in (f"phi_{n}", f"later_{n + 200}"):
                written(folder / f"{name}.fits", phi, "coefficients")

        def run(*parts, potential=("phi", {})):
            named = [(part, {}) if isinstance(part, str) else part for part in (potential, *parts)]
            phi, *skies = ({"file": folder / f"{name}_{{n}}.fits", **more} for name, more in named)
            files = {"potential": phi, "sky": skies, "observed": True}
            chosen = {"estimators": ["EB"]}
            return compute(campaign(2, LMAX, simulations=files, biases={"pairs": False}, reconstruction=chosen))

        return run

    @pytest.mark.parametrize(("name", "units"), [("noise_K", "K"), ("noise_mK", "mK")])
    def test_a_part_in_other_units_is_not_lost(self, run, name, units):
        with pytest.raises(lenssim.InputError, match=f"{name}_0.fits states no unit.*its own `units`"):
            run("sky", name)
        np.testing.assert_allclose(run("sky", (name, {"units": units}))["cl_cmb"], run("sky", "noise")["cl_cmb"], 1e-4)

    @pytest.mark.parametrize("parts", ["t e b noise", "I Q U noise", "t e b nt ne nb"])
    def test_a_file_for_each_field(self, run, parts):
        found, expected = (run(*names)["cl_cmb"][:, :3, 2:] for names in (parts.split(), ("sky", "noise")))
        np.testing.assert_allclose(found, expected, rtol=0.02 if "Q" in parts else 1e-5)

    def test_fields_in_the_wrong_order_are_refused(self, run):
        with pytest.raises(lenssim.InputError, match="too strong to be polarization"):
            run(("e", {"units": "uK"}), "t", "b")

    def test_an_offset(self, run):
        shifted = run("sky", potential=("later", {"offset": 200}))
        np.testing.assert_array_equal(shifted["cl_cross"], run("sky")["cl_cross"])

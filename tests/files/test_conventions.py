"""Units, scalings and orders of columns, and the experiment's own files."""

import camb
import healpy as hp
import numpy as np
import pytest
from support import camb_columns, table_text

import lenssim

PLANCK = lenssim.read_spectra("planck-2018", lmax=200)
ELL = np.arange(2, 201)
W = ELL * (ELL + 1.0)
RAW = {"l": ELL, **{name.upper(): getattr(PLANCK, name)[2:] for name in ("tt", "ee", "bb", "te")}}


@pytest.fixture
def write(tmp_path):
    def written(columns, name="cls.txt", title=""):
        (tmp_path / name).write_text(title + table_text(columns))
        return tmp_path / name

    return written


def assert_is_planck(spectra, names=("tt", "ee", "te", "pp")):
    for name in names:
        np.testing.assert_allclose(getattr(spectra, name)[:201], getattr(PLANCK, name), rtol=2e-6)


def total(**experiment):
    settings = {"experiment": experiment, "reconstruction": {"lmax": 100}}
    return lenssim.assumed_spectra(lenssim.Campaign(**settings))[1]


@pytest.mark.parametrize("unit", [1, 1e-6, 1e-12, 1 / 7.42835e12])
@pytest.mark.parametrize("scaling", [1, W / (2 * np.pi)], ids=["Cl", "Dl"])
def test_units_and_scalings(write, unit, scaling):
    columns = {name: values * (1 if name == "l" else unit * scaling) for name, values in RAW.items()}
    assert_is_planck(lenssim.read_spectra(write(columns)), ("tt", "ee", "te"))


def test_a_row_of_1000_at_l_10(write):
    flat = {"l": ELL, "TT": 1000 + 0 * W, "EE": 1 + 0 * W, "TE": 0 * W}
    assert lenssim.read_spectra(write(flat)).tt[10] == pytest.approx(57.1199, abs=5e-5)


def test_a_shape_that_contradicts_the_header_is_questioned(write):
    path = write({("l" if name == "l" else f"Dl_{name}"): values for name, values in RAW.items()})
    with pytest.raises(lenssim.InputError, match=r"says Dl, but its TT has the shape of Cl.*scaling"):
        lenssim.read_spectra(path)
    assert_is_planck(lenssim.read_spectra(path, scaling="Cl"), ["tt"])


def test_a_size_that_contradicts_the_header_is_questioned(write):
    with pytest.raises(lenssim.InputError, match=r"its header says K².*units"):
        lenssim.read_spectra(write(RAW, title="# in K^2\n"))


@pytest.mark.parametrize("first", [0, 1, 2])
def test_first_row(write, first):
    columns = {name: np.r_[np.arange(first, 2) * (name == "L"), values] for name, values in camb_columns(200).items()}
    assert_is_planck(lenssim.read_spectra(write(columns)))


def test_short_and_padded_tables_are_refused(write):
    columns = camb_columns(200)
    padded = {name: values * ((name == "L") | (ELL <= 150)) for name, values in columns.items()}
    for table, lmax, message in ((columns, 101, "ends at l = 200, but l = 202"), (padded, 90, "padded with zeros")):
        with pytest.raises(lenssim.InputError, match=message):
            lenssim.simulate(lenssim.Campaign(spectra={"unlensed": write(table)}, reconstruction={"lmax": lmax}))


@pytest.mark.parametrize(("name", "at_10"), [("PP", 1e-10), ("dd", 1.1e-8), ("kk", 3.025e-7)])
def test_potential_deflection_or_convergence(write, name, at_10):
    shape = PLANCK.pp[2:] * W ** {"PP": 0, "dd": 1, "kk": 2}[name]
    spectra = lenssim.read_spectra(write(RAW | {name: at_10 * shape / shape[8]}))
    assert spectra.pp[10] == pytest.approx(1e-10, rel=1e-6)
    assert spectra.pp[0] == 0


def test_columns_that_nothing_settles_name_the_setting(write):
    path = write(dict(zip("abcdefghi", [ELL, *[RAW["TT"]] * 6, RAW["EE"], RAW["TE"]], strict=True)))
    with pytest.raises(lenssim.InputError, match=r"spectra\.unlensed\.columns"):
        lenssim.simulate(lenssim.Campaign(spectra={"unlensed": path}))
    assert_is_planck(lenssim.read_spectra(path, columns="l TT x x x x x EE TE"), ("tt", "ee", "te"))


def test_healpy_table_and_arrays(tmp_path):
    rows = [getattr(PLANCK, name) for name in ("tt", "ee", "bb", "te")]
    hp.write_cl(tmp_path / "cl.fits", [1e-12 * row for row in rows])
    for source in (tmp_path / "cl.fits", np.transpose(rows), np.transpose(list(camb_columns(200).values()))):
        assert_is_planck(lenssim.read_spectra(source), ("tt", "ee", "te"))


def test_camb_results_and_the_built_in_agree():
    parameters = camb.set_params(
        H0=67.32,
        ombh2=0.022383,
        omch2=0.12011,
        tau=0.0543,
        ns=0.96605,
        As=2.1005e-9,
        lmax=600,
        lens_potential_accuracy=1,
    )
    results = camb.get_results(parameters)
    for kind in ("unlensed", "lensed", "gradient"):
        ours, built_in = (lenssim.read_spectra(x, kind=kind, lmax=300) for x in (results, "planck-2018"))
        for name in ("tt", "ee", "pp"):
            np.testing.assert_allclose(getattr(ours, name)[2:], getattr(built_in, name)[2:], rtol=0.02)
    response, _ = lenssim.assumed_spectra(lenssim.Campaign(spectra={"unlensed": results}, reconstruction={"lmax": 50}))
    np.testing.assert_array_equal(response.tt, lenssim.read_spectra(results, lmax=50).tt)


@pytest.mark.parametrize("name", ["okamoto-hu", "planck-2018"])
def test_built_ins_reach_6000(name):
    for kind in ("unlensed", "lensed", "gradient"):
        spectra = lenssim.read_spectra(name, kind=kind, lmax=6000)
        assert (spectra.ee[2:] > 0).all()
        assert (spectra.pp[2:] > 0).all()


def test_noise_file_in_place_of_white_noise(write):
    white = np.radians(30 / 60) ** 2 / hp.gauss_beam(np.radians(20 / 60), 200)[2:] ** 2
    path = write({"l": ELL[8:80], "other": white[8:80] * 3, "TT": white[8:80]}, "noise.txt")
    found, expected = total(noise_tt=path), total(noise_t=30.0, beam_fwhm=20.0)
    np.testing.assert_allclose(found.tt[10:82], expected.tt[10:82], rtol=1e-6)
    assert np.isinf(found.tt[[2, 9, 82, 100]]).all()
    assert total(noise_tt={"file": path, "column": "other"}).tt[50] > found.tt[50]
    with pytest.raises(lenssim.InputError, match=r"no values for EE.*noise_ee\.column"):
        total(noise_ee=path)
    with pytest.raises(lenssim.InputError, match="from 2 to 3"):
        total(noise_tt={"file": path, "column": 4})


def test_noise_in_other_units_than_the_signal_is_caught(write):
    path = write({"l": ELL, "N": 1e-12 * np.radians(10 / 60) ** 2 + 0 * W}, "noise.txt")
    with pytest.raises(lenssim.InputError, match=r"experiment\.noise_tt\.units"):
        total(noise_tt=path)
    np.testing.assert_allclose(total(noise_tt={"file": path, "units": "K"}).tt, total(noise_t=10.0, beam_fwhm=0.0).tt)


@pytest.mark.parametrize("squared", [False, True])
def test_beam_file(write, squared):
    path = write({"l": ELL, "b": hp.gauss_beam(np.radians(2), 200)[2:] ** (1 + squared)}, "beam.txt")
    found = total(noise_t=50.0, beam={"file": path, "squared": squared})
    np.testing.assert_allclose(found.ee, total(noise_t=50.0, beam_fwhm=120.0).ee, rtol=2e-6)


def test_foreground_file(write):
    found = total(foreground=write({"l": ELL, "Dl_TT": 9 + 0 * W}, "foreground.txt"))
    np.testing.assert_allclose((found.tt - total().tt)[2:], 18 * np.pi / W[:99])
    with pytest.raises(lenssim.InputError, match=r"experiment\.foreground\.scaling"):
        total(foreground=write({"l": ELL, "TT": 9 + 0 * W}))


def test_presets():
    for preset, values in {"planck": (33, 70.2, 7.22), "cmb-s4": (2, 8**0.5, 1.4)}.items():
        experiment = lenssim.Campaign(experiment={"preset": preset}).experiment
        assert (experiment.noise_t, experiment.noise_p, experiment.beam_fwhm) == pytest.approx(values)
    assert lenssim.Campaign(experiment={"preset": "planck", "noise_t": 5.0}).experiment.noise_p == 5 * 2**0.5

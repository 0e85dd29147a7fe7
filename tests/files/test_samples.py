"""Real files, with the check values of ../shared/samples/SOURCES.md."""

import numpy as np
import pytest
from support import FIVE, command, sample

import lenssim
from lenssim.files.curves import read_beam, read_noise
from lenssim.files.sources import BeamSource, NoiseSource

SPECTRA = {
    "FFP10_wdipole_lenspotentialCls.dat": ("unlensed", 6.44011e-03, 6.35340e-15),
    "FFP10_wdipole_lensedCls.dat": ("lensed", 6.65854e-03, 0),
    "FFP10_wdipole_gradlensedCls.dat": ("gradient", 6.61950e-03, 0),
    "planck_lensing_wp_highL_bestFit_20130627_lenspotentialCls.dat": ("unlensed", 6.26774e-03, 6.51170e-15),
    "planck_lensing_wp_highL_bestFit_20130627_lensedCls.dat": ("lensed", 6.48530e-03, 0),
    "cosmo2017_10K_acc3_scalCls.dat": ("unlensed", 6.45831e-03, 6.45298e-15),
    "explanatory00_cl.dat": ("unlensed", 6.45531e-03, 6.32739e-15),
    "explanatory00_cl_lensed.dat": ("lensed", 6.67576e-03, 6.32739e-15),
    "montepython00_cl_lensed.dat": ("lensed", 6.89489e-03, 6.67041e-15),
    "base_plikHM_TTTEEE_lowl_lowE.minimum.theory_cl": ("lensed", 6.66827e-03, 6.25608e-15),
    "Cls_Planck2018_for_PTEP_2020_r0.fits": ("lensed", 6.66526e-03, 0),
}
NOISE = {
    "tt": ("SO_LAT_Nell_T_atmv1_baseline_fsky0p4_ILC_CMB.txt", 40, 6.44855e-05),
    "ee": ("SO_LAT_Nell_P_baseline_fsky0p4_ILC_CMB_E.txt", 10, 1.26999e-05),
    "bb": ("SO_LAT_Nell_P_baseline_fsky0p4_ILC_CMB_B.txt", 10, 1.24937e-05),
}
FORECAST, BEAM = "nlkk_v3_1_0_deproj0_SENS1_fsky0p4_qe_lT30-3000_lP30-5000.dat", "beam_la_145.dat"


def load(settings):
    return lenssim.assumed_spectra(lenssim.Campaign().with_settings({"reconstruction.lmax": 50} | settings))


@pytest.mark.parametrize("name", SPECTRA)
def test_check_values(name, caplog):
    kind, tt, pp = SPECTRA[name]
    with caplog.at_level("INFO", "lenssim"):
        spectra = lenssim.read_spectra(sample(name))
    assert (spectra.tt[1000], spectra.pp[100]) == pytest.approx((tt, pp), rel=2e-6, abs=0)
    assert f"; {kind}, by" in caplog.text
    # Each column is in its place.
    planck = lenssim.read_spectra("planck-2018")
    assert (spectra.ee[700], spectra.te[300]) == pytest.approx((planck.ee[700], planck.te[300]), rel=0.1)
    assert spectra.bb[700] < spectra.ee[700] / 100
    assert not spectra.tt[:2].any()


@pytest.mark.parametrize("name", [name for name in SPECTRA if not name.endswith(".fits")])
def test_the_numbers_alone_give_the_same(name, tmp_path):
    lines = [line for line in sample(name).read_text().splitlines(keepends=True) if not line.startswith("#")]
    (tmp_path / "table").write_text("".join(lines))
    bare, whole = (lenssim.read_spectra(path, lmax=2500) for path in (tmp_path / "table", sample(name)))
    for field in ("tt", "ee", "bb", "te", "pp"):
        np.testing.assert_array_equal(getattr(bare, field), getattr(whole, field))


@pytest.mark.parametrize("name", [name for name, (kind, *_) in SPECTRA.items() if kind != "unlensed"])
def test_lensed_spectra_are_refused_as_unlensed(name):
    with pytest.raises(lenssim.InputError, match=f"It belongs in spectra.{SPECTRA[name][0]}"):
        load({"spectra.unlensed": sample(name)})


def test_zero_padding_and_a_sparse_tail_are_refused_where_needed():
    planck, sparse = sample("base_plikHM_TTTEEE_lowl_lowE.minimum.theory_cl"), sample(list(SPECTRA)[3])
    with pytest.raises(lenssim.InputError, match="BB padded with zeros above l = 2500"):
        load({"spectra.lensed": planck, "sky.lensing": "exact", "reconstruction.lmax": 2505})
    assert 6000 < lenssim.read_spectra(sparse).lmax < 7167
    with pytest.raises(lenssim.InputError, match=r"EE is -1\.37936e-15 at l = 7167"):
        lenssim.read_spectra(sparse, lmax=8000)
    with pytest.raises(lenssim.InputError, match="gap: 10100 follows 10000"):
        lenssim.read_spectra(sparse, lmax=10_200)


@pytest.mark.parametrize("field", NOISE)
def test_noise_curves(field):
    name, first, value = NOISE[field]
    noise = read_noise(NoiseSource(file=str(sample(name))), field, 9000)
    assert noise[1000] == pytest.approx(value, rel=2e-6)
    assert np.isinf(noise[[first - 1, 8001]]).all()
    assert np.isfinite(noise[first])
    third = read_noise(NoiseSource(file=str(sample(name)), column=3), field, 9000)
    assert third[1000] == np.loadtxt(sample(name))[1000 - first, 2]


def test_beam():
    assert read_beam(BeamSource(file=str(sample(BEAM))), 2000)[1000] == pytest.approx(9.85142e-01, rel=2e-6)


HOMES = {
    "spectra.unlensed": (next(iter(SPECTRA)), "CMB spectra. It belongs in spectra"),
    "experiment.noise_ee": (NOISE["ee"][0], "instrument noise, N_l. It belongs in experiment.noise_tt"),
    "experiment.beam": (BEAM, "a beam, b_l. It belongs in experiment.beam"),
    "no setting": (FORECAST, "a forecast of lensing noise"),
}


@pytest.mark.parametrize(("setting", "home"), [(a, b) for a in list(HOMES)[:3] for b in HOMES if a != b])
def test_a_file_in_the_wrong_place_is_told_where_it_belongs(setting, home):
    name, message = HOMES[home]
    with pytest.raises(lenssim.InputError, match=message):
        load({setting: sample(name)})


def test_e_noise_given_for_b_is_questioned():
    with pytest.warns(lenssim.LenssimWarning, match="speaks of EE"):
        load({"experiment.noise_bb": sample(NOISE["ee"][0])})


@pytest.mark.slow
def test_the_simons_observatory_forecast(tmp_path):
    settings = {f"experiment.noise_{field}": sample(name) for field, (name, *_) in NOISE.items()}
    settings |= {"spectra.lensed": sample("FFP10_wdipole_lensedCls.dat"), "reconstruction.lmax_phi": 2000}
    settings |= {"reconstruction.lmin": 30, "reconstruction.lmax_t": 3000, "reconstruction.lmax_p": 5000}
    options = [f"--set={key}={value}" for key, value in settings.items()]
    command("noise", *options, "--quantity", "convergence", "--out", tmp_path / "noise.csv")
    ours = np.genfromtxt(tmp_path / "noise.csv", delimiter=",", names=True)[18:]
    published = np.loadtxt(sample(FORECAST))[18:1999]
    np.testing.assert_array_equal(ours["L"], published[:, 0])
    for column, name in enumerate(FIVE, 1):
        np.testing.assert_allclose(ours[f"A_{name}"], published[:, column], rtol=0.01)

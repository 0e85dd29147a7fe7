"""A user's sky in other people's layouts, and with the faults that real ones have."""

import healpy as hp
import numpy as np
import pytest
from made_files import LMAX, NSIDE, PIXELS, X, Y, Z, extension, healpix, no_warning, observed_sky, saved, survey
from support import compute, relative_error
from user_maps import reconstruct_with_store

import lenssim
from lenssim.analysis.user_map import reconstruct_map
from lenssim.files.sky import MapOptions, load_sky, read_sky
from lenssim.sky.steps import Holes, Mask, StepsOfFiles
from lenssim.theory.instrument import Footprint

ALM = observed_sky(0)
MAPS = hp.alm2map(ALM, NSIDE)
IAU = MAPS * [[1], [1], [-1]]
MASK = np.sin(np.pi / 2 * np.clip((np.degrees(np.arcsin(abs(Z))) - 20) / 15, 0, 1)) ** 2
SEEN = PIXELS[MASK > 0]
ELL, M = hp.Alm.getlm(LMAX)


def stokes(maps=MAPS, names="I_STOKES Q_STOKES U_STOKES", unit="uK_CMB", first={}, **cards):  # noqa: B006
    return healpix(first | dict(zip(names.split(), maps, strict=True)), unit, **cards)


def with_holes(value):
    return np.where(PIXELS % 4096 == 7, value, MAPS)


@pytest.fixture
def file(tmp_path):
    return lambda content, **cards: saved(tmp_path / "sky.fits", content, **cards)


FORMS = {
    "inpainted": lambda: stokes(names="I_STOKES_INP Q_STOKES_INP U_STOKES_INP"),
    "another order": lambda: stokes(MAPS[::-1], "U Q T"),
    "hits between": lambda: stokes([MAPS[0], MASK, *MAPS[1:]], "TEMPERATURE N_OBS Q_POLARISATION U_POLARISATION"),
    "PIX": lambda: stokes(MAPS[:, ::-1], first={"PIX": PIXELS[::-1]}, INDXSCHM="EXPLICIT"),
    "EXPLICIT without pixels": lambda: stokes(INDXSCHM="EXPLICIT"),
    "POLCONV": lambda: stokes(IAU, POLCONV="IAU"),
    "BUNIT": lambda: stokes(MAPS / 1e3, unit=None, BUNIT="mK,thermodynamic"),
    "long names of alm": lambda: [
        extension({"index=l^2+l+m+1": ELL**2 + ELL + M + 1, "alm (real)": x.real, "alm (imaginary)": x.imag})
        for x in ALM
    ],
    "l and m": lambda: [extension({"L": ELL, "M": M, "REAL": x.real, "IMAG": x.imag}) for x in ALM],
    "alm.npy": lambda: ALM,
    "alm.npz": lambda: {"blm": ALM[2], "elm": ALM[1], "tlm": ALM[0]},
    "maps.npy": lambda: MAPS,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_sky(file, form):
    with no_warning():
        found = load_sky(file(FORMS[form]()), LMAX, MapOptions()).alm
    assert max(map(relative_error, found[:, ELL > 1], ALM[:, ELL > 1])) < 1e-4


def test_the_primary_header_holds_for_the_extensions(file):
    assert relative_error(load_sky(file(stokes(IAU), POLCCONV="IAU"), LMAX, MapOptions()).alm[2], ALM[2]) < 1e-4


REFUSED = {
    "T_100, T_143, T_217.*--columns": lambda: stokes(MAPS[[0, 0, 0]], "T_100 T_143 T_217"),
    "A, C, D, and the last two are too strong": lambda: stokes(MAPS[[0, 0, 0]], "A C D"),
    "12 UNSEEN or NaN pixels, BAD_DATA": lambda: stokes(with_holes(-9999), BAD_DATA=-9999.0),
    "12 UNSEEN": lambda: stokes(with_holes(-32768)),
    "'uK_RJ', which is no thermodynamic": lambda: stokes(unit=None, BUNIT="uK_RJ"),
    "'uK_RJ'": lambda: stokes(unit="uK_RJ"),
    "antenna": lambda: stokes(unit="uK", TEMPTYPE="ANTENNA"),
    "POLCCONV = 'WMAP'": lambda: stokes(POLCCONV="WMAP"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_sky_is_refused(file, message):
    with pytest.raises(lenssim.InputError, match=f"sky.fits.*{message}"):
        load_sky(file(REFUSED[message]()), LMAX, MapOptions())


def test_columns_settle_a_doubt(file):
    path = file(stokes(MAPS[0] * [[2], [1], [3]], "T_100 T_143 T_217"))
    sky = load_sky(path, LMAX, MapOptions(columns=["T_143"]))
    assert not sky.polarized
    assert relative_error(sky.alm[0], ALM[0]) < 1e-4


@pytest.mark.parametrize("spectra", ["planck-2018", "okamoto-hu"])
def test_a_correct_map_draws_no_warning(file, spectra):
    with no_warning():
        assert "MV" in reconstruct_map(file(stokes()), survey(spectra__unlensed=spectra), MapOptions()).estimates


@pytest.mark.parametrize(
    ("maps", "message"),
    [(IAU, "try --convention iau"), (hp.reorder(MAPS, r2n=True), "ORDERING = NESTED"), (MAPS * MASK, "masked already")],
    ids=["IAU", "NESTED", "masked"],
)
def test_a_warning_names_the_cause(file, maps, message):
    with pytest.warns(lenssim.LenssimWarning) as warned:
        reconstruct_map(file(stokes(maps)), survey(), MapOptions())
    assert any(message in str(warning.message) for warning in warned)
    assert any("--convention" in str(warning.message) for warning in warned) == (maps is IAU)


@pytest.mark.slow
class TestWithAMaskedStore:
    @pytest.fixture(scope="class")
    @staticmethod
    def estimate(tmp_path_factory):
        folder = tmp_path_factory.mktemp("masked")
        mask = saved(folder / "mask.fits", healpix({"MASK": MASK}, COORDSYS="G"))
        biases = {"mean_field": 4, "pairs": False}
        store = compute(survey(realizations=8, experiment__mask=mask, sky__lensing="exact", biases=biases))
        return lambda content: (
            reconstruct_with_store(saved(folder / "sky.fits", content), store, MapOptions(), 0).estimates
        )

    def test_correct_maps_draw_no_warning(self, estimate):
        with no_warning():
            for seed in range(6):
                assert "MV" in estimate(stokes(hp.alm2map(observed_sky(seed), NSIDE)))

    def test_wrong_power_does(self, estimate):
        with pytest.warns(lenssim.LenssimWarning, match="power is [12].* times"):
            estimate(stokes(1.4 * MAPS))

    def test_partial_skies(self, estimate):
        names, errors = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), np.full(len(SEEN), 0.1)
        cut = [
            healpix({"PIXEL": SEEN, "SIGNAL": x[SEEN], "N_OBS": SEEN * 0 + 1, "SERROR": errors}, "uK", EXTNAME=name)
            for name, x in zip(names, MAPS, strict=True)
        ]
        expected = estimate(stokes())
        for content in (cut, stokes(MAPS[:, SEEN], first={"PIX": SEEN}, OBJECT="PARTIAL")):
            found = estimate(content)
            assert max(relative_error(found[name], expected[name]) for name in expected) < 1e-4

    def test_a_dipole_does_not_leak_through_the_mask(self, estimate):
        dipole = 3362 * hp.ang2vec(264, 48, lonlat=True) @ [X, Y, Z]
        with no_warning():
            found, expected = estimate(stokes(MAPS + np.outer([1, 0, 0], dipole))), estimate(stokes())
        assert max(relative_error(found[name], expected[name]) for name in ("TT", "MV")) < 0.05

    def test_a_map_that_is_masked_already(self, estimate):
        with pytest.warns(lenssim.LenssimWarning, match="seems to be masked already"):
            estimate(stokes(MAPS * MASK))

    @pytest.mark.parametrize("card", [{"COORD": "C"}, {"COORDSYS": "C"}, {"COORDSYS": "ECLIPTIC"}], ids=str)
    def test_other_coordinates_than_the_mask(self, estimate, card):
        with pytest.raises(lenssim.InputError, match="Rotate one"):
            estimate(stokes(**card))


@pytest.mark.slow
def test_band_powers_in_the_users_bands(file):
    store = compute(survey(realizations=4, sky__lensing="exact", reconstruction__lmax=48))
    chosen, usual = (reconstruct_with_store(file(stokes()), store, MapOptions(), 0, x) for x in ([2, 20, 31], None))
    assert chosen.band_powers["L_max"].tolist() == [19, 31]
    assert chosen.band_powers["C_MV"][0] == pytest.approx(usual.band_powers["C_MV"][0])
    np.testing.assert_array_equal(chosen.estimates["MV"], usual.estimates["MV"])


@pytest.mark.parametrize(
    ("prefix", "setting"),
    [
        ("--", "--filtered"),
        ("simulations.sky.", "simulations.filtered"),
        ("simulations.noise.", "simulations.filtered"),
    ],
)
def test_holes_cannot_be_filled_in_a_masked_map(file, prefix, setting):
    parameters = {Holes: {"experiment.holes": b"digest"}, Mask: {"experiment.mask": b"digest"}}
    footprint, steps = Footprint(MASK, holes=np.zeros(len(MASK), int)), StepsOfFiles(parameters, parameters)
    with pytest.raises(lenssim.InputError, match=f"say so with {setting}"):
        read_sky(file(stokes(MAPS * MASK, MASKED=True)), LMAX, MapOptions(prefix=prefix), footprint, steps)

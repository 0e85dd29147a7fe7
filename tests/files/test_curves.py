"""Noise curves, beams and spectra under other people's headings: each is read rightly, or refused by its cause."""

import numpy as np
import pytest
from made_files import ARCMIN, BEAM, ELL, LMAX, extension, inputs, no_warning, noted, saved, text_table

import lenssim

RISE = 1 + (50 / ELL.clip(1)) ** 2
TT, EE, BB = ((depth * ARCMIN / BEAM) ** 2 * RISE for depth in (60, 6, 7))
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
LENSED = lenssim.read_spectra("planck-2018", kind="lensed", lmax=300)
ROWS = np.array([LENSED.tt, LENSED.ee, LENSED.bb, LENSED.te])


@pytest.fixture
def table(tmp_path):
    return lambda header, *columns: text_table(tmp_path / "table.txt", header, *columns)


def ee_noise(source):
    return inputs(experiment__noise_ee=source).noise.ee


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("ell | N_ell_TT | N_ell_EE", (TT, EE)),
        ("ell N_T N_P", (TT, EE)),
        ("l TT EE BB", (TT, EE, BB)),
        ("multipole, noise (T), noise (pol)", (TT, EE)),
        ("ell NlBB NlEE NlTT", (BB, EE, TT)),
        (r"$\ell$ & $N_\ell^{TT}$ & $N_\ell^{EE}$", (TT, EE)),
        ("l N_TT[K^2] N_EE[K^2]", (TT / 1e12, EE / 1e12)),
        ("l Dl_TT Dl_EE", (TT * TO_DL, EE * TO_DL)),
        ("els cl_ilc_tt cl_ilc_ee", (TT, EE)),
        ("degree, ILC noise (pol), ILC noise (T)", (EE, TT)),
        ("EE noise", (EE,)),
        ("l sigma_EE N_EE", (EE / 10, EE)),
        ("column 1: ell\ncolumn 2: TT noise\ncolumn 3: EE noise", (TT, EE)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_column_of_the_field_is_found(table, header, columns):
    with no_warning():
        found = ee_noise(table(header, ELL[2:], *(column[2:] for column in columns)))
    np.testing.assert_allclose(found[2:], EE[2 : LMAX + 1], rtol=1e-10)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("L N_L^kappakappa", (1e-7 * RISE,), "lensing noise"),
        ("L N_phiphi", (1e-7 * RISE,), "lensing noise"),
        ("l N_TT", (TT,), "no values for EE"),
        ("l alpha beta", (TT, EE), "alpha, beta.*experiment.noise_ee.column"),
        ("", (TT, EE), "nothing says which"),
        ("bin TT EE", (TT, EE), "column of l is missing"),
        ("Planck noise EE", (TT, EE), "column of l is missing"),
        ("l EE other", (EE * np.nan, TT), "missing or NaN"),
        ("l N_EE[uK_RJ^2]", (EE,), "no thermodynamic temperature"),
        ("l N_EE[Jy^2/sr]", (EE,), "Jy"),
        ("l TT EE BB TE", ROWS, "holds CMB spectra"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_does_not_settle_the_noise_is_refused(table, header, columns, message):
    with pytest.raises(lenssim.InputError, match=message) as refusal:
        ee_noise(table(header, ELL[2:], *(column[2:] for column in columns)))
    assert "table.txt" in str(refusal.value)


def test_lensing_noise_is_not_taken_for_that_of_temperature(table):
    with pytest.raises(lenssim.InputError, match="lensing noise"):
        _ = inputs(experiment__noise_tt=table("L N_L^kappakappa", ELL[2:], 1e-7 * RISE[2:])).noise


@pytest.mark.parametrize("name", ["nlkk.dat", "survey_mv_nlkk.dat", "SurveyNlkk.txt", "v3_N0_kk.txt", "noise-kappa"])
def test_lensing_noise_is_told_by_its_name(tmp_path, name):
    with pytest.raises(lenssim.InputError, match="lensing noise"):
        ee_noise(text_table(tmp_path / name, "", ELL, 1e-7 * RISE))


@pytest.mark.parametrize("name", ["green_kk.txt", "noise_ee_mv.txt", "n_philcox.txt"])
def test_a_name_that_is_only_like_it_is_not(tmp_path, name):
    np.testing.assert_allclose(ee_noise(text_table(tmp_path / name, "", ELL, EE))[2:], EE[2 : LMAX + 1])


@pytest.mark.parametrize("form", [dict, extension])
def test_another_word_for_l_in_a_binary_file(tmp_path, caplog, form):
    with noted(caplog, "The column els of"):
        found = ee_noise(saved(tmp_path / "noise", form({"ilc_tt": TT[2:], "ilc_ee": EE[2:], "els": ELL[2:]})))
    np.testing.assert_allclose(found[2:], EE[2 : LMAX + 1])


@pytest.mark.parametrize(("header", "row"), [("l,TT,EE", "{},{},"), ("l;EE;TT", "{};;{}"), ("l EE TT", "{} NA {}")])
@pytest.mark.parametrize("setting", ["noise_tt", "foreground"])
def test_a_named_column_that_is_empty_is_refused(tmp_path, header, row, setting):
    (path := tmp_path / "table.csv").write_text("\n".join([header, *map(row.format, ELL, TT), ""]))
    with pytest.raises(lenssim.InputError, match=r"The column EE of .*table\.csv is empty"):
        _ = inputs(**{f"experiment__{setting}": {"file": path, "scaling": "Cl"}}).total


def test_leading_zeros_of_noise_get_no_weight(table, caplog):
    with noted(caplog, "get no weight"):
        found = ee_noise(table("l EE", ELL, EE * (ELL >= 30)))
    np.testing.assert_allclose(found[2:], np.where(ELL < 30, np.inf, EE)[2 : LMAX + 1])


@pytest.mark.parametrize(
    "binned", [lambda x: x[30::10], lambda x: x[30:300].reshape(27, 10).mean(axis=1)], ids=["steps", "centres"]
)
def test_binned_noise_is_interpolated(table, caplog, binned):
    with noted(caplog, "is interpolated"):
        found = inputs(experiment__noise_ee=table("l EE", binned(ELL), binned(EE))).theory()
    expected = inputs(experiment__noise_ee=table("l EE", ELL[30:], EE[30:])).theory()
    np.testing.assert_allclose(found["normalization"][:, 2:], expected["normalization"][:, 2:], rtol=0.02)


def test_a_row_lost_from_a_full_table_is_still_a_fault(table):
    with pytest.raises(lenssim.InputError, match="51 follows 49"):
        ee_noise(table("l EE", *np.delete([ELL, EE], [0, 1, 50], axis=1)))


def test_leading_zeros_of_a_beam_leave_the_rest(table):
    found = inputs(experiment__beam=table("l b_l", ELL, BEAM * (ELL >= 10))).beam
    np.testing.assert_allclose(found, (BEAM * (ELL >= 10))[: LMAX + 1])


@pytest.mark.parametrize("scale", [6.1e-6, 100.0])
def test_a_beam_in_other_units_is_normalized(table, caplog, scale):
    errors = 1e-3 * scale * BEAM * np.cos(np.outer([0.01, 0.02], ELL))
    with noted(caplog, "is normalized"):
        found = inputs(experiment__beam=table("ell B_ell dB1_ell dB2_ell", ELL, scale * BEAM, *errors)).beam
    np.testing.assert_allclose(found[2:], BEAM[2 : LMAX + 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [("", (BEAM,) * 4, "column of l is missing"), ("l b_l^2", (ELL, BEAM**2), "experiment.beam.squared")],
    ids=["no l", "squared"],
)
def test_a_doubtful_beam_is_refused(table, header, columns, message):
    with pytest.raises(lenssim.InputError, match=message):
        _ = inputs(experiment__beam=table(header, *columns)).beam


def test_dl_declared_as_cl_is_told_by_its_shape(table):
    source = {"file": table("L TT EE BB TE", ELL[2:], *(ROWS * TO_DL)[:, 2:]), "scaling": "Cl", "kind": "lensed"}
    with pytest.raises(lenssim.InputError, match="has the shape of D_l"):
        _ = inputs(spectra__lensed=source).lensed
    with pytest.warns(lenssim.LenssimWarning, match="has the shape of D_l"):
        _ = inputs(spectra__lensed=source | {"units": "uK"}).lensed


SPECTRA = {
    "anafast": extension(dict(zip(["TEMPERATURE", "GRADIENT", "CURL", "G-T"], ROWS, strict=True)), "uK^2", NSIDE=128),
    "HEALPix's cross terms": extension(
        dict(zip(["TEMPERATURE", "GRADIENT", "CURL", "TG", "TC", "GC"], [*ROWS, *0 * ROWS[:2]], strict=True))
    ),
    "HEALPix's letters": dict(zip(["l", "TT", "GG", "CC", "TG"], [ELL, *ROWS], strict=True)),
    "galaxies beside TE": dict(zip(["l", "TT", "EE", "BB", "TE", "Tg"], [ELL, *ROWS, ROWS[1]], strict=True)),
    "npy": np.transpose([ELL, *ROWS * TO_DL]),
    "npy, by rows and without l": ROWS,
    "npz": dict(zip(["ell", "tt", "ee", "bb", "te"], [ELL, *ROWS], strict=True)),
    "records": np.rec.fromarrays([ELL, *ROWS / 1e12], names="l,TT,EE,BB,TE"),
}


@pytest.mark.parametrize("form", SPECTRA)
def test_spectra_in_binary_files(tmp_path, form):
    found = inputs(spectra__lensed=saved(tmp_path / "cls.bin", SPECTRA[form])).lensed
    np.testing.assert_allclose(np.array([found.tt, found.ee, found.bb, found.te])[:, :LMAX], ROWS[:, :LMAX], rtol=1e-10)


@pytest.mark.parametrize(("row", "factor"), [(2, -0.1), (2, 0.0), (1, np.nan), (3, 100.0)])
def test_faults_of_spectra_below_the_multipoles_in_use(table, caplog, row, factor):
    spoiled = ROWS.copy()
    spoiled[row, :14] *= factor
    source = table("L TT EE BB TE", ELL[2:], *(spoiled * TO_DL)[:, 2:])
    with noted(caplog, "unsound up to l = 13"):
        found = inputs(spectra__lensed=source, reconstruction__lmin=14).lensed
    np.testing.assert_allclose(np.array([found.tt, found.ee, found.bb, found.te])[:, 14:], ROWS[:, 14 : LMAX + 1])
    with pytest.raises(lenssim.InputError, match=r"at l = 2\..*raise reconstruction\.lmin to 14"):
        _ = inputs(spectra__lensed=source, reconstruction__lmin=13).lensed


@pytest.mark.parametrize("spoiled", [1, 2])
def test_a_bad_value_in_the_first_rows_of_two_columns_is_not_taken_for_a_title(tmp_path, spoiled):
    rows = [f"{ell},{'#REF!' if ell < 2 + spoiled else value}\n" for ell, value in zip(ELL[2:], BEAM[2:], strict=True)]
    (path := tmp_path / "beam.csv").write_text("ell,beam\n" + "".join(rows))
    with pytest.raises(lenssim.InputError, match="line 2: '#REF!' is not a number"):
        inputs(experiment__beam=path).beam.sum()


def test_a_column_of_remarks_is_no_rival(tmp_path):
    rows = [f"{ell},{value},checked\n" for ell, value in zip(ELL, BEAM, strict=True)]
    (path := tmp_path / "beam.csv").write_text("ell,beam,Remarks\n" + "".join(rows))
    assert inputs(experiment__beam=path).beam[2:LMAX] == pytest.approx(BEAM[2:LMAX])


@pytest.mark.parametrize("setting", ["experiment__beam", "experiment__noise_tt", "reconstruction__harden"])
@pytest.mark.parametrize("save", [np.savetxt, np.save])
def test_a_curve_of_one_column_is_refused(tmp_path, setting, save):
    save(path := str(tmp_path / "curve.npy"), BEAM)
    with pytest.raises(lenssim.InputError, match="the column of l is missing"):
        _ = inputs(**{setting: [path] if "harden" in setting else path}).products

"""A tracer's spectra under other people's headings: each is read rightly, or refused by its cause."""

import healpy as hp
import numpy as np
import pytest
from made_files import extension, inputs, saved, text_table

import lenssim
from lenssim.add_ons.tracers.inputs import read_tracers

LMAX, L = 40, np.arange(2, 202)
W = L * (L + 1.0)
KAPPA = lenssim.read_spectra("planck-2018").pp[L] * W**2 / 4
CROSS, POWER = 2 * KAPPA, 9 * KAPPA + 1e-6
WITH_PHI = 2 * CROSS / W


@pytest.fixture
def table(tmp_path):
    return lambda header, *columns: text_table(tmp_path / "table.txt", header, *columns)


@pytest.fixture
def read(tmp_path):
    """The spectrum `kind` from L = 2 to LMAX, as a campaign reads it from this file."""
    sound = {name: text_table(tmp_path / name, "", L, x) for name, x in (("cross", CROSS), ("power", POWER))}

    def spectrum(kind, file, **options):
        tracer = read_tracers(
            inputs(tracers={"g": sound | {kind: {"file": file, **options}}}, reconstruction__lmax=LMAX)
        )
        return getattr(tracer["g"], kind)[2 : LMAX + 1]

    return spectrum


def header_as_id(value):
    return value if isinstance(value, str) else ""


CLASS = "dimensionless total [l(l+1)/2pi] C_l's\n1:l 2:dens[1]-dens[1] 3:dens[2]-dens[2] 4:phi-dens[2]"
OF_CLASS = np.array([2 * POWER, POWER, WITH_PHI]) * W / (2 * np.pi)


@pytest.mark.parametrize(
    ("kind", "header", "columns", "options"),
    [
        ("power", CLASS, OF_CLASS, {"column": "dens[2]-dens[2]"}),
        ("power", CLASS, OF_CLASS, {"column": "3:dens[2]-dens[2]"}),
        ("power", "L cl_1_11 cl_11_1", (2 * POWER, POWER), {"column": "cl_11_1"}),
        ("power", "L Cl_kg Cl_gg Cl_kk", (CROSS, POWER, KAPPA), {}),
        ("power", "L TT", (POWER,), {}),
        ("power", r"$\ell$ $\ell(\ell+1)C_\ell/2\pi$", (POWER * W / (2 * np.pi),), {}),
        ("power", "L L(L+1)C_L", (POWER * W / (2 * np.pi),), {"scaling": "Dl"}),
        ("cross", "ell cl_kappa_g", (CROSS,), {}),
        ("cross", "ell variance cl_kappa_g", (CROSS**2, CROSS), {}),
        ("cross", "Philip's run on Delphi\nell cl_lognormal", (CROSS,), {}),
        ("cross", "ell D_kg", (CROSS * W / (2 * np.pi),), {}),
        ("cross", "ell C_gg C_gk", (POWER, CROSS), {}),
        ("cross", "ell C_ell sigma", (CROSS, CROSS / 3), {}),
        ("cross", "ell C_l^{g1xk}(0.2<z<0.4)", (CROSS,), {}),
        ("cross", CLASS, OF_CLASS, {"column": "phi-dens[2]", "quantity": "phi"}),
        ("cross", "L C", (WITH_PHI * W**0.5,), {"quantity": "deflection"}),
        ("cross", "L PxW1", (WITH_PHI * W**1.5 / (2 * np.pi),), {"quantity": "planck"}),
        ("cross", "L [L(L+1)]^1.5*C/2pi", (WITH_PHI * W**1.5 / (2 * np.pi),), {"quantity": "planck"}),
    ],
    ids=header_as_id,
)
def test_the_spectrum_is_found(read, table, kind, header, columns, options):
    expected = {"cross": CROSS, "power": POWER}[kind][: LMAX - 1]
    np.testing.assert_allclose(read(kind, table(header, L, *columns), **options), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "header", "columns", "options", "message"),
    [
        ("power", CLASS, OF_CLASS, {"column": "dens[3]-dens[3]"}, "is not one of them"),
        ("power", "l dens[1]-dens[1]", (POWER,), {"column": "dens[2]-dens[2]"}, "is not one of them"),
        ("power", CLASS, OF_CLASS, {}, r"dens\[1\], 3:dens.*tracers\.g\.power\.column"),
        ("power", "L cl_gg shot_noise", (POWER - 1e-6, 1e-6 + 0 * L), {}, "cl_gg, shot_noise; and nothing says"),
        ("cross", "ell signal variance", (CROSS, CROSS**2), {}, r"signal, variance.*tracers\.g\.cross\.column"),
        ("cross", "L C(err) kappa_x_lrg", (CROSS / 3, CROSS), {}, "nothing says which"),
        ("power", "x 1e6*C", (1e6 * POWER,), {}, "holds a factor"),
        ("cross", "", (CROSS, CROSS**2), {}, "nothing says which"),
        ("cross", CLASS, OF_CLASS, {"column": 4}, r"'phi'.*tracers\.g\.cross\.quantity"),
        ("cross", "L PxW1", (WITH_PHI,), {}, r"tracers\.g\.cross\.quantity"),
        ("cross", "galaxies with the lensing potential\nL C", (WITH_PHI,), {}, r"tracers\.g\.cross\.quantity"),
        ("cross", "L C", (CROSS,), {"quantity": "planck", "scaling": "Dl"}, "a scaling of its own"),
        ("power", "L C", (POWER,), {"quantity": "phi"}, "power.quantity is not a setting"),
    ],
    ids=header_as_id,
)
def test_a_table_that_does_not_settle_the_spectrum_is_refused(read, table, kind, header, columns, options, message):
    with pytest.raises(lenssim.InputError, match=message):
        read(kind, table(header, L, *columns), **options)


FACTORS = "1e6*C_ell 10^7C_L 10⁶×C C_l[1e-6] Cl_x1e6 1000*Cl Cl/100 L*C_L lCl l^2*C_l L(L+1)C_L (2l+1)C_l log10(Cl)"


@pytest.mark.parametrize("heading", [*FACTORS.split(), "[L(L+1)]^2C/2pi", "4piCl", "1e6 * C_l"])
def test_a_factor_in_a_heading_is_quoted(read, table, heading):
    with pytest.raises(lenssim.InputError, match=r"holds a factor.*tracers\.g\.power") as refusal:
        read("power", table(f"ell {heading}", L, POWER))
    assert heading in str(refusal.value)


def test_a_spectrum_as_healpy_writes_it(read, tmp_path):
    hp.write_cl(path := tmp_path / "cl.fits", np.r_[0, 0, CROSS])
    np.testing.assert_allclose(read("cross", path), CROSS[: LMAX - 1], rtol=1e-6)


@pytest.mark.parametrize(("header", "width"), [("L_min L_max C", 3), ("ell_lo ell_hi C", 4)])
def test_bands_are_read_as_by_their_centres(read, table, header, width):
    low, binned = L[::4], CROSS.reshape(-1, 4).mean(axis=1)
    by_centres = read("cross", table("L C", low + 1.5, binned))
    np.testing.assert_array_equal(read("cross", table(header, low, low + width, binned)), by_centres)


@pytest.mark.parametrize("count", [10, len(L) + 1])
def test_a_table_by_rows_is_to_be_transposed(read, tmp_path, count):
    np.savetxt(path := tmp_path / "rows.txt", [np.arange(count) + 2, np.full(count, 1e-6)])
    with pytest.raises(lenssim.InputError, match=r"rows\.txt.*[Tt]ranspose"):
        read("power", path)


@pytest.mark.parametrize("multipoles", [range(2, 1100, 50), range(1001, 1010)], ids=["some", "all"])
@pytest.mark.parametrize(
    ("delimiter", "mark", "value"), [("\t", ",", "2.5e-06"), ("\t", ",", "2e-06"), (";", ".", "2,5e-06")]
)
def test_a_thousands_separator_in_l_is_named(read, tmp_path, multipoles, delimiter, mark, value):
    rows = [f"{ell:,}".replace(",", mark) + f"{delimiter}{value}\n" for ell in multipoles]
    (path := tmp_path / "table.csv").write_text(f"L{delimiter}C\n" + "".join(rows))
    with pytest.raises(lenssim.InputError, match=r"'1[,.]00[12]' is not a number, as it holds a thousands separator"):
        read("power", path)


@pytest.mark.parametrize(
    ("first", "delimiter"), [("about 5|2.5e-06", "\t"), ("about 5|2.5e-06", " "), ("5|#REF!", ","), ("5|", "\t")]
)
def test_a_spoiled_first_row_is_not_taken_for_a_title(read, tmp_path, first, delimiter):
    lines = ["L|C", first, *(f"{ell}|2.5e-06" for ell in range(15, 99, 10)), ""]
    (path := tmp_path / "table.txt").write_text("\n".join(lines).replace("|", delimiter))
    with pytest.raises(lenssim.InputError, match="line 2: "):
        read("power", path)


def test_a_repeated_band_is_named_by_its_line(read, table):
    with pytest.raises(lenssim.InputError, match=r"line 5: l repeats"):
        read("power", table("L C", [5, 15, 25, 25, 35, 45], [1e-6] * 6))


def test_several_tables_in_a_fits_file_are_listed(read, tmp_path):
    tables = [
        extension({"ell": L, "beam": L * 0 + 1.0}, EXTNAME="A"),
        extension({"L": L[:90], "C": POWER[:90]}, EXTNAME="B"),
    ]
    with pytest.raises(lenssim.InputError, match=r"extensions A, B\..*tracers\.g\.power takes"):
        read("power", saved(tmp_path / "two.fits", tables))


def test_a_sacc_file_is_named(read, tmp_path):
    content = pytest.importorskip("sacc").Sacc()
    content.add_tracer("Map", "g", spin=0, ell=L, beam=np.ones(len(L)))
    content.add_ell_cl("cl_00", "g", "g", L[:5], POWER[:5])
    content.save_fits(str(path := tmp_path / "release.fits"))
    with pytest.raises(lenssim.InputError, match=r"release\.fits is a sacc file"):
        read("power", path)

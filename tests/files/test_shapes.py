"""Every reader, given an ordinary file with one column, row or axis more or fewer, gives a result or an InputError."""

import contextlib
from functools import partial

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_files import ARCMIN, car_image, extension, healpix, observed_sky, saved
from support import camb_columns

import lenssim
from lenssim.files import sources
from lenssim.files.band_powers import read_band_powers
from lenssim.files.curves import read_beam, read_foreground, read_noise, read_profile
from lenssim.files.footprint import read_footprint
from lenssim.files.lensing import read_lensing
from lenssim.files.prediction import read_prediction
from lenssim.files.sky import MapOptions, read_sky

pytestmark = pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")

LMAX, NSIDE, EXAMPLES = 8, 4, 60
ELL = np.arange(2.0, 16)
BEAM = np.exp(-((ELL / 100) ** 2))
ALM = observed_sky(0, LMAX)
MAPS = hp.alm2map(ALM, NSIDE)
PLANES = np.random.default_rng(0).normal(size=(3, 18, 36)) * [[[50]], [[1]], [[1]]]


def sky(path):
    return read_sky(path, LMAX, MapOptions()).alm


def mask(path):
    return read_footprint(sources.MaskSource(file=str(path)), None).mask


def depth(path):
    return read_footprint(None, sources.DepthSource(file=str(path), kind="noise")).level


def lensing(path):
    return read_lensing(path, sources.LensingSource(file=str(path)), "phi", "EB", LMAX, LMAX, whole_sky=True)[0]


# Each reader, with an ordinary table for it.
TABLES = {
    "spectra": (lambda path: lenssim.read_spectra(path, lmax=LMAX).tt, camb_columns(15)),
    "noise": (
        lambda path: 1 / read_noise(sources.NoiseSource(file=str(path)), "tt", LMAX),
        {"l": ELL, "TT": (5 * ARCMIN / BEAM) ** 2, "EE": (7 * ARCMIN / BEAM) ** 2},
    ),
    "beam": (lambda path: read_beam(sources.BeamSource(file=str(path)), LMAX), {"l": ELL, "b_l": BEAM}),
    "foreground": (
        lambda path: read_foreground(sources.ForegroundSource(file=str(path), scaling="Cl"), LMAX).tt,
        {"l": ELL, "TT": 1 / ELL},
    ),
    "profile": (lambda path: read_profile(sources.ProfileSource(file=str(path)), 2, LMAX), {"l": ELL, "u_l": BEAM}),
    "prediction": (
        lambda path: [curve[3:] for curve in read_prediction(path, LMAX).noise.values()],
        {"L": ELL, "A_TT": ELL**-4, "N_EB": ELL**-4},
    ),
    "band powers": (
        lambda path: read_band_powers(path, None, "power", LMAX)[:2],
        {"L_min": 2 * ELL - 2, "L_max": 2 * ELL - 1, "C": 1 / ELL},
    ),
}

# Each reader, with ordinary HEALPix maps and CAR planes for it, and coefficients if it takes them.
FIELDS = {
    "mask": (mask, {"HEALPix": (MAPS[:1] > 0) * 1.0, "CAR": (PLANES[0] > 0) * 1.0}),
    "depth": (depth, {"HEALPix": 5 + abs(MAPS), "CAR": 5 + abs(PLANES)}),
    "sky": (sky, {"HEALPix": MAPS, "CAR": PLANES, "alm": ALM}),
    "lensing": (lensing, {"HEALPix": MAPS[:1], "CAR": PLANES[0], "alm": ALM[:1]}),
}


@st.composite
def reshaped(draw, array):
    """The array with one slice or one axis more or fewer, and the index that each of its rows had before."""
    axis, rows = draw(st.integers(0, array.ndim - 1)), np.arange(len(array))
    place = draw(st.sampled_from([0, array.shape[axis] // 2, array.shape[axis] - 1]))
    change = draw(st.sampled_from(["drop", "repeat", "zeros", "drop axis", "new axis"]))
    if change == "drop axis":
        return array.take(place, axis), rows[[place]] if axis == 0 else rows
    if change == "new axis":
        return np.stack([array] * draw(st.integers(1, 3)), draw(st.integers(0, array.ndim))), rows
    if change == "drop":
        return np.delete(array, place, axis), np.delete(rows, place) if axis == 0 else rows
    added = array.take(place, axis) if change == "repeat" else 0
    return np.insert(array, place, added, axis), np.insert(rows, place, place) if axis == 0 else rows


def as_columns(array, names):
    """The rows of an array as named columns. A further axis makes each cell a vector."""
    rows = array.reshape(len(names), -1) if array.ndim == 1 and len(array) == len(names) else np.atleast_2d(array)
    return {
        f"{name}_{i}" if name in names[:i] else name: row
        for i, (name, row) in enumerate(zip(names, rows, strict=False))
    }


def fits_table(make, columns, **cards):
    """`make` is `extension` or `healpix`, for columns that may hold vectors."""
    records = np.rec.fromarrays(list(columns.values()), [(name, x.dtype, x.shape[1:]) for name, x in columns.items()])
    table = make({"empty": np.zeros(1)}, **cards)
    table.data = records
    return table


def write_table(path, form, array, names):
    columns = as_columns(array, names)
    if form in ("text", "bare text"):
        lines = np.atleast_2d(array).reshape(-1, array.shape[-1]).T
        np.savetxt(path, lines, header=" ".join(names) if form == "text" else "")
        return path
    return saved(path, {"npy": array.T, "npz": columns}[form] if "np" in form else fits_table(extension, columns))


def write_fields(path, kind, form, array, names):
    if form == "npy" or not array.size:
        return saved(path, array)
    if form == "npz":
        return saved(path, as_columns(array, names))
    if kind == "CAR":
        return saved(path, car_image(array))
    if kind == "HEALPix":
        return saved(path, fits_table(partial(healpix, NSIDE=NSIDE), as_columns(array, names)))
    ell, m = hp.Alm.getlm(LMAX)
    sets = as_columns(array, names).values()
    index = [np.resize(ell * (ell + 1) + m + 1, len(x)) for x in sets]
    return saved(
        path,
        [fits_table(extension, {"index": i, "real": x.real, "imag": x.imag}) for i, x in zip(index, sets, strict=True)],
    )


@pytest.mark.parametrize("reader", TABLES)
def test_tables(tmp_path, reader):
    read, columns = TABLES[reader]
    array, names = np.array(list(columns.values()), float), np.array(list(columns))
    assert np.any(read(write_table(tmp_path / "table", "text", array, list(names))))

    @settings(max_examples=EXAMPLES)
    @given(reshaped(array), st.sampled_from(["text", "bare text", "npy", "npz", "FITS"]))
    def ends_well(change, form):
        path = write_table(tmp_path / "table", form, change[0], names[change[1]].tolist())
        with contextlib.suppress(lenssim.InputError):
            assert not np.isinf(read(path)).any()

    ends_well()


@pytest.mark.parametrize(("reader", "kind"), [(name, kind) for name, (_, kinds) in FIELDS.items() for kind in kinds])
def test_maps_and_coefficients(tmp_path, reader, kind):
    if kind == "CAR" and reader in ("sky", "lensing"):
        pytest.importorskip("pixell")
    read, array = FIELDS[reader][0], FIELDS[reader][1][kind]
    names = np.resize(list("TEB" if kind == "alm" else "TQU"), len(array))
    assert np.any(read(write_fields(tmp_path / "map", kind, "FITS", array, list(names))))

    @settings(max_examples=EXAMPLES // 2)
    @given(reshaped(array), st.sampled_from(["FITS"] if kind == "CAR" else ["FITS", "npy", "npz"]))
    def ends_well(change, form):
        path = write_fields(tmp_path / "map", kind, form, change[0], names[change[1]].tolist())
        with contextlib.suppress(lenssim.InputError):
            assert np.isfinite(read(path)).all()

    ends_well()

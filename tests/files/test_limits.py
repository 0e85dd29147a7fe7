"""Files that would run code, or take more memory than they hold."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from made_files import LMAX, healpix, inputs, saved

import lenssim
from lenssim.files.sky import MapOptions, load_sky

READERS = {
    "spectra": lenssim.read_spectra,
    "noise": lambda path: inputs(experiment__noise_tt=path).noise,
    "mask": lambda path: inputs(experiment__mask=path).footprint,
    "depth": lambda path: inputs(experiment__depth=path).footprint,
    "sky": lambda path: load_sky(path, LMAX, MapOptions()),
}


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def refusal(reader, path):
    """The message, which must come without much memory having been taken."""
    tracemalloc.start()
    try:
        with pytest.raises(lenssim.InputError) as raised:
            READERS[reader](path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    return str(raised.value)


def array_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"shape": shape, "fortran_order": False, "descr": "<f8"})
    return header.getvalue()


@pytest.mark.parametrize("reader", READERS)
def test_nothing_is_unpickled(tmp_path, reader):
    objects = np.array([LeavesATrace(tmp_path / "trace")])
    for content in (objects, {"tt": objects}):
        assert "pickled" in refusal(reader, saved(tmp_path / "arrays", content))
    assert not (tmp_path / "trace").exists()


@pytest.mark.parametrize("reader", READERS)
def test_an_array_that_claims_more_than_its_file_holds(tmp_path, reader):
    (tmp_path / "short.npy").write_bytes(array_header((12 * 8192**2,)) + bytes(64))
    assert "cut off" in refusal(reader, tmp_path / "short.npy")


def test_a_compressed_table_beyond_the_limit(tmp_path):
    with zipfile.ZipFile(tmp_path / "large.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("tt.npy", array_header((5 << 20,)) + bytes(40 << 20))
    assert "the limit here is 32 MiB" in refusal("spectra", tmp_path / "large.npz")


@pytest.mark.parametrize("reader", ["mask", "depth", "sky"])
def test_a_small_file_that_claims_a_large_map(tmp_path, reader):
    few, path = np.arange(48), tmp_path / "map.fits"
    for columns in ({"T": few * 1.0}, {"PIXEL": few, "T": few * 1.0}):
        assert "claims NSIDE = 8192" in refusal(reader, saved(path, healpix(columns, NSIDE=8192)))
    assert "the limit is 8192" in refusal(reader, saved(path, healpix(columns, NSIDE=16384)))
    rows = b"NAXIS2  = %20d"
    path.write_bytes(
        saved(path, healpix({"T": few * 1.0}, NSIDE=8192)).read_bytes().replace(rows % 48, rows % (12 * 8192**2))
    )
    assert "cut-off" in refusal(reader, path)

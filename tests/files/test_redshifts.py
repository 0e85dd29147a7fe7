"""Tables of n(z)."""

import numpy as np
import pytest
from astropy.table import Table

import lenssim
from lenssim.files.redshifts import read_redshifts

ROWS = "0.1 1\n0.5 3\n0.9 2\n"


def read(tmp_path, text):
    (path := tmp_path / "nz.txt").write_text(text)
    return read_redshifts(path)


def test_text_fits_and_numpy(tmp_path):
    expected = np.array([[0.1, 0.5, 0.9], [1, 3, 2]])
    for text in (ROWS, f"# z dN/dz\n{ROWS}", "z;nz\r\n0,1;1\r\n0,5;3\r\n0,9;2\r\n"):
        np.testing.assert_array_equal(read(tmp_path, text), expected)
    Table(expected.T, names=["Z", "NZ"]).write(tmp_path / "nz.fits")
    np.save(tmp_path / "nz.npy", expected.T)
    np.savez(tmp_path / "nz.npz", z=expected[0], nz=expected[1])
    for ending in ("fits", "npy", "npz"):
        np.testing.assert_array_equal(read_redshifts(tmp_path / f"nz.{ending}"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0.2 1\n0.2 0.4 3\n0.4 0.6 2\n", "has 3 columns"),
        ("1 0.1\n3 0.5\n2 0.9\n", "line 3: z repeats or runs backward"),
        (f"{ROWS}1.2 nan\n", "line 4: z or n.z. is missing"),
        ("20 1\n40 1\n60 1\n", "line 2: z is outside"),
        ("0.1 0\n0.5 0\n0.9 0\n", "sum is positive"),
    ],
    ids=["edges", "swapped", "NaN", "multipoles", "zeros"],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(lenssim.InputError, match=message):
        read(tmp_path, text)

"""Tables as people really save them."""

import contextlib
import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import camb_columns, table_text

import lenssim
from lenssim.files.table import parse_table
from lenssim.files.text import decode

CLEAN = table_text(camb_columns(60))
HEADER, *ROWS = CLEAN.splitlines()
NAMES = HEADER.split()[1:]


def joined(delimiter, header=NAMES, cell=str):
    return "\n".join([delimiter.join(header), *(delimiter.join(map(cell, row.split())) for row in ROWS), ""])


def comma(cell):
    return cell.replace(".", ",")


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "legacy code page": ("# spectra in µK², à la CAMB\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "commas": joined(","),
    "commas and spaces": joined(", "),
    "tabs": joined("\t"),
    "semicolons and decimal commas": joined(";", cell=comma),
    "tabs and decimal commas": joined("\t", cell=comma),
    "quoted cells with decimal commas": joined(",", cell=lambda cell: f'"{comma(cell)}"'),
    "quoted header": joined(",", [f'"{name}"' for name in NAMES]),
    "lower-case header": joined(" ", [name.lower() for name in NAMES]),
    "long names": joined(",", ["ell", *(f"Dl_{name} [uK^2]" for name in NAMES[1:5]), *NAMES[5:]]),
    "no header": "\n".join([*ROWS, ""]),
    "title": "2018 best fit, 60 multipoles\n\n" + joined(","),
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n"),
    "empty cells": joined(",").replace("\n", ",,\n") + ",,,,,,,,,\n",
    "a named column without values": joined(",").replace("\n", ",\n").replace("EP,", "EP,notes"),
    "no last line end": CLEAN.rstrip(),
    "Fortran D": joined(" ", cell=lambda cell: cell.replace("e", "D")),
    "Fortran without E": joined(" ", cell=lambda cell: re.sub("e([+-])", r"\g<1>0", cell)),
    "l as a float": "\n".join([HEADER, *(re.sub(r"^\s*(\d+)", r"\1.0000E+00", row) for row in ROWS), ""]),
    "row labels from R": "\n".join(
        [" ".join(f'"{name}"' for name in NAMES), *(f'"{i}" {row}' for i, row in enumerate(ROWS, 1)), ""]
    ),
    "index from pandas": "\n".join(
        ["," + ",".join(NAMES), *(",".join([str(i), *row.split()]) for i, row in enumerate(ROWS)), ""]
    ),
    "columns in another order": "\n".join([*(" ".join(x.split()[::-1]) for x in (" ".join(NAMES), *ROWS)), ""]),
}


def read(tmp_path, content, **options):
    (tmp_path / "cls.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    spectra = lenssim.read_spectra(tmp_path / "cls.txt", **options)
    return np.array([getattr(spectra, name) for name in ("tt", "ee", "bb", "te", "pp")])


def with_row(ell, change):
    rows = [change(row.split()) if row.split()[0] == str(ell) else row.split() for row in ROWS]
    return "\n".join([HEADER, *(" ".join(row) for row in rows if row), ""])


@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_numbers(form, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, SAVED[form]), read(tmp_path, CLEAN))


FAULTS = {
    "gap": (with_row(50, lambda row: []), "line 50: l has a gap: 51 follows 49"),
    "repeat": (with_row(50, lambda row: ["49", *row[1:]]), "line 50: l repeats"),
    "half multipole": (with_row(50, lambda row: ["49.5", *row[1:]]), "line 50: 49.5 is not a multipole"),
    "NaN": (with_row(50, lambda row: [row[0], "nan", *row[2:]]), "line 50: TT is missing or NaN at l = 50"),
    "negative": (with_row(50, lambda row: [*row[:2], "-1", *row[3:]]), "line 50: EE is -"),
    "overflow": (with_row(50, lambda row: [row[0], "*****", *row[2:]]), r"line 50: '\*+' is not a number"),
    "thousands": (with_row(50, lambda row: [row[0], "1,400.5", *row[2:]]), "line 50: '1,400.5' is not a number"),
    "lost cell": (with_row(50, lambda row: row[:3] + row[4:]), "line 50: the line does not fit"),
    "too much TE": (with_row(50, lambda row: [*row[:4], "1e3", *row[5:]]), "line 50: TE is .* at l = 50"),
    "cut between cells": (CLEAN[:-30], "line 60: the line is cut off"),
    "cut in the last cell": (CLEAN[:-4], "line 60: the last line is cut off"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_with_its_line_if_it_is_in_the_range_needed(fault, tmp_path):
    content, message = FAULTS[fault]
    with pytest.raises(lenssim.InputError, match=message):
        read(tmp_path, content, lmax=60)
    np.testing.assert_array_equal(read(tmp_path, content, lmax=45), read(tmp_path, CLEAN, lmax=45))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_row(2, lambda row: ["#REF!", *row[1:]]), "line 2: '#REF!' is not a number"),
        (joined(";", cell=lambda cell: f"{float(cell):,}"), "line 2: '1,.*' is not a number"),
        (b"", "no rows of numbers"),
        (b"PK\x03\x04rest", "a spreadsheet"),
        (b"1 2\x00\x013", "binary data"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (gzip.compress(CLEAN.encode())[:-40], "damaged or cut off"),
        (gzip.compress(b"0" * (33 << 20), 1), "32 MiB"),
        (b"1 " * 500, "the limit is"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    with pytest.raises(lenssim.InputError, match=message):
        read(tmp_path, content)


@settings(max_examples=100)
@given(
    st.lists(
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3), min_size=3, max_size=9
    ),
    st.sampled_from([" ", "\t", ",", ", ", ";", " | "]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["{!r}", "{:.17e}", '"{!r}"', "{:.17E}"]),
)
def test_any_numbers_come_back(rows, delimiter, end, encoding, form):
    lines = [["l", "a", "b", "c"], *([str(ell), *map(form.format, row)] for ell, row in enumerate(rows))]
    table = parse_table(decode("".join(delimiter.join(line) + end for line in lines).encode(encoding), "t"), "t")
    assert table.headings == ("l", "a", "b", "c")
    np.testing.assert_array_equal(table.values[:, 1:], rows)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 30), st.text('0159 .,;"e-#\t\n|naµ', max_size=6))))
def test_any_edit_gives_spectra_or_a_message(tmp_path, edits):
    text = CLEAN
    for start, length, insertion in edits:
        text = text[:start] + insertion + text[start + length :]
    with contextlib.suppress(lenssim.InputError):
        assert np.isfinite(read(tmp_path, text)).all()

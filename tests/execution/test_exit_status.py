"""Status 1 says that a check failed, and nothing else may give it."""

import os
import subprocess
import sys

import pytest
from support import LENSSIM, ROOT

CRASH = """
import lenssim.store.location, lenssim.cli.app
def crash(*_): raise {}("a bug")
lenssim.store.location.Location.of = crash
lenssim.cli.app.main()
"""


@pytest.mark.parametrize("error", ["ZeroDivisionError", "EOFError"])
def test_a_crash_has_its_own_status(error):
    done = subprocess.run([sys.executable, "-c", CRASH.format(error), "status", "x"], capture_output=True, text=True)
    assert done.returncode == 4
    assert f"{error}: a bug" in done.stderr


def test_a_reader_that_leaves_early_is_no_failed_check():
    reader, writer = os.pipe()
    os.close(reader)
    store = ROOT / "tests/stores/format-1/plain.zarr"
    done = subprocess.run([*LENSSIM, "status", store], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")

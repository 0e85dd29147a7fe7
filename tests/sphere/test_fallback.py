"""A Numba whose internals have changed costs speed, and nothing more."""

import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np, llvmlite.ir, numba.core.caching
{change}
import lenssim
from lenssim.sky.gaussian import Component, Stream, unit_alm
sky = np.array([unit_alm(Stream(0, n, Component.CMB), 0, 400, "single") for n in range(6)]).reshape(2, 3, -1)
single, double = (lenssim.lens_first_order(sky, 1e-6 * sky[0, 0], lmax=200, precision=x) for x in ("single", "double"))
print(np.linalg.norm(single - double) / np.linalg.norm(double - lenssim.lens_first_order(sky, 0 * sky[0, 0], lmax=200)))
"""


@pytest.mark.slow
@pytest.mark.parametrize("change", ["del numba.core.caching.FunctionCache", "del llvmlite.ir.VectorType"])
def test_ducc0_takes_over_with_a_warning(tmp_path, monkeypatch, change):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    done = subprocess.run([sys.executable, "-c", SCRIPT.format(change=change)], capture_output=True, text=True)
    assert done.stderr.count("does not compile") == 1, done.stderr
    assert float(done.stdout) < 1e-4

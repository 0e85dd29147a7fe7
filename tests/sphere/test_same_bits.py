"""A transform's bits do not depend on where the memory allocator puts ducc0's own buffers."""

import ctypes
from contextlib import contextmanager

import numpy as np
import pytest
from support import random_alm

from lenssim.sphere.ducc import analysis, synthesis
from lenssim.sphere.grid import thinned_grid

LIBC = ctypes.CDLL(None)
LIBC.malloc.restype, LIBC.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]


@contextmanager
def touching_buffers(rng, lmax):
    """Leaves the allocator free buffers that touch, in a random order and of the sizes that ducc0 will ask for."""
    sizes = [8 * (lmax // 2 + 2), 8 * (lmax + 4)]
    holes = [LIBC.malloc(size) for size in sizes * 500]  # so that the next ones are cut from one piece
    for address in [LIBC.malloc(size) for size in rng.permutation(sizes * 2).tolist()]:
        LIBC.free(address)
    yield
    for address in holes:
        LIBC.free(address)


@pytest.mark.parametrize("lmax", [52, 112])
def test_spin_0_gives_one_result_however_the_heap_lies(lmax):
    """ducc0 0.42 alone gives two at these lmax, if the processor has AVX-512."""
    rng, grid = np.random.default_rng(0), thinned_grid(2 * lmax)
    alm, results = random_alm(rng, lmax, np.ones(lmax + 1))[None], set()
    for _ in range(30):
        with touching_buffers(rng, lmax):
            values = synthesis(alm, 0, grid)
        with touching_buffers(rng, lmax):
            results.add(values.tobytes() + analysis(values, 0, grid, lmax).tobytes())
    assert len(results) == 1

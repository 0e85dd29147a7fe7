"""How a process's time divides among the batched kernels, and how near each comes to a limit of the processor.

Arithmetic counts only the operations that the result needs, against our matrix product on data in the first cache.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from harness import timed

from lenssim.sky import gaussian
from lenssim.sphere.batched import bands, fft, pixels, remap, rings
from lenssim.sphere.batched.simd import DEGREE, ROWS, TAPS, TILE, WIDTH, multiply_wide

# The limit of each part: the rate of floating-point operations, of bytes that are copied, or of random words.
LIMITS = {
    "Legendre sums": "operations",
    "FFTs across rings": "operations",
    "FFTs by ducc0": "operations",
    "interpolation": "operations",
    "products of maps": "operations",
    "laying out": "bytes",
    "draws": "words",
}
_TOTALS: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])  # seconds and work


def start_counting() -> None:
    """From now on, add up the time and the work of each part in this process."""
    _count(bands, "_legendre_step", "Legendre sums", _legendre_operations)
    _count(fft, "_run", "FFTs across rings", lambda rings, *_: 5 * TILE * len(rings) * math.log2(len(rings)))
    _count(pixels, "_fft", "FFTs by ducc0", _ring_fft_operations)
    per_point = 2 * (3 * TAPS * (TAPS + 1) + 2 * TAPS * DEGREE)
    _count(remap, "interpolate", "interpolation", lambda maps, *_: per_point * maps.shape[1])
    _count(rings, "multiply", "products of maps", lambda _, maps, terms, *x: 14 * TILE * maps.shape[1] * len(terms))
    _count(gaussian, "unit_alm", "draws", lambda stream, field, lmax, _: (lmax + 1) * (lmax + 2))
    for module, names in ((pixels, ("to_orders", "fold", "unfold")), (remap, ("to_orders",)), (rings, ("to_fourier",))):
        for name in names:
            _count(module, name, "laying out", lambda target, *_: target.nbytes)
    _count(pixels, "from_orders", "laying out", lambda _, north, south, *x: north.nbytes + south.nbytes)
    _count(rings, "from_fourier", "laying out", lambda cells, north, south, weight, mmax, *_: cells[: mmax + 1].nbytes)


def counted() -> dict[str, list[float]]:
    """The seconds and the work of each part so far."""
    return {part: list(_TOTALS[part]) for part in LIMITS}


def highest_rates() -> dict[str, float]:
    """The most that this processor does in a second, by the kind of limit."""
    data, steps, repeats = bands._aligned(1 << 13), 128, 100_000
    data[:] = 0
    source, target, words = np.ones(1 << 24), np.ones(1 << 24), np.random.default_rng(0).bit_generator
    return {
        "operations": 2 * ROWS * WIDTH * steps * repeats / timed(lambda: _multiply(data, steps, repeats)),
        "bytes": source.nbytes / timed(lambda: np.copyto(target, source)),
        "words": len(source) / timed(lambda: words.random_raw(len(source), output=False)),
    }


@numba.njit
def _multiply(data: Any, steps: int, repeats: int) -> None:
    start = np.int64(data.ctypes.data)
    for _ in range(repeats):
        multiply_wide(start, WIDTH, start + 4096, 2, 1, ROWS, start + 8192, WIDTH, steps)


def _count(module: Any, name: str, part: str, work: Callable[..., float]) -> None:
    function = getattr(module, name)

    def counting(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **options)
        _TOTALS[part][0] += time.perf_counter() - start
        _TOTALS[part][1] += work(*arguments)
        return result

    setattr(module, name, counting)


def _legendre_operations(step: Any, buffer: Any, band: Any, signals: Any, share: Any) -> float:
    """A product and a sum for each part of each coefficient with m < l sinθ, for each table and northern ring."""
    sines = sum(np.sin(tile.theta).sum() for tile in band)
    return sum(
        4 * (2 if spin else 1) * len(table) * sines * (weights.shape[1] / 2) ** 2 / 2
        for table, weights, spin in signals
    )


def _ring_fft_operations(space: Any, maps: Any, tile: Any) -> float:
    return 2 * maps.shape[1] * sum(2.5 * (end - start) * math.log2(length) for start, end, length in tile.runs)

"""The FFT of all the rings of a tile at once, in place. Rings are arrays (point, real or imaginary, ring).

Each vector holds one point of many rings, so nothing is shuffled, and this is over twice as fast as ducc0's FFT. The
points come out in the order of their reversed digits, and are taken back in that order: products do not mind it.
"""

import cmath
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.jit import compiled
from lenssim.sphere.batched.simd import LANES, TILE, Vectors

_POINT = 2 * TILE  # floats
_POINTS_IN_CACHE = 128
Complex = tuple[Any, Any]  # a vector of real parts, and one of imaginary parts


def to_points(rings: FloatArray) -> None:
    """Replace the orders m by Σ_m exp(imφ) times them. The number of points may have no prime factor above 5."""
    _run(rings, *_schedule(len(rings)), False)


def from_points(rings: FloatArray) -> None:
    """The adjoint of `to_points`."""
    _run(rings, *_schedule(len(rings)), True)


def order_of_points(size: int) -> IntArray:
    """The number of the point that `to_points` leaves in each row."""
    if size == 1:
        return np.zeros(1, np.int64)
    radix = _radix(size)
    return (np.arange(radix)[:, None] + radix * order_of_points(size // radix)).ravel()


def _radix(size: int) -> int:
    return next(radix for radix in (5, 4, 3, 2) if size % radix == 0)


@lru_cache(maxsize=256)
def _schedule(size: int) -> tuple[IntArray, FloatArray]:
    """The passes in order, as rows of `_passes`, and exp(2πik / size) as pairs of floats."""
    phases = np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64)
    return np.array(list(_passes(0, size, 1)), np.int64).reshape(-1, 4), phases.view(np.float32)


def _passes(start: int, size: int, count: int) -> Iterator[tuple[int, int, int, int]]:
    """The radix, first point, length and number of the transforms that each pass splits. Long ones go depth first."""
    if size == 1:
        return
    radix = _radix(size)
    yield radix, start, size, count
    if size <= _POINTS_IN_CACHE:
        yield from _passes(start, size // radix, count * radix)
    else:
        for first in range(start, start + size, size // radix):
            yield from _passes(first, size // radix, 1)


def _small_transform(v: Vectors, values: Sequence[Complex], sign: int) -> list[Complex]:
    """Σ_j exp(sign 2πi jk / n) values[j] for each k. Terms j and n − j share products, as do results k and n − k."""
    n, add, subtract = len(values), v.builder.fadd, v.builder.fsub
    pairs = {j: list(zip(values[j], values[n - j], strict=True)) for j in range(1, (n + 1) // 2)}
    sums = dict(enumerate(values[: n // 2 + 1])) | {j: [add(*parts) for parts in pair] for j, pair in pairs.items()}
    differences = {j: [subtract(*parts) for parts in pair] for j, pair in pairs.items()}
    results = list(values)
    for k in range(n // 2 + 1):
        phase = [cmath.exp(sign * 2j * cmath.pi * j * k / n) for j in range(n)]
        real, imag = results[k] = tuple(v.combine((phase[j].real, x[i]) for j, x in sums.items()) for i in range(2))
        if 0 < k < n / 2:
            a, b = (v.combine((phase[j].imag, x[i]) for j, x in differences.items()) for i in range(2))
            results[k] = (subtract(real, b), add(imag, a))
            results[n - k] = (add(real, b), subtract(imag, a))
    return results


def _turned(v: Vectors, value: Complex, cosine: Any, sine: Any) -> Complex:
    """`value` times cosine + i sine."""
    (real, imag), times = value, v.builder.fmul
    return (
        v.call("fmuladd", real, cosine, v.builder.fneg(times(imag, sine))),
        v.call("fmuladd", imag, cosine, times(real, sine)),
    )


def _pass(radix: int) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def one_pass(_: Any, rings: Any, span: Any, count: Any, phases: Any, phase_step: Any, adjoint: Any) -> Any:
        """Split each of `count` transforms into `radix` of length `span`, or do the adjoint of that."""

        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            rings, span, count, phases, phase_step, adjoint = arguments
            v = Vectors(builder, "float", LANES)

            def butterflies(sign: int) -> None:
                with v.loop(count) as block, v.loop(span) as k:
                    first = builder.add(builder.mul(v.times(block, radix), span), k)
                    points = [v.times(builder.add(first, v.times(span, j)), _POINT) for j in range(radix)]
                    turns = [v.times(builder.mul(k, phase_step), 2 * j) for j in range(1, radix)]
                    cosines, sines = ([v.broadcast(v.at(phases, turn, i)) for turn in turns] for i in range(2))
                    with v.loop(span.type(TILE // LANES)) as vector:
                        places = [[v.at(rings, x, v.times(vector, LANES), i) for i in (0, TILE)] for x in points]
                        values = [(v.load(real), v.load(imag)) for real, imag in places]
                        if sign > 0:
                            values = _small_transform(v, values, sign)
                        for j, (cosine, sine) in enumerate(zip(cosines, sines, strict=True), 1):
                            values[j] = _turned(v, values[j], cosine, sine if sign > 0 else builder.fneg(sine))
                        if sign < 0:
                            values = _small_transform(v, values, sign)
                        for value, place in zip(values, places, strict=True):
                            v.store(value[0], place[0])
                            v.store(value[1], place[1])

            with builder.if_else(adjoint) as branches:
                for branch, sign in zip(branches, (-1, 1), strict=True):
                    with branch:
                        butterflies(sign)

        return types.void(*[types.int64] * 5, types.boolean), write

    return one_pass


_pass_2, _pass_3, _pass_4, _pass_5 = map(_pass, (2, 3, 4, 5))


@compiled
def _run(rings: FloatArray, passes: IntArray, phases: FloatArray, adjoint: bool) -> None:
    direction = -1 if adjoint else 1
    for radix, start, size, count in passes[::direction]:
        first = rings.ctypes.data + 4 * _POINT * start
        arguments = first, size // radix, count, phases.ctypes.data, len(rings) // size, adjoint
        if radix == 2:
            _pass_2(*arguments)
        elif radix == 3:
            _pass_3(*arguments)
        elif radix == 4:
            _pass_4(*arguments)
        else:
            _pass_5(*arguments)

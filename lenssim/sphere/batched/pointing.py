"""Where a deflection takes each point, and the values of oversampled maps there."""

import math

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.batched.jit import compiled, inner
from lenssim.sphere.batched.simd import TAPS, TILE, polynomials, stencils

_SMALL = 0.1  # up to this deflection over sinθ, the series below are exact in single precision
_SECTOR = 128  # columns of the source that stay in the cache while every ring passes over them


@compiled
def deflect(pointing: FloatArray, deflection: FloatArray, theta: FloatArray, starts: IntArray, nphi: IntArray) -> None:
    """Fill `pointing`, (4, point), with Δθ, Δφ, cos χ and sin χ for the geodesics along `deflection`, (2, point).

    A tensor of spin s that is carried back in parallel gains exp(isχ). Unlike angles, offsets fit single precision.
    """
    for ring in range(TILE):
        points = slice(starts[ring], starts[ring] + nphi[ring])
        a, b, sine, cosine = deflection[0, points], deflection[1, points], math.sin(theta[ring]), math.cos(theta[ring])
        out = pointing[0, points], pointing[1, points], pointing[2, points], pointing[3, points]
        large, limit = 0, np.float32((_SMALL * sine) ** 2)
        for i in range(len(a)):
            large += a[i] * a[i] + b[i] * b[i] > limit
        if large:
            _deflect_far(out, a, b, sine, cosine)
        else:
            _deflect_near(out, a, b, np.float32(sine), np.float32(cosine))


@inner
def _deflect_far(
    out: tuple[FloatArray, ...], along: FloatArray, across: FloatArray, sine: float, cosine: float
) -> None:
    """The point (θ, 0) goes to (x, y, z), at the distance ρ from the axis; s = sin d / d and h = (1 − cos d) / d²."""
    for i in range(len(along)):
        a, b = np.float64(along[i]), np.float64(across[i])
        d = math.sqrt(a * a + b * b) + 1e-30
        s, h = math.sin(d) / d, 2 * (math.sin(d / 2) / d) ** 2
        x, y, z = (1 - h * d * d) * sine + s * a * cosine, s * b, (1 - h * d * d) * cosine - s * a * sine
        rho = math.sqrt(x * x + y * y) + 1e-30
        out[0][i], out[1][i] = math.atan2(rho * cosine - z * sine, z * cosine + rho * sine), math.atan2(y, x)
        out[2][i], out[3][i] = (a * s * cosine + sine * (1 - a * a * h)) / rho, b * (s * cosine - a * h * sine) / rho


@inner
def _deflect_near(
    out: tuple[FloatArray, ...], along: FloatArray, across: FloatArray, sine: np.float32, cosine: np.float32
) -> None:
    """Fill `out` for small deflections, by series in vectors. sin Δθ = s a + y² cosθ / (ρ + x) has no cancellation."""
    f, one = np.float32, np.float32(1)
    down, east, turn_cos, turn_sin = out
    for i in range(len(along)):
        a, b = along[i], across[i]
        d2 = a * a + b * b
        s = one - d2 * (f(1 / 6) - d2 * f(1 / 120))
        h = f(1 / 2) - d2 * (f(1 / 24) - d2 * f(1 / 720))
        x, y = (one - h * d2) * sine + s * a * cosine, s * b
        rho = np.sqrt(x * x + y * y)
        t, inverse = y / (rho + x), one / rho  # t = tan(Δφ/2)
        p = s * a + cosine * y * t
        down[i] = p + p * p * p * (f(1 / 6) + p * p * f(3 / 40))
        east[i] = (t + t) * (one - t * t * (f(1 / 3) - t * t * f(1 / 5)))
        turn_cos[i] = (a * s * cosine + sine * (one - a * a * h)) * inverse
        turn_sin[i] = b * (s * cosine - a * h * sine) * inverse


@compiled
def interpolate(
    maps: FloatArray,
    source: FloatArray,
    kernel: FloatArray,
    pointing: FloatArray,
    rows: FloatArray,
    rows_per_radian: float,
    starts: IntArray,
    nphi: IntArray,
) -> None:
    """Fill T, Q, U, (3, point), from `source`, (3, row, column + TAPS), whose first columns repeat at the end.

    `rows` is where the first tap of each undeflected ring lies, and `kernel` holds the taps' polynomials.
    """
    columns, stride = source.shape[2] - TAPS, source.shape[2]
    sectors, columns_per_radian = max(1, columns // _SECTOR), columns / (2 * math.pi)
    most = nphi.max() // sectors + 1
    corners, fractions = np.empty(most, np.int64), np.empty((most, 2), np.float32)
    taps = np.empty((most, 2, TAPS), np.float32)
    for sector in range(sectors):
        for ring in range(TILE):
            first, last = nphi[ring] * sector // sectors, nphi[ring] * (sector + 1) // sectors
            points, step = slice(starts[ring] + first, starts[ring] + last), columns / max(nphi[ring], 1)
            down, east, ring_row = pointing[0, points], pointing[1, points], rows[ring]
            for i in range(last - first):
                y = ring_row + rows_per_radian * down[i]
                x = np.int32(first + i) * step + columns_per_radian * east[i] - (TAPS // 2 - 1)
                row, column = np.floor(y), np.floor(x)
                fractions[i, 0], fractions[i, 1] = y - row - 0.5, x - column - 0.5
                column += columns * (np.float64(column < 0) - np.float64(column >= columns))
                corners[i] = np.int32(row * stride + column)
            polynomials(taps.ctypes.data, fractions.ctypes.data, kernel.ctypes.data, last - first)
            stencils(
                maps[0, points].ctypes.data,
                maps.shape[1],
                source.ctypes.data,
                source[0].size,
                stride,
                corners.ctypes.data,
                taps.ctypes.data,
                last - first,
            )
    q, u, cosines, sines = maps[1], maps[2], pointing[2], pointing[3]
    for i in range(len(q)):
        real, imag = (cosines[i] - sines[i]) * (cosines[i] + sines[i]), (cosines[i] + cosines[i]) * sines[i]
        q[i], u[i] = q[i] * real - u[i] * imag, q[i] * imag + u[i] * real

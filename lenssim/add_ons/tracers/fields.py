"""A tracer of the lenses, such as galaxies: a part that follows the convergence, and a rest of its own."""

import zlib

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, Precision, inverse
from lenssim.sky.gaussian import Stream, draw_potential
from lenssim.sphere.alm import alm_lmax, alm_size, per_mode, resize_alm
from lenssim.sphere.grid import Grid
from lenssim.sphere.products import Field, Transform


def lensing_part(kappa: ComplexArray, cross: FloatArray, kappa_power: FloatArray) -> ComplexArray:
    """(C^κt / C^κκ) κ, which has all of the tracer's cross-spectrum with κ."""
    return kappa * per_mode(cross * inverse(kappa_power), kappa)


def draw_rest(
    stream: Stream, name: str, cross: FloatArray, power: FloatArray, kappa_power: FloatArray, precision: Precision
) -> ComplexArray:
    """The part that is independent of κ. Its random numbers follow from the `name`, and not from other tracers."""
    rest = (power - cross**2 * inverse(kappa_power)).clip(0)
    return draw_potential(stream, rest, precision, field=zlib.crc32(name.encode()))


def weighted(
    fields: ComplexArray, weight: FloatArray | None, grid: Grid, lmax: int, transform: Transform
) -> ComplexArray:
    """Scalar fields, (n, nalm), times a weight on the points of a grid, up to `lmax`. None stands for 1."""
    if weight is None:
        return resize_alm(fields, lmax)

    def multiply(maps: FloatArray, points: slice) -> None:
        maps *= weight[points]

    result = np.zeros((len(fields), 1, alm_size(lmax)), fields.dtype)
    source = Field(fields[:, None], 0, np.ones(alm_lmax(fields) + 1))
    transform.through_pixels(grid, [source], multiply, [Field(result, 0, np.ones(lmax + 1))])
    return result[:, 0]

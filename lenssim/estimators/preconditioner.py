"""An approximate inverse of the Wiener filter's matrix, by wavelets.

In units of the signal's rms the matrix is 1 + (signal to noise), which ranges over many decades with l in the observed
sky, and is 1 under the mask. No function of l or of position alone can follow both. So each field is split into
wavelets of several widths, and each wavelet is divided by the matrix's own value on it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.grid import Grid, thinned_grid
from lenssim.sphere.products import Field, Transform
from lenssim.sphere.weighting import PixelWeights
from lenssim.theory.spectra import T

# These set the speed, and not the result. The narrowest Gaussian's width in l over lmax; the widths at which each is
# cut; how many levels share an observed mode; and the share below which a level is not worth its transforms.
_NARROWEST, _REACH, _OVERLAP, _LEAST_SHARE = 0.35, 4.2, 3.0, 0.1


class _Level(NamedTuple):
    grid: Grid
    kernels: dict[int, FloatArray]  # by field
    gains: FloatArray  # (field, point)


class Wavelets:
    """Σ K Yᵀ gain Y K over levels, for the matrix 1 + rootᵀ Yᵀ W Y root. `root` is (T E B, field, l).

    E and B are handled as scalar maps, whose wavelets are pure E or B.
    """

    def __init__(self, root: FloatArray, weights: PixelWeights) -> None:
        signal_to_noise = np.einsum("Xfl,X->fl", root**2, weights.typical)
        kernels = [_kernels(row, polarized=field != T) for field, row in enumerate(signal_to_noise)]
        self._levels = []
        for level, of_fields in enumerate(zip(*kernels, strict=True)):
            used = {field: k for field, k in enumerate(of_fields) if level == 0 or k.max() ** 2 > _LEAST_SHARE}
            if used:
                grid = thinned_grid(2 * len(of_fields[0]))
                loads = (_load(kernel, root[:, field], weights, grid) for field, kernel in used.items())
                gains = [(1 / (1 + (_OVERLAP if level else 1) * load)).astype(np.float32) for load in loads]
                self._levels.append(_Level(grid, used, np.array(gains)))

    def __call__(self, residuals: ComplexArray, transform: Transform) -> ComplexArray:
        result = np.zeros_like(residuals)
        for grid, kernels, gains in self._levels:
            inputs, outputs = ([Field(x[:, f : f + 1], 0, k) for f, k in kernels.items()] for x in (residuals, result))
            transform.through_pixels(grid, inputs, partial(_multiply, gains), outputs)
        return result


def _multiply(gains: FloatArray, maps: FloatArray, points: slice) -> None:
    maps *= gains[:, points]


def _kernels(signal_to_noise: FloatArray, *, polarized: bool) -> list[FloatArray]:
    """Functions of l whose squares add up to about 1.

    The first takes as much of the signal as there is at lmax, or of noise. The rest of the signal is fitted by
    Gaussians, since only tails as short as theirs let a wavelet under the mask stay clear of the data beside it.
    """
    from scipy.optimize import nnls  # slow to import

    lmax = len(signal_to_noise) - 1
    ell, floor = np.arange(lmax + 1.0), max(1.0, signal_to_noise[-(lmax // 8 + 1) :].mean())
    finest = floor / (floor + signal_to_noise)
    widths = [width for width in _NARROWEST * lmax / 2.0 ** np.arange(20) if width > 0.5]
    shapes = []
    for width in widths:
        derivatives = (ell - 1) * ell * (ell + 1) * (ell + 2) / width**4 if polarized else 1  # Q + iU is ð² of a scalar
        shape = derivatives * np.exp(-ell * (ell + 1) / (2 * width**2)) / np.maximum(signal_to_noise, floor)
        shapes.append(shape / shape.max())
    weight = (ell + 1) ** -0.5
    amplitudes = nnls((np.array(shapes) * weight).T, (1 - finest) * weight)[0]
    cut = (np.sqrt(a * shape[: int(_REACH * w) + 2]) for a, shape, w in zip(amplitudes, shapes, widths, strict=True))
    return [np.sqrt(finest), *cut]


def _load(kernel: FloatArray, root: FloatArray, weights: PixelWeights, grid: Grid) -> FloatArray:
    """The signal to noise of the wavelet at each point."""
    norm = kernel**2 @ (2 * np.arange(len(kernel)) + 1) / (4 * np.pi)
    load = np.zeros(grid.npix)
    for observed, row in enumerate(root[:, : len(kernel)]):
        if row.any():
            load += weights.felt_by(kernel * row, 0 if observed == T else 2, grid)
    return np.asarray(load / norm)

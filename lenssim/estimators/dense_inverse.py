"""The inverse of the Wiener filter's whole matrix, for a small lmax."""

import threading

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.sphere.alm import alm_ell, alm_m, alm_size
from lenssim.sphere.ducc import DuccTransform
from lenssim.sphere.products import Transform
from lenssim.sphere.weighting import PixelWeights
from lenssim.theory.spectra import B, E, T

# The limit on the BLAS's threads holds for the whole process, so one thread must not lift it under another.
_factoring = threading.Lock()


class DenseInverse:
    """The inverse of 1 + rootᵀ Yᵀ W Y root, where T's monopole and dipole lack the 1. `root` is (T E B, unknown, l).

    A mode is the real or the imaginary part of a coefficient, scaled so that the plain dot product is that over all m.
    """

    def __init__(self, root: FloatArray, weights: PixelWeights) -> None:
        from scipy.linalg import cholesky  # slow to import
        from threadpoolctl import threadpool_limits

        ell, m = alm_ell(weights.lmax).repeat(2), alm_m(weights.lmax).repeat(2)
        self._places = np.flatnonzero((m > 0) | (np.arange(len(m)) % 2 == 0))  # m = 0 has no imaginary part
        self._scale, ell = np.where(m[self._places] > 0, 2**0.5, 1.0), ell[self._places]

        matrix = _weight_matrix(weights, self._places, self._scale)
        for side in (matrix, matrix.transpose(2, 3, 0, 1)):
            for mode, degree in enumerate(ell):
                side[:, mode] = np.einsum("Xu,X...->u...", root[..., degree], side[:, mode])
        matrix = matrix.reshape(3 * len(ell), -1)
        diagonal, free = np.einsum("ii->i", matrix), np.flatnonzero(ell < 2)
        prior = np.ones(len(diagonal))
        prior[free] = 1e-12 * diagonal[free].max() or 1  # not quite 0, since T may be unobserved
        diagonal += prior
        with _factoring, threadpool_limits(1):  # the rounding depends on their number
            self._factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def __call__(self, residuals: ComplexArray, transform: Transform) -> ComplexArray:
        """One sky at a time, so that none depends on its batch."""
        from scipy.linalg.blas import dtrsv

        result = np.zeros(residuals.shape, complex)
        for residual, target in zip(residuals.astype(complex).view(float), result.view(float), strict=True):
            modes = (residual[:, self._places] * self._scale).ravel()
            solved = dtrsv(self._factor, dtrsv(self._factor, modes, lower=1), lower=1, trans=1)
            target[:, self._places] = solved.reshape(3, -1) / self._scale
        return result


def _weight_matrix(weights: PixelWeights, places: IntArray, scale: FloatArray) -> FloatArray:
    """Yᵀ W Y, as (T E B, mode, T E B, mode). T does not mix with E, so one sky finds a row of each."""
    matrix, transform = np.zeros((3, len(places), 3, len(places))), DuccTransform()
    for modes in np.array_split(np.arange(len(places)), weights.lmax):
        units = np.zeros((2, len(modes), 3, 2 * alm_size(weights.lmax)))
        for sky, field in ((0, T), (0, E), (1, B)):
            units[sky, np.arange(len(modes)), field, places[modes]] = 1 / scale[modes]
        of_te, of_b = (weights(skies.view(complex), transform).view(float)[..., places] * scale for skies in units)
        matrix[T, modes, T], matrix[E, modes, E:], matrix[B, modes] = of_te[:, T], of_te[:, E:], of_b
    return matrix

"""Sums over HEALPix pixels with a weight for each: Yᵀ W d and Yᵀ W Y, with Y the synthesis and Yᵀ its plain adjoint."""

import math
from collections.abc import Sequence
from functools import partial

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.alm import per_mode, resize_alm
from lenssim.sphere.ducc import ducc_adjoint, reserve_threads, synthesis
from lenssim.sphere.grid import Grid, gauss_legendre, thinned_grid
from lenssim.sphere.products import Transform, sky_fields
from lenssim.sphere.wigner import wigner_integral


def pixel_sum(maps: FloatArray, spin: int, lmax: int, threads: int = 1) -> ComplexArray:
    """Yᵀ of RING maps, one for spin 0 and otherwise two, in double precision and HEALPix's convention."""
    pixels = ducc0.healpix.Healpix_Base(math.isqrt(maps.shape[-1] // 12), "RING").sht_info()
    return ducc_adjoint(maps.astype(float, copy=False), spin, lmax, nthreads=reserve_threads(threads), **pixels)


class PixelWeights:
    """Yᵀ W Y up to `lmax`, for RING maps of the weights of T, Q and U.

    A product of two harmonics ends at 2·lmax, and so feels no more of W than that. The same sum is therefore made
    exactly on Gauss-Legendre rings, at a cost that does not depend on nside.
    """

    def __init__(self, weights: Sequence[FloatArray], lmax: int, threads: int = 1) -> None:
        self.lmax, self._grid, self._threads = lmax, thinned_grid(4 * lmax), threads
        t, q, u = weights
        self._alm, typical, least = {}, [], []
        for spin, values in ((0, t.astype(float)), (2, np.add(q, u, dtype=float) / 2)):
            self._alm[spin] = pixel_sum(values[None], 0, 2 * lmax, threads)
            typical.append(values @ values / (values.sum() or 1) * len(values) / (4 * np.pi))
            least.append(values.min() * len(values) / (4 * np.pi))
        # For each steradian, in T, E and B: the weight of the deeper parts of the sky, and the least of any part.
        self.typical, self.least = np.array(typical)[[0, 1, 1]], np.array(least)[[0, 1, 1]]
        self._maps = {spin: synthesis(alm, 0, self._grid, threads=threads).real for spin, alm in self._alm.items()}
        self._unequal = None
        if not np.array_equal(q, u):  # then Q + iU also gains its conjugate, times a field of spin 4
            difference = np.array([np.subtract(u, q, dtype=float) / 2, np.zeros(len(q))])
            self._unequal = synthesis(pixel_sum(difference, 4, 2 * lmax, threads), 4, self._grid, threads=threads)

    def __call__(self, skies: ComplexArray, transform: Transform) -> ComplexArray:
        """For (n, 3, nalm)."""
        result, unit = np.zeros_like(skies), np.ones(self.lmax + 1)
        for source, target in zip(sky_fields(skies, unit), sky_fields(result, unit), strict=True):
            transform.through_pixels(self._grid, [source], partial(self._weigh, source.spin), [target])
        return result

    def felt_by(self, power: FloatArray, spin: int, top: int, grid: Grid) -> FloatArray:
        """ψᵀ Yᵀ W Y ψ at each point, for the wavelet ψ of T (spin 0) or of Q and U (spin 2) around it.

        `power` is |Y ψ|² at the angles of `gauss_legendre(2 * top)` from the point, and ends at l = `top`.
        """
        theta, weight = gauss_legendre(2 * top)
        profile = wigner_integral(weight * power, 0, 0, theta, top)
        alm = resize_alm(self._alm[spin], top)
        return synthesis(alm * per_mode(profile, alm), 0, grid, threads=self._threads).real.clip(0)

    def release(self) -> None:
        """Free what only `felt_by` needs: as much as five skies."""
        self._alm.clear()

    def _weigh(self, spin: int, maps: FloatArray, points: slice) -> None:
        extra = None
        if spin and self._unequal is not None:
            extra = self._unequal[points] * (maps[0] - 1j * maps[1])
        maps *= self._maps[spin][points].astype(maps.dtype, copy=False)
        if extra is not None:
            maps += (extra.real, extra.imag)

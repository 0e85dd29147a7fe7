"""Exact lensing by one potential as a linear operator D, with its adjoint and its derivative by the potential."""

from typing import Any

import ducc0
import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, Precision
from lenssim.sphere.alm import alm_lmax, alm_size, per_mode, resize_alm
from lenssim.sphere.ducc import (
    analysis,
    deflected_angles,
    ducc_adjoint,
    ducc_synthesis,
    gradient_adjoint,
    gradient_map,
    real_pair,
    reserve_threads,
    synthesis,
)
from lenssim.sphere.grid import Grid
from lenssim.sphere.products import raising

_ACCURACY = {"single": 1e-4, "double": 1e-7}  # of ducc0's non-uniform transforms
_T, _P = slice(0, 1), slice(1, 3)


class Deflection:
    """D: a sky is read at n + ∇φ on the points of `grid`, its polarization is carried back, and the maps are analysed.

    Skies are (3, nalm), and come and go in double precision. Without `temperature`, their T is neither read nor made.
    """

    def __init__(
        self, phi: ComplexArray, grid: Grid, *, temperature: bool, precision: Precision = "double", threads: int = 1
    ) -> None:
        self._grid, self._threads, self._dtype = grid, reserve_threads(threads), COMPLEX[precision]
        self._rows = {0: _T, 2: _P} if temperature else {2: _P}  # by spin
        self.phi, self._lmax_phi = phi.astype(complex), alm_lmax(phi)  # angles need double precision
        self._deflects, self._accuracy = bool(phi.any()), _ACCURACY[precision]
        if self._deflects:
            offset = gradient_map(self.phi, grid, threads)
            pointing = deflected_angles(offset, grid, threads)
            self._offset = offset.astype(self._dtype, copy=False)
            self._rotation = pointing[:, 2].astype(self._offset.real.dtype)
            self._points: dict[str, Any] = {"loc": pointing[:, :2], "epsilon": self._accuracy, "nthreads": threads}

    def __call__(self, sky: ComplexArray, lmax: int) -> ComplexArray:
        """The lensed sky, up to `lmax`."""
        lensed = np.zeros((3, alm_size(lmax)), complex)
        for spin, rows in self._rows.items():
            if self._deflects:
                lensed[rows] = analysis(self._remapped(sky[rows], spin), spin, self._grid, lmax, threads=self._threads)
            else:
                lensed[rows] = resize_alm(sky[rows], lmax)
        return lensed

    def adjoint(self, sky: ComplexArray, lmax: int) -> ComplexArray:
        """Dᵀ of a sky, up to `lmax`: the same steps in reverse. It is neither the inverse of D, nor lensing by −φ."""
        if not self._deflects:
            return self(sky, lmax)
        result = np.zeros((3, alm_size(lmax)), complex)
        for spin, rows in self._rows.items():
            values = self._map(sky[rows], spin)
            values *= np.repeat((self._grid.weight / self._grid.nphi).astype(values.real.dtype), self._grid.nphi)
            if spin:
                ducc0.misc.lensing_rotate(values, self._rotation, -spin, self._threads)
            maps = real_pair(values) if spin else values[None]
            alm = ducc_adjoint(maps, spin, lmax, **self._points)
            result[rows] = -alm if spin else alm
        return result

    def derivative(self, weighted: ComplexArray, sky: ComplexArray) -> ComplexArray:
        """The derivative by φ_LM of ⟨weighted, D sky⟩: the quadratic estimator, with its gradient leg remapped."""
        lmax, of_p = alm_lmax(sky), self._map(weighted[_P], 2)

        def leg(rows: slice, ladder: Any, spin: int) -> ComplexArray:
            return np.asarray(self._remapped(sky[rows] * per_mode(ladder, sky), spin))

        # The change for a small step along θ, plus i times that along φ.
        vector = of_p * leg(_P, raising(-2, lmax) / 2, 1).conj() - of_p.conj() * leg(_P, raising(2, lmax) / 2, 3)
        if 0 in self._rows:
            vector -= self._map(weighted[_T], 0) * leg(_T, raising(0, lmax), 1)
        if self._deflects and np.mean(np.abs(self._offset) ** 2) > self._accuracy:
            vector += self._terms_of_sphere(vector, of_p, sky)
        return gradient_adjoint(vector, self._grid, self._lmax_phi, self._threads).astype(complex)

    def _terms_of_sphere(self, vector: ComplexArray, weighted_p: ComplexArray, sky: ComplexArray) -> ComplexArray:
        """What the derivative's `vector` lacks, which is of the order of the squared deflection.

        On a sphere, turning a geodesic moves its end by less than on a plane, and rotates what it carries.
        """
        length = np.maximum(np.abs(self._offset), 1e-15)
        sideways = 1j * self._offset / length
        turned = (weighted_p * self._remapped(sky[_P], 2).conj()).imag
        across = (vector * sideways.conj()).real
        return np.asarray(
            sideways * ((np.sin(length) / length - 1) * across + 4 * np.sin(length / 2) ** 2 / length * turned)
        )

    def _map(self, alm: ComplexArray, spin: int) -> Any:
        return synthesis(alm.astype(self._dtype), spin, self._grid, threads=self._threads)

    def _remapped(self, alm: ComplexArray, spin: int) -> Any:
        """The map that `synthesis` gives of these rows, read at the deflected points and carried back."""
        if not self._deflects:
            return self._map(alm, spin)
        if spin == 0:
            return ducc_synthesis(alm.astype(self._dtype), spin, **self._points)[0]
        both, values = np.zeros((2, alm.shape[-1]), self._dtype), np.empty(self._grid.npix, self._dtype)
        both[: len(alm)] = -alm
        ducc_synthesis(both, spin, map=real_pair(values), **self._points)
        ducc0.misc.lensing_rotate(values, self._rotation, spin, self._threads)
        return values

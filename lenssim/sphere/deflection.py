"""Exact lensing by one potential as a linear operator D, with its adjoint and its derivative by the potential."""

from typing import Any

import ducc0
import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, Precision
from lenssim.sphere.alm import alm_lmax, alm_size, per_mode
from lenssim.sphere.ducc import analysis, ducc_adjoint, ducc_synthesis, real_pair, reserve_threads, synthesis
from lenssim.sphere.grid import Grid, thinned_grid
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
        offset = _gradient(self.phi, grid, threads)
        pointing = ducc0.misc.get_deflected_angles(
            **grid.geometry, deflect=real_pair(offset).T, calc_rotation=True, nthreads=threads
        )
        self._offset = offset.astype(self._dtype, copy=False)
        self._rotation = pointing[:, 2].astype(self._offset.real.dtype)
        self._points = {"loc": pointing[:, :2], "epsilon": _ACCURACY[precision], "nthreads": threads}

    def __call__(self, sky: ComplexArray, lmax: int) -> ComplexArray:
        """The lensed sky, up to `lmax`."""
        lensed = np.zeros((3, alm_size(lmax)), complex)
        for spin, rows in self._rows.items():
            lensed[rows] = analysis(self._remapped(sky[rows], spin), spin, self._grid, lmax, threads=self._threads)
        return lensed

    def adjoint(self, sky: ComplexArray, lmax: int) -> ComplexArray:
        """Dᵀ of a sky, up to `lmax`: the same steps in reverse. It is neither the inverse of D, nor lensing by −φ."""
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
        # On a sphere, turning a geodesic moves its end by less than on a plane, and rotates what it carries.
        length = np.maximum(np.abs(self._offset), 1e-15)
        sideways = 1j * self._offset / length
        turned = (of_p * self._remapped(sky[_P], 2).conj()).imag
        across = (vector * sideways.conj()).real
        vector += sideways * ((np.sin(length) / length - 1) * across + 4 * np.sin(length / 2) ** 2 / length * turned)
        gradient = analysis(vector, 1, self._grid, self._lmax_phi, threads=self._threads)[0].astype(complex)
        return np.asarray(gradient * per_mode(-raising(0, self._lmax_phi), gradient))

    def _map(self, alm: ComplexArray, spin: int) -> Any:
        return synthesis(alm.astype(self._dtype), spin, self._grid, threads=self._threads)

    def _remapped(self, alm: ComplexArray, spin: int) -> Any:
        """The map that `synthesis` gives of these rows, read at the deflected points and carried back."""
        if spin == 0:
            return ducc_synthesis(alm.astype(self._dtype), spin, **self._points)[0]
        both, values = np.zeros((2, alm.shape[-1]), self._dtype), np.empty(self._grid.npix, self._dtype)
        both[: len(alm)] = -alm
        ducc_synthesis(both, spin, map=real_pair(values), **self._points)
        ducc0.misc.lensing_rotate(values, self._rotation, spin, self._threads)
        return values


class FirstOrderB:
    """The B modes that lensing by φ makes of E to first order, as a linear operator on (nalm) up to `lmax`."""

    def __init__(self, phi: ComplexArray, lmax: int, precision: Precision, threads: int) -> None:
        self._lmax, self._threads, self._dtype = lmax, threads, COMPLEX[precision]
        self._grid = thinned_grid(2 * lmax + alm_lmax(phi))
        self._offset = _gradient(phi.astype(self._dtype), self._grid, threads)
        self._ladders = {1: raising(-2, lmax) / 2, 3: -raising(2, lmax) / 2}  # by the spin of the derivative of E

    def __call__(self, e_modes: ComplexArray) -> ComplexArray:
        e_modes = e_modes.astype(self._dtype)[None]
        lowered, raised = (
            synthesis(e_modes * per_mode(ladder, e_modes), spin, self._grid, threads=self._threads)
            for spin, ladder in self._ladders.items()
        )
        change = self._offset * lowered + self._offset.conj() * raised
        return np.asarray(analysis(change, 2, self._grid, self._lmax, threads=self._threads)[1])

    def adjoint(self, b_modes: ComplexArray) -> ComplexArray:
        change = synthesis(np.array([0 * b_modes, b_modes], self._dtype), 2, self._grid, threads=self._threads)
        total = np.zeros_like(b_modes)
        for (spin, ladder), offset in zip(self._ladders.items(), (self._offset.conj(), self._offset), strict=True):
            gradient, _ = analysis(offset * change, spin, self._grid, self._lmax, threads=self._threads)
            total += gradient * per_mode(ladder, gradient)
        return total


def _gradient(phi: ComplexArray, grid: Grid, threads: int) -> ComplexArray:
    """The map of ∇φ: its component along θ, plus i times that along φ."""
    return synthesis((phi * per_mode(-raising(0, alm_lmax(phi)), phi))[None], 1, grid, threads=threads)

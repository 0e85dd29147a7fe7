"""The B modes that φ makes of E to first order, as linear operators on E or on φ, with their adjoints.

Both are approximations inside solves, so they take any grid. They work in the precision of the field that is fixed.
"""

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.alm import alm_lmax, per_mode
from lenssim.sphere.ducc import analysis, gradient_adjoint, gradient_map, synthesis
from lenssim.sphere.grid import Grid
from lenssim.sphere.products import raising


class BFromE:
    """B up to `lmax` from E up to `lmax`, for one potential."""

    def __init__(self, phi: ComplexArray, grid: Grid, lmax: int, threads: int) -> None:
        self._grid, self._lmax, self._threads = grid, lmax, threads
        self._offset = gradient_map(phi, grid, threads)

    def __call__(self, e_modes: ComplexArray) -> ComplexArray:
        lowered, raised = _derivatives(e_modes.astype(self._offset.dtype), self._grid, self._threads)
        return _b_modes(self._offset, lowered, raised, self._grid, self._lmax, self._threads)

    def adjoint(self, b_modes: ComplexArray) -> ComplexArray:
        change = _map_of_b(b_modes.astype(self._offset.dtype), self._grid, self._threads)
        total = np.zeros(len(b_modes), self._offset.dtype)
        for (spin, ladder), offset in zip(
            _ladders(self._lmax).items(), (self._offset.conj(), self._offset), strict=True
        ):
            gradient, _ = analysis(offset * change, spin, self._grid, self._lmax, threads=self._threads)
            total += gradient * per_mode(ladder, gradient)
        return total


class BFromPotential:
    """B from φ up to `lmax_phi`, for one set of E modes, and as far in l as they go."""

    def __init__(self, e_modes: ComplexArray, grid: Grid, lmax_phi: int, threads: int) -> None:
        self._grid, self._lmax, self._lmax_phi, self._threads = grid, alm_lmax(e_modes), lmax_phi, threads
        self._lowered, self._raised = _derivatives(e_modes, grid, threads)

    def __call__(self, phi: ComplexArray) -> ComplexArray:
        offset = gradient_map(phi.astype(self._raised.dtype), self._grid, self._threads)
        return _b_modes(offset, self._lowered, self._raised, self._grid, self._lmax, self._threads)

    def adjoint(self, b_modes: ComplexArray) -> ComplexArray:
        change = _map_of_b(b_modes.astype(self._raised.dtype), self._grid, self._threads)
        vector = change * self._lowered.conj() + change.conj() * self._raised
        return gradient_adjoint(vector, self._grid, self._lmax_phi, self._threads)


def _ladders(lmax: int) -> dict[int, FloatArray]:
    """The factors in l that give the two derivatives of a polarization map, by their spin."""
    return {1: raising(-2, lmax) / 2, 3: -raising(2, lmax) / 2}


def _derivatives(e_modes: ComplexArray, grid: Grid, threads: int) -> list[ComplexArray]:
    """The maps of those derivatives, of spin 1 and spin 3."""
    return [
        synthesis((e_modes * per_mode(ladder, e_modes))[None], spin, grid, threads=threads)
        for spin, ladder in _ladders(alm_lmax(e_modes)).items()
    ]


def _b_modes(
    offset: ComplexArray, lowered: ComplexArray, raised: ComplexArray, grid: Grid, lmax: int, threads: int
) -> ComplexArray:
    """The B modes of ∇φ · ∇P, from the maps of ∇φ and of the two derivatives of P."""
    return np.asarray(analysis(offset * lowered + offset.conj() * raised, 2, grid, lmax, threads=threads)[1])


def _map_of_b(b_modes: ComplexArray, grid: Grid, threads: int) -> ComplexArray:
    return 1j * synthesis(b_modes[None], 2, grid, threads=threads)

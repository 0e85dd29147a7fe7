"""The Wiener filter of a cut sky with uneven noise: (S⁻¹ + B Yᵀ N⁻¹ Y B) X = B Yᵀ N⁻¹ d."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, Precision
from lenssim.errors import ConvergenceError, InputError
from lenssim.estimators.conjugate_gradients import conjugate_gradients
from lenssim.estimators.dense_inverse import DenseInverse
from lenssim.estimators.preconditioner import DataFields, Wavelets
from lenssim.sky.gaussian import cholesky_factor
from lenssim.sphere.alm import alm_ell, alm_size, mixed
from lenssim.sphere.products import Transform
from lenssim.sphere.sizes import HIGHEST_DENSE_LMAX, skies_solved_at_once
from lenssim.sphere.transforms import choose_transform, make_transform
from lenssim.sphere.weighting import PixelWeights, pixel_sum
from lenssim.theory.spectra import Spectra, T, cmb_rows

MAX_ITERATIONS = 1000
_DENSE_SIGNAL, _DENSE_CONTRAST = 1e5, 1e3
_UNSEEN = -1e30  # healpy marks missing pixels below this


def wiener_filter(
    maps: ArrayLike,
    signal: Spectra,
    inverse_variance: ArrayLike,
    *,
    beam: ArrayLike | None = None,
    lmax: int,
    tolerance: float = 1e-5,
    max_iterations: int = MAX_ITERATIONS,
    threads: int = 1,
    progress: Callable[[float], None] | None = None,
) -> ComplexArray:
    """The most probable T, E and B, given maps that are masked and have uneven noise.

    The monopole and dipole of T are projected out.

    Parameters
    ----------
    maps : real array, (..., 3, npix)
        HEALPix maps of T, Q and U in µK, in RING order. Several skies in one call share their work.
    signal : Spectra
        The spectra of the sky, without beam or noise.
    inverse_variance : real array, (3, npix)
        That of each pixel's noise in µK⁻², with 0 where the pixel is masked.
    beam : real array, optional
        b_l from l = 0, with any pixel window. Default: none.
    lmax : int
        The highest l of the result.
    tolerance : float
        A sky is iterated until its preconditioned residual is within this share of the solution in every band of l.
    max_iterations : int
        After so many, an InputError gives the residual that was reached.
    threads : int
        How many threads the transforms use.
    progress : callable, optional
        Is called with the fraction of the work that is done.

    Returns
    -------
    complex array, (..., 3, nalm)
        T, E and B in µK, without the beam.

    Examples
    --------
    >>> cl = lenssim.read_spectra("planck-2018", kind="lensed", lmax=16)
    >>> maps = hp.synfast([cl.tt, cl.ee, cl.bb, cl.te], nside=8, new=True)
    >>> weights = np.ones((3, 768)) * (np.arange(768) < 600)  # the south is masked
    >>> lenssim.wiener_filter(maps, cl, weights, lmax=16).shape
    (3, 153)
    """
    maps, weights = np.asarray(maps), np.asarray(inverse_variance)
    _check_maps(maps, weights, lmax)
    if not (isinstance(tolerance, float) and 0 < tolerance < 1):
        raise InputError(f"tolerance = {tolerance!r} is out of range. Give a number between 0 and 1, such as 1e-5.")
    if not (isinstance(max_iterations, int) and max_iterations > 0):
        raise InputError(f"max_iterations = {max_iterations!r} is out of range. Give a whole number from 1.")
    name = choose_transform("single", lmax, batch=True)
    precision: Precision = "single" if name == "batched" else "double"
    model = _checked_model(signal, beam, lmax)
    solver = WienerFilter(*model, list(weights), make_transform(name, threads), precision, threads)
    places, size = list(np.ndindex(maps.shape[:-2])), skies_solved_at_once(lmax)
    result = np.zeros((len(places), 3, alm_size(lmax)), complex)
    for first in range(0, len(places), size):
        group = places[first : first + size]
        result[first : first + size] = solver.solve(
            np.array([weighted_sum(maps[place], list(weights), lmax, threads) for place in group]),
            lambda fraction: progress and progress((first + fraction * len(group)) / len(places)),  # noqa: B023
            remedy="Raise max_iterations or tolerance. If the signal is far above the noise at lmax, raise lmax, or "
            "add the power beyond it to the pixels' variance.",
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
    result[..., alm_ell(lmax) < 2] = 0
    return result.reshape(*maps.shape[:-1], alm_size(lmax))


def weighted_sum(maps: FloatArray, weights: Sequence[FloatArray], lmax: int, threads: int) -> ComplexArray:
    """Yᵀ N⁻¹ d for one sky. Masked pixels may hold anything."""
    parts = []
    for spin, rows in ((0, [0]), (2, [1, 2])):
        weighted = np.zeros((len(rows), maps.shape[-1]))
        for target, row in zip(weighted, rows, strict=True):
            np.multiply(maps[row], weights[row], out=target, where=weights[row] > 0, dtype=float)
            if not np.isfinite(target.sum()) or maps[row].min(where=weights[row] > 0, initial=0) < _UNSEEN:
                raise InputError(
                    f"The {'TQU'[row]} map is NaN, infinite or UNSEEN in pixels that are not masked. Mask them too."
                )
        parts.append(pixel_sum(weighted, spin, lmax, threads))
    return np.concatenate(parts)


class WienerFilter:
    """Solves for y in X = S^½ y, whose matrix is 1 + S^½ᵀ B Yᵀ N⁻¹ Y B S^½, so that S may be singular.

    The monopole and dipole of T are solved for too, without the 1: an infinite variance projects them out.
    """

    def __init__(
        self,
        signal: Spectra,
        beam: FloatArray,
        inverse_variance: Sequence[FloatArray],
        transform: Transform,
        precision: Precision,
        threads: int,
    ) -> None:
        lmax = len(beam) - 1
        self.weights = PixelWeights(inverse_variance, lmax, threads)
        self._dtype, self._transform, self._exact = COMPLEX[precision], transform, make_transform("ducc0", threads)
        self._root = cholesky_factor(signal.up_to(lmax))
        self.beam = np.concatenate([[1, 1], beam[2:]])
        self._root[..., :2] = 0
        self._root[T, T, :2] = self._root[T, T, :6].max() or 1.0
        self._observed = self._root * self.beam
        self._preconditioner = _preconditioner(self._observed, self.weights)
        if isinstance(self._preconditioner, DenseInverse):  # such a matrix is beyond single precision
            self._dtype, self._transform = np.complex128, self._exact
        self.weights.release()
        self._free = np.flatnonzero(alm_ell(lmax) < 2)
        self._bands = np.searchsorted([2, *(8 * 2 ** np.arange(0, 12, 0.5))], alm_ell(lmax), "right").astype(np.int8)

    def solve(
        self,
        weighted: ComplexArray,
        progress: Callable[[float], object],
        *,
        remedy: str,
        tolerance: float,
        max_iterations: int = MAX_ITERATIONS,
    ) -> ComplexArray:
        """X, with the fitted monopole and dipole, from Yᵀ N⁻¹ d as (n, 3, nalm), which is used up."""
        targets = mixed(weighted, self._observed.swapaxes(0, 1), out=weighted)
        solves = conjugate_gradients(self, targets, self._dtype, tolerance, max_iterations, progress)
        for row, solve in zip(weighted, solves, strict=True):
            if not solve.error <= tolerance:
                raise ConvergenceError(
                    f"The optimal filter did not converge: after {solve.iterations} iterations its residual is "
                    f"{solve.error:.1e} of the solution, and the tolerance is {tolerance:g}. {remedy}"
                )
            row[:] = solve.solution
        return mixed(weighted, self._root, out=weighted)

    def weigh(self, skies: ComplexArray) -> ComplexArray:
        """Yᵀ N⁻¹ Y, in the precision of `skies`."""
        return self.weights(skies, self._transform if skies.dtype == self._dtype else self._exact)

    def apply(self, skies: ComplexArray) -> ComplexArray:
        result = self.weigh(mixed(skies, self._observed))
        mixed(result, self._observed.swapaxes(0, 1), out=result)
        free = result[:, T, self._free]
        result += skies
        result[:, T, self._free] = free
        return result

    def precondition(self, residuals: ComplexArray) -> ComplexArray:
        return self._preconditioner(residuals, self._transform)

    def error(self, correction: ComplexArray, solution: ComplexArray) -> float:
        """The worst ratio of rms over bands of l. A band with next to no solution is held to a share of the whole."""
        modes = np.bincount(self._bands)
        change, power = (np.bincount(self._bands, (np.abs(x) ** 2).sum(axis=0)) for x in (correction, solution))
        least = (1e-4 * power[1:].sum() + 1e-12 * power[0]) * modes / modes.sum()
        return math.sqrt((change / np.maximum(power, least))[1:].max())


def _preconditioner(root: FloatArray, weights: PixelWeights) -> Wavelets | DenseInverse:
    """Wavelets, unless the signal at lmax is too far above uneven noise for them and the whole matrix is small."""
    fields = DataFields(root, weights)
    too_deep = (fields.edge > _DENSE_SIGNAL) & (fields.contrast > _DENSE_CONTRAST)
    if fields.lmax <= HIGHEST_DENSE_LMAX and too_deep.any():
        with suppress(np.linalg.LinAlgError):  # beyond double precision too, which the solve will report
            return DenseInverse(root, weights)
    return Wavelets(fields)


def _check_maps(maps: FloatArray, weights: FloatArray, lmax: int) -> None:
    nside = math.isqrt(maps.shape[-1] // 12) if maps.ndim else 0
    if maps.shape[-2:] != (3, 12 * nside**2) or maps.dtype.kind not in "fiu" or not nside:
        raise InputError(
            f"maps holds {maps.dtype} of shape {maps.shape}, but T, Q, U need real (..., 3, 12 nside²). "
            "For a field that is missing, give zeros, and zeros in inverse_variance."
        )
    if weights.shape != maps.shape[-2:] or weights.dtype.kind not in "fiu":
        raise InputError(
            f"inverse_variance holds {weights.dtype} of shape {weights.shape}, but the maps need {maps.shape[-2:]}. "
            "Give one real row for each of T, Q and U."
        )
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError(
            f"inverse_variance runs from {weights.min():g} to {weights.max():g}. "
            "Give finite, positive values, and 0 where a pixel is masked."
        )
    if not (isinstance(lmax, int | np.integer) and 2 <= lmax < 4 * nside):
        raise InputError(
            f"lmax = {lmax!r} is out of range. At nside {nside}, give a whole number from 2 to {4 * nside - 1}."
        )


def _checked_model(signal: Spectra, beam: ArrayLike | None, lmax: int) -> tuple[Spectra, FloatArray]:
    if not isinstance(signal, Spectra):
        raise InputError(f"signal is a {type(signal).__name__}. Give lenssim.Spectra(tt=..., ee=..., ...).")
    if signal.lmax < lmax or not np.isfinite(cmb_rows(signal.up_to(lmax))).all():
        raise InputError(
            f"signal is infinite or missing somewhere up to lmax = {lmax}. Give longer spectra, without noise."
        )
    values = np.ones(lmax + 1) if beam is None else np.asarray(beam)
    if values.ndim != 1 or len(values) <= lmax or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError(
            f"beam holds {values.dtype} of shape {values.shape}. Give a finite b_l from 0 to at least lmax = {lmax}."
        )
    return signal, values[: lmax + 1].astype(float)

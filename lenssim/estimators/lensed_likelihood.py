"""The likelihood of a sky at a given φ: χ² = dᵀ Cov⁻¹ d, with Cov = B D S Dᵀ B + N, and its gradient.

S holds the unlensed spectra, D is lensing by φ, B the beam, and N all that is not lensed. An even sky and a masked one
each solve for χ² in the way that suits them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from lenssim.arrays import BoolArray, ComplexArray, FloatArray, Precision, inverse, resized
from lenssim.errors import ConvergenceError
from lenssim.estimators.conjugate_gradients import dot
from lenssim.estimators.preconditioner import DataFields, Wavelets
from lenssim.estimators.wiener import weighted_sum
from lenssim.sky.gaussian import cholesky_factor
from lenssim.sphere.alm import alm_lmax, mixed, pair_spectra, per_mode, resize_alm
from lenssim.sphere.deflection import Deflection, FirstOrderB
from lenssim.sphere.ducc import DuccTransform
from lenssim.sphere.grid import thinned_grid
from lenssim.sphere.weighting import PixelWeights
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.delensing import lensing_b
from lenssim.theory.iterated import lensed_spectra
from lenssim.theory.spectra import B, E, Spectra, T, field_covariance

MAX_ITERATIONS = 2000

_Operator = Callable[[ComplexArray], ComplexArray]


class SkyFit(NamedTuple):
    """A sky's χ² at one φ, with X̄ = B Cov⁻¹ d and the Wiener-filtered unlensed sky, each (3, nalm).

    `solution` is what conjugate gradients solved for in so many `iterations`, and what the next fit can start from.
    """

    chi_squared: float
    filtered: ComplexArray
    unlensed: ComplexArray
    solution: ComplexArray
    iterations: int


class SkyModel(Protocol):
    """How a survey sees the sky. It measures so many `values`."""

    unlensed: Spectra
    values: int

    def data(self, observed: Any, /) -> Any:
        """What `fit` needs of one sky, from the form in which the survey gives it."""

    def lens(self, phi: ComplexArray) -> Deflection: ...

    def fit(self, data: Any, lens: Deflection, accuracy: float, start: SkyFit | None = None) -> SkyFit:
        """The fit at the potential of `lens`, with a χ² that is off by about `accuracy`."""


class EvenSky:
    """The whole sky, with the beam undone. `rest` has the spectra N, and `used` the multipoles that count, (T E B, l).

    It solves Cov X̄ = d. A solve for the unlensed sky takes many times the iterations, since the data end sharply in l.
    """

    def __init__(self, unlensed: Spectra, rest: Spectra, used: BoolArray, precision: Precision, threads: int) -> None:
        self.unlensed, self._lmax, self._precision, self._threads = unlensed, used.shape[-1] - 1, precision, threads
        self.values = int(np.sum(used * (2 * np.arange(self._lmax + 1) + 1)))
        self._used, both_used = used * 1.0, used[:, None] & used
        self._signal, self._rest = _matrix(unlensed), np.where(both_used, _matrix(rest), 0)
        self._mean = self._rest + both_used * _matrix(lensed_spectra(unlensed, unlensed.pp, self._lmax))
        self._e_filter = 1 - self._rest[E, E] * inverse(self._mean[E, E]) - ~used[E]

    def data(self, sky: ComplexArray) -> ComplexArray:
        """The multipoles that count, of an observed sky (3, nalm)."""
        return np.asarray(sky.astype(complex) * per_mode(self._used, sky))

    def lens(self, phi: ComplexArray) -> Deflection:
        return _lens(phi, self.unlensed, self._lmax, self._precision, self._threads)

    def fit(self, data: ComplexArray, lens: Deflection, accuracy: float, start: SkyFit | None = None) -> SkyFit:
        def unlensed(filtered: ComplexArray) -> ComplexArray:
            return _mix(self._signal, lens.adjoint(filtered, self.unlensed.lmax))

        def covariance(filtered: ComplexArray) -> ComplexArray:
            return self.data(lens(unlensed(filtered), self._lmax)) + _mix(self._rest, filtered)

        guess = start.solution if start else None
        solved, chi_squared, iterations = _solved(covariance, self._preconditioner(lens.phi), data, guess, accuracy)
        return SkyFit(chi_squared, solved, unlensed(solved), solved, iterations)

    def _preconditioner(self, phi: ComplexArray) -> _Operator:
        """About Cov⁻¹: once B is delensed with the observed E, the sky is nearly isotropic."""
        lmax, ee, pp = self._lmax, self.unlensed.ee, pair_spectra(phi, phi)
        lmax_phi = min(alm_lmax(phi), lmax)
        lensing_b_of = FirstOrderB(resize_alm(phi, lmax_phi), lmax, self._precision, self._threads)
        known_e = ee * resized(self._e_filter, len(ee) - 1)
        left = lensing_b(ee, pp, lmax) - lensing_b(known_e, pp[: lmax_phi + 1], lmax)
        delensed = self._mean.copy()
        delensed[B, B] = self._rest[B, B] + self._used[B] * (self.unlensed.bb[: lmax + 1] + left.clip(0))
        weights = np.linalg.pinv(delensed.T, rtol=1e-14).T

        def precondition(residual: ComplexArray) -> ComplexArray:
            sky, e_filter = residual.copy(), per_mode(self._e_filter, residual)
            sky[B] -= lensing_b_of(e_filter * sky[E])
            weighted = _mix(weights, sky)
            weighted[E] -= e_filter * lensing_b_of.adjoint(weighted[B])
            return weighted

        return precondition


class WeightedMaps(NamedTuple):
    """Yᵀ W d, as (3, nalm), and dᵀ W d, for maps d and the weights W of their pixels."""

    sky: ComplexArray
    square: float


class MaskedSky:
    """HEALPix maps of T, Q and U, whose pixels have independent noise of `inverse_variance`, which is 0 under a mask.

    `extra` has the spectra F of the rest of N, with the beam. A multipole is left out by giving it much power there.
    χ² is the least of |x|² + (d − R x)ᵀ W (d − R x), with R = [B D S^½, F^½] and six rows of unknowns x.
    """

    def __init__(
        self, unlensed: Spectra, beams: FloatArray, extra: Spectra, inverse_variance: Sequence[FloatArray], threads: int
    ) -> None:
        self.unlensed, self.inverse_variance, self._beams = unlensed, inverse_variance, beams
        self.values = sum(int(np.count_nonzero(pixels)) for pixels in inverse_variance)
        self._lmax, self._threads, self._transform = beams.shape[-1] - 1, threads, DuccTransform(threads)
        self._root, self._extra = cholesky_factor(unlensed), cholesky_factor(extra)
        self._weights = PixelWeights(inverse_variance, self._lmax, threads)
        # Without lensing, the data see three combinations of the unknowns, which the optimal filter's wavelets suit.
        both = np.concatenate([resized(self._root, self._lmax) * beams[:, None], self._extra], axis=1)
        power = np.einsum("Xul,Yul->XYl", both, both)
        root = cholesky_factor(Spectra(tt=power[T, T], ee=power[E, E], bb=power[B, B], te=power[T, E]))
        self._wavelets = Wavelets(DataFields(root, self._weights))
        self._weights.release()
        self._seen = resized(np.einsum("lfX,Xul->ful", np.linalg.pinv(np.moveaxis(root, -1, 0)), both), unlensed.lmax)
        # The others reach the data only as lensing moves them to other multipoles.
        unseen = np.eye(6)[..., None] - np.einsum("ful,fvl->uvl", self._seen, self._seen)
        gains = np.eye(6)[..., None].repeat(unlensed.lmax + 1, axis=-1)
        noise = np.array([extra.tt, extra.ee, extra.bb]) * self._weights.typical[:, None] + 1
        gains[:3, :3] = _mean_gains(unlensed, beams**2 * self._weights.typical[:, None] / noise)
        self._of_unseen = np.einsum("uvl,vwl,wxl->uxl", unseen, gains, unseen)

    def data(self, maps: FloatArray) -> WeightedMaps:
        """The weighted sums of maps of T, Q and U. Masked pixels may hold anything."""
        pairs = zip(maps, self.inverse_variance, strict=True)
        square = sum(float(values[weight > 0].astype(float) ** 2 @ weight[weight > 0]) for values, weight in pairs)
        return WeightedMaps(weighted_sum(maps, self.inverse_variance, self._lmax, self._threads), square)

    def with_sky_added(self, data: WeightedMaps, sky: ComplexArray) -> WeightedMaps:
        """The weighted sums of the maps plus a sky, (3, nalm), that holds its beam."""
        weighted = self._weigh(sky)
        return WeightedMaps(data.sky + weighted, data.square + dot(sky, 2 * data.sky + weighted))

    def lens(self, phi: ComplexArray) -> Deflection:
        return _lens(phi, self.unlensed, self._lmax, "double", self._threads)

    def observed(self, unknowns: ComplexArray, lens: Deflection) -> ComplexArray:
        """R x: the sky (3, nalm) that the survey sees, without the noise of its pixels."""
        sky = lens(_mix(self._root, unknowns[:3]), self._lmax)
        return np.asarray(sky * per_mode(self._beams, sky) + _mix(self._extra, unknowns[3:]))

    def fit(self, data: WeightedMaps, lens: Deflection, accuracy: float, start: SkyFit | None = None) -> SkyFit:
        def curvature(unknowns: ComplexArray) -> ComplexArray:
            return unknowns + self._adjoint(self._weigh(self.observed(unknowns, lens)), lens)

        target, guess = self._adjoint(data.sky, lens), start.solution if start else None
        # X̄ magnifies the errors of x by the signal to noise, and so does the plain residual.
        solved, explained, iterations = _solved(
            curvature, self._precondition, target, guess, accuracy, by_plain_residual=True
        )
        residual = data.sky - self._weigh(self.observed(solved, lens))
        filtered = residual * per_mode(self._beams, residual)
        return SkyFit(data.square - explained, filtered, _mix(self._root, solved[:3]), solved, iterations)

    def _adjoint(self, sky: ComplexArray, lens: Deflection) -> ComplexArray:
        unlensed = lens.adjoint(sky * per_mode(self._beams, sky), self.unlensed.lmax)
        of_extra = resize_alm(_mix(self._extra.swapaxes(0, 1), sky), self.unlensed.lmax)
        return np.concatenate([_mix(self._root.swapaxes(0, 1), unlensed), of_extra])

    def _weigh(self, sky: ComplexArray) -> ComplexArray:
        return np.asarray(self._weights(sky[None], self._transform)[0])

    def _precondition(self, residual: ComplexArray) -> ComplexArray:
        seen = _mix(self._seen[..., : self._lmax + 1], residual)
        solved = self._wavelets(seen[None], self._transform)[0]
        return _mix(self._seen.swapaxes(0, 1), solved) + _mix(self._of_unseen, residual)


def likelihood_gradient(fit: SkyFit, lens: Deflection) -> ComplexArray:
    """g = −½ ∂χ²/∂φ_LM."""
    return lens.derivative(fit.filtered, fit.unlensed)


def adjoint_error(fit: SkyFit, lens: Deflection) -> float:
    """The relative difference of ⟨X̄, D X⟩ and ⟨Dᵀ X̄, X⟩ for the fit's two skies, which is rounding if Dᵀ is right."""
    forward = dot(fit.filtered, lens(fit.unlensed, alm_lmax(fit.filtered)))
    return abs(dot(lens.adjoint(fit.filtered, alm_lmax(fit.unlensed)), fit.unlensed) / forward - 1)


def _lens(phi: ComplexArray, unlensed: Spectra, lmax: int, precision: Precision, threads: int) -> Deflection:
    """Lensing by φ of skies with these spectra, on a grid that is exact up to `lmax` to first order in φ."""
    grid = thinned_grid(unlensed.lmax + alm_lmax(phi) + lmax)
    return Deflection(phi, grid, temperature=bool(unlensed.tt.any()), precision=precision, threads=threads)


def _solved(
    matrix: _Operator,
    precondition: _Operator,
    target: ComplexArray,
    guess: ComplexArray | None,
    accuracy: float,
    *,
    by_plain_residual: bool = False,
) -> tuple[ComplexArray, float, int]:
    """The x for which matrix(x) = target, the product of x and target to about `accuracy`, and the iterations.

    `by_plain_residual` holds the square of the residual itself to `accuracy`, and not the preconditioned one.
    """
    solution = np.zeros_like(target) if guess is None else guess.copy()
    residual = target.copy() if guess is None else target - matrix(guess)
    direction = precondition(residual)
    excess = dot(residual, direction)
    for iteration in range(MAX_ITERATIONS):
        if (error := dot(residual, residual) if by_plain_residual else abs(excess)) <= accuracy:
            return solution, dot(solution, target + residual), iteration  # whose error is of second order
        image = matrix(direction)
        step = excess / dot(direction, image)
        solution += step * direction
        residual -= step * image
        correction = precondition(residual)
        before, excess = excess, dot(residual, correction)
        direction = correction + excess / before * direction
    raise ConvergenceError(
        f"MAP did not converge: after {MAX_ITERATIONS} iterations of its filter, χ² is off by {error:.1e}, and "
        f"{accuracy:.1e} is needed. Run a new campaign with more noise, or less contrast in depth."
    )


def _matrix(spectra: Spectra) -> FloatArray:
    """The covariance of T, E and B, as (3, 3, l)."""
    return field_covariance(spectra)[:3, :3]


def _mix(matrix: FloatArray, fields: ComplexArray) -> ComplexArray:
    """A matrix (row, field, l) times fields (field, nalm), up to the matrix's last l."""
    return np.asarray(mixed(fields[None], matrix)[0])


def _mean_gains(unlensed: Spectra, weights: FloatArray) -> FloatArray:
    """The inverse of the mean of 1 + S^½ᵀ Dᵀ W D S^½ over potentials, (3, 3, l), for weights W as (T E B, l).

    Lensing smooths the weights as it does a spectrum, and carries them past their last l.
    """
    tt, ee, bb = resized(weights, unlensed.lmax)
    smoothed = as_rows(lensed(of_fields(Spectra(tt=tt, ee=ee, bb=bb)), unlensed.pp, unlensed.lmax))[:3].clip(0)
    root = cholesky_factor(unlensed)
    return np.moveaxis(np.linalg.inv(np.eye(3) + np.einsum("Xul,Xl,Xvl->luv", root, smoothed, root)), 0, -1)

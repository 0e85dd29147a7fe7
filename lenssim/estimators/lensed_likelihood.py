"""The likelihood of a sky at a given φ: χ² = dᵀ Cov⁻¹ d, with Cov = B D S Dᵀ B + N, and its gradient.

S holds the unlensed spectra, D is lensing by φ, B the beam, and N all that is not lensed. An even sky and a masked one
each solve for χ² in the way that suits them.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from lenssim.arrays import BoolArray, ComplexArray, FloatArray, Precision, inverse, resized
from lenssim.estimators.conjugate_gradients import dot
from lenssim.estimators.preconditioner import DataFields, Wavelets
from lenssim.estimators.two_halves import Matrix, Operator, solve
from lenssim.estimators.wiener import weighted_sum
from lenssim.sky.gaussian import cholesky_factor
from lenssim.sphere.alm import alm_lmax, mixed, pair_spectra, per_mode, resize_alm
from lenssim.sphere.deflection import Deflection
from lenssim.sphere.ducc import DuccTransform
from lenssim.sphere.first_order_b import BFromE
from lenssim.sphere.grid import Grid, thinned_grid
from lenssim.sphere.weighting import PixelWeights
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.delensing import lensing_b
from lenssim.theory.iterated import lensed_spectra
from lenssim.theory.spectra import B, E, Spectra, T, field_covariance

# Lensed power under this share of the noise may alias.
_ALIASED = 1e-3
# On an even sky, each iteration divides the error of χ² by about so much.
_FALL = 4


class SkyFit(NamedTuple):
    """A sky's χ² at one φ, with X̄ = B Cov⁻¹ d and the Wiener-filtered unlensed sky, each (3, nalm).

    Conjugate gradients took so many `iterations`. `guess` is what a fit at a nearby φ can start from.
    """

    chi_squared: float
    filtered: ComplexArray
    unlensed: ComplexArray
    guess: ComplexArray
    iterations: int


class SkyModel(Protocol):
    """How a survey sees the sky. It measures so many `values`."""

    unlensed: Spectra
    values: int
    threads: int

    def data(self, observed: Any, /) -> Any:
        """What `fit` needs of one sky, from the form in which the survey gives it."""

    def lens(self, phi: ComplexArray) -> Deflection: ...

    def fit(self, data: Any, lens: Deflection, accuracy: float, start: SkyFit | None = None) -> SkyFit:
        """The fit at the potential of `lens`, with a χ² that is off by about `accuracy`."""


class EvenSky:
    """The whole sky, with the beam undone. `rest` has the spectra N, and `used` the multipoles that count, (T E B, l).

    It solves Cov X̄ = d. A solve for the unlensed sky takes many times the iterations, since the data end sharply in l.
    """

    def __init__(
        self, unlensed: Spectra, rest: Spectra, used: BoolArray, grid: Grid, precision: Precision, threads: int
    ) -> None:
        self.unlensed, self._lmax, self._precision, self.threads = unlensed, used.shape[-1] - 1, precision, threads
        self._grid = grid
        self.values = int(np.sum(used * (2 * np.arange(self._lmax + 1) + 1)))
        self._used, both_used = used * 1.0, used[:, None] & used
        self._signal, self._rest = _matrix(unlensed), np.where(both_used, _matrix(rest), 0)
        self._mean = self._rest + both_used * _matrix(lensed_spectra(unlensed, unlensed.pp, self._lmax))
        self._e_filter = 1 - self._rest[E, E] * inverse(self._mean[E, E]) - ~used[E]

    def data(self, sky: ComplexArray) -> ComplexArray:
        """The multipoles that count, of an observed sky (3, nalm)."""
        return np.asarray(sky.astype(complex) * per_mode(self._used, sky))

    def lens(self, phi: ComplexArray) -> Deflection:
        return _lens(phi, self.unlensed, self._grid, self._precision, self.threads)

    def fit(self, data: ComplexArray, lens: Deflection, accuracy: float, start: SkyFit | None = None) -> SkyFit:
        def unlensed(filtered: ComplexArray) -> tuple[float, ComplexArray]:
            undeflected = lens.adjoint(filtered, self.unlensed.lmax)
            sky = _mix(self._signal, undeflected)
            return dot(undeflected, sky) + dot(filtered, _mix(self._rest, filtered)), sky

        def observed(filtered: ComplexArray, sky: ComplexArray) -> ComplexArray:
            return self.data(lens(sky, self._lmax)) + _mix(self._rest, filtered)

        # The preconditioner's answer follows most of the change with φ, so only what it misses is carried over.
        precondition = self._preconditioner(lens.phi)
        rough = precondition(data)
        guess = rough + start.guess if start else rough
        solved = solve(Matrix(unlensed, observed), precondition, data, guess, _FALL * accuracy)
        return SkyFit(solved.product, solved.unknowns, solved.halfway, solved.unknowns - rough, solved.iterations)

    def _preconditioner(self, phi: ComplexArray) -> Operator:
        """About Cov⁻¹: once B is delensed with the observed E, the sky is nearly isotropic."""
        if not phi.any():
            unlensed = self._rest + self._used[:, None] * self._used * resized(self._signal, self._lmax)
            return partial(_mix, _inverted(unlensed))
        lmax, ee, pp = self._lmax, self.unlensed.ee, pair_spectra(phi, phi)
        lmax_phi = min(alm_lmax(phi), lmax)
        lensing_b_of = BFromE(
            resize_alm(phi, lmax_phi).astype(np.complex64), thinned_grid(2 * lmax), lmax, self.threads
        )
        known_e = ee * resized(self._e_filter, len(ee) - 1)
        left = lensing_b(ee, pp, lmax) - lensing_b(known_e, pp[: lmax_phi + 1], lmax)
        delensed = self._mean.copy()
        delensed[B, B] = self._rest[B, B] + self._used[B] * (self.unlensed.bb[: lmax + 1] + left.clip(0))
        weights = _inverted(delensed)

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
        self,
        unlensed: Spectra,
        beams: FloatArray,
        extra: Spectra,
        inverse_variance: Sequence[FloatArray],
        grid: Grid,
        threads: int,
    ) -> None:
        self._grid = grid
        self.unlensed, self.inverse_variance, self._beams = unlensed, inverse_variance, beams
        self.values = sum(int(np.count_nonzero(pixels)) for pixels in inverse_variance)
        self._lmax, self.threads, self._transform = beams.shape[-1] - 1, threads, DuccTransform(threads)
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
        return WeightedMaps(weighted_sum(maps, self.inverse_variance, self._lmax, self.threads), square)

    def with_sky_added(self, data: WeightedMaps, sky: ComplexArray) -> WeightedMaps:
        """The weighted sums of the maps plus a sky, (3, nalm), that holds its beam."""
        weighted = self._weigh(sky)
        return WeightedMaps(data.sky + weighted, data.square + dot(sky, 2 * data.sky + weighted))

    def lens(self, phi: ComplexArray) -> Deflection:
        return _lens(phi, self.unlensed, self._grid, "double", self.threads)

    def observed(self, unknowns: ComplexArray, lens: Deflection) -> ComplexArray:
        """R x: the sky (3, nalm) that the survey sees, without the noise of its pixels."""
        sky = lens(_mix(self._root, unknowns[:3]), self._lmax)
        return np.asarray(sky * per_mode(self._beams, sky) + _mix(self._extra, unknowns[3:]))

    def fit(self, data: WeightedMaps, lens: Deflection, accuracy: float, start: SkyFit | None = None) -> SkyFit:
        def weighted(unknowns: ComplexArray) -> tuple[float, ComplexArray]:
            sky = self.observed(unknowns, lens)
            weighted_sky = self._weigh(sky)
            return dot(unknowns, unknowns) + dot(sky, weighted_sky), weighted_sky

        curvature = Matrix(weighted, lambda unknowns, weighted_sky: unknowns + self._adjoint(weighted_sky, lens))
        target = self._adjoint(data.sky, lens)
        guess = start.guess if start else np.zeros_like(target)
        # X̄ magnifies the errors of x by the signal to noise, and so does the plain residual.
        solved = solve(curvature, self._precondition, target, guess, accuracy, by_plain_residual=True)
        residual = data.sky - solved.halfway
        filtered, unlensed = residual * per_mode(self._beams, residual), _mix(self._root, solved.unknowns[:3])
        return SkyFit(data.square - solved.product, filtered, unlensed, solved.unknowns, solved.iterations)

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


def lensing_grid(unlensed: Spectra, noise: Spectra, lmax_phi: int, lmax_estimate: int) -> Grid:
    """The grid on which skies are lensed by φ up to `lmax_phi`, and then analysed as far as `noise` goes.

    It is exact for the quadratic estimate up to `lmax_estimate`, and for all lensed power that is not far below the
    noise. It is never finer than the first order in φ needs.
    """
    first_order = unlensed.lmax + lmax_phi
    tt, ee, bb, _ = as_rows(lensed(of_fields(unlensed), unlensed.pp, first_order))
    of_t, of_p = (_ALIASED * cl[cl > 0].min(initial=np.inf) for cl in (noise.tt, noise.bb))
    highest = int(np.flatnonzero((tt > of_t) | (ee + bb > 2 * of_p)).max(initial=0))
    return thinned_grid(noise.lmax + min(first_order, max(highest, unlensed.lmax, noise.lmax + lmax_estimate)))


def _lens(phi: ComplexArray, unlensed: Spectra, grid: Grid, precision: Precision, threads: int) -> Deflection:
    """Lensing by φ of skies with these spectra."""
    return Deflection(phi, grid, temperature=bool(unlensed.tt.any()), precision=precision, threads=threads)


def _matrix(spectra: Spectra) -> FloatArray:
    """The covariance of T, E and B, as (3, 3, l)."""
    return field_covariance(spectra)[:3, :3]


def _inverted(matrix: FloatArray) -> FloatArray:
    """The inverse of (3, 3, l) at each l, for the fields that are used there."""
    return np.asarray(np.linalg.pinv(matrix.T, rtol=1e-14).T)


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

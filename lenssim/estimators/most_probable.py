"""The most probable φ (Carron & Lewis 2017): the least of χ² + Σ |φ_LM|²/C^φφ + 2 ḡ·φ, by L-BFGS.

The mean field ḡ is half the gradient of ln det Cov at φ = 0. Its change with φ only alters the normalization.
SciPy's L-BFGS cannot start from a curvature that is not diagonal, and so takes four times the steps.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.errors import ConvergenceError
from lenssim.estimators.curvature import Curvature, Information
from lenssim.estimators.lensed_likelihood import SkyFit, SkyModel, likelihood_gradient
from lenssim.sphere.alm import alm_ell, alm_m
from lenssim.theory.spectra import E

# The gradient at which a solve stops. It is about the map's distance from the most probable one, over the map's size.
TOLERANCE = 5e-3
MAX_STEPS = 500
_REMEMBERED_STEPS = 10
_OVERSHOOTS = (0.5, 4.0)  # a step's overshoot is clipped to this range before it shortens or lengthens the next
# Each fit of the CMB may err in χ² by this share of what the smallest gradient so far says is still to gain. Its size
# is capped at _LARGE, since rougher fits lead the steps astray. Below _SMALL, finer fits would only cost time.
_ACCURACY, _LARGE, _SMALL = 1e-2, 0.5, 3 * TOLERANCE


class Solution(NamedTuple):
    """The most probable φ and its fit of the CMB. It took so many `steps`, whose fits took so many `iterations`."""

    phi: ComplexArray
    fit: SkyFit
    steps: int
    iterations: int


class _Point(NamedTuple):
    """At one φ: the gradient of half the objective by the real unknowns, its size over the map's, and the fit."""

    phi: ComplexArray
    gradient: FloatArray
    size: float
    fit: SkyFit


class _Secant(NamedTuple):
    """A change of the real unknowns, and the change of the gradient that came with it."""

    unknowns: FloatArray
    gradient: FloatArray


class Posterior:
    """The probability of φ, given a sky.

    Modes of φ are counted in the `unit` of their error (1/C^φφ + R_L)^−½, so that the curvature is about 1 in each.
    """

    def __init__(self, model: SkyModel, information: Information, mean_field: ComplexArray | float = 0.0) -> None:
        self._model, self._information, self._mean_field = model, information, mean_field
        response, lmax = information.response, len(information.response) - 1
        self._pp = model.unlensed.pp[: lmax + 1]
        variance = self._pp / (1 + self._pp * response)
        self._measured_modes = float((2 * np.arange(lmax + 1) + 1) @ (variance * response))
        self._inverse_prior = inverse(self._pp)[alm_ell(lmax)]
        self._copies = np.where(alm_m(lmax) > 0, 2.0, 1.0)  # a coefficient stands for M and −M
        self.unit = np.sqrt(variance[alm_ell(lmax)] / self._copies)

    def most_probable(self, data: Any, progress: Callable[[float], object]) -> Solution:
        """The solution for one sky. `progress` gets the fraction of the way that the gradient fell."""
        point = self.at(data, np.zeros(len(self.unit), complex), _ACCURACY * _LARGE**2, None)
        # At φ = 0 the fit's E modes lie where they are observed, as do the points that φ deflects.
        curvature = Curvature(point.fit.unlensed[E], self._pp, self._information, self.unit, self._model.threads)
        sizes, iterations, steps, trust = [point.size], point.fit.iterations, list[_Secant](), 1.0
        while not self._is_solved(point, sizes):
            change = -_newton_step(point.gradient, steps, curvature, trust)
            accuracy = _ACCURACY * max(min(*sizes, _LARGE), _SMALL) ** 2
            trial = self.at(data, point.phi + self.unit * change.view(complex), accuracy, point.fit)
            sizes.append(trial.size)
            iterations += trial.fit.iterations
            # 1 if the step ended at the minimum along its line, and 2 if it went twice as far. It is found from the
            # slopes at both ends, which rough fits give far better than they give χ².
            overshoot = 1 - float(change @ trial.gradient) / float(change @ point.gradient)
            trust = min(1.0, trust / math.sqrt(np.clip(overshoot, *_OVERSHOOTS)))
            if overshoot > 0:
                steps = [*steps, _Secant(change, trial.gradient - point.gradient)][-_REMEMBERED_STEPS:]
            if overshoot < 2:  # or else the objective rose, and the next step starts at the same point
                point = trial
            progress(math.log(max(sizes) / max(min(sizes), TOLERANCE)) / math.log(max(sizes) / TOLERANCE))
        progress(1.0)
        return Solution(point.phi, point.fit, len(sizes), iterations)

    @staticmethod
    def _is_solved(point: _Point, sizes: Sequence[float]) -> bool:
        """Whether the gradient at this point is small enough. `sizes` are those of all gradients so far."""
        if point.size <= TOLERANCE:
            return True
        if len(sizes) < MAX_STEPS:
            return False
        raise ConvergenceError(
            f"MAP did not converge: after {len(sizes)} steps its gradient is {min(sizes):.1e} of the "
            f"map, and the tolerance is {TOLERANCE:g}. Check the sky's units, beam and noise against the campaign's. "
            "If they agree, run a new campaign with more noise."
        )

    def gradient_left(self, data: Any, solution: Solution) -> float:
        """The size of the gradient at a solution, as TOLERANCE counts it, from a more exact fit than the solve's."""
        return self.at(data, solution.phi, _ACCURACY * (TOLERANCE / 5) ** 2, solution.fit).size

    def at(self, data: Any, phi: ComplexArray, accuracy: float, last: SkyFit | None) -> _Point:
        """The gradient at φ, from a fit that starts at the `last`, and errs by `accuracy` for each measured mode."""
        lens = self._model.lens(phi)
        fit = self._model.fit(data, lens, accuracy * self._measured_modes, last)
        by_phi = phi * self._inverse_prior + self._mean_field - likelihood_gradient(fit, lens)
        gradient = np.asarray(by_phi * self._copies * self.unit).view(float)
        return _Point(phi, gradient, math.sqrt(gradient @ gradient / self._measured_modes), fit)


def _newton_step(gradient: FloatArray, steps: Sequence[_Secant], curvature: Curvature, trust: float) -> FloatArray:
    """The inverse of the curvature times a gradient, once the earlier `steps` have corrected it.

    `trust` scales that inverse. It falls where the curvature leaves much out, as when strong E lies beyond lmax.
    """
    shares = []
    for step in reversed(steps):
        shares.append(step.unknowns @ gradient / (step.unknowns @ step.gradient))
        gradient = gradient - shares[-1] * step.gradient
    result = trust * curvature.step(gradient)
    for step, share in zip(steps, reversed(shares), strict=True):
        result = result + (share - step.gradient @ result / (step.unknowns @ step.gradient)) * step.unknowns
    return result

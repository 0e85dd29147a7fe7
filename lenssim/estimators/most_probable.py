"""The most probable φ (Carron & Lewis 2017): the least of χ² + Σ |φ_LM|²/C^φφ + 2 ḡ·φ, by L-BFGS.

The mean field ḡ is half the gradient of ln det Cov at φ = 0. Its change with φ only alters the normalization.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.errors import ConvergenceError
from lenssim.estimators.lensed_likelihood import SkyFit, SkyModel, likelihood_gradient
from lenssim.sphere.alm import alm_ell, alm_m

# The gradient at which a solve stops. It is about the map's distance from the most probable one, over the map's size.
TOLERANCE = 5e-3
MAX_STEPS = 200
_RESTARTS, _TRIES_ON_A_LINE = 3, 5
# Each fit of the CMB may err in χ² by this share of what the last gradient says is still to gain. While the
# gradient is large, its size counts as _LARGE: rougher fits then lead the steps astray.
_ACCURACY, _LARGE = 1e-2, 0.5


class Solution(NamedTuple):
    """The most probable φ and its fit of the CMB. It took so many `steps`, whose fits took so many `iterations`."""

    phi: ComplexArray
    fit: SkyFit
    steps: int
    iterations: int


class Posterior:
    """The probability of φ, given a sky.

    `response` is R_L of the quadratic estimator for unlensed spectra, as far in L as φ is solved for. Modes of φ are
    counted in the `unit` of their error (1/C^φφ + R_L)^−½, so that the curvature is about 1 in each.
    """

    def __init__(self, model: SkyModel, response: FloatArray, mean_field: ComplexArray | float = 0.0) -> None:
        lmax, self._model, self._mean_field = len(response) - 1, model, mean_field
        pp = model.unlensed.pp[: lmax + 1]
        variance = pp / (1 + pp * response)
        self._measured_modes = float((2 * np.arange(lmax + 1) + 1) @ (variance * response))
        self._inverse_prior = inverse(pp)[alm_ell(lmax)]
        self._copies = np.where(alm_m(lmax) > 0, 2.0, 1.0)  # a coefficient stands for M and −M
        self.unit = np.sqrt(variance[alm_ell(lmax)] / self._copies)

    def most_probable(self, data: Any, start: ComplexArray, progress: Callable[[float], object]) -> Solution:
        """The solution from the potential `start`. `progress` gets the fraction of the way that the gradient fell."""
        search = _Search(self, data, progress)
        try:
            search.evaluate(start * (self.unit > 0))
            for _ in range(_RESTARTS):
                search.descend()
                search.accuracy /= 10  # L-BFGS gives up where the errors of the fits hide the slope
        except _Found as found:
            return cast(Solution, found.args[0])
        raise ConvergenceError(
            f"MAP did not converge: after {len(search.sizes)} steps its gradient is {min(search.sizes):.1e} of the "
            f"map, and the tolerance is {TOLERANCE:g}. Check the sky's units, beam and noise against the campaign's. "
            "If they agree, run a new campaign with more noise."
        )

    def gradient_left(self, data: Any, solution: Solution) -> float:
        """The size of the gradient at a solution, as TOLERANCE counts it, from a more exact fit than the solve's."""
        return self.at(data, solution.phi, _ACCURACY * (TOLERANCE / 5) ** 2, solution.fit).size

    def at(self, data: Any, phi: ComplexArray, accuracy: float, last: SkyFit | None) -> "_Point":
        """The gradient at φ, from a fit that starts at the `last`, and errs by `accuracy` for each measured mode."""
        lens = self._model.lens(phi)
        fit = self._model.fit(data, lens, accuracy * self._measured_modes, last)
        by_phi = phi * self._inverse_prior + self._mean_field - likelihood_gradient(fit, lens)
        gradient = np.asarray(by_phi * self._copies * self.unit).view(float)
        return _Point(phi, gradient, math.sqrt(gradient @ gradient / self._measured_modes), fit)


class _Point(NamedTuple):
    """At one φ: the gradient of half the objective by the real unknowns, its size over the map's, and the fit."""

    phi: ComplexArray
    gradient: FloatArray
    size: float
    fit: SkyFit


class _Search:
    """One sky's descent, with the `sizes` of its gradients so far. It raises `_Found` once one is small enough."""

    def __init__(self, posterior: Posterior, data: Any, progress: Callable[[float], object]) -> None:
        self._posterior, self._data, self._progress = posterior, data, progress
        self.sizes: list[float] = []
        self.accuracy, self._iterations = _ACCURACY, 0
        self._last: _Point | None = None

    def evaluate(self, phi: ComplexArray) -> _Point:
        expected_size, last_fit = min([*self.sizes, _LARGE]), self._last.fit if self._last else None
        self._last = point = self._posterior.at(self._data, phi, self.accuracy * expected_size**2, last_fit)
        self._iterations += point.fit.iterations
        self.sizes.append(point.size)
        if point.size <= TOLERANCE:
            self._progress(1.0)
            raise _Found(Solution(phi, point.fit, len(self.sizes), self._iterations))
        self._progress(math.log(max(self.sizes) / min(self.sizes)) / math.log(max(self.sizes) / TOLERANCE))
        return point

    def descend(self) -> None:
        """Run SciPy's L-BFGS from the last point, until it gives up or has used the steps that are left."""
        from scipy.optimize import minimize  # slow to import

        assert self._last
        if (steps_left := MAX_STEPS - len(self.sizes)) <= 0:
            return
        first = self._last if len(self.sizes) == 1 else self.evaluate(self._last.phi)
        # In these units, SciPy's steps along the gradient are half a Newton step. A whole one may overshoot.
        scale = float(np.linalg.norm(first.gradient)) / 2
        last_x: FloatArray = np.zeros(len(first.gradient))
        last_slope, value = first.gradient / (2 * scale), 0.0

        def objective(x: FloatArray) -> tuple[float, FloatArray]:
            """The value is summed from the slopes, since a rough fit gives them far better than it gives χ²."""
            nonlocal last_x, last_slope, value
            point = self.evaluate(first.phi + scale * self._posterior.unit * x.view(complex)) if x.any() else first
            slope = point.gradient / (2 * scale)
            value += float((last_slope + slope) @ (x - last_x)) / 2
            last_x, last_slope = x.copy(), slope
            return value, slope

        options: Any = {"maxfun": steps_left, "maxls": _TRIES_ON_A_LINE, "ftol": 0, "gtol": 0}
        minimize(objective, last_x, jac=True, method="L-BFGS-B", options=options)


class _Found(Exception):
    """Carries the solution out of SciPy's loop, whose own tests do not look at the rms of the gradient."""

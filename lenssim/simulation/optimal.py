"""A campaign's skies behind the optimal filter, and the control skies that give its response."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray
from lenssim.campaign.expected import noise_model, pixel_variances, products_of, true_gradients
from lenssim.campaign.plan import Plan
from lenssim.estimators.reconstructor import estimate, mixed, unfiltered
from lenssim.estimators.wiener import WienerFilter, weighted_sum
from lenssim.simulation.drawn import DrawnSkies
from lenssim.sky.gaussian import Component, Family, Stream, draw_sky, generator
from lenssim.sphere.alm import alm_size, pair_spectra, per_mode
from lenssim.sphere.products import Part, Transform, raising
from lenssim.sphere.transforms import skies_solved_at_once
from lenssim.sphere.weighting import pixel_sum
from lenssim.theory.expected import kernel
from lenssim.theory.noise import noise_dataset
from lenssim.theory.spectra import field_covariance, from_rows

TOLERANCE = 1e-4
_REMEDY = 'Run a new campaign with less contrast in depth, more noise, or reconstruction.filter = "diagonal".'


@dataclass
class _Task:
    progress: Callable[[float], None]
    skies: int
    solved: int = 0


_task: ContextVar[_Task | None] = ContextVar("task", default=None)


@contextmanager
def reporting(progress: Callable[[float], None], skies: int) -> Iterator[None]:
    """Within this, solves report how far they are through so many skies."""
    token = _task.set(_Task(progress, skies))
    try:
        yield
    finally:
        _task.reset(token)


class OptimalSkies(DrawnSkies):
    """Observes on HEALPix pixels, filters to X̄, and yields C X̄, from which the estimators' own filter gives X̄ back.

    `nside` is that of a user's map, in place of the campaign's.
    """

    def __init__(
        self, plan: Plan, fixed: xr.Dataset, transform: Transform, threads: int, nside: int | None = None
    ) -> None:
        super().__init__(plan, fixed, transform)
        self._fixed, self._threads, self._band = fixed, threads, plan.lmax_observed
        self._model, self._variances = noise_model(fixed), pixel_variances(fixed, nside)
        self._beam, self._total = fixed["beam"].values, from_rows(fixed["cl_total"].values)

    def observed(
        self, numbers: Sequence[int], phi: ComplexArray, family: Family = Family.MAIN, out: ComplexArray | None = None
    ) -> ComplexArray:
        count = len(numbers)
        out = np.empty((count, 3, alm_size(self._plan.multipoles.lmax)), phi.dtype) if out is None else out
        skies = self.lensed(numbers, phi, family, paired=len(out) > count)
        skies *= per_mode(self._beam, skies)
        streams = [Stream(self._plan.seed, number, Component.NOISE, family) for number in numbers]
        for i, stream in enumerate(streams):
            skies[i::count] += draw_sky(stream, self._model.excess, self._plan.precision)
        self._observe_and_filter(skies, streams * (len(skies) // count), floor=False)
        out[:] = unfiltered(skies, self._total)
        return out

    def of_maps(self, maps: FloatArray) -> ComplexArray:
        """(3, nalm) from a user's T, Q, U."""
        weighted = weighted_sum(maps, self._inverse_variances(), self._band, self._threads)
        return np.asarray(unfiltered(self._filtered(weighted[None]), self._total)[0])

    def fisher(self, numbers: Sequence[int]) -> FloatArray:
        """One sample of the response for each realization, (n, estimator, L), from two Gaussian skies.

        The response of any estimator is its covariance with the derivative by φ of the log likelihood, which is the
        true kernel on X̄. For the best estimator that is its variance. In a difference the mean fields cancel.
        """
        plan, count, families = self._plan, len(numbers), (Family.PARTNER, Family.MEAN_FIELD)
        streams = [Stream(plan.seed, number, Component.CONTROL, family) for family in families for number in numbers]
        skies = np.array([draw_sky(stream, self._model.isotropic, plan.precision) for stream in streams])
        self._observe_and_filter(skies, streams, floor=True)
        lmax, (estimator, rows) = plan.multipoles.lmax_phi, self._our_estimator
        scores = np.zeros((len(skies), alm_size(lmax)), skies.dtype)
        true_kernel = kernel(true_gradients(self._fixed), np.ones(self._band + 1))
        self._transform(list(skies.swapaxes(0, 1)), [true_kernel], [Part(0, scores, raising(0, lmax))])
        estimates = estimate(
            unfiltered(skies, self._total), products_of(self._fixed), estimator, self._transform, curl=False
        )
        estimates[:count] -= estimates[count:]
        return pair_spectra(estimates[:count], (scores[:count] - scores[count:])[:, None])[:, rows] / 2

    def seconds_for_a_solve(self) -> float:
        """Processor time for each sky. One is solved alone, and each iteration is credited with what a batch saves."""
        solver, plan, steps = self._solver, self._plan, list[float]()
        stream = Stream(plan.seed, 0, Component.CONTROL)
        sky = draw_sky(stream, self._model.isotropic, plan.precision)[None]

        def iteration(skies: ComplexArray) -> float:
            start = time.thread_time()
            solver.precondition(solver.apply(skies))
            return (time.thread_time() - start) / len(skies)

        batch = sky.repeat(plan.at_once, axis=0)
        saved = min(iteration(sky) for _ in range(3)) - min(iteration(batch) for _ in range(2))
        start = time.thread_time()
        with reporting(steps.append, 1):
            self._observe_and_filter(sky, [stream], floor=True)
        return time.thread_time() - start - len(steps) * saved

    @cached_property
    def _our_estimator(self) -> tuple[xr.Dataset, list[int]]:
        """Its theory, and the campaign's rows of that: a user's function may return some estimators only."""
        products, names = products_of(self._fixed), list(self._fixed["estimator"].values)
        theory = self._fixed
        if names != list(products.names):
            theory = noise_dataset(products, products.response, products.total, products.multipoles, curl=False)
        return theory, [products.names.index(name) for name in names]

    @cached_property
    def _solver(self) -> WienerFilter:
        model = self._model.isotropic, np.ones(self._band + 1), self._inverse_variances()
        return WienerFilter(*model, self._transform, self._plan.precision, self._threads)

    def _inverse_variances(self) -> list[FloatArray]:
        t, p = (self._inverse_variance(field) for field in range(2))
        return [t, p, p]

    def _inverse_variance(self, field: int) -> FloatArray:
        return np.nan_to_num(1 / self._pixel_variance(field, floor=True), copy=False)

    def _pixel_variance(self, field: int, *, floor: bool) -> FloatArray:
        """In single precision, like the depth map, and NaN under the mask."""
        pixels = len(self._variances) / (4 * np.pi)
        white, extra = (np.float32(pixels * x[field]) for x in (self._model.white, floor * self._model.floor))
        return np.asarray(white * self._variances + extra)

    def _observe_and_filter(self, skies: ComplexArray, streams: Sequence[Stream], *, floor: bool) -> None:
        """Replace beam-convolved skies by X̄ of their maps with noise. With `floor`, that is the filter's own noise."""
        size = skies_solved_at_once(self._band)
        for first in range(0, len(skies), size):
            weighted = self._solver.weigh(skies[first : first + size].astype(complex))
            for sky, stream in zip(weighted, streams[first:], strict=False):
                sky[:1] += self._weighted_noise(stream, 0, floor=floor)
                sky[1:] += self._weighted_noise(stream, 1, floor=floor)
            skies[first : first + size] = self._filtered(weighted)

    def _weighted_noise(self, stream: Stream, field: int, *, floor: bool) -> ComplexArray:
        """Yᵀ N⁻¹ n for T, or for Q and U. The stream's first three fields are those of its isotropic draws."""
        rms = np.sqrt(self._pixel_variance(field, floor=floor))
        rms *= self._inverse_variance(field)
        maps = generator(stream, 3 + field).standard_normal((1 + field, len(rms)))
        maps *= np.nan_to_num(rms, copy=False)
        return pixel_sum(maps, 2 * field, self._band, self._threads)

    def _filtered(self, weighted: ComplexArray) -> ComplexArray:
        """X̄ from Yᵀ N⁻¹ d, which is used up.

        S⁻¹ X fails where S is small, and Yᵀ N⁻¹ (d − Y X) magnifies errors where it is large, so the two are blended.
        """
        task, solver, dtype = _task.get() or _Task(lambda _: None, 1), self._solver, COMPLEX[self._plan.precision]
        residual, level = weighted.astype(dtype), 1 / solver.weights.typical
        solved = solver.solve(
            weighted,
            lambda fraction: task.progress(min(1, (task.solved + fraction * len(weighted)) / task.skies)),
            remedy=_REMEDY,
            tolerance=TOLERANCE,
        ).astype(dtype)
        task.solved += len(weighted)
        residual -= solver.weights(solved, self._transform)
        solved += residual * level[:, None].astype(solved.real.dtype)
        total = field_covariance(self._model.isotropic)[:3, :3].T + np.diag(level)
        return mixed(solved, np.linalg.inv(total).T * self._beam * (np.arange(self._band + 1) >= 2))

"""The estimator MAP as a stage of the chain: it takes the skies that a filter has observed, and iterates each."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, Precision, inverse, resized
from lenssim.campaign.expected import filter_nside, foregrounds, noise_model, pixel_variances
from lenssim.campaign.variables import Fixed
from lenssim.estimators.curvature import Information
from lenssim.estimators.lensed_likelihood import (
    EvenSky,
    MaskedSky,
    SkyModel,
    adjoint_error,
    lensing_grid,
    likelihood_gradient,
)
from lenssim.estimators.most_probable import Posterior, Solution
from lenssim.simulation.measurements import Solved
from lenssim.simulation.stages import FilteredSkies, report_solved
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential, draw_sky, generator
from lenssim.sphere.alm import alm_size, per_mode, resize_alm
from lenssim.sphere.grid import Grid
from lenssim.sphere.transforms import LOWEST_BATCHED_LMAX
from lenssim.theory.iterated import joint_response, wiener_weight, with_all_of_phi
from lenssim.theory.spectra import B, E, Spectra, T, from_rows
from lenssim.theory.weights import MAP, inverse_variance

# The skies that measure ḡ. Its noise is the same map in every estimate, so the campaign's mean field takes it out.
_MEAN_FIELD_SKIES = 32
# Under a mask, a multipole is left out by giving it so many times its power, as noise.
_LEFT_OUT = 100.0
# The share of its standard deviation to which the χ² at the true φ is computed.
_CHI_SQUARED_ACCURACY = 0.01


class Observation(NamedTuple):
    """One sky, with the model of the survey that saw it, and the probability of φ under that model."""

    data: Any
    model: SkyModel
    posterior: Posterior


class MostProbable:
    """Its estimates are the most probable φ over the Wiener weight W_L, so that their response is about 1."""

    def __init__(self, fixed: Fixed, threads: int) -> None:
        self._fixed, self._plan, self._threads = fixed, fixed.plan, threads
        self._row, self._with_t = fixed.names.index(MAP), fixed.plan.estimator.iterate == "GMV"
        self._unlensed = from_rows(self._of_used_fields(fixed.cl_unlensed), fixed.cl_potential)
        self._weight = wiener_weight(fixed.cl_potential, fixed.variance[self._row])
        self._models: dict[int | None, tuple[SkyModel, Posterior]] = {}

    def observations(self, skies: FilteredSkies) -> Iterator[Observation]:
        """What a solve needs of each sky: its coefficients on an even, whole sky, and otherwise its pixels."""
        if not self._plan.survey.uneven:
            model, posterior = self.model(None)
            return (Observation(model.data(sky), model, posterior) for sky in skies.observed)
        return (self._of_maps(maps) for maps in skies.maps())

    def iterate(self, sky: Observation, estimates: ComplexArray) -> Solution:
        """The solution for one sky. It replaces MAP's row of `estimates`, (estimator, nalm)."""
        reported = 0.0

        def progress(fraction: float) -> None:
            nonlocal reported
            report_solved(max(0, fraction - reported))
            reported = max(reported, fraction)

        solution = sky.posterior.most_probable(sky.data, progress)
        phi = resize_alm(solution.phi, len(self._weight) - 1)
        estimates[self._row] = phi * per_mode(inverse(self._weight), phi)
        return solution

    def judged(self, sky: Observation, solution: Solution, true_phi: ComplexArray, number: int) -> Solved:
        """What the verdict needs to know of the solve for one realization."""
        data, model = sky.data, sky.model
        if isinstance(model, MaskedSky):  # χ² follows its law only if the sky has the power that hides multipoles
            stream = Stream(self._plan.sky.seed, number, Component.NOISE, Family.FIXED)
            data = model.with_sky_added(data, draw_sky(stream, self._left_out, "double"))
        lens = model.lens(true_phi)
        fit = model.fit(data, lens, _accuracy(model))
        return Solved(
            chi_squared=fit.chi_squared,
            adjoint=adjoint_error(fit, lens),
            degrees=model.values,
            gradient=sky.posterior.gradient_left(sky.data, solution),
            steps=solution.steps,
            iterations=solution.iterations,
        )

    def model(self, nside: int | None) -> tuple[SkyModel, Posterior]:
        """The model and the posterior of maps with these pixels, or else of an even sky's coefficients."""
        if nside not in self._models:
            model = self._even_sky() if nside is None else self._masked_sky(nside)
            mean_field = self._mean_field(model) if isinstance(model, MaskedSky) else 0.0
            self._models[nside] = model, Posterior(model, self._information, mean_field)
        return self._models[nside]

    def prepare(self) -> None:
        """Make the model of the campaign's own skies now, and not at the first solve."""
        self.model(filter_nside(self._fixed) if self._plan.survey.uneven else None)

    def _of_maps(self, maps: FloatArray) -> Observation:
        model, posterior = self.model(math.isqrt(maps.shape[-1] // 12))
        return Observation(model.data(maps), model, posterior)

    def _of_used_fields(self, rows: FloatArray) -> FloatArray:
        """TT, EE, BB and TE, without those of T if only polarization is used."""
        return np.where(np.array([[self._with_t], [True], [True], [self._with_t]]), rows, 0.0)

    @cached_property
    def _rest(self) -> Spectra:
        """The noise and the foregrounds, with the beam undone."""
        return from_rows(self._fixed.cl_noise + foregrounds(self._fixed)).up_to(self._plan.multipoles.lmax)

    @cached_property
    def _information(self) -> Information:
        """The responses for unlensed spectra, as far as the sky has lenses that the data can see."""
        used = with_all_of_phi(self._plan.multipoles, self._plan.sky.lmax_phi)
        unlensed = from_rows(self._fixed.cl_unlensed)
        return Information(
            response=joint_response(unlensed, self._rest, used, self._plan.estimator.iterate),
            of_b=joint_response(unlensed, self._rest, used, "EB"),
            b_weight=inverse_variance(self._rest + unlensed.up_to(used.lmax), used)[B],
        )

    @cached_property
    def _grid(self) -> Grid:
        lmax_phi = len(self._information.response) - 1
        return lensing_grid(self._unlensed, self._rest, lmax_phi, self._plan.multipoles.lmax_phi)

    def _even_sky(self) -> EvenSky:
        # Single precision is too coarse for T, whose largest scales are far above the noise. It only pays at high l.
        is_large = self._plan.multipoles.lmax >= LOWEST_BATCHED_LMAX
        precision: Precision = self._plan.sky.precision if is_large and not self._with_t else "double"
        used = inverse_variance(self._rest, self._plan.multipoles) > 0
        used[T] &= self._with_t
        return EvenSky(self._unlensed, self._rest, used, self._grid, precision, self._threads)

    def _masked_sky(self, nside: int) -> MaskedSky:
        fixed, of_noise = self._fixed, noise_model(self._fixed)
        of_t, of_p = (
            np.nan_to_num(4 * np.pi / (len(variances) * white * variances.astype(float)))
            for white, variances in zip(of_noise.white, pixel_variances(fixed, nside), strict=False)
        )
        beams = fixed.beams[[T, E, B, T]] * fixed.beams[[T, E, B, E]]
        extra = of_noise.excess + from_rows(foregrounds(fixed) * beams) + self._left_out
        extra = extra if self._with_t else extra.replace(tt=None, te=None)
        return MaskedSky(
            self._unlensed, fixed.beams, extra, [of_t * self._with_t, of_p, of_p], self._grid, self._threads
        )

    @cached_property
    def _left_out(self) -> Spectra:
        """The power, with the beam, that hides the multipoles which are not used, and the monopole and dipole of T."""
        fixed = self._fixed
        assert fixed.cl_filter is not None
        power = fixed.cl_filter[:3] * fixed.beams**2 + noise_model(fixed).white[:, None]
        power[:, :2] = 0
        power[T, :2] = power[T].max()
        used = resized(inverse_variance(self._rest, self._plan.multipoles), power.shape[1] - 1) > 0
        tt, ee, bb = np.where(used, 0, _LEFT_OUT * power)
        return Spectra(tt=tt * self._with_t, ee=ee, bb=bb)

    def _mean_field(self, model: MaskedSky) -> ComplexArray:
        """ḡ at φ = 0: the mean of g over unlensed skies that have exactly the model's covariance."""
        total: ComplexArray = np.zeros(alm_size(len(self._information.response) - 1), complex)
        lens, rms = model.lens(total), np.sqrt(inverse(np.array(model.inverse_variance)))
        white = np.ones(model.unlensed.lmax + 1)
        for number in range(_MEAN_FIELD_SKIES):
            stream = Stream(self._plan.sky.seed, number, Component.CMB, Family.FIXED)
            unknowns = np.array([draw_potential(stream, white, field=row) for row in range(6)])
            noise = model.data(rms * generator(stream, len(unknowns)).standard_normal(rms.shape))
            data = model.with_sky_added(noise, model.observed(unknowns, lens))
            total += likelihood_gradient(model.fit(data, lens, _accuracy(model)), lens)
        return total / _MEAN_FIELD_SKIES


def _accuracy(model: SkyModel) -> float:
    return _CHI_SQUARED_ACCURACY * math.sqrt(2 * model.values)

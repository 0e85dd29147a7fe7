"""The default filter: a sky goes through the survey's processing, and the estimators then weight it in l alone."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.control import IsotropicControl
from lenssim.simulation.stages import Data, Estimator, Filtered, Simulated, Work
from lenssim.sky.gaussian import Stream, draw_sky
from lenssim.sky.steps import Steps
from lenssim.sphere.alm import alm_size, per_mode, resize_alm
from lenssim.sphere.products import Transform
from lenssim.sphere.sizes import whole_map_bytes
from lenssim.theory.instrument import usable_beam
from lenssim.theory.spectra import from_rows

if TYPE_CHECKING:
    from lenssim.files.sky import UserSky


class _Processed(NamedTuple):
    observed: ComplexArray
    filtered: Filtered


class DiagonalFilter:
    nside: int | None = None
    response_work = Work(made=1, filtered=1, reconstructed=2)  # of one sample of the response
    forms_of_a_sky = 1  # that stay in memory while analyses share it

    def __init__(self, fixed: Fixed, transform: Transform, threads: int) -> None:
        self._fixed, self._lmax, self._precision = fixed, fixed.plan.multipoles.lmax, fixed.plan.sky.precision
        self._noise, self._beams, self._survey = from_rows(fixed.cl_noise), usable_beam(fixed.beams), None
        self._transform = transform
        if fixed.plan.survey.uneven:
            from lenssim.sky.survey import Survey  # healpy costs each worker a second and 80 MB

            self._survey = Survey(
                replace(fixed.processing().footprint, pattern=fixed.noise_pattern), self._beams, fixed.cut, transform
            )

    def __call__(self, data: Data) -> _Processed:
        skies = self._observed(data) if isinstance(data, Simulated) else self._recorded(data.skies)
        return _Processed(skies, Filtered(skies))

    def as_files(self, data: Simulated, nside: int | None) -> Iterable[ComplexArray | FloatArray]:
        from lenssim.sphere.healpix import to_stokes

        skies = self._observed(data)
        skies *= per_mode(self._beams, skies)
        return (to_stokes(sky, nside) if nside else sky for sky in skies)

    def responses(self, numbers: Sequence[int], ours: Estimator, mean_field: ComplexArray | float) -> FloatArray:
        assert self._survey, "only a survey's processing needs control skies"
        return self._control(numbers, self._survey, lambda skies: ours(skies, numbers).gradient, mean_field)

    def seconds_for_a_sky(self) -> float:
        return 0.0

    @staticmethod
    def effort(work: Work) -> float:
        """The relative time of some work, for the progress bar."""
        return work.made + work.reconstructed

    @staticmethod
    def memory(plan: Plan, sky_bytes: int) -> tuple[float, float]:
        """The bytes that it takes while it filters, and those that it keeps. Only whole maps add to the others'."""
        if not plan.filter.holds_whole_maps:
            return 0, 0
        return whole_map_bytes(plan.multipoles.lmax, 2 * plan.output.at_once) + 2 * plan.output.at_once * sky_bytes, 0

    @cached_property
    def _control(self) -> IsotropicControl:
        return IsotropicControl(self._fixed, self._transform)

    def _observed(self, data: Simulated) -> ComplexArray:
        """Even noise is added to the signal in place. Uneven noise stays apart until the survey has scaled it."""
        signal = data.signal
        if signal is None or (self._survey and self._survey.scales_noise):
            noise = np.zeros((len(data.noise), 3, alm_size(self._noise.lmax)), COMPLEX[self._precision])
            self._add_noise(noise, data.noise)
            return self._survey(signal, noise) if self._survey else noise
        self._add_noise(signal, data.noise)
        return self._survey(signal) if self._survey else signal

    def _add_noise(self, skies: ComplexArray, streams: Sequence[Stream]) -> None:
        """Twins and partners have the same stream, which is drawn once."""
        for stream in set(streams):
            noise = draw_sky(stream, self._noise, self._precision)
            for sky, own in zip(skies, streams, strict=True):
                if own == stream:
                    sky += noise

    def _recorded(self, skies: Iterable[Sequence["UserSky"]]) -> ComplexArray:
        """The sums of each sky's files, after the steps that each has yet to go through.

        Maps had their holes filled and were masked as they were read, on their own pixels.
        """
        band, dtype = self._fixed.plan.sky.lmax_observed, COMPLEX[self._precision]
        by_state: dict[Steps, dict[int, ComplexArray]] = {}
        for row, files in enumerate(skies):
            for file in files:
                alm = resize_alm(file.alm, band)
                sums = by_state.setdefault(file.steps, {})
                sums[row] = sums.get(row, 0) + (alm * per_mode(inverse(self._beams), alm)).astype(dtype)
        rows = {row for sums in by_state.values() for row in sums}
        observed = np.zeros((len(rows), 3, alm_size(self._lmax)), dtype)
        for done, sums in by_state.items():
            parts = np.array(list(sums.values()))
            if self._survey:
                parts = self._survey.remaining_steps(parts, self._fixed.processing(done))
            observed[list(sums)] += resize_alm(parts, self._lmax)
        return observed

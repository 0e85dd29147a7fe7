"""The default filter: a sky goes through the survey's processing, and the estimators then weight it in l alone."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.control import IsotropicControl
from lenssim.simulation.stages import Data, Estimator, Filtered, Simulated, Work
from lenssim.sky.channels import add_noise, combined_signal
from lenssim.sky.steps import Holes, Mask, Steps
from lenssim.sphere.alm import alm_size, per_mode, resize_alm
from lenssim.sphere.products import Transform
from lenssim.sphere.sizes import whole_map_bytes
from lenssim.theory.cuts import Cut
from lenssim.theory.instrument import usable_beam

if TYPE_CHECKING:
    from lenssim.files.sky import UserSky
    from lenssim.sky.survey import Survey


class _Processed(NamedTuple):
    observed: ComplexArray
    filtered: Filtered

    def maps(self) -> Iterator[FloatArray]:
        raise TypeError("The diagonal filter has no pixels")


class DiagonalFilter:
    nside: int | None = None
    response_work = Work(made=1, filtered=1, reconstructed=2)  # of one sample of the response
    forms_of_a_sky = 1  # that stay in memory while analyses share it

    def __init__(self, fixed: Fixed, transform: Transform, threads: int) -> None:
        self._fixed, self._lmax, self._precision = fixed, fixed.plan.multipoles.lmax, fixed.plan.sky.precision
        self._channels, self._beams, self._survey = fixed.channels, usable_beam(fixed.beams), None
        self._transform, self._band = transform, fixed.plan.sky.lmax_observed
        if fixed.plan.survey.uneven:
            from lenssim.sky.survey import Survey  # healpy costs each worker a second and 80 MB

            self._survey = Survey(
                replace(fixed.processing().footprint, pattern=fixed.noise_pattern), self._beams, fixed.cut, transform
            )

    def __call__(self, data: Data) -> _Processed:
        skies = self._observed(data) if isinstance(data, Simulated) else self._recorded(data.skies)
        return _Processed(skies[:, :3], Filtered(skies))

    def as_files(self, data: Simulated, nside: int | None) -> Iterable[ComplexArray | FloatArray]:
        from lenssim.sphere.healpix import to_stokes

        skies = self._observed(data)[:, :3]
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
        channels, signal, fixed = self._channels, data.signal, self._fixed
        if fixed.channel_pattern is not None or (channels.is_null and fixed.footprint.changes_maps):
            return self._observed_apart(data)
        if signal is not None:
            signal = combined_signal(signal, data.noise, channels, data.changes)
        if signal is None or (self._survey and self._survey.scales_noise):
            noise = self._zeros(len(data.noise), len(channels.fields))
            add_noise(noise, data.noise, channels)
            return self._survey(signal, noise) if self._survey else noise
        add_noise(signal, data.noise, channels)
        return self._survey(signal) if self._survey else signal

    def _observed_apart(self, data: Simulated) -> ComplexArray:
        """The sum of channels that have each had their holes and mask, as maps from files have.

        That is needed if their depth differs. In a null, it leaves the CMB that a mask lets past unequal beams.
        """
        assert self._survey
        channels, count = self._channels, len(data.noise)
        total = self._zeros(count, len(channels.fields))
        for channel, survey in self._surveys_of_channels.items():
            alone, noise = channels.alone(channel), self._zeros(count, 3)
            add_noise(noise, data.noise, alone)
            signal = (
                None if data.signal is None else combined_signal(data.signal.copy(), data.noise, alone, data.changes)
            )
            observed = survey(signal, noise)[:, channels.fields]
            observed *= per_mode(channels.map_weights[channel], observed)
            total += resize_alm(observed, self._band)
        return self._survey.remaining_steps(total, self._fixed.processing(frozenset({Holes, Mask})))

    @cached_property
    def _surveys_of_channels(self) -> dict[int, "Survey"]:
        """What fills and masks each channel, up to the l that the later steps read."""
        from lenssim.sky.survey import Survey  # healpy costs each worker a second and 80 MB

        fixed, channels, surveys = self._fixed, self._channels, {}
        no_cut = Cut(self._band if fixed.cut.ky else self._lmax)
        for channel in channels.used:
            pattern = fixed.noise_pattern if fixed.channel_pattern is None else fixed.channel_pattern[channel]
            footprint = replace(fixed.processing().footprint, pattern=pattern)
            surveys[channel] = Survey(footprint, usable_beam(channels.beams[channel]), no_cut, self._transform)
        return surveys

    def _zeros(self, count: int, rows: int) -> ComplexArray:
        return np.zeros((count, rows, alm_size(self._band)), COMPLEX[self._precision])

    def _recorded(self, skies: Iterable[Sequence["UserSky"]]) -> ComplexArray:
        """The sums of each sky's files, after the steps that each has yet to go through.

        Maps had their holes filled and were masked as they were read, on their own pixels.
        """
        dtype, undone = COMPLEX[self._precision], inverse(self._beams)[self._channels.fields]
        by_state: dict[Steps, dict[int, ComplexArray]] = {}
        for row, files in enumerate(skies):
            for file in files:
                alm = resize_alm(file.alm, self._band)
                sums = by_state.setdefault(file.steps, {})
                sums[row] = sums.get(row, 0) + (alm * per_mode(undone, alm)).astype(dtype)
        rows = {row for sums in by_state.values() for row in sums}
        observed = np.zeros((len(rows), len(undone), alm_size(self._lmax)), dtype)
        for done, sums in by_state.items():
            parts = np.array(list(sums.values()))
            if self._survey:
                parts = self._survey.remaining_steps(parts, self._fixed.processing(done))
            observed[list(sums)] += resize_alm(parts, self._lmax)
        return observed

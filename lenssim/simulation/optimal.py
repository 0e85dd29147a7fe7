"""The optimal filter: the inverse covariance of T, Q and U on HEALPix pixels, and the control skies of its response."""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.expected import filter_nside, noise_model, pixel_variances
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.estimators.reconstructor import unfiltered
from lenssim.estimators.wiener import WienerFilter, weighted_sum
from lenssim.simulation.control import Scores
from lenssim.simulation.stages import Data, Estimator, Filtered, Recorded, Simulated, Work, report_solved, reporting
from lenssim.sky.channels import combined_maps, combined_signal
from lenssim.sky.gaussian import Component, Family, Stream, draw_sky, generator
from lenssim.sky.noise_model import NoiseModel, noise_variances
from lenssim.sphere.alm import alm_size, mixed, pair_spectra, per_mode, resize_alm
from lenssim.sphere.products import Transform
from lenssim.sphere.sizes import dense_bytes, skies_solved_at_once, solved_bytes
from lenssim.sphere.weighting import pixel_sum
from lenssim.theory.instrument import usable_beam
from lenssim.theory.spectra import field_covariance, from_rows

if TYPE_CHECKING:
    from lenssim.files.sky import UserSky

log = logging.getLogger("lenssim.files.pixels")

# In the hardest survey of benchmarks/filter_convergence.py, this changes the estimates' power by 5e-4.
TOLERANCE = 3e-4
_REMEDY = 'Run a new campaign with less contrast in depth, more noise, or reconstruction.filter = "diagonal".'
# The measured bytes for each l² of the maps that a solve works on, and of the weights and wavelets that stay.
_MAP_BYTES, _KEPT_BYTES = 130, 190
# A stream's first three fields are those of its isotropic draws, and the noise of the pixels follows.
_FIRST_PIXEL_FIELD = 3


class OptimalFilter:
    """Skies are observed on the pixels of `nside`. A user's maps may have finer ones."""

    response_work = Work(filtered=2, reconstructed=2)  # of one sample of the response
    forms_of_a_sky = 3  # that stay in memory while analyses share it: as given, as observed and as filtered

    def __init__(self, fixed: Fixed, transform: Transform, threads: int) -> None:
        self._fixed, self._plan, self._transform, self._threads = fixed, fixed.plan, transform, threads
        self.nside: int | None = (nside := filter_nside(fixed))
        self._own = _Pixels(fixed, nside, transform, threads)

    def __call__(self, data: Data) -> "_SimulatedMaps | _RecordedMaps":
        if isinstance(data, Simulated):
            return _SimulatedMaps(self._own, data)
        skies = list(data.skies)
        if (nside := self._nside_of(Recorded(skies))) == self.nside:
            return _RecordedMaps(self._own, skies)
        log.info(
            "The campaign's skies have nside %d, so the mask's edges and its mean field differ slightly", self.nside
        )
        return _RecordedMaps(_Pixels(self._fixed, nside, self._transform, self._threads), skies)

    def as_files(self, data: Simulated, nside: int | None) -> Iterable[ComplexArray | FloatArray]:
        return _SimulatedMaps(self._own, data).maps()

    def responses(self, numbers: Sequence[int], ours: Estimator, mean_field: ComplexArray | float) -> FloatArray:
        """From two control skies for each realization, in whose difference the mean fields cancel. See control.py."""
        sky = self._plan.sky
        first, second = (sky.streams(numbers, Component.CONTROL, x) for x in (Family.PARTNER, Family.MEAN_FIELD))
        skies = self._control_skies([*first, *second])
        scores = self._scores(skies)
        estimates = ours(self._own.for_estimators(skies), [*numbers, *numbers]).gradient
        return pair_spectra(np.subtract(*np.split(estimates, 2)), np.subtract(*np.split(scores, 2))) / 2

    def seconds_for_a_sky(self) -> float:
        """One sky is solved alone, and each iteration is credited with what a batch saves."""
        solver, steps, stream = self._own.solver, list[float](), Stream(self._plan.sky.seed, 0, Component.CONTROL)
        sky = draw_sky(stream, self._own.model.isotropic, self._plan.sky.precision)[None]

        def iteration(skies: ComplexArray) -> float:
            start = time.thread_time()
            solver.precondition(solver.apply(skies))
            return (time.thread_time() - start) / len(skies)

        batch = sky.repeat(self._plan.output.at_once, axis=0)
        saved = min(iteration(sky) for _ in range(3)) - min(iteration(batch) for _ in range(2))
        start = time.thread_time()
        with reporting(steps.append, 1):
            self._control_skies([stream])
        return time.thread_time() - start - len(steps) * saved

    @staticmethod
    def effort(work: Work) -> float:
        """The relative time of some work, for the progress bar. Solves take nearly all of it."""
        return work.filtered

    @staticmethod
    def memory(plan: Plan, sky_bytes: int) -> tuple[float, float]:
        """The bytes that it takes while it solves, and those that it keeps. Finer pixels than lmax needs take more."""
        band, skies = plan.sky.lmax_observed, 2 * plan.output.at_once
        solving = min(skies, skies_solved_at_once(band)) * solved_bytes(band) + skies * sky_bytes
        return solving + _MAP_BYTES * band**2, _KEPT_BYTES * band**2 + dense_bytes(band)

    @cached_property
    def _scores(self) -> Scores:
        return Scores(self._fixed, self._transform)

    def _control_skies(self, streams: Sequence[Stream]) -> ComplexArray:
        """X̄ of Gaussian skies that have exactly the covariance which the filter inverts."""
        skies = np.array([draw_sky(x, self._own.model.isotropic, self._plan.sky.precision) for x in streams])
        for row, solved in zip(skies, self._own.solved(self._own.weighted(skies, streams, floor=True)), strict=True):
            row[:] = solved
        return skies

    def _nside_of(self, data: Recorded) -> int:
        nsides = set()
        for files in data.skies:
            for file in files:
                if file.maps is None or not files[0].polarized:
                    raise InputError(
                        f"{file.name} has {file.description}, but the optimal filter weights the HEALPix pixels of T, "
                        "Q and U together. Give such maps, with any pixel window folded into experiment.beam; or use "
                        'reconstruction.filter = "diagonal".'
                    )
                nsides.add(int((file.maps.shape[-1] // 12) ** 0.5))
                if len(nsides) > 1 or min(nsides) < self._own.nside:
                    raise InputError(
                        f"{file.name} has {file.description}, and the campaign's other skies have nside "
                        f"{max(*nsides, self._own.nside)}, so their masks and mean fields would differ. Give maps of "
                        "one nside, no coarser than the mask and the depth map."
                    )
        return nsides.pop()


class _Pixels:
    """The noise of the pixels of one nside, and the solver that weights by it. Field 0 is T, and 1 is Q and U."""

    def __init__(self, fixed: Fixed, nside: int, transform: Transform, threads: int) -> None:
        self.fixed, self.nside, self._transform, self._threads = fixed, nside, transform, threads
        self.model, self._variances = noise_model(fixed), pixel_variances(fixed, nside)
        self._band, self.precision = fixed.plan.sky.lmax_observed, fixed.plan.sky.precision

    @cached_property
    def solver(self) -> WienerFilter:
        model = self.model.isotropic, np.ones(self._band + 1), self._inverse_variances()
        return WienerFilter(*model, self._transform, self.precision, self._threads)

    def observed(self, sky: ComplexArray, stream: Stream) -> FloatArray:
        """Maps of T, Q and U of a beam-convolved sky, with their noise, and 0 under the mask."""
        from lenssim.sphere.healpix import to_stokes  # healpy is slow to import

        maps = to_stokes(sky, self.nside)
        maps += np.concatenate(list(self._noise(stream, floor=False, weighted=False)))
        maps[0, np.isnan(self._variances[0])] = 0
        maps[1:, np.isnan(self._variances[1])] = 0
        return maps

    def weighted(self, skies: ComplexArray, streams: Sequence[Stream], *, floor: bool) -> Iterator[ComplexArray]:
        """Yᵀ N⁻¹ d of each of those maps, without making them. With `floor`, the noise is the filter's own."""
        for sky, stream in zip(skies, streams, strict=True):
            (weighted,) = self.solver.weigh(sky[None].astype(complex))
            for field, noise in enumerate(self._noise(stream, floor=floor, weighted=True)):
                weighted[slice(1, None) if field else slice(1)] += pixel_sum(
                    noise, 2 * field, self._band, self._threads
                )
            yield weighted

    def weighted_maps(self, maps: FloatArray) -> ComplexArray:
        """Yᵀ N⁻¹ d of T, or of T, Q and U."""
        whole = np.pad(maps, [(0, 3 - len(maps)), (0, 0)])
        return weighted_sum(whole, self._inverse_variances(), self._band, self._threads)

    def solved(self, weighted: Iterator[ComplexArray]) -> Iterator[ComplexArray]:
        """X̄ of each sky, from Yᵀ N⁻¹ d, as many at a time as the memory allows."""
        while len(batch := np.array(list(islice(weighted, skies_solved_at_once(self._band))))):
            yield from self._filtered(batch)

    def for_estimators(self, solved: Iterable[ComplexArray]) -> Filtered:
        """C X̄, from which the estimators' own filter gives X̄ back."""
        total = from_rows(self.fixed.cl_total)
        return Filtered(np.concatenate([unfiltered(sky[None], total) for sky in solved]))

    def deconvolved(self, skies: Iterable[ComplexArray]) -> ComplexArray:
        lmax = self.fixed.plan.multipoles.lmax
        cut = np.array([resize_alm(sky, lmax) for sky in skies], COMPLEX[self.precision])
        return np.asarray(cut * per_mode(inverse(usable_beam(self.fixed.beams)), cut))

    def _inverse_variances(self) -> list[FloatArray]:
        t, p = (self._inverse_variance(field) for field in range(2))
        return [t, p, p]

    def _inverse_variance(self, field: int) -> FloatArray:
        return np.nan_to_num(1 / self._variance(field, floor=True), copy=False)

    def _variance(self, field: int, *, floor: bool) -> FloatArray:
        """The variance of each pixel's noise, in single precision like the depth map, and NaN under the mask."""
        pixels = len(self._variances[field]) / (4 * np.pi)
        extra = np.float32(pixels * self.model.floor[field] if floor else 0)
        return np.asarray(np.float32(pixels * self.model.white[field]) * self._variances[field] + extra)

    def _noise(self, stream: Stream, *, floor: bool, weighted: bool) -> Iterator[FloatArray]:
        """The noise of the pixels in T, and then in Q and U; if `weighted`, times their inverse variance."""
        weights = (self._inverse_variance(field) if weighted else 1.0 for field in range(2))
        if floor or not self.fixed.plan.survey.channels:
            return (self._one_noise(stream, field, weight, floor=floor) for field, weight in enumerate(weights))
        white = (self._white_noise(stream, channel) for channel in self._channel_models)
        maps = combined_maps(white, self._matching[list(self._channel_models)])
        return (rows * weight for rows, weight in zip(np.split(maps, [1]), weights, strict=True))

    def excess_noise(self, stream: Stream) -> ComplexArray:
        """The isotropic noise beyond that of the pixels, with the beam."""
        if not self.fixed.plan.survey.channels:
            return draw_sky(stream, self.model.excess, self.precision)
        total = np.zeros((3, alm_size(self._band)), COMPLEX[self.precision])
        for channel, model in self._channel_models.items():
            own = draw_sky(stream._replace(part=channel), model.excess, self.precision)
            total += own * per_mode(self._matching[channel], own)
        return total

    @cached_property
    def _matching(self) -> FloatArray:
        return self.fixed.channels.beam_matching(usable_beam(self.fixed.beams))

    @cached_property
    def _channel_models(self) -> dict[int, NoiseModel]:
        channels, signal = self.fixed.channels, np.asarray(self.fixed.cl_filter)
        noise = np.pad(channels.noise, [(0, 0), (0, 1), (0, 0)])  # it has no TE
        return {channel: NoiseModel.of(signal, noise[channel], channels.beams[channel]) for channel in channels.used}

    def _white_noise(self, stream: Stream, channel: int) -> FloatArray:
        """Maps of T, Q and U of one channel's noise. They go on under the mask, as a real map's noise does."""
        fixed, maps = self.fixed, []
        pattern = fixed.noise_pattern if fixed.channel_pattern is None else fixed.channel_pattern[channel]
        variances = noise_variances(None, pattern, self.nside)
        for field in range(2):
            rms = np.sqrt(len(variances) / (4 * np.pi) * self._channel_models[channel].white[field] * variances)
            draws = generator(stream._replace(part=channel), _FIRST_PIXEL_FIELD + field)
            maps.append(rms * draws.standard_normal((1 + field, len(rms))))
        return np.concatenate(maps)

    def _one_noise(self, stream: Stream, field: int, weight: FloatArray | float, *, floor: bool) -> FloatArray:
        """One map for T, or two for Q and U, of noise times `weight`."""
        rms = np.sqrt(self._variance(field, floor=floor))
        rms *= weight
        maps = generator(stream, _FIRST_PIXEL_FIELD + field).standard_normal((1 + field, len(rms)))
        maps *= np.nan_to_num(rms, copy=False)
        return maps

    def _filtered(self, weighted: ComplexArray) -> ComplexArray:
        """X̄ from Yᵀ N⁻¹ d, which is used up.

        S⁻¹ X fails where S is small, and Yᵀ N⁻¹ (d − Y X) magnifies errors where it is large, so the two are blended.
        """
        solver, dtype, reported = self.solver, COMPLEX[self.precision], 0.0

        def progress(fraction: float) -> None:
            nonlocal reported
            report_solved((fraction - reported) * len(weighted))
            reported = fraction

        residual, level = weighted.astype(dtype), 1 / solver.weights.typical
        solved = solver.solve(weighted, progress, remedy=_REMEDY, tolerance=TOLERANCE).astype(dtype)
        residual -= solver.weights(solved, self._transform)
        solved += residual * level[:, None].astype(solved.real.dtype)
        total = field_covariance(self.model.isotropic)[:3, :3].T + np.diag(level)
        return mixed(solved, np.linalg.inv(total).T * self.fixed.beams[:, None] * (np.arange(self._band + 1) >= 2))


class _SimulatedMaps:
    def __init__(self, pixels: _Pixels, data: Simulated) -> None:
        shape = (len(data.noise), 3, alm_size(len(pixels.fixed.beam) - 1))
        skies = np.zeros(shape, COMPLEX[pixels.precision]) if data.signal is None else data.signal
        if data.signal is not None:
            skies = combined_signal(skies, data.noise, pixels.fixed.channels, data.changes)
        np.multiply(skies, per_mode(pixels.fixed.beams, skies), out=skies)
        for sky, stream in zip(skies, data.noise, strict=True):
            sky += pixels.excess_noise(stream)
        self._pixels, self._skies, self._streams = pixels, skies, data.noise

    def maps(self) -> Iterator[FloatArray]:
        return map(self._pixels.observed, self._skies, self._streams)

    @cached_property
    def observed(self) -> ComplexArray:
        from lenssim.sphere.healpix import to_alm

        return self._pixels.deconvolved(to_alm(maps, self._pixels.fixed.plan.multipoles.lmax) for maps in self.maps())

    @cached_property
    def filtered(self) -> Filtered:
        weighted = self._pixels.weighted(self._skies, self._streams, floor=False)
        return self._pixels.for_estimators(self._pixels.solved(weighted))


class _RecordedMaps:
    def __init__(self, pixels: _Pixels, skies: Sequence[Sequence["UserSky"]]) -> None:
        self._pixels, self._skies = pixels, skies
        self.observed = pixels.deconvolved(np.sum([file.alm for file in files], axis=0) for files in skies)

    def maps(self) -> Iterator[FloatArray]:
        return (np.sum([file.maps for file in files if file.maps is not None], axis=0) for files in self._skies)

    @cached_property
    def filtered(self) -> Filtered:
        maps = ([file.maps for file in files if file.maps is not None] for files in self._skies)
        weighted = (np.sum([self._pixels.weighted_maps(part) for part in parts], axis=0) for parts in maps)
        return self._pixels.for_estimators(self._pixels.solved(weighted))

"""What a survey does to a sky, in the one order: beam, noise, holes, mask, Fourier cut, transfer, and beam undone."""

import hashlib
from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.sky.holes import Filling
from lenssim.sky.steps import Processing
from lenssim.sphere.alm import alm_size, cross_spectra, per_mode, resize_alm
from lenssim.sphere.ducc import analysis
from lenssim.sphere.grid import Grid, rectangular_grid, thinned_grid
from lenssim.sphere.healpix import on_grid, under_grid
from lenssim.sphere.products import Field, Transform, sky_fields
from lenssim.sphere.sizes import maps_held_at_once
from lenssim.sphere.threads import for_each
from lenssim.theory.channels import FIELD_OF_ROW, TO_PLAIN
from lenssim.theory.cuts import Cut
from lenssim.theory.instrument import Footprint
from lenssim.theory.spectra import T

# Threads cut a map in k_y by strips of longitude. Their number is fixed, so that no bit depends on the threads.
_STRIPS = 16
_ON_GRIDS = WeakValueDictionary[Hashable, FloatArray]()


def survey_grid(band: int, lmax: int, *, rectangular: bool = False) -> Grid:
    """Where skies up to `band` are masked. A store's skies depend on it."""
    return (rectangular_grid if rectangular else thinned_grid)(band + lmax + max(128, lmax // 2))


class Survey:
    """Observes skies (n, 3, nalm) as a map-maker does. They come up to the last l of `beams`, (T E B, l).
    A fourth row is treated as T is.

    The footprint's HEALPix maps are interpolated to Gauss-Legendre rings, where a mask of ones and an even pattern of
    the noise change nothing. Every method takes and gives skies with the beam undone, and gives them up to `cut.lmax`.
    """

    def __init__(self, footprint: Footprint, beams: FloatArray, cut: Cut, transform: Transform) -> None:
        self._footprint, self._beams, self._cut, self._transform = footprint, beams, cut, transform
        self._grid = survey_grid(beams.shape[1] - 1, cut.lmax, rectangular=bool(cut.ky))
        self._pattern, mask, mask_p = (
            None if x is None else _shared_on_grid(x, self._grid)
            for x in (footprint.pattern, footprint.mask, footprint.mask_p)
        )
        self._masks = mask, mask if mask_p is None else mask_p
        self.scales_noise = self._pattern is not None

    def __call__(self, signal: ComplexArray | None, noise: ComplexArray | None = None) -> ComplexArray:
        """The observed skies, from the signal and from even noise. One of them may be None."""
        if self._pattern is None and signal is not None and noise is not None:
            signal, noise = signal + noise, None
        pattern = None if noise is None else self._pattern
        return self._processed(
            [skies for skies in (noise, signal) if skies is not None], pattern, self._footprint, self._cut
        )

    def remaining_steps(self, skies: ComplexArray, left: Processing) -> ComplexArray:
        """The observed skies, from ones that hold their noise and lack only the processing that is `left`."""
        return self._processed([skies], None, *left)

    def _processed(
        self, parts: list[ComplexArray], pattern: FloatArray | None, footprint: Footprint, cut: Cut
    ) -> ComplexArray:
        lmax, rows = cut.lmax, FIELD_OF_ROW[: parts[0].shape[1]]
        masks = self._masks if footprint.is_masked else (None, None)
        fillings = () if footprint.holes is None else self._fillings
        if fillings or cut.ky or any(x is not None for x in (pattern, *masks)):
            observed = np.zeros((*parts[0].shape[:2], alm_size(lmax)), parts[0].dtype)
            outputs = _fields(observed, inverse(self._beams[:, : lmax + 1]))
            for output, *inputs in zip(outputs, *(_fields(x, self._beams) for x in parts), strict=True):
                field = int(output.spin > 0)
                if fillings or cut.ky:
                    weighting = _Weighting(output.maps, pattern, masks[field])
                    self._through_whole_maps(inputs, weighting, fillings[field] if fillings else None, cut, output)
                else:
                    self._through_rings(inputs, pattern, masks[field], output)
        else:
            observed = resize_alm(parts[0], lmax).copy()
            observed *= per_mode((self._beams[rows] > 0) * 1.0, observed)
        if cut.m or cut.transfer is not None:
            for row, field in enumerate(rows):
                observed[:, row] *= cut.on_coefficients[field]
        return observed

    def _through_rings(
        self, inputs: list[Field], pattern: FloatArray | None, mask: FloatArray | None, output: Field
    ) -> None:
        """Rings on which the mask is 0 need no work. Or else those on which it is 1 need none, if they are more."""
        grid = self._grid
        if mask is not None:
            grid, points = self._grid.where(mask != 0)
            dimmed, dimmed_points = self._grid.where(mask != 1)
            if pattern is None and dimmed.npix < grid.npix:  # mask · sky = sky + (mask − 1) · sky
                _add_untouched(inputs[0], output)
                grid, mask = dimmed, mask[dimmed_points] - 1
            else:
                mask, pattern = mask[points], None if pattern is None else pattern[points]
        if grid.npix:
            self._transform.through_pixels(grid, inputs, _Weighting(output.maps, pattern, mask), [output])

    def _through_whole_maps(
        self, inputs: list[Field], weighting: "_Weighting", filling: Filling | None, cut: Cut, output: Field
    ) -> None:
        """Holes and the cut in k_y join distant rings, so a few skies at a time are held whole."""
        step = maps_held_at_once(self._grid.npix) // (len(inputs) * output.maps) or 1
        for skies in (slice(start, start + step) for start in range(0, len(output.alm), step)):
            maps = self._transform.to_pixels(self._grid, [field.of(skies) for field in inputs])
            for sky in maps:
                total = weighting.summed(sky, slice(None))
                if filling:
                    filling(total)
                weighting.mask(total, slice(None))
                if cut.ky:
                    images = total.reshape(len(total), len(self._grid.theta), -1)
                    strips = np.array_split(images, _STRIPS, axis=-1)
                    for_each(partial(_project_out, self._slow_waves), strips)
            self._transform.from_pixels(self._grid, maps[:, : output.maps], [output.of(skies)])

    @cached_property
    def _fillings(self) -> tuple[Filling, ...]:
        """The filling of the holes in T, and that in Q and U."""
        assert self._footprint.holes is not None
        numbers, grid = under_grid(self._footprint.holes, self._grid), self._grid
        points = np.flatnonzero(numbers)
        directions, area = grid.directions(points), (grid.weight / grid.nphi)[grid.rings(points)]
        weights = (area if mask is None else area * mask[points] for mask in self._masks)
        return tuple(Filling(points, numbers[points], directions, weight) for weight in weights)

    @cached_property
    def _slow_waves(self) -> FloatArray:
        """A basis, (ring, wave), of the waves that the cut in k_y removes, on the rings of the map that is cut.

        Its product with its transpose projects on them. A ring on the map's edge counts by its share of the map.
        """
        theta = self._grid.theta
        bottom, top = np.radians(90 - np.array(self._cut.latitudes))
        borders = np.concatenate([[0], (theta[1:] + theta[:-1]) / 2, [np.pi]])
        root_of_share = np.sqrt(np.diff(borders.clip(top, bottom)) / np.diff(borders))[:, None]
        phases = np.outer(theta, self._cut.removed_ky)
        waves = np.hstack([np.cos(phases), np.sin(phases[:, 1:])])
        return np.asarray(root_of_share * np.linalg.qr(root_of_share * waves)[0], np.float32)


def _shared_on_grid(values: FloatArray, grid: Grid) -> FloatArray:
    """A map interpolated to a grid. Surveys with the same map and grid hold one copy, which none may change."""
    key = hashlib.sha256(values.tobytes()).digest(), len(grid.theta), grid.npix
    if (points := _ON_GRIDS.get(key)) is None:
        points = _ON_GRIDS[key] = on_grid(values, grid)
        points.flags.writeable = False
    return points


def _project_out(waves: FloatArray, images: FloatArray) -> None:
    """Take from `images`, (map, ring, longitude), their projection on `waves`, (ring, wave)."""
    images -= waves @ (waves.T @ images)


def _fields(skies: ComplexArray, weight: FloatArray) -> list[Field]:
    """T, polarization and any fourth row of skies, with the `weight` of each, (T E B, l)."""
    fourth = [Field(skies[:, TO_PLAIN:], 0, weight[T])] if skies.shape[1] > TO_PLAIN else []
    return [*sky_fields(skies[:, :TO_PLAIN], weight), *fourth]


def _add_untouched(field: Field, output: Field) -> None:
    """Add to `output` what a synthesis of `field` and an analysis would, with nothing between them."""
    ell = np.arange(len(output.weight))
    factor = per_mode(np.where(ell >= field.spin, field.weight[ell] * output.weight, 0), output.alm)
    for sky, total in zip(field.alm, output.alm, strict=True):
        total += factor * resize_alm(sky, ell[-1])


class _Weighting:
    """The work on one field's maps that needs no other point. The first `count` maps are the noise, if there is any."""

    def __init__(self, count: int, pattern: FloatArray | None, mask: FloatArray | None) -> None:
        self._count, self._pattern, self._mask = count, pattern, mask

    def __call__(self, maps: FloatArray, points: slice) -> None:
        self.mask(self.summed(maps, points), points)

    def summed(self, maps: FloatArray, points: slice) -> FloatArray:
        """The first maps, once they have been scaled by the noise's pattern and have had the others added."""
        total = maps[: self._count]
        if self._pattern is not None:
            total *= self._pattern[points]
        if len(maps) > self._count:
            total += maps[self._count :]
        return total

    def mask(self, maps: FloatArray, points: slice) -> None:
        if self._mask is not None:
            maps *= self._mask[points]


def weight_spectra(weights: list[list[FloatArray | None]], band: int, lmax: int) -> FloatArray:
    """Every spectrum, (k, k, l), among k weights, as far as they couple multipoles up to `band` and `lmax`.

    Each weight is the product of some HEALPix maps, where None stands for 1.
    """
    if all(factor is None for factors in weights for factor in factors):
        return np.full((len(weights), len(weights), 1), 4 * np.pi)
    grid, alms = survey_grid(band, lmax), []
    for factors in weights:
        values: Any = np.ones(grid.npix, np.float32)
        for factor in factors:
            if factor is not None:
                values *= on_grid(factor, grid)
        alms.append(analysis(values, 0, grid, band + lmax)[0])
    return cross_spectra(alms)

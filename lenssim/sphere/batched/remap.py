"""Exact remapping of a batch of skies.

Continued over the poles, a band-limited sky is a Fourier series in both θ and φ. So it is synthesized on equally spaced
rings, oversampled by FFTs and interpolated with a short kernel whose transform was divided out: a non-uniform FFT.
The oversampling in θ is done first and kept for each sky; that in φ is done for one tile at a time.
"""

import math
from functools import cache

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.sphere.alm import alm_lmax, alm_size
from lenssim.sphere.batched.bands import Space, Sweeper, Tile, highest_order, tiles_of
from lenssim.sphere.batched.meridians import lay_out_weighted, put_rows, resample, resampling
from lenssim.sphere.batched.orders import padded, to_orders
from lenssim.sphere.batched.pixels import channels_of, from_maps, places_of, to_maps
from lenssim.sphere.batched.pointing import deflect, interpolate
from lenssim.sphere.batched.simd import DEGREE, TAPS, TILE
from lenssim.sphere.grid import Grid, remapping_grid
from lenssim.sphere.products import Field, raising, sky_fields
from lenssim.sphere.sizes import OVERSAMPLING, skies_remapped_at_once

_BETA = math.pi * math.sqrt((TAPS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)  # of the Kaiser-Bessel kernel
_MARGIN = TAPS // 2 + 1  # rows beyond each pole


def remap(bands: Sweeper, skies: ComplexArray, potentials: ComplexArray, lmax: int) -> ComplexArray:
    """See `Transform.remap`."""
    lensed = np.zeros((len(potentials), 3, alm_size(lmax)), skies.dtype)
    lmax_sky, lmax_phi = alm_lmax(skies), alm_lmax(potentials)
    tiles = tiles_of(remapping_grid(lmax_sky, lmax_phi, lmax, order=1))
    groups = _even_groups(len(skies), skies_remapped_at_once(lmax_sky))
    sources = np.empty((max(map(len, groups), default=0), 3, _row_starts(lmax_sky)[-1]), np.float32)
    for group in groups:
        _oversample(bands, skies[group.start : group.stop], sources)
        runs = [slice(first, first + len(group)) for first in range(group.start, len(potentials), len(skies))]
        if len(groups) == 1:  # the runs join up, and share their Legendre tables
            runs = [slice(None)]
        for run in runs:
            gradient = Field(potentials[run, None], 1, -raising(0, lmax_phi))
            outputs = sky_fields(lensed[run], np.ones(lmax + 1))
            _lens(bands, tiles, sources[: len(group)], lmax_sky, gradient, outputs)
    return lensed


def _even_groups(count: int, most: int) -> list[range]:
    """range(count) in the fewest groups of at most `most` (or 1), of about equal size."""
    size = max(1, math.ceil(count / max(1, math.ceil(count / max(1, most)))))
    return [range(first, min(count, first + size)) for first in range(0, count, size)]


@cache
def _row_starts(lmax: int) -> IntArray:
    """The layout of a map, as `meridians.py` has it, for rows at θ = (row − _MARGIN + ½)π / rows."""
    rows = _fft_size(OVERSAMPLING * (lmax + 1))
    from_pole = np.abs(np.arange(-_MARGIN, rows // 2) + 0.5) + 0.5  # to the row's far edge
    north = [padded(highest_order(lmax, theta)) for theta in (from_pole * np.pi / rows).tolist()]
    return np.cumsum([0, *north, *north[::-1]])


def _oversample(bands: Sweeper, skies: ComplexArray, sources: FloatArray) -> None:
    """Fill the maps (sky, T Q U), with the interpolation's kernel divided out in θ."""
    lmax = alm_lmax(skies)
    starts, rings = _row_starts(lmax), _fft_size(lmax + 1)
    inside = starts[_MARGIN:-_MARGIN]
    rows = len(inside) - 1
    how = resampling(rings, rows, _deconvolution(np.arange(rings) * np.pi / rows))
    fields = sky_fields(skies, np.ones(lmax + 1))
    if not skies[:, 2].any():
        fields[1] = fields[1]._replace(alm=skies[:, 1:2])

    def keep(tile: Tile, sky: int, cells: FloatArray) -> None:
        own = slice(max(tile.first, 0), tile.first + TILE)
        for spin, slots, maps, count, _ in places_of(fields):
            mmax = tile.mmax(lmax)
            orders = bands.space("orders", (count, TILE, padded(mmax)))
            for south, nearest in enumerate((how.nearest, how.nearest[::-1])):
                to_orders(orders, cells[slots], mmax, spin, south)
                put_rows(sources[sky, maps], inside, nearest[own].copy(), orders)

    grid = Grid((np.arange(rings) + 0.5) * np.pi / rings, np.zeros(rings), np.zeros(rings, int))
    bands.sweep(tiles_of(grid), channels_of(fields), keep, [])

    def fill(items: IntArray) -> None:
        for sky, index in (divmod(item, 3) for item in items):
            resample(bands.space, sources[sky, index], inside, how)
            _continue_over_poles(sources[sky, index], starts)

    with bands.sharing() as share:
        share(fill, np.arange(3 * len(skies)))


def _continue_over_poles(orders: FloatArray, starts: IntArray) -> None:
    """Fill a map's rows beyond each pole from their mirror images."""
    last = len(starts) - 2
    for row in range(_MARGIN):
        for beyond, image in ((row, 2 * _MARGIN - 1 - row), (last - row, last - 2 * _MARGIN + 1 + row)):
            values = orders[starts[image] : starts[image + 1]]
            orders[starts[beyond] : starts[beyond + 1]] = values * (1 - 2 * (np.arange(len(values)) // 2 % 2))


def _lens(
    bands: Sweeper, tiles: list[Tile], sources: FloatArray, lmax_sky: int, gradient: Field, outputs: list[Field]
) -> None:
    row_starts = _row_starts(lmax_sky)
    rows_per_radian = (len(row_starts) - 1 - 2 * _MARGIN) / np.pi
    read, written = places_of([gradient]), places_of(outputs)

    def on_tile(tile: Tile, sky: int, cells: FloatArray) -> None:
        deflection = to_maps(bands.space, tile, cells, read)
        maps = bands.space("rings", (2, 3, tile.points))
        pointing = bands.space("pointing", (4, tile.points))
        for south, theta in enumerate((tile.theta, np.pi - tile.theta)):
            starts = tile.starts[south]
            deflect(pointing, deflection[south], theta, starts, tile.nphi)
            reach = np.clip([theta.min() + float(pointing[0].min()), theta.max() + float(pointing[0].max())], 0, np.pi)
            if not np.isfinite(reach).all():
                raise FloatingPointError("The deflection is NaN or infinite")
            # A point's first tap is TAPS/2 − 1 rows before the row that it follows. One more row allows for rounding.
            offset = _MARGIN - 0.5 - (TAPS // 2 - 1)
            first, last = (reach * rows_per_radian + offset).astype(int) + np.array([-1, TAPS + 1])
            mmax = highest_order(lmax_sky, min(reach[1], np.pi - reach[0], np.pi / 2))
            source = _rows(bands.space, sources[sky % len(sources)], row_starts[first : last + 1], mmax)
            rows = theta * rows_per_radian + offset - first
            interpolate(maps[south], source, _kernel(), pointing, rows, rows_per_radian, starts, tile.nphi)
        from_maps(bands.space, tile, cells, maps, written)

    bands.sweep(tiles, channels_of([gradient]), on_tile, channels_of(outputs))


def _rows(space: Space, maps: FloatArray, starts: IntArray, mmax: int) -> FloatArray:
    """Some rows of a sky's maps, oversampled in φ too, as `interpolate` takes them."""
    columns = _fft_size(OVERSAMPLING * (2 * mmax + 1))
    source = space("source", (len(maps), len(starts) - 1, columns + TAPS))
    for target, of_map in zip(source, maps, strict=True):
        lay_out_weighted(target, of_map, starts, _factors_in_phi(columns)[: 2 * mmax + 2])
    rings = source[..., :columns]
    ducc0.fft.r2r_fftpack(rings, axes=(2,), real2hermitian=False, forward=False, out=rings)
    source[..., columns:] = source[..., :TAPS]
    return source


@cache
def _factors_in_phi(columns: int) -> FloatArray:
    """The deconvolution of rows of this length, for the real and imaginary parts of each order that they hold."""
    orders = np.arange(int(columns / OVERSAMPLING) // 2 + 1)
    return _deconvolution(orders * 2 * np.pi / columns).astype(np.float32).repeat(2)


def _fft_size(least: float) -> int:
    return 2 * int(ducc0.fft.good_size(max(TAPS, math.ceil(least / 2)), True))


@cache
def _kernel() -> FloatArray:
    """(power, tap): the kernel I₀(β√(1 − z²)) / I₀(β) at each tap, as a polynomial in the offset from mid-cell."""
    offset = np.cos((np.arange(4 * DEGREE) + 0.5) * np.pi / (4 * DEGREE)) / 2
    z = (np.arange(TAPS) - (TAPS - 1) / 2 - offset[:, None]) / (TAPS / 2)
    values = np.i0(_BETA * np.sqrt(1 - z**2)) / np.i0(_BETA)
    return np.ascontiguousarray(np.polyfit(offset, values, DEGREE), np.float32)


def _deconvolution(frequency: FloatArray) -> FloatArray:
    """One over the kernel's Fourier transform, at frequencies in radians for each cell."""
    root = np.sqrt(_BETA**2 - (frequency * TAPS / 2) ** 2)
    return np.asarray(np.i0(_BETA) * root / (TAPS * np.sinh(root)))

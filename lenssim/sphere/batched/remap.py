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
from lenssim.sphere.batched.meridians import resample, resampling
from lenssim.sphere.batched.orders import lay_out_weighted, padded, to_orders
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
    rows = _fft_size(OVERSAMPLING * (lmax_sky + 1)) + 2 * _MARGIN
    sources = np.empty((max(map(len, groups), default=0), 3, rows, padded(lmax_sky)), np.float32)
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


def _oversample(bands: Sweeper, skies: ComplexArray, sources: FloatArray) -> None:
    """Fill (sky, T Q U, row, 2m + real or imaginary) with the orders at θ = (row − _MARGIN + ½)π / rows."""
    lmax = alm_lmax(skies)
    rings, rows = _fft_size(lmax + 1), sources.shape[2] - 2 * _MARGIN
    fields = sky_fields(skies, np.ones(lmax + 1))
    if not skies[:, 2].any():
        fields[1] = fields[1]._replace(alm=skies[:, 1:2])
    inside = sources[:, :, _MARGIN:-_MARGIN]

    def keep(tile: Tile, sky: int, cells: FloatArray) -> None:
        first = max(tile.first, 0)
        for spin, slots, maps, count, _ in places_of(fields):
            mmax = tile.mmax(lmax)
            orders = bands.space("orders", (count, TILE, padded(mmax)))
            for south, step in enumerate((1, -1)):
                to_orders(orders, cells[slots], mmax, spin, south)
                target = inside[sky, maps, :rings][:, ::step][:, first : tile.first + TILE]
                target[..., : padded(mmax)] = orders[:, first - tile.first :]
                target[..., padded(mmax) :] = 0

    grid = Grid((np.arange(rings) + 0.5) * np.pi / rings, np.zeros(rings), np.zeros(rings, int))
    bands.sweep(tiles_of(grid), channels_of(fields), keep, [])
    how = resampling(rings, rows, _deconvolution(np.arange(rings) * np.pi / rows))
    parity = 1 - 2 * (np.arange(sources.shape[-1]) // 2 % 2)

    def fill(items: IntArray) -> None:
        for sky, index in (divmod(item, 3) for item in items):
            orders, whole = inside[sky, index], sources[sky, index]
            resample(bands.space, orders.view(np.complex64), how)
            whole[:_MARGIN], whole[-_MARGIN:] = parity * orders[:_MARGIN][::-1], parity * orders[-_MARGIN:][::-1]

    with bands.sharing() as share:
        share(fill, np.arange(3 * len(skies)))


def _lens(
    bands: Sweeper, tiles: list[Tile], sources: FloatArray, lmax_sky: int, gradient: Field, outputs: list[Field]
) -> None:
    rows_per_radian = (sources.shape[2] - 2 * _MARGIN) / np.pi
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
            source = _rows(bands.space, sources[sky % len(sources), :, first:last], mmax)
            rows = theta * rows_per_radian + offset - first
            interpolate(maps[south], source, _kernel(), pointing, rows, rows_per_radian, starts, tile.nphi)
        from_maps(bands.space, tile, cells, maps, written)

    bands.sweep(tiles, channels_of([gradient]), on_tile, channels_of(outputs))


def _rows(space: Space, orders: FloatArray, mmax: int) -> FloatArray:
    """Some rows of a source, oversampled in φ too, as `interpolate` takes them."""
    columns = _fft_size(OVERSAMPLING * (2 * mmax + 1))
    source = space("source", (*orders.shape[:2], columns + TAPS))
    for target, of_map in zip(source, orders, strict=True):
        lay_out_weighted(target, of_map, _factors_in_phi(columns)[: 2 * mmax + 2])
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

"""HEALPix maps in RING order. They have no exact quadrature, so they serve for users' maps only."""

from collections.abc import Iterator
from dataclasses import dataclass

import ducc0
import healpy as hp
import numpy as np

from lenssim.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from lenssim.sphere.alm import alm_size
from lenssim.sphere.ducc import ducc_synthesis, reserve_threads
from lenssim.sphere.grid import Grid
from lenssim.sphere.weighting import pixel_sum

_PIXELS_AT_ONCE, _RINGS_AT_ONCE = 1 << 20, 32
_SPINS = ((0, slice(0, 1)), (2, slice(1, 3)))  # with their rows among T, Q, U
_ITERATIONS = 3  # healpy's default


@dataclass(frozen=True)
class HealpixPixels:
    """What a reader needs to know of a map's pixels; `CarPixels` has the same methods."""

    nside: int

    def __str__(self) -> str:
        return f"nside {self.nside}"

    @property
    def count(self) -> int:
        return 12 * self.nside**2

    @property
    def highest_lmax(self) -> int:
        return 3 * self.nside - 1

    @property
    def accurate_lmax(self) -> int:
        return 2 * self.nside

    def areas(self) -> FloatArray:
        """In steradians."""
        return np.broadcast_to(4 * np.pi / self.count, self.count)

    def angles(self, pixels: IntArray) -> tuple[FloatArray, FloatArray]:
        """Colatitude and longitude."""
        theta, phi = hp.pix2ang(self.nside, pixels)
        return theta, phi

    def sampled(self, healpix_map: FloatArray) -> FloatArray:
        return interpolated(healpix_map, self.nside)

    def covers(self, nside: int) -> BoolArray:
        return np.broadcast_to(True, 12 * nside**2)

    def to_healpix(self, values: FloatArray) -> FloatArray:
        return values

    def to_alm(self, maps: FloatArray, lmax: int, threads: int = 1) -> ComplexArray:
        return to_alm(maps, lmax, threads)


def nside_of(values: FloatArray) -> int:
    return int(hp.npix2nside(values.shape[-1]))


def to_alm(maps: FloatArray, lmax: int, threads: int = 1) -> ComplexArray:
    """T, or T, E, B, from (1 or 3, npix). As in healpy, iterations make up for the lack of a quadrature."""
    nside, area = nside_of(maps), 4 * np.pi / maps.shape[-1]
    result = np.empty((len(maps), alm_size(lmax)), complex)
    for spin, rows in _SPINS if len(maps) == 3 else _SPINS[:1]:
        result[rows] = area * pixel_sum(maps[rows], spin, lmax, threads)
        for _ in range(_ITERATIONS):
            missed = maps[rows] - _synthesis(result[rows], spin, nside, threads)
            result[rows] += area * pixel_sum(missed, spin, lmax, threads)
    return result


def to_map(alm: ComplexArray, nside: int) -> FloatArray:
    return np.asarray(_synthesis(alm[None], 0, nside)[0])


def to_stokes(sky: ComplexArray, nside: int) -> FloatArray:
    """T, Q, U from T, E, B, in their precision."""
    return np.concatenate([_synthesis(sky[rows], spin, nside) for spin, rows in _SPINS], dtype=sky.real.dtype)


def _synthesis(alm: ComplexArray, spin: int, nside: int, threads: int = 1) -> FloatArray:
    """The maps that healpy would give, in a third of its time."""
    pixels = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return np.asarray(
        ducc_synthesis(alm.astype(complex, copy=False), spin, nthreads=reserve_threads(threads), **pixels)
    )


def on_grid(values: FloatArray, grid: Grid) -> FloatArray:
    """A map interpolated to the points of a grid."""
    return np.concatenate([hp.get_interp_val(values, *angles).astype(np.float32) for angles in _angles_of(grid)])


def under_grid(values: IntArray, grid: Grid) -> IntArray:
    """The pixel of a map that lies under each point of a grid."""
    nside = hp.npix2nside(len(values))
    return np.concatenate([values[hp.ang2pix(nside, *angles)] for angles in _angles_of(grid)])


def _angles_of(grid: Grid) -> Iterator[tuple[FloatArray, FloatArray]]:
    """The colatitude and longitude of a grid's points, some rings at a time."""
    for first in range(0, len(grid.theta), _RINGS_AT_ONCE):
        rings = slice(first, first + _RINGS_AT_ONCE)
        longitudes = [np.arange(nphi) * (2 * np.pi / nphi) for nphi in grid.nphi[rings]]
        yield grid.theta[rings].repeat(grid.nphi[rings]), np.concatenate(longitudes)


def sines_under(mask: FloatArray, count: int = 1024) -> FloatArray:
    """sin θ of so many parts of the sky that have equal shares of a mask's square."""
    weight = np.cumsum(mask.astype(float) ** 2)
    middles = np.searchsorted(weight, (np.arange(count) + 0.5) / count * weight[-1])
    theta, _ = hp.pix2ang(nside_of(mask), middles)
    return np.asarray(np.sin(theta))


def interpolated(values: FloatArray, nside: int) -> FloatArray:
    """A map interpolated to the pixel centres of another nside."""
    if nside == nside_of(values):
        return values
    return np.concatenate([hp.get_interp_val(values, *hp.pix2ang(nside, pixels)) for pixels in pieces(12 * nside**2)])


def at_centres(values: FloatArray, nside: int) -> FloatArray:
    """The pixel of a map that lies under each pixel centre of another nside."""
    if nside == nside_of(values):
        return values.copy()
    under = (hp.ang2pix(nside_of(values), *hp.pix2ang(nside, pixels)) for pixels in pieces(12 * nside**2))
    return np.concatenate([values[pixels] for pixels in under])


def multiplied(a: FloatArray, b: FloatArray) -> FloatArray:
    """The product of two maps, on the finer one's pixels."""
    coarse, fine = sorted((a, b), key=len)
    return fine * at_centres(coarse, nside_of(fine))


def smoother_reordered(values: FloatArray, *, nested: bool) -> bool:
    """Whether neighbouring pixels are clearly more alike in the other ordering than in the one claimed."""
    nside = nside_of(values)
    if nside < 8 or not hp.isnsideok(nside, nest=True):
        return False
    pixels = (np.arange(min(len(values), 20_000)) * 0.6180339887498949 % 1 * len(values)).astype(int)
    claimed, other = (
        np.nan_to_num(abs(values[hp.get_all_neighbours(nside, pixels, nest=nest)] - values[pixels])).mean(axis=0)
        for nest in (nested, not nested)
    )
    theta, phi = hp.pix2ang(nside, pixels, nest=nested)
    along = np.nan_to_num(abs(values[hp.ang2pix(nside, theta, phi + np.pi / 2, nest=nested)] - values[pixels]))
    if along.mean() < claimed.mean() / 2:  # a function of latitude, as claimed, is smooth in either ordering
        return False
    excess = claimed - 1.1 * other
    return bool(excess.mean() > 6 * excess.std() / len(pixels) ** 0.5)


def latitude_cut(nside: int, latitude: float, apodization: float) -> FloatArray:
    """0 within `latitude` degrees of the equator, rising to 1 over the next `apodization` degrees."""
    first_pixels, lengths, *_ = hp.ringinfo(nside, np.arange(1, 4 * nside))
    theta = hp.pix2ang(nside, first_pixels)[0]
    return _taper(np.abs(90 - np.degrees(theta)) - latitude, apodization).repeat(lengths)


def apodized(mask: FloatArray, apodization: float) -> FloatArray:
    """The mask, tapered to 0 over `apodization` degrees from its nearest zero."""
    if not apodization or mask.all() or not mask.any():
        return mask
    from scipy.spatial import KDTree  # slow to import

    nside, result = nside_of(mask), mask.copy()
    zeros = [pixels[mask[pixels] == 0] for pixels in pieces(12 * nside**2)]
    edge = np.concatenate([p[(mask[hp.get_all_neighbours(nside, p)] > 0).any(axis=0)] for p in zeros if len(p)])
    tree = KDTree(np.column_stack(hp.pix2vec(nside, edge)))
    for pixels in pieces(12 * nside**2):
        pixels = pixels[mask[pixels] > 0]
        chord = tree.query(np.column_stack(hp.pix2vec(nside, pixels)), distance_upper_bound=np.radians(apodization))[0]
        result[pixels] *= _taper(np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))), apodization)
    return result


def pixel_window(nside: int, lmax: int) -> FloatArray:
    """The rms window of the pixels, each taken as the parallelogram that its corners span.

    healpy's own tables would have to be downloaded.
    """
    pixels = ((np.arange(400) * 0.6180339887498949 % 1) * 12 * nside**2).astype(int)
    north, west, south, east = np.moveaxis(hp.boundaries(nside, pixels), -1, 0)
    a, b = (north - west + east - south) / 2, (north - east + west - south) / 2
    length_a, length_b = np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)
    angle = np.arccos((a * b).sum(axis=1) / (length_a * length_b))
    direction = (np.arange(12)[:, None] + 0.5) * np.pi / 12
    along = np.array([length_a * np.cos(direction), length_b * np.cos(direction - angle)]) / (2 * np.pi)
    return np.sqrt([np.mean(np.sinc(np.sqrt(ell * (ell + 1)) * along).prod(axis=0) ** 2) for ell in range(lmax + 1)])


def _taper(distance: FloatArray, width: float) -> FloatArray:
    """Half a cosine from 0 to 1."""
    if not width:
        return (distance > 0) * 1.0
    return np.asarray(np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2)


def pieces(count: int) -> Iterator[IntArray]:
    """The numbers of all pixels, a few at a time."""
    return (np.arange(start, min(count, start + _PIXELS_AT_ONCE)) for start in range(0, count, _PIXELS_AT_ONCE))

"""Gauss-Legendre rings on which products of band-limited fields are analysed exactly."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import ducc0
import numpy as np

from lenssim.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Grid:
    """Rings from north to south. `weight` is each ring's solid angle, and `nphi` its number of points."""

    theta: FloatArray
    weight: FloatArray
    nphi: IntArray

    @cached_property
    def npix(self) -> int:
        return int(self.nphi.sum())

    @cached_property
    def geometry(self) -> dict[str, Any]:
        """The rings as ducc0's keyword arguments."""
        return {
            "theta": self.theta,
            "nphi": self.nphi.astype(np.uint64),
            "phi0": np.zeros(len(self.theta)),
            "ringstart": (np.cumsum(self.nphi) - self.nphi).astype(np.uint64),
        }

    def rings(self, points: IntArray) -> IntArray:
        """The ring of each of these points."""
        return np.searchsorted(np.cumsum(self.nphi), points, "right")

    def directions(self, points: IntArray) -> FloatArray:
        """Their unit vectors, (point, 3)."""
        ring = self.rings(points)
        theta, phi = self.theta[ring], 2 * np.pi * (points - np.cumsum(self.nphi)[ring]) / self.nphi[ring]
        return np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])

    def where(self, wanted: BoolArray) -> tuple["Grid", BoolArray]:
        """The grid of the rings that hold a `wanted` point and of their twins, and which points of this one it has."""
        rings = np.logical_or.reduceat(wanted, np.cumsum(self.nphi) - self.nphi)
        rings = rings | rings[::-1]
        return Grid(self.theta[rings], self.weight[rings], self.nphi[rings]), np.repeat(rings, self.nphi)

    def zones(self, points: int) -> Iterator[tuple["Grid", list[slice]]]:
        """The grid in parts of about so many points, and where they lie in it: northern rings and their twins."""
        if self.npix <= points:
            yield self, [slice(0, self.npix)]
            return
        count, starts = len(self.theta), np.concatenate([[0], np.cumsum(self.nphi)])
        cuts = np.searchsorted(starts, np.linspace(0, self.npix // 2, math.ceil(self.npix / points) + 1))
        for first, last in pairwise(np.unique(cuts)):
            rings = np.r_[first:last, count - last : count - first]
            places = [slice(starts[first], starts[last]), slice(starts[count - last], starts[count - first])]
            yield Grid(self.theta[rings], self.weight[rings], self.nphi[rings]), places


@lru_cache(maxsize=8)
def gauss_legendre(band: int) -> tuple[FloatArray, FloatArray]:
    """Colatitudes and solid angles of an even number of rings that integrate degree `band` exactly."""
    rings = 2 * (band // 4 + 1)
    return ducc0.misc.GL_thetas(rings), ducc0.misc.GL_weights(rings, 1)


@lru_cache(maxsize=8)
def thinned_grid(band: int) -> Grid:
    """The grid for an integrand of degree `band` = l1 + l2 + l3.

    Orders above band·sinθ die off quickly, so rings shorten toward the poles; the margin keeps errors below 1e-12.
    """
    theta, weight = gauss_legendre(band)
    points = np.minimum(band + 1, band * np.sin(theta) + max(120, 0.02 * band))
    return Grid(theta, weight, np.array([ducc0.fft.good_size(int(n), True) for n in np.ceil(points)]))


@lru_cache(maxsize=2)
def rectangular_grid(band: int) -> Grid:
    """A grid that is exact up to `band`, with equally many points on each ring, so that its columns are meridians."""
    thinned = thinned_grid(band)
    return Grid(thinned.theta, thinned.weight, np.full(len(thinned.theta), thinned.nphi.max()))


def remapping_grid(lmax_sky: int, lmax_phi: int, lmax: int, *, order: int) -> Grid:
    """A lensed sky has no band limit. This grid is exact to the given order in φ.

    Single precision takes the first, which has half the points of the second: some 1e-5 of the power in B then aliases,
    and less in T and E. A store's skies depend on that choice.
    """
    return thinned_grid(lmax_sky + order * lmax_phi + lmax + 64)

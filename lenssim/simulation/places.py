"""The sphere in places that each hold the same share of the observed sky."""

from typing import NamedTuple, cast

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.sphere.grid import Grid
from lenssim.theory.instrument import Footprint

# Stores depend on these numbers.
ZONES = SECTORS = 8
PLACES = ZONES * SECTORS
_NSIDE = 64  # of the points at which a mask is sampled


class Places(NamedTuple):
    """Zones of latitude from the north, each cut into sectors from longitude 0.

    `colatitudes`, (ZONES + 1), and `longitudes`, (zone, SECTORS + 1), are their edges in radians.
    """

    colatitudes: FloatArray
    longitudes: FloatArray

    @classmethod
    def of(cls, footprint: Footprint) -> "Places":
        if not footprint.is_masked:
            longitudes = np.tile(np.linspace(0, 2 * np.pi, SECTORS + 1), (ZONES, 1))
            return cls(np.arccos(np.linspace(1, -1, ZONES + 1)), longitudes)
        theta, phi = sample_points()
        of_t, of_p = map(at_sample_points, footprint.masks)
        weight = of_t**2 + of_p**2 + 1e-9  # so that no zone is empty
        colatitudes = _edges(theta, weight, ZONES, np.pi)
        zone = np.searchsorted(colatitudes[1:-1], theta)
        sectors = [_edges(phi[zone == i], weight[zone == i], SECTORS, 2 * np.pi) for i in range(ZONES)]
        return cls(colatitudes, np.array(sectors))

    def at(self, theta: FloatArray, phi: FloatArray) -> IntArray:
        """The number of the place in which each direction lies."""
        zone = np.searchsorted(self.colatitudes[1:-1], theta)
        return np.asarray(zone * SECTORS + (phi[..., None] > self.longitudes[zone, 1:-1]).sum(axis=-1))

    def on_grid(self, grid: Grid) -> IntArray:
        """The number of the place of each of a grid's points."""
        phi = np.concatenate([np.arange(count) * (2 * np.pi / count) for count in grid.nphi])
        return self.at(np.repeat(grid.theta, grid.nphi), phi)

    def describe(self, place: int) -> str:
        """The extent of one place, in words."""
        zone, sector = divmod(place, SECTORS)
        north, south = 90 - np.degrees(self.colatitudes[zone : zone + 2])
        start, end = np.degrees(self.longitudes[zone, sector : sector + 2])
        return f"latitude {round(south)}° to {round(north)}°, longitude {start:.0f}° to {end:.0f}°"


def sample_points() -> tuple[FloatArray, FloatArray]:
    """The colatitudes and longitudes of points that cover the sphere evenly."""
    import healpy as hp  # which is slow to import

    theta, phi = hp.pix2ang(_NSIDE, np.arange(12 * _NSIDE**2))
    return theta, phi


def at_sample_points(values: FloatArray | IntArray | None) -> FloatArray:
    """A RING map's values at `sample_points`, or 1 if there is no map."""
    from lenssim.sphere.healpix import at_centres  # healpy is slow to import

    return np.ones(12 * _NSIDE**2) if values is None else at_centres(cast(FloatArray, values), _NSIDE).astype(float)


def _edges(angles: FloatArray, weight: FloatArray, parts: int, end: float) -> FloatArray:
    """The edges, from 0 to `end`, of parts of equal weight."""
    if not len(angles):  # a mask of a few rings
        return np.linspace(0, end, parts + 1)
    order = np.argsort(angles, kind="stable")
    total = np.cumsum(weight[order])
    return np.concatenate([[0], np.interp(np.arange(1, parts) / parts * total[-1], total, angles[order]), [end]])

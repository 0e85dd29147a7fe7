"""Holes around bright sources, each filled with the plane that best fits its rim.

A plane is the same on any pixels, so a user's map and the simulated skies are filled alike.
"""

import math
from dataclasses import replace

import healpy as hp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lenssim.arrays import BoolArray, FloatArray, IntArray, inverse
from lenssim.sphere.healpix import at_centres, multiplied, nside_of
from lenssim.theory.instrument import Footprint

# This share of a rim's extent is added in each direction, so that a rim with few points tilts its plane little.
_RIDGE = 0.01


def numbered_holes(in_hole: BoolArray, lmax: int) -> IntArray:
    """A HEALPix map with k in hole number k, −k on its rim, and 0 elsewhere.

    A rim is π / lmax wide, so that any pixels which hold a sky up to `lmax` have some on it.
    """
    nside = nside_of(in_hole * 1.0)
    while 2 * nside < lmax:
        nside *= 2
    in_hole = at_centres(in_hole * 1.0, nside) > 0
    numbers, edge = np.zeros(len(in_hole), np.int32), np.flatnonzero(in_hole)
    numbers[edge] = 1 + connected_patches(edge, nside)
    for _ in range(math.ceil(np.pi / lmax / hp.nside2resol(nside))):
        around = hp.get_all_neighbours(nside, edge)
        free = (around >= 0) & (numbers[around] == 0)
        numbers[around[free]] = -abs(np.broadcast_to(numbers[edge], around.shape)[free])
        edge = np.unique(around[free])
    return numbers


def with_holes_masked(footprint: Footprint) -> Footprint:
    """The footprint whose masks are 0 in its holes, and which has none to fill."""
    kept = (np.asarray(footprint.holes) <= 0).astype(np.float32)
    mask_p = None if footprint.mask_p is None else multiplied(footprint.mask_p, kept)
    mask = kept if footprint.mask is None else multiplied(footprint.mask, kept)
    return replace(footprint, mask=mask, mask_p=mask_p, holes=None)


class Filling:
    """Fills the holes of maps on one set of points.

    `points` are the indices of those in a hole or on a rim. Each has its value of `numbered_holes`, its unit vector
    (point, 3), and a weight: its area times the mask, since a rim may reach into sky that was not observed.
    """

    def __init__(self, points: IntArray, numbers: IntArray, directions: FloatArray, weight: FloatArray) -> None:
        rim, hole = numbers < 0, np.unique(abs(numbers), return_inverse=True)[1]
        self._inside, self._rim = points[~rim], points[rim]
        by_hole = sparse.csr_array((weight * rim, (hole, np.arange(len(hole)))), (hole.max(initial=0) + 1, len(hole)))
        to_mean = inverse(by_hole.sum(axis=1))
        share = weight * rim * to_mean[hole]
        mean = sparse.diags_array(to_mean) @ by_hole

        offsets = _in_tangent_planes(directions, mean @ directions, hole)
        extent = (mean @ (offsets[:, :, None] * offsets[:, None]).reshape(-1, 4)).reshape(-1, 2, 2)
        extent += _RIDGE * np.trace(extent, axis1=1, axis2=2)[:, None, None] * np.eye(2)
        slopes = np.einsum("pij,pj->pi", np.linalg.pinv(extent)[hole], offsets)
        # Three numbers describe each plane: its height, and its slope in two directions.
        self._fit = _by_plane(share[:, None] * np.insert(slopes, 0, 1, axis=1), hole)[rim].T
        self._planes = _by_plane(np.insert(offsets, 0, 1, axis=1), hole)[~rim]

    def __call__(self, maps: FloatArray) -> None:
        """Fill (map, point) in place. What the holes held is never read."""
        maps[:, self._inside] = (self._planes @ (self._fit @ maps[:, self._rim].T)).T


def connected_patches(pixels: IntArray, nside: int) -> IntArray:
    """For each of these sorted pixels, the number of the connected patch that it belongs to."""
    if not len(pixels):
        return pixels
    around = hp.get_all_neighbours(nside, pixels)
    place = np.searchsorted(pixels, around).clip(0, len(pixels) - 1)
    joined = pixels[place] == around
    graph = sparse.coo_array((np.ones(joined.sum()), (np.nonzero(joined)[1], place[joined])), (len(pixels),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def _in_tangent_planes(directions: FloatArray, centres: FloatArray, hole: IntArray) -> FloatArray:
    """Each point's offset from the centre of its hole, (point, 2), along two axes that touch the sphere there."""
    axes = np.linalg.svd(centres[:, None])[2][:, 1:]
    return np.asarray(np.einsum("pij,pj->pi", axes[hole], directions - centres[hole]))


def _by_plane(values: FloatArray, hole: IntArray) -> sparse.csr_array:
    """The matrix (point, 3 × holes) that has each point's three values in the columns of its hole."""
    rows = np.repeat(np.arange(len(hole)), 3)
    columns = (3 * hole[:, None] + np.arange(3)).ravel()
    return sparse.csr_array((values.ravel(), (rows, columns)), (len(hole), 3 * hole.max(initial=0) + 3))

"""Maps of the whole sphere, in Mollweide's projection."""

from typing import Any

import healpy as hp
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.simulation.places import Places
from lenssim.sphere.alm import per_mode, resize_alm

_RINGS = 240
_NSIDE = 128  # of the map from which an image of coefficients is interpolated
# The colatitude and the longitude of each point of an image.
_ANGLES = np.meshgrid(*((np.arange(count) + 0.5) * np.pi / _RINGS for count in (_RINGS, 2 * _RINGS)), indexing="ij")


def draw_map(axis: Any, values: FloatArray, **style: Any) -> Any:
    """The image of `values`, (_RINGS, 2 _RINGS), from the north and from longitude 0. East is to the left."""
    longitude = np.linspace(np.pi, -np.pi, 2 * _RINGS + 1)
    latitude = np.linspace(np.pi / 2, -np.pi / 2, _RINGS + 1)
    axis.set(xticks=[], yticks=[])
    return axis.pcolormesh(longitude, latitude, np.roll(values, _RINGS, axis=1), rasterized=True, **style)


def sampled(healpix_map: FloatArray) -> FloatArray:
    """The values of a RING map, as `draw_map` takes them."""
    return np.asarray(healpix_map[hp.ang2pix(hp.get_nside(healpix_map), *_ANGLES)], float)


def by_place(values: FloatArray, places: Places) -> FloatArray:
    """One value for each of these places, as `draw_map` takes them."""
    return values[places.at(*_ANGLES)]


def wiener_filtered(phi: ComplexArray, factor: FloatArray, fixed: Fixed, estimator: str) -> FloatArray:
    """The values, as `draw_map` takes them, of φ behind an estimator's Wiener filter, and times `factor`, (L)."""
    lmax, row = len(factor) - 1, fixed.names.index(estimator)
    signal, noise = fixed.cl_input_expected[: lmax + 1], fixed.variance[row, : lmax + 1]
    alm = resize_alm(phi, lmax).astype(complex)
    alm *= per_mode(factor * signal * inverse(signal + noise), alm)
    return np.asarray(hp.get_interp_val(hp.alm2map(alm, _NSIDE), *_ANGLES))

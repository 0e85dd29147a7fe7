"""Maps in the CAR projection, whose pixels are evenly spaced in longitude and latitude. pixell transforms them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import healpy as hp
import numpy as np
from scipy import ndimage

from lenssim.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from lenssim.errors import InputError
from lenssim.sphere.healpix import pieces

# Masks and depth become HEALPix maps no finer than this, with pixels of 1.7 arcmin.
_FINEST_NSIDE = 2048


@dataclass(frozen=True, eq=False)
class CarPixels:
    """All or part of the sphere. Maps are flat, row after row. `wcs` is astropy's, referred to the equator."""

    shape: tuple[int, int]
    wcs: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CarPixels) and self.shape == other.shape and self.wcs.wcs.compare(other.wcs.wcs, 1)

    def __str__(self) -> str:
        return f"CAR pixels of {60 * np.degrees(self._steps.max()):.3g} arcmin"

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def highest_lmax(self) -> int:
        return int(np.pi / self._steps.max() + 1e-6) - 1

    @property
    def accurate_lmax(self) -> int:
        return self.highest_lmax if self._has_quadrature else self.highest_lmax // 2

    @property
    def mean_cosine(self) -> float:
        """The mean cosine of the rows' latitudes, which pixell takes as a pixel's width over its step in longitude."""
        return float(np.cos(self._latitudes).mean())

    @property
    def edges(self) -> tuple[float, float]:
        """The latitudes of the map's southern and northern edges, in degrees."""
        south, north = np.sort(np.degrees(self._along(1, np.array([-0.5, self.shape[0] - 0.5])))).clip(-90, 90)
        return round(float(south), 6), round(float(north), 6)

    def areas(self) -> FloatArray:
        """In steradians."""
        north, south = (np.sin((self._latitudes + s * self._steps[0] / 2).clip(-np.pi / 2, np.pi / 2)) for s in (1, -1))
        return np.repeat((north - south) * self._steps[1], self.shape[1])

    def angles(self, pixels: IntArray) -> tuple[FloatArray, FloatArray]:
        """Colatitude and longitude."""
        row, column = np.divmod(pixels, self.shape[1])
        return np.pi / 2 - self._latitudes[row], self._along(0, column) % (2 * np.pi)

    def sampled(self, healpix_map: FloatArray) -> FloatArray:
        return np.concatenate([hp.get_interp_val(healpix_map, *self.angles(pixels)) for pixels in pieces(self.count)])

    def covers(self, nside: int) -> BoolArray:
        """Which pixels of a HEALPix map have their centres on this one."""
        return np.concatenate([self._position(nside, pixels)[1] for pixels in pieces(12 * nside**2)])

    def to_healpix(self, values: FloatArray) -> FloatArray:
        """On pixels at least as fine, up to a limit; 0 outside. Where the nearest pixel is 0, so is the result."""
        nside = int(min(_FINEST_NSIDE, 2 ** np.ceil(np.log2(max(1, hp.nside2resol(1) / self._steps.min())))))
        image = values.reshape(self.shape)
        around = self.shape[1] * self._steps[1] > 2 * np.pi - self._steps[1] / 2
        image = np.pad(image, ((0, 0), (1, 1)), "wrap" if around else "edge")
        seen, result = (image != 0).astype(np.float32), []
        for pixels in pieces(12 * nside**2):
            position, inside = self._position(nside, pixels)
            position[1] += 1
            total, share, nearest = (
                ndimage.map_coordinates(x, position, output=float, order=order, mode="nearest")
                for x, order in ((image, 1), (seen, 1), (seen, 0))
            )
            result.append(np.divide(total, share, out=np.zeros(len(pixels)), where=inside & (nearest > 0)))
        return np.concatenate(result)

    def to_alm(self, maps: FloatArray, lmax: int, threads: int = 1) -> ComplexArray:
        """T, or T, E, B, from (1 or 3, count). The rest of the sphere counts as 0."""
        pixell = _pixell()
        # Quadrature over the map's own rings is exact up to half the highest l. Beyond, it is padded to the sphere.
        method = "2d" if self._has_quadrature and 2 * lmax > self.highest_lmax else "auto"
        image = pixell.enmap.ndmap(maps.reshape(-1, *self.shape), self.wcs)
        spins = [0, 2] if len(maps) == 3 else [0]
        return np.asarray(pixell.curvedsky.map2alm(image, lmax=lmax, spin=spins, method=method, nthread=threads))

    def without_window(self, maps: FloatArray) -> FloatArray:
        """Undo the averaging over each pixel, which is a sinc along either axis."""
        rows = np.sinc(np.fft.fftfreq(self.shape[0]))[:, None]
        columns = np.sinc(np.fft.rfftfreq(self.shape[1]))
        images = (np.fft.irfft2(np.fft.rfft2(x.reshape(self.shape)) / rows / columns, self.shape) for x in maps)
        return np.array([image.ravel() for image in images])

    @cached_property
    def _has_quadrature(self) -> bool:
        return _pixell().curvedsky.analyse_geometry(self.shape, self.wcs).ducc_geo is not None

    @property
    def _steps(self) -> FloatArray:
        """In latitude and longitude."""
        return np.asarray(np.radians(np.abs(self.wcs.wcs.cdelt[::-1])))

    @property
    def _latitudes(self) -> FloatArray:
        return self._along(1, np.arange(self.shape[0])).clip(-np.pi / 2, np.pi / 2)

    def _along(self, axis: int, index: Any) -> FloatArray:
        grid = self.wcs.wcs
        return np.asarray(np.radians(grid.crval[axis] + (index + 1 - grid.crpix[axis]) * grid.cdelt[axis]))

    def _position(self, nside: int, pixels: IntArray) -> tuple[FloatArray, BoolArray]:
        """The row and column of HEALPix pixels' centres, and whether they lie on the map."""
        theta, phi = hp.pix2ang(nside, pixels)
        column_step, row_step = np.radians(self.wcs.wcs.cdelt)
        row = (np.pi / 2 - theta - self._along(1, 0)) / row_step
        column = ((phi - self._along(0, 0)) / column_step + 0.5) % (2 * np.pi / abs(column_step)) - 0.5
        inside = (row > -0.5 - 1e-6) & (row < self.shape[0] - 0.5 + 1e-6) & (column < self.shape[1] - 0.5 + 1e-6)
        return np.array([row, column]), inside


def _pixell() -> Any:
    try:
        import pixell.curvedsky
        import pixell.enmap
    except ImportError:
        raise InputError("A sky in the CAR projection needs pixell. Install it: pip install pixell") from None
    return pixell

"""A survey's mask and uneven noise: how they act on a sky, and their spectra."""

from typing import Any

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.sphere.alm import alm_size, cross_spectra
from lenssim.sphere.ducc import analysis
from lenssim.sphere.grid import Grid, thinned_grid
from lenssim.sphere.healpix import on_grid
from lenssim.sphere.products import Field, Transform, sky_fields


def survey_grid(band: int, lmax: int) -> Grid:
    """Where skies up to `band` are masked. A store's skies depend on it."""
    return thinned_grid(band + lmax + max(128, lmax // 2))


class Survey:
    """Observes as a map-maker does: beam, then noise scaled by `pattern`, then the mask, and the beam undone.

    `mask` and `pattern` are HEALPix maps, or None. They are interpolated to Gauss-Legendre rings, where a mask of ones
    and an even pattern change nothing. Skies come up to the last l of `beam`, and leave up to `lmax`.
    """

    def __init__(
        self, mask: FloatArray | None, pattern: FloatArray | None, beam: FloatArray, lmax: int, transform: Transform
    ) -> None:
        self._beam, self._lmax, self._transform = beam, lmax, transform
        self._grid = survey_grid(len(beam) - 1, lmax)
        self._mask, self._pattern = (None if x is None else on_grid(x, self._grid) for x in (mask, pattern))

    def __call__(self, signal: ComplexArray | None, noise: ComplexArray | None = None) -> ComplexArray:
        """The observed T, E, B from beam-deconvolved signal and even noise, each (n, 3, nalm). One may be None."""
        if self._pattern is None and signal is not None and noise is not None:
            signal, noise = signal + noise, None
        given = [skies for skies in (noise, signal) if skies is not None]
        pattern = None if noise is None else self._pattern
        observed = np.zeros((len(given[0]), 3, alm_size(self._lmax)), given[0].dtype)
        outputs = sky_fields(observed, inverse(self._beam[: self._lmax + 1]))
        for output, *inputs in zip(outputs, *(sky_fields(skies, self._beam) for skies in given), strict=True):
            self._observe(inputs, pattern, output)
        return observed

    def _observe(self, inputs: list[Field], pattern: FloatArray | None, output: Field) -> None:
        """The mask times: the first input times `pattern`, plus the second."""

        def change(maps: FloatArray, points: slice) -> None:
            total = maps[: output.maps]
            if pattern is not None:
                total *= pattern[points]
            if len(inputs) > 1:
                total += maps[output.maps :]
            if self._mask is not None:
                total *= self._mask[points]

        self._transform.through_pixels(self._grid, inputs, change, [output])


def footprint_spectra(mask: FloatArray | None, pattern: FloatArray | None, band: int, lmax: int) -> list[FloatArray]:
    """W_l of the mask and of mask × pattern, for every l that couples multipoles up to `band` to those up to `lmax`."""
    grid = survey_grid(band, lmax)
    values: Any = np.ones(grid.npix, np.float32)
    spectra = [np.array([4 * np.pi])]
    for factor in (mask, pattern):
        if factor is not None:
            values *= on_grid(factor, grid)
        spectra.append(spectra[-1] if factor is None else cross_spectra(analysis(values, 0, grid, band + lmax))[0, 0])
    return spectra[1:]

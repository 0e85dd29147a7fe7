"""The spectrum of a mask, as a `Survey` applies it."""

from typing import Any

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.sky.survey import survey_grid
from lenssim.sphere.alm import cross_spectra
from lenssim.sphere.ducc import analysis
from lenssim.sphere.healpix import on_grid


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

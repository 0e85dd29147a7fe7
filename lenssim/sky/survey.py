"""A survey's mask and uneven noise."""

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.sphere.alm import per_mode
from lenssim.sphere.ducc import analysis, synthesis
from lenssim.sphere.grid import thinned_grid
from lenssim.sphere.healpix import on_grid


class Survey:
    """Observes as a map-maker does: beam, then noise scaled by `pattern`, then the mask, and the beam undone.

    `mask` and `pattern` are HEALPix maps, or None. They are interpolated to Gauss-Legendre rings, where a mask of ones
    and an even pattern change nothing. Skies come up to the last l of `beam`, and leave up to `lmax`.
    """

    def __init__(
        self, mask: FloatArray | None, pattern: FloatArray | None, beam: FloatArray, lmax: int, threads: int = 1
    ) -> None:
        self._beam, self._lmax, self._threads = beam, lmax, threads
        self._grid = thinned_grid(len(beam) - 1 + lmax + max(128, lmax // 2))
        self._mask, self._pattern = (None if x is None else on_grid(x, self._grid) for x in (mask, pattern))

    def __call__(self, signal: ComplexArray, noise: ComplexArray) -> ComplexArray:
        """The observed T, E, B from beam-deconvolved signal and even noise, each (3, nalm)."""
        beam = per_mode(self._beam, signal)
        observed = []
        for fields, spin in ((slice(0, 1), 0), (slice(1, 3), 2)):
            if self._pattern is None:
                values = self._map((signal[fields] + noise[fields]) * beam, spin)
            else:
                values = self._map(signal[fields] * beam, spin) + self._pattern * self._map(noise[fields] * beam, spin)
            if self._mask is not None:
                values *= self._mask
            observed.append(analysis(values, spin, self._grid, self._lmax, threads=self._threads))
        sky = np.concatenate(observed)
        result: ComplexArray = sky * per_mode(inverse(self._beam[: self._lmax + 1]), sky)
        return result

    def _map(self, alm: ComplexArray, spin: int) -> ComplexArray:
        return synthesis(alm, spin, self._grid, threads=self._threads)

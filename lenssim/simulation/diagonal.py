"""The default filter: a sky is multiplied by its mask, and the estimators then weight it in l alone."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.stages import Data, Estimator, Filtered, Simulated
from lenssim.sky.gaussian import draw_sky
from lenssim.sphere.alm import per_mode, resize_alm
from lenssim.sphere.products import Transform
from lenssim.theory.instrument import usable_beam
from lenssim.theory.spectra import from_rows

if TYPE_CHECKING:
    from lenssim.files.sky import UserSky


class _Masked(NamedTuple):
    observed: ComplexArray
    filtered: Filtered


class DiagonalFilter:
    nside: int | None = None

    def __init__(self, fixed: Fixed, transform: Transform, threads: int) -> None:
        self._fixed, self._lmax, self._precision = fixed, fixed.plan.multipoles.lmax, fixed.plan.sky.precision
        self._noise, self._beam, self._survey = from_rows(fixed.cl_noise), usable_beam(fixed.beam), None
        if fixed.plan.uneven:
            from lenssim.sky.survey import Survey  # healpy costs each worker a second and 80 MB

            self._survey = Survey(fixed.mask, fixed.noise_pattern, self._beam, self._lmax, transform)

    def __call__(self, data: Data) -> _Masked:
        if isinstance(data, Simulated):
            skies = self._observed(data)
        else:
            skies = np.array([sum(map(self._masked, files)) for files in data.skies])
        return _Masked(skies, Filtered(skies))

    def as_files(self, data: Simulated, nside: int | None) -> Iterable[ComplexArray | FloatArray]:
        from lenssim.sphere.healpix import to_stokes

        skies = self._observed(data)
        skies *= per_mode(self._beam, skies)
        return (to_stokes(sky, nside) if nside else sky for sky in skies)

    def responses(self, numbers: Sequence[int], ours: Estimator) -> FloatArray:
        return np.array([self._fixed.response_expected for _ in numbers])

    def seconds_for_a_sky(self) -> float:
        return 0.0

    @staticmethod
    def memory(plan: Plan, sky_bytes: int) -> tuple[float, float]:
        """The bytes that it takes while it filters, and those that it keeps: the others' estimates cover them."""
        return 0, 0

    def _observed(self, data: Simulated) -> ComplexArray:
        draws = {stream: draw_sky(stream, self._noise, self._precision) for stream in set(data.noise)}
        noise = np.array([draws[stream] for stream in data.noise])
        del draws
        if self._survey:
            return self._survey(data.signal, noise)
        if data.signal is not None:
            noise += data.signal
        return noise

    def _masked(self, file: "UserSky") -> ComplexArray:
        """Maps were masked on their own pixels as they were read, and coefficients are masked here."""
        alm = (file.alm * per_mode(inverse(self._beam), file.alm)).astype(COMPLEX[self._precision])
        if self._survey is None or self._fixed.mask is None or file.masked:
            return resize_alm(alm, self._lmax)
        return np.asarray(self._survey(alm[None])[0])

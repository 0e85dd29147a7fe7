"""A campaign's skies: drawn, lensed and observed."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from lenssim.arrays import COMPLEX, ComplexArray
from lenssim.campaign.expected import fixed_stream
from lenssim.campaign.plan import Plan
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential, draw_sky
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size, resize_alm
from lenssim.sphere.products import Transform
from lenssim.theory.spectra import Spectra, from_rows


class DrawnSkies:
    """A `SkySource` of Gaussian draws."""

    def __init__(self, plan: Plan, fixed: xr.Dataset, transform: Transform) -> None:
        self._plan, self._transform, self._pp = plan, transform, fixed["cl_potential"].values
        self._unlensed, self._noise, self._foreground = (
            from_rows(fixed[name].values) for name in ("cl_unlensed", "cl_noise", "cl_foreground")
        )
        self._survey = None
        if plan.uneven and not plan.optimal:
            from lenssim.sky.survey import Survey  # healpy costs each worker a second and 80 MB

            mask, pattern = (fixed[name].values if name in fixed else None for name in ("mask", "noise_pattern"))
            beam = fixed["beam"].values
            self._survey = Survey(mask, pattern, beam * (beam > 1e-15), plan.multipoles.lmax, transform)

    def potentials(self, numbers: Sequence[int], family: Family = Family.MAIN) -> ComplexArray:
        """The mean field is always averaged over random potentials."""
        plan = self._plan
        result = np.empty((len(numbers), alm_size(plan.lmax_potential)), COMPLEX[plan.precision])
        fixed = plan.fixed_potential and family == Family.MAIN
        for row, number in zip(result, numbers, strict=True):
            stream = fixed_stream(plan) if fixed else Stream(plan.seed, number, Component.POTENTIAL, family)
            row[:] = draw_potential(stream, self._pp, plan.precision)
        return result

    def observed(
        self, numbers: Sequence[int], phi: ComplexArray, family: Family = Family.MAIN, out: ComplexArray | None = None
    ) -> ComplexArray:
        count = len(numbers)
        out = np.empty((count, 3, alm_size(self._plan.multipoles.lmax)), phi.dtype) if out is None else out
        signal = self.lensed(numbers, phi, family, paired=len(out) > count)
        noise = self._draws(numbers, Component.NOISE, family, self._noise)
        for rows in (slice(first, first + count) for first in range(0, len(out), count)):
            if self._survey is None:
                np.add(signal[rows], noise, out=out[rows])
            else:
                out[rows] = self._survey(signal[rows], noise)
        return out

    def noise(self, numbers: Sequence[int], family: Family = Family.MAIN, split: int = 0) -> ComplexArray:
        streams = (Stream(self._plan.seed, number, Component.NOISE, family, split) for number in numbers)
        noise = np.array([draw_sky(stream, self._noise, self._plan.precision) for stream in streams])
        return noise if self._survey is None else self._survey(None, noise)

    def lensed(
        self, numbers: Sequence[int], phi: ComplexArray, family: Family = Family.MAIN, *, paired: bool = False
    ) -> ComplexArray:
        """The lensed CMB and foregrounds, as far as the noise reaches. If `paired`, those lensed by −φ follow."""
        count, band = len(numbers), self._noise.lmax
        unlensed = self._draws(numbers, Component.CMB, family, self._unlensed)
        if self._plan.exact_lensing:
            signal = self._transform.remap(unlensed, np.concatenate([phi, -phi]) if paired else phi, band)
        else:
            signal = first_order_change(unlensed, phi, band, self._transform)
            signal = np.concatenate([signal, -signal]) if paired else signal
            for index in range(count):
                signal[index::count] += resize_alm(unlensed[index], band)
        if self._plan.campaign.experiment.foreground:
            for index, number in enumerate(numbers):
                signal[index::count] += self._draw(number, Component.FOREGROUND, family, self._foreground)
        if sources := self._plan.sources:
            for row, sky in enumerate(signal):
                stream = Stream(self._plan.seed, numbers[row % count], Component.SOURCES, family)
                sky[0] += sources.draw(stream, phi[row] if row < count else -phi[row - count], band)
        return signal

    def _draws(self, numbers: Sequence[int], component: Component, family: Family, spectra: Spectra) -> ComplexArray:
        skies = np.empty((len(numbers), 3, alm_size(spectra.lmax)), COMPLEX[self._plan.precision])
        for row, number in zip(skies, numbers, strict=True):
            row[:] = self._draw(number, component, family, spectra)
        return skies

    def _draw(self, number: int, component: Component, family: Family, spectra: Spectra) -> ComplexArray:
        return draw_sky(Stream(self._plan.seed, number, component, family), spectra, self._plan.precision)

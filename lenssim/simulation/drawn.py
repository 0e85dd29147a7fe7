"""A campaign's skies: drawn, lensed and observed."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from lenssim.arrays import COMPLEX, ComplexArray
from lenssim.campaign.fixed import fixed_stream
from lenssim.campaign.plan import Plan
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential, draw_sky
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size, resize_alm
from lenssim.sphere.products import Transform
from lenssim.sphere.remap import remap
from lenssim.theory.spectra import Spectra, from_rows


class DrawnSkies:
    """A `SkySource` of Gaussian draws."""

    def __init__(self, plan: Plan, fixed: xr.Dataset, transform: Transform, threads: int) -> None:
        self._plan, self._transform, self._threads, self._pp = plan, transform, threads, fixed["cl_potential"].values
        self._unlensed, self._noise, self._foreground = (
            from_rows(fixed[name].values) for name in ("cl_unlensed", "cl_noise", "cl_foreground")
        )
        self._survey = None
        if plan.uneven:
            from lenssim.sky.survey import Survey  # healpy costs each worker a second and 80 MB

            mask, pattern = (fixed[name].values if name in fixed else None for name in ("mask", "noise_pattern"))
            beam = fixed["beam"].values
            self._survey = Survey(mask, pattern, beam * (beam > 1e-15), plan.multipoles.lmax, threads)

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
        count, band = len(numbers), self._noise.lmax
        out = np.empty((count, 3, alm_size(self._plan.multipoles.lmax)), phi.dtype) if out is None else out
        unlensed = np.empty((count, 3, alm_size(self._unlensed.lmax)), out.dtype)
        for row, number in zip(unlensed, numbers, strict=True):
            row[:] = self._draw(number, Component.CMB, family, self._unlensed)
        change = None if self._plan.exact_lensing else first_order_change(unlensed, phi, band, self._transform)
        for index, number in enumerate(numbers):
            noise = self._draw(number, Component.NOISE, family, self._noise)
            for row, sign in zip(out[index::count], (1, -1), strict=False):
                if change is None:
                    signal = remap(unlensed[index], sign * phi[index], band, threads=self._threads)
                else:
                    signal = (np.add if sign > 0 else np.subtract)(resize_alm(unlensed[index], band), change[index])
                if self._plan.campaign.experiment.foreground:
                    signal += self._draw(number, Component.FOREGROUND, family, self._foreground)
                row[:] = signal + noise if self._survey is None else self._survey(signal, noise)
        return out

    def _draw(self, number: int, component: Component, family: Family, spectra: Spectra) -> ComplexArray:
        return draw_sky(Stream(self._plan.seed, number, component, family), spectra, self._plan.precision)

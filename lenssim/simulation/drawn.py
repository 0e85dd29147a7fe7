"""A campaign's skies: drawn, lensed and observed."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from lenssim.arrays import COMPLEX, ComplexArray
from lenssim.campaign.fixed import fixed_stream
from lenssim.campaign.settings import is_uneven, multipoles
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential, draw_sky
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size, resize_alm
from lenssim.sphere.remap import remap
from lenssim.sphere.transforms import BUFFER_BYTES, make_transform
from lenssim.store.layout import campaign_of
from lenssim.theory.spectra import Spectra, from_rows


def buffer_bytes(lmax: int) -> int:
    """The batched transform's work space, kept in proportion to the skies that a worker holds."""
    return min(BUFFER_BYTES, 160 * max(lmax, 1000) ** 2)


class Skies:
    """Makes the skies of given realizations from a campaign's plan. Batches are (n, 3, nalm), up to `lmax`."""

    def __init__(self, plan: xr.Dataset, threads: int = 1) -> None:
        self.campaign = campaign = campaign_of(plan)
        self.lmax = multipoles(campaign).lmax
        self.transform = make_transform(
            "batched" if plan.attrs["transform"] == "batched" else "ducc0", threads, buffer_bytes(self.lmax)
        )
        self._threads, self._precision = threads, campaign.reconstruction.precision
        self._pp = plan["cl_potential"].values
        self._unlensed, self._total, self._noise, self._foreground = (
            from_rows(plan[name].values) for name in ("cl_unlensed", "cl_total", "cl_noise", "cl_foreground")
        )
        self._survey = None
        if is_uneven(campaign):
            from lenssim.sky.survey import Survey  # healpy costs each worker a second and 80 MB

            mask, pattern = (plan[name].values if name in plan else None for name in ("mask", "noise_pattern"))
            beam = plan["beam"].values
            self._survey = Survey(mask, pattern, beam * (beam > 1e-15), self.lmax, threads)

    def empty(self, count: int) -> ComplexArray:
        return np.empty((count, 3, alm_size(self.lmax)), COMPLEX[self._precision])

    def potentials(self, numbers: Sequence[int], family: Family = Family.MAIN) -> ComplexArray:
        """(n, nalm), up to the sky's lmax_phi. The mean field is always averaged over random potentials."""
        result = np.empty((len(numbers), alm_size(len(self._pp) - 1)), COMPLEX[self._precision])
        fixed = self.campaign.sky.potential == "fixed" and family == Family.MAIN
        for row, number in zip(result, numbers, strict=True):
            stream = Stream(self.campaign.seed, number, Component.POTENTIAL, family)
            row[:] = draw_potential(fixed_stream(self.campaign) if fixed else stream, self._pp, self._precision)
        return result

    def control(self, number: int) -> ComplexArray:
        """An isotropic Gaussian sky with the total spectra, whatever the footprint."""
        return self._draw(number, Component.CONTROL, Family.MAIN, self._total)

    def observed(
        self,
        numbers: Sequence[int],
        potentials: ComplexArray,
        family: Family = Family.MAIN,
        *,
        out: ComplexArray | None = None,
    ) -> ComplexArray:
        """The lensed and observed skies. If `out` has twice as many rows, the same skies lensed by −φ follow."""
        count, band = len(numbers), self._noise.lmax
        out = self.empty(count) if out is None else out
        unlensed = np.empty((count, 3, alm_size(self._unlensed.lmax)), out.dtype)
        for row, number in zip(unlensed, numbers, strict=True):
            row[:] = self._draw(number, Component.CMB, family, self._unlensed)
        exact = self.campaign.sky.lensing == "exact"
        change = None if exact else first_order_change(unlensed, potentials, band, self.transform)
        for index, number in enumerate(numbers):
            noise = self._draw(number, Component.NOISE, family, self._noise)
            for row, sign in zip(out[index::count], (1, -1), strict=False):
                if change is None:
                    signal = remap(unlensed[index], sign * potentials[index], band, threads=self._threads)
                else:
                    signal = (np.add if sign > 0 else np.subtract)(resize_alm(unlensed[index], band), change[index])
                if self.campaign.experiment.foreground:
                    signal += self._draw(number, Component.FOREGROUND, family, self._foreground)
                row[:] = signal + noise if self._survey is None else self._survey(signal, noise)
        return out

    def _draw(self, number: int, component: Component, family: Family, spectra: Spectra) -> ComplexArray:
        return draw_sky(Stream(self.campaign.seed, number, component, family), spectra, self._precision)

"""The source that draws Gaussian skies and lenses them. It knows nothing of how they are analysed."""

from collections.abc import Sequence

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray
from lenssim.campaign.random_stream import require_same_stream
from lenssim.campaign.variables import Fixed
from lenssim.simulation.stages import Cache, Simulated, SplitNoise
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential, draw_sky
from lenssim.sky.lensing import first_order_change
from lenssim.sphere.alm import alm_size, resize_alm
from lenssim.sphere.products import Transform
from lenssim.theory.spectra import from_rows


class DrawnSource:
    def __init__(self, fixed: Fixed, transform: Transform) -> None:
        self._sky, self._transform, self._pp = fixed.plan.sky, transform, fixed.cl_potential
        self._unlensed, self._foreground = from_rows(fixed.cl_unlensed), from_rows(fixed.cl_foreground)
        self._attributes = fixed.dataset.attrs

    def potentials(self, numbers: Sequence[int], family: Family = Family.MAIN) -> ComplexArray:
        """φ of each sky, (n, nalm). The mean field is always averaged over random potentials."""
        result = np.empty((len(numbers), alm_size(self._sky.lmax_phi)), COMPLEX[self._sky.precision])
        fixed = self._sky.fixed_potential if family == Family.MAIN else None
        for row, stream in zip(result, self._streams(numbers, Component.POTENTIAL, family), strict=True):
            row[:] = draw_potential(fixed or stream, self._pp, self._sky.precision)
        return result

    def data(
        self,
        numbers: Sequence[int],
        family: Family = Family.MAIN,
        phi: ComplexArray | None = None,
        *,
        paired: bool = False,
        cache: Cache | None = None,
    ) -> Simulated:
        """The skies, lensed anew. `shared.SharedSource` is the source that uses a `cache`."""
        phi = self.potentials(numbers, family) if phi is None else phi
        signal = self._lensed(self._streams(numbers, Component.CMB, family), phi, paired=paired)
        numbers = [*numbers, *numbers] if paired else numbers
        data = self.with_foregrounds(signal, numbers, family)
        if sources := self._sky.sources:
            streams = self._streams(numbers, Component.SOURCES, family)
            for sky, stream, lens in zip(signal, streams, [*phi, *-phi] if paired else phi, strict=True):
                sky[0] += sources.draw(stream, lens, self._sky.lmax_observed)
        return data

    def noise(self, numbers: Sequence[int], family: Family = Family.MAIN) -> Simulated:
        return Simulated(None, self._streams(numbers, Component.NOISE, family))

    def split_noise(self, number: int, splits: int) -> SplitNoise:
        """The noise of a sky's splits. Each draw has the coadd's depth, and a split has so many times its variance."""
        (stream,) = self._streams([number], Component.NOISE)
        return SplitNoise(Simulated(None, [stream._replace(split=split + 1) for split in range(splits)]), splits**0.5)

    def with_foregrounds(self, signal: ComplexArray, numbers: Sequence[int], family: Family) -> Simulated:
        """The data of these lensed skies, to which the Gaussian foregrounds are added in place."""
        if self._sky.foregrounds:
            for sky, stream in zip(signal, self._streams(numbers, Component.FOREGROUND, family), strict=True):
                sky += draw_sky(stream, self._foreground, self._sky.precision)
        return Simulated(signal, self._streams(numbers, Component.NOISE, family))

    def _streams(self, numbers: Sequence[int], component: Component, family: Family = Family.MAIN) -> list[Stream]:
        require_same_stream(self._attributes)
        return self._sky.streams(numbers, component, family)

    def _lensed(self, streams: Sequence[Stream], phi: ComplexArray, *, paired: bool) -> ComplexArray:
        """The lensed CMB, as far in l as it is observed. Exact lensing prepares a run that repeats only once."""
        distinct = list(dict.fromkeys(streams))
        if self._sky.exact and list(streams) == distinct * (len(streams) // len(distinct)):
            streams = distinct
        band, unlensed = self._sky.lmax_observed, np.zeros((len(streams), 3, alm_size(self._sky.lmax)), phi.dtype)
        fields = slice(3 if self._unlensed.bb.any() else 2)  # zeros that are never written take no memory
        for row, stream in zip(unlensed, streams, strict=True):
            row[fields] = draw_sky(stream, self._unlensed, self._sky.precision)[fields]
        if self._sky.exact:
            return self._transform.remap(unlensed, np.concatenate([phi, -phi]) if paired else phi, band)
        signal = first_order_change(unlensed, phi, band, self._transform)
        signal = np.concatenate([signal, -signal]) if paired else signal
        for index, sky in enumerate(unlensed):
            signal[index :: len(unlensed)] += resize_alm(sky, band)
        return signal

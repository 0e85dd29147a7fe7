"""A team's own noise: one file for each realization, or one for each of its splits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.errors import InputError
from lenssim.files.sky import UserSky
from lenssim.simulation.series import Series, amplitude
from lenssim.sphere.alm import pair_spectra

# The correlation of independent noise is a few per cent at each l, and that of one file used twice is 1.
_MOST_CORRELATED = 0.5


class TeamNoise:
    """A team's noise by realization. The last `kept` coadds stay in memory, since a neighbour uses them too."""

    def __init__(self, series: Sequence[Series[UserSky]], kept: int) -> None:
        self.series = series
        self.coadd = lru_cache(kept)(self._coadd)

    def splits(self, number: int) -> tuple[list[UserSky], FloatArray]:
        """The noise of each split, and its weight in the coadd: the inverse of its power, so depths may differ."""
        splits = [series(number) for series in self.series]
        power = [pair_spectra(split.alm, split.alm) for split in splits]
        for i, j in combinations(range(len(splits)), 2):
            both = power[i] * power[j]
            correlation = (pair_spectra(splits[i].alm, splits[j].alm) * np.sqrt(inverse(both)))[both > 0]
            if len(correlation) and abs(np.median(correlation)) > _MOST_CORRELATED:
                raise InputError(
                    f"The noise in {splits[i].name} and {splits[j].name} has a correlation of "
                    f"{np.median(correlation):.2f}, but that of splits must be independent. Give noise alone, and "
                    "another realization of it in each file."
                )
        weights = inverse(np.array([amplitude(each.sum(axis=0)) ** 2 for each in power]))
        if not weights.all():
            raise InputError(f"{splits[weights.argmin()].name} is 0 throughout. Give that split's noise.")
        return splits, weights / weights.sum()

    def _coadd(self, number: int) -> UserSky:
        splits, weights = self.splits(number)
        first = splits[0]
        for split in splits:
            if (split.steps, split.pixels) != (first.steps, first.pixels):
                raise InputError(f"{split.name} is not in the form of {first.name}. Write all splits alike.")
        alm = np.tensordot(weights, [split.alm for split in splits], axes=1)
        maps = None if first.maps is None else np.tensordot(weights, np.array([x.maps for x in splits]), axes=1)
        return replace(first, alm=alm, maps=maps)

"""What analyses of the same skies share. A result is kept under the settings of the stages that made it."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.effects import Stage
from lenssim.campaign.identity import settings_up_to
from lenssim.campaign.variables import Fixed
from lenssim.simulation.drawn import DrawnSource
from lenssim.simulation.stages import Cache, Filtered, FilteredSkies, Simulated
from lenssim.sky.gaussian import Component, Family
from lenssim.sphere.alm import resize_alm
from lenssim.sphere.products import Transform


def observing_alike(analyses: Mapping[str, Fixed]) -> list[list[str]]:
    """The names of the analyses, in groups that have the same settings up to the filter."""
    groups: dict[tuple[str, bool], list[str]] = {}
    for name, fixed in analyses.items():
        key = settings_up_to(Stage.FILTER, fixed.settings), fixed.plan.estimator.reads_two_maps
        groups.setdefault(key, []).append(name)
    return list(groups.values())


class SharedSource(DrawnSource):
    """The skies that the analysis `lenser` draws, cut to the multipoles that the analysis `fixed` observes."""

    def __init__(self, fixed: Fixed, lenser: Fixed, transform: Transform) -> None:
        super().__init__(fixed, transform)
        self._lenser = DrawnSource(lenser, transform)
        self._lensing = (
            settings_up_to(Stage.SKY, lenser.settings),
            lenser.plan.sky.lmax_observed,
            lenser.plan.estimator.transform,
        )

    def data(
        self,
        numbers: Sequence[int],
        family: Family = Family.MAIN,
        phi: ComplexArray | None = None,
        *,
        paired: bool = False,
        cache: Cache | None = None,
    ) -> Simulated:
        if cache is None:
            data = self._lenser.data(numbers, family, phi, paired=paired)
            return data._replace(signal=resize_alm(cast(ComplexArray, data.signal), self._sky.lmax_observed))
        lenses = [None] * len(numbers) if phi is None else map(digest, phi)
        keys = [(self._lensing, family, paired, *each) for each in zip(numbers, lenses, strict=True)]
        if new := [row for row, key in enumerate(keys) if key not in cache]:
            new_phi = None if phi is None else phi[new]
            data = self._lenser.data([numbers[row] for row in new], family, new_phi, paired=paired)
            for place, row in enumerate(new):
                cache[keys[row]] = cast(ComplexArray, data.signal)[place :: len(new)]  # with its twin, if it has one
        signs = range(2 if paired else 1)
        signal = np.array([resize_alm(cache[key][sign], self._sky.lmax_observed) for sign in signs for key in keys])
        return Simulated(signal, self._sky.streams([*numbers] * len(signs), Component.NOISE, family))


class CopiedSkies:
    """Shared skies as a filter has seen them, in arrays that an analysis may overwrite."""

    def __init__(self, skies: FilteredSkies) -> None:
        self._skies = skies

    @cached_property
    def observed(self) -> ComplexArray:
        return self._skies.observed.copy()

    @cached_property
    def filtered(self) -> Filtered:
        return Filtered(self._skies.filtered.copy())

    def maps(self) -> Iterator[FloatArray]:
        return self._skies.maps()


def digest(content: object) -> bytes:
    """A key for skies, by their content."""
    return hashlib.sha256(pickle.dumps(content)).digest()

"""Several analyses of the same skies. Each sky is lensed once, and observed once by all that observe it alike."""

import hashlib
import pickle
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from lenssim.arrays import ComplexArray
from lenssim.campaign.effects import Stage
from lenssim.campaign.identity import settings_up_to
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE, naming
from lenssim.simulation.chain import Chain, build_chain
from lenssim.simulation.drawn import DrawnSource
from lenssim.simulation.function import Reconstruct
from lenssim.simulation.stages import Data, Filter, Filtered, Seen, Simulated, Source
from lenssim.sky.gaussian import Component, Family
from lenssim.sphere.alm import resize_alm
from lenssim.sphere.products import Transform
from lenssim.sphere.sizes import buffer_bytes
from lenssim.sphere.transforms import make_transform

_Kept = dict[Hashable, ComplexArray]  # lensed skies, by all that decides them
# Chains serve all threads of a worker, and each task keeps skies of its own.
_lensed: ContextVar[_Kept | None] = ContextVar("lensed", default=None)


def build_chains(
    analyses: Mapping[str, Fixed], reconstruct: Reconstruct | None = None, threads: int = 1
) -> dict[str, Chain]:
    """The chain of each analysis, the baseline among them. They share their drawn skies and their work space.

    A variant always takes the skies that the baseline lenses, so its bits do not depend on what runs beside it. Only
    one that observes higher multipoles lenses them itself, since a finer grid would change the baseline's bits.
    """
    baseline, chains = analyses[BASELINE], {}
    space = buffer_bytes(baseline.plan.multipoles.lmax)
    transforms = {x: make_transform(x, threads, space) for x in {fixed.plan.transform for fixed in analyses.values()}}
    for name, fixed in analyses.items():
        lenser = fixed if fixed.plan.sky.lmax_observed > baseline.plan.sky.lmax_observed else baseline
        drawn = _SharedSource(fixed, lenser, transforms[lenser.plan.transform])
        with naming(name):
            chains[name] = build_chain(
                fixed, reconstruct, threads, transform=transforms[fixed.plan.transform], drawn=drawn
            )
    return chains


def in_turn(chains: Mapping[str, Chain]) -> Iterator[tuple[str, Chain]]:
    """Each analysis's name and chain. The skies that one asks for are kept until the others have had their turns."""
    lensed: _Kept | None = {} if len(chains) > 1 else None
    for names in observing_alike({name: chain.fixed for name, chain in chains.items()}):
        seen: dict[bytes, Seen] = {}
        for name in names:
            chain = chains[name]
            chain = replace(chain, source=cast(Source, _KeepingSource(chain.source, lensed)))
            if len(names) > 1:
                chain = replace(chain, filter=cast(Filter, _SharedFilter(chain.filter, seen)))
            yield name, chain


def observing_alike(analyses: Mapping[str, Fixed]) -> list[list[str]]:
    """The analyses, in groups whose filters make the same of any sky."""
    groups: dict[str, list[str]] = {}
    for name, fixed in analyses.items():
        groups.setdefault(settings_up_to(Stage.FILTER, fixed.settings), []).append(name)
    return list(groups.values())


class _SharedSource(DrawnSource):
    """The skies that `lenser` draws, cut to the multipoles that the analysis `fixed` observes."""

    def __init__(self, fixed: Fixed, lenser: Fixed, transform: Transform) -> None:
        super().__init__(fixed, transform)
        self._lenser = DrawnSource(lenser, transform)
        self._lensing = lenser.plan.sky.lmax_observed, lenser.plan.transform

    def data(
        self,
        numbers: Sequence[int],
        family: Family = Family.MAIN,
        phi: ComplexArray | None = None,
        *,
        paired: bool = False,
    ) -> Simulated:
        if (kept := _lensed.get()) is None:
            data = self._lenser.data(numbers, family, phi, paired=paired)
            return data._replace(signal=resize_alm(cast(ComplexArray, data.signal), self._sky.lmax_observed))
        lenses = [None] * len(numbers) if phi is None else map(_digest, phi)
        keys = [(self._lensing, family, paired, *each) for each in zip(numbers, lenses, strict=True)]
        if new := [row for row, key in enumerate(keys) if key not in kept]:
            data = self._lenser.data(
                [numbers[i] for i in new], family, None if phi is None else phi[new], paired=paired
            )
            for place, row in enumerate(new):
                kept[keys[row]] = cast(ComplexArray, data.signal)[place :: len(new)]  # with its twin, if it has one
        signs = range(2 if paired else 1)
        signal = np.array([resize_alm(kept[key][sign], self._sky.lmax_observed) for sign in signs for key in keys])
        return Simulated(signal, self._sky.streams([*numbers] * len(signs), Component.NOISE, family))


class _KeepingSource:
    """A source whose drawn skies, which may be only the partners of its files, are `kept` for one turn."""

    def __init__(self, own: Source, kept: _Kept | None) -> None:
        self._own, self._kept = own, kept

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def data(self, *arguments: Any, **options: Any) -> Data:
        token = _lensed.set(self._kept)
        try:
            return self._own.data(*arguments, **options)
        finally:
            _lensed.reset(token)


class _SharedFilter:
    """A filter that looks first among the skies that its like have `seen`. Files are read and filtered by each."""

    def __init__(self, own: Filter, seen: dict[bytes, Seen]) -> None:
        self._own, self._seen = own, seen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def __call__(self, data: Data) -> Seen:
        if not isinstance(data, Simulated):
            return self._own(data)
        if (key := _digest(data)) not in self._seen:
            self._seen[key] = self._own(data)
        return _Copies(self._seen[key])


class _Copies:
    """What a filter has seen, in arrays that an analysis may overwrite."""

    def __init__(self, seen: Seen) -> None:
        self._seen = seen

    @cached_property
    def observed(self) -> ComplexArray:
        return self._seen.observed.copy()

    @cached_property
    def filtered(self) -> Filtered:
        return Filtered(self._seen.filtered.copy())


def _digest(content: object) -> bytes:
    return hashlib.sha256(pickle.dumps(content)).digest()

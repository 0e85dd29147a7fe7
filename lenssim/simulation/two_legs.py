"""A list of estimates, each with a leg on each of two skies, that an estimator makes together."""

from collections.abc import Sequence

import numpy as np

from lenssim.arrays import ComplexArray
from lenssim.estimators.reconstructor import Estimates
from lenssim.estimators.splits import split_pairs
from lenssim.simulation.chain import OurEstimator
from lenssim.simulation.stages import Estimator, SplitOffsets
from lenssim.sphere.pairs import Side, SkyPair


class EstimateList:
    """Skies and pairs of them are added, and get their rows. A number tells another pipeline which sky is meant."""

    def __init__(self) -> None:
        self._skies: list[ComplexArray] = []
        self._pairs: list[SkyPair] = []
        self._sky_numbers: list[int] = []
        self._pair_numbers: list[int] = []

    def add_sky(self, sky: ComplexArray, number: int) -> int:
        self._skies.append(sky)
        self._sky_numbers.append(number)
        return len(self._skies) - 1

    def add_own(self, sky: int, *, curl: bool = False) -> int:
        """The row of Q(S), the ordinary estimate of one sky."""
        return self._add(SkyPair(sky, sky, curl=curl), self._sky_numbers[sky])

    def add_mixed(self, first: int, second: int, number: int, *, curl: bool = False) -> int:
        """The row of q(S, S′) = [Q(S + S′) − Q(S) − Q(S′)] / 2. `number` is that of their sum."""
        return self._add(SkyPair(first, second, curl=curl), number)

    def add_splits(self, coadd: int, splits: SplitOffsets, *, curl: bool = False) -> slice:
        """The rows that `cross_only_power` takes, for the splits of a sky. Their offsets are overwritten.

        The coadd is the mean of the splits, so the legs of the deepest one follow from those of the others.
        """
        number, weights = self._sky_numbers[coadd], splits.weights.tolist()
        deepest, first_row = int(np.argmax(weights)), len(self._pairs)
        others = {}
        for index, split in enumerate(splits.offsets):
            if index != deepest:
                split += self._skies[coadd]
                others[self.add_sky(split, number)] = -weights[index] / weights[deepest]
        for pair in split_pairs([*others, ((coadd, 1 / weights[deepest]), *others.items())], curl=curl):
            self._add(pair, number)
        return slice(first_row, len(self._pairs))

    def made_by(self, estimator: Estimator) -> Estimates:
        """The estimates in their rows. Another pipeline has no legs to share, so it is given sums of skies."""
        if isinstance(estimator, OurEstimator):
            return estimator.on_pairs(self._skies, self._pairs)
        return self._from_sums(estimator)

    def _add(self, pair: SkyPair, number: int) -> int:
        self._pairs.append(pair)
        self._pair_numbers.append(number)
        return len(self._pairs) - 1

    def _from_sums(self, estimator: Estimator) -> Estimates:
        numbers: dict[tuple[Side, ...], int] = {}  # of each sky or sum of two that the estimator is given
        for pair, number in zip(self._pairs, self._pair_numbers, strict=True):
            for side in (pair.first, pair.second):
                numbers[side,] = self._sky_numbers[side] if isinstance(side, int) else number
            if pair.first != pair.second:
                numbers[pair.first, pair.second] = number
        curled = (key for a, b, _, curl in self._pairs if curl for key in ((a,), (b,), (a, b)) if key in numbers)
        with_curl = list(dict.fromkeys(curled))
        gradient: dict[tuple[Side, ...], ComplexArray] = {}
        curl: dict[tuple[Side, ...], ComplexArray] = {}
        for keys, wants_curl in ((with_curl, True), ([key for key in numbers if key not in with_curl], False)):
            if keys:
                skies = np.array([sum(self._sky(side) for side in key) for key in keys])
                found = estimator(skies, [numbers[key] for key in keys], curl=wants_curl)
                gradient |= dict(zip(keys, found.gradient, strict=True))
                curl |= {} if found.curl is None else dict(zip(keys, found.curl, strict=True))

        def of_pair(of_sums: dict[tuple[Side, ...], ComplexArray], pair: SkyPair) -> ComplexArray:
            a, b = pair.first, pair.second
            return of_sums[a,] if a == b else (of_sums[a, b] - of_sums[a,] - of_sums[b,]) / 2

        rows = [of_pair(gradient, pair) for pair in self._pairs]
        if not curl:
            return Estimates(np.array(rows))
        curl_rows = [of_pair(curl, pair) if pair.curl else np.zeros_like(rows[0]) for pair in self._pairs]
        return Estimates(np.array(rows), np.array(curl_rows))

    def _sky(self, side: Side) -> ComplexArray:
        if isinstance(side, int):
            return self._skies[side]
        return np.asarray(sum(weight * self._skies[row] for row, weight in side))


def mixed_estimates(
    estimator: Estimator, first: ComplexArray, second: ComplexArray, numbers: Sequence[int]
) -> ComplexArray:
    """q(S, S′) of each sky in `first` with its match in `second`, as (sky, estimator, nalm)."""
    wanted = EstimateList()
    for one, other, number in zip(first, second, numbers, strict=True):
        wanted.add_mixed(wanted.add_sky(one, number), wanted.add_sky(other, number), number)
    return wanted.made_by(estimator).gradient

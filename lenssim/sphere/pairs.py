"""Products with one leg on each of two skies, and the groups of them that share their legs' transforms."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

# The maps of a group are in memory together.
MOST_SKIES, MOST_PAIRS = 16, 24

# A sum of skies, as the row and the weight of each. Its legs are the same sum of theirs, and need no transform.
SkySum = tuple[tuple[int, float], ...]
Side = int | SkySum


class SkyPair(NamedTuple):
    """The skies of a product's left legs and of its right legs, by row. A `symmetric` product is the mean of both ways.

    Without `curl`, a curl part is left out for this pair.
    """

    first: Side
    second: Side
    symmetric: bool = True
    curl: bool = True

    @property
    def ways(self) -> list[tuple[Side, Side]]:
        """The left and the right side of each product in the mean."""
        if self.symmetric and self.first != self.second:
            return [(self.first, self.second), (self.second, self.first)]
        return [(self.first, self.second)]


class PairGroup(NamedTuple):
    """Pairs by their rows, with the skies and the sums of skies that they read."""

    pairs: dict[int, SkyPair]
    skies: list[int]
    sums: list[SkySum]


def each_with_itself(count: int) -> list[SkyPair]:
    return [SkyPair(row, row) for row in range(count)]


def pair_groups(pairs: Sequence[SkyPair]) -> list[PairGroup]:
    """The pairs in groups, which share no sky unless one of them would otherwise be too large."""
    full: list[PairGroup] = []
    growing: list[PairGroup] = []
    for row, pair in enumerate(pairs):
        alone = _group({row: pair})
        touched = [group for group in growing if not set(group.skies).isdisjoint(alone.skies)]
        growing = [group for group in growing if group not in touched]
        joined = _group({row: pair for group in (*touched, alone) for row, pair in group.pairs.items()})
        if len(joined.skies) <= MOST_SKIES and len(joined.pairs) <= MOST_PAIRS:
            growing.append(joined)
        else:
            full += touched
            growing.append(alone)
    return full + growing


def _group(pairs: dict[int, SkyPair]) -> PairGroup:
    sides = dict.fromkeys(side for pair in pairs.values() for side in (pair.first, pair.second))
    skies = {row for side in sides for row in _rows(side)}
    return PairGroup(pairs, sorted(skies), [side for side in sides if not isinstance(side, int)])


def _rows(side: Side) -> Iterable[int]:
    return [side] if isinstance(side, int) else [row for row, _ in side]

"""Numbered files of one kind, each of which must be like the rest."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import chain, islice
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.plan_parts import Role
from lenssim.campaign.simulations import Numbered
from lenssim.errors import InputError
from lenssim.sphere.alm import alm_ell, alm_lmax, pair_spectra, resize_alm

# Chance moves `amplitude` by a few percent, and the nearest two units, K and ΔT/T, differ by 2.7.
SAME_UNITS = 2.0
# N0 pairs a sky with the first of these neighbours that is among the realizations and can be read.
NEIGHBOURS = (-1, 2, -2, 1)
TELLING_LMAX = 256
_FILES_TRIED, _FILES_COMPARED = 16, 3
_ESTIMATES, _SKIES = ("simulations.estimates",), ("simulations.sky", "simulations.noise")
_MOST_MISSING = 1000  # the search stops there

Content = TypeVar("Content")


class Read(NamedTuple, Generic[Content]):
    """`size` is the `amplitude` of the numbers as the file has them."""

    content: Content
    size: float
    description: str
    units: str = ""


class Series(Generic[Content]):
    def __init__(
        self, setting: str, files: Numbered, numbers: range, read: Callable[[int], Read[Content]], kept: int = 0
    ) -> None:
        """The last `kept` files stay in memory."""
        self.setting, self.files, self._numbers = setting, files, numbers
        self.read = lru_cache(kept)(read)

    def __call__(self, number: int) -> Content:
        path, other, typical = self.files.path(number), self.files.path(self.typical[0]), self.typical[1]
        read = self.read(number)
        if not typical.size / SAME_UNITS <= read.size <= typical.size * SAME_UNITS:
            raise InputError(
                f"{path} has numbers of the size {read.size:.3g}, and {other.name} of {typical.size:.3g}, so it seems "
                f"to be in other units than the rest of {self.setting}. Write it as they are written."
            )
        return read.content

    @cached_property
    def typical(self) -> tuple[int, Read[None]]:
        """The number and the traits of the middle one in size of the first files that can be read."""
        found, errors = [], []
        for number in self._numbers[:_FILES_TRIED]:
            try:
                found.append((number, Read(None, *self.read(number)[1:])))
            except InputError as error:
                errors.append(error)
            if len(found) == _FILES_COMPARED:
                break
        if not found:
            raise InputError(f"{self.setting}: {errors[0]}")
        return sorted(found, key=lambda each: each[1].size)[len(found) // 2]


def of_a_neighbour(number: int, numbers: range, read: Callable[[int], Content]) -> Content:
    """What `read` gives for the first neighbour of this realization that it can read."""
    for other in (number + step for step in NEIGHBOURS if number + step in numbers):
        with suppress(InputError):
            return read(other)
    raise InputError(f"N0 pairs sky {number} with a neighbour, and none can be read. Give more, or mend them.")


def low_power(alm: ComplexArray) -> FloatArray:
    """The power at low l, summed over the fields."""
    low = np.atleast_2d(resize_alm(alm, min(alm_lmax(alm), TELLING_LMAX)))
    return np.asarray(pair_spectra(low, low).sum(axis=0))


def amplitude(power: FloatArray) -> float:
    """The geometric mean of √C_l where there is any, which no single multipole sways."""
    power = power[2:][power[2:] > 0]
    return float(np.exp(np.log(power).mean() / 2)) if len(power) else 0.0


def last_ell(alm: ComplexArray, lmax: int) -> int:
    """The last l at which any row, up to `lmax`, has a coefficient."""
    return int(alm_ell(lmax)[alm.any(axis=0)].max(initial=0))


def needed_files(plan: Plan) -> Iterator[tuple[str, Numbered, Sequence[range]]]:
    """Each pattern with its setting, and its numbers. The mean field needs no potentials."""
    for setting, files in plan.source.series.items():
        gives_mean_field = setting.startswith(_ESTIMATES if plan.source.given_estimates else _SKIES)
        ranges = [plan.numbers, plan.measurement.set_aside] if gives_mean_field else [plan.numbers]
        if gives_mean_field and plan.measurement.pairs and plan.source.partner_step:
            ranges += [
                range(*plan.source.of_partners([x.start, x.stop], role)) for role in Role for x in plan.share_ranges
            ]
        yield setting, files, ranges


def require_files(plan: Plan) -> None:
    """List what is missing."""
    lines, hints = [], set()
    for setting, files, ranges in needed_files(plan):
        absent = (n for n in chain(*ranges) if not os.path.isfile(files.path(n)))  # noqa: PTH113
        missing = np.fromiter(islice(absent, _MOST_MISSING), int)
        if not len(missing):
            continue
        names = [str(files.path(number)) for number in islice(missing.tolist(), 5)]
        more = ""
        if len(missing) > len(names):
            more = f", …; n = {as_ranges(missing, most=50)}"
        count = f"{len(missing)} or more" if len(missing) == _MOST_MISSING else len(missing)
        lines.append(f"{setting} lacks {count} of its files: {', '.join(names)}{more}.")
        if int(missing[-1]) in (aside := plan.measurement.set_aside):
            hints.add(
                f" The {len(aside)} from n = {aside.start} are for the mean field: see "
                "biases.mean_field and simulations.mean_field_first."
            )
    if lines:
        remedy = "Supply them, or set `first` and `realizations` to the numbers that there are."
        raise InputError("\n".join([*lines, remedy + "".join(hints)]))


def as_ranges(numbers: IntArray, *, most: int = 10) -> str:
    """Rising numbers as text, such as "1–3, 7", with at `most` so many ranges."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    shown = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most]]
    return ", ".join(shown) + (", …" if len(runs) > most else "")

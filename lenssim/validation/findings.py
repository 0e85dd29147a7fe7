"""Checks of a value against a range, each with the diagnosis that its failure gets."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.validation.checks import Check, Kind
from lenssim.validation.statistics import p_value

# With fewer skies, their scatter says too little.
LEAST_SKIES = 4


class Rank(IntEnum):
    """One fault fails many checks. Those that a fault of another kind cannot fail explain the most, and come first."""

    SKIES = 0
    ONE_SKY = 1
    POWER = 2
    SINGLE_L = 3
    PATTERN = 4  # one that accounts for much of the residual
    RESPONSE = 5
    NOISE = 6
    WEAK_PATTERN = 7
    APART = 8  # a fault that leaves the estimates of φ alone, and is always told


class Finding(NamedTuple):
    """`share` is that of the residual's power which a pattern accounts for, and orders findings of one rank."""

    check: Check
    diagnosis: str
    rank: Rank
    share: float = 0.0


def in_range(
    kind: Kind,
    subject: str,
    value: float,
    error: float,
    count: int,
    *,
    expected: float,
    lowest: float,
    highest: float,
    tries: int = 1,
    limits: tuple[int, int] = (0, 0),
    overall: bool = True,
) -> Check:
    """The check that a mean over `count` skies lies in a range. It may be the worst of so many `tries`."""
    distance = value - np.clip(value, lowest, highest)
    return Check(
        kind,
        subject,
        *limits,
        overall=overall,
        value=float(value),
        expected=float(expected),
        error=float(error),
        p_value=min(float(p_value(distance, np.asarray(error), count)) * tries, 1.0),
        lowest=float(lowest),
        highest=float(highest),
        estimator=subject,
    )


def furthest_from_zero(
    kind: Kind,
    subject: str,
    samples: FloatArray,
    allowed: FloatArray | float,
    limits: Sequence[tuple[int, int]] = (),
    *,
    allowed_below: FloatArray | None = None,
) -> tuple[Check, int]:
    """The check of that mean of `samples`, (sky, quantity), which is furthest beyond ± `allowed`; and its index."""
    mean, error = mean_and_error(samples)
    highest = np.broadcast_to(allowed, mean.shape)
    lowest = -highest if allowed_below is None else -allowed_below
    excess = np.maximum(mean - highest, lowest - mean)
    worst = int(np.lexsort((-excess, p_value(excess.clip(0), error, len(samples))))[0])
    check = in_range(
        kind,
        subject,
        mean[worst],
        error[worst],
        len(samples),
        expected=0.0,
        lowest=lowest[worst],
        highest=highest[worst],
        tries=len(mean),
        limits=limits[worst] if limits else (0, 0),
    )
    return check, worst


def mean_and_error(samples: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean over the first axis, and its standard error."""
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5

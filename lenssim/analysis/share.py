"""Means and errors of samples, (realization, ...), that hold NaN in the realizations which did not measure them."""

import numpy as np

from lenssim.arrays import BoolArray, FloatArray, IntArray


def measured_rows(samples: FloatArray) -> BoolArray:
    return np.asarray(~np.isnan(samples).reshape(len(samples), -1).all(axis=1))


def mean_of(samples: FloatArray) -> FloatArray:
    """The mean over the realizations that measured these samples."""
    return np.asarray(samples[measured_rows(samples)].mean(axis=0))


def spread_out(samples: FloatArray) -> FloatArray:
    """Samples with no gaps, whose mean and standard error are those of the measured ones.

    A sum of such samples has the right error too, since what two of them share in a realization stays together.
    """
    rows, mean = measured_rows(samples), mean_of(samples)
    every, some = len(rows), rows.sum()
    factor = np.sqrt(every * (every - 1) / (some * (some - 1)))
    return np.asarray(mean + factor * np.nan_to_num(samples - mean))


def halves(in_share: BoolArray) -> tuple[BoolArray, BoolArray]:
    """Which realizations are in the first half and which in the second. Each has half of the share."""
    first = np.zeros(len(in_share), bool)
    for rows in (np.flatnonzero(in_share), np.flatnonzero(~in_share)):
        first[rows[: len(rows) // 2]] = True
    return first, ~first


def grouped(samples: FloatArray, in_share: BoolArray) -> FloatArray:
    """The means of groups of realizations, (group, ...). Each has one of the share, so all are alike."""
    groups = int(in_share.sum())
    others = np.array_split(np.flatnonzero(~in_share), groups)
    members: list[IntArray] = [np.append(rest, one) for one, rest in zip(np.flatnonzero(in_share), others, strict=True)]
    return np.array([mean_of(samples[rows]) for rows in members])

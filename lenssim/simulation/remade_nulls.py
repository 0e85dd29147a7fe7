"""The nulls between channels of a campaign's skies, for a user's own to be set among."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lenssim.arrays import BoolArray, ComplexArray, FloatArray
from lenssim.estimators.splits import cross_only_power
from lenssim.simulation.chain import Chain
from lenssim.simulation.remade import Rows
from lenssim.simulation.remade_splits import split_estimates
from lenssim.simulation.stages import Cache
from lenssim.sphere.alm import pair_spectra, per_mode


def null_power(
    chain: Chain,
    numbers: Sequence[int],
    stored: FloatArray,
    weights: FloatArray,
    kept_rows: BoolArray,
    gains: FloatArray | None = None,
) -> Rows:
    """The `power_of_null` of each sky, (sky, null, test, estimator, L). `weights` is (null, channel).

    With `gains`, (null, field, l), it is cross-only, and they multiply the noise so that it is that of a user's splits.
    """
    lensed_skies: Cache = {}
    powers = []
    for place, own in enumerate(weights):
        null = replace(chain.of_null(own), lensed_skies=lensed_skies)
        skies: ComplexArray = null.skies(numbers)
        maps: Iterable[ComplexArray] = skies[:, None]
        if gains is not None:
            gain = per_mode(gains[place], skies)
            coadds = skies + (gain - 1) * null.noise(numbers)
            maps = (x + gain * null.split_offsets([n])[0].offsets for x, n in zip(coadds, numbers, strict=True))
        powers.append([power_of_null(null, each, kept_rows) for each in maps])
    return {"channel_nulls": np.array(powers).swapaxes(0, 1)}


def power_of_null(chain: Chain, maps: ComplexArray, kept_rows: BoolArray) -> FloatArray:
    """The estimates' power with its biases, (test, estimator, L), on one filtered map or between its splits.

    `maps` is (1 or split, row, nalm). Each test reads only its `kept_rows`, (test, row).
    """
    powers = []
    for kept in kept_rows:
        seen = maps * kept[:, None]
        if len(maps) == 1:
            (estimates,) = chain.ours(seen, [0]).gradient
            powers.append(pair_spectra(estimates, estimates))
        else:
            powers.append(cross_only_power(split_estimates(chain, [seen])[0].gradient, len(maps)))
    return np.array(powers)

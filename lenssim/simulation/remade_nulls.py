"""The nulls between channels of a campaign's skies, for a user's own to be set among."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.estimators.splits import cross_only_power
from lenssim.simulation.chain import Chain
from lenssim.simulation.remade import Rows
from lenssim.simulation.remade_splits import split_estimates
from lenssim.simulation.stages import Cache
from lenssim.sphere.alm import pair_spectra, per_mode


def null_power(
    chain: Chain, numbers: Sequence[int], stored: FloatArray, weights: FloatArray, gains: FloatArray | None = None
) -> Rows:
    """The estimates' power on each null, (sky, null, estimator, L). `weights` is (null, channel).

    With `gains`, (null, field, l), it is cross-only, and they multiply the noise so that it is that of a user's splits.
    """
    lensed_skies: Cache = {}
    powers = []
    for row, own in enumerate(weights):
        null = replace(chain.of_null(own), lensed_skies=lensed_skies)
        skies = null.skies(numbers)
        if gains is None:
            powers.append(ordinary_power(null, skies))
            continue
        gain = per_mode(gains[row], skies)
        coadds = skies + (gain - 1) * null.noise(numbers)
        offsets = (null.split_offsets([number])[0].offsets for number in numbers)
        powers.append(
            np.array([power_between_splits(null, x + gain * y) for x, y in zip(coadds, offsets, strict=True)])
        )
    return {"channel_nulls": np.stack(powers, axis=1)}


def ordinary_power(chain: Chain, skies: ComplexArray) -> FloatArray:
    """The power of the estimates on filtered skies, (sky, estimator, L), with its biases."""
    estimates = chain.ours(skies, [0] * len(skies)).gradient
    return pair_spectra(estimates, estimates)


def power_between_splits(chain: Chain, splits: ComplexArray) -> FloatArray:
    """The cross-only power of one sky's filtered splits, (estimator, L), with its biases."""
    return cross_only_power(split_estimates(chain, [splits])[0].gradient, len(splits))

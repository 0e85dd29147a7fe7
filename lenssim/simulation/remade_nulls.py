"""The nulls between channels of a campaign's skies, for a user's own to be set among."""

from collections.abc import Sequence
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
    """The estimates' power on each null, (sky, null, test, estimator, L). `weights` is (null, channel).

    With `gains`, (null, field, l), it is cross-only, and they multiply the noise so that it is that of a user's splits.
    """
    lensed_skies: Cache = {}
    powers = []
    for place, own in enumerate(weights):
        null = replace(chain.of_null(own), lensed_skies=lensed_skies)
        skies = null.skies(numbers)
        if gains is None:
            powers.append(ordinary_power(null, skies, kept_rows))
            continue
        gain = per_mode(gains[place], skies)
        coadds = skies + (gain - 1) * null.noise(numbers)
        splits = (x + gain * null.split_offsets([n])[0].offsets for x, n in zip(coadds, numbers, strict=True))
        powers.append(np.array([power_between_splits(null, each, kept_rows) for each in splits]))
    return {"channel_nulls": np.stack(powers, axis=1)}


def ordinary_power(chain: Chain, skies: ComplexArray, kept_rows: BoolArray) -> FloatArray:
    """The power of the estimates on filtered skies, (sky, test, estimator, L), with its biases.

    Each test reads only its `kept_rows` of a sky, which are (test, row).
    """
    of_tests = (chain.ours(skies * kept[:, None], [0] * len(skies)).gradient for kept in kept_rows)
    return np.stack([pair_spectra(estimates, estimates) for estimates in of_tests], axis=1)


def power_between_splits(chain: Chain, splits: ComplexArray, kept_rows: BoolArray) -> FloatArray:
    """The cross-only power of one sky's filtered splits, (test, estimator, L), with its biases."""
    of_tests = (split_estimates(chain, [splits * kept[:, None]])[0].gradient for kept in kept_rows)
    return np.array([cross_only_power(estimates, len(splits)) for estimates in of_tests])

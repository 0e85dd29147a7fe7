"""What a cross-only measurement needs of a campaign's skies, as `remade.py` has it for an ordinary one.

A `gain`, (field, l), multiplies the simulated noise, so that it has the power which the user's splits show.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.estimators.reconstructor import Estimates
from lenssim.estimators.splits import between_splits, cross_only_power, noise_of_mean, split_pairs
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import cmb_spectra
from lenssim.simulation.remade import Rows, mixed_with, skies_again
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import pair_spectra, per_mode
from lenssim.sphere.pairs import MOST_PAIRS, MOST_SKIES, SkyPair


def split_estimates(chain: Chain, skies: Sequence[ComplexArray], *, curl: bool = False) -> list[Estimates]:
    """For each sky's filtered splits, the estimates with a leg on each of two: (pair, estimator, nalm)."""
    count = len(skies[0])
    pairs = [x for row in range(len(skies)) for x in split_pairs(range(row * count, (row + 1) * count), curl=curl)]
    found = chain.ours.on_pairs([split for splits in skies for split in splits], pairs)
    curls = [None] * len(skies) if found.curl is None else np.split(found.curl, len(skies))
    return list(map(Estimates, np.split(found.gradient, len(skies)), curls))


def common_spectra(splits: ComplexArray) -> FloatArray:
    """TT, EE, BB and TE of one sky, from products of two different splits."""
    return cmb_spectra(splits.mean(axis=0)) - noise_of_mean(splits, cmb_spectra)


def split_spectra(chain: Chain, numbers: Sequence[int], stored: FloatArray) -> Rows:
    """Each sky's `common_spectra`, with no lensing. The `stored` spectra must be those of its splits' plain mean."""
    offsets = (each for some in _full_calls(chain, numbers) for each in _offsets(chain, some))
    return {"split_spectra": stored - np.array([noise_of_mean(splits, cmb_spectra) for splits in offsets])}


def split_power(
    chain: Chain,
    numbers: Sequence[int],
    stored: FloatArray,
    gain: FloatArray | None = None,
    mean_field: ComplexArray | None = None,
) -> Rows:
    """Each sky's CMB spectra, of its coadd and between its splits, and the cross-only power of any curl.

    With a `gain` the store's cross-only power of φ no longer holds, and is measured again, less the `mean_field`.
    """
    plan, skies = chain.fixed.plan, skies_again(chain, numbers, stored)
    rows: dict[str, list[FloatArray]] = {"spectra": [cmb_spectra(sky) for sky in skies], "split_spectra": []}
    coadds: ComplexArray = skies if gain is None else skies + per_mode(gain - 1, skies) * chain.noise(numbers)
    for some in _full_calls(chain, numbers):
        splits = _with_offsets(coadds[[numbers.index(number) for number in some]], _offsets(chain, some), gain)
        rows["split_spectra"] += map(common_spectra, splits)
        if gain is None and not plan.estimator.curl:
            continue
        for gradient, curl in split_estimates(chain, splits, curl=plan.estimator.curl):
            if gain is not None:
                rows.setdefault("split", []).append(cross_only_power(gradient, plan.measurement.splits, mean_field))
            if curl is not None:
                rows.setdefault("split_curl", []).append(cross_only_power(curl, plan.measurement.splits))
    return {name: np.array(values) for name, values in rows.items()}


def split_mixed_power(
    chain: Chain, numbers: Sequence[int], stored: FloatArray, splits: ComplexArray, coadd: ComplexArray | None = None
) -> Rows:
    """The term of cross-only RDN0 that follows the data, (sky, estimator, L); and with the `coadd`, the ordinary one.

    It is 4 q(d_i, S) × q(d_k, S), averaged over two different splits of the user's sky, for each noiseless sky S.
    """
    skies, count = skies_again(chain, numbers, stored), len(splits)
    rows = {} if coadd is None else {"mixed": mixed_with(chain, coadd, skies)}
    signals, size, powers = skies - chain.noise(numbers), max(1, MOST_PAIRS // count), []
    for some in (signals[start : start + size] for start in range(0, len(signals), size)):
        pairs = [SkyPair(split, count + row, curl=False) for row in range(len(some)) for split in range(count)]
        for mixed in np.split(chain.ours.on_pairs([*splits, *some], pairs).gradient, len(some)):
            powers.append([4 * between_splits(of_estimator) for of_estimator in mixed.swapaxes(0, 1)])
    return rows | {"split_mixed": np.array(powers)}


def split_noise_power(chain: Chain, numbers: Sequence[int], stored: FloatArray, gains: FloatArray) -> Rows:
    """The cross-only power of noise alone, (sky, null map, estimator, L), with one of the `gains` for each null map."""
    count, powers = chain.fixed.plan.measurement.splits, []
    for some in _full_calls(chain, numbers):
        splits = _with_offsets(chain.noise(some, Family.PARTNER), _offsets(chain, some), None)
        of_each = [split_estimates(chain, [each * per_mode(gain, each) for each in splits]) for gain in gains]
        powers += [[cross_only_power(x.gradient, count) for x in of_sky] for of_sky in zip(*of_each, strict=True)]
    return {"split_noise": np.array(powers)}


def scaled_noise_power(chain: Chain, numbers: Sequence[int], stored: FloatArray, gain: FloatArray) -> Rows:
    """The estimates' power on noise alone, and the noise spectra that each sky's splits show, (sky, spectrum, l)."""
    noise = chain.noise(numbers, Family.PARTNER)
    factor = per_mode(gain, noise)
    estimates = chain.ours(factor * noise, numbers).gradient
    offsets = (each for some in _full_calls(chain, numbers) for each in _offsets(chain, some))
    spectra = np.array([noise_of_mean(factor * splits, cmb_spectra) for splits in offsets])
    return {"noise": pair_spectra(estimates, estimates), "noise_spectra": spectra}


def _full_calls(chain: Chain, numbers: Sequence[int]) -> Iterator[Sequence[int]]:
    """The numbers in groups whose splits fill one call of the estimator."""
    size = MOST_SKIES // chain.fixed.plan.measurement.splits
    return (numbers[start : start + size] for start in range(0, len(numbers), size))


def _offsets(chain: Chain, numbers: Sequence[int]) -> list[ComplexArray]:
    return [each.offsets for each in chain.split_offsets(numbers)]


def _with_offsets(coadds: ComplexArray, offsets: Sequence[ComplexArray], gain: FloatArray | None) -> list[ComplexArray]:
    """The splits of each coadd, (split, field, nalm)."""
    factor = 1 if gain is None else per_mode(gain, coadds)
    return [coadd + factor * own for coadd, own in zip(coadds, offsets, strict=True)]

"""Whether a user's splits belong to their map, and to each other."""

from collections.abc import Mapping, Sequence
from itertools import combinations, permutations

import numpy as np

from lenssim.arrays import BoolArray, ComplexArray, FloatArray, inverse
from lenssim.errors import InputError
from lenssim.files.sky import UserSky
from lenssim.sphere.alm import pair_spectra

# A coadd is weighted pixel by pixel, so it may differ from the plain mean of its splits by this share of its noise.
_MOST_LEFT = 0.25
# Independent splits differ by the sum of their noise powers. Under this share of it, two have noise in common.
_LEAST_DIFFERENCE = 0.5
# A split lacks the sky of the others if its difference from one holds this share of another's power, which no error
# of a gain explains, and has this correlation with it, which noise does not.
_LEAST_LOST, _LEAST_CORRELATION = 0.3, 0.5
# One split with the other sign of U has a correlation of about 0.6 with the error of the mean; the rest have none.
_LEAST_OWN = 0.35

_OTHER_MAP = "Give the splits of this map, in its units. It is their mean, plain or weighted by inverse variance."


def check_splits(coadd: UserSky, splits: Sequence[UserSky]) -> None:
    """Refuse splits whose noise is not independent, or of which the coadd is neither the plain nor the weighted mean.

    Where one split alone is at fault, it is named. Powers are compared by the median of their ratio over l, which a
    dipole or a few odd multipoles do not move.
    """
    whole, *alms = (sky.alm[: 3 if coadd.polarized else 1] for sky in (coadd, *splits))
    pairs = list(combinations(range(len(splits)), 2))
    differences = np.array([_power(alms[i] - alms[j]) for i, j in pairs])
    in_pair = np.array([[split in pair for split in range(len(splits))] for pair in pairs], float)
    noise = np.tensordot(np.linalg.pinv(in_pair), differences, 1)  # each split's own, (split, field, l)
    # The weights are those of T, which no convention changes.
    sizes = np.median(differences[:, 0] * inverse(differences[:, 0].mean(axis=0)), axis=-1)
    variances = np.linalg.pinv(in_pair) @ sizes

    def left_by(weights: FloatArray) -> FloatArray:
        """The power of the weighted mean less the coadd, over that mean's noise, for each field."""
        of_mean = np.tensordot((weights / weights.sum()) ** 2, noise, 1)
        return np.asarray(np.median(_power(_mean(alms, weights) - whole) * inverse(of_mean), axis=-1))

    weights = np.ones(len(splits))
    excess = left_by(weights)
    agrees = excess <= _MOST_LEFT
    if variances.min() > 0:
        # A split of another map would pass for a shallow one and get no weight. That leaves 1 / count: allow half.
        by_depth = left_by(1 / variances)
        agrees |= by_depth < 0.5 / len(splits)
        weights = 1 / variances if by_depth[0] < excess[0] else weights

    lacking = _lacks_the_sky(alms, dict(zip(pairs, differences, strict=True)))
    suspects = np.flatnonzero(lacking.any(axis=1)).tolist()
    if len(suspects) == 1:
        raise _wrong_split(coadd, splits[suspects[0]], ~lacking[suspects[0]])
    if not agrees.all():
        field = int(excess.argmax())
        if agrees[0] and (suspect := _spoils_the_mean(whole, alms, weights)) is not None:
            raise _wrong_split(coadd, splits[suspect], agrees)
        raise InputError(
            f"The mean of the splits is not {coadd.name}: in {'TEB'[field]} they differ by {excess.max():.3g} times "
            f"the noise power. {_remedy(coadd, agrees, 'the map or in the splits')}"
        )
    shares = sizes * inverse(in_pair @ variances.clip(0))
    if variances.min() <= 0 or shares.min() < _LEAST_DIFFERENCE:
        first, second = (splits[index] for index in pairs[shares.argmin()])
        raise InputError(
            f"{first.name} and {second.name} differ too little: their noise is not independent. "
            "Give each split once, and not the coadd."
        )


def _mean(alms: Sequence[ComplexArray], weights: FloatArray) -> ComplexArray:
    return np.asarray(sum(weight * alm for weight, alm in zip(weights / weights.sum(), alms, strict=True)))


def _lacks_the_sky(alms: Sequence[ComplexArray], differences: Mapping[tuple[int, int], FloatArray]) -> BoolArray:
    """Whether a split lacks the sky that every two others have in common, (split, field). The coadd plays no part.

    `differences` has the power of s_i − s_j, for i < j. For sound splits, that difference is unrelated to any third.
    """
    power = [_power(alm) for alm in alms]
    apart = {**differences, **{(j, i): each for (i, j), each in differences.items()}}
    lacking = np.full((len(alms), len(alms[0])), len(alms) > 2)
    for i, j, k in permutations(range(len(alms)), 3):
        if not lacking[i].any():
            continue
        cross = (apart[i, k] - apart[j, k] + power[j] - power[i]) / 2  # of s_j − s_i with s_k
        lost = np.median(cross * inverse(power[k]), axis=-1)
        correlation = np.median(cross * np.sqrt(inverse(apart[i, j] * power[k])), axis=-1)
        lacking[i] &= (lost > _LEAST_LOST) & (correlation > _LEAST_CORRELATION)
    return lacking


def _spoils_the_mean(coadd: ComplexArray, alms: Sequence[ComplexArray], weights: FloatArray) -> int | None:
    """The index of the one split whose own E and B are what parts the splits' mean from the coadd, if there is one.

    This tells even where noise hides the sky.
    """
    mean = _mean(alms, weights)
    left = (mean - coadd)[1:]
    correlations = []
    for alm in alms:
        own = (alm - mean)[1:]
        cross = pair_spectra(own, left)[:, 2:]
        correlations.append(np.median(cross * np.sqrt(inverse(_power(own) * _power(left)))))
    *_, second, best = np.argsort(correlations)
    return int(best) if correlations[best] > max(_LEAST_OWN, 2 * correlations[second]) else None


def _wrong_split(coadd: UserSky, split: UserSky, agrees: BoolArray) -> InputError:
    fields = ", ".join(name for name, is_sound in zip("TEB", agrees, strict=False) if not is_sound)
    return InputError(
        f"{split.name} disagrees with the other splits in {fields}. {_remedy(coadd, agrees, 'that file')}"
    )


def _remedy(coadd: UserSky, agrees: BoolArray, where: str) -> str:
    """The advice for splits that agree only in the fields so marked."""
    if not (agrees[0] and coadd.convention):
        return _OTHER_MAP
    return (
        f"T agrees, so U may have the other sign. Negate U in {where}, or correct POLCCONV there: "
        "--convention acts on all files alike."
    )


def _power(alm: ComplexArray) -> FloatArray:
    """The power of each field from l = 2, (field, l)."""
    return pair_spectra(alm, alm)[:, 2:]

"""Whether a user's splits belong to their map, and to each other."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.errors import InputError
from lenssim.files.sky import UserSky
from lenssim.sphere.alm import pair_spectra

# A coadd is weighted pixel by pixel, so it may differ from the plain mean of its splits by this share of its noise.
_MOST_LEFT = 0.25
# Independent splits differ by the sum of their noise powers. Under this share of it, two have noise in common.
_LEAST_DIFFERENCE = 0.5


def check_splits(coadd: UserSky, splits: Sequence[UserSky]) -> None:
    """Refuse splits whose noise is not independent, or of which the coadd is neither the plain nor the weighted mean.

    Powers are compared by the median of their ratio over l, which a dipole or a few odd multipoles do not move.
    """
    fields, count = 3 if coadd.polarized else 1, len(splits)
    pairs = list(combinations(range(count), 2))
    differences = np.array([_power(splits[i].alm[:fields] - splits[j].alm[:fields]) for i, j in pairs])
    in_pair = np.array([[split in pair for split in range(count)] for pair in pairs], float)
    noise = np.tensordot(np.linalg.pinv(in_pair), differences, 1)  # each split's own, (split, field, l)
    # The weights are those of T, which no convention changes.
    sizes = np.median(differences[:, 0] * inverse(differences[:, 0].mean(axis=0)), axis=-1)
    variances = np.linalg.pinv(in_pair) @ sizes

    def left_by(weights: FloatArray) -> FloatArray:
        """The power of the weighted mean less the coadd, over that mean's noise, for each field."""
        weights = weights / weights.sum()
        mean = sum(weight * split.alm[:fields] for weight, split in zip(weights, splits, strict=True))
        ratio = _power(mean - coadd.alm[:fields]) * inverse(np.tensordot(weights**2, noise, 1))
        return np.asarray(np.median(ratio, axis=-1))

    excess = left_by(np.ones(count))
    agrees = excess <= _MOST_LEFT
    if variances.min() > 0:
        # A split of another map would pass for a shallow one and get no weight. That leaves 1 / count: allow half.
        agrees |= left_by(1 / variances) < 0.5 / count
    if not agrees.all():
        field = "TEB"[excess.argmax()]
        hint = "Give the splits of this map, in its units. It is their mean, plain or weighted by inverse variance."
        if agrees[0] and coadd.convention:
            hint = f"T agrees, so some may have the other sign of U: try --convention {coadd.convention}."
        raise InputError(
            f"The mean of the splits is not {coadd.name}: in {field} they differ by {excess.max():.3g} times the noise "
            f"power. {hint}"
        )
    shares = sizes * inverse(in_pair @ variances.clip(0))
    if variances.min() <= 0 or shares.min() < _LEAST_DIFFERENCE:
        first, second = (splits[index] for index in pairs[shares.argmin()])
        raise InputError(
            f"{first.name} and {second.name} differ too little: their noise is not independent. "
            "Give each split once, and not the coadd."
        )


def _power(alm: ComplexArray) -> FloatArray:
    """Of each field, from l = 2."""
    return pair_spectra(alm, alm)[:, 2:]

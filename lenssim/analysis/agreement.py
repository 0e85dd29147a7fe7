"""Whether a user's splits belong to their map, and to each other."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.errors import InputError
from lenssim.files.sky import UserSky
from lenssim.sphere.alm import pair_spectra

# A coadd is weighted by depth, so it may differ from the plain mean of its splits by this share of its noise power.
_MOST_LEFT = 0.25
# Independent splits of equal depth all differ by the same power. With the coadd among four, some differ by 3/8 of it.
_LEAST_DIFFERENCE = 0.5


def check_splits(coadd: UserSky, splits: Sequence[UserSky]) -> None:
    """Refuse splits whose mean is not the coadd, or whose noise is not independent.

    Powers are compared by the median of their ratio over l, which a dipole or a few odd multipoles do not move.
    """
    fields, pairs = 3 if coadd.polarized else 1, list(combinations(splits, 2))
    differences = np.array([_power(a.alm[:fields] - b.alm[:fields]) for a, b in pairs])
    noise = differences.mean(axis=0) / (2 * len(splits))  # that of their mean
    left = _power(np.mean([split.alm[:fields] for split in splits], axis=0) - coadd.alm[:fields])
    excess = np.median(left * inverse(noise), axis=-1)
    if excess.max() > _MOST_LEFT:
        field, hint = "TEB"[excess.argmax()], "Give the splits of this map, of equal depth and in its units."
        if excess[0] <= _MOST_LEFT and coadd.convention:
            hint = f"T agrees, so some may have the other sign of U: try --convention {coadd.convention}."
        raise InputError(
            f"The mean of the splits is not {coadd.name}: in {field} they differ by {excess.max():.3g} times the noise "
            f"power. {hint}"
        )
    sizes = np.median(differences * inverse(noise), axis=(1, 2))
    if not sizes.min() > _LEAST_DIFFERENCE * sizes.max():
        first, second = pairs[sizes.argmin()]
        raise InputError(
            f"{first.name} and {second.name} differ too little for splits of equal depth: their noise is not "
            "independent. Give each split once, and not the coadd."
        )


def _power(alm: ComplexArray) -> FloatArray:
    """Of each field, from l = 2."""
    return pair_spectra(alm, alm)[:, 2:]

"""The choice between the two transforms."""

import math
from typing import Literal

from lenssim.arrays import COMPLEX, Precision
from lenssim.errors import InputError
from lenssim.sphere.alm import alm_size
from lenssim.sphere.ducc import DuccTransform
from lenssim.sphere.products import Transform

TransformName = Literal["ducc0", "batched"]

# Below this the batched transform saves less time than loading it takes.
LOWEST_BATCHED_LMAX = 200
BUFFER_BYTES = 640 << 20

# The batched remapping keeps an oversampled copy of each sky of a group.
OVERSAMPLING = 1.5
_REMAPPED_BYTES, _MOST_REMAPPED = 3 << 30, 8
_SOLVED_BYTES, _MOST_SOLVED = 0.9e9, 8


def oversampled_bytes(lmax_sky: int) -> int:
    return int(3 * 8 * OVERSAMPLING * (lmax_sky + 32) ** 2)


def skies_remapped_at_once(lmax_sky: int) -> int:
    return max(1, min(_MOST_REMAPPED, _REMAPPED_BYTES // oversampled_bytes(lmax_sky)))


def solved_bytes(lmax: int) -> int:
    """What each sky takes while the optimal filter solves for it."""
    return 10 * 3 * 8 * alm_size(lmax)


def skies_solved_at_once(lmax: int) -> int:
    return min(_MOST_SOLVED, math.ceil(_SOLVED_BYTES / solved_bytes(lmax)))


def choose_transform(precision: Precision, lmax: int, *, batch: bool) -> TransformName:
    if precision not in COMPLEX:
        raise InputError(f'precision = {precision!r} is unknown. Use "single" or "double".')
    return "batched" if batch and precision == "single" and lmax >= LOWEST_BATCHED_LMAX else "ducc0"


def make_transform(name: TransformName, threads: int, buffer_bytes: int = BUFFER_BYTES) -> Transform:
    """`buffer_bytes` bounds the batched transform's work space, and changes no result."""
    if not isinstance(threads, int) or threads < 1:
        raise InputError(f"threads = {threads!r} is out of range. Give a whole number from 1.")
    if name == "ducc0":
        return DuccTransform(threads)
    from lenssim.sphere.batched.transform import BatchedTransform  # Numba takes a second to import

    return BatchedTransform(threads, buffer_bytes)

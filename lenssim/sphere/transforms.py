"""The choice between the two transforms."""

from typing import Literal

from lenssim.arrays import COMPLEX, Precision
from lenssim.errors import InputError
from lenssim.sphere.ducc import DuccTransform
from lenssim.sphere.products import Transform
from lenssim.sphere.sizes import BUFFER_BYTES

TransformName = Literal["ducc0", "batched"]

# Below this the batched transform saves less time than loading it takes.
LOWEST_BATCHED_LMAX = 200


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

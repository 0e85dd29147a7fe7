"""The choice between the two transforms."""

import textwrap
import warnings
from functools import cache
from typing import Literal

from lenssim.arrays import COMPLEX, Precision
from lenssim.errors import InputError, LenssimWarning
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
    if name == "ducc0" or not kernels_compile():
        return DuccTransform(threads)
    from lenssim.sphere.batched.transform import BatchedTransform  # Numba takes a second to import

    return BatchedTransform(threads, buffer_bytes)


@cache
def kernels_compile() -> bool:
    """Whether the kernels work with the installed Numba, whose internals they use. If not, a warning says so."""
    try:
        from lenssim.sphere.batched.transform import try_every_kernel

        try_every_kernel()
    except Exception as error:  # a change in those internals can raise anything
        cause = textwrap.shorten(f"{type(error).__name__}: {error}", 200)
        message = (
            f"The batched transform does not compile ({cause}), so ducc0's is used. It is several times slower, and "
            "agrees to rounding. Install the versions of numba and llvmlite that lenssim asks for."
        )
        warnings.warn(message, LenssimWarning, stacklevel=2)
        return False
    return True

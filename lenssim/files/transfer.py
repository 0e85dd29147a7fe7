"""A transfer function: one real factor for each harmonic coefficient."""

import logging
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.coefficients import array_alm
from lenssim.files.fields import open_layers
from lenssim.files.maps import MAX_BYTES
from lenssim.files.npy import is_numpy, read_arrays

log = logging.getLogger(__name__)

_LARGEST = 10.0
_REMEDY = "Give one real factor of about 0 to 1 for each l and m in healpy's layout: one set, or three for T, E and B."


def read_transfer(path: Path, lmax: int) -> FloatArray:
    """The factors as (T E B, nalm). A file of one set gives it to all three fields."""
    if is_numpy(path):
        arrays = [np.atleast_2d(array) for array in read_arrays(path, MAX_BYTES).values()]
        if any(array.ndim != 2 or array.dtype.kind not in "fiubc" or len(array) > 3 for array in arrays):
            raise InputError(f"{path} holds arrays of the shapes {[array.shape for array in arrays]}. {_REMEDY}")
        sets = [array_alm(path, row.astype(complex), lmax, lmax) for array in arrays for row in array]
    else:
        with open_layers(path, lmax, lmax, None) as layers:
            if layers[0].pixels is not None:
                raise InputError(f"{path} is a map, and experiment.transfer needs coefficients. {_REMEDY}")
            sets = [layer.read() for layer in layers]
    if len(sets) not in (1, 3):
        raise InputError(f"{path} holds {len(sets)} sets of coefficients. {_REMEDY}")
    factors = np.array(sets)
    if abs(factors.imag).max() > 1e-6 or not 1 / _LARGEST < abs(factors).max() < _LARGEST:
        raise InputError(f"{path} holds complex numbers, or real ones that reach {abs(factors).max():.3g}. {_REMEDY}")
    log.info(
        "Read %s: a transfer function for %s", path, "T, E and B alike" if len(sets) == 1 else "each of T, E and B"
    )
    return np.broadcast_to(factors.real, (3, factors.shape[1])).astype(np.float32)

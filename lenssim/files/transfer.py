"""A transfer function: one real factor for each harmonic coefficient."""

import logging
import re
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.coefficients import array_alm, table_alm
from lenssim.files.fits import open_fits
from lenssim.files.headings import curve_meaning, plain_name
from lenssim.files.maps import MAX_BYTES
from lenssim.files.npy import is_numpy, named_rows, read_arrays

log = logging.getLogger(__name__)

_LARGEST, _FIELDS = 10.0, ["tt", "ee", "bb"]
_ADVICE = (
    "experiment.transfer takes one real factor of about 0 to 1 for each l and m in healpy's layout: one set, or three "
    "for T, E and B. Make that of a function f of l alone as f[healpy.Alm.getlm(lmax)[0]]."
)


def read_transfer(path: Path, lmax: int) -> FloatArray:
    """The factors as (T E B, nalm). A file of one set gives it to all three fields. Sets with no names are in order."""
    arrays = read_arrays(path, MAX_BYTES) if is_numpy(path) else _fits_arrays(path, lmax)
    if "l" in map(plain_name, arrays) or not all(map(_holds_factors, arrays.values())):
        listed = ", ".join(f"{name} {list(array.shape)}".strip() for name, array in arrays.items())
        raise InputError(f"{path} holds {listed}, which is not one number for each l and m. {_ADVICE}")
    sets = dict(named_rows(arrays))
    fields = [curve_meaning(re.sub("a?lms?", "", name.lower())) or "" for name in sets]
    is_named = len({re.sub(r"\d", "", name) for name in sets}) > 1
    if len(sets) not in (1, 3) or (is_named and set(fields) != set(_FIELDS)):
        raise InputError(f"{path} holds the sets {', '.join(sets)}, which are not T, E and B. {_ADVICE}")
    factors = np.array([array_alm(path, row.astype(complex), lmax, lmax) for row in sets.values()])
    if abs(factors.imag).max() > 1e-6 or not 1 / _LARGEST < abs(factors).max() < _LARGEST:
        raise InputError(f"{path} holds complex numbers, or real ones that reach {abs(factors).max():.3g}. {_ADVICE}")
    order = [fields.index(field) for field in _FIELDS] if is_named else np.arange(3) % len(sets)
    log.info("Read %s: the transfer function of T, E and B from its sets %s", path, ", ".join(np.array([*sets])[order]))
    return np.asarray(factors.real[order], np.float32)


def _fits_arrays(path: Path, lmax: int) -> dict[str, Any]:
    """A file's tables of coefficients, real columns and images, by names that their numbers keep apart."""
    arrays = {}
    with open_fits(path, _ADVICE) as extensions:
        for x in extensions:
            if x.holds_healpix or x.stated("CTYPE1"):
                raise InputError(f"{path} is a map. {_ADVICE}")
            if x.holds_coefficients or not x.is_table:
                arrays[f"{x.name} {x.number}"] = table_alm(path, x, lmax, lmax) if x.is_table else np.array(x.hdu.data)
            else:
                prefix = f"{x.name} {x.number}:" if len(extensions) > 1 else ""
                arrays |= {prefix + name: x.hdu.data[name].flatten() for name in x.names}
    return arrays


def _holds_factors(array: Any) -> bool:
    """Whether this is up to three rows of numbers, each as long as a set of coefficients."""
    is_rows = array.ndim in (1, 2) and array.dtype.kind in "fiubc" and len(np.atleast_2d(array)) <= 3
    return bool(is_rows and array.size and isqrt(8 * array.shape[-1] + 1) ** 2 == 8 * array.shape[-1] + 1)

"""Harmonic coefficients in FITS tables and NumPy arrays."""

from functools import lru_cache
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np

from lenssim.arrays import ComplexArray, IntArray
from lenssim.errors import InputError
from lenssim.files.fits import Extension
from lenssim.sphere.alm import alm_ell, alm_lmax, alm_size, m_offsets, resize_alm
from lenssim.theory.weights import MAX_LMAX


def table_alm(path: Path, table: Extension, lmax: int, least: int) -> ComplexArray:
    """The coefficients up to `lmax`, and whole up to `least`, from rows numbered by l² + l + m + 1 or by l and m."""
    if table.length > alm_size(3 * MAX_LMAX):
        raise InputError(f"{path} reaches beyond l = {3 * MAX_LMAX}, the limit. Cut it with healpy.resize_alm.")
    names = [name.upper().replace("ELL", "L") for name in table.names]

    def column(word: str, default: int) -> Any:
        return table.hdu.data.field(next((i for i, name in enumerate(names) if word in name), default)).reshape(-1)

    if {"L", "M"} <= set(names):
        ell, m = (table.hdu.data.field(names.index(name)).ravel().astype(np.int64) for name in "LM")
    else:
        index = column("INDEX", 0)
        if np.array_equal(index, fits_index(end := (isqrt(8 * len(index) + 1) - 3) // 2)):
            alm = np.empty(alm_size(kept_lmax := min(end, lmax)), complex)
            alm.real, alm.imag = (resize_alm(column(*x), kept_lmax) for x in (("REAL", 1), ("IMAG", 2)))
            return array_alm(path, alm, lmax, least)
        if index.min() < 1:
            raise InputError(f"{path} has the index {index.min()}. Number coefficients by l² + l + m + 1, from 1.")
        ell = np.sqrt(index - 1.0).astype(np.int64)
        m = index.astype(np.int64) - 1 - ell * (ell + 1)
    kept = (ell <= lmax) & (m >= 0) & (m <= ell)
    place = m_offsets(lmax)[m[kept]] + ell[kept]
    counts = np.bincount(place, minlength=alm_size(lmax))
    if counts.max() > 1:
        raise InputError(f"{path} lists some coefficients more than once. Give each l and m once.")
    if not counts[(alm_ell(lmax) >= 2) & (alm_ell(lmax) <= least)].all():
        raise _too_short(path, ell.max(), m.max(), least)
    alm = np.zeros(alm_size(lmax), complex)
    alm.real[place], alm.imag[place] = column("REAL", 1)[kept], column("IMAG", 2)[kept]
    return _checked(path, alm)


def in_healpy_layout(array: Any) -> Any:
    """Coefficients as (..., nalm), from squares a[l, m] or a[m, l], whose empty half tells which.

    Any other array is only squeezed.
    """
    array = array.squeeze()
    if array.ndim > 1 and array.shape[-1] == array.shape[-2]:
        for by_m in (array.swapaxes(-1, -2), array):
            if not np.nan_to_num(np.tril(by_m, -1)).any():
                return by_m[..., *np.triu_indices(array.shape[-1])]
    return array


def array_alm(path: Path, array: Any, lmax: int, least: int) -> ComplexArray:
    """The coefficients up to `lmax`, from an array in healpy's layout that must reach `least`."""
    try:
        end = alm_lmax(array)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if end < least:
        raise _too_short(path, end, end, least)
    return _checked(path, resize_alm(array, lmax).astype(complex))


@lru_cache(maxsize=2)
def fits_index(lmax: int) -> IntArray:
    """The number that FITS tables give each coefficient, l² + l + m + 1, in healpy's order."""
    return np.concatenate(
        [np.arange(m, lmax + 1, dtype="i4") * np.arange(m + 1, lmax + 2, dtype="i4") + m + 1 for m in range(lmax + 1)]
    )


def _too_short(path: Path, ell: int, m: int, lmax: int) -> InputError:
    gaps = ", and has gaps" if min(ell, m) >= lmax else ""
    return InputError(
        f"{path} ends at l = {ell} and m = {m}{gaps}, but every coefficient up to {lmax} is needed. "
        "Give a longer file, or lower lmax."
    )


def _checked(path: Path, alm: ComplexArray) -> ComplexArray:
    lowest = [0, 1, alm_lmax(alm) + 1]  # no estimator has a response at L < 2, where some codes leave NaN
    alm[lowest] = np.where(np.isfinite(alm[lowest]), alm[lowest], 0)
    if not -1e25 < alm.view(float).min() <= alm.view(float).max() < 1e25:
        spoiled = alm_ell(alm_lmax(alm))[~(abs(alm) < 1e25)]
        raise InputError(
            f"{path} holds NaN or infinite coefficients, from l = {spoiled.min()} to {spoiled.max()}. Write zeros "
            "where a response or a beam of 0 was divided out, and fill a map's gaps before transforming it."
        )
    zonal = alm[2 : alm_lmax(alm) + 1]
    if np.linalg.norm(zonal.imag) > 0.1 * np.linalg.norm(zonal.real) and len(zonal) > 8:
        raise InputError(
            f"{path} has complex coefficients at m = 0, so it is no real field in healpy's layout, where m is the "
            "slow index. Reorder it, or make those real."
        )
    return alm

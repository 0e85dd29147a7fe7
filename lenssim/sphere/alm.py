"""Harmonic coefficients in healpy's layout: m >= 0, m the slow index, mmax = lmax."""

from collections.abc import Sequence
from functools import lru_cache
from math import isqrt
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from lenssim.arrays import ComplexArray, FloatArray, IntArray
from lenssim.errors import InputError
from lenssim.sphere.threads import for_each

Number = TypeVar("Number", bound=np.inexact[Any])

# Up to here one indexed copy is quicker than a loop over m, and its index is small.
_HIGHEST_INDEXED_LMAX = 256
_MODES_IN_CACHE = 1 << 13


def alm_size(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


def alm_lmax(alm: NDArray[Any]) -> int:
    """The band limit of an array (..., nalm)."""
    size = alm.shape[-1]
    lmax = (isqrt(8 * size + 1) - 3) // 2
    if size == 0 or alm_size(lmax) != size:
        raise InputError(
            f"{size} coefficients fit no lmax: lmax {lmax} has {alm_size(lmax)} and lmax {lmax + 1} has "
            f"{alm_size(lmax + 1)}. Give healpy's layout, with mmax = lmax."
        )
    return lmax


def m_offsets(lmax: int) -> IntArray:
    """For each m, the index at which l = 0 would stand: (l, m) is at `m_offsets(lmax)[m] + l`."""
    m = np.arange(lmax + 1)
    return m * (2 * lmax + 1 - m) // 2


@lru_cache(maxsize=4)
def alm_ell(lmax: int) -> IntArray:
    """The l of each coefficient."""
    return np.arange(alm_size(lmax)) - m_offsets(lmax).repeat(np.arange(lmax + 1, 0, -1))


def alm_m(lmax: int) -> IntArray:
    """The m of each coefficient."""
    return np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))


def resize_alm(alm: NDArray[Number], lmax: int) -> NDArray[Number]:
    """Cut or pad (..., nalm) to `lmax`. Returns `alm` itself if it has that size."""
    old = alm_lmax(alm)
    if old == lmax:
        return alm
    if lmax < old <= _HIGHEST_INDEXED_LMAX:
        return alm.take(_places_within(lmax, old), axis=-1)
    result = np.zeros((*alm.shape[:-1], alm_size(lmax)), alm.dtype)
    if old < lmax <= _HIGHEST_INDEXED_LMAX:
        result[..., _places_within(old, lmax)] = alm
        return result
    end = min(old, lmax) + 1
    for m, (source, target) in enumerate(zip(m_offsets(old), m_offsets(lmax), strict=False)):
        result[..., target + m : target + end] = alm[..., source + m : source + end]
    return result


@lru_cache(maxsize=32)
def _places_within(lmax: int, larger: int) -> IntArray:
    """Where the coefficients up to `lmax` stand among those up to `larger`."""
    return np.flatnonzero(alm_ell(larger) <= lmax)


def per_mode(factor: FloatArray, like: ComplexArray) -> FloatArray:
    """A function of l spread over the coefficients of `like`, in its precision."""
    return factor.astype(like.real.dtype).take(alm_ell(alm_lmax(like)), axis=-1)


def mixed(
    skies: ComplexArray | Sequence[ComplexArray], mixing: FloatArray, out: ComplexArray | None = None
) -> ComplexArray:
    """The fields (n, field, nalm) that `mixing`, (field, T E B, l), makes of skies. `out` may be `skies` itself."""
    lmax = mixing.shape[-1] - 1
    out = np.empty((len(skies), len(mixing), alm_size(lmax)), skies[0].dtype) if out is None else out
    real, used = out.real.dtype, np.argwhere(mixing.any(axis=-1)).tolist()
    sources = [np.ascontiguousarray(resize_alm(sky, lmax), out.dtype) for sky in skies]
    weights = mixing.astype(real)

    def mix(start: int) -> None:
        """Real arithmetic on a piece that stays in the cache is several times as fast."""
        piece = slice(start, start + _MODES_IN_CACHE)
        ell = alm_ell(lmax)[piece].repeat(2)
        on_modes = [weights[i, j].take(ell) for i, j in used]
        for fields, sky in zip(out, sources, strict=True):
            numbers, total = sky[:, piece].view(real), np.zeros((len(mixing), len(ell)), real)
            for (i, j), weight in zip(used, on_modes, strict=True):
                total[i] += numbers[j] * weight
            fields[:, piece] = total.view(out.dtype)

    for_each(mix, range(0, alm_size(lmax), _MODES_IN_CACHE))
    return out


def cross_spectra(alms: ComplexArray | Sequence[ComplexArray]) -> FloatArray:
    """Every spectrum among k rows of coefficients, as (k, k, lmax + 1). Sums over m are in double precision."""
    lmax = alm_lmax(alms[0])
    count, starts = len(alms), m_offsets(lmax)
    spectra = np.empty((lmax + 1, count, count))

    def sum_from(low: int) -> None:
        """A few l at a time are gathered into (l, k, m), where the sum over m is a matrix product."""
        ell = np.arange(low, min(low + 16, lmax + 1))[:, None]
        m = np.arange(ell[-1, 0] + 1)
        index, rows = starts[m] + ell, np.empty((len(ell), count, len(m)), complex)
        for k, alm in enumerate(alms):
            rows[:, k] = alm.take(index)
        rows[:, :, low:] *= (m[low:] <= ell)[:, None]
        parts, zonal = rows.view(np.float64), rows[:, :, :1].real
        spectra[low : low + 16] = 2 * (parts @ parts.mT) - zonal * zonal.mT

    for_each(sum_from, range(0, lmax + 1, 16))
    return np.moveaxis(spectra, 0, -1) / (2 * np.arange(lmax + 1) + 1)


def pair_spectra(a: ComplexArray, b: ComplexArray) -> FloatArray:
    """The cross-spectrum of each row of `a` with the matching row of `b`; the two broadcast."""
    a, b = np.broadcast_arrays(a, b)
    lmax = alm_lmax(a)
    sums = np.empty((*a.shape[:-1], lmax + 1))

    def sum_row(row: tuple[int, ...]) -> None:
        products = np.multiply(a[row].real, b[row].real, dtype=float)
        zonal = products[: lmax + 1].copy()
        products += np.multiply(a[row].imag, b[row].imag, dtype=float)
        sums[row] = 2 * np.bincount(alm_ell(lmax), products) - zonal

    for_each(sum_row, np.ndindex(a.shape[:-1]))
    return sums / (2 * np.arange(lmax + 1) + 1)


def as_sky(sky: object, name: str = "sky") -> ComplexArray:
    """Check that a user's array is a finite (..., 3, nalm) of T, E, B."""
    array = as_alm(sky, name)
    if array.ndim < 2 or array.shape[-2] != 3:
        raise InputError(f"{name} has shape {array.shape}, but T, E, B need (..., 3, nalm). Use zeros for a field.")
    return array


def as_alm(alm: object, name: str) -> ComplexArray:
    """Check that a user's array holds finite coefficients in healpy's layout."""
    array = np.asarray(alm)
    if array.ndim == 0 or not np.iscomplexobj(array):
        raise InputError(f"{name} holds {array.dtype} values, not complex coefficients. For maps, use healpy.map2alm.")
    alm_lmax(array)
    if not np.isfinite(array.sum()):
        raise InputError(f"{name} holds NaN or infinite coefficients. Find where they arise, or set them to zero.")
    return array

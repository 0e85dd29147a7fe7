"""Sums and integrals over Wigner d functions, as spin transforms of a single m."""

from functools import cache, lru_cache
from typing import Any

import ducc0
import numpy as np

from lenssim.arrays import FloatArray
from lenssim.sphere.ducc import spare_lmax


def wigner_sum(spectrum: FloatArray, s1: int, s2: int, theta: FloatArray) -> FloatArray:
    """Σ_l (2l + 1)/4π spectrum_l d^l_{s1 s2}(θ)."""
    lmax = len(spectrum) - 1
    if lmax < max(abs(s1), abs(s2)):
        return np.zeros(len(theta))
    options, mix = _as_transform(s1, s2)
    top = spare_lmax(lmax, s2)
    alm = np.zeros((len(mix), top + 1), complex)
    alm[0, : lmax + 1] = spectrum * _harmonic_norm(lmax)
    return np.asarray((mix @ ducc0.sht.alm2leg(alm=alm, lmax=top, theta=theta, **options)[..., 0]).real)


def wigner_integral(weighted: FloatArray, s1: int, s2: int, theta: FloatArray, lmax: int) -> FloatArray:
    """Σ_θ weighted(θ) d^l_{s1 s2}(θ) for l up to `lmax`: with ring weights, the inverse of `wigner_sum`."""
    if lmax < max(abs(s1), abs(s2)):
        return np.zeros(lmax + 1)
    options, mix = _as_transform(s1, s2)
    top = spare_lmax(lmax, s2)
    alm = np.zeros((len(mix), top + 1), complex)
    ducc0.sht.leg2alm(leg=np.outer(mix.conj(), weighted)[..., None], alm=alm, lmax=top, theta=theta, **options)
    return np.asarray(alm[0, : lmax + 1].real / _harmonic_norm(lmax))


@lru_cache(maxsize=8)
def _harmonic_norm(lmax: int) -> FloatArray:
    return np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))


@cache
def _as_transform(s1: int, s2: int) -> tuple[dict[str, Any], Any]:
    """ducc0's arguments for d_{s1 s2}, and the mixture of its output rows that gives it."""
    sign = 1
    if s1 < 0:  # d_{m s} = (−1)^{m − s} d_{−m −s}
        s1, s2, sign = -s1, -s2, (-1) ** abs(s1 - s2)
    if s2 == 0:
        mix = np.array([sign], complex)
    else:
        mix = sign * (np.array([-1, 1j]) if s2 > 0 else (-1) ** s2 * np.array([-1, -1j]))
    single_m = {"mval": np.array([s1], np.uint64), "mstart": np.zeros(1, np.uint64)}
    return {"spin": abs(s2), **single_m}, mix

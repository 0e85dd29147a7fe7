"""Gaussian skies from reproducible random streams."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, IntArray, Precision, inverse
from lenssim.sphere.alm import alm_ell, alm_m, alm_size, per_mode
from lenssim.sphere.threads import threaded_map
from lenssim.theory.spectra import B, E, Spectra, T, field_covariance

# A campaign whose skies reach this far has loaded Numba for its transforms.
LOWEST_COMPILED_LMAX = 400
_TRIAL_LMAX = 100


class Component(IntEnum):
    """The numbers are part of the store's format: changing one would change every sky."""

    POTENTIAL = 0
    CMB = 1
    NOISE = 2
    CONTROL = 3
    FOREGROUND = 4
    SOURCES = 5
    TRACER = 6


class Family(IntEnum):
    """Independent sets of skies within one campaign."""

    MAIN = 0
    PARTNER = 1
    MEAN_FIELD = 2
    FIXED = 3


class Stream(NamedTuple):
    seed: int
    realization: int
    component: Component
    family: Family = Family.MAIN
    split: int = 0  # from 1 for the noise of a split
    part: int = 0  # from 1 for the noise of a later channel, and for a foreground with a law


def generator(stream: Stream, field: int) -> np.random.Generator:
    key: tuple[int, ...] = (stream.realization, stream.component, stream.family, field)
    if stream.part > 0:
        key += (stream.split, stream.part)
    elif stream.split > 0:
        key += (stream.split,)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(stream.seed, spawn_key=key)))


@cache
def stream_sample() -> str:
    """The last few of many normal and Poisson draws, as text. It changes if NumPy changes either algorithm."""
    draws = generator(Stream(0, 0, Component.CMB), 0)
    normals, counts = draws.standard_normal(20_000), draws.poisson([3.0, 300.0] * 500)
    return f"{normals[-2]:.6f} {normals[-1]:.6f} {counts[-2]} {counts[-1]}"


def unit_alm(stream: Stream, field: int, lmax: int, precision: Precision) -> ComplexArray:
    """Coefficients with ⟨|a_lm|²⟩ = 2, drawn in order of l, so that a lower lmax gives the same low multipoles."""
    if precision == "single" and lmax >= LOWEST_COMPILED_LMAX and (fill_in_order_of_ell := _compiled_draws()):
        alm = np.empty(alm_size(lmax), COMPLEX[precision])
        fill_in_order_of_ell(alm, lmax, generator(stream, field))
    else:
        draws = generator(stream, field).standard_normal(2 * alm_size(lmax)).view(np.complex128)
        alm = draws.astype(COMPLEX[precision], copy=False).take(_order_of_drawing(lmax))
    alm[: lmax + 1] = alm[: lmax + 1].real * 2**0.5
    return alm


def draw_potential(stream: Stream, pp: FloatArray, precision: Precision = "double", field: int = 0) -> ComplexArray:
    """φ with the spectrum `pp`, or another scalar field from another `field` of its stream."""
    alm = unit_alm(stream, field, len(pp) - 1, precision)
    alm *= per_mode(np.sqrt(pp / 2), alm)
    return alm


def draw_sky(stream: Stream, spectra: Spectra, precision: Precision = "double") -> ComplexArray:
    """T, E, B as (3, nalm), with the correlation TE. A multipole of infinite variance is unobserved, and left zero."""
    factor = cholesky_factor(spectra) / 2**0.5
    sky = np.zeros((3, alm_size(spectra.lmax)), COMPLEX[precision])
    sources = [source for source in (T, E, B) if factor[:, source].any()]
    units = threaded_map(lambda source: unit_alm(stream, source, spectra.lmax, precision), sources)
    for source, unit in zip(sources, units, strict=True):
        for target in np.flatnonzero(factor[:, source].any(axis=-1)):
            sky[target] += unit * per_mode(factor[target, source], unit)
    return sky


def with_fourth_row(stream: Stream, sky: ComplexArray, covariance: FloatArray) -> ComplexArray:
    """A Gaussian sky of T, E and B, with a fourth row that gives them all this `covariance`, (4, 4, l)."""
    cross = covariance[-1, :-1]
    slopes = np.einsum("lXY,Yl->Xl", np.linalg.pinv(covariance[:-1, :-1].T, rtol=1e-14), cross)
    rest = (covariance[-1, -1] - (slopes * cross).sum(axis=0)).clip(0)
    own = draw_potential(stream, rest, "single" if sky.dtype == np.complex64 else "double", field=len(sky))
    return np.vstack([sky, own + (sky * per_mode(slopes, sky)).sum(axis=0)])


def cholesky_factor(spectra: Spectra) -> FloatArray:
    """The lower-triangular square root of the covariance of T, E, B, as (3, 3, lmax + 1)."""
    covariance = field_covariance(spectra)
    factor = np.zeros((3, 3, spectra.lmax + 1))
    factor[T, T] = np.sqrt(covariance[T, T])
    factor[E, T] = covariance[T, E] * inverse(factor[T, T]) * (covariance[E, E] > 0)
    factor[E, E] = np.sqrt((covariance[E, E] - factor[E, T] ** 2).clip(0))
    factor[B, B] = np.sqrt(covariance[B, B])
    return factor


@cache
def _compiled_draws() -> Callable[[ComplexArray, int, np.random.Generator], None] | None:
    """The faster way to draw coefficients, or None unless it compiles and gives NumPy's own numbers."""
    stream, alm = Stream(0, 0, Component.CMB), np.empty(alm_size(_TRIAL_LMAX), np.complex64)
    try:
        from lenssim.sphere.batched.normals import fill_in_order_of_ell  # Numba takes a second to import

        fill_in_order_of_ell(alm, _TRIAL_LMAX, generator(stream, 0))
    except Exception:  # the transforms warn of it
        return None
    last_by_numpy = unit_alm(stream, 0, _TRIAL_LMAX, "single")[-1]
    return fill_in_order_of_ell if alm[-1] == last_by_numpy else None


@lru_cache(maxsize=3)
def _order_of_drawing(lmax: int) -> IntArray:
    ell = alm_ell(lmax)
    return ell * (ell + 1) // 2 + alm_m(lmax)

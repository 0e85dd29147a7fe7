"""Lensing of T, E, B by a potential φ."""

import math

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, Precision
from lenssim.errors import InputError
from lenssim.sphere.alm import alm_lmax, alm_size, as_alm, as_sky, resize_alm
from lenssim.sphere.products import Part, Transform
from lenssim.sphere.transforms import choose_transform, make_transform
from lenssim.theory.first_order import lensing_products
from lenssim.theory.spectra import B, E, T


def lens_first_order(
    sky: ComplexArray, phi: ComplexArray, *, lmax: int | None = None, precision: Precision = "double", threads: int = 1
) -> ComplexArray:
    """The sky plus its change to first order in the deflection, ∇φ·∇X. That is exact to rounding.

    Parameters
    ----------
    sky : complex array, (..., 3, nalm)
        Unlensed T, E and B in µK, in healpy's layout. Leading axes are a batch.
    phi : complex array, (..., nalm)
        The lensing potential, with a band limit of its own. Its leading axes broadcast against those of `sky`.
    lmax : int, optional
        The highest l of the result. Default: that of `sky`.
    precision : {"double", "single"}
        Single precision is several times as fast for a batch of skies.
    threads : int
        How many threads the transforms use.

    Returns
    -------
    complex array, (..., 3, nalm)
        Lensed T, E and B in µK.

    Examples
    --------
    >>> cl = lenssim.read_spectra("planck-2018", lmax=64)
    >>> sky, phi = hp.synalm([cl.tt, cl.ee, cl.bb, cl.te], new=True), hp.synalm(cl.pp)
    >>> lensed = lenssim.lens_first_order(sky, phi, lmax=32)
    >>> lensed.shape, bool(lensed[2].any())  # lensing has made B modes
    ((3, 561), True)
    """
    return _lensed(sky, phi, lmax, precision, threads, exact=False)


def lens_exact(
    sky: ComplexArray, phi: ComplexArray, *, lmax: int | None = None, precision: Precision = "double", threads: int = 1
) -> ComplexArray:
    """The sky as it is seen at n + ∇φ, with the rotation of its polarization.

    Parameters
    ----------
    sky : complex array, (..., 3, nalm)
        Unlensed T, E and B in µK, in healpy's layout. Leading axes are a batch.
    phi : complex array, (..., nalm)
        The lensing potential, with a band limit of its own. Its leading axes broadcast against those of `sky`.
    lmax : int, optional
        The highest l of the result. Default: that of `sky`.
    precision : {"double", "single"}
        Single precision is several times as fast for a batch of skies.
    threads : int
        How many threads the transforms use.

    Returns
    -------
    complex array, (..., 3, nalm)
        Lensed T, E and B in µK.

    Examples
    --------
    >>> cl = lenssim.read_spectra("planck-2018", lmax=64)
    >>> sky, phi = hp.synalm([cl.tt, cl.ee, cl.bb, cl.te], new=True), hp.synalm(cl.pp)
    >>> lensed = lenssim.lens_exact(sky, phi, lmax=32)
    >>> lensed.shape, bool(lensed[2].any())  # lensing has made B modes
    ((3, 561), True)
    """
    return _lensed(sky, phi, lmax, precision, threads, exact=True)


def first_order_change(skies: ComplexArray, potentials: ComplexArray, lmax: int, transform: Transform) -> ComplexArray:
    """δT, δE, δB as (n, 3, nalm), from (n, 3, nalm) and (n, nalm) of one precision."""
    products = lensing_products(alm_lmax(skies), alm_lmax(potentials), with_b=bool(skies[:, B].any()))
    change = np.zeros((len(skies), 3, alm_size(lmax)), skies.dtype)
    unit = np.ones(lmax + 1)
    parts = [Part(0, change[:, T], unit), Part(1, change[:, E], unit), Part(1, change[:, B], unit, curl=True)]
    transform([skies[:, T], skies[:, E], skies[:, B], potentials], products, parts)
    return change


def _lensed(
    sky: ComplexArray, phi: ComplexArray, lmax: int | None, precision: Precision, threads: int, *, exact: bool
) -> ComplexArray:
    """A user's skies, lensed. The arrays are checked first, and their leading axes make one batch."""
    sky, phi = as_sky(sky), as_alm(phi, "phi")
    lmax = alm_lmax(sky) if lmax is None else lmax
    if not isinstance(lmax, int | np.integer) or min(lmax, alm_lmax(sky)) < 2 or alm_lmax(phi) < 1:
        raise InputError(
            f"lmax = {lmax!r} with a sky up to l = {alm_lmax(sky)} and phi up to L = {alm_lmax(phi)} cannot be "
            "lensed. Give a whole lmax and a sky that both reach 2, and a phi that reaches 1."
        )
    try:
        batch = np.broadcast_shapes(sky.shape[:-2], phi.shape[:-1])
    except ValueError:
        raise InputError(
            f"The batch of skies {sky.shape[:-2]} does not match that of potentials {phi.shape[:-1]}. "
            "Give one potential, or one for each sky."
        ) from None
    transform = make_transform(choose_transform(precision, lmax, batch=math.prod(batch) > 1), threads)
    sky = sky.astype(COMPLEX[precision], copy=False)
    phi = phi.astype(COMPLEX[precision], copy=False)
    skies = np.broadcast_to(sky, (*batch, *sky.shape[-2:])).reshape(-1, *sky.shape[-2:])
    potentials = np.broadcast_to(phi, (*batch, phi.shape[-1])).reshape(-1, phi.shape[-1])
    if exact:
        lensed = transform.remap(skies, potentials, int(lmax))
    else:
        lensed = first_order_change(skies, potentials, int(lmax), transform)
        lensed += resize_alm(skies, lmax)
    return lensed.reshape(*batch, 3, alm_size(lmax))

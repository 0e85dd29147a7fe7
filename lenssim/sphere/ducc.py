"""Spin transforms by ducc0, one field at a time, in either precision."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray, resized
from lenssim.sphere.alm import alm_lmax, per_mode, resize_alm
from lenssim.sphere.grid import Grid, thinned_grid
from lenssim.sphere.products import Leg, Part, Product, Term, product_band

_CACHED_PIXELS = 1 << 14


def reserve_threads(threads: int) -> int:
    """Grow ducc0's pool, which Dask's OMP_NUM_THREADS=1 would otherwise hold at one thread, silently."""
    if ducc0.misc.thread_pool_size() < threads:
        ducc0.misc.resize_thread_pool(threads)
    return threads


def real_pair(field: ComplexArray) -> Any:
    """A (2, npix) view of a complex map."""
    return field.view(field.real.dtype).reshape(-1, 2).T


def synthesis(alm: ComplexArray, spin: int, grid: Grid, *, threads: int = 1) -> ComplexArray:
    """The map Σ (G + iC) ₛY from rows G and, optionally, C. For spin 0 the map is real."""
    options = {"lmax": alm_lmax(alm), "spin": spin, "nthreads": reserve_threads(threads), **grid.geometry}
    if spin == 0:
        scalar: ComplexArray = ducc0.sht.synthesis(alm=alm, **options)[0]
        return scalar
    # ducc0's GRAD_ONLY mode is slower than a curl of zeros. Its sign is HEALPix's: −(G + iC).
    both = np.zeros((2, alm.shape[-1]), alm.dtype)
    np.negative(alm, out=both[: len(alm)])
    result = np.empty(grid.npix, alm.dtype)
    ducc0.sht.synthesis(alm=both, map=real_pair(result), **options)
    return result


def analysis(field: ComplexArray, spin: int, grid: Grid, lmax: int, *, threads: int = 1) -> ComplexArray:
    """The inverse of `synthesis`: rows G and C, or for spin 0 the one row of the map's real part."""
    alm: ComplexArray = ducc0.sht.adjoint_synthesis(
        map=real_pair(field) if spin else field.real[None],
        lmax=lmax,
        spin=spin,
        ringfactor=(-1 if spin else 1) * grid.weight / grid.nphi,
        nthreads=reserve_threads(threads),
        **grid.geometry,
    )
    return alm


@dataclass(frozen=True)
class DuccTransform:
    """A `Transform` that takes the skies of a batch in turn, and keeps each leg's map until its last use."""

    threads: int = 1

    def __call__(self, fields: Sequence[ComplexArray], products: Sequence[Product], parts: Sequence[Part]) -> None:
        lmax = alm_lmax(parts[0].out)
        grid = thinned_grid(product_band(products, lmax))
        for sky in range(len(parts[0].out)):
            uses = Counter(leg.key for p in products for term in p.terms for leg in (term.left, term.right))
            maps: dict[Hashable, ComplexArray] = {}
            for index, product in enumerate(products):
                if not product.terms:
                    continue
                total = np.zeros(grid.npix, parts[0].out.dtype)
                for term in product.terms:
                    for leg in (term.left, term.right):
                        if leg.key not in maps:
                            maps[leg.key] = self._leg_map(leg, fields[leg.field][sky], grid)
                    _add_term(total, term, maps[term.left.key], maps[term.right.key])
                    uses.subtract([term.left.key, term.right.key])
                    maps = {key: value for key, value in maps.items() if uses[key]}
                alm = analysis(total, product.spin, grid, lmax, threads=self.threads)
                for part in parts:
                    if part.product == index:
                        part.out[sky] += alm[int(part.curl)] * per_mode(part.weight, alm)

    def _leg_map(self, leg: Leg, alm: ComplexArray, grid: Grid) -> ComplexArray:
        alm = resize_alm(alm, leg.lmax)
        weighted = alm * per_mode(resized(leg.weight, leg.lmax), alm)
        return synthesis(weighted[None], abs(leg.spin), grid, threads=self.threads)


def _add_term(total: ComplexArray, term: Term, left: ComplexArray, right: ComplexArray) -> None:
    """total += term, in pieces that stay in the cache."""
    coefficient = term.map_coefficient
    for start in range(0, len(total), _CACHED_PIXELS):
        piece = slice(start, start + _CACHED_PIXELS)
        a = left[piece].conj() if term.left.spin < 0 else left[piece]
        b = right[piece].conj() if term.right.spin < 0 else right[piece]
        total[piece] += coefficient * a * b

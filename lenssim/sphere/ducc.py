"""Spin transforms by ducc0, one field at a time, in either precision."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import accumulate, cycle, pairwise
from typing import Any

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, resized
from lenssim.sphere.alm import alm_lmax, alm_size, per_mode, resize_alm
from lenssim.sphere.grid import Grid, remapping_grid, thinned_grid
from lenssim.sphere.pairs import PairGroup, Side, SkyPair, each_with_itself, pair_groups
from lenssim.sphere.products import (
    Field,
    Leg,
    OnPixels,
    Part,
    Product,
    RowsOfAlm,
    Term,
    distinct_legs,
    product_band,
    raising,
)
from lenssim.sphere.sizes import PRODUCT_POINTS

_CACHED_PIXELS, _PIXELS_AT_ONCE = 1 << 14, 1 << 24
# With AVX-512, ducc0's last three multipoles of spin 0 round differently if two of its buffers happen to touch. So its
# transforms of spin 0 are given so many multipoles that nothing uses.
_SPARE_MULTIPOLES = 4


def spare_lmax(lmax: int, spin: int) -> int:
    """The band limit to give ducc0, for results up to `lmax` whose bits do not depend on the state of the memory."""
    return lmax if spin else lmax + _SPARE_MULTIPOLES


def ducc_synthesis(alm: ComplexArray, spin: int, **options: Any) -> Any:
    """The real maps that ducc0 synthesizes on rings, or at the points `loc`. `options` are its own."""
    lmax = spare_lmax(alm_lmax(alm), spin)
    transform = ducc0.sht.synthesis_general if "loc" in options else ducc0.sht.synthesis
    return transform(alm=resize_alm(alm, lmax), lmax=lmax, spin=spin, **options)


def ducc_adjoint(maps: FloatArray, spin: int, lmax: int, **options: Any) -> ComplexArray:
    """The coefficients that the adjoint of `ducc_synthesis` gives."""
    transform = ducc0.sht.adjoint_synthesis_general if "loc" in options else ducc0.sht.adjoint_synthesis
    return resize_alm(transform(map=maps, lmax=spare_lmax(lmax, spin), spin=spin, **options), lmax)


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
    options = {"nthreads": reserve_threads(threads), **grid.geometry}
    if spin == 0:
        return np.asarray(ducc_synthesis(alm, spin, **options)[0])
    # ducc0's GRAD_ONLY mode is slower than a curl of zeros. Its sign is HEALPix's: −(G + iC).
    both = np.zeros((2, alm.shape[-1]), alm.dtype)
    np.negative(alm, out=both[: len(alm)])
    result = np.empty(grid.npix, alm.dtype)
    ducc_synthesis(both, spin, map=real_pair(result), **options)
    return result


def analysis(field: ComplexArray, spin: int, grid: Grid, lmax: int, *, threads: int = 1) -> ComplexArray:
    """The inverse of `synthesis`: rows G and C, or for spin 0 the one row of the map's real part."""
    maps, weights = real_pair(field) if spin else field.real[None], (-1 if spin else 1) * grid.weight / grid.nphi
    return ducc_adjoint(maps, spin, lmax, ringfactor=weights, nthreads=reserve_threads(threads), **grid.geometry)


def gradient_map(phi: ComplexArray, grid: Grid, threads: int) -> ComplexArray:
    """The map of ∇φ: its component along θ, plus i times that along φ."""
    return synthesis((phi * per_mode(-raising(0, alm_lmax(phi)), phi))[None], 1, grid, threads=threads)


def gradient_adjoint(vector: ComplexArray, grid: Grid, lmax: int, threads: int) -> ComplexArray:
    """The coefficients of minus the divergence of such a map, up to `lmax`."""
    gradient = analysis(vector, 1, grid, lmax, threads=threads)[0]
    return np.asarray(gradient * per_mode(-raising(0, lmax), gradient))


@dataclass(frozen=True)
class DuccTransform:
    """A `Transform` that takes the skies of a batch in turn, or the groups of them that pairs join."""

    threads: int = 1

    def __call__(
        self,
        fields: Sequence[RowsOfAlm],
        products: Sequence[Product],
        parts: Sequence[Part],
        pairs: Sequence[SkyPair] | None = None,
    ) -> None:
        grid = thinned_grid(product_band(products, alm_lmax(parts[0].out)))
        for group in pair_groups(pairs or each_with_itself(len(parts[0].out))):
            for zone, _ in grid.zones(PRODUCT_POINTS):
                self._multiply(zone, group, fields, products, parts)

    def _multiply(
        self,
        grid: Grid,
        group: PairGroup,
        fields: Sequence[RowsOfAlm],
        products: Sequence[Product],
        parts: Sequence[Part],
    ) -> None:
        """Add one group's products on some rings to `parts`. Each leg's maps are kept until their last use."""
        maps: dict[Hashable, dict[Side, ComplexArray]] = {}
        for index, product in enumerate(products):
            for leg in distinct_legs([product]):
                if leg.key not in maps:
                    maps[leg.key] = self._leg_maps(leg, fields[leg.field], group, grid)
            for row, pair in group.pairs.items() if product.terms else ():
                total = np.zeros(grid.npix, parts[0].out.dtype)
                for left, right in pair.ways:
                    for term in product.terms:
                        _add_term(total, term, maps[term.left.key][left], maps[term.right.key][right])
                alm = analysis(total, product.spin, grid, alm_lmax(parts[0].out), threads=self.threads)
                for part in parts:
                    if part.product == index and (pair.curl or not part.curl):
                        part.out[row] += alm[int(part.curl)] * per_mode(part.weight / len(pair.ways), alm)
            maps = {leg.key: maps[leg.key] for leg in distinct_legs(products[index + 1 :]) if leg.key in maps}

    def through_pixels(self, grid: Grid, inputs: Sequence[Field], change: OnPixels, outputs: Sequence[Field]) -> None:
        for zone, places in grid.zones(_PIXELS_AT_ONCE):
            maps = np.empty((sum(field.maps for field in inputs), zone.npix), inputs[0].alm.real.dtype)
            for sky in range(len(inputs[0].alm)):
                self._synthesize(zone, inputs, sky, maps)
                for values, points in zip(np.split(maps, len(places), axis=1), places, strict=True):
                    change(values, points)
                self._analyse(zone, outputs, sky, maps)

    def to_pixels(self, grid: Grid, fields: Sequence[Field]) -> FloatArray:
        alm = fields[0].alm
        maps = np.empty((len(alm), sum(field.maps for field in fields), grid.npix), alm.real.dtype)
        for sky, own in enumerate(maps):
            self._synthesize(grid, fields, sky, own)
        return maps

    def from_pixels(self, grid: Grid, maps: FloatArray, fields: Sequence[Field]) -> None:
        for sky, own in enumerate(maps):
            self._analyse(grid, fields, sky, own)

    def remap(self, skies: ComplexArray, potentials: ComplexArray, lmax: int) -> ComplexArray:
        lensed = np.empty((len(potentials), 3, alm_size(lmax)), skies.dtype)
        for row, sky, phi in zip(lensed, cycle(skies), potentials):
            row[:] = _remap(sky, phi, lmax, self.threads)
        return lensed

    def _synthesize(self, grid: Grid, fields: Sequence[Field], sky: int, maps: FloatArray) -> None:
        options = {"nthreads": reserve_threads(self.threads), **grid.geometry}
        for field, values in zip(fields, _maps_of(fields, maps), strict=True):
            lmax = len(field.weight) - 1
            alm = np.zeros((field.maps, alm_size(lmax)), field.alm.dtype)
            alm[: field.alm.shape[1]] = resize_alm(field.alm[sky], lmax) * _signed_weight(field, alm)
            ducc_synthesis(alm, field.spin, map=values, **options)

    def _analyse(self, grid: Grid, fields: Sequence[Field], sky: int, maps: FloatArray) -> None:
        options = {"nthreads": reserve_threads(self.threads), "ringfactor": grid.weight / grid.nphi, **grid.geometry}
        for field, values in zip(fields, _maps_of(fields, maps), strict=True):
            alm = ducc_adjoint(values, field.spin, len(field.weight) - 1, **options)
            alm *= _signed_weight(field, alm)
            field.alm[sky] += resize_alm(alm, alm_lmax(field.alm))

    def _leg_maps(self, leg: Leg, field: RowsOfAlm, group: PairGroup, grid: Grid) -> dict[Side, ComplexArray]:
        """The map of one leg for each sky of a group, and for each of its sums of skies."""
        maps: dict[Side, ComplexArray] = {}
        for sky in group.skies:
            alm = resize_alm(field[sky], leg.lmax)
            weighted = alm * per_mode(resized(leg.weight, leg.lmax), alm)
            maps[sky] = synthesis(weighted[None], leg.spin, grid, threads=self.threads)
        for skies in group.sums:
            maps[skies] = np.asarray(sum(weight * maps[sky] for sky, weight in skies))
        return maps


def _add_term(total: ComplexArray, term: Term, left: ComplexArray, right: ComplexArray) -> None:
    """total += term, in pieces that stay in the cache."""
    coefficient = term.map_coefficient
    for start in range(0, len(total), _CACHED_PIXELS):
        piece = slice(start, start + _CACHED_PIXELS)
        a = left[piece].conj() if term.left.spin < 0 else left[piece]
        b = right[piece].conj() if term.right.spin < 0 else right[piece]
        total[piece] += coefficient * a * b


def _maps_of(fields: Sequence[Field], maps: FloatArray) -> list[FloatArray]:
    return [maps[start:end] for start, end in pairwise(accumulate((field.maps for field in fields), initial=0))]


def _signed_weight(field: Field, alm: ComplexArray) -> FloatArray:
    return per_mode(-field.weight if field.spin else field.weight, alm)


def _remap(sky: ComplexArray, phi: ComplexArray, lmax: int, threads: int) -> ComplexArray:
    """By ducc0's non-uniform transforms."""
    lmax_sky, lmax_phi = alm_lmax(sky), alm_lmax(phi)
    grid = remapping_grid(lmax_sky, lmax_phi, lmax, order=1 if sky.dtype == np.complex64 else 2)
    gradient = gradient_map(phi, grid, threads)
    temperature, polarization = deflected(sky, gradient, grid, threads=threads)
    del gradient
    scalar = analysis(temperature, 0, grid, lmax, threads=threads)
    return np.concatenate([scalar, analysis(polarization, 2, grid, lmax, threads=threads)])


def deflected_angles(offset: ComplexArray, grid: Grid, threads: int) -> FloatArray:
    """θ, φ and the turn of the polarization, (point, 3), at the ends of the geodesics along `offset`, d_θ + i d_φ."""
    # Angles need double precision: an error of 1e-7 rad is 1e-4 of a wavelength at l = 1000.
    deflection = real_pair(offset.astype(np.complex128, copy=False)).T
    options = {"calc_rotation": True, "nthreads": reserve_threads(threads)}
    return np.asarray(ducc0.misc.get_deflected_angles(**grid.geometry, deflect=deflection, **options))


def deflected(sky: ComplexArray, offset: ComplexArray, grid: Grid, *, threads: int = 1) -> tuple[Any, ComplexArray]:
    """The maps that `synthesis` gives of T and of E and B, with the sky read at n + d. `offset` is d_θ + i d_φ."""
    pointing = deflected_angles(offset, grid, threads)
    epsilon = 1.1e-6 if sky.dtype == np.complex64 else 1e-11
    options = {"loc": pointing[:, :2], "epsilon": epsilon, "nthreads": threads}
    temperature = ducc_synthesis(sky[:1], 0, **options)[0]
    polarization = np.empty(grid.npix, sky.dtype)
    ducc_synthesis(sky[1:], 2, map=real_pair(polarization), **options)
    ducc0.misc.lensing_rotate(polarization, pointing[:, 2].astype(sky.real.dtype), 2, threads)
    return temperature, np.negative(polarization, out=polarization)

"""The batched `Transform`."""

from collections.abc import Sequence
from dataclasses import dataclass

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray, resized
from lenssim.sphere.alm import alm_lmax, alm_size
from lenssim.sphere.batched import fft, rings
from lenssim.sphere.batched.bands import Channel, Space, Sweeper, Tile, lmax_of_spin, tiles_of
from lenssim.sphere.batched.pixels import from_pixels, through_pixels, to_pixels
from lenssim.sphere.batched.remap import remap
from lenssim.sphere.batched.simd import TILE
from lenssim.sphere.grid import Grid, thinned_grid
from lenssim.sphere.products import Field, Leg, OnPixels, Part, Product, Term, distinct_legs, product_band
from lenssim.sphere.sizes import BUFFER_BYTES


class BatchedTransform:
    """A `Transform` for complex64. A sky's result depends neither on the rest of its batch nor on `threads`."""

    def __init__(self, threads: int, buffer_bytes: int) -> None:
        self._bands = Sweeper(threads, buffer_bytes)

    def __call__(self, fields: Sequence[ComplexArray], products: Sequence[Product], parts: Sequence[Part]) -> None:
        parts = [part for part in parts if products[part.product].terms]
        if not parts:
            return
        legs = [Channel(fields[x.field], x.spin, resized(x.weight, x.lmax)) for x in distinct_legs(products)]
        outputs = [Channel(part.out, products[part.product].spin, part.weight) for part in parts]
        tiles = tiles_of(thinned_grid(product_band(products, alm_lmax(parts[0].out))))
        wanted = list(dict.fromkeys(part.product for part in parts))
        sources = [(wanted.index(part.product), part.curl) for part in parts]
        on_tile = _RingProducts(legs, outputs, sources, *_term_tables(products, wanted), self._bands.space)
        self._bands.sweep(tiles, legs, on_tile, outputs)

    def through_pixels(self, grid: Grid, inputs: Sequence[Field], change: OnPixels, outputs: Sequence[Field]) -> None:
        through_pixels(self._bands, grid, inputs, change, outputs)

    def to_pixels(self, grid: Grid, fields: Sequence[Field]) -> FloatArray:
        return to_pixels(self._bands, grid, fields)

    def from_pixels(self, grid: Grid, maps: FloatArray, fields: Sequence[Field]) -> None:
        from_pixels(self._bands, grid, maps, fields)

    def remap(self, skies: ComplexArray, potentials: ComplexArray, lmax: int) -> ComplexArray:
        return remap(self._bands, skies, potentials, lmax)


def try_every_kernel() -> None:
    """Multiply and remap a tiny sky, which compiles each kernel or loads it from the cache."""
    transform = BatchedTransform(1, BUFFER_BYTES)
    sky = np.zeros((1, 3, alm_size(4)), np.complex64)
    leg, unit = Leg(0, 0, np.ones(5)), np.ones(5)
    transform([sky[:, 0]], [Product(0, (Term(1, leg, leg),))], [Part(0, sky[:, 1], unit)])
    transform.remap(sky, sky[:, 0], 4)


@dataclass(frozen=True)
class _RingProducts:
    """Replaces the legs' cells by those of the parts. The result is exact, so a tile's rings can share one length.

    `sources` gives each output's product, and whether it is its curl part. The two parts share a product's FFT.
    """

    legs: Sequence[Channel]
    outputs: Sequence[Channel]
    sources: Sequence[tuple[int, bool]]
    terms: IntArray
    factors: FloatArray
    space: Space

    def __call__(self, tile: Tile, sky: int, cells: FloatArray) -> None:
        legs, outputs = (
            [(tile.mmax(lmax_of_spin(channels, channel.spin)), channel.spin) for channel in channels]
            for channels in (self.legs, self.outputs)
        )
        nphi = ducc0.fft.good_size(int(max(tile.nphi.max(), 2 * max(legs + outputs)[0] + 1)), True)
        products = 1 + max(product for product, _ in self.sources)
        rows = self.space("rings", (len(legs) + 2 * products, nphi, 2 * TILE))
        maps, *totals = np.split(rows, [len(legs), len(legs) + products])
        weight = (tile.weight / (2 * nphi)).astype(np.float32)
        for south, total in enumerate(totals):
            for slot, (mmax, spin) in enumerate(legs):
                rings.to_fourier(maps[slot], cells[slot], mmax, spin, south)
                fft.to_points(maps[slot])
            rings.multiply(total, maps, self.terms, self.factors)
            for product in total:
                fft.from_points(product)
        for slot, ((mmax, spin), (product, curl)) in enumerate(zip(outputs, self.sources, strict=True)):
            rings.from_fourier(cells[slot], totals[0][product], totals[1][product], weight, mmax, spin, curl)


def _term_tables(products: Sequence[Product], wanted: Sequence[int]) -> tuple[IntArray, FloatArray]:
    """The `terms` and `factors` with which `rings.multiply` makes the `wanted` products, in that order."""
    slot = {leg.key: index for index, leg in enumerate(distinct_legs(products))}
    terms, factors = [], []
    for row, product in enumerate(wanted):
        for term in products[product].terms:
            signs = (-1 if leg.spin < 0 else 1 for leg in (term.left, term.right))
            terms.append((row, slot[term.left.key], slot[term.right.key]))
            factors.append((term.map_coefficient.real, term.map_coefficient.imag, *signs))
    return np.array(terms), np.array(factors, np.float32)

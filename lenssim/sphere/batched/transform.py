"""The batched `Transform`."""

import itertools
from collections.abc import Sequence

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, resized
from lenssim.sphere.alm import alm_lmax, alm_size
from lenssim.sphere.batched import fft, rings
from lenssim.sphere.batched.bands import Bundle, Channel, Space, Sweeper, Tile, lmax_of_spin, tiles_of
from lenssim.sphere.batched.pixels import from_pixels, through_pixels, to_pixels
from lenssim.sphere.batched.remap import remap
from lenssim.sphere.batched.simd import TILE
from lenssim.sphere.grid import Grid, thinned_grid
from lenssim.sphere.pairs import PairGroup, Side, SkyPair, each_with_itself, pair_groups
from lenssim.sphere.products import Field, Leg, OnPixels, Part, Product, RowsOfAlm, Term, distinct_legs, product_band
from lenssim.sphere.sizes import BUFFER_BYTES


class BatchedTransform:
    """A `Transform` for complex64. A sky's result depends neither on the rest of its batch nor on `threads`."""

    def __init__(self, threads: int, buffer_bytes: int) -> None:
        self._bands = Sweeper(threads, buffer_bytes)

    def __call__(
        self,
        fields: Sequence[RowsOfAlm],
        products: Sequence[Product],
        parts: Sequence[Part],
        pairs: Sequence[SkyPair] | None = None,
    ) -> None:
        parts = [part for part in parts if products[part.product].terms]
        if not parts:
            return
        legs = [Channel(fields[x.field], x.spin, resized(x.weight, x.lmax)) for x in distinct_legs(products)]
        outputs = [Channel(part.out, products[part.product].spin, part.weight) for part in parts]
        tiles = tiles_of(thinned_grid(product_band(products, alm_lmax(parts[0].out))))
        groups = pair_groups(pairs or each_with_itself(len(parts[0].out)))
        on_rings = [_RingProducts(group, legs, outputs, products, parts) for group in groups]

        def on_tile(tile: Tile, group: int, cells: FloatArray) -> None:
            on_rings[group](self._bands.space, tile, cells)

        self._bands.sweep(tiles, legs, on_tile, outputs, [each.bundle for each in on_rings])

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


class _RingProducts:
    """Replaces the cells of one group's legs by those of its parts. A product's two parts share its FFT.

    The result is exact, so a tile's rings can share one length.
    """

    def __init__(
        self,
        group: PairGroup,
        legs: Sequence[Channel],
        outputs: Sequence[Channel],
        products: Sequence[Product],
        parts: Sequence[Part],
    ) -> None:
        self._legs, self._outputs, self._parts = legs, outputs, parts
        read = [(leg, sky) for sky in group.skies for leg in range(len(legs))]
        written = [
            (index, row)
            for row, pair in group.pairs.items()
            for index, part in enumerate(parts)
            if pair.curl or not part.curl
        ]
        self.bundle = Bundle(read, written)
        totals = dict.fromkeys((row, parts[index].product) for index, row in written)
        self._total_of = {key: place for place, key in enumerate(totals)}
        sides: list[Side] = [*group.skies, *group.sums]
        self._map_count = len(sides) * len(legs)
        keys = [leg.key for leg in distinct_legs(products)]
        map_of = {key: place for place, key in enumerate(itertools.product(sides, keys))}

        terms, factors = [], []
        for (row, product), total in self._total_of.items():
            ways = group.pairs[row].ways
            for (left, right), term in itertools.product(ways, products[product].terms):
                coefficient = term.map_coefficient / len(ways)
                signs = (-1 if leg.spin < 0 else 1 for leg in (term.left, term.right))
                terms.append((total, map_of[left, term.left.key], map_of[right, term.right.key]))
                factors.append((coefficient.real, coefficient.imag, *signs))
        sums, weights = [], []
        for skies, key in itertools.product(group.sums, keys):
            sums += [(map_of[skies, key], map_of[sky, key]) for sky, _ in skies]
            weights += [weight for _, weight in skies]
        self._tables = (
            np.array(terms),
            np.array(factors, np.float32),
            np.array(sums, np.int64).reshape(-1, 2),
            np.array(weights, np.float32),
        )

    def __call__(self, space: Space, tile: Tile, cells: FloatArray) -> None:
        legs, outputs = (
            [(tile.mmax(lmax_of_spin(channels, channel.spin)), channel.spin) for channel in channels]
            for channels in (self._legs, self._outputs)
        )
        nphi = ducc0.fft.good_size(int(max(tile.nphi.max(), 2 * max(legs + outputs)[0] + 1)), True)
        rows = space("rings", (self._map_count + 2 * len(self._total_of), nphi, 2 * TILE))
        maps, *totals = np.split(rows, [self._map_count, self._map_count + len(self._total_of)])
        weight = (tile.weight / (2 * nphi)).astype(np.float32)
        for south, total in enumerate(totals):
            for slot, (leg, _) in enumerate(self.bundle.read):
                rings.to_fourier(maps[slot], cells[slot], *legs[leg], south)
                fft.to_points(maps[slot])
            rings.multiply(total, maps, *self._tables)
            for product in total:
                fft.from_points(product)
        for slot, (index, row) in enumerate(self.bundle.written):
            part = self._parts[index]
            place = self._total_of[row, part.product]
            rings.from_fourier(cells[slot], totals[0][place], totals[1][place], weight, *outputs[index], part.curl)

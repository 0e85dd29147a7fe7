"""The innermost loops, as vector instructions. They take raw addresses, and strides in floats.

Each number is summed in one fixed order, whatever else is in the batch. That makes a sky's result independent of
its batch to the last bit, which a BLAS does not promise.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, Literal

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

TILE = 32  # ring pairs that share vectors
BLOCK = 128  # multipoles in a table
VECTOR = 16  # floats
TAPS, DEGREE = 8, 9  # of the interpolation kernel, and of its polynomials

_WIDE = "+avx512f" in numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[2]
# The accumulators of one product, ROWS by WIDTH floats, take half of the vector registers.
ROWS, WIDTH = (8, 32) if _WIDE else (4, 16)
LANES, _DOUBLES = (16, 8) if _WIDE else (8, 4)  # the floats and the doubles in a register

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
NEGLIGIBLE = 1e-18  # smaller table entries are flushed to 0, since subnormal products are slow


class Vectors:
    """Writes operations on vectors of `lanes` numbers."""

    def __init__(self, builder: Any, element: Literal["float", "double"], lanes: int) -> None:
        self.builder, self.element = builder, ir.FloatType() if element == "float" else ir.DoubleType()
        self.type, self.suffix = ir.VectorType(self.element, lanes), f"v{lanes}f{32 if element == 'float' else 64}"

    def times(self, index: Any, factor: int) -> Any:
        return self.builder.mul(index, _INDEX(factor))

    def at(self, address: Any, *offsets: Any) -> Any:
        pointer = self.builder.inttoptr(address, self.element.as_pointer())
        for offset in offsets:
            pointer = self.builder.gep(pointer, [_INDEX(offset) if isinstance(offset, int) else offset])
        return pointer

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, self.type.as_pointer()), align=4)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, self.type.as_pointer()), align=4)

    def constant(self, value: float) -> Any:
        return self.type([value] * self.type.count)

    def broadcast(self, pointer: Any) -> Any:
        return self.repeat(self.builder.load(pointer))

    def repeat(self, number: Any) -> Any:
        first = self.builder.insert_element(self.constant(0), number, _LANE(0))
        return self.shuffle(first, first, [0] * self.type.count)

    def shuffle(self, a: Any, b: Any, lanes: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_LANE, len(lanes))(list(lanes)))

    def call(self, name: str, *arguments: Any) -> Any:
        signature = ir.FunctionType(self.type, [self.type] * len(arguments))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{self.suffix}")
        return self.builder.call(function, arguments)

    def combine(self, terms: Iterable[tuple[float, Any]]) -> Any:
        """Σ constant · vector. The compiler drops factors of ±1, and the −0 that the sum starts from."""
        total = self.constant(-0.0)
        for factor, vector in terms:
            if round(factor, 12):
                total = self.call("fmuladd", self.constant(round(factor, 12)), vector, total)
        return total

    @contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        with cgutils.for_range(self.builder, count) as loop:
            yield loop.index


def _multiplier(rows: int, width: int) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def multiply(
        _: Any, c: Any, c_row: Any, a: Any, a_pair: Any, a_row: Any, a_step: Any, b: Any, b_step: Any, steps: Any
    ) -> Any:
        """c[i, j] += Σ_k a[i, k] b[k, j], for `rows` values of i and `width` of j.

        The rows of `a` come in pairs, which are `a_pair` apart. The two of a pair are `a_row` apart.
        """

        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            c, c_row, a, a_pair, a_row, a_step, b, b_step, steps = arguments
            v, columns = Vectors(builder, "float", VECTOR), range(0, width, VECTOR)
            sums = {(i, j): cgutils.alloca_once_value(builder, v.constant(0)) for i in range(rows) for j in columns}
            with v.loop(steps) as k:
                right = {j: v.load(v.at(b, builder.mul(k, b_step), j)) for j in columns}
                for i in range(rows):
                    row = v.times(a_pair, i // 2), v.times(a_row, i % 2)
                    left = v.broadcast(v.at(a, *row, builder.mul(k, a_step)))
                    for j in columns:
                        builder.store(v.call("fmuladd", left, right[j], builder.load(sums[i, j])), sums[i, j])
            for (i, j), total in sums.items():
                target = v.at(c, v.times(c_row, i), j)
                v.store(builder.fadd(v.load(target), builder.load(total)), target)

        return types.void(*[types.int64] * 9), write

    return multiply


multiply_wide = _multiplier(ROWS, WIDTH)
multiply_narrow = _multiplier(ROWS, VECTOR)
multiply_low = _multiplier(ROWS // 2, WIDTH)


def _recursion(kind: Literal["store", "flush", "skip"]) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def recur(_: Any, table: Any, table_step: Any, state: Any, cosines: Any, factors: Any, steps: Any) -> Any:
        """Run λ ← (a cosθ + b) λ − c λ_before for a tile of rings in double precision, storing each λ as a float.

        `state` is (2, TILE) doubles, λ_before and λ, and is updated. `factors` is (3, BLOCK) doubles: a, b and −c.
        An odd number of `steps` is rounded up: in a pair of them λ and λ_before trade places, so neither is moved.
        """

        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            table, table_step, state, cosines, factors, steps = arguments
            d = Vectors(builder, "double", _DOUBLES)
            f = Vectors(builder, "float", _DOUBLES)

            def step(k: Any, before: dict[int, Any], current: dict[int, Any]) -> None:
                a, b, c = (d.broadcast(d.at(factors, k, i * BLOCK)) for i in range(3))
                for ring in current:
                    value = entry = builder.load(current[ring])
                    if kind == "flush":
                        matters = builder.fcmp_ordered(">", d.call("fabs", value), d.constant(NEGLIGIBLE))
                        entry = builder.select(matters, value, d.constant(0))
                    if kind != "skip":
                        f.store(builder.fptrunc(entry, f.type), f.at(table, builder.mul(k, table_step), ring))
                    slope = d.call("fmuladd", a, d.load(d.at(cosines, ring)), b)
                    carried = builder.fmul(c, builder.load(before[ring]))
                    builder.store(d.call("fmuladd", slope, value, carried), before[ring])

            for first in range(0, TILE, WIDTH):
                rings = range(first, first + WIDTH, _DOUBLES)
                odd, even = (
                    {ring: cgutils.alloca_once_value(builder, d.load(d.at(state, row + ring))) for ring in rings}
                    for row in (0, TILE)
                )
                with cgutils.for_range_slice(builder, _INDEX(0), steps, _INDEX(2)) as (k, _):
                    step(k, odd, even)
                    step(builder.add(k, _INDEX(1)), even, odd)
                for ring in rings:
                    d.store(builder.load(odd[ring]), d.at(state, ring))
                    d.store(builder.load(even[ring]), d.at(state, TILE + ring))

        return types.void(*[types.int64] * 6), write

    return recur


recur, recur_and_flush, recur_and_skip = _recursion("store"), _recursion("flush"), _recursion("skip")


@intrinsic  # type: ignore[untyped-decorator]
def blend(_: Any, target: Any, a: Any, b: Any, a_factor: Any, b_factor: Any) -> Any:
    """target = a_factor · a + b_factor · b, for the rings of a tile."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, a, b, *factors = arguments
        v = Vectors(builder, "float", TILE)
        a_factor, b_factor = map(v.repeat, factors)
        v.store(v.call("fmuladd", a_factor, v.load(v.at(a)), builder.fmul(b_factor, v.load(v.at(b)))), v.at(target))

    return types.void(*[types.int64] * 3, types.float32, types.float32), write


@intrinsic  # type: ignore[untyped-decorator]
def add_product(_: Any, total: Any, a: Any, b: Any, factors: Any, points: Any) -> Any:
    """total += c · a · b on so many points, each the real parts of a tile's rings and then the imaginary parts.

    `factors` is four floats: the two parts of c, and for each of a and b 1, or −1 to conjugate it.
    """

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        total, a, b, factors, points = arguments
        v, times = Vectors(builder, "float", LANES), builder.fmul
        c_real, c_imag, a_sign, b_sign = (v.broadcast(v.at(factors, i)) for i in range(4))
        with v.loop(points) as point:
            for ring in range(0, TILE, LANES):
                places = [[v.at(x, v.times(point, 2 * TILE), ring + i) for i in (0, TILE)] for x in (a, b, total)]
                (a_real, a_imag), (b_real, b_imag), (old_real, old_imag) = ([*map(v.load, each)] for each in places)
                a_imag, b_imag = times(a_sign, a_imag), times(b_sign, b_imag)
                real = v.call("fmuladd", a_real, b_real, builder.fneg(times(a_imag, b_imag)))
                imag = v.call("fmuladd", a_real, b_imag, times(a_imag, b_real))
                old_real = v.call("fmuladd", builder.fneg(c_imag), imag, old_real)
                old_imag = v.call("fmuladd", c_imag, real, old_imag)
                v.store(v.call("fmuladd", c_real, real, old_real), places[2][0])
                v.store(v.call("fmuladd", c_real, imag, old_imag), places[2][1])

    return types.void(*[types.int64] * 5), write


@intrinsic  # type: ignore[untyped-decorator]
def transpose(_: Any, target: Any, target_row: Any, source: Any, source_row: Any) -> Any:
    """Transpose VECTOR by VECTOR floats, as squares of 4 by 4. Two fill a register, and no shuffle joins them."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, target_row, source, source_row = arguments
        v, half = Vectors(builder, "float", 8), Vectors(builder, "float", 4)
        zips = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)
        for top, left in product(range(0, VECTOR, 8), range(0, VECTOR, 4)):
            pieces = [half.load(half.at(source, v.times(source_row, top + i), left)) for i in range(8)]
            rows = [v.shuffle(pieces[i], pieces[i + 4], range(8)) for i in range(4)]
            for _ in range(2):
                rows = [v.shuffle(rows[i], rows[i + 2], lanes) for i in range(2) for lanes in zips]
            for i, row in enumerate(rows):
                v.store(row, v.at(target, v.times(target_row, left + i), top))

    return types.void(*[types.int64] * 4), write


@intrinsic  # type: ignore[untyped-decorator]
def move_transposed(_: Any, target: Any, target_row: Any, source: Any, source_row: Any) -> Any:
    """Transpose a square of VECTOR / 2 complex numbers, and zero the source. Each number moves as one double."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, target_row, source, source_row = arguments
        v = Vectors(builder, "double", _DOUBLES)
        floats = Vectors(builder, "float", LANES)
        half = _DOUBLES // 2
        zips = [[first + i + side for i in range(half) for side in (0, _DOUBLES)] for first in (0, half)]
        for top, left in product(range(0, VECTOR // 2, _DOUBLES), repeat=2):
            places = [floats.at(source, v.times(source_row, top + i), 2 * left) for i in range(_DOUBLES)]
            rows = [v.load(place) for place in places]
            for _ in range(half.bit_length()):
                rows = [v.shuffle(rows[i], rows[i + half], lanes) for i in range(half) for lanes in zips]
            for i, (row, place) in enumerate(zip(rows, places, strict=True)):
                v.store(row, floats.at(target, v.times(target_row, left + i), 2 * top))
                v.store(v.constant(0), place)

    return types.void(*[types.int64] * 4), write


@intrinsic  # type: ignore[untyped-decorator]
def polynomials(_: Any, target: Any, points: Any, coefficients: Any, count: Any) -> Any:
    """target[k, c, j] = Σ_i coefficients[i, j] points[k, c]^(DEGREE − i), for two values of c and TAPS of j."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, points, coefficients, count = arguments
        v, half, pair = (Vectors(builder, "float", lanes) for lanes in (2 * TAPS, TAPS, 2))
        rows = (half.load(half.at(coefficients, TAPS * i)) for i in range(DEGREE + 1))
        highest, *lower = (v.shuffle(row, row, range(2 * TAPS)) for row in rows)
        with v.loop(count) as k:
            both = pair.load(pair.at(points, v.times(k, 2)))
            x, value = v.shuffle(both, both, [0] * TAPS + [1] * TAPS), highest
            for coefficient in lower:
                value = v.call("fmuladd", value, x, coefficient)
            v.store(value, v.at(target, v.times(k, 2 * TAPS)))

    return types.void(*[types.int64] * 4), write


@intrinsic  # type: ignore[untyped-decorator]
def stencils(
    _: Any, target: Any, target_map: Any, source: Any, source_map: Any, row: Any, corners: Any, taps: Any, count: Any
) -> Any:
    """target[c, k] = Σ_ij taps[k, 0, i] taps[k, 1, j] source[c, corners[k] + i·row + j], for three maps c."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, target_map, source, source_map, row, corners, taps, count = arguments
        v = Vectors(builder, "float", TAPS)

        def pair_sums(a: Any, b: Any) -> Any:
            return builder.fadd(*(v.shuffle(a, b, [i + odd for i in (0, 2, 8, 10, 4, 6, 12, 14)]) for odd in range(2)))

        with v.loop(count) as k:
            corner = builder.load(builder.gep(builder.inttoptr(corners, _INDEX.as_pointer()), [k]))
            first_tap, sums = v.times(k, 2 * TAPS), [v.constant(0)] * 3
            for i in range(TAPS):
                tap = v.broadcast(v.at(taps, first_tap, i))
                for c in range(3):
                    place = v.at(source, corner, v.times(source_map, c), v.times(row, i))
                    sums[c] = v.call("fmuladd", tap, v.load(place), sums[c])
            t, q, u = (builder.fmul(total, v.load(v.at(taps, first_tap, TAPS))) for total in sums)
            halves = pair_sums(pair_sums(t, q), pair_sums(u, u))
            totals = builder.fadd(*(v.shuffle(halves, halves, range(start, start + 4)) for start in (0, 4)))
            for c in range(3):
                place = v.at(target, k, v.times(target_map, c))
                builder.store(builder.extract_element(totals, _LANE(c)), place)

    return types.void(*[types.int64] * 8), write


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, address: Any, size: Any) -> Any:
    """Start to fetch `size` bytes into the second-level cache. An address that is not mapped does no harm."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, arguments[0], builder.add(*arguments), _INDEX(64)) as (line, _):
            builder.call(function, [builder.inttoptr(line, pointer), _LANE(0), _LANE(2), _LANE(1)])

    return types.void(types.int64, types.int64), write


@intrinsic  # type: ignore[untyped-decorator]
def move(_: Any, target: Any, source: Any, vectors: Any) -> Any:
    """Copy to an aligned `target`, past the caches, and zero the source."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, source, vectors = arguments
        v = Vectors(builder, "float", VECTOR)
        with v.loop(vectors) as k:
            to, of = (v.at(address, v.times(k, VECTOR)) for address in (target, source))
            store = builder.store(v.load(of), builder.bitcast(to, v.type.as_pointer()), align=4 * VECTOR)
            store.set_metadata("nontemporal", builder.module.add_metadata([_LANE(1)]))
            v.store(v.constant(0), of)

    return types.void(*[types.int64] * 3), write


@intrinsic  # type: ignore[untyped-decorator]
def fence(_: Any) -> Any:
    """Make what `move` wrote visible to other threads."""
    return types.void(), lambda context, builder, signature, arguments: builder.fence("seq_cst") and None


@intrinsic  # type: ignore[untyped-decorator]
def floats_at(_: Any, address: Any) -> Any:
    """An address as a pointer to floats, for `numba.carray`."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(types.float32)(types.int64), write

"""Vectors of WIDTH numbers as a Numba type, so that a kernel solves WIDTH cells at once.

LLVM's loop vectoriser gives up on branches, reductions over floats and calls, which the solver is
made of. Here each operator is one LLVM vector instruction, which LLVM maps onto whatever
registers the machine has. A lane's result never depends on its neighbours.

`Lanes` take + - * / and comparisons, with each other and with scalars. Comparisons give a `Mask`,
which takes & | ~. The Python body of each function below states its meaning, and is what runs
under NUMBA_DISABLE_JIT=1.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastbilevel_kernels.runtime.lane_types import (
    INT32,
    INT64,
    MASK,
    WIDTH,
    LanesType,
    address,
    broadcast,
    call,
    common_type,
    concatenate,
    load_singly,
    primitive,
    shuffle,
    tag_of,
)

__all__ = ["WIDTH"]

Lanes = Any
Mask = Any
_SINGLES = LanesType(types.float32)
_DOUBLES = LanesType(types.float64)
_INTEGERS = LanesType(types.int32)
_MANTISSA = 2.0**52
_ROOT_HALF_BITS = 0x3F3504F3  # of a single
_CACHE_LINE = 64  # bytes


def _type_same(*args: Any) -> Any:
    kind = common_type(args)
    return kind and kind(*[kind] * len(args))


def _floats_for(number: Any) -> LanesType:
    return _SINGLES if number == types.float32 else _DOUBLES


def _constant(kind: LanesType, value: float) -> Any:
    return ir.Constant(kind.vector, [value] * WIDTH)


def _conversion(target_of: Callable[[Any], LanesType]) -> Any:
    """Numba casts an argument to the type in the signature, which leaves nothing to emit."""
    return primitive(
        lambda x: target_of(x)(target_of(x)), lambda context, builder, sig, args: args[0]
    )


@_conversion(_floats_for)
def splat(value: float | np.floating[Any]) -> Lanes:
    """`value` in every lane: as singles if it is one, and else as doubles."""
    return np.full(WIDTH, value, np.float32 if isinstance(value, np.float32) else np.float64)


@_conversion(lambda x: _DOUBLES)
def doubles(x: Lanes) -> Lanes:
    return x.astype(np.float64)


@_conversion(lambda x: _SINGLES)
def singles(x: Lanes) -> Lanes:
    return x.astype(np.float32)


@_conversion(lambda x: _INTEGERS)
def integers(x: Lanes) -> Lanes:
    """Rounded towards 0, as int32. Integers serve only `look_up` and the conversions above."""
    return x.astype(np.int32)


def _type_bit_pattern(x: Any) -> Any:
    return types.int64(x) if x == types.float64 else LanesType(types.int64)(_DOUBLES)


def _lower_bit_pattern(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(sig.return_type))


@primitive(_type_bit_pattern, _lower_bit_pattern)
def bit_pattern(x: Lanes) -> Lanes:
    """The bits of doubles, or of one double, as int64."""
    return np.asarray(x).view(np.int64)[()]


def _type_where(mask: Any, x: Any, y: Any) -> Any:
    kind = common_type((x, y)) or _DOUBLES
    return kind(MASK, kind, kind)


@primitive(_type_where, lambda context, builder, sig, args: builder.select(*args))
def where(mask: Mask, x: Lanes, y: Lanes) -> Lanes:
    return np.where(mask, x, y)


def _type_pick(x: Any, y: Any) -> Any:
    if isinstance(x, types.Number) and isinstance(y, types.Number):
        kind = x if x == y else x.unify(None, y)
        return kind(kind, kind)
    return _type_same(x, y)


def _lower_pick(comparison: str) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = isinstance(args[0].type, ir.IntType)
        compare = builder.icmp_signed if whole else builder.fcmp_ordered
        return builder.select(compare(comparison, *args), *args)

    return lower


@primitive(_type_pick, _lower_pick("<"))
def lesser(x: Lanes, y: Lanes) -> Lanes:
    """The lesser of two; `y` if either is NaN. On scalars it compiles faster than `min`."""
    return np.asarray(np.where(x < y, x, y))[()]


@primitive(_type_pick, _lower_pick(">"))
def greater(x: Lanes, y: Lanes) -> Lanes:
    """The greater of two; `y` if either is NaN."""
    return np.asarray(np.where(x > y, x, y))[()]


def _lower_pick_by_bits(comparison: str) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = ir.VectorType(ir.IntType(sig.args[0].dtype.bitwidth), WIDTH)
        x, y = (builder.bitcast(arg, whole) for arg in args)
        picked = builder.select(builder.icmp_signed(comparison, x, y), x, y)
        return builder.bitcast(picked, args[0].type)

    return lower


@primitive(_type_same, _lower_pick_by_bits("<"))
def lesser_by_bits(x: Lanes, y: Lanes) -> Lanes:
    """The lesser of two as signed integers, which leaves the floating-point units free.

    That is their own order, unless both are negative. NaN lies beyond the infinity of its sign.
    """
    return np.where(x.view(f"i{x.itemsize}") < y.view(f"i{y.itemsize}"), x, y)


@primitive(_type_same, _lower_pick_by_bits(">"))
def greater_by_bits(x: Lanes, y: Lanes) -> Lanes:
    """The greater of two, in the order of `lesser_by_bits`."""
    return np.where(x.view(f"i{x.itemsize}") > y.view(f"i{y.itemsize}"), x, y)


def _lower_llvm(name: str) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return call(builder, f"{name}.{tag_of(sig.return_type)}", args[0].type, args)

    return lower


def _type_multiply_add(*args: Any) -> Any:
    if all(isinstance(arg, types.Number) for arg in args):
        kind = types.float32 if set(args) == {types.float32} else types.float64
        return kind(kind, kind, kind)
    return _type_same(*args)


@primitive(_type_multiply_add, _lower_llvm("llvm.fmuladd"))
def multiply_add(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """x y + z, with one rounding where the machine can. It takes plain numbers too."""
    return x * y + z


def _lower_add_product(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    total, x, y = args
    return _lower_llvm("llvm.fmuladd")(context, builder, sig, (x, y, total))


@primitive(lambda total, x, y: total(total, total, total), _lower_add_product)
def add_product(total: Lanes, x: Lanes, y: Lanes) -> Lanes:
    """`multiply_add` for mixed precisions: x and y are first converted to the type of `total`."""
    return total + np.multiply(x, y, dtype=total.dtype)


@primitive(_type_same, _lower_llvm("llvm.sqrt"))
def root(x: Lanes) -> Lanes:
    return np.sqrt(x)


@primitive(_type_same, _lower_llvm("llvm.fabs"))
def magnitude(x: Lanes) -> Lanes:
    return np.abs(x)


def _int64(value: int) -> Any:
    return _constant(LanesType(types.int64), value)


# AVX2 cannot convert between 64-bit integers and doubles, but 2^52 + k holds k in its low bits.
def _lower_octave(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    if sig.args[0] == _SINGLES:
        whole = builder.sitofp(builder.bitcast(args[0], _INTEGERS.vector), _SINGLES.vector)
        return builder.fmul(whole, _constant(_SINGLES, 2.0**-23))
    pattern = builder.bitcast(args[0], _int64(0).type)
    kind = _DOUBLES.vector
    exponent = builder.or_(builder.lshr(pattern, _int64(52)), _int64(1075 << 52))
    mantissa = builder.or_(builder.and_(pattern, _int64(2**52 - 1)), _int64(1023 << 52))
    whole = builder.fsub(builder.bitcast(exponent, kind), _constant(_DOUBLES, _MANTISSA + 1.0))
    return builder.fadd(whole, builder.bitcast(mantissa, kind))


@primitive(_type_same, _lower_octave)
def octave(x: Lanes) -> Lanes:
    """Up to 0.09 below log2(x) + 1023 (127 for float32), read off the bits of a positive x."""
    return (x.view(f"i{x.itemsize}") / 2.0 ** np.finfo(x.dtype).nmant).astype(x.dtype)


def _lower_from_octave(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    if sig.args[0] == _SINGLES:
        scaled = builder.fmul(args[0], _constant(_SINGLES, 2.0**23))
        return builder.bitcast(builder.fptosi(scaled, _INTEGERS.vector), _SINGLES.vector)
    whole = _lower_llvm("llvm.floor")(context, builder, sig, args)
    exponent = builder.fadd(whole, _constant(_DOUBLES, _MANTISSA - 1023.0 + 4096.0))
    exponent = builder.shl(builder.bitcast(exponent, _int64(0).type), _int64(52))
    mantissa = builder.fadd(builder.fsub(args[0], whole), _constant(_DOUBLES, 1.0))
    mantissa = builder.bitcast(mantissa, _int64(0).type)
    return builder.bitcast(builder.add(exponent, mantissa), _DOUBLES.vector)


@primitive(_type_same, _lower_from_octave)
def from_octave(x: Lanes) -> Lanes:
    """The inverse of `octave`. A whole x gives a power of 2 exactly."""
    return (x * 2.0 ** np.finfo(x.dtype).nmant).astype(f"i{x.itemsize}").view(x.dtype)


def _lower_split_power(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pattern = builder.bitcast(args[0], _INTEGERS.vector)
    shift = _constant(_INTEGERS, 23)
    power = builder.ashr(builder.sub(pattern, _constant(_INTEGERS, _ROOT_HALF_BITS)), shift)
    rest = builder.bitcast(builder.sub(pattern, builder.shl(power, shift)), _SINGLES.vector)
    parts = [builder.sitofp(power, _SINGLES.vector), rest]
    return context.make_tuple(builder, sig.return_type, parts)


@primitive(lambda x: types.UniTuple(_SINGLES, 2)(x), _lower_split_power)
def split_power(x: Lanes) -> tuple[Lanes, Lanes]:
    """Positive singles as 2^power times a rest, which is within a factor of root 2 of 1."""
    pattern = x.view(np.int32)
    power = (pattern - _ROOT_HALF_BITS) >> 23
    return power.astype(np.float32), (pattern - (power << 23)).view(np.float32)


def _lower_bits(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), INT64)


@primitive(lambda mask: types.int64(MASK), _lower_bits)
def bits(mask: Mask) -> int:
    """The mask as an integer, lane 0 lowest: true if any lane is."""
    return sum(1 << int(lane) for lane in np.flatnonzero(mask))


def _lower_fold(comparison: str) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        x = args[0]
        half = WIDTH // 2
        while half:
            partners = shuffle(builder, x, x, [k ^ half for k in range(WIDTH)])
            x = _lower_pick(comparison)(context, builder, sig, (x, partners))
            half //= 2
        return builder.extract_element(x, INT32(0))

    return lower


@primitive(lambda x: x.dtype(x), _lower_fold("<"))
def least_lane(x: Lanes) -> float:
    """The least of lanes that hold no NaN."""
    return x.min()


@primitive(lambda x: x.dtype(x), _lower_fold(">"))
def greatest_lane(x: Lanes) -> float:
    """The greatest of lanes that hold no NaN."""
    return x.max()


def _lower_fold_runs(comparison: str, start: float) -> Any:
    """Folding the runs into each other takes a quarter of the instructions of each by itself."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = sig.return_type

        def pick(x: Any, y: Any) -> Any:
            return _lower_pick(comparison)(context, builder, sig, (x, y))

        def folded(run: int, bit: int) -> Any:
            """The runs from `run` on in steps of `bit`, each folded into `bit` lanes."""
            if bit == WIDTH:
                at = builder.add(args[1], INT64(run * WIDTH))
                pointer = address(context, builder, sig.args[0], args[0], at, kind)
                return builder.load(pointer, align=1)
            x = folded(run, 2 * bit)
            y = folded(run + bit, 2 * bit)
            lanes = range(WIDTH)
            first = shuffle(builder, x, y, [WIDTH + k - bit if k & bit else k for k in lanes])
            second = shuffle(builder, x, y, [WIDTH + k if k & bit else k + bit for k in lanes])
            if 2 * bit == WIDTH:
                second = pick(second, _constant(kind, start))
            return pick(first, second)

        return folded(0, 1)

    return lower


def _type_runs(array: Any, at: Any) -> Any:
    return LanesType(array.dtype)(array, types.int64)


def _runs(array: Any, at: int) -> Any:
    return array.reshape(-1)[at : at + WIDTH * WIDTH].reshape(WIDTH, WIDTH)


@primitive(_type_runs, _lower_fold_runs("<", math.inf))
def least_of_runs(array: Any, at: int) -> Lanes:
    """The least of each of WIDTH runs of WIDTH numbers, from element `at` of a contiguous array on.

    A run of NaN gives inf.
    """
    return np.fmin.reduce(_runs(array, at), axis=1, initial=math.inf)


@primitive(_type_runs, _lower_fold_runs(">", -math.inf))
def greatest_of_runs(array: Any, at: int) -> Lanes:
    """As `least_of_runs`. A run of NaN gives -inf."""
    return np.fmax.reduce(_runs(array, at), axis=1, initial=-math.inf)


def row_primitives(width: int, vector_is_column: bool = False) -> tuple[Callable[..., Any], ...]:
    """`get`, `put` and `zero_row`, which read any C-contiguous array as rows of `width`.

    With `vector_is_column`, the rows of a vector are instead its single numbers.
    """

    def is_column(table: Any) -> bool:
        return vector_is_column and table.ndim == 1

    def row_type(table: Any) -> Any:
        return table.dtype if is_column(table) else LanesType(table.dtype, width)

    def rows_of(table: Any) -> Any:
        return table if is_column(table) else table.reshape(-1, width)

    def row_address(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        table = sig.args[0]
        first = address(context, builder, table, args[0], INT64(0), row_type(table))
        return builder.gep(first, [args[1]])

    def lower_get(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(row_address(context, builder, sig, args), align=1)

    @primitive(lambda table, row: row_type(table)(table, types.int64), lower_get)
    def get(table: Any, row: int) -> Lanes:
        return rows_of(table)[row].copy()

    def type_put(table: Any, row: Any, x: Any) -> Any:
        kind = row_type(table)
        fits = not isinstance(x, LanesType) or (not is_column(table) and x.width == width)
        return types.none(table, types.int64, kind) if fits else None

    def lower_put(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], row_address(context, builder, sig, args), align=1)
        return context.get_dummy_value()

    @primitive(type_put, lower_put)
    def put(table: Any, row: int, x: Lanes) -> None:
        """Write lanes, or one number to all columns, in the table's precision."""
        rows_of(table)[row] = x

    def lower_zero_row(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return context.get_value_type(sig.return_type)(None)

    @primitive(lambda table: row_type(table)(table), lower_zero_row)
    def zero_row(table: Any) -> Lanes:
        """Zeros of the type of the table's rows."""
        return np.zeros(rows_of(table).shape[1:], table.dtype)[()]

    return get, put, zero_row


get, put, zero_row = row_primitives(WIDTH)


def _lower_load(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kind = sig.return_type
    filler = _constant(kind, math.nan)
    if sig.args[0].layout != "C" or sig.args[0].dtype != kind.dtype:
        return load_singly(context, builder, sig, args, filler)
    remaining = builder.sub(args[2], args[1])
    pointer = address(context, builder, sig.args[0], args[0], args[1], kind)
    whole = builder.icmp_signed(">=", remaining, INT64(WIDTH))
    with builder.if_else(whole, likely=True) as (all_lanes, some_lanes):
        with all_lanes:
            full = builder.load(pointer, align=1)
            full_block = builder.block
        with some_lanes:
            lanes = ir.Constant(ir.VectorType(INT64, WIDTH), list(range(WIDTH)))
            inside = builder.icmp_signed("<", lanes, broadcast(builder, remaining))
            name = f"llvm.masked.load.{tag_of(kind)}.p0"
            part = call(builder, name, kind.vector, (pointer, INT32(1), inside, filler))
            part_block = builder.block
    result = builder.phi(kind.vector)
    result.add_incoming(full, full_block)
    result.add_incoming(part, part_block)
    return result


@primitive(lambda a, at, stop: _floats_for(a.dtype)(a, types.int64, types.int64), _lower_load)
def load(array: Any, at: int, stop: int) -> Lanes:
    """A vector's values from `at` on, with NaN from `stop` on, typed as by `splat`.

    Only contiguous floats are read in one instruction.
    """
    part = array[at : min(at + WIDTH, stop)]
    lanes = np.full(WIDTH, np.nan, np.float32 if array.dtype == np.float32 else np.float64)
    lanes[: len(part)] = part
    return lanes


def _lower_store(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pointer = address(context, builder, sig.args[0], args[0], args[1], sig.args[2])
    builder.store(args[2], pointer, align=1)
    return context.get_dummy_value()


@primitive(
    lambda array, at, x: types.none(array, types.int64, LanesType(array.dtype)), _lower_store
)
def store(array: Any, at: int, x: Lanes) -> None:
    """Write all lanes into a contiguous vector of floats, or of uint8, from `at` on."""
    array[at : at + WIDTH] = x


def _lower_prefetch(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kind = sig.args[0]
    if kind.layout == "C" and isinstance(kind.dtype, types.Float):
        pointer = address(context, builder, kind, args[0], args[1], types.uint8)
        read = INT32(0)
        into_level_two = INT32(2)
        data = INT32(1)
        for offset in range(0, WIDTH * kind.dtype.bitwidth // 8, _CACHE_LINE):
            line = builder.gep(pointer, [INT64(offset)])
            call(builder, "llvm.prefetch.p0", ir.VoidType(), (line, read, into_level_two, data))
    return context.get_dummy_value()


@primitive(lambda array, at: types.none(array, types.int64), _lower_prefetch)
def prefetch(array: Any, at: int) -> None:
    """Hint that contiguous floats at `at` will be loaded soon. Harmless past the array's end."""


def _type_look_up(table: Any, rows: Any) -> Any:
    column = LanesType(table.dtype) if isinstance(rows, LanesType) else table.dtype
    return types.UniTuple(column, 128 // table.dtype.bitwidth)(table, rows)


def _lower_look_up(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    """One load of 16 bytes a lane and a transpose are faster than a gather of each column."""
    table = sig.args[0]
    count = sig.return_type.count
    first_row = address(context, builder, table, args[0], INT64(0), LanesType(table.dtype, 2))
    wanted = LanesType(table.dtype, count).vector.as_pointer()

    def loaded(row: Any) -> Any:
        row = builder.zext(builder.trunc(row, INT32), INT64)
        return builder.load(builder.bitcast(builder.gep(first_row, [row]), wanted), align=1)

    if not isinstance(sig.args[1], LanesType):
        values = loaded(args[1])
        numbers = [builder.extract_element(values, INT32(k)) for k in range(count)]
        return context.make_tuple(builder, sig.return_type, numbers)

    def alternate(x: Any, y: Any, first: int) -> Any:
        """In each 16 bytes: every other lane of x from `first` on, and then those of y."""
        picks = [side + k for side in (0, WIDTH) for k in range(first, count, 2)]
        return shuffle(builder, x, y, [at + k for at in range(0, WIDTH, count) for k in picks])

    rows = [loaded(builder.extract_element(args[1], INT32(lane))) for lane in range(WIDTH)]
    parts = [concatenate(builder, rows[k::count]) for k in range(count)]
    for _ in range(count.bit_length() - 1):
        pairs = list(zip(parts[::2], parts[1::2], strict=True))
        parts = [alternate(x, y, first) for first in (0, 1) for x, y in pairs]
    return context.make_tuple(builder, sig.return_type, parts)


@primitive(_type_look_up, _lower_look_up)
def look_up(table: Any, rows: Lanes) -> tuple[Lanes, ...]:
    """Both columns of a contiguous table, at the row in the lowest 32 bits of each integer.

    Of singles, both columns of the next row follow. `rows` may be one number.
    """
    at = 2 * (np.asarray(rows, np.int64) & 0xFFFFFFFF)
    return tuple(table.reshape(-1)[at + k] for k in range(16 // table.itemsize))

"""Vectors of WIDTH numbers as a Numba type, so that a kernel solves WIDTH cells at once.

LLVM's loop vectoriser gives up on branches, reductions over floats and calls, which the solver is
made of. Here each operator is one LLVM vector instruction, which LLVM maps onto whatever
registers the machine has. A lane's result never depends on its neighbours.

`Lanes` take + - * / and comparisons, with each other and with scalars. Comparisons give a `Mask`,
which takes & | ~. The Python body of each function below states its meaning, and is what runs
under NUMBA_DISABLE_JIT=1.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastbilevel_kernels.runtime.lane_types import (
    BITS,
    MASK,
    WIDTH,
    LanesType,
    address,
    call,
    common_type,
    primitive,
    tag_of,
    widen,
)

__all__ = ["WIDTH"]

Lanes = Any
Mask = Any
_SINGLES = LanesType(types.float32)
_DOUBLES = LanesType(types.float64)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_MANTISSA = 2.0**52


def _same(*args: Any) -> Any:
    kind = common_type(args)
    return kind and kind(*[kind] * len(args))


@primitive(lambda x: LanesType(x)(x), lambda context, builder, sig, args: widen(builder, args[0]))
def splat(value: float | np.floating[Any]) -> Lanes:
    """`value` in every lane, with its type."""
    return np.full(WIDTH, value)


def _lower_doubles(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return args[0] if sig.args[0] == _DOUBLES else builder.fpext(args[0], _DOUBLES.vector)


@primitive(lambda x: _DOUBLES(x), _lower_doubles)
def doubles(x: Lanes) -> Lanes:
    return x.astype(np.float64)


@primitive(lambda x: _SINGLES(x), lambda context, b, sig, args: b.fptrunc(args[0], _SINGLES.vector))
def singles(x: Lanes) -> Lanes:
    return x.astype(np.float32)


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
    return _same(x, y)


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
        integers = ir.VectorType(ir.IntType(sig.args[0].dtype.bitwidth), WIDTH)
        x, y = (builder.bitcast(arg, integers) for arg in args)
        picked = builder.select(builder.icmp_signed(comparison, x, y), x, y)
        return builder.bitcast(picked, args[0].type)

    return lower


@primitive(_same, _lower_pick_by_bits("<"))
def lesser_by_bits(x: Lanes, y: Lanes) -> Lanes:
    """The lesser of two as signed integers, which leaves the floating-point units free.

    That is their own order, unless both are negative. NaN lies beyond the infinity of its sign.
    """
    return np.where(x.view(f"i{x.itemsize}") < y.view(f"i{y.itemsize}"), x, y)


@primitive(_same, _lower_pick_by_bits(">"))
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
    return _same(*args)


@primitive(_type_multiply_add, _lower_llvm("llvm.fmuladd"))
def multiply_add(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """x y + z, with one rounding where the machine can. It takes plain numbers too."""
    return x * y + z


@primitive(_same, _lower_llvm("llvm.sqrt"))
def root(x: Lanes) -> Lanes:
    return np.sqrt(x)


@primitive(_same, _lower_llvm("llvm.fabs"))
def magnitude(x: Lanes) -> Lanes:
    return np.abs(x)


def _integers(value: int) -> Any:
    return ir.Constant(ir.VectorType(_INT64, WIDTH), [value] * WIDTH)


def _floats(value: float) -> Any:
    return ir.Constant(_DOUBLES.vector, [value] * WIDTH)


# AVX2 cannot convert between 64-bit integers and doubles, but 2^52 + k holds k in its low bits.
def _lower_octave(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    if sig.args[0] != _DOUBLES:
        whole = builder.sitofp(builder.bitcast(args[0], ir.VectorType(_INT32, WIDTH)), args[0].type)
        return builder.fmul(whole, ir.Constant(whole.type, [2.0**-23] * WIDTH))
    bits = builder.bitcast(args[0], _integers(0).type)
    kind = _DOUBLES.vector
    exponent = builder.or_(builder.lshr(bits, _integers(52)), _integers(1075 << 52))
    mantissa = builder.or_(builder.and_(bits, _integers(2**52 - 1)), _integers(1023 << 52))
    whole = builder.fsub(builder.bitcast(exponent, kind), _floats(_MANTISSA + 1.0))
    return builder.fadd(whole, builder.bitcast(mantissa, kind))


@primitive(_same, _lower_octave)
def octave(x: Lanes) -> Lanes:
    """Up to 0.09 below log2(x) + 1023 (127 for float32), read off the bits of a positive x."""
    return (x.view(f"i{x.itemsize}") / 2.0 ** np.finfo(x.dtype).nmant).astype(x.dtype)


def _lower_from_octave(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kind = _DOUBLES.vector
    integers = _integers(0).type
    whole = call(builder, f"llvm.floor.{_DOUBLES.tag}", kind, args)
    exponent = builder.bitcast(builder.fadd(whole, _floats(_MANTISSA - 1023.0 + 4096.0)), integers)
    mantissa = builder.bitcast(builder.fadd(builder.fsub(args[0], whole), _floats(1.0)), integers)
    return builder.bitcast(builder.add(builder.shl(exponent, _integers(52)), mantissa), kind)


@primitive(_same, _lower_from_octave)
def from_octave(x: Lanes) -> Lanes:
    return (x * _MANTISSA).astype(np.int64).view(np.float64)


def _lower_bits(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.zext(builder.bitcast(args[0], BITS), _INT64)


@primitive(lambda mask: types.int64(MASK), _lower_bits)
def bits(mask: Mask) -> int:
    """The mask as an integer, lane 0 lowest: true if any lane is."""
    return sum(1 << int(lane) for lane in np.flatnonzero(mask))


def _lower_fold(comparison: str) -> Any:
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        x = args[0]
        half = WIDTH // 2
        while half:
            order = ir.Constant(ir.VectorType(_INT32, WIDTH), [k ^ half for k in range(WIDTH)])
            x = _lower_pick(comparison)(
                context, builder, sig, (x, builder.shuffle_vector(x, x, order))
            )
            half //= 2
        return builder.extract_element(x, _INT32(0))

    return lower


@primitive(lambda x: x.dtype(x), _lower_fold("<"))
def least_lane(x: Lanes) -> float:
    """The least of lanes that hold no NaN."""
    return x.min()


@primitive(lambda x: x.dtype(x), _lower_fold(">"))
def greatest_lane(x: Lanes) -> float:
    """The greatest of lanes that hold no NaN."""
    return x.max()


def _row_address(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return address(context, builder, sig.args[0], args[0], builder.mul(args[1], _INT64(WIDTH)))


def _lower_get(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.load(_row_address(context, builder, sig, args), align=1)


@primitive(lambda table, row: LanesType(table.dtype)(table, types.int64), _lower_get)
def get(table: Any, row: int) -> Lanes:
    """One row of a C-contiguous table of WIDTH columns."""
    return table[row].copy()


def _lower_put(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    builder.store(args[2], _row_address(context, builder, sig, args), align=1)
    return context.get_dummy_value()


@primitive(lambda t, row, x: types.none(t, types.int64, LanesType(t.dtype)), _lower_put)
def put(table: Any, row: int, x: Lanes) -> None:
    table.reshape(-1)[row * WIDTH : (row + 1) * WIDTH] = x


def _lower_load(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kind = sig.return_type
    remaining = builder.sub(args[2], args[1])
    pointer = address(context, builder, sig.args[0], args[0], args[1])
    whole = builder.icmp_signed(">=", remaining, _INT64(WIDTH))
    with builder.if_else(whole, likely=True) as (all_lanes, some_lanes):
        with all_lanes:
            full = builder.load(pointer, align=1)
            full_block = builder.block
        with some_lanes:
            lanes = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
            inside = builder.icmp_signed("<", lanes, widen(builder, remaining))
            filler = ir.Constant(kind.vector, [np.nan] * WIDTH)
            name = f"llvm.masked.load.{kind.tag}.p0"
            part = call(builder, name, kind.vector, (pointer, _INT32(1), inside, filler))
            part_block = builder.block
    result = builder.phi(kind.vector)
    result.add_incoming(full, full_block)
    result.add_incoming(part, part_block)
    return result


@primitive(lambda a, at, stop: LanesType(a.dtype)(a, types.int64, types.int64), _lower_load)
def load(array: Any, at: int, stop: int) -> Lanes:
    """The values of a contiguous vector from `at` on, with NaN from `stop` on."""
    part = array[at : min(at + WIDTH, stop)]
    return np.concatenate([part, np.full(WIDTH - len(part), np.nan, array.dtype)])


def _lower_store(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    x = args[2]
    kind = sig.args[0]
    if kind.dtype == types.uint8:
        x = builder.fptosi(x, ir.VectorType(_INT32, WIDTH))
        x = builder.trunc(x, ir.VectorType(ir.IntType(8), WIDTH))
    data = context.make_array(kind)(context, builder, args[0]).data
    builder.store(x, builder.bitcast(builder.gep(data, [args[1]]), x.type.as_pointer()), align=1)
    return context.get_dummy_value()


@primitive(lambda array, at, x: types.none(array, types.int64, _DOUBLES), _lower_store)
def store(array: Any, at: int, x: Lanes) -> None:
    """Write all lanes into a contiguous vector of float64, or of uint8, from `at` on."""
    array[at : at + WIDTH] = x


def _lower_prefetch(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pointer = address(context, builder, sig.args[0], args[0], args[1])
    pointer = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    read = _INT32(0)
    into_level_two = _INT32(2)
    data = _INT32(1)
    for offset in range(0, WIDTH * sig.args[0].dtype.bitwidth // 8, 64):
        line = builder.gep(pointer, [_INT64(offset)])
        call(builder, "llvm.prefetch.p0", ir.VoidType(), (line, read, into_level_two, data))
    return context.get_dummy_value()


@primitive(lambda array, at: types.none(array, types.int64), _lower_prefetch)
def prefetch(array: Any, at: int) -> None:
    """Hint that the lanes at `at` will be loaded soon. Harmless past the array's end."""

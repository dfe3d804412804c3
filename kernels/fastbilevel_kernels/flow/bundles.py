"""One cell's values in WIDTH fields, as a vector that stays in registers.

A table has the shape (cell, WIDTH), or (cell,) for a single field, whose bundle is a plain number.
So one kernel serves both. LLVM cannot do this with a loop over the fields: a sweep reads the rows
that it writes. The Python body of each function is what runs under NUMBA_DISABLE_JIT=1.
"""

from typing import Any

import numpy as np
from numba import types

from fastbilevel_kernels.runtime.lane_types import LanesType, call, primitive, tag_of

Bundle = Any
Table = Any

# One AVX register of singles. More would leave a second thread idle for a dozen sensors.
WIDTH = 8


def _bundle_of(table: Any) -> Any:
    return table.dtype if table.ndim == 1 else LanesType(table.dtype, WIDTH)


def _converted(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """A number or a bundle as the type `target`."""
    if source == target or not isinstance(source, LanesType):
        return context.cast(builder, value, source, target)
    longer = target.dtype.bitwidth > source.dtype.bitwidth
    return (builder.fpext if longer else builder.fptrunc)(value, target.vector)


def _address(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    table, row = sig.args[0], context.cast(builder, args[1], sig.args[1], types.intp)
    if table.layout != "C":
        raise TypeError(f"bundles need a contiguous table, not {table}")
    data = context.make_array(table)(context, builder, args[0]).data
    pointer = context.get_value_type(_bundle_of(table)).as_pointer()
    return builder.gep(builder.bitcast(data, pointer), [row])


def _lower_load(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, sig, args), align=4)


@primitive(lambda table, row: _bundle_of(table)(table, row), _lower_load)
def load(table: Table, row: int) -> Bundle:
    return table[row].copy()


def _lower_store(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    value = _converted(context, builder, args[2], sig.args[2], _bundle_of(sig.args[0]))
    builder.store(value, _address(context, builder, sig, args), align=4)
    return context.get_dummy_value()


@primitive(lambda *args: types.none(*args), _lower_store)
def store(table: Table, row: int, value: Bundle) -> None:
    """Write a bundle, or one number to all fields, in the table's precision."""
    table[row] = value


def _lower_zeros(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return context.get_value_type(sig.return_type)(None)


@primitive(lambda table: _bundle_of(table)(table), _lower_zeros)
def zeros(table: Table) -> Bundle:
    """A bundle of zeros like the rows of `table`."""
    return np.zeros_like(table[0])[()]


def _lower_add_product(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kind = sig.return_type
    total, x, y = (
        _converted(context, builder, *pair, kind) for pair in zip(args, sig.args, strict=True)
    )
    return call(builder, f"llvm.fmuladd.{tag_of(kind)}", total.type, (x, y, total))


@primitive(lambda total, x, y: total(total, x, y), _lower_add_product)
def add_product(total: Bundle, x: Bundle, y: Bundle) -> Bundle:
    """`total + x * y`, in the precision of `total`. `x` and `y` may be numbers."""
    return total + np.multiply(x, y, dtype=total.dtype)

"""Calls from one kernel to another by address.

Numba copies a callee's code into every caller and optimises it again, which for the follower
takes seconds each time. Called by address, it is compiled and cached once.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastbilevel_kernels.runtime.lane_types import primitive


def address_of(kernel: Any, argument_types: tuple[Any, ...]) -> Any:
    """Where the machine code of a kernel that returns nothing starts, in this process."""
    if numba.config.DISABLE_JIT:
        return kernel
    if argument_types not in kernel.overloads:
        kernel.compile(argument_types)
    compiled = kernel.overloads[argument_types]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _call(context: Any, builder: Any, address: Any, kinds: Any, values: Any) -> Any:
    function_type = context.call_conv.get_function_type(types.none, kinds)
    function = builder.inttoptr(address, ir.PointerType(function_type))
    status, _ = context.call_conv.call_function(builder, function, types.none, kinds, values)
    return builder.not_(status.is_error)


def _lower_call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return _call(context, builder, args[0], sig.args[1:], args[1:])


@primitive(lambda *kinds: types.boolean(*kinds), _lower_call)
def call_at(address: Any, *args: Any) -> bool:
    """Call a kernel with arguments of the types given to `address_of`. False if it raised."""
    address(*args)
    return True


def _lower_pack(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    frame = cgutils.alloca_once(builder, context.get_data_type(sig.args[0]))
    context.pack_value(builder, sig.args[0], args[0], frame)
    return frame


@primitive(lambda kind: types.CPointer(kind)(kind), _lower_pack)
def pack(args: tuple[Any, ...]) -> Any:
    """A pointer to `args` on the caller's stack: nested tuples cannot enter a prange loop."""
    return args


def _lower_call_packed(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kinds = sig.args[2].dtype
    values = cgutils.unpack_tuple(builder, context.unpack_value(builder, kinds, args[2]))
    return _call(context, builder, args[0], (types.int64, *kinds), (args[1], *values))


@primitive(lambda at, k, packed: types.boolean(at, types.int64, packed), _lower_call_packed)
def call_packed(address: Any, first: int, packed: Any) -> bool:
    """`call_at` with an integer, and then the arguments from `pack`."""
    address(first, *packed)
    return True

"""Calls from one kernel to another by address.

Numba copies a callee's code into every caller and optimises it again, which for the follower
takes seconds each time. Called by address, it is compiled and cached once.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types

from fastbilevel_kernels.jit import needs_numba_internals
from fastbilevel_kernels.runtime.lane_types import primitive


def address_of(kernel: Any, argument_types: tuple[Any, ...]) -> Any:
    """Where the machine code of a kernel that returns nothing starts, in this process."""
    if numba.config.DISABLE_JIT:
        return kernel
    if argument_types not in kernel.overloads:
        kernel.compile(argument_types)
    with needs_numba_internals():
        compiled = kernel.overloads[argument_types]
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def emit_call(context: Any, builder: Any, address: Any, kinds: Any, args: Any) -> Any:
    """Emit the call of the kernel at `address`. Returns the flag that says whether it raised."""
    with needs_numba_internals():
        convention = context.call_conv
        pointer = ir.PointerType(convention.get_function_type(types.none, kinds))
        function = builder.inttoptr(address, pointer)
        status, _ = convention.call_function(builder, function, types.none, kinds, args)
        return status.is_error


def _lower_call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    emit_call(context, builder, args[0], sig.args[1:], args[1:])
    return context.get_dummy_value()


@primitive(lambda *kinds: types.none(*kinds), _lower_call)
def call_at(address: Any, *args: Any) -> None:
    """Call a kernel that cannot raise, with arguments of the types given to `address_of`."""
    address(*args)

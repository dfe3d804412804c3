"""Calls of kernels by address, so that each is compiled and cached once.

Numba copies a callee's code into every caller and optimises it again, which for the follower takes
seconds each time. `call_at` avoids that.

Likewise a `prange` that named its kernel would be compiled for each, at 0.3 s or more. So
`call_bound` takes any kernel from a *record*, a row of int64: the address of a small function that
unpacks it, the address of the kernel, and the arguments. It borrows their arrays, which the caller
must keep alive.
"""

import functools
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types

from fastbilevel_kernels.jit import lane_kernel, needs_numba_internals
from fastbilevel_kernels.runtime.lane_types import INT64, primitive

_UNPACKER, _KERNEL, _ARGUMENTS = range(3)
_RECORD_LENGTH = 1024
# From a record and the task's number to 1 if the kernel raised an exception, else 0.
_UNPACKER_TYPE = ir.FunctionType(INT64, [INT64.as_pointer(), INT64])


def address_of(kernel: Any, argument_types: tuple[Any, ...]) -> Any:
    """Where the machine code of a kernel that returns nothing starts, in this process."""
    if numba.config.DISABLE_JIT:
        return kernel
    if argument_types not in kernel.overloads:
        kernel.compile(argument_types)
    with needs_numba_internals():
        compiled = kernel.overloads[argument_types]
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _emit_call(context: Any, builder: Any, address: Any, kinds: Any, args: Any) -> Any:
    """Emit the call of the kernel at `address`. Returns the flag that says whether it raised."""
    with needs_numba_internals():
        convention = context.call_conv
        pointer = ir.PointerType(convention.get_function_type(types.none, kinds))
        function = builder.inttoptr(address, pointer)
        status, _ = convention.call_function(builder, function, types.none, kinds, args)
        return status.is_error


def _lower_call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    _emit_call(context, builder, args[0], sig.args[1:], args[1:])
    return context.get_dummy_value()


@primitive(lambda *kinds: types.none(*kinds), _lower_call)
def call_at(address: Any, *args: Any) -> None:
    """Call a kernel that cannot raise, with arguments of the types given to `address_of`."""
    address(*args)


class Binder:
    """Makes the records for a kernel `task(k, *args)` that returns nothing."""

    def __init__(self, task: Any) -> None:
        self._task = task
        # By unpacker, since there is one for each set of argument types.
        self._addresses: dict[int, int] = {}

    def records(self, arguments: Sequence[tuple[Any, ...]]) -> Any:
        """A table with one record for each tuple of arguments."""
        table = np.empty((len(arguments), _RECORD_LENGTH), np.int64)
        for record, args in zip(table, arguments, strict=True):
            unpacker = self._write(record, args)
            if unpacker not in self._addresses:
                self._addresses[unpacker] = self._address_for(args)
            record[_UNPACKER] = unpacker
            record[_KERNEL] = self._addresses[unpacker]
        return table

    @functools.cached_property
    def _write(self) -> Any:
        """A copy of `_write_record` under a name, and so with a cache file, of its own."""
        copy = FunctionType(_write_record.__code__, globals())
        module = self._task.__module__.rpartition(".")[2]
        copy.__qualname__ = f"{module}.{self._task.__name__}"
        return lane_kernel(copy)

    def _address_for(self, args: tuple[Any, ...]) -> int:
        kinds = (types.int64, *map(numba.typeof, args))
        address = address_of(self._task, kinds)
        if self._task.overloads[kinds].signature.return_type != types.none:
            raise TypeError(f"{self._task.__name__} runs on threads, so it must return nothing")
        return address


def _write_record(record: Any, args: tuple[Any, ...]) -> int:
    return _pack(record, args)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """`value` without the owners of its arrays, so that no thread counts references to them."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for place, member in enumerate(kind):
            part = _borrowed(context, builder, member, builder.extract_value(value, place))
            value = builder.insert_value(value, part, place)
    elif not isinstance(kind, types.Number | types.Boolean | types.NoneType):
        raise TypeError(f"a threaded kernel takes arrays, numbers and tuples of them, not {kind}")
    return value


def _arguments_in(builder: Any, record: Any, layout: Any) -> Any:
    return builder.bitcast(builder.gep(record, [INT64(_ARGUMENTS)]), layout.as_pointer())


def _define_unpacker(context: Any, module: Any, kinds: Any, layout: Any) -> Any:
    unpacker = ir.Function(module, _UNPACKER_TYPE, module.get_unique_name("unpack_and_call"))
    unpacker.linkage = "internal"
    builder = ir.IRBuilder(unpacker.append_basic_block())
    record, k = unpacker.args
    packed = builder.load(_arguments_in(builder, record, layout), align=8)
    args = [builder.extract_value(packed, place) for place in range(len(kinds))]
    kernel = builder.load(builder.gep(record, [INT64(_KERNEL)]))
    raised = _emit_call(context, builder, kernel, (types.int64, *kinds), (k, *args))
    builder.ret(builder.zext(raised, INT64))
    return unpacker


def _lower_pack(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    kinds = sig.args[1]
    with needs_numba_internals():
        packed = _borrowed(context, builder, kinds, args[1])
        if context.get_abi_sizeof(packed.type) > 8 * (_RECORD_LENGTH - _ARGUMENTS):
            raise TypeError("a threaded kernel has more arguments than a record holds")
        record = context.make_array(sig.args[0])(context, builder, args[0]).data
    builder.store(packed, _arguments_in(builder, record, packed.type), align=8)
    return builder.ptrtoint(_define_unpacker(context, builder.module, kinds, packed.type), INT64)


@primitive(lambda record, args: types.int64(record, args), _lower_pack)
def _pack(record: Any, args: tuple[Any, ...]) -> int:
    """Write `args` into the record. Returns the address of the unpacker for their types."""
    raise NotImplementedError("plain Python calls a kernel directly")


def _lower_call_bound(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    table = context.make_array(sig.args[0])(context, builder, args[0]).data
    record = builder.gep(table, [builder.mul(args[1], INT64(_RECORD_LENGTH))])
    address = builder.load(builder.gep(record, [INT64(_UNPACKER)]))
    return builder.call(builder.inttoptr(address, _UNPACKER_TYPE.as_pointer()), [record, args[2]])


@primitive(lambda table, row, k: types.int64(table, types.int64, types.int64), _lower_call_bound)
def call_bound(records: Any, row: int, k: int) -> int:
    """Run task `k` with the kernel and arguments of a record. Returns 1 if it raised, else 0."""
    raise NotImplementedError("plain Python calls a kernel directly")

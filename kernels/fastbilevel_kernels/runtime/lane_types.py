"""What Numba and LLVM need to know about the vectors of `lanes`: their type and its operators."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model

from fastbilevel_kernels.jit import needs_numba_internals

with needs_numba_internals():
    from numba.core.cgutils import alloca_once_value, for_range, get_or_insert_function
    from numba.core.typing.templates import AbstractTemplate, infer_global

Function = TypeVar("Function", bound=Callable[..., Any])

# Several registers, so that each hides the latency of the others.
WIDTH = 16
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)


class LanesType(types.Type):
    """A vector of `width` numbers that stays in registers. One of floats takes + - * /."""

    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"lanes({dtype}, {width})")

    @property
    def vector(self) -> Any:
        if isinstance(self.dtype, types.Integer):
            return ir.VectorType(ir.IntType(self.dtype.bitwidth), self.width)
        element = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.VectorType(element, self.width)


class MaskType(types.Type):
    vector = ir.VectorType(ir.IntType(1), WIDTH)


MASK = MaskType("lane_mask")


@register_model(LanesType)
@register_model(MaskType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


@lower_cast(types.Number, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return broadcast(builder, context.cast(builder, value, source, target.dtype), target.width)


@lower_cast(LanesType, LanesType)
def _convert(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    """To another precision, or between floats and integers that fit in 32 bits."""
    if isinstance(source.dtype, types.Integer):
        return builder.sitofp(value, target.vector)
    if isinstance(target.dtype, types.Integer):
        whole = builder.fptosi(value, ir.VectorType(INT32, target.width))
        return builder.trunc(whole, target.vector)
    if target.dtype.bitwidth > source.dtype.bitwidth:
        return builder.fpext(value, target.vector)
    return builder.fptrunc(value, target.vector)


def broadcast(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    """The LLVM value `scalar` in every lane."""
    blank = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    return shuffle(builder, builder.insert_element(blank, scalar, INT32(0)), blank, [0] * width)


def shuffle(builder: Any, x: Any, y: Any, picks: Sequence[int]) -> Any:
    """The lanes `picks` of two LLVM vectors, counted on from x through y."""
    return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(INT32, len(picks)), list(picks)))


def concatenate(builder: Any, parts: Sequence[Any]) -> Any:
    """LLVM vectors of one type, end to end. Their count is a power of 2."""
    if len(parts) == 1:
        return parts[0]
    x = concatenate(builder, parts[: len(parts) // 2])
    y = concatenate(builder, parts[len(parts) // 2 :])
    return shuffle(builder, x, y, range(2 * x.type.count))


def tag_of(kind: Any) -> str:
    """The name of a type of float, or of lanes of them, in LLVM's intrinsics."""
    if isinstance(kind, LanesType):
        return f"v{kind.width}{tag_of(kind.dtype)}"
    return f"f{kind.bitwidth}"


def call(builder: Any, name: str, result: Any, args: Sequence[Any]) -> Any:
    """Call an LLVM intrinsic."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(get_or_insert_function(builder.module, kind, name), args)


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, target: Any) -> Any:
    """A pointer to a value of the type `target`, `offset` elements into a contiguous array."""
    if kind.layout != "C":
        raise TypeError(f"lanes need a contiguous array, not {kind}")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), context.get_value_type(target).as_pointer())


def load_singly(context: Any, builder: Any, sig: Any, args: Any, filler: Any) -> Any:
    """`lanes.load` from a vector with any stride and type, over the lanes `filler`."""
    kind = sig.args[0]
    array, at, stop = args
    fields = context.make_array(kind)(context, builder, array)
    start = builder.bitcast(fields.data, ir.IntType(8).as_pointer())
    stride = builder.extract_value(fields.strides, 0)
    remaining = builder.sub(stop, at)
    count = builder.select(
        builder.icmp_signed("<", remaining, INT64(WIDTH)), remaining, INT64(WIDTH)
    )
    result = alloca_once_value(builder, filler)
    lanes = builder.bitcast(result, filler.type.element.as_pointer())
    with for_range(builder, count) as loop:
        place = builder.gep(start, [builder.mul(builder.add(at, loop.index), stride)])
        value = context.unpack_value(
            builder, kind.dtype, builder.bitcast(place, fields.data.type), 1
        )
        value = context.cast(builder, value, kind.dtype, sig.return_type.dtype)
        builder.store(value, builder.gep(lanes, [loop.index]))
    return builder.load(result)


def common_type(args: Sequence[Any]) -> Any:
    """The one type of lanes of floats among `args`, if the others are numbers."""
    kinds = {arg for arg in args if not isinstance(arg, types.Number)}
    kind = kinds.pop() if len(kinds) == 1 else None
    return kind if isinstance(kind, LanesType) and isinstance(kind.dtype, types.Float) else None


def primitive(
    typer: Callable[..., Any], lower: Callable[..., Any]
) -> Callable[[Function], Function]:
    """Make a Python function callable in kernels, as the instructions that `lower` emits."""

    def register(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return _with_value_semantics(function)
        _declare(function, typer)
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return register


class _PlainLanes(np.ndarray):
    """Lanes in plain Python. Like compiled ones they are values: `x += y` changes no other name."""

    def _not_in_place(self, other: Any) -> Any:
        return NotImplemented

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        return _with_value_semantics(getattr(ufunc, method))(*args, **options)

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __iand__ = __ior__ = _not_in_place


def _with_value_semantics(function: Any) -> Any:
    @functools.wraps(function)
    def plain(*args: Any, **options: Any) -> Any:
        kinds = [x.dtype for x in args if isinstance(x, _PlainLanes) and x.dtype.kind == "f"]
        if kinds:  # a scalar takes the type of the lanes beside it
            args = tuple(kinds[0].type(x) if isinstance(x, float) else x for x in args)
        args = tuple(np.asarray(x) if isinstance(x, _PlainLanes) else x for x in args)
        result = function(*args, **options)
        return result.view(_PlainLanes) if isinstance(result, np.ndarray) else result

    return plain


def _declare(function: Any, typer: Callable[..., Any]) -> None:
    def generic(self: Any, args: Any, keywords: Any) -> Any:
        return typer(*map(types.unliteral, args))

    # Naming the target puts this template before Numba's own, which are slow to decline.
    members = {"key": staticmethod(function), "generic": generic, "metadata": {"target": "cpu"}}
    infer_global(function, types.Function(type("LanesTemplate", (AbstractTemplate,), members)))


def _define_arithmetic(name: str, instruction: str) -> None:
    def typer(*args: Any) -> Any:
        kind = common_type(args)
        return kind and kind(kind, kind)

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        _declare(function, typer)
        lower_builtin(function, LanesType, LanesType)(_emit(instruction))


def _define_comparison(name: str, symbol: str) -> None:
    def typer(*args: Any) -> Any:
        kind = common_type(args)
        return MASK(kind, kind) if kind and kind.width == WIDTH else None

    _declare(getattr(operator, name), typer)
    lower_builtin(getattr(operator, name), LanesType, LanesType)(_emit("fcmp_ordered", symbol))


def _define_logic(function: Any, instruction: str, arity: int) -> None:
    _declare(function, lambda *args: MASK(*args) if args == (MASK,) * arity else None)
    lower_builtin(function, *[MaskType] * arity)(_emit(instruction))


def _emit(instruction: str, *first: str) -> Callable[..., Any]:
    return lambda context, builder, sig, args: getattr(builder, instruction)(*first, *args)


for _pair in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(*_pair)
for _pair in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define_comparison(*_pair)
_define_logic(operator.and_, "and_", 2)
_define_logic(operator.iand, "and_", 2)
_define_logic(operator.or_, "or_", 2)
_define_logic(operator.ior, "or_", 2)
_define_logic(operator.invert, "not_", 1)

"""What Numba needs to know about the vectors of `lanes`: their types and their operators."""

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
    from numba.core.cgutils import get_or_insert_function
    from numba.core.typing.templates import AbstractTemplate, infer_global

Function = TypeVar("Function", bound=Callable[..., Any])

# Several registers, so that each hides the latency of the others.
WIDTH = 16
BITS = ir.IntType(WIDTH)


class LanesType(types.Type):
    """A vector of `width` floats that stays in registers. It takes + - * /."""

    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"lanes({dtype}, {width})")

    @property
    def vector(self) -> Any:
        element = ir.FloatType() if self.dtype == types.float32 else ir.DoubleType()
        return ir.VectorType(element, self.width)

    @property
    def tag(self) -> str:
        """The type's name in LLVM's intrinsics."""
        return f"v{self.width}f{self.dtype.bitwidth}"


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
    return widen(builder, context.cast(builder, value, source, target.dtype), target.width)


def widen(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    """The LLVM value `scalar` in every lane."""
    blank = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), width), None)
    return builder.shuffle_vector(first, blank, zeros)


def tag_of(kind: Any) -> str:
    """The name of a type of lanes, or of floats, in LLVM's intrinsics."""
    return kind.tag if isinstance(kind, LanesType) else f"f{kind.bitwidth}"


def call(builder: Any, name: str, result: Any, args: Sequence[Any]) -> Any:
    """Call an LLVM intrinsic."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(get_or_insert_function(builder.module, kind, name), args)


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """A pointer to the lanes that start `offset` elements into a contiguous array."""
    if kind.layout != "C":
        raise TypeError(f"lanes need a contiguous array, not {kind}")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), LanesType(kind.dtype).vector.as_pointer())


def common_type(args: Sequence[Any]) -> Any:
    """The one type of lanes among `args`, if the others are numbers."""
    kinds = {arg for arg in args if not isinstance(arg, types.Number)}
    kind = kinds.pop() if len(kinds) == 1 else None
    return kind if isinstance(kind, LanesType) else None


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


def _arithmetic(name: str, instruction: str) -> None:
    def typer(*args: Any) -> Any:
        kind = common_type(args)
        return kind and kind(kind, kind)

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        _declare(function, typer)
        lower_builtin(function, LanesType, LanesType)(_emit(instruction))


def _comparison(name: str, symbol: str) -> None:
    def typer(*args: Any) -> Any:
        kind = common_type(args)
        return MASK(kind, kind) if kind and kind.width == WIDTH else None

    _declare(getattr(operator, name), typer)
    lower_builtin(getattr(operator, name), LanesType, LanesType)(_emit("fcmp_ordered", symbol))


def _logic(function: Any, instruction: str, arity: int) -> None:
    _declare(function, lambda *args: MASK(*args) if args == (MASK,) * arity else None)
    lower_builtin(function, *[MaskType] * arity)(_emit(instruction))


def _emit(instruction: str, *first: str) -> Callable[..., Any]:
    return lambda context, builder, sig, args: getattr(builder, instruction)(*first, *args)


for _pair in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(*_pair)
for _pair in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _comparison(*_pair)
_logic(operator.and_, "and_", 2)
_logic(operator.iand, "and_", 2)
_logic(operator.or_, "or_", 2)
_logic(operator.ior, "or_", 2)
_logic(operator.invert, "not_", 1)

"""The compilation policy: every kernel takes its flags, its compiler and its cache from here.

Three things reach into Numba's private parts: the cache, functions that count no references, and
helpers that are compiled only as part of their caller. Each is a shortcut, and is dropped where
Numba lacks what it needs.
"""

import contextlib
import functools
import gc
import hashlib
import importlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types

Function = TypeVar("Function", bound=Callable[..., Any])

# The newest Numba with which the tests have passed.
TESTED_NUMBA = (0, 68)
_IS_TESTED = tuple(numba.version_info.short) <= TESTED_NUMBA
# No fastmath: it breaks NaN tests, and lets vector and scalar code round differently, so that a
# cell's result would depend on its place in a tile. Kernels report trouble by status codes.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_IMPORT = re.compile(rf"^from {__package__}\.([\w.]+) import", re.MULTILINE)


def inline(function: Function) -> Function:
    """A small scalar helper, inlined so that the loop around it can vectorise."""
    return _compiled(function, forceinline=True)


def helper(function: Function) -> Function:
    """A function that only kernels call. Having no Python entry, it compiles faster."""
    return _compiled(function, **_HELPER)


def lane_inline(function: Function) -> Function:
    """A small function on lanes.

    It counts no references. So it cannot allocate, and can return an array only to another
    `lane_` function.
    """
    return _uncounted(function, forceinline=True, **_HELPER)


def lane_helper(function: Function) -> Function:
    """A larger function in a hot loop, under the rules of `lane_inline`."""
    # Left unsaid, it would be inlined wherever its first caller is, and overflow the code caches.
    return _uncounted(function, forceinline=False, **_HELPER)


def lane_kernel(function: Function) -> Function:
    """A `kernel` under the rules of `lane_inline`."""
    return cached(_uncounted(function))


def kernel(function: Function) -> Function:
    """A serial kernel that Python calls, safe from any thread and in a forked child."""
    return cached(_compiled(function))


class UnsupportedNumbaError(ImportError):
    """Numba lacks an interface that the kernels cannot do without."""


@contextlib.contextmanager
def needs_numba_internals() -> Iterator[None]:
    """Turn the loss of a private interface into one line that says what to do."""
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise UnsupportedNumbaError(
            f"fastbilevel does not work with Numba {numba.__version__} ({error}): "
            f'run pip install "numba<{TESTED_NUMBA[0]}.{TESTED_NUMBA[1] + 1}"'
        ) from None


def _private(module: str, name: str, *members: str) -> Any:
    """A private class or object of Numba, or None unless it is there with all these members."""
    try:
        found = getattr(importlib.import_module(f"numba.core.{module}"), name)
    except (ImportError, AttributeError):
        return None
    return found if all(hasattr(found, member) for member in members) else None


def _compiled(function: Any, **options: Any) -> Any:
    return numba.njit(**_FLAGS, **options)(function)


def _uncounted(function: Any, **options: Any) -> Any:
    """Compile without reference counts, whose atomic updates would slow a hot loop."""
    if numba.config.DISABLE_JIT or not _CAN_SKIP_COUNTS:
        return _compiled(function, **options)
    dispatcher = _compiled(function, _nrt=False, **options)
    resolve = dispatcher.get_call_template

    def checked(args: Any, keywords: Any) -> Any:
        args = tuple(map(types.unliteral, args))  # or each constant would compile a copy
        # A caller that counts would release the array once too often, and corrupt the heap.
        found = resolve(args, keywords)
        caller = _ConfigStack.top_or_none()
        if caller and caller.nrt and any(_holds_array(s.return_type) for s in found[0].cases):
            raise numba.TypingError(
                f"{function.__name__} returns an array, so only a lane_ function may call it"
            )
        return found

    dispatcher.get_call_template = checked
    return dispatcher


def _holds_array(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(_holds_array, kind))
    if isinstance(kind, types.Optional):
        return _holds_array(kind.type)
    return isinstance(kind, types.Buffer | types.Container | types.IteratorType)


def _helper_options() -> dict[str, Any]:
    """Numba optimises a function and makes its machine code, and then again within each caller.

    That is half of a first run. A helper needs neither until it has been linked into a kernel.
    """
    compiler = _private("compiler", "Compiler")
    steps = "_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals"
    library = _private("codegen", "JITCodeLibrary", "get_pointer_to_function", *steps)
    if not (compiler and library) or not _IS_TESTED:
        return {"no_cpython_wrapper": True}

    class Unfinished(library):  # type: ignore[misc, valid-type]
        codegen = SimpleNamespace(set_env=lambda name, environment: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class LinkOnly(compiler):  # type: ignore[misc, valid-type]
        def define_pipelines(self) -> Any:
            name = self.state.func_id.func_qualname
            self.state.library = Unfinished(self.state.targetctx.codegen(), name)
            return super().define_pipelines()

    return {"no_cpython_wrapper": True, "pipeline_class": LinkOnly}


_HELPER = _helper_options()
_ConfigStack = _private("targetconfig", "ConfigStack", "top_or_none")
_CAN_SKIP_COUNTS = bool(
    _ConfigStack
    and _private("cpu", "CPUTargetOptions", "_nrt")
    and _private("dispatcher", "Dispatcher", "get_call_template")
)
_Cache = _private(
    "caching", "FunctionCache", "_index_key", "load_overload", "save_overload", "flush"
)

_NRT = _private("runtime", "rtsys", "initialize") if _IS_TESTED else None


class _KernelCache(_Cache or object):  # type: ignore[misc]
    """Numba's cache, which also watches what a kernel's file imports, and survives damage."""

    module: str

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(signature, codegen), _fingerprint(self.module))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if _NRT is None or not hasattr(self, "_load_overload"):
                return super().load_overload(signature, context)
            # Numba would first import all that it needs to compile, which takes 0.4 s.
            _NRT.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # a file that was cut short fails to unpickle in any number of ways
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or damage that could not be flushed
            super().save_overload(signature, result)


@functools.cache
def _fingerprint(module: str) -> str:
    source = (Path(__file__).parent / f"{module.replace('.', '/')}.py").read_text("utf-8")
    imported = "".join(_fingerprint(name) for name in _IMPORT.findall(source))
    return hashlib.sha256((source + imported).encode()).hexdigest()


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, which the garbage collector would search in vain."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def cached(dispatcher: Any) -> Any:
    """Give a compiled function that Python calls the cache which watches imports."""
    if numba.config.DISABLE_JIT:  # compiled code overflows and divides by 0 in silence
        return np.errstate(all="ignore")(dispatcher)
    dispatcher.compile = _collector_paused()(dispatcher.compile)
    package, _, module = dispatcher.py_func.__module__.partition(".")
    if _Cache and package == __package__:
        # Numba raises where no folder is writable; the kernel then compiles in each process.
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _KernelCache(dispatcher.py_func)
            dispatcher._cache.module = module
    return dispatcher

"""Numba's threading layer: when it starts, and where it is safe.

`workqueue` aborts the process when two threads use it at once, and GNU OpenMP kills or hangs a
forked child that uses it. Starting any layer also fixes the start method of `multiprocessing`.
"""

import functools
import multiprocessing
import os
import threading
from typing import Any

import numba

from fastbilevel_kernels.jit import Function, cached

# With this variable set to "pool", Python's threads stand in for the layer, which never starts.
SWITCH = "FASTBILEVEL_THREADS"
_SAFE_LAYERS = ("tbb", "omp")
# Linux sets this flag of a process from its fork until it runs another program.
_FORKED_FLAG = 0x40

_starting = threading.Lock()
_forked_since_import = False


def thread_count() -> int:
    """How many threads a kernel may use: `NUMBA_NUM_THREADS`, or `numba.set_num_threads`."""
    if numba.config.DISABLE_JIT:
        return 1
    # Asking Numba would start the layer, and until then nobody has set another count.
    return numba.get_num_threads() if _layer() else numba.config.NUMBA_NUM_THREADS


def can_use_prange() -> bool:
    """Whether `prange` is allowed and safe in this process. Finding out may start the layer."""
    if numba.config.DISABLE_JIT or _pool_is_chosen() or _forked_since_import or _born_by_fork():
        return False
    _start_layer()
    return _layer() in _SAFE_LAYERS


def parallel_kernel(dispatcher: Function) -> Function:
    """Cache a function made by `njit(parallel=True)`, and start its layer with care."""
    kernel = cached(dispatcher)
    if numba.config.DISABLE_JIT:
        return kernel
    compile_or_load = kernel.compile

    def start_and_compile(signature: Any) -> Any:
        _start_layer()
        return compile_or_load(signature)

    kernel.compile = start_and_compile
    return kernel


def _pool_is_chosen() -> bool:
    choice = os.environ.get(SWITCH) or "prange"
    if choice not in ("prange", "pool"):
        raise ValueError(f"{SWITCH} must be prange or pool, not {choice!r}")
    return choice == "pool"


def _layer() -> str | None:
    """The name of the layer that has started, if one has."""
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def _start_layer() -> None:
    if _layer():
        return
    with _starting:
        start_method = multiprocessing.get_start_method(allow_none=True)
        # By default OpenMP's threads spin while they wait: 20 ms a call on a busy machine.
        # It reads its policy once, as it loads.
        policy_is_ours = "OMP_WAIT_POLICY" not in os.environ
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")
        try:
            numba.get_num_threads()
        finally:
            if policy_is_ours:
                del os.environ["OMP_WAIT_POLICY"]
            if start_method is None:
                multiprocessing.set_start_method(None, force=True)


@functools.cache
def _born_by_fork() -> bool:
    """Also true in a child that was forked before it imported this module."""
    try:
        with open("/proc/self/stat", "rb") as status:
            flags = status.read().rpartition(b")")[2].split()[6]
        return bool(int(flags) & _FORKED_FLAG)
    except (OSError, IndexError, ValueError):
        return False


def _note_fork() -> None:
    global _forked_since_import, _starting
    _forked_since_import = True
    _starting = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

"""Runs parallel kernels safely under every Numba threading layer.

The workqueue layer aborts when two threads enter it, and GNU OpenMP kills a forked child that
uses it after its parent did. In both cases the same tasks run through the serial kernel instead.
"""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
from numba import prange
from numba._dispatcher import compute_fingerprint

from fastbilevel_kernels.jit import parallel_kernel
from fastbilevel_kernels.runtime.linkage import address_of, call_packed, pack


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.usable = True

    def after_fork(self) -> None:
        self.lock = threading.Lock()
        self.usable = not _pool_started()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.after_fork)


def thread_count() -> int:
    """How many threads a parallel kernel would use."""
    return numba.get_num_threads() if _pool.usable else 1


@parallel_kernel
def _in_parallel(count: int, task: Any, args: tuple[Any, ...], failed: Any) -> None:
    packed = pack(args)
    for k in prange(count):
        if not call_packed(task, k, packed):
            failed[0] = True


def _kinds_of(args: tuple[Any, ...]) -> Any:
    """The key by which Numba itself dispatches. `typeof` would cost a tenth of a large search."""
    try:
        return compute_fingerprint(args)
    except NotImplementedError:
        return numba.typeof(args)


@dataclass(frozen=True)
class Threaded:
    """A serial kernel `task(k, *args)` that returns nothing, to be run for many k."""

    task: Callable[..., None]
    _addresses: dict[Any, Any] = field(default_factory=dict, compare=False)

    def __call__(self, count: int, *args: Any, parallel: bool = True) -> None:
        """Run tasks 0 to `count` - 1, in parallel if the thread pool is free."""
        lock = _pool.lock
        if parallel and count > 1 and thread_count() > 1 and lock.acquire(blocking=False):
            try:
                self._run_in_parallel(count, args)
            finally:
                lock.release()
        else:
            for k in range(count):
                self.task(k, *args)

    def _run_in_parallel(self, count: int, args: tuple[Any, ...]) -> None:
        kinds, failed = _kinds_of(args), np.zeros(1, bool)
        if kinds not in self._addresses:
            self._addresses[kinds] = address_of(self.task, (numba.int64, *numba.typeof(args)))
        _in_parallel(count, self._addresses[kinds], args, failed)
        if failed[0]:  # kernels raise for no other reason
            raise MemoryError("a thread could not allocate its scratch space")

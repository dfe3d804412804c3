"""Runs a serial kernel on all threads, in a `prange` loop, and shares out the work.

The solve in every cell, the leader search and every other threaded kernel go through
`_run_in_parallel`. Where `layer` finds `prange` unsafe, or the machine is too busy for it, a pool
of Python's threads runs the same kernels, which release the GIL.
"""

import contextlib
import functools
import math
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import njit, prange, types
from numba.extending import is_jitted

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.calls import Binder, call_bound
from fastbilevel_kernels.runtime.lane_types import primitive
from fastbilevel_kernels.runtime.layer import can_use_prange, parallel_kernel, thread_count

__all__ = ["Threaded", "thread_count"]

Arguments = Sequence[tuple[Any, ...]]

# Tasks run in batches, between which Ctrl-C is seen. A batch grows until it takes this long.
_FIRST_TASKS_A_THREAD = 64
_BATCH_SECONDS = 0.2
# A `prange` ends only when all its threads have had a turn, which on a busy machine takes longer
# than a short job. The pool waits for no latecomer, so after such a wait it stands in for a while.
_SHORT_JOB = 0.02  # s
_LEAST_WAIT = 0.001  # s
_PAUSE_PER_WAIT = 100.0
_LONGEST_PAUSE = 5.0  # s
_busy_until = 0.0
# Its multiples spread evenly between whole numbers.
GOLDEN_RATIO = (math.sqrt(5.0) - 1.0) / 2.0


def _lower_claim(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    counter = context.make_array(sig.args[0])(context, builder, args[0]).data
    return builder.atomic_rmw("add", counter, context.get_constant(types.int64, 1), "monotonic")


@primitive(lambda counter: types.int64(counter), _lower_claim)
def claim(counter: Any) -> int:
    """Add 1 to an int64 array of one element, atomically, and return what it held."""
    counter[0] += 1
    return int(counter[0]) - 1


class PieceOrder(NamedTuple):
    """Pieces in a scattered order, which finds a good bound early wherever the source is."""

    pieces: int
    stride: int
    counter: Any


def scattered_order(pieces: int) -> PieceOrder:
    strides = range(int(pieces * GOLDEN_RATIO), pieces + 1)
    stride = next(k for k in strides if math.gcd(k, pieces) == 1)
    return PieceOrder(pieces, stride, np.zeros(1, np.int64))


@lane_inline
def next_piece(order: PieceOrder) -> int:
    """A piece that no thread has had yet, or -1."""
    turn = claim(order.counter)
    return turn * order.stride % order.pieces if turn < order.pieces else -1


@parallel_kernel
@njit(parallel=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
def _run_in_parallel(records: Any, counter: Any, stop: int, failed: Any) -> None:
    """Run the tasks from `counter` up to `stop`. A thread notes in `failed` one that raised."""
    for thread in prange(len(failed)):
        # Tasks differ widely in cost, so each thread draws the next one as it becomes free.
        k = claim(counter)
        while k < stop:
            if call_bound(records, k % len(records), k):
                failed[thread] = k
            k = claim(counter)


class Threaded:
    """A serial kernel `task(k, *args)` that returns nothing, to be run for many k.

    Its arguments are arrays, numbers and tuples of them. A task that is a Python function cannot
    run in `prange`, and takes the pool.
    """

    def __init__(self, task: Callable[..., None]) -> None:
        self.task = task
        self._binder = Binder(task) if is_jitted(task) else None

    def __call__(self, count: int, *args: Any, parallel: bool = True) -> None:
        """Run tasks 0 to `count` - 1, all with the same arguments."""
        self._run(count, [args], parallel)

    def each(self, arguments: Arguments) -> None:
        """Run `task(k, *arguments[k])` for every k: so each thread can have scratch space."""
        self._run(len(arguments), arguments, parallel=True)

    def _run(self, count: int, arguments: Arguments, parallel: bool) -> None:
        threads = min(thread_count(), count) if parallel and count > 1 else 1
        if threads == 1:
            for k in range(count):
                self._call(k, arguments)
        elif self._binder is not None and time.monotonic() >= _busy_until and can_use_prange():
            self._run_in_batches(count, arguments, self._binder.records(arguments), threads)
        else:
            self._run_on_pool(count, arguments, threads)

    def _call(self, k: int, arguments: Arguments) -> None:
        self.task(k, *arguments[k % len(arguments)])

    def _run_in_batches(self, count: int, arguments: Arguments, records: Any, threads: int) -> None:
        failed = np.full(threads, -1, np.int64)
        start = 0
        batch = _FIRST_TASKS_A_THREAD * threads
        while start < count:
            stop = min(start + batch, count)
            began = time.perf_counter()
            worked = time.thread_time()
            _run_in_parallel(records, np.array([start], np.int64), stop, failed)
            seconds = time.perf_counter() - began
            _note_wait(seconds, time.thread_time() - worked)
            if (k := max(failed.tolist())) >= 0:
                # No exception leaves a `prange`, so the task runs again here to raise it.
                self._call(k, arguments)
                raise MemoryError(f"task {k} of {self.task.__name__} failed beside the others")
            if seconds < _BATCH_SECONDS:
                batch *= 4
            start = stop

    def _run_on_pool(self, count: int, arguments: Arguments, threads: int) -> None:
        waiting = deque(range(count))

        def work() -> None:
            while True:
                try:
                    k = waiting.popleft()
                except IndexError:
                    return
                self._call(k, arguments)

        others = []
        try:
            with contextlib.suppress(RuntimeError):  # no thread starts once Python is exiting
                for _ in range(threads - 1):
                    others.append(_pool().submit(work))
            work()
        finally:
            waiting.clear()
            for other in others:
                if not other.cancel():
                    other.result()


def _note_wait(seconds: float, worked: float) -> None:
    """After a `prange` that took `seconds`, of which the calling thread `worked` so many."""
    global _busy_until
    wait = seconds - worked
    if worked < _SHORT_JOB and wait > max(worked, _LEAST_WAIT):
        _busy_until = time.monotonic() + min(_PAUSE_PER_WAIT * wait, _LONGEST_PAUSE)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(numba.config.NUMBA_NUM_THREADS - 1, 1), "fastbilevel")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)

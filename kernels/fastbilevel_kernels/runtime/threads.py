"""Runs a serial kernel on several threads.

The kernels release the GIL, so Python's own threads serve. Unlike `prange`, they take nothing to
compile, pass exceptions on, and are safe from any thread and in a forked child.
"""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numba


def thread_count() -> int:
    """How many threads a kernel may use: `NUMBA_NUM_THREADS`, or `numba.set_num_threads`."""
    return 1 if numba.config.DISABLE_JIT else numba.get_num_threads()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(numba.config.NUMBA_NUM_THREADS - 1, 1), "fastbilevel")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@dataclass(frozen=True)
class Threaded:
    """A serial kernel `task(k, *args)` that returns nothing, to be run for many k.

    Each task is a call from Python, so it should take a tenth of a millisecond or more.
    """

    task: Callable[..., None]

    def __call__(self, count: int, *args: Any, parallel: bool = True) -> None:
        """Run tasks 0 to `count` - 1, on this thread and on as many others as are free."""
        waiting = deque(range(count))

        def work() -> None:
            while True:
                try:
                    k = waiting.popleft()
                except IndexError:
                    return
                self.task(k, *args)

        others = []
        try:
            with contextlib.suppress(RuntimeError):  # no thread starts once Python is exiting
                for _ in range(min(thread_count(), count) - 1 if parallel and count > 1 else 0):
                    others.append(_pool().submit(work))
            work()
        finally:
            waiting.clear()
            for other in others:
                if not other.cancel():
                    other.result()

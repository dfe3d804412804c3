"""The Numba kernels behind fastbilevel: arrays and numbers in, arrays and status codes out.

Public are `misfit`, `derivatives`, `best_rate`, `best_rates` and the four weights. The functions
are compiled, so your own `@njit` code can call them, inside `prange` too. They load on first use.
The submodules are private, and do not check their input.
"""

import importlib
from typing import Any

from fastbilevel_kernels.status import CONSTANT, LINEAR, PIECEWISE, SMOOTH

__all__ = [
    "CONSTANT",
    "LINEAR",
    "PIECEWISE",
    "SMOOTH",
    "best_rate",
    "best_rates",
    "derivatives",
    "misfit",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.follower.public"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""What the library raises and warns with."""

import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used as it is; the message says why and what to do."""


class InputWarning(UserWarning):
    """The input was usable after a repair, or the answer needs care."""


def warn(message: str) -> None:
    """Issue an `InputWarning` that points at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, InputWarning, stacklevel=level)


def join_names(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cut short where there are many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest

"""The options of `read_readings`, and how a message names one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastbilevel.errors import InputError


@dataclass(frozen=True)
class Options:
    """See `read_readings`."""

    column: str | None = None
    sensor_column: str | None = None
    sensor_names: Sequence[str] | None = None
    where: Mapping[str, Any] | None = None
    window: Sequence[Any] | None = None
    time_format: str | None = None
    units: str | None = None
    missing: Sequence[Any] | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    default_timezone: Any = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError("where must map columns to values, such as {'run': 21}")
        if self.window is not None and _length(self.window) != 2:
            raise InputError("window must be a pair, (start, end)")
        if self.sensor_names is not None and not _length(self.sensor_names):
            raise InputError("sensor_names must be a list of names")
        if self.missing is not None and not _length(self.missing):
            raise InputError("missing must be a list of marks, such as [-99, 'ERR']")


def option(keyword: str) -> str:
    """An option as both Python and the command line spell it."""
    return f"{keyword}= (--{keyword.replace('_', '-')})"


def _length(items: Any) -> int:
    return 0 if isinstance(items, str) or not hasattr(items, "__len__") else len(items)

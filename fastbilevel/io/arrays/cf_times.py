"""Times as CF stores them: numbers in units such as "hours since 2020-01-01"."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastbilevel.extras import require

_ROUND_SECONDS = (3600, 1800, 900, 600, 300, 60, 30, 10, 1)
_UNIT_NAMES = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
_UNIT_NAMES |= {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
UNIT_CODES: dict[str, Any] = {name: code for code, name in _UNIT_NAMES.items()}


def decoded_times(values: NDArray[Any], units: str, calendar: str) -> NDArray[Any]:
    """Dates; text in a calendar that NumPy lacks; `values` where the units name no date."""
    dates = _decoded(values.ravel(), units, calendar)
    if dates is None:
        return values
    dates = dates.astype(str) if dates.dtype.kind != "M" else as_meant(dates, values.dtype, units)
    return dates.reshape(values.shape)


def as_meant(dates: NDArray[Any], stored: DTypeLike, units: str) -> NDArray[Any]:
    """The roundest times that agree with `dates` to the precision that they were stored in.

    As float32 days, 01:00 on 1 June comes back as 01:00:00.4.
    """
    if stored != np.float32:
        return dates
    start = _decoded(np.zeros(1), units, "proleptic_gregorian")
    if start is None or start.dtype.kind != "M":
        return dates
    micro, epoch = (times.astype("datetime64[us]").astype(np.int64) for times in (dates, start))
    slack = np.abs(micro - epoch[0]) * 2.0**-24 + 1
    for step in _ROUND_SECONDS:
        nearest = (micro + step * 500_000) // (step * 10**6) * step * 10**6
        if np.all(np.abs(nearest - micro) <= slack):
            return nearest.astype("datetime64[us]").astype(dates.dtype)
    return dates


def counted_times(times: NDArray[Any]) -> tuple[NDArray[Any], str]:
    """Dates or durations in a resolution that CF names, and the units that count them."""
    unit, multiple = np.datetime_data(times.dtype)
    if unit not in _UNIT_NAMES or multiple != 1:
        unit = unit if unit in _UNIT_NAMES else "D" if unit in ("Y", "M", "W") else "ns"
        times = times.astype(f"{times.dtype.kind}8[{unit}]")
    return times, _UNIT_NAMES[unit] + (" since 1970-01-01" if times.dtype.kind == "M" else "")


def _decoded(numbers: NDArray[Any], units: str, calendar: str) -> NDArray[Any] | None:
    xarray = require("xarray", "io")
    stored = xarray.Dataset({"t": ("n", numbers, {"units": units, "calendar": calendar})})
    try:
        return np.asarray(xarray.decode_cf(stored)["t"].values)
    except (ValueError, OverflowError):  # such as "seconds since release"
        return None

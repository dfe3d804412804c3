"""Times as CF stores them: numbers in units such as "hours since 2020-01-01"."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastbilevel.extras import require
from fastbilevel.inputs.times import EPOCH, precision, roundest

_SECOND = np.timedelta64(1, "s")
_MOST_SLACK = 10.0  # seconds; 0.001 days may be just what it says
_UNIT_NAMES = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
_UNIT_NAMES |= {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
UNIT_CODES: dict[str, Any] = {name: code for code, name in _UNIT_NAMES.items()}


def decoded_times(values: NDArray[Any], units: str, calendar: str) -> NDArray[Any]:
    """Dates; text in a calendar that NumPy lacks; `values` where the units name no date."""
    dates = _decode_by_xarray(values.ravel(), units, calendar)
    if dates is None:
        return values
    dates = dates.astype(str) if dates.dtype.kind != "M" else as_meant(dates, values.dtype, units)
    return dates.reshape(values.shape)


def as_meant(dates: NDArray[Any], stored: DTypeLike, units: str) -> NDArray[Any]:
    """The roundest times that agree with `dates` to the precision that they were stored in.

    As float32 days, 01:00 on 1 June comes back as 01:00:00.4.
    """
    ends = _decode_by_xarray(np.arange(2), units, "proleptic_gregorian")
    if np.dtype(stored).kind != "f" or ends is None or ends.dtype.kind != "M":
        return dates
    start, one = ends.astype("M8[us]")
    micro = dates.astype("M8[us]")
    if not dates.size or np.isnat(dates).any() or one == start:
        return dates
    unit = (one - start) / _SECOND
    offsets = (micro - start) / _SECOND
    # Decoding keeps a microsecond or so: find again the numbers that were written.
    written = (np.float32(offsets / unit).astype(np.float64), np.round(offsets / unit, 8))
    counts = next((c for c in written if np.allclose(c * unit, offsets, 0, 1e-5)), None)
    slack = 0.0 if counts is None else min(precision(counts.ravel()) * unit, _MOST_SLACK)
    if stored == np.float32:
        slack = max(slack, np.abs(offsets).max() * 2.0**-24 + 1e-6)
    if not slack:
        return dates
    return (EPOCH + roundest((micro - EPOCH) / _SECOND, slack)).astype(dates.dtype)


def counted_times(times: NDArray[Any]) -> tuple[NDArray[Any], str]:
    """Dates or durations in a resolution that CF names, and the units that count them."""
    unit, multiple = np.datetime_data(times.dtype)
    if unit not in _UNIT_NAMES or multiple != 1:
        if unit not in _UNIT_NAMES:
            unit = "D" if unit in ("Y", "M", "W") else "ns"
        times = times.astype(f"{times.dtype.kind}8[{unit}]")
    return times, _UNIT_NAMES[unit] + (" since 1970-01-01" if times.dtype.kind == "M" else "")


def _decode_by_xarray(numbers: NDArray[Any], units: str, calendar: str) -> NDArray[Any] | None:
    xarray = require("xarray", "io")
    stored = xarray.Dataset({"t": ("n", numbers, {"units": units, "calendar": calendar})})
    try:
        return np.asarray(xarray.decode_cf(stored)["t"].values)
    except (ValueError, OverflowError):  # such as "seconds since release"
        return None

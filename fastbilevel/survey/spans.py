"""Which periods lie in some spans of time."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import BadTimeError, parse_times, window_end
from fastbilevel.survey.periods import pd

_DAY = pd.Timedelta(days=1)


def within_spans(starts: pd.DatetimeIndex, period: pd.Timedelta, spans: Any) -> NDArray[np.bool_]:
    """Flags for the periods whose middles lie in any of the (start, end) in `spans`."""
    middles = starts + period / 2
    chosen = np.zeros(len(starts), bool)
    for first, last in _pairs(spans):
        start, end = _moment(first, middles, False), _moment(last, middles, True)
        if start is not None and end is not None and end <= start:
            raise InputError(f"the span from {first} to {last} does not end after it starts")
        ends = (None if time is None else middles.searchsorted(time) for time in (start, end))
        chosen[slice(*ends)] = True
    return chosen


def _pairs(spans: Any) -> list[Any]:
    """The spans as a list. One pair alone will do, or a table with the columns start and end."""
    if isinstance(spans, pd.DataFrame):
        spans = (spans[["start", "end"]] if {"start", "end"} <= set(spans) else spans).to_numpy()
    pairs = list(spans) if isinstance(spans, Iterable) and not isinstance(spans, str) else [spans]
    if len(pairs) == 2 and all(np.ndim(time) == 0 for time in pairs):
        pairs = [pairs]
    if not all(np.ndim(pair) == 1 and len(pair) == 2 for pair in pairs):
        raise InputError("give the times as a list of pairs, [(start, end), ...]")
    return pairs


def _moment(time: Any, middles: pd.DatetimeIndex, is_end: bool) -> pd.Timestamp | None:
    """ISO text, a clock time or a datetime, on the survey's clock; None for an open end."""
    if time is None or (isinstance(time, str) and not time.strip()):
        return None
    try:
        stamp = _from_text(time.strip(), middles, is_end) if isinstance(time, str) else time
        if isinstance(stamp, int | float | np.number) or pd.isna(stamp):
            raise BadTimeError(0)
        stamp = pd.Timestamp(stamp).as_unit("us")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"give a time as 2024-02-01T12:30 or as a datetime, not {time!r}; 12:30 will do in a "
            "survey of under a day"
        ) from error
    if stamp.tzinfo is None:
        return stamp.tz_localize(middles.tz, ambiguous=True, nonexistent="shift_forward")
    if middles.tz is None:
        raise InputError(
            f"the time {time} has a zone, but the survey's tables state none: leave it out, or "
            "give timezone= (--timezone)"
        )
    return stamp


def _from_text(text: str, middles: pd.DatetimeIndex, is_end: bool) -> pd.Timestamp:
    if not re.match(r"\d{4}-|\d\d?:", text):
        raise BadTimeError(0)
    times = window_end(text) if is_end else parse_times([text])[0]
    stamp = pd.Timestamp(times.local[0])
    if not times.dated:
        first, last = middles[[0, -1]].tz_localize(None)
        if last - first >= _DAY:
            raise BadTimeError(0)
        stamp += _DAY * round((first + (last - first) / 2 - stamp) / _DAY)
    return stamp.tz_localize(times.zone)

"""Lengths of time, such as days, and the share of each period of a record that falls in each."""

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats

if TYPE_CHECKING:
    import pandas

    from fastbilevel.survey.survey import Survey

_MOST_BINS = 2_000_000


class TimeBins(NamedTuple):
    """Only bins that hold some of the record. `shares` is sparse, of the shape (bin, period)."""

    starts: Any
    shares: Any


def period_starts(survey: "Survey") -> tuple["pandas.DatetimeIndex", NDArray[np.bool_]]:
    """The starts of all periods from the first to the last, with the calms and the gaps.

    The flags are False for those that a part of a survey leaves out.
    """
    index = survey.record.weather.index
    chosen = index[survey.chosen]
    pd = require("pandas", "survey")
    starts = pd.date_range(chosen[0], chosen[-1], freq=survey.period, name="start")
    return starts, ~starts.isin(index[~survey.chosen])


def time_bins(index: "pandas.Index", period: Any, every: Any) -> TimeBins:
    """For periods that start at `index`. With no `period` they are components."""
    from scipy import sparse

    if every is None:
        return TimeBins(index[:1], sparse.csr_array(np.ones((1, len(index)))))
    length = checked_length(every)
    if period is None and isinstance(every, Real):
        starts, edges, opens, width = _by_count(index, float(every))
    elif hasattr(index, "tz"):
        starts, edges, opens, width = _by_date(index, period, length)
    elif period is None:
        raise InputError(f"every must be a count of components, not {every!r}")
    else:
        starts, edges, opens, width = _by_seconds(index, float(period), length)
    # A period that straddles an edge is shared out. Rounding must open no bin of its own.
    cuts = np.unique(np.concatenate([edges, opens, opens + width]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    parts = np.diff(cuts) / width
    order = np.argsort(opens, kind="stable")
    place = np.searchsorted(opens[order], middles) - 1
    own = order[place]
    inside = (place >= 0) & (middles < opens[own] + width) & (parts > 1e-9)
    bins, row = np.unique(np.searchsorted(edges, middles[inside]) - 1, return_inverse=True)
    shares = sparse.csr_array((parts[inside], (row, own[inside])), shape=(len(bins), len(index)))
    return TimeBins(starts[bins], shares)


def checked_length(given: Any, name: str = "every") -> Any:
    """A Timedelta, or for days and longer an offset, which follows the calendar."""
    pandas = require("pandas", "survey")
    try:
        if isinstance(given, str | pandas.DateOffset):
            length = _parsed_length(pandas, given)
        elif isinstance(given, Real) and not isinstance(given, bool | np.timedelta64):
            length = pandas.Timedelta(seconds=float(given))
        else:
            length = pandas.Timedelta(given)
        moment = pandas.Timestamp("2001-01-01")
        valid = moment + length > moment
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not valid:
        raise InputError(
            f"{name} must be a length of time above 0, such as '6h', '1D' or 'MS' for months, or "
            f"a number of seconds, not {given!r}"
        )
    return length


def seconds_in(length: Any) -> float | None:
    """Of a `checked_length`. None for months and the like, which have no one length."""
    pandas = require("pandas", "survey")
    if isinstance(length, pandas.offsets.Day | pandas.offsets.Week):
        return 86400.0 * length.n * (7 if isinstance(length, pandas.offsets.Week) else 1)
    return length.total_seconds() if isinstance(length, pandas.Timedelta) else None


def _parsed_length(pandas: Any, given: Any) -> Any:
    """Pandas would start weeks on Sunday, and "ME" on the last day of a month."""
    offsets = pandas.offsets
    if isinstance(given, str):
        if not any(letter.isalpha() for letter in given) and ":" not in given:
            return pandas.Timedelta(seconds=float(given))
        if given.endswith("d") and (given[:-1].isdigit() or not given[:-1]):
            given = given.upper()
    try:
        offset = pandas.tseries.frequencies.to_offset(given)
    except ValueError:
        length = pandas.Timedelta(given)
        whole_days = length == pandas.Timedelta(days=length.days)
        return offsets.Day(length.days) if whole_days else length
    if isinstance(offset, offsets.Week) and str(given).endswith("W"):
        return offsets.Week(offset.n, weekday=0)
    if isinstance(offset, offsets.Tick) and not isinstance(offset, offsets.Day):
        return pandas.Timedelta(offset)
    beginnings = {
        offsets.MonthEnd: offsets.MonthBegin(offset.n),
        offsets.QuarterEnd: offsets.QuarterBegin(offset.n, startingMonth=1),
        offsets.YearEnd: offsets.YearBegin(offset.n),
    }
    return beginnings.get(type(offset), offset)


# Each of these gives the bins' starts; as numbers those and the periods' starts; a period's width.
_Edges = tuple[Any, Floats, Floats, float]


def _by_count(index: Any, count: float) -> _Edges:
    if count != round(count):
        raise InputError(f"every must be a whole count of components, not {count:g}")
    edges = np.arange(0, len(index), round(count))
    return index[edges], edges.astype(float), np.arange(float(len(index))), 1.0


def _by_date(index: Any, period: Any, length: Any) -> _Edges:
    """A component falls wholly in the bin of its date."""
    pandas = require("pandas", "survey")
    period = pandas.Timedelta(seconds=1) if period is None else period
    first = index.min()
    last = index.max() + period - pandas.Timedelta(1, "us")
    _check_count((last - first).total_seconds() / (seconds_in(length) or np.inf))
    span = pandas.Series(0, [first, last])
    starts = span.resample(length, closed="left", label="left").size().index
    edges, opens = ((times - first).total_seconds().to_numpy() for times in (starts, index))
    return starts, edges, opens, period.total_seconds()


def _by_seconds(index: Any, period: float, length: Any) -> _Edges:
    if (step := seconds_in(length)) is None:
        raise InputError("these times are plain seconds, so every cannot follow the calendar")
    opens = index.to_numpy(float)
    _check_count((np.ptp(opens) + period) / step)
    edges = step * np.arange(opens.min() // step, np.ceil((opens.max() + period) / step))
    return edges, edges, opens, period


def _check_count(bins: float) -> None:
    if bins > _MOST_BINS:
        raise InputError(f"every is too short: it would cut the record into {bins:,.0f} parts")

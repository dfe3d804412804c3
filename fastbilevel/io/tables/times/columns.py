"""Which columns of a table tell the time, and the times that they tell."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import (
    DAY,
    EPOCH,
    ZONES,
    BadTimeError,
    Times,
    calendar_days,
    elapsed,
    parse_times,
    time_of_day,
)
from fastbilevel.io.tables.cells import is_reading, is_time
from fastbilevel.io.tables.headings.labels import Label, words
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.table import Table, Text

_PARTS = {
    "year": "year yr yyyy yy jahr annee ano",
    "month": "month mon mo mm monat mois mes",
    "day": "day dy dd da tag jour dia",
    "day_of_year": "doy dayofyear jday julianday yday",
    "hour": "hour hr hh stunde heure hora hhmm hrmin hourminute",
    "minute": "minute min mn mi mm",
    "second": "second seconds sec ss",
}
_STATED_ZONE = re.compile(
    rf"(?i)(?<![a-z])({'|'.join(ZONES)})(?![a-z]) ?(?:([+-])(\d\d?):?(\d\d)?)?"
)
_SINCE = re.compile(r"(?i)([a-z]+)[ _]since[ _](\d[^)\]]*)")
_PACKED_DAY = r"(19|20)\d\d[01]\d[0-3]\d"
_UNIX_HEADING = re.compile(r"(?i)epoch|unix|posix|^seconds$")
_UNIX_SECONDS = (6e8, 4e9)  # 1989 to 2096: no experiment runs for so long
_SPREADSHEET_DAYS = (32_874, 73_051)  # 1990 to 2100, counted from 1899-12-30


def time_columns(table: Table) -> list[int]:
    """One column of times, a date and a clock time, or a year, a month and so on; or none."""
    if table.clock is not None:
        return table.clock
    named = [*table.with_role("date")[:1], *table.with_role("time")[:1]]
    first = table.cells[0].tolist()
    parts = _parts(table)
    if parts and not any(_has_date(first[k]) for k in named):
        clock = [k for k in named if is_time(first[k]) and "hour" not in parts]
        return [*parts.values(), *clock[:1]]
    stamps = [k for k, cell in enumerate(first) if table.labels[k].role is None and is_time(cell)]
    if stamps and not any(is_time(first[k]) or not table.labels[k].rank for k in named):
        named = stamps[:1]  # "T" beside a column of dates is a temperature
    if len(named) == 2:
        date, time = (first[k] for k in named)
        packed = time.isdigit() and len(time) in (4, 6) and (is_time(date) or len(date) in (6, 8))
        if _has_date(time) or not (is_time(time) or packed):
            named = named[:1] if table.labels[named[1]].rank and is_time(date) else named[1:]
    if len(named) == 1 and _is_day(first[named[0]]):
        clocks = [k for k in stamps if not _has_date(first[k])]
        return named + (clocks[:1] or list(_parts(table, "hour").values()))
    return named


def read_times(table: Table, options: Options, columns: Sequence[int] | None = None) -> Times:
    """The time of every row. Where the day and the month may be swapped, it asks."""
    columns = time_columns(table) if columns is None else columns
    if not columns:
        raise InputError(f"no column of times is found among {table.listing()}: call it 'time'")
    times, *others = possible_times(table, options, columns)
    if others:
        raise day_or_month(table, columns)
    return times


def possible_times(table: Table, options: Options, columns: Sequence[int]) -> list[Times]:
    """The times under each way of reading the columns that works for every row."""
    for column in columns:
        table.require(column)
    try:
        readings = _parsed(table, options, columns)
    except BadTimeError as error:
        text = stamp(table, columns, error.row)[:40]
        raise InputError(
            f"the time {text!r} on {table.place(error.row)} is not understood, or is not written "
            f"like the first: correct it, or give {option('time_format')}, such as '%d/%m/%Y %H:%M'"
        ) from error
    zone = _stated_zone([table.labels[k] for k in columns])
    zone = table.zone if zone is None else zone
    if zone is not None and readings[0].offsets is None:
        readings = [times.in_zone(dt.timezone(zone)) for times in readings]
    return _zoned_by_unix_time(table, options, readings) or readings


def with_whole_times(table: Table, options: Options, columns: Sequence[int]) -> Table:
    """With ISO times in the last of `columns`, where its cells alone would tell other times.

    They may lack the day, or the zone that the heading states.
    """
    try:
        times = read_times(table, options, columns)
    except InputError:  # names need be no times
        return table
    own: list[Times] = []
    with suppress(BadTimeError):
        own = parse_times(table.cells[:, columns[-1]])
    if not times.dated or (len(own) == 1 and np.array_equal(own[0].values, times.values)):
        return table
    whole = np.array_equal(times.values, times.values.astype("M8[s]"))
    cells = table.cells.copy()
    cells[:, columns[-1]] = np.datetime_as_string(times.values, "s" if whole else "us")
    return replace(table, cells=cells)


def day_or_month(table: Table, columns: Sequence[int]) -> InputError:
    return InputError(
        f"dates such as {stamp(table, columns, 0)!r} may have the day or the month first: say "
        f"which with {option('time_format')}, such as '%d/%m/%Y %H:%M'"
    )


def stamp(table: Table, columns: Sequence[int], row: int) -> str:
    """The time of one row, as it is written."""
    return " ".join(table.cells[row, column] for column in columns)


def stamps(table: Table, columns: Sequence[int]) -> Text:
    texts = table.cells[:, columns[0]]
    for column in columns[1:]:
        texts = np.strings.add(np.strings.add(texts, " "), table.cells[:, column])
    return texts


def counts_time(table: Table, options: Options, columns: Sequence[int]) -> bool:
    """Whether the time is one column of plain numbers."""
    return len(columns) == 1 and not options.time_format and is_reading(stamp(table, columns, 0))


def time_counts(table: Table, options: Options, column: int) -> NDArray[np.float64]:
    return NumberReader(table, options.decimal).plain(column).values


def _zoned_by_unix_time(table: Table, options: Options, readings: list[Times]) -> list[Times]:
    """Analysers log Unix time beside their own clock, which gives that clock's zone in each row."""
    if not readings[0].dated or readings[0].offsets is not None:
        return []
    named = (k for k, item in enumerate(table.labels) if _UNIX_HEADING.search(item.name))
    column = next((k for k in named if re.fullmatch(r"\d{10}(\.\d*)?", table.cells[0, k])), None)
    if column is None:
        return []
    unix, zoned = time_counts(table, options, column), []
    for times in readings:
        quarters = ((times.local - EPOCH) / np.timedelta64(1, "s") - unix) / 900
        whole = np.rint(quarters)
        if ((np.abs(quarters - whole) < 0.1) & (np.abs(whole) <= 56)).all():
            zoned.append(replace(times, offsets=(whole * 900e6).astype("m8[us]")))
    return zoned


def _parsed(table: Table, options: Options, columns: Sequence[int]) -> list[Times]:
    if options.time_format:
        return parse_times(stamps(table, columns), options.time_format)
    if counts_time(table, options, columns):
        return [_from_counts(table, options, columns[0])]
    parts = {
        name: time_counts(table, options, k)
        for name, k in (_parts(table) or _parts(table, "hour")).items()
        if k in columns
    }
    for values in parts.values():
        if not (possible := np.abs(values) < 1e6).all():
            raise BadTimeError(np.argmin(possible))
    written = columns[: len(columns) - len(parts)]
    readings = []
    if "year" not in parts:
        readings = parse_times(stamps(table, written))
    else:
        clock = columns[len(parts) :]
        times = parse_times(stamps(table, clock))[0] if clock else Times(np.array(EPOCH))
        readings = [Times(_days(parts) + (times.local - EPOCH), times.offsets)]
    if "hour" in parts:
        hour, minute = parts["hour"], parts.get("minute", 0)
        if "minute" not in parts and hour.max() >= 100:  # as 1330
            hour, minute = np.divmod(hour, 100)
        since_midnight = time_of_day(hour, minute, parts.get("second", 0))
        readings = [replace(times, local=times.local + since_midnight) for times in readings]
    return [times if times.dated else _across_midnight(times) for times in readings]


def _days(parts: dict[str, NDArray[np.float64]]) -> NDArray[np.datetime64]:
    year = parts["year"].astype(np.int64)
    if "day" in parts:
        return calendar_days(year, parts["month"].astype(np.int64), parts["day"].astype(np.int64))
    days = parts["day_of_year"] - 1
    new_year = calendar_days(year, np.ones_like(year), np.ones_like(year))
    return new_year + elapsed(np.floor(days) if "hour" in parts else days, 86_400)


def _across_midnight(times: Times) -> Times:
    """A clock that falls back by over half a day has passed midnight; and the reverse likewise."""
    steps = np.diff(times.local, prepend=times.local[:1])
    days = np.cumsum(steps < -DAY / 2)
    # Each sensor's rows may start again before midnight; but a long gap by day is just a gap.
    again = np.cumsum((steps > DAY / 2) & (days > 0))
    return replace(times, local=times.local + np.maximum(days - again, 0) * DAY)


def _from_counts(table: Table, options: Options, column: int) -> Times:
    """Offsets from a stated start, packed dates, Unix or spreadsheet times, or time elapsed."""
    item, counts = table.labels[column], time_counts(table, options, column)
    since = _SINCE.search(f"{item.units or ''}) {item.text}")
    if since and (unit := si_scale(since[1], "time")):
        try:
            start = parse_times([since[2].strip()])[0].take(np.zeros(len(counts), np.intp))
        except BadTimeError as error:
            raise InputError(f"the start of its times, {since[2]!r}, is not understood") from error
        return replace(start, local=start.local + elapsed(counts, unit[0]))
    if re.fullmatch(rf"{_PACKED_DAY}(\d\d){{0,3}}", table.cells[0, column]):
        return parse_times(table.cells[:, column])[0]
    for size in (1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX_SECONDS[0] < counts[0] * size < _UNIX_SECONDS[1]:
            return Times(EPOCH + elapsed(counts, size)).in_zone(dt.UTC)
    name = "".join(words(item.name))
    # Seconds since midnight have the same size, but never so many decimals.
    fine = not np.allclose(counts, counts.round(3), rtol=0, atol=1e-7) and name not in (
        "seconds",
        "t",
    )
    in_days = "date" in name or (fine and not si_scale(item.units or "", "time"))
    if in_days and _SPREADSHEET_DAYS[0] < counts[0] < _SPREADSHEET_DAYS[1]:
        return Times(np.datetime64("1899-12-30") + elapsed(counts, 86_400))
    unit = si_scale(item.units or name, "time") or (1.0, 0.0)
    return Times(EPOCH + elapsed(counts, unit[0]), dated=False, counted_in=unit[0])


def _parts(table: Table, start: str = "year") -> dict[str, int]:
    """The columns of a time that is split into numbers, from the part `start` downwards."""
    names = {
        k: words(re.sub(r"(?i)\(.*\)|_utc$", "", item.name))
        for k, item in enumerate(table.labels)
        if item.role != "value" and not item.name[-1:].isdigit()
    }
    # The parts may share the year's prefix, as in sample_year; but rain_mm is no minute.
    years = (own[:-1] for own in names.values() if own and own[-1] == "year" and "of" not in own)
    prefix = "".join(next(years, []))
    bare = {k: "".join(own).removeprefix(prefix) for k, own in names.items()}
    found: dict[str, int] = {}
    for part in list(_PARTS)[list(_PARTS).index(start) :]:
        spellings = _PARTS[part].split()
        free = (k for k, name in bare.items() if name in spellings and k not in found.values())
        column = next((k for k in free if is_reading(table.cells[0, k])), None)
        if column is not None:
            found[part] = column
        elif part not in ("month", "day", "day_of_year"):
            break
    if start != "year":
        return found
    for k in () if "hour" in found else table.with_role("time")[:1]:  # hours, or as 1330
        if all(re.fullmatch(r"\d{1,4}|\d\d?\.\d+", cell) for cell in table.sample(k)):
            found["hour"] = k
    if "month" in found and "day" in found:
        return {part: k for part, k in found.items() if part != "day_of_year"}
    by_count = {part: k for part, k in found.items() if part not in ("month", "day")}
    return by_count if "day_of_year" in found else {}


def _has_date(cell: str) -> bool:
    return is_time(cell) and re.match(r"\d\d?:", cell) is None


def _is_day(cell: str) -> bool:
    return ":" not in cell and (_has_date(cell) or bool(re.fullmatch(_PACKED_DAY, cell)))


def _stated_zone(labels: list[Label]) -> dt.timedelta | None:
    """The zone in a heading such as "time (UTC)" or "Date Time, GMT-06:00"."""
    match = _STATED_ZONE.search(" ".join(f"{item.text} {item.units or ''}" for item in labels))
    if match is None:
        return None
    ahead = dt.timedelta(hours=int(match[3] or 0), minutes=int(match[4] or 0))
    return dt.timedelta(hours=ZONES[match[1].lower()]) + (-ahead if match[2] == "-" else ahead)

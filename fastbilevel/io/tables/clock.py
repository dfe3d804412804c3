"""Which columns of a table tell the time, and the times at which its samples start."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.times import (
    EPOCH,
    ZONES,
    BadTimeError,
    Times,
    across_midnight,
    elapsed,
    from_parts,
    parse_times,
    parse_zone,
    usual_step,
    window_ends,
)
from fastbilevel.io.tables.cells import folded, is_reading, is_time, number
from fastbilevel.io.tables.headings.labels import stamp_of, without_stamp, words
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.headings.remarks import stamp_in, zones_in
from fastbilevel.io.tables.numbers import counts_in
from fastbilevel.io.tables.options import TIME_PARTS
from fastbilevel.io.tables.statements import Statement, in_line, settled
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
_HEADING_ZONE = re.compile(
    rf"(?i)(?<![a-z])(?:{'|'.join(ZONES)})(?![a-z])(?: ?[+-]\d\d?(?::?\d\d)?)?"
    r"|(?-i:\b[A-Z][a-z]{3,}/[A-Z][\w/]+(?=[)\]]))"
)
_SINCE = re.compile(r"(?i)([a-z]+)[ _]since[ _](\d[^)\]]*)")
_PACKED_DAY = r"(19|20)\d\d[01]\d[0-3]\d"
_UNIX_HEADING = re.compile(r"(?i)epoch|unix|posix|^seconds$")
_UNIX_SECONDS = (6e8, 4e9)  # 1989 to 2096: no experiment runs for so long
_SPREADSHEET_DAYS = (32_874, 73_051)  # 1990 to 2100, counted from 1899-12-30
_STEP_ROWS = 50_000
_STEP_THAT_MATTERS = np.timedelta64(5, "m")  # a survey's shortest usual period
_SHARE_BEFORE = {"start": 0.0, "middle": 0.5, "end": 1.0}


def find_clock(table: Table) -> dict[str, int]:
    """The column of each part: one of times, a date and a clock time, or a year and so on."""
    first = table.cells[0].tolist()
    given = {part: table.named[part][0] for part in TIME_PARTS if table.named.get(part)}
    if {"date", "time"} <= given.keys() and re.fullmatch(r"\d\d?", first[given["time"]]):
        given["hour"] = given.pop("time")
    if len(given) > 1 or ("time" in given and not re.match(r"\d\d?:", first[given["time"]])):
        return given
    named = [*table.with_role("date")[:1], *table.with_role("time")[:1]]
    parts = _parts(table)
    if parts and not any(_has_date(first[k]) for k in named):
        clocks = [k for k in named if is_time(first[k]) and "hour" not in parts]
        return parts | dict(zip(["time"], clocks, strict=False))
    # Degrees, minutes and seconds look like times.
    free = [
        k for k, item in enumerate(table.labels) if not re.search(r"(?i)(\b|_)(lat|lon)", item.text)
    ]
    stamps = [k for k in free if table.labels[k].role is None and is_time(first[k])]
    if not (named or stamps):  # under any heading, such as "valid" or MESS_DATUM
        packed = rf"{_PACKED_DAY}[012]\d([0-5]\d){{0,2}}"
        free = [k for k in free if table.labels[k].role in (None, "flag", "other")]
        stamps = [k for k in free if _has_date(first[k]) or re.fullmatch(packed, first[k])]
    if stamps and not any(is_time(first[k]) or table.labels[k].rank <= 0 for k in named):
        named = stamps[:1]  # "T" beside a column of dates is a temperature
    if len(named) == 2:
        date, time = (first[k] for k in named)
        short = time.isdigit() and len(time) in (4, 6) and (is_time(date) or len(date) in (6, 8))
        if _has_date(time) or not (is_time(time) or short):
            loose = table.labels[named[1]].rank > 0 and is_time(date) and not _has_date(time)
            named = named[:1] if loose else named[1:]
    if len(named) == 1 and _is_day(first[named[0]]):
        named += [k for k in stamps if not _has_date(first[k])][:1]
        if len(named) == 1 and (hours := _parts(table, "hour")):
            return {"date": named[0]} | hours
    for k, item in enumerate(table.labels if len(named) == 1 else ()):
        is_start = item.role == "time" and stamp_of(item.text) == "start" and _has_date(first[k])
        if is_start and len(set(table.sample(k))) == len(set(table.sample(named[0]))) > 1:
            return {"time": k}  # each sample's own start, beside a time that may be its middle
    return dict(zip(("date", "time")[-len(named) :], named, strict=False))


def read_times(
    table: Table, values: Sequence[int], names: int | None = None, must_know: bool = True
) -> Times:
    """When each row's sample starts; NaT where the clocks change. `values` are the columns that
    were sampled, and `names` tells the sensors apart. If day and month may be swapped, it asks."""
    times, *others = _possible_starts(table, values, names, must_know)
    if others:
        raise _day_or_month(table)
    if lost := np.isnat(times.values).sum():
        table.notes.append(f"{lost} rows are left out, in the hour that the clocks change")
    return times


def within_window(table: Table, values: Sequence[int], names: int | None) -> NDArray[np.bool_]:
    """True for the samples that start from the window's start to its end, both included."""
    if table.options.window is None:
        return np.ones(len(table.cells), bool)
    if not table.clock:
        raise InputError(f"a window needs a column of times; there are {table.listing()}")
    start, end = (str("" if end is None else end).strip() for end in table.options.window)
    span = f"the table runs from {time_text(table, 0)} to {time_text(table, -1)}"
    low = number(folded(start or "-inf"), ".")
    high = number(folded(end or "inf"), ".")
    if _is_counted(table) and low is not None and high is not None:
        counts = counts_in(table, table.times[0])
        keep = (counts >= low) & (counts <= high)
    else:
        readings = _possible_starts(table, values, names)
        if readings[0].counted_in:
            raise InputError(f"give the window in numbers, not {start or end!r}: {span}")
        try:
            keep, *others = (_between(times, start, end) for times in readings)
        except InputError as error:
            raise InputError(f"{error}; {span}") from error
        if any((other != keep).any() for other in others):
            raise _day_or_month(table)
    if not keep.any():
        raise InputError(f"no row lies in the window {start or None} to {end or None}: {span}")
    return np.asarray(keep)


def write_whole_times(table: Table, values: Sequence[int]) -> None:
    """Put ISO times in the clock's last column, where its cells alone would tell other times."""
    own: list[Times] = []
    with suppress(BadTimeError):
        own = parse_times(table.cells[:, table.times[-1]])
    with suppress(InputError):  # names need be no times
        times, *others = _possible_starts(table, values, None)
        same = len(own) == 1 and np.array_equal(own[0].values, times.values)
        if times.dated and not (others or same):
            whole = np.array_equal(times.values, times.values.astype("M8[s]"))
            texts = np.datetime_as_string(times.values, "s" if whole else "us")
            table.cells[:, table.times[-1]] = texts


def time_text(table: Table, row: int) -> str:
    """The time of one row, as it is written."""
    return " ".join(table.cells[row, column] for column in table.times)


def _between(times: Times, start: str, end: str) -> NDArray[np.bool_]:
    keep = ~np.isnat(times.values)
    first, last = window_ends(start, end, times.take(keep))
    if first is not None:
        keep &= times.values >= first
    return np.asarray(keep if last is None else keep & (times.values <= last))


def _day_or_month(table: Table) -> InputError:
    return InputError(
        f"dates such as {time_text(table, 0)!r} may have the day or the month first: say which, "
        f"as {table.options.ask('time_format', '%d/%m/%Y %H:%M')}"
    )


def _possible_starts(
    table: Table, values: Sequence[int], names: int | None, must_know: bool = False
) -> list[Times]:
    """The samples' starts, under each way of reading the clock that works for every row."""
    if not table.clock:
        raise InputError(
            f"no column of times is found among {table.listing()}: name it, with "
            f"{table.ask_for('time')}"
        )
    table.require(max(table.times))
    try:
        readings = _parsed(table)
    except BadTimeError as error:
        raise InputError(
            f"the time {time_text(table, error.row)[:40]!r} on {table.place(error.row)} is not "
            "understood, or is not written like the first: correct it, or give "
            f"{table.options.ask('time_format', '%d/%m/%Y %H:%M')}"
        ) from error
    if readings[0].counted_in is None:
        readings = _zoned_by_unix_time(table, readings) or readings
        readings = [_zoned(table, times) for times in readings]
    return [_at_starts(table, times, values, names, must_know) for times in readings]


def _at_starts(
    table: Table, times: Times, values: Sequence[int], names: int | None, must_know: bool
) -> Times:
    """Move stamps that mark the middles or the ends of their samples to the starts."""
    heading = table.listing(table.times)
    stated = [Statement(own) for k in table.times if (own := stamp_of(table.labels[k].text))]
    # Beside a start and an end, a comment may be of either.
    if not stated or sum(item.role == "time" for item in table.labels) < 2:
        stated += [in_line(own, line) for line in table.remarks if (own := stamp_in(line))]
    option = table.options.ask("stamps")
    stamps = settled("the part that a time marks", stated, table.options.stamps, option)
    statistics = {table.labels[k].statistic for k in values}
    if stamps is None and statistics != {"unknown"}:
        stamps = "start" if statistics == {"smp"} else table.format.stamps
    bare = _HEADING_ZONE.sub("", table.labels[table.times[-1]].text).strip("_ ()[]")
    is_ours = bare in ("time", "") or times.counted_in
    is_sure = is_ours and not any("stamp" in line.lower() for line in table.remarks)
    if stamps == "start" or (stamps is None and (is_sure or not must_know)):
        return times
    top = replace(table, cells=table.cells[:_STEP_ROWS])
    step = usual_step(times.local[:_STEP_ROWS], None if names is None else top.distinct(names)[1])
    length = f"{step / np.timedelta64(1, 's'):g} s"
    if stamps is not None:
        table.notes.append(f"{heading} marks the {stamps} of each sample of {length}")
        return replace(times, local=times.local - step * _SHARE_BEFORE[stamps])
    assumed = f"the time {heading} is taken to start each sample of {length}"
    table.notes.append(assumed)
    if step >= _STEP_THAT_MATTERS:
        warn(
            f"{assumed}, as nothing says whether a stamp starts or ends it; give 'start', "
            f"'middle' or 'end' as {option}"
        )
    return times


def _zoned(table: Table, times: Times) -> Times:
    """In the zone that is given, or that a heading, a column, a comment or the format states."""
    options = table.options
    given = None if options.timezone is None else parse_zone(options.timezone)
    if times.offsets is not None:
        if given and (times.in_zone(given).values != times.values).any():
            warn(f"its times state their own zone, so {options.ask('timezone')} is not used")
        return times
    zoned = _in_stated_zones(table, times)
    readings = {statement.value: own for statement, own in zoned.items() if own is not None}
    stated = [statement for statement in zoned if statement.value in readings]
    if given:
        readings[str(given)] = times.in_zone(given)

    def same(one: str, other: str) -> bool:
        apart = np.abs(readings[one].values - readings[other].values)
        return not (apart > np.timedelta64(0)).any()

    if options.default_timezone is not None and not given:
        is_clear = stated and all(same(stated[0].value, other.value) for other in stated)
        if zoned and not is_clear and (options.holds == "readings" or not stated):
            return times
    option = options.ask("timezone")
    if chosen := settled("the zone", stated, str(given) if given else None, option, same):
        table.notes.append(f"the time zone is {chosen}, as {'given' if given else 'stated'}")
        return readings[chosen]
    if zoned:
        warn(f"{next(iter(zoned))}, which is no known time zone: give one with {option}")
        return times
    usual = parse_zone(table.format.timezone or "")
    return times.in_zone(usual) if usual else times


def _in_stated_zones(table: Table, times: Times) -> dict[Statement, Times | None]:
    """The times under each statement of their zone; None where that is not known."""
    header = " ".join(f"{table.labels[k].text} {table.labels[k].units or ''}" for k in table.times)
    stated = [Statement(text) for text in _HEADING_ZONE.findall(header)[:1]]
    # Open-Meteo keeps this one offset whatever the season, and names the region too.
    exact = [line for line in table.remarks if line.startswith("utc_offset_seconds")]
    stated += [in_line(text, line) for line in exact or table.remarks for text in zones_in(line)]
    zoned = {own: times.in_zone(zone) if (zone := _zone(*own)) else None for own in stated}
    for column in table.with_role("timezone")[:1]:
        table.used[column] = "timezone"
        cells, which = table.distinct(column)
        statement = Statement(", ".join(cells[:3]), f"the column {table.listing([column])}")
        zones = [zone for cell in cells if (zone := _zone(cell, statement.where))]
        zoned[statement] = None
        if len(zones) == len(cells):
            offsets = np.array([times.in_zone(zone).offsets for zone in zones])
            zoned[statement] = replace(times, offsets=offsets[which, np.arange(len(which))])
    return zoned


def _zone(text: str, where: str) -> dt.tzinfo | None:
    """A zone, also from a plain count of hours, minutes or seconds ahead of UTC."""
    count = number(folded(text), ".")
    if count is None or re.fullmatch(r"[+-]0\d{3}|[+-]1[0-4][034][05]", text):
        return parse_zone(text)
    seconds = count * (1 if "sec" in where.lower() else 60 if "min" in where.lower() else 3600)
    possible = abs(seconds) <= 14 * 3600 and seconds % 900 == 0
    return dt.timezone(dt.timedelta(seconds=seconds)) if possible else None


def _zoned_by_unix_time(table: Table, readings: list[Times]) -> list[Times]:
    """Analysers log Unix time beside their own clock, which gives that clock's zone in each row."""
    if not readings[0].dated or readings[0].offsets is not None:
        return []
    named = (k for k, item in enumerate(table.labels) if _UNIX_HEADING.search(item.name))
    column = next((k for k in named if re.fullmatch(r"\d{10}(\.\d*)?", table.cells[0, k])), None)
    if column is None:
        return []
    unix = counts_in(table, column)
    zoned = []
    for times in readings:
        quarters = (times.seconds - unix) / 900
        whole = np.rint(quarters)
        if ((np.abs(quarters - whole) < 0.1) & (np.abs(whole) <= 56)).all():
            zoned.append(replace(times, offsets=(whole * 900e6).astype("m8[us]")))
    return zoned


def _is_counted(table: Table) -> bool:
    """Whether the time is one column of plain numbers."""
    plain = len(table.clock) == 1 and not table.options.time_format
    return plain and is_reading(time_text(table, 0))


def _parsed(table: Table) -> list[Times]:
    if table.options.time_format:
        return parse_times(_joined(table, table.times), table.options.time_format)
    if _is_counted(table):
        return [_from_counts(table, table.times[0])]
    parts = {part: counts_in(table, k) for part, k in table.clock.items() if part in _PARTS}
    written = [k for part, k in table.clock.items() if part not in _PARTS]
    readings = parse_times(_joined(table, written)) if written else [None]
    readings = [from_parts(parts, times) for times in readings]
    return [times if times.dated else across_midnight(times) for times in readings]


def _joined(table: Table, columns: Sequence[int]) -> Text:
    texts = table.cells[:, columns[0]]
    for column in columns[1:]:
        texts = np.strings.add(np.strings.add(texts, " "), table.cells[:, column])
    return texts


def _from_counts(table: Table, column: int) -> Times:
    """Offsets from a stated start, packed dates, Unix or spreadsheet times, or time elapsed."""
    item = table.labels[column]
    counts = counts_in(table, column)
    units = table.options.unit_for(item.text, "time") or item.units or ""
    since = _SINCE.search(f"{units}) {item.text}")
    if since and (unit := si_scale(since[1], "time")):
        try:
            start = parse_times([since[2].strip()])[0].take(np.zeros(len(counts), np.intp))
        except BadTimeError as error:
            raise InputError(f"the start of its times, {since[2]!r}, is not understood") from error
        return replace(start, local=start.local + elapsed(counts, unit[0]))
    if (
        re.fullmatch(rf"{_PACKED_DAY}(\d\d){{0,3}}\.0", str(counts[0]))
        and not (counts % 1 > 0).any()
    ):
        return parse_times(np.nan_to_num(counts).astype(np.int64).astype(str))[0]
    for size in (1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX_SECONDS[0] < counts[0] * size < _UNIX_SECONDS[1]:
            return Times(EPOCH + elapsed(counts, size)).in_zone(dt.UTC)
    name = "".join(words(item.name))
    # Seconds since midnight have the same size, but never so many decimals.
    fine = not np.allclose(counts, counts.round(3), rtol=0, atol=1e-7)
    in_days = "date" in name or (
        fine and name not in ("seconds", "t") and not si_scale(units, "time")
    )
    if in_days and _SPREADSHEET_DAYS[0] < counts[0] < _SPREADSHEET_DAYS[1]:
        return Times(np.datetime64("1899-12-30") + elapsed(counts, 86_400))
    unit = si_scale(units or name, "time") or (1.0, 0.0)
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
    bare = {k: without_stamp("".join(own).removeprefix(prefix)) for k, own in names.items()}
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

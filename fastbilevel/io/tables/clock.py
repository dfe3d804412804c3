"""When each row's sample starts: the columns of the time, read, zoned and moved to their starts."""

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
from fastbilevel.io.tables.cells import CLOCK, DATE, folded, is_reading, parse_number, si_scale
from fastbilevel.io.tables.headings import STAMP_WORDS, stamp_of
from fastbilevel.io.tables.numbers import counts_in
from fastbilevel.io.tables.roles import PACKED_DAY
from fastbilevel.io.tables.statements import Statement, given_or_stated, in_column, in_line
from fastbilevel.io.tables.table import Table, Text

_SINCE = re.compile(r"(?i)([a-z]+)[ _]since[ _](\d[^)\]]*)")
_UNIX_SECONDS = (6e8, 4e9)  # 1989 to 2096: no experiment runs for so long
_SPREADSHEET_DAYS = (32_874, 73_051)  # 1990 to 2100, counted from 1899-12-30


def read_times(
    table: Table, values: Sequence[int], names: int | None = None, must_know: bool = True
) -> Times:
    """When each row's sample starts; NaT where the clocks change. `values` are the columns that
    were sampled, and `names` tells the sensors apart. If day and month may be swapped, it asks."""
    times, *others = _possible_starts(table, values, names, must_know)
    if others:
        raise _day_or_month_error(table)
    if lost := np.isnat(times.values).sum():
        table.notes.append(f"{lost} rows are left out, in the hour that the clocks change")
    return times


def within_window(table: Table, values: Sequence[int], names: int | None) -> NDArray[np.bool_]:
    """True for the samples that start within the option `window`, both of its ends included."""
    if not table.clock:
        raise InputError(f"a window needs a column of times; there are {table.listing()}")
    start, end = ("" if side is None else str(side).strip() for side in table.options.window or ())
    span = f"the table runs from {table.written_time(0)} to {table.written_time(-1)}"
    low = parse_number(folded(start or "-inf"))
    high = parse_number(folded(end or "inf"))
    if _is_counted(table) and low is not None and high is not None:
        counts = counts_in(table, table.time_columns[0])
        keep = (counts >= low) & (counts <= high)
    else:
        possible = _possible_starts(table, values, names)
        if possible[0].counted_in:
            raise InputError(f"give the window in numbers, not {start or end!r}: {span}")
        try:
            keep, *others = (_are_between(times, start, end) for times in possible)
        except InputError as error:
            raise InputError(f"{error}; {span}") from error
        if any((other != keep).any() for other in others):
            raise _day_or_month_error(table)
    if not keep.any():
        raise InputError(f"no row lies in the window {start or None} to {end or None}: {span}")
    return np.asarray(keep)


def write_whole_times(table: Table, values: Sequence[int]) -> None:
    """Put ISO times in the clock's last column, where its cells alone would tell other times."""
    column = table.time_columns[-1]
    alone: list[Times] = []
    with suppress(BadTimeError):
        alone = parse_times(table.cells[:, column])
    with suppress(InputError):  # names need be no times
        times, *others = _possible_starts(table, values, None)
        is_whole_already = len(alone) == 1 and np.array_equal(alone[0].values, times.values)
        if times.dated and not (others or is_whole_already):
            in_seconds = np.array_equal(times.values, times.values.astype("M8[s]"))
            table.cells[:, column] = np.datetime_as_string(
                times.values, "s" if in_seconds else "us"
            )


def _are_between(times: Times, start: str, end: str) -> NDArray[np.bool_]:
    keep = ~np.isnat(times.values)
    first, last = window_ends(start, end, times.take(keep))
    if first is not None:
        keep &= times.values >= first
    return np.asarray(keep if last is None else keep & (times.values <= last))


def _day_or_month_error(table: Table) -> InputError:
    return InputError(
        f"dates such as {table.written_time(0)!r} may have the day or the month first: say which, "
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
    table.require_column(max(table.time_columns))
    try:
        possible = _parse_clock(table)
    except BadTimeError as error:
        raise InputError(
            f"the time {table.written_time(error.row)[:40]!r} on {table.row_name(error.row)} is "
            "not understood, or is not written like the first: correct it, or give "
            f"{table.options.ask('time_format', '%d/%m/%Y %H:%M')}"
        ) from error
    if possible[0].counted_in is None:
        possible = _with_zone_from_unix_time(table, possible) or possible
        possible = [_with_zone(table, times) for times in possible]
    return [_sample_starts(table, times, values, names, must_know) for times in possible]


# The times as they are written.


def _parse_clock(table: Table) -> list[Times]:
    """The times under each way of reading them: two, if day and month may be swapped."""
    if table.options.time_format:
        return parse_times(_join_columns(table, table.time_columns), table.options.time_format)
    if _is_counted(table):
        return [_times_from_counts(table, table.time_columns[0])]
    written = []
    parts = {}
    for part, column in table.clock.items():
        if part in ("date", "time"):
            written.append(column)
        else:
            parts[part] = counts_in(table, column)
    of_text = parse_times(_join_columns(table, written)) if written else [None]
    possible = [from_parts(parts, times) for times in of_text]
    return [times if times.dated else across_midnight(times) for times in possible]


def _is_counted(table: Table) -> bool:
    """Whether the time is one column of plain numbers."""
    plain = len(table.clock) == 1 and not table.options.time_format
    return plain and is_reading(table.written_time(0))


def _join_columns(table: Table, columns: Sequence[int]) -> Text:
    texts = table.cells[:, columns[0]]
    for column in columns[1:]:
        texts = np.strings.add(np.strings.add(texts, " "), table.cells[:, column])
    return texts


def _times_from_counts(table: Table, column: int) -> Times:
    """Offsets from a stated start, packed dates, Unix or spreadsheet times, or time elapsed."""
    label = table.labels[column]
    counts = counts_in(table, column)
    units = table.options.unit_for(label.text, "time") or label.units or ""
    since = _SINCE.search(f"{units}) {label.text}")
    if since and (scale := si_scale(since[1], "time")):
        try:
            start = parse_times([since[2].strip()])[0].take(np.zeros(len(counts), np.intp))
        except BadTimeError as error:
            raise InputError(f"the start of its times, {since[2]!r}, is not understood") from error
        return replace(start, local=start.local + elapsed(counts, scale[0]))
    is_packed = re.fullmatch(rf"{PACKED_DAY}(\d\d){{0,3}}\.0", str(counts[0]))
    if is_packed and not (counts % 1 > 0).any():
        return parse_times(np.nan_to_num(counts).astype(np.int64).astype(str))[0]
    for seconds in (1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX_SECONDS[0] < counts[0] * seconds < _UNIX_SECONDS[1]:
            return Times(EPOCH + elapsed(counts, seconds)).in_zone(dt.UTC)
    name = "".join(label.words)
    # Seconds since midnight have the same size as days, but never so many decimals.
    many_decimals = not np.allclose(counts, counts.round(3), rtol=0, atol=1e-7)
    has_unit = name in ("seconds", "t") or si_scale(units, "time")
    in_days = "date" in name or (many_decimals and not has_unit)
    if in_days and _SPREADSHEET_DAYS[0] < counts[0] < _SPREADSHEET_DAYS[1]:
        return Times(np.datetime64("1899-12-30") + elapsed(counts, 86_400))
    seconds, _ = si_scale(units or name, "time") or (1.0, 0.0)
    return Times(EPOCH + elapsed(counts, seconds), dated=False, counted_in=seconds)


# Their zone.

_HEADING_ZONE = re.compile(
    rf"(?i)(?<![a-z])(?:{'|'.join(ZONES)})(?![a-z])(?: ?[+-]\d\d?(?::?\d\d)?)?"
    r"|(?-i:\b[A-Z][a-z]{3,}/[A-Z][\w/]+(?=[)\]]))"
)
_UNIX_HEADING = re.compile(r"(?i)epoch|unix|posix|^seconds$")
# Such a line tells of an event, as in "Start time: 08:00", or of what is not so.
_NO_RULE = re.compile(
    rf"(?i)(?<![+\d-]){CLOCK}|{DATE}|\b(19|20)\d\d\b|\b(not|add|subtract|convert)\b"
)
_ZONE_KEY = re.compile(r"(?i)(time[ _]?zone|zeitzone|\btz|(utc|gmt)[ _]offset)\w*( ?\(\w*\))?")
_AMERICAN = re.compile(r"(?<!lian )(Pacific|Mountain|Central|Eastern) (Standard|Daylight) Time")
_SEVERAL_ZONES = ("CST", "BST", "IST")  # go by each of these names


def _with_zone(table: Table, times: Times) -> Times:
    """In the zone that is given, or that a heading, a column, a comment or the format states."""
    options = table.options
    option = options.ask("timezone")
    given = None if options.timezone is None else parse_zone(options.timezone)
    if times.offsets is not None:
        if given and (times.in_zone(given).values != times.values).any():
            warn(f"its times state their own zone, so {option} is not used")
        return times
    by_statement = _in_stated_zones(table, times)
    by_zone = {
        statement.value: zoned for statement, zoned in by_statement.items() if zoned is not None
    }
    known = [statement for statement in by_statement if statement.value in by_zone]
    if given:
        by_zone[str(given)] = times.in_zone(given)

    def same(one: str, other: str) -> bool:
        apart = np.abs(by_zone[one].values - by_zone[other].values)
        return not (apart > np.timedelta64(0)).any()

    if options.default_timezone is not None and not given:  # which the survey applies itself
        if by_statement and not known:
            return times
        agree = all(same(known[0].value, other.value) for other in known)
        if not agree and options.holds == "readings":
            return times
    if chosen := given_or_stated("the zone", known, str(given) if given else None, option, same):
        table.notes.append(f"the time zone is {chosen}, as {'given' if given else 'stated'}")
        return by_zone[chosen]
    if by_statement:
        warn(f"{next(iter(by_statement))}, which is no known time zone: give one with {option}")
        return times
    of_format = parse_zone(table.format.timezone or "")
    return times.in_zone(of_format) if of_format else times


def _in_stated_zones(table: Table, times: Times) -> dict[Statement, Times | None]:
    """The times under each statement of their zone; None where that zone is not known."""
    labels = [table.labels[k] for k in table.time_columns]
    header = " ".join(f"{label.text} {label.units or ''}" for label in labels)
    stated = [Statement(text) for text in _HEADING_ZONE.findall(header)[:1]]
    # Open-Meteo keeps this one offset whatever the season, and names the region too.
    exact = [line for line in table.remarks if line.startswith("utc_offset_seconds")]
    stated += [in_line(text, line) for line in exact or table.remarks for text in _zones_in(line)]
    found = {}
    for statement in stated:
        zone = _stated_zone(statement.value, statement.where)
        found[statement] = times.in_zone(zone) if zone else None
    if (column := table.first_with_role("timezone")) is not None:
        table.used[column] = "timezone"
        cells, which = table.distinct(column)
        statement = in_column(", ".join(cells[:3]), table, column)
        zones = [zone for cell in cells if (zone := _stated_zone(cell, statement.where))]
        found[statement] = None
        if len(zones) == len(cells):
            offsets = np.array([times.in_zone(zone).offsets for zone in zones])  # (zone, row)
            found[statement] = replace(times, offsets=offsets[which, np.arange(len(which))])
    return found


def _zones_in(line: str) -> list[str]:
    """Each text that a line gives as the zone of the times, though it may be no known one."""
    key = _ZONE_KEY.search(line)
    if _NO_RULE.search(line) or not (key or re.search(r"(?i)\btimes?\b|stamps?|clock", line)):
        return []
    if offsets := re.findall(r"\b(?:UTC|GMT) ?[+\u2212-] ?\d[\d:]*", line):
        return offsets
    names = re.findall(r"\b(?:[A-Z]\w+/[A-Z][\w/-]+|[A-Z]{2,3}T|UTC|MES?Z)\b", line)
    names = names or [f"{region[0]}{season[0]}T" for region, season in _AMERICAN.findall(line)]
    if key is None:
        return [name for name in names if parse_zone(name) or name in _SEVERAL_ZONES]
    value = line[key.end() :].strip(" :=,")
    return [value] if value and (is_reading(value) or not names) else names


def _stated_zone(text: str, where: str) -> dt.tzinfo | None:
    """A zone, also from a plain count ahead of UTC: of hours, unless `where` names a unit."""
    count = parse_number(folded(text))
    if count is None or re.fullmatch(r"[+-]0\d{3}|[+-]1[0-4][034][05]", text):
        return parse_zone(text)
    if "sec" in where.lower():
        seconds = count
    elif "min" in where.lower():
        seconds = count * 60
    else:
        seconds = count * 3600
    is_possible = abs(seconds) <= 14 * 3600 and seconds % 900 == 0
    return dt.timezone(dt.timedelta(seconds=seconds)) if is_possible else None


def _with_zone_from_unix_time(table: Table, possible: list[Times]) -> list[Times]:
    """Analysers log Unix time beside their own clock, which gives that clock's zone in each row.

    Gives those of the `possible` times that lie whole quarters of an hour from it, if any do.
    """
    if not possible[0].dated or possible[0].offsets is not None:
        return []
    named = (k for k, label in enumerate(table.labels) if _UNIX_HEADING.search(label.name))
    column = next((k for k in named if re.fullmatch(r"\d{10}(\.\d*)?", table.cells[0, k])), None)
    if column is None:
        return []
    unix = counts_in(table, column)
    zoned = []
    for times in possible:
        quarters = (times.seconds - unix) / 900
        whole = np.rint(quarters)
        if ((np.abs(quarters - whole) < 0.1) & (np.abs(whole) <= 14 * 4)).all():
            zoned.append(replace(times, offsets=(whole * 900e6).astype("m8[us]")))
    return zoned


# Which part of its sample each time marks.

_STEP_ROWS = 50_000
_STEP_THAT_MATTERS = np.timedelta64(5, "m")  # a survey's shortest usual period
_SHARE_BEFORE = {"start": 0.0, "middle": 0.5, "end": 1.0}
_STAMP_WORD = "|".join(STAMP_WORDS.values())
_SAMPLE_WORD = "interval|period|step|hour|minute|sample|averag|mean"
_OF_STAMPS = re.compile(
    rf"(?i)\b(?:(?:{_STAMP_WORD}) (?:of|des|der|its|their|each|the)|preceding|previous) "
    rf"(?:[\w-]+ ){{0,3}}(?:{_SAMPLE_WORD})"  # the end of each averaging period
    rf"|\b(?:{_SAMPLE_WORD})e?s?[ -](?:{_STAMP_WORD})\b"  # hour ending
    rf"|stamps?\b[\w ]{{0,20}}?[ :=,]+(?:{_STAMP_WORD})\b"  # timestamp: middle
)


def _sample_starts(
    table: Table, times: Times, values: Sequence[int], names: int | None, must_know: bool
) -> Times:
    """Move stamps that mark the middles or the ends of their samples to the starts.

    If the caller `must_know` and nothing says which they mark, that is noted or warned of.
    """
    stamps = _marked_part(table, values)
    if stamps == "start" or (stamps is None and (not must_know or _marks_starts(table, times))):
        return times
    top = replace(table, cells=table.cells[:_STEP_ROWS])
    step = usual_step(times.local[:_STEP_ROWS], None if names is None else top.distinct(names)[1])
    heading = table.listing(table.time_columns)
    length = f"{step / np.timedelta64(1, 's'):g} s"
    if stamps is not None:
        table.notes.append(f"{heading} marks the {stamps} of each sample of {length}")
        return replace(times, local=times.local - step * _SHARE_BEFORE[stamps])
    assumed = f"the time {heading} is taken to start each sample of {length}"
    table.notes.append(assumed)
    if step >= _STEP_THAT_MATTERS:
        warn(
            f"{assumed}, as nothing says whether a stamp starts or ends it; give 'start', "
            f"'middle' or 'end' as {table.options.ask('stamps')}"
        )
    return times


def _marked_part(table: Table, values: Sequence[int]) -> str | None:
    """One of "start", "middle" and "end": as given, as stated, or by the format. Else None."""
    headings = (table.labels[k].text for k in table.time_columns)
    stated = [Statement(part) for text in headings if (part := stamp_of(text))]
    # Beside a start and an end, a comment may be of either.
    if not stated or sum(label.role == "time" for label in table.labels) < 2:
        stated += [in_line(part, line) for line in table.remarks if (part := _stamp_in(line))]
    option = table.options.ask("stamps")
    stamps = given_or_stated("the part that a time marks", stated, table.options.stamps, option)
    statistics = {table.labels[k].statistic for k in values}
    if stamps is not None or statistics == {"unknown"}:
        return stamps
    return "start" if statistics == {"smp"} else table.format.stamps


def _marks_starts(table: Table, times: Times) -> bool:
    """Whether these are plain times or time elapsed, which mark starts unless a comment differs."""
    heading = _HEADING_ZONE.sub("", table.labels[table.time_columns[-1]].text).strip("_ ()[]")
    is_plain = heading in ("time", "") or bool(times.counted_in)
    return is_plain and not any("stamp" in line.lower() for line in table.remarks)


def _stamp_in(line: str) -> str | None:
    """Whether a line says that a time marks the "start", the "middle" or the "end" of a sample."""
    of_times = re.search(r"(?i)stamp|\btimes?\b|zeit|\bdate|\bvalues|means|averages", line)
    is_rule = of_times and not _NO_RULE.search(line)
    return stamp_of(" ".join(_OF_STAMPS.findall(line.replace("_", " ")))) if is_rule else None

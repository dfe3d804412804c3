"""The columns that any table may have: its times, units, coordinates and weather.

A heading gives each column a first role. The format's record overrides that, and the user's options
override both. What none of them settles is told from the cells.
"""

import re
from dataclasses import replace

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.times import parse_zone
from fastbilevel.io.tables.cells import is_reading, is_text, is_time, is_unit, si_scale
from fastbilevel.io.tables.headings import (
    INDIRECT_WIND,
    QUANTITIES,
    WIND,
    Label,
    gases_in,
    parse_heading,
    place_words,
    stamp_of,
    weather_meaning,
    without_stamp,
    words,
)
from fastbilevel.io.tables.table import AXES, TIME_PARTS, Table, best_ranked

_FORMAT_ROLES = ("concentration", "sensor", "inlet", "case", "state", "other")
_UNIT_WORD = re.compile(r"(?i)[ _.(-]*(units?|uom|einheit)\b.*")


def assign_format_roles(table: Table) -> None:
    """Give the columns the roles and the flags' rules that a record of `FORMATS` declares."""
    record = table.format
    if not record.marks:  # there is no format, or its own reader has done this
        return
    for role, patterns in record.columns.items():
        for pattern in patterns.split():
            if columns := table.columns_like(pattern):
                table.named[role] = columns
                break
    if record.closed:
        table.remarks[:] = [line for line in table.remarks if re.match(record.remarks, line)]
        _set_aside_housekeeping(table)
    for role in _FORMAT_ROLES:
        table.assign(table.named.get(role, ()), role)
    for pattern, rule in record.flags.items():
        for k in table.columns_like(pattern):
            table.labels[k] = replace(table.labels[k], role="flag", rank=0, rule=rule)


def assign_roles(table: Table) -> None:
    """Give the user's columns their roles, then find those of the zone, the time and the units."""
    for heading in table.options.unit_keys:
        table.find(heading)  # which refuses an unknown one
    _assign_given_roles(table)
    if "timezone" not in table.named:
        for k in table.columns_like(".*zone"):
            if all(len(cell) > 2 and parse_zone(cell) for cell in set(table.sample(k))):
                table.assign([k], "timezone")
    table.clock.update(_find_clock(table))
    table.used.update(dict.fromkeys(table.time_columns, "time"))
    table.unit_columns.update(_find_unit_columns(table))


def _set_aside_housekeeping(table: Table) -> None:
    """In a closed format, that is all but the gases, the clock, and what someone has added."""
    labels = table.labels
    clock = _find_clock(table)
    table.named.update({part: [k] for part, k in clock.items()})
    gases = gases_in(labels, range(len(labels)), known=True)
    values = {k for k, gas in gases.items() if gas != "h2o" and not place_words(labels[k])}
    values |= {k for k, label in enumerate(labels) if label.rank < 0}
    for k, label in enumerate(labels):
        is_added = label.role in ("sensor", "x", "y", "z", "threshold", "background")
        if label.role in (None, "case") and k not in clock.values():
            is_added = is_text(table.sample(k))
        if "concentration" in table.named or not (is_added or k in values):
            table.assign([k], "other")
        elif k in values:
            table.assign([k], "concentration", 1)


def _assign_given_roles(table: Table) -> None:
    given = table.options.headings
    if given.keys() & TIME_PARTS:  # the user's clock replaces the whole of the format's
        for part in TIME_PARTS:
            table.named.pop(part, None)
    for role, heading in given.items():
        if heading is None:
            table.assign([k for k, label in enumerate(table.labels) if label.role == role], "other")
            table.named[role] = []
        elif (role, heading) != ("sensor", "time"):  # which names readings by the whole clock
            table.named[role] = [table.find(heading)]
            if role not in ("sensor", "concentration"):  # whose headings still say how to read them
                table.assign(table.named[role], role, -1)


def _find_unit_columns(table: Table) -> dict[int, int | None]:
    """The columns that hold units, each with the column that it is named after, if any."""
    names = [label.name.casefold() for label in table.labels]
    by_name = {name: k for k, name in enumerate(names) if name and not _UNIT_WORD.search(name)}
    first = table.cells[0].tolist()
    found = {}
    for k, label in enumerate(table.labels):
        if label.role in (None, "concentration", "other", "units") and not is_reading(first[k]):
            stem, count = _UNIT_WORD.subn("", names[k])
            owner = by_name.get(stem) if count else None
            cells = set(table.sample(k)) - {""}
            all_units = cells and all(len(cell) > 2 and is_unit(cell) for cell in cells)
            if label.role == "units" or owner is not None or all_units:
                found[k] = owner
    return found


# The time.

# The headings of each part of a time that is split into numbers.
_PART_HEADINGS = {
    "year": "year yr yyyy yy jahr annee ano",
    "month": "month mon mo mm monat mois mes",
    "day": "day dy dd da tag jour dia",
    "day_of_year": "doy dayofyear jday julianday yday",
    "hour": "hour hr hh stunde heure hora hhmm hrmin hourminute",
    "minute": "minute min mn mi mm",
    "second": "second seconds sec ss",
}
PACKED_DAY = r"(19|20)\d\d[01]\d[0-3]\d"


def _find_clock(table: Table) -> dict[str, int]:
    """The column of each part: one of times, a date and a clock time, or a year and so on."""
    first = table.cells[0].tolist()
    given = {part: table.named[part][0] for part in TIME_PARTS if table.named.get(part)}
    if {"date", "time"} <= given.keys() and re.fullmatch(r"\d\d?", first[given["time"]]):
        given["hour"] = given.pop("time")
    if len(given) > 1 or ("time" in given and not re.match(r"\d\d?:", first[given["time"]])):
        return given
    columns = [*table.with_role("date")[:1], *table.with_role("time")[:1]]
    parts = _split_date(table)
    if parts and not any(_has_date(first[k]) for k in columns):
        clocks = [k for k in columns if is_time(first[k])]
        if clocks and "hour" not in parts:
            parts["time"] = clocks[0]
        return parts
    by_cells = _times_by_cells(table, first, any_heading=not columns)
    if by_cells and not any(is_time(first[k]) or table.labels[k].rank <= 0 for k in columns):
        columns = by_cells[:1]  # "T" beside a column of dates is a temperature
    if len(columns) == 2:
        columns = _date_or_time_or_both(table, *columns)
    if len(columns) == 1 and _is_day(first[columns[0]]):
        if clocks := [k for k in by_cells if not _has_date(first[k])]:
            columns.append(clocks[0])
        elif hours := _numbered_parts(table, "hour"):
            return {"date": columns[0]} | hours
    if len(columns) == 2:
        return {"date": columns[0], "time": columns[1]}
    return {"time": _column_of_starts(table, columns[0])} if columns else {}


def _times_by_cells(table: Table, first: list[str], any_heading: bool) -> list[int]:
    """The columns with no role whose `first` cells are times.

    Failing those, with `any_heading`, the dates under a heading such as "valid" or MESS_DATUM.
    """
    labels = table.labels
    # Degrees, minutes and seconds look like times.
    free = [
        k for k, label in enumerate(labels) if not re.search(r"(?i)(\b|_)(lat|lon)", label.text)
    ]
    found = [k for k in free if labels[k].role is None and is_time(first[k])]
    if found or not any_heading:
        return found
    packed = rf"{PACKED_DAY}[012]\d([0-5]\d){{0,2}}"
    free = [k for k in free if labels[k].role in (None, "flag", "other")]
    return [k for k in free if _has_date(first[k]) or re.fullmatch(packed, first[k])]


def _date_or_time_or_both(table: Table, date_column: int, time_column: int) -> list[int]:
    """Both, if the second holds the clock times of the first's days; else the better one."""
    date = table.cells[0, date_column]
    time = table.cells[0, time_column]
    if _has_date(time):
        return [time_column]
    is_packed = time.isdigit() and len(time) in (4, 6) and (is_time(date) or len(date) in (6, 8))
    if is_time(time) or is_packed:
        return [date_column, time_column]
    return [date_column] if table.labels[time_column].rank > 0 and is_time(date) else [time_column]


def _column_of_starts(table: Table, column: int) -> int:
    """The column of each sample's own start, if one stands beside `column`; else that column."""
    for k, label in enumerate(table.labels):
        if label.role != "time" or stamp_of(label.text) != "start":
            continue
        if not _has_date(table.cells[0, k]):
            continue
        count = len(set(table.sample(k)))
        if count > 1 and count == len(set(table.sample(column))):
            return k
    return column


def _split_date(table: Table) -> dict[str, int]:
    """The columns of a year, of its month and day or its day alone, and of any hour and so on."""
    found = _numbered_parts(table, "year")
    if "hour" not in found and (column := table.first_with_role("time")) is not None:
        cells = table.sample(column)
        if all(re.fullmatch(r"\d{1,4}|\d\d?\.\d+", cell) for cell in cells):  # hours, or as 1330
            found["hour"] = column
    if "month" in found and "day" in found:
        return {part: k for part, k in found.items() if part != "day_of_year"}
    if "day_of_year" in found:
        return {part: k for part, k in found.items() if part not in ("month", "day")}
    return {}


def _numbered_parts(table: Table, start: str) -> dict[str, int]:
    """The columns of a time that is split into numbers, from the part `start` downwards."""
    words_of = {
        k: words(re.sub(r"(?i)\(.*\)|_utc$", "", label.name))
        for k, label in enumerate(table.labels)
        if label.role != "concentration" and not label.name[-1:].isdigit()
    }
    # The parts may share the year's prefix, as in sample_year; but rain_mm is no minute.
    years = [name for name in words_of.values() if name[-1:] == ["year"] and "of" not in name]
    prefix = "".join(years[0][:-1]) if years else ""
    stems = {k: without_stamp("".join(name).removeprefix(prefix)) for k, name in words_of.items()}
    parts = list(_PART_HEADINGS)
    found: dict[str, int] = {}
    for part in parts[parts.index(start) :]:
        spellings = _PART_HEADINGS[part].split()
        free = (k for k, stem in stems.items() if stem in spellings and k not in found.values())
        column = next((k for k in free if is_reading(table.cells[0, k])), None)
        if column is not None:
            found[part] = column
        elif part not in ("month", "day", "day_of_year"):
            break
    return found


def _has_date(cell: str) -> bool:
    return is_time(cell) and re.match(r"\d\d?:", cell) is None


def _is_day(cell: str) -> bool:
    return ":" not in cell and (_has_date(cell) or bool(re.fullmatch(PACKED_DAY, cell)))


# Coordinates.

_DEGREE_HEADINGS = dict.fromkeys(("lon", "long", "lng", "longitude"), "longitude")
_DEGREE_HEADINGS |= dict.fromkeys(("lat", "latitude"), "latitude")
_FAR_END = {"end", "stop", "to", "2", "reflector", "retro", "retroreflector", "mirror", "receiver"}
_NEAR_END = {"start", "from", "1", "laser", "transmitter"}
_AXIS_QUALIFIERS = {"sensor", "inlet", "intake", "sampling", "agl", "local", "point", "gps", "utm"}
_AXIS_QUALIFIERS |= {"wgs84", "d", "dd", "dms", "ddm", "decimal", "deg", "degree", "degrees"}
HEMISPHERE = re.compile(
    r"(?i)(?:[ _(\[]+|°)(?:°|deg(?:rees?)?)?[ _]?([nsew])(?:orth|outh|ast|est)?[)\]]?$"
)


def find_axis_columns(table: Table) -> dict[str, int]:
    """The unused column of each axis, such as "x", and of a beam's far end, such as "x_end"."""
    named = {
        role: found for role, found in table.named.items() if role.removesuffix("_end") in AXES
    }
    columns = {role: found[0] for role, found in named.items() if found}
    ranks = _axis_ranks(table)
    for axis in ranks.keys() - named.keys():
        best = best_ranked(ranks[axis])
        columns[axis] = best[0]
        if len(best) > 1:
            fault = f"the columns {table.listing(best)} mean the same"
            if axis.startswith(("x", "y")):
                raise InputError(f"{fault}: pick one with {table.ask_for(axis)}")
            if axis.startswith("z"):
                warn(f"{fault}, and the first is used; pick one with {table.ask_for(axis)}")
    if columns.keys() == {"z"} and table.labels[columns["z"]].role == "inlet":
        return {}  # alone, an inlet's height is its name
    return columns


def _axis_ranks(table: Table) -> dict[str, dict[int, int]]:
    """For each axis, the rank of each column whose heading may mean it."""
    free = [k for k in table.unused() if table.labels[k].role != "concentration"]
    words_of = {k: _axis_words(table.labels[k]) for k in free}
    far_end = _FAR_END
    near_end = _NEAR_END
    if ["x", "0"] in words_of.values() or ["lat", "0"] in words_of.values():
        far_end = {"1"}
        near_end = {"0"}
    ignored = far_end | near_end | _AXIS_QUALIFIERS
    ranks: dict[str, dict[int, int]] = {}
    for k, parts in words_of.items():
        label = table.labels[k]
        stem = "".join(word for word in parts if word not in ignored)
        plain = label if label.role in ("x", "y", "z") else parse_heading(stem)
        axis = _DEGREE_HEADINGS.get(stem, plain.role)
        if axis in ("x", "y") and si_scale(label.units or "m", "angle"):
            axis = "longitude" if axis == "x" else "latitude"
        if axis in AXES and label.rank >= 0:
            rank = plain.rank
            if stem != "".join(parts) and plain is not label:
                rank += 2
            role = f"{axis}_end" if far_end.intersection(parts) else axis
            ranks.setdefault(role, {})[k] = rank
    return ranks


def _axis_words(label: Label) -> list[str]:
    """The words of a heading less its unit, with an end's name set apart: "xEnd" has two."""
    name = re.sub(r"(?i)[ _]*([(\[].*|epsg.*|(?<=[ _])(3857|us ?ft|ft ?us))$", "", label.name)
    if (last := re.fullmatch(r"(.+)[ _/]+([A-Za-z]+)", name)) and si_scale(last[2], "length"):
        name = last[1]
    if re.match("(?i)lat|lon|lng", name):
        name = HEMISPHERE.sub("", name)
    joints = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=[012]$)|(?<=^[xyz])(?=end$)"
    return words(re.sub(joints, " ", name))


# Weather.

# Of several columns for one quantity, the first of these wins: means, and at last single samples.
_STATISTICS = ("(?<!_u)_wvt", "wv[tc]", r"avg|ave\b|average|mean", "^(?!.*(smp|inst|max))", "")


def find_weather_columns(table: Table) -> dict[str, list[int]]:
    """For each quantity, the columns that are named for it, or else those that suit it best."""
    taken = set(table.unit_columns).union(*table.named.values())
    has_indirect_wind = not table.named.keys().isdisjoint(INDIRECT_WIND)
    headings = {label.text for label in table.labels}
    ranks: dict[str, dict[int, tuple[int, ...]]] = {}
    for k in table.unused():
        label = table.labels[k]
        meaning = None if k in taken else weather_meaning(label.text, label.units)
        if meaning is None or (has_indirect_wind and meaning.name in WIND):
            continue
        text = f"{label.text} {label.statistic or ''}".lower()
        statistic = next(n for n, pattern in enumerate(_STATISTICS) if re.search(pattern, text))
        beside_plain_name = meaning.qualified and meaning.name in headings
        rank = (meaning.loose, beside_plain_name, statistic, meaning.qualified)
        ranks.setdefault(meaning.name, {})[k] = rank
    best = {name: best_ranked(of_columns) for name, of_columns in ranks.items()}
    return best | {name: columns for name, columns in table.named.items() if name in QUANTITIES}

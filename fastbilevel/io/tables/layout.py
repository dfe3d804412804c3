"""Where a table has its sensors and their readings. Where that is in doubt, it asks.

`find_layout` tells a long table, with a column of names, from a wide one, with a column for each
sensor. A survey also knows its gas and its sensors' names, which narrow the choice.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.io.tables.cells import (
    are_counts,
    concentration_units,
    folded,
    is_missing,
    is_other_unit,
    is_reading,
    is_text,
    label_text,
    parse_number,
)
from fastbilevel.io.tables.headings import (
    COUNTERS,
    Label,
    formula,
    gases_in,
    is_dry,
    is_time_or_water,
    is_weather,
    parse_heading,
    place_words,
    weather_meaning,
    words,
)
from fastbilevel.io.tables.table import Indices, Table, check_sensors

_ROWS_OF_NAMES = 50  # that show whether a column holds names
_SUFFIXED = re.compile(r"(.{1,100}?)[ _.-]+([^\W\d_]{2,20})")


class NoReadingsError(InputError):
    """No column looks like readings; the table may still hold sensors or weather."""


@dataclass(frozen=True)
class TableLayout:
    """`values` are the columns of readings, and `names` is the column of the sensors' names.

    In a `wide` table each of `values` is a sensor. Otherwise there is one, and each row names its
    sensor or is one.
    """

    wide: bool
    values: list[int]
    names: int | None


def find_layout(table: Table, known: "KnownSensors | None" = None) -> TableLayout:
    """Tell the layout from the options, the `known` names, the headings, then the cells."""
    given = table.options.headings
    wanted = table.options.sensor_names
    if table.probes is not None:
        return TableLayout(True, table.unused(), None)
    names = name_column(table)
    names_are_sure = "sensor" in given
    if known is not None and not names_are_sure and wanted is None:
        headed = _columns_headed_by(table, known)
        if (listing := _column_listing(table, known, names, guess=not headed)) is not None:
            names = listing
            names_are_sure = True
        elif headed and "concentration" not in given:
            table.assign(headed, "concentration", 1)
            return TableLayout(True, _with_like_columns(table, headed), None)
    if given.get("concentration") is not None:
        [column] = table.named["concentration"]
        wide = bool(table.clock) and names is None and not _has_places(table)
        return TableLayout(wide, [column], None if names == column else names)
    if wanted is not None and not names_are_sure and table.has_header:
        headings = {part for label in table.labels for part in (label.text, label.name)}
        if headings.issuperset(map(str, wanted)):
            return TableLayout(True, [table.find(name) for name in wanted], None)
    plain = [k for k in table.with_role("concentration") if table.labels[k].rank == 0]
    if known is not None and wanted is None and len(plain) == 1:
        return TableLayout(names is None, plain, names)
    return _guess_layout(table, names, names_are_sure)


def _guess_layout(table: Table, names: int | None, names_are_sure: bool) -> TableLayout:
    taken = {names, *companions(table)}
    free = [k for k in table.unused() if k not in taken]
    numeric = [k for k in free if _may_be_readings(table, k)]
    headed = [k for k in table.with_role("concentration") if k not in taken and k not in table.used]
    # "c" or "max conc" is too weak a heading to beat another column.
    is_well_headed = bool(headed) and table.labels[headed[0]].rank < 2
    is_plainly_headed = any(table.labels[k].rank == 0 for k in headed)
    may_be_wide = len(numeric) > 1 and not is_plainly_headed
    is_logger = bool(table.clock) and not (_has_places(table) and is_well_headed)
    if names is None:
        is_one_row = len(table.cells) == 1 and table.has_header and not _has_places(table)
        is_wide = is_logger or (is_one_row and may_be_wide)
    else:  # one name on every row may be the station's
        is_wide = is_logger and may_be_wide and not names_are_sure and table.is_constant(names)
    if is_wide:
        return TableLayout(True, _sensor_columns(table, free), None)

    if any(is_weather(label.name) for label in table.labels if label.role == "other"):
        numeric = [k for k in numeric if not weather_meaning(table.labels[k].text)]  # such as L
    if headed and not is_well_headed:
        headed = sorted({*headed, *numeric})
    candidates = headed or [k for k in numeric if table.labels[k].text] or numeric
    ask = table.options.ask
    if len(candidates) > 1:
        advice = f"pick one with {ask('column')}"
        if not table.has_header:
            advice = f"add a header, or {advice}"
        elif names is None or table.labels[names].role == "inlet":
            advice += f", or if each is a sensor list them with {ask('sensor_names')}"
        raise InputError(
            f"the readings may be in any of the columns {table.listing(candidates)}: {advice}"
        )
    if not candidates:
        raise NoReadingsError(
            f"no column of readings is found among {table.listing()}: "
            f"call it 'concentration', or name it with {ask('column')}"
        )
    return TableLayout(False, candidates, names)


def companions(table: Table) -> dict[int, tuple[int, str]]:
    """For each column such as "A1_flag" or "A1 LOD" beside "A1": that column, and its own role."""
    by_name = {label.name.casefold(): k for k, label in enumerate(table.labels)}
    found = {}
    for k, label in enumerate(table.labels):
        match = label.name[-1:].isalpha() and _SUFFIXED.fullmatch(label.name.casefold())
        if not match or match[1] not in by_name:
            continue
        owner = by_name[match[1]]
        role = parse_heading(match[2]).role
        is_companion = role in ("threshold", "background", "flag", "units")
        if role and is_companion and table.labels[owner].role in (None, "concentration"):
            found[k] = (owner, role)
    return found


def is_inlet(table: Table, column: int) -> bool:
    """Whether a column says which inlet is open. "Port" beside "Starboard" holds readings."""
    label = table.labels[column]
    if label.role != "inlet":
        return False
    cells = table.sample(column)
    if label.rank == 0 or is_text(cells):
        return True
    has_readings = any(other.role == "concentration" for other in table.labels)
    return has_readings and are_counts(cells, digits=2)


def _may_be_readings(table: Table, column: int) -> bool:
    label = table.labels[column]
    if label.role not in (None, "concentration", "inlet") or is_inlet(table, column):
        return False
    cells = table.sample(column)
    if label.doubtful and COUNTERS.intersection(label.words) and _counts_up(cells):
        return False
    return any(map(is_reading, cells)) or all(is_missing(cell) for cell in cells)


def _counts_up(cells: list[str]) -> bool:
    steps = (int(b) > int(a) for a, b in pairwise(cells))
    return len(cells) > 2 and all(map(str.isdecimal, cells)) and all(steps)


def _has_places(table: Table) -> bool:
    """Whether there are x and y columns; "East" and "North" beside "West" are sensors."""
    compass = any(label.name.lower() in ("west", "south") for label in table.labels)
    return bool(table.with_role("x") and table.with_role("y")) and not compass


# The sensors' names.


def name_column(table: Table) -> int | None:
    """The column of sensor names: as asked, by its heading, or the first text that can be one."""
    given = table.options.headings
    if given.get("sensor") == "time":
        headed = any(label.name.casefold() == "time" for label in table.labels)
        return table.time_columns[-1] if table.clock and not headed else table.find("time")
    if "sensor" in given:
        return next(iter(table.named["sensor"]), None)
    is_series = bool(table.clock) and table.options.holds == "readings"
    free = table.unused()
    named = [k for k in free if table.labels[k].role == "sensor"]
    named.sort(key=lambda k: table.labels[k].rank)
    inlets = [k for k in free if is_series and is_inlet(table, k)]
    # One site or instrument on every row names no sensor.
    if best := [k for k in (*named, *inlets) if not table.is_constant(k)] or named:
        return best[0]
    numeric = (k for k in free if _may_be_readings(table, k))
    if is_series and not _has_places(table) and len(list(itertools.islice(numeric, 2))) != 1:
        return None
    if len(table.labels) == 1:
        return None
    return next((k for k in free if _may_be_names(table, k)), None)


def _may_be_names(table: Table, column: int) -> bool:
    if table.labels[column].role not in (None, "inlet") or column in table.unit_columns:
        return False
    cells = table.cells[:_ROWS_OF_NAMES, column].tolist()
    return is_text(cells) and all(cells) and (len(cells) == 1 or not table.is_constant(column))


def sensor_of_each_row(table: Table, column: int | None) -> tuple[list[str] | None, Indices]:
    """The names in order of appearance, and each row's index into them."""
    if column is None:
        check_sensors(len(table.cells))
        return None, np.arange(len(table.cells))
    table.require_column(column)
    if table.labels[column].role == "inlet":
        table.rewrite(column, label_text)
    names, sensor = table.distinct(column)
    check_sensors(len(names))
    if "" in names:
        row = int(np.argmax(sensor == names.index("")))
        raise InputError(f"{table.row_name(row)} has no sensor name")
    table.used[column] = "sensor names"
    return names, sensor


class SensorSelection(NamedTuple):
    """The `names` that are kept, and for each of the table's sensors its `new_index`, or -1."""

    names: list[str] | None
    new_index: Indices

    @property
    def order(self) -> Indices:
        """The table's sensors that are kept, in their new order."""
        left_out = np.sum(self.new_index < 0)
        return np.argsort(self.new_index, kind="stable")[left_out:]


def select_sensors(table: Table, names: list[str] | None, count: int) -> SensorSelection:
    """Apply the option `sensor_names`, which names the `count` sensors or picks some."""
    warn_of_code_page(table, names)
    if table.options.sensor_names is None:
        return SensorSelection(names, np.arange(count))
    wanted = [str(name) for name in table.options.sensor_names]
    if names is None:
        if len(wanted) != count:
            raise InputError(f"{len(wanted)} sensor names were given for its {count} sensors")
        return SensorSelection(wanted, np.arange(count))
    if absent := sorted(set(wanted) - set(names)):
        raise InputError(f"it has no sensor {join_names(absent)}; there are {join_names(names)}")
    index = {name: k for k, name in enumerate(wanted)}
    return SensorSelection(wanted, np.array([index.get(name, -1) for name in names]))


def warn_of_code_page(table: Table, names: list[str] | None) -> None:
    """Names are the only text for which a wrong guess of the encoding matters."""
    if table.guessed_encoding and (odd := [name for name in names or () if not name.isascii()]):
        warn(
            f"the table is not UTF-8, and is read as cp1252; if the names "
            f"{join_names(odd, most=3)} look wrong, give {table.options.ask('encoding')}"
        )


# Which columns of a wide table are sensors.

_STATISTIC = re.compile(r"(.*?) ?\b(max|min|maximum|minimum|count|median|mean|avg|average|total)")
# Units of a raw signal: a sensor may have one, but not beside sensors that give concentrations.
_SIGNAL = re.compile(r"(?i)[(\[ _](m[av]|a(?=[)\]])|volts?|counts)[)\]]?$")
_ALIKE = 3  # a factor either way


def _sensor_columns(table: Table, free: list[int]) -> list[int]:
    """The sensors among the `free` columns, or a question where they may be something else."""
    ask = table.options.ask
    columns = _possible_sensors(table, free)
    gases = gases_in(table.labels, columns, known=table.format.closed)
    several_gases = len(set(gases.values())) > 1
    places = {" ".join(place_words(table.labels[k])) for k in gases}
    gases_share_a_place = several_gases and len(places) < len(gases)
    if len(columns) > 1 and (_placeless_columns(table, columns, gases) or gases_share_a_place):
        raise InputError(
            f"its columns {table.listing(columns)} seem to be different quantities: pick one with "
            f"{ask('column')}; if one names the stations give it as {ask('sensor_column')}; or if "
            f"each is a sensor list them with {ask('sensor_names')}"
        )
    doubtful = set(_doubtful_sensors(table, columns, gases))
    if several_gases:
        doubtful.update(gases)
    if doubtful:
        warn(
            f"the columns {table.listing(sorted(doubtful))} are taken as sensors, though they may "
            f"hold something else; list the sensors with {ask('sensor_names')}"
        )
    return columns


def _possible_sensors(table: Table, free: list[int]) -> list[int]:
    """The columns of numbers, less housekeeping; with a warning where that may be a sensor."""
    labels = table.labels
    ask = table.options.ask
    columns = [
        k
        for k in free
        if labels[k].text and (_may_be_readings(table, k) or _is_oddly_named_sensor(table, k))
    ]
    if not table.has_header and len(columns) != len(free):
        raise InputError("some columns after the time hold text: add a header")
    if not columns:
        raise NoReadingsError(
            f"no column of readings is found among {table.listing()}: name it with "
            f"{ask('column')}, or the sensors' columns with {ask('sensor_names')}"
        )
    aside = {k for k in columns if is_time_or_water(labels[k])} | _statistic_columns(table, columns)
    if any(concentration_units(labels[k].units or "") for k in columns if labels[k].units):
        aside |= {k for k in columns if is_other_unit(labels[k].units or "")}
        aside |= {k for k in columns if _is_signal(labels[k])}
    columns = [k for k in columns if k not in aside] or columns
    if table.format.closed:
        return columns
    left_out = sorted(set(free) - set(columns))
    unsure = [k for k in left_out if _may_name_a_sensor(labels[k], k in aside)]
    if numeric := [k for k in unsure if any(map(is_reading, table.sample(k)))]:
        warn(
            f"the columns {table.listing(numeric)} are left out, as they seem to be no sensors; "
            f"list the sensors with {ask('sensor_names')}"
        )
    return columns


def _is_oddly_named_sensor(table: Table, column: int) -> bool:
    """Whether a heading with another role is, in a logger's table, a sensor: N, X or East."""
    if table.format.closed:
        return False
    label = table.labels[column]
    name = label.name.lower()
    cells = table.sample(column)
    if label.role in ("case", "state", "timezone", "crs", "corner") or name in ("no", "dl"):
        # Codes, counts and limits are whole or steady.
        has_fractions = any(is_reading(cell) and not cell.isdigit() for cell in cells)
        return has_fractions and not is_text(cells) and len(set(cells)) > max(len(cells) / 2, 1)
    if label.role not in ("x", "y", "z", "other", "time") or is_other_unit(label.units or ""):
        return False
    names_a_post = len(label.name) == 1 or name.partition(" (")[0] in ("east", "north")
    return names_a_post and not is_text(cells)


def _statistic_columns(table: Table, columns: list[int]) -> set[int]:
    """A_max beside A or A_avg, and a column for the mean or the total of all sensors."""
    stems: Counter[str] = Counter()
    matches = {}
    for k in columns:
        text = " ".join(table.labels[k].words)
        if text[-1:].isalpha() and (match := _STATISTIC.fullmatch(text)):
            matches[k] = match
            stems[match[1]] += 1
        else:
            stems[text] += 1
    found = set()
    for k, match in matches.items():
        stem, statistic = match.groups()
        if not stem or (stems[stem] > 1 and statistic not in ("mean", "avg", "average")):
            found.add(k)
    return found


def _may_name_a_sensor(label: Label, is_aside: bool) -> bool:
    """Whether only one word speaks against a sensor, as in "Tank battery" or "Max"."""
    if is_aside and len(label.words) == 1 and _STATISTIC.fullmatch(label.words[0]):
        return True
    return label.doubtful and label.role == "other"


def _placeless_columns(table: Table, columns: list[int], gases: Collection[int]) -> list[int]:
    """The columns whose headings say what is measured, and not where: CH4_dry, or Value."""
    found = []
    for k in columns:
        label = table.labels[k]
        says_readings = label.role == "concentration" and label.rank < 2 and len(label.name) > 3
        if (k in gases or says_readings) and not place_words(label):
            found.append(k)
    return found


def _doubtful_sensors(table: Table, columns: list[int], gases: Collection[int]) -> list[int]:
    """The columns whose values or units set them apart from those that are plainly sensors."""
    labels = table.labels
    stated = [k for k in columns if k in gases or _is_concentration(labels[k])]
    plain = stated or [
        k for k in columns if not (labels[k].doubtful or labels[k].units or _is_signal(labels[k]))
    ]
    found = _unlike_columns(table, plain, columns)
    inlets = [k for k in columns if labels[k].role == "inlet"]
    found += [k for k in inlets if are_counts(table.sample(k), digits=2)]
    if stated:
        found += [k for k in columns if labels[k].units == "%" and k not in stated]
    return found


def _is_concentration(label: Label) -> bool:
    """A percentage may be of anything."""
    return bool(label.units and label.units != "%" and concentration_units(label.units))


def _is_signal(label: Label) -> bool:
    return _SIGNAL.search(f"({label.units})" if label.units else label.name) is not None


def _unlike_columns(table: Table, sensors: list[int], columns: list[int]) -> list[int]:
    """Those of `columns` whose values lie far above or below those of all the `sensors`."""
    others = sorted(set(columns) - set(sensors))
    if not others:
        return []
    usual = [value for k in sensors for value in _positive_sample(table, k)]
    if not usual:
        return []
    low = min(usual) / _ALIKE
    high = max(usual) * _ALIKE
    samples = {k: _positive_sample(table, k) for k in others}
    return [k for k, values in samples.items() if values and not low <= np.median(values) <= high]


def _positive_sample(table: Table, column: int) -> list[float]:
    mark = "," if table.decimal_marks == {","} else "."
    values = (parse_number(folded(cell), mark) for cell in table.sample(column))
    return [value for value in values if value is not None and value > 0]


# What a survey knows from elsewhere: its gas, and its sensors' names.


def of_one_gas(table: Table, gas: str | None) -> Table:
    """Without the rows and columns of other gases. Of one gas's columns, the dry one is kept."""
    wanted = formula(gas)
    if wanted is None:
        return table
    for column in table.with_role("case"):
        cells, which = table.distinct(column)
        if any(found := [formula(cell) for cell in cells]):
            if wanted not in found:
                raise InputError(f"it holds {join_names(cells)}, and no {gas}")
            table = table.rows(np.array([name == wanted for name in found])[which])
            table.assign([column], "other")
    if "concentration" in table.options.headings or table.options.sensor_names is not None:
        return table
    paired = companions(table)
    numeric = [k for k in table.unused() if k not in paired and _may_be_readings(table, k)]
    gases = gases_in(table.labels, numeric, known=len(wanted) < 3 or table.format.closed)
    aside = [k for k, name in gases.items() if name != wanted]
    if aside and len(aside) == len(numeric):
        raise InputError(
            f"it holds {table.listing(aside)}, and no {gas}: name its column with "
            f"{table.options.ask('column')}"
        )
    if rivals := [k for k in _placeless_columns(table, numeric, gases) if gases.get(k) == wanted]:
        best = min(rivals, key=lambda k: _gas_column_rank(table.labels[k]))
        aside += [k for k in rivals if k != best]
        table.notes.append(f"{gas} is the column {table.labels[best].text}")
        table.assign([best], "concentration")
    aside += [k for k, (owner, _) in paired.items() if owner in aside]
    table.assign(aside, "other gas")
    return table


def _gas_column_rank(label: Label) -> tuple[bool, bool, bool, int]:
    """The least wins: dry, then averaged, then a fraction, then the shortest name."""
    by_volume = (label.units or "").endswith("m3")
    return not is_dry(label), label.statistic == "smp", by_volume, len(label.name)


class KnownSensors:
    """Known names, found under another case or punctuation, or beside a gas: A1 in "CH4_a-01"."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [str(name) for name in names]
        keys = [_name_key(words(label_text(name))) for name in self.names]
        counts = Counter(keys)
        self._exact = set(self.names)
        self._by_key = {
            key: name for key, name in zip(keys, self.names, strict=True) if counts[key] == 1
        }

    def find(self, name: str) -> str | None:
        """The known name that `name` stands for."""
        if not self.names:
            return None
        if name in self._exact:
            return name
        label = Label(name, label_text(name), None, None, 0)
        by_all_words = self._by_key.get(_name_key(label.words))
        return by_all_words or self._by_key.get(_name_key(place_words(label)))

    def respelt(self, names: list[str]) -> list[str]:
        """Each name as it is known, unless two would become one."""
        found = [self.find(name) or name for name in names]
        counts = Counter(found)
        return [new if counts[new] == 1 else old for old, new in zip(names, found, strict=True)]


def _name_key(parts: list[str]) -> str:
    """The words of a name, joined and without leading zeros: "a1" for A-01."""
    runs = re.findall(r"\d+|\D+", " ".join(parts))
    return "".join(run.lstrip("0") or "0" for run in runs).replace(" ", "")


def _columns_headed_by(table: Table, known: KnownSensors) -> list[int]:
    """The columns whose headings are known sensors; another gas's only if spelt exactly so."""
    found = []
    for k in table.unused():
        label = table.labels[k]
        if (label.role != "other gas" or label.name in known.names) and known.find(label.name):
            found.append(k)
    return found


def _column_listing(
    table: Table, known: KnownSensors, usual: int | None, guess: bool
) -> int | None:
    """The column that holds mostly known names; under an unknown heading only by `guess`."""
    roles = ("sensor", "inlet", "case", None) if guess else ("sensor",)
    columns = [k for k in table.unused() if table.labels[k].role in roles]
    for column in sorted(columns, key=lambda k: k != usual):
        cells = set(table.sample(column))
        matched = sum(known.find(cell) is not None for cell in cells)
        enough = 1 if column == usual else max(len(cells) / 2, min(len(known.names), 2), 1)
        if matched >= enough:
            return column
    return None


def _with_like_columns(table: Table, headed: list[int]) -> list[int]:
    """The known sensors' columns, and any others that look like them."""
    weather = (
        k for k, label in enumerate(table.labels) if weather_meaning(label.text, label.units)
    )
    taken = {*companions(table), *weather} - set(headed)
    columns = _possible_sensors(table, [k for k in table.unused() if k not in taken])
    if unlike := _unlike_columns(table, headed, columns):
        warn(
            f"the columns {table.listing(unlike)} are left out: they name no known sensor, and are "
            f"unlike the rest; list the sensors with {table.options.ask('sensor_names')}"
        )
    return sorted({*headed, *columns} - set(unlike))

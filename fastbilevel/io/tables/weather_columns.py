"""The weather in a table, in SI units and degrees."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.times import Times
from fastbilevel.io.tables.cells import folded, si_scale
from fastbilevel.io.tables.clock import read_times
from fastbilevel.io.tables.headings import (
    INDIRECT_WIND,
    QUANTITIES,
    WIND,
    heading_height,
    parse_heading,
)
from fastbilevel.io.tables.numbers import Flags, NumberReader
from fastbilevel.io.tables.opening import TableLike, opened
from fastbilevel.io.tables.places import Sensors, sensors_in
from fastbilevel.io.tables.roles import find_weather_columns
from fastbilevel.io.tables.statements import ColumnUnits
from fastbilevel.io.tables.table import Table

# Headings that carry our units: our own names, and the symbols of turbulence however written.
_OWN_HEADINGS = re.compile(
    "|".join(QUANTITIES) + r"|L|(?i:u\*|ustar|z0|(roughness|obukhov).?length|sigma.?(theta|phi))"
)
_OUR_UNITS = {"angle": "deg", "speed": "m/s", "length": "m"}
# Air at the ground lies in these ranges, which so tell a unit that is not stated.
_BY_SIZE = {"temperature": ("K", "degC", "degF"), "pressure": ("Pa", "hPa", "kPa", "atm")}
_USUAL = {"temperature": (180, 340), "pressure": (45e3, 111.5e3)}
_HOTTEST = 328.15  # K; more than 55 is in Fahrenheit
_POSSIBLE = {
    **dict.fromkeys(("wind_from", "wind_to"), (-360, 720)),  # some vanes count on past north
    **dict.fromkeys(("wind_east", "wind_north", "wind_west"), (-90, 90)),
    "wind_speed": (0, 90),
    "temperature": (170, 345),
    "pressure": (30e3, 115e3),
}
_GAP_CODES = (99, 99.9, 99.99, 990, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999)
_GAP_MARKS = ("calm", "vrb", "var", "variable", "m", "mm", "/", "//", "///", "////", "***")
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_NEUTRAL = 1e20  # for an infinite Obukhov length, which the number reader would refuse
_IN_WORDS = {
    "angle": {point: str(22.5 * k) for k, point in enumerate(_COMPASS.split())}
    | {"north": "0", "east": "90", "south": "180", "west": "270"},
    "wind_speed": {"calm": "0"},
    "obukhov_length": dict.fromkeys(
        ("inf", "+inf", "-inf", "infinity", "-infinity"), f"{_NEUTRAL:.0e}"
    ),
}
_SONIC_FLAG = re.compile(r"(?i)(?=.*diag)(diag(nostics?)?|.*(sonic|csat|anem).*)")
_GILL_GOOD_CODES = (0, 10, 11)
_ENOUGH_DIRECTIONS = 10  # that all lie under 2 pi only if they are radians


@dataclass(frozen=True)
class WeatherTable:
    """Each sample's start and quantities, with NaN in the gaps; `notes` say how they were read."""

    times: Times
    columns: dict[str, NDArray[Any]]
    notes: list[str]


def read_weather(source: TableLike, **options: Any) -> WeatherTable:
    """A series of weather, with at least the wind. `options` are those of `read_readings`."""
    with opened(source, "weather", options) as table:
        opening_notes = len(table.notes)
        table = _without_faulty_rows(table)
        reader = WeatherReader(table)
        if lacking := [name for name in WIND if not reader.has(name)]:
            raise InputError(
                f"it has no column {' or '.join(lacking)} among {table.listing()}: name "
                f"{'them' if len(lacking) > 1 else 'it'} with {table.ask_for(*lacking)}"
            )
        found = reader.read_all()
        masts = table.first_with_role("sensor")
        times = read_times(table, reader.wind_columns, masts)
        if masts is not None:
            _warn_of_several_masts(table, masts)
    notes = [table.format.name] if table.format.name else []
    for column, use in table.used.items():
        name, _, in_units = use.partition(" ")
        if name in QUANTITIES:
            notes.append(f"{name} is the column {table.labels[column].text} {in_units}".strip())
    notes += table.notes[opening_notes:]
    timed = ~np.isnat(times.values)
    columns = {name: values[timed] for name, values in found.items()}
    return WeatherTable(times.take(timed), columns, notes)


def read_sensors_and_weather(
    source: TableLike, wanted: Iterable[str], **options: Any
) -> tuple[Sensors, dict[str, Any]]:
    """The sensors, and for each the `wanted` weather, as the plume models take them."""
    with opened(source, "readings", options) as table:
        sensors, table, sensor = sensors_in(table)
        reader = WeatherReader(table)
        found = {}
        for name in wanted:
            if not reader.has(name):
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"it has no column {name}: add one, or give {flag}")
            found[name] = reader.read(name)[np.argsort(sensor), None]
        if found and len(sensors) < len(sensor):
            raise InputError(
                "a sensor is on several rows: with weather in the table each row is a "
                "reading, and needs its own name, such as A-1200 and A-1210"
            )
    return record_input_files(sensors, source), found


def _without_faulty_rows(table: Table) -> Table:
    """Without the rows that a flag marks as bad, or for which a sonic's diagnostic is not 0."""
    if not table.format.closed:
        for k in table.with_role("flag", table.used):
            table = table.rows(~Flags(table, k).rejected)
    if "flag" in table.named:
        return table
    for k in table.unused():
        heading = table.labels[k].text
        if _SONIC_FLAG.fullmatch(heading) and not re.search("(?i)tot|avg", heading):
            codes = NumberReader(table, optional=True).readings([k]).detected()
            good_codes = _GILL_GOOD_CODES if "anem" in heading.lower() else (0,)
            if (is_good := np.isin(codes, good_codes)).any():
                table.used[k] = "flag"
                table = table.rows(is_good | np.isnan(codes), f"{heading} marks a fault")
    return table


def _warn_of_several_masts(table: Table, column: int) -> None:
    names, _ = table.distinct(column)
    if 1 < len(names) <= len(table.cells) / 2:
        heading = table.labels[column].text
        warn(
            f"the winds of {heading} = {join_names(names, most=4)} are averaged together; for "
            f"one mast, give {table.options.ask('where', {heading: names[0]})}"
        )


class WeatherReader:
    """Reads each quantity, as one value a row. The wind was read from `wind_columns`."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._columns = find_weather_columns(table)
        self._values: dict[int, NDArray[Any]] = {}
        self.wind_columns: list[int] = []

    def has(self, name: str) -> bool:
        """Whether there is a column of it, or for the wind of what else describes it."""
        present = {quantity for quantity, columns in self._columns.items() if columns}
        if "wind_north" in present and not present.isdisjoint(("wind_east", "wind_west")):
            present.update(WIND)
        return name in present or (name == "wind_from" and "wind_to" in present)

    def read_all(self) -> dict[str, NDArray[Any]]:
        """The wind, and whatever else can be read."""
        table = self._table
        found = {name: self.read(name) for name in WIND if self.has(name)}
        self.wind_columns = list(self._values)
        for name in QUANTITIES:
            if name not in (*WIND, *INDIRECT_WIND) and (columns := self._columns.get(name)):
                with table.optional(f"the {name} in {table.column_name(columns[0])} is"):
                    found[name] = self._read_column(name, columns[0], optional=True)
                    if len(columns) > 1:
                        warn(
                            f"of {table.listing(columns)}, the first is taken as the {name}; pick "
                            f"one with {table.ask_for(name)}"
                        )
        if {"wind_from", "sigma_theta"} <= found.keys():
            # A logger that gets no number from its vane stores 0 for the direction and its spread.
            dead = (found["wind_from"] == 0) & (found["sigma_theta"] == 0)
            found["wind_from"][dead] = np.nan
            if dead.any():
                table.notes.append(f"{dead.sum()} directions of 0 with no spread are a dead vane")
        speed_heading = table.labels[self.wind_columns[-1]].text if self.wind_columns else ""
        height = heading_height(speed_heading) or table.format.wind_height
        if height and "wind_height" not in found:
            table.notes.append(f"wind_height is {height:g} m, as the speed's heading says")
            found["wind_height"] = np.full(len(table.cells), height)
        return found

    def read(self, name: str) -> NDArray[Any]:
        """A quantity that the table `has`, and that cannot be done without."""
        table = self._table
        if columns := self._columns.get(name):
            if len(columns) > 1:
                option = table.options.ask("columns", {name: table.labels[columns[0]].text})
                raise InputError(
                    f"it needs just one column {name}, and has {table.listing(columns)}: pick one, "
                    f"as {option}"
                )
            return self._read_column(name, columns[0], optional=False)
        if name == "wind_from" and self._columns.get("wind_to"):
            return (self.read("wind_to") + 180) % 360
        across = "wind_west" if self._columns.get("wind_west") else "wind_east"
        if self._columns["wind_north"][0] not in self._values:
            self._warn_of_axes(across)
        east = -self.read(across) if across == "wind_west" else self.read(across)
        north = self.read("wind_north")
        if name == "wind_speed":
            return np.asarray(np.hypot(east, north))
        return np.asarray(np.degrees(np.arctan2(-east, -north)) % 360)

    def _warn_of_axes(self, across: str) -> None:
        table = self._table
        u = table.labels[self._columns[across][0]].text
        v = table.labels[self._columns["wind_north"][0]].text
        if "wind_north" not in table.named and not re.search("(?i)north|meridional", v):
            warn(
                f"{u} and {v} are taken to point east and north, as a sonic's own axes may not; "
                f"name them, as {table.options.ask('columns', {'wind_east': u, 'wind_north': v})}"
                f", or for a Gill sonic with its mark to the north as wind_north={u}, wind_west={v}"
            )

    def _read_column(self, name: str, column: int, optional: bool) -> NDArray[Any]:
        """In SI units or degrees, with NaN for what is impossible; a stability class as text."""
        table = self._table
        kind = QUANTITIES[name][0]
        if column in self._values:
            return self._values[column]
        if not kind:
            table.used[column] = name
            return np.array(table.cells[:, column].tolist())
        units = ColumnUnits(table, column, name, kind)
        written = self._written_numbers(name, column, optional)
        if None in units.units and not np.isnan(written).all():
            units.assume(
                *self._guess_units(name, column, written[~np.isnan(written)], units.option)
            )
        values = units.to_si(written)
        low, high = _POSSIBLE.get(name, (-np.inf, np.inf))
        impossible = (values < low) | (values > high)
        if kind == "angle" and not (values[written > -99] < 0).any():
            impossible |= np.isin(-written, _GAP_CODES)
        coded = np.isin(np.abs(written), _GAP_CODES) & ~impossible.all()
        unexplained = impossible & ~coded if table.format.name else impossible
        if unexplained.any():
            row = int(np.argmax(unexplained))
            heading = table.labels[column].text
            fault = f"{written[row]:g} on {table.row_name(row)} is no possible {heading}"
            if not (optional or coded[impossible].all()):
                raise InputError(
                    f"{fault}: if it marks a gap, give it as {table.options.ask('missing')}; if "
                    f"the unit is wrong, give {units.option}"
                )
            warn(f"{fault}, and such values are taken as gaps")
        self._values[column] = np.where(impossible, np.nan, values)
        return self._values[column]

    def _written_numbers(self, name: str, column: int, optional: bool) -> Floats:
        """In the column's own unit, with words such as NNW as numbers, and under its flags."""
        table = self._table
        spelt = _IN_WORDS.get("angle" if name in ("wind_from", "wind_to") else name)
        if spelt and np.strings.isalpha(np.strings.lstrip(table.cells[:, column], "+-")).any():
            table.rewrite(column, lambda cell: spelt.get(folded(cell), cell))
        numbers = NumberReader(table, optional, _GAP_MARKS).readings([column])
        heading = table.labels[column].name
        for k, label in enumerate(table.labels):
            suffix = label.name[len(heading) :]
            if label.name.startswith(heading) and parse_heading(suffix).role == "flag":
                Flags(table, k).apply(numbers, [0])
        values = numbers.detected()  # ND read as 0 would be a north wind
        return np.where(values == _NEUTRAL, np.inf, values)

    def _guess_units(self, name: str, column: int, known: Floats, option: str) -> tuple[str, bool]:
        """The unit of a column that states none, and whether that is sure.

        `known` are its numbers as they are written, without the gaps.
        """
        table = self._table
        kind = QUANTITIES[name][0]
        heading = table.labels[column].text
        of_format = table.format_units(column, name)
        units = of_format or _OUR_UNITS.get(kind, "")
        sure = _OWN_HEADINGS.fullmatch(heading) is not None
        if kind in _BY_SIZE:
            plain = known[~np.isin(known, _GAP_CODES)]
            middle = np.median(plain if plain.size else known)
            suitable = [text for text in (units, *_BY_SIZE[kind]) if _is_usual(middle, text, kind)]
            if not suitable:
                raise InputError(f"its unit, at about {middle:.4g}, cannot be told: give {option}")
            units = suitable[0]
            # Celsius may be Fahrenheit, and hPa may be mmHg.
            doubtful = units == "degC" or (units == "hPa" and middle < 800)
            sure = units != "degF" and (sure or not doubtful)
        elif name in ("wind_from", "wind_to"):
            if np.abs(known).max() <= 6.3 and len(np.unique(known)) >= _ENOUGH_DIRECTIONS:
                raise InputError(f"its {heading} stays under 2 pi, as if in radians: give {option}")
            sure = sure or known[known < 400].max(initial=0) > 36  # so in no tens of degrees
        return units, sure or (units == of_format and not table.format.guess)


def _is_usual(value: float, units: str, kind: str) -> bool:
    """Whether air at the ground may have this temperature or pressure."""
    scale = si_scale(units, kind)
    if scale is None:
        return False
    factor, offset = scale
    low, high = _USUAL[kind]
    return bool(low <= value * factor + offset <= (_HOTTEST if offset else high))

"""The weather in a table, under its usual headings, in SI units and degrees."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.times import Times
from fastbilevel.io.tables.cells import folded
from fastbilevel.io.tables.flags import Flags
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.headings.weather import QUANTITIES, Meaning, weather_meaning
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.opening import TableLike, naming_errors, open_table
from fastbilevel.io.tables.options import Options, option
from fastbilevel.io.tables.reading_files import Sensors, sensors_in
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import read_times, time_columns

# Air at the ground lies in these ranges, which so tell a unit that is not stated.
_RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "temperature": {"K": (180, 340), "degC": (-70, 55)},
    "pressure": {"Pa": (45e3, 110e3), "hPa": (450, 1100), "kPa": (45, 110), "atm": (0.45, 1.1)},
}
_POSSIBLE = {
    **dict.fromkeys(("wind_from", "wind_to"), (-360, 720)),  # some vanes count on past north
    "wind_speed": (0, 90),
    "temperature": (170, 345),
    "pressure": (30e3, 115e3),
}
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_NO_DIRECTION = ("calm", "vrb", "var", "variable")
_ENOUGH_DIRECTIONS = 10  # that all lie under 2 pi only if they are radians


@dataclass(frozen=True)
class WeatherTable:
    """The quantities that a table holds, with NaN in the gaps; `notes` say how they were read."""

    times: Times
    columns: dict[str, NDArray[Any]]
    notes: list[str]


def read_weather(source: TableLike, **options: Any) -> WeatherTable:
    """A series of weather, which holds at least the wind's direction and speed."""
    chosen = Options(**options)
    with naming_errors(source):
        table = open_table(source, chosen, r"weather|wind|\bmet(eo\w*)?\b")
        for column in () if table.declared else table.with_role("flag"):
            table = table.rows(~Flags(table, column).rejected)
            if not len(table.cells):
                raise InputError(f"every row is marked as bad by {table.listing([column])}")
        clock = time_columns(table)
        times = read_times(table, chosen, clock)
        reader = _WeatherReader(table, chosen, clock)
        found = reader.read_all()
        for name in ("wind_from", "wind_speed"):
            if name not in found:
                raise InputError(f"it has no column {name}; there are {table.listing()}")
        for column in table.with_role("sensor"):
            if 1 < len(masts := table.distinct(column)[0]) <= len(table.cells) / 2:
                heading = table.labels[column].text
                warn(
                    f"the winds of {heading} = {join_names(masts, most=4)} are averaged together; "
                    "for one mast, give only its rows"
                )
    return WeatherTable(times, found, reader.notes)


def read_sensors_and_weather(
    source: TableLike, wanted: Iterable[str], **options: Any
) -> tuple[Sensors, dict[str, Any]]:
    """The sensors, and for each the `wanted` weather, as the plume models take them."""
    chosen = Options(**options)
    with naming_errors(source):
        sensors, table, sensor = sensors_in(source, open_table(source, chosen), chosen)
        table, sensor = table.rows(sensor >= 0), sensor[sensor >= 0]
        reader, found = _WeatherReader(table, chosen, []), {}
        for name in wanted:
            if (values := reader.read(name)) is None:
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"it has no column {name}: add one, or give {flag}")
            found[name] = values[np.argsort(sensor), None]
        if found and len(sensors) < len(sensor):
            raise InputError(
                "a sensor is on several rows: with weather in the table each row is a "
                "reading, and needs its own name, such as A-1200 and A-1210"
            )
    return sensors, found


def weather_notes(table: Table, options: Options) -> list[str]:
    """Which column each quantity is read from, and in what unit."""
    reader = _WeatherReader(table, options, time_columns(table))
    reader.read_all()
    return reader.notes


_INDIRECT = ("wind_to", "wind_east", "wind_north")


class _WeatherReader:
    def __init__(self, table: Table, options: Options, taken: list[int]) -> None:
        self.table, self.notes = table, list[str]()
        marks = [*(options.missing or ()), *_NO_DIRECTION]
        self._options = replace(options, missing=marks)
        self._found: dict[str, dict[int, Meaning]] = {}
        self._height: float | None = None
        for k, item in enumerate(table.labels):
            if k not in taken and (meant := weather_meaning(item.text, item.units)):
                self._found.setdefault(meant.name, {})[k] = meant

    def read_all(self) -> dict[str, NDArray[Any]]:
        found = {name: self.read(name) for name in QUANTITIES if name not in _INDIRECT}
        if found["wind_height"] is None and self._height:
            self.notes.append(f"wind_height is {self._height:g} m, as the speed's heading says")
            found["wind_height"] = np.full(len(self.table.cells), self._height)
        return {name: values for name, values in found.items() if values is not None}

    def read(self, name: str) -> NDArray[Any] | None:
        """A quantity from its own column, or for the wind from what else describes it."""
        values = self._column(name)
        if values is not None or name not in ("wind_from", "wind_speed"):
            return values
        if name == "wind_from" and (towards := self._column("wind_to")) is not None:
            return (towards + 180) % 360
        if not {"wind_east", "wind_north"} <= self._found.keys():
            return None
        east, north = self._column("wind_east"), self._column("wind_north")
        assert east is not None
        assert north is not None
        if name == "wind_speed":
            return np.asarray(np.hypot(east, north))
        return np.asarray(np.degrees(np.arctan2(-east, -north)) % 360)

    def _column(self, name: str) -> NDArray[Any] | None:
        if name not in self._found:
            return None
        found = self._found[name]
        best = min(meant.rank for meant in found.values())
        column, *others = (k for k, meant in found.items() if meant.rank == best)
        if others:
            raise InputError(
                f"it needs just one column {name}, and has "
                f"{self.table.listing([column, *others])}: call the one to use {name}"
            )
        units = found[column].units
        if name == "wind_speed":
            self._height = found[column].height
        self.table.require(column)
        heading, kind = self.table.labels[column].text, QUANTITIES[name][0]
        if not kind:
            return np.array(self.table.cells[:, column].tolist())
        values = self._numbers(name, column)
        if np.isnan(values).all():
            return values
        told = units or _units_by_size(name, heading, values)
        scale = si_scale(told, kind) if told else (1.0, 0.0)
        if scale is None:
            raise InputError(
                f"its column {heading} is in {units}, which is no known unit of {kind}"
            )
        how = f" in {told}" * bool(told) + ", to judge by its size" * (told != units)
        if (note := f"{name} is the column {heading}{how}") not in self.notes:
            self.notes.append(note)
        values = values * scale[0] + scale[1]
        low, high = _POSSIBLE.get(name, (-np.inf, np.inf))
        for row in np.flatnonzero((values < low) | (values > high))[:1]:
            raise InputError(
                f"{self.table.cells[row, column]} on {self.table.place(row)} is no possible "
                f"{heading}: if it marks a gap, give it as {option('missing')}"
            )
        return values

    def _numbers(self, name: str, column: int) -> Floats:
        table, cells = self.table, self.table.cells[:, column]
        spelt: dict[str, str] = {}
        if name == "obukhov_length":  # neutral air; the number reader takes no infinity
            spelt = {sign + inf: "1e20" for sign in ("", "+", "-") for inf in ("inf", "infinity")}
        elif name in ("wind_from", "wind_to"):
            spelt = {point: str(22.5 * k) for k, point in enumerate(_COMPASS.split())}
        elif name == "wind_speed":
            spelt = {"calm": "0"}
        lettered = np.strings.isalpha(np.strings.lstrip(cells, "+-"))
        if spelt and lettered.any():
            table = replace(table, cells=table.cells.copy())
            words = cells[lettered].tolist()
            table.cells[:, column][lettered] = [spelt.get(folded(word), word) for word in words]
        numbers = NumberReader(table, self._options.decimal, self._options.missing).readings(
            [column]
        )
        heading = table.labels[column].name
        for k, item in enumerate(table.labels):
            if item.name.startswith(heading) and label(item.name[len(heading) :]).role == "flag":
                Flags(table, k).apply(numbers, slice(None))
        # A mark such as ND is a gap here: read as 0 it would be a north wind.
        values = np.where(numbers.undetected, np.nan, numbers.values)[:, 0]
        return np.where(values == 1e20, np.inf, values)


def _units_by_size(name: str, heading: str, values: Floats) -> str | None:
    """The unit of a column that states none, where that is not simply SI or degrees."""
    known = values[~np.isnan(values)]
    small = name in ("wind_from", "wind_to") and np.abs(known).max() <= 6.3
    if small and len(np.unique(known)) >= _ENOUGH_DIRECTIONS:
        raise InputError(
            f"its {heading} never exceeds 2 pi, and so seems to be in radians: give compass "
            "degrees, or state the unit, as 'wind_from (rad)' or 'wind_from (deg)'"
        )
    if name not in _RANGES:
        return None
    middle = np.median(known)
    for units, (low, high) in _RANGES[name].items():
        if low <= middle <= high:
            return units
    raise InputError(
        f"the unit of its {heading}, about {middle:.4g}, cannot be told: state it in the heading, "
        f"as '{name} ({next(iter(_RANGES[name]))})'"
    )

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
from fastbilevel.io.tables.cells import folded
from fastbilevel.io.tables.clock import read_times
from fastbilevel.io.tables.flags import Flags
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.headings.weather import QUANTITIES, heading_height, weather_meaning
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.opening import TableLike, opened
from fastbilevel.io.tables.reading_files import Sensors, sensors_in
from fastbilevel.io.tables.statements import ColumnUnits
from fastbilevel.io.tables.table import Table

_WIND = ("wind_from", "wind_speed")
_INDIRECT = ("wind_to", "wind_east", "wind_north", "wind_west")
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
_IN_WORDS = {
    "angle": {point: str(22.5 * k) for k, point in enumerate(_COMPASS.split())}
    | {"north": "0", "east": "90", "south": "180", "west": "270"},
    "wind_speed": {"calm": "0"},
    # Neutral air; the number reader takes no infinity.
    "obukhov_length": dict.fromkeys(("inf", "+inf", "-inf", "infinity", "-infinity"), "1e20"),
}
# Of several columns for one quantity, the first of these wins: means, and at last single samples.
_STATISTICS = ("(?<!_u)_wvt", "wv[tc]", r"avg|ave\b|average|mean", "^(?!.*(smp|inst|max))", "")
_SONIC_FLAG = re.compile(r"(?i)(?=.*diag)(diag(nostics?)?|.*(sonic|csat|anem).*)")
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
        opening = len(table.notes)
        table = _sound_rows(table)
        reader = WeatherReader(table)
        if lacking := [name for name in _WIND if not reader.has(name)]:
            raise InputError(
                f"it has no column {' or '.join(lacking)} among {table.listing()}: name "
                f"{'them' if lacking[1:] else 'it'} with {table.ask_for(*lacking)}"
            )
        found = reader.read_all()
        masts = next(iter(table.with_role("sensor")), None)
        times = read_times(table, reader.wind_columns, masts)
        if masts is not None and 1 < len(names := table.distinct(masts)[0]) <= len(table.cells) / 2:
            heading = table.labels[masts].text
            warn(
                f"the winds of {heading} = {join_names(names, most=4)} are averaged together; for "
                f"one mast, give {table.options.ask('where', {heading: names[0]})}"
            )
    timed = ~np.isnat(times.values)
    served = ((use.partition(" "), table.labels[k].text) for k, use in table.used.items())
    notes = [
        f"{name} is the column {heading} {units}".strip()
        for (name, _, units), heading in served
        if name in QUANTITIES
    ]
    notes = [*filter(None, [table.format.name]), *notes, *table.notes[opening:]]
    return WeatherTable(times.take(timed), {k: v[timed] for k, v in found.items()}, notes)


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


def _sound_rows(table: Table) -> Table:
    """Without the rows that a flag marks as bad, or for which a sonic's diagnostic is not 0."""
    for k in () if table.format.closed else table.with_role("flag", table.used):
        table = table.rows(~Flags(table, k).rejected)
    for k in table.unused() if "flag" not in table.named else ():
        heading = table.labels[k].text
        if _SONIC_FLAG.fullmatch(heading) and not re.search("(?i)tot|avg", heading):
            codes = NumberReader(table, optional=True).readings([k]).detected()
            good = (0, 10, 11) if "anem" in heading.lower() else (0,)  # as Gill's sonics count
            if (sound := np.isin(codes, good)).any():
                table.used[k] = "flag"
                table = table.rows(sound | np.isnan(codes), f"{heading} marks a fault")
    return table


def _best_columns(table: Table) -> dict[str, list[int]]:
    """For each quantity, the columns that are named for it, or else those that suit it best."""
    ranks: dict[str, dict[int, tuple[int, ...]]] = {}
    taken = {*table.unit_columns, *(k for columns in table.named.values() for k in columns)}
    has_other_wind = not table.named.keys().isdisjoint(_INDIRECT)
    ours = {item.text for item in table.labels}
    for k in table.unused():
        item = table.labels[k]
        meant = None if k in taken else weather_meaning(item.text, item.units)
        if meant and not (has_other_wind and meant.name in _WIND):
            text = f"{item.text} {item.statistic or ''}".lower()
            statistic = next(n for n, own in enumerate(_STATISTICS) if re.search(own, text))
            beside_ours = meant.qualified and meant.name in ours
            rank = (meant.loose, beside_ours, statistic, meant.qualified)
            ranks.setdefault(meant.name, {})[k] = rank
    best = {name: [k for k in own if own[k] == min(own.values())] for name, own in ranks.items()}
    return best | {name: own for name, own in table.named.items() if name in QUANTITIES}


class WeatherReader:
    """Finds and reads each quantity. `wind_columns` are those that the wind was read from."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._read: dict[int, NDArray[Any]] = {}
        self.wind_columns: list[int] = []
        self._best = _best_columns(table)

    def has(self, name: str) -> bool:
        """Whether there is a column of it, or for the wind of what else describes it."""
        present = {name for name, columns in self._best.items() if columns}
        if "wind_north" in present and not present.isdisjoint(("wind_east", "wind_west")):
            present.update(_WIND)
        return name in present or (name == "wind_from" and "wind_to" in present)

    def read_all(self) -> dict[str, NDArray[Any]]:
        """The wind, and whatever else can be read."""
        table = self._table
        found = {name: self.read(name) for name in _WIND if self.has(name)}
        self.wind_columns = list(self._read)
        for name in QUANTITIES:
            if name not in (*_WIND, *_INDIRECT) and (own := self._best.get(name)):
                with table.optional(f"the {name} in {table.listing(own[:1])} is"):
                    found[name] = self._column(name, own[0], optional=True)
                    if own[1:]:
                        warn(
                            f"of {table.listing(own)}, the first is taken as the {name}; pick one "
                            f"with {table.ask_for(name)}"
                        )
        if {"wind_from", "sigma_theta"} <= found.keys():
            # A logger that gets no number from its vane stores 0 for the direction and its spread.
            dead = (found["wind_from"] == 0) & (found["sigma_theta"] == 0)
            found["wind_from"][dead] = np.nan
            if dead.any():
                table.notes.append(f"{dead.sum()} directions of 0 with no spread are a dead vane")
        speeds = (table.labels[k].text for k in self.wind_columns[-1:])
        height = heading_height("".join(speeds)) or table.format.wind_height
        if height and "wind_height" not in found:
            table.notes.append(f"wind_height is {height:g} m, as the speed's heading says")
            found["wind_height"] = np.full(len(table.cells), height)
        return found

    def read(self, name: str) -> NDArray[Any]:
        """A quantity that the table `has`, and that cannot be done without."""
        table = self._table
        if own := self._best.get(name):
            if own[1:]:
                raise InputError(
                    f"it needs just one column {name}, and has {table.listing(own)}: pick one, as "
                    f"{table.options.ask('columns', {name: table.labels[own[0]].text})}"
                )
            return self._column(name, own[0], optional=False)
        if name == "wind_from" and self._best.get("wind_to"):
            return (self.read("wind_to") + 180) % 360
        across = "wind_west" if self._best.get("wind_west") else "wind_east"
        if self._best["wind_north"][0] not in self._read:
            self._warn_of_axes(across)
        east = self.read(across) * (-1 if across == "wind_west" else 1)
        north = self.read("wind_north")
        if name == "wind_speed":
            return np.asarray(np.hypot(east, north))
        return np.asarray(np.degrees(np.arctan2(-east, -north)) % 360)

    def _warn_of_axes(self, across: str) -> None:
        table = self._table
        u, v = (table.labels[self._best[name][0]].text for name in (across, "wind_north"))
        if "wind_north" not in table.named and not re.search("(?i)north|meridional", v):
            warn(
                f"{u} and {v} are taken to point east and north, as a sonic's own axes may not; "
                f"name them, as {table.options.ask('columns', {'wind_east': u, 'wind_north': v})}"
                f", or for a Gill sonic with its mark to the north as wind_north={u}, wind_west={v}"
            )

    def _column(self, name: str, column: int, optional: bool) -> NDArray[Any]:
        table = self._table
        kind = QUANTITIES[name][0]
        if column in self._read:
            return self._read[column]
        if not kind:
            table.used[column] = name
            return np.array(table.cells[:, column].tolist())
        units = ColumnUnits(table, column, name, kind)
        written = self._numbers(name, column, optional)
        if None in units.units and not np.isnan(written).all():
            units.assume(*self._assumed(name, column, written[~np.isnan(written)], units.option))
        values = units.to_si(written)
        low, high = _POSSIBLE.get(name, (-np.inf, np.inf))
        impossible = (values < low) | (values > high)
        if kind == "angle" and not (values[written > -99] < 0).any():
            impossible |= np.isin(-written, _GAP_CODES)
        coded = np.isin(np.abs(written), _GAP_CODES) & ~impossible.all()
        unexplained = impossible & ~coded if table.format.name else impossible
        for row in np.flatnonzero(unexplained)[:1]:
            heading = table.labels[column].text
            fault = f"{written[row]:g} on {table.place(row)} is no possible {heading}"
            if not (optional or coded[impossible].all()):
                raise InputError(
                    f"{fault}: if it marks a gap, give it as {table.options.ask('missing')}; if "
                    f"the unit is wrong, give {units.option}"
                )
            warn(f"{fault}, and such values are taken as gaps")
        self._read[column] = np.where(impossible, np.nan, values)
        return self._read[column]

    def _numbers(self, name: str, column: int, optional: bool) -> Floats:
        table = self._table
        spelt = _IN_WORDS.get("angle" if name in ("wind_from", "wind_to") else name)
        if spelt and np.strings.isalpha(np.strings.lstrip(table.cells[:, column], "+-")).any():
            table.rewrite(column, lambda cell: spelt.get(folded(cell), cell))
        numbers = NumberReader(table, optional, _GAP_MARKS).readings([column])
        heading = table.labels[column].name
        for k, item in enumerate(table.labels):
            if item.name.startswith(heading) and label(item.name[len(heading) :]).role == "flag":
                Flags(table, k).apply(numbers, [0])
        values = numbers.detected()  # ND read as 0 would be a north wind
        return np.where(values == 1e20, np.inf, values)

    def _assumed(self, name: str, column: int, known: Floats, option: str) -> tuple[str, bool]:
        """The unit of a column that states none, and whether that is sure."""
        table = self._table
        kind = QUANTITIES[name][0]
        heading = table.labels[column].text
        of_format = table.format_units(column, name)
        units = of_format or _OUR_UNITS.get(kind, "")
        sure = _OWN_HEADINGS.fullmatch(heading) is not None
        if kind in _BY_SIZE:
            plain = known[~np.isin(known, _GAP_CODES)]
            middle = np.median(plain if plain.size else known)
            units = next((u for u in (units, *_BY_SIZE[kind]) if _is_usual(middle, u, kind)), "")
            if not units:
                raise InputError(f"its unit, at about {middle:.4g}, cannot be told: give {option}")
            # Celsius may be Fahrenheit, and hPa may be mmHg.
            doubtful = units == "degC" or (units == "hPa" and middle < 800)
            sure = units != "degF" and (sure or not doubtful)
        elif name in ("wind_from", "wind_to"):
            if np.abs(known).max() <= 6.3 and len(np.unique(known)) >= _ENOUGH_DIRECTIONS:
                raise InputError(f"its {heading} stays under 2 pi, as if in radians: give {option}")
            sure = sure or known[known < 400].max(initial=0) > 36  # so in no tens of degrees
        return units, sure or (units == of_format and not table.format.guess)


def _is_usual(value: float, units: str, kind: str) -> bool:
    factor, offset = si_scale(units, kind) or (np.nan, 0)
    low, high = _USUAL[kind]
    return bool(low <= value * factor + offset <= (_HOTTEST if offset else high))

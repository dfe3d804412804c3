"""The weather in a table, under its usual headings, in SI units and degrees."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.times import Times
from fastbilevel.io.tables.cells import folded
from fastbilevel.io.tables.headings import Label
from fastbilevel.io.tables.measures import si_scale
from fastbilevel.io.tables.numbers import NumberReader
from fastbilevel.io.tables.opening import TableLike, naming_errors, open_table
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.places import read_path_ends
from fastbilevel.io.tables.roles import name_column, sensor_of_each_row
from fastbilevel.io.tables.table import Table
from fastbilevel.io.tables.times.columns import read_times, time_columns

Floats = NDArray[np.float64]

# For each quantity its kind of unit, and its other headings without case or punctuation. Those
# of the second group count only where no column has one of the first.
_QUANTITIES = {
    "wind_from": (
        "angle",
        "winddirection winddir wd wdir wnddir windfromdirection winddirectionfrom windrichtung",
        "direction dir drct dd",
    ),
    "wind_to": ("angle", "windtowards windtoward windtodirection winddirectionto", ""),
    "wind_speed": (
        "speed",
        "ws wspd windspd wndspd windvelocity windvel windgeschwindigkeit",
        "speed spd ff wind",
    ),
    "wind_east": ("speed", "eastwardwind uwind windu ueast", "u"),
    "wind_north": ("speed", "northwardwind vwind windv vnorth", "v"),
    "friction_velocity": ("speed", "ustar u* ust", ""),
    "obukhov_length": ("length", "moninobukhovlength molength obukhov lmo mol", "l"),
    "roughness": ("length", "roughnesslength z0 zo", ""),
    "sigma_theta": (
        "angle",
        "sigtheta sigmawd wdsigma wdsd wdstd sdwd stdwd winddirsd winddirstd winddirectionsd "
        "winddirectionstd winddirsd1",
        "",
    ),
    "sigma_phi": ("angle", "sigphi", ""),
    **{f"sigma_{c}": ("speed", f"sig{c} {c}sigma {c}sd {c}std sd{c} std{c}", "") for c in "uvw"},
    "temperature": (
        "temperature",
        "airtemperature airtemp tair airt ta ambienttemperature temperatur lufttemperatur",
        "temp t",
    ),
    "pressure": (
        "pressure",
        "airpressure barometricpressure atmosphericpressure stationpressure ambientpressure "
        "pair bp baro luftdruck",
        "press pres pa p",
    ),
    "wind_height": ("length", "anemometerheight measurementheight zm zref", ""),
    "mixing_height": ("length", "boundarylayerheight pblh blh zi", ""),
    "stability": ("", "stabilityclass pasquill pasquillclass pgclass", ""),
}
_HEADINGS = {
    heading: (name, rank)
    for name, (_, usual, loose) in _QUANTITIES.items()
    for rank, group in enumerate([f"{name.replace('_', '')} {usual}", loose])
    for heading in group.split()
}
# Loggers add how a value was averaged, and at what height or by which instrument it was measured.
_QUALIFIER = re.compile(r"avg|ave|average|mean|smp|wvt|wvc|d1|s(?= wvt)|\d+m?|class")
_GREEK = str.maketrans({"\u03c3": "sigma", "\u03b8": "theta", "\u03c6": "phi", "\u2217": "*"})
# Air at the ground lies in these ranges, which so tell a unit that is not stated.
_RANGES = {
    "temperature": {"K": (180, 340), "degC": (-70, 55)},
    "pressure": {"Pa": (45e3, 110e3), "hPa": (450, 1100), "kPa": (45, 110), "atm": (0.45, 1.1)},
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
        table = open_table(source, chosen)
        clock = time_columns(table)
        times = read_times(table, chosen, clock)
        reader = _WeatherReader(table, chosen, clock)
        found = {name: reader.read(name) for name in _QUANTITIES if name not in _INDIRECT}
        for name in ("wind_from", "wind_speed"):
            if found[name] is None:
                raise InputError(f"it has no column {name}; there are {table.listing()}")
    return WeatherTable(times, {k: v for k, v in found.items() if v is not None}, reader.notes)


def weather_columns(source: TableLike, wanted: Iterable[str], **options: Any) -> dict[str, Any]:
    """The `wanted` columns, and `path_ends` if there are beams, as the plume models take them."""
    chosen = Options(**options)
    with naming_errors(source):
        table = open_table(source, chosen)
        reader, found = _WeatherReader(table, chosen, []), {}
        for name in wanted:
            if (values := reader.read(name)) is None:
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"it has no column {name}: add one, or give {flag}")
            found[name] = values
        if (ends := read_path_ends(table, chosen)) is not None:
            found["path_ends"] = ends
        if not found:
            return {}
        names, _ = sensor_of_each_row(table, name_column(table, chosen, []))
        if names is not None and len(names) < len(table.cells):
            raise InputError(
                "a sensor is on several rows: with weather or beams in the table each row is a "
                "reading, and needs its own name, such as A-1200 and A-1210"
            )
    if names is None:
        return {name: values.reshape(len(values), -1) for name, values in found.items()}
    rows = {name: k for k, name in enumerate(names) if name in (chosen.sensor_names or [name])}
    return {key: {name: values[k] for name, k in rows.items()} for key, values in found.items()}


_INDIRECT = ("wind_to", "wind_east", "wind_north")


class _WeatherReader:
    def __init__(self, table: Table, options: Options, taken: list[int]) -> None:
        self.table, self.notes = table, list[str]()
        marks = [*(options.missing or ()), *_NO_DIRECTION]
        self._options = replace(options, missing=marks)
        self._found: dict[str, list[tuple[int, int, str | None]]] = {}
        for k, item in enumerate(table.labels):
            if k not in taken and (meant := _meaning(item)):
                name, rank, units = meant
                self._found.setdefault(name, []).append((rank, k, units))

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
        best = min(rank for rank, _, _ in self._found[name])
        (column, units), *others = ((k, u) for rank, k, u in self._found[name] if rank == best)
        if others:
            listing = self.table.listing([column, *(k for k, _ in others)])
            raise InputError(
                f"it needs just one column {name}, and has {listing}: rename the others"
            )
        self.table.require(column)
        heading, kind = self.table.labels[column].text, _QUANTITIES[name][0]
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
        return values * scale[0] + scale[1]

    def _numbers(self, name: str, column: int) -> Floats:
        table, cells = self.table, self.table.cells[:, column]
        spelt: dict[str, str] = {}
        if name == "obukhov_length":  # neutral air; the number reader takes no infinity
            spelt = {sign + inf: "1e20" for sign in ("", "+", "-") for inf in ("inf", "infinity")}
        elif name in ("wind_from", "wind_to"):
            spelt = {point: str(22.5 * k) for k, point in enumerate(_COMPASS.split())}
        lettered = np.flatnonzero(np.strings.isalpha(np.strings.lstrip(cells, "+-")))
        if spelt and lettered.size:
            table = replace(table, cells=table.cells.copy())
            words = cells[lettered].tolist()
            table.cells[lettered, column] = [spelt.get(folded(word), word) for word in words]
        numbers = NumberReader(table, self._options.decimal, self._options.missing).readings(column)
        # A mark such as ND is a gap here: read as 0 it would be a north wind.
        values = np.where(numbers.undetected, np.nan, numbers.values)
        return np.where(values == 1e20, np.inf, values)


def _meaning(item: Label) -> tuple[str, int, str | None] | None:
    """The quantity under a heading, the heading's rank, and the units that it states."""
    text = unicodedata.normalize("NFKC", item.text.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    text, units = text.casefold().translate(_GREEK), item.units
    if bracket := re.fullmatch(r"(.+?)[ _]*[(\[](.*)[)\]]", text):
        text, units = bracket[1], units or bracket[2].strip("- ") or None
    parts = re.findall(r"[^\W_]+|[*°]", text)
    for count in range(len(parts), 0, -1):
        stem = "".join(parts[:count])
        stem, units = ("airt", units or "degC") if stem == "airtc" else (stem, units)
        if stem not in _HEADINGS:
            continue
        name, rank = _HEADINGS[stem]
        kind, rest = _QUANTITIES[name][0], parts[count:]
        for end in range(len(rest), -1, -1):
            suffix, after = "".join(rest[:end]), " ".join(rest[end:])
            stated = bool(kind and suffix and si_scale(suffix, kind))
            if (stated or not suffix) and not _QUALIFIER.sub("", after).strip():
                units = units or suffix or None
                if rank and units and si_scale(units, kind) is None:
                    return None  # "T (s)" is no temperature
                return name, 2 * rank + bool(after), units if kind else None
    return None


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

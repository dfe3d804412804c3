"""Where sensors and sites are: points, beams and areas, from a table, GeoJSON or KML."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.tables.clock import within_window
from fastbilevel.io.tables.coordinates import Track, middles_of_each, read_track, standing_positions
from fastbilevel.io.tables.layout import (
    name_column,
    select_sensors,
    sensor_of_each_row,
    warn_of_code_page,
)
from fastbilevel.io.tables.opening import TableLike, opened
from fastbilevel.io.tables.table import Indices, Table


@dataclass(frozen=True)
class NamedPlaces:
    """(x, y, z) in metres, or if `geographic` (longitude, latitude, z); NaN where not given.

    `ends` are the far ends of beams: NaN for a point, and None where all are points. `outlines`
    are the corners of areas, each as (corner, 2) or None; an area starts at their mean.
    """

    names: list[str]
    starts: Floats
    ends: Floats | None
    geographic: bool
    outlines: list[Floats | None] | None = None


class Sensors(Readings):
    """Names and positions, with NaN for every value. `ends` are as in `NamedPlaces`."""

    ends: Floats | None = None


def read_places(source: TableLike, **options: Any) -> NamedPlaces:
    """The names and places of sensors. `options` are those of `read_readings`."""
    with opened(source, "sensors", options) as table:
        places = places_in(table)
        if places.outlines:
            raise InputError("it holds areas, and a sensor is a point or a beam")
        return places


def read_sites(source: TableLike, in_metres: bool = False, **options: Any) -> NamedPlaces:
    """The points and areas where a source may be. Those with no names are numbered from 1.

    `in_metres` keeps x and y in their projection, for plumes that have no place on the Earth.
    """
    with opened(source, "sites", options) as table:
        return places_in(table, in_metres)


def read_sensors(path: TableLike, **options: Any) -> Sensors:
    """The sensors in a table that need hold no readings."""
    with opened(path, "readings", options) as table:
        return record_input_files(sensors_in(table)[0], path)


def places_in(table: Table, in_metres: bool = False) -> NamedPlaces:
    """The places in a table of sensors or sites, in which one name's rows may outline an area."""
    if "sensor" in table.options.headings:
        table.used.update(dict.fromkeys(table.named.get("sensor", ()), "sensor names"))
    track = read_track(table, in_metres)
    if track is None:
        raise InputError(
            f"it needs columns x and y, or latitude and longitude; there are {table.listing()}: "
            f"name them with {table.ask_for('x', 'y')}"
        )
    found, owner = sensor_of_each_row(table, _column_of_place_names(table, track))
    if found is None and table.options.holds == "sensors":
        raise InputError(
            f"no column of names is found among {table.listing()}: name it with "
            f"{table.ask_for('sensor')}"
        )
    warn_of_code_page(table, found)
    names = found or [str(k + 1) for k in owner]
    places = places_at_middles(track, names, owner)
    outlines: list[Floats | None] = [None] * len(names)
    for row, corners in enumerate(track.outlines):
        outlines[owner[row]] = corners
    for k in np.flatnonzero(_is_at_several_places(track, owner)).tolist():
        corners = _area_corners(table, track.starts[owner == k, :2], names[k])
        if corners is not None:
            outlines[k] = corners
            places.starts[k, :2] = corners.mean(axis=0)
    has_areas = any(corners is not None for corners in outlines)
    return replace(places, outlines=outlines) if has_areas else places


def sensors_in(table: Table) -> tuple[Sensors, Table, Indices]:
    """The sensors of a table of readings, as `read_readings` would give them.

    Also gives the table with only their rows, and the sensor of each of those rows.
    """
    track: Track | None
    if table.probes is not None:
        track = Track(table.probes)
        found = None
        sensor = np.arange(len(table.labels) - 1)
    else:
        column = name_column(table)
        if table.clock and table.options.window is not None:
            table = table.rows(within_window(table, (), column))
        found, sensor = sensor_of_each_row(table, column)
        track = read_track(table, in_metres=True)
    if track is None:
        raise InputError(
            f"it has no columns x, y and z among {table.listing()}: name them with "
            f"{table.ask_for('x', 'y', 'z')}"
        )
    selection = select_sensors(table, found, int(sensor.max()) + 1)
    order = selection.order
    positions = standing_positions(track.starts, sensor)[order]
    sensors = Sensors(np.full(len(order), np.nan), sensors=selection.names, positions=positions)
    sensors.ends = None if track.ends is None else standing_positions(track.ends, sensor)[order]
    new_index = selection.new_index[sensor]
    if table.probes is None:
        table = table.rows(new_index >= 0)
    return sensors, table, new_index[new_index >= 0]


def places_at_middles(track: Track, names: list[str], owner: Indices) -> NamedPlaces:
    """Each name at the middle of the range of its rows. `owner` is the name of each row."""
    starts, _ = middles_of_each(track.starts, owner, len(names))
    ends = None
    if track.ends is not None:
        ends, _ = middles_of_each(track.ends, owner, len(names))
    return NamedPlaces(names, starts, ends, track.geographic)


def _column_of_place_names(table: Table, track: Track) -> int | None:
    """For sites the column "site", unless its rows are points that another column names."""
    usual = name_column(table)
    if "sensor" in table.options.headings:
        return usual
    if usual is None and 0 in table.unused() and not table.format.name:
        return 0 if table.labels[0].role != "corner" else None
    for k, label in enumerate(table.labels):
        if table.options.holds == "sites" and label.name.casefold() == "site":
            cells, owner = table.distinct(k)
            is_one_site = table.with_role("corner") or not _is_at_several_places(track, owner).any()
            if is_one_site and "" not in cells:
                return k
            others = [n for n in table.unused() if table.labels[n].role == "sensor" and n != k]
            return usual if usual != k else next(iter(others), k)
    is_empty = usual is not None and not any(table.cells[:, usual].tolist())
    return None if is_empty else usual


def _is_at_several_places(track: Track, owner: Indices) -> NDArray[np.bool_]:
    """For each owner, whether its rows differ in their starts or their ends."""
    count = int(owner.max()) + 1
    _, differs = middles_of_each(track.starts, owner, count)
    if track.ends is not None:
        differs |= middles_of_each(track.ends, owner, count)[1]
    return differs


def _area_corners(table: Table, points: Floats, name: str) -> Floats | None:
    """The area that one name's `points` outline, as (corner, 2); None for a sensor that moves."""
    is_closed = bool((points[0] == points[-1]).all())
    corners = points[:-1] if is_closed else points
    is_marked = bool(table.with_role("corner"))
    if table.clock and not is_marked:
        warn(f"{name} moves from row to row, and is put at the middle of its range")
        return None
    is_area = table.options.holds == "sites" and len(corners) > 2
    if not is_area or "geometry" in table.used.values():
        raise InputError(
            f"{name} is listed at two places: give each its own name, name another column with "
            f"{table.ask_for('sensor')}, or pick rows with {table.options.ask('where')}"
        )
    if not (is_marked or is_closed):
        warn(
            f"the {len(points)} rows of {name} are taken as the corners of an area; if they are "
            "points give each its own name, and if not number them in a column 'corner'"
        )
    return corners

"""Where sensors and sites are: points, beams and areas, from a table, GeoJSON or KML."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.coordinates import Track, extent_of_each, read_track
from fastbilevel.io.tables.layout.roles import name_column, sensor_of_each_row, warn_of_code_page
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


def places_in(table: Table, in_metres: bool = False) -> NamedPlaces:
    for k in table.named.get("sensor", ()) if "sensor" in table.options.headings else ():
        table.used[k] = "sensor names"
    track = read_track(table, in_metres)
    if track is None:
        raise InputError(
            f"it needs columns x and y, or latitude and longitude; there are {table.listing()}: "
            f"name them with {table.ask_for('x', 'y')}"
        )
    column = _name_column(table, track)
    found, owner = sensor_of_each_row(table, column)
    if found is None and table.options.holds == "sensors":
        raise InputError(
            f"no column of names is found among {table.listing()}: name it with "
            f"{table.ask_for('sensor')}"
        )
    warn_of_code_page(table, found)
    names = found or [str(k + 1) for k in owner]
    places = places_of(track, names, owner)
    outlines: list[Floats | None] = [None] * len(names)
    for row, corners in enumerate(track.outlines):
        outlines[owner[row]] = corners
    for k in _moved(track, owner).tolist():
        corners = _corners(table, track, owner == k, names[k])
        if corners is not None:
            outlines[k] = corners
            places.starts[k, :2] = corners.mean(axis=0)
    has_areas = any(corners is not None for corners in outlines)
    return replace(places, outlines=outlines) if has_areas else places


def places_of(track: Track, names: list[str], owner: Indices) -> NamedPlaces:
    """Each name at the middle of the range of its rows."""
    starts = np.mean(extent_of_each(track.starts, owner, len(names)), axis=0)
    if track.ends is None:
        return NamedPlaces(names, starts, None, track.geographic)
    ends = np.mean(extent_of_each(track.ends, owner, len(names)), axis=0)
    return NamedPlaces(names, starts, ends, track.geographic)


def _name_column(table: Table, track: Track) -> int | None:
    """For sites the column "site", unless its rows are points that another column names."""
    usual = name_column(table)
    if "sensor" in table.options.headings:
        return usual
    if usual is None and 0 in table.unused() and not table.format.name:
        return 0 if table.labels[0].role != "corner" else None
    for k, item in enumerate(table.labels):
        if table.options.holds == "sites" and item.name.casefold() == "site":
            cells, owner = table.distinct(k)
            if "" not in cells and (table.with_role("corner") or not _moved(track, owner).size):
                return k
            others = [n for n in table.unused() if table.labels[n].role == "sensor" and n != k]
            return usual if usual != k else next(iter(others), k)
    unnamed = usual is not None and not any(table.cells[:, usual].tolist())
    return None if unnamed else usual


def _moved(track: Track, owner: Indices) -> Indices:
    parts = (rows for rows in (track.starts, track.ends) if rows is not None)
    extents = (extent_of_each(rows, owner, int(owner.max()) + 1) for rows in parts)
    return np.flatnonzero(np.any([(high > low).any(axis=1) for low, high in extents], axis=0))


def _corners(table: Table, track: Track, rows: Any, name: str) -> Floats | None:
    """The area whose corners are the `rows` of one name; None for a sensor that moves."""
    points = track.starts[rows, :2]
    is_closed = bool((points[0] == points[-1]).all())
    marked = table.with_role("corner")
    if table.clock and not marked:
        warn(f"{name} moves from row to row, and is put at the middle of its range")
        return None
    is_area = table.options.holds == "sites" and len(points) - is_closed > 2
    if not is_area or "geometry" in table.used.values():
        raise InputError(
            f"{name} is listed at two places: give each its own name, name another column with "
            f"{table.ask_for('sensor')}, or pick rows with {table.options.ask('where')}"
        )
    if not (marked or is_closed):
        warn(
            f"the {len(points)} rows of {name} are taken as the corners of an area; if they are "
            "points give each its own name, and if not number them in a column 'corner'"
        )
    return points[:-1] if is_closed else points

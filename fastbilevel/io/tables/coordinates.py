"""Where each row of a table is: a point, a beam or an area, in metres or in degrees."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.extras import MissingExtraError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.projections import (
    CoordinateSystem,
    code_in,
    decimal_degrees,
    parse_shape,
    projection_name,
    stretch,
)
from fastbilevel.io.tables.headings.labels import Label, label, words
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.numbers import MISSING_CODES, NumberReader
from fastbilevel.io.tables.options import AXES
from fastbilevel.io.tables.statements import ColumnUnits, Statement, in_line, settled
from fastbilevel.io.tables.table import Indices, Table

_PLANE = ("x", "y", "z")
_SPHERE = ("longitude", "latitude", "z")
_DEGREES = {"longitude": "lon long lng longitude", "latitude": "lat latitude"}
_FAR_END = {"end", "stop", "to", "2", "reflector", "retro", "retroreflector", "mirror", "receiver"}
_NEAR_END = {"start", "from", "1", "laser", "transmitter"}
_BESIDE_THE_POINT = {"sensor", "inlet", "intake", "sampling", "agl", "local", "point", "gps", "utm"}
_BESIDE_THE_POINT |= {"wgs84", "d", "dd", "dms", "ddm", "decimal", "deg", "degree", "degrees"}
_HEMISPHERE = re.compile(
    r"(?i)(?:[ _(\[]+|°)(?:°|deg(?:rees?)?)?[ _]?([nsew])(?:orth|outh|ast|est)?[)\]]?$"
)
_LARGEST_EASTING = 1e6  # m, in UTM


@dataclass(frozen=True)
class Track:
    """Each row's (x, y, z) in metres, or if `geographic` (longitude, latitude, z); NaN if unknown.

    `ends` are the far ends of beams, and `outlines` the corners of areas, each as (corner, 2).
    """

    starts: Floats
    ends: Floats | None = None
    geographic: bool = False
    outlines: Sequence[Floats | None] = ()

    def take(self, rows: Indices) -> "Track":
        ends = None if self.ends is None else self.ends[rows]
        return Track(self.starts[rows], ends, self.geographic)


def extent_of_each(rows: Floats, owner: Indices, count: int) -> tuple[Floats, Floats]:
    """The least and the greatest coordinates of each of `count` owners."""
    low, high = np.full((2, count, 3), np.nan)
    np.fmin.at(low, owner, rows)
    np.fmax.at(high, owner, rows)
    return low, high


def read_track(table: Table, in_metres: bool = False, optional: bool = False) -> Track | None:
    """The places in the columns that are still unused. Those in a named projection become degrees.

    `in_metres` keeps them as they are, for plumes that have no place on the Earth. Readings then
    take whichever of x, y and z they have.
    """
    columns = _axis_columns(table)
    on_plane = {"x", "y"} <= columns.keys()
    on_sphere = _DEGREES.keys() <= columns.keys()
    if in_metres and table.options.holds == "readings":
        on_plane = not columns.keys().isdisjoint(_PLANE)
        on_sphere = False
    shapes = [] if on_plane or on_sphere else table.with_role("geometry")
    shapes = table.named.get("geometry", shapes)
    on_sphere = on_sphere and not shapes
    reader = _TrackReader(table, columns, optional, in_metres)
    if on_sphere and (not on_plane or "latitude" in table.named):
        return _within_the_globe(table, reader.track(_SPHERE))
    if not (on_plane or shapes):
        return None
    projection = None if on_sphere and not table.options.crs else _projection(table, columns)
    native = projection.units if projection else None
    track = reader.shapes(shapes[0], native) if shapes else reader.track(_PLANE, native)
    if projection is not None:
        return _unprojected(table, track, projection, in_metres)
    if in_metres or table.options.crs:
        return track
    if not on_sphere:
        _warn_if_not_metres(table, track.starts)
        return track
    with table.optional("its latitudes and longitudes are"):
        sphere = _within_the_globe(table, reader.track(_SPHERE))
        if factor := stretch(track.starts, sphere.starts):
            warn(
                f"x and y disagree with the latitudes and longitudes, which are used: distances "
                f"are {factor:.3g} times as long; to use x and y, give "
                f"{table.options.ask('crs', 'local')}"
            )
            return sphere
    return track


def _within_the_globe(table: Table, track: Track) -> Track:
    if (np.abs(track.starts[:, :2]) > (360, 90)).any():
        packed = table.options.ask("units", dict.fromkeys(_DEGREES, "ddmm"))
        raise InputError(
            "its latitudes and longitudes are not in degrees, or are swapped: name them with "
            f"{table.ask_for(*_DEGREES)}; or if 4115.0 is 41 degrees 15 minutes, give {packed}"
        )
    return replace(track, geographic=True)


def _warn_if_not_metres(table: Table, points: Floats) -> None:
    known = points[~np.isnan(points[:, :2]).any(axis=1), :2]
    if len(known) and 0 < np.ptp(known, axis=0).max() < 0.1 < np.abs(known).min():
        warn(
            "the places lie within 0.1 m of each other; if x and y are longitude and latitude, "
            f"give {table.options.ask('crs', 'EPSG:4326')}"
        )
    elif (np.abs(known[:, 0]) > _LARGEST_EASTING).any() and "x in m" in table.used.values():
        warn(
            "x and y are taken as true metres, which in Web Mercator they are not: name their "
            f"projection, as {table.options.ask('crs', 'EPSG:3857')}, or give it as 'local'"
        )


def _projection(table: Table, columns: dict[str, int]) -> CoordinateSystem | None:
    """As given, or as a column, a heading or a comment names it."""
    headings = (table.labels[k].text for k in columns.values())
    stated = [Statement(name) for text in headings if (name := code_in(text))]
    stated += [in_line(name, line) for line in table.remarks if (name := code_in(line))]
    for k in table.with_role("crs")[:1]:
        table.used[k] = "crs"
        names = (projection_name(cell) for cell in table.distinct(k)[0] if cell)
        stated += [Statement(name, f"the column {table.listing([k])}") for name in names]
    given = projection_name(str(table.options.crs)) if table.options.crs else None
    option = table.options.ask("crs")
    name = settled("the projection", [] if given == "local" else stated, given, option)
    try:
        return CoordinateSystem(name) if name and name != "local" else None
    except (InputError, MissingExtraError) as error:
        if given or "geometry" in table.named:
            raise
        warn(f"x and y are taken as true metres, as {error}; or give {option}")
        return None


def _unprojected(
    table: Table, track: Track, projection: CoordinateSystem, in_metres: bool
) -> Track:
    name = projection.name
    if projection.units is None and (np.abs(track.starts[:, :2]) > 360).any():
        warn(f"x and y are no degrees, as {name} would have them, and are taken as metres")
        return track
    starts = projection.to_degrees(track.starts)
    if in_metres and (projection.units or table.options.holds == "readings"):
        if projection.units and (factor := stretch(track.starts, starts)):
            warn(f"x and y are kept in {name}, where distances are {factor:.3g} times too long")
        return track
    table.notes.append(f"places are in {name}")
    ends = None if track.ends is None else projection.to_degrees(track.ends)
    outlines = [own if own is None else projection.to_degrees(own) for own in track.outlines]
    return _within_the_globe(table, Track(starts, ends, outlines=outlines))


class _TrackReader:
    """Reads each of the `columns` once. `native` is the unit of x and y in their projection."""

    def __init__(
        self, table: Table, columns: dict[str, int], optional: bool, in_metres: bool
    ) -> None:
        self._table = table
        self._columns = columns
        self._optional = optional
        self._in_metres = in_metres
        self._units: dict[str, str] = {}
        self._heights = {axis: np.full(len(table.cells), np.nan) for axis in ("z", "z_end")}

    def track(self, axes: tuple[str, ...], native: str | None = None) -> Track:
        starts = self._points(axes, native)
        far = tuple(f"{axis}_end" for axis in axes)
        if not any(axis.endswith("_end") for axis in self._columns):
            return Track(starts)
        if not set(far[:2]) <= self._columns.keys():
            raise InputError(
                f"a beam needs both of the columns {far[0]} and {far[1]}: name them with "
                f"{self._table.ask_for(*far[:2])}"
            )
        ends = self._points(far, native)
        level = ~np.isnan(ends[:, 0]) & np.isnan(ends[:, 2])  # a beam with one height is level
        ends[level, 2] = starts[level, 2]
        return Track(starts, ends)

    def shapes(self, column: int, native: str | None) -> Track:
        """From well-known text. A line is a beam, and an area stands at the mean of its corners."""
        table = self._table
        table.used[column] = "geometry"
        starts = self._points(("", "", "z"), None)
        ends = np.full_like(starts, np.nan)
        outlines = []
        size = (si_scale(native or "m", "length") or (1.0,))[0]
        for row, text in enumerate(table.cells[:, column].tolist()):
            kind, points = parse_shape(text, f"the geometry on {table.place(row)}")
            starts[row, :2] = size * (points[0] if kind == "line" else points.mean(axis=0))
            if kind == "line":
                ends[row] = *(size * points[1]), starts[row, 2]
            outlines.append(size * points if kind == "area" else None)
        return Track(starts, None if np.isnan(ends).all() else ends, outlines=outlines)

    def _points(self, axes: tuple[str, ...], native: str | None) -> Floats:
        rows = np.full((len(self._table.cells), 3), np.nan)
        coded = np.zeros(rows.shape, bool)
        for k, axis in enumerate(axes[:2]):
            if axis in self._columns and axis[0] in "xy":
                rows[:, k], coded[:, k] = self._length(axis, native)
            elif axis in self._columns:
                rows[:, k] = self._degrees(axis)
        rows[coded[:, 0] & coded[:, 1], :2] = np.nan  # -999 m is a fair x or y, but hardly both
        if (column := self._columns.get(axes[2])) is not None and column not in self._table.used:
            with self._table.optional(f"the column {self._table.listing([column])} is"):
                heights, is_gap = self._length(axes[2], None)
                self._heights[axes[2]] = np.where(is_gap, np.nan, heights)
        rows[:, 2] = self._heights[axes[2]]
        return rows

    def _length(self, axis: str, native: str | None) -> tuple[Floats, NDArray[np.bool_]]:
        """In metres, and where the number that is written may be a code for a gap."""
        table = self._table
        column = self._columns[axis]
        also = [Statement(native, "its projection")] if native else []
        units = ColumnUnits(table, column, axis, "length", *also)
        written = NumberReader(table, self._optional or axis[0] == "z").plain([column]).detected()
        if None in units.units and not np.isnan(written).all():
            beside = self._units.get(axis[0] if axis.endswith("_end") else "x", "m")
            in_step = si_scale(beside, "length") == (1, 0)
            if axis.endswith("_end") and not in_step:
                raise InputError(
                    f"{axis} states no unit, so it would be in metres, not {beside}: give "
                    f"{units.option}"
                )
            is_local = self._in_metres or table.options.crs
            of_a_grid = re.search("(?i)easting|northing", table.labels[column].text)
            units.assume("m", (in_step or self._optional) and (is_local or not of_a_grid))
        self._units[axis] = units.units[0] or "m"
        return units.to_si(written), np.isin(written, MISSING_CODES)

    def _degrees(self, axis: str) -> Floats:
        """From decimals, from degrees, minutes and seconds in one column or several, or ddmm.mm."""
        table = self._table
        column = self._columns[axis]
        item = table.labels[column]
        table.used[column] = axis
        for k in range(column + 1, min(column + 4, len(table.labels))):
            part = re.search(r"(?i)(^|lat|lon).*?(min|sec)|[ _][ms]$", table.labels[k].text)
            whole = re.fullmatch(r"[+-]?\d+( \d+)?", table.cells[0, column])
            if k in table.used or not ((part and whole) or set(table.sample(k)) <= set("NSEW")):
                break
            table.cells[:, column] += " " + table.cells[:, k]
            table.used[k] = axis
        try:
            values = NumberReader(table).plain([column]).detected()
        except InputError:
            table.rewrite(column, decimal_degrees)
            values = NumberReader(table, self._optional).plain([column]).detected()
        if "ddmm" in f"{item.text} {item.units} {table.options.unit_for(item.text, axis)}".lower():
            degrees, minutes = np.divmod(np.abs(values), 100)
            values = np.sign(values) * (degrees + minutes / 60)
        side = _HEMISPHERE.search(f"{item.text} {item.units}") or _HEMISPHERE.search(item.text)
        values[np.isin(values, MISSING_CODES)] = np.nan
        return -values if side and side[1] in "swSW" else values


def _axis_columns(table: Table) -> dict[str, int]:
    """The column of each axis, such as "x", and of a beam's far end, such as "x_end"."""
    headings = {
        k: _words(table.labels[k]) for k in table.unused() if table.labels[k].role != "value"
    }
    far_end, near_end = _FAR_END, _NEAR_END
    if ["x", "0"] in headings.values() or ["lat", "0"] in headings.values():
        far_end, near_end = {"1"}, {"0"}
    found: dict[str, dict[int, int]] = {}
    for k, parts in headings.items():
        item = table.labels[k]
        core = "".join(w for w in parts if w not in far_end | near_end | _BESIDE_THE_POINT)
        plain = item if item.role in _PLANE else label(core)
        axis = next((a for a, names in _DEGREES.items() if core in names.split()), plain.role)
        if axis in ("x", "y") and si_scale(item.units or "m", "angle"):
            axis = "longitude" if axis == "x" else "latitude"
        if axis in AXES and item.rank >= 0:
            rank = plain.rank
            if core != "".join(parts) and plain is not item:
                rank += 2
            found.setdefault(f"{axis}_end" if far_end.intersection(parts) else axis, {})[k] = rank
    named = {role: k for role, k in table.named.items() if role.removesuffix("_end") in AXES}
    columns = {role: own[0] for role, own in named.items() if own}
    for axis in found.keys() - named.keys():
        best = [k for k, rank in found[axis].items() if rank == min(found[axis].values())]
        columns[axis] = best[0]
        if len(best) > 1 and axis[0] in "xyz":
            fault = f"the columns {table.listing(best)} mean the same"
            if axis[0] != "z":
                raise InputError(f"{fault}: pick one with {table.ask_for(axis)}")
            warn(f"{fault}, and the first is used; pick one with {table.ask_for(axis)}")
    if columns.keys() == {"z"} and table.labels[columns["z"]].role == "inlet":
        return {}  # alone, an inlet's height is its name
    return columns


def _words(item: Label) -> list[str]:
    """The words of a heading less its unit, with an end's name set apart: "xEnd" has two."""
    name = re.sub(r"(?i)[ _]*([(\[].*|epsg.*|(?<=[ _])(3857|us ?ft|ft ?us))$", "", item.name)
    if (last := re.fullmatch(r"(.+)[ _/]+([A-Za-z]+)", name)) and si_scale(last[2], "length"):
        name = last[1]
    if re.match("(?i)lat|lon|lng", name):
        name = _HEMISPHERE.sub("", name)
    joints = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=[012]$)|(?<=^[xyz])(?=end$)"
    return words(re.sub(joints, " ", name))

"""Where each row of a table is: a point, a beam or an area, in metres or in degrees."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, warn
from fastbilevel.extras import MissingExtraError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.projections import (
    Projection,
    decimal_degrees,
    named_projection,
    parse_shape,
    stretch,
)
from fastbilevel.io.tables.headings.labels import Label, label, words
from fastbilevel.io.tables.headings.measures import si_scale
from fastbilevel.io.tables.numbers import MISSING_CODES, NumberReader
from fastbilevel.io.tables.options import AXES
from fastbilevel.io.tables.statements import in_si, quoted, settled, warn_of_assumed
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
    outlines: list[Floats | None] | None = None

    def take(self, rows: Indices) -> "Track":
        return Track(
            self.starts[rows], None if self.ends is None else self.ends[rows], self.geographic
        )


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
    reader = _TrackReader(table, optional)
    on_plane, on_sphere = (set(axes[:2]) <= reader.columns.keys() for axes in (_PLANE, _SPHERE))
    if in_metres and table.options.holds == "readings":
        on_plane, on_sphere = not reader.columns.keys().isdisjoint(_PLANE), False
    shapes = table.named.get(
        "geometry", [] if on_plane or on_sphere else table.with_role("geometry")
    )
    if on_sphere and not shapes and (not on_plane or "latitude" in table.named):
        return _within_the_globe(table, reader.track(_SPHERE))
    if not (on_plane or shapes):
        return None
    projection = None if on_sphere and not table.options.crs else _projection(table, reader.columns)
    reader.native = projection.units if projection else None
    reader.must_know = not in_metres
    track = reader.shapes(shapes[0]) if shapes else reader.track(_PLANE)
    if projection is not None:
        return _unprojected(table, track, projection, in_metres)
    if on_sphere and not shapes and not in_metres:
        return _of_two_pairs(table, track)
    if not in_metres and not table.options.crs:
        _warn_if_not_metres(table, track.starts)
    return track


def _of_two_pairs(table: Table, plane: Track) -> Track:
    """x and y, unless the degrees beside them show that they are no true metres."""
    with table.optional("its latitudes and longitudes are"):
        sphere = _within_the_globe(table, _TrackReader(table, True, every=True).track(_SPHERE))
        if factor := stretch(plane.starts, sphere.starts):
            warn(
                f"x and y disagree with the latitudes and longitudes, which are used: distances "
                f"are {factor:.3g} times as long; to use x and y, give "
                f"{table.options.ask('columns', {'latitude': None})}"
            )
            return sphere
    return plane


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


def _projection(table: Table, columns: dict[str, int]) -> Projection | None:
    """As given, or as a column, a heading or a comment names it."""
    lines = [(table.labels[k].text, "its header") for k in columns.values()]
    lines += [(line, quoted(line)) for line in table.remarks]
    stated = [(name, at) for line, at in lines if (name := named_projection(line, in_prose=True))]
    for k in table.with_role("crs")[:1]:
        table.used[k] = "crs"
        where = f"the column {table.listing([k])}"
        stated += [(named_projection(cell) or cell, where) for cell in table.distinct(k)[0] if cell]
    given = table.options.crs and named_projection(str(table.options.crs))
    name = (
        given if given == "local" else settled(table, "the projection", stated, given, ("crs", str))
    )
    try:
        return Projection(name) if name and name != "local" else None
    except (InputError, MissingExtraError) as error:
        if given or table.format.name in ("GeoJSON", "KML"):
            raise
        warn(f"x and y are taken as true metres, as {error}; or give {table.options.ask('crs')}")
        return None


def _unprojected(table: Table, track: Track, projection: Projection, in_metres: bool) -> Track:
    if projection.units is None and (np.abs(track.starts[:, :2]) > 360).any():
        warn(
            f"x and y are no degrees, as {projection.name} would have them, and are taken as metres"
        )
        return track
    moved = Track(
        projection.to_degrees(track.starts),
        None if track.ends is None else projection.to_degrees(track.ends),
        outlines=track.outlines
        and [c if c is None else projection.to_degrees(c) for c in track.outlines],
    )
    if in_metres and (projection.units or table.options.holds == "readings"):
        if projection.units and (factor := stretch(track.starts, moved.starts)):
            warn(
                f"x and y are kept in {projection.name}, where distances are {factor:.3g} too long"
            )
        return track
    table.notes.append(f"places are in {projection.name}")
    return _within_the_globe(table, moved)


class _TrackReader:
    """`native` is the unit of x and y in their projection. Unless the caller `must_know`, it is
    not warned that eastings state none."""

    def __init__(self, table: Table, optional: bool, every: bool = False) -> None:
        self._table = table
        self._optional = optional
        self._coded: dict[str, Any] = {}
        self.native: str | None = None
        self.must_know = True
        self.columns = _axis_columns(table, every)

    def track(self, axes: tuple[str, ...]) -> Track:
        starts = self._points(axes)
        far = tuple(f"{axis}_end" for axis in axes)
        if not any(axis.endswith("_end") for axis in self.columns):
            return Track(starts)
        if not set(far[:2]) <= self.columns.keys():
            raise InputError(
                f"a beam needs both of the columns {far[0]} and {far[1]}: name them with "
                f"{self._table.ask_for(*far[:2])}"
            )
        ends = self._points(far)
        level = ~np.isnan(ends[:, 0]) & np.isnan(ends[:, 2])  # a beam with one height is level
        ends[level, 2] = starts[level, 2]
        return Track(starts, ends)

    def shapes(self, column: int) -> Track:
        """From well-known text. A line is a beam, and an area stands at the mean of its corners."""
        table = self._table
        table.used[column] = "geometry"
        starts = self._points(("", "", "z"))
        ends = np.full_like(starts, np.nan)
        outlines: list[Floats | None] = []
        size = (si_scale(self.native or "m", "length") or (1.0,))[0]
        for row, text in enumerate(table.cells[:, column].tolist()):
            kind, points = parse_shape(text, f"the geometry on {table.place(row)}")
            starts[row, :2] = size * (points[0] if kind == "line" else points.mean(axis=0))
            if kind == "line":
                ends[row] = *(size * points[1]), starts[row, 2]
            outlines.append(size * points if kind == "area" else None)
        has_areas = any(corners is not None for corners in outlines)
        return Track(
            starts, None if np.isnan(ends).all() else ends, False, outlines if has_areas else None
        )

    def _points(self, axes: tuple[str, ...]) -> Floats:
        table = self._table
        rows = np.full((len(table.cells), 3), np.nan)
        for k, axis in enumerate(axes[:2]):
            if axis in self.columns:
                rows[:, k] = (
                    self._degrees(axis) if axis[:3] in ("lon", "lat") else self._length(axis)
                )
        if axes[2] in self.columns:
            with table.optional(f"the column {table.listing([self.columns[axes[2]]])} is"):
                rows[:, 2] = self._length(axes[2])
        # -999 m is a fair x or y, but hardly both.
        rows[self._coded.get(axes[0], False) & self._coded.get(axes[1], np.False_), :2] = np.nan
        return rows

    def _length(self, axis: str) -> Floats:
        table, column = self._table, self.columns[axis]
        is_height = axis[0] == "z"
        reader = NumberReader(table, self._optional or is_height)

        def read() -> Floats:
            values = reader.plain([column]).detected()
            self._coded[axis] = np.isin(values, MISSING_CODES)
            return np.where(is_height & self._coded[axis], np.nan, values)

        def assume(_: Floats) -> str:
            near = axis.removesuffix("_end") if axis.endswith("_end") else "x"
            beside = table.used.get(self.columns.get(near, -1), "").partition(" in ")[2] or "m"
            in_step = si_scale(beside, "length") == (1, 0)
            if axis.endswith("_end") and not in_step:
                advice = table.options.ask("units", {axis: beside})
                raise InputError(
                    f"{axis} states no unit, so it would be in metres, not {beside}: give {advice}"
                )
            of_a_grid = re.search("(?i)easting|northing", table.labels[column].text)
            sure = (in_step or self._optional) and not (
                of_a_grid and self.must_know and not table.options.crs
            )
            warn_of_assumed(table, column, axis, "m", "length", sure)
            return "m"

        native = [(self.native, "its projection")] if self.native and not is_height else []
        return in_si(table, column, axis, "length", read, assume, *native)

    def _degrees(self, axis: str) -> Floats:
        """From decimals, from degrees, minutes and seconds in one column or several, or ddmm.mm."""
        table, column = self._table, self.columns[axis]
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


def _axis_columns(table: Table, every: bool) -> dict[str, int]:
    """The column of each axis, such as "x", and of a beam's far end, such as "x_end"."""
    free = range(len(table.labels)) if every else table.unused()
    headings = {k: _words(table.labels[k]) for k in free if table.labels[k].role != "value"}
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
            rank = plain.rank + 2 * (core != "".join(parts) and plain is not item)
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

"""Where each row of a table is: a point, a beam or an area, in metres or in degrees."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.extras import MissingExtraError, require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import METRES_A_DEGREE, Origin
from fastbilevel.io.tables.cells import si_scale
from fastbilevel.io.tables.numbers import MISSING_CODES, NumberReader
from fastbilevel.io.tables.roles import HEMISPHERE, find_axis_columns
from fastbilevel.io.tables.statements import (
    ColumnUnits,
    Statement,
    given_or_stated,
    in_column,
    in_line,
)
from fastbilevel.io.tables.table import Indices, Table

_PLANE = ("x", "y", "z")
_SPHERE = ("longitude", "latitude", "z")
_DEGREES = ("longitude", "latitude")
_LARGEST_EASTING = 1e6  # m, in UTM


@dataclass(frozen=True)
class Track:
    """Each row's (x, y, z) in metres, or if `geographic` (longitude, latitude, z); NaN if unknown.

    `starts` and `ends`, the far ends of beams, are (row, 3). `outlines` has the corners of each
    row's area, as (corner, 2).
    """

    starts: Floats
    ends: Floats | None = None
    geographic: bool = False
    outlines: Sequence[Floats | None] = ()

    def take(self, rows: Indices) -> "Track":
        ends = None if self.ends is None else self.ends[rows]
        return Track(self.starts[rows], ends, self.geographic)


def read_track(table: Table, in_metres: bool = False, optional: bool = False) -> Track | None:
    """The places in the columns that are still unused. Those in a named projection become degrees.

    `in_metres` keeps them as they are, for plumes that have no place on the Earth. Readings then
    take whichever of x, y and z they have.
    """
    columns = find_axis_columns(table)
    on_plane = columns.keys() >= {"x", "y"}
    on_sphere = columns.keys() >= set(_DEGREES)
    if in_metres and table.options.holds == "readings":
        on_plane = not columns.keys().isdisjoint(_PLANE)
        on_sphere = False
    shapes = [] if on_plane or on_sphere else table.with_role("geometry")
    shapes = table.named.get("geometry", shapes)
    on_sphere = on_sphere and not shapes
    reader = _TrackReader(table, columns, optional, in_metres)
    if on_sphere and (not on_plane or "latitude" in table.named):
        return _as_geographic(table, reader.track(_SPHERE))
    if not (on_plane or shapes):
        return None
    projection = None if on_sphere and not table.options.crs else _find_projection(table, columns)
    native = projection.units if projection else None
    track = reader.shapes(shapes[0], native) if shapes else reader.track(_PLANE, native)
    if projection is not None:
        return _out_of_projection(table, track, projection, in_metres)
    if in_metres or table.options.crs:
        return track
    if not on_sphere:
        _warn_if_not_metres(table, track.starts)
        return track
    with table.optional("its latitudes and longitudes are"):
        sphere = _as_geographic(table, reader.track(_SPHERE))
        if factor := _stretch(track.starts, sphere.starts):
            warn(
                f"x and y disagree with the latitudes and longitudes, which are used: distances "
                f"are {factor:.3g} times as long; to use x and y, give "
                f"{table.options.ask('crs', 'local')}"
            )
            return sphere
    return track


def middles_of_each(points: Floats, owner: Indices, count: int) -> tuple[Floats, NDArray[np.bool_]]:
    """For each of `count` owners, the middle of the range of its points, and whether they differ.

    `points` is (row, 3), `owner` says whose each row is, and the middles are (owner, 3).
    """
    low = np.full((count, 3), np.nan)
    high = np.full((count, 3), np.nan)
    np.fmin.at(low, owner, points)
    np.fmax.at(high, owner, points)
    return (low + high) / 2, np.asarray((high > low).any(axis=1))


def standing_positions(points: Floats, sensor: Indices) -> Floats:
    """One position a sensor, as (sensor, 3), with a warning if any of them moves."""
    middles, moves = middles_of_each(points, sensor, int(sensor.max()) + 1)
    if moves.any():
        warn("some sensors move from row to row; each is put at the middle of its range")
    return middles


def _as_geographic(table: Table, track: Track) -> Track:
    if (np.abs(track.starts[:, :2]) > (360, 90)).any():
        packed = table.options.ask("units", dict.fromkeys(_DEGREES, "ddmm"))
        raise InputError(
            "its latitudes and longitudes are not in degrees, or are swapped: name them with "
            f"{table.ask_for(*_DEGREES)}; or if 4115.0 is 41 degrees 15 minutes, give {packed}"
        )
    return replace(track, geographic=True)


def _warn_if_not_metres(table: Table, points: Floats) -> None:
    known = points[~np.isnan(points[:, :2]).any(axis=1), :2]
    if not len(known):
        return
    spread = np.ptp(known, axis=0).max()
    if 0 < spread < 0.1 and np.abs(known).min() > 0.1:
        warn(
            "the places lie within 0.1 m of each other; if x and y are longitude and latitude, "
            f"give {table.options.ask('crs', 'EPSG:4326')}"
        )
    elif (np.abs(known[:, 0]) > _LARGEST_EASTING).any() and "x in m" in table.used.values():
        warn(
            "x and y are taken as true metres, which in Web Mercator they are not: name their "
            f"projection, as {table.options.ask('crs', 'EPSG:3857')}, or give it as 'local'"
        )


# The columns as they are written.

_ANGLE_PART = r"(\d+(?:\.\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([nsew+-]?) ?{_ANGLE_PART}"
    rf"(?:[ °ºo˚d:-]+{_ANGLE_PART}(?:[ '\u2032\u2019m:-]+{_ANGLE_PART})?)?"
    r"[ °ºo˚'\u2032\u2019\"\u2033\u201d]*([nsew]?)"
)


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
        starts = np.full((len(table.cells), 3), np.nan)
        ends = np.full_like(starts, np.nan)
        starts[:, 2] = self._height("z")
        metres, _ = si_scale(native or "m", "length") or (1.0, 0.0)
        outlines = []
        for row, text in enumerate(table.cells[:, column].tolist()):
            kind, points = _parse_wkt(text, f"the geometry on {table.row_name(row)}")
            if kind == "line":
                starts[row, :2] = metres * points[0]
                ends[row, :2] = metres * points[1]
                ends[row, 2] = starts[row, 2]
            else:
                starts[row, :2] = metres * points.mean(axis=0)
            outlines.append(metres * points if kind == "area" else None)
        return Track(starts, None if np.isnan(ends).all() else ends, outlines=outlines)

    def _points(self, axes: tuple[str, ...], native: str | None) -> Floats:
        """(row, 3), with NaN for an axis that has no column."""
        points = np.full((len(self._table.cells), 3), np.nan)
        coded = np.zeros((len(points), 2), bool)
        for k, axis in enumerate(axes[:2]):
            if axis in self._columns and axis.startswith(("x", "y")):
                points[:, k], coded[:, k] = self._length(axis, native)
            elif axis in self._columns:
                points[:, k] = self._degrees(axis)
        points[coded[:, 0] & coded[:, 1], :2] = np.nan  # -999 m is a fair x or y, but hardly both
        points[:, 2] = self._height(axes[2])
        return points

    def _height(self, axis: str) -> Floats:
        """In metres; NaN where there is none, or where the column cannot be read."""
        column = self._columns.get(axis)
        if column is not None and column not in self._table.used:
            with self._table.optional(f"the column {self._table.column_name(column)} is"):
                heights, is_gap = self._length(axis, None)
                self._heights[axis] = np.where(is_gap, np.nan, heights)
        return self._heights[axis]

    def _length(self, axis: str, native: str | None) -> tuple[Floats, NDArray[np.bool_]]:
        """In metres, and where the number that is written may be a code for a gap."""
        table = self._table
        column = self._columns[axis]
        also = [Statement(native, "its projection")] if native else []
        units = ColumnUnits(table, column, axis, "length", *also)
        optional = self._optional or axis.startswith("z")
        written = NumberReader(table, optional).plain([column]).detected()
        if None in units.units and not np.isnan(written).all():
            is_end = axis.endswith("_end")
            beside = self._units.get(axis.removesuffix("_end") if is_end else "x", "m")
            beside_metres = si_scale(beside, "length") == (1, 0)
            if is_end and not beside_metres:
                raise InputError(
                    f"{axis} states no unit, so it would be in metres, not {beside}: give "
                    f"{units.option}"
                )
            is_local = self._in_metres or table.options.crs
            of_a_grid = re.search("(?i)easting|northing", table.labels[column].text)
            units.assume(
                "m", sure=(beside_metres or self._optional) and (is_local or not of_a_grid)
            )
        self._units[axis] = units.units[0] or "m"
        return units.to_si(written), np.isin(written, MISSING_CODES)

    def _degrees(self, axis: str) -> Floats:
        """From decimals, from degrees, minutes and seconds in one column or several, or ddmm.mm."""
        table = self._table
        column = self._columns[axis]
        label = table.labels[column]
        table.used[column] = axis
        self._join_minutes_and_seconds(axis)
        try:
            values = NumberReader(table).plain([column]).detected()
        except InputError:
            table.rewrite(column, _decimal_degrees)
            values = NumberReader(table, self._optional).plain([column]).detected()
        header = f"{label.text} {label.units}"
        if "ddmm" in f"{header} {table.options.unit_for(label.text, axis)}".lower():
            degrees, minutes = np.divmod(np.abs(values), 100)
            values = np.sign(values) * (degrees + minutes / 60)
        side = HEMISPHERE.search(header) or HEMISPHERE.search(label.text)
        values[np.isin(values, MISSING_CODES)] = np.nan
        return -values if side and side[1] in "swSW" else values

    def _join_minutes_and_seconds(self, axis: str) -> None:
        """Add to a column of degrees the minutes, seconds and hemisphere in the next columns."""
        table = self._table
        column = self._columns[axis]
        for k in range(column + 1, min(column + 4, len(table.labels))):
            is_part = re.search(r"(?i)(^|lat|lon).*?(min|sec)|[ _][ms]$", table.labels[k].text)
            is_whole = re.fullmatch(r"[+-]?\d+( \d+)?", table.cells[0, column])
            is_hemisphere = set(table.sample(k)) <= set("NSEW")
            if k in table.used or not ((is_part and is_whole) or is_hemisphere):
                break
            table.cells[:, column] += " " + table.cells[:, k]
            table.used[k] = axis


def _decimal_degrees(cell: str) -> str:
    """A cell such as 105.14 W, 40°35'45"N, 40d35m45s or +40:35:45 in decimals; others unchanged."""
    text = cell.lower().replace(",", ".").replace("\N{MINUS SIGN}", "-").strip()
    match = _SEXAGESIMAL.fullmatch(re.sub(r"(m ?[\d.]+)s", r"\1", text))
    if match is None:
        return cell
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float(part or 0) for part in parts)
    if max(minutes, seconds) > 60:
        return cell
    size = degrees + minutes / 60 + seconds / 3600
    is_negative = before in ("s", "w", "-") or after in ("s", "w")
    return f"{-size if is_negative else size:.10f}"


def _parse_wkt(text: str, subject: str) -> tuple[str, Floats]:
    """Well-known text as a "point", a "line" or an "area", and its points as (point, 2).

    An area's first corner is not repeated, and an empty shape is a point at NaN.
    """
    name = re.sub(r"(?is)^srid=\d+;|\b(zm?|m)\b|\(.*", "", text).strip().lower()
    try:
        rings = [
            np.array([point.split()[:2] for point in ring.split(",")], float).reshape(-1, 2)
            for ring in re.findall(r"\(([^()]+)\)", text)
        ]
    except ValueError as error:
        raise InputError(f"{subject} has a point that is not two numbers") from error
    kinds = {"point": "point", "linestring": "line", "polygon": "area"}
    kind = kinds.get(re.sub("^multi|z$", "", name))
    if not rings and (kind or not name or "empty" in name):
        return "point", np.full((1, 2), np.nan)
    if kind is None:
        raise InputError(f"{subject} is {name[:30]!r}; give a point, a line or a polygon")
    points = rings[0]
    if len(rings) > 1 or (kind == "point" and len(points) > 1):
        raise InputError(f"{subject} has a hole or several parts: give each part on its own")
    if kind == "line" and len(points) != 2:
        raise InputError(f"{subject} is a line of {len(points)} points; a beam has just two")
    closed = kind == "area" and len(points) > 1 and (points[0] == points[-1]).all()
    return kind, points[:-1] if closed else points


# Projections.

_WGS_84 = "EPSG:4326"
_GPS_ERROR = 3.0  # m, by which a handheld GPS may be off
_TRUE_TO_SCALE = 0.02


class _CoordinateSystem:
    """A coordinate system by its name. `units` are those of its x and y, or None for degrees."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.units: str | None = None
        self._metres = 1.0
        self._transformer = None
        if name == _WGS_84:
            return
        pyproj = require("pyproj", "geo")
        try:
            system = pyproj.CRS.from_user_input(name)
            self._transformer = pyproj.Transformer.from_crs(system, _WGS_84, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"the projection {name[:60]!r} is not known: name one such as EPSG:32613"
            ) from error
        if system.is_projected:
            self.units = system.axis_info[0].unit_name
            self._metres = system.axis_info[0].unit_conversion_factor

    def to_degrees(self, points: Floats) -> Floats:
        """Rows that start with x and y, in metres if projected, as longitude and latitude."""
        moved = points.copy()
        known = np.isfinite(points[:, :2]).all(axis=1)
        if self._transformer is not None:
            x, y = (points[known, :2] / self._metres).T.tolist()
            moved[known, :2] = np.transpose(self._transformer.transform(x, y))
        if not np.isfinite(moved[known, :2]).all():
            raise InputError(f"some of its places lie outside the projection {self.name}")
        return moved


def _find_projection(table: Table, columns: dict[str, int]) -> _CoordinateSystem | None:
    """As given, or as a column, a heading or a comment names it."""
    headings = (table.labels[k].text for k in columns.values())
    stated = [Statement(name) for text in headings if (name := _epsg_code_in(text))]
    stated += [in_line(name, line) for line in table.remarks if (name := _epsg_code_in(line))]
    if (column := table.first_with_role("crs")) is not None:
        table.used[column] = "crs"
        cells, _ = table.distinct(column)
        stated += [in_column(_projection_name(cell), table, column) for cell in cells if cell]
    given = _projection_name(str(table.options.crs)) if table.options.crs else None
    option = table.options.ask("crs")
    name = given_or_stated("the projection", [] if given == "local" else stated, given, option)
    try:
        return _CoordinateSystem(name) if name and name != "local" else None
    except (InputError, MissingExtraError) as error:
        if given or "geometry" in table.named:
            raise
        warn(f"x and y are taken as true metres, as {error}; or give {option}")
        return None


def _out_of_projection(
    table: Table, track: Track, projection: _CoordinateSystem, in_metres: bool
) -> Track:
    """The track in degrees; or as it is, if it is wanted `in_metres` or cannot be in degrees."""
    name = projection.name
    if projection.units is None and (np.abs(track.starts[:, :2]) > 360).any():
        warn(f"x and y are no degrees, as {name} would have them, and are taken as metres")
        return track
    starts = projection.to_degrees(track.starts)
    if in_metres and (projection.units or table.options.holds == "readings"):
        if projection.units and (factor := _stretch(track.starts, starts)):
            warn(f"x and y are kept in {name}, where distances are {factor:.3g} times too long")
        return track
    table.notes.append(f"places are in {name}")
    ends = None if track.ends is None else projection.to_degrees(track.ends)
    outlines = [None if area is None else projection.to_degrees(area) for area in track.outlines]
    return _as_geographic(table, Track(starts, ends, outlines=outlines))


def _epsg_code_in(text: str) -> str | None:
    """The EPSG code that a heading or a comment has, or the plain name of one."""
    if code := re.search(r"(?i)epsg[ :_/]*(?:[\d.]*[:/])?(\d{4,6})", text):
        return f"EPSG:{code[1]}".replace("900913", "3857")
    if re.search(r"(?i)(web|pseudo|spherical)[ _-]?mercator|_3857\b", text):
        return "EPSG:3857"
    return _WGS_84 if re.search(r"(?i)crs ?:?84", text) else None


def _projection_name(text: str) -> str:
    """A text that is nothing but a projection, as an EPSG code where it stands for one."""
    if re.match(r"\+proj|[A-Z]+\[", text):
        return text
    if code := _epsg_code_in(f"EPSG:{text}" if text[:4].isdigit() else text):
        return code
    if re.fullmatch(r"(?i)wgs[ -]?(19)?84", text):
        return _WGS_84
    if zone := re.fullmatch(r"(?i)(?:wgs ?84\W*)?utm[ _]?(?:zone)?[ _]?(\d\d?) ?([ns])", text):
        return f"EPSG:{(32600 if zone[2] in 'nN' else 32700) + int(zone[1])}"
    return "local" if text.lower() == "local" else text


def _stretch(plane: Floats, sphere: Floats) -> float | None:
    """How many times as long distances are in x and y as between the same places in degrees.

    Both are (row, 3). None where they agree, to within the rounding of the degrees and the error of
    a GPS.
    """
    known = np.isfinite(plane[:, :2] + sphere[:, :2]).all(axis=1)
    if not known.any():
        return None
    metres = plane[known, :2]
    degrees = sphere[known, :2]
    distances = np.hypot(*Origin(*degrees[0]).to_metres(*degrees.T))
    farthest = distances.argmax()
    true = distances[farthest]
    drawn = np.hypot(*(metres[farthest] - metres[0]))
    decimals = next((k for k in range(7) if np.allclose(degrees, degrees.round(k), 0, 1e-9)), 7)
    slack = _GPS_ERROR + _TRUE_TO_SCALE * true + 1.5 * METRES_A_DEGREE / 10**decimals
    return float(drawn / true) if slack < min(true, abs(drawn - true)) else None

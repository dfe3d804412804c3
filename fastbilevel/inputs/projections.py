"""Places as maps write them: degrees and minutes, well-known text, and named projections."""

import re

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import METRES_A_DEGREE, Origin

_WGS_84 = "EPSG:4326"
_PART = r"(\d+(?:\.\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([nsew+-]?) ?{_PART}(?:[ °ºo˚d:-]+{_PART}(?:[ '\u2032\u2019m:-]+{_PART})?)?"
    r"[ °ºo˚'\u2032\u2019\"\u2033\u201d]*([nsew]?)"
)
_FIX = 3.0  # m, by which a handheld GPS may be off
_TRUE_TO_SCALE = 0.02


class CoordinateSystem:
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


def code_in(text: str) -> str | None:
    """The EPSG code that a heading or a comment has, or the plain name of one."""
    if code := re.search(r"(?i)epsg[ :_/]*(?:[\d.]*[:/])?(\d{4,6})", text):
        return f"EPSG:{code[1]}".replace("900913", "3857")
    if re.search(r"(?i)(web|pseudo|spherical)[ _-]?mercator|_3857\b", text):
        return "EPSG:3857"
    return _WGS_84 if re.search(r"(?i)crs ?:?84", text) else None


def projection_name(text: str) -> str:
    """A text that is nothing but a projection, as an EPSG code where it stands for one."""
    if re.match(r"\+proj|[A-Z]+\[", text):
        return text
    if code := code_in(f"EPSG:{text}" if text[:4].isdigit() else text):
        return code
    if re.fullmatch(r"(?i)wgs[ -]?(19)?84", text):
        return _WGS_84
    if zone := re.fullmatch(r"(?i)(?:wgs ?84\W*)?utm[ _]?(?:zone)?[ _]?(\d\d?) ?([ns])", text):
        return f"EPSG:{(32600 if zone[2] in 'nN' else 32700) + int(zone[1])}"
    return "local" if text.lower() == "local" else text


def stretch(plane: Floats, sphere: Floats) -> float | None:
    """How many times as long distances are in x and y as between the same places in degrees.

    None where they agree, to within the rounding of the degrees and the error of a GPS.
    """
    known = np.isfinite(plane[:, :2] + sphere[:, :2]).all(axis=1)
    if not known.any():
        return None
    degrees = sphere[known, :2]
    true = np.hypot(*Origin(*degrees[0]).to_metres(*degrees.T))
    far = true.argmax()
    drawn = np.hypot(*(plane[known, :2][far] - plane[known, :2][0]))
    decimals = next((k for k in range(7) if np.allclose(degrees, degrees.round(k), 0, 1e-9)), 7)
    slack = _FIX + _TRUE_TO_SCALE * true[far] + 1.5 * METRES_A_DEGREE / 10**decimals
    return float(drawn / true[far]) if slack < min(true[far], abs(drawn - true[far])) else None


def decimal_degrees(cell: str) -> str:
    """A cell such as 105.14 W, 40°35'45"N, 40d35m45s or +40:35:45 in decimals; others unchanged."""
    text = cell.lower().replace(",", ".").replace("\N{MINUS SIGN}", "-").strip()
    match = _SEXAGESIMAL.fullmatch(re.sub(r"(m ?[\d.]+)s", r"\1", text))
    if match is None:
        return cell
    degrees, minutes, seconds = (float(part or 0) for part in match.groups()[1:4])
    if max(minutes, seconds) > 60:
        return cell
    size = degrees + minutes / 60 + seconds / 3600
    return f"{-size if set(match[1] + match[5]) & set('sw-') else size:.10f}"


def parse_shape(text: str, subject: str) -> tuple[str, Floats]:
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

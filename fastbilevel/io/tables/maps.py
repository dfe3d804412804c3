"""GeoJSON and KML as a `Table`: a row a feature, with its properties and its WKT geometry."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

from fastbilevel.errors import InputError
from fastbilevel.io.tables.headings import parse_heading
from fastbilevel.io.tables.rows import pack_rows
from fastbilevel.io.tables.table import NoRowsError, Table, TableFormat

_GEOJSON = TableFormat("GeoJSON", "RFC 7946: degrees on WGS 84, with altitudes above its ellipsoid")
_KML = TableFormat("KML", "OGC KML 2.2: an altitude is a height only if it is relativeToGround")
_DEGREES = "EPSG:4326"
_DAMAGE = (ValueError, TypeError, AttributeError, LookupError, SyntaxError, RecursionError)

Feature = dict[str, Any]


def geojson_table(text: str) -> Table:
    with _reporting_damage():
        document = json.loads(text)
        features = [_json_feature(feature) for feature in document.get("features", [document])]
        system = (document.get("crs") or {}).get("properties") or {}
        crs = system.get("name", _DEGREES)
    return _feature_table(features, _GEOJSON, crs)


def kml_table(text: str) -> Table:
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which are not read; save it as KML again")
    with _reporting_damage():
        root = ElementTree.fromstring(text.strip())
        features = [_kml_feature(mark) for mark in root.iterfind(".//{*}Placemark")]
    return _feature_table(features, _KML, _DEGREES)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"its GeoJSON or KML is damaged or cut short ({error})") from error


def _feature_table(features: list[Feature], record: TableFormat, crs: str) -> Table:
    if not features:
        raise NoRowsError
    headings = list(dict.fromkeys(key for feature in features for key in feature))
    rows = ([_property_text(feature.get(key)) for key in headings] for feature in features)
    cells, lines, widths = pack_rows(enumerate(rows, start=1), len(headings), 0, None)
    return Table(
        [parse_heading(key) for key in headings],
        cells,
        lines,
        widths,
        None,
        notes=[record.name],
        remarks=[f"crs: {crs}"],
        decimal=".",
        format=record,
        named={"geometry": [headings.index("geometry")]},
    )


def _property_text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _json_feature(feature: Feature) -> Feature:
    geometry = feature.get("geometry", feature) or {"type": "", "coordinates": []}
    kind = geometry["type"]
    points = geometry.get("coordinates", [])
    row = {"id": feature["id"]} if "id" in feature else {}
    if kind == "Point" and len(points) > 2:
        row["altitude"] = points[2]
    return row | (feature.get("properties") or {}) | {"geometry": f"{kind} ({_wkt(points)})"}


def _kml_feature(mark: ElementTree.Element) -> Feature:
    feature = {"name": mark.findtext("{*}name")}
    for data in (*mark.iterfind(".//{*}Data"), *mark.iterfind(".//{*}SimpleData")):
        feature.setdefault(data.get("name", ""), data.findtext("{*}value") or data.text)
    rings = []
    for element in mark.iterfind(".//{*}coordinates"):
        text = re.sub(r"\s*,\s*", ",", element.text or "")
        rings.append([point.split(",") for point in text.split()])
    kinds = ("Polygon", "LineString", "Point", "Track")
    kind = next((name for name in kinds if mark.findall(".//{*}" + name)), "")
    if rings and len(rings[0][0]) > 2:
        is_height = mark.findtext(".//{*}altitudeMode", "").strip() == "relativeToGround"
        feature.setdefault("z" if is_height else "altitude", rings[0][0][2])
    return feature | {"geometry": f"{kind} ({_wkt(rings)})"}


def _wkt(points: list[Any]) -> str:
    """A point, or lists of points to any depth, as in well-known text."""
    if not (points and isinstance(points[0], list)):
        return " ".join(map(str, points[:2]))
    return ", ".join(f"({_wkt(p)})" if isinstance(p[0], list) else _wkt(p) for p in points)

"""GeoJSON and KML as a table: a row for each feature, with its properties and its WKT geometry."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from fastbilevel.errors import InputError
from fastbilevel.io.tables.formats.building import gather
from fastbilevel.io.tables.headings.labels import label
from fastbilevel.io.tables.table import NoRowsError, Table, TableFormat

_GEOJSON = TableFormat("GeoJSON", "RFC 7946: degrees on WGS 84, with altitudes above its ellipsoid")
_KML = TableFormat("KML", "OGC KML 2.2: an altitude is a height only if it is relativeToGround")
_DEGREES = "EPSG:4326"

Feature = dict[str, Any]


def map_table(text: str) -> Table | None:
    """The features of GeoJSON or KML; None for other text."""
    crs = _DEGREES
    try:
        if re.search(r'(?m)^\s*\{\s*"', text[:500]) and re.search(
            r'"(features|coordinates)"\s*:', text
        ):
            record = _GEOJSON
            document = json.loads(text)
            features = [_json_feature(item) for item in document.get("features", [document])]
            crs = ((document.get("crs") or {}).get("properties") or {}).get("name", crs)
        elif re.match(r"\s*<", text) and re.search(r"<(\w+:)?kml\b", text[:5000]):
            if "<!ENTITY" in text:
                raise InputError(
                    "it defines XML entities, which are not read; save it as KML again"
                )
            record = _KML
            features = list(_placemarks(ElementTree.fromstring(text.strip())))
        else:
            return None
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        AttributeError,
        LookupError,
        SyntaxError,
        RecursionError,
    ) as error:
        raise InputError(f"its GeoJSON or KML is damaged or cut short ({error})") from error
    if not features:
        raise NoRowsError
    headings = list(dict.fromkeys(key for feature in features for key in feature))
    cells = ([feature.get(key) for key in headings] for feature in features)
    rows = enumerate((["" if c is None else str(c).strip() for c in row] for row in cells), start=1)
    table = Table([label(key) for key in headings], *gather(rows, len(headings), 0, None), None)
    table.named["geometry"] = [headings.index("geometry")]
    return replace(table, notes=[record.name], remarks=[f"crs: {crs}"], format=record, decimal=".")


def _json_feature(feature: Feature) -> Feature:
    geometry = feature.get("geometry", feature) or {"type": "", "coordinates": []}
    kind = geometry["type"]
    points = geometry.get("coordinates", [])
    own = {"id": feature["id"]} if "id" in feature else {}
    if kind == "Point" and len(points) > 2:
        own["altitude"] = points[2]
    return own | (feature.get("properties") or {}) | {"geometry": f"{kind} ({_wkt(points)})"}


def _wkt(points: list[Any]) -> str:
    if not (points and isinstance(points[0], list)):
        return " ".join(map(str, points[:2]))
    return ", ".join(f"({_wkt(p)})" if isinstance(p[0], list) else _wkt(p) for p in points)


def _placemarks(root: ElementTree.Element) -> Iterator[Feature]:
    for mark in root.iterfind(".//{*}Placemark"):
        feature = {"name": mark.findtext("{*}name")}
        for data in (*mark.iterfind(".//{*}Data"), *mark.iterfind(".//{*}SimpleData")):
            feature.setdefault(data.get("name", ""), data.findtext("{*}value") or data.text)
        texts = (re.sub(r"\s*,\s*", ",", c.text or "") for c in mark.iterfind(".//{*}coordinates"))
        rings = [[point.split(",") for point in text.split()] for text in texts]
        kinds = (k for k in ("Polygon", "LineString", "Point") if mark.findall(f".//{{*}}{k}"))
        kind = next(kinds, "Track" if mark.findall(".//{*}Track") else "")
        raised = mark.findtext(".//{*}altitudeMode", "").strip() == "relativeToGround"
        if rings and len(rings[0][0]) > 2:
            feature.setdefault("z" if raised else "altitude", rings[0][0][2])
        yield feature | {"geometry": f"{kind} ({_wkt(rings)})"}

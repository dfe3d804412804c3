"""What `find_sources` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.pose import Problem
from fastbilevel.search.formatting import NO_RATE_UNITS, coordinate, jsonable, with_notes
from fastbilevel.sources.candidates.frame import Plan
from fastbilevel.sources.plan_region import Region

NOT_ON_EARTH = "GeoJSON needs sensors, or a grid, in latitude and longitude"
NONE_OF_THE_SITES = "none of the sites, but gas from elsewhere"
_DIGITS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """One source.

    Attributes
    ----------
    location : dict
        Its coordinates by name; for sensors placed in degrees, also ``lon`` and ``lat``.
    index : tuple of int or None
        Its cell in the plumes' grid. None for a survey, which has no fixed grid.
    site : str or None
        Its name among the `sites`.
    rate : float
        In the result's `rate_units`.
    rate_interval : (float, float)
        Holds the rate with the probability `level`, wherever in the region the source is.
    total_rate : float or None
        The same as `rate`, unless that is per area or volume.
    region : Region
        Where it may be, seen from above: ``region.area`` in m2, ``region.extent`` and
        ``region.contains(x=..., y=...)``.
    height_interval : (float, float) or None
        Holds its height with the probability `level`. None on a grid that has no heights.
    """

    location: dict[str, Any]
    index: tuple[int, ...] | None
    site: str | None
    rate: float
    rate_interval: tuple[float, float]
    total_rate: float | None
    region: Region
    height_interval: tuple[float, float] | None = None

    def __repr__(self) -> str:
        return "\n".join(_lines(self, ""))


@dataclass(frozen=True, eq=False)
class Scene:
    """What a picture needs beside the result. The arrays have a row per reading."""

    plan: Plan
    searched: Floats  # the least and the greatest (x, y)
    starts: Floats | None
    ends: Floats | None
    knees: Floats
    thresholds: Floats
    stations: NDArray[np.intp]
    station_names: tuple[str, ...] | None
    times: NDArray[np.datetime64] | None
    sites: dict[str, Floats]
    problem: Problem | None  # of stored plumes, which may show buildings
    baseline: Floats | float = 0.0  # the fitted background, as the readings hold it
    outlines: dict[str, Floats] | None = None  # of the sites that are areas

    def of_rows(self, rows: slice) -> "Scene":
        arrays = ("starts", "ends", "knees", "thresholds", "stations", "times", "baseline")
        parts = {name: getattr(self, name) for name in arrays}
        return replace(self, **{name: part[rows] for name, part in parts.items() if np.ndim(part)})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"problem": None}


@dataclass(frozen=True, eq=False, repr=False)
class FoundSources:
    """What is leaking, where, how much and how surely.

    Attributes
    ----------
    sources : tuple of Source
        The greatest rate first. It is empty if the readings show no release.
    total_rate : float or None
        The release of all sources together, in `total_units`.
    total_interval : (float, float) or None
        Holds that total with the probability `level`. None if there is no source.
    elsewhere : tuple of Source
        Where `sites` are given: sources that are at none of them. They are in no total.
    rate_units, total_units : str or None
        None if rates are in reading units over plume units.
    detectable_rate : float or None
        If there is no source: the least steady release that this search finds nine times in ten,
        from half of the usual searched space or from every site that the sensors watch, in
        `total_units`.
    sensors, observed, predicted
        The readings in use, with their names and their fitted values, background included.
    background : float or None
        With ``background=True``: the fitted background, in the readings' units.
    wind_turn, plume_widening : float or None
        For open-terrain plumes: the degrees clockwise that the fit adds to the wind's direction,
        and its factor on the plumes' width.
    level : float
        The probability of each region and interval.
    notes : tuple of str
        Reasons for care.
    """

    sources: tuple[Source, ...]
    total_rate: float | None
    rate_units: str | None
    total_units: str | None
    detectable_rate: float | None
    sensors: tuple[str, ...]
    observed: Floats
    predicted: Floats
    reading_units: str | None
    background: float | None
    wind_turn: float | None
    plume_widening: float | None
    level: float
    notes: tuple[str, ...]
    total_interval: tuple[float, float] | None = None
    elsewhere: tuple[Source, ...] = ()
    _scene: Scene = field(kw_only=True)

    @property
    def scene(self) -> Scene:
        return self._scene

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values that `json.dumps` accepts."""
        return dict(jsonable(self))

    def to_geojson(self) -> dict[str, Any]:
        """Each source as a point and its region as polygons, in a GeoJSON feature collection."""
        notes: dict[str, Any] = {"notes": self.notes}
        sources = [(source, notes) for source in self.sources]
        sources += [(source, {"elsewhere": True, **notes}) for source in self.elsewhere]
        return feature_collection(sources, self.rate_units, self.notes)

    def save_regions(self, path: str | os.PathLike[str]) -> None:
        """Write the sources and their regions to a .vtu file, for ParaView."""
        from fastbilevel.io.output.region_output import write_outlines

        write_outlines(self.sources, path, self)

    def __repr__(self) -> str:
        count = len(self.sources)
        units = self.rate_units or NO_RATE_UNITS
        lines = [f"{count} source{'s' if count > 1 else ''}"]
        if not count:
            lines = [NONE_OF_THE_SITES if self.elsewhere else "no source"]
        if self.total_rate is not None and count > 1:
            lines[0] += f", {self.total_rate:.3g} {self.total_units or NO_RATE_UNITS} in all"
            if self.total_interval is not None:
                lines[0] += " ({:.3g} to {:.3g})".format(*self.total_interval)
        for source in self.sources:
            lines += ["", *_lines(source, units)]
            if source.total_rate is not None and self.total_units != self.rate_units:
                lines.append(f"total    {source.total_rate:.3g} {self.total_units or ''}".rstrip())
        fitted = []
        if self.background is not None:
            fitted.append(
                f"a background of {self.background:.4g} {self.reading_units or ''}".strip()
            )
        if self.wind_turn is not None and self.plume_widening is not None:
            fitted.append(f"the wind turned by {self.wind_turn:+.1f} degrees")
            fitted.append(f"plumes {self.plume_widening:.2f} times as wide")
        if fitted:
            lines += ["", f"fitted   {', '.join(fitted)}"]
        return with_notes(lines, self.notes)


def place_text(source: Source) -> str:
    units = dict.fromkeys("xyz", " m") if source.region.in_metres else {}
    parts = (
        f"{name} = {coordinate(name, value, _DIGITS)}{units.get(name, '')}"
        for name, value in source.location.items()
    )
    where = ", ".join(parts) or f"cell {source.index}"
    return f"{source.site} ({where})" if source.site else where


def feature_collection(
    sources: list[tuple[Source, dict[str, Any]]], rate_units: str | None, notes: Sequence[str]
) -> dict[str, Any]:
    """RFC 7946, from sources with further properties for each."""
    features = []
    for count, (source, extra) in enumerate(sources, 1):
        region = source.region
        if not region.on_earth:
            raise InputError(NOT_ON_EARTH)
        properties = {"source": count, "site": source.site, **extra, "rate": source.rate}
        properties |= {"rate_interval": source.rate_interval, "rate_units": rate_units}
        properties["height_interval"] = source.height_interval
        point = region.in_degrees(region.anchor)
        rings = [[ring.round(8) for ring in part] for part in region.outlines_in_degrees()]
        more = {"level": region.level, "area_m2": region.area}
        features += [
            _feature("Point", point.round(8), properties),
            _feature("MultiPolygon", rings, properties | more),
        ]
    head = {"type": "FeatureCollection", "fastbilevel_format": 1}
    return head | {"features": features, "notes": list(notes)}


def _feature(kind: str, coordinates: Any, properties: dict[str, Any]) -> Any:
    geometry = {"type": kind, "coordinates": coordinates}
    return jsonable({"type": "Feature", "geometry": geometry, "properties": properties})


def _lines(source: Source, units: str) -> list[str]:
    low, high = source.rate_interval
    region = source.region
    spans = (
        f"{name} {' to '.join(coordinate(name, end, _DIGITS) for end in ends)}"
        for name, ends in region.extent.items()
    )
    level = f"{100 * region.level:g}%"
    area = float(f"{region.area:.3g}")
    rate = f"{source.rate:.3g} {units}".strip()
    lines = [
        f"place    {place_text(source)}",
        f"rate     {rate}; {level} interval {low:.3g} to {high:.3g}",
        f"region   {level} within {area:,.10g} {region.area_units}: {', '.join(spans)}",
    ]
    if source.height_interval is not None and source.height_interval[0] < source.height_interval[1]:
        lines.append("height   {} interval {:.3g} to {:.3g}".format(level, *source.height_interval))
    return lines

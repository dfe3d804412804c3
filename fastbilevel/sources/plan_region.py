"""Where a source may be, seen from above."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import nearest_turn
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.candidates.frame import Plan
from fastbilevel.sources.outlines import polygons
from fastbilevel.uncertainty.posterior import smallest_region

_PIXELS = 96
_MOST_FACES = 1024
_MOST_BLURRED = 2048
_LEFT_OUT = 1e-4
_LONGITUDE, _LATITUDE = ("lon", "longitude"), ("lat", "latitude")


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The smallest piece of ground above which the source is, with the probability `level`.

    Attributes
    ----------
    level : float
    area : float
        In m2. On a grid with no coordinates, in cells.
    extent : dict
        The least and the greatest value of each of the plan's two coordinates.
    """

    level: float
    area: float
    extent: dict[str, tuple[float, float]]
    # A raster in metres from `anchor`: its pixels' edges along x and y, and those inside by (y, x).
    _plan: Plan = field(kw_only=True)
    _anchor: Floats = field(kw_only=True)
    _edges: tuple[Floats, Floats] = field(kw_only=True)
    _inside: NDArray[np.bool_] = field(kw_only=True)

    def contains(self, **place: ArrayLike) -> Any:
        """Whether the region holds a place, such as ``x=3.0, y=4.0``; for arrays, each place.

        On the Earth, ``lon`` and ``lat`` serve too. A height is ignored.
        """
        offsets = self._plan.offsets(self._point(place), self._anchor)
        pairs = zip(self._edges, np.moveaxis(offsets, -1, 0), strict=True)
        column, row = (np.searchsorted(edges, at, side="right") for edges, at in pairs)
        inside = np.pad(self._inside, 1)[row, column]
        return inside if inside.ndim else bool(inside)

    def outlines(self) -> list[list[Floats]]:
        """Each separate part as closed rings of (x, y): the outer one, then any holes."""
        return polygons(self._inside, *self._plan_edges())

    def outlines_in_degrees(self) -> list[list[Floats]]:
        """The `outlines` in longitude and latitude, cut at 180 degrees as RFC 7946 asks."""
        x, y = self._plan_edges()
        east = self.in_degrees(np.column_stack([x, np.full(len(x), self._anchor[1])]))[:, 0]
        north = self.in_degrees(np.column_stack([np.full(len(y), self._anchor[0]), y]))[:, 1]
        east = np.unwrap(east, period=360)
        parts = []
        for turn in (0, -360, 360):
            edges = east + turn
            columns = np.flatnonzero((edges[1:] > -180) & (edges[:-1] < 180))
            if len(columns):
                edges = edges[columns[0] : columns[-1] + 2].clip(-180, 180)
                parts += polygons(self._inside[:, columns], edges, north)
        return parts

    @property
    def anchor(self) -> Floats:
        """The source's own (x, y)."""
        return self._anchor[:2]

    @property
    def in_metres(self) -> bool:
        return self._plan.measured and self._plan.metres == (1, 1)

    @property
    def area_units(self) -> str:
        return "m2" if self._plan.measured else "cells"

    @property
    def on_earth(self) -> bool:
        return self._plan.geographic or self._plan.origin is not None

    def in_degrees(self, points: Floats) -> Floats:
        """(x, y) as (longitude, latitude), with no jump at the date line."""
        origin, both = self._plan.origin, np.vstack([self._anchor[:2], points])
        both = np.column_stack(origin.to_degrees(*both.T)) if origin else both
        both[:, 0] = nearest_turn(both[:, 0], nearest_turn(both[0, 0], 0.0))
        return both[1:].reshape(points.shape)

    def __repr__(self) -> str:
        return f"<Region: {100 * self.level:g}%, {self.area:.3g} {self.area_units}>"

    def _plan_edges(self) -> tuple[Floats, Floats]:
        """The raster's edges in the plan's coordinates."""
        scales = self._plan.scales(self._anchor)
        x, y = (self._edges[k] / scales[k] + self._anchor[k] for k in (0, 1))
        return x, y

    def _point(self, place: dict[str, ArrayLike]) -> Floats:
        plan = self._plan

        def pair(xs: tuple[str, ...], ys: tuple[str, ...]) -> list[ArrayLike] | None:
            found = [[place[name] for name in names if name in place][:1] for names in (xs, ys)]
            return [*found[0], *found[1]] if all(found) else None

        point: Any = pair((plan.names[0], "x"), (plan.names[1], "y"))
        if point is None and (degrees := pair(_LONGITUDE, _LATITUDE)):
            point = plan.origin.to_metres(*degrees) if plan.origin else plan.geographic and degrees
        if not point and len(place) == 1 and self._inside.shape[0] == 1:  # a line of cells
            point = [*place.values(), self._anchor[1]]
        if not point:
            given = join_names(place) or "nothing"
            raise InputError(f"contains needs {' and '.join(plan.names)}, not {given}")
        return np.stack(np.broadcast_arrays(*point), axis=-1).astype(np.float64)


def plan_region(
    plan: Plan,
    anchor: Floats,
    cells: Boxes,
    masses: Floats,
    blurs: Floats,
    level: float,
    limits: Floats | None = None,
) -> Region:
    """Spread each cell's mass over its plan, blurred by a normal error of so many metres.

    No mass goes beyond `limits`, the least and the greatest (x, y).
    """
    order = np.argsort(-masses, kind="stable")
    order = order[: np.searchsorted(np.cumsum(masses[order]), 1 - _LEFT_OUT * (1 - level)) + 1]
    boxes = np.column_stack(
        [plan.offsets(cells.centres, anchor), cells.halves[:, :2] * plan.scales(anchor)]
    )
    boxes, first, column = np.unique(boxes[order], axis=0, return_index=True, return_inverse=True)
    masses, blurs = np.bincount(column.ravel(), masses[order]).astype(float), blurs[order][first]
    if blurs.any() and len(masses) > _MOST_BLURRED:
        draws = (np.arange(_MOST_BLURRED) + 0.5) / _MOST_BLURRED * masses.sum()
        picked, counts = np.unique(np.searchsorted(np.cumsum(masses), draws), return_counts=True)
        boxes, masses, blurs = boxes[picked], counts / _MOST_BLURRED, blurs[picked]
    ends = (
        np.full((2, 2), np.nan) if limits is None else (limits - anchor[:2]) * plan.scales(anchor)
    )
    (x, along_x), (y, along_y) = (
        _spread(boxes[:, k], boxes[:, k + 2], blurs, masses, ends[:, k]) for k in (0, 1)
    )
    held, areas = (along_y.T * masses) @ along_x, np.outer(np.diff(y), np.diff(x))
    scores = -np.round(np.log((held / areas).clip(1e-300)), 6)  # a cell's pixels stay together
    inside = smallest_region(scores.ravel(), held.ravel() / held.sum(), level).reshape(held.shape)
    extent = {}
    for k, (edges, used) in enumerate([(x, inside.any(axis=0)), (y, inside.any(axis=1))]):
        span = np.array([edges[:-1][used][0], edges[1:][used][-1]]) / plan.scales(anchor)[k]
        extent[plan.names[k]] = (float(span[0] + anchor[k]), float(span[1] + anchor[k]))
    area = float(areas[inside].sum())
    return Region(level, area, extent, _plan=plan, _anchor=anchor, _edges=(x, y), _inside=inside)


def _spread(
    centres: Floats, halves: Floats, blurs: Floats, masses: Floats, ends: Floats
) -> tuple[Floats, Floats]:
    """The pixels' edges along one axis, and each cell's share in each pixel."""
    if blurs.any():
        spreads = np.sqrt(blurs**2 + halves**2 / 3).clip(1e-9)
        edges = _even_and_dense(centres, 4.5 * spreads, masses)
        if ends[0] < 0 < ends[1]:  # else there are none, or the cells are one row
            edges = np.unique(edges.clip(*ends))
        below = ndtr((edges - centres[:, None]) / spreads[:, None])
        return edges, np.diff(below)
    halves = np.where(halves > 0, halves, 0.5)  # a lone row of cells is one unit wide
    edges = np.unique([centres - halves, centres + halves])
    edges = edges[np.append(True, np.diff(edges) > 1e-3 * halves.min())]
    if len(edges) > _MOST_FACES:
        edges = _even_and_dense(centres, halves, masses)
    below = ((edges - centres[:, None]) / (2 * halves[:, None])).clip(-0.5, 0.5)
    return edges, np.diff(below)


def _even_and_dense(centres: Floats, reaches: Floats, masses: Floats) -> Floats:
    """Edges of which half are evenly spaced and half follow the mass."""
    points = (centres[:, None] + reaches[:, None] * np.linspace(-1, 1, 33)).ravel()
    order = np.argsort(points)
    points, held = points[order], np.cumsum(np.repeat(masses, 33)[order])
    progress = held / held[-1] + (points - points[0]) / (points[-1] - points[0])
    return np.unique(np.interp(np.linspace(progress[0], 2, 2 * _PIXELS + 1), progress, points))

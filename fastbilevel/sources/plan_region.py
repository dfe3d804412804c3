"""Where a source may be, seen from above."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage
from scipy.special import ndtr

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import nearest_turn
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.candidates.frame import Plan
from fastbilevel.uncertainty.posterior import even_draws, smallest_region

_PIXELS = 96
_MOST_FACES = 1024
_MOST_BLURRED = 2048
_LEFT_OUT = 1e-4
_LONGITUDE = ("lon", "longitude")
_LATITUDE = ("lat", "latitude")

Corner = complex  # column + 1j * row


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
        origin = self._plan.origin
        both = np.vstack([self._anchor[:2], points])
        if origin:
            both = np.column_stack(origin.to_degrees(*both.T))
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
        """In the plan's coordinates, with x and y along the last axis."""
        plan = self._plan
        point: Any = _named_pair(place, (plan.names[0], "x"), (plan.names[1], "y"))
        degrees = _named_pair(place, _LONGITUDE, _LATITUDE)
        if point is None and degrees and plan.origin:
            point = plan.origin.to_metres(*degrees)
        elif point is None and plan.geographic:
            point = degrees
        if point is None and len(place) == 1 and self._inside.shape[0] == 1:  # a line of cells
            point = [*place.values(), self._anchor[1]]
        if point is None:
            given = join_names(place) or "nothing"
            raise InputError(f"contains needs {' and '.join(plan.names)}, not {given}")
        return np.stack(np.broadcast_arrays(*point), axis=-1).astype(np.float64)


def _named_pair(
    place: dict[str, ArrayLike], x_names: tuple[str, ...], y_names: tuple[str, ...]
) -> tuple[ArrayLike, ArrayLike] | None:
    xs = [place[name] for name in x_names if name in place]
    ys = [place[name] for name in y_names if name in place]
    return (xs[0], ys[0]) if xs and ys else None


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
    scales = plan.scales(anchor)
    footprints = np.column_stack(
        [plan.offsets(cells.centres, anchor), cells.halves[:, :2] * scales]
    )
    footprints, masses, blurs = _likely_footprints(footprints, masses, blurs, level)
    ends = np.full((2, 2), np.nan) if limits is None else (limits - anchor[:2]) * scales
    x, x_shares = _pixel_shares(footprints[:, 0], footprints[:, 2], blurs, masses, ends[:, 0])
    y, y_shares = _pixel_shares(footprints[:, 1], footprints[:, 3], blurs, masses, ends[:, 1])
    held = (y_shares.T * masses) @ x_shares
    areas = np.outer(np.diff(y), np.diff(x))
    scores = -np.round(np.log((held / areas).clip(1e-300)), 6)  # a cell's pixels stay together
    inside = smallest_region(scores.ravel(), held.ravel() / held.sum(), level).reshape(held.shape)
    extent = {}
    for k, edges in enumerate([x, y]):
        used = np.flatnonzero(inside.any(axis=k))
        least, greatest = (edges[[used[0], used[-1] + 1]] / scales[k] + anchor[k]).tolist()
        extent[plan.names[k]] = (least, greatest)
    area = float(areas[inside].sum())
    return Region(level, area, extent, _plan=plan, _anchor=anchor, _edges=(x, y), _inside=inside)


def _likely_footprints(
    footprints: Floats, masses: Floats, blurs: Floats, level: float
) -> tuple[Floats, Floats, Floats]:
    """Each distinct row of (x, y, half width, half depth) that matters, with its mass and blur."""
    order = np.argsort(-masses, kind="stable")
    order = order[: np.searchsorted(np.cumsum(masses[order]), 1 - _LEFT_OUT * (1 - level)) + 1]
    footprints, first, which = np.unique(
        footprints[order], axis=0, return_index=True, return_inverse=True
    )
    masses = np.bincount(which.ravel(), masses[order]).astype(float)
    blurs = blurs[order][first]
    if not blurs.any() or len(masses) <= _MOST_BLURRED:
        return footprints, masses, blurs
    drawn, weights = even_draws(masses, _MOST_BLURRED)
    return footprints[drawn], weights, blurs[drawn]


def _pixel_shares(
    centres: Floats, halves: Floats, blurs: Floats, masses: Floats, ends: Floats
) -> tuple[Floats, Floats]:
    """The pixels' edges in m along one axis, and the shares (cell, pixel) of the cells' masses."""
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
    points = points[order]
    held = np.cumsum(np.repeat(masses, 33)[order])
    progress = held / held[-1] + (points - points[0]) / (points[-1] - points[0])
    return np.unique(np.interp(np.linspace(progress[0], 2, 2 * _PIXELS + 1), progress, points))


def polygons(filled: NDArray[np.bool_], x: Floats, y: Floats) -> list[list[Floats]]:
    """Each part's closed rings: the outer one anticlockwise, then its holes clockwise.

    `filled` has the shape (y, x), and `x` and `y` are the rising edges of its pixels.
    """
    labels = ndimage.label(filled)[0]
    parts = []
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        own = np.pad(labels[rows, columns] == label, 1)
        rings = [np.array(ring) + complex(columns.start, rows.start) for ring in _rings(own)]
        rings.sort(key=lambda ring: -np.sum(ring[:-1].conj() * ring[1:]).imag)  # by signed area
        parts.append([np.c_[x[r.real.astype(int)], y[r.imag.astype(int)]] for r in rings])
    return parts


def _rings(padded: NDArray[np.bool_]) -> list[list[Corner]]:
    """Walk along the pixels' open sides, with the filled ones to the left."""
    inner = padded[1:-1, 1:-1]
    sides = set[tuple[Corner, complex]]()
    for beside, start, heading in (
        (padded[:-2, 1:-1], 0, 1),
        (padded[1:-1, 2:], 1, 1j),
        (padded[2:, 1:-1], 1 + 1j, -1),
        (padded[1:-1, :-2], 1j, -1j),
    ):
        rows, columns = np.nonzero(inner & ~beside)
        sides |= {(corner, heading + 0j) for corner in (columns + 1j * rows + start).tolist()}
    rings = []
    for first in sorted(sides, key=lambda side: (side[0].imag, side[0].real, side[1].real)):
        ring = list[Corner]()
        corner, way = first
        while (corner, way) in sides:
            sides.remove((corner, way))
            corner += way
            # Where two pixels meet at a corner, a right turn keeps the ring from touching itself.
            turns = (way * turn for turn in (-1j, 1, 1j))
            onward = next(w for w in turns if (corner, w) in sides or (corner, w) == first)
            if onward != way:
                ring.append(corner)
            way = onward
        if ring:
            rings.append([*ring, ring[0]])
    return rings

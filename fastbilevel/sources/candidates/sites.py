"""Named points and areas, as the places at which a source is expected."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import nearest_turn
from fastbilevel.inputs.lazy import box_shape, within
from fastbilevel.io.tables.opening import TableLike
from fastbilevel.io.tables.places import read_sites
from fastbilevel.sources.candidates.boxes import PLACE, Boxes, Ids
from fastbilevel.sources.candidates.frame import Plan
from fastbilevel.sources.candidates.places import Places, Site
from fastbilevel_kernels.status import FILL_VALUE

SitesLike: TypeAlias = "Mapping[Any, Any] | TableLike"

_POINTS = 150
_FINER = 8  # times as many points along each side, to weigh those at the edge


class _Stated(NamedTuple):
    """In the grid's coordinates. A point has one corner, and a height that is not given is NaN."""

    name: str
    corners: Floats
    height: float


def at_sites(
    places: Places, sites: SitesLike, options: Mapping[str, Any] | None, heights: Floats
) -> Places:
    """A model takes each site where it is, and stored plumes take the nearest searched cells.

    A point with no height stands for one at each of `heights`, and an area lies on the ground.
    """
    stated = list(_from_mapping(sites) if _is_named(sites) else _read(sites, options, places.plan))
    if not stated:
        raise InputError("sites is empty: name at least one place, or leave it out")
    found: list[Site] = []
    shares: list[float] = []
    for name, corners, height in stated:
        if len(corners) > 1:
            own = [_area(places, name, _checked_corners(name, corners), height)]
        elif not np.isfinite(corners).all():
            raise InputError(f"the site {name} has no finite x and y")
        elif places.computed:
            levels = heights if np.isnan(height) else [height]
            own = [Site(name, Boxes.at(0, [(*corners[0], z)])) for z in levels]
        else:
            cells = _nearest_cells(places, name, np.append(corners[0], height))
            own = [Site(name, part) for part in _in_the_air(places, name, cells)]
        found += own
        shares += [1 / len(own)] * len(own)
    if not places.computed:
        _require_own_cells(found)
    centres = [site.parts.sizes @ site.parts.centres[:, PLACE] for site in found]
    halves = [site.parts.halves[0, PLACE] for site in found]
    listed = Boxes.at(-1 - np.arange(len(found)), centres, halves, shares)
    return replace(places, listed=listed, sites=tuple(found), divisible=False, limits=None)


def _is_named(sites: Any) -> bool:
    """Whether it maps names to places, and is not GeoJSON."""
    return isinstance(sites, Mapping) and not isinstance(sites.get("type"), str)


def _from_mapping(sites: Any) -> Iterator[_Stated]:
    for name, place in sites.items():
        try:
            numbers = [place.get(k, np.nan) for k in "xyz"] if isinstance(place, Mapping) else place
            corners = np.array(numbers, float)
        except (TypeError, ValueError):
            corners = np.zeros(0)
        if corners.ndim not in (1, 2) or corners.shape[-1] not in (2, 3):
            raise InputError(
                f"the site {name} must be (x, y, z), (x, y) or a list of corners, not {place!r}"
            )
        corners = np.atleast_2d(corners)
        height = float(corners[:, 2].mean()) if corners.shape[1] == 3 else np.nan
        yield _Stated(str(name), corners[:, :2], height)


def _read(sites: Any, options: Mapping[str, Any] | None, plan: Plan) -> Iterator[_Stated]:
    table = read_sites(
        sites, in_metres=plan.origin is None and not plan.geographic, **options or {}
    )
    if table.geographic and plan.origin is None and not plan.geographic:
        raise InputError("the sites are in degrees, but nothing else is: give them x and y")
    outlines = table.outlines or [None] * len(table.names)
    for name, start, outline in zip(table.names, table.starts, outlines, strict=True):
        corners = start[None, :2] if outline is None else outline
        if table.geographic and plan.origin is not None:
            corners = np.column_stack(plan.origin.to_metres(*corners.T))
        yield _Stated(name, corners, start[2])


def _area(places: Places, name: str, corners: Floats, height: float) -> Site:
    points, shares = spread_points(corners)
    points = np.column_stack([points, np.full(len(points), np.nan_to_num(height))])
    if places.computed:
        return Site(name, Boxes.at(0, points, sizes=shares), corners)
    nearest = [_nearest_cells(places, name, point)[0] for point in points]
    ids, which = np.unique(nearest, return_inverse=True)
    cells = replace(places.cells(ids), sizes=np.bincount(which, shares).astype(float))
    cells = cells[(places.values(cells) < FILL_VALUE).all(axis=0)]
    if not len(cells):
        raise InputError(f"the area {name} lies in solid cells: move it into the air")
    return Site(name, cells.weighted(1 / cells.sizes.sum()), corners)


def _in_the_air(places: Places, name: str, ids: Ids) -> list[Boxes]:
    cells = replace(places.cells(ids), sizes=np.ones(len(ids)))
    fluid = np.flatnonzero((places.values(cells) < FILL_VALUE).all(axis=0))
    if not len(fluid):
        raise InputError(f"the site {name} lies in a solid cell: move it into the air")
    return [cells[k] for k in fluid.tolist()]


def _require_own_cells(sites: list[Site]) -> None:
    name_of: dict[tuple[int, ...], str] = {}
    for site in sites:
        other = name_of.setdefault(tuple(site.parts.ids.tolist()), site.name)
        if other != site.name:
            raise InputError(f"the sites {join_names([other, site.name])} share a cell: keep one")


def _nearest_cells(places: Places, name: str, point: Floats) -> Ids:
    """Several, where the point has no height or the grid has an axis beside those of space."""
    plan = places.plan
    selection = places.problem.selection
    coordinates = [coordinate for _, coordinate in places.geometry.coordinates.values()]
    scales = [*plan.scales(point), 1.0]
    box = list(selection.box)
    gaps = []
    for k, coordinate in enumerate(coordinates):
        gap = np.nan_to_num(coordinate.values - point[k], nan=0.0 if np.isnan(point[k]) else np.inf)
        gap = nearest_turn(gap, 0.0) if k == 0 and plan.geographic else gap
        gaps.append((gap * scales[k]) ** 2)
        axes = coordinate.axes
        if gap.any() and len(axes) == 1 and sum(axes[0] in c.axes for c in coordinates) == 1:
            at = box[axes[0]].start + int(gaps[k].ravel()[box[axes[0]]].argmin())
            box[axes[0]] = slice(at, at + 1)
    distances = np.broadcast_to(sum(within(gap, tuple(box)) for gap in gaps), box_shape(tuple(box)))
    allowed = selection.allowed(tuple(box))
    distances = np.where(True if allowed is None else allowed, distances, np.inf)
    local = np.nonzero(distances <= distances.min() * (1 + 1e-9))
    indices = tuple(k + part.start for k, part in zip(local, box, strict=True))
    centres, halves = places.geometry.boxes(indices)
    reach = 2 * np.hypot(*(halves[0, :2] * scales[:2])) + 1e-9
    if np.isinf(distances.min()) or np.hypot(*plan.offsets(centres[0], point)) > reach:
        raise InputError(f"the site {name} lies outside the searched cells: check its x and y")
    return np.asarray(np.ravel_multi_index(indices, places.problem.plumes.grid.shape), np.int64)


def _checked_corners(name: str, corners: Floats) -> Floats:
    """Each corner once, if they enclose an area and their outline does not cross itself."""
    if not np.isfinite(corners).all():
        raise InputError(f"the area {name} has a corner with no finite x and y")
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    starts = (corners - corners[:1]) @ [1, 1j]
    sides = np.roll(starts, -1) - starts
    # Row i, column j: on which side of side i the two ends of side j lie.
    first = (sides.conj()[:, None] * (starts - starts[:, None])).imag
    straddles = first * np.roll(first, -1, axis=1) < 0
    apart = np.abs(np.subtract.outer(*[np.arange(len(corners))] * 2)) % max(len(corners) - 1, 1) > 1
    if (straddles & straddles.T & apart).any():
        raise InputError(f"the area {name} crosses itself: give its corners in order, round it")
    if not abs((starts.conj() * sides).imag.sum()) > 1e-9 * np.sum(np.abs(sides) ** 2):
        raise InputError(f"the area {name} has no size: give three corners that are not in a line")
    return corners


def _encloses(corners: Floats, points: Floats) -> NDArray[np.bool_]:
    """For rows of (x, y), by the count of sides that lie to their right."""
    inside = np.zeros(len(points), bool)
    x, y = points.T
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def spread_points(corners: Floats) -> tuple[Floats, Floats]:
    """Points of shape (point, 2) that cover the area, and the share that each stands for."""
    middle = corners.mean(axis=0)
    axes = np.linalg.svd(corners - middle, full_matrices=False)[2]  # a thin area may lie askew
    own = (corners - middle) @ axes.T
    spans = np.ptp(own, axis=0)
    counts = np.ceil(spans / np.sqrt(spans.prod() / _POINTS)).clip(1, _POINTS).astype(int)
    steps = np.stack(np.meshgrid(*(np.arange(n * _FINER) for n in counts)), -1).reshape(-1, 2)
    points = own.min(axis=0) + (steps + 0.5) / (counts * _FINER) * spans
    inside = _encloses(own, points)
    patch = np.unique(steps[inside] // _FINER @ [1, counts[0]], return_inverse=True)[1]
    sizes = np.bincount(patch)
    centres = np.column_stack([np.bincount(patch, line) / sizes for line in points[inside].T])
    return middle + centres @ axes, sizes / sizes.sum()

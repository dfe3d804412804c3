"""Named places, as the only ones at which a source may be."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_shape, within
from fastbilevel.inputs.geometry import nearest_turn
from fastbilevel.io.tables.opening import TableLike
from fastbilevel.io.tables.places import Places, read_places
from fastbilevel.sources.candidates.cells import Cells, Ids
from fastbilevel.sources.candidates.space import Space
from fastbilevel_kernels.status import FILL_VALUE

SitesLike: TypeAlias = "Mapping[Any, Any] | TableLike"


def at_sites(space: Space, sites: SitesLike) -> Space:
    """A model takes each site where it is; stored plumes take the nearest searched cell."""
    names, points = _read(sites, space)
    if space.model is not None:
        return _for_model(space, names, points)
    name_of: dict[int, str] = {}
    for name, point in zip(names, points, strict=True):
        for cell in _nearest_cells(space, name, point).tolist():
            if name_of.setdefault(cell, name) != name:
                raise InputError(f"the sites {name_of[cell]} and {name} share a cell: keep one")
    listed = space.cells(np.array(list(name_of)))
    values = space.values(listed)
    if (solid := ~(values < FILL_VALUE).all(axis=0)).any():
        walled = join_names(dict.fromkeys(name_of[cell] for cell in listed.ids[solid].tolist()))
        raise InputError(f"the site {walled} lies in a solid cell: move it into the air")
    return replace(space, listed=replace(listed, sizes=np.ones(len(listed))), names=name_of)


def _for_model(space: Space, names: list[str], points: Floats) -> Space:
    """A site with no height stands for one at each height of the grid."""
    layers = space.frame.axes[2][1].values.ravel()[space.problem.selection.box[-3]]
    heights = [layers if np.isnan(z) else [z] for z in points[:, 2]]
    counts = np.array([len(own) for own in heights])
    owners = np.repeat(np.arange(len(names)), counts)
    centres = np.column_stack([points[owners, :2], np.concatenate(heights)])
    listed = Cells(np.arange(len(owners)), centres, np.zeros_like(centres), 1 / counts[owners])
    name_of = {cell: names[owner] for cell, owner in enumerate(owners.tolist())}
    return replace(space, listed=listed, names=name_of, divisible=False)


def _read(sites: SitesLike, space: Space) -> tuple[list[str], Floats]:
    """Names, and places in the grid's coordinates with NaN for a height that is not given."""
    if isinstance(sites, Mapping):
        names, plan = [str(name) for name in sites], space.frame.plan
        points = np.array([_point(name, place) for name, place in sites.items()]).reshape(-1, 3)
    else:
        places, plan = _read_table(sites), space.frame.plan
        names, points = places.names, places.starts.copy()
        if places.geographic and plan.origin is not None:
            points[:, 0], points[:, 1] = plan.origin.to_metres(points[:, 0], points[:, 1])
        elif places.geographic and not plan.geographic:
            raise InputError("the sites are in degrees, but nothing else is: give them x and y")
    if not names:
        raise InputError("sites is empty: name at least one place, or leave it out")
    if (unplaced := ~np.isfinite(points[:, :2]).all(axis=1)).any():
        raise InputError(f"the site {names[int(unplaced.argmax())]} has no finite x and y")
    return names, points


def _read_table(sites: TableLike) -> Places:
    """A column headed "site" names the sites, whatever other names the table has."""
    try:
        return read_places(sites, sensor_column="site")
    except InputError:
        return read_places(sites)


def _point(name: object, place: Any) -> list[float]:
    try:
        numbers = [place.get(k, np.nan) for k in "xyz"] if isinstance(place, Mapping) else place
        point = [float(number) for number in numbers]
    except (TypeError, ValueError):
        point = []
    if len(point) not in (2, 3):
        raise InputError(f"the site {name} must be (x, y, z) or (x, y), not {place!r}")
    return [*point, np.nan][:3]


def _nearest_cells(space: Space, name: str, point: Floats) -> Ids:
    """Several, where the site has no height or the grid has an axis beside those of space."""
    frame, selection = space.frame, space.problem.selection
    box, gaps, scales = list(selection.box), [], [*frame.plan.scales(point), 1.0]
    for k, (_, coordinate) in enumerate(frame.axes):
        gap = np.nan_to_num(coordinate.values - point[k], nan=0.0 if np.isnan(point[k]) else np.inf)
        gap = nearest_turn(gap, 0.0) if k == 0 and frame.plan.geographic else gap
        gaps.append((gap * scales[k]) ** 2)
        axes = coordinate.axes
        if gap.any() and len(axes) == 1 and sum(axes[0] in c.axes for _, c in frame.axes) == 1:
            at = box[axes[0]].start + int(gaps[k].ravel()[box[axes[0]]].argmin())
            box[axes[0]] = slice(at, at + 1)
    distances = np.broadcast_to(sum(within(gap, tuple(box)) for gap in gaps), box_shape(tuple(box)))
    allowed = selection.allowed(tuple(box))
    distances = np.where(True if allowed is None else allowed, distances, np.inf)
    local = np.nonzero(distances <= distances.min() * (1 + 1e-9))
    indices = tuple(k + part.start for k, part in zip(local, box, strict=True))
    centres, halves = frame.boxes(indices)
    reach = 2 * np.hypot(*(halves[0, :2] * scales[:2])) + 1e-9
    if np.isinf(distances.min()) or np.hypot(*frame.plan.offsets(centres[0], point)) > reach:
        raise InputError(f"the site {name} lies outside the searched cells: check its x and y")
    return np.asarray(np.ravel_multi_index(indices, space.problem.plumes.grid.shape), np.int64)

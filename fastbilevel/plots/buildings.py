"""Where buildings stand in each view: solid cells of a grid, or holes in a mesh."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes

from fastbilevel.inputs.grid import Grid, along
from fastbilevel.inputs.lazy import Box, box_shape, box_size, whole, within
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.plots.projection import PixelAxis, Projection, boxes
from fastbilevel.problem.ground import SolidCells, lowest_floor
from fastbilevel.progress import progress

Silhouettes = dict[str, NDArray[np.bool_]]


def building_pixels(
    plumes: Plumes, row: int, box: Box, projections: Mapping[str, Projection]
) -> Silhouettes:
    """For each view, the pixels whose line of sight meets a building, by the plume `row`."""
    found = _solid_cells(plumes, row, box, projections)
    if plumes.grid.mesh is not None and "plan" in projections:
        for name, holes in _holes(plumes, box, projections).items():
            found[name] |= holes
    return found


def buildings_in_plan(plumes: Plumes, row: int, plan: Projection) -> NDArray[np.bool_]:
    """The same for the whole grid, seen from above."""
    return building_pixels(plumes, row, whole(plumes.grid.shape), {"plan": plan})["plan"]


def _solid_cells(
    plumes: Plumes, row: int, box: Box, projections: Mapping[str, Projection]
) -> Silhouettes:
    solids = SolidCells.of(plumes, row)
    above_ground = _above_solid_layers(plumes.grid, solids)
    images = {name: projection.blank() for name, projection in projections.items()}
    with progress(box_size(box), "buildings") as advance:
        for part in boxes(plumes, box):
            solid = solids.read(part)
            for name, projection in projections.items():
                seen = solid & within(above_ground, part) if name == "plan" else solid
                projection.mark(images[name], part, seen)
            advance(box_size(part))
    return {name: ~np.isnan(image) for name, image in images.items()}


def _above_solid_layers(grid: Grid, solids: SolidCells) -> NDArray[np.bool_]:
    """Layers with no air at the bottom of a grid would turn the whole plan into one building."""
    floor = lowest_floor(grid, solids) if grid.spatial("z") else None
    if floor is None or floor.layers is None:
        return np.ones((1,) * len(grid.shape), bool)
    axis, upwards = floor.layers
    ranks = np.argsort(upwards)
    return along(ranks >= ranks[floor.box[axis].start], axis, len(grid.shape))


def _holes(plumes: Plumes, box: Box, projections: Mapping[str, Projection]) -> Silhouettes:
    """A building is a part of the plan with no ground cell. It rises to the lowest cell above."""
    ground = plumes.grid.ground
    plan = projections["plan"]
    side = projections.get("side")
    if ground is None or plan.across.faces is None:
        return {}
    vertical = None if side is None else side.up
    floor = plan.blank()
    open_ground = plan.blank()
    for part in boxes(plumes, box):
        plan.mark(open_ground, part, within(ground, part))
        plan.paint(floor, part, _undersides(vertical, part))
    footprints = binary_fill_holes(~np.isnan(floor)) & np.isnan(open_ground)
    if side is None or vertical is None:
        return {"plan": footprints}
    roofs = np.where(footprints, np.nan_to_num(floor, nan=np.inf), -np.inf)
    skyline = roofs.max(axis=0 if side.across is plan.across else 1)
    heights = -vertical.middles if vertical.coordinate.down else vertical.middles
    return {"plan": footprints, "side": heights[:, None] < skyline}


def _undersides(vertical: PixelAxis | None, box: Box) -> NDArray[np.float64]:
    if vertical is None or vertical.faces is None:
        return np.zeros(box_shape(box))
    low, high = vertical.faces(box)
    return -high if vertical.coordinate.down else low

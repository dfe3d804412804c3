"""Where buildings stand in each view: solid cells of a grid, or holes in a mesh."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes

from fastbilevel.inputs.boxes import box_shape, box_size, within
from fastbilevel.inputs.lazy import Box
from fastbilevel.plots.pixel_axes import PixelAxis, boxes
from fastbilevel.plots.projection import Projection
from fastbilevel.problem.blocks import read_block
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel.progress import progress
from fastbilevel_kernels.status import FILL_VALUE

Silhouettes = dict[str, NDArray[np.bool_]]


def silhouettes(problem: Problem, box: Box, projections: Mapping[str, Projection]) -> Silhouettes:
    """For each view, the pixels whose line of sight meets a building."""
    found = _solid_cells(problem, box, projections)
    if problem.plumes.grid.mesh is not None and "plan" in projections:
        for name, holes in _holes(problem, box, projections).items():
            found[name] |= holes
    return found


def _solid_cells(problem: Problem, box: Box, projections: Mapping[str, Projection]) -> Silhouettes:
    """Judged by one plume, so that cells outside the search cost little."""
    images = {name: projection.blank() for name, projection in projections.items()}
    with progress(box_size(box), "buildings") as advance:
        for part in boxes(problem.plumes, box):
            block = read_block(problem.plumes, problem.rows[:1], part, Selection(box))
            plume = block.values[block.rows.flat[0], block.start : block.stop]
            solid = (np.isnan(plume) | (plume == FILL_VALUE)).reshape(box_shape(part))
            for name, projection in projections.items():
                projection.mark(images[name], part, solid)
            advance(block.size)
    return {name: ~np.isnan(image) for name, image in images.items()}


def _holes(problem: Problem, box: Box, projections: Mapping[str, Projection]) -> Silhouettes:
    """A building is a part of the plan with no ground cell. It rises to the lowest cell above."""
    ground, plan, side = problem.plumes.grid.ground, projections["plan"], projections.get("side")
    if ground is None or plan.across.faces is None:
        return {}
    vertical = None if side is None else side.up
    floor, open_ground = plan.blank(), plan.blank()
    for part in boxes(problem.plumes, box):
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

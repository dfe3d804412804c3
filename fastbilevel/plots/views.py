"""The misfit, the region and the buildings, seen from above and from the side."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import Box, box_shape, whole
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.plots.buildings import building_pixels
from fastbilevel.plots.projection import BLOCK_CELLS, PixelAxis, Projection, boxes, pixel_axes_of
from fastbilevel.problem.blocks import blocks
from fastbilevel.problem.detached import require_plumes
from fastbilevel.problem.ground import ListedCells
from fastbilevel.problem.pose import Problem
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel.search.solve_follower import solve_block
from fastbilevel.uncertainty.region_result import PlausibleRegion

# On a larger grid, buildings are looked for only in the columns that were searched.
_SMALL_GRID = 1 << 25


@dataclass(frozen=True, eq=False)
class View(Projection):
    """Images of shape (up, across). `misfit` is NaN where the search had no cell."""

    misfit: Floats
    region: NDArray[np.bool_]
    buildings: NDArray[np.bool_]


def views_of(
    best: Reconstruction, region: PlausibleRegion | None, wanted: Collection[str]
) -> dict[str, View]:
    """Those of the views "plan" and "side" that the grid has, in one pass over the plumes."""
    problem = best.problem
    if not {"plan", "side"} & set(wanted):
        return {}
    require_plumes(problem)
    box = _drawn_box(problem)
    projections = _projections(best, pixel_axes_of(problem.plumes, box, best.index))
    drawn = {name: projections[name] for name in projections if name in wanted}
    if not drawn:
        return {}
    misfits = _least_misfits(problem, drawn)
    regions = _region_pixels(problem.plumes, region, box, drawn)
    solids = building_pixels(problem.plumes, int(problem.rows[0]), box, projections)
    views = {}
    for name, projection in drawn.items():
        images: list[Any] = [misfits[name], regions[name], solids[name]]
        if projection.across.patchy or (projection.up and projection.up.patchy):
            images = without_gaps(*images)
        views[name] = View(projection.across, projection.up, *images)
    return views


def _drawn_box(problem: Problem) -> Box:
    grid = problem.plumes.grid
    box = whole(grid.shape)
    vertical = grid.spatial("z")
    if grid.size <= _SMALL_GRID or len(grid.shape) == 1:
        return box
    upright = () if vertical is None else vertical.axes
    return tuple(box[k] if k in upright else part for k, part in enumerate(problem.selection.box))


def _projections(
    best: Reconstruction, pixel_axes: Mapping[str, PixelAxis]
) -> dict[str, Projection]:
    """A grid with one direction has a plan that is a line."""
    if len(pixel_axes) == 1:
        return {"plan": Projection(next(iter(pixel_axes.values())), None)}
    found = {}
    if "x" in pixel_axes and "y" in pixel_axes:
        found["plan"] = Projection(pixel_axes["x"], pixel_axes["y"])
    if "z" in pixel_axes:
        level = [role for role in "xy" if role in pixel_axes]
        along_wind = max(level, key=lambda role: _offset_of_detections(best, pixel_axes[role]))
        found["side"] = Projection(pixel_axes[along_wind], pixel_axes["z"])
    return found


def _offset_of_detections(best: Reconstruction, pixel_axis: PixelAxis) -> float:
    """How far along a pixel axis the sensors that detect something lie from the estimate."""
    positions = best.problem.positions
    role = pixel_axis.coordinate.role
    if positions is None or role is None:
        return 0.0
    detecting = pixel_axis.placed(positions[best.observed > 0, "xyz".index(role)])
    return abs(float(np.nansum(detecting - pixel_axis.of_cell(best.index))))


def _least_misfits(problem: Problem, projections: Mapping[str, Projection]) -> dict[str, Floats]:
    images = {name: projection.blank() for name, projection in projections.items()}
    for block in blocks(problem, "plot", BLOCK_CELLS):
        _, misfit, _ = solve_block(problem, block)
        if block.allowed.size:
            misfit = np.where(block.allowed, misfit, np.nan)
        for name, projection in projections.items():
            projection.paint(images[name], block.box, misfit.reshape(box_shape(block.box)))
    return images


def _region_pixels(
    plumes: Plumes, region: PlausibleRegion | None, box: Box, projections: Mapping[str, Projection]
) -> dict[str, NDArray[np.bool_]]:
    """The region's mask is read in pieces: whole, it is as large as the grid."""
    images = {name: projection.blank() for name, projection in projections.items()}
    if region is not None:
        shape = plumes.grid.shape
        mask = ListedCells(shape, np.sort(np.ravel_multi_index(region.indices, shape)))
        for part in boxes(plumes, box):
            flags = mask.read(part)
            for name, projection in projections.items():
                projection.mark(images[name], part, flags)
    return {name: ~np.isnan(image) for name, image in images.items()}


def without_gaps(misfit: Floats, region: NDArray[Any], solid: NDArray[Any]) -> list[NDArray[Any]]:
    """Give the pixels between scattered centres the look of the nearest one that holds a cell."""
    held = ~np.isnan(misfit) | solid
    inside = ndimage.binary_closing(np.pad(held, 2, "edge"), np.ones((5, 5)))[2:-2, 2:-2]
    inside |= ndimage.binary_dilation(held, np.ones((3, 3)))
    nearest = tuple(
        ndimage.distance_transform_edt(~held, return_distances=False, return_indices=True)
    )
    return [np.where(inside, image[nearest], image) for image in (misfit, region, solid)]

"""The follower in every cell: maps in memory, on disk or on a cluster."""

from dataclasses import replace
from typing import Any, overload

import numpy as np

from fastbilevel.inputs.lazy import Box, box_shape, box_size, is_dask, overlap, whole
from fastbilevel.inputs.readings import ReadingsLike
from fastbilevel.io.atomic import PathLike
from fastbilevel.io.plumes.coerce import PlumesLike
from fastbilevel.problem.blocks import (
    Block,
    Extremes,
    block_boxes,
    blocks,
    is_flat_range,
    read_block,
    warn_of_undershoot,
)
from fastbilevel.problem.pose import Problem, ThresholdLike, pose
from fastbilevel.problem.selection import Bounds, Ground, MaskLike, Selection
from fastbilevel.progress import progress
from fastbilevel.search.block_solver import BlockMaps, Solver
from fastbilevel.search.dask_chunks import lazy_maps
from fastbilevel.search.rate_maps import Maps, map_attributes

# Cells in a block whose maps go to a file.
_WRITTEN_CELLS = 1 << 21


@overload
def solve_follower(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    weight: str = ...,
    threshold: ThresholdLike | None = ...,
    mask: MaskLike | None = ...,
    ground: Ground = ...,
    bounds: Bounds | None = ...,
    source_diameter: float | None = ...,
    out: None = ...,
) -> Maps: ...
@overload
def solve_follower(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    weight: str = ...,
    threshold: ThresholdLike | None = ...,
    mask: MaskLike | None = ...,
    ground: Ground = ...,
    bounds: Bounds | None = ...,
    source_diameter: float | None = ...,
    out: PathLike,
) -> None: ...
def solve_follower(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    weight: str = "smooth",
    threshold: ThresholdLike | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
    out: PathLike | None = None,
) -> Maps | None:
    """Find, in every cell, the rate q >= 0 with the globally least misfit.

    Of tied rates the least is returned.

    Parameters
    ----------
    plumes, readings, weight, threshold, mask, ground, bounds, source_diameter
        As in `reconstruct`. Cells that are left out have NaN and `Status.EXCLUDED`. A default
        threshold is never raised here: pass ``best.threshold`` for the maps behind a result.
    out : path, optional
        Stream the maps to this file in place of returning them: .nc or .zarr, or a VTK file
        such as .vtu for ParaView.

    Returns
    -------
    Maps, or None with `out`
        Lazy Dask arrays if the plumes are a Dask array.

    Notes
    -----
    For readings d, a cell's plume values a and the threshold delta, the misfit is::

        f(q) = sum((d - q a)**2 / (delta sigma(q a / delta))**2)

    It can have several local minima. This is the paper's follower, or lower-level problem.

    References
    ----------
    Brännström and Persson, "Source reconstruction using a bilevel optimisation method with a
    smooth weighted distance function", arXiv:1607.04804.

    Examples
    --------
    >>> maps = fb.solve_follower([[1.0, 2.0, 4.0], [3.0, 1.0, 0.5]], [6.0, 3.0])
    >>> maps.rate.round(2), maps.misfit.round(2)
    (array([5.29, 3.  , 5.1 ]), array([0.68, 0.  , 0.53]))
    """
    if out is not None:
        from fastbilevel.io.output.map_output import check_maps_path

        check_maps_path(out, [plumes, readings, mask])
    problem = pose(
        plumes,
        readings,
        weight=weight,
        threshold=threshold,
        mask=mask,
        ground=ground,
        bounds=bounds,
        source_diameter=source_diameter,
        may_be_empty=True,
    )
    if out is not None:
        _write_maps(problem, out)
        return None
    solve = lazy_maps if is_dask(problem.plumes.values) else _maps_in_memory
    rates, misfit, status = solve(problem)
    return Maps(
        rate=_total_rate(rates),
        misfit=misfit,
        status=status,
        rates=rates,
        rate_units=problem.rate_units,
        sensors=problem.sensors,
        weight=problem.weight,
        threshold=problem.threshold,
        _grid=replace(problem.plumes.grid, mesh=None),
        _components=problem.plumes.components,
    )


def solve_block(problem: Problem, block: Block) -> BlockMaps:
    """The maps of one block's cells, along one axis."""
    return Solver(problem).solve(block, Extremes(problem.sensors))


def _total_rate(rates: Any) -> Any:
    """The sum over the first axis, of components; a view if there is only one."""
    return rates[0] if len(rates) == 1 else rates.sum(axis=0)


def _maps_in_memory(problem: Problem) -> BlockMaps:
    solver = Solver(problem)
    extremes = Extremes(problem.sensors)
    shape = problem.plumes.grid.shape
    maps = BlockMaps.empty(solver.components, shape)
    if problem.selection.box != whole(shape):
        maps.exclude_all()
    for block in blocks(problem, "solving", solver.cells_a_step):
        views = maps.part(block.box)
        if is_flat_range(block.box, shape):
            solver.solve(block, extremes, out=views.reshaped((block.size,)))
        else:
            solved = solver.solve(block, extremes).reshaped(box_shape(block.box))
            views.rates[...] = solved.rates
            views.misfit[...] = solved.misfit
            views.status[...] = solved.status
    warn_of_undershoot(problem, extremes)
    return maps


def _write_maps(problem: Problem, path: PathLike) -> None:
    """Solve every cell and write the maps; the file appears whole or not at all."""
    from fastbilevel.io.output.map_output import map_writer
    from fastbilevel.io.output.netcdf_output import Field

    plumes = problem.plumes
    solver = Solver(problem)
    extremes = Extremes(problem.sensors)
    most_cells = min(solver.cells_a_step, _WRITTEN_CELLS)
    everything = Selection(whole(plumes.grid.shape))
    boxes = list(block_boxes(plumes, len(problem.rows), everything, most_cells))
    fields = {
        name: Field(np.uint8 if name == "status" else np.float64, attrs)
        for name, attrs in map_attributes(problem.rate_units, plumes.components).items()
    }
    settings = {
        "weight": problem.weight,
        "threshold": problem.threshold,
        "sensors": problem.sensors,
        "readings": problem.observed,
    }
    with (
        map_writer(path, plumes.grid, fields, settings, box_shape(boxes[0]), plumes) as write,
        progress(plumes.grid.size, "solving") as advance,
    ):
        for box in boxes:
            rates, misfit, status = _maps_of_box(problem, solver, box, extremes)
            # In the order of the fields, which hold the components' rates only if there are any.
            arrays = (_total_rate(rates), misfit, status, *rates)
            write(box, dict(zip(fields, arrays, strict=False)))
            advance(box_size(box))
        warn_of_undershoot(problem, extremes)


def _maps_of_box(problem: Problem, solver: Solver, box: Box, extremes: Extremes) -> BlockMaps:
    """In the shape of `box`, which may lie outside the selection."""
    if box_size(overlap(box, problem.selection.box)):
        block = read_block(problem.plumes, problem.rows, box, problem.selection)
        return solver.solve(block, extremes).reshaped(box_shape(box))
    maps = BlockMaps.empty(solver.components, box_shape(box))
    maps.exclude_all()
    return maps

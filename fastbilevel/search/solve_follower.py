"""The follower in every cell: maps in memory, on disk or on a cluster."""

import os
from dataclasses import replace
from typing import Any, overload

import numpy as np

from fastbilevel.inputs.arguments import MaskLike, PlumesLike, ReadingsLike, ThresholdLike
from fastbilevel.inputs.boxes import whole
from fastbilevel.inputs.lazy import is_dask
from fastbilevel.problem.blocks import Block, blocks, is_flat_range
from fastbilevel.problem.plume_checks import Extremes, warn_of_undershoot
from fastbilevel.problem.pose import Problem, pose
from fastbilevel.problem.selection import Bounds, Ground
from fastbilevel.search.block_solver import BlockMaps, Solver, in_box
from fastbilevel.search.dask_chunks import lazy_maps
from fastbilevel.search.rate_maps import Maps, Status

PathLike = str | os.PathLike[str]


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
        from fastbilevel.search.map_files import write_maps

        write_maps(problem, out)
        return None
    solve = lazy_maps if is_dask(problem.plumes.values) else _maps_in_memory
    rates, misfit, status = solve(problem)
    rate = rates[0] if len(rates) == 1 else rates.sum(axis=0)
    settings = problem.rate_units, problem.sensors, problem.weight, problem.threshold
    grid = replace(problem.plumes.grid, mesh=None)
    components = problem.plumes.components
    return Maps(rate, misfit, status, rates, *settings, _grid=grid, _components=components)


def solve_block(problem: Problem, block: Block) -> BlockMaps:
    """Rates of shape (component, cell) in the user's units, misfits and status codes."""
    return Solver(problem).solve(block, Extremes(problem.sensors))


def _maps_in_memory(problem: Problem) -> tuple[Any, Any, Any]:
    solver = Solver(problem)
    extremes = Extremes(problem.sensors)
    shape = problem.plumes.grid.shape
    rates = np.empty((solver.components, *shape))
    misfit = np.empty(shape)
    status = np.empty(shape, np.uint8)
    if problem.selection.box != whole(shape):
        rates[...] = np.nan
        misfit[...] = np.nan
        status[...] = Status.EXCLUDED
    for block in blocks(problem, "solving", solver.cells_a_step):
        views = rates[(slice(None), *block.box)], misfit[block.box], status[block.box]
        if is_flat_range(block.box, shape):
            solver.solve(block, extremes, _flat(views))
        else:
            maps = in_box(solver.solve(block, extremes), block.box)
            views[0][...], views[1][...], views[2][...] = maps
    warn_of_undershoot(problem, extremes)
    return rates, misfit, status


def _flat(views: tuple[Any, Any, Any]) -> BlockMaps:
    return views[0].reshape(len(views[0]), -1), views[1].reshape(-1), views[2].reshape(-1)

"""Maps streamed to a file, a block at a time."""

import os
from typing import Any

import numpy as np

from fastbilevel.inputs.boxes import box_shape, box_size, overlap, whole
from fastbilevel.inputs.lazy import Box
from fastbilevel.io.output.map_output import Field, map_writer
from fastbilevel.problem.blocks import block_boxes, read_block
from fastbilevel.problem.plume_checks import Extremes, warn_of_undershoot
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel.progress import progress
from fastbilevel.search.block_solver import BlockMaps, Solver, in_box
from fastbilevel.search.rate_maps import Status, map_attributes

_BLOCK_CELLS = 1 << 21


def write_maps(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Solve every cell and write the maps; the file appears whole or not at all."""
    plumes = problem.plumes
    solver = Solver(problem)
    extremes = Extremes(problem.sensors)
    most_cells = min(solver.cells_a_step, _BLOCK_CELLS)
    everything = Selection(whole(plumes.grid.shape))
    boxes = list(block_boxes(plumes, len(problem.rows), everything, most_cells))
    parts = [f"rate_{k}" for k in range(solver.components)] if plumes.components else []
    attrs: dict[str, Any] = {"weight": problem.weight, "threshold": problem.threshold}
    attrs |= {"sensors": problem.sensors, "readings": problem.observed}
    chunks = box_shape(boxes[0])
    with (
        map_writer(path, plumes.grid, _fields(problem), attrs, chunks, plumes) as write,
        progress(plumes.grid.size, "solving") as advance,
    ):
        for box in boxes:
            rates, misfit, status = _solve(problem, solver, box, extremes)
            rate = rates[0] if len(rates) == 1 else rates.sum(axis=0)
            write(
                box,
                {"rate": rate, "misfit": misfit, "status": status}
                | dict(zip(parts, rates, strict=False)),
            )
            advance(box_size(box))
        warn_of_undershoot(problem, extremes)


def _solve(problem: Problem, solver: Solver, box: Box, extremes: Extremes) -> BlockMaps:
    if not box_size(overlap(box, problem.selection.box)):
        blank = np.full((solver.components, *box_shape(box)), np.nan)
        return blank, blank[0], np.full(box_shape(box), Status.EXCLUDED, np.uint8)
    block = read_block(problem.plumes, problem.rows, box, problem.selection)
    return in_box(solver.solve(block, extremes), box)


def _fields(problem: Problem) -> dict[str, Field]:
    return {
        name: Field(np.uint8 if name == "status" else np.float64, attrs)
        for name, attrs in map_attributes(problem.rate_units, problem.plumes.components).items()
    }

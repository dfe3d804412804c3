"""Bounds on bricks of cells, built once, with which a search leaves most of the grid unread."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.boxes import box_shape, box_size, overlap, whole
from fastbilevel.inputs.lazy import Box
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.problem.blocks import block_boxes, in_memory_order, read_block
from fastbilevel.problem.plume_checks import Extremes
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel.progress import progress
from fastbilevel.search.block_solver import BlockBest, Solver
from fastbilevel_kernels.follower.sensor_table import close_fit
from fastbilevel_kernels.leader.bricks import Bricks, bound_bricks
from fastbilevel_kernels.leader.goal import Goal
from fastbilevel_kernels.leader.indexed import count_groups, search_bricks

# Cells in a part that is read in place; a search may build one flag for each.
_PART_CELLS = 1 << 25
# Less than this share of a part is read faster than its flags are built.
_SMALL_SHARE = 1 / 16


class _Part(NamedTuple):
    box: Box
    bricks: Bricks


class PlumeIndex(Plumes):
    """Plumes prepared for many searches: `reconstruct` then reads only the cells that matter.

    Building it takes as long as several searches, and adds about 4% to the memory. The answers are
    exactly those from the plain plumes. The values are not copied, and must not change afterwards.

    Parameters
    ----------
    plumes
        Whatever `reconstruct` accepts, without components.
    """

    def __init__(self, plumes: Any) -> None:
        plumes = as_plumes(plumes)
        if plumes.components is not None:
            raise InputError("PlumeIndex takes plumes with one rate a cell, without components")
        super().__init__(
            plumes.values,
            sensors=plumes.sensors,
            units=plumes.units,
            positions=plumes.positions,
            grid=plumes.grid,
            molar_mass=plumes.molar_mass,
        )
        rows = np.arange(self.values.shape[0], dtype=np.int64)
        everything = Selection(whole(self.grid.shape))
        # A part that is read in place may hold any number of values, so it counts as one sensor.
        counted = 1 if in_memory_order(self.values) else len(rows)
        self._parts: list[_Part] = []
        self._least, self._greatest = np.zeros((2, len(rows)))
        with progress(self.grid.size, "indexing") as advance:
            for box in block_boxes(self, counted, everything, _PART_CELLS):
                block = read_block(self, rows, box, everything)
                bricks = bound_bricks(block.values, block.start, box_shape(box))
                self._parts.append(_Part(box, bricks))
                self._least = np.minimum(self._least, bricks.extremes[0])
                self._greatest = np.maximum(self._greatest, bricks.extremes[1])
                advance(block.size)

    @property
    def nbytes(self) -> int:
        """The memory that the index adds to the plumes."""
        return sum(table.nbytes for part in self._parts for table in part.bricks[1:5])

    def __repr__(self) -> str:
        return super().__repr__().replace("<Plumes", "<PlumeIndex", 1)


def search_index(
    index: PlumeIndex,
    problem: Problem,
    solver: Solver,
    goal: Goal,
    extremes: Extremes,
    bound: float,
) -> BlockBest | None:
    """The best cell, from the parts of the index that the selection touches."""
    extremes.add(index._least[problem.rows], index._greatest[problem.rows])
    extremes.complete = True
    parts, wanted = index._parts, problem.selection.box
    if len(parts) > 1:  # the most promising first, so that its bound spares the others
        rows, near = solver.rows(problem.rows), Goal(cap=close_fit(solver.model))
        parts = [part for part in parts if box_size(overlap(part.box, wanted))]
        parts.sort(key=lambda part: -count_groups(solver.model, near, math.inf, rows, part.bricks))
    best = None
    for part in parts:
        found = _search_part(index, part, problem, solver, goal, extremes, bound)
        if found and (best is None or found < best):
            best, bound = found, min(bound, found.score)
    return best


def _search_part(
    index: PlumeIndex,
    part: _Part,
    problem: Problem,
    solver: Solver,
    goal: Goal,
    extremes: Extremes,
    bound: float,
) -> BlockBest | None:
    wanted, in_place = problem.selection.box, in_memory_order(index.values)
    box = wanted if wanted == part.box else overlap(part.box, wanted)
    if in_place and (box == part.box or box_size(box) >= _SMALL_SHARE * box_size(part.box)):
        block = read_block(index, problem.rows, part.box, problem.selection)
        found = search_bricks(solver.model, goal, solver.cell_table(block), part.bricks, bound)
        return solver.candidate(block, found.score, found.cell, found.misfit, [found.rate])
    rows = solver.rows(problem.rows)
    if in_place or count_groups(solver.model, goal, bound, rows, part.bricks, most=1):
        block = read_block(index, problem.rows, box, problem.selection)
        return solver.search(block, goal, "linear", extremes, bound)
    return None

"""One search for the best cell, fed with blocks from memory, disk, an index or a cluster."""

import math

import numpy as np

from fastbilevel.inputs.boxes import box_size
from fastbilevel.inputs.lazy import is_dask
from fastbilevel.problem.blocks import (
    ALL_ALLOWED,
    COPIED_VALUES,
    IN_PLACE_VALUES,
    Block,
    blocks,
    frozen,
    in_memory_order,
    read_block,
)
from fastbilevel.problem.plume_checks import Extremes, warn_of_undershoot
from fastbilevel.problem.pose import Problem
from fastbilevel.search.block_solver import BlockBest, Solver
from fastbilevel.search.dask_chunks import search_chunks
from fastbilevel.search.plume_index import has_index, search_index
from fastbilevel_kernels.leader.goal import Goal

# Cells in a block that is solved whole; its maps have to fit in memory too.
_SOLVED_CELLS = 1 << 19
# Each value of a scattered cell is a trip to memory.
_SAMPLES = 512
_SAMPLED_VALUES = 1 << 16
# The screen takes seconds to compile, so a process solves its first few small searches whole.
_values_before_screening = 1 << 21


def best_cell(
    problem: Problem, goal: Goal, leader: str, check: bool = True, bound: float = math.inf
) -> BlockBest | None:
    """The cell with the least score, or None if none can be chosen or scores up to `bound`.

    `check` asks for the warning about negative plume values, which a repeated search leaves out.
    """
    # A repeated search for a stated score rules out most cells by a few plumes.
    solver = Solver(problem, checked=not check and bound < math.inf)
    extremes = Extremes(problem.sensors)
    plumes = problem.plumes
    if has_index(plumes) and solver.can_screen(leader):
        best = search_index(plumes, problem, solver, goal, extremes, bound)
    elif is_dask(plumes.values):
        best = search_chunks(problem, goal, leader, extremes)
    else:
        best = _search_blocks(problem, solver, goal, leader, extremes, bound)
    if check:
        warn_of_undershoot(problem, extremes)
    return best if best and best.score <= bound else None


def _search_blocks(
    problem: Problem, solver: Solver, goal: Goal, leader: str, extremes: Extremes, bound: float
) -> BlockBest | None:
    best = None
    most_cells = None
    size = box_size(problem.selection.box) * len(problem.rows)
    screen = solver.can_screen(leader) and _is_worth_screening(size)
    if screen and size <= COPIED_VALUES:  # one block, and too quick for a progress bar
        block = read_block(problem.plumes, problem.rows, problem.selection.box, problem.selection)
        return solver.search(block, goal, leader, extremes, bound)
    if not screen:
        most_cells = min(solver.cells_a_step, _SOLVED_CELLS)
    elif bound == math.inf and size > IN_PLACE_VALUES:
        bound = _sampled_bound(problem, solver, goal)
    for block in blocks(problem, "searching", most_cells):
        found = solver.search(block, goal, leader, extremes, bound, screen)
        if found is not None and (best is None or found < best):
            best = found
            bound = min(bound, found.score)
    return best


def _is_worth_screening(values: int) -> bool:
    global _values_before_screening
    _values_before_screening -= values
    return _values_before_screening < 0


def _sampled_bound(problem: Problem, solver: Solver, goal: Goal) -> float:
    """The best score of some scattered cells: the first blocks may all lie far from the source."""
    values = problem.plumes.values
    selection = problem.selection
    if not in_memory_order(values) or not all(isinstance(m, np.ndarray) for m in selection.masks):
        return math.inf
    generator = np.random.default_rng(0)
    shape = problem.plumes.grid.shape
    count = min(_SAMPLES, _SAMPLED_VALUES // len(problem.rows) + 1)
    cells = tuple(generator.integers(part.start, part.stop, count) for part in selection.box)
    table = values.reshape(len(values), -1)[
        problem.rows[:, None], np.ravel_multi_index(cells, shape)
    ]
    for mask in selection.masks:
        table[:, np.broadcast_to(mask, shape)[cells] == 0] = np.nan
    rows = np.arange(len(table), dtype=np.int64)
    sample = Block((slice(0, count),), frozen(table), rows, 0, count, ALL_ALLOWED)
    found = solver.search(sample, goal, "linear", Extremes(problem.sensors))
    return math.inf if found is None else found.score

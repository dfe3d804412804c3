"""The kernels applied to one block of cells. Every search and every map goes through here."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.boxes import box_shape, whole
from fastbilevel.inputs.lazy import Box
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import Block
from fastbilevel.problem.plume_checks import Extremes
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.selection import Selection
from fastbilevel_kernels.follower.every_cell import Results, solve_cells
from fastbilevel_kernels.follower.sensor_table import sensor_table
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.leader.goal import Goal, least_score
from fastbilevel_kernels.leader.search_cells import search_cells

BlockMaps = tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.uint8]]
# Plume values to solve between two chances for Ctrl-C; several rates take far longer.
_STEP_VALUES = 1 << 24
_STEP_VALUES_SEVERAL = 1 << 19


class BlockBest(NamedTuple):
    """A block's best cell. Candidates order by score, then by index, so `min` settles ties."""

    score: float
    cell: tuple[int, ...]
    misfit: float
    rates: tuple[float, ...]
    plume_values: list[list[float]]


class Solver:
    """A problem without its grid: small enough to send to every worker of a cluster.

    If the plumes' values have been `checked`, a search may leave some of them unread.
    """

    def __init__(self, problem: Problem, parallel: bool = True, checked: bool = False) -> None:
        self.components = problem.plumes.rate_count
        self.leading_axes = 1 + (problem.plumes.components is not None)
        self.sensors = problem.sensors
        step = _STEP_VALUES if self.components == 1 else _STEP_VALUES_SEVERAL
        self.cells_a_step = max(step // len(self.sensors), 1)
        self.parallel = parallel
        self.checked = checked
        self.model, self._order = sensor_table(
            problem.weight_code, problem.observed, problem.thresholds, problem.rate_scale
        )
        self._several = None
        if self.components > 1:
            from fastbilevel.rates.start_plan import check_components

            check_components(problem.plumes)
            self._several = _without_grid(problem)

    def solve(self, block: Block, extremes: Extremes, out: BlockMaps | None = None) -> BlockMaps:
        """Rates of shape (component, cell) in the user's units, misfits and status codes."""
        size = block.size
        out = out or (np.empty((self.components, size)), np.empty(size), np.empty(size, np.uint8))
        if self._several is None:
            flat = Results(out[0][0], out[1], out[2])
            seen = solve_cells(self.model, self.cell_table(block), flat, self.parallel)
            self._note(extremes, np.array(seen))
        else:
            from fastbilevel.rates.start_plan import solve_components

            extremes.add_block(block)
            rates, out[1][:], out[2][:] = solve_components(self._several, block, self.parallel)
            np.multiply(rates, self._several.rate_scale, out=out[0])
        return out

    def can_screen(self, leader: str) -> bool:
        """Whether `search` can skip cells, or has to solve them all."""
        return leader == "linear" and self._several is None

    def search(
        self,
        block: Block,
        goal: Goal,
        leader: str,
        extremes: Extremes,
        bound: float = math.inf,
        screen: bool = True,
    ) -> BlockBest | None:
        """The block's best cell. It may be left out if it scores above `bound`."""
        if screen and self.can_screen(leader):
            table = self.cell_table(block)
            found, seen = search_cells(self.model, goal, table, bound, self.parallel, self.checked)
            self._note(extremes, seen)
            return self.candidate(block, found.score, found.cell, found.misfit, [found.rate])
        rates, misfits, _ = self.solve(block, extremes)
        score, cell = _least(goal, leader, misfits, rates.sum(axis=0))
        return self.candidate(block, score, cell, misfits[cell], rates[:, cell].tolist())

    def candidate(
        self, block: Block, score: float, cell: int, misfit: float, rates: list[float]
    ) -> BlockBest | None:
        if score == math.inf:
            return None
        values = block.values[:, block.start + cell][block.rows].reshape(-1, self.components)
        return BlockBest(
            float(score), block.index(cell), float(misfit), tuple(rates), values.tolist()
        )

    def rows(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """The plumes' rows in the order in which the kernels take the sensors."""
        return rows.take(self._order)

    def cell_table(self, block: Block) -> CellTable:
        return CellTable(
            block.values, self.rows(block.rows), block.start, block.stop, block.allowed
        )

    def _note(self, extremes: Extremes, seen: NDArray[Any]) -> None:
        """`seen` holds the least and the greatest values, in the kernels' order of sensors."""
        seen = seen.take(self._order.argsort(), axis=1)
        extremes.add(seen[0], seen[1])


def _without_grid(problem: Problem) -> Problem:
    count = len(problem.rows)
    components = problem.plumes.components or ()
    one_cell = Plumes(np.zeros((count, len(components), 1)), components=components)
    return replace(
        problem, plumes=one_cell, rows=np.arange(count), selection=Selection(whole((1,)))
    )


def in_box(maps: BlockMaps, box: Box) -> BlockMaps:
    """A block's flat maps in the shape of its box."""
    shape = box_shape(box)
    return maps[0].reshape(-1, *shape), maps[1].reshape(shape), maps[2].reshape(shape)


def objective(leader: str, penalty: float, misfit: float, rate: float) -> float:
    """What the leader minimises, as a result states it."""
    if leader == "linear":
        return misfit + penalty * rate
    with np.errstate(divide="ignore"):
        score = float(_score(Goal.linear(penalty), leader, misfit, rate))
    return math.exp(score) if leader == "product" else score


def _score(goal: Goal, leader: str, misfit: Any, rate: Any) -> Any:
    """The objective; for the product its logarithm, because the product underflows."""
    if leader == "exponential":
        return misfit + np.exp(-goal.penalty * rate)
    return np.log(misfit) - goal.penalty * rate


def _least(goal: Goal, leader: str, misfit: NDArray[Any], rate: NDArray[Any]) -> tuple[float, int]:
    """The best cell's score, which is inf if none can be chosen, and that cell."""
    if leader == "linear":
        return least_score(goal, misfit, rate)
    with np.errstate(all="ignore"):
        eligible = np.isfinite(rate) & np.isfinite(misfit) & goal.admits(misfit, rate)
        scores = np.where(eligible, _score(goal, leader, misfit, rate), np.inf)
    return scores.min(), int(scores.argmin())

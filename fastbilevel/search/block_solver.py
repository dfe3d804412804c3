"""The kernels applied to one block of cells. Every search and every map goes through here."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import Box
from fastbilevel.problem.blocks import Block, Extremes
from fastbilevel.problem.pose import Problem
from fastbilevel_kernels.follower.every_cell import Results, solve_cells
from fastbilevel_kernels.follower.sensor_table import sensor_table
from fastbilevel_kernels.follower.tile import CellTable
from fastbilevel_kernels.leader.goal import Goal, least_score
from fastbilevel_kernels.leader.search_cells import search_cells
from fastbilevel_kernels.status import EXCLUDED

# Plume values to solve between two chances for Ctrl-C; several rates take far longer.
_STEP_VALUES = 1 << 24
_STEP_VALUES_SEVERAL = 1 << 19


class BlockMaps(NamedTuple):
    """Rates of shape (component, *cells) in the user's units, with misfits and status codes."""

    rates: Floats
    misfit: Floats
    status: NDArray[np.uint8]

    @classmethod
    def empty(cls, components: int, shape: tuple[int, ...]) -> "BlockMaps":
        return cls(np.empty((components, *shape)), np.empty(shape), np.empty(shape, np.uint8))

    def reshaped(self, shape: tuple[int, ...]) -> "BlockMaps":
        rates = self.rates.reshape(len(self.rates), *shape)
        return BlockMaps(rates, self.misfit.reshape(shape), self.status.reshape(shape))

    def part(self, box: Box) -> "BlockMaps":
        """A view of the cells in `box`."""
        return BlockMaps(self.rates[(slice(None), *box)], self.misfit[box], self.status[box])

    def exclude_all(self) -> None:
        self.rates[...] = np.nan
        self.misfit[...] = np.nan
        self.status[...] = EXCLUDED


class BlockBest(NamedTuple):
    """A block's best cell. Candidates order by score, then by index, so `min` settles ties.

    `rates` are in the user's units, and `plume_values` of shape (sensor, component).
    """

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
        self.leading_axes = 1 if problem.plumes.components is None else 2
        self.sensors = problem.sensors
        step = _STEP_VALUES if self.components == 1 else _STEP_VALUES_SEVERAL
        self.cells_a_step = max(step // len(self.sensors), 1)
        self.parallel = parallel
        self.checked = checked
        self.model, self._order = sensor_table(
            problem.weight_code, problem.observed, problem.thresholds, problem.rate_scale
        )
        self._observed = problem.observed
        self._thresholds = problem.thresholds
        self._weight = problem.weight
        self._rate_scale = problem.rate_scale
        if self.components > 1:
            from fastbilevel.rates.several import check_components

            check_components(problem.plumes)

    def solve(self, block: Block, extremes: Extremes, out: BlockMaps | None = None) -> BlockMaps:
        """The maps of the block's cells, along one axis."""
        out = out or BlockMaps.empty(self.components, (block.size,))
        if self.components == 1:
            flat = Results(out.rates[0], out.misfit, out.status)
            seen = solve_cells(self.model, self.cell_table(block), flat, self.parallel)
            self._add_extremes(extremes, np.array(seen))
        else:
            from fastbilevel.rates.several import descend_in_block

            extremes.add_block(block)
            rates, out.misfit[:], out.status[:] = descend_in_block(
                block, self._observed, self._thresholds, self._weight, self.parallel
            )
            np.multiply(rates, self._rate_scale, out=out.rates)
        return out

    def can_screen(self, leader: str) -> bool:
        """Whether `search` can skip cells, or has to solve them all."""
        return leader == "linear" and self.components == 1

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
            self._add_extremes(extremes, seen)
            return self.candidate(block, found.score, found.cell, found.misfit, [found.rate])
        rates, misfits, _ = self.solve(block, extremes)
        score, cell = _least_cell(goal, leader, misfits, rates.sum(axis=0))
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

    def _add_extremes(self, extremes: Extremes, seen: NDArray[Any]) -> None:
        """`seen` holds the least and the greatest values, in the kernels' order of sensors."""
        seen = seen.take(self._order.argsort(), axis=1)
        extremes.add(seen[0], seen[1])


def objective(leader: str, penalty: float, misfit: float, rate: float) -> float:
    """What the leader minimises, as a result states it."""
    if leader == "linear":
        return misfit + penalty * rate
    with np.errstate(divide="ignore"):
        score = float(_nonlinear_score(Goal.linear(penalty), leader, misfit, rate))
    return math.exp(score) if leader == "product" else score


def _nonlinear_score(goal: Goal, leader: str, misfit: Any, rate: Any) -> Any:
    """The objective; for the product its logarithm, because the product underflows."""
    if leader == "exponential":
        return misfit + np.exp(-goal.penalty * rate)
    return np.log(misfit) - goal.penalty * rate


def _least_cell(
    goal: Goal, leader: str, misfit: NDArray[Any], rate: NDArray[Any]
) -> tuple[float, int]:
    """The best cell's score, which is inf if none can be chosen, and that cell."""
    if leader == "linear":
        return least_score(goal, misfit, rate)
    with np.errstate(all="ignore"):
        eligible = np.isfinite(rate) & np.isfinite(misfit) & goal.admits(misfit, rate)
        scores = np.where(eligible, _nonlinear_score(goal, leader, misfit, rate), np.inf)
    return scores.min(), int(scores.argmin())

"""Several rates in a cell: descents from many starts, in a grid's blocks or in one cell."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import whole
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import ALL_ALLOWED, Block, frozen
from fastbilevel.rates.cell import Cell
from fastbilevel_kernels.rates.several import CELLS_PER_TASK, Values, solve_tasks
from fastbilevel_kernels.rates.starts import ASSIGN, BALANCE, DROP, FIT, SCATTER, SHAKE, SPREAD
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.status import WEIGHT_CODES

MOST_COMPONENTS = 8
_FRESH_MOVES = (BALANCE, ASSIGN, SPREAD, BALANCE, ASSIGN, BALANCE, ASSIGN)
# Under the linear weight each reading is scaled to this, far above any threshold's reach.
_STRONG = 1024.0


class StartPlan(NamedTuple):
    """The moves that make the starts, and their random numbers: (move, n + 1, WIDTH)."""

    moves: NDArray[np.int64]
    draws: Floats


def check_components(plumes: Plumes) -> None:
    if plumes.components is not None and len(plumes.components) > MOST_COMPONENTS:
        raise InputError(
            f"the plumes have {len(plumes.components)} components, and a grid is solved for at "
            f"most {MOST_COMPONENTS}: sum some of them, or use solve_rates on chosen cells"
        )


def descend_in_block(
    block: Block, observed: Floats, thresholds: Floats, weight: str, parallel: bool
) -> tuple[Floats, Floats, NDArray[np.uint8]]:
    """The best rates, of shape (component, cell) and in kernel units, the misfit and the status."""
    plan = _grid_plan(block.rows.shape[1], weight)
    return _descend(block, observed, thresholds, weight, plan, parallel)


def descend_in_cell(cell: Cell) -> tuple[Floats, Floats]:
    """Where a few thousand starts end: rates of shape (end, component), and their misfits."""
    sensors, components = cell.plume_values.shape
    # The cell fills one vector, and each lane draws other starts.
    values = np.repeat(cell.plume_values.reshape(-1, 1), WIDTH, axis=1)
    rows = np.arange(sensors * components, dtype=np.int64).reshape(sensors, components)
    copies = Block(whole((WIDTH,)), values, rows, 0, WIDTH, ALL_ALLOWED)
    ends = [
        _descend(copies, cell.observed, cell.thresholds, cell.weight, plan)
        for plan in _cell_plans(components, cell.weight)
    ]
    rates, misfits, _ = zip(*ends, strict=True)
    return np.hstack(rates).T, np.hstack(misfits)


@functools.cache
def _grid_plan(n: int, weight: str) -> StartPlan:
    """The same starts for `n` rates in every cell, so that only its values decide its result."""
    moves = np.insert(_moves(fresh=min(2 * n + 6, 15), drops=n, shakes=min(n, 6)), 1, FIT)
    draws = np.random.default_rng(0).random((len(moves), n + 1, 1))
    draws[0, :n] = 0.5
    draws[moves == FIT, n] = 0.5
    draws[moves == DROP, n, 0] = (np.arange(n) + 0.5) / n  # each rate in turn
    if weight == "constant":  # one minimum
        moves = moves[:1]
        draws = draws[:1]
    return StartPlan(moves, np.repeat(draws, WIDTH, axis=-1))


def _cell_plans(n: int, weight: str) -> Iterator[StartPlan]:
    """The grid's own search, long searches for the best minimum, single descents for the rest."""
    yield _grid_plan(n, weight)
    if weight == "constant":
        return
    generator = np.random.default_rng(1)
    long_searches = [_moves(fresh, drops=2 * n, shakes=n) for fresh in (2, 4, 8, 16, 32)]
    singles = [np.array([move], np.int64) for move in (SPREAD, BALANCE, ASSIGN, SCATTER)]
    for moves in long_searches + singles * 8:
        yield StartPlan(moves, generator.random((len(moves), n + 1, WIDTH)))


def _moves(fresh: int, drops: int, shakes: int) -> NDArray[np.int64]:
    """Fresh starts first, then changes to the best of them."""
    starts = list(itertools.islice(itertools.cycle(_FRESH_MOVES), fresh))
    return np.array(starts + [DROP] * drops + [SHAKE] * shakes, np.int64)


def _descend(
    block: Block,
    observed: Floats,
    thresholds: Floats,
    weight: str,
    plan: StartPlan,
    parallel: bool = True,
) -> tuple[Floats, Floats, NDArray[np.uint8]]:
    """As `descend_in_block`, from the starts of `plan`."""
    # The kernel's tolerances are in thresholds, so the weights that have none are given some.
    if weight == "linear":
        thresholds = np.where(observed > 0, np.maximum(observed / _STRONG, 1e-200), np.inf)
    elif weight == "constant":
        thresholds = np.full(len(observed), observed.max() or 1.0)
    b = observed / thresholds
    misfit_scale = min(b.max() or 1.0, 1.0) ** 2
    rates = np.empty((block.rows.shape[1], block.size))
    misfit = np.empty(block.size)
    status = np.empty(block.size, np.uint8)
    solve_tasks(
        math.ceil(block.size / CELLS_PER_TASK),
        *_as_both_types(block.values),
        np.ascontiguousarray(block.rows),
        block.start,
        block.allowed,
        WEIGHT_CODES[weight],
        misfit_scale,
        b,
        1.0 / thresholds,
        plan.moves,
        plan.draws,
        rates,
        misfit,
        status,
        parallel=parallel,
    )
    if weight == "constant":
        misfit *= thresholds[0] ** 2
    return rates, misfit, status


def _as_both_types(values: NDArray[Any]) -> Values:
    """A float32 and a float64 table, of which one is empty, so that the kernel compiles once."""
    single = values if values.dtype == np.float32 else np.empty((0, 0), np.float32)
    double = values if values.dtype == np.float64 else np.empty((0, 0), np.float64)
    return frozen(single), frozen(double)

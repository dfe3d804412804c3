"""The search for several rates, as the kernel takes it, and its use on a grid's blocks."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.blocks import Block
from fastbilevel.problem.pose import WEIGHTS, Problem
from fastbilevel_kernels.rates.several import CELLS_PER_TASK, Values, solve_tasks
from fastbilevel_kernels.rates.starts import ASSIGN, BALANCE, DROP, FIT, SHAKE, SPREAD
from fastbilevel_kernels.runtime.lanes import WIDTH

_FRESH = (BALANCE, ASSIGN, SPREAD, BALANCE, ASSIGN, BALANCE, ASSIGN)
# Under the linear weight each reading is scaled to this, far above any threshold's reach.
_STRONG = 1024.0
MOST_COMPONENTS = 8


class StartPlan(NamedTuple):
    """The moves that make the starts, and their random numbers: (move, n + 1, WIDTH)."""

    moves: NDArray[np.int64]
    draws: Floats


def chain(fresh: int, drops: int, shakes: int) -> NDArray[np.int64]:
    """Fresh starts first, then changes to the best of them."""
    return np.array([*(_FRESH * fresh)[:fresh], *[DROP] * drops, *[SHAKE] * shakes], np.int64)


@functools.cache
def grid_plan(components: int, weight: str) -> StartPlan:
    """The same starts in every cell, so that a cell's result depends on its values alone."""
    n = components
    moves = np.insert(chain(min(2 * n + 6, 15), n, min(n, 6)), 1, FIT)
    draws = np.random.default_rng(0).random((len(moves), n + 1, 1))
    draws[0, :n] = draws[moves == FIT, n] = 0.5
    draws[moves == DROP, n, 0] = (np.arange(n) + 0.5) / n  # each rate in turn
    if weight == "constant":  # one minimum
        moves = moves[:1]
        draws = draws[:1]
    return StartPlan(moves, np.repeat(draws, WIDTH, axis=-1))


def search(
    values: NDArray[Any],
    rows: NDArray[np.int64],
    cells: range,
    allowed: NDArray[np.bool_],
    observed: Floats,
    thresholds: Floats,
    weight: str,
    plan: StartPlan,
    parallel: bool = True,
) -> tuple[Floats, Floats, NDArray[np.uint8]]:
    """The rates, misfit and status of the columns `cells` of `values`."""
    # The kernel's tolerances are in thresholds, so the weights that have none are given some.
    if weight == "linear":
        thresholds = np.where(observed > 0, np.maximum(observed / _STRONG, 1e-200), np.inf)
    elif weight == "constant":
        thresholds = np.full(len(observed), observed.max() or 1.0)
    size = len(cells)
    b = observed / thresholds
    rates = np.empty((rows.shape[1], size))
    misfit = np.empty(size)
    status = np.empty(size, "u1")
    solve_tasks(
        -(-size // CELLS_PER_TASK),
        *(*_as_both_types(values), np.ascontiguousarray(rows), cells.start, allowed),
        *(WEIGHTS.index(weight), min(b.max() or 1.0, 1.0) ** 2, b, 1.0 / thresholds, *plan),
        *(rates, misfit, status),
        parallel=parallel,
    )
    if weight == "constant":
        misfit *= thresholds[0] ** 2
    return rates, misfit, status


def _as_both_types(values: NDArray[Any]) -> Values:
    def table(dtype: Any) -> NDArray[Any]:
        view = values.view() if values.dtype == dtype else np.empty((0, 0), dtype)
        view.flags.writeable = False
        return view

    return table(np.float32), table(np.float64)


def check_components(plumes: Plumes) -> None:
    if plumes.components is not None and len(plumes.components) > MOST_COMPONENTS:
        raise InputError(
            f"the plumes have {len(plumes.components)} components, and a grid is solved for at "
            f"most {MOST_COMPONENTS}: sum some of them, or use solve_rates on chosen cells"
        )


def solve_components(
    problem: Problem, block: Block, parallel: bool
) -> tuple[Floats, Floats, NDArray[np.uint8]]:
    """The rates, of shape (component, cell) and in kernel units, the misfit and the status."""
    return search(
        block.values,
        block.rows,
        range(block.start, block.stop),
        block.allowed,
        problem.observed,
        problem.thresholds,
        problem.weight,
        grid_plan(block.rows.shape[1], problem.weight),
        parallel,
    )

"""One multigrid cycle. The rows of all levels follow each other in one matrix and in each table."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from fastbilevel_kernels.flow.bundles import Table, add_product, load, store, zeros
from fastbilevel_kernels.flow.krylov import add_entries
from fastbilevel_kernels.jit import kernel, lane_inline

Array = NDArray[Any]

# The steps of a cycle. The first two begin a level's solution, and the next two improve it.
RESTRICT_SOURCE, PROLONG, RESTRICT_RESIDUAL, CORRECT, SMOOTH, CLEAR = range(6)
# A plume dies away exponentially, and subnormal numbers are slow. This keeps it above them.
_TRACE = 1e-9


class Hierarchy(NamedTuple):
    """See `coarsening.factorise`. `parents` holds each row's row on the next level."""

    firsts: Array
    starts: Array
    splits: Array
    columns: Array
    values: Array
    inverse_pivots: Array
    parents: Array


@lane_inline
def _smooth(levels: Hierarchy, first: int, stop: int, b: Table, x: Table, work: Table) -> None:
    """Add the incomplete factorisation's solution for the residual to x."""
    starts, columns, values = levels.starts, levels.columns, levels.values
    for row in range(first, stop):
        source = add_product(load(b, row), _TRACE, 1.0)
        residual = add_entries(source, columns, values, starts[row], starts[row + 1], x)
        store(work, row, add_product(zeros(x), levels.inverse_pivots[row], residual))
        store(x, row, add_product(load(x, row), levels.inverse_pivots[row], residual))
    for row in range(stop - 1, first - 1, -1):
        later = add_entries(zeros(x), columns, values, starts[row], levels.splits[row], work)
        store(work, row, add_product(load(work, row), levels.inverse_pivots[row], later))
        store(x, row, add_product(load(x, row), levels.inverse_pivots[row], later))


@kernel
def cycle(levels: Hierarchy, steps: Array, b: Table, x: Table, work: Table) -> None:
    """Run the rows (step, level) of `steps`. Only the finest rows of `b` are kept."""
    starts, parents = levels.starts, levels.parents
    for k in range(len(steps)):
        step, level = steps[k, 0], steps[k, 1]
        first, stop = levels.firsts[level], levels.firsts[level + 1]
        if step == SMOOTH:
            _smooth(levels, first, stop, b, x, work)
        elif step == CLEAR:
            for row in range(first, stop):
                store(x, row, 0.0)
        elif step == PROLONG:
            for row in range(first, stop):
                store(x, row, load(x, parents[row]))
        elif step == CORRECT:
            for row in range(first, stop):
                store(x, row, add_product(load(x, row), 1.0, load(x, parents[row])))
        else:
            for row in range(stop, levels.firsts[level + 2]):
                store(b, row, 0.0)
            for row in range(first, stop):
                left = load(b, row)
                if step == RESTRICT_RESIDUAL:
                    begin, end = starts[row], starts[row + 1]
                    left = add_entries(left, levels.columns, levels.values, begin, end, x)
                store(b, parents[row], add_product(load(b, parents[row]), 1.0, left))

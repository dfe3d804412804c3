"""The local minima for several rates in one cell, from a few thousand starts."""

from collections.abc import Iterator

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.blocks import ALL_ALLOWED
from fastbilevel.rates.cell import Cell
from fastbilevel.rates.start_plan import StartPlan, chain, grid_plan, search
from fastbilevel.rates.terms import Terms
from fastbilevel_kernels.rates.starts import ASSIGN, BALANCE, SCATTER, SPREAD
from fastbilevel_kernels.runtime.lanes import WIDTH

# Two ends of descents are one minimum if no sensor's weighted residual differs by more.
_SAME = 1e-5


def distinct_minima(cell: Cell) -> list[tuple[Floats, float]]:
    """Rates and misfit of each. The least misfit comes first, and is never left out."""
    m, n = cell.plume_values.shape
    values = np.repeat(cell.plume_values.reshape(-1, 1), WIDTH, axis=1)
    rows = np.arange(m * n, dtype=np.int64).reshape(m, n)
    problem = cell.observed, cell.thresholds, cell.weight
    ends = [
        search(values, rows, range(WIDTH), ALL_ALLOWED, *problem, plan)
        for plan in _plans(n, cell.weight)
    ]
    rates = np.hstack([end[0] for end in ends]).T
    misfits = np.hstack([end[1] for end in ends])
    if cell.weight == "constant" or misfits.min() == np.inf:
        return [(rates[0], float(misfits[0]))]
    if not np.isfinite(rates).all():
        raise InputError("the rates overflow: use units that bring A nearer to 1")

    found: list[tuple[Floats, float]] = []
    residuals = np.empty((0, m))
    for end in _unrepeated(rates, misfits):
        terms = Terms(cell, rates[end].copy())
        is_new = (np.abs(residuals - terms.g).max(axis=1) > _SAME).all()
        if is_new and (not found or terms.is_minimum()):
            found.append((terms.rates, terms.misfit))
            residuals = np.vstack([residuals, terms.g])
    return found


def _plans(n: int, weight: str) -> Iterator[StartPlan]:
    """The grid's own search, long searches for the best minimum, single descents for the rest."""
    yield grid_plan(n, weight)
    if weight != "constant":
        rng = np.random.default_rng(1)
        singles = [np.array([move], np.int64) for move in (SPREAD, BALANCE, ASSIGN, SCATTER)]
        for moves in [chain(k, 2 * n, n) for k in (2, 4, 8, 16, 32)] + singles * 8:
            yield StartPlan(moves, rng.random((len(moves), n + 1, WIDTH)))


def _unrepeated(rates: Floats, misfits: Floats) -> list[int]:
    """One end for each set of rates, to six digits, by rising misfit and then total rate."""
    order = np.lexsort((rates.sum(axis=1), misfits))
    mantissas, exponents = np.frexp(rates[order])
    keys = np.hstack([mantissas.round(6), exponents])
    return list(order[np.sort(np.unique(keys, axis=0, return_index=True)[1])])

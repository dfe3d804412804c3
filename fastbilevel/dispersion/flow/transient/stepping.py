"""How gas builds up from sources that are switched on at time 0, stepped in time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.linear_solver import LinearSolver, aligned_table
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow import krylov

# The L-stable implicit Runge-Kutta method of second order whose two stages share one matrix.
_STAGE = 1 - math.sqrt(0.5)  # of a step
_SECOND_WEIGHT = 1 + math.sqrt(2)
_GAIN = 1e-2  # what a stage's solve takes off its residual
_PEAK = 1e12  # of a scaled field: see `linear_solver._NORM`
FAINT = 1e-5  # of a field's peak: fainter cells have no say in the length of a step
_LARGEST_RISE = 0.3  # in one step, of a cell's steady value
_SHORTEST = 1 / 128  # step, over the time so far
_LONGEST = 1 / 2
_STEADY = 1e-10  # of the sources' norm: an imbalance that ends the steps
_MOST_STEPS = 5000


def build_up(
    solver: LinearSolver,
    volumes: Floats,
    sources: Floats,
    steady: Floats,
    fineness: float = 1,
) -> Iterator[tuple[float, Floats]]:
    """Yield (time, c) after each step of ``volumes dc/dt + matrix c = sources`` from c = 0.

    `sources`, `steady` and c are of shape (row,) or (row, FIELDS). `steady` holds the limits of c,
    and 0 in the cells that need not be resolved. A front only widens as it travels, so the steps
    only lengthen: they double whenever no cell would then rise by more than a fixed share of its
    limit in one, and `fineness` divides that share. Their number thus grows with the logarithm of
    the time, and a sliver of a cell costs nothing. The steps end once c is steady.
    """
    peaks = steady.max(axis=0)
    scale = _PEAK / np.where(peaks > 0, peaks, _PEAK)
    with np.errstate(divide="ignore"):
        inverse_limits = np.where(steady > FAINT * peaks, 1 / (steady * scale), 0)
    inverse_limits = inverse_limits.astype(np.float32)
    stages = _Stages(solver, volumes, sources * scale)
    time = 0.0
    step = _first_step(solver, volumes, sources)
    stages.prepare(step)
    for _ in range(_MOST_STEPS):
        rise = float((np.abs(stages.take_step()) * inverse_limits).max())
        if not math.isfinite(rise):
            break
        time += step
        yield time, stages.field / scale
        if stages.is_steady():
            return
        length = fineness * step / time
        if length < _SHORTEST or (2 * fineness * rise <= _LARGEST_RISE and 2 * length <= _LONGEST):
            step *= 2
            stages.prepare(step)
    raise InputError(
        "the steps did not settle: look for badly shaped cells, or choose the monotone scheme"
    )


def _first_step(solver: LinearSolver, volumes: Floats, sources: Floats) -> float:
    """A power of two, in seconds, below the time in which the sources' cells change their air."""
    fed = np.any(sources.reshape(len(volumes), -1), axis=1)
    return float(2 ** np.floor(np.log2(0.5 * (volumes / solver.diagonal())[fed].min())))


class _Stages:
    """The two solves of a step.

    They are rough, and in single precision. Each step starts from the true imbalance of the field,
    which is kept in double precision, so their errors leave with the wind and the limit is exact.
    """

    def __init__(self, solver: LinearSolver, volumes: Floats, sources: Floats) -> None:
        self._steady_solver = solver
        self._volumes = volumes
        self._sources = sources
        self._tables = solver.tables(sources.shape[1:])
        self._sums = np.zeros((3, *sources.shape[1:]))
        self.field = aligned_table(sources.shape, np.float64)
        self._add_change()
        self._steady_squares = _STEADY**2 * self._sums[1]

    def is_steady(self) -> bool:
        return bool((self._sums[1] <= self._steady_squares).all())

    def prepare(self, step: float) -> None:
        storage = self._volumes / (_STAGE * step)
        self._solver = self._steady_solver.shifted(storage)
        self._storage = storage.astype(np.float32)

    def take_step(self) -> NDArray[Any]:
        """Advance `field`, and return its change."""
        change, residual = self._tables[:2]
        self._solver.iterate(self._tables, self._sums, _GAIN**2 * self._sums[1])
        first = change[: len(self.field)].copy()
        krylov.restart(change, self._storage, residual, self._solver.shadow, self._sums)
        self._solver.iterate(self._tables, self._sums, _GAIN**2 * self._sums[1])
        first += _SECOND_WEIGHT * change[: len(first)]
        change[: len(first)] = first
        self._add_change()
        return first

    def _add_change(self) -> None:
        self._steady_solver.refine(self.field, self._sources, self._tables, self._sums)

"""A sparse system that is prepared once and solved for many sources, several at a time."""

import copy
import math
from typing import Any

import numpy as np
from scipy import sparse

from fastbilevel.dispersion.flow.multigrid import Multigrid
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel_kernels.flow import krylov
from fastbilevel_kernels.flow.krylov import FIELDS, Table

_NORM = 1e10  # of a scaled source: all its residuals then lie well within single precision
_GAIN = 1e-4  # what one round in single precision is asked to take off the residual
_AIM = 0.2  # of the tolerance, since the running residual drifts from the true one
_ITERATIONS_PER_ROUND = 100
_MOST_ROUNDS = 30
_MOST_IDLE_ROUNDS = 3
_CACHE_LINE = 64


class NoConvergenceError(InputError):
    """`source` is the number of the first source whose solve fell short."""

    source = 0


class LinearSolver:
    """BiCGSTAB on `matrix`, preconditioned by the multigrid of a similar M-matrix.

    Rounds in single precision, which halves the traffic to memory, refine a solution and its
    residual in double precision. Solves may run in threads. Rows begin with the diagonal.
    """

    def __init__(self, matrix: krylov.Matrix, multigrid: Multigrid) -> None:
        self._double = matrix
        self._single = (*matrix[:2], matrix[2].astype(np.float32))
        self._multigrid = multigrid
        # The usual choice, the source itself, would see a point source's residual in one cell.
        self.shadow = np.random.default_rng(0).random(len(matrix[0]) - 1, np.float32) - 0.5

    def diagonal(self) -> Floats:
        starts, _, values = self._double
        return values[starts[:-1]]

    def shifted(self, diagonal: Floats) -> "LinearSolver":
        """A solver that can `iterate` on the matrix plus `diagonal`."""
        starts, columns, values = self._single
        values = values.copy()
        values[starts[:-1]] = self.diagonal() + diagonal
        other = copy.copy(self)
        del other._double
        other._single = (starts, columns, values)
        other._multigrid = self._multigrid.shifted(diagonal)
        return other

    def tables(self, width: tuple[int, ...]) -> list[Table]:
        """What `iterate` works on: the change of a solution, its residual, and scratch."""
        return [aligned_table((self._multigrid.rows, *width), np.float32) for _ in range(6)]

    def refine(self, solution: Table, source: Table, tables: list[Table], sums: Floats) -> None:
        """Move the first table into `solution`, and make the second its true residual."""
        krylov.refine(self._double, solution, tables[0], source, tables[1], self.shadow, sums)

    def solve(self, sources: Floats | sparse.sparray, tolerance: float) -> Floats:
        """The solution for a vector or a table, or a table for up to FIELDS sparse columns.

        Each has a true residual of at most `tolerance` times the norm of its source, and does not
        depend on the others.
        """
        source, scale = _scaled_sources(sources)
        solution = aligned_table(source.shape, np.float64)
        width = source.shape[1:]
        tables = self.tables(width)
        sums = np.zeros((3, *width))
        goal = tolerance * _NORM
        least = np.full(width, np.inf)
        idle = np.zeros(width)
        for _ in range(_MOST_ROUNDS):
            self.refine(solution, source, tables, sums)
            size = np.sqrt(sums[1])
            short = ~(size <= goal)
            if not short.any():
                solution /= scale
                return solution
            idle += short & ~(size < least / 2)
            least = np.fmin(least, size)
            if idle.max() >= _MOST_IDLE_ROUNDS:
                break
            with np.errstate(all="ignore"):
                # Rounds of equal gain, so that the last is not spent on a trifle.
                needed = np.minimum(_AIM * goal / size, 1.0)
                gain = needed ** (1 / np.ceil(np.log(needed) / math.log(_GAIN)))
            self.iterate(tables, sums, np.where(short, (gain * size) ** 2, np.inf))
        worst = int(np.argmax(short & (idle > 0)))
        error = NoConvergenceError(
            f"the solve did not converge (residual {least.flat[worst] / _NORM:.1e}, tolerance "
            f"{tolerance:.1e}): look for badly shaped cells, or for air that is trapped with "
            "almost no diffusivity; or choose the monotone scheme, or raise the tolerance"
        )
        error.source = worst
        raise error

    @np.errstate(all="ignore")
    def iterate(self, tables: list[Table], sums: Floats, goal: Floats) -> None:
        """Improve the first table until the second, its residual, has a square of `goal`."""
        change, r, p, v, t, step = tables
        factors = np.zeros(sums.shape, np.float32)
        active = sums[1] > goal

        def set_factors(first: Any, second: Any) -> None:
            factors[0] = first
            factors[1] = second
            factors[~(active & np.isfinite(factors))] = 0

        def search(direction: Table, effect: Table) -> None:
            self._multigrid.apply(direction, step, work=t)
            krylov.multiply(self._single, step, effect, r, self.shadow, sums)

        def advance(length: Any, effect: Table) -> Any:
            set_factors(length, -length)
            krylov.advance(change, step, r, effect, factors, self.shadow, sums)
            return active & (sums[1] > goal)

        rho = sums[0].copy()
        for _ in range(_ITERATIONS_PER_ROUND):
            krylov.redirect(len(self.shadow), p, r, v, factors)
            search(p, v)
            alpha = rho / sums[0]
            if not (active := advance(alpha, v)).any():
                return
            search(r, t)
            omega = sums[1] / sums[2]
            if not (active := advance(omega, t)).any():
                return
            beta = sums[0] / rho * alpha / omega
            rho = sums[0].copy()
            set_factors(beta, -beta * omega)


def _scaled_sources(sources: Floats | sparse.sparray) -> tuple[Table, Any]:
    """A table of the sources, each with the norm _NORM, and the factors that they took."""
    if not sparse.issparse(sources):
        peaks = np.abs(sources).max(axis=0)
        norms = peaks * np.linalg.norm(sources / np.where(peaks > 0, peaks, 1), axis=0)
        scale = _NORM / np.where(norms > 0, norms, _NORM)
        return np.ascontiguousarray(sources * scale), scale
    entries = sparse.coo_array(sources)
    norms = np.sqrt(np.bincount(entries.col, entries.data**2, FIELDS))
    scale = _NORM / np.where(norms > 0, norms, 1)
    table = aligned_table((sources.shape[0], FIELDS), np.float64)
    table[entries.row, entries.col] = entries.data * scale[entries.col]
    return table, scale


def aligned_table(shape: tuple[int, ...], dtype: type) -> Table:
    """Zeros in which no row straddles two cache lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(shape)

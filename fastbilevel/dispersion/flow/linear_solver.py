"""A sparse system that is prepared once and solved for many right-hand sides."""

import copy

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from fastbilevel.errors import InputError
from fastbilevel_kernels.dispersion import incomplete_lu

Vector = NDArray[np.float64]

_MOST_ITERATIONS = 5000
# BiCGSTAB can break down, and its running residual drifts from the true one. Restarts cure both.
_ITERATIONS_BETWEEN_RESTARTS = 500


class LinearSolver:
    """SciPy's BiCGSTAB on `matrix`, preconditioned by ILU(0) of a similar M-matrix.

    The factorisation of an M-matrix always exists and is stable. Solves may run in threads.
    """

    def __init__(self, matrix: sparse.sparray, similar: sparse.sparray) -> None:
        self._matrix = sparse.csr_array(matrix)
        lower, upper = sparse.tril(similar, -1, "csr"), sparse.triu(similar, 1, "csr")
        self._inverse_pivots = np.empty(matrix.shape[0])
        products = _triangle(lower.multiply(upper.T))
        incomplete_lu.inverse_pivots(similar.diagonal(), products, self._inverse_pivots)
        scale = sparse.diags_array(self._inverse_pivots)
        self._lower, self._upper = _triangle(scale @ lower), _triangle(scale @ upper)

    def for_matrix(self, matrix: sparse.sparray) -> "LinearSolver":
        """A solver of another matrix, which shares this one's preconditioner."""
        other = copy.copy(self)
        other._matrix = sparse.csr_array(matrix)
        return other

    def solve(self, right: Vector, tolerance: float) -> Vector:
        """The solution, with a true residual of at most `tolerance` times the norm of `right`."""
        solution = np.zeros_like(right)
        preconditioner = LinearOperator(self._matrix.shape, self._precondition, dtype=np.float64)
        start = size = float(np.linalg.norm(right))
        residual = right
        for _ in range(0, _MOST_ITERATIONS, _ITERATIONS_BETWEEN_RESTARTS):
            if not size > tolerance * start:
                break
            with np.errstate(all="ignore"):
                # SciPy's tests for breakdown are absolute, so it gets a residual of norm 1.
                step, _ = bicgstab(
                    self._matrix,
                    residual / size,
                    rtol=0.5 * tolerance * start / size,
                    maxiter=_ITERATIONS_BETWEEN_RESTARTS,
                    M=preconditioner,
                )
                solution += size * step
                residual = right - self._matrix @ solution
                size = float(np.linalg.norm(residual))
        if not size <= tolerance * start:
            raise InputError(
                f"the solve did not converge (residual {size / start:.1e}, tolerance "
                f"{tolerance:.1e}): look for air that is trapped with almost no diffusivity, or "
                "raise the tolerance"
            )
        return solution

    def _precondition(self, residual: Vector) -> Vector:
        vector = residual * self._inverse_pivots
        incomplete_lu.substitute(self._lower, self._upper, vector)
        return vector


def _triangle(matrix: sparse.sparray) -> incomplete_lu.Triangle:
    rows = sparse.csr_array(matrix)
    rows.sort_indices()
    # Unsigned indices spare the kernels Numba's test for negative ones.
    index = np.uint32 if max(rows.nnz, rows.shape[0]) < 2**32 else np.uint64
    return rows.indptr.astype(index), rows.indices.astype(index), rows.data

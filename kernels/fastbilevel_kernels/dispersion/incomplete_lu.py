"""The incomplete factorisation (P + L) P^-1 (P + U) of a matrix L + D + U.

Only the pivots P differ from the matrix. On a seven-point stencil this is ILU(0). A triangle is
the three arrays of a CSR matrix: row starts, columns and values.
"""

from typing import Any

from numpy.typing import NDArray

from fastbilevel_kernels.jit import inline, kernel

Triangle = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]


@inline
def _row_times(triangle: Triangle, row: int, vector: NDArray[Any]) -> float:
    starts, columns, values = triangle
    total = 0.0
    for k in range(starts[row], starts[row + 1]):
        total += values[k] * vector[columns[k]]
    return total


@kernel
def inverse_pivots(diagonal: NDArray[Any], products: Triangle, out: NDArray[Any]) -> None:
    """1 / P, from the diagonal and the lower triangle of the products a[i, j] a[j, i]."""
    for row in range(len(out)):
        out[row] = 1.0 / (diagonal[row] - _row_times(products, row, out))


@kernel
def substitute(lower: Triangle, upper: Triangle, vector: NDArray[Any]) -> None:
    """Solve (I + lower) (I + upper) x = vector in place, for strict triangles."""
    for row in range(len(vector)):
        vector[row] -= _row_times(lower, row, vector)
    for row in range(len(vector) - 1, -1, -1):
        vector[row] -= _row_times(upper, row, vector)

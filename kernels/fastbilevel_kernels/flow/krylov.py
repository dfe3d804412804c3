"""The passes over the cells that BiCGSTAB is made of, each with the sums that follow it.

A matrix is the three arrays of the CSR format. A table has the shape (cell, FIELDS), or (cell,) for
a single field, so one kernel serves both. Factors and sums are tables with a row each. A row is one
vector of lanes: LLVM cannot vectorise a loop over the fields, since a sweep reads what it writes.
"""

from typing import Any

from numpy.typing import NDArray

from fastbilevel_kernels.jit import kernel, lane_inline
from fastbilevel_kernels.runtime.lanes import Lanes, add_product, row_primitives

Array = NDArray[Any]
Matrix = tuple[Array, Array, Array]
Table = Any

# One AVX register of singles. More would leave a second thread idle for a dozen sensors.
FIELDS = 8
get, put, zero_row = row_primitives(FIELDS, vector_is_column=True)


@lane_inline
def add_entries(
    total: Lanes, columns: Array, values: Array, first: int, stop: int, x: Table
) -> Lanes:
    """`total` plus the product of `x` with the matrix entries `first` to `stop`."""
    for k in range(first, stop):
        total = add_product(total, values[k], get(x, columns[k]))
    return total


@kernel
def multiply(matrix: Matrix, x: Table, out: Table, r: Table, shadow: Array, sums: Table) -> None:
    """out = matrix x. The sums are out.shadow, out.r and out.out."""
    starts, columns, values = matrix
    with_shadow = with_r = with_itself = zero_row(sums)
    for row in range(len(shadow)):
        product = add_entries(zero_row(x), columns, values, starts[row], starts[row + 1], x)
        put(out, row, product)
        with_shadow = add_product(with_shadow, product, shadow[row])
        with_r = add_product(with_r, product, get(r, row))
        with_itself = add_product(with_itself, product, product)
    put(sums, 0, with_shadow)
    put(sums, 1, with_r)
    put(sums, 2, with_itself)


@kernel
def advance(
    x: Table, step: Table, r: Table, effect: Table, factors: Table, shadow: Array, sums: Table
) -> None:
    """x += factors[0] step and r += factors[1] effect. The sums are r.shadow and r.r."""
    of_step = get(factors, 0)
    of_effect = get(factors, 1)
    with_shadow = with_itself = zero_row(sums)
    for row in range(len(shadow)):
        put(x, row, add_product(get(x, row), of_step, get(step, row)))
        residual = add_product(get(r, row), of_effect, get(effect, row))
        put(r, row, residual)
        with_shadow = add_product(with_shadow, residual, shadow[row])
        with_itself = add_product(with_itself, residual, residual)
    put(sums, 0, with_shadow)
    put(sums, 1, with_itself)


@kernel
def redirect(count: int, p: Table, r: Table, v: Table, factors: Table) -> None:
    """p = r + factors[0] p + factors[1] v."""
    of_p = get(factors, 0)
    of_v = get(factors, 1)
    for row in range(count):
        turned = add_product(get(r, row), of_p, get(p, row))
        put(p, row, add_product(turned, of_v, get(v, row)))


@kernel
def refine(
    matrix: Matrix, x: Table, change: Table, b: Table, r: Table, shadow: Array, sums: Table
) -> None:
    """Move `change` into x, and set r = b - matrix x. The sums are r.shadow and r.r."""
    starts, columns, values = matrix
    for row in range(len(shadow)):
        put(x, row, add_product(get(x, row), 1.0, get(change, row)))
        put(change, row, 0.0)
    with_shadow = with_itself = zero_row(sums)
    for row in range(len(shadow)):
        product = add_entries(zero_row(x), columns, values, starts[row], starts[row + 1], x)
        residual = add_product(get(b, row), -1.0, product)
        put(r, row, residual)
        with_shadow = add_product(with_shadow, residual, shadow[row])
        with_itself = add_product(with_itself, residual, residual)
    put(sums, 0, with_shadow)
    put(sums, 1, with_itself)


@kernel
def raise_fields(fields: Array, cells: Array, table: Array, factor: float, extremes: Array) -> None:
    """Raise each field, in the `cells` of the table's rows, to `factor` times its column.

    The two rows of `extremes` take in the least and the greatest value of each column.
    """
    for row in range(len(cells)):
        for k in range(len(fields)):
            value = table[row, k]
            fields[k, cells[row]] = max(fields[k, cells[row]], factor * value)
            extremes[0, k] = min(extremes[0, k], value)
            extremes[1, k] = max(extremes[1, k], value)


@kernel
def restart(x: Table, factors: Array, r: Table, shadow: Array, sums: Table) -> None:
    """r = x times each row's factor, and x = 0. The sums are r.shadow and r.r."""
    with_shadow = with_itself = zero_row(sums)
    for row in range(len(shadow)):
        residual = add_product(zero_row(x), factors[row], get(x, row))
        put(r, row, residual)
        put(x, row, 0.0)
        with_shadow = add_product(with_shadow, residual, shadow[row])
        with_itself = add_product(with_itself, residual, residual)
    put(sums, 0, with_shadow)
    put(sums, 1, with_itself)

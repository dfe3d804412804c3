"""The passes over the cells that BiCGSTAB is made of, each with the sums that follow it.

A matrix is the three arrays of the CSR format. Factors and sums are tables with a row each.
"""

from typing import Any

from numpy.typing import NDArray

from fastbilevel_kernels.flow.bundles import Bundle, Table, add_product, load, store, zeros
from fastbilevel_kernels.jit import kernel, lane_inline

Array = NDArray[Any]
Matrix = tuple[Array, Array, Array]


@lane_inline
def add_entries(
    total: Bundle, columns: Array, values: Array, first: int, stop: int, x: Table
) -> Bundle:
    """`total` plus the product of `x` with the matrix entries `first` to `stop`."""
    for k in range(first, stop):
        total = add_product(total, values[k], load(x, columns[k]))
    return total


@kernel
def multiply(matrix: Matrix, x: Table, out: Table, r: Table, shadow: Array, sums: Table) -> None:
    """out = matrix x. The sums are out.shadow, out.r and out.out."""
    starts, columns, values = matrix
    with_shadow = with_r = with_itself = zeros(sums)
    for row in range(len(shadow)):
        product = add_entries(zeros(x), columns, values, starts[row], starts[row + 1], x)
        store(out, row, product)
        with_shadow = add_product(with_shadow, product, shadow[row])
        with_r = add_product(with_r, product, load(r, row))
        with_itself = add_product(with_itself, product, product)
    store(sums, 0, with_shadow)
    store(sums, 1, with_r)
    store(sums, 2, with_itself)


@kernel
def advance(
    x: Table, step: Table, r: Table, effect: Table, factors: Table, shadow: Array, sums: Table
) -> None:
    """x += factors[0] step and r += factors[1] effect. The sums are r.shadow and r.r."""
    forwards, backwards = load(factors, 0), load(factors, 1)
    with_shadow = with_itself = zeros(sums)
    for row in range(len(shadow)):
        store(x, row, add_product(load(x, row), forwards, load(step, row)))
        left = add_product(load(r, row), backwards, load(effect, row))
        store(r, row, left)
        with_shadow = add_product(with_shadow, left, shadow[row])
        with_itself = add_product(with_itself, left, left)
    store(sums, 0, with_shadow)
    store(sums, 1, with_itself)


@kernel
def redirect(count: int, p: Table, r: Table, v: Table, factors: Table) -> None:
    """p = r + factors[0] p + factors[1] v."""
    of_p, of_v = load(factors, 0), load(factors, 1)
    for row in range(count):
        turned = add_product(load(r, row), of_p, load(p, row))
        store(p, row, add_product(turned, of_v, load(v, row)))


@kernel
def refine(
    matrix: Matrix, x: Table, change: Table, b: Table, r: Table, shadow: Array, sums: Table
) -> None:
    """Move `change` into x, and set r = b - matrix x. The sums are r.shadow and r.r."""
    starts, columns, values = matrix
    for row in range(len(shadow)):
        store(x, row, add_product(load(x, row), 1.0, load(change, row)))
        store(change, row, 0.0)
    with_shadow = with_itself = zeros(sums)
    for row in range(len(shadow)):
        product = add_entries(zeros(x), columns, values, starts[row], starts[row + 1], x)
        left = add_product(load(b, row), -1.0, product)
        store(r, row, left)
        with_shadow = add_product(with_shadow, left, shadow[row])
        with_itself = add_product(with_itself, left, left)
    store(sums, 0, with_shadow)
    store(sums, 1, with_itself)


@kernel
def raise_fields(fields: Array, cells: Array, table: Array, factor: float, extremes: Array) -> None:
    """Raise each field, in the `cells` of the table's rows, to `factor` times its column.

    The two rows of `extremes` take in the least and the greatest value of each column.
    """
    for row in range(len(cells)):
        for k in range(len(fields)):
            value = table[row, k]
            fields[k, cells[row]] = max(fields[k, cells[row]], factor * value)
            extremes[0, k], extremes[1, k] = min(extremes[0, k], value), max(extremes[1, k], value)


@kernel
def restart(x: Table, factors: Array, r: Table, shadow: Array, sums: Table) -> None:
    """r = x times each row's factor, and x = 0. The sums are r.shadow and r.r."""
    with_shadow = with_itself = zeros(sums)
    for row in range(len(shadow)):
        left = add_product(zeros(x), factors[row], load(x, row))
        store(r, row, left)
        store(x, row, 0.0)
        with_shadow = add_product(with_shadow, left, shadow[row])
        with_itself = add_product(with_itself, left, left)
    store(sums, 0, with_shadow)
    store(sums, 1, with_itself)

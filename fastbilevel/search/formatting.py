"""How these results print."""

from collections.abc import Sequence
from typing import Any

from fastbilevel.inputs.grid import Grid


def number(value: Any) -> str:
    """A coordinate. Those of maps run to millions of metres and still need their decimals."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.2f}" if abs(value) >= 1e3 else f"{round(value, 12) + 0.0:.5g}"


def place(grid: Grid, index: tuple[int, ...]) -> str:
    """A cell by its coordinates, or by its index where there are none."""
    parts = (f"{name} = {number(value)}" for name, value in grid.location(index).items())
    return ", ".join(parts) or f"cell {index}"


def with_notes(lines: list[str], notes: Sequence[str]) -> str:
    return "\n".join([*lines, *([""] if notes else []), *(f"note: {note}" for note in notes)])

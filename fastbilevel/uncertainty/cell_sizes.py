"""Import these from `fastbilevel.inputs.cell_sizes`."""

from fastbilevel.inputs.cell_sizes import CellSizes, Indices, cell_sizes, values_at

__all__ = ["CellSizes", "Indices", "cell_sizes", "values_at"]

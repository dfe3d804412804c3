"""Where the pickles of earlier versions look for `CellSizes`."""

from fastbilevel.inputs.arrays import Indices as Indices  # FORWARD
from fastbilevel.inputs.cell_geometry import CellGeometry as CellGeometry  # FORWARD
from fastbilevel.inputs.cell_geometry import CellSizes as CellSizes  # for pickles
from fastbilevel.inputs.cell_geometry import values_at as values_at  # FORWARD

cell_sizes = lambda grid, ground: CellGeometry(grid).sizes(ground)  # noqa: E731  # FORWARD
extent = lambda grid, cells: CellGeometry(grid).extent(cells)  # noqa: E731  # FORWARD

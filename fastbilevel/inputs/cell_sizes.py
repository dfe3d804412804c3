"""Where the pickles of earlier versions look for `CellSizes`."""

from fastbilevel.inputs.cell_geometry import CellSizes as CellSizes  # for pickles

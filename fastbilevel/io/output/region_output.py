"""Where found sources may be, as VTK files for ParaView."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.grid import role_by_name
from fastbilevel.inputs.lazy import whole
from fastbilevel.io.arrays.variables import CONTENT_KEY, FORMAT_KEY, FORMAT_VERSION
from fastbilevel.io.atomic import atomic_output, check_output
from fastbilevel.io.output.map_output import map_writer
from fastbilevel.io.output.netcdf_output import Field
from fastbilevel.io.output.vtk_output import add_attribute, serialised


def write_cells(region: Any, path: str | os.PathLike[str], inputs: object = ()) -> None:
    """A `PlausibleRegion`'s probability and mask on its grid, in any format of maps."""
    fields = {
        "probability": Field(np.float64, {"long_name": "probability of holding the source"}),
        "mask": Field(np.int8, {"long_name": f"{100 * region.level:g}% region"}),
    }
    with map_writer(path, region.grid, fields, {"level": region.level}, inputs=inputs) as write:
        write(whole(region.grid.shape), {"probability": region.probability, "mask": region.mask})


def check_outlines_path(path: str | os.PathLike[str], inputs: object = ()) -> None:
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"cannot write regions to {path}: the name must end in .vtu")
    check_output(path, inputs)
    require("pyvista", "cfd")


def write_outlines(
    sources: Sequence[Any], path: str | os.PathLike[str], inputs: object = ()
) -> None:
    """Each source as a vertex, and its region as closed lines at its height.

    The cell data `source` counts the sources from 1, and `level` is the regions' probability.
    """
    check_outlines_path(path, inputs)
    pyvista = require("pyvista", "cfd")
    shapes = []
    owners = []
    for count, source in enumerate(sources, 1):
        heights = [at for name, at in source.location.items() if role_by_name(name) == "z"]
        height = heights[0] if heights else 0.0
        rings = [ring for part in source.region.outlines() for ring in part]
        for plan in [source.region.anchor[None], *rings]:
            shapes.append(np.column_stack([plan, np.full(len(plan), height)]))
            owners.append((count, source.region.level))
    dataset = pyvista.UnstructuredGrid()
    if shapes:
        ends = np.cumsum([len(shape) for shape in shapes])
        rows = np.split(np.arange(ends[-1]), ends[:-1])
        cells = np.concatenate([np.r_[len(row), row] for row in rows])
        kinds = [pyvista.CellType["POLY_LINE" if len(row) > 1 else "VERTEX"] for row in rows]
        dataset = pyvista.UnstructuredGrid(cells, kinds, np.vstack(shapes))
        dataset.cell_data["source"] = [count for count, _ in owners]
        dataset.cell_data["level"] = [level for _, level in owners]
    add_attribute(dataset, FORMAT_KEY, np.array([FORMAT_VERSION]))
    add_attribute(dataset, CONTENT_KEY, np.array(["regions"]))
    with atomic_output(path) as scratch:
        scratch.write_bytes(serialised(dataset, ".vtu"))

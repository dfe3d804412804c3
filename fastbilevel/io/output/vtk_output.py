"""Maps as VTK files, for ParaView. VTK writes a dataset at once, so these are held in memory."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.cell_geometry import cell_faces
from fastbilevel.inputs.earth import without_seam
from fastbilevel.inputs.grid import Coordinate, Grid, along, is_longitude
from fastbilevel.inputs.lazy import Box
from fastbilevel.io.output.netcdf_output import Field, Write

_KINDS = {".vtr": "RectilinearGrid", ".vts": "StructuredGrid"}


@contextmanager
def vtk_writer(
    path: Path, grid: Grid, fields: Mapping[str, Field], attrs: Mapping[str, Any]
) -> Iterator[Write]:
    """Yield the function that fills `fields`, and write them at the end."""
    suffix = path.suffix.lower()
    dataset, order = vtk_dataset(grid, suffix)
    if suffix == ".vtu":
        dataset = dataset.cast_to_unstructured_grid()
    arrays = {name: np.zeros(grid.shape, kind.dtype) for name, kind in fields.items()}

    def write(box: Box, values: Mapping[str, NDArray[Any]]) -> None:
        for name, block in values.items():
            arrays[name][box] = block

    yield write
    data = dataset.cell_data if _is_cell_data(dataset, grid) else dataset.point_data
    for name, values in arrays.items():
        data[name] = values.transpose(order).ravel()
    units = {f"{name}_units": f.attrs["units"] for name, f in fields.items() if "units" in f.attrs}
    for key, value in {**attrs, **units}.items():
        add_attribute(dataset, key, np.atleast_1d(value))
    path.write_bytes(serialised(dataset, suffix))


def vtk_dataset(grid: Grid, suffix: str) -> tuple[Any, list[int]]:
    """A dataset that a file of this kind can hold, and the order of the grid's axes in it."""
    if grid.mesh is None:
        dataset, order = _dataset_from_coordinates(grid)
    else:
        dataset = grid.mesh.copy(deep=False)
        order = [0]
    if hasattr(dataset, "spacing"):
        dataset = dataset.cast_to_unstructured_grid()
    if suffix == ".vts" and hasattr(dataset, "cast_to_structured_grid"):
        dataset = dataset.cast_to_structured_grid()
    if suffix in _KINDS and type(dataset).__name__ != _KINDS[suffix]:
        raise InputError(f"a {suffix} file cannot hold this grid: end the name in .vtu")
    return dataset, order


def add_attribute(dataset: Any, name: str, values: NDArray[Any]) -> None:
    if values.dtype.kind != "U":
        dataset.field_data[name] = values
        return
    texts = require("vtkmodules.vtkCommonCore", "cfd").vtkStringArray()  # pyvista takes only ASCII
    texts.SetName(name)
    for text in values.tolist():
        texts.InsertNextValue(text)
    dataset.GetFieldData().AddArray(texts)


def serialised(dataset: Any, suffix: str) -> bytes:
    """The bytes of the file. VTK is kept from the disk: a full one makes it abort the process."""
    if suffix == ".vtk":
        writer = require("vtkmodules.vtkIOLegacy", "cfd").vtkDataSetWriter()
        writer.SetFileTypeToBinary()
    else:
        kind = _KINDS.get(suffix, "UnstructuredGrid")
        writer = getattr(require("vtkmodules.vtkIOXML", "cfd"), f"vtkXML{kind}Writer")()
        writer.SetDataModeToBinary()
        writer.SetHeaderTypeToUInt64()
    writer.SetInputData(dataset)
    writer.WriteToOutputStringOn()
    if not writer.Write():
        raise OSError(f"VTK cannot write these maps as {suffix}: end the name in .nc")
    text = writer.GetOutputStdString() if suffix == ".vtk" else writer.GetOutputString()
    return text.encode() if isinstance(text, str) else bytes(text)


def _is_cell_data(dataset: Any, grid: Grid) -> bool:
    if dataset.n_cells != dataset.n_points or grid.mesh is None:
        return bool(dataset.n_cells == grid.size != dataset.n_points)
    first = [grid.coordinates[name].values.flat[0] for name in "xyz"]
    return not np.array_equal(first, dataset.points[0])


def _dataset_from_coordinates(grid: Grid) -> tuple[Any, list[int]]:
    """The grid as VTK sees it, and the order of its axes there, the fastest last."""
    pyvista = require("pyvista", "cfd")
    ndim = len(grid.shape)
    named = all(name in grid.coordinates for name in "xyz")  # keeps a mesh with y up as it lies
    space = [grid.coordinates[role] if named else grid.spatial(role) for role in "xyz"]
    if not any(space) and ndim <= 3:  # by index, with x along the last axis
        space = [Coordinate(along(np.arange(grid.shape[k]), k, ndim)) for k in range(ndim)[::-1]]
    flat = Coordinate(np.zeros((1,) * ndim))
    x, y, z = (c or flat for c in [*space, None, None][:3])
    spanned = [*z.axes, *y.axes, *x.axes]
    rest = [axis for axis in range(ndim) if axis not in spanned]
    if surplus := [grid.dims[axis] for axis in rest if grid.shape[axis] > 1]:
        raise InputError(f"VTK has no place for the axis {surplus[0]}: end the name in .nc")
    names = {id(c): name for name, c in grid.coordinates.items()}
    if len(set(spanned)) == len(spanned) and all(len(c.axes) <= 1 for c in (x, y, z)):
        faces = []
        for c in (x, y, z):
            if c.axes or c.bounds is not None:
                faces.append(cell_faces(names.get(id(c), ""), c))
            else:
                faces.append(c.values.ravel().astype(np.float64))
        return pyvista.RectilinearGrid(*faces), rest + spanned
    east = without_seam(x.values) if is_longitude(names.get(id(x), ""), x) else x.values
    columns = (np.broadcast_to(values, grid.shape) for values in (east, y.values, z.values))
    points = np.column_stack([column.ravel() for column in columns])
    lengths = [n for n in reversed(grid.shape) if n > 1]
    if len(lengths) not in (2, 3):
        return pyvista.PolyData(points.astype(np.float64)), list(range(ndim))
    dataset = pyvista.StructuredGrid()
    dataset.points = points.astype(np.float64)
    dataset.dimensions = [*lengths, 1][:3]
    return dataset, list(range(ndim))

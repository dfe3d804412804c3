"""Plumes from the fields of a pyvista dataset."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.extras import require
from fastbilevel.inputs.grid import along
from fastbilevel.inputs.lazy import as_floats
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.arrays.variables import CONTENT_KEY, Contents, Variable, as_text
from fastbilevel.io.plumes import meshes
from fastbilevel.io.plumes.fields import (
    is_flow_field,
    matching_fields,
    may_be_flow,
    named_fields,
    no_plumes,
    plume_fields,
    sounds_like_plume,
)
from fastbilevel.io.plumes.interpret import Opened, interpret

# Of vtkDataSetAttributes: a cell is a duplicate, refined or hidden; a point a duplicate or hidden.
GHOSTS = "vtkGhostType"
_UNUSED_CELL = 1 | 8 | 32
_UNUSED_POINT = 1 | 2
_HIDDEN_POINT = 2


def plumes_from_mesh(
    dataset: Any,
    options: PlumeOptions,
    units: Mapping[str, str] | None = None,
    unread: Iterable[str] = (),
) -> Opened:
    """Rectilinear datasets give a grid of (z, y, x), and all others a list of cells."""

    def units_of(name: str) -> dict[str, str]:
        return {"units": (units or {}).get(name, "")}

    if CONTENT_KEY in dataset.field_data:
        content = as_text(dataset.field_data[CONTENT_KEY])
        raise InputError(f"the file holds {content} that fastbilevel wrote, not plumes")
    fields, at_points = _plume_fields_in_mesh(dataset, options, unread)
    data = dataset.point_data if at_points else dataset.cell_data
    mesh = meshes.without_fields(dataset)
    if rectilinear := is_rectilinear(mesh):
        dims: tuple[str, ...] = ("z", "y", "x")
        lines = mesh.cast_to_rectilinear_grid() if hasattr(mesh, "spacing") else mesh
        variables = _axis_variables(lines, at_points)
        shape = tuple(variables[dim].shape[0] for dim in dims)
    else:
        measured = meshes.geometry(mesh, vertical_of(options.up), at_points)
        check_precision(mesh, measured)
        dims = ("cell",)
        shape = (len(measured.centres),)
        columns = zip("xyz", measured.centres.T.copy(), strict=True)
        variables = {name: Variable(dims, column, units_of(name)) for name, column in columns}
    blank = blanked(dataset, at_points)
    for name in fields:
        values = np.asarray(data[name])
        if len(values) != np.prod(shape):
            raise InputError(f"{name} has {len(values)} values for {np.prod(shape)} cells")
        if blank is not None:
            values = np.where(along(blank, 0, values.ndim), np.nan, as_floats(values))
        field_dims = dims if values.ndim == 1 else (*dims, "column")
        on_grid = values.reshape(*shape, *values.shape[1:])
        variables[name] = Variable(field_dims, on_grid, units_of(name))
    opened = interpret(
        Contents(variables), replace(options, variable=fields, time=None, region=None)
    )
    plumes = opened.plumes
    if not rectilinear:
        if plumes.grid.shape != shape:
            raise InputError("the cells of a mesh cannot be selected or summed: use mask instead")
        plumes.grid = replace(
            plumes.grid,
            volumes=measured.volumes,
            ground=measured.ground,
            surfaces=measured.surfaces,
            plan_areas=measured.plan_areas,
            mesh=mesh,
        )
    unused = [name for name in [*data.keys(), *unread] if name not in fields]
    facts = {"data": "at points" if at_points else "in cells", "left out": join_names(unused)}
    opened = replace(opened, doubtful=may_be_flow(fields, unused, options.variable))
    return opened.noting(**{key: text for key, text in facts.items() if text})


def _plume_fields_in_mesh(
    dataset: Any, options: PlumeOptions, unread: Iterable[str]
) -> tuple[list[str], bool]:
    """The fields that are plumes, and whether they lie at points. Cell data comes first."""
    cells = _numeric_ndims(dataset.cell_data)
    points = _numeric_ndims(dataset.point_data)
    if options.variable is not None:
        fields = named_fields([*(cells | points)], options.variable)
        at_points = not matching_fields(cells, fields)
        if absent := [name for name in fields if name not in (points if at_points else cells)]:
            raise InputError(
                f"{join_names(absent)} lie at the points, and the other plumes in cells"
            )
        return fields, at_points
    # Mesh tools leave numbers of materials and zones in the cells, also beside point data.
    for suits in (sounds_like_plume, lambda name: dataset[name].dtype.kind == "f", bool):
        for at_points, arrays in ((False, cells), (True, points)):
            scalars = [
                n for n, ndim in arrays.items() if ndim == 1 and not is_flow_field(n, arrays)
            ]
            if any(map(suits, scalars)):
                return plume_fields(scalars), at_points
    raise no_plumes([*(cells | points), *unread])


def _numeric_ndims(data: Any) -> dict[str, int]:
    """Of each numeric array of a dataset's cells or points: 1 for a scalar, 2 for a vector."""
    return {name: array.ndim for name, array in data.items() if array.dtype.kind in "fiu"}


def check_precision(mesh: Any, measured: meshes.MeshMeasures) -> None:
    """Single precision cannot hold small cells far from the origin, as in UTM coordinates."""
    if mesh.points.dtype != np.float32 or measured.volumes is None:
        return
    step = float(np.spacing(np.abs(mesh.points).max()))
    if step > 0.05 * np.cbrt(np.median(measured.volumes)):
        warn(
            f"the mesh's points come in single precision and lie far from the origin, so places "
            f"are rounded to {step:.2g} and volumes are rough: move the mesh nearer to the origin"
        )


def is_rectilinear(mesh: Any) -> bool:
    pyvista = require("pyvista", "cfd")
    if isinstance(mesh, pyvista.ImageData):
        return np.array_equal(mesh.direction_matrix, np.eye(3))
    return isinstance(mesh, pyvista.RectilinearGrid)


def _axis_variables(mesh: Any, at_points: bool) -> dict[str, Variable]:
    variables = {}
    for name in "xyz":
        edges = np.array(getattr(mesh, name), np.float64)
        if at_points or len(edges) == 1:
            variables[name] = Variable((name,), edges)
        else:
            faces = np.column_stack([edges[:-1], edges[1:]])
            variables[name] = Variable((name,), faces.mean(axis=1))
            variables[f"{name}_bnds"] = Variable((name, "face"), faces)
    return variables


def vertical_of(up: str | None) -> NDArray[np.float64]:
    name = (up or "z").lstrip("+-")
    if name not in ("x", "y", "z"):
        raise InputError(f"up must be x, y or z on a mesh, not {up!r}")
    return np.eye(3)["xyz".index(name)] * (-1 if (up or "").startswith("-") else 1)


def blanked(dataset: Any, at_points: bool = False) -> NDArray[np.bool_] | None:
    """Cells or points that VTK marks as hidden, as copies, or as outside a resampled mesh."""
    data = dataset.point_data if at_points else dataset.cell_data
    marks = [np.asarray(data["vtkValidPointMask"]) == 0] if "vtkValidPointMask" in data else []
    if GHOSTS in data:
        marks.append(_has_ghost_bits(data, _UNUSED_POINT if at_points else _UNUSED_CELL))
    if not at_points and GHOSTS in dataset.point_data:  # a hidden point hides its cells
        mesh = meshes.without_fields(dataset)
        mesh.point_data["hidden"] = _has_ghost_bits(dataset.point_data, _HIDDEN_POINT).astype(float)
        marks.append(np.asarray(mesh.point_data_to_cell_data()["hidden"]) > 0)
    return np.logical_or.reduce(marks) if marks else None


def _has_ghost_bits(data: Any, bits: int) -> NDArray[np.bool_]:
    return np.asarray(np.asarray(data[GHOSTS]).astype(np.uint8) & bits, bool)

"""A wind on any mesh: an OpenFOAM case, a VTK file or a pyvista dataset."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.dispersion.flow.cells import Flow, in_row_order
from fastbilevel.dispersion.flow.mesh_boundary import (
    Patch,
    faces_and_boundary,
    patch_from,
    with_conditions,
)
from fastbilevel.dispersion.flow.quantities import (
    Fields,
    FlowOptions,
    choose_fields,
    diffusivity_of,
    read_fields,
)
from fastbilevel.errors import InputError, warn
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.io.arrays.cf_grid import with_vertical
from fastbilevel.io.arrays.plume_options import spelled
from fastbilevel.io.arrays.variables import blaming_file
from fastbilevel.io.plumes import meshes
from fastbilevel.io.plumes.mesh_plumes import blanked, check_precision, vertical_of
from fastbilevel.io.plumes.openfoam import Case, open_case
from fastbilevel.io.plumes.vtk_files import named_blocks, one_dataset, open_vtk


def flow_from_file(path: Path, kind: str, options: FlowOptions) -> Flow:
    if kind == "VTK":
        with blaming_file(path):
            blocks = open_vtk(path.absolute(), options.mesh)[0]
        return flow_from_blocks(blocks, options)
    chosen: dict[str, str | float] = {}

    def choose(stored: set[str], time: float) -> list[str]:
        try:
            chosen.update(choose_fields(stored, options.fields, vectors=True))
        except InputError as error:
            raise InputError(f"{path}, time {time:g}: {error}") from error
        if "UMean" in stored and "velocity" not in options.fields:
            mean = spelled("fields", {"velocity": "UMean"})
            warn(f"the case also has a mean velocity, and U may be a snapshot: see {mean}")
        return [name for name in chosen.values() if isinstance(name, str)]

    with blaming_file(path):
        case = open_case(path.absolute(), options.mesh, choose, patches=True)
    options = replace(options, fields=chosen, mesh=replace(options.mesh, region=None))
    return flow_from_blocks(case.blocks, options, case)


def flow_from_blocks(blocks: Any, options: FlowOptions, case: Case | None = None) -> Flow:
    """The volume of `blocks`, whose surfaces are its patches."""
    dataset = one_dataset(blocks, options.mesh.region)
    if not meshes.has_volume(dataset):
        raise InputError("the wind's mesh has no cells with a volume: give the whole, not a slice")
    stored = {*dataset.cell_data.keys(), *dataset.point_data.keys()}
    chosen = choose_fields(stored, options.fields, vectors=True)
    values = _cell_values(dataset, chosen)
    velocity = np.column_stack([values[name] for name in "uvw"])
    patches = _patches(blocks, chosen)
    if case is not None:
        patches = with_conditions(patches, case, str(next(iter(chosen.values()))))

    grid = _mesh_grid(meshes.without_fields(dataset).cast_to_unstructured_grid(), options.mesh.up)
    centres = np.column_stack([grid.coordinates[name].values for name in "xyz"])
    fluid = ~np.any([np.isnan(field) for field in values.values()], axis=0)
    fluid &= np.any([field != 0 for field in values.values()], axis=0)
    if (hidden := blanked(dataset)) is not None:
        fluid &= ~hidden
    fluid &= np.asarray(grid.volumes) > 0
    velocity[~fluid] = 0
    up = vertical_of(options.mesh.up)
    flow = Flow(
        grid,
        np.arange(grid.size),
        velocity,
        diffusivity_of(values, options.schmidt),
        *faces_and_boundary(grid.mesh, centres, velocity, patches, up),
        tuple(patch.name for patch in patches if patch.twin is not None),
    )
    downwind = np.argsort(centres @ velocity.sum(axis=0), kind="stable")
    return in_row_order(flow, downwind[fluid[downwind]])


def _cell_values(dataset: Any, chosen: Fields) -> dict[str, Floats]:
    """Cell data comes first. Point data is averaged over each cell's corners."""

    def read(name: str) -> Floats:
        source = dataset
        if name not in dataset.cell_data:
            source = meshes.without_fields(dataset)
            source.point_data[name] = np.asarray(dataset.point_data[name], np.float64)
            source = source.point_data_to_cell_data()
        if source.cell_data[name].dtype.kind not in "fiu":
            raise InputError(f"the wind's {name} must be real numbers")
        return np.array(source.cell_data[name], np.float64)

    return read_fields(chosen, read, (dataset.n_cells,))


def _patches(blocks: Any, chosen: Fields) -> list[Patch]:
    pyvista = require("pyvista", "cfd")
    if not isinstance(blocks, pyvista.MultiBlock):
        return []
    parts = {q: name for q, name in chosen.items() if q in ("velocity", "u", "v", "w")}
    patches = []
    for place, block in named_blocks(pyvista, blocks, ()):
        if block.n_cells and block.GetMaxSpatialDimension() == 2:
            velocity = None
            if all(name in block.array_names for name in parts.values()):
                velocity = np.column_stack([*_cell_values(block, parts).values()])
            patches.append(patch_from(place[-1], block, velocity))
    return patches


def _mesh_grid(mesh: Any, up: str | None) -> Grid:
    measured = meshes.geometry(mesh, vertical_of(up), at_points=False)
    check_precision(mesh, measured)
    columns = zip("xyz", measured.centres.T.copy(), strict=True)
    grid = Grid(
        (mesh.n_cells,),
        ("cell",),
        {name: Coordinate(column, name, "m") for name, column in columns},
        volumes=measured.volumes,
        ground=measured.ground,
        surfaces=measured.surfaces,
        plan_areas=measured.plan_areas,
        mesh=mesh,
    )
    return with_vertical(grid, up)

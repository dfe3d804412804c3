"""Whatever a caller may pass as a wind, as a `Flow`."""

import os
from pathlib import Path
from typing import Any

from fastbilevel.dispersion.flow.cells import Flow
from fastbilevel.dispersion.flow.quantities import FlowOptions
from fastbilevel.dispersion.flow.wind import flow_from_dataset
from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.io.plumes.file_kinds import plume_format, plume_paths


def read_flow(wind: Any, options: FlowOptions) -> Flow:
    library = type(wind).__module__.partition(".")[0]
    if library == "pyvista":
        from fastbilevel.dispersion.flow.mesh_flow import flow_from_blocks

        return flow_from_blocks(wind, options)
    if library == "xarray" and hasattr(wind, "data_vars"):
        if options.mesh.region is not None or options.mesh.up is not None:
            raise InputError("region and up are for meshes: select from the Dataset instead")
        return flow_from_dataset(wind, options)
    if not isinstance(wind, str | os.PathLike):
        raise InputError(
            f"wind must be a pyvista mesh, an xarray Dataset or a path, not {type(wind).__name__}"
        )
    if not Path(wind).expanduser().exists():
        raise InputError(f"cannot read {wind}: there is no such file")
    (path,) = plume_paths(wind)
    unknown = f"cannot read {path}: it is no OpenFOAM case, VTK, EnSight, CGNS or whole NetCDF file"
    try:
        kind = plume_format(path)
    except InputError as error:
        raise InputError(unknown) from error
    if kind in ("OpenFOAM", "VTK"):
        from fastbilevel.dispersion.flow.mesh_flow import flow_from_file

        return flow_from_file(path, kind, options)
    try:
        dataset = require("xarray", "io").open_dataset(path, decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(unknown) from error
    with dataset:
        return read_flow(dataset, options)

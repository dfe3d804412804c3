"""OpenFOAM cases, through VTK's reader."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import require
from fastbilevel.inputs.origins import FOAM_TIME, foam_case
from fastbilevel.io.arrays.plume_options import PlumeOptions, spelled
from fastbilevel.io.plumes.fields import earlier_step_of, is_flow_field, named_fields, no_plumes
from fastbilevel.io.plumes.interpret import Facts, Opened
from fastbilevel.io.plumes.mesh_plumes import plumes_from_mesh
from fastbilevel.io.plumes.openfoam_fields import (
    field_names,
    field_units,
    is_cell_scalar,
    is_unfinished,
    readable_by_vtk,
    start_of,
)
from fastbilevel.io.plumes.vtk_files import choose_time, one_dataset, strict_vtk


class Case(NamedTuple):
    """VTK's blocks, and the folders of their fields and of their mesh, one per processor."""

    blocks: Any
    folders: list[Path]
    mesh_folders: list[Path]
    fields: list[str]
    unread: list[str]
    facts: Facts


def read_openfoam(path: Path, options: PlumeOptions) -> Opened:
    """`path` is the case's folder, a .foam file in it, or its controlDict."""

    def choose(stored: set[str], time: float) -> list[str]:
        if options.variable is not None:
            return named_fields(stored, options.variable)
        kept = [name for name in stored if earlier_step_of(name, stored) not in stored]
        if wanted := [name for name in kept if not is_flow_field(name, stored)]:
            return wanted
        raise no_plumes(stored, f", or give another time than {time:g} with --time")

    case = open_case(path, options, choose)
    units = {name: field_units(case.folders[0] / name) for name in case.fields}
    units |= dict.fromkeys("xyz", "m")
    mesh = one_dataset(case.blocks, None)
    scalars = (name for name in case.fields if is_cell_scalar(case.folders[0] / name))
    if skipped := [name for name in scalars if name not in mesh.cell_data]:
        raise InputError(f"VTK's reader passes over the field {join_names(skipped)}: rename it")
    opened = plumes_from_mesh(mesh, options, units, case.unread)
    return opened.noting(**case.facts)


def open_case(
    path: Path,
    options: PlumeOptions,
    choose: Callable[[set[str], float], list[str]],
    patches: bool = False,
) -> Case:
    """Read the fields that `choose` picks from those that are stored at the time."""
    case = foam_case(path) or path
    processors = _folders(case, r"processor\d+")
    whole = _time_folders(case)
    split = _time_folders(processors[0]) if processors else {}
    collated = {
        time: folder
        for group in _folders(case, r"processors\d*(_\d+-\d+)?")
        for time, folder in _time_folders(group).items()
    }
    if not whole | split | collated:
        raise InputError("the case has no time folder with fields")
    time, facts = choose_time([*(whole | split | collated)], options.time)

    def adds_to_whole(times: dict[float, Path]) -> bool:
        """reconstructPar may have been run for some fields only."""
        return time in times and (
            time not in whole or field_names(times[time]) > field_names(whole[time])
        )

    if adds_to_whole(collated):
        raise InputError(
            f"VTK cannot read the collated format, in which {collated[time].parent.name} holds "
            f"the time {time:g}: run reconstructPar first"
        )
    decomposed = adds_to_whole(split)
    parts = _all_processors(processors, time) if decomposed else [case]
    region = _region_folder(parts[0], options.region)
    folders = [part / (split if decomposed else whole)[time].name / region for part in parts]
    stored = set().union(*map(field_names, folders))
    wanted = choose(stored, time)
    files = (folder / name for folder in folders for name in wanted)
    if absent := [file.relative_to(case) for file in files if is_unfinished(file)]:
        raise InputError(f"the case is incomplete: {join_names(absent)} is missing or cut short")
    with readable_by_vtk(case, folders, wanted) as readable, strict_vtk(path):
        blocks = _read_blocks(readable, decomposed, time, region, wanted, patches)
    mesh_folders = [_mesh_folder(part, region, time) for part in parts]
    facts = {"case": "decomposed" if decomposed else "whole", **facts}
    return Case(blocks, folders, mesh_folders, wanted, sorted(stored - set(wanted)), facts)


def _read_blocks(
    case: Path, decomposed: bool, time: float, region: str, fields: list[str], patches: bool
) -> Any:
    """pyvista's own reader would look for a whole mesh first, which a parallel run may not have."""
    pyvista = require("pyvista", "cfd")
    reader = require("vtkmodules.vtkIOParallel", "cfd").vtkPOpenFOAMReader()
    reader.SetFileName(str(case / "case.foam"))  # only its folder matters
    reader.SetCaseType(reader.DECOMPOSED_CASE if decomposed else reader.RECONSTRUCTED_CASE)
    reader.CreateCellToPointOff()
    reader.IgnoreRestartFilesOff()  # or it skips every name that ends in _0
    reader.UpdateInformation()
    reader.SetTimeValue(time)
    reader.Modified()
    reader.UpdateInformation()
    reader.DisableAllPatchArrays()
    reader.SetPatchArrayStatus(f"/{region}/internalMesh" if region else "internalMesh", True)
    for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
        if patches and name.startswith(f"/{region}/patch/" if region else "patch/"):
            reader.SetPatchArrayStatus(name, True)
    reader.DisableAllPointArrays()
    reader.DisableAllCellArrays()
    for name in fields:
        reader.SetCellArrayStatus(name, True)
    reader.UpdateTimeStep(time)
    return pyvista.wrap(reader.GetOutput())


def _folders(parent: Path, pattern: str) -> list[Path]:
    entries = parent.iterdir() if parent.is_dir() else ()
    return sorted(
        entry for entry in entries if re.fullmatch(pattern, entry.name) and entry.is_dir()
    )


def _time_folders(case: Path) -> dict[float, Path]:
    """The time folders that hold fields, and not only a function object's state."""
    return {
        float(folder.name): folder
        for folder in _folders(case, FOAM_TIME.pattern)
        if any(entry.name not in ("uniform", "polyMesh") for entry in folder.iterdir())
    }


def _mesh_folder(case: Path, region: str, time: float) -> Path:
    """Where the patches in force at `time` are listed: the latest time folder, else constant."""
    earlier = [folder for folder in _folders(case, FOAM_TIME.pattern) if float(folder.name) <= time]
    for folder in sorted(earlier, key=lambda folder: -float(folder.name)):
        if start_of(folder / region / "polyMesh" / "boundary"):
            return folder / region / "polyMesh"
    return case / "constant" / region / "polyMesh"


def _all_processors(found: list[Path], time: float) -> list[Path]:
    """The folders of all processors that the meshes name: VTK would skip one that is absent."""
    numbers = {int(folder.name.removeprefix("processor")) for folder in found}
    for folder in found:
        boundary = start_of(_mesh_folder(folder, "", time) / "boundary", -1)
        numbers.update(map(int, re.findall(rb"neighbProcNo\s+(\d{1,6})", boundary)))
    return [found[0].with_name(f"processor{number}") for number in range(max(numbers) + 1)]


def _region_folder(case: Path, wanted: str | None) -> str:
    """The folder of the mesh region; empty for the default one."""
    regions = sorted(mesh.parent.name for mesh in case.glob("constant/*/polyMesh"))
    if wanted is None and ((case / "constant" / "polyMesh").is_dir() or not regions):
        return ""
    if wanted in regions or (wanted is None and len(regions) == 1):
        return wanted or regions[0]
    if not regions:
        raise InputError("region is given, but the case has only its default region")
    raise InputError(
        f"the case has the regions {join_names(regions)}: "
        f"choose with, say, {spelled('region', regions[0])}"
    )

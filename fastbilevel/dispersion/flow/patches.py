"""The named parts of a mesh's boundary, and what OpenFOAM says about them."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastbilevel.dispersion.flow.mesh_faces import measured
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.plumes.meshes import corners_of
from fastbilevel.io.plumes.openfoam import Case
from fastbilevel.io.plumes.openfoam_fields import Entry, entries_in, start_of

# Types of patches, and of the velocity's conditions on them.
_WALL = re.compile(r"wall|.*Wall")
_NO_SURFACE = re.compile(r"symmetry(Plane)?|empty|wedge|slip")
_HOLDS_THE_AIR = re.compile(r"(no|partial|fixedNormal)Slip|(moving|rotating|translating)\w*Wall\w*")
_PAIRED = re.compile(r"cyclic(Slip)?")
_COUPLED = re.compile(r".*([cC]yclic|overset).*")


@dataclass(frozen=True, eq=False)
class Patch:
    """The centroids of its faces, and their area vectors.

    `velocity` is None where the file has none. No air crosses a `closed` patch. A `wall` is a
    solid surface, though air may be blown through it. `twin` names the other half of a cyclic
    pair. A patch is `declared` if the file says that it bounds the mesh, as a slice does not.
    """

    name: str
    middles: Floats
    areas: Floats
    velocity: Floats | None
    closed: bool = False
    wall: bool = False
    twin: str | None = None
    declared: bool = False


def patch_from(name: str, surface: Any, velocity: Floats | None) -> Patch:
    """Where nothing else is known, a patch on which the air stands still is a wall."""
    corners, starts = corners_of(surface.cast_to_unstructured_grid().GetCells())
    points = np.asarray(surface.points, np.float64)
    middles, areas = measured(points, corners, starts[:-1], np.diff(starts))
    still = velocity is not None and not velocity.any()
    return Patch(name, middles, areas, velocity, closed=still, wall=still)


def with_conditions(patches: list[Patch], case: Case, velocity: str) -> list[Patch]:
    """Add the patches' types and the velocity's conditions, both of which VTK leaves out."""
    types = _patch_types(case)
    field = start_of(case.folders[0] / velocity, -1)
    conditions = entries_in(field[field.rfind(b"boundaryField") :])

    def described(patch: Patch) -> Patch:
        if patch.name not in types:
            raise InputError(
                f"cannot tell the type of the patch {patch.name} from "
                f"{case.mesh_folders[0] / 'boundary'}: write that file anew with foamFormatConvert"
            )
        kind = types[patch.name].get("type", "")
        condition = _condition(conditions, patch.name, types[patch.name]).get("type", "")
        holds_air = bool(_HOLDS_THE_AIR.fullmatch(condition))
        wall = holds_air or bool(_WALL.fullmatch(kind)) or (patch.wall and kind == "patch")
        slips = any(map(_NO_SURFACE.fullmatch, (kind, condition)))
        # With no value on the wall, VTK gives it the velocity of the cells beside it.
        unstated = condition in ("", "zeroGradient")
        return replace(
            patch,
            closed=holds_air or slips or (wall and unstated),
            wall=wall,
            twin=_twin(patch.name, types) if _PAIRED.fullmatch(kind) else None,
            declared=True,
        )

    return [described(patch) for patch in patches]


def cannot_honour(name: str, why: str) -> InputError:
    remedy = (
        "run reconstructPar first"
        if "processor" in why
        else "make it a plain cyclic pair, a symmetry plane or an ordinary patch"
    )
    return InputError(f"cannot honour the coupled patch {name}, as {why}: {remedy}")


def _patch_types(case: Case) -> dict[str, Entry]:
    """The entries of all processors' boundary files. Only a plain pair may be coupled."""
    types = {}
    for folder in case.mesh_folders:
        for name, entry in entries_in(start_of(folder / "boundary", -1)).items():
            kind = entry.get("type", "")
            # The faces of a non-conformal couple are listed under its original patch.
            in_use = entry.get("nFaces") != "0" or kind.startswith("nonConformal")
            if in_use and _COUPLED.fullmatch(kind) and not _PAIRED.fullmatch(kind):
                shown = entry.get("originalPatch") or entry.get("referPatch", name)
                raise cannot_honour(shown, f"its type is {kind}")
            types[name.strip('"')] = entry
    return types


def _condition(conditions: dict[str, Entry], name: str, patch: Entry) -> Entry:
    """By the patch's name, else by one of its groups, else by a pattern. The last entry wins."""
    groups = [patch.get("type"), *patch.get("inGroups", "").partition("(")[2][:-1].split()]
    by_pattern = [key for key in conditions if key[0] == '"' and _matches(key, name)]
    by_group = [key for key in conditions if key in groups]
    keys = [*by_pattern, *by_group, *({name} & conditions.keys())]
    return conditions[keys[-1]] if keys else {}


def _twin(name: str, types: dict[str, Entry]) -> str:
    own = types[name]
    if "neighbourPatch" in own or "coupleGroup" not in own:
        return own.get("neighbourPatch", "").strip('"')
    group = [key for key, entry in types.items() if entry.get("coupleGroup") == own["coupleGroup"]]
    return next((other for other in group if other != name), "")


def _matches(quoted: str, name: str) -> bool:
    try:
        return bool(re.fullmatch(quoted[1:-1], name))
    except re.error:  # OpenFOAM's dialect
        return False

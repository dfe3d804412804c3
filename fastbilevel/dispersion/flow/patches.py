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
from fastbilevel.io.plumes.openfoam_fields import start_of

_CLOSED = re.compile(r"(mapped)?[wW]all|symmetry(Plane)?|empty|wedge|(no|partial)?[sS]lip")
_COUPLED = re.compile(r".*([cC]yclic|overset).*")
_ENTRY = re.compile(rb'(?<![\w.-])("[^"\n]+"|[\w.-]+)\s*\{(\s*(?:\w+\s[^;{}]{0,200};\s*)+)')


@dataclass(frozen=True, eq=False)
class Patch:
    """`velocity` is None where the file has none. `twin` names the other half of a cyclic pair."""

    name: str
    middles: Floats
    velocity: Floats | None
    closed: bool = False
    twin: str | None = None


def patch_from(name: str, surface: Any, velocity: Floats | None) -> Patch:
    corners, starts = corners_of(surface.cast_to_unstructured_grid().GetCells())
    points = np.asarray(surface.points, np.float64)
    return Patch(name, measured(points, corners, starts[:-1], np.diff(starts))[0], velocity)


def with_conditions(patches: list[Patch], case: Case, velocity: str) -> list[Patch]:
    """Add the patches' types and the velocity's conditions, both of which VTK leaves out."""
    types = {}
    for folder in case.mesh_folders:
        for name, entry in _entries(start_of(folder / "boundary", -1)).items():
            kind = entry.get("type", "")
            if kind != "cyclic" and _COUPLED.fullmatch(kind) and entry.get("nFaces") != "0":
                raise cannot_honour(entry.get("referPatch", name), f"its type is {kind}")
            types[name] = entry
    field = start_of(case.folders[0] / velocity, -1)
    conditions = _entries(field[field.rfind(b"boundaryField") :])

    def described(patch: Patch) -> Patch:
        entry = types.get(patch.name, {})
        patterns = [key for key in conditions if key[0] == '"' and _matches(key, patch.name)]
        condition = conditions.get(patch.name) or (conditions[patterns[-1]] if patterns else {})
        closed = any(_CLOSED.fullmatch(part.get("type", "")) for part in (entry, condition))
        twin = entry.get("neighbourPatch", "") if entry.get("type") == "cyclic" else None
        return replace(patch, closed=closed, twin=twin)

    return [described(patch) for patch in patches]


def cannot_honour(name: str, why: str) -> InputError:
    remedy = (
        "run reconstructPar first"
        if "processor" in why
        else "make it a plain cyclic pair, a symmetry plane or an ordinary patch"
    )
    return InputError(f"cannot honour the coupled patch {name}, as {why}: {remedy}")


def _entries(text: bytes) -> dict[str, dict[str, str]]:
    """The short entries at the head of each `name { key value; ... }`."""
    text = re.sub(rb"(?m)(^|(?<=[;{}\s]))//[ -~]*$", b"", text)
    return {
        name.decode("latin-1"): dict(re.findall(r"(\w+)\s+([^;]*?)\s*;", body.decode("latin-1")))
        for name, body in _ENTRY.findall(text)
    }


def _matches(quoted: str, name: str) -> bool:
    try:
        return bool(re.fullmatch(quoted[1:-1], name))
    except re.error:  # OpenFOAM's dialect
        return False

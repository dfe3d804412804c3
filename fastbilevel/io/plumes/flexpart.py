"""What FLEXPART's output needs beyond the general rules."""

import re
from collections.abc import Mapping

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.arrays.variables import Contents, Variable, as_text

_RELEASE_AXIS = "pointspec"
_FORWARD_UNITS = re.compile(r"ng\b.*|pptv?")  # those of a backward run start with s or m


def refuse_forward_run(contents: Contents) -> None:
    """A forward run has the same variables and axes as a backward one."""
    direction = as_text(contents.attrs.get("ldirect", ""))
    evidence = ["ldirect = 1"] if direction in ("1", "1.0") else []
    if not direction:  # an extract that has lost the run's attributes
        units = (v.text("units") for v in contents.variables.values() if _by_release(v))
        evidence = [f"values in {text}" for text in units if _FORWARD_UNITS.fullmatch(text)]
    if evidence:
        raise InputError(
            f"this is a forward FLEXPART run ({evidence[0]}): it holds the concentrations that its "
            "releases cause, not each sensor's sensitivity to a source; run FLEXPART backward "
            "(LDIRECT = -1) with a release at each sensor"
        )


def descriptions(plume: Variable, beside: Mapping[str, Variable]) -> dict[str, Variable]:
    """What FLEXPART states in its own way, as the variables that the general rules expect."""
    return _releases(plume, beside) | _layers(beside) if _by_release(plume) else {}


def _by_release(variable: Variable) -> bool:
    return _RELEASE_AXIS in (variable.dims or ())


def _releases(plume: Variable, beside: Mapping[str, Variable]) -> dict[str, Variable]:
    """The releases' names and places, which lie along an axis of their own."""
    count = plume.shape[(plume.dims or ()).index(_RELEASE_AXIS)]
    if "RELCOM" not in beside or beside["RELCOM"].shape != (count,):
        return {}
    found = {}
    names = beside["RELCOM"].load()
    if len(set(names)) == count and all(names):
        found["sensor_name"] = Variable((_RELEASE_AXIS,), names)
    for role, stem in zip("xyz", ("RELLNG", "RELLAT", "RELZZ"), strict=True):
        if f"{stem}1" in beside and f"{stem}2" in beside:
            middle = (beside[f"{stem}1"].load() + beside[f"{stem}2"].load()) / 2
            found[f"sensor_{role}"] = Variable((_RELEASE_AXIS,), middle)
    return found


def _layers(beside: Mapping[str, Variable]) -> dict[str, Variable]:
    """`height` is the top of each layer, and the first starts at the ground."""
    if "height" not in beside or beside["height"].dims != ("height",) or "height_bnds" in beside:
        return {}
    tops = beside["height"].load()
    faces = np.column_stack([np.append(0, tops[:-1]), tops])
    rising = np.all(np.diff(faces) > 0)
    return {"height_bnds": Variable(("height", "face"), faces)} if rising else {}

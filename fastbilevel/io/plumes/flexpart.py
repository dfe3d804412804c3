"""What FLEXPART's output needs beyond the general rules, after its netcdf_output_mod.f90."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.io.arrays.variables import Contents, Variable, as_number
from fastbilevel.units import same_units

_RELEASE_AXIS = "pointspec"
_FORWARD_UNITS = re.compile(r"ng\b.*|pptv?")  # those of a backward run start with s or m
# By ind_source (1 mass, 2 mass ratio) and ind_receptor (the same; 3 wet and 4 dry deposition).
_LABELS = {(1, 1): "s", (1, 2): "s m3 kg-1", (2, 1): "s kg m-3", (2, 2): "s"}
_DEPOSITION = {(1, 3): "m", (1, 4): "m", (2, 3): "kg m-2", (2, 4): "kg m-2"}
_ABOVE_GROUND = 1  # of RELKINDZ; 2 is above the sea, and 3 a pressure


def refuse_forward_run(contents: Contents) -> None:
    """A forward run has the same variables and axes as a backward one."""
    direction = as_number(contents.attrs.get("ldirect"))
    evidence = ["ldirect = 1"] if direction == 1 else []
    if direction is None:  # an extract that has lost the run's attributes
        units = (v.text("units") for v in contents.variables.values() if _has_release_axis(v))
        evidence = [f"values in {text}" for text in units if _FORWARD_UNITS.fullmatch(text)]
    if evidence:
        raise InputError(
            f"this is a forward FLEXPART run ({evidence[0]}): it holds the concentrations that its "
            "releases cause, not each sensor's sensitivity to a source; run FLEXPART backward "
            "(LDIRECT = -1) with a release at each sensor"
        )


def true_units(label: str | None, attrs: Mapping[str, Any]) -> tuple[str | None, str]:
    """The units that the attributes of a run imply, and why they differ from `label`, if so."""
    run: dict[str, Any] = {key.lower(): as_number(value) for key, value in attrs.items()}
    if (run.get("ldirect") or run.get("loutstep") or 0) >= 0:  # both are negative when backward
        return label, ""
    mode: Any = (run.get("ind_source"), run.get("ind_receptor"))
    units = label or _LABELS.get(mode)
    reasons = []
    # FLEXPART labels deposition as it does mass ratios. Any other label is from a conversion.
    if mode in _DEPOSITION and (not label or any(same_units(label, u) for u in _LABELS.values())):
        units = _DEPOSITION[mode]
        reasons.append(f"the readings are deposition (ind_receptor = {mode[1]:g})")
    step = abs(run.get("loutstep") or 0)
    window = abs(run.get("loutaver") or 0)
    if units and 0 < window < step:
        units = f"{step / window:.15g} {units}"
        reasons.append(f"each record covers only {window:g} s (loutaver) of its {step:g} s")
    return units, "; ".join(reasons)


def descriptions(plume: Variable, beside: Mapping[str, Variable]) -> dict[str, Variable]:
    """What FLEXPART states in its own way, as the variables that the general rules expect."""
    if not is_output(plume):
        return {}
    return _release_variables(plume, beside) | _layer_bounds(beside)


def is_output(variable: Variable) -> bool:
    return _has_release_axis(variable) or "weightmolar" in variable.attrs


def with_run(extract: Contents, run: Contents) -> Contents:
    """Part of a `run`, with what xarray's selection loses: its attributes and its layers' faces."""
    found = _layer_bounds(extract.variables, run.variables) if "ldirect" in run.attrs else {}
    return Contents({**extract.variables, **found}, {**run.attrs, **extract.attrs})


def _has_release_axis(variable: Variable) -> bool:
    return _RELEASE_AXIS in (variable.dims or ())


def _release_variables(plume: Variable, beside: Mapping[str, Variable]) -> dict[str, Variable]:
    """The releases' names and places, which lie along an axis of their own."""
    count = dict(zip(plume.dims or (), plume.shape, strict=True)).get(_RELEASE_AXIS)
    if "RELCOM" not in beside or beside["RELCOM"].shape != (count,):
        return {}
    found = {}
    names = beside["RELCOM"].load()
    if len(set(names)) == count and all(names):
        found["sensor_name"] = Variable((_RELEASE_AXIS,), names)
    for role, stem in zip("xyz", ("RELLNG", "RELLAT", "RELZZ"), strict=True):
        if f"{stem}1" in beside and f"{stem}2" in beside:
            middle = (beside[f"{stem}1"].load() + beside[f"{stem}2"].load()) / 2
            if role == "z" and "RELKINDZ" in beside:  # the grid's heights are above the ground
                middle = np.where(beside["RELKINDZ"].load() == _ABOVE_GROUND, middle, np.nan)
            found[f"sensor_{role}"] = Variable((_RELEASE_AXIS,), middle)
    return found


def _layer_bounds(
    beside: Mapping[str, Variable], run: Mapping[str, Variable] | None = None
) -> dict[str, Variable]:
    """`height` is the top of each layer, and the first of the `run` starts at the ground."""
    own = beside.get("height")
    every = (run or beside).get("height")
    if own is None or every is None or every.dims != ("height",) or "height_bnds" in beside:
        return {}
    tops = own.load()
    faces = np.append(0, every.load())
    if not (np.all(np.diff(faces) > 0) and np.isin(tops, faces[1:]).all()):
        return {}
    bounds = np.stack([faces[np.searchsorted(faces, tops) - 1], tops], axis=-1)
    return {"height_bnds": Variable((*(own.dims or ()), "face"), bounds)}

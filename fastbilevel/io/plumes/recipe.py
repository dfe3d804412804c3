"""How plumes were opened, so that a saved index can open them again."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.file_stamps import Stamp, stamp
from fastbilevel.io.arrays.plume_options import PlumeOptions


class Recipe(NamedTuple):
    """The arguments of `open_plumes`, the stamp of each path, and what came of them."""

    paths: tuple[Path, ...]
    options: PlumeOptions
    stamps: tuple[Stamp, ...]
    values: Any
    grid: Grid


def record_recipe(plumes: Plumes, paths: Iterable[Path], options: PlumeOptions) -> None:
    absolute = tuple(path.absolute() for path in paths)
    recipe = Recipe(absolute, options, tuple(map(stamp, absolute)), plumes.values, plumes.grid)
    vars(plumes)["_recipe"] = recipe


def recipe_of(plumes: Plumes) -> Recipe | None:
    """None unless `open_plumes` read them from files."""
    return vars(plumes).get("_recipe")


def options_to_json(options: PlumeOptions) -> dict[str, Any]:
    given = {field.name: getattr(options, field.name) for field in fields(options)}
    return {name: _to_json(value) for name, value in given.items() if value is not None}


def options_from_json(stored: Mapping[str, Any]) -> PlumeOptions:
    return PlumeOptions(**{name: _from_json(value) for name, value in stored.items()})


def _to_json(value: Any) -> Any:
    """What JSON lacks becomes an object with one key, which names its kind."""
    if isinstance(value, np.datetime64):
        return {"datetime64": str(value)}
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return {"nanoseconds": int(np.timedelta64(value, "ns").astype(np.int64))}
    if isinstance(value, datetime.datetime):
        return {"datetime": value.isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, np.generic):
        return _to_json(value.item())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, slice):
        return {"slice": _to_json([value.start, value.stop, value.step])}
    if isinstance(value, Mapping):
        return {"pairs": _to_json(value.items())}
    if hasattr(value, "ndim") and value.ndim == 0:
        return _to_json(np.asarray(value)[()])
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_to_json(item) for item in value]
    raise InputError(f"an index cannot record the option {value!r}: give it as text or a number")


def _from_json(value: Any) -> Any:
    match value:
        case list():
            return [_from_json(item) for item in value]
        case {"datetime64": text}:
            return np.datetime64(text)
        case {"nanoseconds": count}:
            return np.timedelta64(count, "ns")
        case {"datetime": text}:
            return datetime.datetime.fromisoformat(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"slice": ends}:
            return slice(*_from_json(ends))
        case {"pairs": pairs}:
            return dict(_from_json(pairs))
    return value

"""Weather and beam ends from the columns of a table of sensors."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.io.tables.collect import sensor_of_each_row
from fastbilevel.io.tables.headings import METRES
from fastbilevel.io.tables.numbers import NumberReader, Numbers
from fastbilevel.io.tables.options import Options
from fastbilevel.io.tables.reading_files import naming_errors, open_table
from fastbilevel.io.tables.roles import name_column
from fastbilevel.io.tables.table import Table

_ENDS = ("x_end", "y_end", "z_end")
# For each column, its other usual headings and the ways to write its unit, without punctuation.
_DEGREES, _SPEED = "degrees degree deg °", "ms ms1 meterssecond"
_METRES = "m metres meters"
_COLUMNS = {
    "wind_from": ("winddirection winddir wd", _DEGREES),
    "sigma_theta": ("", _DEGREES),
    "wind_speed": ("ws", _SPEED),
    "friction_velocity": ("ustar u*", _SPEED),
    "obukhov_length": ("moninobukhovlength", _METRES),
    "roughness": ("roughnesslength z0", _METRES),
    "stability": ("stabilityclass", "class"),
    **dict.fromkeys(_ENDS, ("", _METRES)),
}


def weather_columns(path: str, wanted: Iterable[str], **options: Any) -> dict[str, Any]:
    """The `wanted` columns, and `path_ends` if there are beams, as the plume models take them."""
    chosen = Options(**options)
    with naming_errors(path):
        table, _ = open_table(path, chosen)
        found = {}
        for name in wanted:
            if (column := _find(table, name)) is None:
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"it has no column {name}: add one, or give {flag}")
            found[name] = _values(table, column, name, chosen)
        if (ends := _path_ends(table, chosen)) is not None:
            found["path_ends"] = ends
        if not found:
            return {}
        names, _ = sensor_of_each_row(table, name_column(table, chosen, []))
        if names is not None and len(names) < len(table.cells):
            raise InputError(
                "a sensor is on several rows: with weather or beams in the table each row is a "
                "reading, and needs its own name, such as A-1200 and A-1210"
            )
    if names is None:
        return {name: values.reshape(len(values), -1) for name, values in found.items()}
    rows = {name: k for k, name in enumerate(names) if name in (chosen.sensor_names or [name])}
    return {key: {name: values[k] for name, k in rows.items()} for key, values in found.items()}


def _find(table: Table, name: str) -> int | None:
    """The one column that holds `name`; any other unit than the models' own is refused."""
    others, units = (text.split() for text in _COLUMNS[name])
    stems = (_bare(name), *others)
    headings = [_bare(item.text) for item in table.labels]
    accepted = {stem + unit for stem in stems for unit in ("", *units)}
    exact = [
        k
        for k, item in enumerate(table.labels)
        if headings[k] in accepted and _bare(item.units or "") in ("", *units)
    ]
    if len(exact) == 1:
        return exact[0]
    telling = tuple(stem for stem in stems if len(stem) > 2)
    if similar := [k for k, h in enumerate(headings) if h in accepted or h.startswith(telling)]:
        stated = sorted({unit for k in similar if (unit := table.labels[k].units)})
        raise InputError(
            f"it needs just one column {name}, in metres, seconds and degrees, "
            f"and has {table.listing(similar)}{f' in {join_names(stated)}' if stated else ''}"
        )
    return None


def _bare(text: str) -> str:
    return re.sub(r"[^\w°*]|_", "", unicodedata.normalize("NFKC", text).casefold())


def _path_ends(table: Table, options: Options) -> Any:
    ends = [column for name in _ENDS if (column := _find(table, name)) is not None]
    if not ends:
        return None
    if len(ends) < 3:
        raise InputError("a beam needs all of the columns x_end, y_end and z_end")
    for item in table.labels:  # the starts would be converted, and the ends not
        if item.role in ("x", "y", "z") and METRES.get((item.units or "m").lower()) != 1:
            raise InputError(f"with beams, positions must be in metres, not {item.units}")
    reader = NumberReader(table, options.decimal, options.missing)
    return np.column_stack([_measured(reader.plain(column)) for column in ends])


def _measured(numbers: Numbers) -> Any:
    """A mark such as ND is a gap here: read as 0 it would be a north wind."""
    return np.where(numbers.undetected, np.nan, numbers.values)


def _values(table: Table, column: int, name: str, options: Options) -> Any:
    table.require(column)
    cells = table.cells[:, column]
    if name == "stability":
        return np.array(cells.tolist())
    if name == "obukhov_length":  # neutral air; the number reader takes no infinity
        cells[[cell.lower().lstrip("+-") == "inf" for cell in cells.tolist()]] = "1e20"
    return _measured(NumberReader(table, options.decimal, options.missing).readings(column))

"""`fastbilevel inspect`: how plumes, readings or a survey are understood."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastbilevel.cli.plume_flags import add_plume_options, plume_options
from fastbilevel.cli.reading_flags import add_reading_options, reading_options
from fastbilevel.cli.survey_flags import add_survey_options, survey_from
from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.geometry import is_longitude, without_seam
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.arrays.variables import fits_in_memory
from fastbilevel.io.plumes.file_kinds import plume_format, plume_paths
from fastbilevel.io.plumes.opening import read_plumes
from fastbilevel.io.tables.description import describe_readings
from fastbilevel.units import total_units

_MOST_ROWS = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="+", metavar="FILE", help="a table of readings, or one or more plume files"
    )
    add_plume_options(parser)
    add_reading_options(parser)
    add_survey_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.weather and len(args.file) > 1:
        raise InputError(f"a survey has one table of readings, not {join_names(args.file)}")
    first = Path(args.file[0]).expanduser()
    alone = len(args.file) == 1 and first.exists() and not first.is_dir()
    if (survey := survey_from(args, args.file[0])) is not None:
        print(survey)
    elif alone and plume_format(first) is None:
        print(describe_readings(first, **reading_options(args)))
    else:
        _print_plumes(args)


def _print_plumes(args: argparse.Namespace) -> None:
    opened = read_plumes(args.file, PlumeOptions(**plume_options(args)))
    plumes = opened.plumes
    facts = opened.facts
    count = plumes.values.shape[0]
    files = join_names(plume_paths(args.file), 1)
    noun = "sensors" if count > 1 else "sensor"
    print(f"{files}: plumes of {count} {noun} on {plumes.grid.size:,} cells")
    for label, text in [*facts.items(), *_describe_grid(plumes.grid), *_describe_values(plumes)]:
        print(f"  {label}: {text}")
    rows = list(_sensor_rows(plumes))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
    if count > _MOST_ROWS:
        print(f"  and {count - _MOST_ROWS} more")


def _describe_grid(grid: Grid) -> Iterator[tuple[str, str]]:
    yield "grid", ", ".join(f"{d}: {n}" for d, n in zip(grid.dims, grid.shape, strict=True))
    for name, c in sorted(grid.coordinates.items(), key=lambda item: item[1].role or "~"):
        yield name, _describe_coordinate(name, c)
    if not grid.coordinates:
        yield "coordinates", "none, so the source is given by its index"
    if grid.volumes is not None:
        yield "cell volumes", f"{np.nanmin(grid.volumes):.4g} to {np.nanmax(grid.volumes):.4g}"
    if grid.ground is not None:
        yield "ground", f"{np.broadcast_to(grid.ground, grid.shape).sum():,} cells"


def _describe_coordinate(name: str, c: Coordinate) -> str:
    if c.values.dtype.kind not in "fiu":
        return f"{c.values.flat[0]} to {c.values.flat[-1]}"
    order = without_seam(c.values) if is_longitude(name, c) else c.values
    ends = dict.fromkeys(f"{c.values.flat[end(order)]:.7g}" for end in (np.nanargmin, np.nanargmax))
    notes = [" to ".join(ends) + (f" {c.units}" if c.units else "")]
    if c.role and c.role != name:
        notes.append(f"serves as {c.role}")
    if c.down:
        notes.append("grows downwards")
    if c.bounds is not None:
        notes.append("with cell faces")
    return ", ".join(notes)


def _describe_values(plumes: Plumes) -> Iterator[tuple[str, str]]:
    values = plumes.values
    size = math.prod(values.shape) * values.dtype.itemsize / 2**20
    place = "in memory" if fits_in_memory(values) else "read a block at a time"
    yield "values", f"{values.dtype}, {size:,.2f} MiB, {place}"
    yield "units", plumes.units or "not stated"
    if dimensions := total_units(None, plumes.units).dimensions:
        yield "rate", f"per unit {'area' if dimensions == 2 else 'volume'}"
    if plumes.molar_mass:
        yield "molar mass", f"{plumes.molar_mass:.6g} g/mol"
    if plumes.components:
        yield "components", ", ".join(plumes.components)
    if fits_in_memory(values):
        solid = np.isnan(values).reshape(-1, plumes.grid.size).any(axis=0)
        yield "solid cells", f"{solid.sum():,}"
    if plumes.sensors is None:
        yield "sensor names", "none, so readings are matched by order"


def _sensor_rows(plumes: Plumes) -> Iterator[list[str]]:
    """A table of the sensors. An adjoint plume peaks at its sensor, so a wrong layout shows."""
    small = fits_in_memory(plumes.values)
    headings = ["sensor"]
    if plumes.positions is not None:
        headings.append("position")
    if small:
        headings += ["peak", "peak at"]
    yield headings
    for row in range(min(plumes.values.shape[0], _MOST_ROWS)):
        cells = [plumes.sensors[row] if plumes.sensors else str(row)]
        if plumes.positions is not None:
            cells.append(", ".join(f"{value:.6g}" for value in plumes.positions[row]))
        yield cells + (_peak(plumes.values[row], plumes.grid) if small else [])


def _peak(values: Any, grid: Grid) -> list[str]:
    if not np.any(values > 0):
        return ["0", "nowhere: this sensor sees no cell"]
    index = np.unravel_index(np.nanargmax(values), values.shape)[-len(grid.shape) :]
    place = grid.location([int(k) for k in index]) or dict(
        zip(grid.dims, map(str, index), strict=True)
    )
    words = (f"{k} {v:.6g}" if isinstance(v, float) else f"{k} {v}" for k, v in place.items())
    return [f"{np.nanmax(values):.4g}", ", ".join(words)]

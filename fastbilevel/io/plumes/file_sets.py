"""Plumes that are spread over several files."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.matching import sensor_names
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.io.arrays import lazy_ops
from fastbilevel.io.arrays.grid_alignment import aligned
from fastbilevel.io.plumes.fields import check_sensor_count
from fastbilevel.io.plumes.interpret import Opened
from fastbilevel.units import same_units


def combined(paths: Sequence[Path], files: Iterable[Opened]) -> Opened:
    """The sensors of all the files, which must share their grid, units and components."""
    opened: list[Opened] = []
    for path, file in zip(paths, files, strict=True):
        first = (opened[0] if opened else file).plumes
        try:
            _conform(file.plumes, first)
        except ValueError as difference:
            raise InputError(f"{paths[0]} and {path} differ in {difference}") from None
        opened.append(file)
    parts = [file.plumes for file in opened]
    if len(masses := {part.molar_mass for part in parts} - {None}) > 1:
        raise InputError(f"the files are for different gases, of molar mass {join_names(masses)}")
    check_sensor_count(sum(part.values.shape[0] for part in parts))
    places = [
        np.full((part.values.shape[0], 3), np.nan) if part.positions is None else part.positions
        for part in parts
    ]
    times = [part.travel_times for part in parts]
    plumes = Plumes(
        lazy_ops.joined([part.values for part in parts]),
        sensors=_names(paths, opened),
        grid=first.grid,
        units=first.units,
        positions=None if all(part.positions is None for part in parts) else np.vstack(places),
        components=first.components,
        molar_mass=next(filter(None, (part.molar_mass for part in parts)), None),
        travel_times=None if any(part is None for part in times) else lazy_ops.joined(times),
    )
    return Opened(plumes, {"files": str(len(paths)), **opened[0].facts})


def _names(paths: Sequence[Path], opened: Sequence[Opened]) -> list[str] | None:
    """The files' own sensor names, told apart by their site or file where they repeat."""
    own = [file.plumes.sensors for file in opened]
    counts = [file.plumes.values.shape[0] for file in opened]
    names = [name for sensors in own for name in sensors or ()]
    if len(set(names)) == sum(counts):
        return names
    if max(counts) == 1:
        fields, sites = [file.field for file in opened], [file.site for file in opened]
        if all(fields) and _distinct(fields):
            return sensor_names(fields)
        return sites if all(sites) and _distinct(sites) else _file_labels(paths)
    if not names:
        return None
    if None in own:
        raise InputError(f"{paths[own.index(None)]} does not name its sensors, as the others do")

    def within(labels: Sequence[str]) -> list[str]:
        return [f"{a} {b}" for a, sensors in zip(labels, own, strict=True) for b in sensors or ()]

    by_site = within([file.site for file in opened])
    sited = all(file.site for file in opened) and _distinct(by_site)
    return by_site if sited else within(_file_labels(paths))


def _file_labels(paths: Sequence[Path]) -> list[str]:
    """What tells the files apart: their names, or else their folders."""
    if not _distinct([str(path.resolve()) for path in paths]):
        raise InputError("the list of plume files names a file twice")
    whole = [path.absolute() for path in paths]
    bare = [p.with_suffix("") if p.is_file() or p.suffix == ".zarr" else p for p in whole]
    choices = [[p.name for p in bare], *([p.as_posix() for p in ps] for ps in (bare, whole))]
    return sensor_names(next(filter(_distinct, choices)))


def _distinct(names: Sequence[str]) -> bool:
    return len(set(names)) == len(names)


def _conform(plumes: Plumes, first: Plumes) -> None:
    """Lay `plumes` out as `first`, or raise a ValueError that says what differs."""
    if not same_units(first.units, plumes.units):
        raise ValueError(f"units: {first.units} and {plumes.units}")
    if plumes.components != first.components:
        raise ValueError("their components")
    if plumes is not first:
        try:
            plumes.values = aligned(plumes.values, plumes.grid, first.grid)
            if plumes.travel_times is not None:
                plumes.travel_times = aligned(plumes.travel_times, plumes.grid, first.grid)
        except ValueError as difference:
            raise ValueError(f"their grids: {difference}") from None
        plumes.grid = first.grid  # lets go of its own copy

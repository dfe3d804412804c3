"""A survey's plumes among buildings, from the plumes of a few steady flows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.boxes import box_shape
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.lazy import Box, LazyArray, as_floats, storage_chunks, working_dtype
from fastbilevel.inputs.matching import plume_rows
from fastbilevel.inputs.origins import read_from
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.survey.timed_readings import TimedReadings

_WIDEST_SECTOR = 22.5  # degrees either way: eight flows serve every wind
_FORM = "give the flows as {wind_from: (plumes, wind_speed), ...}"


class FlowPlumes(Plumes):
    """Plumes for the periods that a flow serves; `left_out` counts the other periods."""

    left_out: int
    unserved: frozenset[str]

    def served(self, readings: Readings) -> Readings:
        if not isinstance(readings, TimedReadings) or not self.unserved:
            return readings
        return readings.take(np.array([name not in self.unserved for name in readings.sensors]))

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; no flow serves {self.left_out} periods>"


class _ScaledRows(LazyArray):
    """Row k is `scales[k]` times the row `rows[k]` of the array `parts[part[k]]`."""

    def __init__(
        self, parts: Sequence[Any], part: NDArray[np.intp], rows: NDArray[np.intp], scales: Floats
    ) -> None:
        self.parts, self._part, self._rows = list(parts), part, rows
        self.shape = (len(rows), *parts[0].shape[1:])
        self.dtype = np.result_type(*(working_dtype(values.dtype) for values in parts))
        self._scales = scales.astype(self.dtype).reshape(-1, *[1] * (len(self.shape) - 1))
        chunks = storage_chunks(parts[0])
        self.chunks = chunks and (len(rows), *chunks[1:])

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(box_shape(box), self.dtype)
        part, rows = self._part[box[0]], self._rows[box[0]]
        for k in np.unique(part):
            wanted = rows[part == k]
            first, last = int(wanted.min()), int(wanted.max())
            out[part == k] = as_floats(self.parts[k][(slice(first, last + 1), *box[1:])])[
                wanted - first
            ]
        out *= self._scales[box[0]]
        return out


def flow_plumes(
    flows: Any, within: float | None, readings: TimedReadings, sensors: Sequence[str]
) -> FlowPlumes:
    """Each reading's plume in the flow of the nearest direction, which goes as 1 / speed."""
    directions, speeds, each = _checked(flows)
    if within is None:
        gaps = np.diff(np.sort(directions), append=directions.min() + 360)
        within = min(float(np.quantile(gaps, 0.5, method="lower")) / 2, _WIDEST_SECTOR)
    elif not (isinstance(within, int | float) and 0 < within <= 180):
        raise InputError(f"within must be an angle from 0 to 180 degrees, not {within!r}")
    off = np.abs((readings.wind_from[:, None] - directions + 180) % 360 - 180)
    served = off.min(axis=1) <= within + 1e-9
    if not served.any():
        raise InputError(
            f"no period's wind is within {within:g} degrees of the flows' directions, "
            f"{join_names(f'{d:g}' for d in directions)}: they are where the wind comes from"
        )
    used, flow = readings.take(served), off.argmin(axis=1)[served]
    rows = np.array([_rows(plumes, sensors, d) for plumes, d in zip(each, directions, strict=True)])
    values = _ScaledRows(
        [plumes.values for plumes in each],
        flow,
        rows[flow, used.stations],
        speeds[flow] / used.wind_speed,
    )
    plumes = FlowPlumes(
        values,
        sensors=used.sensors,
        grid=each[0].grid,
        units=each[0].units or "s m-3",
        positions=used.positions,
        components=each[0].components,
        molar_mass=each[0].molar_mass,
    )
    plumes.left_out = len(np.unique(readings.times[~served]))
    plumes.unserved = frozenset(readings.sensors) - frozenset(used.sensors)
    return read_from(plumes, each)


def _checked(flows: Any) -> tuple[Floats, Floats, list[Plumes]]:
    if not isinstance(flows, Mapping) or not flows:
        raise InputError(f"{_FORM}, not as {type(flows).__name__}")
    if not all(isinstance(flow, tuple | list) and len(flow) == 2 for flow in flows.values()):
        raise InputError(f"each flow needs its wind speed at the mast: {_FORM}")
    try:
        directions, speeds = np.array([(float(d), float(flow[1])) for d, flow in flows.items()]).T
    except (TypeError, ValueError) as error:
        raise InputError(f"directions and speeds must be numbers: {_FORM}") from error
    if not (np.isfinite(directions).all() and ((speeds > 0) & (speeds < math.inf)).all()):
        raise InputError("each flow needs a finite direction, and a wind speed above 0")
    directions %= 360
    if len(set(directions)) < len(directions):
        raise InputError("two flows have the same direction")
    each = [as_plumes(flow[0]) for flow in flows.values()]
    for direction, plumes in zip(directions, each, strict=True):
        same = plumes.units == each[0].units and plumes.components == each[0].components
        if not (same and _same_cells(plumes.grid, each[0].grid)):
            raise InputError(
                f"the plumes for {direction:g} and {directions[0]:g} degrees differ in their cells "
                "or their units: compute every flow on one mesh"
            )
    return directions, speeds, each


def _same_cells(first: Grid, second: Grid) -> bool:
    if first.shape != second.shape or first.coordinates.keys() != second.coordinates.keys():
        return False
    pairs = [(first.spatial(axis), second.spatial(axis)) for axis in "xyz"]
    return all(
        a is None or b is None or np.allclose(a.values, b.values, 0, 1e-5 * np.ptp(a.values) + 1e-6)
        for a, b in pairs
    )


def _rows(plumes: Plumes, sensors: Sequence[str], direction: float) -> list[int]:
    """Each sensor's row. Order cannot tell it, since the tables may list them in any."""
    rows = plume_rows(plumes.sensors, sensors) if plumes.sensors else [None] * len(sensors)
    if lacking := [name for name, row in zip(sensors, rows, strict=True) if row is None]:
        named = join_names(plumes.sensors or ["no named sensor"])
        raise InputError(
            f"the flow from {direction:g} degrees has no plume for {join_names(lacking)}; its "
            f"plumes are for {named}"
        )
    return [row for row in rows if row is not None]

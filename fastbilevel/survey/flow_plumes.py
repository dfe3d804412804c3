"""A survey's plumes among buildings, from the plumes of a few steady flows."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import wrapped
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.lazy import (
    Box,
    LazyArray,
    as_floats,
    box_shape,
    storage_chunks,
    working_dtype,
)
from fastbilevel.inputs.matching import plume_rows
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.io.plumes.opening import open_plumes
from fastbilevel.io.tables.places import NamedPlaces
from fastbilevel.survey.timed_readings import TimedReadings
from fastbilevel_kernels.status import FILL_VALUE

_WIDEST_SECTOR = 22.5  # degrees either way: eight flows serve every wind
_FORM = "give the flows as {wind_from: (plumes, wind_speed), ...}"

SomePlumes = TypeVar("SomePlumes", bound=Plumes)


@dataclass(frozen=True, eq=False)
class Flows:
    """Steady flows on one mesh: each one's plumes, and its wind at the mast.

    A flow serves the winds that are `within` so many degrees of its direction.
    """

    directions: Floats
    speeds: Floats
    plumes: list[Plumes]
    within: float

    @property
    def sensors(self) -> list[str]:
        return list(self.plumes[0].sensors or ())

    def serving(self, wind_from: Floats) -> NDArray[np.intp]:
        """For each wind the nearest flow, or -1 if none is near enough."""
        off = np.abs(wrapped(wind_from[:, None] - self.directions))
        served = (off <= self.within + 1e-9).any(axis=1)
        if not served.any():
            raise InputError(
                f"no period's wind is within {self.within:g} degrees of the flows' directions, "
                f"{self._listing()}: they are where the wind comes from"
            )
        return np.where(served, off.argmin(axis=1), -1)

    def rows(self, sensors: Sequence[str]) -> NDArray[np.intp]:
        """The row of each sensor's plume in each flow, in the shape (flow, sensor)."""
        flows = zip(self.plumes, self.directions, strict=True)
        return np.array([_sensor_rows(plumes, sensors, direction) for plumes, direction in flows])

    def places(self) -> NamedPlaces:
        """Where the plumes say that their sensors stand."""
        positions = self.plumes[0].positions
        if positions is None:
            raise InputError(
                "the flows' plumes do not say where their sensors stand: give sensors= "
                "(--sensors), with x, y and z on the flows' mesh"
            )
        return NamedPlaces(self.sensors, positions, None, geographic=False)

    def scaled(
        self,
        flow: NDArray[np.intp],
        rows: NDArray[np.intp],
        scales: Floats,
        kind: type[SomePlumes],
        **labels: Any,
    ) -> SomePlumes:
        """Plumes whose row k is `scales[k]` times the row `rows[k]` of the flow `flow[k]`."""
        first = self.plumes[0]
        plumes = kind(
            _ScaledRows([plumes.values for plumes in self.plumes], flow, rows, scales),
            grid=first.grid,
            units=first.units or "s m-3",
            components=first.components,
            molar_mass=first.molar_mass,
            **labels,
        )
        return record_input_files(plumes, self.plumes)

    def __str__(self) -> str:
        return (
            f"plumes: those of the flows from {self._listing()} degrees, each for the winds within "
            f"{self.within:g} degrees, and scaled by the speed"
        )

    def _listing(self) -> str:
        return join_names(f"{direction:g}" for direction in self.directions)


class FlowPlumes(Plumes):
    """Plumes for the periods that a flow serves; `left_out` counts the other periods."""

    left_out: int
    unserved: frozenset[str]
    flows: Flows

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
        self.parts = list(parts)
        self._part = part
        self._rows = rows
        self.shape = (len(rows), *parts[0].shape[1:])
        self.dtype = np.result_type(*(working_dtype(values.dtype) for values in parts))
        self._scales = scales.astype(self.dtype).reshape(-1, *[1] * (len(self.shape) - 1))
        chunks = storage_chunks(parts[0])
        self.chunks = chunks and (len(rows), *chunks[1:])

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(box_shape(box), self.dtype)
        part = self._part[box[0]]
        rows = self._rows[box[0]]
        for k in np.unique(part):
            wanted = rows[part == k]
            span = slice(int(wanted.min()), int(wanted.max()) + 1)
            stored = as_floats(self.parts[k][(span, *box[1:])])
            out[part == k] = stored[wanted - span.start]
        np.multiply(out, self._scales[box[0]], out=out, where=out != FILL_VALUE)  # not in solids
        return out


def checked_flows(flows: Any, within: float | None) -> Flows:
    """Flows from ``{wind_from: (plumes or their path, wind_speed)}``."""
    directions, speeds = _directions_and_speeds(flows)
    plumes = _plumes_on_one_mesh(flows, directions)
    if within is None:
        gaps = np.diff(np.sort(directions), append=directions.min() + 360)
        within = min(float(np.quantile(gaps, 0.5, method="lower")) / 2, _WIDEST_SECTOR)
    elif not (isinstance(within, int | float) and 0 < within <= 180):
        raise InputError(f"within must be an angle from 0 to 180 degrees, not {within!r}")
    return Flows(directions, speeds, plumes, within)


def flow_plumes(flows: Flows, readings: TimedReadings, sensors: Sequence[str]) -> FlowPlumes:
    """Each reading's plume in the flow of the nearest direction, which goes as 1 / speed."""
    nearest = flows.serving(readings.wind_from)
    served = nearest >= 0
    used = readings.take(served)
    flow = nearest[served]
    rows = flows.rows(sensors)[flow, used.stations]
    scales = flows.speeds[flow] / used.wind_speed
    plumes = flows.scaled(
        flow, rows, scales, FlowPlumes, sensors=used.sensors, positions=used.positions
    )
    plumes.flows = flows
    plumes.left_out = len(np.unique(readings.times[~served]))
    plumes.unserved = frozenset(readings.sensors) - frozenset(used.sensors)
    return plumes


def _directions_and_speeds(flows: Any) -> tuple[Floats, Floats]:
    """Each flow's wind at the mast, in degrees from 0 to 360 and in m/s."""
    if not isinstance(flows, Mapping) or not flows:
        raise InputError(f"{_FORM}, not as {type(flows).__name__}")
    if not all(isinstance(flow, tuple | list) and len(flow) == 2 for flow in flows.values()):
        raise InputError(f"each flow needs its wind speed at the mast: {_FORM}")
    try:
        directions = np.array([float(direction) for direction in flows])
        speeds = np.array([float(speed) for _, speed in flows.values()])
    except (TypeError, ValueError) as error:
        raise InputError(f"directions and speeds must be numbers: {_FORM}") from error
    if not (np.isfinite(directions).all() and ((speeds > 0) & (speeds < math.inf)).all()):
        raise InputError("each flow needs a finite direction, and a wind speed above 0")
    directions %= 360
    if len(set(directions)) < len(directions):
        raise InputError("two flows have the same direction")
    return directions, speeds


def _plumes_on_one_mesh(flows: Mapping[Any, Any], directions: Floats) -> list[Plumes]:
    each = [
        open_plumes(plumes) if isinstance(plumes, str | os.PathLike) else as_plumes(plumes)
        for plumes, _ in flows.values()
    ]
    for direction, plumes in zip(directions, each, strict=True):
        same = plumes.units == each[0].units and plumes.components == each[0].components
        if not (same and _same_cells(plumes.grid, each[0].grid)):
            raise InputError(
                f"the plumes for {direction:g} and {directions[0]:g} degrees differ in their cells "
                "or their units: compute every flow on one mesh"
            )
    return each


def _same_cells(first: Grid, second: Grid) -> bool:
    if first.shape != second.shape or first.coordinates.keys() != second.coordinates.keys():
        return False
    for axis in "xyz":
        one = first.spatial(axis)
        other = second.spatial(axis)
        if one is None or other is None:
            continue
        tolerance = 1e-5 * np.ptp(one.values) + 1e-6
        if not np.allclose(one.values, other.values, rtol=0, atol=tolerance):
            return False
    return True


def _sensor_rows(plumes: Plumes, sensors: Sequence[str], direction: float) -> list[int]:
    """Each sensor's row. Order cannot tell it, since the tables may list them in any."""
    rows = plume_rows(plumes.sensors, sensors) if plumes.sensors else [None] * len(sensors)
    if lacking := [name for name, row in zip(sensors, rows, strict=True) if row is None]:
        named = join_names(plumes.sensors or ["no named sensor"])
        raise InputError(
            f"the flow from {direction:g} degrees has no plume for {join_names(lacking)}; its "
            f"plumes are for {named}"
        )
    return [row for row in rows if row is not None]

"""What the plume models of flat, open ground share: the grid, the beams and the wind's turn."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.terrain.per_reading import (
    PerReading,
    axis_values,
    numbers,
    wind_directions,
)
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Coordinate, Grid, along, role_by_name
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.sensors import sensor_sites
from fastbilevel.progress import progress
from fastbilevel_kernels.dispersion.crosswind import ROWS_A_TASK, add_rows, table_distances

# model(distances, source heights, sensor height, *weather) gives the concentration integrated
# across the wind and the lateral spread, each broadcasting to (source height, distance).
Model = Callable[..., tuple[Floats, Floats]]

_FARTHEST = 100e3  # m; farther means that sensors and grid are in different coordinates
_RISE_A_PIECE = 0.03  # of the height, over each level piece of a slanted beam
_VALUES_A_CALL = 2**26  # so that the progress bar moves and Ctrl-C is heard


class Site:
    """Sensors, candidate cells and wind directions over flat ground, checked."""

    def __init__(
        self,
        sensors: Any,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike,
        wind_from: Any,
        wind_offsets: ArrayLike | None,
        path_ends: Any,
    ) -> None:
        names, self.positions = sensor_sites(sensors)
        self.per_reading = PerReading(len(self.positions), names)
        self.ends = self._checked_ends(path_ends)
        self.x, self.y, self.z = _centres(x, "x"), _centres(y, "y"), _centres(z, "z")
        self.wind_from, self.candidates = wind_directions(self.per_reading, wind_from, wind_offsets)
        heights = np.minimum(self.positions[:, 2], self.ends[:, 2])
        self.per_reading.require(
            heights >= 0, "the sensor is underground", "z is height above ground"
        )
        if self.z.min() < 0:
            raise InputError(f"z is height above the ground and cannot be {self.z.min():g}")
        points = np.concatenate([self.positions, self.ends])
        self.highest = max(points[:, 2].max(), self.z.max())
        self.farthest = math.hypot(_reach(points[:, 0], self.x), _reach(points[:, 1], self.y))
        if self.farthest > _FARTHEST:
            raise InputError(
                f"cells lie up to {self.farthest / 1e3:.0f} km from the sensors, too far for a "
                "steady plume: give sensors and grid in metres from the same origin"
            )

    def _checked_ends(self, path_ends: Any) -> Floats:
        """The far end of each beam; a point sensor ends where it starts."""
        if path_ends is None:
            return self.positions
        if isinstance(path_ends, Mapping):
            path_ends = self.per_reading.by_name(path_ends, "path_ends", missing=[math.nan] * 3)
        ends = np.atleast_2d(numbers(path_ends, "path_ends"))
        if ends.shape != self.positions.shape:
            raise InputError(
                f"path_ends must be one (x, y, z) a sensor, of shape {self.positions.shape}, "
                f"not {ends.shape}; a row of NaN marks a point sensor"
            )
        is_point = np.isnan(ends).all(axis=1, keepdims=True)
        complete = (is_point | np.isfinite(ends)).all(axis=1)
        self.per_reading.require(complete, "the end of the path needs a finite x, y and z")
        return np.where(is_point, self.positions, ends)

    def plumes(self, model: Model, weather: Sequence[NDArray[Any]]) -> Plumes:
        """Run `model` once for each sensor height and weather, and spread it over the grid."""
        values = self._zeros()
        distances = table_distances(self.farthest)
        groups: dict[tuple[Any, ...], list[tuple[float, ...]]] = defaultdict(list)
        for reading, state in enumerate(zip(*weather, strict=True)):
            for height, *beam in _level_pieces(self.positions[reading], self.ends[reading]):
                groups[height, *state].append((reading, *beam))
        tasks = self.wind_from.shape[1] * math.ceil(len(self.y) / ROWS_A_TASK)
        batch = max(1, _VALUES_A_CALL // values[0].size)
        with progress(sum(map(len, groups.values())), "plumes", "plume") as advance:
            for key, pieces in groups.items():
                tables = np.empty((len(self.z), len(distances), 2))
                tables[..., 0], tables[..., 1] = model(distances, self.z, *key)
                for first in range(0, len(pieces), batch):
                    rows = np.array(pieces[first : first + batch])
                    readings, beams = rows[:, 0].astype(np.intp), rows[:, 1:].copy()
                    geometry = (readings, beams, self.wind_from, self.x, self.y)
                    add_rows(len(rows) * tasks, values, *geometry, tables)
                    advance(len(rows))
        grid = self._grid()
        return Plumes(
            values.reshape(-1, *grid.shape),
            sensors=self.per_reading.names,
            grid=grid,
            units="s m-3",
            positions=self.positions,
        )

    def _zeros(self) -> NDArray[np.float32]:
        shape = (*self.wind_from.shape, len(self.z), len(self.y), len(self.x))
        try:
            return np.zeros(shape, np.float32)
        except (MemoryError, ValueError) as error:
            raise InputError(
                f"these plumes need {4e-9 * math.prod(shape):,.0f} GB, more than the memory "
                "holds: use a coarser grid, fewer directions or fewer readings"
            ) from error

    def _grid(self) -> Grid:
        axes = {**self.candidates, "z": self.z, "y": self.y, "x": self.x}
        coordinates = {
            name: Coordinate(
                along(values, axis, len(axes)),
                role_by_name(name),
                "degree" if name in self.candidates else "m",
            )
            for axis, (name, values) in enumerate(axes.items())
        }
        return Grid(tuple(map(len, axes.values())), tuple(axes), coordinates)


def _centres(value: ArrayLike, name: str) -> Floats:
    centres = axis_values(value, name)
    steps = np.diff(centres)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        raise InputError(f"{name} must be the cell centres along one axis, in order, none twice")
    return centres


def _reach(points: Floats, centres: Floats) -> float:
    return float(max(points.max() - centres.min(), centres.max() - points.min()))


def _level_pieces(start: Floats, end: Floats) -> list[tuple[float, ...]]:
    """A beam as level pieces (height, x0, y0, x1, y1, share); one piece if it is level."""
    rise, middle = abs(end[2] - start[2]), (start[2] + end[2]) / 2
    count = math.ceil(rise / (_RISE_A_PIECE * max(middle, 0.1))) or 1
    joints = start + np.outer(np.arange(count + 1) / count, end - start)
    return [((a[2] + b[2]) / 2, *a[:2], *b[:2], 1 / count) for a, b in pairwise(joints)]

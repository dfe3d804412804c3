"""From sensors, cells and weather, as the user gives them, to a model's `Plumes` on a grid."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.terrain.model import Air, PlumeModel, require_above_ground
from fastbilevel.dispersion.terrain.profiles import level_counts
from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Coordinate, Grid, along, role_by_name
from fastbilevel.inputs.lazy import Box, LazyArray, box_shape
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings
from fastbilevel.inputs.sensors import sensor_sites
from fastbilevel.progress import progress

_VALUES_A_CALL = 2**26  # so that the progress bar moves and Ctrl-C is heard
_CELLS_A_CALL = 128  # at least, so that setting up each reading's wind costs little
_TABLES_A_CALL = 2**12  # some 50 MB
_TWO_TURNS = 720  # degrees; beyond lie the codes for a gap, such as 999 and -9999


class TerrainPlumes(Plumes):
    """Plumes that keep their model, so that a fit can vary their direction and width."""

    _model: PlumeModel | None = None


def model_of(plumes: Plumes) -> PlumeModel | None:
    """The model of open-terrain plumes, else None. A value of a candidate axis is its `turn`."""
    return plumes._model if isinstance(plumes, TerrainPlumes) else None


class _ComputedValues(LazyArray):
    """A model's values on a grid, of shape (reading, z, y, x), computed when they are read."""

    def __init__(self, model: PlumeModel, axes: tuple[Floats, Floats, Floats]) -> None:
        self._model = model
        self._axes = axes
        self.shape = (len(model), *map(len, axes))
        self.dtype = np.dtype(np.float32)
        self.chunks = (len(model), 1, 1, min(self.shape[-1], _CELLS_A_CALL))

    def read(self, box: Box) -> NDArray[np.float32]:
        out = np.empty(box_shape(box), np.float32)
        if out.size:
            z, y, x = (axis[part] for axis, part in zip(self._axes, box[1:], strict=True))
            self._model.fill_grid(out, (z, y, x), box[0])
        return out


def lazy_plumes(model: PlumeModel, x: Floats, y: Floats, z: Floats, readings: Readings) -> Plumes:
    """The plumes of `readings`, which take no memory until a block of them is read."""
    model.reach(x, y)
    require_above_ground(z)
    plumes = TerrainPlumes(
        _ComputedValues(model, (z, y, x)),
        sensors=readings.sensors,
        grid=_plume_grid(x, y, z, {}),
        units="s m-3",
        positions=readings.positions,
    )
    plumes._model = model
    return plumes


class TerrainSetup:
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
        self.x = centres(x, "x")
        self.y = centres(y, "y")
        self.z = centres(z, "z")
        self.wind_from, self.candidates = _wind_directions(
            self.per_reading, wind_from, wind_offsets
        )
        heights = np.minimum(self.positions[:, 2], self.ends[:, 2])
        self.per_reading.require(
            heights >= 0, "the sensor is underground", "z is height above ground"
        )
        require_above_ground(self.z)
        self.highest = max(self.positions[:, 2].max(), self.ends[:, 2].max(), self.z.max())

    def _checked_ends(self, path_ends: Any) -> Floats:
        """The far end of each beam; a point sensor ends where it starts."""
        if path_ends is None:
            return self.positions
        if isinstance(path_ends, Mapping):
            path_ends = self.per_reading.by_name(path_ends, "path_ends", missing=[math.nan] * 3)
        ends = np.atleast_2d(_real_numbers(path_ends, "path_ends"))
        if ends.shape != self.positions.shape:
            raise InputError(
                f"path_ends must be one (x, y, z) a sensor, of shape {self.positions.shape}, "
                f"not {ends.shape}; a row of NaN marks a point sensor"
            )
        is_point = np.isnan(ends).all(axis=1, keepdims=True)
        complete = (is_point | np.isfinite(ends)).all(axis=1)
        self.per_reading.require(complete, "the end of the path needs a finite x, y and z")
        return np.where(is_point, self.positions, ends)

    def plumes(self, air: Air) -> Plumes:
        """The plumes on the grid, a batch of readings at a time."""
        turns = next(iter(self.candidates.values()), np.zeros(1))
        wind_from = self.wind_from[:, 0] - turns[0]
        model = PlumeModel(self.positions, self.ends, wind_from, air)
        model.reach(self.x, self.y)
        values = self._zeros()
        tables = len(self.z) * int(level_counts(self.positions[:, 2], self.ends[:, 2]).max())
        batch = max(1, min(_VALUES_A_CALL // values[0].size, _TABLES_A_CALL // tables))
        with progress(len(values), "plumes", "plume") as advance:
            for first in range(0, len(values), batch):
                rows = slice(first, first + batch)
                # A model of its own, whose tables are freed with it.
                part = PlumeModel(self.positions[rows], self.ends[rows], wind_from[rows], air[rows])
                part.fill_grid(values[rows], (self.z, self.y, self.x), turns=turns.tolist())
                advance(len(part))
        grid = _plume_grid(self.x, self.y, self.z, self.candidates)
        plumes = TerrainPlumes(
            values.reshape(-1, *grid.shape),
            sensors=self.per_reading.names,
            grid=grid,
            units="s m-3",
            positions=self.positions,
        )
        plumes._model = model
        return plumes

    def _zeros(self) -> NDArray[np.float32]:
        """Room for the values, of shape (reading, candidate, z, y, x)."""
        shape = (*self.wind_from.shape, len(self.z), len(self.y), len(self.x))
        try:
            return np.zeros(shape, np.float32)
        except (MemoryError, ValueError) as error:
            raise InputError(
                f"these plumes need {4e-9 * math.prod(shape):,.0f} GB, more than the memory "
                "holds: use a coarser grid, fewer directions or fewer readings"
            ) from error


def _plume_grid(x: Floats, y: Floats, z: Floats, candidates: Mapping[str, Floats]) -> Grid:
    """The grid with the axes (*candidates, z, y, x)."""
    axes = {**candidates, "z": z, "y": y, "x": x}
    coordinates = {
        name: Coordinate(
            along(values, axis, len(axes)),
            role_by_name(name),
            "degree" if name in candidates else "m",
        )
        for axis, (name, values) in enumerate(axes.items())
    }
    return Grid(tuple(map(len, axes.values())), tuple(axes), coordinates)


@dataclass(frozen=True)
class PerReading:
    """Checks weather that is given once, or for each of `count` readings."""

    count: int
    names: tuple[str, ...] | None

    def by_name(self, value: Any, what: str, missing: Any = None) -> list[Any]:
        """The entries of a mapping in the readings' order; `missing` where there is none."""
        if self.names is None:
            raise InputError(f"{what} is given by name, but the sensors have no names")
        entries = {str(name): entry for name, entry in value.items()}
        if missing is None:
            self.require([name in entries for name in self.names], f"{what} has no entry")
        elif unknown := sorted(entries.keys() - set(self.names)):
            raise InputError(f"{what} names sensors that are not there: {join_names(unknown)}")
        return [entries.get(name, missing) for name in self.names]

    def each(
        self, value: Any, what: str, convert: Callable[[Any, str], Any] | None = None
    ) -> NDArray[Any]:
        """One value a reading, from one for all, a vector, a column or a mapping by name."""
        if is_named(value):
            value = self.by_name(value, what)
        values = (convert or _real_numbers)(value, what)
        if values.shape not in ((), (self.count,), (self.count, 1)):
            raise InputError(
                f"{what} must be one value, or one for each of the {self.count} readings, "
                f"not of shape {values.shape}"
            )
        return np.broadcast_to(values.ravel(), self.count)

    def require(self, good: ArrayLike, problem: str, advice: str = "") -> None:
        """Raise unless every reading is `good`, naming the others where only some fail."""
        bad = np.flatnonzero(~np.asarray(good))
        if bad.size:
            which = join_names(self.names[k] if self.names else k for k in bad)
            noun = "readings" if bad.size > 1 else "reading"
            where = f" for {noun} {which}" if bad.size < self.count else ""
            raise InputError(f"{problem}{where}: {advice}" if advice else f"{problem}{where}")

    def finite(self, value: Any, what: str) -> Floats:
        """One finite number a reading."""
        values = self.each(value, what)
        self.require(np.isfinite(values), f"{what} is missing or infinite")
        return values

    def wind(self, value: Any, what: str, calm: float) -> Floats:
        """One speed a reading, none of them below `calm`."""
        speeds = self.finite(value, what)
        self.require(
            speeds >= calm,
            f"the wind is calm ({what} below {calm} m/s)",
            "no steady plume forms, so use readings taken in more wind",
        )
        return speeds


def _wind_directions(
    per_reading: PerReading, wind_from: Any, wind_offsets: ArrayLike | None
) -> tuple[Floats, dict[str, Floats]]:
    """Directions of shape (reading, candidate), and the grid axis of the candidates if any."""
    given = wind_from if is_named(wind_from) else _real_numbers(wind_from, "wind_from")
    shape = () if is_named(given) else given.shape
    if shape == (per_reading.count,) and per_reading.count > 1:
        raise InputError(
            f"wind_from has {shape[0]} values and there are {shape[0]} readings, so say "
            "which is meant: np.reshape(wind_from, (-1, 1)) or a mapping by name for one "
            "direction a reading, np.reshape(wind_from, (1, -1)) for candidates to choose between"
        )
    if len(shape) == 1 or (len(shape) == 2 and shape[0] == 1 and shape[1] > 1):
        if wind_offsets is not None:
            raise InputError("give candidates in wind_from or in wind_offsets, not in both")
        candidates = _axis_values(given.ravel(), "wind_from")
        return np.tile(candidates, (per_reading.count, 1)), {"wind_from": candidates}
    measured = per_reading.finite(given, "wind_from")[:, None]
    per_reading.require(
        np.abs(measured[:, 0]) <= _TWO_TURNS,
        "wind_from is no compass direction",
        "give degrees, and leave out readings for which the logger marks a gap",
    )
    if wind_offsets is None:
        return measured.copy(), {}
    offsets = _axis_values(wind_offsets, "wind_offsets")
    return measured + offsets, {"wind_offset": offsets}


def centres(value: ArrayLike, name: str) -> Floats:
    """The cell centres along one axis, checked."""
    values = _axis_values(value, name)
    steps = np.diff(values)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        raise InputError(f"{name} must be the cell centres along one axis, in order, none twice")
    return values


def _real_numbers(value: Any, what: str) -> Floats:
    """A copy as floats, with NaN where `value` is masked."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError(f"got {value!r}")
        return np.asarray(np.ma.array(value, dtype=np.float64, copy=True).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers: {error}") from error


def _axis_values(value: ArrayLike, what: str) -> Floats:
    """The values along one grid axis."""
    values = np.atleast_1d(_real_numbers(value, what))
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"{what} must be a number or a vector, not of shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite")
    return values


def is_named(value: Any) -> bool:
    """Whether `value` is a mapping, or a pandas Series labelled with text."""
    return isinstance(value, Mapping) or (
        hasattr(value, "items") and all(isinstance(key, str) for key, _ in value.items())
    )

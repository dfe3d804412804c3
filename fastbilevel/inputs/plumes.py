"""Adjoint plumes with their sensor names and grid."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.grid import Grid, grid_from_coords
from fastbilevel.inputs.lazy import Stacked
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.readings import Readings
from fastbilevel.inputs.sensors import checked_names, checked_positions

TRAVEL_LEVELS = 9  # as the kernels' `passage.LEVELS`, whose import would load Numba


class StoredArray(Protocol):
    """An array that is read by slices: NumPy's, or one of Zarr, HDF5, Dask or xarray."""

    @property
    def shape(self) -> tuple[Any, ...]: ...
    @property
    def dtype(self) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...


class Plumes:
    """One adjoint plume per sensor: the reading that a unit rate in each cell would cause.

    Parameters
    ----------
    values : array of shape (sensor, *grid), or a list of arrays
        Kept as given, never copied or changed. NaN marks a solid cell. Memory-mapped, Zarr,
        HDF5 and Dask arrays are read a block at a time.
    sensors : sequence of str, optional
        Names, by which readings are matched.
    coords : mapping, optional
        Cell centres by name: a vector for each grid axis in the axes' order, such as
        ``{"z": z, "y": y, "x": x}``, or arrays of the grid's shape.
    volumes : array of the grid's shape, optional
        Cell volumes, for grids that are not rectilinear.
    units : str, optional
        Reading units over rate units, such as ``"s m-3"``.
    positions : array of shape (sensor, 3), optional
        Where the sensors stand.
    components : int or sequence of str, optional
        The count or names of several basic sources at one place. `values` then has the shape
        (sensor, component, *grid); an array for one place needs no grid.
    grid : optional
        The `grid` of other plumes on the same cells, in place of `coords` and `volumes`.
    molar_mass : float, optional
        That of the gas, in g/mol. It converts between mass and mole fractions.
    travel_times : array of shape (sensor, level, *grid), optional
        The seconds by which 0.7, 2.3, 7.6, 22, 50, 78, 92.4, 97.7 and 99.3% of the dose of a puff
        from each cell have passed each sensor: nine levels, whose log-odds are 1.25 apart. The
        whole dose is the plume's value times the puff's mass. `adjoint_plumes` computes them.

    Examples
    --------
    >>> Plumes(np.ones((2, 3, 4)), sensors=["A", "B"], coords={"y": range(3), "x": range(4)})
    <Plumes: 2 sensors (A, B) on (y: 3, x: 4), float64>
    """

    travel_times: Any = None  # also of plumes that were pickled without them

    def __init__(
        self,
        values: StoredArray | ArrayLike | Sequence[StoredArray],
        *,
        sensors: Iterable[object] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
        volumes: ArrayLike | None = None,
        units: str | None = None,
        positions: ArrayLike | None = None,
        components: int | Iterable[object] | None = None,
        grid: Grid | None = None,
        molar_mass: float | None = None,
        travel_times: StoredArray | None = None,
    ) -> None:
        if components is not None and isinstance(values, np.ndarray) and values.ndim == 2:
            values = values[..., None]  # one place
        self.values = _checked_values(values, least_ndim=2 if components is None else 3)
        count, *shape = map(int, self.values.shape)
        if sensors is None and hasattr(values, "iloc"):
            sensors = frame_labels(values, 0)
        self.sensors = None if sensors is None else checked_names(sensors, count, "plumes")
        self.components: tuple[str, ...] | None = None
        if components is not None:
            names = range(components) if isinstance(components, int | np.integer) else components
            self.components = checked_names(names, shape.pop(0), "components")
        if grid is not None and (coords is not None or volumes is not None):
            raise InputError("give either grid, or coords and volumes")
        self.grid = grid or grid_from_coords(tuple(shape), coords, volumes)
        if self.grid.shape != tuple(shape):
            raise InputError(f"the plumes have shape {tuple(shape)}, the grid {self.grid.shape}")
        self.units = units
        self.positions = checked_positions(positions, count)
        self.molar_mass = None if molar_mass is None else checked_molar_mass(molar_mass)
        if travel_times is not None:
            if components is not None:
                raise InputError("plumes have either components or travel times, not both")
            self.travel_times = _checked_travel_times(travel_times, (count, TRAVEL_LEVELS, *shape))

    @property
    def rate_count(self) -> int:
        """The rates to fit in each cell: one per component, or one."""
        return 1 if self.components is None else len(self.components)

    @property
    def coords(self) -> dict[str, NDArray[Any]]:
        """Cell centres by name: a vector for a rectilinear axis, else one value per cell."""
        return {
            name: c.values.ravel()
            if len(c.axes) <= 1
            else np.broadcast_to(c.values, self.grid.shape)
            for name, c in self.grid.coordinates.items()
        }

    def served(self, readings: Readings) -> Readings:
        """The readings that these plumes are meant for: all, unless a subclass leaves some out."""
        return readings

    def __repr__(self) -> str:
        names = "" if self.sensors is None else f" ({join_names(self.sensors)})"
        parts = f", {len(self.components)} components" if self.components else ""
        axes = ", ".join(f"{d}: {n}" for d, n in zip(self.grid.dims, self.grid.shape, strict=True))
        units = f" in {self.units}" if self.units else ""
        if self.travel_times is not None:
            units += ", with travel times"
        count = self.values.shape[0]
        return f"<Plumes: {count} sensors{names}{parts} on ({axes}), {self.values.dtype}{units}>"


def with_values(plumes: Plumes, values: StoredArray) -> Plumes:
    """Other values of the same shape, for the same sensors, cells and units; no travel times."""
    other = Plumes(
        values,
        sensors=plumes.sensors,
        units=plumes.units,
        positions=plumes.positions,
        components=plumes.components,
        grid=plumes.grid,
        molar_mass=plumes.molar_mass,
    )
    return record_input_files(other, plumes)


def frame_labels(frame: Any, axis: int) -> Any:
    """The labels of a DataFrame's rows or columns; None where pandas has only numbered them."""
    labels = frame.axes[axis]
    if labels.nlevels > 1:  # such as a site and a time
        return [" ".join(map(str, parts)) for parts in labels]
    return None if np.array_equal(labels, np.arange(len(labels))) else labels


def _checked_values(values: Any, least_ndim: int) -> Any:
    if isinstance(values, list | tuple) and values and all(hasattr(v, "shape") for v in values):
        shapes = {tuple(layer.shape) for layer in values}
        if len(shapes) > 1:
            raise InputError(f"the plumes differ in shape: {join_names(sorted(shapes))}")
        for layer in values:
            _require_numbers(layer)
        values = Stacked(values)
    elif not (hasattr(values, "shape") and hasattr(values, "dtype")):
        try:
            values = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"plumes must be an array of numbers: {error}") from error
    _require_numbers(values)
    # Dask gives an unknown length as NaN.
    if len(values.shape) < least_ndim or not math.prod(values.shape) > 0:
        layout = "(sensor, *grid)" if least_ndim == 2 else "(sensor, component, *grid)"
        raise InputError(f"plumes need the shape {layout} with no empty axis, not {values.shape}")
    return values


def checked_molar_mass(molar_mass: object) -> float:
    if not (isinstance(molar_mass, Real) and 1 <= float(molar_mass) < math.inf):
        raise InputError(f"molar_mass must be a number from 1 up, in g/mol, not {molar_mass!r}")
    return float(molar_mass)


def _checked_travel_times(times: Any, shape: tuple[int, ...]) -> Any:
    if not (hasattr(times, "shape") and hasattr(times, "dtype")):
        times = np.asarray(times)
    if tuple(times.shape) != shape or np.dtype(times.dtype).kind not in "fiu":
        raise InputError(
            f"travel_times must be numbers of the shape (sensor, level, *grid), here {shape}, "
            f"not {times.dtype} of the shape {tuple(times.shape)}"
        )
    return times


def _require_numbers(values: Any) -> None:
    if np.dtype(values.dtype).kind not in "fiu":
        raise InputError(f"plumes must be real numbers, not {values.dtype}")

"""Transport of a passive gas by a given steady wind, forwards and backwards."""

import functools
import math
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from fastbilevel.dispersion.flow.cells import STEEPEST_FLOOR, Flow, ventilated_part
from fastbilevel.dispersion.flow.linear_solver import LinearSolver
from fastbilevel.dispersion.flow.multigrid import Multigrid
from fastbilevel.dispersion.flow.quantities import FlowOptions
from fastbilevel.dispersion.flow.rectilinear import ordered_axes
from fastbilevel.dispersion.flow.sampling import GridSampler, MeshSampler
from fastbilevel.dispersion.flow.scheme import discretise
from fastbilevel.dispersion.flow.transient.cloud import Cloud, check_cloud_path, write_cloud
from fastbilevel.dispersion.flow.transient.forecast import ForwardModel, cloud_of
from fastbilevel.dispersion.flow.transient.scenario import as_times, position_of, scenario_of
from fastbilevel.dispersion.flow.wind import flow_from_dataset
from fastbilevel.errors import InputError
from fastbilevel.extras import require
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import as_floats
from fastbilevel.inputs.origins import files_of, record_input_files
from fastbilevel.inputs.sensors import sensor_paths
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel.io.plumes.file_kinds import plume_format, plume_paths
from fastbilevel_kernels.flow.krylov import Matrix
from fastbilevel_kernels.runtime.threads import thread_count


class TransportOperator:
    """The finite-volume form of ``div(u c) - div(D grad c) + decay c = source`` on a wind's cells.

    The face fluxes are made divergence-free. Walls and the ground are closed. Clean air enters,
    and gas leaves with the wind, through the rest of the boundary.

    Parameters
    ----------
    wind : path, xarray.Dataset or pyvista dataset
        An OpenFOAM case or a VTK, EnSight or CGNS mesh, with ``U`` and ``nut``, or ``k`` with
        ``epsilon`` or ``omega``. Or NetCDF, with ``u``, ``v``, ``w`` and ``diffusivity`` or
        ``eddy_viscosity`` at the cell centres ``x``, ``y``, ``z`` or staggered, and NaN in solid
        cells. Units are m and s.
    decay : float
        The share of the gas that is lost each second, in 1/s: ln 2 over its half-life.
    deposition : float
        The velocity at which gas deposits on the ground and on walls, in m/s. It multiplies the
        concentration in the cell beside the surface. With either loss, a closed room has a
        steady state too.
    schmidt : float
        Turbulent Schmidt number, used only where the wind has no ``diffusivity``.
    monotone : bool
        False gives a second-order scheme, which can undershoot 0 at the edge of a plume. True
        never undershoots, but smears a plume that crosses coarse or skewed cells obliquely.
    tolerance : float
        The norm of a solve's residual, relative to that of its source.
    fields : mapping, optional
        A field's name or a constant, for any of ``velocity`` (or ``u``, ``v``, ``w``),
        ``diffusivity``, ``eddy_viscosity``, ``k``, ``epsilon`` and ``omega``. For the means of a
        large-eddy simulation: ``{"velocity": "UMean", "eddy_viscosity": "nutMean"}``.
    time, region, up : optional
        As in `open_plumes`; `region` and `up` are for a mesh, whose default is its last time, with
        z upwards.

    Attributes
    ----------
    cells : ndarray of int
        For each row and column of `matrix`, the cell's flat index in the grid.
    volumes : ndarray
        Of those cells, in m3.
    grid
        The wind's grid. Fields have the axes ``grid.dims`` and the shape ``grid.shape``.

    Examples
    --------
    >>> transport = fb.TransportOperator("data/town/case")
    >>> cloud = transport.solve(2.0 * transport.point((-39, -7, 1)))  # g/m3 from 2 g/s
    >>> round(transport.outflow(cloud), 6)
    2.0
    """

    def __init__(
        self,
        wind: Any,
        *,
        decay: float = 0,
        deposition: float = 0,
        schmidt: float = 0.7,
        monotone: bool = False,
        tolerance: float = 1e-10,
        fields: Mapping[str, str | float] | None = None,
        time: float | str | None = None,
        region: str | None = None,
        up: str | None = None,
    ) -> None:
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {tolerance}")
        for name, loss in {"decay": decay, "deposition": deposition}.items():
            if not (isinstance(loss, Real) and 0 <= loss < math.inf):
                raise InputError(f"{name} must be a finite number, 0 or more, not {loss!r}")
        self._decay = decay
        options = FlowOptions(schmidt, fields or {}, PlumeOptions(time=time, region=region, up=up))
        flow = read_flow(wind, options)
        losing = (decay > 0) | (deposition * _surface_areas(flow) > 0)
        flow, links = ventilated_part(flow, losing)
        self.grid = flow.grid
        self.cells = flow.cells
        self.volumes = _cell_volumes(flow)
        self._deposition = deposition * _surface_areas(flow)  # m3/s
        self._floors = _floor_cells(flow)
        self._inputs = files_of(wind)
        self._tolerance = tolerance
        self._sampler = GridSampler(flow) if flow.grid.mesh is None else MeshSampler(flow, links)
        with ThreadPoolExecutor(thread_count()) as pool:
            losses = self._decay * self.volumes + self._deposition
            self._scheme = discretise(flow, links, losses, not monotone, pool)

    def __repr__(self) -> str:
        axes = ", ".join(f"{d}: {n}" for d, n in zip(self.grid.dims, self.grid.shape, strict=True))
        return f"<TransportOperator: {len(self.cells)} fluid cells of ({axes})>"

    @functools.cached_property
    def matrix(self) -> sparse.csr_array:
        """Takes the fluid cells' concentrations to the rates that sustain them (m3/s)."""
        starts, columns, values = self._scheme.second_order or self._scheme.monotone[:3]
        matrix = sparse.csc_array((values, columns, starts), [len(self.cells)] * 2).tocsr()
        matrix.sum_duplicates()
        return matrix

    def point(self, position: ArrayLike | Mapping[str, Any]) -> Floats:
        """A unit rate at (x, y, z), as a field. Its values are also the weights of `sample`.

        With six numbers, the rate is spread along the line from the first three to the last.
        A source's `location` serves too.
        """
        if isinstance(position, Mapping) and all(np.ndim(at) == 0 for at in position.values()):
            position = position_of(position)
        position = cast(ArrayLike, position)
        _, starts, ends = sensor_paths([position] if np.shape(position) == (6,) else position)
        if len(starts) != 1:
            raise InputError(f"point takes one (x, y, z), not {len(starts)}: add their fields")
        weights = self._sampler.weights(starts, ends, ["point"])
        return self._to_field(weights.toarray()[0], solid=0.0)

    def solve(self, rates: ArrayLike) -> Floats:
        """The concentration (rate units times s/m3) from each cell's rate; NaN where solid.

        It is linear in the rates, so the second-order scheme's undershoot below 0 is left in it.
        For a hazard, take `forecast`, which is never negative.
        """
        return self._solve_for_field(self._forward, rates, "rates")

    def forecast(
        self, found: Any, *, times: Any = None, out: str | os.PathLike[str] | None = None
    ) -> Cloud:
        """Where the gas from found sources goes: its concentration at chosen times, and its dose.

        Parameters
        ----------
        found : Emissions, FoundSources, Reconstruction, mapping or path
            A search's answer, its ``to_dict()``, or a file of that as JSON. To state a release,
            give ``{"location": {"x": 0, "y": 0, "z": 1}, "rate": 2}`` for a steady one, or in place
            of the rate ``"starts": [60], "period_seconds": 30, "rates": [[20]]``.
        times : sequence, optional
            In order: seconds on the release's own clock, or dates if it has them, and then seconds
            count from its first period. A steady source starts at 0 s. By default a release that
            ends gets up to 20 round times through its passage, and a steady one its steady cloud.
        out : path, optional
            Also write the forecast. ``"cloud.nc"`` holds all of it. ``"cloud.vtu"`` holds the dose,
            and ``cloud.pvd`` beside it lists a ``.vtu`` file for each time, for ParaView.

        Returns
        -------
        Cloud
            With ``concentration``, of shape (time, *grid), and ``dose``. `sample` takes both, and
            `plot` draws the cloud. As in `adjoint_plumes`, no value is below half the monotone
            scheme's, so none is negative.

        Raises
        ------
        InputError
            Before the work: for no source, one outside the air, times out of order, and a forecast
            that is too large for the memory.

        Examples
        --------
        >>> place = {"x": -39, "y": -7, "z": 1}
        >>> puff = {"location": place, "starts": [60], "period_seconds": 30, "rates": [[20]]}
        >>> transport = fb.TransportOperator("data/town/case")
        >>> cloud = transport.forecast(puff, times=[90, 150])
        >>> transport.sample(cloud.concentration, [(55, 37, 3)]).round(3).tolist()
        [[0.0], [0.004]]
        """
        scenario = scenario_of(found)
        times = None if times is None else as_times(times)
        inputs = [self._inputs, found if isinstance(found, str | os.PathLike) else ()]
        if out is not None:
            check_cloud_path(out, inputs, 0 if times is None else min(len(times), 1))
        labels = [f"source {k}" for k in range(1, len(scenario.places) + 1)]
        points = self._sampler.weights(scenario.places, scenario.places, labels).toarray()
        model = ForwardModel(
            self.grid,
            self.cells,
            self._floors,
            self.volumes,
            self._forward_solvers,
            self._tolerance,
        )
        cloud = record_input_files(cloud_of(model, scenario, points, times), inputs)
        if out is not None:
            write_cloud(cloud, out, inputs)
        return cloud

    def solve_adjoint(self, weights: ArrayLike) -> Floats:
        """What a unit rate in each cell adds to ``sum(weights * concentration)``, in s/m3."""
        return self._solve_for_field(self._adjoint, weights, "weights")

    def sample(self, field: ArrayLike, sensors: Any) -> Floats:
        """`field` at each point, or its mean along each beam, linear between the cells' centres.

        Fields of shape (time, *grid) give readings of shape (time, sensor).
        """
        weights = sensor_weights(self, *sensor_paths(opened_sensors(sensors)))
        if np.shape(field)[1:] == self.grid.shape:
            fields = as_floats(field).reshape(-1, self.grid.size)
            return np.array([weights @ values[self.cells] for values in fields])
        return weights @ self._checked_field(field, "field").flat[self.cells]

    def outflow(self, concentration: ArrayLike) -> float:
        """The rate at which gas leaves the grid: in a solution, the release less the losses."""
        values = self._checked_field(concentration, "concentration").flat[self.cells]
        return float(self._scheme.outflow @ values)

    def losses(self, concentration: ArrayLike) -> dict[str, float]:
        """The rates of ``"decay"`` and ``"deposition"``; from a dose, their amounts."""
        values = self._checked_field(concentration, "concentration").flat[self.cells]
        decayed = self._decay * float(self.volumes @ values)
        return {"decay": decayed, "deposition": float(self._deposition @ values)}

    @functools.cached_property
    def _forward(self) -> LinearSolver:
        return LinearSolver(_diagonal_first(self.matrix), self._forward_multigrid)

    @functools.cached_property
    def _forward_solvers(self) -> list[LinearSolver]:
        """As `adjoint_solvers`."""
        if self._scheme.second_order is None:
            return [self._forward]
        starts, columns, _, values = self._scheme.monotone
        return [self._forward, LinearSolver((starts, columns, values), self._forward_multigrid)]

    @functools.cached_property
    def _forward_multigrid(self) -> Multigrid:
        return self._scheme.multigrid.transposed()

    @functools.cached_property
    def _adjoint(self) -> LinearSolver:
        scheme = self._scheme
        return LinearSolver(scheme.second_order or scheme.monotone[:3], scheme.multigrid)

    def _solve_for_field(self, solver: LinearSolver, source: ArrayLike, what: str) -> Floats:
        field = self._checked_field(source, what)
        right = field.flat[self.cells].astype(np.float64)
        if not np.isfinite(right).all():
            raise InputError(f"{what} must be finite in every fluid cell")
        if np.count_nonzero(np.nan_to_num(field)) > np.count_nonzero(right):
            raise InputError(f"{what} must be 0 or NaN in solid cells")
        return self._to_field(solver.solve(right, self._tolerance), solid=np.nan)

    def _checked_field(self, field: ArrayLike, what: str) -> NDArray[np.floating]:
        labelled: Any = field
        if set(getattr(field, "dims", ())) == set(self.grid.dims):  # a DataArray
            field = labelled.transpose(*self.grid.dims)
        values = as_floats(field)
        if values.shape != self.grid.shape:
            raise InputError(f"{what} must have the shape {self.grid.shape}, not {values.shape}")
        return values

    def _to_field(self, values: Floats, solid: float) -> Floats:
        field = np.full(self.grid.shape, solid)
        field.flat[self.cells] = values
        return field


def read_flow(wind: Any, options: FlowOptions) -> Flow:
    """Whatever a caller may pass as a wind, as a `Flow`."""
    library = type(wind).__module__.partition(".")[0]
    if library == "pyvista":
        from fastbilevel.dispersion.flow.mesh_flow import flow_from_blocks

        return flow_from_blocks(wind, options)
    if library == "xarray" and hasattr(wind, "data_vars"):
        if options.mesh.region is not None or options.mesh.up is not None:
            raise InputError("region and up are for meshes: select from the Dataset instead")
        return flow_from_dataset(wind, options)
    if not isinstance(wind, str | os.PathLike):
        raise InputError(
            f"wind must be a pyvista mesh, an xarray Dataset or a path, not {type(wind).__name__}"
        )
    if not Path(wind).expanduser().exists():
        raise InputError(f"cannot read {wind}: there is no such file")
    (path,) = plume_paths(wind)
    unknown = f"cannot read {path}: it is no OpenFOAM case, VTK, EnSight, CGNS or whole NetCDF file"
    try:
        kind = plume_format(path)
    except InputError as error:
        raise InputError(unknown) from error
    if kind in ("OpenFOAM", "VTK"):
        from fastbilevel.dispersion.flow.mesh_flow import flow_from_file

        return flow_from_file(path, kind, options)
    try:
        dataset = require("xarray", "io").open_dataset(path, decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(unknown) from error
    with dataset:
        return read_flow(dataset, options)


def _diagonal_first(matrix: sparse.csr_array) -> Matrix:
    """The arrays of a matrix that stores its whole diagonal, with that at the head of each row."""
    starts = matrix.indptr.astype(np.uint32)
    columns = matrix.indices.astype(np.uint32)
    values = matrix.data.copy()
    heads = starts[:-1]
    diagonal = np.flatnonzero(columns == np.repeat(np.arange(len(heads)), np.diff(starts)))
    for entries in (columns, values):
        entries[heads], entries[diagonal] = entries[diagonal], entries[heads]
    return starts, columns, values


def _cell_volumes(flow: Flow) -> Floats:
    """Of each row's cell, in m3."""
    if flow.grid.mesh is not None:
        return np.asarray(flow.grid.volumes, np.float64)[flow.cells]
    ordered = ordered_axes(flow.grid)
    x, y, z = np.ix_(*map(np.diff, ordered.edges))
    volumes = np.empty(flow.grid.size)
    volumes[ordered.flat_index] = x * y * z
    return volumes[flow.cells]


def _surface_areas(flow: Flow) -> Floats:
    """The ground and the walls that each cell touches, in m2."""
    boundary = flow.boundary
    areas = np.where(boundary.surface, np.linalg.norm(boundary.areas, axis=1), 0.0)
    return np.bincount(boundary.cells, areas, len(flow.cells)).astype(np.float64)


def _floor_cells(flow: Flow) -> NDArray[np.integer]:
    """The flat indices of the cells that rest on the ground or on a roof."""
    boundary = flow.boundary
    name = str(flow.grid.name_of("z"))
    axis = 2 if flow.grid.mesh is None else "xyz".index(name)
    upwards = boundary.areas[:, axis]
    if flow.grid.coordinates[name].down:
        upwards = -upwards
    below = upwards < -STEEPEST_FLOOR * np.linalg.norm(boundary.areas, axis=1)
    return flow.cells[np.unique(boundary.cells[below & ~boundary.open])]


def opened_sensors(sensors: Any) -> Any:
    """A table or its path as `Readings`; other sensors as they are."""
    if isinstance(sensors, str | os.PathLike) or "x" in getattr(sensors, "columns", ()):
        from fastbilevel.io.tables.places import read_sensors

        return read_sensors(sensors)
    return sensors


def sensor_weights(
    transport: TransportOperator, names: tuple[str, ...] | None, starts: Floats, ends: Floats
) -> sparse.csr_array:
    """One row per sensor, which takes the fluid cells' concentrations to its reading."""
    labels = [f"sensor {name}" for name in names or range(len(starts))]
    return transport._sampler.weights(starts, ends, labels)


def adjoint_solvers(transport: TransportOperator) -> list[LinearSolver]:
    """The solver of the operator's scheme, and then that of the monotone one if it differs."""
    scheme = transport._scheme
    if scheme.second_order is None:
        return [transport._adjoint]
    return [transport._adjoint, LinearSolver(scheme.monotone[:3], scheme.multigrid)]

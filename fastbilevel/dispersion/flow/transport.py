"""Steady transport of a passive gas by a given wind, forwards and backwards."""

import functools
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from fastbilevel.dispersion.flow.cells import Flow, aired
from fastbilevel.dispersion.flow.linear_solver import LinearSolver
from fastbilevel.dispersion.flow.mesh_sampling import MeshSampler
from fastbilevel.dispersion.flow.opening import read_flow
from fastbilevel.dispersion.flow.quantities import FlowOptions
from fastbilevel.dispersion.flow.rectilinear import lattice_of
from fastbilevel.dispersion.flow.sampling import GridSampler
from fastbilevel.dispersion.flow.scheme import discretise
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.lazy import as_floats
from fastbilevel.inputs.sensors import sensor_paths
from fastbilevel.io.arrays.plume_options import PlumeOptions
from fastbilevel_kernels.flow.krylov import Matrix
from fastbilevel_kernels.runtime.threads import thread_count


class TransportOperator:
    """The finite-volume form of ``div(u c) - div(D grad c) = source`` on the wind's own cells.

    The face fluxes are made divergence-free. Walls and the ground are closed. Clean air enters,
    and gas leaves with the wind, through the rest of the boundary.

    Parameters
    ----------
    wind : path, xarray.Dataset or pyvista dataset
        An OpenFOAM case or a VTK mesh, with ``U`` and ``nut``, or ``k`` with ``epsilon`` or
        ``omega``. Or NetCDF, with ``u``, ``v``, ``w`` and ``diffusivity`` or ``eddy_viscosity``
        at the cell centres ``x``, ``y``, ``z``, and NaN in solid cells. Units are m and s.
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
        For a mesh, as in `open_plumes`. The default is the last time, with z upwards.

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
        options = FlowOptions(schmidt, fields or {}, PlumeOptions(time=time, region=region, up=up))
        flow, links = aired(read_flow(wind, options))
        self.grid = flow.grid
        self.cells = flow.cells
        self.volumes = _volumes(flow)
        self._tolerance = tolerance
        self._sampler = GridSampler(flow) if flow.grid.mesh is None else MeshSampler(flow, links)
        with ThreadPoolExecutor(thread_count()) as pool:
            self._scheme = discretise(flow, links, not monotone, pool)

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

    def point(self, position: ArrayLike) -> Floats:
        """A unit rate at (x, y, z), as a field. Its values are also the weights of `sample`.

        With six numbers, the rate is spread along the line from the first three to the last.
        """
        _, starts, ends = sensor_paths([position] if np.shape(position) == (6,) else position)
        if len(starts) != 1:
            raise InputError(f"point takes one (x, y, z), not {len(starts)}: add their fields")
        weights = self._sampler.weights(starts, ends, ["point"])
        return self._to_field(weights.toarray()[0], solid=0.0)

    def solve(self, rates: ArrayLike) -> Floats:
        """The concentration (rate units times s/m3) from each cell's rate; NaN where solid."""
        return self._solved(self._forward, rates, "rates")

    def solve_adjoint(self, weights: ArrayLike) -> Floats:
        """What a unit rate in each cell adds to ``sum(weights * concentration)``, in s/m3."""
        return self._solved(self._adjoint, weights, "weights")

    def sample(self, field: ArrayLike, sensors: Any) -> Floats:
        """`field` at each point, or its mean along each beam, linear between the cells' centres."""
        weights = sensor_weights(self, *sensor_paths(sensors))
        return weights @ self._checked(field, "field").flat[self.cells]

    def outflow(self, concentration: ArrayLike) -> float:
        """The rate at which gas leaves the grid. In a solution it equals the total release."""
        values = self._checked(concentration, "concentration").flat[self.cells]
        return float(self._scheme.outflow @ values)

    @functools.cached_property
    def _forward(self) -> LinearSolver:
        return LinearSolver(_diagonal_first(self.matrix), self._scheme.multigrid.transposed())

    @functools.cached_property
    def _adjoint(self) -> LinearSolver:
        scheme = self._scheme
        return LinearSolver(scheme.second_order or scheme.monotone[:3], scheme.multigrid)

    def _solved(self, solver: LinearSolver, source: ArrayLike, what: str) -> Floats:
        field = self._checked(source, what)
        right = field.flat[self.cells].astype(np.float64)
        if not np.isfinite(right).all():
            raise InputError(f"{what} must be finite in every fluid cell")
        if np.count_nonzero(np.nan_to_num(field)) > np.count_nonzero(right):
            raise InputError(f"{what} must be 0 or NaN in solid cells")
        return self._to_field(solver.solve(right, self._tolerance), solid=np.nan)

    def _checked(self, field: ArrayLike, what: str) -> NDArray[np.floating]:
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


def _volumes(flow: Flow) -> Floats:
    if flow.grid.mesh is not None:
        return np.asarray(flow.grid.volumes, np.float64)[flow.cells]
    lattice = lattice_of(flow.grid)
    x, y, z = np.ix_(*map(np.diff, lattice.edges))
    volumes = np.empty(flow.grid.size)
    volumes[lattice.flat_index] = x * y * z
    return volumes[flow.cells]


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

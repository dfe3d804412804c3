"""Steady transport of a passive gas by a given wind, forwards and backwards."""

import copy
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.flow.fluxes import NO_CELL, balanced_flow, number_cells
from fastbilevel.dispersion.flow.linear_solver import LinearSolver, Vector
from fastbilevel.dispersion.flow.sampling import interpolation_matrix
from fastbilevel.dispersion.flow.scheme import transport_matrices
from fastbilevel.dispersion.flow.wind import read_wind
from fastbilevel.errors import InputError
from fastbilevel.inputs.lazy import as_floats
from fastbilevel.inputs.sensors import sensor_sites


class TransportOperator:
    """The finite-volume form of ``div(u c) - div(D grad c) = source`` on a rectilinear grid.

    The face fluxes are made divergence-free. The ground and solid cells are closed. Clean air
    enters, and gas leaves with the wind, through the sides and the top.

    Parameters
    ----------
    wind : xarray.Dataset or path
        ``u``, ``v``, ``w`` (m/s) and ``diffusivity`` or ``eddy_viscosity`` (m2/s) at the cell
        centres ``x``, ``y``, ``z`` (m), with NaN in solid cells. Axes may have any order and sense.
    schmidt : float
        Turbulent Schmidt number, used only where the wind has no ``diffusivity``.
    monotone : bool
        False gives a second-order scheme, which can undershoot 0 at the edge of a plume. True
        never undershoots, but smears a plume that crosses coarse cells obliquely.
    tolerance : float
        The norm of a solve's residual, relative to that of its source.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
        Takes the fluid cells' concentrations to the rates that sustain them (m3/s).
    cells : ndarray of int
        For each row and column of `matrix`, the cell's flat index in the grid.
    grid
        The wind's grid. Fields have the axes ``grid.dims`` and the shape ``grid.shape``.
    """

    def __init__(
        self, wind: Any, *, schmidt: float = 0.7, monotone: bool = False, tolerance: float = 1e-10
    ) -> None:
        if not 0 < schmidt < math.inf:
            raise InputError(f"schmidt must be a positive number, not {schmidt}")
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {tolerance}")
        flow = read_wind(wind, schmidt)
        rows = number_cells(flow)
        faces, boundary = balanced_flow(flow, rows)
        fluid = rows != NO_CELL
        self.grid = flow.grid
        self.cells = np.empty(np.count_nonzero(fluid), np.intp)
        self.cells[rows[fluid]] = flow.flat_index[fluid]
        self._outflow = boundary.by_cell(np.maximum(boundary.flow, 0), len(self.cells))
        self._monotone, second_order = transport_matrices(faces, self._outflow)
        self.matrix = self._monotone if monotone else second_order
        self._adjoint = LinearSolver(self.matrix.T, self._monotone.T)
        self._rows, self._centres, self._edges = rows, flow.centres, flow.edges
        self._tolerance = tolerance

    def __repr__(self) -> str:
        axes = ", ".join(f"{d}: {n}" for d, n in zip(self.grid.dims, self.grid.shape, strict=True))
        return f"<TransportOperator: {len(self.cells)} fluid cells of ({axes})>"

    def point(self, position: ArrayLike) -> NDArray[np.float64]:
        """A unit rate at (x, y, z), as a field. Its values are also the weights of `sample`."""
        _, positions = sensor_sites(position)
        if len(positions) != 1:
            raise InputError(f"point takes one (x, y, z), not {len(positions)}: add their fields")
        weights = interpolation_matrix(self._centres, self._edges, self._rows, positions, ["point"])
        return self._to_field(weights.toarray()[0], solid=0.0)

    def solve(self, rates: ArrayLike) -> NDArray[np.float64]:
        """The concentration (rate units times s/m3) from each cell's rate; NaN where solid."""
        return self._solved(self._forward, rates, "rates")

    def solve_adjoint(self, weights: ArrayLike) -> NDArray[np.float64]:
        """What a unit rate in each cell adds to ``sum(weights * concentration)``, in s/m3."""
        return self._solved(self._adjoint, weights, "weights")

    def sample(self, field: ArrayLike, sensors: Any) -> NDArray[np.float64]:
        """`field` at each sensor, interpolated linearly between the centres of fluid cells."""
        names, positions = sensor_sites(sensors)
        labels = [f"sensor {name}" for name in names or range(len(positions))]
        weights = interpolation_matrix(self._centres, self._edges, self._rows, positions, labels)
        return weights @ self._checked(field, "field").flat[self.cells]

    def outflow(self, concentration: ArrayLike) -> float:
        """The rate at which gas leaves the grid. In a solution it equals the total release."""
        return float(self._outflow @ self._checked(concentration, "concentration").flat[self.cells])

    @functools.cached_property
    def _forward(self) -> LinearSolver:
        return LinearSolver(self.matrix, self._monotone)

    def _solved(self, solver: LinearSolver, source: ArrayLike, what: str) -> NDArray[np.float64]:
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

    def _to_field(self, values: Vector, solid: float) -> NDArray[np.float64]:
        field = np.full(self.grid.shape, solid)
        field.flat[self.cells] = values
        return field


def monotone_twin(transport: TransportOperator) -> TransportOperator:
    """The same operator with ``monotone=True``, without a second set-up."""
    twin = copy.copy(transport)
    twin.matrix = transport._monotone
    twin._adjoint = transport._adjoint.for_matrix(twin.matrix.T)
    vars(twin).pop("_forward", None)
    return twin

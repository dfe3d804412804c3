"""Adjoint plumes from a wind field."""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from fastbilevel.dispersion.flow.linear_solver import NoConvergenceError
from fastbilevel.dispersion.flow.scheme import FLOOR
from fastbilevel.dispersion.flow.transient.travel import travel_times_of
from fastbilevel.dispersion.flow.transport import (
    TransportOperator,
    adjoint_solvers,
    opened_sensors,
    sensor_weights,
)
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.sensors import sensor_paths
from fastbilevel.progress import progress
from fastbilevel_kernels.flow.krylov import FIELDS, raise_fields
from fastbilevel_kernels.flow.passage import LEVELS
from fastbilevel_kernels.runtime.threads import thread_count

_LARGE_UNDERSHOOT = 0.05  # of a plume's peak


def adjoint_plumes(
    wind: Any,
    sensors: Any,
    *,
    travel_times: bool = False,
    decay: float = 0,
    deposition: float = 0,
    schmidt: float = 0.7,
    monotone: bool = False,
    tolerance: float = 1e-10,
    fields: Mapping[str, str | float] | None = None,
    time: float | str | None = None,
    region: str | None = None,
    up: str | None = None,
) -> Plumes:
    """Compute each sensor's adjoint plume in a steady wind field.

    A plume solves ``-div(u a) - div(D grad a) = sensor``, as the exact transpose of
    `TransportOperator`. It is the reading that a forward solve gives for a unit rate in each
    cell. At a plume's edge, where the second-order scheme undershoots, it is held at half the
    monotone scheme's reading.

    Parameters
    ----------
    wind : path, xarray.Dataset or pyvista dataset
        An OpenFOAM case, a mesh file or a rectilinear NetCDF file, as for `TransportOperator`.
    sensors : array of shape (m, 3) or (m, 6), mapping, Readings or table
        Positions (x, y, z) in metres, with names where they have any. Six numbers are the two
        ends of a beam, which reads the mean along its path.
    travel_times : bool
        Also find how long a puff takes from each cell to each sensor, as `Plumes.travel_times`.
        `find_emissions` needs them to tell when a release began and ended.
    decay, deposition, schmidt, monotone, tolerance, fields, time, region, up
        As for `TransportOperator`.

    Returns
    -------
    Plumes
        In s/m3 on the wind's own grid or mesh, with NaN in solid cells.

    Raises
    ------
    InputError
        For a sensor in a building or outside the grid, a missing field, a coupled patch that
        cannot be joined, and a solve that does not converge.

    Examples
    --------
    >>> sensors = {"mast": (55, 37, 3), "beam": (100, -20, 2, 100, 40, 2)}
    >>> fb.adjoint_plumes("data/town/case", sensors)
    <Plumes: 2 sensors (mast, beam) on (cell: 32107), float64 in s m-3>
    """
    sensors = opened_sensors(sensors)
    names, starts, ends = sensor_paths(sensors)
    transport = TransportOperator(
        wind,
        decay=decay,
        deposition=deposition,
        schmidt=schmidt,
        monotone=monotone,
        tolerance=tolerance,
        fields=fields,
        time=time,
        region=region,
        up=up,
    )
    labels = names or range(len(starts))
    weights = sensor_weights(transport, names, starts, ends)
    solved = _SolvedPlumes(transport, weights, labels, tolerance, travel_times)
    solved.solve_all()
    pairs = zip(labels, solved.undershoots, strict=True)
    if rough := [f"{label} ({share:.0%})" for label, share in pairs if share > _LARGE_UNDERSHOOT]:
        warn(
            f"the grid is too coarse for these sensors' plumes, which undershot 0 by this much of "
            f"their peak: {join_names(rough)}; refine it, or choose the monotone scheme"
        )
    shape = transport.grid.shape
    plumes = Plumes(
        solved.values.reshape(-1, *shape),
        sensors=names,
        grid=transport.grid,
        units="s m-3",
        positions=(starts + ends) / 2,
        travel_times=None if solved.times is None else solved.times.reshape(-1, LEVELS, *shape),
    )
    return record_input_files(plumes, wind, sensors)


class _SolvedPlumes:
    """The plumes as (sensor, cell), with their travel times as (sensor, level, cell) if `timed`.

    `undershoots` are fractions of the plumes' peaks. Groups of sensors are solved in threads.
    """

    def __init__(
        self,
        transport: TransportOperator,
        weights: sparse.csr_array,
        labels: Sequence[object],
        tolerance: float,
        timed: bool,
    ) -> None:
        self._transport = transport
        self._solvers = adjoint_solvers(transport)
        self._weights = weights
        self._labels = labels
        self._tolerance = tolerance
        self._lock = threading.Lock()
        count = len(labels)
        self.values = np.full((count, transport.grid.size), np.nan)
        self.values[:, transport.cells] = 0
        self.undershoots = np.zeros(count)
        self.times = None
        if timed:
            self.times = np.full((count, LEVELS, transport.grid.size), np.nan, np.float32)

    def solve_all(self) -> None:
        count = len(self._labels)
        cuts = np.linspace(0, count, math.ceil(count / FIELDS) + 1).round().astype(int)
        groups = [slice(*ends) for ends in itertools.pairwise(cuts)]
        tasks: list[Callable[[], object]]
        if self.times is None:
            pairs = itertools.product(range(len(self._solvers)), groups)
            tasks = [functools.partial(self._solve, *pair) for pair in pairs]
        else:
            tasks = [functools.partial(self._solve_with_times, group) for group in groups]
        with (
            progress(len(tasks), "adjoint plumes", "solve") as advance,
            ThreadPoolExecutor(thread_count()) as pool,
        ):
            for _ in pool.map(lambda task: task(), tasks):
                advance(1)

    def _solve(self, scheme: int, group: slice) -> Floats:
        """Raise the group's plumes to those of one scheme, which are returned as (row, FIELDS)."""
        try:
            table = self._solvers[scheme].solve(self._weights[group].T, self._tolerance)
        except NoConvergenceError as error:
            raise InputError(f"sensor {self._labels[group][error.source]}: {error}") from error
        extremes = np.zeros((2, group.stop - group.start))
        factor = FLOOR if scheme else 1.0
        with self._lock:
            raise_fields(self.values[group], self._transport.cells, table, factor, extremes)
        if scheme == 0:
            self.undershoots[group] = -extremes[0] / extremes[1]
        return table

    def _solve_with_times(self, group: slice) -> None:
        assert self.times is not None
        plumes = [self._solve(scheme, group) for scheme in range(len(self._solvers))]
        count = group.stop - group.start
        weights = np.zeros(plumes[0].shape)
        weights[:, :count] = self._weights[group].T.toarray()
        resolved = plumes[0] >= FLOOR * plumes[-1]
        times = travel_times_of(self._solvers, self._transport.volumes, weights, plumes, resolved)
        self.times[group][:, :, self._transport.cells] = times[:, :count].transpose(1, 2, 0)

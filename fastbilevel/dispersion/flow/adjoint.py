"""Adjoint plumes from a wind field."""

import itertools
import math
import os
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from fastbilevel.dispersion.flow.linear_solver import NoConvergenceError
from fastbilevel.dispersion.flow.transport import TransportOperator, adjoint_solvers, sensor_weights
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import read_from
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.sensors import sensor_paths
from fastbilevel.progress import progress
from fastbilevel_kernels.flow.bundles import WIDTH
from fastbilevel_kernels.flow.krylov import raise_fields
from fastbilevel_kernels.runtime.threads import thread_count

_LARGE_UNDERSHOOT = 0.05  # of a plume's peak
# Undershoot leaves holes at a plume's edge, and one hole can veto the true source.
_FLOOR = 0.5  # of the monotone plume


def adjoint_plumes(
    wind: Any,
    sensors: Any,
    *,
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
        An OpenFOAM case, a VTK mesh or a rectilinear NetCDF file, as for `TransportOperator`.
    sensors : array of shape (m, 3) or (m, 6), mapping, Readings or table
        Positions (x, y, z) in metres, with names where they have any. Six numbers are the two
        ends of a beam, which reads the mean along its path.
    schmidt, monotone, tolerance, fields, time, region, up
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
    if isinstance(sensors, str | os.PathLike) or "x" in getattr(sensors, "columns", ()):
        from fastbilevel.io.tables.reading_files import read_sensors

        sensors = read_sensors(sensors)
    names, starts, ends = paths = sensor_paths(sensors)
    transport = TransportOperator(
        wind,
        schmidt=schmidt,
        monotone=monotone,
        tolerance=tolerance,
        fields=fields,
        time=time,
        region=region,
        up=up,
    )
    labels = names or range(len(starts))
    values, undershoots = _solve_all(
        transport, sensor_weights(transport, *paths), labels, tolerance
    )
    pairs = zip(labels, undershoots, strict=True)
    if rough := [f"{label} ({share:.0%})" for label, share in pairs if share > _LARGE_UNDERSHOOT]:
        warn(
            f"the grid is too coarse for these sensors' plumes, which undershot 0 by this much of "
            f"their peak: {join_names(rough)}; refine it, or choose the monotone scheme"
        )
    middles = (starts + ends) / 2
    plumes = Plumes(values, sensors=names, grid=transport.grid, units="s m-3", positions=middles)
    return read_from(plumes, wind, sensors)


def _solve_all(
    transport: TransportOperator,
    weights: sparse.csr_array,
    labels: Sequence[object],
    tolerance: float,
) -> tuple[Floats, Floats]:
    """The plumes, and their undershoots as fractions of their peaks."""
    count, solvers = len(labels), adjoint_solvers(transport)
    values, undershoots = np.zeros((count, transport.grid.size)), np.zeros(count)
    cuts = np.linspace(0, count, math.ceil(count / WIDTH) + 1).round().astype(int)
    groups = [(slice(*ends), threading.Lock()) for ends in itertools.pairwise(cuts)]

    def solve(task: tuple[int, tuple[slice, threading.Lock]]) -> None:
        scheme, (group, lock) = task
        try:
            table = solvers[scheme].solve(weights[group].T, tolerance)
        except NoConvergenceError as error:
            raise InputError(f"sensor {labels[group][error.source]}: {error}") from error
        extremes = np.zeros((2, group.stop - group.start))
        with lock:
            raise_fields(values[group], transport.cells, table, (1.0, _FLOOR)[scheme], extremes)
        if scheme == 0:
            undershoots[group] = -extremes[0] / extremes[1]

    tasks = list(itertools.product(range(len(solvers)), groups))
    with (
        progress(len(tasks), "adjoint plumes", "solve") as advance,
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        for _ in pool.map(solve, tasks):
            advance(1)
    values[:, np.delete(np.arange(transport.grid.size), transport.cells)] = np.nan
    return values.reshape(count, *transport.grid.shape), undershoots

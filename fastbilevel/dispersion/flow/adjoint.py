"""Adjoint plumes from a wind field."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fastbilevel.dispersion.flow.transport import TransportOperator, monotone_twin
from fastbilevel.errors import InputError, join_names, warn
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.sensors import sensor_sites
from fastbilevel.progress import progress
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
) -> Plumes:
    """Compute each sensor's adjoint plume in a steady wind field.

    A plume solves the transpose of `TransportOperator` with a unit source at the sensor. It is
    the reading that a forward solve gives for a unit rate in each cell. At a plume's edge, where
    the second-order scheme undershoots, it is held at half the monotone scheme's reading.

    Parameters
    ----------
    wind : xarray.Dataset or path
        ``u``, ``v``, ``w`` (m/s) and ``diffusivity`` or ``eddy_viscosity`` (m2/s) at the cell
        centres ``x``, ``y``, ``z`` (m), with NaN in solid cells. Axes may have any order and sense.
    sensors : array of shape (m, 3), mapping or Readings
        Positions (x, y, z) in metres, with names where they have any.
    schmidt, monotone, tolerance
        As for `TransportOperator`.

    Returns
    -------
    Plumes
        In s/m3 on the wind's grid, with NaN in solid cells.

    Raises
    ------
    InputError
        For a sensor in a solid cell or outside the grid, and for a solve that does not converge.
    """
    names, positions = sensor_sites(sensors)
    labels = names or range(len(positions))
    transport = TransportOperator(wind, schmidt=schmidt, monotone=monotone, tolerance=tolerance)
    values = np.zeros((len(positions), *transport.grid.shape))
    transport.sample(values[0], sensors)  # refuses a misplaced sensor before any plume is solved
    fallback = None if monotone else monotone_twin(transport)

    def solve(k: int) -> float:
        """Fill in one plume, and return its undershoot as a fraction of its peak."""
        weights = transport.point(positions[k])
        try:
            plume = transport.solve_adjoint(weights)
            if fallback is not None:
                values[k] = _FLOOR * fallback.solve_adjoint(weights).clip(0)
        except InputError as error:
            raise InputError(f"sensor {labels[k]}: {error}") from error
        np.maximum(plume, values[k], out=values[k])
        return -np.nanmin(plume) / np.nanmax(plume)

    rough = []
    with (
        progress(len(positions), "adjoint plumes", "plume") as advance,
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        for label, undershoot in zip(labels, pool.map(solve, range(len(labels))), strict=True):
            if undershoot > _LARGE_UNDERSHOOT:
                rough.append(f"{label} ({undershoot:.0%})")
            advance(1)
    if rough:
        warn(
            f"the grid is too coarse for these sensors' plumes, which undershot 0 by this much of "
            f"their peak: {join_names(rough)}; refine it, or choose the monotone scheme"
        )
    return Plumes(values, sensors=names, grid=transport.grid, units="s m-3", positions=positions)

"""What a sensor network can see."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.arguments import MaskLike, PlumesLike, ThresholdLike
from fastbilevel.inputs.boxes import box_shape
from fastbilevel.inputs.readings import Readings, as_readings
from fastbilevel.io.plumes.coerce import as_plumes
from fastbilevel.problem.blocks import blocks
from fastbilevel.problem.plume_checks import Extremes, warn_of_undershoot
from fastbilevel.problem.pose import Problem, pose
from fastbilevel.problem.selection import Bounds
from fastbilevel_kernels.status import FILL_VALUE

# Few enough for the running maxima to stay in the cache.
_BLOCK_CELLS = 1 << 16


def coverage(
    plumes: PlumesLike,
    threshold: ThresholdLike | Readings,
    *,
    detections: int = 1,
    mask: MaskLike | None = None,
    ground: bool = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> NDArray[np.float64]:
    """Map the least rate that the network would detect from each cell.

    That is the `detections`-th least of ``threshold[i] / plume[i]`` over the sensors.

    Parameters
    ----------
    plumes
        As for `reconstruct`. Plumes with components are refused.
    threshold : float, one per sensor, mapping by name, or Readings
        The detection limits. A mapping or `Readings` also picks the sensors; `Readings` must
        state every limit, and gives its units to the rate.
    detections : int
        How many sensors must reach their limit. Locating a source takes about four.
    mask, ground, bounds, source_diameter
        As for `reconstruct`.

    Returns
    -------
    ndarray in the grid's shape
        The rate, in the limits' units over the plumes'. It is infinite where too few sensors see
        the cell, and NaN in solid and unselected cells.

    Examples
    --------
    >>> fb.coverage(np.array([[4.0, 2.0, 0.0], [1.0, 8.0, 1.0]]), threshold=2.0, detections=2)
    array([ 2.,  1., inf])
    """
    problem = detection_problem(
        plumes, threshold, detections, mask, ground, bounds, source_diameter
    )
    rates, extremes = np.full(problem.plumes.grid.shape, np.nan), Extremes(problem.sensors)
    for block in blocks(problem, "coverage", 32 * _BLOCK_CELLS):
        extremes.add_block(block)
        least = np.empty(block.size)
        for first in range(0, block.size, _BLOCK_CELLS):
            part = block.values[:, block.start : block.stop][:, first : first + _BLOCK_CELLS]
            signal = _signal([part[row] for row in block.rows], problem.thresholds, detections)
            with np.errstate(divide="ignore", over="ignore"):
                least[first : first + _BLOCK_CELLS] = problem.rate_scale / signal
        if block.allowed.size:
            least[~block.allowed] = np.nan
        rates[block.box] = least.reshape(box_shape(block.box))
    warn_of_undershoot(problem, extremes)
    return rates


def detection_problem(
    plumes: PlumesLike,
    threshold: ThresholdLike | Readings,
    detections: int,
    mask: MaskLike | None,
    ground: bool,
    bounds: Bounds | None,
    source_diameter: float | None,
) -> Problem:
    """The sensors and cells in use, with the detection limits as thresholds."""
    plumes = as_plumes(plumes)
    if plumes.components is not None:
        raise InputError("these plumes have components: give one component at a time")
    limits = _limits(threshold, plumes.values.shape[0])
    problem = pose(
        plumes,
        limits,
        threshold=limits.values,
        mask=mask,
        ground=ground,
        bounds=bounds,
        source_diameter=source_diameter,
    )
    if not isinstance(detections, int | np.integer) or not 1 <= detections <= len(limits):
        raise InputError(f"detections must be from 1 to {len(limits)}, not {detections!r}")
    return problem


def _signal(
    plumes: list[NDArray[Any]], limits: NDArray[np.float64], rank: int
) -> NDArray[np.float64]:
    """In each cell, the `rank`-th greatest plume value over its limit; NaN if it is solid."""
    greatest = np.zeros((rank, len(plumes[0])))
    for plume, limit in zip(plumes, limits, strict=True):
        signal = np.where(plume == FILL_VALUE, np.nan, plume / limit)
        for row in greatest[:-1]:
            signal, row[:] = np.minimum(row, signal), np.maximum(row, signal)
        np.maximum(greatest[-1], signal, out=greatest[-1])
    return greatest[-1] + 0.0  # a plume's -0.0 must not turn the rate's infinity negative


def _limits(threshold: Any, count: int) -> Readings:
    """The detection limits as readings, so that they are matched to the plumes in the same way."""
    if isinstance(threshold, Readings):
        stated = np.nan if threshold.thresholds is None else threshold.thresholds
        values = np.broadcast_to(stated, len(threshold))
        limits = Readings(values, sensors=threshold.sensors, units=threshold.units)
    elif not hasattr(threshold, "items") and np.ndim(threshold) == 0:
        limits = as_readings([threshold] * count)
    else:
        limits = as_readings(threshold)
    if not np.all((limits.values > 0) & (limits.values < np.inf)):
        raise InputError("threshold must give every sensor a finite detection limit above 0")
    return limits

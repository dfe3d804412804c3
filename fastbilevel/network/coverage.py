"""The least rate that a sensor network would detect from each cell."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.lazy import box_shape
from fastbilevel.inputs.readings import Readings
from fastbilevel.io.plumes.coerce import PlumesLike, is_survey
from fastbilevel.network.sightings import DetectionRule
from fastbilevel.problem.blocks import Extremes, blocks, warn_of_undershoot
from fastbilevel.problem.pose import Problem, ThresholdLike
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel_kernels.status import FILL_VALUE

if TYPE_CHECKING:
    from fastbilevel.network.survey_winds import SurveyWinds
    from fastbilevel.survey.survey import Survey

# Few enough for the running maxima to stay in the cache.
_BLOCK_CELLS = 1 << 16
_USUAL_SHARE = 0.1  # of the time; a fence of sensors is downwind of a place for a few tenths of it


def coverage(
    plumes: "PlumesLike | Survey",
    threshold: ThresholdLike | Readings | None = None,
    *,
    detections: int = 1,
    share: float | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
) -> NDArray[np.float64]:
    """Map the least rate that the network would detect from each cell.

    That is the `detections`-th least of ``threshold[i] / plume[i]`` over the sensors.

    Parameters
    ----------
    plumes
        As for `reconstruct`. Plumes with components are refused. Or a `Survey`, whose sensors are
        judged under its winds, on the cells of its `plumes()`.
    threshold : float, one per sensor, mapping by name, or Readings
        The detection limits. A mapping or `Readings` also picks the sensors; `Readings` must
        state every limit, and gives its units to the rate. For a survey they are in g/m3, and by
        default each sensor's median threshold.
    detections : int
        How many sensors must reach their limit. Locating a source takes about four.
    share : float, optional
        For a survey: in what share of its periods the rate must be detected; by default 0.1. With
        it, ``survey.plumes(x=, y=, z=)`` stands for the survey on those cells.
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
    rule = DetectionRule(detections, mask, ground, bounds, source_diameter)
    winds = None
    if share is not None or is_survey(plumes):
        winds = winds_of_survey(plumes, own_only=True)
    if winds is None:
        if share is not None:
            raise InputError("share is of a survey's time, and these are not a survey's plumes")
        problems = [rule.problem(plumes, threshold)]
        rates = _least_rates(problems[0], detections)
    else:
        share = _USUAL_SHARE if share is None else share
        if not (isinstance(share, Real) and 0 < share <= 1):
            raise InputError(f"share must be above 0 and at most 1, not {share!r}")
        limits = winds.limits if threshold is None else threshold
        problems = [rule.problem(each, limits) for each in winds.plumes]
        maps = np.array([_least_rates(each, detections).astype(np.float32) for each in problems])
        rates = np.quantile(maps, share, axis=0, weights=winds.frequencies, method="inverted_cdf")
    for note in problems[0].selection.notes:
        warn(note)
    return np.asarray(rates, np.float64)


def winds_of_survey(
    given: Any, places: Any = None, *, own_only: bool = False
) -> "SurveyWinds | None":
    """The winds of a survey or of a survey's plumes; None for anything else."""
    survey = given if is_survey(given) else getattr(given, "_survey", None)
    if survey is None:
        return None
    from fastbilevel.network.survey_winds import survey_winds

    return survey_winds(survey, survey.plumes() if given is survey else given, places, own_only)


def _least_rates(problem: Problem, detections: int) -> NDArray[np.float64]:
    """The map for one set of plumes, in the shape of their grid."""
    rates = np.full(problem.plumes.grid.shape, np.nan)
    extremes = Extremes(problem.sensors)
    for block in blocks(problem, "coverage", 32 * _BLOCK_CELLS):
        extremes.add_block(block)
        least = np.empty(block.size)
        for first in range(0, block.size, _BLOCK_CELLS):
            part = block.values[:, block.start : block.stop][:, first : first + _BLOCK_CELLS]
            signal = _ranked_signal(
                [part[row] for row in block.rows], problem.thresholds, detections
            )
            with np.errstate(divide="ignore", over="ignore"):
                least[first : first + _BLOCK_CELLS] = problem.rate_scale / signal
        if block.allowed.size:
            least[~block.allowed] = np.nan
        rates[block.box] = least.reshape(box_shape(block.box))
    warn_of_undershoot(problem, extremes)
    return rates


def _ranked_signal(
    plumes: list[NDArray[Any]], limits: NDArray[np.float64], rank: int
) -> NDArray[np.float64]:
    """In each cell, the `rank`-th greatest plume value over its limit; NaN if it is solid."""
    greatest = np.zeros((rank, len(plumes[0])))
    for plume, limit in zip(plumes, limits, strict=True):
        signal = np.where(plume == FILL_VALUE, np.nan, plume / limit)
        for row in greatest[:-1]:
            lesser = np.minimum(row, signal)
            np.maximum(row, signal, out=row)
            signal = lesser
        np.maximum(greatest[-1], signal, out=greatest[-1])
    return greatest[-1] + 0.0  # a plume's -0.0 must not turn the rate's infinity negative

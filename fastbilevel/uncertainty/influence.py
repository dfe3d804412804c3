"""How much the answer rests on each sensor."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastbilevel.errors import InputError, InputWarning, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.earth import METRES_A_DEGREE, nearest_turn, parallel_scale, without_seam
from fastbilevel.inputs.grid import Grid, in_degrees, is_longitude, mesh_axis
from fastbilevel.inputs.lazy import Box, box_shape, within
from fastbilevel.inputs.readings import ReadingsLike
from fastbilevel.io.plumes.coerce import PlumesLike
from fastbilevel.problem.error_model import detection_limits
from fastbilevel.problem.pose import Problem, ThresholdLike, non_negative, pose
from fastbilevel.problem.selection import Bounds, Ground, MaskLike
from fastbilevel.progress import progress
from fastbilevel.search.formatting import jsonable, location_text, with_notes
from fastbilevel.search.reconstruct import locate
from fastbilevel.search.reconstruction import Reconstruction

_REPORTED = ("sensors", "shifts", "locations", "rates", "misfits", "far", "flagged", "notes")
# A shift is far beyond this share of the distance to the sensors that detect the gas, or, where
# they have no positions, of the searched region's diagonal.
_SHARE_OF_RANGE = 0.25
_SHARE_OF_DIAGONAL = 0.1
_MOST_PRINTED = 16


class _Answer(NamedTuple):
    """A whole `Reconstruction` for each sensor would take memory as the square of their count."""

    cell: tuple[int, ...]
    rate: float
    misfit: float


@dataclass(frozen=True, eq=False, repr=False)
class SensorInfluence:
    """The answer without each sensor in turn.

    Attributes
    ----------
    sensors : tuple of str
    shifts : ndarray
        How far the source moves without each: in the coordinates' units, in metres where they
        are degrees, in cells where there are none. Infinite if no answer is left.
    locations, rates, misfits
        The answer without each; None and NaN if there is none.
    far : float
        The shift above which a sensor is flagged.
    flagged : tuple of str
        The sensors whose removal moves the source far, the farthest first.
    notes : tuple of str
        What to do about them.
    """

    sensors: tuple[str, ...]
    shifts: Floats
    locations: tuple[dict[str, Any] | None, ...]
    rates: Floats
    misfits: Floats
    far: float
    flagged: tuple[str, ...]
    notes: tuple[str, ...]
    _best: Reconstruction = field(kw_only=True)
    _indices: tuple[tuple[int, ...] | None, ...] = field(kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values that `json.dumps` accepts."""
        return {name: jsonable(getattr(self, name)) for name in _REPORTED}

    def __repr__(self) -> str:
        best = self._best
        order = np.argsort(-self.shifts, kind="stable")
        width = max(len("without"), *(len(self.sensors[k]) for k in order[:_MOST_PRINTED]))

        def line(
            name: str, shift: float, rate: float, misfit: float, index: Any, location: Any
        ) -> str:
            if index is None:
                return f"{name:<{width}}  {'-':>9}* no answer is left"
            flag = "*" if name in self.flagged else " "
            numbers = f"{shift:>9.3g}{flag} {rate:>10.4g} {misfit:>10.4g}"
            return f"{name:<{width}}  {numbers}  {location_text(location) or f'cell {index}'}"

        lines = [
            f"{'without':<{width}}  {'shift':>9}  {'rate':>10} {'misfit':>10}  location",
            line("(none)", 0.0, best.rate, best.misfit, best.index, best.location),
            *(
                line(
                    self.sensors[k],
                    self.shifts[k],
                    self.rates[k],
                    self.misfits[k],
                    self._indices[k],
                    self.locations[k],
                )
                for k in order[:_MOST_PRINTED]
            ),
        ]
        if len(rest := order[_MOST_PRINTED:]):
            lines.append(f"and {len(rest)} more, with shifts up to {self.shifts[rest[0]]:.3g}")
        return with_notes(lines, self.notes)


def sensor_influence(
    plumes: PlumesLike,
    readings: ReadingsLike,
    *,
    far: float | None = None,
    weight: str = "smooth",
    threshold: ThresholdLike | None = None,
    penalty: float | None = None,
    mask: MaskLike | None = None,
    ground: Ground = False,
    bounds: Bounds | None = None,
    source_diameter: float | None = None,
    leader: str = "linear",
) -> SensorInfluence:
    """Reconstruct without each sensor in turn, and flag those whose removal moves the source far.

    Parameters
    ----------
    plumes, readings
        As for `reconstruct`. It runs once per sensor, so pass a `PlumeIndex` if there are many.
    far : float, optional
        The shift to flag, in the coordinates' units (metres for degrees). By default a quarter of
        the median distance from the source to the sensors that detect it, or without their
        positions a tenth of the searched region's diagonal; and never a step to the next cell.
    weight, threshold, penalty, mask, ground, bounds, source_diameter, leader
        As for `reconstruct`.

    Returns
    -------
    SensorInfluence

    Notes
    -----
    This is a jackknife: with x the best place, and x_i the best place without sensor i, that
    sensor's shift is ``|x_i - x|``. A default threshold and penalty are chosen afresh each time.
    The threshold is never raised to stop a runaway rate, which would hide the sensor behind it.

    Examples
    --------
    >>> influence = fb.sensor_influence(*fb.demo_data(), ground=True)
    >>> influence.sensors[influence.shifts.argmax()], influence.flagged
    ('A2', ())
    """
    problem = pose(
        plumes,
        readings,
        weight=weight,
        threshold=threshold,
        mask=mask,
        ground=ground,
        bounds=bounds,
        source_diameter=source_diameter,
    )
    far = None if far is None else non_negative(far, "far")
    # A threshold that rose to stop a runaway rate would hide the sensor that causes it.
    fixed = replace(problem, adjustable=False)
    best = locate(fixed, penalty, leader)
    grid = problem.plumes.grid
    answers = []
    with progress(len(problem.sensors), "leaving out", "sensor") as advance:
        for k in range(len(problem.sensors)):
            answers.append(_answer(problem.without(k), penalty, leader))
            advance(1)

    origin = _point(grid, best.index)
    shifts = np.array(
        [_distances(grid, origin, _point(grid, a.cell)) if a else math.inf for a in answers]
    )
    far = _default_far(problem, best.index) if far is None else far
    flagged = [problem.sensors[k] for k in np.argsort(-shifts, kind="stable") if shifts[k] > far]
    misfits = np.array([a.misfit if a else math.nan for a in answers])
    return SensorInfluence(
        problem.sensors,
        shifts,
        tuple(grid.location(a.cell) if a else None for a in answers),
        np.array([a.rate if a else math.nan for a in answers]),
        misfits,
        far,
        tuple(flagged),
        (*_notes(flagged, far), *problem.notes),
        _best=best,
        _indices=tuple(a.cell if a else None for a in answers),
    )


def _answer(problem: Problem, penalty: float | None, leader: str) -> _Answer | None:
    """None if the other sensors locate nothing. The full problem has given the warnings."""
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            answer = locate(problem, penalty, leader, guard=False)
    except InputError:
        return None
    return _Answer(answer.index, answer.rate, answer.misfit) if answer.rate > 0 else None


def _notes(flagged: list[str], far: float) -> tuple[str, ...]:
    if not flagged:
        return ()
    return (
        f"the source moves by more than {far:.3g} without sensor "
        f"{join_names(flagged)}: if the misfit "
        "falls sharply too, check that sensor; otherwise the answer rests on too few, so add some",
    )


def _roles(grid: Grid) -> list[str]:
    return [role for role in "xyz" if grid.spatial(role)]


def _point(grid: Grid, index: tuple[int, ...]) -> Floats:
    """The cell's centre, or its index where the grid has no coordinates in space."""
    location = grid.location(index)
    return np.array([location[str(grid.name_of(role))] for role in _roles(grid)] or index, float)


def _distances(grid: Grid, origin: Floats, points: Floats) -> Any:
    offsets = points - origin
    roles = _roles(grid)
    for k, role in enumerate(roles):
        name = str(grid.name_of(role))
        if in_degrees(name, grid.coordinates[name]):
            latitude = origin[roles.index("y")] if role == "x" and "y" in roles else 0.0
            turned = nearest_turn(offsets[..., k], 0)
            offsets[..., k] = turned * METRES_A_DEGREE * parallel_scale(latitude)
    return np.linalg.norm(offsets, axis=-1)


def _span(grid: Grid, role: str, box: Box) -> float:
    name = str(grid.name_of(role))
    values = within(grid.coordinates[name].values, box)
    return float(
        np.ptp(without_seam(values) if is_longitude(name, grid.coordinates[name]) else values)
    )


def _default_far(problem: Problem, index: tuple[int, ...]) -> float:
    grid = problem.plumes.grid
    box = problem.selection.box
    origin = _point(grid, index)
    roles = _roles(grid)
    ranges = np.empty(0)
    if problem.positions is not None and roles:
        detecting = problem.positions[problem.observed >= detection_limits(problem)]
        ranges = _distances(grid, origin, detecting[:, ["xyz".index(role) for role in roles]])
    if np.isfinite(ranges).any():
        far = _SHARE_OF_RANGE * np.nanmedian(ranges)
    else:
        diagonal = np.array([_span(grid, role, box) for role in roles] or box_shape(box), float)
        far = _distances(grid, origin, origin + _SHARE_OF_DIAGONAL * diagonal)
    for step in () if mesh_axis(grid) is not None else (-1, 1):
        ends = zip(index, box, strict=True)
        corner = tuple(min(max(k + step, part.start), part.stop - 1) for k, part in ends)
        far = max(far, _distances(grid, origin, _point(grid, corner)))
    return float(far)

"""The first grid on which a survey is searched. Its cells are split where the source may be."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.problem.selection import Bounds

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

_CELLS_IN_PLAN, _LAYERS = 2000, 5
# Sensors stand at about the height of what they watch: sources are sought up to twice theirs.
_HEADROOM = 2.0
_DEGREES = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}


def first_grid(survey: "Survey", ground: bool, bounds: Bounds | None) -> Plumes:
    """Cells that fill the `bounds`, which may reach beyond the ground round the sensors."""
    layout = survey.layout
    top = _HEADROOM * float(np.median([layout.starts[:, 2], layout.ends[:, 2]]))
    usual = {**layout.extent, "z": (0.0, 0.0 if ground else max(top, 1.0))}
    limits = usual | {
        axis: _closed(axis, given, usual[axis])
        for axis, given in _in_metres(survey, bounds).items()
    }
    (west, east), (south, north), (low, high) = (limits[axis] for axis in "xyz")
    low = max(low, 0.0)
    longest = max(east - west, north - south)
    step = max(((east - west) * (north - south) / _CELLS_IN_PLAN) ** 0.5, longest / 200) or 1.0
    return survey.plumes(
        x=_centres(west, east, round((east - west) / step)),
        y=_centres(south, north, round((north - south) / step)),
        z=low if ground else _centres(low, high, _LAYERS),
    )


def _centres(low: float, high: float, count: int) -> Floats:
    count = max(count, 2) if high > low else 1
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _in_metres(survey: "Survey", bounds: Any) -> dict[str, list[float | None]]:
    origin, found = survey.layout.origin, {}
    if not hasattr(bounds or {}, "items"):
        raise InputError("bounds must map a coordinate to (least, greatest), as in {'x': (0, 5)}")
    for name, limits in (bounds or {}).items():
        known = ["x", "y", "z", *(_DEGREES if origin else ())]
        if name not in known:
            raise InputError(f"bounds name {name!r}, but the survey has {join_names(known)}")
        try:
            least, greatest = (None if end is None else float(end) for end in limits)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"bounds of {name} must be (least, greatest), not {limits!r}"
            ) from error
        ends = [None if end is None or np.isinf(end) else end for end in (least, greatest)]
        if origin and name in _DEGREES:
            k = "xy".index(_DEGREES[name])
            ends = [end if end is None else float(origin.to_metres(end, end)[k]) for end in ends]
        found[_DEGREES.get(name, name)] = ends
    return found


def _closed(
    axis: str, given: list[float | None], usual: tuple[float, float]
) -> tuple[float, float]:
    """An open end is the usual one, or further out if the other end lies beyond that."""
    least, greatest, span = *given, usual[1] - usual[0]
    if least is None:
        least = usual[0] if greatest is None or greatest >= usual[0] else greatest - span
    if greatest is None:
        greatest = usual[1] if least <= usual[1] else least + span
    if not least <= greatest:
        raise InputError(f"bounds of {axis} must be (least, greatest), not {tuple(given)}")
    return least, greatest

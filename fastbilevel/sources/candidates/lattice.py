"""The boxes in which a survey is searched: fine among the sensors, coarser beyond and above."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.selection import Bounds
from fastbilevel.sources.candidates.boxes import Boxes, joined

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

Span = tuple[float, float]

_CELLS_IN_PLAN = 1200
_LAYERS = 5
# Sensors stand at about the height of what they watch, so most sources are below twice theirs.
_HEADROOM = 2.0
# The tops of the layers above that, and the widths of the rings round the usual ground, as factors.
_UPPER_LAYERS = (1, 2, 4, 8)
_RINGS = (3, 9)
_COARSER = 3  # times fewer cells in an upper layer or a ring
_WIDEST = 10e3  # m; one wind carries a plume no further
_HIGHEST = 200.0  # m; the surface layer is no deeper
_DEGREES = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}


@dataclass(frozen=True)
class Lattice:
    """The usual ground and heights in m, and the limits to which a search may follow a source."""

    usual: dict[str, Span]
    limits: dict[str, Span]

    @classmethod
    def of(cls, survey: "Survey", ground: bool, bounds: Bounds | None) -> "Lattice":
        """`bounds` may reach beyond the ground round the sensors. The search ends at them."""
        readings = survey.readings
        top = _HEADROOM * float(np.median([readings.positions[:, 2], readings.ends[:, 2]]))
        usual = {**survey.layout.extent, "z": (0.0, 0.0 if ground else max(top, 1.0))}
        given = _in_metres(survey, bounds)
        usual |= {axis: _closed(axis, ends, usual[axis]) for axis, ends in given.items()}
        low, high = (max(end, 0.0) for end in usual["z"])
        usual["z"] = (low, low if ground else high)
        limits = {axis: _widened(usual[axis], _RINGS[-1]) for axis in "xy"}
        limits["z"] = (low, low if ground else max(min(_UPPER_LAYERS[-1] * high, _HIGHEST), high))
        for axis, ends in given.items():
            pairs = zip(ends, usual[axis], limits[axis], strict=True)
            least, greatest = (far if end is None else near for end, near, far in pairs)
            limits[axis] = (least, greatest)
        return cls(usual, limits)

    def axes(self, cells: float = _CELLS_IN_PLAN) -> dict[str, Floats]:
        """The centres of about so many cells of the usual ground, at a middling height."""
        x, y = (_middles(faces) for faces in _faces(self.usual, cells))
        return {"x": x, "y": y, "z": np.array([np.interp(1 / 3, (0, 1), self.usual["z"])])}

    def boxes(self, cells: float = _CELLS_IN_PLAN, thin: bool = False) -> Boxes:
        """Layer by layer, with about so many `cells` in a low layer of the usual ground.

        A `thin` lattice has one low layer, and one high layer over the usual ground.
        """
        low, high = self.usual["z"]
        lower = list(pairwise(np.linspace(low, high, _LAYERS + 1 if high > low else 2)))
        upper = list(
            pairwise(np.unique(np.minimum(np.multiply(_UPPER_LAYERS, high), self.limits["z"][1])))
        )
        fine = _plan(self.usual, cells)
        coarse = [_plan(self.usual, cells / _COARSER)]
        inner: dict[str, Any] = self.usual
        for factor in _RINGS:
            outer = {a: np.clip(_widened(self.usual[a], factor), *self.limits[a]) for a in "xy"}
            coarse += _ring(inner, outer, cells / _COARSER)
            inner = outer
        layers = [(fine, layer) for layer in ([(low, high)] if thin else lower)]
        layers += [(plan, (low, high)) for plan in coarse[1:]]
        high_layers = [(plan, layer) for layer in upper for plan in coarse]
        layers += high_layers[:1] if thin else high_layers
        return joined([_layer(plan, *heights) for plan, heights in layers])


def _widened(span: Span, factor: float) -> Span:
    middle = (span[0] + span[1]) / 2
    half = span[1] - middle
    half = max(min(factor * half, _WIDEST / 2), half)
    return middle - half, middle + half


def _faces(spans: dict[str, Any], cells: float) -> list[Floats]:
    """Along x and y, of about so many square cells."""
    width, depth = (spans[axis][1] - spans[axis][0] for axis in "xy")
    step = max((width * depth / cells) ** 0.5, max(width, depth) / 200) or 1.0
    counts = (max(round(side / step), 2) if side else 1 for side in (width, depth))
    return [
        np.linspace(spans[axis][0], spans[axis][1], count + 1)
        for axis, count in zip("xy", counts, strict=True)
    ]


def _middles(faces: Floats) -> Floats:
    return (faces[1:] + faces[:-1]) / 2


def _plan(spans: dict[str, Any], cells: float) -> Floats:
    """Rows of x, y and the half widths along each."""
    x, y = _faces(spans, cells)
    centres = np.stack(np.meshgrid(_middles(x), _middles(y)), axis=-1).reshape(-1, 2)
    return np.hstack([centres, np.tile([(x[1] - x[0]) / 2, (y[1] - y[0]) / 2], (len(centres), 1))])


def _ring(inner: dict[str, Any], outer: dict[str, Any], cells: float) -> list[Floats]:
    """The plans of the four strips between two rectangles."""
    strips = [
        {"x": outer["x"], "y": (outer["y"][0], inner["y"][0])},
        {"x": outer["x"], "y": (inner["y"][1], outer["y"][1])},
        {"x": (outer["x"][0], inner["x"][0]), "y": inner["y"]},
        {"x": (inner["x"][1], outer["x"][1]), "y": inner["y"]},
    ]
    whole = np.ptp(outer["x"]) * np.ptp(outer["y"])
    areas = [np.ptp(strip["x"]) * np.ptp(strip["y"]) for strip in strips]
    return [
        _plan(s, cells * a / whole) for s, a in zip(strips, areas, strict=True) if a > 1e-6 * whole
    ]


def _layer(plan: Floats, low: float, high: float) -> Boxes:
    centres = np.column_stack([plan[:, :2], np.full(len(plan), (low + high) / 2)])
    halves = np.column_stack([plan[:, 2:], np.full(len(plan), (high - low) / 2)])
    return Boxes.at(0, centres, halves, np.where(halves > 0, 2 * halves, 1.0).prod(axis=1))


def _in_metres(survey: "Survey", bounds: Any) -> dict[str, list[float | None]]:
    origin = survey.layout.origin
    found = {}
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
    least, greatest = given
    span = usual[1] - usual[0]
    if least is None:
        least = usual[0] if greatest is None or greatest >= usual[0] else greatest - span
    if greatest is None:
        greatest = usual[1] if least <= usual[1] else least + span
    if not least <= greatest:
        raise InputError(f"bounds of {axis} must be (least, greatest), not {tuple(given)}")
    return least, greatest

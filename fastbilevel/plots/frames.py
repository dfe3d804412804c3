"""The marks on a reconstruction's views, and a frame round all that matters to the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots.base_map import stretch_of
from fastbilevel.plots.pixel_axes import PixelAxis
from fastbilevel.plots.views import View
from fastbilevel.search.reconstruction import Reconstruction

Range = tuple[float, float]

_MARGIN = 0.09
_LEAST_PIXELS = 8
_SMALL_REGION = 0.08
# A plan's height over its width is kept within these, as far as the grid allows.
_PLAN_SHAPES = (0.48, 0.8)
_LEAST_SIDE_SHAPE = 0.2


@dataclass(frozen=True, eq=False)
class Marks:
    """Each method gives positions along one pixel axis, NaN where they are not known."""

    best: Reconstruction
    places: Sequence[tuple[int, ...]]
    truth: Mapping[str, Any]

    def estimate(self, pixel_axis: PixelAxis) -> Floats:
        return np.array([pixel_axis.of_cell(self.best.index)])

    def candidates(self, pixel_axis: PixelAxis) -> Floats:
        return np.array([pixel_axis.of_cell(index) for index in self.places])

    def sensors(self, pixel_axis: PixelAxis) -> Floats:
        positions = self.best.problem.positions
        role = pixel_axis.coordinate.role
        if positions is None or role is None:
            return np.full(len(self.best.sensors), np.nan)
        return pixel_axis.placed(positions[:, "xyz".index(role)])

    def source(self, pixel_axis: PixelAxis) -> Floats:
        by_role = self.truth.get(pixel_axis.coordinate.role or pixel_axis.name, np.nan)
        return pixel_axis.placed([self.truth.get(pixel_axis.name, by_role)])


def frames_of(views: Mapping[str, View], marks: Marks, good: float) -> dict[PixelAxis, Range]:
    """A range on each pixel axis that holds the marks, the region and every misfit up to `good`."""
    wanted: dict[PixelAxis, list[float]] = {}
    for view in views.values():
        shown = view.region | (view.misfit <= good) | (view.up is None)
        for pixel_axis, axis in ((view.across, 0), (view.up, 1)):
            if pixel_axis is not None:
                held = np.flatnonzero(shown.any(axis=axis))
                wanted.setdefault(pixel_axis, _marked(pixel_axis, marks))
                wanted[pixel_axis] += [
                    *pixel_axis.edges[held[:1]],
                    *pixel_axis.edges[held[-1:] + 1],
                ]
    frames = {pixel_axis: _padded(pixel_axis, places) for pixel_axis, places in wanted.items()}
    plan, side = views.get("plan"), views.get("side")
    if plan is not None and plan.up is not None:
        shape = shape_of(plan, frames)
        _widen(frames, plan.up, _PLAN_SHAPES[0] / shape)
        _widen(frames, plan.across, shape / _PLAN_SHAPES[1])
    if side is not None and side.up is not None:
        low, high = frames[side.up]
        floor = side.up.edges[-1 if side.up.coordinate.down else 0]
        frames[side.up] = min(low, floor), max(high, floor)
        if side.up.coordinate.units == side.across.coordinate.units:
            _widen(frames, side.up, _LEAST_SIDE_SHAPE / shape_of(side, frames))
    return frames


def close_up_of(
    view: View, marks: Marks, frames: Mapping[PixelAxis, Range]
) -> dict[PixelAxis, Range]:
    """Ranges round a region so small that the estimate's mark would hide it; else none."""
    if view.up is None or not view.region.any():
        return {}
    middles = {}
    share = 0.0
    for pixel_axis, axis in ((view.across, 0), (view.up, 1)):
        held = np.flatnonzero(view.region.any(axis=axis))
        ends = pixel_axis.edges[[max(held[0] - 1, 0), min(held[-1] + 2, pixel_axis.size)]]
        places = np.r_[ends, marks.estimate(pixel_axis)]
        middles[pixel_axis] = (places.min() + places.max()) / 2
        share = max(share, np.ptp(places) / np.ptp(frames[pixel_axis]))
    if share > _SMALL_REGION:
        return {}
    halves = {pixel_axis: share * np.ptp(frames[pixel_axis]) for pixel_axis in middles}
    return {
        pixel_axis: (at - halves[pixel_axis], at + halves[pixel_axis])
        for pixel_axis, at in middles.items()
    }


def shape_of(view: View, frames: Mapping[PixelAxis, Range]) -> float:
    """A view's height over its width, when drawn to scale."""
    if view.up is None:
        return _PLAN_SHAPES[0]
    stretch = stretch_of(view, sum(frames[view.up]) / 2)
    return float(np.ptp(frames[view.up]) / np.ptp(frames[view.across])) * stretch


def _marked(pixel_axis: PixelAxis, marks: Marks) -> list[float]:
    """Sensors far outside the grid would shrink it to a dot, so they are left out."""
    low, high = pixel_axis.edges[[0, -1]]
    sensors = marks.sensors(pixel_axis)
    near = sensors[(sensors >= 2 * low - high) & (sensors <= 2 * high - low)]
    places = np.r_[
        marks.estimate(pixel_axis), marks.candidates(pixel_axis), marks.source(pixel_axis), near
    ]
    pixel = int(np.searchsorted(pixel_axis.edges, places[0]))
    around = pixel_axis.edges[max(pixel - _LEAST_PIXELS, 0) : pixel + _LEAST_PIXELS][[0, -1]]
    return [*places[np.isfinite(places)], *around]


def _padded(pixel_axis: PixelAxis, places: list[float]) -> Range:
    """The margin stops at the end of the grid, unless a mark lies beyond it."""
    low, high = min(places), max(places)
    first, last = pixel_axis.edges[[0, -1]]
    margin = _MARGIN * (high - low)
    return (
        max(low - margin, first if low >= first else -np.inf),
        min(high + margin, last if high <= last else np.inf),
    )


def _widen(frames: dict[PixelAxis, Range], pixel_axis: PixelAxis, factor: float) -> None:
    """Grow a range about its middle, within the grid."""
    if factor > 1:
        low, high = frames[pixel_axis]
        first, last = min(pixel_axis.edges[0], low), max(pixel_axis.edges[-1], high)
        width = min((high - low) * factor, last - first)
        start = min(max((low + high - width) / 2, first), last - width)
        frames[pixel_axis] = start, start + width

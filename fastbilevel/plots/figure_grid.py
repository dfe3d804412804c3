"""Where the panels stand: the maps on the left, drawn to scale, and two curves on the right."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastbilevel.errors import InputError, join_names

PANELS = ("plan", "side", "rate", "readings")

# All in inches. An automatic layout cannot keep panels of fixed shapes aligned.
_MAP_WIDTH, _CURVE_WIDTH, _BAR_WIDTH = 5.9, 2.35, 0.12
_HEIGHTS = (3.9, 6.0)
_LEFT, _RIGHT, _TOP, _BOTTOM = 0.7, 0.2, 0.7, 0.85
_ROW_GAP, _BAR_GAP, _COLUMN_GAP, _LONG_TICKS = 0.72, 0.12, 1.5, 0.3


def own_axes(
    shapes: Mapping[str, float], long_ticks: bool, on_screen: bool
) -> tuple[dict[str, Axes], Axes]:
    """The panels of a new figure, and axes for the colour bar, from each map's height over width.

    A figure that is not `on_screen` is unknown to pyplot, and needs no display.
    """
    gaps, total = _ROW_GAP * (len(shapes) - 1), sum(shapes.values())
    width = min(_MAP_WIDTH, (_HEIGHTS[1] - gaps) / total)
    maps_height = width * total + gaps
    height = max(maps_height, _HEIGHTS[0])
    left = _LEFT + _LONG_TICKS * long_ticks + (_MAP_WIDTH - width) / 2
    curves_left = _LEFT + _LONG_TICKS * long_ticks + _MAP_WIDTH + _COLUMN_GAP
    size = curves_left + _CURVE_WIDTH + _RIGHT, _BOTTOM + height + _TOP
    if on_screen:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size)
    else:
        figure = Figure(figsize=size)
    figure.set_layout_engine("none")

    def add(name: str, x: float, top: float, wide: float, high: float) -> Axes:
        place = x / size[0], (top - high) / size[1], wide / size[0], high / size[1]
        return figure.add_axes(place, label=name)

    panels, top, maps_top = {}, _BOTTOM + height, _BOTTOM + (height + maps_height) / 2
    row_top = maps_top
    for name, shape in shapes.items():
        panels[name] = add(name, left, row_top, width, width * shape)
        row_top -= width * shape + _ROW_GAP
    curve = (height - _ROW_GAP) / 2
    panels["rate"] = add("rate", curves_left, top, _CURVE_WIDTH, curve)
    panels["readings"] = add("readings", curves_left, _BOTTOM + curve, _CURVE_WIDTH, curve)
    return panels, add("colour bar", left + width + _BAR_GAP, maps_top, _BAR_WIDTH, maps_height)


def named_axes(axes: Any) -> dict[str, Axes]:
    """The user's axes by panel."""
    if isinstance(axes, Mapping):
        named = dict(axes)
    else:
        listing = np.ravel(np.array(axes, dtype=object))
        named = dict(zip(PANELS, listing, strict=False)) if len(listing) <= len(PANELS) else {}
    if not named or not all(name in PANELS and isinstance(ax, Axes) for name, ax in named.items()):
        raise InputError(
            f"axes must be up to four Matplotlib axes, for {join_names(PANELS)} in this order, "
            "or a mapping from some of these names to axes"
        )
    return named

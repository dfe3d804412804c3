"""Sensor names beside their marks, placed so that they cover neither each other nor a mark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from fastbilevel.plots.style import INK, PLAIN, printable

MOST_NAMES = 30
_SIZE = 7.0
_MARK_RADIUS = 3.0
# From a mark to the middle of its name, in the order of preference.
_BESIDE = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
# A name off a corner could belong to a neighbour, so it stands back and a line ties it to its mark.
_CORNERS = np.array([(1, -1), (-1, 1), (1, 1), (-1, -1)])
_GAPS = ((7.0, 7.0), (0.0, 16.0))
_LINE = {"arrowstyle": "-", "color": INK, "lw": 0.4, "shrinkA": 0, "shrinkB": 1.5}


def write_names(ax: Axes, names: Sequence[str], places: NDArray[Any]) -> None:
    """Call this once the axes have their size and limits. A name with no room is left out."""
    if len(names) > MOST_NAMES:
        return
    ax.apply_aspect()
    to_points = 72 / ax.figure.dpi
    corners = ax.bbox.get_points() * to_points
    lines = [line for line in ax.lines if line.get_linestyle() == "None"]
    marks = np.concatenate([places, *(line.get_xydata() for line in lines)])
    centres = ax.transData.transform(marks) * to_points
    sizes = [np.full(np.size(line.get_xdata()), line.get_markersize()) for line in lines]
    radii = np.concatenate([np.zeros(len(places)), *sizes]).clip(2 * _MARK_RADIUS) / 2
    halves = np.column_stack([radii, radii])
    for name, place, centre in zip(map(printable, names), places, centres.copy(), strict=False):
        half = _SIZE * np.array([0.33 * len(name), 0.5])
        radius = halves[(centres == centre).all(axis=1)].max(initial=_MARK_RADIUS)
        beside = _BESIDE * (half + radius + 0.5)
        offsets = np.concatenate([beside, *(_CORNERS * (half + gap) for gap in _GAPS)])
        spots = centre + offsets
        covers = (np.abs(spots[:, None] - centres) < half + halves).all(axis=2).any(axis=1)
        fits = ((spots - half > corners[0]) & (spots + half < corners[1])).all(axis=1)
        free = np.flatnonzero(fits & ~covers)
        if free.size:
            k = free[0]
            centres = np.vstack([centres, spots[k]])
            halves = np.vstack([halves, half])
            ax.annotate(
                name,
                tuple(place),
                tuple(offsets[k]),
                textcoords="offset points",
                arrowprops=_LINE if k >= len(beside) else None,
                bbox={"pad": 0.5, "fc": "none", "lw": 0},
                ha="center",
                va="center_baseline",
                fontsize=_SIZE,
                color=INK,
                path_effects=[withStroke(linewidth=1.6, foreground="white", alpha=0.8)],
                zorder=6,
                in_layout=False,
                **PLAIN,
            )

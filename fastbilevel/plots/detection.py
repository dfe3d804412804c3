"""The least leak that is found: as a map, or site by site."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fastbilevel.inputs.plumes import Plumes
from fastbilevel.plots import style
from fastbilevel.plots.base_map import BaseMap
from fastbilevel.plots.projection import Projection, edges_between
from fastbilevel.plots.source_plan import SourcePlan, sensor_names
from fastbilevel.sources.detection import DetectionLimit

_BLIND = "#f3d9d0"
_COLOURS = matplotlib.colormaps[style.COLOUR_MAP].with_extremes(over=_BLIND)
_ENDLESS = 1e300
_RANGE = 1e3  # times the least rate: the greatest that has a colour of its own


def draw_limit(limit: DetectionLimit) -> Figure:
    by_site = limit._grid is None and limit.rate.ndim == 1
    height = max(5.0, 1.5 + 0.2 * len(limit.rate)) if by_site else 6.5
    figure = Figure(figsize=(10 if by_site else 7.5, height), layout="constrained")
    axes = figure.subplots(1, 2 if by_site else 1, squeeze=False)[0]
    scene = limit.scene
    plan = SourcePlan(axes[0], scene)
    plan.sensors([scene], sensor_names(scene), np.ones(len(scene.stations), bool))
    if by_site:
        plan.sites()
        plan.frame()
        _draw_bars(axes[1], limit)
    else:
        _draw_limit_map(plan.base, limit)
        plan.legend()
    title = limit._headline()
    style.add_headline(figure, title[0].upper() + title[1:])
    style.finish(figure)
    plan.base.write_names()
    return figure


def _draw_limit_map(base: BaseMap, limit: DetectionLimit) -> None:
    """Of a grid with several layers, the greatest rate above each place."""
    if limit._grid is None:
        image = limit.rate.to_numpy()
        x, y = (edges_between(line.to_numpy()) for line in (limit.rate.columns, limit.rate.index))
    else:
        cells = Plumes(np.zeros((1, *limit.rate.shape), np.float32), grid=limit._grid)
        view = Projection.from_above(cells)
        image = view.greatest(cells, limit.rate.clip(max=_ENDLESS))
        x, y = view.edges
    finite = image[image < _ENDLESS]
    least = finite.min() if len(finite) else 1.0
    greatest = np.clip(finite.max(initial=0), 2 * least, _RANGE * least)
    image = np.where(image >= _ENDLESS, 2 * greatest, image.clip(max=greatest))
    norm = LogNorm(least, greatest * (1 + 1e-9))
    mesh = base.ax.pcolormesh(x, y, image, cmap=_COLOURS, norm=norm, rasterized=True, zorder=0)
    if len(finite):
        is_cut = bool(finite.max() > greatest)
        label = style.with_units("least rate", limit.rate_units)
        if is_cut:
            label += ", or more at the top"
        bar = base.ax.figure.colorbar(mesh, ax=base.ax, shrink=0.8)
        bar.set_label(label, **style.PLAIN)
        style.label_decades(bar.ax.yaxis)
    if (image > greatest).any():
        base.legend["no leak is found so often"] = Patch(fc=_BLIND)
    rows, columns = np.nonzero(~np.isnan(image))
    corners = [(x[columns], y[rows]), (x[columns + 1], y[rows + 1])]
    base.frame(*(np.column_stack(corner) for corner in corners), margin=0)


def _draw_bars(ax: Axes, limit: DetectionLimit) -> None:
    rates = limit.rate.to_numpy()
    finite = np.isfinite(rates)
    rows = np.arange(len(rates))
    ax.barh(rows, np.where(finite, rates, 0), 0.6, color=style.CURVE)
    beside: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": 8}
    for row, rate, is_found in zip(rows, rates, finite, strict=True):
        text = f"{rate:.2g}" if is_found else "no leak is found so often"
        ax.annotate(text, (rate if is_found else 0, row), (3, 0), **beside)
    ax.set_yticks(rows, list(map(style.printable, limit.rate.index)), **style.PLAIN)
    ax.set(xlim=(0, 1.15 * (rates[finite].max(initial=0) or 1)), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel(style.with_units("least rate", limit.rate_units), **style.PLAIN)

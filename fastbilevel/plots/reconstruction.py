"""The picture of a reconstruction: four panels, on a figure of our own or on the user's axes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FixedLocator,
    FormatStrFormatter,
    LogLocator,
    NullFormatter,
    NullLocator,
)

from fastbilevel.errors import InputError, join_names
from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots import style
from fastbilevel.plots.base_map import BaseMap, Legend
from fastbilevel.plots.draw_view import (
    Marks,
    close_up_of,
    draw_close_up,
    draw_line,
    draw_view,
    drawn_shape,
    frames_of,
    misfit_scale,
    shape_of,
)
from fastbilevel.plots.name_placing import write_names
from fastbilevel.plots.views import views_of
from fastbilevel.rates.cell import Cell, Terms
from fastbilevel.search.formatting import location_text
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel.uncertainty.region_result import PlausibleRegion

_PANELS = ("plan", "side", "rate", "readings")

# In inches. An automatic layout cannot keep panels of fixed shapes aligned.
_MAP_WIDTH = 5.9
_CURVE_WIDTH = 2.35
_BAR_WIDTH = 0.12
_HEIGHTS = (3.9, 6.0)
_LEFT = 0.7
_RIGHT = 0.2
_TOP = 0.7
_BOTTOM = 0.85
_ROW_GAP = 0.72
_BAR_GAP = 0.12
_COLUMN_GAP = 1.5
_LONG_TICKS = 0.3

_TITLES = {
    "plan": "Plan view",
    "side": "Side view",
    "rate": "Misfit at the best cell",
    "readings": "Readings",
}
# Without a region, the maps show all fits that lie in this share of the colour scale.
_GOOD_SHARE = 0.25

_CURVE_POINTS = 300
_RATE_MARGIN = 30.0
# How far from the best rate the curve follows a sensor's own best rate.
_FARTHEST = 1e3
_READING_DECADES = 8


@dataclass
class _SharedParts:
    """What the panels leave for the parts that they share."""

    legend: Legend = field(default_factory=dict)
    images: dict[Axes, Any] = field(default_factory=dict)
    maps: list[BaseMap] = field(default_factory=list)
    readings: tuple[Axes, Floats] | None = None


class ReconstructionPicture:
    """All that is to be drawn. Building it reads the plumes; `axes` limits it to some panels."""

    def __init__(
        self,
        best: Reconstruction,
        region: PlausibleRegion | None,
        source: Mapping[str, float] | None,
        axes: Any,
    ) -> None:
        if region is not None:
            _check_region(region, best)
        truth = _checked_source(source, best)
        self._best = best
        self._region = region
        self._given = None if axes is None else _named_axes(axes)
        self._views = views_of(best, region, self._given or _PANELS)
        places = [] if region is None else [c.index for c in region.candidates]
        self._marks = Marks(best, places if len(places) > 1 else [], truth)
        good = float(misfit_scale(best).inverse(_GOOD_SHARE)) if region is None else 0.0
        self._frames = frames_of(self._views, self._marks, good)

    def draw(self, on_screen: bool) -> Figure:
        if self._given is not None:
            return self._on_given_axes(self._given)
        return self._on_own_figure(on_screen)

    def _on_own_figure(self, on_screen: bool) -> Figure:
        shapes = {name: drawn_shape(name, view, self._frames) for name, view in self._views.items()}
        long_ticks = bool(np.abs(list(self._frames.values())).max() >= 1e4)
        panels, bar = _own_axes(shapes, long_ticks, on_screen)
        figure = bar.figure.figure
        drawn = self._draw_panels(panels)
        for letter, (name, ax) in zip("abcd", panels.items(), strict=False):
            ax.set_title(f"({letter}) {self._title(name)}", loc="left")
        if drawn.images:
            _add_colour_bar(drawn, cax=bar)
        else:
            bar.remove()
        headline = _headline(self._best)
        size = min(11, 120 * figure.get_figwidth() / len(headline))
        figure.suptitle(headline, x=0.01, y=0.985, ha="left", fontsize=size, **style.PLAIN)
        _add_legend(figure, drawn, **style.LEGEND, loc="lower center", ncols=8, columnspacing=1.3)
        style.finish(figure)
        self._write_names(drawn)
        return figure

    def _on_given_axes(self, panels: dict[str, Axes]) -> Figure:
        drawn = self._draw_panels(panels)
        for name in panels.keys() & ({"plan", "side"} - self._views.keys()):
            panels[name].set_axis_off()
        if drawn.images:
            first = next(iter(drawn.images))
            _add_colour_bar(drawn, ax=[ax for ax in drawn.images if ax.figure is first.figure])
        host = next((panels[name] for name in self._views), panels.get("rate"))
        _add_legend(host, drawn, loc="upper right", fontsize="x-small")
        self._write_names(drawn)
        return next(iter(panels.values())).figure.figure

    def _draw_panels(self, panels: Mapping[str, Axes]) -> _SharedParts:
        best = self._best
        region = self._region
        marks = self._marks
        drawn = _SharedParts()
        level = "" if region is None else f"{100 * region.level:g}%"
        for name, view in self._views.items():
            ax = panels[name]
            if view.up is None:
                drawn.legend |= draw_line(ax, view, marks, self._frames, level)
                continue
            base, drawn.images[ax] = draw_view(ax, name, view, marks, self._frames, level)
            drawn.legend |= base.legend
            drawn.maps.append(base)
            if name == "plan" and (detail := close_up_of(view, marks, self._frames)):
                draw_close_up(ax, view, marks, detail)
        if "rate" in panels:
            interval = None if region is None else region.rate_interval
            ceiling = float(misfit_scale(best).inverse(1.0))
            drawn.legend |= _draw_rate(panels["rate"], best, interval, level, ceiling)
        if "readings" in panels:
            drawn.readings = panels["readings"], _draw_readings(panels["readings"], best)
        return drawn

    def _write_names(self, drawn: _SharedParts) -> None:
        for base in drawn.maps:
            base.write_names()
        if drawn.readings is not None:
            ax, places = drawn.readings
            write_names(ax, self._best.sensors, places)

    def _title(self, name: str) -> str:
        view = self._views.get(name)
        if view is None:
            return _TITLES[name]
        if view.up is None:
            return "Misfit along the grid"
        stretch = drawn_shape(name, view, self._frames) / shape_of(view, self._frames)
        title = _TITLES[name]
        floor = self._best.problem.selection.floor
        if name == "side" and floor is not None:
            title += ", searched on the ground" + (" and roofs" if floor.surfaces else "")
        return title + ("" if 0.99 < stretch < 1.01 else ", not to scale")


def _add_colour_bar(drawn: _SharedParts, **place: Any) -> None:
    ax, image = next(iter(drawn.images.items()))
    bar = ax.figure.colorbar(image, label="least misfit along the line of sight", **place)
    wide = image.norm.vmax > 20 * image.norm.vmin
    bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if wide else (1, 2, 3, 5)))
    bar.ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _add_legend(owner: Any, drawn: _SharedParts, **look: Any) -> None:
    if drawn.legend:
        owner.legend(list(drawn.legend.values()), list(drawn.legend), handletextpad=0.5, **look)


def _headline(best: Reconstruction) -> str:
    grid = best.problem.plumes.grid
    place = ", ".join(
        style.printable(location_text({name: value}, grid, digits=5))
        for name, value in best.location.items()
    )
    rate = style.printable(f"{best.rate:.3g} {best.rate_units or ''}".rstrip())
    if best.problem.totals and best.total_rate is not None and best.total_units:
        rate += style.printable(f", in all {best.total_rate:.3g} {best.total_units}")
    return f"Estimate: {place or f'cell {best.index}'}; rate {rate}"


def _own_axes(
    shapes: Mapping[str, float], long_ticks: bool, on_screen: bool
) -> tuple[dict[str, Axes], Axes]:
    """The panels of a new figure, and axes for the colour bar, from each map's height over width.

    A figure that is not `on_screen` is unknown to pyplot, and needs no display.
    """
    gaps = _ROW_GAP * (len(shapes) - 1)
    total = sum(shapes.values())
    width = min(_MAP_WIDTH, (_HEIGHTS[1] - gaps) / total)
    maps_height = width * total + gaps
    height = max(maps_height, _HEIGHTS[0])
    margin = _LEFT + _LONG_TICKS if long_ticks else _LEFT
    left = margin + (_MAP_WIDTH - width) / 2
    curves_left = margin + _MAP_WIDTH + _COLUMN_GAP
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

    panels = {}
    top = _BOTTOM + height
    maps_top = _BOTTOM + (height + maps_height) / 2
    row_top = maps_top
    for name, shape in shapes.items():
        panels[name] = add(name, left, row_top, width, width * shape)
        row_top -= width * shape + _ROW_GAP
    curve = (height - _ROW_GAP) / 2
    panels["rate"] = add("rate", curves_left, top, _CURVE_WIDTH, curve)
    panels["readings"] = add("readings", curves_left, _BOTTOM + curve, _CURVE_WIDTH, curve)
    return panels, add("colour bar", left + width + _BAR_GAP, maps_top, _BAR_WIDTH, maps_height)


def _named_axes(axes: Any) -> dict[str, Axes]:
    """The user's axes by panel."""
    if isinstance(axes, Mapping):
        named = dict(axes)
    else:
        listing = np.ravel(np.array(axes, dtype=object))
        named = dict(zip(_PANELS, listing, strict=False)) if len(listing) <= len(_PANELS) else {}
    if not named or not all(name in _PANELS and isinstance(ax, Axes) for name, ax in named.items()):
        raise InputError(
            f"axes must be up to four Matplotlib axes, for {join_names(_PANELS)} in this order, "
            "or a mapping from some of these names to axes"
        )
    return named


def _checked_source(source: Any, best: Reconstruction) -> dict[str, float]:
    """The true position by coordinate name or role; other entries, such as a rate, are ignored."""
    if source is None:
        return {}
    coordinates = best.problem.plumes.grid.coordinates
    numeric = {name: c for name, c in coordinates.items() if c.values.dtype.kind in "fiu"}
    known = {*numeric, *(c.role for c in numeric.values() if c.role)}
    try:
        found = {name: float(value) for name, value in dict(source).items() if name in known}
    except (TypeError, ValueError):
        found = {}
    if not found:
        raise InputError(
            "source must map coordinates to numbers, as best.location does; "
            f"the plumes' coordinates are: {join_names(numeric) or 'none'}"
        )
    return found


def _check_region(region: Any, best: Reconstruction) -> None:
    if not isinstance(region, PlausibleRegion):
        raise InputError(
            f"region must be the result of plausible_region, not {type(region).__name__}; "
            "give a file as path="
        )
    shape = best.problem.plumes.grid.shape
    if region.grid.shape != shape:
        raise InputError(
            f"the region is on a grid of shape {region.grid.shape}, the fit on {shape}"
        )


def _misfit_curve(
    best: Reconstruction, interval: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """Rates in the user's units, and the misfit of each; components keep their best mix."""
    problem = best.problem
    cell = Cell.of(best.plume_values, best.observed, problem.thresholds, best.weight)
    mix = best.rates / best.rate if best.rate > 0 else np.full(len(best.rates), 1 / len(best.rates))
    mix = mix / problem.rate_scale
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        exact = best.observed / (cell.plume_values @ mix)
    exact = exact[(exact > 0) & np.isfinite(exact)]
    middle = best.rate or (float(np.median(exact)) if exact.size else 1.0)
    # Each local minimum lies between the rates that fit single sensors.
    ends = np.r_[middle / _RATE_MARGIN, middle * _RATE_MARGIN, exact / 3, exact * 3]
    ends = np.r_[np.clip(ends, middle / _FARTHEST, middle * _FARTHEST), interval or ()]
    ends = ends[(ends > 0) & np.isfinite(ends)]
    rates = np.geomspace(ends.min(), ends.max(), _CURVE_POINTS)
    rates = np.unique(np.r_[rates, middle * np.geomspace(0.5, 2, _CURVE_POINTS // 3), middle])
    return rates, np.array([Terms(cell, rate * mix).misfit for rate in rates])


def _draw_rate(
    ax: Axes, best: Reconstruction, interval: tuple[float, float] | None, level: str, ceiling: float
) -> dict[str, Any]:
    """`ceiling` is the misfit of a source that explains nothing. Returns entries for a legend."""
    rates, misfits = _misfit_curve(best, interval)
    ax.plot(rates, misfits, color=style.CURVE, lw=1.4, label="misfit")
    ax.set_xscale("log")
    # The curve soon leaves the panel towards small rates.
    seen = np.r_[rates[misfits <= 1.5 * ceiling], interval or (), rates[-1]]
    ax.set_xlim(max(rates[0], seen.min() / 2), rates[-1])
    ax.set_ylim(-0.04 * ceiling, 1.5 * ceiling)
    legend: dict[str, Any] = {}
    if best.rate > 0:
        look = {**style.ESTIMATE, "ls": "", "clip_on": False, "zorder": 5}
        legend["estimate"] = ax.plot(best.rate, best.misfit, label="estimate", **look)[0]
    if interval is not None:
        low, high = np.clip(interval, rates[0], rates[-1])
        band = ax.axvspan(low, high, color=style.REGION, alpha=0.2, lw=0, label="interval")
        legend[f"{level} rate interval"] = band
    name = "total rate" if len(best.rates) > 1 else "rate"
    units = best.rate_units or "reading units / plume units"
    ax.set_xlabel(style.with_units(name, units), **style.PLAIN)
    ax.set_ylabel("misfit")
    return legend


def _draw_readings(ax: Axes, best: Reconstruction) -> Floats:
    """Observed against predicted, on scales that are logarithmic but hold 0. Returns the points."""
    points = np.column_stack([best.predicted, best.observed])
    top = 3 * points.max()
    floor = _zero_level(points, best.threshold)
    has_zero = bool((points < floor).any())
    low = -0.35 * floor if has_zero else points.min() / 3
    for set_scale, axis in ((ax.set_xscale, ax.xaxis), (ax.set_yscale, ax.yaxis)):
        set_scale("log")
        if has_zero:
            set_scale("symlog", linthresh=floor, linscale=0.9)
            powers = range(round(math.log10(floor)), math.ceil(math.log10(top)))
            step = math.ceil(len(powers) / 5)
            axis.set_major_locator(FixedLocator([0, *(10.0**k for k in powers[::step])]))
        elif top < 100 * low:  # too few powers of ten to read the axis by
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_locator(NullLocator())
    line = np.array([0, 2 * floor, top] if has_zero else [low, top])
    ax.fill_between(line, line / 2, line * 2, color="#e6e6e6", lw=0)
    ax.plot(line, line, color=style.GUIDE, lw=0.8)
    detects = best.observed > 0
    for (label, look), chosen in zip(
        style.sensor_marks(len(points)).items(), (detects, ~detects), strict=True
    ):
        ax.plot(*points[chosen].T, label=label, **look)
    ax.set_xlim(low, top)
    ax.set_ylim(low, top)
    units = best.problem.reading_units or "reading units"
    ax.set_xlabel(style.with_units("predicted", units), **style.PLAIN)
    ax.set_ylabel(style.with_units("observed", units), **style.PLAIN)
    note = "band: a factor of 2"
    ax.text(0.03, 0.97, note, transform=ax.transAxes, va="top", color=style.GUIDE, size=7.5)
    return points


def _zero_level(points: Floats, threshold: Any) -> float:
    """A power of ten below which values are as good as 0."""
    detected = points[points[:, 1] > 0]
    least = max(detected[detected > 0].min(), points.max() / 10**_READING_DECADES)
    if threshold is not None:
        least = max(least, min(float(np.min(threshold)), points.max() / 10) / 10)
    return 10.0 ** math.floor(math.log10(least))

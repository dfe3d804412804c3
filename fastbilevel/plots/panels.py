"""The four panels, on a figure of our own or on the user's axes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots import style
from fastbilevel.plots.curves import draw_rate, draw_readings
from fastbilevel.plots.draw_view import Legend, draw_close_up, draw_view, drawn_shape, misfit_scale
from fastbilevel.plots.figure_grid import PANELS, named_axes, own_axes
from fastbilevel.plots.frames import close_up_of, frames_of, shape_of
from fastbilevel.plots.marks import Marks
from fastbilevel.plots.name_placing import write_names
from fastbilevel.plots.views import views_of
from fastbilevel.search.formatting import location_text
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel.uncertainty.region_result import PlausibleRegion

_TITLES = {
    "plan": "Plan view",
    "side": "Side view",
    "rate": "Misfit at the best cell",
    "readings": "Readings",
}
# Without a region, the maps show all fits that lie in this share of the colour scale.
_GOOD_SHARE = 0.25


@dataclass
class _Drawn:
    """What the panels leave for the parts that they share."""

    legend: Legend = field(default_factory=dict)
    images: dict[Axes, Any] = field(default_factory=dict)
    sensors: dict[Axes, Floats] = field(default_factory=dict)


class Picture:
    """All that is to be drawn. Building it reads the plumes; `axes` limits it to some panels."""

    def __init__(
        self,
        best: Reconstruction,
        region: PlausibleRegion | None,
        source: Mapping[str, float],
        axes: Any,
    ) -> None:
        self._best, self._region = best, region
        self._given = None if axes is None else named_axes(axes)
        self._views = views_of(best, region, self._given or PANELS)
        places = [] if region is None else [c.index for c in region.candidates]
        self._marks = Marks(best, places if len(places) > 1 else [], source)
        good = float(misfit_scale(best).inverse(_GOOD_SHARE)) if region is None else 0.0
        self._frames = frames_of(self._views, self._marks, good)

    def draw(self, on_screen: bool) -> Figure:
        if self._given is not None:
            return self._on_given_axes(self._given)
        with matplotlib.rc_context(style.SETTINGS):
            return self._on_own_figure(on_screen)

    def _on_own_figure(self, on_screen: bool) -> Figure:
        shapes = {name: drawn_shape(name, view, self._frames) for name, view in self._views.items()}
        long_ticks = bool(np.abs(list(self._frames.values())).max() >= 1e4)
        panels, bar = own_axes(shapes, long_ticks, on_screen)
        figure, drawn = bar.figure.figure, self._fill(panels)
        for letter, (name, ax) in zip("abcd", panels.items(), strict=False):
            ax.set_title(f"({letter}) {self._title(name)}", loc="left")
        if drawn.images:
            _add_colour_bar(drawn, cax=bar)
        else:
            bar.remove()
        headline = _headline(self._best)
        size = min(11, 120 * figure.get_figwidth() / len(headline))
        figure.suptitle(headline, x=0.01, y=0.985, ha="left", fontsize=size, **style.PLAIN)
        _add_legend(figure, drawn, loc="lower center", ncols=8, frameon=False, columnspacing=1.3)
        self._write_names(drawn)
        return figure

    def _on_given_axes(self, panels: dict[str, Axes]) -> Figure:
        drawn = self._fill(panels)
        for name in panels.keys() & ({"plan", "side"} - self._views.keys()):
            panels[name].set_axis_off()
        if drawn.images:
            first = next(iter(drawn.images))
            _add_colour_bar(drawn, ax=[ax for ax in drawn.images if ax.figure is first.figure])
        host = next((panels[name] for name in self._views), panels.get("rate"))
        _add_legend(host, drawn, loc="upper right", fontsize="x-small")
        self._write_names(drawn)
        return next(iter(panels.values())).figure.figure

    def _fill(self, panels: Mapping[str, Axes]) -> _Drawn:
        best, region, marks, drawn = self._best, self._region, self._marks, _Drawn()
        level = "" if region is None else f"{100 * region.level:g}%"
        for name, view in self._views.items():
            ax = panels[name]
            image, entries = draw_view(ax, name, view, marks, self._frames, level)
            drawn.legend |= entries
            if name == "plan" and (detail := close_up_of(view, marks, self._frames)):
                draw_close_up(ax, view, marks, detail)
            if view.up is not None:
                drawn.images[ax] = image
                drawn.sensors[ax] = np.c_[marks.sensors(view.across), marks.sensors(view.up)]
        if "rate" in panels:
            interval = None if region is None else region.rate_interval
            ceiling = float(misfit_scale(best).inverse(1.0))
            drawn.legend |= draw_rate(panels["rate"], best, interval, level, ceiling)
        if "readings" in panels:
            drawn.sensors[panels["readings"]] = draw_readings(panels["readings"], best)
        return drawn

    def _write_names(self, drawn: _Drawn) -> None:
        for ax, places in drawn.sensors.items():
            write_names(ax, self._best.sensors, places)

    def _title(self, name: str) -> str:
        view = self._views.get(name)
        if view is None:
            return _TITLES[name]
        if view.up is None:
            return "Misfit along the grid"
        stretch = drawn_shape(name, view, self._frames) / shape_of(view, self._frames)
        layer = name == "side" and self._best.problem.selection.ground
        title = _TITLES[name] + (", searched on the ground" if layer else "")
        return title + ("" if 0.99 < stretch < 1.01 else ", not to scale")


def _add_colour_bar(drawn: _Drawn, **place: Any) -> None:
    ax, image = next(iter(drawn.images.items()))
    bar = ax.figure.colorbar(image, label="least misfit along the line of sight", **place)
    wide = image.norm.vmax > 20 * image.norm.vmin
    bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if wide else (1, 2, 3, 5)))
    bar.ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _add_legend(owner: Any, drawn: _Drawn, **look: Any) -> None:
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

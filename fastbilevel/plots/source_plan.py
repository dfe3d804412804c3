"""The ground from above, with the sensors, the sites, and the sources in their regions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.plots import style
from fastbilevel.plots.base_map import BaseMap, Flags
from fastbilevel.plots.projection import Projection
from fastbilevel.sources.result import FoundSources, Scene, Source

COLOURS = (style.REGION, style.CURVE, "#2b8a3e", "#9c36b5", "#0b7285", "#c2255c", "#a67c00")
_SITE: dict[str, Any] = {"marker": "s", "ms": 5, "mfc": "none", "mec": style.GUIDE, "zorder": 4}
_ON_A_TRACK: dict[str, Any] = {"marker": "o", "ms": 2, "mfc": style.INK, "mew": 0}
_MARGIN = 0.12


def colour_of(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


class SourcePlan:
    """Add the layers, then `frame` it. Once the figure's layout stands, `base.write_names`."""

    def __init__(self, ax: Axes, scene: Scene) -> None:
        self.scene = scene
        self.base = _base_map(ax, scene)
        self._shown: list[Floats] = []

    def sensors(self, scenes: Sequence[Scene], names: Sequence[str], detected: Flags) -> None:
        """`names` and `detected` have an entry for each reading of the scenes."""
        if any(scene.starts is None or scene.ends is None for scene in scenes) or not len(names):
            return
        base = self.base
        starts = self._points_in_frame(np.vstack([np.asarray(scene.starts) for scene in scenes]))
        ends = self._points_in_frame(np.vstack([np.asarray(scene.ends) for scene in scenes]))
        sensors, firsts, owner = np.unique(names, return_index=True, return_inverse=True)
        moves = np.bincount(owner, (starts != starts[firsts[owner]]).any(axis=1)) > 0
        for k in np.flatnonzero(moves):
            self._draw_track(starts[owner == k], detected[owner == k])
        rows = firsts[~moves]
        detects = np.bincount(owner, detected)[~moves] > 0
        base.sensors(starts[rows], sensors[~moves].tolist(), detects, ends[rows])

    def sites(self) -> None:
        outlines = self.scene.outlines or {}
        for corners in outlines.values():
            ring = self._points_in_frame(np.vstack([corners, corners[:1]]))
            (self.base.legend["area"],) = self.base.ax.plot(*ring.T, "--", color=style.WALL, lw=0.9)
        if sites := self.scene.sites:
            self.base.marks(
                self._points_in_frame(list(sites.values())), "site", list(sites), **_SITE
            )

    def source(self, source: Source, colour: str, label: str | None) -> None:
        rings = [self._points_in_frame(ring) for part in source.region.outlines() for ring in part]
        outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        self.base.ax.add_patch(PathPatch(outline, fc=(colour, 0.22), ec=colour, lw=0.8, zorder=3))
        look = style.ESTIMATE | {"mfc": colour}
        self.base.marks(self._points_in_frame(source.region.anchor), label, **look)

    def elsewhere(self, sources: Sequence[Source]) -> None:
        for source in sources:
            self.source(source, style.GUIDE, "at none of the sites")

    def known_source(self, truth: Mapping[str, float] | None) -> None:
        if truth is None:
            return
        names = self.scene.plan.names
        try:
            place = [float(truth[name]) for name in names]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"source must map {' and '.join(names)} to numbers") from error
        self.base.marks(self._points_in_frame(place), "known source", **style.SOURCE, zorder=6)

    def frame(self) -> None:
        """Round all that is drawn, with the legend below. Buildings do not widen the view."""
        if self.scene.starts is None and not self.scene.sites:
            self._points_in_frame(self.scene.searched)
        self.base.frame(*self._shown, margin=_MARGIN, fill=True)
        self.legend()

    def legend(self) -> None:
        if entries := self.base.legend:
            look: dict[str, Any] = style.LEGEND | {"fontsize": 8, "ncols": 3, "borderaxespad": 4}
            legend = self.base.ax.legend(
                entries.values(), entries, loc="upper center", bbox_to_anchor=(0.5, 0), **look
            )
            for text in legend.get_texts():
                text.set(**style.PLAIN)

    def _draw_track(self, points: Floats, detected: Flags) -> None:
        (self.base.legend["track"],) = self.base.ax.plot(
            *points.T, color=style.GUIDE, lw=0.5, zorder=1, rasterized=True
        )
        if not detected.all():
            self.base.marks(points[detected], "detection", **_ON_A_TRACK, rasterized=True)

    def _points_in_frame(self, places: Any) -> Floats:
        """As points of the map, which the frame is to hold."""
        self._shown.append(self.base.placed(places))
        return self._shown[-1]


def _base_map(ax: Axes, scene: Scene) -> BaseMap:
    plan = scene.plan
    problem = scene.problem
    if problem is not None and plan.measured and not plan.geographic:
        view = Projection.from_above(problem.plumes)
        if view.up and (view.across.coordinate.role, view.up.coordinate.role) == ("x", "y"):
            return BaseMap.of_plumes(ax, problem.plumes, int(problem.rows[0]))
    units = None
    if plan.geographic:
        units = "degrees"
    elif plan.metres == (1, 1) and plan.measured:
        units = "m"
    return BaseMap.of_open_ground(ax, scene.searched, plan.names, units)


def above_background(found: FoundSources, values: Floats) -> Floats:
    """A result that was stored before backgrounds were fitted has at most one for all readings."""
    baseline = found.scene.baseline
    return values - (baseline if np.ndim(baseline) else found.background or 0.0)


def detections(found: FoundSources) -> Flags:
    return above_background(found, found.observed) >= found.scene.thresholds


def sensor_names(scene: Scene, readings: Sequence[str] = ()) -> list[str]:
    """For each reading. Without the names of the stations, the names of the `readings` serve."""
    if scene.station_names is not None:
        return [scene.station_names[station] for station in scene.stations]
    if len(readings) != len(scene.stations):
        return [str(station + 1) for station in scene.stations]
    _, firsts, owner = np.unique(scene.stations, return_index=True, return_inverse=True)
    names = [readings[row] for row in firsts]
    if scene.times is not None:
        names = [name.rpartition(" ")[0] or name for name in names]
    return [names[k] for k in owner]

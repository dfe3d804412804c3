"""One picture of a result, a survey, a plan of sensors or a forecast."""

import math
import os
import threading
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import require
from fastbilevel.io.atomic import atomic_output, check_output
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel.uncertainty.region_result import PlausibleRegion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fastbilevel.dispersion.flow.transient.cloud import Cloud
    from fastbilevel.network.placement import SensorPlan
    from fastbilevel.sources.detection import DetectionLimit
    from fastbilevel.sources.inventory import Emissions
    from fastbilevel.sources.result import FoundSources
    from fastbilevel.sources.timeline import Release
    from fastbilevel.survey.survey import Survey

    Drawable = (
        Reconstruction
        | FoundSources
        | Emissions
        | DetectionLimit
        | Sequence[Release]
        | Survey
        | SensorPlan
        | Cloud
    )

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "tif", "tiff", "webp")
_DPI = 200
# What can be drawn, and the options that each takes beside `path`.
_OPTIONS = {
    "Reconstruction": ("region", "axes", "source"),
    "FoundSources": ("source",),
    "Release": ("source",),
    "Emissions": ("source",),
    "DetectionLimit": (),
    "Survey": (),
    "SensorPlan": (),
    "Cloud": ("level",),
}
# Results with no picture of their own, and what to do instead.
_NOT_DRAWN = {
    "PlausibleRegion": "give it after the result of reconstruct, as in plot(best, region)",
    "Maps": "plot(reconstruct(...)), with the same arguments, draws their misfit",
    "Source": "give the whole result that holds it",
    "SensorInfluence": "print it",
    "RateFit": "print it",
    "Convexity": "print it",
}
# Matplotlib's fonts, its parser of mathematics and pyplot are shared by all threads.
_DRAWING = threading.RLock()


def plot(
    best: "Drawable",
    region: PlausibleRegion | None = None,
    *,
    axes: Any = None,
    path: str | os.PathLike[str] | None = None,
    source: Mapping[str, float] | None = None,
    level: float | None = None,
) -> "Figure":
    """Draw a reconstruction, found sources, emissions, a survey, a plan of sensors or a forecast.

    A reconstruction shows where the source fits, at what rate, and how well. Its
    panels are ``"plan"`` and ``"side"``, with the least misfit along each line of sight, the
    buildings, the sensors and the estimate; ``"rate"``, the misfit against the rate at the best
    cell; and ``"readings"``, observed against predicted. The two views solve the follower in
    every searched cell, a block at a time. This needs the ``plot`` extra.

    Parameters
    ----------
    best : Reconstruction, FoundSources, Emissions, list of Release, Survey, SensorPlan or Cloud
        From `reconstruct`, `find_sources`, `find_emissions`, `find_releases`, `read_survey`,
        `place_sensors` or `TransportOperator.forecast`; or what `detection_limit` returns.
        `region` and `axes` go with a reconstruction alone, and `source` also with found sources.
    region : PlausibleRegion, optional
        From `plausible_region` on the same grid. Adds its outline and its rate interval.
    axes : Axes, sequence of Axes, or mapping, optional
        Where to draw: up to four axes for the panels in the order above, or axes by panel name.
        Only those panels are drawn. The default is a new figure.
    path : path, optional
        A file to write, such as ``"source.png"``, ``.pdf`` or ``.svg``. No display is needed.
    source : mapping, optional
        A known position to mark, by coordinate name as in ``best.location``.
    level : float, optional
        For a forecast: the dose to outline, or the concentration if the cloud is a steady one.

    Returns
    -------
    matplotlib.figure.Figure
        With neither `axes` nor `path` it belongs to pyplot, so ``pyplot.show()`` shows it.

    Examples
    --------
    >>> best = fb.reconstruct(*fb.demo_data(), ground=True)
    >>> figure = fb.plot(best, source={"x": -0.88, "y": 0.165}, path="fit.png")
    >>> [ax.get_label() for ax in figure.axes]
    ['plan', 'side', 'rate', 'readings', 'colour bar']
    """
    kind = _kind_of(best)
    given = {"region": region, "axes": axes, "source": source, "level": level}
    if unused := [k for k, value in given.items() if value is not None and k not in _OPTIONS[kind]]:
        raise InputError(
            f"the plot of a {kind} takes no {join_names(unused)}; give a file as path="
        )
    check_level(level)
    if path is not None:
        check_picture_path(path, best.problem.plumes if isinstance(best, Reconstruction) else best)
    require("matplotlib", "plot")
    with _DRAWING:
        figure = _draw(kind, best, on_screen=path is None, **given)
        if path is not None:
            with atomic_output(path) as scratch:
                figure.savefig(scratch, dpi=_DPI)
    return figure


def _kind_of(thing: object) -> str:
    """Judged by name, so that drawing one kind does not load the kernels of the others."""
    if isinstance(thing, list | tuple) and all(type(one).__name__ == "Release" for one in thing):
        return "Release"
    ours = (k.__name__ for k in type(thing).__mro__ if k.__module__.startswith("fastbilevel."))
    for kind in ours:
        if kind in _OPTIONS:
            return kind
        if kind in _NOT_DRAWN:
            raise InputError(f"{kind} has no picture of its own: {_NOT_DRAWN[kind]}")
    raise InputError(
        "plot takes the result of reconstruct, find_sources, find_emissions, find_releases, "
        f"detection_limit, read_survey, place_sensors or forecast, not {type(thing).__name__}"
    )


def _draw(
    kind: str, thing: Any, on_screen: bool, region: Any, axes: Any, source: Any, level: Any
) -> "Figure":
    if kind == "Reconstruction":
        from fastbilevel.plots.reconstruction import ReconstructionPicture

        return ReconstructionPicture(thing, region, source, axes).draw(on_screen)
    if kind == "FoundSources":
        from fastbilevel.plots.sources import draw_sources

        figure = draw_sources(thing, source)
    elif kind == "Emissions":
        from fastbilevel.plots.emissions import draw_emissions

        figure = draw_emissions(thing, source)
    elif kind == "Release":
        from fastbilevel.plots.emissions import draw_releases

        figure = draw_releases(thing if isinstance(thing, list | tuple) else [thing], source)
    elif kind == "DetectionLimit":
        from fastbilevel.plots.detection import draw_limit

        figure = draw_limit(thing)
    elif kind == "Cloud":
        from fastbilevel.plots.cloud import draw_cloud

        figure = draw_cloud(thing, level)
    elif kind == "Survey":
        from fastbilevel.plots.survey import draw_survey

        figure = draw_survey(thing)
    else:
        from fastbilevel.plots.placement import draw_plan

        figure = draw_plan(thing)
    if on_screen and figure.canvas.manager is None:
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    return figure


def check_level(level: object) -> None:
    if level is not None and not (isinstance(level, Real) and 0 < float(level) < math.inf):
        raise InputError(f"level must be a number above 0, not {level!r}")


def check_picture_path(path: str | os.PathLike[str], inputs: object = ()) -> None:
    """Refuse a picture that cannot be written or would replace an input, before any long search."""
    target = Path(path).expanduser()
    if target.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"cannot write {target}: end its name in one of {join_names(_FORMATS)}")
    check_output(path, inputs)
    require("matplotlib", "plot")

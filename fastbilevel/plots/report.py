"""One picture of a reconstruction."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastbilevel.errors import InputError, join_names
from fastbilevel.extras import require
from fastbilevel.io.atomic import atomic_output
from fastbilevel.search.reconstruction import Reconstruction
from fastbilevel.uncertainty.region_result import PlausibleRegion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "tif", "tiff", "webp")
_DPI = 200


def plot(
    best: Reconstruction,
    region: PlausibleRegion | None = None,
    *,
    axes: Any = None,
    path: str | os.PathLike[str] | None = None,
    source: Mapping[str, float] | None = None,
) -> "Figure":
    """Draw a reconstruction: where the source fits, at what rate, and how well.

    The panels are ``"plan"`` and ``"side"``, with the least misfit along each line of sight, the
    buildings, the sensors and the estimate; ``"rate"``, the misfit against the rate at the best
    cell; and ``"readings"``, observed against predicted. The two views solve the follower in
    every searched cell, a block at a time. This needs the ``plot`` extra.

    Parameters
    ----------
    best : Reconstruction
        From `reconstruct`.
    region : PlausibleRegion, optional
        From `plausible_region` on the same grid. Adds its outline and its rate interval.
    axes : Axes, sequence of Axes, or mapping, optional
        Where to draw: up to four axes for the panels in the order above, or axes by panel name.
        Only those panels are drawn. The default is a new figure.
    path : path, optional
        A file to write, such as ``"source.png"``, ``.pdf`` or ``.svg``. No display is needed.
    source : mapping, optional
        A known position to mark, by coordinate name as in ``best.location``.

    Returns
    -------
    matplotlib.figure.Figure
        With neither `axes` nor `path` it belongs to pyplot, so ``pyplot.show()`` shows it.
    """
    if not isinstance(best, Reconstruction):
        raise InputError(f"plot takes the result of reconstruct, not {type(best).__name__}")
    if region is not None:
        _check_region(region, best)
    if path is not None:
        check_picture_path(path)
    require("matplotlib", "plot")
    from fastbilevel.plots.marks import checked_source
    from fastbilevel.plots.panels import Picture

    figure = Picture(best, region, checked_source(source, best), axes).draw(on_screen=path is None)
    if path is not None:
        with atomic_output(path) as scratch:
            figure.savefig(scratch, dpi=_DPI)
    return figure


def check_picture_path(path: str | os.PathLike[str]) -> None:
    """Refuse a picture that cannot be written, before any long search."""
    target = Path(path).expanduser()
    if target.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"cannot write {target}: end its name in one of {join_names(_FORMATS)}")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: there is no folder {target.parent}")
    require("matplotlib", "plot")


def _check_region(region: Any, best: Reconstruction) -> None:
    if not isinstance(region, PlausibleRegion):
        raise InputError(
            f"region must be the result of plausible_region, not {type(region).__name__}; "
            "give a file as path="
        )
    shapes = region._problem.plumes.grid.shape, best._problem.plumes.grid.shape
    if shapes[0] != shapes[1]:
        raise InputError("the region is on a grid of shape {}, the fit on {}".format(*shapes))

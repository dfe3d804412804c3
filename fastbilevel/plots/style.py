"""The look that the panels share, and text that is drawn as it is written."""

from typing import Any

from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullFormatter

# Matplotlib would read "$" as mathematics, or pass "_" to TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

COLOUR_MAP = "YlGnBu_r"
INK = "#1a1a1a"
CURVE = "#225ea8"
REGION = "#e8590c"
BUILDING = "#9a9a9a"
WALL = "#444444"
GUIDE = "#777777"

ESTIMATE: dict[str, Any] = {"marker": "*", "ms": 12, "mfc": "#ffd43b", "mec": INK, "mew": 0.7}
# A ring with a cross, which stays visible round an estimate in the same place.
_SIGHT = Path.make_compound_path(
    Path.unit_circle(),
    Path([(-1, 0), (1, 0)], [Path.MOVETO, Path.LINETO]),
    Path([(0, -1), (0, 1)], [Path.MOVETO, Path.LINETO]),
)
SOURCE: dict[str, Any] = {"marker": _SIGHT, "ms": 12, "mfc": "none", "mec": "#e6198c", "mew": 1.2}
CANDIDATE: dict[str, Any] = {"marker": "D", "ms": 4.5, "mfc": REGION, "mec": "white", "mew": 0.6}
DETECTING: dict[str, Any] = {"marker": "o", "ms": 5, "mfc": INK, "mec": "white", "mew": 0.7}
SILENT: dict[str, Any] = {"marker": "o", "ms": 4.5, "mfc": "white", "mec": INK, "mew": 0.9}

LEGEND: dict[str, Any] = {"frameon": False, "fontsize": 9}
_LONGEST_TEXT = 40
CROWD = 60  # marks; more are drawn smaller


def finish(figure: Figure) -> None:
    """Give a figure of our own its sizes of type, once all is drawn, and settle its layout.

    They are set on the figure itself, since `rcParams` are the user's and all threads share them.
    """
    for ax in figure.axes:
        ax.tick_params(which="both", labelsize=8)
        ax.spines[:].set_linewidth(0.7)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(9)
            axis.get_offset_text().set_fontsize(8)
        for text in ax.get_children():
            if isinstance(text, Text) and text not in ax.texts:  # its three titles
                text.set_fontsize(9.5)
    if isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        figure.draw_without_rendering()


def add_headline(figure: Figure, text: str) -> None:
    figure.suptitle(text, x=0.01, ha="left", fontsize=11, **PLAIN)


def add_legend_below(figure: Any, entries: dict[str, Any], columns: int) -> None:
    """`entries` has the handle of each label."""
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, **LEGEND)


def label_dates(ax: Axes, most: int, zone: Any = None, least: int = 2) -> None:
    locator = dates.AutoDateLocator(zone, minticks=least, maxticks=most + 1)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def label_decades(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def printable(text: object) -> str:
    """One short line, with no control character that an SVG file cannot hold."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    return line if len(line) <= _LONGEST_TEXT else line[: _LONGEST_TEXT - 1] + "…"


def with_units(name: str, units: str | None) -> str:
    return f"{printable(name)} ({printable(units)})" if units else printable(name)


def sensor_marks(count: int) -> dict[str, dict[str, Any]]:
    """The marks of sensors that detect and that do not, by their label; smaller in a crowd."""
    scale = 1.0 if count <= CROWD else 0.5
    return {
        label: {**mark, "ms": mark["ms"] * scale, "mew": mark["mew"] * scale**2, "ls": ""}
        for label, mark in (("sensor", DETECTING), ("sensor, non-detect", SILENT))
    }

"""What `print(survey)` shows."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fastbilevel.survey.periods import spoken_length
from fastbilevel.survey.record import Record

_HEADINGS = (
    "sensor",
    "x",
    "y",
    "z",
    "beam",
    "readings",
    "clean air",
    "background",
    "noise",
    "detects",
)


def counted(left_out: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in left_out.items()) or "none"


def summary(
    record: Record, periods: NDArray[np.intp], span: str, left_out: Mapping[str, int]
) -> str:
    """The periods, a line per sensor, and every choice that was made."""
    layout = record.layout
    weather = record.weather.iloc[periods]
    low, middle, high = weather["wind_speed"].quantile([0, 0.5, 1])
    lines = [
        f"{len(periods)} periods of {spoken_length(record.period)}, from {span}",
        f"left out: {counted(left_out)}",
        f"wind: {low:.1f} to {high:.1f} m/s, median {middle:.1f}; "
        f"median sigma_theta {weather['sigma_theta'].median():.0f} degrees",
    ]
    if origin := layout.origin:
        lines.append(
            f"x is metres east of longitude {origin.longitude:.6f}, "
            f"and y north of latitude {origin.latitude:.6f}"
        )
    rows = [_HEADINGS, *(_sensor_row(record, periods, k) for k in range(len(layout.names)))]
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    table = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in zip(*columns, strict=True)
    ]
    legend = f"(places in m; median background and noise in {record.units})"
    return "\n".join([*lines, "", *table, legend, "", *record.notes])


def _sensor_row(record: Record, periods: NDArray[np.intp], k: int) -> tuple[str, ...]:
    layout = record.layout
    background = record.background
    read = periods[record.usable[periods, k]]
    length = layout.lengths[k]
    place = (
        layout.names[k],
        *(["moves"] * 3 if layout.moving[k] else [f"{v:.1f}" for v in layout.starts[k]]),
        f"{length:.1f}" if length else "",
    )
    if not read.size:
        return (*place, "0", "", "", "", "")
    level = background.level[read, k]
    return (
        *place,
        str(len(read)),
        f"{background.clean[read, k].mean():.0%}",
        f"{np.median(level):.4g}",
        f"{np.median(background.sigma[read, k]):.2g}",
        f"{np.mean(record.values[read, k] - level > record.thresholds[read, k]):.0%}",
    )

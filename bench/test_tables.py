"""Reading a million rows, beside an earlier version."""

import contextlib
import functools
import importlib
import importlib.util

import numpy as np
import pandas as pd
import pytest

from bench.support import processes

_READERS = {
    "means": ("reading_files", "read_readings"),
    "series": ("reading_files", "read_series"),
    "weather": ("weather_columns", "read_weather"),
}
_CASES = [("wide", "means"), ("long", "means"), ("wide", "series"), ("long", "series")]
_CASES += [("wind", "weather")]
_SENSORS = list("ABCDEFGH")


def write_table(path, layout, rows):
    """Simulated rows a second apart. Gives the mean of the numbers that are read."""
    values = np.random.default_rng(0).normal(4, 0.5, (rows, 3)).round(4)
    times = pd.date_range("2024-01-01", periods=rows, freq="s")
    if layout == "wide":
        table = pd.DataFrame(values, columns=["A (ppm)", "B (ppm)", "C (ppm)"])
        table.insert(0, "time", times)
    elif layout == "long":
        values = values[:, 0]
        moments = times.repeat(len(_SENSORS))[:rows]
        table = pd.DataFrame(
            {"time": moments, "sensor": np.resize(_SENSORS, rows), "ch4_ppm": values}
        )
    else:
        table = pd.DataFrame({"time": times, "wind_from": 60 * values[:, 1].round(1)})
        table["wind_speed"] = values = values[:, 0]
    table.to_csv(path, index=False)
    return values.mean()


def mean_as_read(view, path):
    module, name = _READERS[view]
    if view == "series" and importlib.util.find_spec("fastbilevel.io.tables.series"):
        module = "series"  # where earlier versions have it
    found = getattr(importlib.import_module(f"fastbilevel.io.tables.{module}"), name)(path)
    return float(np.mean(found.columns["wind_speed"] if view == "weather" else found.values))


@pytest.mark.parametrize(
    ("layout", "view", "rows"),
    [
        ("wide", "means", 10**5),
        *(pytest.param(*case, 10**6, marks=pytest.mark.full) for case in _CASES),
    ],
)
def test_long_table(compare, small, earlier, tmp_path, layout, view, rows):
    rows = 1000 if small else rows
    mean = write_table(tmp_path / "table.csv", layout, rows)
    write_table(tmp_path / "short.csv", layout, 16)

    def job(version):
        call = workers.enter_context(processes.worker(version))
        call(mean_as_read, view, tmp_path / "short.csv")  # loads the code
        return functools.partial(call, mean_as_read, view, tmp_path / "table.csv")

    with contextlib.ExitStack() as workers:
        gain = {"the earlier version": job(earlier)} if earlier else {}
        row = f"{rows:,} {layout} rows, as {view}"
        answers = compare("tables", row, job(processes.ROOT), gain=gain, rounds=2, warm_up=False)
    assert list(answers.values()) == pytest.approx([mean] * len(answers))

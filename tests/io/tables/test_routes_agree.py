"""A table gives one answer, by whichever route it comes."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from fastbilevel import read_readings
from fastbilevel.cli.inspect_command import describe_readings
from fastbilevel.io.tables.places import read_sensors
from fastbilevel.io.tables.reading_files import read_series

NAMES = ["A1", "Mast 2", "07", "NA", "Åby", "1E3", "fence-west"]


def random_table(seed):
    """A list, a long series or a wide one; with the names, means and places that it holds."""
    rng = np.random.default_rng(seed)
    layout = ("list", "long", "wide")[seed % 3]
    names = rng.permutation(NAMES)[: rng.integers(2, 6)].tolist()
    count = 1 if layout == "list" else 4
    values = rng.lognormal(1, 2, (count, len(names))).round(rng.choice([1, 3, 6])) + 0.5
    places = rng.uniform(-2000, 2000, (len(names), 3)).round(rng.choice([0, 3]))
    cells = values.astype(object)
    for mark, value in [(nan, nan), ("ND", 0), ("<0.05", 0)]:
        at = rng.integers(count), rng.integers(1, len(names))
        if rng.random() < 0.6:
            cells[at], values[at] = mark, value
    times = pd.date_range("2024-05-13 23:00", periods=count, freq="30min")
    if layout == "wide":
        frame = pd.DataFrame({"time": times} | dict(zip(names, cells.T, strict=True)))
    else:
        frame = pd.DataFrame(np.tile(places, (count, 1)), columns=["x", "y", "z"])
        frame.insert(0, rng.choice(["sensor", "Station ID"]), names * count)
        frame["CH4 (ppm)"] = cells.ravel()
        if layout == "long":
            frame.insert(0, "time", times.repeat(len(names)))
    means = pd.DataFrame(values).mean().to_numpy()
    return frame.infer_objects(), tuple(names), means, None if layout == "wide" else places


def with_commas(cell):
    """As a German spreadsheet shows a cell."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:,.7f}".translate({44: ".", 46: ","})
    return cell.replace(".", ",") if isinstance(cell, str) else cell


def routes(frame, folder, rng):
    yield frame
    yield frame.set_index(frame.columns[0])
    yield frame.astype(object).map(with_commas)
    for name, options in [("a.csv", {"index": False}), ("b.csv", {}), ("c.csv.gz", {"sep": "\t"})]:
        frame.to_csv(folder / name, **options)
        yield folder / name
    frame.astype(object).map(with_commas).to_csv(folder / "d.csv", sep=";", index=False)
    yield folder / "d.csv"
    for name, share in [("stored.xlsx", 0), ("mixed.xlsx", 0.5)]:
        book = openpyxl.Workbook()
        book.active.append(list(frame.columns))
        for row in frame.astype(object).itertuples(index=False):
            book.active.append(
                [with_commas(c) if c != c or rng.random() < share else c for c in row]
            )
        book.save(folder / name)
        yield folder / name


@pytest.mark.parametrize("seed", range(15))
def test_dataframes_text_and_workbooks_agree(tmp_path, seed):
    frame, names, means, places = random_table(seed)
    before = frame.copy()
    for source in routes(frame, tmp_path, np.random.default_rng(seed)):
        readings = read_readings(source)
        assert readings.sensors == names, source
        assert_allclose(readings.values, means, rtol=1e-9, err_msg=str(source))
        assert_array_equal(readings.thresholds, read_readings(frame).thresholds)
        if places is not None:
            assert_allclose(readings.positions, places, rtol=1e-9)
        if "time" in frame:
            series = read_series(source)
            assert_allclose(
                np.bincount(series.sensor, series.values) / np.bincount(series.sensor), means
            )
            assert_array_equal(series.times.values, read_series(frame).times.values)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("seed", [k for k in range(18) if k % 3 < 2])
def test_inspect_and_plumes_see_the_same_sensors(tmp_path, seed):
    frame, names, _, _ = random_table(seed)
    options = {"sensor_names": names[::-1]} if seed % 2 else {}
    if "time" in frame:
        frame, options = frame.drop(len(frame) - 1), {"window": ("00:30", None)}
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    sensors, readings = read_sensors(path, **options), read_readings(path, **options)
    assert sensors.sensors == readings.sensors
    assert_array_equal(sensors.positions, readings.positions)
    lines = describe_readings(path, **options).splitlines()[-len(sensors) :]
    for line, name, place in zip(lines, sensors.sensors, sensors.positions, strict=True):
        assert line.strip().startswith(name)
        assert_allclose([float(cell) for cell in line.split()[-3:]], place)


def test_a_thousands_point_in_a_workbook_of_decimal_commas(tmp_path):
    rows = [
        ["sensor", "x", "y", "conc"],
        ["A", 1.234, "-20,5", "0,051"],
        ["B", "1.150", 10, "0,26"],
    ]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    for source in (tmp_path / "book.xlsx", pd.DataFrame(rows[1:], columns=rows[0])):
        assert_array_equal(read_readings(source).positions[:, 0], [1.234, 1150])


@pytest.mark.parametrize("rows", [1, 2, 3])
@pytest.mark.parametrize("columns", [1, 2, 3])
def test_long_numbers_in_a_tiny_table_keep_their_digits(tmp_path, rows, columns):
    values = np.random.default_rng(rows).lognormal(-8, 1, (rows, columns))
    frame = pd.DataFrame(values, columns=list("ABC"[:columns]))
    frame.insert(0, "time", pd.date_range("2024-05-13", periods=rows, freq="30min"))
    frame.to_csv(tmp_path / "a.csv", index=False)
    for source in (frame, tmp_path / "a.csv"):
        assert_allclose(read_readings(source).values, values.mean(axis=0), rtol=1e-14)
        first = read_readings(source, window=(None, "2024-05-13T00:10"))
        assert_allclose(first.values, values[0], rtol=1e-14)

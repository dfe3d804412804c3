"""Readings in .xlsx workbooks."""

import datetime as dt
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from fastbilevel import InputError, read_readings

TABLE = [["Sensor", "Conc (ppm)"], ["A", 1.234], ["B", 2]]


def save(folder, formats=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for cell, style in dict(formats).items():
            page[cell].number_format = style
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_table_among_titles_and_notes(tmp_path):
    rows = [
        ["Trial 3"],
        [],
        [None, "Sensor", "Conc"],
        [None, None, "mg/m3"],
        [None, 1, 1.234, None, "checked"],
        [None, "NA", "<0,001"],
        [],
        [None, 30, "0,5"],
        [None, "D"],
    ]
    readings = read_readings(save(tmp_path, {"B5": "00"}, Notes=[["By Monday"]], Data=rows))
    assert (readings.sensors, readings.units) == (("01", "NA", "30", "D"), "mg/m3")
    assert_array_equal(readings.values, [1.234, 0, 0.5, float("nan")])
    assert readings.thresholds[1] == 0.001


def test_dates(tmp_path):
    times = [dt.datetime(2024, 2, 1) + dt.timedelta(hours=k) for k in range(3)]
    path = save(tmp_path, Log=[["Time", 1, 2], *([t, k, 2 * k] for k, t in enumerate(times))])
    readings = read_readings(path, window=("00:00", "01:00"))
    assert (readings.sensors, *readings.values) == (("1", "2"), 0.5, 1)


def test_a_dead_sensor_in_the_last_column(tmp_path):
    readings = read_readings(save(tmp_path, Log=[["Time", "A", "B"], [0, 1], [1, 2]]))
    assert readings.sensors == ("A", "B")
    assert_array_equal(readings.values, [1.5, float("nan")])


def test_percentages_are_read_as_shown(tmp_path):
    path = save(tmp_path, {"B2": "0.0%"}, Data=[["Sensor", "Conc (%)"], ["A", 0.025]])
    assert read_readings(path).values == [2.5]


def test_several_tables_need_a_choice(tmp_path):
    path = save(tmp_path, Monday=TABLE[:2], Tuesday=TABLE)
    with pytest.raises(InputError, match=r"'Monday', 'Tuesday'.*--sheet"):
        read_readings(path)
    assert len(read_readings(path, sheet="tuesday")) == 2
    with pytest.raises(InputError, match="no sheet is called 'Friday'"):
        read_readings(path, sheet="Friday")


def test_formulas_never_computed(tmp_path):
    with pytest.raises(InputError, match="formulas"):
        read_readings(save(tmp_path, Data=[TABLE[0], ["A", "=1+1"]]))


def test_damaged_and_oversized(tmp_path, monkeypatch):
    path = save(tmp_path, Data=TABLE)
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_readings(tmp_path / "cut.xlsx")
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("a.txt", "text")
    with pytest.raises(InputError, match=r"no \.xlsx workbook"):
        read_readings(tmp_path / "other.zip")
    monkeypatch.setattr("fastbilevel.io.tables.table.MOST_BYTES", path.stat().st_size + 1)
    with pytest.raises(InputError, match="the limit for a table"):
        read_readings(path)

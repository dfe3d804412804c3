import numpy as np
import pytest

from fastbilevel import InputError, Readings
from fastbilevel.inputs.sensors import sensor_paths, sensor_sites

ROWS = [[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]]


@pytest.mark.parametrize(
    ("sensors", "names"),
    [
        (ROWS, None),
        ({"a": ROWS[0], "b": ROWS[1]}, ("a", "b")),
        (Readings([1, np.nan], sensors="ab", positions=ROWS), ("a", "b")),
    ],
)
def test_every_form_gives_names_and_positions(sensors, names):
    found, positions = sensor_sites(sensors)
    assert found == names
    assert positions.tolist() == ROWS


def test_one_row_is_one_sensor_and_is_copied():
    row = np.array(ROWS[0])
    positions = sensor_sites(row)[1]
    assert positions.tolist() == ROWS[:1]
    assert not np.shares_memory(positions, row)


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ("sensors.csv", "read_readings"),
        (Readings([1.0]), "no positions"),
        ([[0, 1], [2, 3]], r"shape \(m, 3\)"),
        ([], r"shape \(m, 3\)"),
        ([[0, 1, 2], [2, 3]], "three numbers"),
        ({"a": (0, 0, 1), "b": (0, 0, np.nan)}, "lack one: b"),
    ],
)
def test_bad_sensors_are_refused(sensors, message):
    with pytest.raises(InputError, match=message):
        sensor_sites(sensors)


def test_beams_are_two_ends_and_points_end_where_they_start():
    sensors = {"a": (1, 2, 3), "b": [(1, 2, 3), (4, 5, 6)], "c": [7, 8, 9, *[np.nan] * 3]}
    names, starts, ends = sensor_paths(sensors)
    assert names == ("a", "b", "c")
    assert starts.tolist() == [[1, 2, 3], [1, 2, 3], [7, 8, 9]]
    assert ends.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    with pytest.raises(ValueError, match="these lack one: b"):
        sensor_paths(sensors | {"b": [1, 2, 3, 4, np.nan, 6]})

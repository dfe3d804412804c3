"""Refusals come before the work, and name their cause."""

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.inputs.lazy import LazyArray

HOURS = [f"2020-06-01T{hour:02}:00:00" for hour in range(4)]


class Unreadable(LazyArray):
    shape, dtype = (4, 400, 400), np.dtype(float)

    def read(self, box):
        raise AssertionError("the work has begun")


AXIS = np.linspace(0, 100, 400)
PLUMES = fb.Plumes(Unreadable(), coords={"y": AXIS, "x": AXIS}, sensors=HOURS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 30}, "30% is 0.3"),
        ({"source_diameter": 1000}, "whole grid is 141.4 across"),
        ({"mask": np.zeros((400, 400), bool)}, "the mask selects no cell"),
        ({"mask": np.zeros(400)}, "the mask selects no cell"),
        ({"penalty": -1}, "penalty must be"),
    ],
)
def test_options_are_refused_before_a_plume_is_read(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.reconstruct(PLUMES, np.ones(4), **options)


def test_a_mask_outside_the_bounds_is_not_blamed_on_solid_cells():
    plumes = fb.Plumes(np.ones((2, 3, 4)), coords={"y": range(3), "x": range(4)})
    with pytest.raises(fb.InputError, match="together select no cell"):
        fb.reconstruct(plumes, [1, 1], mask=[1, 0, 0, 0], bounds={"x": (2, None)})


@pytest.mark.parametrize("missing", [0, 4])
@pytest.mark.parametrize(
    "spelling", ["2020-06-01 {:02}:00", "01.06.2020 {}:00", "20200601T{:02}00"]
)
def test_only_the_reading_without_a_plume_is_named(missing, spelling):
    names = [spelling.format(hour) for hour in np.insert(np.arange(4), missing, 9)]
    with pytest.raises(fb.InputError, match=f"reading of {names[missing]}; .* 4 times, from"):
        fb.reconstruct(PLUMES, dict.fromkeys(names, 1.0))


def test_only_the_sensor_without_a_field_is_named():
    plumes = fb.Plumes(np.ones((2, 3)), sensors=["run_A1_x", "run_A2_x"])
    with pytest.raises(fb.InputError, match="reading of B7; the plumes"):
        fb.reconstruct(plumes, {"B7": 1, "A1": 1, "A2": 1})


def test_a_station_against_hourly_plumes_is_told_to_keep_its_times():
    with pytest.raises(fb.InputError, match=r"reading of ch4; .*sensor_column='time'"):
        fb.reconstruct(PLUMES, {"ch4": 1.0})


def test_too_many_rates_are_refused():
    matrix, readings = np.ones((12, 10_000)), np.ones(12)
    with pytest.raises(fb.InputError, match="at most 128 rates"):
        fb.solve_rates(matrix, readings)
    for function in (fb.derivatives, fb.convexity):
        with pytest.raises(fb.InputError, match="at most 5000 rates"):
            function(matrix, readings, np.ones(10_000))

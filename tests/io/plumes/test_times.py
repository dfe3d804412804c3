"""A time means the same in a footprint's file, in a selection and in a table of readings."""

import datetime as dt

import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from fastbilevel.inputs.matching import plume_rows
from tests.support.samples import written

HOURS = np.arange(22, 26)  # from 1 June 2020
NAMES = ("2020-06-01T22:00:00", "2020-06-01T23:00:00", "2020-06-02T00:00:00", "2020-06-02T01:00:00")
MOMENTS = [dt.datetime.fromisoformat(name) for name in NAMES]


@pytest.fixture(params=["file", "dataset"])
def opened(request, tmp_path):
    def open_hours(counts=HOURS, units="hours since 2020-06-01", calendar="standard", **options):
        time = ("time", counts, {"units": units, "calendar": calendar})
        data = xr.Dataset({"fp": (("time", "x"), np.ones((4, 3)))}, {"time": time})
        path = written(data, tmp_path / "hourly.nc")
        source = path if request.param == "file" else xr.load_dataset(path)
        return fb.open_plumes(source, sensor_axis="time", **options)

    return open_hours


@pytest.mark.parametrize(
    ("counts", "units"),
    [
        (np.round(152 + HOURS / 24, 5), "days since 2020-01-01"),
        (np.float32(152 + HOURS / 24).astype(float), "days since 2020-01-01"),
        (np.float32(43981 + HOURS / 24), "days since 1900-01-01"),
        (np.float32(1590969600 + 3600 * HOURS), "seconds since 1970-01-01"),
    ],
)
def test_rounded_counts_give_the_hours_that_they_stand_for(opened, counts, units):
    assert opened(counts, units).sensors == NAMES


def test_exact_counts_are_not_rounded(opened):
    names = opened(np.arange(4) * 0.001, "days since 2020-06-01").sensors
    assert names[1] == "2020-06-01T00:01:26.400"


@pytest.mark.parametrize(
    ("wanted", "kept"),
    [
        (slice("2020-06-01", "2020-06-01"), [22, 23]),
        (slice(None, dt.date(2020, 6, 1)), [22, 23]),
        (slice("2 Jun 2020", "2020-06"), [0, 1]),
        (slice("2020-06-02T01:00+02:00", MOMENTS[2]), [23, 0]),
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_range_of_times_is_read_as_a_window_is(opened, wanted, kept, calendar):
    names = opened(calendar=calendar, select={"time": wanted}).sensors
    assert [int(name[11:13]) for name in names] == kept


@pytest.mark.parametrize(
    ("head", "row", "options"),
    [
        ("date,time", lambda t: f"{t:%F,%R}", {}),
        ("year,month,day,hour", lambda t: f"{t:%Y,%m,%d,%H}", {}),
        ("Time (UTC+1)", lambda t: f"{t + dt.timedelta(hours=1)}", {}),
        ("time", lambda t: f"{t:%d/%m/%Y %R}", {"time_format": "%d/%m/%Y %H:%M"}),
        ("time", lambda t: f"{t.replace(tzinfo=dt.UTC).timestamp():.0f}", {}),
        ("time", lambda t: f"{t:%Y%m%d%H}", {}),
        ("time", lambda t: f"{t:%d %b %Y %R}", {}),
    ],
)
def test_each_row_of_a_series_finds_its_footprint(tmp_path, head, row, options):
    path = tmp_path / "series.csv"
    path.write_text(f"{head},ch4\n" + "".join(f"{row(t)},2\n" for t in MOMENTS[:3]))
    readings = fb.read_readings(path, sensor_column="time", **options)
    assert plume_rows(NAMES, readings.sensors) == [0, 1, 2]

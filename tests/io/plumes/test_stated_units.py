"""Units as CF, UDUNITS and OpenFOAM allow them to be written."""

import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from tests.support.foam_cases import write_field, write_mesh

VALUES = np.random.default_rng(0).random((3, 6, 12))


def release(axis_units="m", metres=1.0, area=None, plume_units="(g/m3)/(g/m2/s)"):
    """The result for 2 g/m2/s from a cell of 10 m by 10 m."""
    axes = {
        name: (name, (np.arange(count) + 0.5) * 10 / metres, {"units": axis_units})
        for name, count in (("y", 6), ("x", 12))
    }
    data = xr.Dataset({"plumes": (("sensor", "y", "x"), VALUES, {"units": plume_units})}, axes)
    if area:
        data["area"] = ("y", "x"), np.full((6, 12), area[0]), {"units": area[1]}
        data["plumes"].attrs["cell_measures"] = "area: area"
    return fb.reconstruct(fb.open_plumes(data), fb.Readings(2 * VALUES[:, 2, 3], units="g/m3"))


@pytest.mark.parametrize(
    "area", [(1e-4, "km2"), (1e6, "cm^2"), (0.01, "hectare"), (1, "100 m2"), (100, "")]
)
def test_a_cell_measure_has_its_own_units(area):
    assert release(metres=7, area=area).total_rate == pytest.approx(200)


def test_a_cell_measure_that_is_no_area_is_left_out():
    with pytest.warns(fb.InputWarning, match="no multiple of m2"):
        assert release(area=(0.3, "sr")).total_rate == pytest.approx(200)


@pytest.mark.parametrize(
    ("units", "metres"),
    [
        ("100 m", 100),
        ("0.5 km", 500),
        ("1e3 meters", 1000),
        ("US_survey_foot", 1200 / 3937),
        ("US_survey_feet", 1200 / 3937),
        ("international_foot", 0.3048),
        ("Yards", 0.9144),
        ("nautical_mile", 1852),
        ("m east of the mast", 1),
    ],
)
def test_an_axis_may_be_in_any_length(units, metres):
    assert release(units, metres).total_rate == pytest.approx(200, rel=1e-9)


def test_an_axis_in_no_length_is_warned_of():
    with pytest.warns(fb.InputWarning, match="in cells, which is no known length"):
        assert release("cells").total_rate is None


@pytest.mark.parametrize("units", ["Seconds/Meter3", "SECOND METRES-3", "Sec PER Meter^3"])
def test_names_of_units_may_have_any_case(units):
    best = release(plume_units=units)
    assert (best.rate, best.rate_units) == (pytest.approx(2), "g/s")


@pytest.mark.parametrize(
    ("dimensions", "units"),
    [
        ("time/volume", "s m-3"),
        ("s/m^3", "s m-3"),
        ("density / massFlux", "s m-3"),
        ("time/(length^2*mass)", "s m-2 kg-1"),
        ("", None),
        ("kinematicPressure", None),
    ],
)
def test_openfoams_named_dimensions(tmp_path, dimensions, units):
    write_mesh(tmp_path)
    write_field(tmp_path / "1" / "chi_A", 3.0, dimensions)
    plumes = fb.open_plumes(tmp_path)
    assert plumes.units == units
    assert (plumes.values == 3).all()


def test_an_openfoam_field_in_other_units_than_si_is_refused(tmp_path):
    write_mesh(tmp_path)
    write_field(tmp_path / "1" / "chi_A", 3.0, "s/cm^3")
    with pytest.raises(fb.InputError, match="cm is no SI unit"):
        fb.open_plumes(tmp_path)


def test_a_time_is_chosen_by_the_clock_as_in_a_table():
    times = np.datetime64("2024-02-13T13:00") + np.arange(4) * np.timedelta64(10, "m")
    values = np.arange(4.0)[:, None, None, None] * np.ones((2, 3, 3))
    data = xr.Dataset({"plumes": (("time", "sensor", "y", "x"), values)}, {"time": times})
    assert (np.asarray(fb.open_plumes(data, time="13:10").values) == 1).all()
    late = fb.open_plumes(data, select={"time": slice("13:20", "13 Feb 2024")}, sum="time")
    assert (np.asarray(late.values) == 5).all()

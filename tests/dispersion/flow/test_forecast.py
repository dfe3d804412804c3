import json

import numpy as np
import pandas as pd
import pytest
import pyvista
import xarray as xr
from scipy import linalg

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.io.output.region_output import write_outlines
from tests.support.datasets import data_file
from tests.support.winds import gusty_block, naive_matrix, wind_on

HERE = {"x": 6.5, "y": 5.5, "z": 1.0}
THERE = {"x": 5.0, "y": 1.0, "z": 2.0}
STEADY = {"location": HERE, "rate": 2.0, "rate_units": "g/s"}
TWO = {
    "sources": [{"location": HERE}, {"location": THERE}],
    "starts": [10, 12, 14, 20, 22],
    "period_seconds": 2,
    "rates": [[1, 4, 0, 2, 0], [0, 0, 3, 3, 0]],
    "rate_units": "g/s",
}
DATED = TWO | {"starts": [f"2024-06-01T12:00:{second}+02:00" for second in TWO["starts"]]}


@pytest.fixture(scope="module")
def transport():
    return fb.TransportOperator(gusty_block())


@pytest.fixture(scope="module")
def plumes():
    sensors = np.random.default_rng(0).uniform([0.5, 4.8, 0.5], [7, 6.5, 4], (8, 3))
    return fb.adjoint_plumes(gusty_block(), sensors)


def test_the_cloud_is_that_of_plain_stepping(transport):
    air = np.flatnonzero(~np.isnan(gusty_block().u.values))
    volumes = transport.volumes[np.argsort(transport.cells)]
    matrix = naive_matrix(gusty_block())[np.ix_(air, air)]
    one_second = linalg.expm(-matrix / volumes[:, None])
    steady = [np.linalg.solve(matrix, transport.point(at).flat[air]) for at in (HERE, THERE)]
    rates = np.zeros((40, 2))
    for start, row in zip(TWO["starts"], np.transpose(TWO["rates"]), strict=True):
        rates[start : start + 2] = row
    exact = [np.zeros(len(air))]
    for limit in rates @ steady:
        exact.append(limit + one_second @ (exact[-1] - limit))
    times = [5, 11, 14, 17, 22, 25]
    cloud = transport.forecast(TWO, times=times)
    assert cloud.times.tolist() == times
    for time, found in zip(times, cloud.concentration, strict=True):
        assert np.abs(found.flat[air] - exact[time]).sum() <= 0.02 * exact[time].sum()
    assert np.abs(cloud.dose.flat[air] - np.sum(exact, axis=0)).sum() < 0.01 * np.sum(exact)
    assert (cloud.concentration_units, cloud.dose_units, cloud.notes) == ("g/m3", "g s/m3", ())


def test_a_brief_release_is_the_analytic_puff():
    edges = [np.linspace(-6, 34, 81), np.linspace(-10, 10, 41), np.linspace(0, 10, 21)]
    wind = wind_on(edges, 2.0, 0, 0, 0.5)
    place = {"x": 0.25, "y": 0.25, "z": 0.25}
    puff = {"location": place, "starts": [0], "period_seconds": 0.1, "rates": [[10]]}
    (found,) = fb.TransportOperator(wind).forecast(puff, times=10.05).concentration
    x, y, z = np.ix_(wind.x.values - 20.25, wind.y.values - 0.25, wind.z.values)
    mirrored = sum(np.exp(-(x**2 + y**2 + (z - at) ** 2) / 20) for at in (0.25, -0.25))
    exact = mirrored / (20 * np.pi) ** 1.5
    assert np.abs(found - exact).sum() < 0.08 * exact.sum()


def test_the_town_has_openfoams_doses_and_no_negative_hazard():
    town = fb.TransportOperator(data_file("town", "case"))
    place = {"x": -39.007, "y": -6.999, "z": 1.007}
    puff = {"location": place, "starts": [60], "period_seconds": 30, "rates": [[20]]}
    theirs = pd.read_csv(data_file("town", "puffs", "P1.csv"), index_col=0)
    cloud = town.forecast(puff, times=theirs.index + 5)
    sensors = data_file("town", "sensors.csv")
    ratios = town.sample(cloud.dose, sensors) / (10 * theirs.sum())
    assert ratios.between(1 / 1.5, 1.5).all()
    series = town.sample(cloud.concentration, sensors)
    assert np.median(np.abs(series - theirs).sum() / theirs.sum()) < 0.25
    assert town.outflow(cloud.dose) == pytest.approx(600, rel=0.05)
    steady = town.forecast({"location": place, "rate": 2})
    assert town.solve(town.point(place)).min() < 0
    assert min(cloud.concentration.min(), cloud.dose.min(), steady.concentration.min()) >= 0


def test_a_steady_source_builds_up_to_its_steady_cloud(transport):
    steady = transport.forecast(STEADY)
    assert (steady.times.tolist(), steady.dose) == ([np.inf], None)
    first, second = (transport.forecast(STEADY, times=[0, end]) for end in (1e3, 1e6))
    assert np.nanmax(first.concentration[0]) == 0
    np.testing.assert_allclose(first.concentration[1], steady.concentration[0], 1e-4, 1e-8)
    np.testing.assert_allclose(
        second.dose - first.dose, 999e3 * steady.concentration[0], 1e-4, 1e-3
    )


def test_rates_by_the_hour_are_converted(transport):
    hourly = transport.forecast(STEADY | {"rate": 7.2, "rate_units": "kg/h"})
    assert hourly.concentration_units == "kg/m3"
    np.testing.assert_allclose(
        1e3 * hourly.concentration, transport.forecast(STEADY).concentration, 1e-6
    )


@pytest.mark.parametrize("search", [fb.reconstruct, fb.find_sources])
def test_a_search_or_its_json_starts_a_forecast(transport, plumes, search, tmp_path):
    readings = 3.0 * plumes.values[:, 6, 5, 1]
    found = search(plumes, readings)
    cloud = transport.forecast(found)
    fitted = transport.sample(cloud.concentration[0], plumes.positions)
    np.testing.assert_allclose(fitted, found.predicted, rtol=0.02, atol=1e-3 * readings.max())
    (tmp_path / "found.json").write_text(json.dumps(found.to_dict()))
    again = transport.forecast(tmp_path / "found.json")
    np.testing.assert_array_equal(again.concentration, cloud.concentration)


def test_a_location_is_a_point(transport):
    by_name = transport.point({"z": 1.0, "y": 5.5, "x": 6.5})
    np.testing.assert_array_equal(by_name, transport.point((6.5, 5.5, 1.0)))


def test_dates_come_back_as_they_went_in(transport, tmp_path):
    times = ["2024-06-01 12:00:15", "2024-06-01T10:00:21Z"]
    cloud = transport.forecast(DATED, times=times, out=tmp_path / "cloud.nc")
    assert cloud.times.tolist() == times
    plain = transport.forecast(TWO, times=[15, 21])
    np.testing.assert_array_equal(cloud.concentration, plain.concentration)
    stored = xr.load_dataset(tmp_path / "cloud.nc")
    assert stored.time.values[0] == np.datetime64("2024-06-01T10:00:15")
    np.testing.assert_array_equal(stored.concentration, cloud.concentration)
    np.testing.assert_array_equal(stored.dose, cloud.dose)
    assert stored.dose.units == "g s/m3"
    assert transport.forecast(DATED).times.dtype.kind == "M"
    with pytest.raises(fb.InputError, match="holds a forecast"):
        fb.open_plumes(tmp_path / "cloud.nc")


def test_default_times_hold_the_peak_and_outlast_the_cloud(transport):
    cloud = transport.forecast(TWO)
    peaks = np.nanmax(cloud.concentration, axis=(1, 2, 3))
    assert 22 in cloud.times
    assert peaks[-1] < 0.05 * peaks.max()
    assert "greatest dose (g s/m3)" in repr(cloud)


def test_a_release_that_is_still_on_is_noted(transport):
    cloud = transport.forecast(TWO | {"rates": [[0, 0, 1, 1, 1]] * 2}, times=30)
    assert "still on" in repr(cloud)


def test_paraview_gets_the_dose_and_a_time_series(transport, tmp_path):
    cloud = transport.forecast(TWO, times=[13, 21.5], out=tmp_path / "a&b.vtu")
    dose = pyvista.read(tmp_path / "a&b.vtu")
    np.testing.assert_array_equal(dose["dose"], cloud.dose.T.ravel())
    series = pyvista.get_reader(tmp_path / "a&b.pvd")
    assert series.time_values == [13, 21.5]
    series.set_active_time_value(21.5)
    np.testing.assert_array_equal(
        series.read()[0]["concentration"], cloud.concentration[1].T.ravel()
    )


def test_regions_are_written_for_paraview(plumes, tmp_path):
    readings = 3.0 * plumes.values[:, 6, 5, 1]
    region = fb.plausible_region(plumes, readings, noise=0.3)
    region.save(tmp_path / "cells.vtu")
    cells = pyvista.read(tmp_path / "cells.vtu")
    np.testing.assert_array_equal(cells["probability"], region.probability.T.ravel())
    assert cells["mask"].sum() == region.cell_count
    (source,) = fb.find_sources(plumes, readings).sources
    write_outlines([source], tmp_path / "outlines.vtu")
    outlines = pyvista.read(tmp_path / "outlines.vtu")
    np.testing.assert_allclose(outlines.points[0], [source.location[name] for name in "xyz"])
    np.testing.assert_allclose(outlines.bounds[:2], source.region.extent["x"])
    write_outlines([], tmp_path / "none.vtu")
    assert pyvista.read(tmp_path / "none.vtu").field_data["fastbilevel_format"] == 1


@pytest.mark.parametrize("found", [TWO, STEADY])
def test_the_picture_outlines_the_level(transport, found, tmp_path):
    cloud = transport.forecast(found)
    floor = (cloud.concentration[0] if cloud.dose is None else cloud.dose)[:, :, 0]
    level = 0.3 * np.nanmax(floor)
    figure = fb.plot(cloud, level=level, path=tmp_path / "dose.png")
    widths = (np.diff(gusty_block()[f"{name}_bnds"]) for name in "xy")
    area = np.outer(*widths)[floor >= level].sum()
    assert f"or more: {area:.3g} m2" in figure.subfigs[0].legends[0].get_texts()[-1].get_text()
    with pytest.raises(fb.InputError, match="level must be a number above 0"):
        fb.plot(cloud, level=0)


@pytest.mark.parametrize(
    ("found", "times", "message"),
    [
        (TWO, [20, 10], "in order, but 10 follows 20"),
        (TWO, [10, np.nan], "finite"),
        (TWO, [], "one or more"),
        (TWO, ["2024-06-01 12:00"], "has no date"),
        (DATED, ["noon"], "neither seconds nor a date"),
        (TWO | {"starts": [10, 14, 12, 20, 22]}, None, "starts must be in order"),
        (TWO | {"rates": [[1, 2]]}, None, "a list of 5 for each of 2"),
        (STEADY | {"rate": -1}, None, "not negative"),
        (STEADY | {"rate_units": "g/m2/s"}, None, "rates such as g/s"),
        (STEADY | {"location": {"x": 1, "y": 2}}, None, "needs z"),
        (STEADY | {"location": HERE | {"x": 99}}, None, "source 1 at .* outside"),
        ({"location": HERE}, None, "lacks 'rate'"),
        ({"sources": []}, None, "no source"),
        ([1, 2, 3], None, "starts from the answer of"),
        ("absent.json", None, "cannot read absent.json"),
    ],
)
def test_bad_input_is_refused(transport, found, times, message):
    with pytest.raises(fb.InputError, match=message):
        transport.forecast(found, times=times)


def test_a_forecast_too_large_for_memory_is_refused_before_the_work(transport):
    times = np.broadcast_to(1.0, 10**12)
    with pytest.raises(fb.InputError, match=r"needs 2,240,000\.0 GB of memory.*at most"):
        transport.forecast(TWO, times=times)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gusty_block().to_netcdf("wind.nc")
    (tmp_path / "found.json").write_text(json.dumps(TWO))
    flags = "--times 15 21 --decay 0.1 -o cloud.nc --plot dose.png --level 0.5"
    assert main(["forecast", "wind.nc", "found.json", *flags.split()]) == 0
    expected = fb.TransportOperator("wind.nc", decay=0.1).forecast(TWO, times=[15, 21])
    assert capsys.readouterr().out == f"{expected}\n"
    np.testing.assert_array_equal(xr.load_dataset("cloud.nc").dose, expected.dose)
    assert (tmp_path / "dose.png").exists()
    for flags in ("-o wind.nc", "-o cloud.csv", "--level 1", "--times 2 1", "--deposition -1"):
        assert main(["forecast", "wind.nc", "found.json", *flags.split()]) == 2
    with pytest.raises(fb.InputError, match=r"cannot write wind\.nc"):
        fb.TransportOperator("wind.nc").forecast(TWO, out="wind.nc")

import numpy as np
import pytest
import xarray as xr

import fastbilevel as fb
from tests.support.datasets import data_file
from tests.support.winds import gusty_block, wind_on

SENSORS = {"low": (1.3, 5.2, 0.2), "high": (6.1, 1.4, 3.3)}


@pytest.mark.parametrize("monotone", [False, True])
def test_plumes_give_the_readings_of_a_forward_solve(monotone):
    wind = gusty_block()
    plumes = fb.adjoint_plumes(wind, SENSORS, monotone=monotone)
    transport = fb.TransportOperator(wind, monotone=monotone)
    smeared = fb.TransportOperator(wind, monotone=True)
    for cell in np.random.default_rng(0).choice(transport.cells, 10):
        rates = np.zeros(transport.grid.shape)
        rates.flat[cell] = 1
        readings = transport.sample(transport.solve(rates), SENSORS)
        readings = readings.clip(smeared.sample(smeared.solve(rates), SENSORS) / 2)
        found = plumes.values.reshape(2, -1)[:, cell]
        np.testing.assert_allclose(found, readings, rtol=1e-6, atol=1e-11)


def test_plumes_carry_names_units_and_the_grid():
    wind = gusty_block()
    plumes = fb.adjoint_plumes(wind, SENSORS)
    assert (plumes.sensors, plumes.units) == (("low", "high"), "s m-3")
    np.testing.assert_array_equal(plumes.positions, list(SENSORS.values()))
    np.testing.assert_array_equal(plumes.coords["y"], wind.y)
    np.testing.assert_array_equal(plumes.grid.spatial("z").bounds, wind.z_bnds)
    np.testing.assert_array_equal(np.isnan(plumes.values[1]), np.isnan(wind.u))


@pytest.mark.parametrize(("order", "reverse"), [("zyx", ""), ("yzx", "y"), ("xyz", "xz")])
def test_plumes_keep_the_order_and_sense_of_the_axes(order, reverse):
    wind = gusty_block()
    flips = dict.fromkeys(reverse, slice(None, None, -1))
    expected = xr.DataArray(fb.adjoint_plumes(wind, SENSORS).values, dims=["sensor", *"xyz"])
    plumes = fb.adjoint_plumes(wind.isel(flips).transpose(*order, ...), SENSORS)
    assert plumes.grid.dims == tuple(order)
    np.testing.assert_array_equal(plumes.values, expected.isel(flips).transpose("sensor", *order))
    np.testing.assert_array_equal(plumes.coords["x"], wind.isel(flips).x)


def test_a_quarter_turn_of_the_wind_turns_the_plumes():
    wind = gusty_block()
    turned = wind.rename(x="y", y="x", x_bnds="y_bnds", y_bnds="x_bnds", u="v", v="u")
    turned = turned.assign(u=-turned.u).assign_coords(x=-turned.x.values)
    turned["x_bnds"] = -turned.x_bnds
    sensors = [(-y, x, z) for x, y, z in SENSORS.values()]
    np.testing.assert_allclose(
        fb.adjoint_plumes(turned, sensors).values,
        fb.adjoint_plumes(wind, SENSORS).values,
        atol=1e-9,
    )


def test_a_coarse_grid_warns_of_undershoot_unless_the_scheme_is_monotone():
    wind = wind_on([np.arange(17.0), np.arange(17.0), np.arange(4.0)], 1, -0.2, 0, 1e-3)
    sensor = {"A": (13.5, 2.5, 1.5)}
    with pytest.warns(fb.InputWarning, match=r"undershot .* A \(\d+%\)"):
        assert fb.adjoint_plumes(wind, sensor).values.min() >= 0
    transport = fb.TransportOperator(wind, monotone=True)
    assert transport.solve_adjoint(transport.point(sensor)).min() > -1e-10


def test_undershoot_leaves_no_hole_at_the_edge_of_a_plume():
    wind = wind_on([np.arange(17.0), np.arange(17.0), np.arange(4.0)], 1, -0.2, 0, 0.05)
    sensor = (13.5, 2.5, 1.5)
    sharp, smeared = (
        transport.solve_adjoint(transport.point(sensor))
        for transport in (fb.TransportOperator(wind), fb.TransportOperator(wind, monotone=True))
    )
    holes = (sharp < 0) & (smeared > 1e-6)
    assert holes.any()
    plume = fb.adjoint_plumes(wind, sensor).values[0]
    np.testing.assert_allclose(plume[holes], smeared[holes] / 2, rtol=1e-3)
    core = sharp > smeared / 2 + 1e-9
    np.testing.assert_allclose(plume[core], sharp[core], rtol=1e-12)


@pytest.mark.parametrize(
    ("position", "message"),
    [((4, 3, 1), "sensor B at .* is in a building"), ((4, 30, 1), "sensor B .* whose y runs")],
)
def test_a_misplaced_sensor_is_named(position, message):
    with pytest.raises(fb.InputError, match=message):
        fb.adjoint_plumes(gusty_block(), {**SENSORS, "B": position})


def test_a_solve_that_does_not_converge_is_an_error():
    with pytest.raises(fb.InputError, match="sensor low: the solve did not converge"):
        fb.adjoint_plumes(gusty_block(), SENSORS, tolerance=1e-30)


def test_plumes_agree_with_openfoam():
    with xr.open_dataset(data_file("array", "moditic_like.nc")) as data:
        known = data.sel(sensor=["A1", "B4"]).load()
    positions = np.column_stack([known.sensor_x, known.sensor_y, known.sensor_z])
    plumes = fb.adjoint_plumes(data_file("array", "wind.nc"), positions)
    for ours, theirs in zip(plumes.values, known.chi.values, strict=True):
        strong = theirs > 1e-3 * np.nanmax(theirs)
        assert np.median(np.abs(ours[strong] / theirs[strong] - 1)) < 0.1

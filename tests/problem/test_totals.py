"""Footprints: a rate per area or per volume, and the total release that goes with it."""

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.problem.pose import pose

RADIUS = 6_371_000
PER_FLUX = "ppm/(umol/m2/s)"
SENSORS = np.array([(-900, 300), (2500, -700), (800, 2900), (3100, 2400), (1500, 1400.0)])


def per_unit_release(x, y):
    """Smooth plumes of shape (sensor, y, x) for a point source."""
    dx, dy = x - SENSORS[:, 0, None, None], y[:, None] - SENSORS[:, 1, None, None]
    return 1 / (1 + (dx**2 + dy**2) / 600**2)


def layered(units="m", tops=(50.0, 200.0, 1000.0)):
    """Layers that fit alike, of which the thin lowest one needs the least gas."""
    faces = np.column_stack([[0, *tops[:-1]], tops])
    coordinates = {
        "z": Coordinate(np.reshape(tops, (3, 1, 1)), "z", units, faces),
        "y": Coordinate(np.reshape([0.0, 1.0], (1, 2, 1)), "y", "km"),
        "x": Coordinate(np.reshape([0.0, 2.0], (1, 1, 2)), "x", "km"),
    }
    pattern = np.random.default_rng(0).lognormal(size=(5, 1, 2, 2))
    values = pattern * (np.diff(faces).ravel() * [1, 0.6, 0.3])[:, None, None]
    plumes = fb.Plumes(values, units="s", grid=Grid((3, 2, 2), ("z", "y", "x"), coordinates))
    return plumes, fb.Readings(1e-9 * values[:, 0, 1, 1], units="kg/m3")


@pytest.mark.parametrize("route", ["array", "index", "dask", "no units"])
def test_the_default_penalty_goes_by_the_total(route):
    plumes, readings = layered()
    if route == "dask":
        import dask.array as da

        plumes.values = da.from_array(plumes.values)
    if route == "no units":
        readings = readings.values
    best = fb.reconstruct(fb.PlumeIndex(plumes) if route == "index" else plumes, readings)
    assert best.index == (0, 1, 1)
    assert best.rate == pytest.approx(1e-9, rel=1e-9)
    assert best.predicted == pytest.approx(best.observed, rel=1e-9)
    assert best.total_rate == pytest.approx(1e-9 * 50 * 1000 * 2000)
    assert best.total_units == (None if route == "no units" else "kg/s")
    assert best.objective == pytest.approx(best.misfit + 0.02 * (best.misfit + 0.03))
    assert "total     0.1 " in repr(best)


def test_a_stated_penalty_stays_a_cost_per_unit_of_rate():
    assert fb.reconstruct(*layered(), penalty=1e6).index == (2, 1, 1)


def test_levels_of_pressure_compare_the_cells_but_give_no_total():
    best = fb.reconstruct(*layered("hPa"))
    assert (best.index, best.total_rate) == ((0, 1, 1), None)
    assert "total     unknown" in repr(best)


def test_a_point_source_is_its_own_total():
    plumes = fb.Plumes([[1.0, 2.0], [3.0, 1.0]], units="s/m3")
    best = fb.reconstruct(plumes, fb.Readings([6, 3], units="g/m3"))
    assert (best.total_rate, best.total_units) == (best.rate, "g/s")
    assert "total" not in repr(best)


@pytest.mark.parametrize("longitudes", [[10, 11, 12], [179, -180, -179]])
def test_cells_in_degrees_have_their_area_on_the_sphere(longitudes):
    latitudes = np.array([59.0, 60, 61])
    plumes = fb.Plumes(
        np.ones((2, 3, 3)), coords={"lat": latitudes, "lon": longitudes}, units=PER_FLUX
    )
    problem = pose(plumes, fb.Readings([1, 1], units="ppm"))
    bands = np.sin(np.radians(latitudes + 0.5)) - np.sin(np.radians(latitudes - 0.5))
    cells = np.arange(3), np.arange(3)
    assert problem.total_factor(cells) == pytest.approx(RADIUS**2 * np.radians(1) * bands, rel=1e-4)
    assert problem.total_units == "umol/s"


def test_a_solid_cell_stays_solid_when_divided_by_its_size():
    plumes, readings = layered()
    plumes.values[:, 0, 0, 0] = 9.969209968386869e36
    assert np.isnan(pose(plumes, readings).by_total().plumes.values[:, 0, 0, 0]).all()


@pytest.mark.parametrize("grading", [0.0, 0.3])
@pytest.mark.parametrize("depth", [None, 40.0])
def test_a_disc_of_flux_keeps_its_flux(grading, depth):
    even = np.linspace(-1, 1, 31)
    x = y = 1500 + 1500 * (even + grading * even**3) / (1 + grading)
    areas = np.outer(np.gradient(y), np.gradient(x))
    # The readings from 1 per m2 over a disc of 1 km, summed on a fine grid.
    fine = np.arange(1002.5, 2000, 5)
    inside = np.hypot(fine - 1500, fine[:, None] - 1500) < 500
    readings = 25 * (per_unit_release(fine, fine) * inside).sum(axis=(1, 2))
    coordinates = {"y": Coordinate(y[None, :, None], "y"), "x": Coordinate(x[None, None, :], "x")}
    coordinates["z"] = Coordinate(np.ones((1, 1, 1)), "z", "m", np.array([[0, depth or 1]]))
    plumes = fb.Plumes(
        (per_unit_release(x, y) * areas)[:, None] * (depth or 1),
        units="ppm/(umol/m3/s)" if depth else PER_FLUX,
        grid=Grid((1, 31, 31), ("z", "y", "x"), coordinates),
    )
    best = fb.reconstruct(plumes, fb.Readings(readings, units="ppm"), source_diameter=1000)
    assert best.index == (0, 15, 15)
    assert best.rate == pytest.approx(1 / (depth or 1), rel=0.01)
    assert best.total_rate == pytest.approx(np.pi * 500**2, rel=0.01)

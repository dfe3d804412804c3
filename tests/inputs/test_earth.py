import numpy as np
import pytest

from fastbilevel.inputs.earth import METRES_A_DEGREE, Origin, conformal_map


@pytest.mark.parametrize(
    ("latitude", "east", "north"), [(0, 111_319.5, 110_574.3), (60, 55_800.0, 111_412.3)]
)
def test_a_degree_has_its_length_on_the_ellipsoid(latitude, east, north):
    x, y = Origin(10, latitude).to_metres(10.001, latitude + 0.001)
    assert (1000 * x, 1000 * y) == pytest.approx((east, north), abs=0.1)


def test_places_across_the_date_line_are_neighbours():
    longitudes = np.array([179.9995, -179.9985])
    origin = Origin.amid(longitudes, np.zeros(2))
    x, y = origin.to_metres(longitudes, 0.0)
    assert x == pytest.approx([-111.32, 111.32], abs=0.01)
    assert origin.to_degrees(x, y)[0] == pytest.approx(longitudes)


def test_the_map_of_a_polar_grid_keeps_distances():
    x, y, scale = conformal_map(np.array([0.0, 90, 180]), np.full(3, 89.9))
    across_the_pole = np.hypot(x[2] - x[0], y[2] - y[0]) / scale.mean()
    assert across_the_pole == pytest.approx(0.2 * METRES_A_DEGREE, rel=1e-4)

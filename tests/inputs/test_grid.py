import numpy as np
import pytest

from fastbilevel import InputError
from fastbilevel.inputs.grid import grid_from_coords


def test_a_location_names_space_first():
    grid = grid_from_coords((2, 3, 1), {"case": ["a", "b"], "lat": [4, 5, 6], "lon": [7]})
    assert list(grid.location((1, 2, 0)).items()) == [("lon", 7), ("lat", 6), ("case", "b")]


@pytest.mark.parametrize(
    ("name", "values", "axis"),
    [
        ("lev", [1, 2], "lev"),
        ("z", [1, 2], None),
        ("wind_from", [1, 2], None),
        ("n", [*"ab"], None),
    ],
)
def test_which_axis_may_be_vertical(name, values, axis):
    grid = grid_from_coords((2, 3, 4), {name: values, "y": range(3), "x": range(4)})
    assert grid.unoriented_axis() == axis


def test_coordinates_out_of_order_are_refused():
    with pytest.raises(InputError, match="in the order of the axes"):
        grid_from_coords((2, 3), {"x": range(3), "y": range(2)})


def test_volumes_must_be_positive():
    with pytest.raises(InputError, match="volumes must be positive"):
        grid_from_coords((2,), volumes=np.array([1.0, 0.0]))

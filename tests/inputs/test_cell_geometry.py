import numpy as np
import pytest

from fastbilevel.inputs.cell_geometry import CellGeometry
from fastbilevel.inputs.grid import grid_from_coords
from fastbilevel.inputs.lazy import whole

X = np.array([1.0, 3, 7])
Y = np.array([0.0, 5, 10, 15])


def test_rectilinear_cells_reach_halfway_to_their_neighbours():
    cells = CellGeometry(grid_from_coords((4, 3), {"y": Y, "x": X}))
    centres, halves = cells.boxes((np.array([0, 3]), np.array([1, 2])))
    assert centres.tolist() == [[3, 0, 0], [7, 15, 0]]
    assert halves.tolist() == [[1.5, 2.5, 0], [2, 2.5, 0]]
    assert cells.diagonal == pytest.approx(np.hypot(6, 15))


def test_a_turned_grid_keeps_the_shapes_of_its_cells():
    places = (2 * np.arange(3) + 1j * Y[:, None]) * np.exp(0.5j)
    grid = grid_from_coords((4, 3), {"x": places.real, "y": places.imag})
    cells = CellGeometry(grid)
    shapes = cells.rectangles()
    assert not cells.rectilinear
    assert (shapes.length, shapes.width) == (pytest.approx(5), pytest.approx(2))
    assert 2 * cells.boxes((np.array([1]), np.array([1])))[1][0, 0] == pytest.approx(10**0.5)
    low, high = cells.reach("x", grid.coordinates["x"])(whole(grid.shape))
    assert high - low == pytest.approx(2 * np.cos(0.5) + 5 * np.sin(0.5))


def test_offsets_in_degrees_are_metres_across_the_date_line():
    cells = CellGeometry(grid_from_coords((2, 2), {"lat": [60, 61], "lon": [179, -179]}))
    offsets = cells.offsets(np.array([-179.0, 61]), np.array([179.0, 60]))
    assert offsets == pytest.approx([111_195, 111_195], rel=1e-5)


def test_indices_stand_in_for_missing_coordinates():
    cells = CellGeometry(grid_from_coords((4, 3)))
    assert cells.centres((np.array([3]), np.array([1]))).tolist() == [[1, 3, 0]]


def test_sizes_count_an_extra_axis_but_metric_sizes_do_not():
    coords = {"wind_from": [0, 10], "z": [1, 3], "y": Y, "x": X}
    cells = CellGeometry(grid_from_coords((2, 2, 4, 3), coords))
    cell = tuple(np.array([k]) for k in (0, 1, 2, 1))
    assert cells.sizes(ground=False).at(cell) == [10 * 2 * 5 * 3]
    assert cells.sizes(ground=True).at(cell) == [10 * 5 * 3]
    assert cells.metric_sizes(3).at(cell) == [2 * 5 * 3]
    assert cells.metric_sizes(2).at(cell) == [5 * 3]

import subprocess
import sys

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.inputs.grid import Coordinate, Grid
from fastbilevel.problem.error_model import FLOOR, log_fit
from fastbilevel.problem.pose import pose
from fastbilevel.problem.search_limits import edges_at, searched_dimensions
from fastbilevel.search.reconstruction import notes_on

AXES = {"z": np.arange(4.0), "y": np.arange(5.0), "x": np.arange(6.0)}
SHAPE = (4, 5, 6)
Z, Y, X = np.meshgrid(*AXES.values(), indexing="ij")
ONES = np.ones(5)


def posed(coords=AXES, shape=SHAPE, values=None, readings=ONES, **options):
    values = np.ones((len(readings), *shape)) if values is None else values
    return pose(fb.Plumes(values, coords=coords), readings, **options)


def edge_names(index, *args, **options):
    return {edge.name for edge in edges_at(posed(*args, **options), index)}


def mesh_edge_names(index, mask=None, **options):
    order = np.random.default_rng(0).permutation(X.size)
    coords = {"x": X.ravel()[order], "y": Y.ravel()[order], "z": Z.ravel()[order]}
    cell = int(np.flatnonzero(order == np.ravel_multi_index(index, SHAPE))[0])
    mask = None if mask is None else mask.ravel()[order]
    return edge_names((cell,), coords, (X.size,), mask=mask, **options)


def curvilinear_edge_names(index, **options):
    return edge_names(index, {"x": X, "y": Y, "z": Z}, **options)


@pytest.mark.parametrize("names_at", [edge_names, mesh_edge_names, curvilinear_edge_names])
@pytest.mark.parametrize(
    ("index", "options", "expected"),
    [
        ((1, 2, 3), {}, set()),
        ((0, 2, 3), {}, set()),
        ((3, 2, 3), {}, {"the top"}),
        ((1, 4, 0), {}, {"the least x", "the greatest y"}),
        ((0, 2, 3), {"ground": True}, set()),
        ((0, 2, 5), {"ground": True}, {"the greatest x"}),
        ((0, 2, 3), {"mask": Z == 0}, set()),
        ((1, 2, 3), {"mask": (X != 4) | (Y != 2)}, {"the edge of the mask"}),
    ],
)
def test_edges_are_the_same_on_every_kind_of_grid(names_at, index, options, expected):
    assert names_at(index, **options) == expected


@pytest.mark.parametrize("names_at", [edge_names, mesh_edge_names])
def test_bounds_move_the_edges(names_at):
    assert names_at((1, 2, 3), bounds={"x": (None, 3)}) == {"the greatest x"}
    assert names_at((1, 2, 3), bounds={"z": (1, None)}) == {"the bottom"}
    assert names_at((1, 2, 3), bounds={"x": (3, 3)}) == set()


def test_falling_axes_and_bare_arrays():
    falling = {name: values[::-1] for name, values in AXES.items()}
    assert edge_names((0, 2, 0), falling) == {"the top", "the greatest x"}
    assert edge_names((3, 2, 3), falling) == set()
    assert edge_names((0, 2, 3), None) == set()
    assert edge_names((3, 2, 3), None) == {"the last cell of axis 0"}


def test_the_ground_of_a_pressure_axis_is_its_greatest_value():
    pressure = Coordinate(np.array([700.0, 850, 1000]).reshape(3, 1), "z", down=True)
    grid = Grid((3, 3), ("p", "x"), {"p": pressure, "x": Coordinate(np.eye(1, 3).cumsum(1), "x")})
    problem = pose(fb.Plumes(np.ones((5, 3, 3)), grid=grid), ONES)
    assert edges_at(problem, (2, 1)) == []
    assert [edge.name for edge in edges_at(problem, (0, 1))] == ["the top"]


def test_a_masked_wall_is_no_edge():
    values = np.ones((5, *SHAPE))
    values[:, 1, 2, 4] = np.nan
    assert edge_names((1, 2, 3), values=values, mask=~np.isnan(values[0])) == set()


def test_the_end_of_an_extra_axis_is_noted_unless_it_closes_a_circle():
    def notes(directions):
        problem = posed({"wind_from": directions, "y": AXES["y"], "x": AXES["x"]})
        return notes_on(problem, (3, 2, 3), 1.0, ONES, None)

    assert "the greatest wind_from" in notes([350, 355, 0, 5])[0]
    assert notes([0, 90, 180, 270]) == ()


def test_unknowns_follow_the_search():
    mesh = {"x": X.ravel(), "y": Y.ravel(), "z": Z.ravel()}
    for grid in ((AXES, SHAPE), (mesh, (X.size,))):
        assert searched_dimensions(posed(*grid)) == 3
        assert searched_dimensions(posed(*grid, ground=True)) == 2


def test_too_few_detections():
    readings = np.array([1, 1, 1, 0.01, 0])
    (note,) = notes_on(posed(readings=readings, threshold=0.1), (1, 2, 3), 1.0, readings, None)
    assert "3 sensors detect the gas, fewer than the 4 unknowns" in note
    on_ground = posed(readings=readings, threshold=0.1, ground=True)
    assert notes_on(on_ground, (0, 2, 3), 1.0, readings, None) == ()


def test_a_rate_of_zero_is_the_only_note():
    (note,) = notes_on(posed(), (3, 0, 0), 0.0, 0 * ONES, 0.3)
    assert "rate is 0" in note


@pytest.mark.parametrize("weight", ["smooth", "constant"])
def test_a_poor_fit_names_the_worst_sensor(weight):
    problem = posed(readings=np.array([1, 1, 30, 1, 1.0]), weight=weight)
    (note,) = notes_on(problem, (1, 2, 3), 1.0, ONES, 0.3)
    assert "too large for one source" in note
    assert "sensor 2" in note
    assert notes_on(problem, (1, 2, 3), 1.0, ONES, 2.0) == ()


def test_the_misfit_test_raises_one_false_alarm_in_a_hundred():
    rng = np.random.default_rng(1)
    alarms = 0
    for _ in range(3000):
        clean = 10 ** rng.uniform(-2, 3, 12)
        readings = clean * rng.lognormal(0, 0.3, 12)
        alarms += log_fit(readings, np.ones(12), 7 * clean).exceeds(0.3)
    assert 15 <= alarms <= 45


def test_the_log_fit_finds_the_best_factor():
    rng = np.random.default_rng(2)
    factors = np.exp(np.linspace(-15, 15, 30001))[:, None]
    for _ in range(30):
        readings, predicted = 10 ** rng.uniform(-2, 2, (2, 6)) * (rng.random((2, 6)) > 0.2)
        floors = np.where(readings >= 1, FLOOR, 1)
        errors = np.log(np.maximum(readings, 1) / np.maximum(factors * predicted, floors))
        found = log_fit(readings, np.ones(6), predicted).residuals
        assert found @ found == pytest.approx((errors**2).sum(axis=1).min(), abs=2e-3)


def test_notes_without_noise_leave_scipys_functions_unloaded():
    # Numba imports the package itself, which is quick.
    script = (
        "import sys, numpy as np; from fastbilevel.search.reconstruction import notes_on;"
        "from fastbilevel.problem.pose import pose; before = set(sys.modules);"
        "p = pose(np.ones((2, 3, 3)), [1, 1]);"
        "notes_on(p, (0, 0), 1, p.observed, None);"
        "added = [name for name in set(sys.modules) - before if name.startswith('scipy')];"
        "sys.exit(bool(added) or 'scipy.special' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_note_on_the_readings_is_shown_with_every_answer():
    plumes = np.array([[1.0, 2.0, 4.0], [3.0, 1.0, 0.5], [1.0, 1.0, 1.0]])
    readings = fb.Readings([6.0, 3.0, 3.0])
    readings.notes = ("the series rises and falls",)
    assert "note: the series rises and falls" in repr(fb.reconstruct(plumes, readings))
    assert readings.notes[0] in fb.plausible_region(plumes, readings).notes
    assert fb.solve_rates(plumes[:, 1], readings).notes == readings.notes


def test_the_default_penalty_passes_over_a_cell_above_its_cap():
    # The first cell needs 1e-130 of the rate, but its misfit of 9 is over twice the sensors.
    plumes = np.array([[1e90, 1e-40], [0.0, 0.3e-40]])
    best = fb.reconstruct(plumes, [30.0, 3.0], threshold=1.0)
    assert best.index == (1,)
    maps = fb.solve_follower(plumes, [30.0, 3.0], threshold=1.0)
    assert ((maps.misfit + 0.03) * maps.rate**0.02).argmin() == 0

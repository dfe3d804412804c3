import functools
import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from fastbilevel import InputError, Plumes, open_plumes, reconstruct
from fastbilevel.disc.average import disc_averaged
from fastbilevel.inputs.grid import Coordinate, Grid, along
from fastbilevel.inputs.lazy import LazyArray
from fastbilevel_kernels.status import FILL_VALUE
from tests.support.datasets import data_file

RNG = np.random.default_rng(0)
EDGES = {
    name: np.cumsum(RNG.uniform(0.6, 1.5, n + 1)) for name, n in {"z": 2, "y": 6, "x": 8}.items()
}
VALUES = 10 ** RNG.uniform(-40, 5, (3, 2, 6, 8))
VALUES[1, 0, 2:4, 3:5] = np.nan
VALUES[2, :, 1, 6] = -1e9
DIAMETER = 3.3
METRES_A_DEGREE = 111_194.93


def centres(faces):
    return (faces[1:] + faces[:-1]) / 2


def grid_on(edges):
    coordinates = {
        name: Coordinate(
            along(centres(faces), axis, len(edges)), name, "m", np.c_[faces[:-1], faces[1:]]
        )
        for axis, (name, faces) in enumerate(edges.items())
    }
    return Grid(tuple(len(faces) - 1 for faces in edges.values()), tuple(edges), coordinates)


GRID = grid_on(EDGES)


def averaged(values, diameter=DIAMETER, **grid):
    return np.asarray(disc_averaged(Plumes(values, **(grid or {"grid": GRID})), diameter).values)


def naive_overlap(west, east, south, north, radius):
    """The area of a rectangle within a disc at the origin, by integrating its chords."""

    def chord(x):
        half = max(radius**2 - x**2, 0) ** 0.5
        return max(min(north, half) - max(south, -half), 0)

    bends = [s * max(radius**2 - y**2, 0) ** 0.5 for y in (south, north, 0) for s in (-1, 1)]
    stops = sorted({west, east, *(x for x in bends if west < x < east)})
    return sum(quad(chord, a, b, epsabs=1e-13)[0] for a, b in itertools.pairwise(stops))


def naive_average(values, x_faces, y_faces, diameter):
    out, fluid = np.full(values.shape, np.nan), ~np.isnan(values).any(axis=0)
    plan = list(np.ndindex(values.shape[-2:]))
    for j, i in plan:
        x, y = x_faces - centres(x_faces)[i], y_faces - centres(y_faces)[j]
        areas = [naive_overlap(x[n], x[n + 1], y[m], y[m + 1], diameter / 2) for m, n in plan]
        for k in np.flatnonzero(fluid[:, j, i]):
            weights = np.reshape(areas, fluid[k].shape) * fluid[k]
            layer = np.nan_to_num(values[:, k]).clip(0)
            out[:, k, j, i] = (layer * weights).sum(axis=(1, 2)) / weights.sum()
    return out


@functools.cache
def expected():
    return naive_average(VALUES, EDGES["x"], EDGES["y"], DIAMETER)


def test_means_keep_their_relative_accuracy_over_45_decades():
    before = VALUES.copy()
    np.testing.assert_allclose(averaged(VALUES), expected(), rtol=1e-7)
    np.testing.assert_array_equal(VALUES, before)


@pytest.mark.parametrize("diameter", [1.1, 6.5, 11])
def test_discs_that_cover_few_or_many_cells_whole(diameter):
    exact = naive_average(VALUES, EDGES["x"], EDGES["y"], diameter)
    lazy = disc_averaged(Plumes(VALUES, grid=GRID), diameter).values
    np.testing.assert_allclose(lazy[...], exact, rtol=1e-7)
    np.testing.assert_array_equal(lazy[..., 1:4, 5:7], lazy[...][..., 1:4, 5:7])


@pytest.mark.parametrize("order", ["xyz", "yzx", "zxy"])
def test_axes_in_any_order_and_sense(order):
    grid = grid_on({name: EDGES[name][:: -1 if name == "x" else 1] for name in order})
    axes = [0, *(1 + "zyx".index(name) for name in order)]
    found = averaged(VALUES[..., ::-1].transpose(axes), grid=grid)
    np.testing.assert_allclose(found, expected()[..., ::-1].transpose(axes), rtol=1e-7)


def test_components_and_other_axes_are_averaged_apart():
    values = np.stack([VALUES, 2 * VALUES], axis=1)
    both = np.stack([expected(), 2 * expected()], axis=1)
    np.testing.assert_allclose(averaged(values, grid=GRID, components=2), both, rtol=1e-7)
    grid = grid_on({"wind_from": np.arange(3.0), **EDGES})
    np.testing.assert_allclose(averaged(values, grid=grid), both, rtol=1e-7)


class Watched(LazyArray):
    def __init__(self, values):
        self.values, self.shape, self.dtype, self.boxes = values, values.shape, values.dtype, []

    def read(self, box):
        self.boxes.append(box)
        return self.values[box]


def test_a_box_reads_only_the_cells_around_it_and_equals_the_whole():
    source = Watched(VALUES)
    lazy = disc_averaged(Plumes(source, grid=GRID), DIAMETER).values
    assert not source.boxes
    whole = averaged(VALUES)
    np.testing.assert_array_equal(lazy[2, 0, 2:4, :2], whole[2, 0, 2:4, :2])
    ((_, layers, _, columns),) = source.boxes
    assert layers == slice(0, 1)
    assert columns.stop <= 5
    assert lazy[:, :0].shape == (3, 0, 6, 8)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy))[:, 1, 3:], whole[:, 1, 3:])


@pytest.mark.parametrize("rows", [[2, 0], [8, 0]])
def test_plumes_that_are_left_out_mark_no_solid_cells(rows):
    values = np.concatenate([VALUES] * 3)
    plumes = Plumes(values, grid=GRID, sensors="abcdefghi", units="s m-3")
    kept = disc_averaged(plumes, DIAMETER, rows=rows)
    assert (kept.sensors, kept.units) == (tuple(plumes.sensors[k] for k in rows), "s m-3")
    np.testing.assert_array_equal(kept.values[...], averaged(values[rows]))


def test_masked_and_fill_values_are_solid():
    for values in (np.ma.masked_invalid(VALUES), np.nan_to_num(VALUES, nan=FILL_VALUE)):
        np.testing.assert_array_equal(averaged(values), averaged(VALUES))
    assert averaged(VALUES.astype(">f4")).dtype == np.float32


@pytest.mark.parametrize("value", [np.inf, -np.inf])
@pytest.mark.parametrize("cell", [(0, 0, 0), (0, 2, 3)])
def test_an_infinite_value_stays_in_its_plume(value, cell):
    values = VALUES.copy()
    values[(0, *cell)] = value
    assert np.isinf(averaged(values)).any(axis=(1, 2, 3)).tolist() == [True, False, False]


UNIFORM = {"z": np.arange(3.0), "y": 0.8 * np.arange(7), "x": 1.2 * np.arange(9)}
Z, Y, X = np.meshgrid(*map(centres, UNIFORM.values()), indexing="ij")
TURNED = {"x": 0.6 * X - 0.8 * Y, "y": 0.8 * X + 0.6 * Y, "z": Z + 0.3 * X}
CELLS = RNG.permutation(np.flatnonzero(~np.isnan(VALUES).any(axis=0)))


def shuffled(array):
    """The fluid cells, in no order."""
    return array.reshape(*array.shape[:-3], -1)[..., CELLS]


LAYOUTS = {
    "vectors": (np.asarray, {"coords": {name: centres(f) for name, f in UNIFORM.items()}}),
    "meshgrid": (np.asarray, {"coords": {"x": X, "y": Y, "z": Z}}),
    "curvilinear": (np.asarray, {"coords": TURNED}),
    "mesh": (shuffled, {"coords": {"x": shuffled(X), "y": shuffled(Y), "z": shuffled(Z)}}),
}
LAYOUTS["mesh with volumes"] = shuffled, {**LAYOUTS["mesh"][1], "volumes": 0.96 + 0 * CELLS}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_the_same_cells_gives_the_same_means(layout):
    arrange, grid = LAYOUTS[layout]
    exact = naive_average(VALUES, UNIFORM["x"], UNIFORM["y"], DIAMETER)
    np.testing.assert_allclose(averaged(arrange(VALUES), **grid), arrange(exact), rtol=1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_smallest_and_largest_discs(layout):
    arrange, grid = LAYOUTS[layout]
    own = np.where(np.isnan(VALUES).any(axis=0), np.nan, VALUES.clip(0))
    for diameter in (1e-200, 0.5, 0.8):
        np.testing.assert_array_equal(averaged(arrange(VALUES), diameter, **grid), arrange(own))
    means = np.nanmean(own, axis=(2, 3), keepdims=True) + 0 * own
    np.testing.assert_allclose(averaged(arrange(VALUES), 1e200, **grid), arrange(means))


@pytest.mark.parametrize("ground_only", [False, True])
def test_a_disc_on_a_mesh_follows_sloping_ground(ground_only):
    places = {"x": shuffled(X), "y": shuffled(Y), "z": shuffled(Z + 0.7 * X)}
    sizes, ground = np.full(len(CELLS), 0.96), shuffled(Z) < 1
    grid = Plumes(shuffled(VALUES), coords=places, volumes=sizes).grid
    plumes = Plumes(shuffled(VALUES), grid=replace(grid, ground=ground, plan_areas=sizes))
    found = disc_averaged(plumes, DIAMETER, ground_only=ground_only).values[...]
    exact = shuffled(naive_average(VALUES, UNIFORM["x"], UNIFORM["y"], DIAMETER))
    np.testing.assert_allclose(found[:, ground], exact[:, ground], rtol=1e-7)


def test_the_ground_of_a_mesh_is_read_in_stretches_and_equals_the_whole(monkeypatch):
    monkeypatch.setattr("fastbilevel.disc.average._VALUES_A_READ", 40)
    places = {"x": shuffled(X), "y": shuffled(Y), "z": shuffled(Z)}
    values, ground = shuffled(np.stack([VALUES, 2 * VALUES], axis=1)), shuffled(Z) < 1
    source, before = Watched(values), values.copy()
    grid = replace(Plumes(values[0], coords=places).grid, ground=ground)
    plumes = Plumes(source, grid=grid, components=2)
    lazy = disc_averaged(plumes, DIAMETER, rows=[2, 0], ground_only=True).values
    assert max(box[-1].stop - box[-1].start for box in source.boxes) <= 10
    whole = disc_averaged(plumes, DIAMETER, rows=[2, 0]).values[...]
    expected = np.where(ground, whole, values[[2, 0]])
    np.testing.assert_allclose(lazy[...], expected, rtol=1e-12)
    np.testing.assert_allclose(lazy[1, :, 20:50], expected[1, :, 20:50], rtol=1e-12)
    np.testing.assert_array_equal(values, before)


@pytest.mark.parametrize("with_volumes", [False, True])
@pytest.mark.parametrize("flat", [False, True])
def test_crowded_cells_of_an_irregular_cloud_weigh_no_more_than_sparse_ones(with_volumes, flat):
    u, y, z = np.random.default_rng(1).uniform(-1, 1, (3, 20_000))
    x = np.where(u > 0, u, 3 * u)  # a third as many cells where x is negative
    grid = {"coords": {"x": x, "y": y, "z": 0 * z if flat else z}}
    if with_volumes:
        grid["volumes"] = np.where(u > 0, 1, 3) * 8 / len(u)
    share = averaged([(x > 0) * 1.0], 0.8, **grid)[0]
    on_the_border = (np.abs(u) < 0.01) & (np.abs(y) < 0.5) & (np.abs(z) < 0.8)
    assert share[on_the_border].mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("curvilinear", [False, True])
def test_longitude_and_latitude_take_metres_across_the_date_line(curvilinear):
    longitude = (179.9999 + X / (METRES_A_DEGREE * 0.5) + 180) % 360 - 180
    latitude = 60 + Y / METRES_A_DEGREE + curvilinear * 1e-13 * X
    found = averaged(VALUES, coords={"lon": longitude, "lat": latitude})
    exact = naive_average(VALUES, UNIFORM["x"], UNIFORM["y"], DIAMETER)
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_an_openfoam_mesh_agrees_with_its_rectilinear_twin():
    mesh = open_plumes(data_file("array", "tiny", "ascii"))
    points = np.asarray(mesh.grid.mesh.points, float).round(6)
    edges = {name: np.unique(points[:, "xyz".index(name)]) for name in "zyx"}
    index = (slice(None), *(np.searchsorted(edges[name], mesh.coords[name]) - 1 for name in "zyx"))
    values = np.full((4, *grid_on(edges).shape), np.nan)
    values[index] = mesh.values
    twin = averaged(values, 0.1, grid=grid_on(edges))[index]
    found = disc_averaged(mesh, 0.1).values[...]
    strong = twin > 1e-3 * twin.max()
    np.testing.assert_allclose(found[strong], twin[strong], rtol=0.04)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        (None, "give coords"),
        ({"x": X, "y": 0 * Y}, "y has only one value"),
        ({"x": X * np.nan, "y": Y}, "finite x"),
        ({"x": X % 5, "y": Y}, "sort the plumes"),
        ({"lon": X, "y": Y}, "both in degrees"),
        ({"lon": X, "lat": 100 * Y}, "exceeds 90"),
    ],
)
def test_grids_that_cannot_hold_a_disc_are_refused(coords, message):
    with pytest.raises(InputError, match=message):
        averaged(VALUES, coords=coords)


@pytest.mark.parametrize("diameter", [0, -1, np.nan, np.inf])
def test_a_bad_diameter_is_refused(diameter):
    with pytest.raises(InputError, match="positive number"):
        averaged(VALUES, diameter)


@pytest.mark.parametrize("layout", ["vectors", "mesh"])
def test_a_disc_source_is_recovered_from_its_own_readings(layout):
    arrange, grid = LAYOUTS[layout]
    values = np.random.default_rng(2).lognormal(size=(6, *X.shape))
    values[:, np.isnan(VALUES).any(axis=0)] = np.nan
    readings = 2.5 * naive_average(values, UNIFORM["x"], UNIFORM["y"], DIAMETER)[:, 0, 2, 2]
    plumes = Plumes(arrange(values), **grid)
    best = reconstruct(plumes, readings, penalty=0, ground=True, source_diameter=DIAMETER)
    assert best.location == pytest.approx({"x": X[0, 2, 2], "y": Y[0, 2, 2], "z": 0.5})
    assert best.rate == pytest.approx(2.5, rel=1e-6)

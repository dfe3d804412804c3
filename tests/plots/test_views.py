"""The images behind the maps, against reductions of the full maps."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastbilevel as fb
import fastbilevel.plots.projection as projections
from fastbilevel.inputs.lazy import LazyArray
from fastbilevel.plots import views
from fastbilevel.plots.base_map import outline_of
from fastbilevel.plots.projection import Projection
from tests.support import scenes
from tests.support.scenes import X, Y, Z


def seen(plumes, readings=None, with_region=False, **options):
    readings = readings or scenes.readings()
    region = fb.plausible_region(plumes, readings, **options) if with_region else None
    return views.views_of(fb.reconstruct(plumes, readings, **options), region, ("plan", "side"))


def at(view, image, across, up):
    """An image's values at the points of a lattice."""
    rows, columns = np.searchsorted(view.up.edges, up), np.searchsorted(view.across.edges, across)
    return image[np.ix_(rows - 1, columns - 1)]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(projections, "BLOCK_CELLS", 50)
    monkeypatch.setattr(views, "BLOCK_CELLS", 70)


@pytest.mark.parametrize(
    "options", [{}, {"ground": True}, {"bounds": {"x": (3, 25)}}, {"mask": (Y > -2)[:, None]}]
)
def test_views_are_reductions_of_the_maps(small_blocks, options):
    plumes, readings = scenes.grid_plumes(), scenes.readings()
    misfit = fb.solve_follower(plumes, readings, **options).misfit
    mask = fb.plausible_region(plumes, readings, **options).mask
    found = seen(plumes, with_region=True, **options)
    for view, axis in ((found["plan"], 0), (found["side"], 1)):
        assert_array_equal(view.misfit, np.fmin.reduce(misfit, axis))
        assert_array_equal(view.region, mask.any(axis))
        assert_array_equal(view.buildings, np.isnan(plumes.values[0]).any(axis))
    assert_array_equal(found["plan"].across.edges, np.arange(0, 41, 2))


def descending():
    values = scenes.grid_values().transpose(0, 3, 1, 2)[:, :, ::-1, ::-1]
    return fb.Plumes(values, coords={"x": X, "z": Z[::-1], "y": Y[::-1]})


def curvilinear():
    return fb.Plumes(scenes.grid_values(), coords=dict(zip("xyz", scenes.centres(), strict=True)))


def shuffled():
    order = np.random.default_rng(0).permutation(X.size * Y.size * Z.size)
    coords = {name: c.ravel()[order] for name, c in zip("xyz", scenes.centres(), strict=True)}
    return fb.Plumes(scenes.grid_values().reshape(6, -1)[:, order], coords=coords)


@pytest.mark.parametrize("layout", [descending, curvilinear, shuffled])
def test_the_same_cells_look_the_same_in_any_layout(small_blocks, layout):
    expected, found = seen(scenes.grid_plumes()), seen(layout())
    for name, view in expected.items():
        assert_allclose(found[name].across.edges, view.across.edges)
        assert_allclose(found[name].misfit, view.misfit, rtol=1e-6)
        assert_array_equal(found[name].buildings, view.buildings)


@pytest.mark.parametrize("tetrahedra", [False, True])
def test_a_hole_in_a_mesh_is_a_building(tmp_path, tetrahedra):
    pyvista = pytest.importorskip("pyvista")
    mesh = pyvista.RectilinearGrid(np.arange(0.0, 41, 2), np.arange(-12.0, 13, 2), np.arange(7.0))
    if tetrahedra:
        mesh = mesh.to_tetrahedra(6)
    mesh = mesh.extract_cells(~scenes.in_building(*mesh.cell_centers().points.T))
    mesh.clear_data()
    for name, plume in zip(
        scenes.NAMES, scenes.plume_values(*mesh.cell_centers().points.T), strict=True
    ):
        mesh.cell_data[f"chi_{name}"] = plume
    mesh.save(tmp_path / "mesh.vtu")
    found, expected = seen(fb.open_plumes(tmp_path / "mesh.vtu")), seen(scenes.grid_plumes())
    for name, up in (("plan", Y), ("side", Z)):
        view = found[name]
        assert_array_equal(at(view, view.buildings, X, up), expected[name].buildings)
        area = np.diff(view.up.edges) @ view.buildings @ np.diff(view.across.edges)
        assert area == pytest.approx({"plan": 24, "side": 18}[name], rel=0.02)
        assert not np.isnan(view.misfit).any()
        if not tetrahedra:
            assert_allclose(at(view, view.misfit, X, up), expected[name].misfit, rtol=1e-6)


def test_a_mesh_cell_is_drawn_in_its_own_shape(tmp_path):
    pyvista = pytest.importorskip("pyvista")
    corners = np.array([(0, 0, 0), (4, 0, 0), (0, 2, 0), (4, 2, 0)], float)
    mesh = pyvista.UnstructuredGrid([3, 0, 1, 2, 3, 1, 3, 2], [5, 5], corners)
    mesh.cell_data["chi_A"] = [1.0, 2.0]
    mesh.save(tmp_path / "two.vtu")
    box = (slice(0, 2),)
    found = projections.pixel_axes_of(fb.open_plumes(tmp_path / "two.vtu"), box)
    plan = Projection(found["x"], found["y"])
    image = plan.blank()
    plan.paint(image, box, np.array([1.0, 2.0]))
    beyond = found["x"].middles / 4 + found["y"].middles[:, None] / 2 - 1
    clear = np.abs(beyond) > 1e-9
    assert_array_equal(image[clear], np.where(beyond > 0, 2, 1)[clear])


def test_scattered_centres_leave_no_gaps():
    x, y, z = np.random.default_rng(0).uniform([0, -12, 0], [40, 12, 6], (4000, 3)).T
    plumes = fb.Plumes(scenes.plume_values(x, y, z), coords={"x": x, "y": y, "z": z})
    least = np.nanmin(fb.solve_follower(plumes, scenes.readings(), mask=z < 0.7).misfit)
    plan = seen(plumes, mask=z < 0.7)["plan"]
    assert not np.isnan(plan.misfit).any()
    assert plan.misfit.min() == least


def test_an_extra_axis_is_reduced_too():
    x, y, z = scenes.centres()
    values = np.stack([scenes.plume_values(x, y + turn * x, z) for turn in (-0.1, 0, 0.1)], axis=1)
    plumes = fb.Plumes(values, coords={"wind_from": [264, 270, 276], "z": Z, "y": Y, "x": X})
    misfit = fb.solve_follower(plumes, scenes.readings()).misfit
    assert_array_equal(seen(plumes)["plan"].misfit, misfit.min(axis=(0, 1)))


def test_the_side_view_lies_along_the_wind():
    plumes = fb.Plumes(scenes.grid_values(), coords={"z": Z, "x": Y, "y": X})
    readings = scenes.readings(positions=scenes.SENSORS[:, [1, 0, 2]])
    assert seen(plumes, readings)["side"].across.name == "y"


def test_a_grid_across_the_date_line_is_in_one_piece():
    longitudes = (X + 160 + 180) % 360 - 180
    plumes = fb.Plumes(scenes.grid_values()[:, 1], coords={"lat": Y, "lon": longitudes})
    pixel_axis = seen(plumes)["plan"].across
    assert_array_equal(pixel_axis.edges, np.arange(160, 201, 2))
    assert pixel_axis.placed([-170]) == [190]


class Computed(LazyArray):
    """Plumes that exist only a box at a time."""

    dtype = np.dtype(np.float32)

    def __init__(self, *axes):
        self.axes, self.shape = axes, (3, *map(len, axes))

    def read(self, box):
        z, y, x = np.ix_(*(axis[part] for axis, part in zip(self.axes, box[1:], strict=True)))
        return np.array([1 + 0 * x + 0 * y + 0 * z, 1 + x + 0 * y + z, 1 + 0 * x + y + z], "f4")[
            box[0]
        ]


def test_a_large_grid_takes_bounded_memory_and_keeps_its_best_cell():
    z, y, x = np.arange(24.0), np.arange(100.0), np.arange(2500.0)
    plumes = fb.Plumes(Computed(z, y, x), coords={"z": z, "y": y, "x": x})
    best = fb.reconstruct(plumes, [1, 1235, 57], penalty=0)
    seen(fb.Plumes(Computed(z[:2], y[:2], x[:2])), [1, 2, 2])  # loads the kernels
    tracemalloc.start()
    plan = views.views_of(best, None, ("plan", "side"))["plan"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24e6  # a map of the misfit takes 48 MB
    assert plan.across.size <= projections.MOST_PIXELS
    assert at(plan, plan.misfit, [1234], [56]) < 1e-12


def test_an_outline_holds_each_border_once():
    inside = np.random.default_rng(0).random((7, 9)) < 0.5
    runs = outline_of(np.arange(10.0), np.arange(8.0), inside)
    drawn = []
    for start, stop in runs:
        length = int(np.abs(stop - start).sum())
        drawn += [tuple(start + (stop - start) / length * (k + 0.5)) for k in range(length)]
    cells = {(x, y) for y, x in np.argwhere(inside).tolist()}
    borders = [
        (x + 0.5 + dx / 2, y + 0.5 + dy / 2)
        for x, y in cells
        for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1))
        if (x + dx, y + dy) not in cells
    ]
    assert sorted(drawn) == sorted(borders)

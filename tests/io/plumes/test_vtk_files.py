import json

import numpy as np
import pytest
import pyvista as pv

import fastbilevel as fb
from tests.support.datasets import data_file
from tests.support.samples import SENSORS, VALUES, X, Y, Z, assert_is_sample, selected


def edges(centres, first):
    faces = [first]
    for centre in centres:
        faces.append(2 * centre - faces[-1])
    return np.array(faces)


def with_fields(mesh, data, factor=1):
    for name, values in zip(SENSORS, VALUES, strict=True):
        getattr(mesh, data)[f"chi_{name}"] = factor * values.ravel()
    getattr(mesh, data)["p"] = np.ones(VALUES[0].size)
    getattr(mesh, data)["U"] = np.ones((VALUES[0].size, 3))
    return mesh


def in_cells(factor=1):
    mesh = pv.RectilinearGrid(edges(X, -0.4), edges(Y, -2.5), edges(Z, 0.0))
    return with_fields(mesh, "cell_data", factor)


def saved(mesh, path, **settings):
    mesh.save(path, **settings)
    return path


def opened(mesh, folder, **options):
    mesh.cell_data["chi"] = np.ones(mesh.n_cells)
    return fb.open_plumes(saved(mesh, folder / "a.vtu"), **options)


def box(nx=6, ny=5, nz=4):
    return pv.ImageData(dimensions=(nx + 1, ny + 1, nz + 1)).cast_to_unstructured_grid()


CASTS = {
    "r.vtk": lambda mesh: mesh,
    "s.vtk": lambda mesh: mesh.cast_to_structured_grid(),
    "u.vtk": lambda mesh: mesh.cast_to_unstructured_grid(),
    "a.vtr": lambda mesh: mesh,
    "a.vts": lambda mesh: mesh.cast_to_structured_grid(),
    "a.vtu": lambda mesh: mesh.cast_to_unstructured_grid(),
    "a.vtkhdf": lambda mesh: mesh.cast_to_unstructured_grid(),
    "a.vtm": lambda mesh: pv.MultiBlock({"air": mesh}),
}


@pytest.mark.parametrize("name", CASTS)
@pytest.mark.parametrize("at_points", [False, True])
def test_every_kind_of_file(tmp_path, name, at_points):
    mesh = with_fields(pv.RectilinearGrid(X, Y, Z), "point_data") if at_points else in_cells()
    plumes = fb.open_plumes(saved(CASTS[name](mesh), tmp_path / name))
    assert_is_sample(plumes)
    heights = np.broadcast_to(plumes.grid.spatial("z").values, plumes.grid.shape)
    np.testing.assert_array_equal(selected(plumes, ground=True), heights < 0.3)


@pytest.mark.parametrize("name", ["u.vtk", "a.vtu"])
def test_text_files(tmp_path, name):
    mesh = CASTS[name](in_cells())
    assert_is_sample(fb.open_plumes(saved(mesh, tmp_path / name, binary=False)), tolerance=1e-5)


def test_an_image(tmp_path):
    image = pv.ImageData(dimensions=(7, 6, 4), spacing=(2, 1, 0.5), origin=(10, 0, 0))
    plumes = fb.open_plumes(saved(with_fields(image, "cell_data"), tmp_path / "a.vti"))
    np.testing.assert_array_equal(plumes.values, VALUES)
    assert plumes.grid.location((2, 1, 3)) == {"x": 17, "y": 1.5, "z": 1.25}


def test_a_turned_image(tmp_path):
    image = pv.ImageData(dimensions=(7, 6, 4), direction_matrix=[[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    plumes = fb.open_plumes(saved(with_fields(image, "cell_data"), tmp_path / "a.vti"))
    assert plumes.grid.location((2,)) == {"x": -0.5, "y": 2.5, "z": 0.5}


def test_cell_data_comes_before_point_data(tmp_path):
    mesh = in_cells().cell_data_to_point_data(pass_cell_data=True)
    assert_is_sample(fb.open_plumes(saved(mesh, tmp_path / "a.vtr")))


def test_zone_numbers_do_not_hide_point_data(tmp_path):
    mesh = with_fields(pv.RectilinearGrid(X, Y, Z), "point_data")
    mesh.cell_data["Material"] = np.ones(mesh.n_cells, int)
    assert_is_sample(fb.open_plumes(saved(mesh, tmp_path / "a.vtr")))


def test_one_field_with_a_column_for_each_sensor(tmp_path):
    mesh = in_cells()
    mesh.clear_data()
    mesh.cell_data["chi"] = VALUES.reshape(4, -1).T
    assert_is_sample(fb.open_plumes(saved(mesh, tmp_path / "a.vtr"), variable="chi"), None)


def test_blocks_are_joined_without_their_patches(tmp_path):
    mesh = in_cells().cast_to_unstructured_grid()
    low, high = (mesh.extract_cells(range(*ends)) for ends in ((0, 30), (30, 90)))
    blocks = pv.MultiBlock({"low": low, "high": high, "wall": mesh.slice("x")})
    path = saved(blocks, tmp_path / "a.vtm")
    plumes = fb.open_plumes(path)
    assert_is_sample(plumes)
    np.testing.assert_array_equal(plumes.grid.ground, plumes.coords["z"] < 0.3)
    assert fb.open_plumes(path, region="high").grid.size == 60


@pytest.mark.parametrize("index", ["a.vtr.series", "a.pvd"])
def test_a_series_gives_its_last_time(tmp_path, index):
    steps = {20: "b.vtr", 100: "a.vtr", 3: "c.vtr"}
    for time, name in steps.items():
        in_cells(time / 100).save(tmp_path / name)
    if index.endswith(".pvd"):
        entries = "".join(f'<DataSet timestep="{t}" file="{n}"/>' for t, n in steps.items())
        text = f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>'
    else:
        text = json.dumps({"files": [{"name": n, "time": t} for t, n in steps.items()]})
    (tmp_path / index).write_text(text)
    assert_is_sample(fb.open_plumes(tmp_path))
    np.testing.assert_allclose(fb.open_plumes(tmp_path / index, time=20).values, VALUES / 5, 1e-6)


def test_the_series_of_legacy_foam_to_vtk(tmp_path):
    in_cells().save(tmp_path / "case_400.vtk")
    (tmp_path / "case.vtk.series").write_text('{"files": [{"name": "_400", "time": 400}]}')
    assert_is_sample(fb.open_plumes(tmp_path))


def test_a_file_for_each_sensor(tmp_path):
    for name, values in zip(SENSORS, VALUES, strict=True):
        mesh = in_cells().cast_to_unstructured_grid()
        mesh.clear_data()
        mesh.cell_data["chi"] = values.ravel()
        mesh.save(tmp_path / f"{name}.vtu")
    assert_is_sample(fb.open_plumes(tmp_path / "*.vtu"))
    mesh.translate((0.1, 0, 0)).save(tmp_path / "B2.vtu")
    with pytest.raises(fb.InputError, match="differ in their grids"):
        fb.open_plumes(tmp_path / "*.vtu")


def test_cells_outside_a_resampled_mesh_are_solid(tmp_path):
    image = pv.ImageData(dimensions=(3, 1, 1), origin=(1, 0, 1), spacing=(8, 1, 1))
    plumes = fb.open_plumes(saved(image.sample(in_cells()), tmp_path / "a.vti"))
    assert np.isnan(plumes.values[0, 0, 0]).tolist() == [False, False, True]


@pytest.mark.parametrize("tetrahedra", [False, True])
def test_the_ground_follows_a_hill(tmp_path, tetrahedra):
    mesh = box().triangulate() if tetrahedra else box()
    on_floor = (mesh.points[mesh.cell_connectivity, 2] == 0).reshape(mesh.n_cells, -1).sum(1) >= 3
    mesh.points[:, 2] += 1.5 * np.sin(mesh.points[:, 0] / 2)
    grid = opened(mesh, tmp_path).grid
    np.testing.assert_array_equal(grid.ground, on_floor)
    assert grid.plan_areas[grid.ground].sum() == pytest.approx(30)
    assert grid.volumes.sum() == pytest.approx(120)


def test_steps_are_ground_and_a_roof_is_not(tmp_path):
    mesh = box(nx=8, nz=6)
    x, y, z = mesh.cell_centers().points.T
    terrain = np.clip(np.floor(x) - 5, 0, None)
    building = (abs(x - 2) < 1) & (abs(y - 2) < 1)
    air = (z > terrain) & ~(building & (z < 3))
    grid = opened(mesh.extract_cells(air), tmp_path).grid
    np.testing.assert_array_equal(grid.ground, (z < terrain + 1)[air])


def test_a_polyhedron_that_is_not_convex(tmp_path):
    plan = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    faces = [[5, 4, 3, 2, 1, 0], [6, 7, 8, 9, 10, 11]]
    faces += [[k, (k + 1) % 6, (k + 1) % 6 + 6, k + 6] for k in range(6)]
    stream = [len(faces), *(n for face in faces for n in (len(face), *face))]
    points = np.array([(*corner, z) for z in (0, 1) for corner in plan], float)
    mesh = pv.UnstructuredGrid([len(stream), *stream], [pv.CellType.POLYHEDRON], points)
    grid = opened(mesh, tmp_path).grid
    assert grid.volumes == pytest.approx([3])
    assert grid.location((0,)) == pytest.approx({"x": 5 / 6, "y": 5 / 6, "z": 0.5})


def test_a_mesh_with_no_plumes(tmp_path):
    mesh = box()
    mesh.cell_data["p"] = np.ones(mesh.n_cells)
    with pytest.raises(fb.InputError, match=r"found no plumes among the fields \(p\)"):
        fb.open_plumes(saved(mesh, tmp_path / "a.vtu"))


def test_room_cfd_with_point_data():
    path = data_file("vtk", "kitchen.vtk")
    plumes = fb.open_plumes(path, variable="c1*")
    assert plumes.sensors == ("c1", *(f"c1{n}" for n in range(1, 8)))
    np.testing.assert_array_equal(plumes.values[4], pv.read(path)["c14"])
    assert plumes.grid.volumes.sum() == pytest.approx(6.99 * 4.99 * 2.49, rel=1e-5)


@pytest.mark.parametrize("at_points", [False, True])
def test_only_some_ghost_flags_blank(tmp_path, at_points):
    flags = np.array([0, 1, 2, 4, 8, 16, 32, 18], np.uint8)
    mesh = pv.ImageData(dimensions=(8, 1, 1) if at_points else (9, 2, 2))
    data = mesh.point_data if at_points else mesh.cell_data
    data["chi"], data["vtkGhostType"] = np.ones(8), flags
    solid = np.isnan(fb.open_plumes(saved(mesh, tmp_path / "a.vti")).values).ravel()
    assert flags[solid].tolist() == ([1, 2, 18] if at_points else [1, 8, 32])


@pytest.mark.parametrize("name", ["a.vts", "a.vtm"])
def test_a_hidden_point_blanks_its_cells(tmp_path, name):
    def row(start):
        mesh = pv.RectilinearGrid(start + np.arange(5.0), [0, 1], [0, 1]).cast_to_structured_grid()
        mesh.cell_data["chi"] = np.ones(4)
        return mesh

    mesh = row(0)
    mesh.point_data["vtkGhostType"] = np.zeros(mesh.n_points, np.uint8)
    mesh.point_data["vtkGhostType"][[1, 4]] = 2, 1  # hidden; a duplicate
    whole = pv.MultiBlock([mesh, row(10)]) if name == "a.vtm" else mesh
    plumes = fb.open_plumes(saved(whole, tmp_path / name))
    assert plumes.coords["x"][plumes.values[0] == 1][:2].tolist() == [2.5, 3.5]


def test_a_plume_that_some_blocks_lack(tmp_path):
    blocks = [in_cells(), in_cells()]
    blocks[1].cell_data["chi_C9"] = np.ones(blocks[1].n_cells)
    with pytest.raises(fb.InputError, match="only some blocks hold chi_C9"):
        fb.open_plumes(saved(pv.MultiBlock(blocks), tmp_path / "a.vtm"))

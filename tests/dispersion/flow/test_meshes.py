import numpy as np
import pytest
import pyvista as pv

import fastbilevel as fb
from tests.support import flow_meshes
from tests.support.flow_meshes import centres_of, distorted, hexahedra, plume_error, with_wind
from tests.support.winds import wind_on

KINDS = ["distorted", "tetrahedra", "polyhedra", "hanging_nodes"]
EDGES = [np.linspace(0, 2, 9) ** 2, np.linspace(0, 3, 7), np.linspace(0, 1.5, 6) ** 2]
SENSORS = [(3.1, 1.2, 0.5), (2.0, 2.0, 1.0, 3.5, 0.5, 1.5)]


def operator(kind, count=8, **options):
    return fb.TransportOperator(with_wind(getattr(flow_meshes, kind)(count)), **options)


def plumes_of(mesh, **options):
    return fb.adjoint_plumes(mesh, SENSORS, **options).values


def in_grid_order(transport):
    order = np.argsort(transport.cells)
    return transport.matrix.toarray()[np.ix_(order, order)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("monotone", [False, True])
def test_mass_balance_and_reciprocity_against_a_dense_solve(kind, monotone):
    mesh = with_wind(getattr(flow_meshes, kind)(6))
    mesh["U"] += np.random.default_rng(0).normal(0, 0.05, (mesh.n_cells, 3))
    transport = fb.TransportOperator(mesh, monotone=monotone)
    rates, sensor = 3 * transport.point((0.5, -0.7, 0.2)), (-1, 0.5, 0.4, 0, 1.5, 1)
    cloud = transport.solve(rates)
    np.testing.assert_allclose(cloud, np.linalg.solve(in_grid_order(transport), rates), atol=1e-8)
    assert transport.outflow(cloud) == pytest.approx(3, rel=1e-8)
    plume = transport.solve_adjoint(transport.point(sensor))
    assert plume @ rates == pytest.approx(transport.sample(cloud, [sensor])[0], rel=1e-8)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_linear_field_is_carried_truly_on_skewed_cells(kind):
    transport = operator(kind, 16)
    places, slope = centres_of(transport.grid), np.array([1.0, 2.0, -0.7])
    loss = np.empty(len(places))
    loss[transport.cells] = transport.matrix @ (places @ slope)[transport.cells]
    deep = (np.abs(places - [0, 0, 1]) < [1.2, 1.2, 0.25]).all(axis=1)
    expected = flow_meshes.WIND @ slope * transport.grid.volumes
    # Warped faces leave a cell's volume open to a few percent.
    assert np.median(np.abs(loss / expected - 1)[deep]) < 0.03


@pytest.mark.parametrize(
    ("kind", "count", "order"),
    [("distorted", 12, 1.8), ("hanging_nodes", 8, 1.8), ("tetrahedra", 8, 1.3)],
)
def test_convergence_to_the_analytic_plume(kind, count, order):
    coarse, fine = (plume_error(operator(kind, n)) for n in (count, 2 * count))
    assert fine < 0.08
    assert coarse / fine > 2**order


@pytest.mark.parametrize("form", ["hexahedra", "voxels", "quadratic", "loose cells", "point data"])
def test_a_rectilinear_mesh_gives_the_matrix_of_the_grid(form):
    mesh = pv.RectilinearGrid(*EDGES) if form == "voxels" else hexahedra(EDGES)
    if form == "quadratic":
        from vtkmodules.vtkFiltersGeometry import vtkLinearToQuadraticCellsFilter

        raised = vtkLinearToQuadraticCellsFilter()
        raised.SetInputData(mesh)
        raised.Update()
        mesh = pv.wrap(raised.GetOutput())
    mesh = with_wind(mesh.separate_cells() if form == "loose cells" else mesh, (1, 0.4, 0), 0.2)
    mesh = mesh.cell_data_to_point_data() if form == "point data" else mesh
    grid = fb.TransportOperator(wind_on(EDGES, 1, 0.4, 0, 0.2).transpose("z", "y", "x", ...))
    transport = fb.TransportOperator(mesh)
    np.testing.assert_allclose(in_grid_order(transport), in_grid_order(grid), atol=1e-5)
    points = np.random.default_rng(0).uniform([0.2, 0.3, 0.1], [3.4, 2.7, 1.8], (10, 3))
    x = centres_of(transport.grid)[:, 0]
    np.testing.assert_allclose(transport.sample(x, points), points[:, 0], atol=1e-3)


def test_without_patches_buildings_and_terrain_are_walls():
    def hill(points):
        x, _, z = points.T
        return points + np.outer(0.5 * np.exp(-((x - 1) ** 2)) * (1 - z / z.max()), [0, 0, 1])

    mesh = hexahedra(EDGES, hill)
    house = (np.abs(mesh.cell_centers().points - [1.9, 1.5, 0]) < [0.4, 0.5, 0.9]).all(axis=1)
    transport = fb.TransportOperator(with_wind(mesh.extract_cells(~house), (1, 0, 0), 0.2))
    x = centres_of(transport.grid)[:, 0]
    assert house.any()
    assert transport.outflow(x < x.max()) == 0
    assert transport.outflow(transport.solve(transport.point((0.5, 1.5, 1)))) == pytest.approx(1)
    with pytest.raises(fb.InputError, match=r"sensor 0 at \(1.9, 1.5, 0.4\) is in a building"):
        transport.sample(x, [(1.9, 1.5, 0.4)])
    with pytest.raises(fb.InputError, match=r"the beam of sensor B at .* is in a building"):
        transport.sample(x, {"B": (1.9, 0.2, 0.4, 1.9, 2.8, 0.4)})
    with pytest.raises(fb.InputError, match="outside the wind's grid, whose y runs from 0 to 3"):
        transport.point((1, 4, 1))


def test_layers_far_thinner_than_they_are_wide_stay_apart():
    plan = np.linspace(0, 800, 9)
    edges = [plan, plan, np.r_[0, np.geomspace(0.1, 100, 8)]]
    found = fb.TransportOperator(with_wind(hexahedra(edges), (5, 1, 0), 2.0))
    grid = fb.TransportOperator(wind_on(edges, 5, 1, 0, 2.0).transpose("z", "y", "x", ...))
    np.testing.assert_allclose(in_grid_order(found), in_grid_order(grid), atol=1e-4)


@pytest.mark.parametrize("diffusivity", [0.1, 1e-3])
def test_slivers_between_random_points_do_not_stop_the_solve(diffusivity):
    inside = np.random.default_rng(0).uniform([-2, -2, 0], [2, 2, 2], (1000, 3))
    mesh = pv.PolyData(np.r_[inside, distorted(6).points]).delaunay_3d()
    transport = fb.TransportOperator(with_wind(mesh, diffusivity=diffusivity))
    assert transport.outflow(transport.solve(transport.point((0, 0, 1)))) == pytest.approx(1)


def test_cells_without_values_are_solid():
    mesh = with_wind(hexahedra(EDGES), (1, 0.4, 0), 0.2)
    solid = (np.abs(mesh.cell_centers().points - [1.2, 1.5, 0]) < [0.4, 0.5, 0.5]).all(axis=1)
    mesh["U"][solid] = np.nan
    np.testing.assert_array_equal(np.isnan(plumes_of(mesh)), [solid, solid])


@pytest.mark.parametrize("kind", KINDS)
def test_points_and_beams_read_a_linear_field_exactly(kind):
    transport = operator(kind)
    field = centres_of(transport.grid) @ [3, -1, 2]
    paths = np.random.default_rng(0).uniform([-1.3, -1.3, 0.6], [1.3, 1.3, 1.4], (10, 2, 3))
    for sensors, middles in [
        (paths[:, 0], paths[:, 0]),
        (paths[:2].reshape(2, 6), paths[:2].mean(1)),
    ]:
        np.testing.assert_allclose(
            transport.sample(field, sensors), middles @ [3, -1, 2], atol=1e-3
        )
    assert transport.point((0.3, 0.2, 0)).min() == 0  # on the ground


@pytest.mark.parametrize("on_mesh", [False, True])
def test_a_beam_is_the_mean_of_its_points(on_mesh):
    wind = (
        with_wind(hexahedra(EDGES), (1, 0.4, 0), 0.2) if on_mesh else wind_on(EDGES, 1, 0, 0, 0.2)
    )
    start, end = np.reshape(SENSORS[1], (2, 3))
    points = start + np.outer(np.arange(0.5, 48) / 48, end - start)
    beam, many = (fb.adjoint_plumes(wind, s, monotone=True) for s in ([SENSORS[1]], points))
    np.testing.assert_allclose(beam.values[0], many.values.mean(0), atol=0.02 * beam.values.max())
    np.testing.assert_array_equal(beam.positions, [(start + end) / 2])


@pytest.mark.parametrize(
    ("arrays", "fields"),
    [
        ({"nut": 0.14}, {}),
        ({"k": 2.0, "epsilon": 0.09 * 4 / 0.14}, {}),
        ({"k": 2.0, "omega": 2 / 0.14}, {}),
        ({"nut": 9.0, "nutMean": 0.14}, {"eddy_viscosity": "nutMean"}),
        ({"nut": 9.0, "R": [2, 1, 1, 5, 5, 5], "omega": 2 / 0.14}, {"k": "R"}),
        ({}, {"eddy_viscosity": 0.14}),
    ],
)
def test_ways_to_give_the_mixing(arrays, fields):
    mesh = with_wind(hexahedra(EDGES), (1, 0.4, 0), 0.14 / 0.7 + 1.5e-5)
    expected = plumes_of(mesh)
    del mesh.cell_data["diffusivity"]
    for name, value in arrays.items():
        mesh.cell_data[name] = np.broadcast_to(value, (mesh.n_cells, *np.shape(value))).copy()
    np.testing.assert_allclose(plumes_of(mesh, fields=fields), expected, atol=1e-8)


def test_another_axis_may_be_the_vertical():
    mesh = with_wind(hexahedra(EDGES), (1, 0.4, 0), 0.2)
    turned = with_wind(hexahedra(EDGES, lambda points: points[:, [1, 2, 0]]), (0.4, 0, 1), 0.2)
    plumes = fb.adjoint_plumes(turned, np.roll(SENSORS[0], -1), up="y")
    np.testing.assert_allclose(plumes.values[0], plumes_of(mesh)[0], atol=1e-8)
    assert plumes.grid.name_of("z") == "y"
    assert plumes.grid.plan_areas[plumes.grid.ground].sum() == pytest.approx(12)


def test_a_file_gives_the_plumes_of_its_mesh_which_is_left_as_it_was(tmp_path):
    mesh = with_wind(hexahedra(EDGES), (1, 0.4, 0), 0.2)
    before = mesh.copy()
    mesh.save(tmp_path / "wind.vtu")
    np.testing.assert_array_equal(plumes_of(tmp_path / "wind.vtu"), plumes_of(mesh))
    assert mesh == before


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda m: m.cell_data.remove("U"), {}, r"lacks a velocity \(U\) \(it has diffusivity\)"),
        (lambda m: m.cell_data.remove("diffusivity"), {}, "lacks diffusivity or eddy_viscosity"),
        (lambda m: m.rename_array("diffusivity", "k"), {"fields": {"k": "k"}}, "lacks epsilon"),
        (lambda m: None, {"fields": {"velocity": "UMean"}}, "no field UMean"),
        (lambda m: None, {"fields": {"velocity": "diffusivity"}}, "three numbers per cell"),
        (lambda m: None, {"fields": {"speed": "U"}}, "fields must map"),
        (lambda m: None, {"fields": {"diffusivity": -1}}, "negative"),
        (lambda m: with_wind(m, (0, 0, 0)), {}, "no wind blows"),
        (lambda m: None, {"tolerance": 1e-30}, "sensor 0: the solve did not converge"),
    ],
)
def test_bad_meshes_are_refused(change, options, message):
    mesh = with_wind(distorted(4))
    change(mesh)
    with pytest.raises(fb.InputError, match=message):
        fb.adjoint_plumes(mesh, (0, 0, 1), **options)


def test_a_slice_is_refused():
    with pytest.raises(fb.InputError, match="not a slice"):
        fb.TransportOperator(with_wind(distorted(4)).slice("z"))


def test_surface_cells_among_the_volume_are_left_out():
    mesh = hexahedra(EDGES)
    mixed = pv.MultiBlock([mesh, mesh.slice("z", origin=(1, 1, 0.1))]).combine(merge_points=False)
    found, expected = (plumes_of(with_wind(part, (1, 0.4, 0), 0.2)) for part in (mixed, mesh))
    np.testing.assert_allclose(found[:, : mesh.n_cells], expected, atol=1e-8)
    assert np.isnan(found[:, mesh.n_cells :]).all()

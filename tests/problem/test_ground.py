"""`ground` on stepped terrain with a building, in every form that such a site comes in."""

import pickle

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.inputs.lazy import whole
from fastbilevel.problem import ground
from fastbilevel.problem.pose import pose

SHAPE = (8, 14, 20)
CENTRES = {name: 2 * np.arange(n) + 1.0 for name, n in zip("zyx", SHAPE, strict=True)}
Z, Y, X = np.meshgrid(*CENTRES.values(), indexing="ij")
SENSORS = np.array([(38, 4, 9), (38, 14, 7), (38, 24, 9), (20, 26, 13), (4, 2, 11), (24, 2, 7)])
BUILDING = (abs(X - 10) < 4) & (abs(Y - 14) < 4) & (Z < 6)
STEP = (X > 26) & (Z < 4)
HILL = 7 - np.hypot(X - 20, Y - 14) > Z
BRIDGE = (abs(X - 20) < 2) & (Z == 9)
ON_ROOF = {"x": 11.0, "y": 13.0, "z": 7.0}
ON_STEP = {"x": 31.0, "y": 9.0, "z": 5.0}


def values_with(solid):
    squares = [(X - x) ** 2 + (Y - y) ** 2 + (Z - z) ** 2 for x, y, z in SENSORS]
    return np.where(solid, np.nan, 1 / (1 + np.array(squares)))


def readings_from(place):
    return 3 / (1 + ((SENSORS - [place[name] for name in "xyz"]) ** 2).sum(axis=1))


def resting(solid):
    places = set()
    for k, j, i in np.ndindex(SHAPE):
        if not solid[k, j, i] and (k == 0 or solid[k - 1, j, i]):
            places.add((X[k, j, i], Y[k, j, i], Z[k, j, i]))
    return places


def searched(plumes, ground, **options):
    """The centres of the selected cells that hold air."""
    selection = pose(plumes, np.ones(len(SENSORS)), ground=ground, **options).selection
    grid = plumes.grid
    chosen = selection.allowed(whole(grid.shape)) & ~np.isnan(np.asarray(plumes.values[0]))
    lines = (np.broadcast_to(grid.spatial(role).values, grid.shape)[chosen] for role in "xyz")
    return set(zip(*(line.round(6) for line in lines), strict=True))


def rectilinear(solid, folder):
    return fb.Plumes(values_with(solid), coords=CENTRES)


def z_last_and_falling(solid, folder):
    coords = {"x": CENTRES["x"], "y": CENTRES["y"], "z": CENTRES["z"][::-1]}
    return fb.Plumes(values_with(solid).transpose(0, 3, 2, 1)[..., ::-1], coords=coords)


def curvilinear(solid, folder):
    return fb.Plumes(values_with(solid), coords={"x": X, "y": Y, "z": Z})


def centres_of_air(solid, folder):
    order = np.random.default_rng(0).permutation(np.flatnonzero(~solid))
    coords = {name: line.ravel()[order] for name, line in zip("xyz", (X, Y, Z), strict=True)}
    return fb.Plumes(values_with(solid).reshape(len(SENSORS), -1)[:, order], coords=coords)


def chunked(solid, folder):
    dask = pytest.importorskip("dask.array")
    return fb.Plumes(dask.from_array(values_with(solid), (3, 3, 14, 11)), coords=CENTRES)


def indexed(solid, folder):
    return fb.PlumeIndex(rectilinear(solid, folder))


def mesh(solid, folder, keep_solids=False):
    pyvista = pytest.importorskip("pyvista")
    image = pyvista.ImageData(dimensions=np.add(SHAPE[::-1], 1), spacing=(2, 2, 2))
    for k, plume in enumerate(values_with(solid)):
        image.cell_data[f"plume_{k}"] = plume.ravel()
    image.extract_cells(~solid.ravel() | keep_solids).save(folder / "site.vtu")
    return fb.open_plumes(folder / "site.vtu", variable="plume_*")


def mesh_with_solid_cells(solid, folder):
    return mesh(solid, folder, keep_solids=True)


def saved_mesh(solid, folder):
    fb.save_plumes(mesh(solid, folder), folder / "site.nc")
    return fb.open_plumes(folder / "site.nc")


FORMS = [rectilinear, z_last_and_falling, curvilinear, centres_of_air, chunked, indexed]
FORMS += [mesh, mesh_with_solid_cells, saved_mesh]


def names_terrain(result):
    return any('ground="surfaces"' in note for note in result.notes)


@pytest.mark.parametrize("form", FORMS)
def test_surfaces_are_the_cells_on_terrain_roofs_and_bridges(form, tmp_path):
    solid = BUILDING | STEP | BRIDGE
    plumes = form(solid, tmp_path)
    assert searched(plumes, "surfaces") == resting(solid)
    for place in (ON_ROOF, ON_STEP):
        best = fb.reconstruct(plumes, readings_from(place), ground="surfaces")
        assert best.location == pytest.approx(place)
        assert best.rate == pytest.approx(3)
        assert best.notes == ()


@pytest.mark.parametrize("form", FORMS)
def test_the_ground_notes_a_step_but_not_a_building(form, tmp_path):
    readings = readings_from(ON_STEP)
    assert names_terrain(fb.reconstruct(form(BUILDING | STEP, tmp_path), readings, ground=True))
    assert not names_terrain(fb.reconstruct(form(BUILDING, tmp_path), readings, ground=True))


@pytest.mark.parametrize("form", FORMS)
def test_the_ground_skips_layers_without_air(form, tmp_path):
    plumes = form(BUILDING | (Z < 2), tmp_path)
    assert searched(plumes, True) == {p for p in resting(BUILDING | (Z < 2)) if p[2] == 3}


def test_a_hill_is_noted_unless_the_bounds_leave_it_out():
    plumes = rectilinear(HILL, None)
    readings = readings_from(ON_STEP)
    assert names_terrain(fb.reconstruct(plumes, readings, ground=True))
    assert names_terrain(fb.plausible_region(plumes, readings, noise=0.3, ground=True))
    assert not names_terrain(fb.reconstruct(plumes, readings, ground=True, bounds={"x": (30, 40)}))


def test_bounds_that_lie_in_terrain_name_the_remedy():
    with pytest.raises(fb.InputError, match='ground="surfaces"'):
        fb.reconstruct(rectilinear(STEP, None), np.ones(6), ground=True, bounds={"x": (30, 40)})


def test_a_large_grid_is_read_in_parts_and_lists_its_surfaces(monkeypatch):
    monkeypatch.setattr(ground, "_LARGEST_MASK", 0)
    monkeypatch.setattr(ground, "_CELLS_A_READ", 100)
    solid = BUILDING | STEP | BRIDGE
    plumes = rectilinear(solid, None)
    expected = {(x, y, z) for x, y, z in resting(solid) if x > 10 and z > 4}
    assert searched(plumes, "surfaces", bounds={"x": (10, None), "z": (4, None)}) == expected
    assert fb.reconstruct(plumes, readings_from(ON_ROOF), ground="surfaces").location == ON_ROOF


def test_centres_in_no_columns_rest_on_what_lies_beneath_them():
    solid = BUILDING | STEP
    shaken = np.random.default_rng(0).uniform(-0.05, 0.05, (3, *SHAPE)) + np.array([X, Y, Z])
    coords = {name: line[~solid] for name, line in zip("xyz", shaken, strict=True)}
    plumes = fb.Plumes(values_with(solid)[:, ~solid], coords=coords)
    found = {tuple(np.round(place)) for place in searched(plumes, "surfaces")}
    assert found == resting(solid)


@pytest.mark.parametrize("form", [rectilinear, mesh])
def test_a_disc_lies_on_a_roof(form, tmp_path):
    solid = BUILDING | STEP
    dx, dy = np.meshgrid(*[np.linspace(-2.5, 2.5, 500)] * 2)
    under = np.hypot(dx, dy) < 2.5
    rows, columns = ((13 + dy[under]) // 2).astype(int), ((11 + dx[under]) // 2).astype(int)
    readings = values_with(solid)[:, 3, rows, columns].mean(axis=1)
    best = fb.reconstruct(form(solid, tmp_path), readings, ground="surfaces", source_diameter=5)
    assert best.location == pytest.approx(ON_ROOF)
    assert best.predicted == pytest.approx(readings, rel=1e-3)  # a point is 1% off


def test_other_axes_and_components_share_the_surfaces():
    values = values_with(BUILDING | STEP)
    several = np.stack([values**1.1, values, values**0.9], axis=1)
    for plumes in (
        fb.Plumes(several, coords={"wind_from": [10, 20, 30], **CENTRES}),
        fb.Plumes(several[:, 1:], coords=CENTRES, components=2),
    ):
        best = fb.reconstruct(plumes, readings_from(ON_ROOF), ground="surfaces")
        assert best.location.items() >= ON_ROOF.items()
        assert names_terrain(fb.reconstruct(plumes, readings_from(ON_ROOF), ground=True))


def test_solid_points_of_a_mesh_carry_the_points_above_them(tmp_path):
    points = pytest.importorskip("pyvista").StructuredGrid(X.T, Y.T, Z.T)
    for k, plume in enumerate(values_with(BUILDING)):
        points.point_data[f"plume_{k}"] = plume.ravel()
    points.save(tmp_path / "site.vts")
    plumes = fb.open_plumes(tmp_path / "site.vts")
    best = fb.reconstruct(plumes, readings_from(ON_ROOF), ground="surfaces")
    assert best.location == ON_ROOF


def test_sources_are_found_on_a_roof():
    plumes = rectilinear(BUILDING | STEP, None)
    found = fb.find_sources(plumes, readings_from(ON_ROOF), ground="surfaces", model_error=False)
    assert found.sources[0].location == ON_ROOF


def test_maps_and_regions_keep_to_the_surfaces():
    plumes = rectilinear(BUILDING | STEP, None)
    readings = readings_from(ON_ROOF)
    count = len(resting(BUILDING | STEP))
    assert np.isfinite(fb.solve_follower(plumes, readings, ground="surfaces").rate).sum() == count
    assert np.isfinite(fb.coverage(plumes, threshold=1.0, ground="surfaces")).sum() == count
    region = fb.plausible_region(plumes, readings, noise=0.1, ground="surfaces")
    assert region.mask[3, 6, 5]
    assert set(zip(X[region.mask], Y[region.mask], Z[region.mask], strict=True)) <= resting(
        BUILDING | STEP
    )


def test_a_pickled_result_keeps_the_note_and_not_the_plumes():
    best = fb.reconstruct(rectilinear(STEP, None), readings_from(ON_STEP), ground=True)
    stored = pickle.dumps(best)
    assert names_terrain(pickle.loads(stored))
    assert len(stored) < 10_000


def test_the_command_takes_surfaces(tmp_path, capsys):
    fb.save_plumes(
        fb.Plumes(values_with(BUILDING), coords=CENTRES, sensors="ABCDEF"), tmp_path / "site.nc"
    )
    rows = (
        f"{name},{value}\n" for name, value in zip("ABCDEF", readings_from(ON_ROOF), strict=True)
    )
    (tmp_path / "readings.csv").write_text("sensor,value\n" + "".join(rows))
    files = [str(tmp_path / name) for name in ("site.nc", "readings.csv")]
    assert main(["reconstruct", "--surfaces", *files]) == 0
    assert "x = 11, y = 13, z = 7" in capsys.readouterr().out


def test_other_words_are_refused():
    with pytest.raises(fb.InputError, match='True or False, or "surfaces"'):
        fb.reconstruct(rectilinear(STEP, None), np.ones(6), ground="roofs")

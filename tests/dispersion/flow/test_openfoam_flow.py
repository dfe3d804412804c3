import shutil

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from tests.support.datasets import data_path
from tests.support.flow_meshes import centres_of, hexahedra, write_case

TOWN = data_path("town")
BOX = hexahedra([np.arange(9.0), np.arange(7.0), np.arange(4.0)])
SIDES = {"west": (0, 0), "east": (0, 8), "south": (1, 0), "north": (1, 6), "ground": (2, 0)}
CYCLIC = {
    "south": "type cyclic; neighbourPatch north;",
    "north": "type cyclic; neighbourPatch south;",
}


def box_case(folder, wind=(1, 0.5, 0), types=None, conditions=None, fields=None, mesh=BOX):
    def patch_of(middle, inner):
        if inner:
            fence = "fence" in (types or {}) and middle[0] == 4 and middle[2] < 2
            return "fence" if fence else None
        return next((name for name, (k, at) in SIDES.items() if middle[k] == at), "top")

    given = dict.fromkeys([*SIDES, "top", *(types or {})], "type zeroGradient;") | (
        conditions or {}
    )
    fields = fields or {"U": wind, "nut": 0.3}
    return write_case(folder, mesh, patch_of, given, fields, types)


@pytest.fixture(scope="module")
def town():
    with pytest.warns(fb.InputWarning, match="undershot"):
        return fb.adjoint_plumes(TOWN / "case", TOWN / "sensors.csv")


def releases():
    for row in np.genfromtxt(TOWN / "truth.csv", delimiter=",", names=True, dtype=None):
        readings = fb.read_readings(TOWN / f"readings_{row['source']}.csv")
        yield np.array([row[axis] for axis in "xyz"]), row["rate_g_s"], readings


def test_the_town_predicts_openfoams_forward_runs(town):
    gaps = []
    for place, rate, readings in releases():
        cell = np.linalg.norm(centres_of(town.grid) - place, axis=1).argmin()
        gaps += [*np.abs(rate * town.values[:, cell] / readings.values - 1)]
    assert np.median(gaps) < 0.2


def test_the_town_is_reciprocal_and_conserves_mass():
    transport, sensor = fb.TransportOperator(TOWN / "case"), (55, 37, 3)
    rates = transport.point((-39, -7, 1))
    cloud, plume = transport.solve(rates), transport.solve_adjoint(transport.point(sensor))
    assert transport.outflow(cloud) == pytest.approx(1, rel=1e-7)
    assert plume @ rates == pytest.approx(transport.sample(cloud, [sensor])[0], rel=1e-7)


def test_saved_plumes_keep_the_mesh(town, tmp_path):
    fb.save_plumes(town, tmp_path / "plumes.npz")
    grid = fb.open_plumes(tmp_path / "plumes.npz").grid
    assert grid.mesh.n_cells == town.grid.size == 32107
    assert grid.ground.sum() == 4478  # the faces of the patch
    np.testing.assert_array_equal(grid.volumes, town.grid.volumes)


def test_a_decomposed_case_gives_the_plumes_of_the_whole(tmp_path):
    found = []
    for form in ("ascii", "binary", "decomposed"):
        case = shutil.copytree(data_path("array", "tiny", form), tmp_path / form)
        for folder in case.rglob("400"):  # these cases hold plumes, and no flow
            patches = (folder.parent / "constant/polyMesh/boundary").read_text("latin-1").split("{")
            names = [text.split()[-1] for text in patches[1:-1]]
            entries = " ".join(f"{name} {{ type zeroGradient; }}" for name in names)
            (folder / "U").write_text(
                "FoamFile { version 2.0; format ascii; class volVectorField; object U; }\n"
                f"dimensions [0 1 -1 0 0 0 0]; internalField uniform (1 0 0); "
                f"boundaryField {{ {entries} }}"
            )
        plumes = fb.adjoint_plumes(case, (0.4, 0.03, 0.07), fields={"diffusivity": 0.02})
        found.append(plumes.values[0, np.lexsort(centres_of(plumes.grid).round(4).T)])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-4 * found[0].max())


@pytest.mark.parametrize(
    "closed",
    [
        {"types": {"north": "type wall;"}},
        {"types": {"north": "type symmetryPlane;"}, "conditions": {"north": "type symmetryPlane;"}},
        {"conditions": {"north": "type slip;"}},
        {"conditions": {"north": "type fixedValue; value uniform (1 0 0);"}},
    ],
)
def test_patches_say_where_gas_leaves(tmp_path, closed):
    shut, free = (
        fb.TransportOperator(box_case(tmp_path / name, **options))
        for name, options in [("shut", closed), ("free", {})]
    )
    x, y, _ = centres_of(shut.grid).T
    north = (y > 5) & (x > 1) & (x < 7)
    assert free.outflow(north) == pytest.approx(0.5 * north.sum())
    assert shut.outflow(north) == 0


def test_a_wall_of_no_thickness_parts_its_cells(tmp_path):
    transport = fb.TransportOperator(
        box_case(tmp_path, types={"fence": "type wall;"}), monotone=True
    )
    x, _, z = centres_of(transport.grid)[transport.cells].T
    assert transport.matrix[(x == 4.5) & (z < 2)][:, x == 3.5].nnz == 0
    assert transport.matrix[(x == 4.5) & (z > 2)][:, x == 3.5].nnz == 6


def test_a_cyclic_pair_carries_the_plume_round(tmp_path):
    case = box_case(tmp_path, types=CYCLIC, conditions=dict.fromkeys(CYCLIC, "type cyclic;"))
    plumes = fb.adjoint_plumes(case, [(6.5, 0.5, 0.5), (6.5, 3.5, 0.5)])
    near, far = plumes.values.reshape(2, 3, 6, 8)
    np.testing.assert_allclose(np.roll(near, 3, axis=1), far, atol=1e-6)


def narrowing(points):
    return points + np.outer(points[:, 1] * points[:, 2], [0, 0, 0.05])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"types": {name: kind.replace("cyclic", "cyclicAMI") for name, kind in CYCLIC.items()}},
            "coupled patch south, as its type is cyclicAMI",
        ),
        (
            {
                "types": CYCLIC,
                "mesh": hexahedra([np.arange(n * 1.0) for n in (9, 7, 4)], narrowing),
            },
            "coupled patch south, as it does not match north",
        ),
        (
            {"types": CYCLIC, "wind": (0, 1, 0)},
            "only circles through the cyclic patches south, north",
        ),
        ({"fields": {"U": (1, 0, 0), "k": 1}}, r"time 1: the wind lacks .* \(it has U, k\)"),
        ({"fields": {"nut": 1}}, r"lacks a velocity \(U\)"),
    ],
)
def test_a_case_that_cannot_be_used_gets_one_line(tmp_path, capsys, options, message):
    case, sensors = box_case(tmp_path / "case", **options), tmp_path / "sensors.csv"
    sensors.write_text("sensor,x,y,z\nA,6,3,1\n")
    with pytest.raises(fb.InputError, match=message):
        fb.adjoint_plumes(case, sensors)
    assert main(["plumes", "wind", str(case), str(sensors), "-o", str(tmp_path / "p.npz")]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_means_are_named_and_nothing_is_written_into_the_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields = {"U": (-1, 0, 0), "nut": 9, "UMean": (1, 0.5, 0), "nutMean": 0.3}
    case = box_case(tmp_path / "les", fields=fields)
    before = {path: path.stat().st_mtime_ns for path in [case, *case.rglob("*")]}
    (tmp_path / "s.csv").write_text("sensor,x,y,z,x_end,y_end,z_end\nA,6,3,1,,,\nB,7,1,1,7,5,2\n")
    names = ["--fields", "velocity=UMean", "--fields", "eddy_viscosity=nutMean"]
    assert main(["plumes", "wind", "les", "s.csv", "-o", "p.npz", *names]) == 0
    expected = fb.adjoint_plumes(box_case(tmp_path / "steady"), [(6, 3, 1), (7, 1, 1, 7, 5, 2)])
    np.testing.assert_array_equal(fb.open_plumes("p.npz").values, expected.values)
    with pytest.warns(fb.InputWarning, match="velocity=UMean"):
        fb.TransportOperator(case)
    assert main(["plumes", "wind", "les", "s.csv", "-o", "les/1/p.npz", *names]) == 2
    assert {path: path.stat().st_mtime_ns for path in [case, *case.rglob("*")]} == before


def test_the_corner_of_a_building_digs_no_deep_hole_in_a_plume():
    transport = fb.TransportOperator(TOWN / "case")
    plume = transport.solve_adjoint(transport.point((40, -45, 2)))
    assert plume.min() > -0.2 * plume.max()  # unlimited extrapolation gives -0.69


def test_a_region_has_its_own_patches(tmp_path):
    options = {"types": {"north": "type wall;"}}
    whole, parted = (box_case(tmp_path / name, **options) for name in ("whole", "parted"))
    for folder in (parted / "constant", parted / "1"):
        folder.rename(parted / "air")
        folder.mkdir()
        (parted / "air").rename(folder / "air")
    found, expected = fb.TransportOperator(parted, region="air"), fb.TransportOperator(whole)
    assert (found.matrix != expected.matrix).nnz == 0

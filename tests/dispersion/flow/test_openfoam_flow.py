import re
import shutil

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.cli import main
from fastbilevel.dispersion.flow.quantities import FlowOptions
from fastbilevel.dispersion.flow.transport import read_flow
from fastbilevel.io.arrays.plume_options import PlumeOptions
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


def operator(folder, **options):
    return fb.TransportOperator(box_case(folder, **options), monotone=True)


def assert_same_operator(found, expected):
    np.testing.assert_allclose(found.matrix.toarray(), expected.matrix.toarray(), atol=1e-7)


STILL = "type fixedValue; value uniform (0 0 0);"
PERIODIC = {"types": CYCLIC, "conditions": dict.fromkeys(CYCLIC, "type cyclic;")}
FENCE = {"types": {"fence": "type wall;"}, "conditions": {"fence": STILL}}


@pytest.mark.parametrize("design", [FENCE, PERIODIC])
@pytest.mark.parametrize("time", ["0.5", "1"])
def test_the_latest_mesh_gives_the_patches(tmp_path, design, time):
    case = box_case(tmp_path / "moved", **design)
    (case / time).mkdir(exist_ok=True)
    (case / "constant" / "polyMesh").rename(case / time / "polyMesh")
    plain = box_case(tmp_path / "plain")
    for other in ("constant", "2"):  # an earlier mesh, and one that comes after the fields
        shutil.copytree(plain / "constant" / "polyMesh", case / other / "polyMesh")
    found = fb.TransportOperator(case, monotone=True)
    assert_same_operator(found, operator(tmp_path / "whole", **design))


@pytest.mark.parametrize("name", ["side:1", "side%1", "a+b", "side(1)", "süd"])
def test_any_word_may_name_a_patch(tmp_path, name):
    case = box_case(tmp_path / "odd", **PERIODIC)
    for file in (case / "constant/polyMesh/boundary", case / "1/U", case / "1/nut"):
        text = file.read_text().replace("south {", "south /* a comment */ {")
        file.write_text(text.replace("south", name), "utf-8")
    found = fb.TransportOperator(case, monotone=True)
    assert_same_operator(found, operator(tmp_path / "plain", **PERIODIC))


def test_a_couple_group_names_the_twin(tmp_path):
    types = dict.fromkeys(CYCLIC, "type cyclic; coupleGroup sides;")
    found = operator(tmp_path / "group", **PERIODIC | {"types": types})
    assert_same_operator(found, operator(tmp_path / "named", **PERIODIC))


def test_a_non_conformal_couple_is_refused_though_it_has_no_faces(tmp_path):
    types = {"fence": "type wall;", "couple": "type nonConformalCyclic; originalPatch fence;"}
    with pytest.raises(fb.InputError, match="patch fence, as its type is nonConformalCyclic"):
        operator(tmp_path, types=types)


def test_the_velocity_decides_whether_a_patch_is_open(tmp_path):
    blowing = {"ground": "type fixedValue; value uniform (0 0 0.2);"}
    vent = operator(tmp_path / "wall", types={"ground": "type wall;"}, conditions=blowing)
    assert_same_operator(vent, operator(tmp_path / "patch", conditions=blowing))
    assert (vent.matrix != operator(tmp_path / "shut").matrix).nnz
    fence = operator(tmp_path / "thin", types={"fence": "type patch;"}, conditions={"fence": STILL})
    assert_same_operator(fence, operator(tmp_path / "fence", **FENCE))


def test_a_wall_that_moves_through_the_air_stays_closed(tmp_path):
    moving = {"conditions": {"fence": "type fixedValue; value uniform (1 0 0);"}}
    with pytest.warns(fb.InputWarning, match="as a moving wall does"):
        found = operator(tmp_path / "moving", **FENCE | moving)
    assert_same_operator(found, operator(tmp_path / "still", **FENCE))


def test_only_real_walls_are_surfaces(tmp_path):
    types = {"ground": "type wall;", "top": "type symmetryPlane;"}
    case = box_case(tmp_path, types=types, conditions={"top": "type symmetryPlane;"})
    boundary = read_flow(case, FlowOptions(0.7, {}, PlumeOptions())).boundary
    assert boundary.areas[boundary.surface].tolist() == [[0, 0, -1]] * 48


def fan_case(folder, mesh):
    """A cyclic pair across the box at x = 4."""
    case = box_case(folder, types={"fence": "type cyclic;"}, mesh=mesh)
    polymesh = case / "constant" / "polyMesh"
    text = (polymesh / "boundary").read_text()
    count, start = map(int, re.search(r"fence .*nFaces (\d+); startFace (\d+)", text).groups())
    for name in ("faces", "owner"):  # the faces of one side, and then those of the other
        lines = (polymesh / name).read_text().splitlines()
        both = lines[-1 - count : -1]
        lines[-1 - count : -1] = both[::2] + both[1::2]
        (polymesh / name).write_text("\n".join(lines))
    halves = [
        f"{own} {{ type cyclic; neighbourPatch {other}; nFaces {count // 2}; startFace {first}; }}"
        for own, other, first in [("fence", "back", start), ("back", "fence", start + count // 2)]
    ]
    text = re.sub(r"fence .*", "\n".join(halves), text).replace("\n7\n", "\n8\n")
    (polymesh / "boundary").write_text(text)
    for name in ("U", "nut"):
        field = case / "1" / name
        field.write_text(field.read_text().replace("fence {", "back { type cyclic; } fence {"))
    return case


def test_a_cyclic_pair_with_no_shift_lets_the_gas_through(tmp_path):
    found = fb.TransportOperator(fan_case(tmp_path / "fan", BOX), monotone=True)
    assert_same_operator(found, operator(tmp_path / "plain"))


def test_results_in_the_collated_format_are_not_passed_over(tmp_path):
    case = box_case(tmp_path / "case" / "processor0").parent
    shutil.copytree(case / "processor0" / "1", case / "processors1" / "9")
    with pytest.raises(
        fb.InputError, match="collated format, in which processors1 holds the time 9"
    ):
        fb.TransportOperator(case)


def test_named_dimensions_are_read(tmp_path):
    case = box_case(tmp_path / "named")
    for name, dimensions in {"U": "velocity", "nut": "kinematicViscosity"}.items():
        field = case / "1" / name
        field.write_text(field.read_text().replace("0 0 0 0 0 0 0", dimensions))
    assert_same_operator(fb.TransportOperator(case, monotone=True), operator(tmp_path / "plain"))


@pytest.mark.parametrize("height", [0.0, 0.5, 1.0])
def test_a_point_below_the_lowest_centres_stays_in_its_own_cell(height):
    transport = fb.TransportOperator(TOWN / "case")
    weights = transport.point((-39, -7, height))
    assert weights[np.linalg.norm(centres_of(transport.grid) - (-39, -7, 1), axis=1).argmin()] > 0.8

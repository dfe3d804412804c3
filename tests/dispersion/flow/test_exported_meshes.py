"""Flows that other solvers export, written from the descriptions of their formats."""

import h5py
import numpy as np
import pytest
import pyvista as pv

import fastbilevel as fb
from tests.support.flow_meshes import centres_of, hexahedra, with_wind

EDGES = [np.arange(9.0), np.arange(7.0), np.arange(4.0)]
BOX = hexahedra(EDGES)
CORNERS = BOX.cells_dict[pv.CellType.HEXAHEDRON] + 1
WIND = (1.0, 0.5, 0.0)
SENSOR = (6.5, 3.5, 1.5)


def plume_in(wind, **options):
    plumes = fb.adjoint_plumes(wind, [SENSOR], monotone=True, **options)
    return plumes.values[0, np.lexsort(centres_of(plumes.grid).round(4).T)]


@pytest.fixture(scope="module")
def expected():
    return plume_in(with_wind(BOX.copy(), WIND, 0.09 * 0.5**2 / 0.1 / 0.7 + 1.5e-5))


def write_ensight(path, fields):
    """EnSight Gold, in ascii, with uniform fields in the cells."""

    def write(name, head, *arrays):
        lines = (line for array in arrays for line in np.ravel(array))
        path.with_name(name).write_text("\n".join([*head, *map(str, lines)]) + "\n")

    def numbers(values):
        return [f"{value:12.5e}" for value in np.ravel(values)]

    head = ["box", "of air", "node id off", "element id off", "part", f"{1:10}", "air"]
    rows = ["".join(f"{corner:10}" for corner in cell) for cell in CORNERS]
    points = ["coordinates", f"{BOX.n_points:10}", *numbers(BOX.points.T)]
    write("box.geo", head, points, ["hexa8", f"{len(rows):10}", *rows])
    listed = []
    for name, value in fields.items():
        write(name, [name, "part", f"{1:10}", "hexa8"], numbers(np.repeat(value, len(rows))))
        listed.append(f"{'vector' if np.ndim(value) else 'scalar'} per element: {name} {name}")
    write(
        path.name,
        ["FORMAT", "type: ensight gold", "GEOMETRY", "model: box.geo", "VARIABLE"],
        listed,
    )
    return path


def write_cgns(path, fields):
    """One unstructured zone in CGNS's HDF5 form, with uniform fields in the cells."""

    def node(parent, name, label, data=None):
        group = parent.create_group(name, track_order=True)
        data = np.frombuffer(data.encode(), "i1") if isinstance(data, str) else data
        kind = (
            "MT"
            if data is None
            else {"i1": "C1", "i4": "I4", "f4": "R4", "f8": "R8"}[data.dtype.str[1:]]
        )
        for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            group.attrs.create(key, text, dtype=f"S{size}")
        group.attrs["flags"] = np.int32([1])
        if data is not None:
            group[" data"] = data
        return group

    with h5py.File(path, "w", track_order=True) as root:
        for key, text in {"name": "HDF5 MotherNode", "label": "Root Node of HDF5 File"}.items():
            root.attrs.create(key, text, dtype="S33")
        root.attrs.create("type", "MT", dtype="S3")
        root[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        node(root, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.4]))
        base = node(root, "Base", "CGNSBase_t", np.int32([3, 3]))
        zone = node(base, "air", "Zone_t", np.int32([[BOX.n_points], [len(CORNERS)], [0]]))
        node(zone, "ZoneType", "ZoneType_t", "Unstructured")
        places = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, line in zip("XYZ", np.array(BOX.points).T, strict=True):
            node(places, f"Coordinate{axis}", "DataArray_t", line)
        cells = node(zone, "cells", "Elements_t", np.int32([17, 0]))  # HEXA_8
        node(cells, "ElementRange", "IndexRange_t", np.int32([1, len(CORNERS)]))
        node(cells, "ElementConnectivity", "DataArray_t", np.int32(CORNERS).ravel())
        solution = node(zone, "FlowSolution", "FlowSolution_t")
        node(solution, "GridLocation", "GridLocation_t", "CellCenter")
        for name, value in fields.items():
            node(solution, name, "DataArray_t", np.full(len(CORNERS), value))
    return path


@pytest.mark.parametrize("name", ["box.case", "box.encas"])
def test_ensight(tmp_path, expected, name):
    fields = {"velocity": WIND, "turb_kinetic_energy": 0.5, "turb_diss_rate": 0.1}
    found = plume_in(write_ensight(tmp_path / name, fields))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


def test_cgns(tmp_path, expected):
    fields = {f"Velocity{axis}": speed for axis, speed in zip("XYZ", WIND, strict=True)}
    fields |= {"TurbulentEnergyKinetic": 0.5, "TurbulentDissipation": 0.1}
    path = write_cgns(tmp_path / "box.cgns", fields)
    np.testing.assert_allclose(plume_in(path), expected, rtol=1e-5, atol=1e-9)
    with pytest.raises(fb.InputError, match="holds a flow"):
        fb.open_plumes(path)


@pytest.mark.parametrize(("name", "write"), [("a.case", write_ensight), ("a.cgns", write_cgns)])
def test_plumes_open_from_them_and_a_file_cut_short_is_refused(tmp_path, name, write):
    path = write(tmp_path / name, {"chi_A": 1.0, "chi_B": 2.0})
    plumes = fb.open_plumes(path)
    assert plumes.values[:, 0].tolist() == [1, 2]
    assert plumes.grid.ground.sum() == 48
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(fb.InputError):
        fb.open_plumes(path)


def blocks_with_a_screen(parted, speed):
    """The box, and two patches back to back at x = 4, where its halves may share no point."""
    halves = [hexahedra([x, *EDGES[1:]]) for x in (EDGES[0][:5], EDGES[0][4:])]
    air = pv.MultiBlock(halves).combine(merge_points=not parted)
    screen = pv.StructuredGrid(*np.meshgrid([4.0], EDGES[1], EDGES[2][:3], indexing="ij"))
    screen = with_wind(screen.cast_to_unstructured_grid(), np.multiply(speed, WIND))
    diffusivity = 0.09 * 0.5**2 / 0.1 / 0.7 + 1.5e-5
    return pv.MultiBlock(
        {"air": with_wind(air, WIND, diffusivity), "a": screen, "b": screen.copy()}
    )


@pytest.mark.parametrize("parted", [False, True])
def test_an_exported_fan_is_open_and_an_exported_baffle_is_shut(expected, parted):
    np.testing.assert_allclose(plume_in(blocks_with_a_screen(parted, 1)), expected, atol=1e-7)
    transport = fb.TransportOperator(blocks_with_a_screen(parted, 0), monotone=True)
    x, _, z = centres_of(transport.grid)[transport.cells].T
    assert transport.matrix[(x == 4.5) & (z < 2)][:, x == 3.5].nnz == 0
    assert transport.matrix[(x == 4.5) & (z > 2)][:, x == 3.5].nnz == 6

import gzip
import shutil

import numpy as np
import pytest

import fastbilevel as fb
from tests.support.datasets import data_file
from tests.support.foam_cases import CENTRES, write_field, write_mesh
from tests.support.samples import selected

FORMS = ("ascii", "binary", "decomposed", "vtk")
RAMP = np.arange(1.0, len(CENTRES) + 1)


def copied(form, folder):
    case = shutil.copytree(
        data_file("array", "tiny", form), folder / form, copy_function=shutil.copyfile
    )
    for path in [case, *case.rglob("*")]:
        path.chmod(0o755)
    for file in case.rglob("*.gz"):
        file.with_suffix("").write_bytes(gzip.decompress(file.read_bytes()))
        file.unlink()
    return case


def by_place(plumes):
    order = np.lexsort([plumes.coords[name].round(5) for name in "xyz"])
    grid = plumes.grid
    return [a[..., order] for a in (plumes.values, grid.volumes, grid.ground, plumes.coords["x"])]


@pytest.fixture(scope="module")
def tiny():
    return {form: fb.open_plumes(data_file("array", "tiny", form)) for form in FORMS}


@pytest.fixture
def case(tmp_path):
    write_mesh(tmp_path)
    for time, factor in (("0", 0), ("9", 1), ("10.5", 2)):
        write_field(tmp_path / time / "chi_A1", factor * RAMP)
        write_field(tmp_path / time / "chi_01", factor * 0.5)
        write_field(tmp_path / time / "p", RAMP, "0 2 -2 0 0 0 0")
    return tmp_path


def test_the_values_are_those_in_the_text(tiny):
    text = data_file("array", "tiny", "ascii", "400", "chi_A3").read_text()
    numbers = np.array(text.partition("\n(\n")[2].partition(")")[0].split(), float)
    np.testing.assert_array_equal(tiny["ascii"].values[2], numbers.astype(np.float32))
    assert (tiny["ascii"].sensors, tiny["ascii"].units) == (("A1", "A2", "A3", "A4"), "s m-3")


@pytest.mark.parametrize("form", FORMS[1:])
def test_all_forms_hold_the_same_cells(tiny, form):
    for found, expected in zip(by_place(tiny[form]), by_place(tiny["ascii"]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("ground", [False, True])
@pytest.mark.parametrize("source", ["S1", "S2", "S3"])
def test_all_forms_give_the_same_source(tiny, source, ground):
    readings = fb.read_readings(data_file("array", "tiny", "ascii", f"readings_{source}.csv"))
    first, *others = (fb.reconstruct(tiny[form], readings, ground=ground) for form in FORMS)
    for other in others:
        assert other.location == pytest.approx(first.location, abs=1e-6)
        assert other.rate == pytest.approx(first.rate, rel=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_volumes_ground_and_bounds(tiny, form):
    plumes, cube = tiny[form], 0.11
    assert plumes.grid.volumes.sum() == pytest.approx(3.3 * 1.4 * 0.6 - 4 * cube**3)
    ground = selected(plumes, ground=True)
    np.testing.assert_array_equal(ground, plumes.coords["z"] < 0.02)  # and so no roof
    assert plumes.grid.plan_areas[ground].sum() == pytest.approx(3.3 * 1.4 - 4 * cube**2)
    upwind = selected(plumes, ground=True, bounds={"x": (None, -0.3)})
    np.testing.assert_array_equal(upwind, ground & (plumes.coords["x"] <= -0.3))


@pytest.mark.parametrize("form", FORMS[:3])
def test_gzipped_case_through_a_foam_file(tiny, tmp_path, form):
    case = copied(form, tmp_path)
    for file in [*case.rglob("polyMesh/*"), *case.rglob("chi_*")]:
        if file.is_file():
            file.with_name(f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes(), 1))
            file.unlink()
    (case / "open.foam").touch()
    before = sorted(case.rglob("*"))
    plumes = fb.open_plumes(case / "open.foam")
    np.testing.assert_array_equal(plumes.values, tiny[form].values)
    assert plumes.units == "s m-3"
    assert sorted(case.rglob("*")) == before


def test_a_parallel_run_with_no_whole_mesh(tiny, tmp_path):
    case = copied("decomposed", tmp_path)
    for name in ("constant", "0", "system"):
        shutil.rmtree(case / name)
    np.testing.assert_array_equal(fb.open_plumes(case).values, tiny["decomposed"].values)


@pytest.mark.parametrize("lost", ["processor1", "processor1/400/chi_A2"])
def test_a_missing_part_of_a_parallel_run(tmp_path, lost):
    case = copied("decomposed", tmp_path)
    (case / lost).rename(tmp_path / "elsewhere")
    with pytest.raises(fb.InputError, match="incomplete: processor1"):
        fb.open_plumes(case)


@pytest.mark.parametrize("form", ["ascii", "binary"])
@pytest.mark.parametrize(
    "file", ["400/chi_A2", "constant/polyMesh/faces", "constant/polyMesh/points"]
)
def test_a_file_cut_short(tmp_path, capfd, form, file):
    path = copied(form, tmp_path) / file
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(fb.InputError, match=r"^[^\n]*cut short[^\n]*$"):
        fb.open_plumes(tmp_path / form)
    assert capfd.readouterr() == ("", "")


def test_the_last_time_by_number(case):
    (case / "11" / "uniform").mkdir(parents=True)
    plumes = fb.open_plumes(case)
    assert plumes.sensors == ("01", "A1")
    np.testing.assert_array_equal(plumes.values, [np.ones_like(RAMP), 2 * RAMP])
    np.testing.assert_allclose(np.transpose([plumes.coords[name] for name in "xyz"]), CENTRES)


def test_another_time(case):
    np.testing.assert_array_equal(fb.open_plumes(case, time=9).values[1], RAMP)
    assert not fb.open_plumes(case, time="first").values.any()
    with pytest.raises(fb.InputError, match=r"no time 7: the choices are 0, 9, 10\.5"):
        fb.open_plumes(case, time=7)


def test_another_vertical(case):
    ground = selected(fb.open_plumes(case, up="-y"), ground=True)
    np.testing.assert_array_equal(ground, CENTRES[:, 1] == 2.5)


def test_a_case_for_each_sensor(tmp_path):
    for factor, name in enumerate(["h0.5", "h0.7"], 1):
        write_mesh(tmp_path / name)
        write_field(tmp_path / name / str(100 * factor) / "T", factor * RAMP, "0 0 0 1 0 0 0")
    with pytest.raises(fb.InputError, match=r"found no plumes.*\(T\).*--variable"):
        fb.open_plumes(tmp_path / "h*")
    plumes = fb.open_plumes(tmp_path / "h*", variable="T")
    assert (plumes.sensors, plumes.units) == (("h0.5", "h0.7"), None)
    np.testing.assert_array_equal(plumes.values, [RAMP, 2 * RAMP])


def test_regions(tmp_path):
    for factor, region in enumerate(["air", "water"], 1):
        write_mesh(tmp_path, region)
        write_field(tmp_path / "1" / region / "chi", factor * RAMP)
    with pytest.raises(fb.InputError, match=r"air, water.*--region air"):
        fb.open_plumes(tmp_path)
    np.testing.assert_array_equal(fb.open_plumes(tmp_path, region="water").values, [2 * RAMP])


def test_a_field_of_another_mesh(case):
    write_field(case / "10.5" / "chi_A1", RAMP[:-1])
    with pytest.raises(fb.InputError, match="chi_A1"):
        fb.open_plumes(case)


def test_a_mesh_too_far_out_for_single_precision(case):
    write_mesh(case, origin=(500_000.1, 6_400_000.1, 0))
    with pytest.warns(fb.InputWarning, match=r"rounded to 0\.5"):
        fb.open_plumes(case)


def test_stray_files_in_a_time_folder(case):
    (case / "10.5" / ".DS_Store").write_bytes(b"\0\1")
    (case / "10.5" / "notes.txt").write_text("second try")
    shutil.copy(case / "9" / "chi_A1", case / "10.5" / "chi_A1~")
    plumes = fb.open_plumes(case)
    assert plumes.sensors == ("01", "A1")
    np.testing.assert_array_equal(plumes.values[1], 2 * RAMP)


@pytest.mark.parametrize("size", [0, 60, -30])
@pytest.mark.parametrize("packed", [False, True])
def test_a_field_that_was_not_written_to_its_end(case, packed, size):
    field = case / "10.5" / "chi_A1"
    content = field.read_bytes()
    field.unlink()
    name, content = ("chi_A1.gz", gzip.compress(content)) if packed else ("chi_A1", content)
    field.with_name(name).write_bytes(content[:size])
    with pytest.raises(fb.InputError, match=r"cut short|incomplete"):
        fb.open_plumes(case)


def test_collated_output_is_refused(case):
    (case / "processors2").mkdir()
    (case / "10.5").rename(case / "processors2" / "10.5")
    with pytest.raises(fb.InputError, match="reconstructPar"):
        fb.open_plumes(case)


@pytest.mark.parametrize(
    "headers",
    [
        {"chi_A": "T", "chi_B": "T"},
        {"chi_A": "chi_B", "chi_B": "chi_A"},
        {"chi_A": "chi_A", "chi_B": "chi_B", "chi_A.orig": "chi_A", "p": "chi_B"},
    ],
)
@pytest.mark.parametrize("region", ["", "air"])
def test_a_field_is_known_by_its_file_and_not_its_header(tmp_path, headers, region):
    write_mesh(tmp_path, region)
    (tmp_path / "1" / region).mkdir(parents=True)
    for factor, (name, header) in enumerate(headers.items(), 1):
        write_field(tmp_path / header, factor * RAMP)
        (tmp_path / header).rename(tmp_path / "1" / region / name)
    plumes = fb.open_plumes(tmp_path)
    assert plumes.sensors == ("A", "B")
    np.testing.assert_array_equal(plumes.values, [RAMP, 2 * RAMP])


def test_renamed_fields_of_a_binary_parallel_run(tiny, tmp_path):
    case = copied("decomposed", tmp_path)
    for field in case.glob("processor*/400/chi_A1"):
        field.rename(field.with_name("chi_roof"))
    plumes = fb.open_plumes(case)
    assert plumes.sensors == ("A2", "A3", "A4", "roof")
    np.testing.assert_array_equal(plumes.values, tiny["decomposed"].values[[1, 2, 3, 0]])


@pytest.mark.parametrize("word", ["chi", "T"])
def test_fields_that_count_from_0(tmp_path, word):
    write_mesh(tmp_path)
    for n in range(4):
        write_field(tmp_path / "1" / f"{word}_{n}", (n + 1) * RAMP)
    write_field(tmp_path / "1" / f"{word}_2_0", RAMP)  # the step before, kept for a restart
    write_field(tmp_path / "1" / "k_0", RAMP)
    plumes = fb.open_plumes(tmp_path)
    assert plumes.sensors == tuple("0123")
    np.testing.assert_array_equal(plumes.values, np.outer([1, 2, 3, 4], RAMP))


@pytest.mark.parametrize("flow", [("town", "case"), ("array", "wind.nc")])
def test_a_flow_without_plumes_names_the_command_that_makes_them(flow):
    path = data_file(*flow)
    with pytest.raises(fb.InputError, match=r"holds a flow.*`fastbilevel plumes wind .* -o plumes"):
        fb.open_plumes(path)

"""What `plot` puts on its axes and in its file."""

import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import fastbilevel as fb
from fastbilevel.plots.name_placing import write_names
from tests.support import scenes
from tests.support.datasets import data_file
from tests.support.scenes import SENSORS, SOURCE, X, Y, Z


@pytest.fixture(autouse=True)
def pyplot():
    matplotlib.use("agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    plumes, readings = scenes.grid_plumes(units="s/m3"), scenes.readings(units="ppm")
    return fb.reconstruct(plumes, readings), fb.plausible_region(plumes, readings)


def panels(figure):
    return {ax.get_label(): ax for ax in figure.axes}


def points(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def test_the_panels_show_the_result(fit):
    best, region = fit
    found = panels(fb.plot(best, region, source={**SOURCE, "q": "anything"}))
    for name, columns in (("plan", [0, 1]), ("side", [0, 2])):
        ax, keys = found[name], ["xyz"[k] for k in columns]
        assert_array_equal(points(ax, "estimate"), [[best.location[key] for key in keys]])
        assert_array_equal(points(ax, "true source"), [[SOURCE[key] for key in keys]])
        assert_array_equal(points(ax, "sensor"), SENSORS[:5, columns])
        assert_array_equal(points(ax, "sensor, non-detect"), SENSORS[5:, columns])
        walls, border = points(ax, "buildings"), points(ax, "region")
        for k, (column, limits) in enumerate(
            zip(columns, (ax.get_xlim(), ax.get_ylim()), strict=True)
        ):
            assert (np.nanmin(walls[:, k]), np.nanmax(walls[:, k])) == scenes.BUILDING[column]
            low, high = region.extent[keys[k]]
            assert (
                limits[0]
                <= np.nanmin(border[:, k])
                < low
                <= high
                < np.nanmax(border[:, k])
                <= limits[1]
            )
    assert_array_equal(
        points(found["readings"], "sensor"), np.c_[best.predicted, best.observed][:5]
    )
    assert found["rate"].get_xlabel() == "rate (m3/s)"
    assert found["readings"].get_ylabel() == "observed (ppm)"
    (band,) = found["rate"].patches
    assert_allclose([band.get_x(), band.get_x() + band.get_width()], region.rate_interval)


@pytest.mark.parametrize("weight", ["smooth", "piecewise", "linear", "constant"])
def test_the_curve_is_least_at_the_estimate(weight):
    best = fb.reconstruct(
        scenes.grid_plumes(units="s/m3"), scenes.readings(units="ppm"), weight=weight
    )
    ax = Figure().subplots()
    fb.plot(best, axes={"rate": ax})
    rates, misfits = points(ax, "misfit").T
    assert rates[misfits.argmin()] == pytest.approx(best.rate)
    assert misfits.min() == pytest.approx(best.misfit)
    assert ax.get_xlim()[0] < best.rate < ax.get_xlim()[1]
    assert best.misfit < ax.get_ylim()[1]


def test_the_curve_shows_both_minima_of_the_paper_s_example():
    with pytest.warns(fb.InputWarning, match="second rate"):
        best = fb.reconstruct(np.array([[0.3], [0.8]]), [1.05, 0], threshold=1)
    rates, misfits = points(panels(fb.plot(best))["rate"], "misfit").T
    dips = (misfits[1:-1] < misfits[:-2]) & (misfits[1:-1] < misfits[2:])
    assert_allclose(rates[1:-1][dips], [0.478212, 3.494523], rtol=0.02)


def test_components_keep_their_mix():
    x, y, z = scenes.centres()
    values = np.stack(
        [scenes.plume_values(x, y, z), scenes.plume_values(x, y + 0.1 * x, z)], axis=1
    )
    plumes = fb.Plumes(values, coords={"z": Z, "y": Y, "x": X}, components=2)
    best = fb.reconstruct(plumes, values[:, :, 1, 6, 2] @ [1, 2] * [1.1, 1, 1, 0.9, 1, 1])
    found = panels(fb.plot(best))
    rates, misfits = points(found["rate"], "misfit").T
    assert (rates[misfits.argmin()], misfits.min()) == pytest.approx((best.rate, best.misfit))
    assert found["rate"].get_xlabel().startswith("total rate")
    assert found["plan"].collections[0].get_array().shape == (len(Y), len(X))


@pytest.mark.parametrize(
    ("part", "coords", "labels"),
    [
        (np.s_[:], None, {"plan": ("axis 2 (index)", "axis 1 (index)"), "side": None}),
        (np.s_[:, 1], None, {"plan": ("axis 1 (index)", "axis 0 (index)")}),
        (np.s_[:, 1, 1], None, {"plan": ("cell (index)", "misfit")}),
        (np.s_[:, 1, 6], {"x": X}, {"plan": ("x", "misfit")}),
        (np.s_[:, 1], {"y": Y, "x": X}, {"plan": ("x", "y")}),
        (np.s_[:, 1], {"beam": Y, "range": X}, {"plan": ("range", "beam")}),
        (np.s_[:, 1:2], {"z": [1.5], "y": Y, "x": X}, {"plan": ("x", "y")}),
        (np.s_[:, :, 6:7], {"z": Z, "y": [1], "x": X}, {"side": ("x", "z")}),
        (np.s_[:, 1:2, 6:7, 2:3], {"z": [1.5], "y": [1], "x": [5]}, {"plan": None}),
        (np.s_[:, 1, 6, :3], {"site": ["tank", "pump", "flare"]}, {"plan": None}),
    ],
)
def test_grids_of_every_shape(part, coords, labels):
    plumes = fb.Plumes(scenes.grid_values()[part], coords=coords)
    best = fb.reconstruct(plumes, scenes.readings())
    figure = fb.plot(best, fb.plausible_region(plumes, scenes.readings()))
    found = panels(figure)
    assert found.keys() - {"rate", "readings", "colour bar"} == labels.keys()
    for name, pair in labels.items():
        assert pair in (None, (found[name].get_xlabel(), found[name].get_ylabel()))
        assert found[name].viewLim.contains(*points(found[name], "estimate")[0])


def test_a_small_region_gets_a_close_up():
    x, y = np.arange(-300.0, 40), np.arange(-100.0, 100)
    plumes = fb.Plumes(scenes.plume_values(*np.meshgrid(x, y), 1.5), coords={"y": y, "x": x})
    readings = scenes.readings(positions=SENSORS * [9, 9, 1])
    best, region = (
        fb.reconstruct(plumes, readings),
        fb.plausible_region(plumes, readings, noise=0.1),
    )
    plan = panels(fb.plot(best, region))["plan"]
    (inset,) = plan.child_axes
    assert inset.viewLim.width < plan.viewLim.width / 6
    assert all(inset.viewLim.contains(*p) for p in points(inset, "region") if np.isfinite(p[0]))


def test_the_user_s_axes(fit, pyplot):
    figure, settings = Figure(), dict(matplotlib.rcParams)
    axes = figure.subplots(2, 2)
    axes[0, 0].set_title("mine")
    assert fb.plot(*fit, axes=axes) is figure
    assert [ax.get_ylabel() for ax in axes.flat] == ["y", "z", "misfit", "observed (ppm)"]
    assert axes[0, 0].get_title() == "mine"
    one = Figure().subfigures(1, 2)[1].subplots()
    assert isinstance(fb.plot(fit[0], axes=one), Figure)
    assert one.get_ylabel() == "y"
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings


def test_names_stay_text_and_apart(tmp_path):
    names = [r"$\bad{$", "$x^2$", "a_b & <c>", "_hidden", "two\nlines\x1b", "50%"]
    best = fb.reconstruct(scenes.grid_plumes(), scenes.readings(sensors=names, units="$per$"))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure = fb.plot(best, path=tmp_path / "fit.svg")
    assert "observed ($per$)" in set(ElementTree.parse(tmp_path / "fit.svg").getroot().itertext())
    texts = panels(figure)["plan"].texts
    assert [text.get_text() for text in texts] == [*names[:4], "two lines ", "50%"]
    assert not any(text.get_parse_math() for text in texts)
    for first, second in itertools.combinations(texts, 2):
        assert not first.get_window_extent().overlaps(second.get_window_extent())


def test_a_name_in_a_crowd_is_tied_to_its_mark():
    ax = Figure(figsize=(4, 4), dpi=72).add_axes((0, 0, 1, 1), xlim=(0, 288), ylim=(0, 288))
    places = np.array([(100, 100), (104, 104), (96, 96), (108, 108), (200, 200)])
    write_names(ax, ["inner", "b", "c", "d", "alone"], places)
    tied = {text.get_text(): text.arrow_patch is not None for text in ax.texts}
    assert len(tied) == len(places)
    assert (tied["inner"], tied["alone"]) == (True, False)


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF")])
def test_files(fit, tmp_path, pyplot, name, start):
    fb.plot(*fit, path=tmp_path / name)
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [start]
    assert not pyplot.get_fignums()


def test_a_failed_write_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def fail(figure, path, **options):
        path.write_bytes(b"half")
        raise OSError("the disk is full")

    (tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(Figure, "savefig", fail)
    with pytest.raises(OSError, match="full"):
        fb.plot(*fit, path=tmp_path / "a.png")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_file_needs_no_display(tmp_path):
    script = (
        "import sys, fastbilevel as fb;"
        "fb.plot(fb.reconstruct([[1.0, 2], [2, 1]], [1, 2]), path=sys.argv[1]);"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.png"], check=True)
    assert (tmp_path / "a.png").stat().st_size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "fit.txt"}, "png, pdf, svg"),
        ({"path": "absent/fit.png"}, "no folder absent"),
        ({"region": "fit.png"}, "path="),
        ({"axes": {"top": None}}, "plan, side, rate, readings"),
        ({"axes": []}, "up to four"),
        ({"source": {"east": 1}}, "z, y, x"),
        ({"source": (1, 2, 3)}, "best.location"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.plot(fit[0], **options)


def test_results_must_belong_together(fit):
    with pytest.raises(fb.InputError, match="result of reconstruct"):
        fb.plot(fit[1])
    with pytest.raises(fb.InputError, match="grid of shape"):
        fb.plot(fb.reconstruct(scenes.grid_values()[:, 1], scenes.readings()), fit[1])


def test_without_matplotlib(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        fb.plot(*fit)


@pytest.mark.parametrize(
    ("plumes", "table"),
    [
        ("moditic_like.nc", "readings_S1.csv"),
        ("tiny/decomposed", "tiny/decomposed/readings_S1.csv"),
    ],
)
def test_the_cubes_of_the_simulated_array(plumes, table):
    best = fb.reconstruct(
        fb.open_plumes(data_file("array", plumes)), fb.read_readings(data_file("array", table))
    )
    found = panels(fb.plot(best))
    assert (found["side"].get_xlabel(), found["side"].get_ylabel()) == ("x (m)", "z (m)")
    plan, side = (np.abs(points(found[name], "buildings")) for name in ("plan", "side"))
    assert set(plan[np.isfinite(plan)].round(3)) == {0.055, 0.165}
    assert np.nanmax(side[:, 1]) == pytest.approx(0.11, abs=1e-3)


def test_threads_draw_the_same_picture_and_never_touch_the_settings(tmp_path, monkeypatch):
    best = fb.reconstruct(scenes.grid_plumes(), scenes.readings())
    settings = dict(matplotlib.rcParams)
    untouched = []
    draw = Figure.draw

    def watched(figure, renderer):
        untouched.append(dict(matplotlib.rcParams) == settings)
        draw(figure, renderer)

    monkeypatch.setattr(Figure, "draw", watched)
    paths = [tmp_path / f"{k}.png" for k in range(4)]
    fb.plot(best, path=paths[0])
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda path: fb.plot(best, path=path), paths[1:]))
    assert len({path.read_bytes() for path in paths}) == 1
    assert set(untouched) == {True}
    assert dict(matplotlib.rcParams) == settings


def test_a_result_with_no_picture_is_told_what_to_do():
    inputs = scenes.grid_plumes(), scenes.readings()
    for result, advice in [
        (fb.solve_follower(*inputs), r"plot\(reconstruct"),
        (fb.plausible_region(*inputs), r"plot\(best, region\)"),
        (fb.sensor_influence(*inputs), "print it"),
        (fb.solve_rates([1.0, 2.0], [2.0, 4.0]), "print it"),
    ]:
        with pytest.raises(fb.InputError, match=f"no picture of its own.*{advice}"):
            fb.plot(result)

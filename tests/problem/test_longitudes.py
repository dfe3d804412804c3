"""No answer depends on where the longitudes' seam lies."""

import numpy as np
import pytest

import fastbilevel as fb
from fastbilevel.disc.average import disc_averaged
from fastbilevel.inputs.cell_geometry import CellGeometry
from fastbilevel.problem.selection import select

LATITUDES = 50 + 0.25 * np.arange(9)
EAST = 178.625 + 0.25 * np.arange(12)
SEAM = (EAST + 180) % 360 - 180
GLOBE = np.arange(0.0, 360, 10)


def plumes_on(longitudes, latitudes=LATITUDES):
    values = np.random.default_rng(0).lognormal(size=(5, len(latitudes), len(longitudes)))
    return fb.Plumes(values, coords={"lat": latitudes, "lon": longitudes})


def selected(longitudes, limits):
    grid = plumes_on(longitudes).grid
    allowed = select(grid, None, False, {"lon": limits}).allowed(
        (slice(0, 1), slice(0, len(longitudes)))
    )
    return list(range(len(longitudes))) if allowed is None else np.flatnonzero(allowed).tolist()


@pytest.mark.parametrize("longitudes", [EAST, SEAM, EAST - 360])
@pytest.mark.parametrize(
    ("limits", "columns"),
    [
        ((179, -179), range(2, 10)),
        ((179, 181), range(2, 10)),
        ((-181, -179), range(2, 10)),
        ((-180, -179), range(6, 10)),
        ((179.5, None), range(4, 12)),
        ((179.5, np.inf), range(4, 12)),
        ((None, -179.5), range(8)),
        ((-180, 180), range(12)),
    ],
)
def test_bounds_run_eastward_on_any_turn(longitudes, limits, columns):
    assert selected(longitudes, limits) == list(columns)


@pytest.mark.parametrize("limits", [(-10, 10), (350, 10)])
def test_bounds_cross_the_seam_of_a_global_grid(limits):
    assert selected(GLOBE, limits) == [0, 1, 35]


def test_an_open_end_on_a_global_grid_is_taken_as_written():
    assert selected(GLOBE, (None, 360)) == list(range(36))


def test_swapped_bounds_are_refused():
    with pytest.raises(fb.InputError, match="no cell centre has lon between 30 and 10"):
        selected(GLOBE, (30, 10))


def test_an_extent_runs_from_west_to_east():
    cells = np.array([0, 0]), np.array([5, 6])
    assert CellGeometry(plumes_on(SEAM).grid).extent(cells)["lon"] == (179.875, 180.125)
    assert CellGeometry(plumes_on(GLOBE).grid).extent((cells[0], np.array([0, 35])))["lon"] == (
        350,
        360,
    )


def test_distances_and_notes_ignore_the_seam():
    readings = 5 * plumes_on(EAST).values[:, 4, 6] * [1.3, 0.8, 1.1, 0.7, 1.2]
    plain, cut = (fb.sensor_influence(plumes_on(x), readings) for x in (EAST, SEAM))
    assert cut.shifts == pytest.approx(plain.shifts)
    assert cut.far == pytest.approx(plain.far)
    assert fb.reconstruct(plumes_on(SEAM), plumes_on(EAST).values[:, 4, 6]).notes == ()


@pytest.mark.parametrize("order", [1, -1])
def test_a_disc_reaches_across_the_seam_of_a_global_grid(order):
    plumes = plumes_on(GLOBE[::order], np.arange(-60.0, 61, 10))
    turned = fb.Plumes(np.roll(plumes.values, 18, -1), grid=plumes.grid)
    means, turned_means = (np.asarray(disc_averaged(p, 4e6).values) for p in (plumes, turned))
    assert means == pytest.approx(np.roll(turned_means, -18, -1))
    assert np.abs(means - plumes.values).max() > 1


@pytest.mark.parametrize(("longitudes", "column"), [(SEAM, 6), (GLOBE, 0), (GLOBE, 35)])
def test_a_picture_has_no_seam_near_the_source(longitudes, column):
    from fastbilevel.plots.views import views_of

    plumes = plumes_on(longitudes)
    best = fb.reconstruct(plumes, plumes.values[:, 4, column])
    view = views_of(best, None, ["plan"])["plan"]
    edges, place = view.across.edges, view.across.of_cell(best.index)
    assert np.diff(edges) == pytest.approx(abs(longitudes[1] - longitudes[0]))
    assert np.nanargmin(view.misfit.min(axis=0)) == np.searchsorted(edges, place) - 1
    assert place == pytest.approx(edges.mean(), abs=0.1 * np.ptp(edges))

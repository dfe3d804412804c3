"""A search for a source with a size, beside one for a point, on four random plumes."""

import numpy as np
import pytest

import fastbilevel as fb
from bench.support.cases import as_mesh
from bench.support.timing import extra_megabytes


def disc_means(layer, centre, diameter):
    """Each plume's mean over a disc, from a fine lattice of points in it."""
    steps = np.arange(-diameter / 2, diameter / 2, 0.02) + 0.01
    inside = np.hypot(steps, steps[:, None]) <= diameter / 2
    y, x = (np.rint(at + steps).astype(int) for at in centre)
    return layer[:, y[:, None], x][:, inside].mean(axis=1, dtype=float)


@pytest.mark.parametrize(
    "ground",
    [pytest.param(True, id="ground"), pytest.param(False, id="3D", marks=pytest.mark.full)],
)
@pytest.mark.parametrize(
    ("grid", "diameter"),
    [
        ("rectilinear", 8),
        pytest.param("rectilinear", 40, marks=pytest.mark.full),
        pytest.param("mesh", 8, marks=pytest.mark.full),
    ],
)
def test_disc(compare, small, grid, diameter, ground):
    shape = (2, 50, 50) if small else (16, 250, 250) if grid == "mesh" else (64, 500, 500)
    values = np.random.default_rng(0).random((4, *shape), dtype=np.float32)
    if grid == "mesh":
        plumes = as_mesh(values)
    else:
        plumes = fb.Plumes(values, coords=dict(zip("zyx", map(np.arange, shape), strict=True)))
    readings = disc_means(values[:, 0], (25, 25), diameter)

    def search(diameter=diameter):
        return fb.reconstruct(plumes, readings, ground=ground, source_diameter=diameter, penalty=0)

    row = f"{grid}, {values[0].size:,} cells, {diameter} across, {'ground' if ground else '3D'}"
    best = compare("a disc", row, search, cost={"a point": lambda: search(None)})["ours"]
    compare.note({"extra MB": extra_megabytes(search)})
    # Among so many random cells, another may fit as well as the true one.
    assert best.misfit < 1e-5
    assert best.rate == pytest.approx(1, abs=0.3)

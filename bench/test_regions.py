"""`plausible_region` on a large grid, beside one read of its plumes."""

import numpy as np
import pytest

import fastbilevel as fb
from bench.support.baselines import read_once
from bench.support.cases import as_mesh


@pytest.mark.cases("near", full=("strong", "non-detect", "faint", "12 noisy"), families=["cubes"])
@pytest.mark.parametrize("grid", ["rectilinear", pytest.param("mesh", marks=pytest.mark.full)])
def test_region(compare, case, grid):
    if grid == "mesh" and case.plumes.ndim != 4:
        pytest.skip("only a grid in three dimensions is made into a mesh")
    plumes = as_mesh(case.plumes) if grid == "mesh" else case.plumes

    def region():
        return fb.plausible_region(plumes, case.readings, threshold=case.threshold)

    read = {"one read": lambda: read_once(case.plumes)}
    found = compare("plausible_region", f"{case.name}, {grid}", region, cost=read)["ours"]
    compare.note({"cells in the region": found.cell_count})
    assert found.level - 1e-3 <= np.sum(found.probability[found.mask], dtype=float) <= 1 + 1e-3
    assert not np.isnan(case.flat[:, found.mask.ravel()]).any()

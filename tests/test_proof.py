"""The proof refuses what is false. `make proof` runs it on the library as it is."""

import pytest

from tests.support import processes

SCRIPT = """
import tools.proof
from fastbilevel_kernels.follower import bend as library, predictions
from fastbilevel_kernels.leader import sum_test
from fastbilevel_kernels.runtime import smooth_lanes
from tools.proof import bend, floors, table, turns, weight
from tools.proof.intervals import NotProved
{fault}
try:
    print({step}())
except NotProved as error:
    print("refused:", error)
"""


@pytest.mark.parametrize(
    ("fault", "step", "reason"),
    [
        ("smooth_lanes._TABLE[384, 1] += 2e-13", "table.errors", "from t = 2.99609375"),
        ("smooth_lanes._PER_ROOT_PI *= 1 + 1e-10", "table.errors", "derivative 1"),
        ("sum_test.SMOOTH_CHORDS = (0.4397, 0.7242, 0.7641, 0.1346)", "weight.chords", "chord"),
        ("smooth_lanes.SMOOTH_IS_ONE = 1e-7", "weight.ends", "sigma is 1"),
        ("library._TURNS[3, 0] += 1e-4", "turns.places", "well"),
        ("library.WELL_FLOOR = (0.66, 0.07, 1.27)", "floors.curvature", "floors"),
        ("predictions._STEEPEST_RISE = 0.75", "floors.slopes", "faster"),
        # A ripple in the weight gives the bend more turns.
        (
            "true = bend.sigma; bend.sigma = lambda t: true(t) + 1e-4 * (20 * t).cos()",
            "bend.shape",
            "roots",
        ),
    ],
)
def test_a_fault_is_found(fault, step, reason):
    pytest.importorskip("flint")
    printed = processes.run(SCRIPT.format(fault=fault, step=step))
    assert printed.startswith("refused:")
    assert reason in printed

"""What travel times and forecasts cost, beside steady plumes and OpenFOAM's stepping."""

import functools

import numpy as np
import pandas as pd
import pytest

import fastbilevel as fb
from bench.support import openfoam_baseline, openfoam_puffs
from bench.support.timing import Each
from tests.support.datasets import data_path
from tests.support.travel_times import shares_passed
from tests.support.winds import gusty_block

pytestmark = pytest.mark.filterwarnings("ignore:the grid is too coarse")

_TOWN = data_path("town")
_FLOWS = {
    "town": (_TOWN / "case", _TOWN / "sensors.csv"),
    "array": (data_path("array", "wind.nc"), data_path("array", "readings_S1.csv")),
}
_P1 = {"x": -39.007, "y": -6.999, "z": 1.007}
_RECORD = 600  # s, as in the town's series


@pytest.mark.parametrize("flow", ["town", pytest.param("array", marks=pytest.mark.full)])
def test_beside_steady_plumes(compare, small, tmp_path, flow):
    """From reading the wind."""
    wind, sensors = (gusty_block(), [(6, 1, 3)]) if small else _FLOWS[flow]
    steady = functools.partial(fb.adjoint_plumes, wind, sensors)
    timed = functools.partial(steady, travel_times=True)
    answers = compare("travel times", flow, timed, cost={"steady plumes": steady}, rounds=2)
    sizes = {}
    for name, plumes in answers.items():
        fb.save_plumes(plumes, tmp_path / "plumes.nc")
        sizes[name] = (tmp_path / "plumes.nc").stat().st_size
    compare.note({"times the disk": sizes["ours"] / sizes["steady plumes"]})
    np.testing.assert_array_equal(answers["ours"].values, answers["steady plumes"].values)


@pytest.mark.full
@pytest.mark.skipif(not openfoam_baseline.installed(), reason="needs OpenFOAM's pimpleFoam")
def test_beside_openfoam(compare, tmp_path):
    """The time for a sensor. OpenFOAM steps one on one core; the town's series took 0.5 s."""
    wind, table = _FLOWS["town"]
    sensors = pd.read_csv(table, index_col=0)
    ours = Each(len(sensors), functools.partial(fb.adjoint_plumes, wind, table, travel_times=True))
    ours()  # compiles
    places = sensors.loc["M3"].tolist(), _P1.values()
    baselines = {
        f"OpenFOAM by {step} s": functools.partial(
            openfoam_puffs.build_up, wind, tmp_path / "town", *places, step, _RECORD
        )
        for step in (0.5, 1)  # by 2 s its puff is 13 s late
    }
    answers = compare("travel times", "a sensor", ours, gain=baselines, rounds=1, warm_up=False)
    plumes = answers.pop("ours")
    cell = np.argmin(sum((plumes.coords[name] - at) ** 2 for name, at in _P1.items()))
    times = plumes.travel_times[plumes.sensors.index("M3"), :, cell]
    for seconds, values in answers.values():
        assert np.abs(shares_passed(times, seconds) - values / values[-1]).max() < 0.1


def test_forecast(compare, small):
    """At 12 times, for 600 g released in one period or in a thousand."""
    transport = fb.TransportOperator(gusty_block() if small else _FLOWS["town"][0])
    place = {"x": 6, "y": 1, "z": 3} if small else _P1

    def forecast(periods):
        release = {
            "location": place,
            "starts": np.linspace(60, 90, periods, endpoint=False).tolist(),
            "period_seconds": 30 / periods,
            "rates": [[20] * periods],
        }
        return functools.partial(transport.forecast, release, times=np.linspace(80, 300, 12))

    steady = functools.partial(transport.forecast, {"location": place, "rate": 1})
    baselines = {"one period": forecast(1), "the steady cloud": steady}
    answers = compare("forecast", "1,000 periods", forecast(1000), cost=baselines, rounds=2)
    one = answers["one period"].concentration
    np.testing.assert_allclose(answers["ours"].concentration, one, atol=1e-5 * np.nanmax(one))
    np.testing.assert_allclose(
        answers["ours"].dose, 600 * answers["the steady cloud"].concentration[0], 1e-5, 1e-20
    )

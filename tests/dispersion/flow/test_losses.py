import numpy as np
import pytest

import fastbilevel as fb
from tests.support.winds import gusty_block, wind_on

SOURCE = (1.5, 5.5, 1.0)
SENSORS = [(6.1, 1.4, 3.3), (2.0, 1.0, 0.3)]
LOSSES = [{"decay": 0.2}, {"deposition": 0.1}, {"decay": 0.2, "deposition": 0.1}]


def closed_room():
    """A swirl of air, with some divergence, in a box of 6 by 6 by 3 m whose walls are solid."""
    edges = [np.arange(-1.0, 8), np.arange(-1.0, 8), np.arange(5.0)]
    x, y, z = np.ix_(*[(faces[1:] + faces[:-1]) / 2 for faces in edges])
    air = np.where((abs(x - 3) < 3) & (abs(y - 3) < 3) & (z < 3), 1.0, np.nan)
    return wind_on(edges, 0.1 * (3 - y) * air, 0.1 * (x - 3), 0.01, 0.05)


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("monotone", [False, True])
def test_what_is_released_leaves_decays_or_deposits(losses, monotone):
    transport = fb.TransportOperator(gusty_block(), monotone=monotone, **losses)
    cloud = transport.solve(2.0 * transport.point(SOURCE))
    lost = transport.losses(cloud)
    assert {name for name, rate in lost.items() if rate > 0.01} == set(losses)
    assert transport.outflow(cloud) + sum(lost.values()) == pytest.approx(2.0, rel=1e-8)


def test_decay_along_a_duct_is_the_analytic_one():
    wind = wind_on([np.linspace(0, 40, 161), np.arange(2.0), np.arange(2.0)], 2.0, 0, 0, 0.5)
    plume = fb.adjoint_plumes(wind, [(35.125, 0.5, 0.5)], decay=0.1).values[0, :, 0, 0]
    root = np.sqrt(2.0**2 + 4 * 0.1 * 0.5)
    exact = np.exp((35.125 - wind.x.values) * (2.0 - root) / (2 * 0.5)) / root
    np.testing.assert_allclose(plume[20:130], exact[20:130], rtol=2e-3)


def test_gas_deposits_on_the_ground_and_not_on_the_open_sides():
    wind = wind_on([np.linspace(0, 40, 161), np.arange(2.0), np.array([0, 2.0])], 2.0, 0, 0, 0.5)
    deposited = fb.adjoint_plumes(wind, [(35, 0.5, 1)], deposition=0.2)
    decayed = fb.adjoint_plumes(wind, [(35, 0.5, 1)], decay=0.2 / 2.0)
    np.testing.assert_allclose(deposited.values, decayed.values, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("losses", [{"decay": 1e-3}, {"deposition": 1e-3}])
def test_a_closed_room_fills_until_its_losses_balance_the_source(losses):
    with pytest.raises(fb.InputError, match="decay or deposition"):
        fb.TransportOperator(closed_room())
    transport = fb.TransportOperator(closed_room(), **losses)
    cloud = transport.solve(transport.point(SOURCE))
    assert transport.outflow(cloud) == 0
    assert sum(transport.losses(cloud).values()) == pytest.approx(1, rel=1e-7)
    cleared = 1e-3 * (6 * 6 * 3 if "decay" in losses else 2 * 6 * 6 + 4 * 6 * 3)  # m3/s
    assert np.nanmean(cloud) == pytest.approx(1 / cleared, rel=0.02)
    plumes = fb.adjoint_plumes(closed_room(), [(4.5, 1.5, 1.5)], travel_times=True, **losses)
    half_life = np.log(2) * 6 * 6 * 3 / cleared
    assert np.nanmedian(plumes.travel_times[0, 4]) == pytest.approx(half_life, rel=0.05)


def test_a_puff_in_a_closed_room_decays_exponentially():
    transport = fb.TransportOperator(closed_room(), decay=0.01, monotone=True)
    place = dict(zip("xyz", SOURCE, strict=True))
    puff = {"location": place, "starts": [0], "period_seconds": 20, "rates": [[5]]}
    times = np.array([20, 60, 200])
    cloud = transport.forecast(puff, times=times)
    exact = 5 / 0.01 * (1 - np.exp(-0.2)) * np.exp(-0.01 * (times - 20))
    np.testing.assert_allclose(np.nansum(cloud.concentration, axis=(1, 2, 3)), exact, rtol=0.01)
    assert transport.losses(cloud.dose)["decay"] == pytest.approx(100)


@pytest.mark.parametrize("name", ["decay", "deposition"])
@pytest.mark.parametrize("value", [-1e-3, np.nan, np.inf, "fast"])
def test_bad_losses_are_refused(name, value):
    with pytest.raises(fb.InputError, match=name):
        fb.adjoint_plumes(gusty_block(), SENSORS, **{name: value})

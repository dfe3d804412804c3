"""The town's puffs, by travel times and by forecasts: `python -m bench.studies.puff_study`."""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse, stats

import fastbilevel as fb
from tests.support.datasets import data_path
from tests.support.travel_times import shares_passed

_TOWN = data_path("town")
_SENSORS = _TOWN / "sensors.csv"
_RECORD = 600  # s
_STEPS_A_SECOND = 6  # of the explicit reference, which is then stable
_PLAINLY_STEPPED = ["M1", "M3", "M4", "R1"]


def misplaced(ours, theirs):
    """For series of shape (time, any), the area between them once each has the area 1."""
    return np.abs(ours / ours.sum(axis=0) - theirs / theirs.sum(axis=0)).sum(axis=0)


def means(shares, changes):
    """Means over 10 s, from the shares passed each second, and each change of rate by its time."""
    total = np.zeros(shares.shape)
    for time, rise in changes.items():
        total[time:] += rise * shares[: len(shares) - time]
    return ((total[1:] + total[:-1]) / 2).reshape(_RECORD // 10, 10, -1).mean(axis=1)


def lognormal_shares(moments):
    """From the moments 0, 1 and 2 of the travel time."""
    mean = moments[1] / moments[0]
    spread = np.sqrt(np.log(np.maximum(moments[2] / moments[0] / mean**2, 1.001)))
    law = stats.lognorm(spread, scale=np.abs(mean) * np.exp(-(spread**2) / 2))
    return law.cdf(np.arange(_RECORD + 1)[:, None])


def moments_of(transport, position):
    volumes = transport.grid.volumes
    moments = [transport.solve_adjoint(transport.point(position))]
    for order in (1, 2):
        moments.append(transport.solve_adjoint(order * volumes * moments[-1]))
    return np.array(moments)


def plain_shares(transport, plume, cells):
    """By the explicit midpoint rule, for what of `plume` is still to come."""
    rates = (sparse.diags(1 / (_STEPS_A_SECOND * transport.volumes)) @ transport.matrix.T).tocsr()
    rows = np.argsort(transport.cells)[cells]
    left = plume[transport.cells]
    shares = [np.zeros(len(cells))]
    for _ in range(_RECORD):
        for _ in range(_STEPS_A_SECOND):
            left = left - rates @ (left - rates @ left / 2)
        shares.append(1 - left[rows] / plume[cells])
    return np.array(shares)


def releases():
    """Each release's name, place and changes of rate."""
    for truth in pd.read_csv(_TOWN / "puffs" / "truth.csv", dtype={"rates_g_s": str}).itertuples():
        rates = [0, *map(float, truth.rates_g_s.split(";")), 0]
        times = [truth.start_s, truth.rate_changes_s, truth.end_s]
        times = [int(time) for time in times if np.isfinite(time)]
        place = {"x": truth.x, "y": truth.y, "z": truth.z}
        yield truth.name, place, dict(zip(times, np.diff(rates), strict=True))


def main():
    warnings.simplefilter("ignore", fb.InputWarning)
    transport = fb.TransportOperator(_TOWN / "case")
    plumes = fb.adjoint_plumes(_TOWN / "case", _SENSORS, travel_times=True)
    moments = np.array([moments_of(transport, position) for position in plumes.positions])
    seconds = np.arange(_RECORD + 1)
    errors = {}

    def note(model, reference, values):
        errors.setdefault(f"{model}, from {reference}", []).extend(values)

    for k in map(plumes.sensors.index, _PLAINLY_STEPPED):
        plume = moments[k, 0]
        clear = np.flatnonzero((plume > 1e-4 * plume.max()) & np.isclose(plume, plumes.values[k]))
        cells = np.random.default_rng(k).choice(clear, 300, replace=False)
        puff = {0: 1, 30: -1}
        exact = means(plain_shares(transport, plume, cells), puff)
        stored = shares_passed(plumes.travel_times[k][:, cells], seconds)
        note("travel times", "plain stepping", misplaced(means(stored, puff), exact))
        fitted = lognormal_shares(moments[k][:, cells])
        note("moments alone", "plain stepping", misplaced(means(fitted, puff), exact))

    for name, place, changes in releases():
        theirs = pd.read_csv(_TOWN / "puffs" / f"{name}.csv")[list(plumes.sensors)].to_numpy()
        cell = np.argmin(sum((plumes.coords[axis] - at) ** 2 for axis, at in place.items()))
        stored = shares_passed(plumes.travel_times[:, :, cell].T, seconds)
        note("travel times", "OpenFOAM", misplaced(means(stored, changes), theirs))
        fitted = lognormal_shares(moments[:, :, cell].T)
        note("moments alone", "OpenFOAM", misplaced(means(fitted, changes), theirs))
        rates = sum(rise * (seconds >= time) for time, rise in changes.items())
        release = {"location": place, "starts": seconds, "period_seconds": 1, "rates": [rates]}
        cloud = transport.forecast(release, times=np.arange(5, _RECORD, 10))
        note(
            "forecast",
            "OpenFOAM",
            misplaced(transport.sample(cloud.concentration, _SENSORS), theirs),
        )
        ratios = transport.sample(cloud.dose, _SENSORS) / (10 * theirs.sum(axis=0))
        factors = np.maximum(ratios, 1 / ratios)
        mass = transport.outflow(cloud.dose) / rates.sum()
        print(f"{name}'s forecast: {mass:.3f} of the mass; doses off by a factor of", end=" ")
        print(f"{np.median(factors):.2f} in the median, and {factors.max():.2f} at most")
    print("\n| series in the town | median | 90th percentile |\n|---|---|---|")
    for label, values in errors.items():
        print(f"| {label} | {np.median(values):.0%} | {np.percentile(values, 90):.0%} |")


if __name__ == "__main__":
    main()

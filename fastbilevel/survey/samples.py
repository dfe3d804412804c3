"""From a logger's samples, with their faults and non-detects, to a mean per sensor and period."""

from dataclasses import dataclass

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.series import Series
from fastbilevel.survey.periods import Clock, Periods, pd

_LEAST_COVER = 0.25  # of a sensor's usual count of samples in a period


@dataclass(frozen=True, eq=False)
class Means:
    """`values` and `limits` have a row for each of `starts`, and a column for each of `names`."""

    names: list[str]
    starts: pd.DatetimeIndex
    values: Floats
    limits: Floats
    notes: list[str]


def period_means(series: Series, clock: Clock, periods: Periods, ambient: float | None) -> Means:
    """`ambient` is the level of the gas in clean air, in the series' units, if it has one."""
    samples, faults = _screened(series, ambient)
    groups = periods.groups(samples, clock, series.sensor)
    means, counts = groups.mean(), groups["value"].count().unstack()
    values, limits = (means[name].unstack() for name in ("value", "limit"))
    thin = (counts > 0) & (counts < _LEAST_COVER * counts.median())
    values = values.mask(thin).dropna(how="all").dropna(how="all", axis=1)
    if values.empty:
        raise InputError("no reading is left that has a time and a possible value")
    lost = {
        "samples far below clean air, as faults": faults,
        "samples in the hour that the clocks change": clock.stamps.isna().sum(),
        "means of under a quarter of the usual samples": thin.sum().sum(),
    }
    return Means(
        [series.names[k] for k in values.columns],
        values.index,
        values.to_numpy(),
        limits.reindex_like(values).to_numpy(),
        [f"left out: {count} {what}" for what, count in lost.items() if count],
    )


def _screened(series: Series, ambient: float | None) -> tuple[pd.DataFrame, int]:
    """Each sample's value and detection limit, and the count of faults, which become gaps.

    A non-detect is 0, except over a background: there it is at its limit, or else a fault.
    """
    values, limits = pd.Series(series.values), pd.Series(series.limits)
    by_sensor = values.mask(series.undetected).groupby(series.sensor)
    faulty = pd.Series(False, values.index)
    if ambient and not series.is_net:
        holds_air = values.groupby(series.sensor).transform("median") > ambient / 2
        holds_air |= limits.groupby(series.sensor).transform("max") > ambient / 2
        values = values.mask(holds_air & series.undetected, limits.fillna(0))
        faulty = holds_air & (values < ambient / 4)
    # A limit that is not stated is no higher than the least value that was reported.
    unstated = series.undetected & limits.isna()
    limits = limits.mask(unstated, by_sensor.transform("min"))
    return pd.DataFrame({"value": values.mask(faulty), "limit": limits}), int(faulty.sum())

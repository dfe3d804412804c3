"""From a logger's samples, with their faults and non-detects, to a mean per sensor and period."""

from dataclasses import dataclass

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.series import Series
from fastbilevel.survey.faults import screen
from fastbilevel.survey.periods import Clock, Periods, pd

_LEAST_COVER = 0.25  # of a sensor's usual count of samples in a period


@dataclass(frozen=True, eq=False)
class PeriodMeans:
    """`values` and `limits` have a row for each of `starts`, and a column for each of `names`.

    `resolution` is each sensor's step of rounding in a mean.
    """

    names: list[str]
    starts: pd.DatetimeIndex
    values: Floats
    limits: Floats
    resolution: Floats
    notes: list[str]
    doubts: list[str]


def period_means(
    series: Series, clock: Clock, periods: Periods, ambient: float | None
) -> PeriodMeans:
    """`ambient` is the level of the gas in clean air, in the series' units, if it has one."""
    screened = screen(series, clock, ambient)
    samples = pd.DataFrame({"value": screened.values, "limit": screened.limits})
    groups = periods.groups(samples, clock, series.sensor)
    means = groups.mean()
    counts = groups["value"].count().unstack()
    usual = counts[counts > 0].median()
    thin = (counts > 0) & (counts < _LEAST_COVER * usual)
    values = means["value"].unstack().mask(thin).dropna(how="all").dropna(how="all", axis=1)
    if values.empty:
        causes = "".join(f"; {doubt}" for doubt in screened.doubts[:3])
        raise InputError(f"no reading is left that has a time and a possible value{causes}")
    sensors = values.columns.to_numpy()
    # Errors of rounding average out only between runs of equal values.
    independent = np.maximum(usual[sensors].to_numpy() / screened.runs[sensors], 1)
    lost = {
        **screened.counts,
        "samples in the hour that the clocks change": clock.stamps.isna().sum(),
        "means of under a quarter of the usual samples": thin.sum().sum(),
    }
    return PeriodMeans(
        [series.names[k] for k in sensors],
        values.index,
        values.to_numpy(),
        means["limit"].unstack().reindex_like(values).to_numpy(),
        screened.steps[sensors] / np.sqrt(independent),
        [f"left out: {count} {what}" for what, count in lost.items() if count],
        screened.doubts,
    )

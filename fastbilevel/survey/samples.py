"""From a logger's samples, with their faults and non-detects, to a mean per sensor and period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.io.tables.series import Series
from fastbilevel.survey.faults.screening import screen
from fastbilevel.survey.layout import Layout
from fastbilevel.survey.periods import Clock, Periods, pd, spoken_length
from fastbilevel.survey.tracks import Tracks, longest_path

_LEAST_COVER = 0.25  # of a sensor's usual count of samples in a period
_MOST_SMEARED = 0.1  # of all means; fewer are those of a sensor that is now and then carried on
_AXES = ["x", "y", "z"]


@dataclass(frozen=True, eq=False)
class PeriodMeans:
    """`values` and `limits` have a row for each of `starts`, and a column for each of `names`.

    `resolution` is each sensor's step of rounding in a mean. `dry_share`, where it is known, is the
    share of the air that a dry mole fraction refers to. `positions`, where some sensors move, has
    the shape (period, sensor, 3).
    """

    names: list[str]
    starts: pd.DatetimeIndex
    values: Floats
    limits: Floats
    resolution: Floats
    dry_share: Floats | None
    positions: Floats | None
    notes: list[str]
    doubts: list[str]


def period_means(
    series: Series,
    clock: Clock,
    periods: Periods,
    ambient: float | None,
    layout: Layout,
    tracks: Tracks | None,
) -> PeriodMeans:
    """The sensors come in the order of the `layout`.

    `ambient` is the level of the gas in clean air, in the series' units, if it has one.
    """
    screened = screen(series, clock, ambient)
    samples = pd.DataFrame({"value": screened.values, "limit": screened.limits})
    lost = dict(screened.counts)
    if series.dry_share is not None:
        samples["dry"] = series.dry_share
    if tracks:
        samples[_AXES] = _sample_positions(series, layout, tracks)
        unplaced = samples["x"].isna() & samples["value"].notna()
        lost["samples with no position"] = unplaced.sum()
        samples.loc[unplaced | samples["value"].isna(), ["value", *_AXES]] = np.nan
    groups = periods.groups(samples, clock, series.sensor)
    means = groups.mean()
    if tracks:
        smeared = _smeared(groups, layout, periods)
        lost["means over too long a stretch of the track"] = smeared.sum()
        means.loc[smeared, "value"] = np.nan
    counts = groups["value"].count().unstack()
    usual = counts[counts > 0].median()
    thin = (counts > 0) & (counts < _LEAST_COVER * usual)
    lost["samples in the hour that the clocks change"] = clock.stamps.isna().sum()
    lost["means of under a quarter of the usual samples"] = thin.sum().sum()
    values = means["value"].unstack().mask(thin).dropna(how="all").dropna(how="all", axis=1)
    if values.empty:
        causes = "".join(f"; {doubt}" for doubt in screened.doubts[:3])
        raise InputError(f"no reading is left that has a time and a possible value{causes}")
    sensors = [k for k in map(series.names.index, layout.names) if k in values.columns]
    values = values[sensors]

    def table(name: str) -> pd.DataFrame:
        return means[name].unstack().reindex_like(values)

    dry_share = None
    if series.dry_share is not None:
        dry_share = table("dry").interpolate(limit_direction="both").fillna(1.0).to_numpy()
    # Errors of rounding average out only between runs of equal values.
    independent = np.maximum(usual[sensors].to_numpy() / screened.runs[sensors], 1)
    return PeriodMeans(
        names=[series.names[k] for k in sensors],
        starts=values.index,
        values=values.to_numpy(),
        limits=table("limit").to_numpy(),
        resolution=screened.steps[sensors] / np.sqrt(independent),
        dry_share=dry_share,
        positions=np.stack([table(axis) for axis in _AXES], axis=-1) if tracks else None,
        notes=[f"left out: {count} {what}" for what, count in lost.items() if count],
        doubts=screened.doubts,
    )


def _sample_positions(series: Series, layout: Layout, tracks: Tracks) -> Floats:
    """Where each sample was taken, in m; NaN where a sensor that moves has no position."""
    fixed = np.full((len(series.names), 3), np.nan)
    for name, start in zip(layout.names, layout.starts, strict=True):
        if name not in tracks.rows:
            fixed[series.names.index(name)] = start
    positions = fixed[series.sensor]
    for name, rows in tracks.rows.items():
        positions[rows] = layout.tracks[name]
    return positions


def _smeared(groups: Any, layout: Layout, periods: Periods) -> pd.Series:
    """Flags for the means whose samples lie so far apart that no one place stands for them."""
    spread = np.sqrt(groups[_AXES].var(ddof=0).sum(axis=1))
    smeared = spread > longest_path(layout.span)
    if smeared.sum() > np.count_nonzero(spread > 1e-6) / 2 and smeared.mean() > _MOST_SMEARED:
        raise InputError(
            f"the sensors move too far in {spoken_length(periods.length)} for a mean to have a "
            "place: give a shorter period= (--period), or leave it out"
        )
    return smeared

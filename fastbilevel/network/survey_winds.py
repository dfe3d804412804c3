"""The plumes that sensors at any places would have, under a survey's winds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.open_terrain import lazy_plumes
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Grid
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.readings import Readings
from fastbilevel.survey.flow_plumes import Flows
from fastbilevel.survey.layout import Layout, lay_out, sensor_places
from fastbilevel.survey.survey import Survey, left_out_text
from fastbilevel.survey.weather import air_of

_MOST_WINDS = 144  # on average one for each 2.5 degrees, a quarter of a plume's half width
_SPEEDS_A_FLOW = 3


@dataclass(frozen=True, eq=False)
class SurveyWinds:
    """For each wind the plumes of all candidates, and how often it blows.

    `limits` are the candidates' detection limits in g/m3, as the survey has shown them.
    """

    plumes: list[Plumes]
    frequencies: Floats
    limits: dict[str, float]
    note: str


def survey_winds(survey: Survey, own_plumes: Plumes, places: Any, own_only: bool) -> SurveyWinds:
    """The candidates are the survey's sensors and `places`; with flows, all that have a plume.

    `own_plumes` are the survey's, and give the cells and any flows. If `own_only`, the flows'
    other sensors are no candidates.
    """
    flows = getattr(own_plumes, "flows", None)
    if flows is None:
        layout = _candidate_layout(survey.layout, places)
        names = list(layout.names)
        plumes = _terrain_plumes_by_period(survey, layout, own_plumes.grid)
        frequencies = np.ones(len(plumes))
        note = f"{len(plumes)} periods stand for the survey's {len(survey.starts)}"
        if len(plumes) == len(survey.starts):
            note = f"the winds are those of the survey's {len(plumes)} periods"
    elif places is None:
        names = list(survey.sensors) if own_only else flows.sensors
        plumes, frequencies = _flow_plumes_by_speed(survey, flows, names)
        note = f"the flows count as often as they serve, in {frequencies.sum():.0f} periods"
    else:
        raise InputError(
            "with flows the candidates are the sensors of their plumes: give no places"
        )
    if survey.left_out:
        left_out = left_out_text(survey.left_out)
        note += f"; the shares are of these, without the periods left out: {left_out}"
    thresholds = survey.readings.thresholds
    own = {
        survey.sensors[k]: float(np.median(thresholds[survey.sensor_index == k]))
        for k in np.unique(survey.sensor_index)
    }
    usual = float(np.median(list(own.values())))
    for each in plumes:
        record_input_files(each, own_plumes, None if isinstance(places, Mapping) else places)
    return SurveyWinds(plumes, frequencies, {name: own.get(name, usual) for name in names}, note)


def _candidate_layout(own: Layout, places: Any) -> Layout:
    """The sensors that stand still, and then the `places`, which replace any of their names."""
    standing = [name for name in own.names if name not in own.tracks]
    if places is None:
        if not standing:
            raise InputError("this survey's sensors all move: give places for fixed ones")
        return own.only(standing)
    listed = sensor_places(places, {})
    if listed.geographic and own.origin is None:
        raise InputError("the survey's sensors are in metres, and so must the places be")
    new = lay_out(listed, listed.names, origin=own.origin)
    kept = own.only([name for name in standing if name not in new.names])
    return Layout(
        (*kept.names, *new.names),
        np.concatenate([kept.starts, new.starts]),
        np.concatenate([kept.ends, new.ends]),
        own.origin,
    )


def _terrain_plumes_by_period(survey: Survey, layout: Layout, grid: Grid) -> list[Plumes]:
    """The candidates' plumes on `grid`, in each typical period."""
    weather = survey.weather.iloc[_typical_periods(survey.weather["wind_from"].to_numpy())]
    count = len(layout.names)
    period, sensor = np.divmod(np.arange(len(weather) * count), count)
    rows = weather.iloc[period]
    wind_from = rows["wind_from"].to_numpy()
    model = PlumeModel(layout.starts[sensor], layout.ends[sensor], wind_from, air_of(rows))
    labels = Readings(np.zeros(count), sensors=layout.names, positions=layout.starts)
    x, y, z = (grid.coordinates[axis].values.ravel() for axis in "xyz")
    plumes = [lazy_plumes(model.take(period == k), x, y, z, labels) for k in range(len(weather))]
    for each in plumes:
        each.grid = grid
    return plumes


def _typical_periods(wind_from: Floats) -> NDArray[np.intp]:
    """Periods at even steps through the wind rose, so that each stands for as much time."""
    count = min(len(wind_from), _MOST_WINDS)
    ranks = (np.arange(count) + 0.5) * len(wind_from) / count
    return np.sort(np.argsort(wind_from, kind="stable")[ranks.astype(np.intp)])


def _flow_plumes_by_speed(
    survey: Survey, flows: Flows, names: list[str]
) -> tuple[list[Plumes], Floats]:
    """Each flow at its low, middle and high speeds, and the count of periods of each."""
    nearest = flows.serving(survey.weather["wind_from"].to_numpy())
    speeds = survey.weather["wind_speed"].to_numpy()
    rows = flows.rows(names)
    positions = flows.plumes[0].positions
    labels = {"sensors": names, "positions": None if positions is None else positions[rows[0]]}
    plumes = []
    counts = []
    for k in np.unique(nearest[nearest >= 0]):
        ordered = np.sort(speeds[nearest == k])
        for alike in np.array_split(ordered, min(_SPEEDS_A_FLOW, len(ordered))):
            scales = np.full(rows.shape[1], flows.speeds[k] / np.median(alike))
            plumes.append(flows.scaled(np.full(len(scales), k), rows[k], scales, Plumes, **labels))
            counts.append(len(alike))
    return plumes, np.array(counts, float)

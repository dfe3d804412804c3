"""Readings in periods under a moving wind, and the plumes that go with them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastbilevel.dispersion.terrain.model import PlumeModel
from fastbilevel.dispersion.terrain.open_terrain import centres, lazy_plumes
from fastbilevel.errors import InputError, warn
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.origins import record_input_files
from fastbilevel.inputs.plumes import Plumes
from fastbilevel.inputs.times import Times, window_ends
from fastbilevel.survey.direction import nothing_upwind, trial_places
from fastbilevel.survey.flow_plumes import Flows, checked_flows, flow_plumes
from fastbilevel.survey.layout import Layout
from fastbilevel.survey.periods import pd, spoken_length, spoken_time
from fastbilevel.survey.record import Record
from fastbilevel.survey.summary import counted, summary
from fastbilevel.survey.timed_readings import TimedReadings


class Survey:
    """Sensors' readings in periods of one length, with the weather of each. See `read_survey`.

    Attributes
    ----------
    readings : Readings
        One per sensor and period, period by period, in g/m3 above the background. They may be
        negative. Each has a threshold.
    sensors : tuple of str
        The sensors' names.
    starts : pandas.DatetimeIndex
        When each period starts. Those that are left out are not among them.
    period : pandas.Timedelta
        How long each lasts.
    weather : pandas.DataFrame
        A row per period, with what the plumes are computed from, in SI units and degrees.
    sensor_index, period_index : array of int
        For each reading its place in `sensors`, and in `starts`.
    layout : object
        The sensors' `starts` and `ends` in m. Where they were given in degrees, `layout.origin`
        converts with ``to_degrees(x, y)`` and ``to_metres(longitude, latitude)``.
        `layout.tracks` has the track of each sensor that moves, by name, and `readings.positions`
        the place of each reading.
    left_out : dict
        How many periods were left out, by cause.
    notes : tuple of str
        The choices that were made.
    """

    def __init__(self, record: Record, chosen: NDArray[np.bool_]) -> None:
        self.record = record
        self.chosen = chosen
        self._periods = np.flatnonzero(chosen & (record.left_out == ""))
        if not self._periods.size:
            cause = f"left out are {counted(self.left_out)}" if chosen.any() else "none is chosen"
            raise InputError(f"no period is of use: {cause}")
        self.period_index, self.sensor_index = np.nonzero(record.usable[self._periods])
        self.sensors = record.layout.names
        self.period = record.period
        self.notes = record.notes
        self.starts: pd.DatetimeIndex = record.weather.index[self._periods]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The readings and the model are made afresh, since an earlier version's lack parts."""
        vars(self).update({k: v for k, v in state.items() if k not in ("readings", "model")})

    @property
    def layout(self) -> Layout:
        return self.record.layout

    @property
    def flows(self) -> Flows | None:
        return self.record.flows

    @property
    def weather(self) -> pd.DataFrame:
        return self.record.weather.iloc[self._periods]

    @property
    def left_out(self) -> dict[str, int]:
        causes = self.record.left_out[self.chosen]
        return dict(Counter(causes[causes != ""].tolist()))

    @cached_property
    def readings(self) -> TimedReadings:
        record = self.record
        starts, ends = record.paths(*self._places)
        times = record.stamps[self._periods].tolist()
        pairs = zip(self.sensor_index.tolist(), self.period_index.tolist(), strict=True)
        readings = TimedReadings(
            self._in_mass(record.values) - self._in_mass(record.background.level),
            sensors=[f"{self.sensors[sensor]} {times[period]}" for sensor, period in pairs],
            thresholds=self._in_mass(record.thresholds),
            positions=starts,
            ends=ends,
            stations=self.sensor_index,
            times=self.starts.to_numpy("M8[us]")[self.period_index],
            noise=self._in_mass(np.maximum(record.background.sigma, record.resolution / 12**0.5)),
            wind_from=record.weather["wind_from"].to_numpy()[self._places[0]],
            wind_speed=record.weather["wind_speed"].to_numpy()[self._places[0]],
            background=self._in_mass(record.background.level),
            spells=record.spells[self._places],
            background_given=record.background_given,
            ambient=record.ambient and record.ambient * float(np.nanmedian(record.to_mass)),
        )
        return record_input_files(readings, self)

    @cached_property
    def model(self) -> PlumeModel:
        return self.model_with(0.0)

    def model_with(self, stability_shift: float) -> PlumeModel:
        """The readings' plume model for air that is more stable, or if negative less so.

        A shift of 1 is one standard deviation of what is known of the stability: a quarter of a
        Pasquill class where it is measured, and up to two classes where day and night cannot be
        told. Each shift's tables are built once, and shared by all parts of the survey.
        """
        return self.record.model_with(stability_shift).take(self.record.rows[self._places])

    def plumes(
        self,
        flows: Mapping[float, tuple[Any, float]] | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        within: float | None = None,
    ) -> Plumes:
        """The plumes of `readings`, computed a block at a time.

        Parameters
        ----------
        flows : mapping, optional
            As for `read_survey`. By default the survey's own, or else the terrain is open.
        x, y, z : float or vector, optional
            Over open terrain: the cells' centres in m. By default about 200 by 200 round the
            sensors, at a height of 1 m.
        within : float, optional
            As for `read_survey`. The plumes' `left_out` counts the periods that no flow serves.
        """
        if chosen := checked_flows(flows, within) or self.flows:
            if not (x is None and y is None and z is None):
                raise InputError("flows bring their own cells: leave out x, y and z")
            if self.layout.tracks:
                raise InputError("a flow's plumes are for sensors that stand still")
            return self._own(flow_plumes(chosen, self.readings, self.sensors))
        usual = self.layout.usual_cells()
        given = {"x": x, "y": y, "z": z}
        x, y, z = (centres(usual[k] if v is None else v, k) for k, v in given.items())
        plumes = lazy_plumes(self.model, x, y, z, self.readings)
        if self.layout.origin:
            plumes.grid = self.layout.origin.with_degrees(plumes.grid)
        if question := nothing_upwind(self.readings, trial_places(x, y)):
            warn(question)
        return self._own(plumes)

    def during(self, spans: Iterable[tuple[Any, Any]]) -> "Survey":
        """The periods whose middles lie in any of the `spans`, with the same backgrounds.

        Parameters
        ----------
        spans : list of (start, end)
            ISO text or datetimes, on the survey's clock unless they have a zone. An end that is a
            date takes in that day, and None is open.
        """
        chosen = _within_spans(self.record.weather.index, self.period, spans)
        if not (chosen & self.chosen).any():
            raise InputError(f"no period lies in those times: the survey runs from {self._span()}")
        return record_input_files(Survey(self.record, chosen & self.chosen), self)

    def take(self, periods: ArrayLike | slice) -> "Survey":
        """Some periods, by their places in `starts`: a slice, flags or indices."""
        chosen = np.zeros(len(self.chosen), bool)
        chosen[self._periods[periods]] = True  # type: ignore[index]
        return record_input_files(Survey(self.record, chosen), self)

    def __str__(self) -> str:
        return summary(self.record, self._periods, self._span(), self.left_out)

    def __repr__(self) -> str:
        return (
            f"<Survey: {len(self.sensors)} sensors, {len(self.starts)} periods of "
            f"{spoken_length(self.period)}, from {self._span()}>"
        )

    @property
    def _places(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        return self._periods[self.period_index], self.sensor_index

    def _own(self, plumes: Plumes) -> Plumes:
        """Mark `plumes` as this survey's, so that placement knows their rows for readings."""
        vars(plumes)["_survey"] = self
        return record_input_files(plumes, self)

    def _in_mass(self, values: Floats) -> Floats:
        places = self._places
        return np.asarray(values[places] * self.record.to_mass[places])

    def _span(self) -> str:
        return f"{spoken_time(self.starts[0])} to {spoken_time(self.starts[-1] + self.period)}"


def _within_spans(starts: pd.DatetimeIndex, period: pd.Timedelta, spans: Any) -> NDArray[np.bool_]:
    """Flags for the periods whose middles lie in any of the (start, end) in `spans`."""
    middles = starts + period / 2
    instants = middles.to_numpy("M8[us]")
    local = middles.tz_localize(None).to_numpy("M8[us]")
    record = Times(local, None if middles.tz is None else local - instants)
    chosen = np.zeros(len(starts), bool)
    for first, last in _pairs(spans):
        start, end = window_ends(first, last, record)
        if start is not None and end is not None and end <= start:
            raise InputError(f"the span from {first} to {last} does not end after it starts")
        ends = (None if time is None else instants.searchsorted(time) for time in (start, end))
        chosen[slice(*ends)] = True
    return chosen


def _pairs(spans: Any) -> list[Any]:
    """The spans as a list. One pair alone will do, or a table with the columns start and end."""
    if isinstance(spans, pd.DataFrame):
        spans = (spans[["start", "end"]] if {"start", "end"} <= set(spans) else spans).to_numpy()
    pairs = list(spans) if isinstance(spans, Iterable) and not isinstance(spans, str) else [spans]
    if len(pairs) == 2 and all(np.ndim(time) == 0 for time in pairs):
        pairs = [pairs]
    if not all(np.ndim(pair) == 1 and len(pair) == 2 for pair in pairs):
        raise InputError("give the times as a list of pairs, [(start, end), ...]")
    return pairs

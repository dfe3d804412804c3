"""The background under the plumes: a level that all sensors share, and each sensor's offset.

Both walk at random through time. Their `states` have the shape (time, 1 + sensor), and are measured
from the level that is expected. Readings from before and after those that are fitted, the context,
help to fix them.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.response import Rows
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.survey.timed_readings import TimedReadings
from fastbilevel_kernels.sources.kalman import Filter, fill_gains, innovate, smooth

if TYPE_CHECKING:
    from fastbilevel.survey.survey import Survey

# The sizes are tried in steps of this factor, and stay within so many steps of the usual ones.
_SIZE_STEP = 2.2
_LEAST_STEPS = -4
_MOST_STEPS = 3
# Earlier readings than so many add little to what is known of the background.
_MEMORY = 3000

# The first guess at a background is so far up a sensor's readings, so that it is under any plume.
FLOOR_QUANTILE = 0.05
# So many hours of readings on either side of a part of a survey help to fix its background.
_CONTEXT_HOURS = 18
# A noisy sensor drifts more too, by up to this factor.
_GREATEST_DRIFT_FACTOR = 3.0
# Gas that stands out above the first estimate of the background may be so many times as much.
_EVIDENT_GAS = 3.0


@dataclass(frozen=True, eq=False)
class Context:
    """Readings that may hold gas: that which stands out, and up to about their `possible_gas`."""

    values: Floats = field(default_factory=lambda: np.zeros(0))
    thresholds: Floats = field(default_factory=lambda: np.zeros(0))
    evident_gas: Floats | float = 0.0
    possible_gas: Floats | float = 0.0

    def cost(self, background: Floats) -> float:
        residuals = np.arcsinh(self._in_knees(background)[0])
        return float(np.log1p(residuals**2).sum() / (2 * PRIORS.clean_noise**2))

    def variances(self, background: Floats) -> Floats:
        """Of the normal errors that pull on the background as the readings do."""
        excess, knees = self._in_knees(background)
        excess = np.abs(excess) + 1e-9
        residuals = np.arcsinh(excess)
        growth = excess * np.hypot(1, excess) * (1 + residuals**2) / residuals
        return (PRIORS.clean_noise * knees) ** 2 * growth

    def _in_knees(self, background: Floats) -> tuple[Floats, Floats]:
        excess = self.values - background
        knees = np.where(
            excess > 0,
            np.hypot(self.thresholds, self.evident_gas + self.possible_gas),
            self.thresholds,
        )
        return excess / knees, knees


@dataclass(frozen=True, eq=False)
class BackgroundModel:
    """`times`, `sensors` and `fitted` run over the fitted readings and the context together.

    `sizes` are the standard deviations of the first level, of an offset, and of an hour's drift of
    one sensor and of all. With no sizes the background is known to be 0, and there are no states.
    """

    times: Labels
    sensors: Labels
    fitted: NDArray[np.bool_]
    hours: Floats  # of each time
    steps: tuple[Labels, Labels] = (np.zeros(0, np.intp),) * 2  # the time and the sensor of each
    level: float = 0.0
    usual_sizes: Floats = field(default_factory=lambda: np.zeros(0))
    size_steps: tuple[int, ...] = (0, 0, 0, 0)
    drift_factors: Floats | float = 1.0  # a factor on each sensor's drift
    context: Context = Context()

    @property
    def is_known(self) -> bool:
        return not len(self.usual_sizes)

    @cached_property
    def growth(self) -> Floats:
        """The variance that each state gains by each time."""
        if self.is_known:
            return np.zeros((len(self.hours), 0))
        first, offset, drift, shared = self.usual_sizes * _SIZE_STEP ** np.array(self.size_steps)
        sensors = self.sensors.max() + 1
        gaps = np.diff(self.hours, prepend=self.hours[0])
        growth = np.outer(
            gaps, np.append(shared, drift * self.drift_factors + np.zeros(sensors)) ** 2
        )
        growth[0] = [first**2, *[offset**2] * sensors]
        growth[self.steps[0], 1 + self.steps[1]] += first**2
        return growth

    def levels(self, states: Floats) -> Floats:
        """Under each of the fitted readings."""
        return self._all_levels(states)[self.fitted]

    def cost(self, states: Floats) -> float:
        """The prior's, and that of the context."""
        if self.is_known:
            return 0.0
        changes = np.diff(states, axis=0, prepend=0.0)
        prior = np.sum(changes**2 * self._inverse_growth) / 2
        return float(prior) + self.context.cost(self._all_levels(states)[~self.fitted])

    def solved(
        self,
        states: Floats,
        residuals: Floats,
        variances: Floats,
        columns: Floats | None = None,
        growth: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """New states that fit the `residuals` by least squares, along with further ones.

        Those multiply the `columns` (reading, column), and have the `growth` (time, column).
        Returns all states, and the variance of each given the readings up to its time.
        """
        readings, variances = self._with_context(states, residuals, variances)
        design = self._design
        all_growth = self.growth
        if columns is not None and growth is not None:
            design = np.hstack([design, np.zeros((len(design), columns.shape[1]))])
            design[self.fitted, self.growth.shape[1] :] = columns
            all_growth = np.hstack([self.growth, growth])
        kalman = _filter(design, self.times, all_growth, variances)
        found = np.empty(kalman.growth.shape)
        smooth(kalman, readings, found)
        return found, kalman.state_variances

    def resized(self, states: Floats, residuals: Floats, variances: Floats) -> "BackgroundModel":
        """With the sizes of the offsets and the drifts that make the residuals most probable."""
        readings, variances = self._with_context(states, residuals, variances)

        def cost(background: BackgroundModel) -> float:
            kalman = _filter(self._design, self.times, background.growth, variances)
            squares = smooth(kalman, readings, np.empty(kalman.growth.shape))
            logs = np.array(background.size_steps) * math.log(_SIZE_STEP) / PRIORS.size_spread
            return float(squares + np.log(kalman.reading_variances).sum() + logs @ logs)

        best = self
        least = cost(self)
        for size in np.flatnonzero(self.usual_sizes[1:]) + 1:
            for direction in (1, -1):
                start = best
                while _LEAST_STEPS <= best.size_steps[size] + direction <= _MOST_STEPS:
                    steps = np.add(best.size_steps, direction * (np.arange(4) == size))
                    trial = replace(self, size_steps=tuple(steps.tolist()))
                    if (trial_cost := cost(trial)) >= least:
                        break
                    best = trial
                    least = trial_cost
                if best is not start:
                    break
        return best

    def filter_for(self, states: Floats, variances: Floats, rows: Rows) -> Filter:
        """The filter of some of the fitted readings, which starts from those before them."""
        variances = self._with_context(states, variances, variances)[1]
        own = np.flatnonzero(self.fitted)[rows]
        used = np.concatenate([np.arange(max(own[0] - _MEMORY, 0), own[0]), own])
        first = self.times[used[0]]
        growth = self.growth[first : self.times[own[-1]] + 1].copy()
        growth[0] += self.growth[:first].sum(axis=0)
        kalman = _filter(self._design[used], self.times[used] - first, growth, variances[used])
        last = slice(len(used) - len(own), None)
        return kalman._replace(
            design=kalman.design[last],
            times=kalman.times[last],
            gains=kalman.gains[last],
            reading_variances=kalman.reading_variances[last],
        )

    @cached_property
    def _design(self) -> Floats:
        design = np.zeros((len(self.times), self.growth.shape[1]))
        if not self.is_known:
            design[:, 0] = 1.0
            design[np.arange(len(design)), 1 + self.sensors] = 1.0
        return design

    @cached_property
    def _inverse_growth(self) -> Floats:
        return 1 / np.where(self.growth > 0, self.growth, np.inf)

    def _all_levels(self, states: Floats) -> Floats:
        if self.is_known:
            return np.zeros(len(self.times))
        return (states + (states[:, :1] + self.level)).take(self._own_states)

    @cached_property
    def _own_states(self) -> Labels:
        """Each reading's sensor's, in the flattened states."""
        return self.times * self.growth.shape[1] + 1 + self.sensors

    def _with_context(
        self, states: Floats, residuals: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """What the states should come to under every reading, and with what variance."""
        levels = self._all_levels(states)
        readings = np.empty(len(levels))
        readings[self.fitted] = levels[self.fitted] + residuals
        readings[~self.fitted] = self.context.values
        all_variances = np.empty(len(levels))
        all_variances[self.fitted] = variances
        all_variances[~self.fitted] = self.context.variances(levels[~self.fitted])
        return readings - self.level, all_variances


def _usual_sizes(level: float, noise: float) -> Floats:
    """Of a background that is about `level`, under readings with that `noise`."""
    shares = np.array([PRIORS.level, PRIORS.offset, PRIORS.drift, PRIORS.shared_drift])
    return np.hypot(*(shares * [level, noise]).T)


def whitened(kalman: Filter, table: NDArray[np.floating]) -> Floats:
    """What no background can imitate of each column (reading, column), in standard deviations."""
    table = np.array(table, np.float64, order="C")
    if kalman.design.shape[1]:
        innovate(kalman, table)
    table /= np.sqrt(kalman.reading_variances)[:, None]
    return table


def _filter(design: Floats, times: Labels, growth: Floats, variances: Floats) -> Filter:
    gains = np.empty(design.shape)
    kalman = Filter(design, times, growth, gains, np.empty(len(design)), np.empty(growth.shape))
    fill_gains(kalman, variances)
    return kalman


def hours_of(times: NDArray[np.datetime64]) -> Floats:
    """Since a fixed midnight, so that blocks stay where they are as a record grows."""
    return np.asarray((times - np.datetime64("2000-01-01")) / np.timedelta64(1, "h"))


def numbered(values: NDArray[Any]) -> Labels:
    """Each value's place among the distinct ones."""
    return np.unique(values, return_inverse=True)[1]


def context_of(survey: "Survey") -> "Survey | None":
    """The periods of the record that are nearest to the survey's, but not among them."""
    usable = np.flatnonzero(survey.record.left_out == "")
    reach = round(_CONTEXT_HOURS * 3600 / survey.period.total_seconds())
    counts = np.concatenate([[0], np.cumsum(survey.chosen[usable])])
    places = np.arange(len(usable))
    near = counts[(places + reach + 1).clip(max=len(usable))] > counts[(places - reach).clip(0)]
    chosen = np.zeros(len(survey.chosen), bool)
    chosen[usable[near & ~survey.chosen[usable]]] = True
    return type(survey)(survey.record, chosen) if chosen.any() else None


def constant_background(hours: Floats, level: float, doubt: float | None) -> BackgroundModel:
    """One level for readings at these `hours`. With no `doubt`, it is known to be 0."""
    count = len(hours)
    known = BackgroundModel(
        numbered(hours), np.zeros(count, np.intp), np.ones(count, bool), np.unique(hours)
    )
    if doubt is None:
        return known
    return replace(known, level=level, usual_sizes=np.array([doubt, 0, 0, 0]))


def drifting_background(
    readings: TimedReadings, context: TimedReadings | None, noise: float
) -> tuple[BackgroundModel, Floats]:
    """The model, and a floor under each of the `readings`, whose usual `noise` is in g/m3."""
    parts = [readings] if context is None else [readings, context]
    order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")

    def column(name: str) -> NDArray[Any]:
        return np.concatenate([getattr(part, name) for part in parts])[order]

    fitted = order < len(readings)
    hours = hours_of(column("times"))
    times = numbered(hours)
    sensors = numbered(column("stations"))
    excess = column("values")
    values = excess + column("background")
    thresholds = column("thresholds")
    # A spell is the time between two steps of one sensor's offset.
    labels = column("spells") * (sensors.max() + 1) + sensors
    _, firsts, spells = np.unique(labels, return_index=True, return_inverse=True)
    steps = np.setdiff1d(firsts, np.unique(sensors, return_index=True)[1])
    floors = np.array(
        [np.quantile(values[spells == k], FLOOR_QUANTILE) for k in range(len(firsts))]
    )
    level = float(min(np.median(floors), readings.ambient or np.inf))
    noises = ndimage.median(thresholds, sensors, np.arange(sensors.max() + 1))
    background = BackgroundModel(
        times,
        sensors,
        fitted,
        np.unique(hours),
        (times[steps], sensors[steps]),
        level,
        _usual_sizes(abs(level), noise),
        drift_factors=(noises / np.median(noises)).clip(
            1 / _GREATEST_DRIFT_FACTOR, _GREATEST_DRIFT_FACTOR
        ),
        context=Context(
            values[~fitted], thresholds[~fitted], _EVIDENT_GAS * excess[~fitted].clip(0)
        ),
    )
    return background, floors[spells[fitted]]

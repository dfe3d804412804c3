"""The least steady leak that the search finds, beside the sources and the background of a fit.

The search takes a source when it gains more than it costs. The gain is half the squared length of
what neither the background nor those sources can imitate of the plume, in units of the readings'
errors. So each place has a rate that is found half of the time. That rate is itself unsure: the
noise helps or hinders, real plumes are stronger or weaker than the model's, and turned, wider or
flatter, and a brief leak may meet any of the record's winds. The limit is a quantile of all this.
`python -m bench.studies.limit_study` adds leaks to records and searches for them, to hold it to
its word.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtr

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, Boxes
from fastbilevel.sources.model.background import whitened
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.uncertainty.robust_misfit import singles
from fastbilevel_kernels.runtime.threads import thread_count
from fastbilevel_kernels.sources.kalman import Filter
from fastbilevel_kernels.sources.limits import RATE_COUNT, fill_squares
from fastbilevel_kernels.status import FILL_VALUE

# The share of a real plume's squares that the model's explains.
_EXPLAINED = 0.6
# Stored plumes cannot be turned. Instead, one time in so many the gas all but misses the sensor
# that should see it best, which gets this share.
_MISSES = 4
_MISSED = 0.03
# Rates, as multiples of the one whose whole plume is one standard deviation long.
_TRIAL_RATES = np.geomspace(1, 3e4, RATE_COUNT)
# Wrong plumes, in standard deviations of the turn, the widening and the stability. A real plume
# has sharper edges than the model's, so two are very narrow: a fringe alone promises nothing.
_WRONG = np.array(
    [(1, 1, -1.4), (-1, 1, -1.4), (1, -1, 0), (-1, -1, 0), (-1.5, -4, 1.4), (1.5, -4, 1.4)]
)
# The steps by which a leak widens the background's drifts, to at most so many above the usual.
_LOOSER = 2
# Within one stretch of time a few high readings look like a spike, and count this much less.
_BRIEF = 2.0
_LEAST_CARRYING = 1.5
_NEGLIGIBLE = 1e-10
_HALVINGS = 14
_TAIL = 8.0  # standard deviations


class Windows(NamedTuple):
    """The times in which a leak may be on: each `span` pieces of the record in a row.

    `edges` are the pieces' first readings, with one past the last.
    """

    edges: Labels
    span: int


@dataclass(frozen=True, eq=False)
class LeastRates:
    """Rates, in reading units over plume units, that are found with the `probability`.

    One is infinite where no rate is, and NaN in a solid cell. The leak lasts for the whole record,
    or for any one of the `windows`.
    """

    model: Model
    fit: Fit
    probability: float
    windows: Windows | None = None

    def at(self, boxes: Boxes) -> Floats:
        places = self.model.places
        rates = np.empty(len(boxes))
        for batch in places.batches(len(boxes)):
            tables = (places.values(boxes[batch].adjusted(each)) for each in self._adjustments)
            rates[batch] = self.given_plumes(boxes[batch], tables)
        return rates

    def given_plumes(self, boxes: Boxes, tables: Iterable[Floats]) -> Floats:
        """Each of the `tables` (reading, box) holds plumes that are as likely as the others."""
        fluid = np.ones(len(boxes), bool)
        parts = []
        for table in tables:
            fluid &= (table < FILL_VALUE).all(axis=0)
            table = np.where(fluid & (table > 0), table, 0.0)
            parts.append(self._even_chances(boxes, table))
            if self._cannot_turn:
                parts += [parts[-1]] * (_MISSES - 2)
                parts.append(self._even_chances(boxes, self._with_a_miss(table)))
        middles, spreads = np.concatenate(parts, axis=-1)
        return np.where(fluid, np.exp(_quantiles(middles, spreads, self.probability)), np.nan)

    def _with_a_miss(self, table: Floats) -> Floats:
        sensors = self.model.observations.sensors
        squares = np.zeros((sensors.max() + 1, table.shape[1]))
        np.add.at(squares, sensors, np.square(table, dtype=float) / self._variances[:, None])
        return np.where(sensors[:, None] == squares.argmax(axis=0), _MISSED * table, table)

    def _costs(self, boxes: Boxes) -> Floats:
        model = self.model
        cost = model.entry_cost(int(boxes.ids[0]))
        if len(self.fit):
            cost += model.further_cost
        if self.windows is not None:
            cost += 2 * PRIORS.switch
        return cost + model.place_costs(boxes)

    def _even_chances(self, boxes: Boxes, table: Floats) -> Floats:
        """By box and window: the log of the rate that is found half of the time, and its spread."""
        errors = self.model.errors
        needed = np.sqrt(2 * self._costs(boxes))
        signals = whitened(self._kalman, table)
        # More gas at a known source's own site or cell is put down to the right one.
        is_new = np.isin(boxes.ids, self.model.places.vacant(boxes, self.fit.places).ids)
        for rows, basis in self._known_plumes:
            signals[rows] -= basis @ (is_new * (basis.T @ signals[rows]))
        lengths = np.linalg.norm(signals, axis=0).clip(1e-300)
        signals = _normal(signals / lengths)
        squares = self._squares(signals, _normal(table * self._relative_errors[:, None] / lengths))
        explained = _EXPLAINED if errors.common_noise else 1.0
        roots = np.log(explained * squares.clip(1e-30)) / 2 - np.log(needed)[:, None, None]
        step = (roots >= 0).argmax(axis=-1).clip(1)[..., None]
        low, high = (np.take_along_axis(roots, k, axis=-1)[..., 0] for k in (step - 1, step))
        slopes = ((high - low) / np.log(_TRIAL_RATES[1] / _TRIAL_RATES[0])).clip(1e-3)
        middles = np.log(_TRIAL_RATES[step[..., 0]] / lengths[:, None].clip(1e-290)) - high / slopes
        # The errors of single readings average out, over as many as carry the signal.
        carrying_readings = 1 / (signals**4).sum(axis=0).clip(1e-300)
        scatter = errors.noise**2 / carrying_readings
        if len(self.model.background.hours) > 1:  # however high, one reading may be a spike
            middles[carrying_readings < _LEAST_CARRYING] = np.inf
        variances = self._shared_variance + scatter[:, None] + (needed[:, None] * slopes) ** -2.0
        return np.array([np.where(roots[..., -1] >= 0, middles, np.inf), np.sqrt(variances)])

    def _squares(self, signals: Floats, errors: Floats) -> Floats:
        """Of the shape (box, window, trial rate)."""
        edges, span = self.windows or (np.array([0, len(signals)]), 1)
        squares = np.empty((signals.shape[1], len(edges) - 1, RATE_COUNT), np.float32)
        tasks = thread_count()
        arrays = singles(signals.T), singles(errors.T), edges, singles(_TRIAL_RATES)
        fill_squares(tasks, tasks, *arrays, squares)
        return np.lib.stride_tricks.sliding_window_view(squares, span, axis=1).sum(axis=-1)

    @cached_property
    def _adjustments(self) -> Floats:
        """Equally likely ones, about those of the fit."""
        model = self.model
        free = model.places.adjustments.halves[0, ADJUSTMENT] > 0
        spreads = np.where(free, np.nan_to_num(model.adjustment_spreads, posinf=0.0), 0.0)
        middle = self.fit.adjustment * [1, 1, 0]
        return np.unique(middle + _WRONG * spreads, axis=0)

    @cached_property
    def _cannot_turn(self) -> bool:
        """Whether the plumes are stored ones that may be wrong."""
        return bool(self.model.errors.common_noise) and not self.model.places.computed

    @cached_property
    def _shared_variance(self) -> float:
        """Of the log of a factor on all of a place's plumes. A wrong flow's errors last."""
        errors = self.model.errors
        return errors.common_noise**2 + (errors.noise**2 if self._cannot_turn else 0.0)

    @cached_property
    def _known_plumes(self) -> list[tuple[slice, Floats]]:
        """By block: a basis of the gas that other rates of the fit's sources would account for."""
        shares = self.model.shares(self.fit).T
        if not shares.any():
            return []
        signals = whitened(self._kalman, shares)
        blocks = self.model.observations.blocks
        edges = np.searchsorted(blocks, np.arange(blocks[-1] + 2)).tolist()
        spans = (slice(*pair) for pair in pairwise(edges))
        return [
            (rows, orth(signals[rows][:, shares[rows].any(axis=0)]))
            for rows in spans
            if shares[rows].any()
        ]

    @cached_property
    def _variances(self) -> Floats:
        least = (PRIORS.clean_noise * self.model.observations.thresholds) ** 2
        return np.maximum(self.model.linearised(self.fit)[1], least)

    @cached_property
    def _relative_errors(self) -> Floats:
        """In a series, a reading far above its knee is no more than a stray would be."""
        model = self.model
        if len(model.background.hours) == 1:
            return np.zeros(len(self._variances))
        factor = 1.0 if model.observations.is_series else _BRIEF
        return factor * model.errors.noise / np.sqrt(self._variances)

    @cached_property
    def _kalman(self) -> Filter:
        """A leak that the search misses widens the drifts that it measures, and so hides more."""
        background = self.model.background
        first, *drifts = background.size_steps
        looser = (max(step, min(step, 0) + _LOOSER) for step in drifts)
        background = replace(background, size_steps=(first, *looser))
        return background.filter_for(self.fit.background, self._variances, slice(None))


def least_rates(model: Model, fit: Fit, boxes: Boxes, probability: float) -> Floats:
    return LeastRates(model, fit, probability).at(boxes)


def _normal(values: Floats) -> Floats:
    """Without values whose squares would be subnormal, or overflow, in single precision."""
    return np.where(np.abs(values) > _NEGLIGIBLE, values.clip(max=1 / _NEGLIGIBLE), 0.0)


def _quantiles(middles: Floats, spreads: Floats, probability: float) -> Floats:
    """Of each row's even mixture of normal distributions, some of which lie at infinity."""
    finite = np.isfinite(middles)
    spreads = np.where(finite, spreads, 1.0)
    reached = finite.mean(axis=1) > probability
    low = np.where(reached, (middles - _TAIL * spreads).min(axis=1), 0.0)
    high = np.where(finite, middles + _TAIL * spreads, low[:, None]).max(axis=1)
    for _ in range(_HALVINGS):
        trial = (low + high) / 2
        enough = ndtr((trial[:, None] - middles) / spreads).mean(axis=1) >= probability
        low = np.where(enough, low, trial)
        high = np.where(enough, trial, high)
    return np.where(reached, high, np.inf)

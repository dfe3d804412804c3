"""When sources are on, and how strongly, beside what is already predicted.

Each place has some trial rates. Viterbi's algorithm finds the path through them that lowers the
score most, with the score taken as a weighted sum of the readings' misfits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.score import Model
from fastbilevel.uncertainty.robust_misfit import singles
from fastbilevel_kernels.runtime.lanes import WIDTH
from fastbilevel_kernels.runtime.threads import thread_count
from fastbilevel_kernels.sources.schedule import Paths, ScaledReadings, extend_paths, period_costs
from fastbilevel_kernels.status import FILL_VALUE

COARSE = WIDTH
FINE = 2 * WIDTH
# The rates start where a place's strong plumes reach this share of a threshold, and end where they
# reach so many times the highest reading.
_STRONG = 0.99
_LOWEST = 0.15
_HIGHEST = 4.0
_ROWS_TO_JUDGE = 2003
_COSTS_AT_ONCE = 1 << 21
_WORTH_THREADS = 1 << 15  # plume values


@dataclass(frozen=True, eq=False)
class TrialRates:
    """Rates at `boxes`, whose `plumes` (place, reading) are computed unless they are given.

    To an `weighs_lasting_gas` path, lasting gas counts as it does against no source at all.
    """

    model: Model
    boxes: Boxes
    plumes: Floats | None = None
    rate_count: int = FINE
    weighs_lasting_gas: bool = False

    @cached_property
    def rates(self) -> Floats:
        """Of shape (place, rate). They are 0 at a place that no sensor sees."""
        likelihood = self.model.likelihood
        rows = slice(None, None, len(likelihood.excess) // _ROWS_TO_JUDGE | 1)
        table = self._table(rows)
        strong = np.maximum(np.quantile(table, _STRONG, axis=0), 0.1 * table.max(axis=0))
        lowest = _LOWEST * np.median(likelihood.observations.thresholds)
        highest = _HIGHEST * max(likelihood.excess.max(), lowest / _LOWEST)
        seen = strong > 1e-20 * max(highest, strong.max())
        return np.outer(
            1 / np.where(seen, strong, np.inf), np.geomspace(lowest, highest, self.rate_count)
        )

    def costs(self, base: Floats, weights: Floats) -> Iterator[tuple[slice, np.ndarray]]:
        """Some epochs at a time, with the costs (epoch, place, rate) of adding to `base`."""
        likelihood = self.model.likelihood
        edges = likelihood.observations.epoch_edges
        offsets = (base - likelihood.anchor) / likelihood.knees
        inverse_bases = 1 / (1 + likelihood.residuals(base) ** 2)
        arrays = [
            *map(
                singles, (likelihood.levels, offsets, weights, inverse_bases, 1 / likelihood.knees)
            )
        ]
        trial_rates = singles(self.rates)
        step = max(_COSTS_AT_ONCE // trial_rates.size, 1)
        for first in range(0, len(edges) - 1, step):
            own = edges[first : first + step + 1]
            rows = slice(own[0], own[-1])
            series = ScaledReadings._make([*(array[rows] for array in arrays), own - own[0]])
            table = self._table(rows)
            costs = np.empty((len(own) - 1, *trial_rates.shape), np.float32)
            tasks = thread_count() if table.size > _WORTH_THREADS else 1
            period_costs(tasks, tasks, series, table, trial_rates, costs)
            yield slice(first, first + len(costs)), costs

    def cheapest(
        self, base: Floats, weights: Floats, opening: Floats | float = 0.0, discount: float = 0.0
    ) -> Floats:
        """The rates (place, epoch) of the best path, on which one place at a time is on.

        To take a rate costs its `opening` (place, rate). Each switch is cheaper by `discount`.
        """
        model = self.model
        states = 1 + self.rates.size
        epochs = len(model.switch_prices)
        # Between places a path pays for a stop and a start. At one place, any change is one switch.
        leaving = np.append(0.0, np.full(states - 1, float(len(self.boxes) > 1)))
        entering = np.ones(states) if len(self.boxes) == 1 else leaving
        opening = np.append(0.0, np.broadcast_to(opening, self.rates.shape))
        notes = (np.zeros(count, np.int64) for count in (states, epochs, epochs))
        paths = Paths(entering, leaving, opening, np.zeros(states), *notes)
        switches = (model.switch_prices - discount).clip(min(model.switch_prices.min(), 1.0))
        switches[0] = 0.0
        for part, costs in self.costs(base, weights):
            if model.elsewhere is not None:
                costs[:, self.boxes.ids >= 0] *= PRIORS.off_site_credit
            if self.weighs_lasting_gas:
                lasting = np.bincount(model.observations.epochs, model.likelihood.lasting)[part] > 0
                costs[lasting] *= model.likelihood.no_source_factor
            extend_paths(paths, part.start, costs.reshape(len(costs), -1), switches)
        rates = np.zeros((len(self.boxes), epochs))
        state = int(paths.totals.argmin())
        start = paths.since[state]
        end = epochs
        while end:
            if state:
                place, step = divmod(state - 1, self.rate_count)
                rates[place, start:end] = self.rates[place, step]
            end = start
            state = paths.left[end]
            start = paths.left_since[end]
        return rates

    def _table(self, rows: slice) -> np.ndarray:
        if self.plumes is not None:
            return singles(self.plumes[:, rows].T)
        table = self.model.places.values(self.boxes, rows)
        return singles(
            table if self.model.places.computed else np.where(table < FILL_VALUE, table, 0)
        )


def spells(rates: Floats) -> list[slice]:
    """The runs of epochs in which a source is on."""
    edges = np.flatnonzero(np.diff(rates > 0, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]

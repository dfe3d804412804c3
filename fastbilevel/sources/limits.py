"""The least steady leak that the search finds, beside the sources and the background of a fit.

The search takes a source when it gains more than it costs. The gain is half the squared length of
what no background can imitate of the plume, in units of the readings' errors. Its root varies by 1
with the noise, and by a factor with the plumes' common error. Tests add leaks to records and
search for them, to hold this to its word.
"""

import numpy as np
from scipy.special import ndtr

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import Boxes
from fastbilevel.sources.model.background import whitened
from fastbilevel.sources.model.likelihood import Labels
from fastbilevel.sources.model.priors import PRIORS
from fastbilevel.sources.model.score import Fit, Model
from fastbilevel.uncertainty.robust_misfit import singles
from fastbilevel_kernels.runtime.threads import thread_count
from fastbilevel_kernels.sources.limits import RUNGS, fill_squares
from fastbilevel_kernels.status import FILL_VALUE

# Rates, as multiples of the one whose whole plume is one standard deviation long.
_LADDER = np.geomspace(2, 2e4, RUNGS)
_NEGLIGIBLE = 1e-10


def least_rates(
    model: Model, fit: Fit, boxes: Boxes, probability: float, windows: Labels | None = None
) -> Floats:
    """For each box the least rate that is found, in reading units over plume units.

    It is infinite where no rate is, and NaN in a solid cell. `windows` are the first readings of
    stretches of time, with one past the last: the leak is then to be found within any one of them.
    """
    likelihood = model.likelihood
    variances = model.linearised(fit)[1]
    variances = np.maximum(variances, (PRIORS.clean_noise * model.observations.thresholds) ** 2)
    kalman = model.background.filter_for(fit.background, variances, slice(None))
    edges = np.array([0, len(variances)]) if windows is None else windows
    cost = model.entry_cost(int(boxes.ids[0])) + PRIORS.switch * (windows is not None)
    needed = np.sqrt(2 * (cost + model.further_cost * bool(len(fit)) + model.place_costs(boxes)))
    # In a series, a reading far above its knee is no more than a stray would be.
    own_error = model.errors.noise * model.observations.is_series / np.sqrt(variances)
    explained = PRIORS.explained if model.errors.common_noise else 1.0
    rates = np.empty(len(boxes))
    for batch in model.places.batches(len(boxes)):
        table = model.places.values(boxes[batch].adjusted(fit.adjustment))
        fluid = (table < FILL_VALUE).all(axis=0)
        table = np.where(fluid & (table > 0), table, 0.0)
        signals = whitened(kalman, table)
        lengths = np.linalg.norm(signals, axis=0).clip(1e-300)
        errors = table * own_error[:, None]
        signals, errors = (_normal(part / lengths).T for part in (signals, errors))
        squares = np.empty((len(lengths), len(edges) - 1, RUNGS), np.float32)
        tasks = thread_count()
        fill_squares(
            tasks, tasks, singles(signals), singles(errors), edges, singles(_LADDER), squares
        )
        roots = np.sqrt(explained * squares)
        spreads = np.hypot(1, likelihood.errors.common_noise * needed[batch, None, None])
        chances = ndtr((roots - needed[batch, None, None]) / spreads).mean(axis=1)
        rates[batch] = np.where(fluid, _crossings(chances, probability) / lengths, np.nan)
    return rates


def _normal(values: Floats) -> Floats:
    """Without values whose squares would be subnormal, or overflow, in single precision."""
    return np.where(np.abs(values) > _NEGLIGIBLE, values.clip(max=1 / _NEGLIGIBLE), 0.0)


def _crossings(chances: Floats, probability: float) -> Floats:
    """Where each row of chances, one for each rung of the ladder, first reaches `probability`."""
    above = (chances >= probability).argmax(axis=1).clip(1)
    rows = np.arange(len(chances))
    odds = np.log(chances.clip(1e-9, 1 - 1e-9)) - np.log1p(-chances.clip(1e-9, 1 - 1e-9))
    low, high = odds[rows, above - 1], odds[rows, above]
    part = (np.log(probability / (1 - probability)) - low) / (high - low).clip(1e-9)
    found = _LADDER[above - 1] + part.clip(0, 1) * (_LADDER[above] - _LADDER[above - 1])
    return np.where(chances[:, -1] >= probability, found, np.inf)

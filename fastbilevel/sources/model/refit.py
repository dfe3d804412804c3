"""The rates and the background that suit given sources, by Gauss-Newton steps of the score.

Each spell of one rate has a factor, which is one more state of the background's filter. So a step
takes a time that is linear in the record, however many spells there are.
"""

from dataclasses import replace

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.sources.candidates.boxes import ADJUSTMENT, TURN, WIDENING, X, Y
from fastbilevel.sources.model.score import Fit, Model

_MOST_STEPS = 25
_LENGTHS = (1.0, 0.3)
# The standard deviation that damps the relative step of a rate, and the least factor on it.
_RATE_REACH = 10.0
_LEAST_FACTOR = 0.1
# That which damps the step of a place, in m.
_PLACE_REACH = 3.0
# Plumes are in single precision, so their differences must be coarse.
_NUDGES = {X: 0.05, Y: 0.05, TURN: 0.1, WIDENING: 0.01}


def refitted(model: Model, fit: Fit, tolerance: float = 0.02, free: bool = False) -> Fit:
    """It stops at a step that gains under `tolerance`. If `free`, places and plumes move too."""
    if not len(fit) and model.background.is_known:
        return fit
    score = model.fit_score(fit)
    for _ in range(_MOST_STEPS):
        states, moves = _step(model, fit, _free_axes(model, fit) if free else [])
        for length in _LENGTHS:
            trial = _stepped(model, fit, states, moves, length)
            if (gain := score - model.fit_score(trial)) > 0:
                fit = trial
                score -= gain
                break
        if not gain > tolerance:
            break
    return fit


def rate_variances(model: Model, fit: Fit) -> Floats:
    """Of the log of each rate (source, epoch), given the readings up to that epoch."""
    growth = _rate_growth(model, fit)
    shares = model.shares(fit).T
    state_variances = model.background.solved(
        fit.background, *model.linearised(fit), shares, growth
    )[1]
    return state_variances[_epoch_times(model), state_variances.shape[1] - len(fit) :].T


def _epoch_times(model: Model) -> np.ndarray:
    """The background's time at the end of each epoch."""
    background = model.background
    return background.times[background.fitted][model.observations.epoch_edges[1:] - 1]


def _rate_growth(model: Model, fit: Fit) -> Floats:
    growth = np.zeros((len(model.background.hours), len(fit)))
    growth[0] = _RATE_REACH**2
    growth[_epoch_times(model)[1:]] = _RATE_REACH**2 * (np.diff(fit.rates, axis=1) != 0).T
    return growth


def _free_axes(model: Model, fit: Fit) -> list[tuple[np.ndarray, int]]:
    """The sources that move together along an axis, for each way in which they may."""
    everyone = np.arange(len(fit))
    halves = model.places.adjustments.halves[0]
    axes = [(everyone, axis) for axis in (TURN, WIDENING) if halves[axis] and len(fit)]
    for k, box_id in enumerate(fit.places.ids.tolist()):
        domain = model.domain_of(box_id)
        if domain.divisible and domain.limits is not None:
            axes += [(everyone[k : k + 1], axis) for axis in (X, Y)]
    return axes


def _step(model: Model, fit: Fit, axes: list[tuple[np.ndarray, int]]) -> tuple[Floats, Floats]:
    """The background's new states with the rates' factors less 1, and the places' moves."""
    residuals, variances = model.linearised(fit)
    shares = model.shares(fit)
    columns = list(shares)
    spreads = np.zeros(len(axes))
    starts = np.zeros(len(axes))
    for k, (sources, axis) in enumerate(axes):
        part = fit.take(sources)
        nudged = replace(part.places, centres=part.places.centres.copy())
        nudged.centres[:, axis] += _NUDGES[axis]
        change = model.shares(model.moved(part, nudged)) - shares[sources]
        columns.append(change.sum(axis=0) / _NUDGES[axis])
        spreads[k] = _PLACE_REACH
        if axis >= TURN and np.isfinite(spread := model.adjustment_spreads[axis - TURN]):
            spreads[k] = spread  # its prior is about 0, and not about where it is
            starts[k] = fit.adjustment[axis - TURN]
            residuals = residuals + starts[k] * columns[-1]
    growth = np.zeros((len(model.background.hours), len(axes)))
    growth[0] = spreads**2
    growth = np.hstack([_rate_growth(model, fit), growth])
    table = np.reshape(columns, (len(columns), len(residuals))).T
    states = model.background.solved(fit.background, residuals, variances, table, growth)[0]
    moves = np.zeros(fit.places.centres.shape)
    split = states.shape[1] - len(axes)
    for (sources, axis), move in zip(axes, states[-1, split:] - starts, strict=True):
        moves[sources, axis] = move
    return states[:, :split], moves


def _stepped(model: Model, fit: Fit, states: Floats, moves: Floats, length: float) -> Fit:
    split = fit.background.shape[1]
    background = fit.background + length * (states[:, :split] - fit.background)
    factors = (1 + length * states[_epoch_times(model), split:].T).clip(_LEAST_FACTOR)
    fit = replace(fit, rates=fit.rates * factors, background=background)
    if not moves.any():
        return fit
    centres = fit.places.centres + length * moves
    adjustments = model.places.adjustments
    least = (adjustments.centres - adjustments.halves).min(axis=0)
    greatest = (adjustments.centres + adjustments.halves).max(axis=0)
    centres[:, ADJUSTMENT] = centres[:, ADJUSTMENT].clip(least[ADJUSTMENT], greatest[ADJUSTMENT])
    if (limits := model.domains[-1].limits) is not None:
        free = fit.places.ids >= 0
        centres[free, :2] = centres[free, :2].clip(*limits)
    return model.moved(fit, replace(fit.places, centres=centres))

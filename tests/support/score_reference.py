"""The score of the source model, slowly and obviously.

It reads the model's inputs and constants, and calls none of its arithmetic.
"""

import itertools
import math

import numpy as np

from fastbilevel.sources.model.priors import PRIORS

SIZE_STEP = 2.2


def score(model, fit):
    return sum(score_parts(model, fit).values())


def score_parts(model, fit):
    readings = ScoredReadings(model)
    sources = range(len(fit.rates))
    return {
        "likelihood": readings.cost(fit, sources),
        "background": _walk_cost(model.background, fit.background),
        "context": _context_cost(model.background, fit.background),
        "places": sum(_place_cost(model, fit, k) for k in sources),
        "adjustments": _adjustment_cost(model, fit),
        "rates": sum(_rate_cost(model, readings, own) for own in fit.rates),
        "switches": sum(_switch_cost(model, own) for own in fit.rates),
        "count": _count_cost(model, readings, fit),
        "off site": _off_site_cost(model, readings, fit),
        "twins": _twin_cost(readings, fit),
    }


class ScoredReadings:
    """What follows from the readings and the anchor alone. Each array has an entry a reading."""

    def __init__(self, model):
        self.model = model
        self.given = given = model.observations
        errors = model.errors
        self.excess = excess = given.values - model.likelihood.anchor
        self.detected = excess >= given.thresholds
        self.blocks = [np.flatnonzero(given.blocks == block) for block in np.unique(given.blocks)]
        least_knees = given.thresholds * min(PRIORS.clean_noise / errors.noise, 1)
        self.knees = np.zeros(len(excess))
        for rows in self.blocks:
            seen = sorted(excess[rows][self.detected[rows]]) or [0.0]
            high = seen[math.floor(PRIORS.high_quantile * (len(seen) - 1))]
            self.knees[rows] = np.sqrt(least_knees[rows] ** 2 + (errors.fringe * high) ** 2)
        self.in_plume = np.where(self.detected, excess**2 / (excess**2 + (self.knees / 2) ** 2), 0)
        self.effects = np.zeros(len(excess))
        for rows in self.blocks:
            self.effects[rows] = self._design_effect(rows)
        self.worth = self.in_plume / self.effects
        self.counts = (least_knees**2 + excess**2) / (self.knees**2 + excess**2) / self.effects

    def _design_effect(self, rows):
        """One, and the correlations of a reading in the plume with all the others."""
        errors = self.model.errors
        weights = self.in_plume[rows]
        total = max(weights.sum(), 1)
        effect = 1 + errors.by_model * (total - 1)
        for labels, correlation in [
            (self.given.sensors, errors.by_sensor),
            (self.given.stretches, errors.by_stretch),
        ]:
            if labels is not None:
                together = np.equal.outer(labels[rows], labels[rows])
                effect += correlation * max(weights @ together @ weights / total - 1, 0)
        return effect

    def _clean_count(self, rows):
        return max(self.counts[rows].sum() - self.worth[rows].sum(), 0)

    def cost(self, fit, sources):
        """The negative log likelihood, with only these `sources`."""
        model = self.model
        predicted = _levels(model.background, fit.background)[model.background.fitted]
        for k in sources:
            predicted = predicted + fit.plumes[k] * fit.rates[k][self.given.epochs]
        residuals = np.arcsinh(self.excess / self.knees)
        residuals -= np.arcsinh((predicted - model.likelihood.anchor) / self.knees)
        misfits = np.log(1 + residuals**2) / self.effects
        unknowns = _unknowns(model, fit.places.ids[list(sources)])
        return sum(
            min(self._real_cost(rows, misfits), self._exact_cost(rows, misfits, unknowns))
            for rows in self.blocks
        )

    def _real_cost(self, rows, misfits):
        noise = self.model.errors.noise
        count = self.counts[rows].sum() + PRIORS.noise_readings
        squares = misfits[rows].sum() + PRIORS.noise_readings * noise**2
        clean = self._clean_count(rows) / count
        least = (1 - clean) * PRIORS.least_noise[0] + clean * PRIORS.least_noise[1]
        spread = np.clip(math.sqrt(squares / count), least * noise, PRIORS.greatest_noise * noise)
        return squares / (2 * spread**2) + count * math.log(spread / noise)

    def _exact_cost(self, rows, misfits, unknowns):
        spare = max(self.detected[rows].sum() - unknowns, 0) / self.effects[rows[0]]
        sharper = spare * math.log(PRIORS.exact_noise / self.model.errors.noise)
        return PRIORS.exact_cost + misfits[rows].sum() / (2 * PRIORS.exact_noise**2) + sharper

    def information(self):
        sizes = np.arcsinh(self.excess / self.knees) / self.model.errors.noise
        chances = sum(map(self._clean_count, self.blocks)) + PRIORS.stray_share * len(sizes)
        return max(PRIORS.telling_share * np.sum(sizes**2 / self.effects) + chances, 1)

    def no_source_factor(self):
        given = self.given
        strong = self.excess >= PRIORS.strong_reading * given.thresholds
        lasting = 0.0
        for sensor in np.unique(given.sensors):
            rows = np.flatnonzero(given.sensors == sensor)
            for k, row in enumerate(rows):
                if strong[row] and strong[rows[max(k - 1, 0) : k + 2]].sum() > 1:
                    lasting += self.excess[row] / (PRIORS.strong_reading * given.thresholds[row])
        surplus = max(self.detected.mean() / PRIORS.stray_share, 1)
        return self.effects.max() * surplus * (1 + lasting)


def _levels(background, states):
    """Under every reading, fitted or of the context."""
    if not states.size:
        return np.zeros(len(background.times))
    pairs = zip(background.times, background.sensors, strict=True)
    return np.array([background.level + states[t, 0] + states[t, 1 + s] for t, s in pairs])


def _walk_cost(background, states):
    if not states.size:
        return 0.0
    sizes = zip(background.usual_sizes, background.size_steps, strict=True)
    first, offset, drift, shared = (size * SIZE_STEP**steps for size, steps in sizes)
    drifts = [shared, *np.broadcast_to(drift * background.drift_factors, states.shape[1] - 1)]
    steps = set(zip(*background.steps, strict=True))
    cost = 0.0
    for time, state in np.ndindex(states.shape):
        if time:
            change = states[time, state] - states[time - 1, state]
            variance = drifts[state] ** 2 * (background.hours[time] - background.hours[time - 1])
        else:
            change = states[time, state]
            variance = (offset if state else first) ** 2
        if (time, state - 1) in steps:
            variance += first**2
        cost += change**2 / (2 * variance) if variance else 0.0
    return cost


def _context_cost(background, states):
    context = background.context
    excess = context.values - _levels(background, states)[~background.fitted]
    knees = np.sqrt(
        context.thresholds**2 + (excess > 0) * (context.evident_gas + context.possible_gas) ** 2
    )
    return np.log(1 + np.arcsinh(excess / knees) ** 2).sum() / (2 * PRIORS.clean_noise**2)


def _domain(model, box_id):
    return model.elsewhere if box_id >= 0 and model.places.sites else model.places


def _unknowns(model, ids):
    count = 1 if len(model.background.usual_sizes) else 0
    count += sum(1 + _domain(model, box_id).dimensions for box_id in ids)
    return count + (np.sum(model.places.adjustments.halves[0] > 0) if len(ids) else 0)


def _place_cost(model, fit, k):
    if fit.places.ids[k] < 0:
        return 0.0
    x, y, z = fit.places.centres[k, :3]
    cost = math.log(1 + (max(z, 0) / model.usual_top) ** PRIORS.height_slope)
    if model.sensor_ends is not None:
        ends = (model.sensor_ends[..., 0] + 1j * model.sensor_ends[..., 1]).ravel()
        reach = math.hypot(ends.std(), model.errors.least_displacement)
        distance = abs(complex(x, y) - ends.mean())
        cost += model.errors.distance_slope * math.log(math.hypot(1, distance / reach))
    return cost


def _adjustment_cost(model, fit):
    """Jointly normal: each source's is the mast's and one of its own. Steady sources share one."""
    adjustments = fit.places.centres[: 1 if fit.rates.shape[1] == 1 else None, 3:]
    own = PRIORS.own_adjustment
    correlations = own * np.eye(len(adjustments)) + 1 - own
    cost = 0.0
    for values, spread in zip(
        adjustments.T, (model.errors.turn, model.errors.widening, 1), strict=True
    ):
        if spread and len(values):
            cost += values @ np.linalg.solve(spread**2 * correlations, values) / 2
    return cost


def _rate_cost(model, readings, rates):
    highest = max(readings.excess.max(), readings.given.thresholds.min())
    usual = PRIORS.usual_rate * highest / model.places.strong_plume
    cost = model.errors.rate_slope * math.log(1 + max(rates) / usual)
    on = rates[rates > 0]
    middle = np.average(np.log(on), weights=on)
    for rate, _ in itertools.groupby(rates):
        if rate:
            cost += (math.log(rate) - middle) ** 2 / (2 * PRIORS.rate_spread**2)
    return cost


def _epoch_hours(model):
    background = model.background
    hours = background.hours[background.times[background.fitted]]
    return np.unique(hours) if model.observations.epochs.any() else hours[:1]


def switch_prices(model):
    """Before each epoch but the first."""
    return [
        max(PRIORS.switch - math.log(max(gap / PRIORS.stretch_hours, 1)), PRIORS.switch / 4)
        for gap in np.diff(_epoch_hours(model))
    ]


def _switch_cost(model, rates):
    usual = PRIORS.switches_a_day * max(np.ptp(_epoch_hours(model)) / 24, 1)
    cost = 0.0
    seen = 0
    for price, (before, after) in zip(switch_prices(model), itertools.pairwise(rates), strict=True):
        if after != before:
            cost += price - math.log((usual + seen) / usual)
            seen += 1
    return cost


def _entry_cost(model, readings, box_id):
    places = _domain(model, box_id)
    coordinates = min(places.dimensions, 2 if places.computed else math.inf)
    cost = (1 + coordinates) / 2 * math.log(readings.information())
    names = {site.name for site in model.places.sites}
    if not names:
        return cost
    return cost + (math.log(len(names)) if box_id < 0 else PRIORS.off_site)


def _count_cost(model, readings, fit):
    """The cheapest source, with a start and a stop, costs less as the readings show some gas."""
    entries = [_entry_cost(model, readings, box_id) for box_id in fit.places.ids]
    if not entries:
        return 0.0
    switches = sum(a != b for own in fit.rates for a, b in itertools.pairwise(own))
    first = min(entries) + min(switches, 2) * min(switch_prices(model), default=0)
    stretches = readings.given.stretches
    worth = readings.worth.sum() / (1 if stretches is None else len(set(stretches)))
    further = PRIORS.further_source + PRIORS.eddy_gain * model.errors.by_stretch * worth
    return sum(entries) - first + first / readings.no_source_factor() + further * (len(entries) - 1)


def _off_site_cost(model, readings, fit):
    if not model.places.sites:
        return 0.0
    at_sites = np.flatnonzero(fit.places.ids < 0)
    gain = readings.cost(fit, at_sites) - readings.cost(fit, range(len(fit.rates)))
    return (1 - PRIORS.off_site_credit) * max(gain, 0)


def _twin_cost(readings, fit):
    if fit.rates.shape[1] == 1:
        return 0.0
    cost = 0.0
    for pair in itertools.combinations(np.flatnonzero(fit.places.ids >= 0), 2):
        one, other = (fit.plumes[k] / fit.plumes[k].sum() for k in pair)
        alike = (np.sqrt(one * other).sum() - PRIORS.alike) / (1 - PRIORS.alike)
        worth = min(readings.worth[fit.rates[k][readings.given.epochs] > 0].sum() for k in pair)
        cost += PRIORS.split_gain * max(alike, 0) * worth
    return cost

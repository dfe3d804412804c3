"""How badly predictions fit the readings, whose errors are shared and of unknown size."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.error_model import ErrorModel
from fastbilevel.sources.candidates.response import Rows
from fastbilevel.sources.model.priors import PRIORS

Labels = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Observations:
    """The readings in the order of time, with any background that is to be fitted.

    Labels count from 0. Readings of one sensor, of one stretch of time or of one block share
    errors. A source's rate is the same throughout an epoch.
    """

    values: Floats
    thresholds: Floats
    sensors: Labels
    stretches: Labels | None
    blocks: Labels
    epochs: Labels

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_series(self) -> bool:
        return self.stretches is not None and bool(np.ptp(self.stretches))

    @cached_property
    def epoch_edges(self) -> Labels:
        """Each epoch's first reading, and one past the last."""
        return np.searchsorted(self.epochs, np.arange(self.epochs[-1] + 2))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Errors are absolute within a knee of the `anchor`, which is a guess at the background."""

    observations: Observations
    errors: ErrorModel
    anchor: Floats
    knees: Floats

    @classmethod
    def about(cls, anchor: Floats, observations: Observations, errors: ErrorModel) -> "Likelihood":
        """Models are poor in a plume's fringe, so the knees rise with a block's detections."""
        excess = observations.values - anchor
        edges = np.searchsorted(observations.blocks, np.arange(1, observations.blocks[-1] + 1))
        detected = np.where(excess >= observations.thresholds, excess, np.nan)
        highs = np.array([_high(block[block > 0]) for block in np.split(detected, edges)])
        knees = np.hypot(
            _least_knees(observations, errors), errors.fringe * highs[observations.blocks]
        )
        return cls(observations, errors, anchor, knees)

    def pooled(self, rows: Rows) -> "Likelihood":
        """Some of the readings, as one block."""
        given = self.observations
        if isinstance(rows, slice) and not given.blocks[-1]:
            return self
        part = Observations(
            given.values[rows],
            given.thresholds[rows],
            given.sensors[rows],
            None if given.stretches is None else given.stretches[rows],
            np.zeros_like(given.blocks[rows]),
            given.epochs[rows],
        )
        return replace(self, observations=part, anchor=self.anchor[rows], knees=self.knees[rows])

    @cached_property
    def excess(self) -> Floats:
        return self.observations.values - self.anchor

    @cached_property
    def levels(self) -> Floats:
        return np.arcsinh(self.excess / self.knees)

    @cached_property
    def detected(self) -> NDArray[np.bool_]:
        return self.excess >= self.observations.thresholds

    def residuals(self, predicted: Floats) -> Floats:
        return self.levels - np.arcsinh((predicted - self.anchor) / self.knees)

    def misfits(self, predicted: Floats) -> Floats:
        """Of each block."""
        return self._by_block(np.log1p(self.residuals(predicted) ** 2))

    def scores(self, misfits: Floats, unknowns: int, worst: Floats | None = None) -> Floats:
        """Of each block, at the size of errors that suits it; its variance is at most `worst`."""
        variances = self.variances(misfits, worst)
        usual = self.errors.noise**2
        real = self._squares(misfits) / (2 * variances) + self.counts / 2 * np.log(
            variances / usual
        )
        exact = misfits / (2 * self.effects * PRIORS.exact_noise**2) + self._exact_costs(unknowns)
        return np.minimum(real, exact)

    def variances(self, misfits: Floats, worst: Floats | None = None) -> Floats:
        """Of one residual in each block."""
        most = (PRIORS.greatest_noise * self.errors.noise) ** 2 if worst is None else worst
        return np.minimum(np.maximum(self._squares(misfits) / self.counts, self._least), most)

    def weights(self, predicted: Floats) -> Floats:
        """By how much the score rises with each reading's misfit."""
        variances = self.variances(self.misfits(predicted))
        return 1 / (2 * variances * self.effects)[self.observations.blocks]

    @cached_property
    def in_plume(self) -> Floats:
        """1 for a reading well above its knee, and 0 for one that detects nothing."""
        return self.detected * self.excess**2 / (self.excess**2 + self.knees**2 / 4)

    @cached_property
    def effects(self) -> Floats:
        """How many of a block's readings are worth one independent one (Kish 1965)."""
        given = self.observations
        totals = self._by_block(self.in_plume).clip(1.0)

        def companions(labels: Labels | None) -> Floats | float:
            if labels is None:
                return 0.0
            groups = given.blocks * (labels.max() + 1) + labels
            group = np.unique(groups, return_inverse=True)[1]
            sizes = np.bincount(group, self.in_plume)[group]
            return (self._by_block(sizes * self.in_plume) / totals - 1).clip(0)

        errors = self.errors
        shared = errors.by_sensor * companions(given.sensors)
        shared += errors.by_stretch * companions(given.stretches)
        return 1 + errors.by_model * (totals - 1) + shared

    @cached_property
    def counts(self) -> Floats:
        """The independent readings in each block, with those that the prior is worth.

        A reading of clean air beneath a raised knee has no error to speak of, and hardly counts.
        """
        squares = self.excess**2
        least = _least_knees(self.observations, self.errors)
        shares = (least**2 + squares) / (self.knees**2 + squares)
        return self._by_block(shares) / self.effects + PRIORS.noise_readings

    @cached_property
    def information(self) -> float:
        """The readings' squared size over that of their errors, and the chances of a false source.

        Each reading of noise is such a chance, and any reading may be a stray.
        """
        squares = self._by_block(self.levels**2) / self.effects / self.errors.noise**2
        chances = self._noise_counts.sum() + PRIORS.stray_share * len(self.levels)
        return float(PRIORS.telling_share * squares.sum() + chances)

    @cached_property
    def no_source_factor(self) -> float:
        """How much more the readings say against no source at all than their misfit shows.

        Without a plume they share no error, only the usual few strays would be detections, and
        no sensor would read far above its threshold again and again.
        """
        surplus = max(self.detected.mean() / PRIORS.stray_share, 1.0)
        lasting = np.sum(self.lasting * self.excess / self.observations.thresholds)
        return float(self.effects.max() * surplus * (1 + lasting / PRIORS.strong_reading))

    @cached_property
    def lasting(self) -> NDArray[np.bool_]:
        """The readings far above their thresholds that are no spikes: a sensor's next is so too."""
        given = self.observations
        order = np.argsort(given.sensors, kind="stable")
        strong = (self.excess >= PRIORS.strong_reading * given.thresholds)[order]
        pairs = strong[1:] & strong[:-1] & (np.diff(given.sensors[order]) == 0)
        lasting = np.zeros(len(order), bool)
        lasting[order[1:][pairs]] = lasting[order[:-1][pairs]] = True
        return lasting

    @cached_property
    def _noise_counts(self) -> Floats:
        """Those of the `counts` that are readings of clean air."""
        in_plume = self._by_block(self.in_plume) / self.effects
        return (self.counts - PRIORS.noise_readings - in_plume).clip(0)

    @cached_property
    def _least(self) -> Floats:
        """The least variance. Without one, a background could follow every reading for nothing."""
        share = self._noise_counts / self.counts
        return (np.interp(share, (0, 1), PRIORS.least_noise) * self.errors.noise) ** 2

    def _squares(self, misfits: Floats) -> Floats:
        return misfits / self.effects + PRIORS.noise_readings * self.errors.noise**2

    def _exact_costs(self, unknowns: int) -> Floats:
        """Only readings beyond those that any fit can match show that the plumes are exact."""
        spare = (self._by_block(self.detected) - unknowns).clip(0) / self.effects
        return PRIORS.exact_cost + spare * np.log(PRIORS.exact_noise / self.errors.noise)

    def _by_block(self, values: NDArray[np.floating | np.bool_]) -> Floats:
        return np.bincount(self.observations.blocks, values).astype(float)


def _least_knees(observations: Observations, errors: ErrorModel) -> Floats:
    """Those at which the noise of clean air makes residuals as large as wrong plumes do."""
    return observations.thresholds * min(PRIORS.clean_noise / errors.noise, 1.0)


def _high(detections: Floats) -> float:
    if not len(detections):
        return 0.0
    return float(np.quantile(detections, PRIORS.high_quantile, method="lower"))

"""What a search is given, and one answer to it."""

from dataclasses import dataclass, replace

import numpy as np

from fastbilevel.inputs.arrays import Floats
from fastbilevel.problem.error_model import ErrorModel, Labels
from fastbilevel.sources.candidates.cells import Cells, joined
from fastbilevel.sources.candidates.space import AS_GIVEN, Space, Variant
from fastbilevel.uncertainty.robust_misfit import Fits, Partners, RobustMisfit


@dataclass(frozen=True, eq=False)
class Solution:
    """Sources with their rates, in the kernels' units. `plumes` has the shape (source, reading)."""

    cells: Cells
    plumes: Floats
    rates: Floats
    variant: Variant = AS_GIVEN
    background: float = 0.0

    @property
    def predicted(self) -> Floats:
        return self.rates @ self.plumes + self.background

    def take(self, sources: Labels) -> "Solution":
        cells, plumes, rates = self.cells[sources], self.plumes[sources], self.rates[sources]
        return replace(self, cells=cells, plumes=plumes, rates=rates)

    def without(self, *sources: int) -> "Solution":
        return self.take(np.delete(np.arange(len(self.rates)), sources))

    def partners(self, space: Space, variant: Variant) -> Partners:
        if variant == self.variant or not len(self.rates):
            return Partners(self.plumes, self.rates)
        return Partners(space.values(self.cells, variant).T.astype(float), self.rates)

    def plus(self, space: Space, cell: Cells, variant: Variant, fits: Fits, k: int) -> "Solution":
        """With one more source, as in entry `k` of `fits`."""
        own = space.values(cell, variant).T.clip(0)
        plumes = np.vstack([self.partners(space, variant).plumes, own])
        cells, rates = joined([self.cells, cell]), fits.rates[:, k].copy()
        return Solution(cells, plumes, rates, variant, float(fits.backgrounds[k]))


@dataclass(frozen=True, eq=False)
class Inquiry:
    """`sensors` and `stretches` label the readings that share errors."""

    space: Space
    misfit: RobustMisfit
    errors: ErrorModel
    sensors: Labels
    stretches: Labels | None
    beam_ends: Floats | None

    @property
    def is_series(self) -> bool:
        return self.stretches is not None and bool(self.stretches.any())

    def misfit_of(self, solution: Solution) -> float:
        return float(self.misfit.costs(solution.predicted).sum())

    def design_effect(self, weights: Floats) -> float:
        return self.errors.design_effect(weights, self.sensors, self.stretches)

    def spare_detections(self, solution: Solution) -> int:
        """How many more readings reach their threshold than the solution has unknowns."""
        misfit, unknowns = self.misfit, len(solution.rates) * (self.space.dimensions + 1)
        detections = int((misfit.observed - solution.background >= misfit.thresholds).sum())
        return detections - unknowns - (misfit.background is not None)

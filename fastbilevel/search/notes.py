"""Signs that an answer may be wrong. Each note says what to do about it."""

import numpy as np
from numpy.typing import NDArray

from fastbilevel.problem.error_model import detection_limits, log_fit
from fastbilevel.problem.pose import Problem
from fastbilevel.problem.search_limits import Edge, edges_at, searched_dimensions


def notes_on(
    problem: Problem,
    index: tuple[int, ...],
    rate: float,
    predicted: NDArray[np.float64],
    noise: float | None,
) -> tuple[str, ...]:
    """The reasons to doubt a source in the cell `index`; the misfit is tested if noise is given."""
    if rate == 0:
        return (
            "the best rate is 0, so the location means nothing: lower the penalty or the "
            "threshold, and check that the plumes reach the sensors that read above 0",
        )
    return (
        *edge_notes("the best cell lies at", edges_at(problem, index)),
        *problem.notes,
        *_too_few_detections(problem),
        *(() if noise is None else _poor_fit(problem, predicted, noise)),
    )


def edge_notes(subject: str, edges: list[Edge]) -> list[str]:
    """One note for the edges in space, and one for the ends of other axes."""
    notes = []
    if sides := " and ".join(edge.name for edge in edges if edge.spatial):
        notes.append(
            f"{subject} the limit of the searched region ({sides}), so the source may lie "
            "outside: widen the grid, the bounds or the mask"
        )
    if ends := " and ".join(edge.name for edge in edges if not edge.spatial):
        notes.append(f"{subject} {ends}, so the true value may lie outside: widen that range")
    return notes


def _too_few_detections(problem: Problem) -> list[str]:
    observed = problem.observed
    detects = observed > 0 if problem.threshold is None else observed >= problem.thresholds
    count = int(detects.sum())
    dimensions = searched_dimensions(problem)
    unknowns = dimensions + problem.plumes.rate_count
    if count >= unknowns:
        return []
    narrow = "bounds" if problem.selection.ground or dimensions < 3 else "ground or bounds"
    return [
        f"{count} {'sensor detects' if count == 1 else 'sensors detect'} the gas, fewer than the "
        f"{unknowns} unknowns, so other places may fit as well: see the plausible region, and "
        f"add sensors or narrow the search with {narrow}"
    ]


def _poor_fit(problem: Problem, predicted: NDArray[np.float64], noise: float) -> list[str]:
    fit = log_fit(problem.observed, detection_limits(problem), predicted)
    if not fit.exceeds(noise):
        return []
    worst = np.flatnonzero(fit.informative)[np.abs(fit.residuals).argmax()]
    return [
        f"the misfit is too large for one source at noise {noise:g}: the log errors scatter by "
        f"{fit.scatter:.2g}, most at sensor {problem.sensors[worst]}; check that sensor and the "
        "wind, look for a second source, or state a larger noise"
    ]

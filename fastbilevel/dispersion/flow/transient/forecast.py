"""The cloud from releases whose rates change in time.

Transport is linear and the flow steady. So each place is stepped once, for a rate of 1 that never
stops, and what a step adds is the cloud of the gas that was released that long ago. The cost thus
depends on neither the length of the release nor the number of its changes.
"""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastbilevel.dispersion.flow.linear_solver import LinearSolver
from fastbilevel.dispersion.flow.scheme import FLOOR
from fastbilevel.dispersion.flow.transient.cloud import Cloud
from fastbilevel.dispersion.flow.transient.scenario import Scenario
from fastbilevel.dispersion.flow.transient.stepping import build_up
from fastbilevel.errors import InputError
from fastbilevel.inputs.arrays import Floats
from fastbilevel.inputs.grid import Grid
from fastbilevel.progress import progress
from fastbilevel_kernels.runtime.threads import thread_count

_FINENESS = 2  # of the steps, over that for travel times
_PARTS = 16  # of a step, to which the times of release are resolved
_DEFAULT_TIMES = 20  # at most
_RESIDENCES = 3  # the gas's mean times in the grid for which the default times outlast a release
_LEAST_ON = 0.05  # of the greatest rate: less counts as off
_BYTES_A_TIME = 8  # for each cell: single precision, in two schemes
_WORK_BYTES = 800  # for each cell, while stepping
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


class ForwardModel(NamedTuple):
    """The solvers are the chosen scheme's, and last the monotone one's. Rows are the `cells`."""

    grid: Grid
    cells: NDArray[np.integer]
    floors: NDArray[np.integer]
    volumes: Floats
    solvers: Sequence[LinearSolver]
    tolerance: float


def _check_memory(grid: Grid, count: int) -> None:
    """Refuse a forecast at `count` times that the machine cannot hold."""
    needed = grid.size * (_BYTES_A_TIME * count + _WORK_BYTES)
    memory = _memory_bytes()
    if needed > memory:
        most = max(0, int(memory / grid.size - _WORK_BYTES) // _BYTES_A_TIME)
        raise InputError(
            f"a forecast of {grid.size:,} cells at {count:,} times needs {needed / 1e9:,.1f} GB of "
            f"memory, and {memory / 1e9:,.1f} GB are free: ask for at most {most:,} times"
        )


def _memory_bytes() -> float:
    """What the system can still give, where it says; else all of its memory; else no limit."""
    limits = [math.inf]
    readers = (
        lambda: os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        lambda: 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]),
        lambda: int(_CGROUP_LIMIT.read_text()),
    )
    for read in readers:
        try:
            limits.append(read())
        except (OSError, ValueError, IndexError, AttributeError):
            continue
    return min(limits)


def cloud_of(
    model: ForwardModel, scenario: Scenario, points: Floats, times: NDArray[Any] | None
) -> Cloud:
    """`points` holds a unit rate at each of the scenario's places, as (source, row)."""
    _check_memory(model.grid, _DEFAULT_TIMES if times is None else len(times))
    seconds = None if times is None else scenario.seconds(times)
    plumes = np.array(
        [[s.solve(point, model.tolerance) for point in points] for s in model.solvers]
    )
    dose = None
    if seconds is None and scenario.steady:
        seconds = np.array([np.inf])
        concentration = _floored_field((scenario.rates @ plumes).astype(np.float32))
    else:
        if seconds is None:
            seconds = _default_seconds(scenario, plumes[-1] @ model.volumes)
        concentrations, doses = _step_concentrations(model, scenario, points, plumes, seconds)
        if not scenario.steady:
            doses = scenario.period * scenario.rates.sum(axis=0) @ plumes
        concentration = _floored_field(concentrations)
        concentrations.clear()
        dose = _on_grid(model, _floored_field(doses))
    if times is None:
        times = seconds if scenario.origin is None else scenario.dates(seconds)
    amount = scenario.amount
    return Cloud(
        times,
        _on_grid(model, concentration),
        dose,
        amount and f"{amount}/m3",
        amount and f"{amount} s/m3",
        scenario.places,
        model.grid,
        _notes(scenario),
        seconds=seconds,
        epoch=None if scenario.origin is None else str(scenario.origin.values[0]),
        floors=model.floors,
    )


def _floored_field(fields: Any) -> NDArray[Any]:
    """The chosen scheme's field, held at a share of the monotone one's. `fields` are spoilt."""
    chosen = fields[0]
    monotone = fields[-1]
    if len(fields) > 1:
        monotone *= FLOOR
        np.maximum(chosen, monotone, out=chosen)
    return np.maximum(chosen, 0, out=chosen)


def _on_grid(model: ForwardModel, rows: NDArray[Any]) -> NDArray[Any]:
    fields = np.full((*rows.shape[:-1], model.grid.size), np.nan, rows.dtype)
    fields[..., model.cells] = rows
    return fields.reshape(*rows.shape[:-1], *model.grid.shape)


def _step_concentrations(
    model: ForwardModel, scenario: Scenario, points: Floats, plumes: Floats, seconds: Floats
) -> tuple[list[NDArray[np.float32]], Floats]:
    """For each scheme, the concentration as (time, row), and a steady source's dose so far.

    `plumes` holds the steady clouds of the `points`, as (scheme, source, row).
    """
    concentrations = [np.zeros((len(seconds), len(model.cells)), np.float32) for _ in plumes]
    doses = np.zeros((len(plumes), len(model.cells)))
    oldest = seconds[-1] - scenario.starts[0]

    def run(scheme: int, source: int) -> None:
        steady = plumes[scheme, source]
        resolved = np.where(steady >= FLOOR * plumes[-1, source], steady, 0.0)
        steps = build_up(model.solvers[scheme], model.volumes, points[source], resolved, _FINENESS)
        for ages, puff, slope in _puffs(steps):
            released = scenario.released(source, seconds[:, None] - ages)
            amounts = released[:, :-1] - released[:, 1:]
            middles = (ages[:-1] + ages[1:]) / 2
            totals = amounts.sum(axis=1).astype(np.float32)
            tilts = (amounts @ (middles - middles.mean())).astype(np.float32)
            for k in np.flatnonzero(totals > 0):
                concentrations[scheme][k] += totals[k] * puff + tilts[k] * slope
            if scenario.steady:
                left = (oldest - ages).clip(0) ** 2 / 2
                doses[scheme] += scenario.rates[0, source] * (left[0] - left[-1]) * puff
            if ages[-1] >= oldest:
                break

    with (
        progress(len(points), "forecast", "source") as advance,
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        for source in range(len(points)):
            list(pool.map(run, range(len(plumes)), [source] * len(plumes)))
            advance(1)
    return concentrations, doses


def _puffs(
    steps: Iterator[tuple[float, Floats]],
) -> Iterator[tuple[Floats, NDArray[np.float32], NDArray[np.float32]]]:
    """The cloud of a unit amount as it ages, taken as linear in its age within each step.

    Yields ages that cut a step into parts, the mean cloud over the step, and its slope.
    """
    young = 0.0
    reached: Any = 0.0
    earlier = None
    for old, field in steps:
        middle = (young + old) / 2
        puff = ((field - reached) / (old - young)).astype(np.float32)
        earlier_middle, earlier_puff = earlier or (-middle, puff)
        slope = (puff - earlier_puff) / np.float32(middle - earlier_middle)
        yield np.linspace(young, old, _PARTS + 1), puff, slope
        young = old
        reached = field
        earlier = middle, puff


def _default_seconds(scenario: Scenario, stays: Floats) -> Floats:
    """Round times until most of the gas has gone, and the end of the strongest release.

    `stays` are the mean times for which each source's gas is in the air.
    """
    rates = scenario.rates.sum(axis=1)
    first, last = scenario.starts[rates >= _LEAST_ON * rates.max()][[0, -1]]
    span = last + scenario.period + _RESIDENCES * stays.max() - first
    least = span / (_DEFAULT_TIMES - 1)
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 3, 5, 10])
    step = steps[steps >= least][0]
    worst = scenario.starts[rates >= (1 - _LEAST_ON) * rates.max()][-1] + scenario.period
    seconds = first + step * np.arange(1, math.ceil(span / step) + 1)
    return np.sort(np.r_[seconds[np.abs(seconds - worst) > step / 4], worst])


def _notes(scenario: Scenario) -> tuple[str, ...]:
    last = scenario.rates[-1]
    greatest = scenario.rates.max(axis=0)
    if scenario.steady or len(scenario.rates) == 1 or not (last > _LEAST_ON * greatest).any():
        return ()
    return (
        "the release is still on where the record ends, and the forecast stops it there: later "
        "concentrations and the dose may be far higher",
    )

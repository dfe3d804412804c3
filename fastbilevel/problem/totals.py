"""A footprint's rate is per area or per volume. These turn it into the total release."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastbilevel.errors import InputError
from fastbilevel.inputs.cell_geometry import CellGeometry, CellSizes, metres_per_unit
from fastbilevel.inputs.grid import Grid, in_degrees
from fastbilevel.inputs.lazy import Box, LazyArray, as_floats, is_dask, storage_chunks, within
from fastbilevel.inputs.plumes import Plumes, with_values
from fastbilevel.units import TotalUnits
from fastbilevel_kernels.status import FILL_VALUE

# Sizes this near each other differ by the rounding of float32 coordinates.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Totals:
    """The release from a cell is its rate times `factor` times its entry in `sizes`.

    `dimensions` is 2 for a rate per area and 3 for one per volume. Where `sizes.known` is false
    the sizes only compare the cells, as between levels of pressure.
    """

    dimensions: int
    sizes: CellSizes
    factor: float
    units: str | None

    @classmethod
    def of(cls, grid: Grid, units: TotalUnits) -> "Totals":
        sizes = _without_zeros(CellGeometry(grid).metric_sizes(units.dimensions))
        return cls(units.dimensions, sizes, units.factor, units.label)

    def size(self, cell: tuple[int, ...]) -> float:
        return float(self.sizes.at(tuple(np.array([k]) for k in cell))[0])

    @property
    def vary(self) -> bool:
        return any(np.ptp(sizes) > _ROUNDING * sizes.max() for sizes in self.sizes.factors)


def over_disc(totals: Totals, grid: Grid, diameter: float) -> Totals:
    """The totals of a disc on each cell. Per volume, a disc is as deep as its cell."""
    name = str(grid.name_of("x"))
    x = grid.coordinates[name]
    areas = _without_zeros(CellGeometry(grid).metric_sizes(2))
    unit = 1.0 if in_degrees(name, x) else metres_per_unit(name, x)
    if unit is None or not areas.known:
        raise InputError(
            "source_diameter needs the cells' areas where the rate is per area or per volume: "
            "give x and y in a unit of length or in degrees, on a grid or on a mesh with faces"
        )
    disc = np.full((1,) * len(grid.shape), math.pi * (diameter * unit / 2) ** 2)
    factors = [disc]
    if totals.dimensions == 3:
        factors += _merged_by_shape(totals.sizes.factors + inverse(areas).factors)
    return replace(totals, sizes=CellSizes(tuple(factors), totals.sizes.known))


def divided(plumes: Plumes, sizes: CellSizes) -> Plumes:
    """The plumes over the cells' sizes, computed as they are read."""
    values = plumes.values
    if is_dask(values):
        values = np.where(values == FILL_VALUE, np.nan, values).astype(np.float64)
        for factor in sizes.factors:
            values = values / factor
    else:
        values = _Divided(values, sizes.factors)
    result = with_values(plumes, values)
    vars(result)["divided_from"] = (plumes, sizes)  # so that an index of those still serves
    return result


def inverse(sizes: CellSizes) -> CellSizes:
    return CellSizes(tuple(1 / factor for factor in sizes.factors), sizes.known)


def _without_zeros(sizes: CellSizes) -> CellSizes:
    """Files leave the sizes of solid cells at 0, and nothing may be divided by that."""
    factors = (np.where(f > 0, f, f.max() or 1.0).astype(np.float64) for f in sizes.factors)
    return CellSizes(tuple(factors), sizes.known)


def _merged_by_shape(factors: tuple[NDArray[Any], ...]) -> list[NDArray[Any]]:
    """One factor for each shape, so that those that cancel do not seem to vary."""
    by_shape: dict[tuple[int, ...], NDArray[Any]] = {}
    for factor in factors:
        by_shape[factor.shape] = by_shape.get(factor.shape, 1.0) * factor
    return list(by_shape.values())


class _Divided(LazyArray):
    """`values` over the product of `factors`, which broadcast against the grid."""

    def __init__(self, values: Any, factors: tuple[NDArray[Any], ...]) -> None:
        # Float32 would lose the faint values of a plume per cubic metre.
        self.shape = values.shape
        self.dtype = np.dtype(np.float64)
        self.chunks = storage_chunks(values)
        self._values = values
        self._factors = factors

    def read(self, box: Box) -> NDArray[Any]:
        values = as_floats(self._values[box])
        sizes = math.prod(within(factor, box[-factor.ndim :]) for factor in self._factors)
        out = np.divide(values, sizes, dtype=np.float64)
        out[values == FILL_VALUE] = np.nan
        return out

"""Units: their spellings, their conversions, and the unit of a rate. Not public.

`parsing` reads a product of units. On that, `rate_labels` finds the unit of a rate from those of
the readings and the plumes, and `measures` converts lengths, speeds, pressures and temperatures.
"""

from fastbilevel.units.measures import quantity_of, size_of, to_si
from fastbilevel.units.parsing import conversion, plain_spelling, same_units
from fastbilevel.units.rate_labels import AIR_MOLAR_MASS, TotalUnits, rate_units, total_units

__all__ = [
    "AIR_MOLAR_MASS",
    "TotalUnits",
    "conversion",
    "plain_spelling",
    "quantity_of",
    "rate_units",
    "same_units",
    "size_of",
    "to_si",
    "total_units",
]
